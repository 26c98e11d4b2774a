"""Moved."""

from upsell_mdp.solution.range_decision import RangeDecision  # noqa: F401
