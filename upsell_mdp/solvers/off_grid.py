"""Moved."""

from upsell_mdp.solvers.diagnosis import missed_offers

__all__ = ["missed_offers"]
