"""Backward induction on marginal values (the paper's equations 5 and 12), for a whole batch.

    V_t(y) = U(y) - h y + G(m),   m = unit cost + U(y) - U(y - 1)

y is the stock, h the holding cost, and G the period's best gain, from `pricing`. U is V_{t-1},
times the discount factor if the period ends a day or the season is not in days. Values are
(inventories, members), numbered as in `States`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.finite import FiniteDiscounts, LadderPrice
from upsell_mdp.solvers.first_order.pricing import DynamicPrice, Pricing, StaticPrice


class FixedDecisions(NamedTuple):
    """A formulation's discount multiples, and each member's static price and discount.

    None stands for what is decided as the season runs.
    """

    multiples: Sequence[float] | None = None
    price: Any = None
    discount: Any = None

    def take(self, members: Any) -> "FixedDecisions":
        """Those of some members."""
        return FixedDecisions(
            self.multiples, *(None if x is None else x[members] for x in self[1:])
        )

    @property
    def net_prices(self) -> Floats:
        """(multiples, members): the price after each multiple of the discount, highest first."""
        discount = 0.0 if self.discount is None else self.discount
        return self.price - np.unique(self.multiples or [0])[:, None] * discount

    def pricing(self, batch: Batch, factor: float) -> Pricing:
        """One period's problem under these decisions, at a valuation factor."""
        demand, price = batch.demand.faded(factor), self.price
        if self.multiples is not None:
            return FiniteDiscounts(batch, demand, price, self.net_prices)
        if (rungs := demand.rungs) is None:
            return (
                DynamicPrice(batch, demand) if price is None else StaticPrice(batch, demand, price)
            )
        if price is None:
            return LadderPrice(batch, demand, rungs)
        lower = np.minimum(rungs[rungs < price.max()][::-1, None], price)
        return FiniteDiscounts(batch, demand, price, np.vstack([price, lower]))


class Induction:
    """The Bellman step of every member of a batch."""

    def __init__(self, batch: Batch, fixed: FixedDecisions) -> None:
        self.batch, self.fixed = batch, fixed
        states, season = batch.states, batch.layout.season
        self._stock = states.stock_in(np.arange(states.size))[:, None]
        self._stocked: Any = np.flatnonzero(self._stock) if states.regular_stock else slice(1, None)
        self._holding = batch.holding_cost * self._stock if batch.holding_cost.any() else None
        self._has_unit_cost = batch.unit_cost.any()
        self._discounts = (batch.discount_factor != 1).any()
        self._periods, self._day = season.periods, season.periods // season.length
        self._interval_length = batch.layout.interval_length
        self._rates: tuple[int, Floats] = (-1, batch.rates)
        self._pricing: tuple[float, Any] = (0.0, None)

    def interval(self, periods_left: int) -> int:
        """The row of the rates and valuation factors that is in force."""
        return (self._periods - periods_left) // self._interval_length

    def pricing(self, interval: int) -> Pricing:
        """The problem of a period in `interval`."""
        factor = float(self.batch.layout.valuation_factors[interval])
        if (known := self._pricing)[0] != factor:
            known = self._pricing = factor, self.fixed.pricing(self.batch, factor)
        return known[1]

    def terminal(self) -> Floats:
        """The values when the season is over."""
        return self._stock * self.batch.salvage

    def to_present(self, periods_left: int, later: Floats) -> Floats:
        """The next period's values, discounted to this one in place."""
        if self._discounts and (periods_left - 1) % self._day == 0:
            later *= self.batch.discount_factor
        return later

    def present_values(self, periods_left: int, later: Floats) -> Floats:
        """`to_present`, leaving `later` as it is."""
        return self.to_present(periods_left, later.copy()) if self._discounts else later

    def rates_and_marginal_values(
        self, interval: int, values: Floats, state: Any
    ) -> tuple[Floats, Floats, Any]:
        """For states with stock, given U.

        Returns:
            The rates of offers; m; and the expected change
            in value from sales of limited regular stock, or None if there is none.
        """
        if (known := self._rates)[0] != interval:
            known = self._rates = interval, self.batch.rates[interval][:, None, :]
        rates, states, drift = known[1], self.batch.states, None
        if states.regular_stock:
            on_sale, after = states.after_regular_sale(state[:, None], self.batch.layout.products)
            rates, after = rates * on_sale.T[..., None], after.T
            drift = (rates * (values[after] - values[state])).sum(axis=0)
            marginal = values[after] - values[after - 1]
        else:
            fewer = values[:-1] if isinstance(state, slice) else values[state - 1]
            marginal = (values[state] - fewer)[None]
        if self._has_unit_cost:
            marginal += self.batch.unit_cost
        return rates, marginal, drift

    def _add(self, values: Floats, gain: Floats, drift: Any) -> Floats:
        values[self._stocked] += gain if drift is None else gain + drift
        if self._holding is not None:
            values -= self._holding
        return values

    def step(self, periods_left: int, later: Floats) -> Floats:
        """The values with `periods_left`. They overwrite `later`, those with one fewer."""
        interval, values = self.interval(periods_left), self.to_present(periods_left, later)
        rates, marginal, drift = self.rates_and_marginal_values(interval, values, self._stocked)
        return self._add(values, self.pricing(interval).gain(rates, marginal), drift)

    def step_in(
        self, truth: "Induction", periods_left: int, believed: Floats, actual: Floats
    ) -> tuple[Floats, Floats]:
        """`step` for the `believed` values, and for what the same offers earn in `truth`."""
        interval = self.interval(periods_left)
        believed, actual = (self.present_values(periods_left, each) for each in (believed, actual))
        rates, marginal, drift = self.rates_and_marginal_values(interval, believed, self._stocked)
        gain, prices = self.pricing(interval).best(rates, marginal)
        believed = self._add(believed, gain, drift)
        rates, marginal, drift = self.rates_and_marginal_values(interval, actual, self._stocked)
        market = truth.pricing(interval)
        accept = market.acceptance(prices)
        gain = (rates * (market.payoff(prices, accept) - accept * marginal)).sum(axis=0)
        return believed, self._add(actual, gain, drift)

    def best_prices(self, periods_left: int, later: Floats, state: Ints) -> Floats:
        """(audiences, states, members): the best net prices in states with stock."""
        interval, values = self.interval(periods_left), self.present_values(periods_left, later)
        rates, marginal, _ = self.rates_and_marginal_values(interval, values, state)
        pricing = self.pricing(interval)
        return pricing.demand.snapped(pricing.best(rates, marginal)[1])

    def revenue(self) -> Floats:
        """Each member's value at the start of the season."""
        values = self.terminal()
        for periods_left in range(1, self._periods + 1):
            values = self.step(periods_left, values)
        return values[-1]

    def open_season(self, truth: Batch | None) -> tuple[Floats, Floats]:
        """Each member's revenue, in `truth` if given, and opening prices (audiences, members)."""
        states, market = self.batch.states, truth and Induction(truth, self.fixed)
        believed, actual = self.terminal(), self.terminal()
        prices = np.full(self.batch.mixture.shape, np.nan)
        for periods_left in range(1, self._periods + 1):
            if periods_left == self._periods and states.stock:
                prices = self.best_prices(periods_left, believed, np.array([states.start]))[:, 0]
            if market:
                believed, actual = self.step_in(market, periods_left, believed, actual)
            else:
                actual = believed = self.step(periods_left, believed)
        return actual[-1], prices
