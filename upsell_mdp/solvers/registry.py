"""Solvers by name. The package's own are entry points like anyone's."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

from upsell_mdp import checks
from upsell_mdp.checks import BUDGET
from upsell_mdp.errors import (
    InputError,
    TooLargeError,
    UnsupportedError,
    UpsellError,
    suggestion,
)
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.formulation import installed
from upsell_mdp.solvers.cautions import unused_options
from upsell_mdp.solvers.parameter_search import ParameterSearch, example_of
from upsell_mdp.solvers.solver import Solver, Task

AnySolver: TypeAlias = str | Solver | type[Solver]

SOLVERS = "upsell_mdp.solvers"
DEFAULT, CONTINUOUS = "toolbox", "first-order"
"""What is used when no solver is named, and the one that stands in for it and checks it."""
SECOND_OPINIONS = CONTINUOUS, "lp", DEFAULT, "quantecon"
"""What joins a lone solver in a cross-check, the most independent first."""


def find_solver(solver: AnySolver) -> Solver:
    """A solver from its installed name, its class or itself."""
    found: Any = solver
    if isinstance(solver, str):
        known = installed(SOLVERS)
        if solver.lower() not in known:
            raise InputError(f'There is no solver "{solver}". {suggestion(solver, known)}')
        found = known[solver.lower()].load()
    if isinstance(found, type) and issubclass(found, Solver):
        if missing := sorted(found.__abstractmethods__):
            raise InputError(f"The solver {found.__name__} must define `{missing[0]}`.")
        found = found()
    if not isinstance(found, Solver):
        raise InputError(f"{checks.shown(found)} is not a Solver.")
    for name in ("accuracy", "search_accuracy"):
        checks.number(getattr(found, name), 0, 1, f"{found.name}: {name}")
    return found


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
