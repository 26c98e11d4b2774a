"""The best offers for one period, given the marginal value of a unit (the paper's 8 and 13).

Arrays are (audiences, states, members); `rates` and `marginal` may have axes of length 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from upsell_mdp.model.distributions import Curves, Floats, Ints
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.newton import climb

_SPLITS = 4  # rounds of quartering a cell
_SAME_PRICE = 1e-8  # relative; the accuracy to which peaks are located


class Pricing(ABC):
    """One period's problem under one structure of decisions."""

    cost = 100
    """Rough nanoseconds per state and audience, for choosing between methods."""

    def __init__(self, batch: Batch) -> None:
        self.demand, self.mixture = batch.demand, batch.mixture[:, None, :]

    @abstractmethod
    def best(self, rates: Floats, marginal: Floats) -> tuple[Floats, Floats]:
        """The expected gain (states, members), and the price for each audience."""

    def gain(self, rates: Floats, marginal: Floats) -> Floats:
        """The gain alone."""
        return self.best(rates, marginal)[0]


def pricing_for(
    batch: Batch, multiples: Sequence[float] | None, price: Any, discount: Any
) -> Pricing:
    """The pricing for each member's static price and discount; None where they are dynamic."""
    if price is None:
        return DynamicPrice(batch)
    if multiples is None:
        return StaticPrice(batch, price)
    return Coupons(
        batch, price, [m * (0.0 if discount is None else discount) for m in sorted(multiples)]
    )


def _best_up_to(
    price: Floats, gain: Floats, peaks: Floats, heights: Floats
) -> tuple[Floats, Floats]:
    """The better of `price`, which gains `gain`, and each peak below it. Ties keep the higher."""
    best = np.broadcast_to(price, gain.shape)
    for peak, height in zip(peaks[::-1], heights[::-1], strict=True):
        better = (height > gain) & (peak < price * (1 - _SAME_PRICE))
        best, gain = np.where(better, peak, best), np.where(better, height, gain)
    return best, gain


