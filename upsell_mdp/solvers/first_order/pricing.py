"""The best offers for one period (the paper's equations 8 and 13).

Audience a is made an offer with probability rate_a, at a cost c_a. Audience 0, the direct
shoppers, pays the announced price p_0, and nobody pays more. The period's best gain is

    G(m) = max over p_0 and all p_a <= p_0 of  sum_a rate_a (W_a(p_a) (p_a - m_a) - c_a),

where an offer that has a cost may also be withheld. There is a class for each set of prices:

                        continuous prices     finitely many
    p_0 is free         `DynamicPrice`        `LadderPrice`
    p_0 is given        `StaticPrice`         `FiniteDiscounts`

`marginal` is m. Arrays are (audiences, states, members), and `rates` and `marginal` may have axes
of length 1. m differs among audiences only where regular stock is limited.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp.states import ranges
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.distributions import Curves
from upsell_mdp.solvers.first_order.demand import FINE, ROUGH, Batch, DemandCurves, local_maxima

_CHUNK = 120_000  # prices compared in one call, which bounds the memory used
_SAME_PRICE = 1e-8  # the relative accuracy to which peaks are located
_WITHHELD = -1.0  # stands for no offer among the peaks, since it is below any announced price


class FixedDecisions(NamedTuple):
    """A formulation's discount multiples, and each member's static price and discount.

    None stands for what is decided as the season runs.
    """

    multiples: Sequence[float] | None = None
    price: Any = None
    discount: Any = None

    def take(self, members: Any) -> "FixedDecisions":
        """Those of some members."""
        if self.price is None:
            return self
        return FixedDecisions(self.multiples, self.price[members], self.discount[members])

    def pricing(self, batch: Batch, factor: float) -> "Pricing":
        """One period's problem under these decisions, at a valuation factor."""
        demand, price = batch.demand.faded(factor), self.price
        rungs = demand.rungs
        if price is None:
            return DynamicPrice(batch, demand) if rungs is None else LadderPrice(batch, demand)
        if self.multiples is not None:
            net = price - np.outer(np.unique(self.multiples or 0), self.discount)
        elif rungs is not None:
            lower = rungs[rungs < price.max()]
            net = np.vstack([price, np.minimum(lower[::-1, None], price)])
        else:
            return StaticPrice(batch, demand, price)
        return FiniteDiscounts(batch, demand, price, net)


