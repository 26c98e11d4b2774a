"""Moved."""

from upsell_mdp.solvers.array_solver import Encoder
from upsell_mdp.solvers.solver import APPROXIMATE_BELIEF

__all__ = ["APPROXIMATE_BELIEF", "Encoder"]
