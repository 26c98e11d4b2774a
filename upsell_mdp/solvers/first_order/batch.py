"""Markets of one shape, solved together. A single problem is a batch of one."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp.states import States
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.market import Market, landmarks, opportunity_cost_range
from upsell_mdp.solvers.first_order.demand import DemandCurves
from upsell_mdp.solvers.first_order.peak_interpolant import PeakInterpolant

_BY_MEMBER = (  # the fields whose last axis is the member
    "mixture",
    "rates",
    "offer_costs",
    "salvage",
    "holding_cost",
    "unit_cost",
    "discount_factor",
)


def shape_of(market: Market, states: States, limits: Limits) -> Hashable:
    """Problems with equal shapes can share a batch."""
    return (
        market.season,
        market.stock,
        market.reservation_prices,
        market.products,
        market.valuation_factors.tobytes(),
        tuple(states.regular_stock.items()),
        limits,
    )


@dataclass(frozen=True, eq=False)
class Batch:
    """The arrays of several markets, named as in `Market`, with the member as the last axis."""

    layout: Market
    """One of the markets, for what they all share."""
    states: States
    limits: Limits
    demand: DemandCurves
    """At a valuation factor of 1."""
    marginal_values: tuple[float, float]
    """Bounds on m: the marginal value of a unit, plus the unit cost."""
    mixture: Ints
    """(audiences, members): the audience's mixture in `demand`."""
    rates: Floats
    offer_costs: Floats
    salvage: Floats
    holding_cost: Floats
    unit_cost: Floats
    discount_factor: Floats
    peak_interpolant: PeakInterpolant | None = None
    """If present, gains may be interpolated from it."""

    @classmethod
    def of(cls, markets: Sequence[Market], states: States, limits: Limits) -> "Batch":
        """Stack markets of one shape."""
        layout = markets[0]
        curves, factors = layout.reservation_prices, layout.valuation_factors
        mixes = np.array([market.segment_probabilities for market in markets]).swapaxes(0, 1)
        distinct, mixture = distinct_rows(mixes.reshape(-1, len(curves)))
        stacked = {k: _stacked([getattr(each, k) for each in markets]) for k in _BY_MEMBER[1:]}
        prices = landmarks(layout.faded_reservation_prices, limits)
        low, high = opportunity_cost_range(markets, prices)
        low -= stacked["unit_cost"].max()  # a fixed price may force sales below cost
        demand = DemandCurves(curves, distinct.T.copy(), limits, factors, low)
        mixture = mixture.reshape(mixes.shape[:2])
        return cls(
            layout, states, limits, demand, (low, high), mixture, **stacked, peak_interpolant=None
        )

    def __len__(self) -> int:
        return len(self.salvage)

    def with_peak_interpolant(self) -> "Batch":
        """The same batch, made quicker to evaluate at many static prices."""
        if len(self.mixture) == 1 or (self.layout.valuation_factors != 1).any():
            return self
        peaks = PeakInterpolant(self.demand, self.mixture[1:], *self.marginal_values)
        return replace(self, peak_interpolant=peaks)

    def take(self, members: Ints) -> "Batch":
        """The batch of these members, which may repeat."""
        return replace(self, **{k: getattr(self, k).take(members, axis=-1) for k in _BY_MEMBER})

    def merged(self) -> tuple["Batch", Ints]:
        """For a batch of one: merge the audiences that get the same offers.

        Without purchase information that is nearly all buyers. Also returns each audience's index
        in the merged batch.
        """
        own = np.arange(len(self.mixture))
        if self.states.regular_stock or len(own) < 3:
            return self, own
        keys = [own > 0, self.mixture[:, 0], self.offer_costs[:, 0], *(self.rates[..., 0] > 0)]
        kinds, place = distinct_rows(np.column_stack(keys))
        first = np.unique(place, return_index=True)[1]
        rates = (self.rates[..., 0] @ (place[:, None] == np.arange(len(kinds))))[..., None]
        costs = self.offer_costs[first]
        return replace(self, mixture=self.mixture[first], rates=rates, offer_costs=costs), place


def _stacked(values: list[Any]) -> Floats:
    stacked = np.array(values)
    return stacked.transpose(*range(1, stacked.ndim), 0).copy()


def distinct_rows(rows: Floats) -> tuple[Floats, Ints]:
    """The distinct rows in order of appearance, and each row's place among them."""
    seen: dict[bytes, int] = {}
    place = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows])
    distinct = np.empty((len(seen), rows.shape[1]))
    distinct[place] = rows
    return distinct, place
