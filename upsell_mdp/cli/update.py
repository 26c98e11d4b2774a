"""`upsell-mdp update`."""

from typing import Any

import click

from upsell_mdp.cli import common
from upsell_mdp.cli.decide import state_options
from upsell_mdp.cli.fit import sales_options, table_options, time_zone_option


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
def command(problem: Any, as_json: bool, **options: Any) -> None:
    """Give today's terms, in the light of the season's sales so far.

    FILE is the whole season as it was forecast. The sales revise its level of traffic, its
    valuations and its trend, and it is solved again for the stock and the days that are left. No
    file is changed.
    """
    from upsell_mdp.estimation.today import update

    encoding = click.get_current_context().params["encoding"]
    common.show(update(problem, encoding=encoding, **options), as_json)
