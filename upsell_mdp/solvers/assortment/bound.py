"""A true upper bound on one product's relaxed optimum, over all its actions and not a pruned set.

At a given price, every choice of discounts and offers has expected sales q, a payoff r and fees f.
In the terms of `poisson` it is worth r u - f + E[V], which is at most (r - k f) u + E[V] for any
k <= 1 / u. For any opportunity cost c, r - k f <= a + c q, where a = max of r - k f - c q is found
audience by audience. So, with such a line for each cell between two knots of q,

    V_t(y) <= max over q of g(q),    g(q) = (a + c q) u(q, y) + E[V_{t-1}(max(y - N, 0))]

Here g(q) = E[x(N)] with x(n) = a min(1, y / (n + 1)) + c min(n, y) + V(max(y - n, 0)), and so

    |g''| <= (the range of x(n + 1) - x(n)) * (max over n of P(N = n))

In a cell of width d, g exceeds the larger of its ends by at most |g''| d^2 / 8. That is added.
Where a period's days differ, the offers may change every day, which can only raise the value.
"""

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.policy import MEMORY
from upsell_mdp.mdp.pruning_bound import peak_probability
from upsell_mdp.model.market import Market
from upsell_mdp.solvers.assortment.relaxation import Demands, sales_and_payoff, without_dead_ends

# Any grids give a true bound. With these it is within about 1e-3 of the relaxed optimum.
SPACING = 0.02  # of the knots, in the square root of q
_COSTS, _FEE_FACTORS = 200, np.append(1, 1 + np.geomspace(0.01, 4, 20))  # the c and the k to try
_ENDS = slice(None, -1), slice(1, None)  # each cell's left knot, and its right one


def upper_bound(product: DiscreteProblem, market: Market, fees: Floats) -> float:
    """A bound on V_j(f), for `fees` (periods, streams) on top of the `market`'s own costs.

    The product's rules must read only the announcement.
    """
    states, rules = product.states, product.rules
    state = np.arange(states.size)
    stock = states.stock_in(state)
    values = 1.0 * payoff.salvage(market, stock)
    later = np.empty((len(product.action_set.prices), states.size))
    for periods_left in range(1, market.periods + 1):
        days = market.intervals(periods_left)
        steady = market.is_steady(periods_left) and not market.holding_cost
        ahead = without_dead_ends(values).reshape(-1, states.inventories)
        for price, row in enumerate(later):
            action = np.full((states.size, 1), price)
            after = rules.effects(periods_left, state, action).get(MEMORY, np.zeros((1, 1), int))
            memories, number = np.unique(after[..., 0, 0], return_inverse=True)
            found = ahead[memories]
            for some in [days] if steady else days[::-1, None]:
                stretch = _Stretch(product, market, price, some, fees[periods_left - 1])
                found = np.array([stretch.bound(market.discount_factor * x) for x in found])
            paid = product.announcement_reward(periods_left, state, price)
            allowed = rules.allow(periods_left, state, 0, price)
            row[:] = np.where(allowed, paid + found[number, stock], -np.inf)
        values = np.where(stock > 0, later.max(axis=0), 0.0)
    return float(values[states.start])


class _Stretch:
    """The module's bound on one Bellman step, over days that are alike, at one announced price."""

    def __init__(
        self, product: DiscreteProblem, market: Market, price: int, days: Ints, fees: Floats
    ) -> None:
        action_set, self._holding = product.action_set, market.holding_cost
        top, optional = action_set.prices[price], action_set.optional
        net = action_set.net_prices[action_set.place(price, np.arange(action_set.width[price]))]
        direct = sales_and_payoff(market, days, 1.0, np.array([top]))[:, 0, 0]
        sales, money = sales_and_payoff(market, days, 1.0, net)[:, 1:]
        low = min(market.lowest_opportunity_cost, 0) - market.unit_cost
        costs = np.linspace(low - 1e-9, max(top, 1e-9), _COSTS)
        gains = (money.T[:, None] - costs[:, None] * sales.T[:, None]).max(axis=0)
        gains = gains - _FEE_FACTORS[:, None, None] * (fees * market.rates[days, 1:].sum(axis=0))
        intercepts = np.maximum(gains, np.where(optional, 0, -np.inf)).sum(axis=2)
        intercepts += direct[1] - costs * direct[0]  # a, by k and c
        ends = direct[0] + np.array([sales.min(axis=1) @ ~optional, sales.max(axis=1).sum()])
        least, most = np.sqrt(ends)
        knots = np.linspace(least, most, 2 + int((most - least) / SPACING)) ** 2

        # For each factor k, a cell takes the line that is lowest at its middle.
        middle, corners = (knots[1:] + knots[:-1]) / 2, np.diff(intercepts) / np.diff(costs)
        lines = np.array([np.searchsorted(each, -middle) for each in corners])
        self._stock = stock = np.arange(product.states.stock + 1)
        self._demands, self._knots = Demands(knots), knots[:, None]
        in_stock = self._demands.time_in_stock(stock)
        factor = np.searchsorted(-1 / _FEE_FACTORS[1:], -in_stock[:-1], side="right")
        line = lines[factor, np.arange(len(middle))[:, None]]
        a, self._slope = intercepts[factor, line], costs[line]
        self._ends = [(a + self._slope * self._knots[end]) * in_stock[end] for end in _ENDS]
        peak = peak_probability(knots[:-1])
        self._slack = (np.diff(knots) ** 2 / 8 * peak)[:, None]
        self._range = np.abs(a) / (stock + 1) + self._holding  # of x's differences, apart from V's

    def bound(self, later: Floats) -> Floats:
        """For each stock: at least the value now, given the values after these days."""
        stock, marginal = self._stock, np.diff(later)
        rest = self._demands.next_value(later, stock)
        if self._holding:
            rest -= self._holding * self._demands.stock_on_hand(stock)
        left, right = (now + rest[end] for now, end in zip(self._ends, _ENDS, strict=True))
        spread = np.maximum(self._slope, marginal.max(initial=-np.inf))
        spread -= np.minimum(self._slope, marginal.min(initial=np.inf))
        values = np.maximum(left, right) + self._slack * (spread + self._range)
        return np.where(stock > 0, values.max(axis=0), 0.0)
