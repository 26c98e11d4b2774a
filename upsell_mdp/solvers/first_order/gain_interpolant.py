"""One period's best gain G(m), interpolated between knots.

With unlimited regular stock, G is a convex function of m alone, and -G' is the probability of a
sale. With finitely many offers it is piecewise linear, and the knots are its kinks. Otherwise write

    G = A + m B,   A = G - m G' / 2,   B = G' / 2.

Where G is a parabola, A and B are linear. So one `np.interp` of A + iB has third-order accuracy.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.finite import FiniteDiscounts
from upsell_mdp.solvers.first_order.pricing import Pricing

_CHUNK = 200_000  # values of m times audiences priced at once, which bounds the memory used
NARROWEST = 1e-13
"""No cell narrower than this share of the range is split: rounding would hide its shape."""


class GainInterpolant:
    """G(m) and the best net prices, for a batch of one.

    Args:
        pricing: The period's problem.
        rates: (audiences,).
        batch: The market.
        tolerance: On a cell's *defect*: the relative error of the trapezoid rule for the integral
            of G', which is 0 for a parabola. Interpolation errs a tenth as much, to either side.
    """

    def __init__(self, pricing: Pricing, rates: Floats, batch: Batch, tolerance: float) -> None:
        self.pricing, self._rates, self._tolerance = pricing, rates[:, None, None], tolerance
        self._rare = 0.1 / batch.layout.periods  # a sale less likely needs no relative accuracy
        low, high = batch.marginal_values
        # Uneven ends keep a kink from the exact middle of a cell, where the defect misses it.
        high += ((high - low) or 1.0) / 97.3
        if isinstance(pricing, FiniteDiscounts):
            knots, gain, sales = pricing.envelope(rates, low, high)
        else:
            further = _kinks if pricing.is_linear else self._further_knots
            knots = np.linspace(low, high, 48)
            gain, sales = self._solve(knots)
            for _ in range(60):  # a safeguard: refinement ends when no cell needs a knot
                if not len(extra := further(knots, gain, sales)):
                    break
                knots, (gain, sales) = with_knots(knots, (gain, sales), extra, self._solve(extra))
        self.knots, self.most_sales = knots, float(sales.max())
        self._parts = gain if pricing.is_linear else (gain + knots * sales / 2) - 0.5j * sales

    def at_best(self, marginal: Floats, measure: Callable[[Floats, Floats], Floats]) -> Floats:
        """`measure` of the gain and net prices at each marginal value, joined along axis 1."""
        step = max(_CHUNK // len(self._rates), 1)
        pieces = (marginal[None, at : at + step, None] for at in range(0, len(marginal), step))
        found = [measure(*self.pricing.best(self._rates, piece)) for piece in pieces]
        return np.concatenate(found, axis=1)[..., 0]

    def _solve(self, marginal: Floats) -> Floats:
        """G and the probability of a sale."""

        def with_sales(gain: Floats, prices: Floats) -> Floats:
            return np.array([gain, (self._rates * self.pricing.acceptance(prices)).sum(axis=0)])

        return self.at_best(marginal, with_sales)

    def _further_knots(self, knots: Floats, gain: Floats, sales: Floats) -> Floats:
        """Knots that split each cell in which the gain is too far from a parabola."""
        width = knots[1:] - knots[:-1]
        defect = np.abs(gain[1:] - gain[:-1] + width * (sales[:-1] + sales[1:]) / 2)
        size = np.abs(gain) + np.abs(knots) * (sales + min(self._rare, 1e-3 * sales[0]))
        allowed = self._tolerance * (np.maximum(size[:-1], size[1:]) + 1e-7 * size.max()) + 1e-300
        cell = np.flatnonzero((defect > allowed) & (width > NARROWEST * (knots[-1] - knots[0])))
        if not len(cell):
            return knots[:0]
        parts = np.minimum(1.3 * np.cbrt(defect[cell] / allowed[cell]), 32)
        # Tangents that meet far from the middle show a kink: put a knot on either side of it.
        meet = _tangents_meet(knots, gain, sales, cell)
        if not (kinked := np.abs(meet - 0.5) > 0.1).any():
            return split(knots, cell, parts)
        sides = np.clip(meet[kinked] + [[-1e-3], [1e-3]], 1e-4, 1 - 1e-4)
        beside = knots[cell[kinked]] + width[cell[kinked]] * sides
        return np.union1d(split(knots, cell, np.where(kinked, np.minimum(parts, 3), parts)), beside)

    def gain(self, factor: float, unit_cost: float) -> Callable[[Floats], Floats]:
        """`factor` times the gain, as a function of the marginal value before `unit_cost`."""
        if not self.pricing.is_linear:
            return interpolated_gain(self.knots, self._parts, factor, unit_cost)
        knots, parts = self.knots - unit_cost, factor * self._parts
        return lambda marginal: np.interp(marginal, knots, parts)

    @cached_property
    def _prices(self) -> Floats:
        """At the knots or, if they are kinks, between them."""
        knots, snapped = self.knots, self.pricing.demand.snapped
        marginal = (knots[:-1] + knots[1:]) / 2 if self.pricing.is_linear else knots
        return self.at_best(marginal, lambda _, prices: snapped(prices)).T.copy()

    def forget_prices(self) -> None:
        """Free the memory that `prices` has taken."""
        self.__dict__.pop("_prices", None)

    def prices(self, marginal: Floats) -> Floats:
        """(marginal values, audiences): the best net prices. A row is NaN where they jump."""
        knots = self.knots
        cell = np.searchsorted(knots[1:-1], marginal)
        prices, width = self._prices[cell], knots[cell + 1] - knots[cell]
        part = (marginal - knots[cell]) / width
        if self.pricing.is_linear:
            jumps = np.minimum(part, 1 - part) * width < 1e-10 * (knots[-1] - knots[0])
        else:
            right = self._prices[cell + 1]
            change = np.subtract(right, prices, out=np.zeros_like(right), where=right != prices)
            jumps = np.abs(change).max(axis=1) > 1e3 * width
            change[jumps] = 0.0
            prices += change * part[:, None]
        prices[jumps] = np.nan
        return prices


def interpolated_gain(
    knots: Floats, parts: Any, factor: float, unit_cost: float
) -> Callable[..., Floats]:
    """The function `factor` (A(m) + m' B(m)), where `parts` are A + iB at the knots.

    It takes m, at which the offers are chosen, and optionally m', which a sale really gives up and
    is otherwise m. Both are given less `unit_cost`.
    """
    knots, parts = knots - unit_cost, factor * parts
    parts += unit_cost * parts.imag

    def gain(marginal: Floats, actual: Floats | None = None) -> Floats:
        found = np.interp(marginal, knots, parts)
        total: Floats = found.imag * (marginal if actual is None else actual)
        total += found.real
        return total

    return gain


def with_knots(knots: Floats, known: Any, extra: Floats, found: Floats) -> tuple[Floats, Floats]:
    """The knots and the values `known` at them, merged with `extra` and the values `found`."""
    knots, place = np.unique(np.append(knots, extra), return_index=True)
    return knots, np.hstack([known, found])[:, place]


def split(knots: Floats, cell: Ints, parts: Floats) -> Floats:
    """The knots that cut each cell into at least so many equal parts."""
    extra = np.ceil(parts).astype(int) - 1
    position = np.arange(extra.sum()) - np.repeat(extra.cumsum() - extra, extra) + 1
    share, cell = position / np.repeat(extra + 1, extra), np.repeat(cell, extra)
    return knots[cell] + (knots[cell + 1] - knots[cell]) * share


def _tangents_meet(knots: Floats, gain: Floats, sales: Floats, cell: Ints) -> Floats:
    """Where the tangents at the ends of each cell meet, as a share of its width."""
    fall = (gain[cell] - gain[cell + 1]) / (knots[cell + 1] - knots[cell])
    turn = np.maximum(sales[cell] - sales[cell + 1], 1e-200)
    return np.clip((fall - sales[cell + 1]) / turn, 0, 1)


def _kinks(knots: Floats, gain: Floats, sales: Floats) -> Floats:
    """For a piecewise linear gain, where the tangents meet, if that is below the chord."""
    width, meet = np.diff(knots), _tangents_meet(knots, gain, sales, np.arange(len(knots) - 1))
    gap = meet * (1 - meet) * width * (sales[:-1] - sales[1:])
    size = np.abs(gain) + np.abs(knots) * sales
    return (knots[:-1] + width * meet)[gap > 1e-13 * (size[:-1] + size[1:])]
