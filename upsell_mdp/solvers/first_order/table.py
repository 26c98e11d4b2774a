"""One period's gain as a tabulated function of the marginal value.

With unlimited regular stock the best gain g is a convex function of the marginal value m alone, and
its slope is minus the probability of a sale. With finitely many offers it is piecewise linear, and
the knots are its kinks. Otherwise, writing g = (g - m g'/2) + m g'/2 and interpolating both
brackets linearly is exact for parabolas, so one complex `np.interp` gives third-order accuracy.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.menus import Menu
from upsell_mdp.solvers.first_order.pricing import Pricing

_FIRST_KNOTS, _MOST_PARTS, _MOST_ROUNDS = 48, 32, 60
_PIECE = 200_000  # marginal values times audiences whose prices are held at once
NARROWEST = 1e-13
"""No cell narrower than this share of the table is split."""


class GainTable:
    """The best gain of a batch of one, and its offers.

    Args:
        pricing: The period's problem.
        rates: (audiences,).
        batch: The market.
        tolerance: On the trapezoid rule's relative defect. Interpolation errs a tenth as much, and
            to either side.
    """

    def __init__(self, pricing: Pricing, rates: Floats, batch: Batch, tolerance: float) -> None:
        self.pricing, self._rates, self._tolerance = pricing, rates[:, None, None], tolerance
        self._rare = 0.1 / batch.layout.periods  # a sale less likely needs no relative accuracy
        low, high = batch.marginal_values
        # Uneven ends keep a kink from the exact middle of a cell, where the defect misses it.
        high += ((high - low) or 1.0) / 97.3
        if isinstance(pricing, Menu):
            knots, gain, chance = pricing.envelope(rates, low, high)
        else:
            further = _kinks if pricing.is_linear else self._further_knots
            knots = np.linspace(low, high, _FIRST_KNOTS)
            gain, chance = self._solve(knots)
            for _ in range(_MOST_ROUNDS):
                if not len(extra := further(knots, gain, chance)):
                    break
                knots, (gain, chance) = with_knots(knots, (gain, chance), extra, self._solve(extra))
        self.knots, self.most_sales = knots, float(chance.max())
        self._parts = gain if pricing.is_linear else (gain + knots * chance / 2) - 0.5j * chance

    def at_best(self, marginal: Floats, measure: Callable[[Floats, Floats], Floats]) -> Floats:
        """`measure` of the gain and net prices at each marginal value, joined along axis 1."""
        step = max(_PIECE // len(self._rates), 1)
        pieces = (marginal[None, at : at + step, None] for at in range(0, len(marginal), step))
        found = [measure(*self.pricing.best(self._rates, piece)) for piece in pieces]
        return np.concatenate(found, axis=1)[..., 0]

    def _solve(self, marginal: Floats) -> Floats:
        """The gain and the probability of a sale."""

        def with_sales(gain: Floats, prices: Floats) -> Floats:
            return np.array([gain, (self._rates * self.pricing.acceptance(prices)).sum(axis=0)])

        return self.at_best(marginal, with_sales)

    def _further_knots(self, knots: Floats, gain: Floats, chance: Floats) -> Floats:
        """Knots that split each cell in which the gain is too far from a parabola."""
        width = knots[1:] - knots[:-1]
        defect = np.abs(gain[1:] - gain[:-1] + width * (chance[:-1] + chance[1:]) / 2)
        size = np.abs(gain) + np.abs(knots) * (chance + min(self._rare, 1e-3 * chance[0]))
        allowed = self._tolerance * (np.maximum(size[:-1], size[1:]) + 1e-7 * size.max()) + 1e-300
        cell = np.flatnonzero((defect > allowed) & (width > NARROWEST * (knots[-1] - knots[0])))
        if not len(cell):
            return knots[:0]
        parts = np.minimum(1.3 * np.cbrt(defect[cell] / allowed[cell]), _MOST_PARTS)
        # Tangents that meet far from the middle show a kink: put a knot on either side of it.
        meet = _meeting(knots, gain, chance, cell)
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
    """`factor` times a gain whose intercept and slope are the real and imaginary `parts`.

    It takes the marginal values that choose the offers and, if they differ, those that a sale
    gives up. Both are before `unit_cost`.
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
    """The knots and the rows of figures at them, after adding some."""
    knots, place = np.unique(np.append(knots, extra), return_index=True)
    return knots, np.hstack([known, found])[:, place]


def split(knots: Floats, cell: Ints, parts: Floats) -> Floats:
    """The knots that cut each cell into at least so many equal parts."""
    extra = np.ceil(parts).astype(int) - 1
    position = np.arange(extra.sum()) - np.repeat(extra.cumsum() - extra, extra) + 1
    share, cell = position / np.repeat(extra + 1, extra), np.repeat(cell, extra)
    return knots[cell] + (knots[cell + 1] - knots[cell]) * share


def _meeting(knots: Floats, gain: Floats, chance: Floats, cell: Ints) -> Floats:
    """Where the tangents at the ends of each cell meet, as a share of its width."""
    fall = (gain[cell] - gain[cell + 1]) / (knots[cell + 1] - knots[cell])
    turn = np.maximum(chance[cell] - chance[cell + 1], 1e-200)
    return np.clip((fall - chance[cell + 1]) / turn, 0, 1)


def _kinks(knots: Floats, gain: Floats, chance: Floats) -> Floats:
    """For a piecewise linear gain, where the tangents meet, if that is below the chord."""
    width, meet = np.diff(knots), _meeting(knots, gain, chance, np.arange(len(knots) - 1))
    gap = meet * (1 - meet) * width * (chance[:-1] - chance[1:])
    size = np.abs(gain) + np.abs(knots) * chance
    return (knots[:-1] + width * meet)[gap > 1e-13 * (size[:-1] + size[1:])]
