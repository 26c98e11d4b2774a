"""Simple policies from the fluid problem, to set beside the optimum.

In the fluid problem sales happen at their expected rates. A *stage* is a stretch of the season in
which prices stay the same. At a shadow price m on stock, the fluid solution takes in each stage the
prices p that maximise

    gains(p) - m * sales(p).

Its sales fall as m rises, so the solution for a stock y is the one whose expected sales equal y.
`FluidSolutions` traces them for all stocks at once. Each heuristic chooses the stages and says when
to look a solution up, and `_repaired` then makes it keep rules such as markdowns only.

With deliveries, the sales before each one must also fit in the stock that has come by then. The
shadow price now is the highest that any of those deadlines asks for, and so are the prices.

Where products share buyers, each sets its terms in that way for the share of them that it expects.
`_Offering` then gives each audience the offer that has the highest score.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array, eye_array

from upsell_mdp import checks
from upsell_mdp.analysis.simulation import valued
from upsell_mdp.checks import SECONDS_PER_OPERATION, Cost, require_memory
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InfeasibleError, InputError, suggestion, warn
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.grid import ACCURACY, price_grid
from upsell_mdp.mdp.laws import offer_payoff
from upsell_mdp.mdp.probing import REGULAR, STOCK
from upsell_mdp.mdp.states import MEMORY, Actions, Effects, Policy, States
from upsell_mdp.mdp.traits import LIMITS, MARKET, RULES, UNCERTAINTY, FastPath, Trait
from upsell_mdp.model.constraint import Constraint, Limits, by_name, overrides
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.formulation import Formulation, StaticDecision
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem, Regular, require_problem
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.assortment.policy import (
    AssortmentActions,
    AssortmentPolicy,
    purchase_probability,
)
from upsell_mdp.solvers.solver import Task
from upsell_mdp.solvers.static.fluid import Fluid

_TRACE = 1e-9  # added to every rate, so that an audience that never comes gets sensible offers
_SALES_APART, _SHADOWS_APART = 0.03, 1e-4  # relative: closer ones are interpolated
_ENTRIES = 3e8  # levels times stages times audiences, over all solutions: it sets their number
_FEWEST_SOLUTIONS, _MOST_SOLUTIONS = 60, 400
_NEAR = 0.15  # prices that are further apart, relatively, lie across a jump
_FluidSolution: TypeAlias = tuple[Floats, Floats, Floats]
"""The offers, sales and gains of each stage."""


class FluidSolutions:
    """Solutions in the order of falling sales.

    Args:
        fluid: The fluid problem.
        stages: (stages, blocks): how many days, or periods, of each block a stage has.
        repeats: (stages,): how often each comes in the season.
        choose: Picks each stage's announced level from the Lagrangian (levels, stages). By default
            each takes its best, and one in which selling does not pay counts as sold out.

    Attributes:
        offers: (solutions, stages, audiences), as a `Policy` gives offers.
        sales: (solutions, stages): the expected sales in a stage, if nothing runs out.
        gains: (solutions, stages): what those add to the payoff of selling nothing.
    """

    def __init__(
        self,
        fluid: Fluid,
        stages: csr_array,
        repeats: Any,
        choose: Callable[[Floats], Ints] | None = None,
    ) -> None:
        self._fluid, self._choose, levels = fluid, choose, fluid.levels
        shape = len(levels), stages.shape[0], fluid.rates.shape[1]
        require_memory(48.0 * math.prod(shape), "The fluid problem", "Use a price_ladder.")
        totals = np.zeros((shape[1], 2 * shape[0] * shape[2]))
        rates = fluid.rates * fluid.served + _TRACE * (fluid.rates.max() or 1)
        for blocks in fluid.chunks(len(levels)):
            offered = np.array(fluid.offer(levels[:, None, None], blocks)) * rates[blocks]
            totals += stages[:, blocks] @ np.moveaxis(offered, 2, 0).reshape(-1, totals.shape[1])
        by_level = np.moveaxis(totals.reshape(shape[1], 2, shape[0], shape[2]), 0, 2)
        self._sales, self._gains = np.ascontiguousarray(by_level)
        most = np.clip(_ENTRIES // math.prod(shape), _FEWEST_SOLUTIONS, _MOST_SOLUTIONS)
        solutions = self._traced(repeats, int(most))
        self.offers, self.sales, self.gains = map(np.array, zip(*solutions, strict=True))

    def _traced(self, repeats: Any, most: int) -> list[_FluidSolution]:
        """Halve the gaps between shadow prices, until the season's sales fall little in each."""
        top = self._fluid.most_per_unit(float(self._fluid.levels[-1]))
        solutions = {shadow: self._solve(shadow) for shadow in (0.0, top)}
        while room := most - len(solutions):
            wide = []
            for low, high in pairwise(sorted(solutions)):
                more, fewer = (solutions[each][1] @ repeats + 0.5 for each in (low, high))
                is_long = high - low > _SHADOWS_APART * high and high > 1e-9 * top
                if is_long and more > fewer * (1 + _SALES_APART):
                    wide.append((fewer / more, (low + high) / 2))
            if not wide:
                break
            for _, middle in sorted(wide)[: math.ceil(room / 2)]:  # where they fall most
                solutions[middle] = self._solve(middle)
        return [solutions[shadow] for shadow in sorted(solutions)]

    def _solve(self, shadow: float) -> _FluidSolution:
        fluid, lagrangian = self._fluid, self._gains - shadow * self._sales
        optional = fluid.market.offer_costs > 0
        best = fluid.best_within_reach(lagrangian)
        best[..., 0] = lagrangian[..., 0]
        best[..., optional] = np.maximum(best[..., optional], 0)
        by_price = best.sum(axis=2)
        price = self._choose(by_price) if self._choose else by_price.argmax(axis=0)

        level = np.arange(len(fluid.levels))[:, None]
        beyond = (level > price) | (level < fluid.lowest_level(fluid.levels[price]))
        lagrangian[beyond] = -np.inf
        net = level[-1] - lagrangian[::-1].argmax(axis=0)  # of equals, the least discount
        net[:, 0] = price
        value, sales, gains = (
            np.take_along_axis(each, net[None], axis=0)[0]
            for each in (lagrangian, self._sales, self._gains)
        )
        made = ~optional | (value > 0)
        offers = np.where(made, fluid.levels[net], NO_OFFER)
        if not self._choose:
            made &= by_price.max(axis=0)[:, None] > 0
        return offers, (sales * made).sum(axis=1), (gains * made).sum(axis=1)

    @property
    def continuous(self) -> bool:
        """Whether prices between the levels are both allowed and as good."""
        atoms = any(curve.atoms for curve in self._fluid.market.reservation_prices)
        return self._fluid.limits.ladder is None and not atoms

    def for_stock(self, stock: Ints, stage: int, sales: Floats, gains: Floats) -> Floats:
        """(stock levels, audiences): a stage's offers, given each solution's future sales and gain.

        A stock falls between a solution that sells too much and one that sells too little.
        Continuous prices are interpolated. Others come from the one that earns more in stock.
        """
        sales = np.minimum.accumulate(sales) + 1e-100
        after = np.minimum(np.searchsorted(-sales, -stock), len(sales) - 1)
        before = np.maximum(after - 1, 0)
        earned = [gains[each] * np.minimum(stock / sales[each], 1) for each in (before, after)]
        low, high = self.offers[before, stage], self.offers[after, stage]
        chosen = np.where((earned[0] > earned[1])[:, None], low, high)
        if not self.continuous:
            return chosen
        with np.errstate(all="ignore"):
            share = np.log(sales[before] / stock) / np.log(sales[before] / sales[after])
            between = low + np.clip(np.nan_to_num(share), 0, 1)[:, None] * (high - low)
            return np.where(np.abs(high - low) <= _NEAR * np.minimum(low, high), between, chosen)

    def within_limits(self, offers: Floats) -> Floats:
        """`offers`, on whole ticks where a shop holds them, with the discounts that are allowed."""
        fluid, limits = self._fluid, self._fluid.limits
        rounded = fluid.grid.on_ticks(offers)
        price = np.clip(rounded[:, :1], limits.min_price, limits.max_price)
        if limits.ladder is None:
            lowest = fluid.grid.on_ticks(price - limits.deepest_discount(price), np.ceil)
        else:
            lowest = fluid.levels[fluid.lowest_level(price)]
        net = np.where(offers == NO_OFFER, NO_OFFER, np.minimum(np.maximum(rounded, lowest), price))
        return np.hstack([price, net[:, 1:]])


