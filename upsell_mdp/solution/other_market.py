"""Moved."""

from upsell_mdp.solution.functions import InOtherMarket  # noqa: F401
