"""Moved."""

from upsell_mdp.solution.summary import Breakdown  # noqa: F401
