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
from upsell_mdp.mdp.states import GRAIN, States, Transitions, ranges

_TAIL = 1e-11  # the probability left out at either end, for each expected sale up to ten
_GRID_SCORE = 4.5  # on a stock grid, what is rarer than this normal score joins the nearest level
_SLIGHT = 1e-5  # a day's demand, in standard deviations, below which a fall would be rounding
_MANY_MEANS = 500  # with so many, the overhead of a step in a loop is small beside its work
_MOST_MEAN = 600  # up to here P(N = 0), which is at least exp(-Q), is far from underflow


def likely_demands(mean: Any, dispersion: Any, score: float = 7.2) -> tuple[Ints, Ints]:
    """The least and the most demand, but for a probability below exp(-score^2 / 2) (Bernstein)."""
    spread = score * np.sqrt(mean * (1 + dispersion * mean))
    most = mean + spread + score**2 / 2 * (1 / 3 + dispersion * mean)
    return np.maximum(mean - spread, 0).astype(int), np.ceil(most).astype(int)


def probabilities(mean: Floats, dispersion: Floats, count: Ints) -> Floats:
    """A table of P(N = count). `dispersion` has a value for each case, along the first axis."""
    # P(n) = (1 + v Q)^(-1/v) (Q / (1 + v Q))^n times the product over i < n of (1 + v i) / (i + 1).
    # Many cases have the same v, and a Poisson law is the limit of a tiny one.
    dispersion, mean = np.maximum(dispersion, 1e-30), np.maximum(mean, 1e-300)
    values, i = np.unique(dispersion), np.arange(count.max(initial=0) + 1)
    kind = values.searchsorted(dispersion).reshape(-1, *[1] * (mean.ndim - 1))
    if len(values) == 1:  # one row of products then serves the whole table, with no copy by case
        kind = kind[:1]
    terms = np.log1p(values[:, None] * i)
    products = terms.cumsum(axis=1) - terms - special.gammaln(i + 1)
    growth = np.log1p(values[kind] * mean)
    logs: Floats = (np.log(mean) - growth) * count
    logs -= growth / values[kind]
    logs += products.take(kind * len(i) + count)
    return np.exp(logs, out=logs)


def repeated_sum(order: int, mean: Floats, dispersion: Floats, case: Ints, stock: Ints) -> Floats:
    """(rows, times): F_order at each row's stock, for the means (cases, times)."""
    top = max(int(stock.max()), 1)
    if len(mean) * top > 25 * len(case):  # a closed form costs as much as 25 entries of a table
        return _closed_form(order, mean[case], dispersion[case, None], stock[:, None])
    if mean.size >= _MANY_MEANS and mean.max() <= _MOST_MEAN:
        return _by_recursion(order, mean, dispersion[:, None], top)[stock, case]
    table = probabilities(mean[..., None], dispersion, np.arange(top))
    for _ in range(order + 1):
        np.cumsum(table, axis=-1, out=table)
    return table[case, :, stock - 1] * (stock > 0)[:, None]


def _by_recursion(order: int, mean: Floats, dispersion: Floats, top: int) -> Floats:
    """(stocks, cases, times): F_order from 0 to `top`, a stock at a time for all means at once.

    It needs no logarithms, since P(n + 1) / P(n) = Q (1 + v n) / ((1 + v Q) (n + 1)).
    """
    dispersion = np.maximum(dispersion, 1e-30)
    chance = np.exp(-np.log1p(dispersion * mean) / dispersion)
    odds = mean / (1 + dispersion * mean)
    growth = odds * dispersion
    table, sums = np.zeros((top + 1, *mean.shape)), np.zeros((order + 1, *mean.shape))
    for n in range(top):
        sums[0] += chance
        for j in range(order):
            sums[j + 1] += sums[j]
        table[n + 1] = sums[order]
        chance *= (odds + growth * n) * (1 / (n + 1))
    return table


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
        means[self.stock == 0] = 0.0
        so_far, more = self.demand.cumsum(axis=1), 1 + self.dispersion
        most = likely_demands(so_far[:, -1] * more, self.dispersion / more)[1]
        (rows,) = np.nonzero((self.stock <= most[self.case]) & (self.stock > 0))
        if not len(rows):
            return means
        case, stock = self.case[rows], self.stock[rows]
        at_night = repeated_sum(order + 1, so_far, self.dispersion, case, stock)
        at_first = stock * (stock + 1) / 2 if order else stock  # before any demand
        slight = self.demand <= _SLIGHT * np.sqrt(so_far + 1)
        falls = np.column_stack([at_first, at_night[:, :-1]]) - at_night
        found = falls / np.where(slight, 1.0, self.demand)[case]
        if slight.any():
            by_noon = (so_far - self.demand / 2) * more[:, None]
            at_noon = repeated_sum(order, by_noon, self.dispersion / more, case, stock)
            found = np.where(slight[case], at_noon, found)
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
        """A row has the likely sales from the most down. The most takes all higher demand too.

        Every probability is a multiple of `GRAIN`, so that each row adds up to exactly 1.
        """
        mean = self.demand.sum(axis=1)
        least, most = np.minimum(likely_demands(mean, self.dispersion), stock.max())
        count = least[:, None] + np.arange((most - least).max() + 1)
        table = np.ceil(probabilities(mean[:, None], self.dispersion, count) / GRAIN) * GRAIN
        # Leave out both tails, which keeps the rows short.
        tail = _TAIL * np.minimum(mean + 1, 10)[:, None]
        is_rare = table.cumsum(axis=1) <= tail
        table[is_rare] = 0.0
        below = table.cumsum(axis=1) - table
        fewest = least + is_rare.sum(axis=1)
        most = np.minimum(least - 1 + (below < 1 - 2 * tail).sum(axis=1), most)

        case = self.case
        sold = np.minimum(most[case], stock)
        lengths = np.maximum(sold - fewest[case], 0) + 1
        # The tables are read backward, since a row's next states must rise.
        start = table.size - 1 - (case * table.shape[1] + np.maximum(sold - least[case], 0))
        entry = ranges(start, lengths)
        rows = Transitions(np.flip(table).take(entry), entry, lengths, is_tidy=True)
        rows.probability[rows.starts] = 1 - np.flip(below).take(start)
        rows.target[:] += rows.by_entry((empty + stock - sold - start).astype(np.int32))
        return rows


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