_OFFERS = 1e7  # over all prices, periods, stock levels and audiences
_FEWEST_PRICES, _MOST_PRICES = 30, 200  # fewer lose revenue, and more only take time


def _repaired(
    policy: Policy, task: Task, prices: Floats, within_limits: Callable[[Floats], Floats]
) -> Policy:
    """`policy`, with the nearest allowed price wherever a rule forbids its own.

    Rules that read the stock, and what any rule says of discounts, are left to the audit.

    Args:
        policy: A policy without a memory.
        task: Its problem.
        prices: The rising prices that it may announce. A rule may remember each, so a long
            list is sampled, unless they are a ladder.
        within_limits: Brings the discounts within the limits, once the price has changed.
    """
    if not (rules := [each for each in task.rules if overrides(each, "allows")]):
        return policy
    if task.limits.ladder is None:
        offers = task.market.periods * task.states.size * len(task.problem.products)
        most = int(np.clip(_OFFERS / offers, _FEWEST_PRICES, _MOST_PRICES))
        prices = prices[np.unique(np.linspace(0, len(prices) - 1, most).round().astype(int))]
    grid = price_grid(task.market, Limits(prices.tolist()))

    def announcing(rules: list[Constraint]) -> DiscreteProblem:
        return DiscreteProblem(task.market, task.states, rules, grid, (0,), StaticDecision())

    asked = announcing(rules)
    binding = [
        by_name(rules)[each.name]
        for each in asked.rules.probed
        if not (each.allowed.announcement.all() or each.reads(STOCK) or each.reads(REGULAR))
    ]
    if not binding:
        return policy
    problem = asked if len(binding) == len(rules) else announcing(binding)
    return _RepairedPolicy(policy, problem, within_limits)


