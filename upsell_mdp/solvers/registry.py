"""Solvers by name. The package's own are entry points like anyone's."""

from typing import Any, TypeAlias

from upsell_mdp.errors import InputError, UnsupportedError, suggestion
from upsell_mdp.model import checks
from upsell_mdp.model.registry import installed
from upsell_mdp.solvers.parameter_search import example_of
from upsell_mdp.solvers.solver import Solver
from upsell_mdp.solvers.task import Task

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
