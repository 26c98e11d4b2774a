"""From draws to intervals and advice: the policy for a fitted market, and how sure its terms are."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import UnsupportedError, UpsellError, recording, warn
from upsell_mdp.mdp.states import States
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.evaluation import evaluate
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.solver import APPROXIMATE_BELIEF, CONTINUOUS, Task, find_solver
from upsell_mdp.solving import solution_of

Interval = tuple[float, float]

_DRAWS, _FEWEST = 100, 20  # with fewer drawn markets, an interval's ends mean little
_MOST_OFFERS = 1.2e8  # to weigh unasked, over all periods and draws
_PER_PERIOD = 1000  # the offers that a period counts as, besides its own
_ON_A_GRID = 20  # those that an offer counts as, if it is chosen on a grid or with regular stock


class Recommendation(NamedTuple):
    """The best dynamic prices and discounts for the fitted market."""

    expected_revenue: float
    price: float
    """The opening price."""
    discounts: dict[str, float | None]
    revenue_interval: Interval | None
    """On what this policy earns in the true market."""
    price_interval: Interval | None
    """On the opening price that would be best in the true market."""
    draws: int


@dataclass(frozen=True, eq=False)
class Advice:
    """A recommendation that is worked out when it is first asked for.

    Attributes:
        problem: The fitted market, or None if no advice is to be given.
        drawn: Gives up to so many markets that the data could as well have come from.
        level: The chance that each interval holds.
        draws: How many of those to try the policy in, or None to choose by the problem's size.
    """

    problem: Problem | None
    drawn: Callable[[int], list[Problem]]
    level: float
    draws: int | None

    @cached_property
    def recommendation(self) -> Recommendation | None:
        """The best policy, tried in the drawn markets. A failure is only a warning."""
        if self.problem is None:
            return None
        try:
            try:
                solution = solution_of(self.problem, solver=CONTINUOUS)
            except UnsupportedError:
                solution = solution_of(self.problem)
        except UpsellError as error:
            warn(f"The fitted market cannot be solved, so no policy is recommended. {error}")
            return None
        # Beside the fit's own error, that of an approximate belief is slight.
        warn(each for each in solution.warnings if each != APPROXIMATE_BELIEF)
        if math.isnan(solution.price):  # there is no stock
            return None
        problems = self.drawn(_affordable(solution) if self.draws is None else self.draws)
        revenues, prices = _tried(solution, problems)
        return Recommendation(
            solution.expected_revenue,
            solution.price,
            dict(solution.discounts),
            tuple(equal_tailed(revenues, self.level).tolist()) if len(revenues) > 1 else None,
            _of_price(prices, solution.price, self.level) if len(prices) > 1 else None,
            len(problems),
        )


def _affordable(solution: Solution) -> int:
    """How many draws to solve unasked. It counts offers and not time, so that fits repeat."""
    problem, states = solution.problem, States.of(solution.problem)
    offers = states.size * len(problem.products)
    if solution.solver != CONTINUOUS or states.regular_stock:
        offers *= _ON_A_GRID
    count = min(int(_MOST_OFFERS / (problem.periods * (_PER_PERIOD + offers))), _DRAWS)
    if count < _FEWEST:
        warn(
            "The problem is too large to solve for many draws, so revenue and price have no "
            f"intervals. To wait for them, give --policy-draws {_FEWEST} or more."
        )
        return 0
    if count < _DRAWS:
        warn(
            f"The problem is large, so the intervals on revenue and price rest on {count} draws "
            f"and not {_DRAWS}. Give --policy-draws for more."
        )
    return count


def _tried(solution: Solution, problems: Sequence[Problem]) -> tuple[Floats, Floats]:
    """What `solution` earns in each market, and the best opening price in each that has one."""
    solver, revenues, prices = find_solver(solution.solver), [], dict[int, float]()
    # Only markets with the same distributions gain from being solved together.
    if len({Market.of(each).reservation_prices for each in problems}) == 1:
        for found in solver.solve_many(problems, [Task(solution.problem, solution.formulation)]):
            prices.update(zip(found.problems, found.offers[:, 0].tolist(), strict=True))
    with progress("Trying drawn markets", len(problems)) as advance, recording(quiet=True):
        for number, problem in enumerate(problems):
            revenues.append(evaluate(solution, problem))
            if number not in prices:
                with suppress(UpsellError):
                    prices[number] = solution_of(problem, solver=solver).price
            advance(1)
    if failed := len(problems) - len(prices):
        warn(
            f"{failed} of {len(problems)} drawn markets cannot be solved, most likely for want of "
            "a finite best price. The interval on the price leaves them out, so it is too narrow."
        )
    return np.array(revenues), np.array(list(prices.values()))


def equal_tailed(draws: Floats, level: float) -> Any:
    """The ends that leave out as many draws above as below, along the first axis."""
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")


def centred(draws: Floats, mode: float, level: float) -> Interval:
    """The interval about the mode that holds `level` of the draws.

    Where a chance is truly 0 or 1, all draws err to one side, and equal tails would miss it.
    """
    reach = round(float(np.quantile(np.abs(draws - mode), level, method="weibull")), 12)
    return float(mode) - reach, float(mode) + reach


def _of_price(draws: Floats, mode: float, level: float) -> Interval:
    """Centred on a log scale, and no wider than the prices that occurred."""
    logs = np.log(np.maximum(np.append(draws, mode), 1e-300))
    ends = np.exp(np.clip(centred(logs[:-1], logs[-1], level), logs.min(), logs.max()))
    low, high = (float(f"{end:.10g}") for end in ends)
    return min(low, mode), max(high, mode)
