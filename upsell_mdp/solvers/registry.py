"""Moved to `solver` and `solving`."""

import importlib
from typing import Any

from upsell_mdp.solvers.solver import (
    CONTINUOUS,
    DEFAULT,
    SECOND_OPINIONS,
    SOLVERS,
    AnySolver,
    find_solver,
)

__all__ = ["CONTINUOUS", "DEFAULT", "SECOND_OPINIONS", "SOLVERS", "AnySolver", "find_solver"]


def _solving() -> Any:
    return importlib.import_module("upsell_mdp.solving")


def choose_solver(*arguments: Any) -> Any:
    return _solving().choose_solver(*arguments)


def require_accepted(*arguments: Any) -> Any:
    return _solving().require_accepted(*arguments)


def seconds(*arguments: Any) -> Any:
    return _solving()._size(*arguments)


def stand_in(tasks: Any, solver: Any, budget: float) -> Any:
    other = find_solver(CONTINUOUS)
    if any(map(other.refusal, tasks)) or (own := sum(seconds(t, solver) for t in tasks)) <= budget:
        return None
    return other if sum(seconds(task, other) for task in tasks) < own else None
