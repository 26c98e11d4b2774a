"""What an offer, a stock and a season's end pay. The transition laws and the fluid bound use it.

Amounts are in the money of their own period. The first-order solver, the simulator and the
enumeration do this arithmetic again on purpose: they are the checks.
"""

from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.market import Market


def offer_items(
    market: Market, net_price: Any, acceptance: Any, audiences: Any = slice(None)
) -> dict[str, Floats]:
    """The expected revenue and costs of an offer that is accepted with this probability."""
    made = net_price != NO_OFFER
    items = {"revenue": acceptance * np.where(made, net_price, 0.0)}
    if market.unit_cost:
        items["unit_cost"] = acceptance * -market.unit_cost
    if market.offer_costs.any():
        items["offer_cost"] = made * -market.offer_costs[audiences]
    return items


def offer(market: Market, net_price: Any, acceptance: Any, audiences: Any = slice(None)) -> Floats:
    """The expected payoff of an offer: the sum of `offer_items`."""
    first, *others = offer_items(market, net_price, acceptance, audiences).values()
    return sum(others, first)


def holding(market: Market, stock: Any) -> Floats:
    """The payoff of keeping `stock` for a period or, between reviews, for a day."""
    return -market.holding_cost * stock


def salvage(market: Market, stock: Any) -> Floats:
    """The payoff of ending the season with `stock`."""
    return market.salvage * stock


def present_value(market: Market, periods_left: Any) -> Any:
    """What money at the start of a period counts for at the start of the season."""
    return market.discount_factor ** market.season.elapsed(periods_left)


def discount_factor(market: Market, periods_left: Any) -> Any:
    """What money at the start of the next period counts for in this one."""
    if market.discount_factor == 1:
        return 1.0
    elapsed = market.season.elapsed
    return market.discount_factor ** (elapsed(periods_left - 1) - elapsed(periods_left))


def day_weights(market: Market, periods_left: int) -> Floats:
    """What money on each day of a review period counts for on its first."""
    return market.discount_factor ** np.arange(len(market.season.span(periods_left)))


def rule_extra(announced: Floats, offered: Floats, acceptance: Any) -> Floats:
    """What an offer adds to a rule's amount for the bare announcement, which is due in any case.

    Both arrays have a last axis for a refusal and a sale.
    """
    return offered[..., 0] - announced[..., 0] + acceptance * (offered[..., 1] - offered[..., 0])
