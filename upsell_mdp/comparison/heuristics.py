"""Simple policies from the fluid problem, to set beside the optimum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from upsell_mdp.arrays.grid import ACCURACY
from upsell_mdp.comparison.fluid_solutions import FluidSolutions
from upsell_mdp.comparison.repair import repaired
from upsell_mdp.errors import InfeasibleError, InputError, suggestion
from upsell_mdp.model import checks
from upsell_mdp.model.capacity import Cost, work_seconds
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.formulation import Formulation
from upsell_mdp.model.policy import Policy
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.traits import LIMITS, MARKET, RULES, UNCERTAINTY, FastPath, Trait
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.static.fluid import Fluid
from upsell_mdp.solvers.task import Task

_MARKDOWNS = np.array([1, 0.9, 0.8, 0.7])  # of the opening price, in each quarter of the season
_FAST_PATH = FastPath(
    "A fluid heuristic",
    {*MARKET, *UNCERTAINTY, *LIMITS, *RULES, Trait.REVIEWS, Trait.REGULAR_STOCK},
)


class _Pricing(NamedTuple):
    """A heuristic's offers from the periods left and the stock, and the prices that it may use."""

    offers: Callable[[int, Ints], Floats]
    solutions: FluidSolutions
    prices: Floats


def _stages(fluid: Fluid, stage: Ints) -> csr_array:
    """(stages, blocks), from the stage of each day or period."""
    shape = stage.max() + 1, len(fluid.rates)
    return csr_array((np.ones(len(stage)), (stage, fluid.block)), shape=shape)


