"""The demand in a batch of markets, and every local maximum, or *peak*, of an audience's gain.

With the density w = -W', the gain g(p) = W(p) (p - m) has the slope

    g'(p) = w(p) (m - v(p)),    where v(p) = p - W(p) / w(p) is the *virtual value*.

So g has a peak wherever v crosses m upward, and each rising *branch* of v holds at most one.
Bounds, kinks and atoms are jumps of v, so they are peaks like any other.

v is sampled once. A peak is then bracketed by a binary search for m along each branch, and polished
by Newton's method. A valuation factor scales p and v alike, so the same samples serve for all.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import SolverError
from upsell_mdp.mdp.states import States, distinct, labelled
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.distributions import ATOM_WIDTH, Curves, Distribution, Scaled
from upsell_mdp.model.market import Market, kinks, landmarks, opportunity_cost_range

FINE, ROUGH = 2e-5, 5e-4
"""Relative lengths of Newton's last step. The price then errs by about its square, and the height
of the peak by its cube, so the longer one will do where only the height is wanted."""


class DemandCurves:
    """The curves W(p) of several mixtures of the same segments.

    Args:
        curves: The segments' reservation prices.
        mixes: (segments, mixtures): their shares.
        limits: The bounds on prices, and any ladder.
        factors: The valuation factors that `faded` may be given.
        lowest: The least m that `peaks` may be given.

    Attributes:
        low: The lowest price allowed.
        high: The highest that is allowed and matters.
        rungs: The only prices that can be best, if they are few: a ladder, or the atoms of
            segments that are all discrete. There are then no peaks to find. Otherwise None.
        branches: The most peaks that a mixture can have.
    """

    def __init__(
        self,
        curves: tuple[Distribution, ...],
        mixes: Floats,
        limits: Limits,
        factors: Floats,
        lowest: float,
    ) -> None:
        self.curves, self.mixes, self._limits = curves, mixes, limits
        least, most = factors.min(), factors.max()
        self._factor, self._fades = 1.0, not least == most == 1
        # The prices that some factor brings within the bounds.
        reach = Limits(min_price=limits.min_price / most, max_price=limits.highest_price / least)
        self._unfaded = curves, reach
        prices = landmarks(curves, reach)
        self.low, self.high = prices[0], prices[-1]
        self._scale = prices[len(prices) // 2] or 1.0
        self._corners = np.unique(np.clip([0, *kinks(curves), np.inf], self.low, self.high))
        self.rungs = None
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
            faded.high = np.clip(factor * self.high, limits.min_price, limits.max_price)
            faded._corners = faded._within_bounds(self._corners)
            faded.rungs = None if self.rungs is None else faded._within_bounds(self.rungs)
        return faded

    def _within_bounds(self, unfaded: Floats) -> Floats:
        return np.union1d(self.low, np.clip(self._factor * unfaded, self.low, self.high))

    @cached_property
    def scan(self) -> Floats:
        """Prices between which no mixture's gain has two peaks."""
        return self._with_corners(self._within_bounds(landmarks(*self._unfaded, every=3)))

    def _with_corners(self, prices: Floats) -> Floats:
        """`prices`, with one on either side of each bound, kink and atom, where v jumps."""
        gap = 1e-14 * np.where(self._corners > 0, self._corners, self._scale)
        past = [atom * (1 + 2 * ATOM_WIDTH) for curve in self.curves for atom in curve.atoms]
        beside = np.concatenate([self._corners - gap, self._corners + gap, past])
        return np.union1d(prices, np.clip(beside, self.low, self.high))

    def snapped(self, price: Floats) -> Floats:
        """`price`, with what lies within rounding of a bound or kink put exactly on it."""
        corner = nearest(self._corners, price)
        near = np.abs(price - corner) <= ATOM_WIDTH * np.where(corner > 0, corner, self._scale)
        return np.where(near, corner, price)

    def acceptance(self, price: Floats, mixture: Ints) -> Floats:
        """W(price), for each mixture."""
        total: Any = 0.0
        for shares, curve in zip(self.mixes, self.curves, strict=True):
            total = total + shares[mixture] * curve.survival(price)
        return total

    def _mixed(self, price: Floats, mixture: Ints) -> Curves:
        """W, w and w', for each mixture."""
        first, *others = zip(self.mixes.take(mixture, axis=1), self.curves, strict=True)
        share, curve = first
        total: Any = [share * part for part in curve.curves(price)]
        for share, curve in others:
            for so_far, part in zip(total, curve.curves(price), strict=True):
                so_far += share * part
        return total

    def gain(self, price: Floats, mixture: Ints, marginal: Floats) -> Curves:
        """g, g' and g''."""
        survival, density, density_slope = self._mixed(price, mixture)
        margin = price - marginal
        return survival * margin, survival - density * margin, -2 * density - density_slope * margin

    def _key(self, value: Floats) -> Floats:
        """An increasing map of p, v or m into (-1, 1), which undoes any valuation factor."""
        return np.arcsinh(value / self._scale) / 256

    def _find_branches(self, prices: Floats, floor: float) -> None:
        """Record the *cells* between `prices` on which v rises, and each branch's range of v.

        The `_cell` arrays run over all branches of all mixtures. Each branch's keys are shifted by
        3 more than the last one's, so that together they make one sorted array. `_from`, `_to` and
        `_shift` are (branches, mixtures): a branch's range of keys, and its shift.
        """
        mixtures = np.indices(self.mixes.shape[1:]).T
        survival, density, _ = self._mixed(prices, mixtures)
        with np.errstate(all="ignore"):
            virtual = np.where(survival > 1e-280, prices - survival / density, np.inf)
        # At the bounds, v jumps from below every m and to above every m.
        keys = np.empty((len(virtual), len(prices) + 2))
        keys[:, 1:-1] = self._key(np.clip(virtual, floor, 1e100 * self._scale))
        keys[:, 0], keys[:, -1] = self._key(np.array(floor)), 1.0
        prices = np.concatenate([prices[:1], prices, prices[-1:]])

        rise = np.diff(keys)
        mixture, cell = at = np.nonzero(rise > 0)
        falls_before = np.cumsum(rise < -1e-16, axis=1)[at]
        starts = np.diff([mixture, falls_before], prepend=-1).any(axis=0)
        shift = 3 * np.cumsum(starts)
        self._cell_key, self._cell_rise = keys[at] + shift, rise[at]
        self._cell_low, self._cell_high = prices[cell], prices[cell + 1]
        self._cell_place = self._key(self._cell_low) + shift

        owner, ends = mixture[starts], np.roll(starts, -1)
        rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
        self.branches = rank.max() + 1
        table = np.full((3, self.branches, len(keys)), 2.0)  # an absent branch is above every key
        table[:, rank, owner] = keys[at][starts], keys[mixture, cell + 1][ends], shift[starts]
        self._from, self._to, self._shift = table

    def ceiling(self, mixture: Ints, price: Floats) -> Floats:
        """For each branch, a key of m above which its peak is not below `price`."""
        shift = self._shift[:, mixture]
        cell = self._cell_place.searchsorted(self._key(price) + shift) - 1
        return np.minimum(
            self._cell_key[cell] + self._cell_rise[cell] - shift + 1e-9, self._to[:, mixture]
        )

    def peaks(
        self, mixture: Ints, marginal: Floats, ceiling: Any = None, last_step: float = FINE
    ) -> tuple[Floats, Floats]:
        """The price and gain of each peak, lowest price first, along a new first axis.

        Absent peaks have the gain -inf. So have those above a `ceiling`, if one is given.
        `last_step` is as in `local_maxima`.
        """
        key = self._key(marginal)
        highest = self._to[:, mixture] if ceiling is None else ceiling
        present = (self._from[:, mixture] < key) & (key <= highest)
        place = np.flatnonzero(present)

        def of_peaks(array: Any) -> Any:
            spread = np.empty(present.shape, array.dtype)
            spread[...] = array
            return spread.take(place)

        target = (key + self._shift[:, mixture]).take(place)
        mixture, marginal = of_peaks(mixture), of_peaks(marginal)
        cell = self._cell_key.searchsorted(target, side="right") - 1
        low, high = self._cell_low[cell], self._cell_high[cell]
        if self._fades:  # a peak beyond a bound moves onto it
            low, high = np.clip(self._factor * np.array([low, high]), self.low, self.high)
        share = np.minimum((target - self._cell_key[cell]) / self._cell_rise[cell], 1.0)
        price, gain = np.zeros(present.shape), np.full(present.shape, -np.inf)
        price.ravel()[place], gain.ravel()[place] = local_maxima(
            lambda trial, which: self.gain(trial, mixture[which], marginal[which]),
            low + share * (high - low),
            low,
            high,
            last_step,
        )
        return price, gain


