"""Moved to `grid`."""

from upsell_mdp.mdp.grid import ActionSet  # noqa: F401
