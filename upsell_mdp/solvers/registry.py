"""Solvers by name. The package's own are entry points like anyone's."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from upsell_mdp.checks import BUDGET
from upsell_mdp.errors import (
    TooLargeError,
    UnsupportedError,
    UpsellError,
)
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.solvers.parameter_search import ParameterSearch, example_of
from upsell_mdp.solvers.solver import (
    CONTINUOUS,
    DEFAULT,
    SECOND_OPINIONS,
    SOLVERS,
    AnySolver,
    Solver,
    Task,
    find_solver,
    unused_options,
)

__all__ = [
    "CONTINUOUS",
    "DEFAULT",
    "SECOND_OPINIONS",
    "SOLVERS",
    "AnySolver",
    "choose_solver",
    "find_solver",
    "require_accepted",
    "seconds",
    "stand_in",
]


def require_accepted(solver: Solver, task: Task) -> None:
    """Refuse a task that `solver` cannot take, and point to the default if that can."""
    if reason := solver.refusal(task := example_of(task)):
        other = solver.name != DEFAULT and not find_solver(DEFAULT).refusal(task)
        raise UnsupportedError(reason + f"\nUse --solver {DEFAULT}." * other)


# Which solver takes a task for which none was named.


def choose_solver(task: Task, named: AnySolver | None) -> tuple[Solver, list[str]]:
    """The solver that was named, or else the default or its stand-in, and a note on the latter."""
    if named is not None:
        return find_solver(named), []
    default = find_solver(DEFAULT)
    other = stand_in([task], default, BUDGET)
    if other is None or unused_options(task, other):
        return default, []
    why = "is too large for" if math.isinf(seconds(task, default)) else "would take minutes on"
    return other, [
        f"The problem {why} the {default.name} solver, so the {other.name} one was used."
    ]


def stand_in(tasks: Sequence[Task], solver: Solver, budget: float) -> Solver | None:
    """The first-order solver, if it is the quicker and `solver` needs over `budget` seconds."""
    other = find_solver(CONTINUOUS)
    if any(map(other.refusal, tasks)) or (own := sum(seconds(t, solver) for t in tasks)) <= budget:
        return None
    return other if sum(seconds(task, other) for task in tasks) < own else None


def seconds(task: Task, solver: Solver) -> float:
    """The rough time that `solver` needs; infinite if it refuses the task or its size."""
    try:
        if solver.refusal(example_of(task)):
            return math.inf
        if Trait.PARAMETERS in task.traits:
            return ParameterSearch(task).cost(solver).seconds
        return solver.cost(task).seconds
    except TooLargeError:
        return math.inf
    except UpsellError:
        return 0.0  # solving it will report the same fault at once


@contextmanager
def pointing_elsewhere(task: Task, solver: Solver) -> Iterator[None]:
    """If `solver` finds the task too large, and one without arrays would take it, say so."""
    try:
        yield
    except TooLargeError as error:
        other = find_solver(CONTINUOUS)
        if other.name == solver.name or other.refusal(task):
            raise
        advice = f"Or use --solver {other.name}, which builds no arrays."
        raise TooLargeError(f"{error}\n{advice}") from None
