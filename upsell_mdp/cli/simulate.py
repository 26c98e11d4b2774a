from pathlib import Path
from typing import Any

import click

from upsell_mdp.cli import common
from upsell_mdp.tables.writing import require_table_format, write_table


@click.command("simulate")
@common.problem_input
@common.policy_options
@click.option(
    "--policy",
    metavar="NAME",
    help="Follow a heuristic, my_policy.py:function or a saved solution.npz, and solve nothing.",
)
@click.option(
    "--runs", type=click.IntRange(1), default=10_000, show_default=True, help="Seasons to simulate."
)
@common.seed_option
@click.option(
    "--log",
    "--out",
    "log",
    type=common.OutputPath(),
    help="Write the offer log, which `fit` reads.",
)
@click.option("--log-regular", is_flag=True, help="Log the regular products' offers too.")
@common.json_option
def command(
    problem: Any,
    policy: str | None,
    runs: int,
    seed: int,
    log: Path | None,
    log_regular: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Play out seasons under the optimal policy, or another."""
    from upsell_mdp.analysis.heuristics import heuristic_name, heuristic_policy
    from upsell_mdp.analysis.simulation import simulate
    from upsell_mdp.cli.user_code import policy_from_text
    from upsell_mdp.display import money
    from upsell_mdp.solving import solve

    if log:
        require_table_format(log)
    elif log_regular:
        raise click.UsageError("--log-regular needs --log FILE.")
    more: dict[str, Any] = {}
    if policy is None:
        solution = solve(problem, **options)
        given: Any = solution, None
        more = {"expected_revenue": solution.expected_revenue, "warnings": solution.warnings}
    else:
        context = click.get_current_context()
        for name in options:
            if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE:
                flag = "--" + name.replace("_", "-")
                raise click.UsageError(f"{flag} is for solving, and --policy solves nothing.")
        own = policy_from_text(policy)
        if isinstance(own, str):
            own = heuristic_policy(problem, heuristic_name(own))
        given = own, problem
    result = simulate(*given, runs=runs, seed=seed, log=log is not None, log_regular=log_regular)
    if log:
        write_table(result.offers, log)
    common.show(result, as_json, written=[log] if log else [], **more)
    if more and not as_json:
        click.echo(f"The solver expects {money(more['expected_revenue'])}.")
