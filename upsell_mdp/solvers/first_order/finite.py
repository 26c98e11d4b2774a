"""The best offers for one period, where there are finitely many: coupons, a ladder, or atoms.

Each offer's gain W(p) p - W(p) m is a line in m, so G(m) is piecewise linear. Arrays are as in
`pricing`, with the offer as a further first axis.
"""

from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.demand import DemandCurves
from upsell_mdp.solvers.first_order.pricing import Pricing


def _first_best(gains: Floats) -> Ints:
    """Along the first axis, the place of the first gain within rounding of the highest."""
    best = gains.max(axis=0)
    return (gains >= best - 1e-13 * np.abs(best)).argmax(axis=0)


class FiniteDiscounts(Pricing):
    """The announced price is given, and each upsell offer takes one of a few net prices."""

    is_linear = True

    def __init__(self, batch: Batch, demand: DemandCurves, price: Floats, net: Floats) -> None:
        """`net` is (offers, members), highest first. Those that the limits forbid are dropped."""
        super().__init__(batch, demand, len(net))
        allowed = batch.limits.admit(price, net)
        if not allowed.all():
            net = np.where(allowed, net, np.where(allowed, net, -np.inf).max(axis=0))
        net = np.maximum(net, batch.limits.min_price)[:, None, None]
        self.net = np.empty((len(net), *self.mixture.shape))
        self.net[:, 0], self.net[:, 1:] = price, net
        self.accept = np.empty(self.net.shape)
        self.accept[:, 0] = demand.acceptance(price, self.mixture[0])
        self.accept[:, 1:] = demand.acceptance(net, self.mixture[1:])
        if self.offer_costs is not None:
            costly = self.offer_costs > 0
            self.net = np.concatenate([self.net, np.where(costly, NO_OFFER, self.net[:1])])
            self.accept = np.concatenate([self.accept, np.where(costly, 0.0, self.accept[:1])])
        self._payoff = self.payoff(self.net, self.accept)
        self._known: tuple[Any, ...] = (None,)

    def _lines(self, rates: Floats, one_marginal: bool) -> tuple[Floats, Floats]:
        """The lines' intercepts and slopes. With one m for all, audience 0 is added to 1."""
        if (known := self._known)[0] is not rates:
            lines = rates * self._payoff, rates * self.accept
            if one_marginal and len(rates) > 1:
                for each in lines:
                    each[:, 1] += each[:, 0]
                lines = lines[0][:, 1:], lines[1][:, 1:]
            known = self._known = rates, lines
        return known[1]

    def _gain(self, rates: Floats, marginal: Floats) -> Floats:
        intercept, slope = self._lines(rates, len(marginal) == 1)
        gains = slope * marginal
        best, *others = np.subtract(intercept, gains, out=gains)
        for other in others:
            np.maximum(best, other, out=best)
        return best[0] if len(best) == 1 else best.sum(axis=0)

    def _best(self, rates: Floats, marginal: Floats) -> tuple[Floats, Floats]:
        gains = rates * (self._payoff - self.accept * marginal)
        prices = np.take_along_axis(self.net, _first_best(gains)[None], axis=0)[0]
        return gains.max(axis=0).sum(axis=0), prices

    def envelope(self, rates: Floats, low: float, high: float) -> tuple[Floats, Floats, Floats]:
        """For a batch of one, G(m) for `rates` (audiences,), from m = `low` to `high`.

        Returns:
            The two ends and the kinks; G there; and the probability of a sale, -G', to the right.
        """
        payoff, accept = rates * self._payoff[..., 0, 0], rates * self.accept[..., 0, 0]
        each = np.arange(len(rates))
        line = (payoff - accept * low).argmax(axis=0)
        start = (payoff - accept * low)[line, each].sum()
        knots, changes = [np.array([low, high])], [np.array([accept[line, each].sum(), 0.0])]
        while len(each):  # each audience moves on to the first flatter line that overtakes its own
            less = accept[line, each] - accept[:, each]
            with np.errstate(all="ignore"):
                meets = np.where(less > 0, (payoff[line, each] - payoff[:, each]) / less, np.inf)
            at = np.flatnonzero(meets.min(axis=0) < high)
            line, each = meets.argmin(axis=0)[at], each[at]
            knots.append(np.maximum(meets[line, at], low))
            changes.append(-less[line, at])
        marginal, place = np.unique(np.concatenate(knots), return_inverse=True)
        sales = np.bincount(place, np.concatenate(changes)).cumsum()
        return marginal, start - np.append(0, np.cumsum(sales[:-1] * np.diff(marginal))), sales


class LadderPrice(Pricing):
    """The announced price is any rung, and each upsell price a rung within the caps below it."""

    is_linear = True

    def __init__(self, batch: Batch, demand: DemandCurves, rungs: Floats) -> None:
        super().__init__(batch, demand, len(rungs))
        self._rungs = rungs[:, None, None, None]
        self._accept = demand.acceptance(self._rungs, self.mixture)
        deepest = rungs - batch.limits.deepest_discount(rungs) - 1e-12 * rungs
        self._lowest = np.minimum(np.searchsorted(rungs, deepest), np.arange(len(rungs)))

    def _gains(self, rates: Floats, marginal: Floats) -> tuple[Floats, Floats]:
        """Each audience's gain at each rung, and the total with that rung as the announced one."""
        gains = self._accept * (self._rungs - marginal)
        best: Floats = gains.copy()
        for rung, lowest in enumerate(self._lowest[1:].tolist(), 1):
            below = gains[lowest:rung, 1:].max(0, initial=-np.inf) if lowest else best[rung - 1, 1:]
            np.maximum(best[rung, 1:], below, out=best[rung, 1:])
        if self.offer_costs is not None:
            best = self._after_costs(best)[0]
        best *= rates
        return gains, best.sum(axis=1)

    def _gain(self, rates: Floats, marginal: Floats) -> Floats:
        return self._gains(rates, marginal)[1].max(axis=0)

    def _best(self, rates: Floats, marginal: Floats) -> tuple[Floats, Floats]:
        gains, totals = self._gains(rates, marginal)
        announced, rungs = _first_best(totals), self._rungs.ravel()
        rung = np.arange(len(rungs))[:, None, None, None]
        np.copyto(gains, -np.inf, where=(rung > announced) | (rung < self._lowest[announced]))
        prices = rungs[::-1][_first_best(gains[::-1])]
        if self.offer_costs is not None:
            prices[self._after_costs(gains.max(axis=0))[1]] = NO_OFFER
        prices[0] = rungs[announced]
        return totals.max(axis=0), np.where(rates > 0, prices, prices[0])