def _nearest_allowed(prices: Floats, allowed: Bools) -> Ints:
    """(memories, prices): the index of the nearest allowed price; if none is allowed, its own."""
    number = np.arange(len(prices))
    below = np.maximum.accumulate(np.where(allowed, number, -1), axis=1)
    backward = np.where(allowed, number, len(prices))[:, ::-1]
    above = np.minimum.accumulate(backward, axis=1)[:, ::-1]
    padded = np.append(prices, np.inf)  # a side without an allowed price is infinitely far
    is_below = np.abs(padded[below] - prices) <= padded[above] - prices
    return np.where(is_below, np.where(below < 0, number, below), above)


class _RepairedPolicy(Policy):
    """What `_repaired` returns. Its memories are those of the rules of `problem`."""

    def __init__(
        self, policy: Policy, problem: DiscreteProblem, within_limits: Callable[[Floats], Floats]
    ) -> None:
        self._policy, self._within_limits = policy, within_limits
        self.states, self._rules = problem.states, problem.rules
        self._prices = problem.action_set.prices

    def _choices(self, periods_left: int, state: Ints) -> tuple[Floats, Ints]:
        """The action that the policy wants, and the index of the price that it gets."""
        prices, number, size = self._prices, np.arange(len(self._prices)), self.states.inventories
        memory, inventory = np.divmod(state, size)
        wanted = self._policy.offers(periods_left, np.arange(size))[inventory]
        stocked = self.states.by_memory[:, -1:]  # any would do, as these rules read no stock
        allowed = self._rules.allow(periods_left, stocked, 0, number)
        allowed = np.broadcast_to(allowed, (len(stocked), len(prices)))
        place = np.rint(np.interp(wanted[:, 0], prices, number)).astype(int)
        return wanted, _nearest_allowed(prices, allowed)[memory, place]

    def offers(self, periods_left: int, state: Ints) -> Floats:
        wanted, price = self._choices(periods_left, state)
        announced = self._prices[price, None]
        return self._within_limits(np.where(wanted == wanted[:, :1], announced, wanted))

    def effects(self, periods_left: int, state: Ints) -> Effects:
        price = self._choices(periods_left, state)[1]
        after = self._rules.effects(periods_left, state, price[:, None]).get(MEMORY)
        if after is None:
            return {}
        return {MEMORY: np.broadcast_to(after, (len(state), 1, after.shape[-1]))}


