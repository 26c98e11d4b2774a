"""The price grid for terms that are held between reviews.

A held price sets a whole period's sales q, and the value is concave in those. So the grid loses up
to K (q1 - q2)^2 / 8 more between two prices (see `pruning_bound`), and needs finer steps.
"""

import math
from functools import cached_property

import numpy as np

from upsell_mdp.arrays.grid import Grid, split_cells
from upsell_mdp.arrays.pruning_bound import Tolerance
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.market import Market

_CURVATURE_LOSS = 1e-4  # of the season's revenue; it is near its bound only as stock runs out


def price_grid(
    market: Market,
    limits: Limits,
    step: float | None = None,
    wide: bool = False,
    paid: bool = False,
) -> Grid:
    """The grid that a market's periods need. The arguments are those of `Grid`."""
    return (ReviewGrid if market.season.reviews else Grid)(market, limits, step, wide, paid)


class ReviewGrid(Grid):
    """Its default prices are whole cents, since a shop is to post them."""

    @cached_property
    def tick(self) -> float | None:
        """A cent, or less for small prices. None where prices come from the user or from atoms."""
        curves, (low, high) = self._market.reservation_prices, self.useful
        if not (self.adaptive and high) or any(curve.atoms for curve in curves):
            return None
        return min(10.0 ** math.floor(math.log10(max(low, high / 4) / 200)), 0.01)

    def _default_prices(self) -> Floats:
        prices = super()._default_prices()
        if self._discrete or len(prices) < 2:
            return prices
        excess = self.tolerance.curvature_losses(self.sales(prices)) / self.tolerance.curvature_loss
        return split_cells(prices, np.clip(np.ceil(np.sqrt(excess)), 1, 40))

    def _curvature_loss(self, prices: Floats) -> float:
        return float(self.tolerance.curvature_losses(self.sales(prices)).max(initial=0))

    def shorten(self, most: int) -> None:
        """Keep so many prices, closest together near the best one for the whole season."""
        if len(prices := self.prices) > most:
            centre = self.best_single_price or prices[-1]
            place = np.arcsinh((prices / centre - 1) * math.sqrt(self._market.supply))
            low, high = np.interp(self.useful, prices, place)
            wanted = np.linspace(low, high, most - 2)
            kept = np.rint(np.interp(wanted, place, range(len(prices)))).astype(int)
            self.prices, self.is_shortened = np.unique(prices[[0, *kept, -1]]), True

    def sales(self, prices: Floats) -> Floats:
        """The demand at each price in the busiest period, when valuations are highest."""
        market = self._market
        best = market.valuation_factors.argmax()
        return market.acceptance(prices[:, None], interval=best) @ self._busiest_offers

    @cached_property
    def _busiest_offers(self) -> Floats:
        market = self._market
        daily = market.rates.sum(axis=1).repeat(market.interval_length)
        by_period = np.add.reduceat(daily, market.season.starts)
        return market.offer_rates(1 + int(by_period[::-1].argmax()))

    @cached_property
    def tolerance(self) -> Tolerance:
        """How close together a period's actions must be."""
        (low, high), market = self.opportunity_costs, self._market
        top = min(max(high, self.useful[1]), max(self.limits.highest_price, market.salvage))
        spread = top - min(low, 0) + market.holding_cost * market.duration
        return Tolerance(market.supply, spread, _CURVATURE_LOSS * self.revenue + 1e-100)
