"""The induction for one long season, through tables of the gain. Values are (inventories,)."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.market import Market
from upsell_mdp.model.states import States
from upsell_mdp.solvers.first_order.batch import Batch, distinct_rows
from upsell_mdp.solvers.first_order.induction import Induction, Terms
from upsell_mdp.solvers.first_order.table import GainTable
from upsell_mdp.solvers.plan import Values

_WORTH_A_TABLE = 24  # periods with the same valuation factor and proportions of arrivals
_FEWEST_LEAPS = 400  # in a season, however slowly the stock sells
_TOLERANCE = 1e-8
_SALES_PER_LEAP = 1.2  # expected, at most; a leap is stable up to 1.25
_FEW_TABLES = 8  # enough for a weekly pattern; the prices of so many are held at once
_CHUNK = 48_000  # states times audiences times members at once, to stay in the processor's cache


class TabulatedInduction:
    """The Bellman step of a batch of one, through a `GainTable` wherever that pays.

    Args:
        batch: The market that the policy is optimised for.
        terms: Its formulation and commitment.
        rough: Whether the tables need only be good enough for `rough_revenue`.
    """

    def __init__(self, batch: Batch, terms: Terms, rough: bool = False) -> None:
        self.batch = batch
        merged, self._audience = batch.merged()
        self._direct = Induction(merged, terms)
        self._kinds = kinds_of_interval(merged.rates[..., 0], batch.layout, batch.states)
        many = len({model for model, _ in self._kinds}) > _FEW_TABLES  # whose errors average out
        self._tolerance = _TOLERANCE * (30 if rough else 1) * (10 if many else 1)
        self._tables: dict[int, GainTable] = {}
        self._priced: deque[GainTable] = deque()
        self._unit_cost = float(batch.unit_cost[0])
        self._holding = batch.holding_cost * np.arange(batch.states.stock + 1)
        self._holds = bool(batch.holding_cost[0])

    def terminal(self) -> Floats:
        """The values when the season is over."""
        return self._direct.terminal()[:, 0]

    def _table(self, interval: int) -> tuple[GainTable | None, float]:
        """The interval's table, if it has one, and the factor on its gains."""
        model, factor = self._kinds[interval]
        if model >= 0 and model not in self._tables:
            pricing, rates = self._direct.pricing(model), self._direct.batch.rates[model, :, 0]
            self._tables[model] = GainTable(pricing, rates, self.batch, self._tolerance)
        return self._tables.get(model), factor

    def _marginal(self, values: Floats) -> Floats:
        marginal = values[1:] - values[:-1]
        if self._unit_cost:
            marginal += self._unit_cost
        return marginal

    def _added(self, values: Floats, gain: Floats, factor: float) -> Floats:
        if factor != 1:
            gain *= factor
        result = values - self._holding if self._holds else values.copy()
        stocked = result[1:]
        stocked += gain
        return result

    def bellman_step(self, periods_left: int, later: Floats) -> Floats:
        """The values with `periods_left`, from those with one period fewer."""
        table, factor = self._table(self._direct.interval(periods_left))
        if table is None:
            return self._direct.step(periods_left, later[:, None].copy())[:, 0]
        values = self._direct.carried(periods_left, later)
        return self._added(values, table.gain(self._marginal(values)), factor)

    def values(self) -> Values:
        """The values with any number of periods left."""
        periods, terminal = self.batch.layout.periods, self.terminal()
        table = self._table(0)[0] if len(self._kinds) == 1 else None
        plain = not (self._holds or self._unit_cost or self.batch.discount_factor[0] < 1)
        if not (table and plain and Values.stride_for(periods, len(terminal)) == 1):
            return Values.by_induction(self.bellman_step, terminal, periods, "Solving")
        # With few states the time goes to calls, so the commonest case makes as few as it can.
        kept, gain, add = np.tile(terminal, (periods + 1, 1)), table.gain, np.add
        for fewer, later, now in zip(kept[:, :-1], kept[:, 1:], kept[1:, 1:], strict=False):
            add(later, gain(later - fewer), now)
        return Values(kept, periods)

    def prices(self, periods_left: int, later: Floats, state: Ints, exact: bool) -> Floats:
        """(states, audiences): the best net prices, given the values with one period fewer."""
        states, direct = self.batch.states, self._direct
        if states.stock == 0 or not len(state):
            return np.zeros((len(state), len(self._audience)))
        state = state + (states.stock_in(state) == 0)
        if exact or (table := self._table(direct.interval(periods_left))[0]) is None:
            return direct.best_prices(periods_left, later[:, None], state)[self._audience, :, 0].T
        if table not in self._priced:
            self._priced.append(table)
            if len(self._priced) > _FEW_TABLES:
                self._priced.popleft().forget_prices()
        prices = table.prices(self._marginal(direct.carried(periods_left, later))[state - 1])
        if len(jump := np.flatnonzero(np.isnan(prices[:, 0]))):
            prices[jump] = direct.best_prices(periods_left, later[:, None], state[jump])[..., 0].T
        return prices if prices.shape[1] == len(self._audience) else prices[:, self._audience]

    def rough_revenue(self) -> float:
        """The opening value to about 1e-6, as a smooth function of the terms, for the search.

        Where the same step V + F(V) is taken n times, this takes one leap instead,
        V + n F(V + (n - 1) / 2 F(V + (n - 2) / 3 F(V))), which has the first terms of its binomial
        series.
        """
        market, values = self.batch.layout, self.terminal()
        discount = float(self.batch.discount_factor[0])
        daily = discount < 1 and market.season.periods_per_day
        alike, decay = (daily, 0.0) if daily else (market.interval_length, 1 - discount)
        firsts = range(1, market.periods + 1, alike)
        tables = [self._table(self._direct.interval(first)) for first in firsts]
        sales = [table.most_sales * factor if table else 1.0 for table, factor in tables]
        bands = _bands(alike * np.array(sales), market.stock)
        for first, (table, factor), pace, band in zip(firsts, tables, sales, bands, strict=True):
            leap = _SALES_PER_LEAP / (pace + 10 * decay + 1e-300)
            leap = min(leap, market.periods / _FEWEST_LEAPS, alike)
            if table is None or leap < 4:
                for periods_left in range(first, first + alike):
                    values = self.bellman_step(periods_left, values)
                continue
            values *= discount if daily else 1
            ahead, holding, ample = values[band], self._holding[band], values[band.stop :]
            stocked = ahead[1:]
            for done in range(math.ceil(alike / leap)):
                n, start = min(leap, alike - done * leap), stocked.copy()
                for weight in ((n - 2) / 3, (n - 1) / 2, n):
                    change = table.gain(self._marginal((1 - decay) * ahead if decay else ahead))
                    change *= weight * factor
                    if self._holds or decay:
                        change -= weight * (holding + decay * ahead)[1:]
                    np.add(start, change, out=stocked)
            if len(ample):
                ample[:] = ahead[-1] + (ahead[-1] - ahead[-2]) * np.arange(1, len(ample) + 1)
        return float(values[-1])


