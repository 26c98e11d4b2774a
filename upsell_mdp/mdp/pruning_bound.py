"""A bound on what action pruning loses in a review period.

An action is a point (q, r): its expected sales and payoff with endless stock. With y units, Poisson
demand N of mean q, and V the next review's values, it is worth

    Q(q, r) = r tau(q) + W(q),   tau(q) = E[min(N, y)] / q,   W(q) = E[V((y - N)+)] - holding cost.

A dropped action lies between kept ones, (q1, r1) and (q2, r2), with w = q2 - q1. It beats the
better of the two by at most the sum of

    height      how far its r is above their chord, since tau <= 1;
    curvature   K w^2 / 8, where K bounds -g'' for g(q) = m q tau(q) + W(q), at its mean price m;
    mean price  (q1 r2 - q2 r1)+ w / (max(q2, 2) max(q2, 4 q1)), as g charges m at both ends.

Height. Actions that were never listed lie under the tangents of the hull, so those count as well.

Curvature. For Poisson N, the second derivative of E[f(N)] in q is the expected second difference of
f. So with D(k) = V(k) - V(k - 1), and h the cost of holding a unit for the period,

    -g''(q) = P(N = y - 1) (m - D(1)) + sum_k P(N = y - 1 - k) (D(k) - D(k + 1)) + holding,

whose last term is at most h times the largest Poisson probability. At mean x, none is above
1 / sqrt(2 e x). The mean price m lies between r1 / q1 and r2 / q2.

Mean price. With q = q1 + s w, the chord of g rises by

    s (1 - s) / q * (q1 r2 - q2 r1) (tau(q1) - tau(q2)),

which is bounded because q >= max(q1, s q2), -1/2 <= tau' <= 0, and q tau(q) rises.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.dtypes import Floats


def peak_probability(mean: Any, stock: float = math.inf) -> Any:
    """A bound on P(N = n), for all n <= `stock` and all Poisson N of this `mean` or a higher one.

    It is the least of 1, 1 / sqrt(2 e mean), and Chernoff's bound on P(N <= stock). The stock is
    at least 1.
    """
    mean = np.maximum(mean, 0.5 / math.e)
    chernoff = np.exp(-(np.maximum(mean - stock, 0) ** 2) / (2 * mean))
    return np.minimum(1 / np.sqrt(2 * math.e * mean), chernoff)


@dataclass(frozen=True)
class Tolerance:
    """How close together the kept actions must be. They are chosen before V is known.

    Attributes:
        stock: The opening stock.
        spread: The range of prices and opportunity costs, plus a unit's holding cost for the
            season. For concave V, K is at most this times the largest Poisson probability.
        curvature_loss: The money that the curvature term may come to.
    """

    stock: int
    spread: float
    curvature_loss: float

    def curvature(self, sales: Any) -> Any:
        """K, for expected sales of `sales` or more."""
        return self.spread * peak_probability(sales, self.stock)

    def curvature_losses(self, sales: Floats) -> Floats:
        """K w^2 / 8 between each two neighbours of `sales`, which fall."""
        return self.curvature(sales[1:]) * np.diff(sales) ** 2 / 8


class Gaps(NamedTuple):
    """The pairs of neighbouring kept actions between which others were dropped."""

    start: Floats
    """(gaps, 2): the points (q1, r1)."""
    end: Floats
    """(gaps, 2): the points (q2, r2)."""
    height: Floats
    """(gaps,): the most that a dropped action is above the chord."""

    def loss(self, later: Floats, holding: float) -> float:
        """The most that any state loses in this period: the module's bound, at the worst gap.

        Args:
            later: (memories, stock + 1): V, in this period's money.
            holding: h.
        """
        with np.errstate(invalid="ignore"):  # V is -inf where constraints cannot be kept
            marginal = np.nan_to_num(np.diff(later), nan=0.0, posinf=0.0, neginf=0.0)
        if not (len(self.height) and marginal.size):
            return 0.0
        (q1, r1), (q2, r2) = self.start.T, self.end.T
        w, peak = q2 - q1, peak_probability(q1, stock=marginal.shape[1])

        m = np.maximum(r1 / np.maximum(q1, 1e-100), r2 / q2)  # along a chord, r / q is monotone
        sell_out = peak * np.maximum(m - marginal[:, 0].min(), 0)
        falls = np.maximum(-np.diff(marginal), 0)
        concavity = np.minimum(falls.max(initial=0), peak * falls.sum(axis=1).max())
        curvature = (sell_out + concavity + holding * peak_probability(q1)) * w**2 / 8

        mean_price = np.maximum(q1 * r2 - q2 * r1, 0) * w / np.maximum(q2, 2)
        mean_price /= np.maximum(q2, 4 * q1)
        return float((self.height + curvature + mean_price).max())


def timing_loss(direct: Floats, upsells: Floats, mean_prices: tuple[float, float]) -> float:
    """An allowance for a period whose days differ in more than the amount of traffic.

    Let A(t) and R(t) be an action's expected sales and payoff up to day t, and m = r / q. Q(q, r)
    takes R(t) = m A(t), so if stock runs out at t it is off by R(t) - m A(t). For any s(t) that is

        (R(t) - s(t) r) - m (A(t) - s(t) q),

    a sum over audiences, so each audience's worst offer bounds it without listing the actions.
    Here s(t) is the share of all offers' sales made by day t, and m is at either end of
    `mean_prices`. Stock runs out once, so a season has this error twice: for the optimal policy,
    and for the pruned one. `direct` and `upsells` are the tables of `Points`, day by day.
    """
    sold = np.cumsum(direct[0].sum(axis=1) + upsells[0].sum(axis=(1, 2, 3)))
    share, worst = sold / (sold[-1] or 1), 0.0

    def error(table: Floats, m: float) -> Floats:
        so_far = np.cumsum(table[1] - m * table[0], axis=0)
        return np.abs(so_far - np.multiply.outer(share, so_far[-1]))

    for m in mean_prices:
        errors = error(direct, m) + error(upsells, m).max(axis=3).sum(axis=1)
        worst = max(worst, float(errors.max()))
    return 2 * worst
