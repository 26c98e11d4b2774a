"""As much of the cross-check as a report can afford, and the solution that goes with it."""

import math
from dataclasses import replace

from upsell_mdp.checking.check import checked, solvers_for
from upsell_mdp.checking.result import CrossCheck
from upsell_mdp.errors import UpsellError
from upsell_mdp.report import costs
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.solver import Solver
from upsell_mdp.solvers.task import Task
from upsell_mdp.solving import seconds

_TOO_LARGE = (
    "The problem is too large for a second solver. "
    "Check a version with fewer days, units or products."
)
_UNCHECKED = "The cross-check was not made."


def check_within(
    task: Task, solver: Solver, solution: Solution, seed: int, budget: float
) -> tuple[CrossCheck | None, str]:
    """The cross-check on the task's grid or, failing that, a coarse one; and a note if partial."""
    options = {
        "with purchase information": task.ignore_purchase_info,
        "with no step on static prices": task.static_price_step and task.formulation.static_price,
    }
    changes = [name for name, given in options.items() if given]
    plain = Task(task.problem, task.formulation, task.price_step)
    solvers, cost = _planned(plain, solver)
    if cost > budget and solution.price > 0 and not task.limits.ladder:
        plain = replace(plain, price_step=float(f"{solution.price / 25:.1g}"))
        changes.append(f"on a coarse grid, in steps of {plain.price_step:g}")
        solvers, cost = _planned(plain, solver)
    if cost > budget or math.isinf(cost):
        return None, f"{_UNCHECKED} {costs.TOO_LONG if math.isfinite(cost) else _TOO_LARGE}"
    try:
        check = checked(plain, solvers, seed, known=None if changes else solution)
    except UpsellError as error:
        return None, f"{_UNCHECKED} {str(error).splitlines()[0]}"
    return (
        check,
        f"The cross-check is partial: it solved the problem {' and '.join(changes)}."
        * bool(changes),
    )


def _planned(task: Task, solver: Solver) -> tuple[list[Solver], float]:
    """The report's solver, with those that `check` would use; and the time beyond its own solve."""
    solvers = [solver, *(each for each in solvers_for(task, None) if each.name != solver.name)][:2]
    return solvers, costs.checking(task, solvers) - seconds(task, solver)
