"""The policy that a fitted market recommends, and how sure its revenue and price are."""

import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import UnsupportedError, UpsellError, warn
from upsell_mdp.estimation.intervals import Interval, equal_tailed, of_price
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.policy import Actions, Policy, StoredPolicy
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.evaluation import evaluate
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers import registry
from upsell_mdp.solvers.encoder import APPROXIMATE_BELIEF
from upsell_mdp.solvers.evaluation import PolicyStep
from upsell_mdp.solvers.solver import Task
from upsell_mdp.solving import solve

_DRAWS, _FEWEST = 100, 20  # with fewer drawn markets, an interval's ends mean little
_BUDGET = 1.2e8  # offers to evaluate, over all draws
_PERIOD_COST = 1000  # the overhead of a period, in offers
_SLOW_SOLVE = 20  # how much more an offer costs to optimise on a grid, or with regular stock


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


class Drawn(Protocol):
    """Markets that the data could have come from."""

    @property
    def count(self) -> int: ...

    def problem(self, market: int) -> Problem: ...


def recommend(
    problem: Problem, drawn: Drawn, level: float, draws: int | None
) -> Recommendation | None:
    """Solve `problem`, and try the answer in some `drawn` markets. A failure is only a warning."""
    try:
        solution = _solve(problem)
    except UpsellError as error:
        warn(f"The fitted market cannot be solved, so no policy is recommended. {error}")
        return None
    if math.isnan(solution.price):  # there is no stock
        return None
    count = min(_affordable(solution) if draws is None else draws, drawn.count)
    problems = [drawn.problem(each) for each in np.linspace(0, drawn.count - 1, count, dtype=int)]
    revenues, prices = _revenues(solution, problems), _best_prices(solution, problems)
    return Recommendation(
        solution.expected_revenue,
        solution.price,
        dict(solution.discounts),
        equal_tailed(revenues, level) if len(revenues) > 1 else None,
        of_price(prices, solution.price, level) if len(prices) > 1 else None,
        count,
    )


def _solve(problem: Problem) -> Solution:
    try:
        return solve(problem, solver=registry.CONTINUOUS)
    except UnsupportedError:
        with warnings.catch_warnings():  # beside the fit's own error, that one is slight
            warnings.filterwarnings("ignore", re.escape(APPROXIMATE_BELIEF))
            return solve(problem)


def _affordable(solution: Solution) -> int:
    """How many draws the budget allows. It counts work and not time, so that fits repeat."""
    problem, states = solution.problem, solution.plan.policy.states
    offers = states.size * (1 + len(problem.regular))
    if isinstance(solution.plan.policy, StoredPolicy) or states.regular_stock:
        offers *= _SLOW_SOLVE
    count = min(int(_BUDGET / (problem.periods * (_PERIOD_COST + offers))), _DRAWS)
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


class _Repeated(Policy):
    """A policy that works out a period's offers once, for all the markets that ask in turn."""

    def __init__(self, policy: Policy) -> None:
        self.states, self._policy = policy.states, policy
        self._latest: tuple[int, Actions] | None = None

    def offers(self, periods_left: int, state: Ints) -> Floats:
        return self._policy.offers(periods_left, state)

    def actions(self, periods_left: int, state: Ints) -> Actions:
        if self._latest is None or self._latest[0] != periods_left:
            self._latest = periods_left, self._policy.actions(periods_left, state)
        return self._latest[1]


def _revenues(solution: Solution, problems: Sequence[Problem]) -> Floats:
    """What `evaluate` would give for `solution` in each market."""
    if {each.periods for each in problems} != {solution.problem.periods}:
        return np.array([evaluate(solution, each) for each in problems])
    markets = list(map(Market.of, problems))
    policy, periods = _Repeated(solution.plan.policy), markets[0].periods
    steps = [PolicyStep(policy, market) for market in markets]
    values = [1.0 * payoff.salvage(market, policy.states.stocks) for market in markets]
    with progress("Trying the policy", periods) as advance:
        for periods_left in range(1, periods + 1):
            values = [step(periods_left, later) for step, later in zip(steps, values, strict=True)]
            advance(1)
    return np.array([policy.states.opening_value(each) for each in values])


def _best_prices(solution: Solution, problems: Sequence[Problem]) -> Floats:
    """The best opening price in each market that has one."""
    solver, task = (
        registry.find_solver(solution.solver),
        Task(solution.problem, solution.formulation),
    )
    prices: dict[int, float] = {}
    # Only markets with the same distributions gain from being solved together.
    alike = len({Market.of(each).reservation_prices for each in problems}) == 1
    with progress("Solving drawn markets", len(problems)) as advance:
        for found in solver.solve_many(problems, [task]) if alike else ():
            prices.update(zip(found.problems, found.offers[:, 0].tolist(), strict=True))
            advance(len(found.problems))
        for number, problem in enumerate(problems):
            if number not in prices:
                with warnings.catch_warnings(action="ignore"), suppress(UpsellError):
                    prices[number] = solve(problem, solver=solver).price
                advance(1)
    if failed := len(problems) - len(prices):
        warn(
            f"{failed} of {len(problems)} drawn markets cannot be solved, most likely for want of "
            "a finite best price. The interval on the price leaves them out, so it is too narrow."
        )
    return np.array([prices[number] for number in sorted(prices)])
