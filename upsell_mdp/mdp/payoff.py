"""Moved to `laws`."""

from upsell_mdp.mdp.laws import day_weights, discount_factor, present_value  # noqa: F401
from upsell_mdp.mdp.laws import holding_payoff as holding  # noqa: F401
from upsell_mdp.mdp.laws import offer_payoff as offer  # noqa: F401
from upsell_mdp.mdp.laws import salvage_payoff as salvage  # noqa: F401
