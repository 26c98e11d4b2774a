"""Rough running times of a report's sections, in seconds, from the solvers' own estimates.

No clock is read, so a problem gives the same page on every machine.
"""

import math
from collections.abc import Sequence

from upsell_mdp.checking.direct.findings import SEARCH_SECONDS
from upsell_mdp.errors import UpsellError
from upsell_mdp.model.formulation import is_static
from upsell_mdp.model.problem import Problem
from upsell_mdp.simulation.shoppers import expected_shoppers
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


def following(task: Task) -> float:
    """The time to tabulate, value and audit a heuristic. A rule may remember each price."""
    prices = len(task.limits.ladder or range(100)) if task.rules else 1
    offers = task.states.size * len(task.problem.products) * prices
    return 0.2 + evaluating(task) + task.problem.periods * (1e-3 + 2.5e-7 * offers)


def checking(task: Task, solvers: Sequence[Solver]) -> float:
    """The time for the cross-check of these solvers."""
    searches = bool(task.market.season.reviews) * (1 + is_static(task.formulation))
    return searches * SEARCH_SECONDS + sum(seconds(task, x) + 4 * evaluating(task) for x in solvers)


def simulating(problem: Problem, runs: int) -> float:
    """The time for `simulate`."""
    if problem.season.reviews:
        return 5e-4 * problem.season.length + 8e-8 * shoppers(problem) * runs
    return problem.periods * (1.2e-4 + 1.5e-7 * runs)


def shoppers(problem: Problem) -> int:
    """How many periods, or shoppers between reviews, a simulated season goes through."""
    return int(expected_shoppers(problem)) + 1 if problem.season.reviews else problem.periods
