"""The best offers for one period (the paper's equations 8 and 13), where prices are continuous.

    G(m) = max over p_0 and all p_a <= p_0 of  sum_a rate_a (W_a(p_a) (p_a - m_a) - offer cost_a)

Audience 0 pays the announced price p_0. An offer that has a cost may be withheld. `marginal` is m.
Arrays are (audiences, states, members); `rates` and `marginal` may have axes of length 1.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.demand import DemandCurves
from upsell_mdp.solvers.first_order.pooled_price import (
    SAME_PRICE,
    WITHHELD,
    PooledPrice,
    best_up_to,
)

_CHUNK = 120_000  # prices compared in one call, to stay in the processor's cache


class Pricing(ABC):
    """G(m) and its maximisers. Each subclass is for one set of allowed prices."""

    is_linear = False
    """Whether the choices are finitely many, which makes the gain piecewise linear."""

    def __init__(self, batch: Batch, demand: DemandCurves, choices: int) -> None:
        """`choices` is the number of prices that are compared for each audience."""
        self.demand, self.mixture = demand, batch.mixture[:, None, :]
        self.offer_costs: Any = batch.offer_costs[:, None, :] if batch.offer_costs.any() else None
        self._chunk = max(_CHUNK // (choices * self.mixture.size), 1)

    @abstractmethod
    def _best(self, rates: Floats, marginal: Floats) -> tuple[Floats, Floats]: ...

    def _gain(self, rates: Floats, marginal: Floats) -> Floats:
        return self._best(rates, marginal)[0]

    def _chunks(self, *arrays: Floats) -> list[list[Floats]]:
        return [
            [each if each.shape[1] == 1 else each[:, at : at + self._chunk] for each in arrays]
            for at in range(0, arrays[-1].shape[1], self._chunk)
        ]

    def best(self, rates: Floats, marginal: Floats) -> tuple[Floats, Floats]:
        """G(m), as (states, members), and the net price for each audience."""
        if marginal.shape[1] <= self._chunk:
            return self._best(rates, marginal)
        gain, prices = zip(*(self._best(*p) for p in self._chunks(rates, marginal)), strict=True)
        return np.concatenate(gain), np.concatenate(prices, axis=1)

    def gain(self, rates: Floats, marginal: Floats) -> Floats:
        """G(m) alone."""
        if marginal.shape[1] <= self._chunk:
            return self._gain(rates, marginal)
        return np.concatenate([self._gain(*part) for part in self._chunks(rates, marginal)])

    def acceptance(self, prices: Floats) -> Floats:
        """The probability that each audience accepts its net price; 0 without an offer."""
        if self.offer_costs is None:
            return self.demand.acceptance(prices, self.mixture)
        made = prices != NO_OFFER
        return made * self.demand.acceptance(np.where(made, prices, 0.0), self.mixture)

    def payoff(self, prices: Floats, accept: Floats) -> Floats:
        """Each offer's expected revenue, less its cost, if `accept` is its W(p)."""
        if self.offer_costs is None:
            return accept * prices
        made = prices != NO_OFFER
        return accept * np.where(made, prices, 0.0) - made * self.offer_costs

    def _after_costs(self, gains: Floats) -> tuple[Floats, Any]:
        """The gains less the offer costs, floored at 0, and where offers are so withheld."""
        withheld = (self.offer_costs > 0) & (gains < self.offer_costs)
        return np.where(withheld, 0.0, gains - self.offer_costs), withheld


class StaticPrice(Pricing):
    """The announced price is given, and each audience gets its best price up to that."""

    def __init__(self, batch: Batch, demand: DemandCurves, price: Floats) -> None:
        super().__init__(batch, demand, demand.branches)
        self.price = price
        self.accept = demand.acceptance(price, self.mixture)
        self._peaks = batch.peak_interpolant
        self._rows: Any = self._peaks and self._peaks.rows(self.mixture[1:])

    def _best(self, rates: Floats, marginal: Floats) -> tuple[Floats, Floats]:
        gains: Floats = self.accept * (self.price - marginal)
        prices = np.full(gains.shape, self.price)
        peaks = self.demand.peaks(self.mixture[1:], _for_upsells(marginal), below=self.price)
        prices[1:], gains[1:] = best_up_to(self.price, gains[1:], *peaks)
        if self.offer_costs is not None:
            gains, withheld = self._after_costs(gains)
            prices[withheld] = NO_OFFER
        return (rates * gains).sum(axis=0), np.where(rates > 0, prices, self.price)

    def _gain(self, rates: Floats, marginal: Floats) -> Floats:
        if self._peaks is None:
            return super()._gain(rates, marginal)
        gains: Floats = self.accept * (self.price - marginal)
        upsell, marginal = gains[1:], _for_upsells(marginal)
        self._peaks.raise_to_peaks(upsell, self._rows, marginal, self.price)
        if (unknown := np.isnan(upsell)).any():
            where = np.nonzero(unknown)
            given: Any = self.mixture[1:], self.accept[1:], self.price, marginal
            upsell[where] = self._solved(*(np.broadcast_to(x, upsell.shape)[where] for x in given))
        if self.offer_costs is not None:
            gains = self._after_costs(gains)[0]
        gains *= rates
        return gains.sum(axis=0)

    def _solved(self, mixture: Ints, accept: Floats, price: Floats, marginal: Floats) -> Floats:
        peaks = self.demand.peaks(mixture, marginal, below=price)
        return best_up_to(price, accept * (price - marginal), *peaks)[1]


def _for_upsells(marginal: Floats) -> Floats:
    return marginal[1:] if len(marginal) > 1 else marginal


class DynamicPrice(Pricing):
    """Every price is free, except that no upsell price is above the announced one."""

    def __init__(self, batch: Batch, demand: DemandCurves) -> None:
        super().__init__(batch, demand, demand.branches)

    def _best(self, rates: Floats, marginal: Floats) -> tuple[Floats, Floats]:
        peaks, heights = self.demand.peaks(self.mixture, marginal)
        if (costs := self.offer_costs) is not None:  # no offer is one more peak: it saves the cost
            saved = np.broadcast_to(np.where(costs > 0, costs, -np.inf), heights[:1].shape)
            peaks = np.concatenate([np.full(saved.shape, WITHHELD), peaks])
            heights = np.concatenate([saved, heights])
        prices, gains = peaks[0].copy(), heights[0]
        for peak, height in zip(peaks[1:], heights[1:], strict=True):  # ties keep the lower price
            prices, gains = np.where(height > gains, peak, prices), np.maximum(height, gains)
        present = rates > 0
        wanted = np.where(present, prices, -np.inf).max(axis=0, initial=self.demand.low)
        announced = np.where(present[0], prices[0], wanted)
        total = (rates * gains).sum(axis=0)

        # Where some buyers would pay more than direct shoppers, one price must serve both.
        pooled = wanted > announced * (1 + SAME_PRICE)
        if pooled.any():
            mixture, shoppers, _ = np.broadcast_arrays(self.mixture, rates, prices)
            marginal = np.broadcast_to(marginal, (len(marginal), *pooled.shape))
            cases: Any = (
                each[..., pooled] for each in (mixture, shoppers, marginal, peaks, heights)
            )
            prices[:, pooled], total[pooled] = PooledPrice(self.demand, *cases).best(
                announced[pooled]
            )
            announced[pooled] = prices[0][pooled]
        prices = np.where(present & (prices < announced * (1 - SAME_PRICE)), prices, announced)
        if costs is None:
            return total, prices
        return total - (rates * costs).sum(axis=0), np.where(prices == WITHHELD, NO_OFFER, prices)
