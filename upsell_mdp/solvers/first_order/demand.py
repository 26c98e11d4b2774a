"""Every local maximum, or *peak*, of one audience's gain W(p) (p - m).

With the density w = -W', the gain's slope is w(p) (m - v(p)), where v(p) = p - W(p) / w(p) is the
virtual value. So it has a peak wherever v crosses m upward, and each rising *branch* of v holds at
most one. Bounds, kinks and atoms are jumps of v, so they are peaks like any other.

v is sampled once. A peak is then bracketed by a binary search for m along each branch, and polished
by Newton's method. A valuation factor scales p and v alike, so the same samples serve for all.
"""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.distributions import ATOM_WIDTH, Curves, Distribution, Scaled
from upsell_mdp.model.market import kinks, landmarks
from upsell_mdp.solvers.first_order.newton import local_maxima


class DemandCurves:
    """The curves W(p) of several mixtures of the same segments.

    Attributes:
        curves: The segments' reservation prices.
        mixes: (segments, mixtures): their shares.
        low: The lowest price allowed.
        high: The highest that is allowed and matters.
        rungs: The only prices that can be best, if they are few: a ladder, or the atoms of
            segments that are all discrete. There are then no peaks to find.
    """

    def __init__(
        self,
        curves: tuple[Distribution, ...],
        mixes: Floats,
        limits: Limits,
        factors: Floats,
        lowest: float,
    ) -> None:
        """`factors` are the valuation factors that `faded` may be given. m is at least `lowest`."""
        self.curves, self.mixes, self._limits = curves, mixes, limits
        self._factor, self._fades = 1.0, bool((factors != 1).any())
        least, most = float(factors.min()), float(factors.max())
        reach = Limits(min_price=limits.min_price / most, max_price=limits.highest_price / least)
        prices = landmarks(curves, reach)
        self.low, self.high = prices[0], prices[-1]
        self._scale = prices[len(prices) // 2] or 1.0
        self._corners = np.array(
            [self.low, *(k for k in kinks(curves) if self.low < k < self.high), self.high]
        )
        self._base, self.rungs = (curves, reach), None
        if limits.ladder is not None:
            self.rungs = self._corners = allowed_rungs(limits)
        elif all(curve.atoms for curve in curves):
            self.rungs = prices
        else:
            lowest = min(lowest / least, lowest / most)
            self._find_branches(self._with_corners(prices), lowest - 1e-6 * (self._scale - lowest))

    def faded(self, factor: float) -> "DemandCurves":
        """The demand at a time when every reservation price is multiplied by `factor`."""
        if not self._fades:
            return self
        faded, limits = copy(self), self._limits
        faded.curves = tuple(Scaled(curve, factor) for curve in self.curves)
        faded._factor, faded._scale = factor, factor * self._scale
        if limits.ladder is None:
            faded.low = limits.min_price
            faded.high = min(max(factor * self.high, faded.low), limits.max_price)
            faded._corners = faded._within_bounds(self._corners)
            faded.rungs = None if self.rungs is None else faded._within_bounds(self.rungs)
        return faded

    def _within_bounds(self, unfaded: Floats) -> Floats:
        return np.union1d(self.low, np.clip(self._factor * unfaded, self.low, self.high))

    @cached_property
    def scan(self) -> Floats:
        """Prices between which no mixture's gain has two peaks."""
        return self._with_corners(self._within_bounds(landmarks(*self._base, every=3)))

    @property
    def branches(self) -> int:
        """The most peaks that a mixture can have."""
        return len(self._from)

    def _with_corners(self, prices: Floats) -> Floats:
        """`prices`, with one on either side of each bound, kink and atom, where v jumps."""
        gap = 1e-14 * np.where(self._corners > 0, self._corners, self._scale)
        past = [atom * (1 + 2 * ATOM_WIDTH) for curve in self.curves for atom in curve.atoms]
        beside = np.concatenate([self._corners - gap, self._corners + gap, past])
        return np.union1d(prices, np.clip(beside, self.low, self.high))

    def _squash(self, value: Floats) -> Floats:
        """An increasing map into (-1, 1). Shifted by 3 each, all branches make one sorted array."""
        return np.arcsinh(value / self._scale) / 256

    def _find_branches(self, prices: Floats, floor: float) -> None:
        """Record the cells between `prices` on which v rises, and each branch's range of v.

        The `_cell` arrays run over all branches of all mixtures. `_from`, `_to` and `_offset` are
        (branches, mixtures): the squashed range, and the shift into `_cell_key`.
        """
        survival, density, _ = self.mixed(prices, self.mixes[..., None])
        with np.errstate(all="ignore"):
            virtual = np.where(survival > 1e-280, prices - survival / density, np.inf)
        keys = np.empty((len(virtual), len(prices) + 2))
        keys[:, 1:-1] = self._squash(np.clip(virtual, floor, 1e100 * self._scale))
        keys[:, 0], keys[:, -1] = self._squash(np.array(floor)), 1.0
        prices = np.concatenate([prices[:1], prices, prices[-1:]])

        change = np.diff(keys)
        mixture, cell = np.nonzero(change > 0)
        falls = np.cumsum(change < -1e-16, axis=1)[mixture, cell]
        starts = np.ones(len(cell), dtype=bool)
        starts[1:] = (np.diff(mixture) != 0) | (np.diff(falls) != 0)
        branch = np.cumsum(starts) - 1
        self._cell_key = keys[mixture, cell] + 3 * branch
        self._cell_rise = change[mixture, cell]
        self._cell_low, self._cell_high = prices[cell], prices[cell + 1]

        first, owner = np.flatnonzero(starts), mixture[starts]
        last = np.append(first[1:], len(cell)) - 1
        rank = np.arange(len(first)) - np.searchsorted(owner, owner)
        shape = rank.max() + 1, len(keys)
        self._from, self._to, self._offset = np.full(shape, 2.0), np.zeros(shape), np.zeros(shape)
        self._from[rank, owner] = keys[owner, cell[first]]
        self._to[rank, owner] = keys[owner, cell[last] + 1]
        self._offset[rank, owner] = 3 * np.arange(len(first))

    def mixed(self, price: Floats, shares: Floats) -> Curves:
        """W, w and w' of mixtures, whose `shares` have the segment as their first axis."""
        total = [shares[0] * part for part in self.curves[0].curves(price)]
        for share, curve in zip(shares[1:], self.curves[1:], strict=True):
            for running, part in zip(total, curve.curves(price), strict=True):
                running += share * part
        return total[0], total[1], total[2]

    def acceptance(self, price: Floats, mixture: Ints) -> Floats:
        """W(price), for each mixture."""
        parts = (self.mixes[j][mixture] * c.survival(price) for j, c in enumerate(self.curves))
        return np.asarray(sum(parts))

    def gain(self, price: Floats, shares: Floats, marginal: Floats) -> Curves:
        """The gain at `price`, with its slope and curvature."""
        survival, density, density_slope = self.mixed(price, shares)
        margin = price - marginal
        return survival * margin, survival - density * margin, -2 * density - density_slope * margin

    def has_peak(self, mixture: Ints, least: Floats, most: Floats) -> Bools:
        """Whether each branch, along a new first axis, has a peak in a range of marginal values."""
        begun = self._from[:, mixture] < self._squash(most)
        return begun & (self._squash(least) <= self._to[:, mixture])

    def peaks(self, mixture: Ints, marginal: Floats, below: Any = None) -> tuple[Floats, Floats]:
        """The price and gain of each peak, lowest price first, along a new first axis.

        Absent peaks have gain -inf. Peaks well above the price `below` may be left out.
        """
        key = self._squash(marginal)
        present = (self._from[:, mixture] < key) & (key <= self._to[:, mixture])

        def at(array: Any) -> Any:
            spread = np.empty(present.shape, dtype=array.dtype)
            spread[...] = array
            return spread.take(place)

        place = np.flatnonzero(present)
        target = (key + self._offset[:, mixture]).take(place)
        cell = self._cell_key.searchsorted(target, side="right") - 1
        marginal, mixture = at(marginal), at(mixture)
        if below is not None:
            wanted = np.flatnonzero(self._cell_low[cell] * self._factor < at(below))
            place, target, cell = place[wanted], target[wanted], cell[wanted]
            marginal, mixture = marginal[wanted], mixture[wanted]

        low, high = self._cell_low[cell], self._cell_high[cell]
        if self._fades:  # a peak beyond a bound moves onto it
            low, high = np.clip(self._factor * np.array([low, high]), self.low, self.high)
        part = np.minimum((target - self._cell_key[cell]) / self._cell_rise[cell], 1.0)
        price, gain = np.zeros(present.shape), np.full(present.shape, -np.inf)
        price.ravel()[place], gain.ravel()[place] = local_maxima(
            lambda p, which: self.gain(p, self.mixes.take(mixture[which], axis=1), marginal[which]),
            low + part * (high - low),
            low,
            high,
        )
        return price, gain

    def snapped(self, price: Floats) -> Floats:
        """`price`, with what lies within rounding of a bound or kink put exactly on it."""
        corner = nearest(self._corners, price)
        near = np.abs(price - corner) <= ATOM_WIDTH * np.where(corner > 0, corner, self._scale)
        return np.where(near, corner, price)


def allowed_rungs(limits: Limits) -> Floats:
    """The ladder's prices that are within the bounds."""
    rungs = np.array(limits.ladder, dtype=float)
    return rungs[limits.admit(rungs, rungs)]


def nearest(levels: Floats, values: Floats) -> Floats:
    """The one of the rising `levels` that is closest to each of `values`."""
    return levels[np.searchsorted((levels[:-1] + levels[1:]) / 2, values)]
