"""The policy that a fitted market recommends, and how sure its revenue and price are."""

import math
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import upsell_mdp as um
from upsell_mdp.errors import UnsupportedError, UpsellError, UpsellWarning
from upsell_mdp.estimation.intervals import Interval, equal_tailed
from upsell_mdp.estimation.markets import Markets
from upsell_mdp.model.problem import Problem
from upsell_mdp.progress import progress

if TYPE_CHECKING:
    from upsell_mdp.analysis.solution import Solution

_DRAWS = 100
_FEWEST = 20
_BUDGET = 2e7  # decisions, over all draws
_TOOLBOX_COST = 100  # of a decision, in those of the first-order solver


class Recommendation(NamedTuple):
    """The best dynamic prices and discounts for the fitted market."""

    expected_revenue: float
    price: float
    """The opening price."""
    discounts: dict[str, float]
    revenue_interval: Interval | None
    """On what this policy earns in the true market."""
    price_interval: Interval | None
    """On the opening price that would be best in the true market."""
    draws: int


def recommend(
    problem: Problem, drawn: Markets, level: float, draws: int | None
) -> Recommendation | None:
    """Solve `problem`, and try the answer in some `drawn` markets. A failure is only a warning."""
    try:
        solution, solver = _solve(problem)
    except UpsellError as error:
        _warn(f"The fitted market cannot be solved, so no policy is recommended. {error}")
        return None
    if solution.price is None or math.isnan(solution.price):
        return None
    count = min(_affordable(problem, solver) if draws is None else draws, drawn.count)
    outcomes = _outcomes(solution, solver, drawn, count)
    revenue, price = (
        equal_tailed(np.array(each), level) if len(each) > 1 else None for each in outcomes
    )
    return Recommendation(
        solution.expected_revenue, solution.price, dict(solution.discounts), revenue, price, count
    )


def _solve(problem: Problem) -> tuple["Solution", str]:
    try:
        return um.solve(problem, "dpdd", solver="first-order"), "first-order"
    except UnsupportedError:
        return um.solve(problem, "dpdd", solver="toolbox"), "toolbox"


def _affordable(problem: Problem, solver: str) -> int:
    """How many draws the budget allows. It counts work and not time, so that fits repeat."""
    states = problem.periods * (problem.promotional.stock + 1)
    states *= math.prod(each.stock + 1 for each in problem.regular if each.stock is not None)
    work = states * (1 + len(problem.regular)) * (_TOOLBOX_COST if solver == "toolbox" else 1)
    if (count := min(int(_BUDGET // work), _DRAWS)) < _FEWEST:
        _warn(
            "The problem is too large to solve for many draws, so revenue and price have no "
            f"intervals. To get them all the same, give --policy-draws {_FEWEST} or more."
        )
        return 0
    if count < _DRAWS:
        _warn(
            f"The problem is large, so the intervals on revenue and price rest on {count} draws "
            f"and not {_DRAWS}. Give --policy-draws for more."
        )
    return count


def _outcomes(
    solution: "Solution", solver: str, drawn: Markets, count: int
) -> tuple[list[float], list[float]]:
    """In each of `count` markets, the revenue of `solution` and the best opening price."""
    revenues, prices = [], []
    with progress("Trying the policy", count) as advance, warnings.catch_warnings(action="ignore"):
        for market in np.linspace(0, drawn.count - 1, count, dtype=int):
            try:
                problem = drawn.problem(market)
                revenues.append(um.evaluate(solution, problem))
                prices.append(um.solve(problem, "dpdd", solver=solver).price)
            except UpsellError:
                pass  # counted below
            advance(1)
    if failed := count - len(prices):
        _warn(
            f"{failed} of {count} drawn markets cannot be solved, most likely for want of a finite "
            "best price. The interval on the price leaves them out, so it is too narrow."
        )
    return revenues, prices


def _warn(text: str) -> None:
    warnings.warn(text, UpsellWarning, stacklevel=2)
