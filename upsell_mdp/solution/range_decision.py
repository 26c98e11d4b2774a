"""Moved."""

from upsell_mdp.solution.decision import RangeDecision  # noqa: F401