class Pricing(ABC):
    """G(m), and the net prices that earn it.

    Args:
        batch: The markets.
        demand: Their demand in this period.
        choices: How many prices are compared for each audience.
    """

    is_linear = False
    """Whether the choices are finitely many, which makes G piecewise linear."""

    def __init__(self, batch: Batch, demand: DemandCurves, choices: int) -> None:
        self.demand = demand
        self.mixture, self._costs = batch.mixture[:, None], batch.offer_costs[:, None]
        self._is_costly = self._costs > 0
        self._has_costs = self._is_costly.any()
        self._chunk = max(_CHUNK // (choices * self.mixture.size), 1)

    @abstractmethod
    def _prices(self, rates: Floats, marginal: Floats) -> Floats: ...

    def _gain(self, rates: Floats, marginal: Floats) -> Floats:
        return self.earned(self.prices(rates, marginal), rates, marginal)

    def prices(self, rates: Floats, marginal: Floats) -> Floats:
        """The best net price for each audience, or `NO_OFFER`."""
        return self.demand.snapped(self.in_chunks(self._prices, rates, marginal))

    def gain(self, rates: Floats, marginal: Floats) -> Floats:
        """G(m), as (states, members)."""
        return self.in_chunks(self._gain, rates, marginal)

    def in_chunks(self, solve: Callable[..., Floats], rates: Floats, marginal: Floats) -> Floats:
        """`solve(rates, marginal)`, a few states at a time."""
        states = marginal.shape[1]
        if states <= self._chunk:
            return solve(rates, marginal)
        found = []
        for first in range(0, states, self._chunk):
            part = np.s_[:, first : first + self._chunk]
            found.append(solve(rates if rates.shape[1] == 1 else rates[part], marginal[part]))
        return np.concatenate(found, axis=-2)

    def outcome(self, prices: Floats) -> tuple[Floats, Floats]:
        """Each offer's expected payoff, W(p) p - c, and W(p). Both are 0 where none is made."""
        made = prices != NO_OFFER
        prices = np.where(made, prices, 0.0)
        accept = made * self.demand.acceptance(prices, self.mixture)
        return accept * prices - made * self._costs, accept

    def earned(self, prices: Floats, rates: Floats, marginal: Floats) -> Floats:
        """The period's gain at any net prices."""
        payoff, accept = self.outcome(prices)
        return (rates * (payoff - accept * marginal)).sum(axis=0)

    def _after_costs(self, gains: Floats) -> tuple[Floats, Any]:
        """The gains less the offers' costs, and where it is better to withhold the offer."""
        if not self._has_costs:
            return gains, False
        withheld = self._is_costly & (gains < self._costs)
        return np.where(withheld, 0.0, gains - self._costs), withheld


class StaticPrice(Pricing):
    """The announced price is given. Each audience gets that, or its best peak below it."""

    def __init__(self, batch: Batch, demand: DemandCurves, price: Floats) -> None:
        super().__init__(batch, demand, demand.branches)
        self._price, self._accept = price, demand.acceptance(price, self.mixture)
        self._ceiling = demand.ceiling(self.mixture[1:], price)

    def _best(self, marginal: Floats, last_step: float) -> tuple[Floats, Floats]:
        """The upsell prices, and every audience's gain before costs."""
        gains = self._accept * (self._price - marginal)
        of_upsells = marginal[1:] if len(marginal) > 1 else marginal
        peaks = self.demand.peaks(self.mixture[1:], of_upsells, self._ceiling, last_step)
        prices, gains[1:] = _best_up_to(self._price, gains[1:], *peaks)
        return prices, gains

    def _gain(self, rates: Floats, marginal: Floats) -> Floats:
        _, gains = self._best(marginal, ROUGH)
        gains, _ = self._after_costs(gains)
        return (rates * gains).sum(axis=0)

    def _prices(self, rates: Floats, marginal: Floats) -> Floats:
        upsell_prices, gains = self._best(marginal, FINE)
        _, withheld = self._after_costs(gains)
        prices = np.full(gains.shape, self._price)
        prices[1:] = upsell_prices
        prices[withheld] = NO_OFFER
        return np.where(rates > 0, prices, self._price)


def _best_up_to(
    price: Floats, gain: Floats, peaks: Floats, heights: Floats
) -> tuple[Floats, Floats]:
    """The better of `price`, which gains `gain`, and each peak below it. Ties keep the higher."""
    best, below = price, price * (1 - _SAME_PRICE)
    for peak, height in zip(peaks[::-1], heights[::-1], strict=True):
        better = (height > gain) & (peak < below)
        best, gain = np.where(better, peak, best), np.where(better, height, gain)
    return best, gain


class DynamicPrice(Pricing):
    """Every price is free. Each audience gets its highest peak, unless p_a <= p_0 binds."""

    def __init__(self, batch: Batch, demand: DemandCurves) -> None:
        super().__init__(batch, demand, demand.branches)

    def _prices(self, rates: Floats, marginal: Floats) -> Floats:
        peaks, heights = self.demand.peaks(self.mixture, marginal)
        if self._has_costs:  # no offer is one more peak, whose height is the cost that it saves
            peaks = np.insert(peaks, 0, _WITHHELD, axis=0)
            heights = np.insert(heights, 0, np.where(self._is_costly, self._costs, -np.inf), axis=0)
        prices = _chosen(peaks, heights.argmax(axis=0))
        comes = rates > 0
        highest = np.where(comes, prices, _WITHHELD).max(axis=0, initial=self.demand.low)
        announced = np.where(comes[0], prices[0], highest)

        binds = highest > announced * (1 + _SAME_PRICE)
        if binds.any():
            arrays = *np.broadcast_arrays(self.mixture, rates, prices)[:2], marginal, peaks, heights
            pooled = _PooledPrice(self.demand, *(each[..., binds] for each in arrays))
            announced[binds], prices[:, binds] = pooled.best(announced[binds])
        prices = np.where(comes & (prices < announced * (1 - _SAME_PRICE)), prices, announced)
        return np.where(prices == _WITHHELD, NO_OFFER, prices)


@dataclass(eq=False)
class _PooledPrice:
    """The announced price in the *cases* where some buyers would pay more than direct shoppers.

    One price must then serve both. With the gains g_a(p) = W_a(p) (p - m_a), it maximises

        T(p_0) = rate_0 g_0(p_0) + sum_a rate_a max over p <= p_0 of g_a(p).

    The inner maximum is at p_0 or at a lower peak of g_a, and those are known. T is scanned for
    the cells in which its slope turns from rising to falling, and each is solved by Newton's
    method. Arrays are (audiences, cases); `peaks` and `heights` have the peak as a first axis.
    """

    demand: DemandCurves
    mixture: Any
    rates: Floats
    marginal: Floats
    peaks: Floats
    heights: Floats

    def best(self, start: Floats) -> tuple[Floats, Floats]:
        """The best p_0, which lies between `start` and the last peak, and the net prices."""
        self.heights[:, 0] = -np.inf  # direct shoppers cannot be given a lower price
        scan, end = self.demand.scan, self.peaks.max(axis=(0, 1))
        first = np.searchsorted(scan, start, side="right") - 1
        case, offset = runs(np.maximum(np.searchsorted(scan, end) - first, 1) + 1)
        points = scan.take(first[case] + offset, mode="clip")
        points[offset == 0], points[np.roll(offset == 0, -1)] = start, end
        points, case = self._with_jumps(points, case)

        # T rises at a case's first point and falls at its last, so only the others are in doubt.
        rising = np.diff(case, append=-1) == 0
        inner = rising & np.roll(rising, 1)
        (_, slope, _), _ = self._local(points[inner], case[inner])
        rising[inner] = slope > 0
        cell = np.flatnonzero(rising[:-1] & ~rising[1:])
        low, high, case = points[cell], points[cell + 1], case[cell]
        price, total = local_maxima(
            lambda trial, which: self._local(trial, case[which])[0], (low + high) / 2, low, high
        )
        price = price[first_of_each(case, -total)]
        return price, self._local(price, slice(None))[1]

    def _local(self, price: Floats, case: Any) -> tuple[Curves, Floats]:
        """T with its slope and curvature, and the best net prices."""
        arrays: Any = self.mixture, self.rates, self.marginal, self.peaks, self.heights
        mixture, rates, marginal, peaks, heights = (each[..., case] for each in arrays)
        gain, slope, curvature = self.demand.gain(price, mixture, marginal)
        prices, gain = _best_up_to(price, gain, peaks, heights)
        at_full_price = rates * (prices == price)
        terms = rates * gain, at_full_price * slope, at_full_price * curvature
        total, slope, curvature = (each.sum(axis=0) for each in terms)
        return (total, slope, curvature), prices

    def _with_jumps(self, points: Floats, case: Ints) -> tuple[Floats, Ints]:
        """`points` and their cases, with more where an upsell price jumps up from a lower peak.

        T has a convex kink there, so one cell can hold a peak on either side of it. Such a cell is
        cut in sixteen, twice, if it might win.
        """
        has_several_peaks = (np.isfinite(self.heights).sum(axis=0) > 1).any(axis=0)
        for _ in range(2):
            at = np.flatnonzero(has_several_peaks[case])
            price, its_case = points[at], case[at]
            (total, _, _), prices = self._local(price, its_case)
            before, after = prices[:, :-1], prices[:, 1:]
            jumps = ((before < price[:-1]) & (after != before)).any(axis=0)
            contends = is_near_best(its_case, total, 0.02)
            cell = at[:-1][jumps & (np.diff(its_case) == 0) & (contends[:-1] | contends[1:])]
            if not cell.size:
                break
            place = np.repeat(cell + 1, 15)
            points = np.insert(points, place, split(points, cell, np.full(cell.size, 16)))
            case = np.insert(case, place, case[place])
        return points, case


class FiniteDiscounts(Pricing):
    """The announced price is given, and each upsell offer takes one of a few net prices.

    An offer's gain, payoff - W(p) m, is a line in m, and G adds up each audience's upper envelope
    of its lines. Arrays have the offer as a further first axis.
    """

    is_linear = True

    def __init__(self, batch: Batch, demand: DemandCurves, price: Floats, net: Floats) -> None:
        """`net` is (offers, members), highest first. Those that the limits forbid are replaced."""
        super().__init__(batch, demand, len(net))
        allowed = batch.limits.admit(price, net)
        net = np.where(allowed, net, net.max(axis=0, where=allowed, initial=0))
        net = np.maximum(net, batch.limits.min_price)
        self._net = np.repeat(net[:, None, None], len(self.mixture), axis=1)
        self._net[:, 0] = price
        if self._has_costs:
            withheld = np.where(self._is_costly, NO_OFFER, self._net[:1])
            self._net = np.concatenate([self._net, withheld])
        self._payoff, self._accept = self.outcome(self._net)
        self._lines: tuple[Any, ...] = None, None, None

    def _prices(self, rates: Floats, marginal: Floats) -> Floats:
        return _chosen(self._net, _first_best(rates * (self._payoff - self._accept * marginal)))

    def _gain(self, rates: Floats, marginal: Floats) -> Floats:
        """A sweep's static search spends its time here, so the lines are kept between periods."""
        known_rates, intercept, slope = self._lines
        if known_rates is not rates:
            lines = rates * np.array([self._payoff, self._accept])
            if len(marginal) == 1 < len(rates):  # direct shoppers have no choice: add them in
                lines[:, :, 1] += lines[:, :, 0]
                lines = lines[:, :, 1:]
            _, intercept, slope = self._lines = rates, *lines
        gains = slope * marginal
        best, *others = np.subtract(intercept, gains, out=gains)
        for other in others:
            np.maximum(best, other, out=best)
        return best[0] if len(best) == 1 else best.sum(axis=0)


class LadderPrice(Pricing):
    """The announced price is any rung, and each upsell price a rung within the caps below it.

    Arrays have the rung as a further first axis.
    """

    is_linear = True

    def __init__(self, batch: Batch, demand: DemandCurves) -> None:
        rungs: Any = demand.rungs
        super().__init__(batch, demand, rungs.size)
        self._rungs, self._rung = rungs, np.arange(rungs.size).reshape(-1, 1, 1, 1)
        self._accept = demand.acceptance(rungs[self._rung], self.mixture)
        deepest = rungs - batch.limits.deepest_discount(rungs) - 1e-12 * rungs
        self._lowest = np.searchsorted(rungs, np.minimum(deepest, rungs))  # by announced rung

    def _gains(self, rates: Floats, marginal: Floats) -> tuple[Floats, Floats]:
        """Each audience's gain at each rung, and the total with that rung as the announced one."""
        gains = self._accept * (self._rungs[self._rung] - marginal)
        best = gains.copy()
        upsell, best_upsell = gains[:, 1:], best[:, 1:]
        for rung, lowest in enumerate(self._lowest.tolist()):
            if lowest == 0 < rung:  # no cap binds, so the rung before has seen all the lower ones
                np.maximum(upsell[rung], best_upsell[rung - 1], out=best_upsell[rung])
            else:
                upsell[lowest : rung + 1].max(axis=0, out=best_upsell[rung])
        best, _ = self._after_costs(best)
        return gains, (rates * best).sum(axis=1)

    def _gain(self, rates: Floats, marginal: Floats) -> Floats:
        _, totals = self._gains(rates, marginal)
        return totals.max(axis=0)

    def _prices(self, rates: Floats, marginal: Floats) -> Floats:
        gains, totals = self._gains(rates, marginal)
        announced = _first_best(totals)
        forbidden = (self._rung > announced) | (self._rung < self._lowest[announced])
        np.copyto(gains, -np.inf, where=forbidden)
        prices = self._rungs[::-1][_first_best(gains[::-1])]  # of equal ones, the least discount
        _, withheld = self._after_costs(gains.max(axis=0))
        prices[withheld] = NO_OFFER
        prices[0] = full_price = self._rungs[announced]
        return np.where(rates > 0, prices, full_price)


def _first_best(gains: Floats) -> Ints:
    """Along the first axis, the place of the first gain within rounding of the highest."""
    best = gains.max(axis=0)
    return (gains >= best - 1e-13 * np.abs(best)).argmax(axis=0)


def _chosen(options: Floats, choice: Ints) -> Floats:
    """For each entry of `choice`, that option along the first axis."""
    return np.take_along_axis(options, choice[None], axis=0)[0]


def runs(lengths: Ints) -> tuple[Ints, Ints]:
    """For runs of these lengths, laid end to end: each entry's run, and its place within that."""
    return np.repeat(np.arange(lengths.size), lengths), ranges(0, lengths)


def split(points: Floats, cell: Ints, parts: Floats) -> Floats:
    """The points that cut each cell, from `points[cell]` on, into at least so many equal parts."""
    whole = np.ceil(parts).astype(int)
    run, place = runs(whole - 1)
    return points[cell[run]] + np.diff(points)[cell[run]] * (place + 1) / whole[run]


def best_in_group(group: Ints, values: Floats) -> Floats:
    """For each value, the highest of its group."""
    best = np.full(group.max(initial=0) + 1, -np.inf)
    np.maximum.at(best, group, values)
    return best[group]


def is_near_best(group: Ints, values: Floats, margin: float) -> Any:
    """Whether each value is within a relative `margin` of the highest of its group."""
    best = best_in_group(group, values)
    return values >= best - margin * np.abs(best)


def first_of_each(group: Ints, *keys: Any) -> Ints:
    """The place of each group's first entry, in the order of `keys`."""
    order = np.lexsort((*reversed(keys), group))
    _, first = np.unique(group[order], return_index=True)
    return order[first]
