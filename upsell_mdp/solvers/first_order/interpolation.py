"""One period's best gain G(m) as a table, for a single market with unlimited regular stock.

G is then a convex function of one number, m, and many periods share it. The best offers at m bring
the expected payoff R(m), and sell a unit with probability S(m). So

    G(m) = R(m) - m S(m),    and by the envelope theorem    G'(m) = -S(m).

With finitely many offers G is piecewise linear, and the *knots* of its table are its kinks.
Otherwise write

    G = A + m B,    A = R - m S / 2,    B = -S / 2.

Where G is a parabola, A and B are linear. So one `np.interp` of A + iB has third-order accuracy.
Knots are added until every *cell* between two of them is accurate enough.

A policy without purchase information chooses its offers at the m of the market that it believes
in. In the true market they have another R(m) and S(m), and a sale gives up another m', so they gain
R(m) - m' S(m). That has the same form, with A = R and B = -S, though only second-order accuracy.
"""

from collections.abc import Callable
from copy import copy
from functools import lru_cache, partial
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.solvers.first_order.demand import Batch
from upsell_mdp.solvers.first_order.pricing import Pricing, split

FEW_TABLES = 8
"""Enough for a weekly pattern. The prices of so many tables are kept in memory."""
_NARROWEST = 1e-13  # of the range: rounding would hide the shape of a narrower cell
_TRUE_TOLERANCE = 5e-8  # of a cell's largest error, so that the true revenue is good to 1e-7


class Table:
    """The function A(m) + m' B(m), from A + iB at the knots. Real `parts` stand for B = 0."""

    def __init__(self, knots: Floats, parts: Any) -> None:
        self.knots, self._parts = knots, parts

    def gain(self, multiple: float, unit_cost: float) -> Callable[..., Any]:
        """A multiple of the gain, as a function of m and optionally m', which is otherwise m.

        It is called once a period, so it takes them less the unit cost, as differences of values.
        """
        knots, parts = self.knots - unit_cost, multiple * self._parts
        if np.isrealobj(parts):
            return partial(np.interp, xp=knots, fp=parts)
        parts += unit_cost * parts.imag

        def gain(marginal: Floats, actual: Floats | None = None) -> Floats:
            found = np.interp(marginal, knots, parts)
            total: Floats = found.imag * (marginal if actual is None else actual)
            total += found.real
            return total

        return gain


