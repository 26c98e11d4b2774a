"""Moved."""

from upsell_mdp.estimation.today import Update

__all__ = ["Update"]