def _bands(sales: Floats, stock: int) -> list[slice]:
    """The stocks that matter in each stretch of time, given its most expected sales, last first.

    Less stock cannot have been reached by then, and more cannot run out any longer.
    """
    later, earlier = sales.cumsum(), sales[::-1].cumsum()[::-1]
    later, earlier = (np.ceil(x + 6 * np.sqrt(x)).astype(int) + 8 for x in (later, earlier))
    low = np.maximum(min(stock, later[-1]) - earlier, 0)
    high = np.maximum(later, low + 1) + 1
    return list(map(slice, low.tolist(), high.tolist()))


def kinds_of_interval(rates: Floats, market: Market, states: States) -> list[tuple[int, float]]:
    """For each row of `rates`: the interval whose table it uses, and the multiple of its gains.

    Intervals with the same valuation factor and proportions of arrivals share a table. It is -1
    where there is none: with limited regular stock, or for too few periods.
    """
    if len(rates) == 1:
        return [(0 if market.periods > _WORTH_A_TABLE and not states.regular_stock else -1, 1.0)]
    totals = rates.sum(axis=1)
    totals = np.where(totals > 0, totals, 1.0)
    traits = np.column_stack([(rates / totals[:, None]).round(14), market.valuation_factors])
    kind = distinct_rows(traits)[1]
    _, first, intervals = np.unique(kind, return_index=True, return_counts=True)
    pays = (intervals * market.interval_length > _WORTH_A_TABLE) & (not states.regular_stock)
    models, factors = np.where(pays, first, -1)[kind], totals / totals[first[kind]]
    return list(zip(models.tolist(), factors.tolist(), strict=True))


def is_quicker_alone(batch: Batch, terms: Terms, together: int) -> bool:
    """Whether tables beat solving every state, with so many members to share the overhead."""
    rungs, periods = batch.demand.rungs, batch.layout.periods
    nanoseconds = 4 if terms.multiples is not None else 100 if rungs is None else 2 * len(rungs)
    direct = periods * (batch.states.size * len(batch.mixture) * nanoseconds + 2e4 / together)
    kinds = kinds_of_interval(batch.rates[..., 0], batch.layout, batch.states)
    return direct > 2e7 and max(kinds)[0] >= 0


def inductions(batch: Batch, members: Ints, terms: Terms) -> Iterator[tuple[slice, Induction]]:
    """Split the listed members, which `terms` go with, into pieces that are quick to solve."""
    rungs = batch.demand.rungs if terms.multiples is None else None
    size = batch.states.size * len(batch.mixture) * (1 if rungs is None else len(rungs))
    chunk = max(_CHUNK // size, 1)
    for begin in range(0, len(members), chunk):
        part = slice(begin, begin + chunk)
        yield part, Induction(batch.take(members[part]), terms.take(part))
