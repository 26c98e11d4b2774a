"""The Lagrangian relaxation of an assortment between reviews (Topaloglu, 2009).

A *stream* i is the buyers of one regular product at one of its prices. The true problem chooses one
stream of each regular product, and offers it at most one product. The relaxation drops both
constraints: at review t any product may make offers to any of its streams, and pays a *fee*, the
multiplier f_ti, for each of the n_ti buyers expected until the next review. Then

    optimum <= sum over products of V_j(f)
               + sum over reviews and regular products of max over its streams of (m_ti + f_ti n_ti)

That holds for any fees f >= 0. V_j(f) is the optimum of product j alone, net of its fees, and m_ti
is the regular product's margin from stream i. `search_fees` looks for the fees that make the right
side least. `upper_bound` bounds each V_j(f): stock by stock where it can, and else by lines.

Both see an action only through its *point* (q, r): the sales and the payoff that it would bring in
a period with endless stock. The period's demand N is Poisson with mean q. With stock y the payoff
comes only for the share u of the period for which the stock lasts, so the action is worth

    r u + E[V(max(y - N, 0))],    where u = E[min(N, y)] / q = E[min(1, y / (N + 1))]

That is exact if the period's days are alike.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.display import progress
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.grid import ActionSet
from upsell_mdp.mdp.laws import (
    day_weights,
    discount_factor,
    offer_payoff,
    present_value,
    salvage_payoff,
)
from upsell_mdp.mdp.pruning_bound import peak_probability
from upsell_mdp.mdp.sales import likely_demands, probabilities
from upsell_mdp.mdp.states import MEMORY, distinct
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.assortment.policy import Margins, purchase_probability


class Relaxation:
    """The streams of an assortment, and each product's problem with them.

    Attributes:
        regular: Each stream's regular product.
        rung: Each stream's rung.
        first: Each regular product's first stream.
        has_fee: For each stream, whether it is contested or has alternatives, and so has a fee.
        streams: For each product, the numbers of its streams.
        free: For each product, its problem without fees, with a regular product for each stream.
        markets: The markets of `free`.
        buyers: (periods, streams): n_ti, by periods left - 1, discounted to the season's start.
        margins: Likewise m_ti.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, season = problem, problem.season
        counts = np.array([len(each.rungs) for each in problem.regular])
        self.regular: Ints = np.repeat(np.arange(len(counts)), counts)
        self.first = np.cumsum(counts) - counts
        self.rung: Ints = np.concatenate(list(map(np.arange, counts)))
        self.has_fee: Bools = np.logical_or(problem.contested(), counts > 1)[self.regular]
        items = range(len(problem.items))
        self.streams = [np.flatnonzero(np.isin(self.regular, problem.audiences(j))) for j in items]
        self.free = list(map(self._with_streams, items))
        self.markets = list(map(Market.of, self.free))

        margins = Margins(problem)
        buying = [purchase_probability(x, price) for x in problem.regular for price in x.rungs]
        self.buyers, self.margins = np.zeros((2, season.periods, len(buying)))
        for row, periods_left in enumerate(range(1, season.periods + 1)):
            days = season.span(periods_left)
            discount = problem.discount_factor**days.start
            self.buyers[row] = discount * margins.shoppers(days)[self.regular] * buying
            self.margins[row] = discount * margins.of_period(periods_left)[self.regular, self.rung]

    def _with_streams(self, item: int) -> Problem:
        alone, streams = self.problem.alone(item), []
        for each, k in zip(alone.regular, self.problem.audiences(item), strict=True):
            rungs = self.problem.regular[k].rungs
            for price in rungs:
                name = f"{each.name} at {price!r}" if len(rungs) > 1 else each.name
                streams.append(each.replace(name=name, price=price))
        return alone.replace(regular=streams)

    def charged(self, item: int, fees: Floats) -> Problem:
        """A product's problem with `fees`, one for each stream, as offer costs."""
        free = self.free[item]
        pairs = zip(free.regular, fees[self.streams[item]], strict=True)
        return free.replace(regular=[x.replace(offer_cost=x.offer_cost + fee) for x, fee in pairs])

    def seller_value(self, fees: Floats) -> tuple[float, Floats]:
        """The bound's second sum, which selling the streams earns, and its subgradient."""
        earned = self.margins + fees * self.buyers
        best = np.maximum.reduceat(earned, self.first, axis=1)
        chosen = earned == best[:, self.regular]
        ties = np.add.reduceat(chosen, self.first, axis=1, dtype=int)[:, self.regular]
        return float(best.sum()), self.buyers * chosen / ties


