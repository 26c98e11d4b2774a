"""Moved to `analysis.outcomes`."""

from upsell_mdp.analysis.outcomes import Comparison

__all__ = ["Comparison"]