def local_maxima(
    local: Callable[[Floats, Any], Curves],
    price: Floats,
    low: Floats,
    high: Floats,
    last_step: float = FINE,
) -> tuple[Floats, Floats]:
    """A local maximum and its height in each of many brackets, starting from `price`.

    `local(price, which)` gives the value, slope and curvature of the functions indexed by `which`.
    Each rises at `low` and falls at `high`. A Newton step is taken while it at least halves the
    step before; otherwise the bracket is bisected. The method ends with a step that is shorter
    than the share `last_step` of the price, and short within the bracket too.
    """
    peak, height = np.empty_like(price), np.empty_like(price)
    which: Any = slice(None)
    width = high - low
    closed: Floats = 1e-13 * high
    short: Floats = last_step * np.minimum(50 * width, price)
    last_move = 2 * width
    for _ in range(300):  # a safeguard: bisection alone closes a bracket in under 50
        value, slope, curvature = local(price, which)
        rising, concave = slope > 0, curvature < 0
        low, high = np.where(rising, price, low), np.where(rising, high, price)
        with np.errstate(over="ignore"):
            target = price - slope / np.where(concave, curvature, -1.0)
        move: Floats = np.minimum(np.maximum(target, low), high) - price
        length = np.abs(move)
        converged = concave & (length <= short)
        final_move = move * converged
        peak[which], height[which] = price + final_move, value + slope * final_move / 2
        (open_,) = np.nonzero(~converged & (high - low > closed))
        if not open_.size:
            return peak, height
        which = open_ if isinstance(which, slice) else which[open_]
        move = np.where(concave & (2 * length <= last_move), move, (low + high) / 2 - price)
        brackets = price, move, low, high, short, closed
        price, move, low, high, short, closed = (each[open_] for each in brackets)
        price, last_move = price + move, np.abs(move)
    raise SolverError("Newton's method did not converge. Try --solver toolbox.")


