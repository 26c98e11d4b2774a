"""Moved."""

from upsell_mdp.solution.solution import DECOMPOSITION, EXACT, RangeSolution  # noqa: F401
