"""Sales from a stock y while demand N arrives as a stream: min(N, y).

N is Poisson, with a mean Q that is multiplied by a gamma variable. That variable has mean 1 and
variance v, the *dispersion*. So N is negative binomial, with mean Q and variance Q + v Q^2; or
Poisson, if v = 0. Its *repeated sums* are

    F_0(y) = P(N < y),    F_{j+1}(y) = F_j(1) + ... + F_j(y),

of which F_1(y) = E[max(y - N, 0)] is what is left of a stock y.

As the mean demand Q grows, dF_{j+1}/dQ = -F*_j. The star weighs each value of the gamma variable by
itself, which gives the law with mean Q (1 + v) and dispersion v / (1 + v). So over a day with
demand q, the mean of F*_j is the fall of F_{j+1}, over q.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import UnsupportedError
from upsell_mdp.mdp.states import States, Transitions, ranges

_TAIL = 1e-11  # the probability left out at either end, for each expected sale up to ten
_GRID_SCORE = 4.5  # on a stock grid, what is rarer than this normal score joins the nearest level
_SLIGHT = 1e-5  # a day's demand, in standard deviations, below which a fall would be rounding


def likely_demands(mean: Any, dispersion: Any, score: float = 7.2) -> tuple[Ints, Ints]:
    """The least and the most demand, but for a probability below exp(-score^2 / 2) (Bernstein)."""
    spread = score * np.sqrt(mean * (1 + dispersion * mean))
    most = mean + spread + score**2 / 2 * (1 / 3 + dispersion * mean)
    return np.maximum(mean - spread, 0).astype(int), np.ceil(most).astype(int)


def probabilities(mean: Floats, dispersion: Floats, count: Ints) -> Floats:
    """A table of P(N = count). `dispersion` has a value for each case, along the first axis."""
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


def repeated_sum(order: int, mean: Floats, dispersion: Floats, case: Ints, stock: Ints) -> Floats:
    """(rows, times): F_order at each row's stock, for the means (cases, times)."""
    top = max(int(stock.max()), 1)
    if len(mean) * top > 25 * len(case):  # a closed form costs as much as 25 entries of a table
        return _closed_form(order, mean[case], dispersion[case, None], stock[:, None])
    table = probabilities(mean[..., None], dispersion, np.arange(top))
    for _ in range(order + 1):
        np.cumsum(table, axis=-1, out=table)
    return table[case, :, stock - 1] * (stock > 0)[:, None]


