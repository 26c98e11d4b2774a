"""Moved to `laws`."""

from upsell_mdp.mdp.laws import MEASURED, RULE, Law, Step, is_money, item_of  # noqa: F401
from upsell_mdp.mdp.states import Transitions  # noqa: F401
