"""Moved to `solver` and `solving`."""

from upsell_mdp.solvers.solver import (
    CONTINUOUS,
    DEFAULT,
    SECOND_OPINIONS,
    SOLVERS,
    AnySolver,
    find_solver,
)

__all__ = ["CONTINUOUS", "DEFAULT", "SECOND_OPINIONS", "SOLVERS", "AnySolver", "find_solver"]
