"""Moved to `analysis.comparing`."""

from upsell_mdp.analysis.comparing import compare

__all__ = ["compare"]
