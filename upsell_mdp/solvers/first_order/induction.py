"""Backward induction on marginal values (the paper's equations 5 and 12).

    V_t(y) = U(y) - h y + G(m),    m = unit cost + U(y) - U(y - 1)

y is the stock, h the holding cost, and G the period's best gain, from `pricing`. U is V_{t-1},
times the discount factor if the period ends a day or the season is not in days. Where a regular
product's stock is limited, its buyers' m is taken in the state after their purchase, and the
expected change of U by that purchase is added.

`Induction` solves every state of every member of a batch in every period. `TabulatedInduction`
reads G from a table instead, which suits one long season.

Values are passed as flat arrays. Within, they are (markets, states, members). The first market is
the one that the policy is optimised for. A second, if present, is the true one, in which a policy
without purchase information is valued alongside.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp.states import States
from upsell_mdp.model.market import Market
from upsell_mdp.solvers.first_order.demand import Batch, distinct_rows
from upsell_mdp.solvers.first_order.interpolation import FEW_TABLES, GainTable, Table
from upsell_mdp.solvers.first_order.pricing import FixedDecisions, Pricing

_CHUNK = 48_000  # states x audiences x members at once, to stay in the processor's cache
_MIN_PERIODS = 24  # a G is tabulated if more periods than this share it
_TOLERANCE = 1e-8  # of the tables, and so about the relative error of the values
ROUGH_TOLERANCE = 30 * _TOLERANCE
"""Enough for `estimated_revenue`, since it is well below the error of the Runge-Kutta steps."""
_SALES_PER_STEP = 1.2  # expected in a Runge-Kutta step, at most: it is stable up to 1.25
_MIN_STEPS = 400  # Runge-Kutta steps in a season, which keeps the accuracy where stock sells slowly

# A season is long if it has more offers (periods x states x audiences) than this to price, or more
# periods than this for each member of the batch. A coupon is priced by a mere comparison.
_LONG_OFFERS, _LONG_COUPONS, _LONG_PERIODS = 200_000, 5_000_000, 1_000


class Induction:
    """The Bellman steps of every member of a batch.

    Args:
        batch: The markets that the policies are optimised for.
        fixed: Their static decisions.
        truth: The true markets, if they differ. They do so in the audiences' segments alone.
    """

    def __init__(self, batch: Batch, fixed: FixedDecisions, truth: Batch | None = None) -> None:
        self.batch, self._fixed = batch, fixed
        self._truth = truth and Induction(truth, fixed)
        states, season = batch.states, batch.layout.season
        self._periods, self._day = season.periods, season.periods // season.length
        self._interval_length = batch.layout.interval_length
        self._shape = -1, states.size, batch.size
        self._stock = states.stock_in(np.arange(states.size))[:, None]
        self._stocked: Any = np.flatnonzero(self._stock) if states.regular_stock else slice(1, None)
        self._holding = batch.holding_cost * self._stock
        self._holds, self._has_unit_cost = batch.holding_cost.any(), batch.unit_cost.any()
        self._discounts = (batch.discount_factor != 1).any()
        self._rates = list(batch.rates[:, :, None])
        self._last_pricing: tuple[Any, Any] = None, None

    def terminal(self) -> Floats:
        """The values when the season is over."""
        salvage = (self._stock * self.batch.salvage).ravel()
        return np.tile(salvage, 2) if self._truth else salvage

    def steps(self, first: int, later: Floats) -> Iterator[Floats]:
        """The values with `first` periods left, and then with each period more, all in one array.

        `later` holds those with one period fewer than `first`.
        """
        flat = later.copy()
        values = flat.reshape(self._shape)
        for interval in range(self._interval(first), -1, -1):
            add_gain = self._period(interval, values)
            end = self._periods - interval * self._interval_length + 1
            for periods_left in range(first, end):
                if self._discounts and self._ends_a_day(periods_left):
                    values *= self.batch.discount_factor
                add_gain()
                if self._holds:
                    values -= self._holding
                yield flat
            first = end

    def step(self, periods_left: int, later: Floats, count: int = 1) -> Floats:
        """The values after `count` of the `steps`."""
        values = later
        for values in islice(self.steps(periods_left, later), count):  # noqa: B007
            pass
        return values

    def estimated_revenue(self) -> Floats:
        """Each member's value at the start of the season, for the static search. It is exact."""
        return self.step(1, self.terminal(), self._periods)[-self.batch.size :]

    def open_season(self) -> tuple[Floats, Floats]:
        """Each member's true revenue, and its opening prices as (members, audiences)."""
        states, periods = self.batch.states, self._periods
        later = self.step(1, self.terminal(), periods - 1)
        revenue = self.step(periods, later)[-self.batch.size :]
        prices = np.full(self.batch.mixture.shape, np.nan)
        if states.stock:
            prices = self.prices(periods, later, np.array([states.start]))[:, 0]
        return revenue, prices[self.batch.audience].T

    def prices(self, periods_left: int, later: Floats, state: Ints) -> Floats:
        """(audiences, states, members): the best net prices in states with stock."""
        return self._prices(self._interval(periods_left), self._present(periods_left, later), state)

    def pricing(self, interval: int) -> Pricing:
        """The problem of a period in `interval`."""
        factor = self.batch.layout.valuation_factors[interval]
        known_factor, pricing = self._last_pricing
        if known_factor != factor:
            pricing = self._fixed.pricing(self.batch, factor)
            self._last_pricing = factor, pricing
        return pricing

    def _interval(self, periods_left: int) -> int:
        """The row of the rates and valuation factors that is in force."""
        return (self._periods - periods_left) // self._interval_length

    def _ends_a_day(self, periods_left: int) -> bool:
        return (periods_left - 1) % self._day == 0

    def _present(self, periods_left: int, later: Floats) -> Floats:
        """U in the first market, as (states, members)."""
        values = later.reshape(self._shape)[0]
        return values * self.batch.discount_factor if self._ends_a_day(periods_left) else values

    def _period(self, interval: int, values: Floats) -> Callable[[], None]:
        """The function that adds the gain of one period in `interval` to `values`, which are U."""
        pricing = self.pricing(interval)
        if len(values) == 1:
            return partial(self._add, pricing.gain, interval, values[0])
        assert self._truth
        truth, (believed, actual) = self._truth, values

        def add_gains() -> None:
            prices = self._prices(interval, believed, self._stocked)
            self._add(partial(pricing.earned, prices), interval, believed)
            true_gain = partial(truth.pricing(interval).earned, prices[self.batch.audience])
            truth._add(true_gain, interval, actual)

        return add_gains

    def _prices(self, interval: int, values: Floats, state: Any) -> Floats:
        rates, marginal, _ = self._offers(interval, values, state)
        return self.pricing(interval).prices(rates, marginal)

    def _add(self, gain: Callable[[Floats, Floats], Floats], interval: int, values: Floats) -> None:
        """Add `gain(rates, m)` to one market's values."""
        rates, marginal, after = self._offers(interval, values, self._stocked)
        change = gain(rates, marginal)
        if after is not None:
            change += (rates * (values[after] - values[self._stocked])).sum(axis=0)
        values[self._stocked] += change

    def _offers(self, interval: int, values: Floats, state: Any) -> tuple[Floats, Floats, Any]:
        """For states with stock: the rates of offers, and m.

        With limited regular stock, also the state after each audience's own purchase.
        """
        rates, states, after = self._rates[interval], self.batch.states, None
        if states.regular_stock:
            on_sale, after = states.after_regular_sale(state[:, None], self.batch.layout.products)
            rates, after = rates * on_sale.T[..., None], after.T
            marginal = values[after] - values[after - 1]
        else:
            fewer = values[:-1] if state is self._stocked else values[state - 1]
            marginal = (values[state] - fewer)[None]
        if self._has_unit_cost:
            marginal += self.batch.unit_cost
        return rates, marginal, after


