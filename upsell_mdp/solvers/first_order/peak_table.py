"""Each peak of each mixture's gain, tabulated against the marginal value.

The static search asks for the same peaks millions of times. A peak's height has slope minus its
chance of a sale, so cubic Hermite interpolation gives it to about 1e-9. Cells where it does not,
such as those in which a peak appears or meets a kink, hold NaN, and the caller solves those.
"""

from functools import cached_property

import numpy as np

from upsell_mdp.model.distributions import Bools, Floats, Ints
from upsell_mdp.solvers.first_order.demand import Demand

_CELLS = 192  # even: cells are checked in pairs
_TOLERANCE = 3e-8  # on a pair taken as one cell; each half errs about a sixteenth as much
_BLOCK = 64  # mixtures tabulated at once


class PeakTable:
    """The peaks of `mixtures` for marginal values from `low` to `high`, tabulated on first use."""

    def __init__(self, demand: Demand, mixtures: Ints, low: float, high: float) -> None:
        self._demand, self._mixtures = demand, np.unique(mixtures)
        self._width = ((high - low) or 1.0) / (_CELLS - 1)
        self._knots = low + self._width * (np.arange(_CELLS + 1) - 1e-9)

    def rows(self, mixture: Ints) -> Ints:
        """Where each mixture's cells begin. A cell of NaN stands at either end."""
        return np.searchsorted(self._mixtures, mixture) * (_CELLS + 2)

    def raise_to_peaks(self, gain: Floats, rows: Ints, marginal: Floats, below: Floats) -> None:
        """Raise `gain` to the height of each peak whose price is under `below`, or to NaN."""
        part = (marginal - (self._knots[0] - self._width)) / self._width
        cell = np.clip(part, 0, _CELLS + 1, out=part).astype(np.intp)
        part -= cell
        cell = cell + rows
        for branch in self._terms:
            price, height = (_polynomial(terms, cell, part) for terms in (branch[:2], branch[2:]))
            np.maximum(gain, np.where(price >= below, gain, height), out=gain)

    @cached_property
    def _terms(self) -> Floats:
        """(branches, terms, cells): a line for the price, then a cubic for the height."""
        blocks = np.array_split(self._mixtures, -(-len(self._mixtures) // _BLOCK))
        terms = np.concatenate([self._tabulated(block[:, None]) for block in blocks], axis=2)
        occurs = ~np.isinf(terms[:, 1]).all(axis=(1, 2))
        terms = np.pad(terms[occurs], [(0, 0), (0, 0), (0, 0), (1, 1)], constant_values=np.nan)
        return terms.reshape(*terms.shape[:2], -1)

    def _tabulated(self, mixture: Ints) -> Floats:
        demand, knots = self._demand, self._knots
        price, height = demand.peaks(mixture, knots[None])
        height[np.isinf(height)] = np.nan
        chance = demand.acceptance(price, mixture)
        slope = -self._width * chance
        rise, left, right = np.diff(height), slope[..., :-1], slope[..., 1:]
        line = np.diff(price), price[..., :-1]
        cubic = left + right - 2 * rise, 3 * rise - 2 * left - right, left, height[..., :-1]
        terms = np.array([*line, *cubic])
        revenue = chance * (price + np.abs(knots))
        terms[:, ~_is_cubic(height, slope, revenue)] = np.nan
        absent = ~demand.has_peak(mixture, knots[None, :-1], knots[None, 1:])
        terms[:, absent] = np.array([0, np.inf, 0, 0, 0, 0])[:, None]
        return terms.swapaxes(0, 1)


def _is_cubic(height: Floats, slope: Floats, size: Floats) -> Bools:
    """For each cell: whether the cubic over its pair has the right height and slope midway."""
    left, middle, right = np.s_[..., :-2:2], np.s_[..., 1::2], np.s_[..., 2::2]
    off = (height[left] + height[right]) / 2 + (slope[left] - slope[right]) / 4 - height[middle]
    tilt = 0.75 * (height[right] - height[left]) - (slope[left] + slope[right]) / 4 - slope[middle]
    allowed = _TOLERANCE * (size[middle] + 1e-3 * size.max(axis=-1, keepdims=True))
    return np.repeat(np.abs(off) + np.abs(tilt) <= allowed, 2, axis=-1)


def _polynomial(terms: Floats, cell: Ints, part: Floats) -> Floats:
    """Horner's rule, the highest power first."""
    value = terms[0].take(cell)
    for term in terms[1:]:
        value *= part
        value += term.take(cell)
    return value
