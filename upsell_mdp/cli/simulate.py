from pathlib import Path
from typing import Any

import click

from upsell_mdp.cli import common
from upsell_mdp.tables.writing import require_table_format, write_table


@click.command("simulate")
@common.problem_input
@common.policy_options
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
    runs: int,
    seed: int,
    log: Path | None,
    log_regular: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Play out seasons under the optimal policy."""
    from upsell_mdp.analysis.simulation import simulate
    from upsell_mdp.display import money
    from upsell_mdp.solving import solve

    if log:
        require_table_format(log)
    elif log_regular:
        raise click.UsageError("--log-regular needs --log FILE.")
    solution = solve(problem, **options)
    result = simulate(solution, runs=runs, seed=seed, log=log is not None, log_regular=log_regular)
    if log:
        write_table(result.offers, log)
    expected = solution.expected_revenue
    common.show(
        result,
        as_json,
        written=[log] if log else [],
        expected_revenue=expected,
        warnings=solution.warnings,
    )
    if not as_json:
        click.echo(f"The solver expects {money(expected)}.")
