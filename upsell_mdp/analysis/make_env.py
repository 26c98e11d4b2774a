"""Moved to `analysis.environment`."""

from upsell_mdp.analysis.environment import make_env

__all__ = ["make_env"]