_MARKDOWNS = np.array([1, 0.9, 0.8, 0.7])  # of the opening price, in each quarter of the season
_PER_CELL = 40.0  # bytes, and operations for each audience, to value one state in one period
_FAST_PATH = FastPath(
    "A fluid heuristic",
    {*MARKET, *UNCERTAINTY, *LIMITS, *RULES, Trait.REVIEWS, Trait.REGULAR_STOCK, Trait.DELIVERIES},
)


class _Heuristic(Policy):
    """Offers from the periods left and the stock.

    Attributes:
        solutions: Those that it looks up.
        prices: Those that it may announce.
    """

    def __init__(
        self,
        states: States,
        by_stock: Callable[[int, Ints], Floats],
        solutions: FluidSolutions,
        prices: Floats,
    ) -> None:
        self.states, self._by_stock = states, by_stock
        self.solutions, self.prices = solutions, prices

    def offers(self, periods_left: int, state: Ints) -> Floats:
        return self._by_stock(periods_left, self.states.stock_in(state))


def _stages(fluid: Fluid, stage: Ints) -> csr_array:
    """(stages, blocks), from the stage of each day or period."""
    shape = stage.max() + 1, len(fluid.rates)
    return csr_array((np.ones(len(stage)), (stage, fluid.block)), shape=shape)


def _by_calendar(shares: Floats, fluid: Fluid, states: States) -> _Heuristic:
    """Equal stretches of the season, at these shares of one opening price for the whole supply."""
    season, levels, stock = fluid.market.season, fluid.levels, np.array([fluid.market.supply])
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
    return _Heuristic(
        states,
        lambda left, stock: offers[np.full(len(stock), stage[season.elapsed(left)])],
        solutions,
        offers[:, 0],
    )


def _resolving(fluid: Fluid, states: States) -> _Heuristic:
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

    def remaining(periods_left: int) -> Any:
        """(2, solutions): the sales and the gains of so many periods at the season's end."""
        if not periods_left:
            return 0.0
        now, gone = divmod(season.periods - periods_left, parts)
        return to_come[..., now] - gone / parts * each[..., stage[now]]

    def offers(periods_left: int, stock: Ints) -> Floats:
        now, deliveries = (season.periods - periods_left) // parts, fluid.market.deliveries
        deadlines = sorted([0, *(left for left in deliveries if left < periods_left)], reverse=True)
        wanted = []
        for deadline in deadlines:
            sales, gains = remaining(periods_left) - remaining(deadline)
            wanted.append(solutions.for_stock(stock, stage[now], sales, gains))
            stock = stock + deliveries.get(deadline, 0)
        return solutions.within_limits(np.max(wanted, axis=0))

    needed = 1 + np.count_nonzero(to_come[0, :, 0] > 1)
    prices = solutions.within_limits(solutions.offers[:needed, :, :1].reshape(-1, 1))
    return _Heuristic(states, offers, solutions, prices)


HEURISTICS: dict[str, Callable[[Fluid, States], _Heuristic]] = {
    "fluid-price": partial(_by_calendar, np.ones(1)),
    "re-solving": _resolving,
    "markdown-schedule": partial(_by_calendar, _MARKDOWNS),
}


