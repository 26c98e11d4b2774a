"""Rough running times of a report's sections, in seconds, from the solvers' own estimates.

No clock is read, so a problem gives the same page on every machine.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from upsell_mdp.analysis.shoppers import expected_shoppers
from upsell_mdp.checking.direct.findings import SEARCH_SECONDS
from upsell_mdp.errors import UpsellError
from upsell_mdp.model.formulation import Formulation, is_static
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.solver import Solver
from upsell_mdp.solvers.task import Task
from upsell_mdp.solving import seconds

TOO_LONG = "It would take too long on a problem of this size."


def evaluating(task: Task) -> float:
    """The time for a pass over every offer in every state."""
    try:
        offers = task.states.size * len(task.problem.products)
    except UpsellError:
        return math.inf
    if task.market.season.reviews:
        return task.problem.periods * (0.02 + 1e-4 * task.states.size)
    return task.problem.periods * (1e-4 + 4e-8 * offers)


def checking(task: Task, solvers: Sequence[Solver]) -> float:
    """The time for the cross-check of these solvers."""
    searches = bool(task.market.season.reviews) * (1 + is_static(task.formulation))
    return searches * SEARCH_SECONDS + sum(seconds(task, x) + 4 * evaluating(task) for x in solvers)


def comparing(task: Task, solver: Solver, formulations: Sequence[Formulation]) -> float:
    """The time for `compare`. Only its first row must be solved: any other may be refused."""
    problem, given = task.problem, task.problem.constraints
    first, *rows = (
        replace(task, formulation=each, ignore_purchase_info=blind)
        for each in formulations
        for blind in (False, True)
    )
    relaxed = [given[:k] + given[k + 1 :] for k in range(len(given))] + [()] * (len(given) > 1)
    rows += [replace(first, problem=problem.replace(constraints=kept)) for kept in relaxed]
    return seconds(first, solver) + sum(x for row in rows if (x := seconds(row, solver)) < math.inf)


def simulating(problem: Problem, runs: int) -> float:
    """The time for `simulate`."""
    if problem.season.reviews:
        return 5e-4 * problem.season.length + 8e-8 * shoppers(problem) * runs
    return problem.periods * (1.2e-4 + 1.5e-7 * runs)


def shoppers(problem: Problem) -> int:
    """How many periods, or shoppers between reviews, a simulated season goes through."""
    return int(expected_shoppers(problem)) + 1 if problem.season.reviews else problem.periods
