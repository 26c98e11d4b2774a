"""As much of the cross-check as a report's budget pays for."""

import math
from dataclasses import replace

from upsell_mdp.analysis.checking.check import check_seconds, checked, solvers_for
from upsell_mdp.analysis.checking.result import CrossCheck
from upsell_mdp.checks import TOO_LONG
from upsell_mdp.errors import UpsellError
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.registry import seconds
from upsell_mdp.solvers.solver import Solver, Task

_TOO_LARGE = (
    "The problem is too large for a second solver. "
    "Check a version with fewer days, units or products."
)
_UNCHECKED = "The cross-check was not made."


def check_within(
    task: Task, solver: Solver, solution: Solution, seed: int, budget: float
) -> tuple[CrossCheck | None, str]:
    """The cross-check on the task's grid or, failing that, a coarse one; and a note if partial."""
    changes = ["with purchase information"] * task.ignore_purchase_info
    if task.static_price_step and task.formulation.static_price:
        changes.append("with no step on static prices")
    task = Task(task.problem, task.formulation, task.price_step)

    def planned() -> tuple[list[Solver], float]:
        """The solvers for the task as it now stands, and the seconds that they need."""
        others = [each for each in solvers_for(task, None) if each.name != solver.name]
        solvers, again = [solver, *others[:1]], seconds(task, solver) if changes else 0
        return solvers, again + check_seconds(task, solvers, solution.plan.commitment)

    solvers, cost = planned()
    if cost > budget and solution.price > 0 and not task.limits.ladder:
        task = replace(task, price_step=float(f"{solution.price / 25:.1g}"))
        changes.append(f"on a coarse grid, in steps of {task.price_step:g}")
        solvers, cost = planned()
    if cost > budget or math.isinf(cost):
        return None, f"{_UNCHECKED} {TOO_LONG if math.isfinite(cost) else _TOO_LARGE}"
    try:
        check = checked(task, solvers, seed, known=None if changes else solution)
    except UpsellError as error:
        return None, f"{_UNCHECKED} {str(error).splitlines()[0]}"
    note = f"The cross-check is partial: it solved the problem {' and '.join(changes)}."
    return check, note if changes else ""
