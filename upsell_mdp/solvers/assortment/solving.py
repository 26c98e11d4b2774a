"""Which method a range gets: its products one by one, one exact MDP, or the decomposition."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from upsell_mdp.checks import SHARE, Cost, memory_limit
from upsell_mdp.errors import InputError, UnsupportedError, suggestion
from upsell_mdp.model.cautions import fit_warnings
from upsell_mdp.model.formulation import Formulation, find_formulation
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.range_solution import DECOMPOSITION, EXACT, RangeSolution
from upsell_mdp.solvers import registry
from upsell_mdp.solvers.array_solver import ArraySolver
from upsell_mdp.solvers.assortment.decomposition import decomposed, decomposition_refusal
from upsell_mdp.solvers.assortment.joint import JointMDP, discretised
from upsell_mdp.solvers.assortment.policy import RANGE, Separate
from upsell_mdp.solvers.assortment.products import (
    in_parallel,
    merged_warnings,
    naming,
    solved,
    solving_seconds,
)
from upsell_mdp.solvers.cautions import cautions
from upsell_mdp.solvers.registry import AnySolver, choose_solver, find_solver
from upsell_mdp.solvers.solver import Task


def solve_range(
    problem: Problem,
    solver: AnySolver | None = None,
    price_step: float | None = None,
    method: str = "auto",
) -> RangeSolution:
    """`solve`, for a range. Its warnings are recorded but not issued."""
    solution = _by_method(problem, solver, price_step, method)
    return replace(solution, warnings=(*solution.warnings, *fit_warnings(problem, ())))


def _by_method(
    problem: Problem, solver: AnySolver | None, price_step: float | None, method: str
) -> RangeSolution:
    dynamic = require_plain()
    if method not in (known := ("auto", EXACT, DECOMPOSITION)):
        raise InputError(f'There is no method "{method}". {suggestion(method, known)}')
    first_rungs = [each.rungs[0] for each in problem.regular]
    tasks = [
        Task(problem.alone(j, first_rungs), dynamic, price_step, stock_levels=_levels(problem, j))
        for j in range(len(problem.items))
    ]
    for task in tasks:
        with naming(task.problem):
            RANGE.require(task.traits)
    contested = problem.contested()
    if not (any(contested) or any(len(each.rungs) > 1 for each in problem.regular)):
        return _separately(problem, tasks, solver)

    chosen = find_solver(registry.DEFAULT if solver is None else solver)
    if not isinstance(chosen, ArraySolver):
        raise UnsupportedError(
            f"The {chosen.name} solver cannot take products that share buyers, or a regular price "
            f"that moves.\nUse an array solver, such as --solver {registry.DEFAULT}."
        )
    products = []
    for j, task in enumerate(tasks):
        with naming(task.problem):
            products.append(discretised(task, [contested[k] for k in problem.audiences(j)]))
    joint, refusal = JointMDP(problem, products), decomposition_refusal(problem, products)
    cost = joint.cost()
    is_small = cost.seconds <= SHARE and cost.memory <= memory_limit() / 4
    if method == DECOMPOSITION and refusal:
        raise UnsupportedError(refusal)
    if method == DECOMPOSITION or (method == "auto" and not (is_small or refusal)):
        return decomposed(problem, tasks, products, chosen)
    states, actions, _ = joint.size()
    cost.require(
        f"One exact MDP for the range, with {states:.3g} states and about {actions:.3g} actions,",
        "Use short price ladders or a larger --price-step, fewer products or less stock. "
        + (refusal or "Or use the decomposition."),
    )
    notes = merged_warnings(problem, [cautions(task, chosen) for task in tasks])
    details = {"states": int(states)}
    return RangeSolution(problem, chosen.name, EXACT, joint.solve(chosen), notes, details)


def require_plain(formulation: Any = "dpdd", **options: Any) -> Formulation:
    """DPDD, which is all that a range takes. Another formulation, or any option set, is refused."""
    dynamic, given = find_formulation("dpdd"), find_formulation(formulation)
    refused = [name for name, value in options.items() if value and value != "auto"]
    refused += [f"the formulation {given.name}"] * (type(given) is not type(dynamic))
    if refused:
        raise UnsupportedError(
            f"A range, or a regular price that moves, does not take {' or '.join(refused)}.\n"
            "Leave that out, or give one promotional product with fixed regular prices."
        )
    return dynamic


def _levels(problem: Problem, item: int) -> int | None:
    """The `stock_levels` that make every level a state: a range has no stock grid."""
    return max(problem.items[item].stock + 1, 100) if problem.season.reviews else None


def _separately(problem: Problem, tasks: Sequence[Task], solver: Any) -> RangeSolution:
    """The solution of products that share no decision."""
    solvers, notes = zip(*(choose_solver(task, solver) for task in tasks), strict=True)
    jobs = list(zip(tasks, solvers, strict=True))
    seconds = sum(solving_seconds(*job) for job in jobs)
    Cost(0, seconds).require(f"The {len(jobs)} products", "Solve them in several files.")
    parts = in_parallel(solved, jobs, seconds)
    warnings = merged_warnings(
        problem, [[*own, *x.warnings] for own, x in zip(notes, parts, strict=True)]
    )
    names = ", ".join(dict.fromkeys(each.name for each in solvers))
    return RangeSolution(problem, names, EXACT, Separate.of(problem, parts), warnings, {})
