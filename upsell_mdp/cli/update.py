"""`upsell-mdp update`."""

from typing import Any

import click

from upsell_mdp.cli import common
from upsell_mdp.cli.decide import state_options
from upsell_mdp.cli.fit import sales_options, table_options


@click.command("update")
@common.problem_input
@sales_options
@click.option("--stock", type=int, help="Units on hand. [default: the stock less the units sold]")
@click.option("--days-left", type=int, help="Days left, today included. [default: from the table]")
@click.option("--start", metavar="DATE", help="The season's first day. [default: the table's]")
@state_options
@common.formulation_option
@table_options
@common.json_option
def command(problem: Any, as_json: bool, **options: Any) -> None:
    """Give today's terms, in the light of the season's sales so far.

    FILE is the whole season as it was forecast. Its traffic is scaled to agree with the sales,
    and it is solved again for the stock and the days that are left. No file is changed.
    """
    from upsell_mdp.estimation.updating import update

    encoding = click.get_current_context().params["encoding"]
    common.show(update(problem, encoding=encoding, **options), as_json)
