"""`upsell-mdp plan`."""

from pathlib import Path
from typing import Any

import click

from upsell_mdp.cli import fit
from upsell_mdp.cli.common import OutputPath, require_distinct, show, workers_option

_EXAMPLES = Path(__file__).parents[1] / "examples"
_EXAMPLE_SEASON = {"days": 56}
# The parameters of `fit` that a plan has no use for, or has its own of. It takes all the others.
_NOT_SHARED = {"offers", "survey", "promotional", "stock", "products", "out", "report"}
_NOT_SHARED |= {"fit_distributions", "prior_weight", "policy_draws", "seed"}


@click.command("plan", params=[each for each in fit.command.params if each.name not in _NOT_SHARED])
@click.option(
    "--products",
    type=click.Path(path_type=Path),
    metavar="TABLE",
    help="The stock list: product, stock; optionally list_price, current_price, category, style, "
    "salvage, unit_cost, min_price. Or Shopify's or WooCommerce's export of products.",
)
@click.option("--example", is_flag=True, help="Use a small simulated shop, in place of tables.")
@click.option(
    "--out",
    type=OutputPath(),
    help="Write the sheet: .csv, .tsv, .xlsx or .parquet. Any upsell offers, and the file that the "
    "platform imports, are written beside it.",
)
@workers_option
def command(
    template: Path | None,
    example: bool,
    out: Path | None,
    workers: int | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Price a whole catalogue for this week, from a sales export and a stock list.

    \b
    upsell-mdp plan --example
    upsell-mdp plan --sales sales.csv --products stock.csv --until 2027-02-28 \\
        --markdowns 20,30,50,70 --ending .99 --out prices.csv

    No price ever rises. Unless they are given, reviews are weekly, and markdowns are 10% to 70% in
    tens. Next week, run it again on the new exports. TEMPLATE is an optional part of a problem
    file, with rules or costs for all products.
    """
    if example:
        options |= _example(options)
    elif not options["products"]:
        raise click.UsageError("Give --products TABLE with --sales or --orders, or try --example.")

    from joblib import parallel_config

    from upsell_mdp.retail.plan import files_of, plan
    from upsell_mdp.tables.writing import require_table_format

    inputs = filter(None, [template, options["products"], options["sales"], options["orders"]])
    require_distinct(inputs, filter(None, files_of(out) if out else ()))
    if out:
        require_table_format(out)
    with parallel_config(n_jobs=workers):
        result = plan(template, **options)
    written = result.write(out) if out else []
    show(result, as_json, written)


def _example(options: dict[str, Any]) -> dict[str, Any]:
    """The simulated shop's tables, and its season unless the `options` have one."""
    if options["products"] or options["sales"] or options["orders"]:
        raise click.UsageError("--example brings its own tables. Leave out either it or yours.")
    tables = {"sales": _EXAMPLES / "shop-sales.csv", "products": _EXAMPLES / "shop-stock.csv"}
    return tables if options["days"] or options.get("until") else tables | _EXAMPLE_SEASON
