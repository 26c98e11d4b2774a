"""The Lagrangian relaxation of an assortment between reviews (Topaloglu, 2009).

A *stream* i is the buyers of one regular product at one of its prices. The true problem chooses one
stream of each regular product, and offers it at most one product. The relaxation drops both
constraints: at review t any product may make offers to any of its streams, and pays a *fee*, the
multiplier f_ti, for each of the n_ti buyers expected until the next review. Then

    optimum <= sum over products of V_j(f)
               + sum over reviews and regular products of max over its streams of (m_ti + f_ti n_ti)

That holds for any fees f >= 0. V_j(f) is the optimum of product j alone, net of its fees, and m_ti
is the regular product's margin from stream i. `search_fees` looks for the fees that make the right
side least, and `upper_bound` bounds each V_j(f).

Both see an action only through its *point* (q, r): the sales and the payoff that it would bring in
a period with endless stock. The period's demand N is Poisson with mean q. With stock y the payoff
comes only for the share u of the period for which the stock lasts, so the action is worth

    r u + E[V(max(y - N, 0))],    where u = E[min(N, y)] / q = E[min(1, y / (N + 1))]

That is exact if the period's days are alike.
"""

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
from upsell_mdp.mdp.policy import MEMORY
from upsell_mdp.mdp.pruning_bound import peak_probability
from upsell_mdp.mdp.sales import likely_demands, probabilities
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

    def __init__(self, least: float, most: float, count: int) -> None:
        # The knots are evenly spaced in standard deviations of N.
        self.knots = knots = np.linspace(np.sqrt(least), np.sqrt(most), count) ** 2
        low, high = likely_demands(knots[:, None], 0)
        units = np.arange(low.min(), high.max() + 1)
        self.units: Ints = units[:, None]
        self.probability = probabilities(knots[:, None], np.zeros(count), units)
        self.probability *= (units >= low) & (units <= high)
        self.probability /= self.probability.sum(axis=1, keepdims=True)

    def place(self, sales: Floats) -> Floats:
        """Where some q lie among the knots, as fractional indices."""
        return np.interp(sales, self.knots, np.arange(len(self.knots)))

    def time_in_stock(self, stock: Ints) -> Floats:
        """(knots, stocks): u."""
        return self.probability @ np.minimum(stock / (self.units + 1), 1)

    def ahead(self, later: Floats, stock: Ints, holding: float, memory: Any = 0) -> Floats:
        """(knots, stocks): E[V(max(y - N, 0))], less `holding` times the mean stock on hand.

        V is the row `memory` of `later`, which is (memories, units).
        """
        outcomes = later[memory, np.maximum(stock - self.units, 0)]
        if holding:  # N arrivals cut the period into N + 1 equal parts, some of which have stock
            parts = np.minimum(self.units + 1, stock)
            outcomes -= holding * parts * (stock - (parts - 1) / 2) / (self.units + 1)
        return self.probability @ outcomes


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
        self._stock = np.arange(min(market.stock, _STOCK) + 1)
        self._lot = max(market.stock / _STOCK, 1.0)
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
        self._demands = Demands(0, self._sales.sum(axis=2).max(), _KNOTS)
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
            later = discount_factor(market, periods_left) * values[None]
            ahead = demands.ahead(later, stock, holding)[knot]
            q_values = (net + paid) * self._in_stock[knot] - paid + ahead
            best = q_values.argmax(axis=0)
            values = np.where(stock, q_values.max(axis=0), 0)
            policy.append((periods_left, knot[best], offered[best]))
        mass, chances = 1.0 * (stock == stock.max()), []
        left = np.maximum(stock - demands.units, 0).ravel()
        for periods_left, best, offered in reversed(policy):
            chances.append(present_value(market, periods_left) * mass[1:] @ offered[1:])
            mass = np.bincount(left, (demands.probability[best].T * mass).ravel())
        return np.flip(chances, 0) * self._buyers


# Any grids give a true bound. With these it is within about 1e-3 of the relaxed optimum.
SPACING = 0.02  # of the knots, in the square root of q
_COSTS, _FEE_FACTORS = 200, np.append(1, 1 + np.geomspace(0.01, 4, 20))  # the c and the k to try


def upper_bound(product: DiscreteProblem, market: Market, fees: Floats) -> float:
    """A bound on V_j(f) over all actions, for `fees` (periods, streams) beside the market's costs.

    Every stock must be a state of the product, and its rules must read only the announcement. Where
    a period's days differ, the offers may change every day, which can only raise the value.
    """
    states, rules = product.states, product.rules
    state = np.arange(states.size)
    stock, values = states.stocks, salvage_payoff(market, states.stocks)
    for periods_left, due in enumerate(fees, 1):
        days = market.intervals(periods_left)
        steady = market.is_steady(periods_left) and not market.holding_cost
        stretches = [days] if steady else days[::-1, None]
        later = without_dead_ends(values).reshape(-1, states.inventories)
        by_price = []
        for price in range(len(product.action_set.prices)):
            effects = rules.effects(periods_left, state, np.full((states.size, 1), price))
            after = effects.get(MEMORY, np.zeros((1, 1), int))[..., 0, 0]
            memories, row = np.unique(after, return_inverse=True)
            found = later[memories]
            for stretch in stretches:
                found = _bounded_step(product, market, price, stretch, due, found)
            worth = product.announcement_reward(periods_left, state, price) + found[row, stock]
            by_price.append(np.where(rules.allow(periods_left, state, 0, price), worth, -np.inf))
        values = np.where(stock > 0, np.max(by_price, axis=0), 0.0)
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
    return np.where(stock > 0, bounds, 0.0)
