"""The commands that read a shop's data: `fit`, `update` and `plan`."""

import textwrap
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from upsell_mdp.cli import common
from upsell_mdp.cli.common import (
    Command,
    OutputPath,
    _review_days,
    by_name,
    by_product,
    encoding_option,
    json_option,
    require_distinct,
    show,
    single,
    workers_option,
)
from upsell_mdp.cli.solving import state_options
from upsell_mdp.errors import warn
from upsell_mdp.files import keep_copy, replacing

_FILE = click.Path(path_type=Path)
_SEAL = b"\n# If this file is edited, the next fit keeps a copy of it. Checksum: "
time_zone_option = click.option(
    "--time-zone",
    metavar="NAME",
    help="The shop's time zone, such as America/Chicago, if the table's times are in another.",
)


def _columns(ctx: click.Context, param: click.Parameter, pairs: Sequence[str]) -> dict[str, str]:
    columns = []
    for pair in pairs:
        name, sign, heading = (part.strip() for part in pair.partition("="))
        if not (name and sign):
            raise click.BadParameter(f'"{pair}" is not NAME=HEADING, as in price="Unit price".')
        columns.append((name, heading))
    return by_name(columns)


def sales_options(command: Command) -> Command:
    """Give a command --sales and --orders."""
    for flag, columns in (
        (
            "--orders",
            "Order lines: order, date, product, price, and optionally quantity, status, store.",
        ),
        (
            "--sales",
            "Date (or day, or week), price, units; optionally store, visits, stock, product.",
        ),
    ):
        command = click.option(flag, type=_FILE, metavar="TABLE", help=columns)(command)
    return command


def table_options(command: Command) -> Command:
    """Give a command the options that settle how a table is read."""
    for option in (
        click.option(
            "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if in doubt."
        ),
        click.option("--currency", metavar="CODE", help="The one whose rows count, of several."),
        click.option(
            "--date-order",
            type=click.Choice(["dmy", "mdy", "ymd"]),
            help="The order of day, month and year, if in doubt.",
        ),
        click.option(
            "--column",
            "columns",
            multiple=True,
            metavar="NAME=HEADING",
            callback=_columns,
            help="Read the column NAME, such as price, from the one with this heading. NAME= reads "
            "it from none. May be repeated.",
        ),
    ):
        command = option(command)
    return command


def _markdowns(ctx: click.Context, param: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(each.strip(" %")) for each in text.split(",")]
    except ValueError:
        raise click.BadParameter(f'"{text}" is not a list of percentages, like 20,30,50.') from None


def shelf_options(command: Command) -> Command:
    """Give a command --markdowns and --ending."""
    ending = click.option("--ending", type=float, metavar="X", help="What prices end in, like .99.")
    markdowns = click.option(
        "--markdowns",
        metavar="LIST",
        callback=_markdowns,
        help="The percentages off the list price, like 20,30,50. A price then never rises.",
    )
    return markdowns(ending(command))


def history_options(command: Command) -> Command:
    """Give a command the options that state the season, and what else moved past sales."""
    options = (
        click.option(
            "--days", type=click.IntRange(1), metavar="N", help="The length of the season."
        ),
        click.option("--until", metavar="DATE", help="In place of --days, its last day."),
        click.option(
            "--start", metavar="DATE", help="Its first day. [default: the day after the data]"
        ),
        click.option(
            "--visits", type=float, metavar="N", help="Direct shoppers a day, if data lack them."
        ),
        click.option(
            "--control",
            "controls",
            multiple=True,
            metavar="HEADING",
            help="A column that shifts demand, such as a feature or a holiday. May be repeated.",
        ),
        click.option(
            "--store", metavar="NAME", help="The store to price for. [default: all together]"
        ),
        click.option(
            "--season",
            type=click.Choice(["continues", "repeats"]),
            help="Whether the season starts where the data end, or repeats their course. "
            "[default: continues]",
        ),
        click.option(
            "--review-days",
            metavar="N|LIST",
            callback=_review_days,
            help="Review the terms every Nth day, or on days such as 1,8,10. The file then also "
            "states how far off the forecast may be.",
        ),
        click.option(
            "--level",
            type=click.FloatRange(0.5, 0.999),
            default=0.9,
            show_default=True,
            metavar="P",
            help="The chance that each interval holds.",
        ),
    )
    for option in reversed(options):
        command = option(command)
    return command


