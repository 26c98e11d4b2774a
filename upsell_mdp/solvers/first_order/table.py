"""One period's best gain as a tabulated function of the marginal value.

With unlimited regular stock the gain g is a convex function of the marginal value m alone, and
its slope is minus the chance of a sale. Writing g = (g - m g'/2) + m g'/2 and interpolating both
brackets linearly is exact for parabolas, so one complex `np.interp` gives third-order accuracy.
Knots crowd in where the best peak switches.
"""

from functools import cached_property

import numpy as np

from upsell_mdp.model.distributions import Floats
from upsell_mdp.solvers.first_order.pricing import Pricing

_TOLERANCE = 1e-8  # on the trapezoid rule's relative defect; interpolation errs a tenth as much
_FIRST_KNOTS, _MOST_PARTS, _MOST_ROUNDS = 48, 32, 12
_CHUNK = 60_000  # marginal values times audiences in one call


class GainTable:
    """The gain for `rates`, (audiences,), over a range of marginal values."""

    def __init__(self, pricing: Pricing, rates: Floats, low: float, high: float) -> None:
        self._pricing, self._rates = pricing, rates[:, None, None]
        # Uneven ends keep a kink from the exact middle of a cell, where the defect misses it.
        span = (high - low) or 1.0
        knots = np.linspace(low, high + span / 97.3, _FIRST_KNOTS)
        gain, chance = self._solve(knots)
        for _ in range(_MOST_ROUNDS):
            extra = _further_knots(knots, gain, chance)
            if not len(extra):
                break
            order = np.argsort(knots := np.append(knots, extra))
            knots = knots[order]
            gain, chance = np.hstack([(gain, chance), self._solve(extra)])[:, order]
        self._knots = knots
        self._parts = (gain + knots * chance / 2) - 1j * chance / 2

    def _best(self, marginal: Floats) -> list[tuple[Floats, Floats]]:
        pieces = np.array_split(marginal, -(-len(marginal) * len(self._rates) // _CHUNK))
        return [self._pricing.best(self._rates, piece[None, :, None]) for piece in pieces]

    def _solve(self, marginal: Floats) -> Floats:
        """The gain and the chance of a sale."""
        pricing, results = self._pricing, []
        for gain, prices in self._best(marginal):
            chance = (self._rates * pricing.demand.acceptance(prices, pricing.mixture)).sum(axis=0)
            results.append((gain[:, 0], chance[:, 0]))
        return np.hstack(results)

    def gain(self, marginal: Floats) -> Floats:
        """The gain at each marginal value."""
        parts = np.interp(marginal, self._knots, self._parts)
        gain = parts.imag * marginal
        gain += parts.real
        return gain

    @cached_property
    def _prices(self) -> Floats:
        prices = np.hstack([prices[..., 0] for _, prices in self._best(self._knots)])
        return np.ascontiguousarray(self._pricing.demand.snapped(prices).T)

    def prices(self, marginal: Floats) -> Floats:
        """(marginal values, audiences): the best prices, interpolated except across a jump."""
        place = np.interp(marginal, self._knots, np.arange(len(self._knots)))
        cell = np.minimum(place.astype(int), len(self._knots) - 2)
        left = self._prices[cell]
        change = self._prices[cell + 1] - left
        width = self._knots[cell + 1] - self._knots[cell]
        jumps = np.abs(change).max(axis=1) > 1e3 * width
        return left + change * np.where(jumps, np.rint(place - cell), place - cell)[:, None]


def _further_knots(knots: Floats, gain: Floats, chance: Floats) -> Floats:
    """Knots that split each cell in which the gain is too far from a parabola."""
    width = np.diff(knots)
    defect = np.abs(np.diff(gain) + width * (chance[:-1] + chance[1:]) / 2)
    size = np.abs(gain) + np.abs(knots) * chance
    allowed = _TOLERANCE * (np.maximum(size[:-1], size[1:]) + 1e-7 * size.max()) + 1e-300
    parts = np.minimum(np.ceil(1.3 * np.cbrt(defect / allowed)), _MOST_PARTS).astype(int)
    extra = np.where((defect > allowed) & (width > 1e-13 * np.abs(knots[1:])), parts - 1, 0)
    cell = np.repeat(np.arange(len(width)), extra)
    position = np.arange(len(cell)) - (np.cumsum(extra) - extra)[cell] + 1
    return knots[cell] + width[cell] * position / parts[cell]