def _highest(peaks: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """The highest of the peaks along the first axis. Ties keep the lower price."""
    price, gain = peaks[0], heights[0]
    for peak, height in zip(peaks[1:], heights[1:], strict=True):
        price, gain = np.where(height > gain, peak, price), np.maximum(height, gain)
    return price, gain


class StaticPrice(Pricing):
    """The announced price is given, and each audience gets its best price up to that."""

    def __init__(self, batch: Batch, price: Floats) -> None:
        super().__init__(batch)
        self.price = price
        self.chance = self.demand.acceptance(price, self.mixture)
        self._table = batch.peak_table
        self._rows: Any = self._table and self._table.rows(self.mixture[1:])

    def best(self, rates: Floats, marginal: Floats) -> tuple[Floats, Floats]:
        gains = self.chance * (self.price - marginal)
        prices = np.full(gains.shape, self.price)
        peaks = self.demand.peaks(self.mixture[1:], _for_upsells(marginal), below=self.price)
        prices[1:], gains[1:] = _best_up_to(self.price, gains[1:], *peaks)
        return (rates * gains).sum(axis=0), np.where(rates > 0, prices, self.price)

    def gain(self, rates: Floats, marginal: Floats) -> Floats:
        if self._table is None:
            return super().gain(rates, marginal)
        gains = self.chance * (self.price - marginal)
        upsell, marginal = gains[1:], _for_upsells(marginal)
        self._table.raise_to_peaks(upsell, self._rows, marginal, self.price)
        if (unknown := np.isnan(upsell)).any():
            where = np.nonzero(unknown)
            given: Any = self.mixture[1:], self.chance[1:], self.price, marginal
            upsell[where] = self._solved(*(np.broadcast_to(x, upsell.shape)[where] for x in given))
        gains *= rates
        return gains.sum(axis=0)

    def _solved(self, mixture: Ints, chance: Floats, price: Floats, marginal: Floats) -> Floats:
        peaks = self.demand.peaks(mixture, marginal, below=price)
        return _best_up_to(price, chance * (price - marginal), *peaks)[1]


def _for_upsells(marginal: Floats) -> Floats:
    return marginal[1:] if len(marginal) > 1 else marginal


class Coupons(Pricing):
    """The announced price is given, and each upsell offer takes one of a few discounts.

    Each gain is then a straight line in the marginal value. Arrays have the discount first.
    """

    cost = 4

    def __init__(self, batch: Batch, price: Floats, discounts: Sequence[Any]) -> None:
        super().__init__(batch)
        self.net = np.empty((len(discounts), *self.mixture.shape))
        self.net[:, 0] = price
        for net, discount in zip(self.net, discounts, strict=True):
            net[1:] = np.maximum(price - discount, self.demand.low)
        self.chance = np.empty(self.net.shape)
        self.chance[:, 0] = self.demand.acceptance(price, self.mixture[0])
        self.chance[:, 1:] = self.demand.acceptance(self.net[:, 1:2], self.mixture[1:])
        self._known: tuple[Any, ...] = (None,)

    def _lines(self, rates: Floats, one_marginal: bool) -> tuple[Floats, Floats]:
        """The intercepts and slopes. Where it can, the direct line joins the first product's."""
        if (known := self._known)[0] is not rates:
            slope = rates * self.chance
            lines = slope * self.net, slope
            if one_marginal and len(rates) > 1:
                for each in lines:
                    each[:, 1] += each[:, 0]
                lines = lines[0][:, 1:], lines[1][:, 1:]
            known = self._known = rates, lines
        return known[1]

    def gain(self, rates: Floats, marginal: Floats) -> Floats:
        intercept, slope = self._lines(rates, len(marginal) == 1)
        gains = slope * marginal
        best, *others = np.subtract(intercept, gains, out=gains)
        for other in others:
            np.maximum(best, other, out=best)
        return best[0] if len(best) == 1 else best.sum(axis=0)

    def best(self, rates: Floats, marginal: Floats) -> tuple[Floats, Floats]:
        options = rates * self.chance * (self.net - marginal)
        prices, gains = _highest(np.broadcast_to(self.net, options.shape), options)
        return gains.sum(axis=0), prices


class DynamicPrice(Pricing):
    """Every price is free, except that no upsell price is above the announced one."""

    def best(self, rates: Floats, marginal: Floats) -> tuple[Floats, Floats]:
        peaks, heights = self.demand.peaks(self.mixture, marginal)
        prices, gains = _highest(peaks, heights)
        rates = np.broadcast_to(rates, prices.shape)
        present = rates > 0
        wanted = np.where(present, prices, self.demand.low).max(axis=0)
        announced = np.where(present[0], prices[0], wanted)
        total = (rates * gains).sum(axis=0)

        # Where some buyers would pay more than direct shoppers, one price must serve both.
        pooled = wanted > announced * (1 + _SAME_PRICE)
        if pooled.any():
            pool = _Pool(self, pooled, rates, marginal, peaks, heights)
            prices[:, pooled], total[pooled] = pool.best(announced[pooled])
            announced[pooled] = prices[0][pooled]
        discounted = present & (prices < announced * (1 - _SAME_PRICE))
        return total, np.where(discounted, prices, announced)


class _Pool:
    """The total gain as a function of the announced price, with every upsell price at its best."""

    def __init__(
        self,
        pricing: Pricing,
        where: Any,
        rates: Floats,
        marginal: Floats,
        peaks: Floats,
        heights: Floats,
    ) -> None:
        self.demand = pricing.demand
        self.mixture = np.broadcast_to(pricing.mixture, rates.shape)[:, where]
        self.rates, self.marginal = rates[:, where], marginal[:, where]
        self.peaks, self.heights = peaks[..., where], heights[..., where]
        self.last_peak = self.peaks.max(axis=(0, 1))
        self.heights[:, 0] = -np.inf  # direct shoppers cannot be given a lower price

    def _local(self, price: Floats, case: Any) -> tuple[Curves, Floats]:
        shares = self.demand.mixes.take(self.mixture[:, case], axis=1)
        gain, slope, curvature = self.demand.gain(price, shares, self.marginal[:, case])
        prices, gain = _best_up_to(price, gain, self.peaks[..., case], self.heights[..., case])
        rates = self.rates[:, case]
        undiscounted = rates * (prices == price)
        sums = (
            (rates * gain).sum(0),
            (undiscounted * slope).sum(0),
            (undiscounted * curvature).sum(0),
        )
        return sums, prices

    def _split_at_switches(self, points: Floats, case: Ints) -> tuple[Floats, Ints]:
        """Add points where an upsell price leaves a lower peak, since the total dips there.

        Such a dip can have a peak on either side within one cell of the scan.
        """
        several = (np.isfinite(self.heights).sum(axis=0) > 1).any(axis=0)
        cell = np.flatnonzero((case[1:] == case[:-1]) & several[case[1:]])
        highest = np.full(len(several), -np.inf)
        for _ in range(_SPLITS if len(cell) else 0):
            (left, before), (right, after) = (
                self._local(points[end], case[cell]) for end in (cell, cell + 1)
            )
            gain = np.maximum(left[0], right[0])
            np.maximum.at(highest, case[cell], gain)
            switches = ((before < points[cell]) & (after != before)).any(axis=0)
            cell = cell[switches & (gain >= highest[case[cell]] - 0.02 * np.abs(gain))]
            inner = np.linspace(points[cell], points[cell + 1], 5, axis=1)[:, 1:-1]
            place = np.repeat(cell + 1, 3)
            points, case = (
                np.insert(points, place, inner.ravel()),
                np.insert(case, place, case[place]),
            )
            cell = ((cell + 3 * np.arange(len(cell)))[:, None] + np.arange(4)).ravel()
        return points, case

    def best(self, start: Floats) -> tuple[Floats, Floats]:
        """The prices and gain at the highest peak. It lies between `start` and the last peak."""
        scan = self.demand.scan
        first = np.searchsorted(scan, start, side="right")
        inner = np.maximum(np.searchsorted(scan, self.last_peak) - first, 0)
        ends = np.cumsum(inner + 2)
        begins = ends - inner - 2
        case: Ints = np.repeat(np.arange(len(start)), inner + 2)
        points = scan.take(np.arange(len(case)) + (first - begins - 1)[case], mode="clip")
        points[begins], points[ends - 1] = start, self.last_peak
        points, case = self._split_at_switches(points, case)
        rising = np.append(case[1:] == case[:-1], False)  # at the start it rises, at the end falls
        between = rising & np.roll(rising, 1)
        rising[between] = self._local(points[between], case[between])[0][1] > 0

        bracket = np.flatnonzero(rising[:-1] & ~rising[1:])
        low, high, case = points[bracket], points[bracket + 1], case[bracket]
        price, gain = climb(lambda p, i: self._local(p, case[i])[0], (low + high) / 2, low, high)
        order = np.lexsort((-gain, case))
        winner = order[np.searchsorted(case[order], np.arange(len(start)))]
        return self._local(price[winner], slice(None))[1], gain[winner]
