import sys
from typing import Any

import click

from upsell_mdp.cli import common


@click.command("check")
@common.problem_input
@common.formulation_option
@click.option(
    "--solver",
    "solvers",
    multiple=True,
    metavar="NAME",
    callback=lambda ctx, param, names: [common.named_solver(name) for name in names] or None,
    help="A solver to check, installed or my_solver.py:Name. May be repeated. "
    "[default: toolbox, and a second that takes the problem]",
)
@common.price_step_option
@common.seed_option
@common.json_option
def command(problem: Any, as_json: bool, **options: Any) -> None:
    """Confirm the answer with independent methods.

    Compares the solvers in every state, evaluates each policy exactly, simulates, and tests
    the paper's structural results. Exits with 1 if anything fails.
    """
    from upsell_mdp.analysis.checking.check import cross_check

    result = cross_check(problem, **options)
    common.show(result, as_json)
    if not result.passed:
        sys.exit(1)
