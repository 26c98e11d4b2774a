"""Markets of one shape, solved together. A single problem is a batch of one."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.market import Market
from upsell_mdp.model.prices import landmarks, opportunity_cost_range
from upsell_mdp.model.states import States
from upsell_mdp.solvers.first_order.demand import Demand
from upsell_mdp.solvers.first_order.peak_table import PeakTable


def shape_of(market: Market, states: States, limits: Limits) -> Hashable:
    """Problems with equal shapes can share a batch."""
    stocks = tuple(states.regular_stock.items())
    return (
        market.periods,
        market.stock,
        market.reservation_prices,
        market.products,
        len(market.rates),
        stocks,
        limits,
    )


@dataclass(frozen=True, eq=False)
class Batch:
    """The last axis of every array is the member of the batch."""

    layout: Market
    """One of the markets, for what they all share."""
    states: States
    limits: Limits
    demand: Demand
    marginal_values: tuple[float, float]
    """Bounds on the marginal value of a unit."""
    mixture: Ints
    """(audiences, members): the audience's mixture in `demand`."""
    rates: Floats
    """(intervals, audiences, members)."""
    salvage: Floats
    holding_cost: Floats
    peak_table: PeakTable | None = None
    """If present, gains may be interpolated from it."""

    @classmethod
    def of(cls, markets: Sequence[Market], states: States, limits: Limits) -> "Batch":
        """Stack markets of one shape."""
        curves = markets[0].reservation_prices
        mixes = np.stack([market.segment_probabilities for market in markets], axis=1)
        distinct, mixture = np.unique(mixes.reshape(-1, len(curves)), axis=0, return_inverse=True)
        marginal_values = opportunity_cost_range(markets, landmarks(curves, limits))
        return cls(
            layout=markets[0],
            states=states,
            limits=limits,
            demand=Demand(curves, np.ascontiguousarray(distinct.T), limits, marginal_values[0]),
            marginal_values=marginal_values,
            mixture=mixture.reshape(mixes.shape[:2]),
            rates=np.stack([market.rates for market in markets], axis=-1),
            salvage=np.array([market.salvage for market in markets]),
            holding_cost=np.array([market.holding_cost for market in markets]),
        )

    def __len__(self) -> int:
        return len(self.salvage)

    def tabulated(self) -> "Batch":
        """The same batch, made quicker to evaluate at many static prices."""
        if len(self.mixture) == 1:
            return self
        table = PeakTable(self.demand, self.mixture[1:], *self.marginal_values)
        return replace(self, peak_table=table)

    def take(self, members: Ints) -> "Batch":
        """The batch of these members, which may repeat."""
        return replace(
            self,
            mixture=self.mixture.take(members, axis=-1),
            rates=self.rates.take(members, axis=-1),
            salvage=self.salvage[members],
            holding_cost=self.holding_cost[members],
        )