class TabulatedInduction(Induction):
    """The Bellman steps of a batch of one, with G read from a table wherever periods share it.

    A period is then one look-up for all stocks, and prices are recovered only on demand.
    """

    def __init__(
        self,
        batch: Batch,
        fixed: FixedDecisions,
        truth: Batch | None = None,
        tolerance: float = _TOLERANCE,
    ) -> None:
        super().__init__(batch, fixed, truth)
        rates = (truth or batch).rates[..., 0]
        self._shared, self._multiple = shared_gains(rates, batch.layout, batch.states)
        # The errors of many tables average out, so each may be coarser.
        self._tolerance = 10 * tolerance if len({*self._shared}) > FEW_TABLES else tolerance
        self._tables: dict[int, GainTable] = {}
        self._true_tables: dict[int, Table] = {}
        self._unit_cost = batch.unit_cost.item()

    def _table(self, interval: int) -> GainTable | None:
        """The G of which this interval's is a multiple, if it is tabulated."""
        shared = self._shared[interval]
        if shared >= 0 and shared not in self._tables:
            pricing, rates = self.pricing(shared), self._rates[shared]
            self._tables[shared] = GainTable(pricing, rates, self.batch, self._tolerance)
        return self._tables.get(shared)

    def _true_table(self, interval: int, table: GainTable) -> Table:
        """What the offers of `table` gain in the true market.

        There, an audience that was merged has its parts' shares of the segments, weighted by rate.
        """
        shared = self._shared[interval]
        if shared not in self._true_tables:
            assert self._truth
            truth = self._truth.batch
            shares = truth.demand.mixes.T[truth.mixture[:, 0]]
            totals = np.zeros((table.rates.size, shares.shape[1]))
            np.add.at(totals, self.batch.audience, truth.rates[shared] * shares)
            shares = totals.T / np.maximum(table.rates.ravel(), 1e-300)
            self._true_tables[shared] = table.in_market(shares)
        return self._true_tables[shared]

    def _period(self, interval: int, values: Floats) -> Callable[[], None]:
        table = self._table(interval)
        if table is None:
            return super()._period(interval, values)
        scale = self._multiple[interval], self._unit_cost
        gain = table.gain(*scale)
        true_gain = self._true_table(interval, table).gain(*scale) if len(values) > 1 else None
        fewer, stocked = values[0, :-1, 0], values[0, 1:, 0]
        true_fewer, true_stocked = values[-1, :-1, 0], values[-1, 1:, 0]

        def add_gains() -> None:
            marginal = stocked - fewer
            np.add(stocked, gain(marginal), stocked)
            if true_gain:
                np.add(true_stocked, true_gain(marginal, true_stocked - true_fewer), true_stocked)

        return add_gains

    def interpolated_prices(self, periods_left: int, later: Floats, state: Ints) -> Floats:
        """`prices`, from the table where it has them."""
        table = self._table(self._interval(periods_left))
        if table is None:
            return self.prices(periods_left, later, state)
        values = self._present(periods_left, later).ravel()
        prices = table.prices(values[state] - values[state - 1] + self._unit_cost).T[..., None]
        jumps = np.isnan(prices[0, :, 0])
        if jumps.any():
            prices[:, jumps] = self.prices(periods_left, later, state[jumps])
        return prices

    def estimated_revenue(self) -> Floats:
        """The value at the start of the season, by steps of many periods.

        A period takes V to V + F(V). Where F stays the same for n periods, they are replaced by
        one third-order Runge-Kutta step,

            V + n F(V + (n - 1) / 2 F(V + (n - 2) / 3 F(V))).

        For a linear F these are the first four terms of the binomial series of (1 + F)^n V. The
        result is good to a few parts in a million, and is smooth in the static prices.
        """
        market, discount = self.batch.layout, self.batch.discount_factor.item()
        # F is the same for a stretch of `length` periods. V is discounted once at its start, or
        # loses the share `decay` in each of its periods.
        if discount < 1 and market.season.periods_per_day:
            length, once, decay = self._day, discount, 0.0
        else:
            length, once, decay = self._interval_length, 1.0, 1 - discount
        firsts = range(1, self._periods + 1, length)
        intervals = [self._interval(first) for first in firsts]
        tables = [self._table(interval) for interval in intervals]
        multiples = self._multiple[intervals]
        sales = [
            table.most_sales * multiple if table else 1.0
            for table, multiple in zip(tables, multiples, strict=True)
        ]
        bands = _relevant_stocks(length * np.array(sales), market.stock)

        values = self.terminal()
        stretches = zip(firsts, tables, multiples, sales, bands, strict=True)
        for first, table, multiple, rate, band in stretches:
            stable = _SALES_PER_STEP / (rate + 10 * decay + 1e-300)
            n = min(stable, self._periods / _MIN_STEPS, length)
            if table is None or n < 4:  # three stages would save nothing
                values = self.step(first, values, length)
                continue
            values *= once
            steps, rest = divmod(length, n)
            self._runge_kutta(table, multiple, decay, values, band, n, int(steps))
            self._runge_kutta(table, multiple, decay, values, band, rest, 1)
            ample = values[band.stop :]
            if ample.size:  # V is linear in stock that cannot run out
                before, last = values[band][-2:]
                ample[:] = last + (last - before) * np.arange(1, ample.size + 1)
        return values[-1:]

    def _runge_kutta(
        self,
        table: GainTable,
        multiple: float,
        decay: float,
        values: Floats,
        band: slice,
        n: float,
        count: int,
    ) -> None:
        """Take `count` steps of `n` periods each, in place, for a band of stocks."""
        weights = (n - 2) / 3, (n - 1) / 2, n
        stages = [(weight, table.gain(weight * multiple, self._unit_cost)) for weight in weights]
        values, holding = values[band], self._holding[band][1:, 0]
        fewer, stocked = values[:-1], values[1:]
        for _ in range(count):
            start = stocked.copy()
            for weight, gain in stages:
                marginal = stocked - fewer
                if self._holds or decay:
                    change = gain((1 - decay) * marginal) - weight * (holding + decay * stocked)
                else:
                    change = gain(marginal)
                np.add(start, change, stocked)


