"""Sales from a stock y while demand N arrives as a Poisson stream: min(N, y).

The stream's rate is multiplied by an unseen gamma variable Z with mean 1 and variance v, the
*dispersion*. So N is negative binomial, with mean Q and variance Q + v Q^2; or Poisson, if v = 0.

All expectations come from the repeated sums of the distribution function,

    F_0(y) = P(N < y),    F_{j+1}(y) = F_j(1) + ... + F_j(y),

of which F_1(y) = E[max(y - N, 0)] is the stock that is left. As Q grows, dF_{j+1}/dQ = -F*_j. The
star weighs each Z by itself, which is the law with mean Q (1 + v) and dispersion v / (1 + v). So
over a day with demand q, the mean of F*_j is the fall of F_{j+1}, over q.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from upsell_mdp.errors import UnsupportedError
from upsell_mdp.laws.transitions import Transitions, ranges
from upsell_mdp.model.distributions import Floats, Ints

_TAIL = 1e-11  # the probability that is left out at either end; it keeps rows short
_SLIGHT = 1e-5  # a day's demand, in standard deviations, below which a fall would be rounding


def likely_demands(mean: Any, dispersion: Any) -> tuple[Ints, Ints]:
    """The least and the most demand, but for a negligible probability (Bernstein's inequality)."""
    spread = 7.2 * np.sqrt(mean * (1 + dispersion * mean))
    most = mean + spread + 9 + 26 * dispersion * mean
    return np.maximum(mean - spread, 0).astype(int), most.astype(int)


def _probabilities(mean: Floats, dispersion: Floats, count: Ints) -> Floats:
    """P(N = count). `dispersion` has a value for each case, along the first axis."""
    counts, mean = np.arange(count.max(initial=0) + 1), np.maximum(mean, 1e-300)
    if not dispersion.any():
        logs: Floats = np.log(mean) * count
        logs -= mean
        logs -= special.gammaln(counts + 1)[count]
        return np.exp(logs, out=logs)
    # P(n) = (1 + v Q)^(-1/v) (Q / (1 + v Q))^n times the product over i < n of (1 + v i) / (i + 1)
    values, kind = np.unique(np.maximum(dispersion, 1e-30), return_inverse=True)
    kind = kind.reshape(-1, *[1] * (mean.ndim - 1))
    terms = np.log1p(values[:, None] * counts) - np.log(counts + 1)
    growth = np.log1p(values[kind] * mean)
    logs = (np.log(mean) - growth) * count
    logs -= growth / values[kind]
    logs += (np.cumsum(terms, axis=1) - terms)[kind, count]
    return np.exp(logs, out=logs)


def _below(count: Ints, mean: Floats, dispersion: Floats) -> Floats:
    """F_0(count)."""
    positive = np.maximum(count, 1)
    if not dispersion.any():
        return special.gammaincc(positive, mean) * (count > 0)
    scale = (dispersion := np.maximum(dispersion, 1e-12)) * mean
    return (1 - special.betainc(positive, 1 / dispersion, scale / (1 + scale))) * (count > 0)


@dataclass(frozen=True)
class Sales:
    """Rows, each with a stock and one of some cases of demand."""

    demand: Floats
    """(cases, days): the mean demand."""
    dispersion: Floats
    """(cases,)."""
    case: Ints
    stock: Ints

    def time_in_stock(self) -> Floats:
        """(rows, days): the expected share of each day with stock, weighted by the traffic Z."""
        shares = np.ones((len(self.stock), self.demand.shape[1]))
        return self._daily_means(0, shares)

    def stock_on_hand(self) -> Floats:
        """(rows, days): the mean stock during each day."""
        if (self.dispersion >= 1).any():
            raise UnsupportedError(
                "A holding_cost cannot be valued where the standard deviation of traffic is as "
                "large as its mean.\nKeep noise and forecast_error below 1, or leave that cost out."
            )
        by_noon = np.cumsum(self.demand, axis=1) - self.demand / 2
        less = 1 - self.dispersion  # the law whose starred one is ours
        unstarred = replace(
            self, demand=self.demand * less[:, None], dispersion=self.dispersion / less
        )
        return unstarred._daily_means(1, self.stock[:, None] - by_noon[self.case])

    def _daily_means(self, order: int, means: Floats) -> Floats:
        """The mean of F*_order over each day. `means` has it for the rows that cannot sell out."""
        so_far = np.cumsum(np.pad(self.demand, [(0, 0), (1, 0)]), axis=1)
        means[self.stock == 0] = 0.0
        more = 1 + self.dispersion
        starred = so_far * more[:, None], self.dispersion / more
        most = likely_demands(starred[0][:, -1], starred[1])[1]
        rows = np.flatnonzero((self.stock <= most[self.case]) & (self.stock > 0))
        if not len(rows):
            return means
        case, stock = self.case[rows], self.stock[rows]
        slight = self.demand <= _SLIGHT * np.sqrt(so_far[:, 1:] + 1)
        falls = -np.diff(_repeated_sum(order + 1, so_far, self.dispersion, case, stock))
        found = falls / np.where(slight, 1.0, self.demand)[case]
        if slight.any():
            ends = _repeated_sum(order, *starred, case, stock)
            found = np.where(slight[case], (ends[:, :-1] + ends[:, 1:]) / 2, found)
        means[rows] = found
        return means

    def stock_left(self, empty: Ints, room: Ints) -> Transitions:
        """The distribution of max(y - N, 0), counted from each row's state `empty`.

        No more than `room` can be left. A larger stock is one that the season cannot have yet.
        """
        stock, case = np.minimum(self.stock, room), self.case
        most, table = _by_falling_demand(self.demand.sum(axis=1), self.dispersion, int(stock.max()))
        first = table.starts
        # A row is the end of its case's table. Its first entry takes all that sells out.
        skipped = np.clip(most[case] - stock, 0, table.lengths[case] - 1)
        lengths, start = table.lengths[case] - skipped, first[case] + skipped
        entry = ranges(start, lengths)
        left = Transitions(table.probability.take(entry), entry, lengths)
        left.target[:] += left.by_entry((empty + stock - (most + first)[case]).astype(np.int32))
        heads = left.starts
        left.probability[heads] = 0.0
        left.probability[heads] = 1 - np.add.reduceat(left.probability, heads)
        left.target[heads] = np.maximum(left.target[heads], empty)
        return left


def _repeated_sum(order: int, mean: Floats, dispersion: Floats, case: Ints, stock: Ints) -> Floats:
    """(rows, times): F_order at each row's stock, for the means (cases, times)."""
    table = _probabilities(mean[..., None], dispersion, np.arange(stock.max()))
    for _ in range(order + 1):
        np.cumsum(table, axis=-1, out=table)
    return table[case, :, stock - 1]


def _by_falling_demand(mean: Floats, dispersion: Floats, stock: int) -> tuple[Ints, Transitions]:
    """For each case, the most demand up to `stock`, and the probabilities from there down."""
    least, most = (np.minimum(each, stock) for each in likely_demands(mean, dispersion))
    count = most[:, None] - np.arange((most - least).max() + 1)
    table = _probabilities(mean[:, None], dispersion, np.maximum(count, 0))
    table *= count >= least[:, None]
    table[:, 0] = 1 - _below(most, mean, dispersion)
    above = np.cumsum(table, axis=1)
    kept = (above > _TAIL) & (above - table < above[:, -1:] - _TAIL)
    table /= (table * kept).sum(axis=1, keepdims=True)
    rows = Transitions(table[kept], count[kept], kept.sum(axis=1))
    return rows.target[rows.starts], rows.summing_exactly()