def _payoff_now(market: Market, periods_left: int, stock: Ints, offers: Floats) -> Floats:
    """What each offer earns on average, as if the unit were worth nothing later."""
    accepted = market.acceptance(offers, interval=market.interval(periods_left))
    return offer_payoff(market, offers, accepted)[:, 1:]


def _cover(market: Market, periods_left: int, stock: Ints, offers: Floats) -> Floats:
    """The stock, over the direct shoppers who are still to come."""
    to_come = np.arange(market.season.elapsed(periods_left), market.season.length)
    return stock[:, None] / (market.rates[to_come % len(market.rates), 0].sum() + _TRACE)


OFFERING = {"myopic": _payoff_now, "depletion": _cover}
"""The heuristics that choose among products at each review, by a score for each offer."""


class _Offering(AssortmentPolicy):
    """A heuristic for coupled products. Each regular price stays where its own margin is most.

    Those of `OFFERING` re-solve, each product for an equal share of any audience that it can have.
    The others plan for `_assigned` audiences, which go to a rival only once that is sold out.
    """

    def __init__(self, problem: Problem, name: str) -> None:
        self.problem, self._score = problem, OFFERING.get(name)
        self._rungs = np.array([_best_rung(each) for each in problem.regular], int)
        prices = [each.rungs[rung] for each, rung in zip(problem.regular, self._rungs, strict=True)]
        alone = [problem.alone(j, prices) for j in range(len(problem.items))]
        self._markets = list(map(Market.of, alone))
        self._audiences = list(map(problem.audiences, range(len(alone))))

        buyers = np.zeros((len(alone), len(problem.regular)))  # that each product can be offered to
        for row, own, market in zip(buyers, self._audiences, self._markets, strict=True):
            row[own] = market.expected_offers[1:] + _TRACE
        if self._score:
            self._shares = buyers / np.maximum(buyers.sum(axis=0), _TRACE)
        else:
            self._shares = _assigned(self._markets, buyers)
        self._own = [
            _policy(each, name, np.append(1, shares[own]))
            for each, shares, own in zip(alone, self._shares, self._audiences, strict=True)
        ]
        self.states = [each.states for each in self._own]

    def actions(self, periods_left: int, state: Ints, exact: bool = False) -> AssortmentActions:
        shape, products = (len(state), len(self._rungs)), []
        best, winner = np.full(shape, -np.inf), np.full(shape, -1)
        for j, (policy, own) in enumerate(zip(self._own, self._audiences, strict=True)):
            distinct, row = np.unique(state[:, j], return_inverse=True)
            stock, offers = policy.states.stock_in(distinct), policy.offers(periods_left, distinct)
            score = self._shares[j, own]
            if self._score:
                score = self._score(self._markets[j], periods_left, stock, offers)
            is_made = (stock[:, None] > 0) & (offers[:, 1:] != NO_OFFER)
            score = np.where(is_made, score, -np.inf)[row]
            winner[:, own] = np.where(score > best[:, own], j, winner[:, own])
            best[:, own] = np.maximum(score, best[:, own])
            effects = policy.effects(periods_left, state[:, j])
            products.append(Actions(offers[row], np.arange(len(state)), effects))
        for j, (actions, own) in enumerate(zip(products, self._audiences, strict=True)):
            actions.offers[:, 1:][winner[:, own] != j] = NO_OFFER
        return AssortmentActions(np.broadcast_to(self._rungs, shape), products)


def _best_rung(product: Regular) -> int:
    prices = np.array(product.rungs)
    return int(np.argmax(purchase_probability(product, prices) * (prices - product.unit_cost)))


