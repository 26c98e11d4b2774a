import ast
from pathlib import Path
from typing import Any

import click

from upsell_mdp.cli import common


def _pairs(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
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
@click.option("--stock", type=int, required=True, help="Promotional units on hand.")
@click.option("--days-left", type=float, help="Days left, today included.")
@click.option("--periods-left", type=int, help="Periods left, this one included.")
@click.option("--price", type=float, help="The price now, for a rule such as markdown_only.")
@click.option(
    "--forecast-so-far",
    type=float,
    help="With a forecast_error: the units that the forecast expected at the terms held so far.",
)
@state_options
@common.json_option
def command(saved: Path, as_json: bool, **state: Any) -> None:
    """Look up today's price and discounts.

    SAVED comes from `solve --out FILE.npz`. Nothing is solved again. Without a time left, the
    answer is for the start of the season.
    """
    from upsell_mdp.cli.advice import Advice
    from upsell_mdp.solution.solution import load_solution

    common.show(Advice(load_solution(saved), **state), as_json)
