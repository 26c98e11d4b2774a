"""As much of the comparison as a report's budget pays for."""

import math
from dataclasses import replace

from upsell_mdp.analysis.comparison.heuristics import HEURISTICS, heuristic_cost
from upsell_mdp.analysis.comparison.result import Comparison
from upsell_mdp.analysis.comparison.rows import Rows, formulation_tasks, key_of, within_budget
from upsell_mdp.analysis.comparison.tables import tabulate
from upsell_mdp.checks import BUDGET, QUICK, TOO_LONG
from upsell_mdp.display import count
from upsell_mdp.errors import UpsellError, warn
from upsell_mdp.mdp.belief import known_levels
from upsell_mdp.model.cautions import from_baskets
from upsell_mdp.model.formulation import StaticDecision, Structure, all_formulations
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers import registry
from upsell_mdp.solvers.registry import choose_solver, seconds, stand_in
from upsell_mdp.solvers.solver import Solver, Task
from upsell_mdp.solving import run_solver

_LEFT_OUT = "The comparison was left out."


def compare_within(
    task: Task, solver: Solver, solution: Solution, budget: float
) -> tuple[Comparison | None, str]:
    """The rows that fit `budget` seconds, and a note on what they lack."""
    formulations = all_formulations()
    if baskets := from_baskets(task.problem):  # its page compares no formulations
        formulations = [task.formulation]
    elif type(task.formulation) not in map(type, formulations):
        formulations = [task.formulation, *formulations]
    tasks, known, cuts = formulation_tasks(task, formulations), {key_of(task): solution}, []
    new = [each for each in tasks if key_of(each) not in known]
    if other := stand_in(new, solver, budget):
        tasks, solver, known = [replace(each, price_step=None) for each in tasks], other, {}
        cuts.append(f"uses the {other.name} solver")
    rows = Rows(tasks, solver)
    learning = _learning_seconds(task, solver)  # that table comes first
    affordable = within_budget(rows.all, max(budget - learning, 0), known)
    first, *others = rows.formulations
    if first not in affordable or not (
        learning or baskets or any(row in affordable for row in others)
    ):
        return None, f"{_LEFT_OUT} {TOO_LONG}"
    shown = [row for row in rows.all if not (baskets and row in others)]
    if empty := sum(row not in affordable and not row.refusal for row in shown):
        cuts.append(f"leaves out {count(empty, 'row')}")
    # A rule may remember each price: those of the ladder, or about 100 on a grid.
    remembered = len(task.limits.ladder or range(100)) if task.rules else 1
    heuristic_seconds = len(HEURISTICS) * heuristic_cost(task, remembered).seconds
    quick = math.isinf(budget) or heuristic_seconds <= min(QUICK, budget)
    try:
        comparison = tabulate(rows, affordable, known, list(HEURISTICS) if quick else [])
    except UpsellError as error:
        return None, f"{_LEFT_OUT} {str(error).splitlines()[0]}"
    # `cuts` counts the rows that were left out, so they need no warning each.
    notes = tuple(each for each in comparison.warnings if TOO_LONG not in each)
    warn(each for each in notes if each not in solution.warnings)
    comparison = replace(comparison, warnings=notes)
    return comparison, f"To save time, the comparison {' and '.join(cuts)}." if cuts else ""


def _learning_seconds(task: Task, solver: Solver) -> float:
    """The time for the table of what learning is worth: a solve at each known level of traffic."""
    if not task.problem.forecast_error:
        return 0.0
    certain = replace(task, problem=task.problem.replace(forecast_error=0))
    return min(len(known_levels(task.market)) * seconds(certain, solver), BUDGET)


def fixed_price_revenue(task: Task, price: float, budget: float) -> float | None:
    """The revenue at `price` all season with no discount, if its solve fits `budget` seconds."""
    fixed = Task(
        task.problem, Structure("fixed", True, (0,)), commitment=StaticDecision(price, None)
    )
    solver = registry.find_solver(registry.CONTINUOUS)
    solver = choose_solver(fixed, None)[0] if solver.refusal(fixed) else solver
    try:
        return run_solver(fixed, solver).revenue if seconds(fixed, solver) <= budget else None
    except UpsellError:
        return None
