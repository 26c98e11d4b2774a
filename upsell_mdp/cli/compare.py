from typing import Any

import click

from upsell_mdp.cli import common


@click.command("compare")
@common.problem_input
@click.option(
    "--formulation",
    "extra",
    multiple=True,
    metavar="NAME",
    help="Put this formulation first, such as my_rules.py:Name. "
    "Constraints are costed for the first. A named one is never left out to save time. "
    "May be repeated.",
)
@click.option(
    "--heuristics",
    is_flag=True,
    help="Also value the fluid price, re-solving and a markdown schedule; "
    "where products share buyers, also myopic and depletion.",
)
@click.option(
    "--policy",
    "policies",
    multiple=True,
    metavar="NAME",
    help="Also value one heuristic, my_policy.py:function or a saved solution.npz. "
    "May be repeated.",
)
@common.solver_option
@common.price_step_option
@common.static_step_option
@common.json_option
def command(
    problem: Any,
    extra: tuple[str, ...],
    heuristics: bool,
    policies: tuple[str, ...],
    as_json: bool,
    **options: Any,
) -> None:
    """See what flexibility and information are worth.

    Solves every formulation with and without purchase information, and costs each constraint.
    For a season in days it also shows what repricing more often is worth.
    """
    from upsell_mdp.analysis.comparing import compare
    from upsell_mdp.analysis.heuristics import heuristics_for
    from upsell_mdp.cli.user_code import policy_from_text

    first = [common.named_formulation(name) for name in extra]
    names = dict.fromkeys([*(heuristics_for(problem) if heuristics else ()), *policies])
    others = [policy_from_text(name) for name in names]
    common.show(compare(problem, [*first, ...], policies=others, **options), as_json)
