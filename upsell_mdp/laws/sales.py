"""Sales from a stock y while demand N arrives as a Poisson stream: min(N, y).

All expectations come from the repeated sums of the distribution function,

    F_0(y) = P(N < y),    F_{j+1}(y) = F_j(1) + ... + F_j(y),

of which F_1(y) = E[max(y - N, 0)] is the stock that is left. As the mean demand Q grows,
dF_{j+1}/dQ = -F_j. So over a day with demand q, the mean of F_j is the fall of F_{j+1}, over q.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from upsell_mdp.laws.transitions import Transitions, ranges
from upsell_mdp.model.distributions import Floats, Ints

_TAIL = 1e-11  # the probability that is left out at either end; it keeps rows short
_SLIGHT = 1e-5  # a day's demand, in standard deviations, below which a fall would be rounding


def likely_demands(mean: Any) -> tuple[Ints, Ints]:
    """The least and the most demand, but for a negligible probability (Bernstein's inequality)."""
    spread = 7.2 * np.sqrt(mean)
    return np.maximum(mean - spread, 0).astype(int), (mean + spread + 9).astype(int)


def _probabilities(mean: Floats, count: Ints) -> Floats:
    """P(N = count)."""
    logs: Floats = np.log(np.maximum(mean, 1e-300)) * count
    logs -= mean
    logs -= special.gammaln(np.arange(count.max(initial=0) + 1) + 1)[count]
    return np.exp(logs, out=logs)


@dataclass(frozen=True)
class Sales:
    """Rows, each with a stock and one of some cases of demand."""

    demand: Floats
    """(cases, days): the mean demand."""
    case: Ints
    stock: Ints

    def time_in_stock(self) -> Floats:
        """(rows, days): the expected share of each day for which some stock is left."""
        shares = np.ones((len(self.stock), self.demand.shape[1]))
        return self._daily_means(0, shares)

    def stock_on_hand(self) -> Floats:
        """(rows, days): the mean stock during each day."""
        by_noon = np.cumsum(self.demand, axis=1) - self.demand / 2
        return self._daily_means(1, self.stock[:, None] - by_noon[self.case])

    def _daily_means(self, order: int, means: Floats) -> Floats:
        """The mean of F_order over each day. `means` has it for the rows that cannot sell out."""
        so_far = np.cumsum(np.pad(self.demand, [(0, 0), (1, 0)]), axis=1)
        means[self.stock == 0] = 0.0
        most = likely_demands(so_far[:, -1])[1]
        rows = np.flatnonzero((self.stock <= most[self.case]) & (self.stock > 0))
        if not len(rows):
            return means
        case, stock = self.case[rows], self.stock[rows]
        slight = self.demand <= _SLIGHT * np.sqrt(so_far[:, 1:] + 1)
        falls = -np.diff(_repeated_sum(order + 1, so_far, case, stock))
        found = falls / np.where(slight, 1.0, self.demand)[case]
        if slight.any():
            ends = _repeated_sum(order, so_far, case, stock)
            found = np.where(slight[case], (ends[:, :-1] + ends[:, 1:]) / 2, found)
        means[rows] = found
        return means

    def stock_left(self, empty: Ints) -> Transitions:
        """The distribution of max(y - N, 0), counted from each row's state without stock."""
        most, table = _by_falling_demand(self.demand.sum(axis=1), int(self.stock.max()))
        first, case = table.starts, self.case
        # A row is the end of its case's table. Its first entry takes all that sells out.
        skipped = np.clip(most[case] - self.stock, 0, table.lengths[case] - 1)
        lengths, start = table.lengths[case] - skipped, first[case] + skipped
        entry = ranges(start, lengths)
        left = Transitions(table.probability.take(entry), entry, lengths)
        left.target[:] += left.by_entry(
            (empty + self.stock - (most + first)[case]).astype(np.int32)
        )
        heads = left.starts
        left.probability[heads] = 0.0
        left.probability[heads] = 1 - np.add.reduceat(left.probability, heads)
        left.target[heads] = np.maximum(left.target[heads], empty)
        return left


def _repeated_sum(order: int, mean: Floats, case: Ints, stock: Ints) -> Floats:
    """(rows, times): F_order at each row's stock, for the means (cases, times)."""
    table = _probabilities(mean[..., None], np.arange(stock.max()))
    for _ in range(order + 1):
        np.cumsum(table, axis=-1, out=table)
    return table[case, :, stock - 1]


def _by_falling_demand(mean: Floats, stock: int) -> tuple[Ints, Transitions]:
    """For each case, the most demand up to `stock`, and the probabilities from there down."""
    least, most = (np.minimum(each, stock) for each in likely_demands(mean))
    count = most[:, None] - np.arange((most - least).max() + 1)
    table = _probabilities(mean[:, None], np.maximum(count, 0)) * (count >= least[:, None])
    table[:, 0] = np.where(most, special.pdtrc(np.maximum(most - 1, 0), mean), 1.0)
    above = np.cumsum(table, axis=1)
    kept = (above > _TAIL) & (above - table < above[:, -1:] - _TAIL)
    table /= (table * kept).sum(axis=1, keepdims=True)
    rows = Transitions(table[kept], count[kept], kept.sum(axis=1))
    return rows.target[rows.starts], rows.summing_exactly()
