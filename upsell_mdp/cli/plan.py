"""`upsell-mdp plan`."""

from pathlib import Path
from typing import Any

import click

from upsell_mdp.cli import fit
from upsell_mdp.cli.common import (
    OutputPath,
    encoding_option,
    json_option,
    require_distinct,
    show,
    workers_option,
)

_EXAMPLES = Path(__file__).parents[1] / "examples"
_EXAMPLE_SEASON = {"days": 56}
_FILE = click.Path(path_type=Path)


@click.command("plan")
@click.argument("template", type=_FILE, required=False)
@fit.sales_options
@click.option(
    "--products",
    type=_FILE,
    metavar="TABLE",
    help="The stock list: product, stock; optionally list_price, current_price, category, style, "
    "salvage, unit_cost, min_price. Or Shopify's or WooCommerce's export of products.",
)
@click.option("--example", is_flag=True, help="Use a small simulated shop, in place of tables.")
@fit.shelf_options
@fit.history_options
@click.option(
    "--out",
    type=OutputPath(),
    help="Write the sheet: .csv, .tsv, .xlsx or .parquet. Any upsell offers, and the file that the "
    "platform imports, are written beside it.",
)
@click.option("--report", type=OutputPath(), help="Write the plan as an HTML page.")
@fit.table_options
@fit.time_zone_option
@encoding_option
@workers_option
@json_option
def command(
    template: Path | None,
    example: bool,
    out: Path | None,
    report: Path | None,
    workers: int | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Price a whole catalogue for this week, from a sales export and a stock list.

    \b
    upsell-mdp plan --example
    upsell-mdp plan --sales sales.csv --products stock.csv --until 2027-02-28 \\
        --markdowns 20,30,50,70 --ending .99 --out prices.csv --report plan.html

    No price ever rises. Unless they are given, reviews are weekly, and markdowns are 10% to 70% in
    tens. Next week, run it again on the new exports. TEMPLATE is an optional part of a problem
    file, with rules or costs for all products.
    """
    if example:
        options |= _example(options)
    elif not options["products"]:
        raise click.UsageError("Give --products TABLE with --sales or --orders, or try --example.")

    from joblib import parallel_config

    from upsell_mdp.retail.page import require_page, write_page
    from upsell_mdp.retail.plan import files_of, plan
    from upsell_mdp.tables.writing import require_table_format

    inputs = filter(None, [template, options["products"], options["sales"], options["orders"]])
    require_distinct(inputs, filter(None, [report, *(files_of(out) if out else ())]))
    if out:
        require_table_format(out)
    if report:
        require_page(report)
    with parallel_config(n_jobs=workers):
        result = plan(template, **options)
    written = result.write(out) if out else []
    if report:
        write_page(result, report)
        written.append(report)
    show(result, as_json, written)


def _example(options: dict[str, Any]) -> dict[str, Any]:
    """The simulated shop's tables, and its season unless the `options` have one."""
    if options["products"] or options["sales"] or options["orders"]:
        raise click.UsageError("--example brings its own tables. Leave out either it or yours.")
    tables = {"sales": _EXAMPLES / "shop-sales.csv", "products": _EXAMPLES / "shop-stock.csv"}
    return tables if options["days"] or options["until"] else tables | _EXAMPLE_SEASON