class GainTable(Table):
    """G(m) and the best net prices.

    Args:
        pricing: The period's problem.
        rates: (audiences, 1, 1).
        batch: The market, as a batch of one.
        tolerance: On a cell's *defect*: the relative error of the trapezoid rule for the integral
            of G', which is 0 for a parabola. Interpolation errs a tenth as much, to either side.

    Attributes:
        most_sales: The highest S(m).
    """

    def __init__(self, pricing: Pricing, rates: Floats, batch: Batch, tolerance: float) -> None:
        self.pricing, self.rates, self._tolerance = pricing, rates, tolerance
        self._rare = 0.1 / batch.layout.periods  # a sale less likely needs no relative accuracy
        low, high = batch.marginal_values
        # Uneven ends keep a kink from the exact middle of a cell, where the defect misses it.
        high += ((high - low) or 1.0) / 97.3
        further = _kinks if pricing.is_linear else self._where_not_a_parabola
        knots, payoff, sales = self._refined(np.linspace(low, high, 48), pricing, further)
        parts = payoff - knots * sales
        if not pricing.is_linear:
            parts = parts + (knots - 1j) * sales / 2
        super().__init__(knots, parts)
        self.most_sales = sales.max()

    def in_market(self, shares: Floats) -> Table:
        """What its offers gain where the audiences truly have `shares` (segments, audiences)."""
        market = copy(self.pricing)
        market.demand = copy(market.demand)
        market.demand.mixes = shares
        market.mixture = np.arange(len(self.rates)).reshape(self.rates.shape)
        knots, payoff, sales = self._refined(self.knots, market, self._where_not_straight)
        return Table(knots, payoff - 1j * sales)

    def _refined(
        self, knots: Floats, market: Pricing, further: Callable[[Floats, Floats, Floats], Floats]
    ) -> tuple[Floats, Floats, Floats]:
        """The knots with all that `further` asks for, and R and S in `market` at each."""

        def outcome(rates: Floats, marginal: Floats) -> Floats:
            prices = self.pricing.prices(rates, marginal)
            return (rates * market.outcome(prices)).sum(axis=1)

        def solved(marginal: Floats) -> Floats:
            return market.in_chunks(outcome, self.rates, marginal[None, :, None])[..., 0]

        payoff, sales = found = solved(knots)
        for _ in range(60):  # a safeguard: refinement ends when no cell needs a knot
            extra = further(knots, payoff, sales)
            if not extra.size:
                break
            knots, place = np.unique(np.append(knots, extra), return_index=True)
            payoff, sales = found = np.hstack([found, solved(extra)])[:, place]
        return knots, payoff, sales

    def _where_not_a_parabola(self, knots: Floats, payoff: Floats, sales: Floats) -> Floats:
        """Knots for each cell whose defect is too large. The defect falls as the width cubed."""
        gain = payoff - knots * sales
        width, meet = np.diff(knots), _tangents_meet(knots, gain, sales)
        defect = np.abs(np.diff(gain) + width * (sales[:-1] + sales[1:]) / 2)
        size = np.abs(gain) + np.abs(knots) * (sales + min(self._rare, 1e-3 * sales[0]))
        allowed = self._tolerance * (np.maximum(size[:-1], size[1:]) + 1e-7 * size.max())
        cell, excess = _too_coarse(knots, defect, allowed)
        # Tangents that meet far from the middle show a kink: put a knot on either side of it.
        is_kinked = np.abs(meet[cell] - 0.5) > 0.1
        kinked = cell[is_kinked]
        sides = np.clip(meet[kinked] + [[-1e-3], [1e-3]], 1e-4, 1 - 1e-4)
        parts = np.minimum(1.3 * np.cbrt(excess), np.where(is_kinked, 3, 32))
        return np.append(split(knots, cell, parts), knots[kinked] + width[kinked] * sides)

    def _where_not_straight(self, knots: Floats, payoff: Floats, sales: Floats) -> Floats:
        """Knots for each cell in which a straight line misses R or S by too much.

        With finitely many offers they are steps, so any change within a cell is an error.
        Otherwise a line misses by an eighth of the width times the change of slope, which is taken
        at the cell's calmer end, since a jump in the next cell is no fault of this one.
        """
        misses = np.diff([payoff, sales])
        if not self.pricing.is_linear:
            width = np.diff(knots)
            turns = np.pad(np.abs(np.diff(misses / width)), [(0, 0), (1, 1)], mode="edge")
            misses = np.minimum(turns[:, :-1], turns[:, 1:]) * width / 8
        in_payoff, in_sales = np.abs(misses)
        marginal, size = np.abs(knots[:-1]), np.abs(payoff[:-1])
        allowed = _TRUE_TOLERANCE * (size + marginal * sales[:-1] + 1e-3 * size.max())
        cell, excess = _too_coarse(knots, in_payoff + marginal * in_sales, allowed)
        return split(knots, cell, np.minimum(1.1 * np.sqrt(excess), 8))

    def prices(self, marginal: Floats) -> Floats:
        """(marginal values, audiences): the best net prices. A row is NaN where they jump."""
        knots, known = self.knots, _known_prices(self)
        cell = np.searchsorted(knots[1:-1], marginal)
        prices, past, width = known[cell], marginal - knots[cell], knots[cell + 1] - knots[cell]
        if self.pricing.is_linear:
            jumps = np.minimum(past, width - past) < 1e-10 * np.ptp(knots)
        else:
            right = known[cell + 1]
            change = np.subtract(right, prices, out=np.zeros_like(right), where=right != prices)
            jumps = np.abs(change).max(axis=1) > 1e3 * width
            change[jumps] = 0.0
            prices += change * (past / width)[:, None]
        prices[jumps] = np.nan
        return prices


@lru_cache(maxsize=FEW_TABLES)
def _known_prices(table: GainTable) -> Floats:
    """(knots, audiences): the best net prices at the knots or, if those are kinks, between them."""
    knots = table.knots
    marginal = (knots[:-1] + knots[1:]) / 2 if table.pricing.is_linear else knots
    return table.pricing.prices(table.rates, marginal[None, :, None])[..., 0].T.copy()


def _too_coarse(knots: Floats, error: Floats, allowed: Floats) -> tuple[Any, Floats]:
    """The cells that err by more than is allowed and can be split, and by how many times."""
    excess = error / (allowed + 1e-300)
    cell = np.flatnonzero((excess > 1) & (np.diff(knots) > _NARROWEST * np.ptp(knots)))
    return cell, excess[cell]


def _tangents_meet(knots: Floats, gain: Floats, sales: Floats) -> Floats:
    """Where the tangents to G at the ends of each cell meet, as a share of its width."""
    fall = -np.diff(gain) / np.diff(knots)
    turn = np.maximum(-np.diff(sales), 1e-200)
    return np.clip((fall - sales[1:]) / turn, 0, 1)


def _kinks(knots: Floats, payoff: Floats, sales: Floats) -> Floats:
    """For a piecewise linear G: where the tangents of a cell meet, if that is below its chord."""
    gain = payoff - knots * sales
    width, meet = np.diff(knots), _tangents_meet(knots, gain, sales)
    gap = meet * (meet - 1) * width * np.diff(sales)
    size = np.abs(gain) + np.abs(knots) * sales
    return (knots[:-1] + width * meet)[gap > 1e-13 * (size[:-1] + size[1:])]