def _relevant_stocks(sales: Floats, stock: int) -> Iterator[slice]:
    """The stocks that matter in each stretch of time, given its most expected sales, last first.

    To six standard deviations, less stock cannot have been reached by then, and more cannot run
    out any longer.
    """
    expected = np.array([sales.cumsum(), sales[::-1].cumsum()[::-1]])
    later, earlier = np.ceil(expected + 6 * np.sqrt(expected)).astype(int) + 8
    low = np.maximum(min(stock, later[-1]) - earlier, 0)
    return map(slice, low, np.maximum(later, low + 1) + 1)


def shared_gains(rates: Floats, market: Market, states: States) -> tuple[Ints, Floats]:
    """For each interval, a row of `rates`: the interval whose G it shares, and the multiple of it.

    Intervals with the same valuation factor and proportions of arrivals share one. The interval is
    -1 where G is not tabulated: with limited regular stock, or for too few periods.
    """
    totals = rates.sum(axis=1)
    totals[totals == 0] = 1.0
    keys = np.column_stack([(rates / totals[:, None]).round(14), market.valuation_factors])
    first, kind = distinct_rows(keys)
    is_common = np.bincount(kind) * market.interval_length > _MIN_PERIODS
    shared = np.where(is_common & (not states.regular_stock), first, -1)
    return shared[kind], totals / totals[first[kind]]


def is_long(batch: Batch, multiples: Any = None, copies: int = 1) -> bool:
    """Whether each member takes a `TabulatedInduction` of its own.

    `multiples` are those of any static discount. `copies` of the batch would be solved at once.
    """
    market, states = batch.layout, batch.states
    offers = market.periods * states.size * len(batch.mixture)
    most = _LONG_OFFERS if multiples is None else _LONG_COUPONS
    if offers <= most and market.periods <= _LONG_PERIODS * copies * batch.size:
        return False
    shared, _ = shared_gains(batch.rates[..., 0], market, states)
    return shared.max() >= 0


def chunks(batch: Batch, count: int, fixed: FixedDecisions, alone: bool = False) -> list[slice]:
    """Slices of `count` members, each of which suits one induction; of one member if `alone`."""
    size = batch.states.size * len(batch.mixture)
    if fixed.multiples is None and batch.demand.rungs is not None:
        size *= batch.demand.rungs.size
    length = 1 if alone else max(_CHUNK // size, 1)
    return [slice(first, first + length) for first in range(0, count, length)]
