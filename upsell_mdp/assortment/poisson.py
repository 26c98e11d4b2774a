"""Expectations over a period's demand N, which is Poisson with mean q, for many q at once.

With stock y, a payoff that comes at the rate r while stock lasts is worth r u, where

    u = E[min(N, y)] / q = E[min(1, y / (N + 1))]

So an action counts only through its point (q, r), and is worth r u + E[V(max(y - N, 0))]. That is
exact if the period's days are alike.
"""

import numpy as np

from upsell_mdp.laws.counts import likely_demands, probabilities
from upsell_mdp.model.distributions import Floats, Ints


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