_MARKET_FIELDS = "rates", "offer_costs", "salvage", "holding_cost", "unit_cost", "discount_factor"


@dataclass(frozen=True, eq=False)
class Batch:
    """The arrays of several markets, named as in `Market`, with the member as their last axis."""

    layout: Market
    """One of the markets, for what they all share."""
    states: States
    limits: Limits
    demand: DemandCurves
    """At a valuation factor of 1."""
    marginal_values: tuple[float, float]
    """Bounds on m."""
    audience: Any
    """For each audience of the markets, its index here. They differ only after `merged`."""
    mixture: Ints
    """(audiences, members): the audience's mixture in `demand`."""
    rates: Floats
    offer_costs: Floats
    salvage: Floats
    holding_cost: Floats
    unit_cost: Floats
    discount_factor: Floats

    @classmethod
    def of(cls, markets: Sequence[Market], states: States, limits: Limits) -> "Batch":
        """Stack markets that have the same season, distributions and valuation factors."""

        def stacked(name: str) -> Floats:
            arrays = np.array([getattr(market, name) for market in markets])
            return arrays.transpose(*range(1, arrays.ndim), 0).copy()

        layout, fields = markets[0], {name: stacked(name) for name in _MARKET_FIELDS}
        shares = stacked("segment_probabilities").swapaxes(1, 2)
        rows = np.concatenate(shares)
        first, mixture = distinct_rows(rows)
        prices = landmarks(layout.faded_reservation_prices, limits)
        low, high = opportunity_cost_range(markets, prices)
        low -= fields["unit_cost"].max()  # a fixed price may force sales below cost
        curves, factors = layout.reservation_prices, layout.valuation_factors
        demand = DemandCurves(curves, rows[first].T.copy(), limits, factors, low)
        mixture = mixture.reshape(shares.shape[:2])
        return cls(layout, states, limits, demand, (low, high), slice(None), mixture, **fields)

    @property
    def size(self) -> int:
        """The number of members."""
        return self.salvage.size

    def take(self, members: Ints) -> "Batch":
        """The batch of these members, which may repeat."""
        names = "mixture", *_MARKET_FIELDS
        return replace(self, **{name: getattr(self, name).take(members, axis=-1) for name in names})

    def merged(self) -> "Batch":
        """The same batch, with one audience in place of all those that get the same offers.

        Without purchase information that is nearly all buyers.
        """
        is_upsell = np.arange(len(self.mixture)) > 0
        comes = self.rates > 0
        keys = np.column_stack([is_upsell, self.mixture, self.offer_costs, *comes])
        first, audience = distinct_rows(keys)
        if self.states.regular_stock or first.size == audience.size:
            return self
        rates = (audience[first, None] == audience) @ self.rates
        mixture, costs = self.mixture[first], self.offer_costs[first]
        return replace(self, audience=audience, mixture=mixture, rates=rates, offer_costs=costs)


def allowed_rungs(limits: Limits) -> Floats:
    """The ladder's prices that are within the bounds."""
    rungs = np.array(limits.ladder, dtype=float)
    return rungs[limits.admit(rungs, rungs)]


def nearest(levels: Floats, values: Floats) -> Floats:
    """The one of the rising `levels` that is closest to each of `values`."""
    return levels[np.searchsorted((levels[:-1] + levels[1:]) / 2, values)]


def distinct_rows(rows: Floats) -> tuple[Ints, Ints]:
    """Where each distinct row first appears, and the place of each row among those."""
    return distinct(labelled(rows, 1))
