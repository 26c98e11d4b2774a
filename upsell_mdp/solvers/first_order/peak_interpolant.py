"""The price and height of each peak of each mixture's gain, interpolated in m.

The static search asks for the same peaks millions of times. By the envelope theorem, a peak's
height has the slope -W(p), so cubic Hermite interpolation gives it to about 1e-9. Cells where it
does not, such as those in which a peak appears or meets a kink, hold NaN: the caller solves those.
"""

from functools import cached_property

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.solvers.first_order.demand import DemandCurves

_CELLS = 192  # enough that few hold NaN; even, since cells are checked in pairs
_TOLERANCE = 3e-8  # on a pair taken as one cell; each half errs about a sixteenth as much
_CHUNK = 64  # mixtures tabulated at once, which bounds the memory used


class PeakInterpolant:
    """The peaks of `mixtures` for marginal values from `low` to `high`, tabulated on first use."""

    def __init__(self, demand: DemandCurves, mixtures: Ints, low: float, high: float) -> None:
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
        for branch in self._coefficients:
            price, height = (_polynomial(powers, cell, part) for powers in (branch[:2], branch[2:]))
            np.maximum(gain, np.where(price >= below, gain, height), out=gain)

    @cached_property
    def _coefficients(self) -> Floats:
        """(branches, coefficients, cells): a line for the price, then a cubic for the height."""
        blocks = np.array_split(self._mixtures, -(-len(self._mixtures) // _CHUNK))
        powers = np.concatenate([self._tabulated(block[:, None]) for block in blocks], axis=2)
        occurs = ~np.isinf(powers[:, 1]).all(axis=(1, 2))
        powers = np.pad(powers[occurs], [(0, 0), (0, 0), (0, 0), (1, 1)], constant_values=np.nan)
        return powers.reshape(*powers.shape[:2], -1)

    def _tabulated(self, mixture: Ints) -> Floats:
        demand, knots = self._demand, self._knots
        price, height = demand.peaks(mixture, knots[None])
        height[np.isinf(height)] = np.nan
        accept = demand.acceptance(price, mixture)
        slope = -self._width * accept
        rise, left, right = np.diff(height), slope[..., :-1], slope[..., 1:]
        line = np.diff(price), price[..., :-1]
        cubic = left + right - 2 * rise, 3 * rise - 2 * left - right, left, height[..., :-1]
        powers = np.array([*line, *cubic])
        revenue = accept * (price + np.abs(knots))
        powers[:, ~_is_cubic(height, slope, revenue)] = np.nan
        absent = ~demand.has_peak(mixture, knots[None, :-1], knots[None, 1:])
        powers[:, absent] = np.array([0, np.inf, 0, 0, 0, 0])[:, None]
        return powers.swapaxes(0, 1)


def _is_cubic(height: Floats, slope: Floats, size: Floats) -> Bools:
    """For each cell: whether the cubic over its pair has the right height and slope midway."""
    left, middle, right = np.s_[..., :-2:2], np.s_[..., 1::2], np.s_[..., 2::2]
    off = (height[left] + height[right]) / 2 + (slope[left] - slope[right]) / 4 - height[middle]
    tilt = 0.75 * (height[right] - height[left]) - (slope[left] + slope[right]) / 4 - slope[middle]
    allowed = _TOLERANCE * (size[middle] + 1e-3 * size.max(axis=-1, keepdims=True))
    return np.repeat(np.abs(off) + np.abs(tilt) <= allowed, 2, axis=-1)


def _polynomial(powers: Floats, cell: Ints, part: Floats) -> Floats:
    """Horner's rule, the highest power first."""
    value = powers[0].take(cell)
    for term in powers[1:]:
        value *= part
        value += term.take(cell)
    return value
