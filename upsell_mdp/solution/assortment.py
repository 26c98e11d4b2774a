"""`solve` for a range: each product on its own, but for those that are coupled."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

from upsell_mdp.errors import InputError, UnsupportedError, suggestion, warn
from upsell_mdp.mdp.arrays import Arrays
from upsell_mdp.model.cautions import fit_warnings
from upsell_mdp.model.formulation import has_parameters
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.solution import (
    DECOMPOSITION,
    EXACT,
    RangeSolution,
    Solution,
    assembled,
)
from upsell_mdp.solution.summary import merged_warnings
from upsell_mdp.solvers.array_solver import ArraySolver
from upsell_mdp.solvers.assortment.joint import COUPLED
from upsell_mdp.solvers.assortment.methods import in_parallel, joint_mdp, solve_coupled
from upsell_mdp.solvers.assortment.policy import Grouped, groups, valuation_in
from upsell_mdp.solvers.solver import DEFAULT, AnySolver, Task, find_solver

_IS_EXACT = {"auto": None, EXACT: True, DECOMPOSITION: False}


def solve_assortment(
    problem: Problem,
    solve_task: Callable[[Task, AnySolver | None], Solution],
    solver: AnySolver | None,
    method: str,
    **options: Any,
) -> Any:
    """The solution of a range. Its warnings are recorded but not issued.

    Args:
        problem: The range.
        solve_task: The one-product path.
        solver: As in `solve`.
        method: As in `solve`.
        **options: The fields of every product's `Task`, but for its problem.
    """
    if method not in _IS_EXACT:
        raise InputError(f'There is no method "{method}". {suggestion(method, _IS_EXACT)}')
    named = None if solver is None else find_solver(solver)
    if problem.is_coupled and len(apart := groups(problem)) > 1:
        found = [
            solve_assortment(x, solve_task, named, method if x.is_coupled else "auto", **options)
            for x in apart
        ]
        return _joined(problem, found)
    tasks = [Task(problem.alone(j), **options) for j in range(len(problem.items))]
    if not problem.is_coupled:
        parts = in_parallel(solve_task, tasks, repeat(named))
        if any(each.price_ladder for each in problem.regular):  # their margins count on the traffic
            for part in parts:
                valuation_in(part.plan.policy.effects(problem.periods, part.policy.start))
        solution: Any = assembled(problem, parts)
        if method == DECOMPOSITION:
            note = "method is not used: the products are not coupled, so each is solved exactly."
            return replace(solution, warnings=(*solution.warnings, note))
        return solution

    chosen = named or find_solver(DEFAULT)
    if not isinstance(chosen, ArraySolver):
        raise UnsupportedError(
            f"The {chosen.name} solver cannot take products that share buyers, or a regular price "
            f"that moves.\nUse an array solver, such as --solver {DEFAULT}."
        )
    _require_plain(tasks[0])
    policy, is_exact, details, notes = solve_coupled(problem, tasks, chosen, _IS_EXACT[method])
    warnings = *merged_warnings(problem, notes), *fit_warnings(problem, ())
    method = EXACT if is_exact else DECOMPOSITION
    return RangeSolution(problem, chosen.name, method, policy, warnings, details)


def _joined(problem: Problem, found: Sequence[RangeSolution]) -> RangeSolution:
    """The solution of a range, from those of its `groups`. Their errors are independent."""
    details: dict[str, Any] = {"groups": len(found)}
    method = EXACT
    if any(each.method == DECOMPOSITION for each in found):
        method = DECOMPOSITION
        details["standard_error"] = math.hypot(*(each.standard_error for each in found))
    details["upper_bound"] = sum(each.upper_bound for each in found)
    details["own_grid"] = any(each.details.get("own_grid") for each in found)
    solver = ", ".join(dict.fromkeys(each.solver for each in found))
    warnings = tuple(dict.fromkeys(note for each in found for note in each.warnings))
    policy = Grouped(problem, [each.policy for each in found])
    return RangeSolution(problem, solver, method, policy, warnings, details, groups=tuple(found))


def arrays_of_range(problem: Problem, first: Task) -> Arrays:
    """`build_arrays` for a range. The options are those of the `first` product's task."""
    _require_plain(first)
    joint, notes = joint_mdp(problem, first.price_step)
    warn(merged_warnings(problem, notes))
    return Arrays(joint)


def _require_plain(task: Task) -> None:
    """Refuse the options that a range does not take as a whole."""
    formulation = task.formulation
    restricts = formulation.static_price or formulation.discount_multiples is not None
    adds = formulation.constraints or has_parameters(formulation)
    given = {
        f"the formulation {formulation.name}": restricts or adds,
        "ignore_purchase_info": task.ignore_purchase_info,
        "encoding": task.encoding != "auto",
        "static_price_step": task.static_price_step,
    }
    if refused := " or ".join(filter(given.get, given)):
        raise UnsupportedError(
            f"{COUPLED.name} does not take {refused}.\nLeave that out, or take each product "
            "on its own: `problem.alone(j)` is product j with its buyers to itself."
        )
