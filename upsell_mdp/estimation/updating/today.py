"""Moved."""

from upsell_mdp.estimation.today import update

__all__ = ["update"]
