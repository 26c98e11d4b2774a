from pathlib import Path
from typing import Any

import click

from upsell_mdp.cli import common
from upsell_mdp.tables.writing import require_table_format, write_table


@click.command("solve")
@common.problem_input
@common.policy_options
@click.option(
    "--out",
    "outputs",
    type=common.OutputPath(),
    multiple=True,
    help="Write the policy table (.csv, .tsv, .xlsx, .parquet), "
    "or save the solution for `decide` (.npz). May be repeated.",
)
@click.option(
    "--price-sheet", is_flag=True, help="Make the table a compact sheet, by day and stock."
)
@click.option("--breakdown", is_flag=True, help="Show the parts of the expected revenue.")
@click.option(
    "--method",
    type=click.Choice(["auto", "exact", "decomposition"]),
    default="auto",
    help="For a range. [default: exact if it is small]",
)
@click.option(
    "--stock-levels",
    type=click.IntRange(2),
    metavar="N",
    help="With reviews: how many levels of stock are states. Fewer are quicker, and less exact.",
)
@common.json_option
def command(
    problem: Any,
    outputs: tuple[Path, ...],
    price_sheet: bool,
    breakdown: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Find the optimal price and discounts."""
    from upsell_mdp.solution.solution import Solution
    from upsell_mdp.solution.summary import sheet_note
    from upsell_mdp.solving import solve

    tables = [path for path in outputs if path.suffix.lower() != ".npz"]
    for path in tables:
        require_table_format(path, also=" or .npz")
    if price_sheet and not tables:
        raise click.UsageError("--price-sheet needs a table to write, such as --out sheet.csv.")
    solution = solve(problem, **options)
    has_sheet = price_sheet and isinstance(solution, Solution)  # a range's is for one review
    for path in outputs:
        if path not in tables:
            solution.save(path)
    if tables:
        table = solution.price_sheet() if price_sheet else solution.to_frame()
        for path in tables:
            write_table(table, path)
    more: dict[str, Any] = {"sheet_revenue": solution.sheet_revenue} if has_sheet else {}
    more |= {"breakdown": solution.breakdown.to_dict()} if breakdown else {}
    common.show(solution, as_json, written=outputs, **more)
    if not as_json and breakdown:
        click.echo(solution.breakdown)
    if not as_json and has_sheet and problem.season.periods_per_day:
        click.echo(sheet_note(solution.sheet_revenue))
