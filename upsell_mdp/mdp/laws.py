"""Transition laws: from states and actions to payoffs and next states.

There are two, for one shopper and for a review period. The arrays, exact evaluation, the breakdown
and the audit all call `transition_law(market, states).step`, and none of them asks which it got.
"""

from upsell_mdp.mdp.law import MEASURED, RULE, Law, Step, is_money, item_of  # noqa: F401
from upsell_mdp.mdp.payoff import day_weights, discount_factor, present_value  # noqa: F401
from upsell_mdp.mdp.payoff import holding as holding_payoff  # noqa: F401
from upsell_mdp.mdp.payoff import offer as offer_payoff  # noqa: F401
from upsell_mdp.mdp.payoff import salvage as salvage_payoff  # noqa: F401
from upsell_mdp.mdp.review_law import ReviewLaw
from upsell_mdp.mdp.shopper_law import ShopperLaw
from upsell_mdp.mdp.states import States
from upsell_mdp.model.market import Market


def transition_law(market: Market, states: States) -> Law:
    """The law of a market's periods.

    Raises:
        UnsupportedError: If it cannot follow those states.
    """
    return (ReviewLaw if market.season.reviews else ShopperLaw)(market, states)
