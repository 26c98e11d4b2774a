"""Backward induction on marginal values (the paper's equations 5 and 12).

Values are (inventories, members), numbered as in `States`.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.pricing import Coupons, Pricing, pricing_for
from upsell_mdp.solvers.first_order.table import GainTable

_WORTH_A_TABLE = 24  # periods with the same proportions of arrivals
_SOLO_COST = 2e7  # nanoseconds from which a member is quicker alone, with tables
_CHUNK = 48_000  # states times audiences times members at once, to stay in the processor's cache


class Recursion:
    """One period of induction for a whole batch."""

    def __init__(self, batch: Batch, pricing: Pricing) -> None:
        self.batch, self.pricing = batch, pricing
        states = batch.states
        self._stock = states.stock_in(np.arange(states.size))[:, None]
        self._holding = batch.holding_cost * self._stock if batch.holding_cost.any() else None
        self._stocked: Any = np.flatnonzero(self._stock) if states.regular_stock else slice(1, None)
        self._rates: tuple[int, Floats] = (-1, batch.rates)

    def terminal(self) -> Floats:
        """The values when the season is over."""
        return self._stock * self.batch.salvage

    def situation(
        self, periods_left: int, values: Floats, state: Any
    ) -> tuple[Floats, Floats, Any]:
        """In states with stock: the rates, the marginal values, and the drift of regular stock."""
        interval = self.batch.layout.interval(periods_left)
        if (known := self._rates)[0] != interval:
            known = self._rates = interval, self.batch.rates[interval][:, None, :]
        rates, states = known[1], self.batch.states
        if not states.regular_stock:
            fewer = values[:-1] if isinstance(state, slice) else values[state - 1]
            return rates, (values[state] - fewer)[None], None
        on_sale, after = (
            each.T for each in states.after_regular_sale(state[:, None], self.batch.layout.products)
        )
        rates = rates * on_sale[..., None]
        drift = (rates * (values[after] - values[state])).sum(axis=0)
        return rates, values[after] - values[after - 1], drift

    def _advance(self, values: Floats, gain: Floats, drift: Any) -> None:
        values[self._stocked] += gain if drift is None else gain + drift
        if self._holding is not None:
            values -= self._holding

    def step(self, periods_left: int, values: Floats) -> None:
        """Add one period to `values`, in place."""
        rates, marginal, drift = self.situation(periods_left, values, self._stocked)
        self._advance(values, self.pricing.gain(rates, marginal), drift)

    def _step_blind(
        self, periods_left: int, believed: Floats, actual: Floats, truth: Batch
    ) -> None:
        """Add one period to both values: priced as `believed`, but sold in the market `truth`."""
        rates, marginal, drift = self.situation(periods_left, believed, self._stocked)
        gain, prices = self.pricing.best(rates, marginal)
        self._advance(believed, gain, drift)
        rates, marginal, drift = self.situation(periods_left, actual, self._stocked)
        chance = truth.demand.acceptance(prices, truth.mixture[:, None, :])
        self._advance(actual, (rates * chance * (prices - marginal)).sum(axis=0), drift)

    def run(self, periods: int) -> Floats:
        """The values with `periods` left."""
        values = self.terminal()
        for periods_left in range(1, periods + 1):
            self.step(periods_left, values)
        return values

    def open_season(self, truth: Batch | None) -> tuple[Floats, Floats]:
        """Each member's revenue, in `truth` if given, and opening prices (audiences, members)."""
        periods, states = self.batch.layout.periods, self.batch.states
        if truth is None:
            believed = self.run(periods - 1)
        else:
            believed, actual = self.terminal(), self.terminal()
            for periods_left in range(1, periods):
                self._step_blind(periods_left, believed, actual, truth)
        prices = np.full(self.batch.mixture.shape, np.nan)
        if states.stock:
            rates, marginal, _ = self.situation(periods, believed, np.array([states.start]))
            prices = self.batch.demand.snapped(self.pricing.best(rates, marginal)[1][:, 0])
        if truth is None:
            self.step(periods, believed)
            return believed[-1], prices
        self._step_blind(periods, believed, actual, truth)
        return actual[-1], prices


class Season(Recursion):
    """The induction for a batch of one, through a `GainTable` wherever that pays."""

    def __init__(self, batch: Batch, pricing: Pricing) -> None:
        super().__init__(batch, pricing)
        rates = batch.rates[..., 0]
        self._totals = rates.sum(axis=1)
        proportions = rates / np.where(self._totals > 0, self._totals, 1.0)[:, None]
        _, first, kind, intervals = np.unique(
            proportions.round(14),
            axis=0,
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        pays = (intervals * batch.layout.interval_length > _WORTH_A_TABLE) & (
            not batch.states.regular_stock
        )
        self._model = np.where(pays, first, -1)[kind.ravel()].tolist()
        self._tables: dict[int, GainTable] = {}

    def _table(self, periods_left: int) -> tuple[GainTable | None, float]:
        """The period's table, if it has one, and the factor on its gains."""
        interval = self.batch.layout.interval(periods_left)
        if (model := self._model[interval]) < 0:
            return None, 1.0
        if model not in self._tables:
            rates = self.batch.rates[model, :, 0]
            self._tables[model] = GainTable(self.pricing, rates, *self.batch.marginal_values)
        same = model == interval or not self._totals[model]
        return self._tables[model], 1.0 if same else self._totals[interval] / self._totals[model]

    def stepped(self, periods_left: int, values: Floats) -> Floats:
        """`values`, (inventories,), with one more period left."""
        table, factor = self._table(periods_left)
        result = values.copy()
        if table is None:
            self.step(periods_left, result[:, None])
            return result
        gain = table.gain(values[1:] - values[:-1])
        result[1:] += gain if factor == 1 else factor * gain
        if self._holding is not None:
            result -= self._holding[:, 0]
        return result

    def run(self, periods: int) -> Floats:
        values = self.terminal()[:, 0]
        for periods_left in range(1, periods + 1):
            values = self.stepped(periods_left, values)
        return values[:, None]

    def prices(self, periods_left: int, values: Floats, state: Ints, exact: bool) -> Floats:
        """(states, audiences): the best prices, given the `values` with one period fewer."""
        states = self.batch.states
        if states.stock == 0:
            return np.zeros((len(state), len(self.batch.mixture)))
        state = state + (states.stock_in(state) == 0)
        rates, marginal, _ = self.situation(periods_left, values[:, None], state)
        if not exact and (table := self._table(periods_left)[0]):
            return table.prices(marginal[0, :, 0])
        return self.batch.demand.snapped(self.pricing.best(rates, marginal)[1][..., 0].T)


def recursions(
    batch: Batch, multiples: Sequence[float] | None, member: Ints, price: Any, discount: Any
) -> Iterator[tuple[slice, Recursion]]:
    """Split the listed members, each with its static price and discount, into quick pieces."""
    size = batch.states.size * len(batch.mixture)
    cost = Pricing.cost if multiples is None else Coupons.cost
    solo = batch.layout.periods * size * cost > _SOLO_COST
    chunk = 1 if solo else max(_CHUNK // size, 1)
    for begin in range(0, len(member), chunk):
        part = slice(begin, begin + chunk)
        chosen = batch.take(member[part])
        fixed = (None if each is None else each[part] for each in (price, discount))
        yield part, (Season if solo else Recursion)(chosen, pricing_for(chosen, multiples, *fixed))
