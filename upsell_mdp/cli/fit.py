"""`upsell-mdp fit`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from upsell_mdp.cli.common import (
    OutputPath,
    encoding_option,
    json_option,
    require_distinct,
    show,
)

_FILE = click.Path(path_type=Path)


def _columns(ctx: click.Context, param: click.Parameter, pairs: Sequence[str]) -> dict[str, str]:
    columns = {}
    for pair in pairs:
        name, sign, heading = (part.strip() for part in pair.partition("="))
        if not (name and sign):
            raise click.BadParameter(f'"{pair}" is not NAME=HEADING, as in price="Unit price".')
        columns[name] = heading
    return columns


@click.command("fit")
@click.argument("template", type=_FILE)
@click.option("--offers", type=_FILE, metavar="LOG", help="A table of offers: price, bought, ...")
@click.option("--survey", type=_FILE, metavar="TABLE", help="Reservation prices, by product.")
@click.option("--fit-distributions", is_flag=True, help="Fit the distributions' parameters too.")
@click.option("--out", type=OutputPath(), help="Write the fitted problem file.")
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="NAME=HEADING",
    callback=_columns,
    help="Read price, bought, after, count, offers, discount, product, or a surveyed product from "
    "the column with this heading. NAME= reads it from none. May be repeated.",
)
@click.option(
    "--prior-weight",
    type=click.FloatRange(0),
    default=0.0,
    metavar="N",
    help="Trust the template's shares and overlaps as much as N shoppers. By default, not at all.",
)
@click.option(
    "--level",
    type=click.FloatRange(0.5, 0.999),
    default=0.9,
    show_default=True,
    metavar="P",
    help="The chance that each interval holds.",
)
@click.option(
    "--policy-draws",
    type=click.IntRange(0),
    metavar="N",
    help="Drawn markets to solve for the intervals on revenue and price. By default, up to 100.",
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, metavar="S", help="Fixes the starts and draws."
)
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if in doubt.")
@encoding_option
@json_option
def command(template: Path, out: Path | None, as_json: bool, **options: Any) -> None:
    """Fit a problem's segments to an offer log or a survey.

    TEMPLATE is a problem file with the products, season, stock and distributions. Tables may be
    CSV or TSV files, workbooks or Parquet files, and may be compressed.
    """
    if not (tables := [options[key] for key in ("offers", "survey") if options[key]]):
        raise click.UsageError("Give --offers LOG, --survey TABLE, or both.")
    require_distinct([template, *tables], written := [out] if out else [])

    from upsell_mdp.estimation.fitting import fit
    from upsell_mdp.files.problem_file import load_problem, save_problem

    result = fit(load_problem(template, encoding=options["encoding"]), **options)
    if out:
        heading = f"Fitted to {' and '.join(table.name for table in tables)}."
        save_problem(result.problem, out, comment=_printable(heading))
    show(replace(result, readings=()), as_json, written)  # they were printed as they were read


def _printable(text: str) -> str:
    """Names may hold control characters, which a TOML comment may not."""
    return "".join(each if each.isprintable() or each == "\n" else " " for each in text)
