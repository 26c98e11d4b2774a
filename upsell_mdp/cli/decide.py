import ast
from pathlib import Path
from typing import Any

import click

from upsell_mdp.cli import common
from upsell_mdp.tables.writing import write_table


def _pairs(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    """The values of a repeated NAME=VALUE option, as Python literals or else as text."""
    pairs = []
    for text in texts:
        name, equals, value = text.rpartition("=")
        if not equals:
            raise click.BadParameter(f'"{text}" is not of the form {param.metavar}.')
        try:
            pairs.append((name, ast.literal_eval(value)))
        except (ValueError, SyntaxError):
            pairs.append((name, value))
    return common.by_name(pairs)


def state_options(command: common.Command) -> common.Command:
    """Give a command --regular-stock and --memory."""
    for flag, form, text in (
        ("--memory", "CONSTRAINT=VALUE", "A constraint's memory, such as markdown_only=69."),
        ("--regular-stock", "PRODUCT=N", "Units of a limited regular product."),
    ):
        option = click.option(flag, multiple=True, metavar=form, callback=_pairs, help=text)
        command = option(command)
    return command


@click.command("decide")
@click.argument("saved", type=click.Path(path_type=Path))
@click.option(
    "--stock",
    multiple=True,
    required=True,
    metavar="[PRODUCT=]N|TABLE",
    help="Promotional units on hand. For a range, one for each product, or a table with the "
    "columns product, stock and optionally price.",
)
@click.option("--days-left", type=float, help="Days left, today included.")
@click.option("--periods-left", type=int, help="Periods left, this one included.")
@click.option(
    "--price",
    multiple=True,
    metavar="[PRODUCT=]P",
    callback=common.by_product(click.FLOAT),
    help="The price now, for a rule such as markdown_only.",
)
@click.option("--out", type=common.OutputPath(), help="For a range: write the terms as a sheet.")
@click.option(
    "--forecast-so-far",
    type=float,
    help="With a forecast_error: the units that the forecast expected at the terms held so far.",
)
@state_options
@common.encoding_option
@common.json_option
def command(
    saved: Path, stock: tuple[str, ...], out: Path | None, as_json: bool, **state: Any
) -> None:
    """Look up today's price and discounts.

    SAVED comes from `solve --out FILE.npz`. Nothing is solved again. Without a time left, the
    answer is for the start of the season.
    """
    from upsell_mdp.cli.advice import Advice
    from upsell_mdp.solution.solution import Solution, load_solution

    encoding = state.pop("encoding")
    if isinstance(state["price"], list):
        state["price"] = common.single("--price", state["price"])
    is_table = len(stock) == 1 and "=" not in stock[0] and Path(stock[0]).suffix[1:2].isalpha()
    if encoding and not is_table:
        raise click.UsageError("--encoding is for a table given as --stock.")
    units = None if is_table else _units(stock)
    solution: Any = load_solution(saved)
    if isinstance(solution, Solution):
        if out or not isinstance(units, int) or isinstance(state["price"], dict):
            raise click.UsageError(
                f"{saved} is for one product. Give --stock and --price as numbers, and no --out."
            )
        return common.show(Advice(solution, stock=units, **state), as_json)
    for name in ("regular_stock", "forecast_so_far"):
        if state.pop(name):
            raise click.UsageError(f"A range takes no --{name.replace('_', '-')}.")
    common.require_distinct([saved, *map(Path, stock)], [out] if out else [])
    if is_table:
        units, state["price"] = _from_table(stock[0], state["price"], solution.problem, encoding)
    if len(solution.problem.items) > 1:
        state["memory"] = _memories(state["memory"])
    decision = solution.decide(stock=units, **state)
    if out:
        write_table(decision.to_frame(), out)
    common.show(decision, as_json, written=[out] if out else [])


def _units(texts: tuple[str, ...]) -> Any:
    """What --stock gave: a number, or a dict by product."""
    ctx = click.get_current_context()
    option = next(each for each in ctx.command.params if each.name == "stock")
    units = common.by_product(click.INT)(ctx, option, texts)
    return common.single("--stock", units) if isinstance(units, list) else units


def _from_table(
    path: str, price: Any, problem: Any, encoding: str | None
) -> tuple[dict[str, Any], Any]:
    """The stocks and prices in a table. It may be the last sheet, with its regular products."""
    from upsell_mdp.tables.stock_list import read_stocks

    regular = {each.name for each in problem.regular}
    table = read_stocks(path, "price", encoding=encoding)
    rows = {name: row for name, row in table.items() if name not in regular}
    prices = {name: row["price"] for name, row in rows.items() if "price" in row}
    if prices and price is not None:
        raise click.UsageError(f"{path} has prices. Give them there or with --price, not both.")
    return {name: row.get("stock") for name, row in rows.items()}, prices or price


def _memories(given: dict[str, Any]) -> dict[str, Any]:
    """{"coat.markdown_only": 69} as {"coat": {"markdown_only": 69}}."""
    memories: dict[str, Any] = {}
    for key, value in given.items():
        product, _, rule = key.rpartition(".")
        if not product:
            raise click.UsageError(f"For a range, give --memory PRODUCT.{rule}=VALUE.")
        memories.setdefault(product, {})[rule] = value
    return memories
