"""The induction for one long season, through tables of the gain. Values are (inventories,)."""

from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np

from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.market import Market
from upsell_mdp.model.states import States
from upsell_mdp.solvers.first_order.batch import Batch, distinct_rows
from upsell_mdp.solvers.first_order.induction import Induction, Terms
from upsell_mdp.solvers.first_order.table import GainTable
from upsell_mdp.solvers.result import Values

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

    def _stretches(self, periods_left: int) -> Iterator[tuple[int, range]]:
        """From `periods_left` to the start of the season: each interval, and its periods."""
        periods, length = self.batch.layout.periods, self.batch.layout.interval_length
        while periods_left <= periods:
            interval = self._direct.interval(periods_left)
            end = periods - interval * length + 1
            yield interval, range(periods_left, end)
            periods_left = end

    def _steps(self, periods_left: int, later: Floats) -> Iterator[Floats]:
        """The values with `periods_left`, then with each period more, all in one array.

        The time goes to calls rather than to arithmetic, so the inner loop makes as few as it can.
        """
        direct, values = self._direct, later.copy()
        fewer, stocked = values[:-1], values[1:]
        for interval, periods in self._stretches(periods_left):
            table, factor = self._table(interval)
            if table is None:
                yield from (direct.step(each, values[:, None])[:, 0] for each in periods)
                continue
            gain = table.gain(factor, self._unit_cost)
            for each in periods:
                direct.carry(each, values)
                stocked += gain(stocked - fewer)
                if self._holds:
                    values -= self._holding
                yield values

    def bellman_step(self, periods_left: int, later: Floats) -> Floats:
        """The values with `periods_left`, from those with one period fewer."""
        return next(self._steps(periods_left, later))

    def values(self) -> Values:
        """The values with any number of periods left."""
        periods, terminal = self.batch.layout.periods, self.terminal()
        kept, stride = Values.keep(self._steps(1, terminal), terminal, periods, "Solving")
        return Values(kept, periods, stride, self.bellman_step)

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
        values = direct.carried(periods_left, later)
        prices = table.prices(values[state] - values[state - 1] + self._unit_cost)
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
                values = next(islice(self._steps(first, values), alike - 1, None))
                continue
            values *= discount if daily else 1
            ahead, ample = values[band], values[band.stop :]
            for n, count in (leap, int(alike // leap)), (alike % leap, 1):
                self._leap(table, factor, ahead, self._holding[band], decay, n, count)
            if len(ample):
                ample[:] = ahead[-1] + (ahead[-1] - ahead[-2]) * np.arange(1, len(ample) + 1)
        return float(values[-1])

    def _leap(
        self,
        table: GainTable,
        factor: float,
        values: Floats,
        holding: Floats,
        decay: float,
        n: float,
        count: int,
    ) -> None:
        """Take `values` back by `n` periods, `count` times."""
        weights = (n - 2) / 3, (n - 1) / 2, n
        stages = [(each, table.gain(each * factor, self._unit_cost)) for each in weights]
        fewer, stocked, holding = values[:-1], values[1:], holding[1:]
        for _ in range(count):
            start = stocked.copy()
            for weight, gain in stages:
                change = gain((1 - decay) * (stocked - fewer) if decay else stocked - fewer)
                if self._holds or decay:
                    change -= weight * (holding + decay * stocked)
                np.add(start, change, stocked)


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
