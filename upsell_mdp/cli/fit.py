"""`upsell-mdp fit`."""

import textwrap
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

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
)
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
def command(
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
