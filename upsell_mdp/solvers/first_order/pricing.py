"""The best offers for one period (the paper's equations 8 and 13), where prices are continuous.

An offer at net price p gains W(p) (p - marginal) - offer cost, where `marginal` is what a sale
gives up: the marginal value of a unit, plus the unit cost. Arrays are (audiences, states, members);
`rates` and `marginal` may have axes of length 1.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.demand import Demand
from upsell_mdp.solvers.first_order.pool import SAME_PRICE, WITHHELD, Pool, best_up_to

_PIECE = 120_000  # prices compared in one call, to stay in the processor's cache


class Pricing(ABC):
    """One period's problem under one structure of decisions."""

    is_linear = False
    """Whether the choices are finitely many, which makes the gain piecewise linear."""

    def __init__(self, batch: Batch, demand: Demand, choices: int) -> None:
        """`choices` is the number of prices that are compared for each audience."""
        self.demand, self.mixture = demand, batch.mixture[:, None, :]
        self.offer_costs: Any = batch.offer_costs[:, None, :] if batch.offer_costs.any() else None
        self._piece = max(_PIECE // (choices * self.mixture.size), 1)

    @abstractmethod
    def _best(self, rates: Floats, marginal: Floats) -> tuple[Floats, Floats]: ...

    def _gain(self, rates: Floats, marginal: Floats) -> Floats:
        return self._best(rates, marginal)[0]

    def _pieces(self, *arrays: Floats) -> list[list[Floats]]:
        return [
            [each if each.shape[1] == 1 else each[:, at : at + self._piece] for each in arrays]
            for at in range(0, arrays[-1].shape[1], self._piece)
        ]

    def best(self, rates: Floats, marginal: Floats) -> tuple[Floats, Floats]:
        """The expected gain (states, members), and the net price for each audience."""
        if marginal.shape[1] <= self._piece:
            return self._best(rates, marginal)
        gain, prices = zip(*(self._best(*p) for p in self._pieces(rates, marginal)), strict=True)
        return np.concatenate(gain), np.concatenate(prices, axis=1)

    def gain(self, rates: Floats, marginal: Floats) -> Floats:
        """The gain alone."""
        if marginal.shape[1] <= self._piece:
            return self._gain(rates, marginal)
        return np.concatenate([self._gain(*piece) for piece in self._pieces(rates, marginal)])

    def acceptance(self, prices: Floats) -> Floats:
        """The probability that each audience accepts its net price; 0 without an offer."""
        if self.offer_costs is None:
            return self.demand.acceptance(prices, self.mixture)
        made = prices != NO_OFFER
        return made * self.demand.acceptance(np.where(made, prices, 0.0), self.mixture)

    def payoff(self, prices: Floats, chance: Floats) -> Floats:
        """Each offer's expected revenue, less its cost, if it is accepted with `chance`."""
        if self.offer_costs is None:
            return chance * prices
        made = prices != NO_OFFER
        return chance * np.where(made, prices, 0.0) - made * self.offer_costs

    def _after_costs(self, gains: Floats) -> tuple[Floats, Any]:
        """The gains less the offer costs, or 0 where an offer is better withheld; and where."""
        withheld = (self.offer_costs > 0) & (gains < self.offer_costs)
        return np.where(withheld, 0.0, gains - self.offer_costs), withheld


class StaticPrice(Pricing):
    """The announced price is given, and each audience gets its best price up to that."""

    def __init__(self, batch: Batch, demand: Demand, price: Floats) -> None:
        super().__init__(batch, demand, demand.branches)
        self.price = price
        self.chance = demand.acceptance(price, self.mixture)
        self._table = batch.peak_table
        self._rows: Any = self._table and self._table.rows(self.mixture[1:])

    def _best(self, rates: Floats, marginal: Floats) -> tuple[Floats, Floats]:
        gains: Floats = self.chance * (self.price - marginal)
        prices = np.full(gains.shape, self.price)
        peaks = self.demand.peaks(self.mixture[1:], _for_upsells(marginal), below=self.price)
        prices[1:], gains[1:] = best_up_to(self.price, gains[1:], *peaks)
        if self.offer_costs is not None:
            gains, withheld = self._after_costs(gains)
            prices[withheld] = NO_OFFER
        return (rates * gains).sum(axis=0), np.where(rates > 0, prices, self.price)

    def _gain(self, rates: Floats, marginal: Floats) -> Floats:
        if self._table is None:
            return super()._gain(rates, marginal)
        gains: Floats = self.chance * (self.price - marginal)
        upsell, marginal = gains[1:], _for_upsells(marginal)
        self._table.raise_to_peaks(upsell, self._rows, marginal, self.price)
        if (unknown := np.isnan(upsell)).any():
            where = np.nonzero(unknown)
            given: Any = self.mixture[1:], self.chance[1:], self.price, marginal
            upsell[where] = self._solved(*(np.broadcast_to(x, upsell.shape)[where] for x in given))
        if self.offer_costs is not None:
            gains = self._after_costs(gains)[0]
        gains *= rates
        return gains.sum(axis=0)

    def _solved(self, mixture: Ints, chance: Floats, price: Floats, marginal: Floats) -> Floats:
        peaks = self.demand.peaks(mixture, marginal, below=price)
        return best_up_to(price, chance * (price - marginal), *peaks)[1]


def _for_upsells(marginal: Floats) -> Floats:
    return marginal[1:] if len(marginal) > 1 else marginal


class DynamicPrice(Pricing):
    """Every price is free, except that no upsell price is above the announced one."""

    def __init__(self, batch: Batch, demand: Demand) -> None:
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
            prices[:, pooled], total[pooled] = Pool(self.demand, *cases).best(announced[pooled])
            announced[pooled] = prices[0][pooled]
        prices = np.where(present & (prices < announced * (1 - SAME_PRICE)), prices, announced)
        if costs is None:
            return total, prices
        return total - (rates * costs).sum(axis=0), np.where(prices == WITHHELD, NO_OFFER, prices)
