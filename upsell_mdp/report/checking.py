"""As much of the cross-check as a report can afford, and the solution that goes with it."""

import math

from upsell_mdp.checking.check import CrossCheck, cross_check
from upsell_mdp.errors import UpsellError
from upsell_mdp.report import costs
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.first_order.solver import refusal
from upsell_mdp.solving import Task, solve

_TOO_LARGE = (
    "The problem is too large for the toolbox, one of the two solvers that it compares. "
    "Check a version with fewer days, units or products."
)
_UNCHECKED = "The cross-check was not made."


def solve_and_check(
    task: Task, seed: int, budget: float
) -> tuple[Solution, CrossCheck | None, str]:
    """The solution, the cross-check, and a note unless that covers this very solution."""
    if not _check_can_solve(task, budget):
        solution = solve(**vars(task))
        return solution, *_check_afterwards(task, solution, seed, budget)
    check, note = _check(task, task.price_step, seed)
    return _solved_by(check, task) or solve(**vars(task)), check, note


def _beyond_the_check(task: Task) -> list[str]:
    """The options that `cross_check` does not take."""
    options = {
        "with purchase information": task.ignore_purchase_info,
        "with no step on static prices": task.static_price_step and task.formulation.static_price,
    }
    return [name for name, given in options.items() if given]


def _check_can_solve(task: Task, budget: float) -> bool:
    """Whether the cross-check's own solution will do. It has no error estimate for days."""
    if _beyond_the_check(task) or task.problem.days:
        return False
    if task.solver == "toolbox":
        return costs.checking(task) <= budget
    refused = refusal(task.formulation, task.constraints)
    return not refused and _check_cost(task, task.price_step) <= budget


def _check_cost(task: Task, step: float | None) -> float:
    on_grid = Task(task.problem, task.formulation, price_step=step)
    return costs.solving(on_grid) + costs.checking(on_grid)


def _solved_by(check: CrossCheck | None, task: Task) -> Solution | None:
    if check is None:
        return None
    return check.toolbox if task.solver == "toolbox" else check.first_order


def _check(task: Task, step: float | None, seed: int) -> tuple[CrossCheck | None, str]:
    try:
        return cross_check(task.problem, task.formulation, price_step=step, seed=seed), ""
    except UpsellError as error:
        return None, f"{_UNCHECKED} {str(error).splitlines()[0]}"


def _check_afterwards(
    task: Task, solution: Solution, seed: int, budget: float
) -> tuple[CrossCheck | None, str]:
    """The cross-check on the task's grid or, failing that, on a coarse one."""
    step, changes = task.price_step, _beyond_the_check(task)
    if (cost := _check_cost(task, step)) > budget:
        step = float(f"{solution.price / 25:.1g}") if solution.price > 0 else step
        if step is None or _check_cost(task, step) > budget:
            return None, f"{_UNCHECKED} {costs.TOO_LONG if math.isfinite(cost) else _TOO_LARGE}"
        changes.append(f"on a coarse grid, in steps of {step:g}")
    check, note = _check(task, step, seed)
    if check is not None and changes:
        note = f"The cross-check is partial: it solved the problem {' and '.join(changes)}."
    return check, note