def _closed_form(order: int, mean: Floats, dispersion: Floats, stock: Ints) -> Floats:
    """F_0, F_1 or F_2, from the moments A_i = E[(N - Q)^i; N < y].

    By the identity E[(N - Q) g(N)] = E[Q (1 + v N) (g(N + 1) - g(N))], and with d = y - Q,

        A_1 = -(1 + v Q) y P(N = y),    A_2 = Q (1 + v Q) A_0 + (d + v Q) A_1,
        F_1 = d A_0 - A_1,              2 F_2 = d (d + 1) A_0 - (2 d + 1) A_1 + A_2.
    """
    y, mean = np.maximum(stock, 1), np.maximum(mean, 1e-300)
    scale: Floats
    if dispersion.any():
        dispersion = np.maximum(dispersion, 1e-12)
        shape, scale = 1 / dispersion, dispersion * mean
        odds = np.maximum(scale / (1 + scale), 1e-300)
        a_0 = 1 - special.betainc(y, shape, odds)
        log_edge = y * np.log(odds) - (shape - 1) * np.log1p(scale) - special.betaln(shape, y)
    else:
        scale, a_0 = 0 * mean, special.gammaincc(y, mean)
        log_edge = y * np.log(mean) - mean - special.gammaln(y)
    found, a_1, d = a_0, -np.exp(log_edge), y - mean
    if order == 1:
        found = d * a_0 - a_1
    elif order == 2:
        a_2 = mean * (1 + scale) * a_0 + (d + scale) * a_1
        found = (d * (d + 1) * a_0 - (2 * d + 1) * a_1 + a_2) / 2
    return found * (stock > 0)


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
        """(rows, days): the expected share of each day with stock, as the shoppers see it."""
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
        falls = -np.diff(repeated_sum(order + 1, so_far, self.dispersion, case, stock))
        found = falls / np.where(slight, 1.0, self.demand)[case]
        if slight.any():
            ends = repeated_sum(order, *starred, case, stock)
            found = np.where(slight[case], (ends[:, :-1] + ends[:, 1:]) / 2, found)
        means[rows] = found
        return means

    def stock_left(self, states: States, empty: Ints, delivered: Ints) -> Transitions:
        """The distribution of max(y - N, 0) + `delivered`, from each row's state `empty`."""
        # A stock that has no room for the delivery is one that the season cannot have yet.
        stock = np.minimum(self.stock, states.stock - delivered)
        if states.levels is None:
            return self._on_every_level(stock, empty + delivered)
        rows = self._between_levels(stock, delivered, states.stock_levels)
        return rows._replace(target=rows.target + rows.by_entry(empty))

    def _between_levels(self, stock: Ints, delivered: Ints, levels: Ints) -> Transitions:
        """A next stock Y between two levels is split between them, so that its mean is kept.

        With H(x) = E[max(Y - x, 0)], the probability of a level above x_i is then
        (H(x_i) - H(x_{i+1})) / (x_{i+1} - x_i).
        """
        mean = self.demand.sum(axis=1)
        least, most = likely_demands(mean[self.case], self.dispersion[self.case], _GRID_SCORE)
        low = np.searchsorted(levels, np.maximum(stock - most, 0) + delivered, side="right") - 1
        lengths = np.searchsorted(levels, np.maximum(stock - least, 0) + delivered) - low + 1
        rows = Transitions(np.empty(0), ranges(low, lengths), lengths)
        x = levels[rows.target] - rows.by_entry(delivered)
        rest = np.maximum(rows.by_entry(stock) - np.maximum(x, 0), 0)
        some = np.flatnonzero((rest > 0) & rows.by_entry(lengths > 1))
        surplus = np.maximum(-x, 0.0)
        if len(some):
            case = rows.by_entry(self.case)[some]
            surplus[some] += repeated_sum(1, mean[:, None], self.dispersion, case, rest[some])[:, 0]
        above = np.append(-np.diff(surplus) / np.maximum(np.diff(x), 1), 0.0).clip(0, 1)
        above[rows.starts + lengths - 1] = 0.0
        from_here = np.roll(above, 1)
        from_here[rows.starts] = 1.0
        return rows._replace(probability=np.maximum(from_here - above, 0.0))

    def _on_every_level(self, stock: Ints, empty: Ints) -> Transitions:
        case = self.case
        most, table = _by_falling_demand(self.demand.sum(axis=1), self.dispersion, int(stock.max()))
        first = table.starts
        # A row is the end of its case's table. Its first entry takes all that sells out.
        skipped = np.clip(most[case] - stock, 0, table.lengths[case] - 1)
        lengths, start = table.lengths[case] - skipped, first[case] + skipped
        entry = ranges(start, lengths)
        left = Transitions(table.probability.take(entry), entry, lengths, is_tidy=True)
        left.target[:] += left.by_entry((empty + stock - (most + first)[case]).astype(np.int32))
        heads = left.starts
        # Each case adds up to exactly 1, so taking that off starts the running sum afresh.
        so_far = table.probability.copy()
        so_far[first[1:]] -= 1
        left.probability[heads] = np.cumsum(so_far)[start]
        left.target[heads] = np.maximum(left.target[heads], empty)
        return left


def _by_falling_demand(mean: Floats, dispersion: Floats, stock: int) -> tuple[Ints, Transitions]:
    """For each case, the most demand up to `stock`, and the probabilities from there down."""
    least, most = (np.minimum(each, stock) for each in likely_demands(mean, dispersion))
    count = most[:, None] - np.arange((most - least).max() + 1)
    table = probabilities(mean[:, None], dispersion, np.maximum(count, 0))
    table *= count >= least[:, None]
    table[:, 0] = 1 - repeated_sum(0, mean[:, None], dispersion, np.arange(len(most)), most)[:, 0]
    above = np.cumsum(table, axis=1)
    tail = _TAIL * np.clip(mean, 1, 10)[:, None]  # it keeps rows short
    kept = (above > tail) & (above - table < above[:, -1:] - tail)
    table /= (table * kept).sum(axis=1, keepdims=True)
    rows = Transitions(table[kept], count[kept], kept.sum(axis=1))
    return rows.target[rows.starts], rows.summing_exactly()


def entries_per_action(sales: Floats, states: States, dispersion: float = 0.0) -> float:
    """About how many transitions an action has over all inventories, on average over `sales`."""
    width, stock = 13 * np.sqrt(sales * (1 + dispersion * sales)) + 6, states.stock
    if dispersion:
        width = np.minimum(width, stock + 1)
    selling_out = np.minimum(width, stock) * stock / (4 * sales + width + stock)
    per_row = 1 + width * np.maximum(stock - sales, selling_out) / (stock + 1)
    if states.levels:
        per_row = 1.5 + 0.8 * per_row * len(states.levels) / (stock + 1)
    knots = 2 if states.belief else 1
    return states.most_branches * knots * states.inventories * per_row.mean()