def _by_calendar(fluid: Fluid, shares: Floats) -> _Pricing:
    """Equal stretches of the season, at these shares of one opening price."""
    season, levels, stock = fluid.market.season, fluid.levels, np.array([fluid.market.stock])
    begun = season.start_times
    starts = begun[np.searchsorted(begun, np.arange(season.length), side="right") - 1]
    used, stage = np.unique(starts * len(shares) // season.length, return_inverse=True)
    place = np.interp(levels[:, None] * shares[used], levels, np.arange(len(levels)))
    path = np.rint(place).astype(int)

    def choose(by_price: Floats) -> Ints:
        return path[np.take_along_axis(by_price, path, axis=0).sum(axis=1).argmax()]

    solutions = FluidSolutions(fluid, _stages(fluid, stage), np.ones(len(used)), choose)
    totals = solutions.sales.sum(axis=1), solutions.gains.sum(axis=1)
    offers = np.vstack([solutions.for_stock(stock, each, *totals) for each in range(len(used))])
    if solutions.continuous:
        offers[:, 0] = offers[0, 0] * shares[used]
    offers = solutions.within_limits(offers)
    return _Pricing(
        lambda left, stock: offers[np.full(len(stock), stage[season.elapsed(left)])],
        solutions,
        offers[:, 0],
    )


def _resolving(fluid: Fluid) -> _Pricing:
    """In each period, the opening offers of the fluid solution for the stock and time left."""
    season = fluid.market.season
    stage: Ints
    if season.reviews:
        period = np.searchsorted(season.starts, np.arange(season.length), side="right") - 1
        kinds, stage = np.unique(_stages(fluid, period).toarray(), axis=0, return_inverse=True)
        stages, stage = csr_array(kinds), stage.ravel()
    else:
        stages, stage = eye_array(len(fluid.rates), format="csr"), fluid.block
    solutions = FluidSolutions(fluid, stages, np.bincount(stage, minlength=stages.shape[0]))
    each = np.stack([solutions.sales, solutions.gains])
    to_come = np.cumsum(each[..., stage[::-1]], axis=-1)[..., ::-1]
    parts = season.periods // len(stage)

    def offers(periods_left: int, stock: Ints) -> Floats:
        now, gone = divmod(season.periods - periods_left, parts)
        sales, gains = to_come[..., now] - gone / parts * each[..., stage[now]]
        return solutions.within_limits(solutions.for_stock(stock, stage[now], sales, gains))

    needed = 1 + np.count_nonzero(to_come[0, :, 0] > 1)
    return _Pricing(
        offers, solutions, solutions.within_limits(solutions.offers[:needed, :, :1].reshape(-1, 1))
    )


HEURISTICS: dict[str, Callable[[Fluid], _Pricing]] = {
    "fluid-price": lambda fluid: _by_calendar(fluid, np.ones(1)),
    "re-solving": _resolving,
    "markdown-schedule": lambda fluid: _by_calendar(fluid, _MARKDOWNS),
}


class _Heuristic(Policy):
    def __init__(self, pricing: _Pricing, task: Task) -> None:
        self._pricing, self.states = pricing, task.states

    def offers(self, periods_left: int, state: Ints) -> Floats:
        return self._pricing.offers(periods_left, self.states.stock_in(state))


def heuristic_name(name: object) -> str:
    """The key of `HEURISTICS` that `name` stands for."""
    if not isinstance(name, str):
        raise InputError(f"A heuristic's name is text, not {checks.shown(name)}.")
    if (key := name.lower().replace("_", "-")) not in HEURISTICS:
        raise InputError(f'There is no heuristic "{name}". {suggestion(key, HEURISTICS)}')
    return key


def heuristic_cost(task: Task, prices: int = 1) -> Cost:
    """The cost of tabulating and valuing a heuristic, if a rule remembers one of so many prices."""
    cells, audiences = task.market.periods * task.states.size, len(task.market.products) + 1
    work = work_seconds(operations=40 * cells * audiences * prices, steps=200 * task.market.periods)
    return Cost(40.0 * cells, work)


def heuristic(problem: Problem, name: str) -> Solution:
    """A simple policy from the fluid problem, in which sales happen at their expected rates.

    Each keeps the ladder, the bounds and the caps. Where a rule such as `markdown_only` forbids the
    price that it wants, it takes the nearest that is allowed. If it breaks any other rule, a
    warning names that.

    Args:
        problem: The problem to follow it in.
        name: "fluid-price" holds the one price and set of discounts whose expected sales equal
            the stock. "re-solving" solves that problem again in every period, for the stock and the
            time that remain. "markdown-schedule" takes 10%, 20% and 30% off the opening price after
            each quarter of the season, and opens where the expected sales then equal the stock.

    Returns:
        The policy, valued exactly.

    Raises:
        InputError: If there is no such heuristic.
        InfeasibleError: If the limits leave no price.
        UnsupportedError: If the problem has something that the fluid problem leaves out.
        TooLargeError: If there are too many periods and states to value it in.

    Example:
        >>> from upsell_mdp import load_example
        >>> round(heuristic(load_example("dissimilar"), "re-solving").expected_revenue)
        194
    """
    name, task = heuristic_name(name), Task(problem, Formulation())
    market = task.market
    _FAST_PATH.require(task.traits)
    heuristic_cost(task).require(
        f"Valuing {name} in {market.periods * task.states.size:,} states",
        "Hold the terms between reviews, as with --review-days 1, or use fewer periods or units.",
    )
    # Prices as fine as the number of audiences and of distinct rates allows.
    accuracy = ACCURACY * np.clip((market.rates.size / 400) ** 2, 0.01, 1)
    fluid = Fluid(market, task.states, task.limits, accuracy)
    if not len(fluid.levels) or task.limits.min_price > task.limits.max_price:
        raise InfeasibleError("The ladder and the bounds on prices leave no price to announce.")
    pricing = HEURISTICS[name](fluid)
    prices = fluid.levels if task.limits.ladder else np.unique(pricing.prices)
    policy = repaired(_Heuristic(pricing, task), task, prices, pricing.solutions.within_limits)
    return Solution.from_policy(policy, problem, name=name)