def points(market: Market, days: Ints, weights: Any, prices: Floats) -> Floats:
    """(2, audiences, rows): the points (q, r) of some `prices` (rows, audiences or 1).

    It is summed over `days`, which are rows of the market's rates. `weights` discount r.
    """
    rates, prices = market.rates[days], prices[:, None]
    when = days if np.ptp(market.valuation_factors[days]) else days[:1]
    acceptance = market.acceptance(prices, interval=when[:, None])
    money = offer_payoff(market, prices, acceptance) * np.reshape(weights, (-1, 1))
    return np.array([(each * rates).sum(axis=1).T for each in (acceptance, money)])


class Demands:
    """The distribution of N at some *knots*, which are values of q.

    Attributes:
        knots: They rise.
        units: (n, 1): the values of N that are not negligible.
        probability: (knots, n).
    """

    def __init__(
        self, least: float, most: float, count: int, noise: float = 0.0, kept: float = np.inf
    ) -> None:
        """Of more than `kept` values of N, so many stand for their neighbours too."""
        # The knots are evenly spaced in standard deviations of N, and so are the values kept.
        self.knots = np.linspace(np.sqrt(least), np.sqrt(most), count) ** 2
        means = np.maximum(self.knots[:, None], 1e-12)
        low, high = likely_demands(means, noise**2)
        units = np.arange(low.min(), high.max() + 1)
        if len(units) > kept:
            roots = np.linspace(math.sqrt(units[0]), math.sqrt(units[-1]), int(kept))
            units = np.union1d(np.rint(roots**2).astype(int), units[:2])
        self.units: Ints = units[:, None]
        self.probability = probabilities(means, np.full(count, noise**2), units)
        self.probability *= np.gradient(units) * ((units >= low) & (units <= high))
        self.probability /= self.probability.sum(axis=1, keepdims=True)

    def place(self, sales: Floats) -> Floats:
        """Where some q lie among the knots, as fractional indices."""
        return np.interp(sales, self.knots, np.arange(len(self.knots)))

    def time_in_stock(self, stock: Ints) -> Floats:
        """(knots, stocks): u."""
        return self.probability @ np.minimum(self.units, stock) / (self.probability @ self.units)

    def ahead(self, later: Floats, stock: Ints, holding: float, memory: Any = 0) -> Floats:
        """(knots, stocks): E[V(max(y - N, 0))], less `holding` times the mean stock on hand.

        V is the row `memory` of `later`, which is (memories, units).
        """
        outcomes = later[memory, np.maximum(stock - self.units, 0)]
        if holding:  # N arrivals cut the period into N + 1 equal parts, some of which have stock
            parts = np.minimum(self.units + 1, stock)
            outcomes -= holding * parts * (stock - (parts - 1) / 2) / (self.units + 1)
        return self.probability @ outcomes


def before_delivery(market: Market, periods_left: int, values: Any, lot: float = 1.0) -> Any:
    """The next period's `values` (..., stocks), by the stock that is left before any delivery."""
    stock = np.arange(values.shape[-1])
    delivered = round(market.deliveries.get(periods_left - 1, 0) / lot)
    return values[..., np.minimum(stock + delivered, stock[-1])]


def without_dead_ends(values: Floats, below: float = 0.0) -> Floats:
    """`values` made finite, so that 0 * V is a number: -inf becomes `below` under the least one."""
    return np.maximum(values, values[np.isfinite(values)].min(initial=np.inf) - below)


