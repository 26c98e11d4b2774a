"""The announced price where some buyers would pay more than direct shoppers.

The constraint p_a <= p_0 then binds. With the gains g_a(p) = W_a(p) (p - m_a), p_0 maximises

    T(p_0) = rate_0 g_0(p_0) + sum_a rate_a max over p <= p_0 of g_a(p).

The inner maximum is at p_0 or at a lower peak of g_a, and those peaks are known.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.model.distributions import Curves
from upsell_mdp.solvers.first_order.demand import DemandCurves
from upsell_mdp.solvers.first_order.newton import local_maxima

SAME_PRICE = 1e-8
"""The relative accuracy to which peaks are located."""
WITHHELD = -1.0
"""The price that stands for no offer among the peaks. It is below any announced price."""


def best_up_to(
    price: Floats, gain: Floats, peaks: Floats, heights: Floats
) -> tuple[Floats, Floats]:
    """The better of `price`, which gains `gain`, and each peak below it. Ties keep the higher."""
    best, below = price, price * (1 - SAME_PRICE)
    for peak, height in zip(peaks[::-1], heights[::-1], strict=True):
        better = (height > gain) & (peak < below)
        best, gain = np.where(better, peak, best), np.where(better, height, gain)
    return best, gain


@dataclass(eq=False)
class PooledPrice:
    """T(p_0), for many cases at once.

    Arrays are (audiences, cases). `peaks` and their `heights` are (peaks, audiences, cases).
    """

    demand: DemandCurves
    mixture: Any
    rates: Floats
    marginal: Floats
    peaks: Floats
    heights: Floats

    def __post_init__(self) -> None:
        self.last_peak = self.peaks.max(axis=(0, 1))
        self.heights[:, 0] = -np.inf  # direct shoppers cannot be given a lower price

    def _local(self, price: Floats, case: Any) -> tuple[Curves, Floats]:
        """T with its slope and curvature, and the best net prices."""
        shares = self.demand.mixes.take(self.mixture[:, case], axis=1)
        gain, slope, curvature = self.demand.gain(price, shares, self.marginal[:, case])
        prices, gain = best_up_to(price, gain, self.peaks[..., case], self.heights[..., case])
        rates = self.rates[:, case]
        undiscounted = rates * (prices == price)
        sums = (
            (rates * gain).sum(0),
            (undiscounted * slope).sum(0),
            (undiscounted * curvature).sum(0),
        )
        return sums, prices

    def _split_at_switches(self, points: Floats, case: Ints) -> tuple[Floats, Ints]:
        """Add points where an upsell price jumps up from a lower peak.

        T has a convex kink there, so one cell of the scan can hold a peak on either side of it.
        """
        several = (np.isfinite(self.heights).sum(axis=0) > 1).any(axis=0)
        cell = np.flatnonzero((case[1:] == case[:-1]) & several[case[1:]])
        highest = np.full(len(several), -np.inf)
        for _ in range(4 if len(cell) else 0):  # each round cuts the cells in four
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
        """The net prices and T at its maximum, which lies between `start` and the last peak."""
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
        price, gain = local_maxima(
            lambda p, i: self._local(p, case[i])[0], (low + high) / 2, low, high
        )
        order = np.lexsort((-gain, case))
        winner = order[np.searchsorted(case[order], np.arange(len(start)))]
        return self._local(price[winner], slice(None))[1], gain[winner]
