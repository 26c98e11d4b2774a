"""The results behind a report. Each is made in full, cut down or left out to fit a budget."""

import math

from upsell_mdp.analysis.checking.check import evaluation_seconds, simulation_agrees
from upsell_mdp.analysis.shoppers import expected_shoppers
from upsell_mdp.analysis.simulation import Simulation, simulate
from upsell_mdp.checks import TOO_LONG, work_seconds
from upsell_mdp.retail.checking import check_within
from upsell_mdp.retail.comparing import compare_within, fixed_price_revenue
from upsell_mdp.retail.result import Report
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.solver import Solver, Task

_FEWEST_RUNS, _MOST_RUNS = 200, 10_000  # enough to show a spread; enough for a smooth histogram
_SIMULATED_SHOPPERS = 20_000_000  # in all the runs together: a few seconds


def gather(task: Task, solver: Solver, solution: Solution, seed: int, budget: float) -> Report:
    """Check, simulate and compare the task's `solution`, as far as `budget` seconds each allow."""
    check, check_note = check_within(task, solver, solution, seed, budget)
    simulation, comparison, fixed, notes = None, None, None, {}
    if solution.plan.policy.states.stock:
        simulation, notes["simulate"] = _simulate(solution, seed, budget)
        comparison, notes["compare"] = compare_within(task, solver, solution, budget)
        if not comparison and solution.price > 0:
            fixed = fixed_price_revenue(task, solution.price, budget)
    findings = () if check is None else (*check.checks, *check.theorems)
    if simulation and check_note:
        findings = simulation_agrees(solution, simulation), *findings
    omissions = {name: note for name, note in (notes | {"check": check_note}).items() if note}
    evaluating = evaluation_seconds(task, solver, solution.plan.commitment)
    breakdown = solution.breakdown if evaluating <= budget else None
    return Report(solution, simulation, comparison, fixed, check, findings, omissions, breakdown)


def _simulate(solution: Solution, seed: int, budget: float) -> tuple[Simulation | None, str]:
    problem = solution.problem
    shoppers = int(expected_shoppers(problem)) + 1 if problem.season.reviews else problem.periods
    runs = _MOST_RUNS if math.isinf(budget) else _SIMULATED_SHOPPERS // shoppers
    runs = min(max(runs, _FEWEST_RUNS), _MOST_RUNS)
    if work_seconds(operations=30 * shoppers * runs, steps=25 * problem.periods) > budget:
        return None, f"The simulation was left out. {TOO_LONG}"
    note = f"To save time, {runs:,} seasons were simulated in place of {_MOST_RUNS:,}."
    return simulate(solution, runs=runs, seed=seed), note if runs < _MOST_RUNS else ""