class _Offers(NamedTuple):
    """The best offers under one announced price, for each of some opportunity costs c.

    An audience's best discount is the one with the highest *gain* r - c q. A stream gets it, unless
    it may go without and its fees f are higher. Those gains less fees add up to some a, and then
    r - f <= a + c q holds for every action with this price.
    """

    gains: Floats
    """(costs, audiences)."""
    sales: Floats
    """(costs, audiences): the q of those offers."""
    extremes: Floats
    """The least and the greatest q of any action."""

    @classmethod
    def of(
        cls, market: Market, actions: ActionSet, price: int, days: Ints, weights: Any, costs: Floats
    ) -> "_Offers":
        net = actions.net_prices[actions.place(price, np.arange(actions.width[price]))]
        asked = np.repeat(net[:, None], 1 + len(actions.optional), axis=1)
        asked[:, 0] = actions.prices[price]
        sales, money = points(market, days, weights, asked)
        gains = money - costs[:, None, None] * sales
        least = sales.min(axis=1) @ np.append(True, ~actions.optional)
        best = sales[np.arange(len(sales)), gains.argmax(axis=2)]
        return cls(gains.max(axis=2), best, np.array([least, sales.max(axis=1).sum()]))


def _offered(gains: Floats, fees: Floats, optional: Bools) -> tuple[Floats, Bools]:
    """The a of `_Offers`, and which audiences get an offer. `fees` are by stream, all told."""
    net = gains - np.insert(fees, 0, 0, axis=-1)
    offered = (net > 0) | np.append(True, ~optional)
    return (net * offered).sum(axis=-1), offered


# The search's effort. Any fees give a true bound, so these decide only how close it is.
STEPS = 40  # of the subgradient method; each solves every product's coarse model once
_FIRST_STEP, _DECAY = 0.15, 0.03  # as a share of an offer's best gain; the last step over the first
KEPT = 1000  # values of N, wherever no bound rests on them
_STOCK, _PRICES, _SLOPES, _KNOTS = 200, 12, 64, 96  # the size of a coarse model


