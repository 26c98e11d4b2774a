"""Moved."""

from upsell_mdp.solution.solution import load_solution  # noqa: F401