@click.command("fit")
@click.argument("template", type=_FILE, required=False)
@sales_options
@click.option("--offers", type=_FILE, metavar="LOG", help="A table of offers: price, bought, ...")
@click.option("--survey", type=_FILE, metavar="TABLE", help="Reservation prices, by product.")
@click.option(
    "--promotional",
    multiple=True,
    metavar="NAME",
    callback=lambda ctx, param, names: list(names) if len(names) > 1 else next(iter(names), None),
    help="The product to price, if there are several. Repeat it for a range. A pattern such as "
    '"Mug*" prices its matches together.',
)
@click.option(
    "--stock",
    multiple=True,
    metavar="[PRODUCT=]N",
    callback=by_product(click.IntRange(0)),
    help="Units to sell in the season. For a range, one for each product.",
)
@click.option(
    "--products",
    type=_FILE,
    metavar="TABLE",
    help="A range's stock list: product, stock; optionally list_price, current_price, category, "
    "style, salvage, unit_cost, min_price.",
)
@shelf_options
@history_options
@click.option("--out", type=OutputPath(), help="Write the fitted problem file.")
@click.option("--report", type=OutputPath(), help="Write the fit and its pictures as an HTML page.")
@click.option("--fit-distributions", is_flag=True, help="Fit the template's distributions too.")
@click.option(
    "--prior-weight",
    type=click.FloatRange(0),
    default=0.0,
    metavar="N",
    help="Trust the template's shares and overlaps as much as N shoppers. By default, not at all.",
)
@click.option(
    "--policy-draws",
    type=click.IntRange(0),
    metavar="N",
    help="Drawn markets to solve for the intervals on revenue and price. "
    "By default up to 100 for a log or survey with a template, and else none.",
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, metavar="S", help="Fixes the starts and draws."
)
@table_options
@time_zone_option
@encoding_option
@json_option
def fit_command(
    template: Path | None, out: Path | None, report: Path | None, as_json: bool, **options: Any
) -> None:
    """Fit a problem to sales, order lines, an offer log or a survey.

    \b
    upsell-mdp fit --orders orders.csv --promotional mug --stock 300 --days 28 --out shop.toml

    TEMPLATE is an optional problem file, whole or in part, and what it states is kept. Tables may
    be CSV or TSV files, workbooks or Parquet files, and may be compressed.
    """
    tables = [options[key] for key in ("sales", "orders", "offers", "survey") if options[key]]
    if not tables:
        raise click.UsageError(
            "Give --sales TABLE, --orders TABLE, --offers LOG or --survey TABLE."
        )
    written = [path for path in (out, report) if path]
    require_distinct(filter(None, [template, options["products"], *tables]), written)
    if report:
        from upsell_mdp.retail import page

        page.require_page(report)

    from upsell_mdp.estimation.fitting import fit
    from upsell_mdp.estimation.result import Fit, summary

    if not isinstance(options["promotional"], list) and isinstance(options["stock"], list):
        options["stock"] = single("--stock", options["stock"])
    result = fit(template, **options)
    if out:
        heading = f"Fitted to {' and '.join(table.name for table in tables)}."
        notes = [heading, *(summary(result).notes if isinstance(result, Fit) else ())]
        comment = "\n".join(textwrap.fill(_printable(note), 96) for note in notes)
        _save(result.problem, out, comment)
    if report:
        page.write_page(result, report)
    # The readings were printed as they were read.
    show(replace(result, readings=()), as_json, written)


def _save(problem: Any, out: Path, comment: str) -> None:
    """Write the problem file. Its last line has a checksum, by which a later fit sees any edits."""
    from upsell_mdp.model.problem_file import save_problem

    old = out.read_bytes() if out.is_file() else b""
    with replacing(out) as scratch:
        save_problem(problem, scratch, comment=comment)
        scratch.write_bytes(_sealed(scratch.read_bytes()))
        if old and old != _sealed(old.rpartition(_SEAL)[0]):
            warn(f"{out} is not as a fit left it, so the old file is kept as {keep_copy(out)}.")


def _sealed(text: bytes) -> bytes:
    return b"%b%b%08x\n" % (text, _SEAL, zlib.crc32(text))


def _printable(text: str) -> str:
    """Names may hold control characters, which a TOML comment may not."""
    return "".join(each if each.isprintable() else " " for each in text)


def _prior_options(command: common.Command) -> common.Command:
    """Give a command the settings of the prior."""
    for flag, text in (
        (
            "--demand-noise",
            "How much traffic varies from one review to the next. "
            "[default: 0.1, or the file's demand_noise]",
        ),
        ("--fade-probability", "How likely a marked trend is to be downward. [default: 0.95]"),
        ("--trend-error", "The same for traffic at the end over that at the start. [default: 0.8]"),
        ("--valuation-error", "The same for what shoppers would pay. [default: 0.15]"),
        (
            "--traffic-error",
            "How far off the level of traffic may be, as a standard deviation: 0.3 is 30%, "
            "and 0 holds it at the forecast. [default: 0.4, or the file's forecast_error]",
        ),
    ):
        command = click.option(flag, type=float, metavar="X", help=text)(command)
    return command


@click.command("update")
@common.problem_input
@sales_options
@click.option("--stock", type=int, help="Units on hand. [default: those received less those sold]")
@click.option("--days-left", type=int, help="Days left, today included. [default: from the table]")
@click.option("--start", metavar="DATE", help="The season's first day. [default: the table's]")
@click.option("--store", metavar="NAME", help="The store whose rows count. [default: all together]")
@state_options
@_prior_options
@common.formulation_option
@table_options
@time_zone_option
@common.json_option
def update_command(problem: Any, as_json: bool, **options: Any) -> None:
    """Give today's terms, in the light of the season's sales so far.

    FILE is the whole season as it was forecast. The sales revise its level of traffic, its
    valuations and its trend, and it is solved again for the stock and the days that are left. No
    file is changed.
    """
    from upsell_mdp.estimation.today import update

    encoding = click.get_current_context().params["encoding"]
    common.show(update(problem, encoding=encoding, **options), as_json)


_EXAMPLES = Path(__file__).parents[1] / "examples"
_EXAMPLE_SEASON = {"days": 56}


@click.command("plan")
@click.argument("template", type=_FILE, required=False)
@sales_options
@click.option(
    "--products",
    type=_FILE,
    metavar="TABLE",
    help="The stock list: product, stock; optionally list_price, current_price, category, style, "
    "salvage, unit_cost, min_price. Or Shopify's or WooCommerce's export of products.",
)
@click.option("--example", is_flag=True, help="Use a small simulated shop, in place of tables.")
@shelf_options
@history_options
@click.option(
    "--out",
    type=OutputPath(),
    help="Write the sheet: .csv, .tsv, .xlsx or .parquet. Any upsell offers, and the file that the "
    "platform imports, are written beside it.",
)
@click.option("--report", type=OutputPath(), help="Write the plan as an HTML page.")
@table_options
@time_zone_option
@encoding_option
@workers_option
@json_option
def plan_command(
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