def _assigned(markets: list[Market], buyers: Floats) -> Floats:
    """(products, regular products): 1 where an audience goes to a product for the whole season.

    Each in turn, from the largest, goes to the one with the most supply for its shoppers so far.
    """
    stock = np.array([each.supply for each in markets])
    shoppers = np.array([each.expected_offers[0] for each in markets]) + _TRACE
    shares = np.zeros(buyers.shape)
    for k in np.argsort(-buyers.max(axis=0), kind="stable"):
        j = np.argmax(np.where(buyers[:, k], stock / shoppers, -1))
        shares[j, k] = 1
        shoppers[j] += buyers[j, k]
    return shares


def heuristics_for(problem: Problem) -> list[str]:
    """The names of those that differ on a problem. Without a choice of product, some coincide."""
    return [*HEURISTICS, *(OFFERING if any(problem.contested()) else ())]


def heuristic_name(name: object) -> str:
    """The key of `HEURISTICS` or `OFFERING` that `name` stands for."""
    if not isinstance(name, str):
        raise InputError(f"A heuristic's name is text, not {checks.shown(name)}.")
    key, known = name.lower().replace("_", "-"), [*HEURISTICS, *OFFERING]
    if key not in known:
        raise InputError(f'There is no heuristic "{name}". {suggestion(key, known)}')
    return key


def heuristic(problem: Problem, name: str) -> Solution:
    """A simple policy from the fluid problem, in which sales happen at their expected rates.

    Each keeps the ladder, the bounds and the caps. Where a rule such as `markdown_only` forbids the
    price that it wants, it takes the nearest that is allowed. If it breaks any other rule, a
    warning names that.

    Args:
        problem: The problem to follow it in: one product, or any range.
        name: "fluid-price" holds the one price and set of discounts whose expected sales equal
            the stock. "re-solving" solves that problem again in every period, for the stock and the
            time that remain. "markdown-schedule" takes 10%, 20% and 30% off the opening price after
            each quarter of the season, and opens where the expected sales then equal the stock.
            Where products share buyers, these three give each audience one product for the season.
            "myopic" and "depletion" re-solve, and choose the product at each review: the one whose
            offer earns most now, or the one with the most stock for its remaining direct demand.

    Returns:
        The policy, valued exactly. For a range, a `RangeSolution`; if its joint states are too
        many, the value is simulated, and has a `standard_error`.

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
    name = heuristic_name(name)
    solution: Any = valued(heuristic_policy(require_problem(problem), name), problem, name)
    warn(solution.warnings)
    return solution


def heuristic_policy(problem: Problem, name: str) -> AssortmentPolicy | list[Policy]:
    """The heuristic as `bind` takes it, before it is valued."""
    if problem.is_coupled:
        return _Offering(problem, name)
    return [_policy(problem.alone(j), name) for j in range(len(problem.items))]


def _policy(problem: Problem, name: str, shares: Any = 1.0) -> Policy:
    """A heuristic for one product, which expects these `shares` of its audiences.

    It plans for the mean, whatever the risk aversion.
    """
    task = Task(problem.replace(risk_aversion=0), Formulation())
    market, cells = task.market, task.market.periods * task.states.size
    _FAST_PATH.require(task.traits)
    entries = _PER_CELL * cells * len(problem.products)
    Cost(_PER_CELL * cells, entries * SECONDS_PER_OPERATION).require(
        f"Valuing {name} in {cells:,} states",
        "Hold the terms between reviews, as with --review-days 1, or use fewer periods or units.",
    )
    # Prices as fine as the number of audiences and of distinct rates allows.
    accuracy = ACCURACY * np.clip((market.rates.size / 400) ** 2, 0.01, 1)
    fluid = Fluid(replace(market, rates=market.rates * shares), task.states, task.limits, accuracy)
    if not len(fluid.levels) or task.limits.min_price > task.limits.max_price:
        raise InfeasibleError("The ladder and the bounds on prices leave no price to announce.")
    policy = HEURISTICS.get(name, _resolving)(fluid, task.states)
    prices = fluid.levels if task.limits.ladder else np.unique(policy.prices)
    return _repaired(policy, task, prices, policy.solutions.within_limits)
