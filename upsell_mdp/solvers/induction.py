"""Moved."""

from upsell_mdp.solvers.array_solver import checked_induction, stored_policy

__all__ = ["checked_induction", "stored_policy"]
