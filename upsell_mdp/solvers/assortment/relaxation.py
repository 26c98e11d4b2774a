"""The Lagrangian relaxation of a range between reviews (Topaloglu, 2009).

A *stream* i is the buyers of one regular product at one of its prices. The true problem chooses one
stream of each regular product, and offers it at most one product. The relaxation drops both
constraints: at review t any product may make offers to any of its streams, and pays a *fee*, the
multiplier f_ti, for each of the n_ti buyers expected until the next review. Then

    optimum <= sum over products of V_j(f)
               + sum over reviews and regular products of max over its streams of (m_ti + f_ti n_ti)

That holds for any fees f >= 0. V_j(f) is the optimum of product j alone, net of its fees, and m_ti
is the regular product's margin from stream i.
"""

from typing import Any

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.sales import likely_demands, probabilities
from upsell_mdp.model.market import Market, arrivals
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.assortment.policy import Margins, purchase_probability


class Relaxation:
    """The streams of a range, and each product's problem with them.

    Attributes:
        regular: Each stream's regular product.
        rung: Each stream's rung.
        has_fee: For each stream, whether it is contested or has alternatives, and so has a fee.
        streams: For each product, the numbers of its streams.
        free: For each product, its problem without fees, with a regular product for each stream.
        markets: The markets of `free`.
        buyers: (periods, streams): n_ti, by periods left - 1, discounted to the season's start.
        margins: Likewise m_ti.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, season = problem, problem.season
        counts = np.array([len(each.rungs) for each in problem.regular], dtype=int)
        self.regular: Ints = np.repeat(np.arange(len(counts)), counts)
        self._first = np.cumsum(counts) - counts
        self.rung: Ints = np.arange(counts.sum()) - self._first[self.regular]
        self.has_fee: Bools = (np.array(problem.contested(), bool) | (counts > 1))[self.regular]
        items = range(len(problem.items))
        self.streams = [np.flatnonzero(np.isin(self.regular, problem.audiences(j))) for j in items]
        self.free = [self._with_streams(j) for j in items]
        self.markets = [Market.of(each) for each in self.free]

        buying = [purchase_probability(x, price) for x in problem.regular for price in x.rungs]
        daily, margins = arrivals(problem)[:, len(items) + self.regular] * buying, Margins(problem)
        self.buyers, self.margins = np.zeros((2, season.periods, len(buying)))
        for row in range(season.periods):
            days = np.array(season.span(row + 1))
            weights = problem.discount_factor**days
            self.buyers[row] = weights @ daily[days % len(daily)]
            self.margins[row] = weights[0] * margins.of_period(row + 1)[self.regular, self.rung]

    def _with_streams(self, item: int) -> Problem:
        alone, audiences = self.problem.alone(item), self.problem.audiences(item)
        regular = []
        for each, k in zip(alone.regular, audiences, strict=True):
            rungs = self.problem.regular[k].rungs
            names = [f"{each.name} at {x!r}" for x in rungs] if len(rungs) > 1 else [each.name]
            regular += [each.replace(name=n, price=x) for n, x in zip(names, rungs, strict=True)]
        return alone.replace(regular=regular)

    def charged(self, item: int, fees: Floats) -> Problem:
        """A product's problem with `fees`, one for each stream, as offer costs."""
        free = self.free[item]
        pairs = zip(free.regular, fees[self.streams[item]].tolist(), strict=True)
        return free.replace(regular=[x.replace(offer_cost=x.offer_cost + fee) for x, fee in pairs])

    def seller_value(self, fees: Floats) -> tuple[float, Floats]:
        """The bound's second sum, which selling the streams earns, and its subgradient."""
        earned = self.margins + fees * self.buyers
        best = np.maximum.reduceat(earned, self._first, axis=1)
        chosen = earned == best[:, self.regular]
        ties = np.add.reduceat(chosen, self._first, axis=1, dtype=int)[:, self.regular]
        return float(best.sum()), self.buyers * chosen / ties


def sales_and_payoff(market: Market, days: Ints, weights: Any, prices: Floats) -> Floats:
    """(2, audiences, prices): the points (q, r), or expected sales and payoff with endless stock.

    They are summed over `days`, which are rows of the market's rates. `weights` discount r.
    """
    rates = market.rates[days]
    when = days if np.ptp(market.valuation_factors[days]) else days[:1]
    acceptance = market.acceptance(prices[:, None, None], interval=when[:, None])
    money = payoff.offer(market, prices[:, None, None], acceptance) * np.reshape(weights, (-1, 1))
    return np.array([(acceptance * rates).sum(axis=1).T, (money * rates).sum(axis=1).T])


# Expectations over a period's demand N, which is Poisson with mean q, for many q at once.
#
# With stock y, a payoff that comes at the rate r while stock lasts is worth r u, where
#
#     u = E[min(N, y)] / q = E[min(1, y / (N + 1))]
#
# So an action counts only through its point (q, r), and is worth r u + E[V(max(y - N, 0))]. That is
# exact if the period's days are alike.


class Demands:
    """The distribution of N for some `means`.

    Attributes:
        units: (n, 1): the values of N that are not negligible.
        probability: (means, n).
    """

    def __init__(self, means: Floats) -> None:
        least, most = likely_demands(means, 0)
        units = np.arange(least.min(), most.max() + 1)
        self.units: Ints = units[:, None]
        self.probability = probabilities(means[:, None], np.zeros(len(means)), units)
        self.probability *= (units >= least[:, None]) & (units <= most[:, None])
        self.probability /= self.probability.sum(axis=1, keepdims=True)

    def time_in_stock(self, stock: Ints) -> Floats:
        """(means, stocks): u, the expected share of the period for which the stock lasts."""
        return self.probability @ np.minimum(stock / (self.units + 1), 1)

    def stock_on_hand(self, stock: Ints) -> Floats:
        """(means, stocks): the mean stock. N arrivals cut the period into N + 1 equal parts."""
        parts = np.minimum(self.units + 1, stock)
        return self.probability @ (parts * (stock - (parts - 1) / 2) / (self.units + 1))

    def next_value(self, values: Floats, stock: Ints, offset: Ints | int = 0) -> Floats:
        """(means, stocks): E[V(max(y - N, 0))], where V(y) is `values[offset + y]`."""
        return self.probability @ values[offset + np.maximum(stock - self.units, 0)]


def without_dead_ends(values: Floats, below: float = 0.0) -> Floats:
    """`values` made finite, so that 0 * V is a number: -inf becomes `below` under the least one."""
    return np.maximum(values, values[np.isfinite(values)].min(initial=np.inf) - below)