def search_fees(relaxation: Relaxation, action_sets: Sequence[ActionSet]) -> Floats:
    """The fees (periods, streams), by periods left - 1. They are positive wherever `has_fee`.

    The method is projected subgradient descent. For a regular product with one price, the bound's
    subgradient in f_ti is n_ti (1 - the expected number of products that make offers to stream i at
    review t). The steps shrink geometrically, and the last quarter of the iterates are averaged.
    """
    models = map(_CoarseModel, relaxation.markets, action_sets)
    products = list(zip(models, relaxation.streams, strict=True))
    scale = np.zeros(len(relaxation.regular))
    for model, streams in products:
        np.maximum.at(scale, streams, model.gain_per_offer)
    scale = np.maximum(scale, 1e-6 * (scale.max() or 1)) * relaxation.has_fee
    buyers = np.maximum(relaxation.buyers, 1e-300)
    fees, visited = np.broadcast_to(scale / 4, buyers.shape), []
    with progress("Pricing the audiences", STEPS) as advance:
        for rate in np.geomspace(_FIRST_STEP, _FIRST_STEP * _DECAY, STEPS):
            _, gradient = relaxation.seller_value(fees)
            for model, streams in products:
                gradient[:, streams] -= model.buyers_paid_for(fees[:, streams])
            fees = np.maximum(fees - rate * scale * np.maximum(gradient / buyers, -1), 1e-9 * scale)
            visited.append(fees)
            advance(1)
    return np.mean(visited[-STEPS // 4 :], axis=0)


class _CoarseModel:
    """One product's MDP under given fees, made small enough to solve at every step.

    It has the product's limits without its rules, and all days of a period are alike. A large stock
    is counted in lots. An action is one of a few prices with the `_Offers` for some c. It is moved
    along its line to the nearest knot, and each knot keeps only its best action.

    Attributes:
        gain_per_offer: By stream: the most that an offer can earn.
    """

    def __init__(self, market: Market, actions: ActionSet) -> None:
        self._market, self._optional = market, actions.optional
        self._stock = np.arange(min(market.supply, _STOCK) + 1)
        self._lot = max(market.supply / _STOCK, 1.0)
        prices = np.unique(np.linspace(0, len(actions.prices) - 1, _PRICES).round().astype(int))
        highest = actions.prices.max()
        costs = np.linspace(market.lowest_opportunity_cost, highest, _SLOPES) - market.unit_cost
        periods = []
        for periods_left in range(1, market.periods + 1):
            days, weights = market.intervals(periods_left), day_weights(market, periods_left)
            offers = [_Offers.of(market, actions, price, days, weights, costs) for price in prices]
            gains, sales, _ = map(np.vstack, zip(*offers, strict=True))
            periods.append((gains, sales / self._lot, weights @ market.rates[days, 1:]))
        # The first two are (periods, actions, audiences).
        self._gains, self._sales, self._buyers = map(np.array, zip(*periods, strict=True))
        self._slopes = np.tile(costs, len(prices))
        self._demands = Demands(0, self._sales.sum(axis=2).max(), _KNOTS, market.demand_noise, KEPT)
        self._in_stock = self._demands.time_in_stock(self._stock)
        per_offer = self._gains.max(axis=1)[:, 1:] / np.maximum(self._buyers, 1e-300)
        self.gain_per_offer = per_offer.max(axis=0)

    def buyers_paid_for(self, fees: Floats) -> Floats:
        """(periods, streams): the expected buyers that its best policy pays for, discounted.

        Backward induction finds the policy, and a forward pass the distribution of the stock.
        """
        market, stock, demands = self._market, self._stock, self._demands
        values, policy = salvage_payoff(market, stock), []
        by_period = zip(self._gains, self._sales, fees * self._buyers, strict=True)
        for periods_left, (gains, sales, due) in enumerate(by_period, 1):
            a, offered = _offered(gains, due, self._optional)
            knot = np.rint(demands.place((sales * offered).sum(axis=1))).astype(int)
            net = a / self._lot + self._slopes * demands.knots[knot]
            best_first = np.argsort(-net)
            knot, first = np.unique(knot[best_first], return_index=True)
            net, offered = net[best_first[first], None], offered[best_first[first], 1:]
            paid = offered @ due[:, None] / self._lot  # it goes on after a sell-out
            holding = market.holding_cost * len(market.intervals(periods_left))
            later = before_delivery(market, periods_left, values, self._lot)
            later = discount_factor(market, periods_left) * later
            ahead = demands.ahead(later[None], stock, holding)[knot]
            q_values = (net + paid) * self._in_stock[knot] - paid + ahead
            best = q_values.argmax(axis=0)
            values = np.where(stock, q_values.max(axis=0), later[0])
            policy.append((periods_left, knot[best], offered[best]))
        mass, chances = 1.0 * (stock == round(market.stock / self._lot)), []
        left = np.maximum(stock - demands.units, 0).ravel()
        for periods_left, best, offered in reversed(policy):
            chances.append(present_value(market, periods_left) * mass[1:] @ offered[1:])
            after = before_delivery(market, periods_left, stock, self._lot)[left]
            mass = np.bincount(after, (demands.probability[best].T * mass).ravel(), len(stock))
        return np.flip(chances, 0) * self._buyers


# Any grids give a true bound. With these it is within about 1e-3 of the relaxed optimum.
SPACING = 0.02  # of the knots, in the square root of q
_COSTS, _FEE_FACTORS = 200, np.append(1, 1 + np.geomspace(0.01, 4, 20))  # the c and the k to try


_MOST_ENTRIES, _MOST_CELLS = 3e10, 4e6  # of the bound stock by stock: in all, and in one table
_LINES = 1000


def upper_bound(product: DiscreteProblem, market: Market, fees: Floats) -> float:
    """A bound on V_j(f) over all actions, for `fees` (periods, streams) beside the market's costs.

    The product's rules must read only the announcement. Where a period's days differ, the offers
    may change every day, which can only raise the value.
    """
    demand = max(market.offer_rates(each).sum() for each in range(1, market.periods + 1))
    cells = (demand + math.sqrt(demand) / SPACING + 50) * market.supply  # N and knots, by stock
    entries = cells * len(product.action_set.prices) * market.periods * (1 + math.sqrt(demand))
    is_large = product.states.levels or cells > _MOST_CELLS or entries > _MOST_ENTRIES
    if is_large or market.demand_noise:
        return _bound_by_lines(product, market, fees)
    return _bound_by_stock(product, market, fees)


def _stretches(market: Market, periods_left: int) -> Any:
    """A period's days in stretches within which they are alike, the last one first."""
    days = market.intervals(periods_left)
    is_steady = market.is_steady(periods_left) and not market.holding_cost
    return [days] if is_steady else days[::-1, None]


def _memory_after(product: DiscreteProblem, periods_left: int, price: int) -> Ints:
    """For every state, the memory that follows the announcement of a price."""
    state = np.arange(product.states.size)
    effects = product.rules.effects(periods_left, state, np.full((len(state), 1), price))
    return np.broadcast_to(effects.get(MEMORY, np.zeros((1, 1), int))[..., 0, 0], state.shape)


def _bound_by_lines(product: DiscreteProblem, market: Market, fees: Floats) -> float:
    """The bound from lines V(m, y) <= A(m, c) + c y, with m the memory, for many slopes c.

    If the line holds after some days in which q u units sell, whatever the law of the demand,

        V(m, y) <= (r - f - c q) u + A + c y <= max(a, 0) + A + c y,

    with the a of `_Offers`. A delivery of d adds c d to A. The stock that is left is never
    negative, so a line also holds with any higher slope. The work does not grow with the stock,
    and the bound gets tighter as it does.
    """
    states, actions, state = product.states, product.action_set, np.arange(product.states.size)
    memory, has_stock = state // states.inventories, states.stocks > 0
    # The steepest line is still above the highest price once it has come back to the first day.
    steepest = actions.prices.max() + market.holding_cost * market.duration
    steepest /= max(market.discount_factor**market.duration, 1e-3)
    slopes = np.linspace(market.salvage, max(steepest, market.salvage), _LINES)
    heights: Floats = np.zeros((len(states.memories), _LINES))
    for periods_left, due in enumerate(fees, 1):
        delivered = market.deliveries.get(periods_left - 1, 0)
        later = np.minimum.accumulate(heights + slopes * delivered, axis=1)
        later *= discount_factor(market, periods_left)
        gains = np.zeros((len(actions.prices), _LINES))
        for days in _stretches(market, periods_left):
            slopes = market.discount_factor * slopes - market.holding_cost
            gains *= market.discount_factor
            for price, gain in enumerate(gains):
                offers = _Offers.of(market, actions, price, days, 1.0, slopes)
                paid = due * market.rates[days, 1:].sum(axis=0)
                gain += np.maximum(_offered(offers.gains, paid, actions.optional)[0], 0)
        # A memory's line must hold at each of its stocks, and the rules may tell those apart.
        heights = np.full(later.shape, -np.inf)
        for price, gain in enumerate(gains):
            after = _memory_after(product, periods_left, price)
            allowed = product.rules.allow(periods_left, state, 0, price) | ~has_stock
            reward = product.announcement_reward(periods_left, state, price) * has_stock * 1.0
            rows = distinct(memory, after, reward, allowed, has_stock)[0]
            rows = rows[allowed[rows]]
            worth = reward[rows, None] + gain * has_stock[rows, None] + later[after[rows]]
            np.maximum.at(heights, memory[rows], worth)
    return float((heights[0] + slopes * states.opening_stock).min())


def _bound_by_stock(product: DiscreteProblem, market: Market, fees: Floats) -> float:
    """The bound by backward induction on `_bounded_step`. Every stock must be a state."""
    states, rules = product.states, product.rules
    state = np.arange(states.size)
    stock, values = states.stocks, salvage_payoff(market, states.stocks)
    for periods_left, due in enumerate(fees, 1):
        later = without_dead_ends(values).reshape(-1, states.inventories)
        later = before_delivery(market, periods_left, later)
        by_price = []
        for price in range(len(product.action_set.prices)):
            after = _memory_after(product, periods_left, price)
            memories, row = np.unique(after, return_inverse=True)
            found = later[memories]
            for stretch in _stretches(market, periods_left):
                found = _bounded_step(product, market, price, stretch, due, found)
            reward = product.announcement_reward(periods_left, state, price) * (stock > 0)
            allowed = rules.allow(periods_left, state, 0, price) | (stock == 0)
            by_price.append(np.where(allowed, reward + found[row, stock], -np.inf))
        values = np.max(by_price, axis=0)
    return float(values[states.start])


def _bounded_step(
    product: DiscreteProblem, market: Market, price: int, days: Ints, fees: Floats, later: Floats
) -> Floats:
    """At least the values before some `days` that are alike, for each row of the `later` ones.

    An action with fees f is worth r u - f + E[V], which is at most (r - k f) u + E[V] for any
    k <= 1 / u. So, with a line a + c q of `_Offers` above r - k f for each cell between two knots,

        V(y) <= max over q of g(q),    g(q) = (a + c q) u(q, y) + E[V'(max(y - N, 0))]

    Here g(q) = E[x(N)] with x(n) = a min(1, y / (n + 1)) + c min(n, y) + V'(max(y - n, 0)), and so

        |g''| <= (the range of x(n + 1) - x(n)) * (max over n of P(N = n))

    In a cell of width d, g exceeds the larger of its ends by at most |g''| d^2 / 8. That is added.
    """
    actions, stock = product.action_set, product.states.stock_levels
    low = min(market.lowest_opportunity_cost, 0) - market.unit_cost
    costs = np.linspace(low - 1e-9, max(actions.prices[price], 1e-9), _COSTS)
    gains, _, extremes = _Offers.of(market, actions, price, days, 1.0, costs)
    due = _FEE_FACTORS[:, None, None] * fees * market.rates[days, 1:].sum(axis=0)
    intercepts, _ = _offered(gains, due, actions.optional)  # by k and c
    least, most = extremes
    demands = Demands(least, most, 2 + int(np.ptp(np.sqrt(extremes)) / SPACING))
    knots, in_stock = demands.knots[:, None], demands.time_in_stock(stock)
    left, right = slice(None, -1), slice(1, None)  # the cells' ends

    # Each cell and stock takes the largest k, and for that the line that is lowest in mid-cell.
    factor = np.searchsorted(-1 / _FEE_FACTORS[1:], -in_stock[left], side="right")
    middle, corners = (knots[left] + knots[right]) / 2, np.diff(intercepts) / np.diff(costs)
    lowest = np.hstack([np.searchsorted(each, -middle) for each in corners])
    line = np.take_along_axis(lowest, factor, axis=1)
    a, c = intercepts[factor, line], costs[line]

    now = [(a + c * knots[end]) * in_stock[end] for end in (left, right)]
    slack = np.diff(knots, axis=0) ** 2 / 8 * peak_probability(knots[left])
    own_range = np.abs(a) / (stock + 1) + market.holding_cost  # that of x, apart from c and V'
    bounds = []
    for values in market.discount_factor * later:
        ahead, marginal = demands.ahead(values[None], stock, market.holding_cost), np.diff(values)
        spread = np.maximum(c, marginal.max(initial=-np.inf))
        spread -= np.minimum(c, marginal.min(initial=np.inf))
        at_ends = np.maximum(now[0] + ahead[left], now[1] + ahead[right])
        bounds.append((at_ends + slack * (spread + own_range)).max(axis=0))
    return np.where(stock > 0, bounds, market.discount_factor * later[:, :1])
