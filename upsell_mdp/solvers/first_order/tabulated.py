"""Backward induction over one long season, with G(m) interpolated.

Many periods share one G, up to a multiple. Once it is tabulated, a period is one look-up for all
stocks, and prices are recovered only on demand. Values are (inventories,).
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from upsell_mdp.checks import work_seconds
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp.states import States
from upsell_mdp.model.market import Market
from upsell_mdp.solvers.first_order.batch import Batch, distinct_rows
from upsell_mdp.solvers.first_order.gain_interpolant import GainInterpolant
from upsell_mdp.solvers.first_order.induction import FixedDecisions, Induction
from upsell_mdp.solvers.solver import Values

_MIN_PERIODS = 24  # that must share a G before interpolating it is quicker than solving them
_FEW_INTERPOLANTS = 8  # enough for a weekly pattern; the prices of so many are held at once
_CHUNK = 48_000  # states times audiences times members at once, to stay in the processor's cache


class TabulatedInduction:
    """The Bellman step of a batch of one, through a `GainInterpolant` wherever that pays.

    Args:
        batch: The market that the policy is optimised for.
        fixed: Its static decisions.
    """

    tolerance = 1e-8
    """That of its interpolants, and so about the relative error of its values."""

    def __init__(self, batch: Batch, fixed: FixedDecisions) -> None:
        self.batch = batch
        merged, self._audience = batch.merged()
        self._direct = Induction(merged, fixed)
        self._kinds = kinds_of_interval(merged.rates[..., 0], batch.layout, batch.states)
        # The errors of many interpolants average out, so each may be coarser.
        many = len({shared for shared, _ in self._kinds}) > _FEW_INTERPOLANTS
        self._tolerance = self.tolerance * (10 if many else 1)
        self._interpolants: dict[int, GainInterpolant] = {}
        self._priced: deque[GainInterpolant] = deque()
        self._unit_cost = float(batch.unit_cost[0])
        self._holding = batch.holding_cost * np.arange(batch.states.stock + 1)
        self._holds = bool(batch.holding_cost[0])

    def terminal(self) -> Floats:
        """The values when the season is over."""
        return self._direct.terminal()[:, 0]

    def _interpolant(self, interval: int) -> tuple[GainInterpolant | None, float]:
        """The interval's G, if it is interpolated, and the multiple of it that applies."""
        shared, factor = self._kinds[interval]
        if shared >= 0 and shared not in self._interpolants:
            pricing, rates = self._direct.pricing(shared), self._direct.batch.rates[shared, :, 0]
            self._interpolants[shared] = GainInterpolant(
                pricing, rates, self.batch, self._tolerance
            )
        return self._interpolants.get(shared), factor

    def _intervals(self, periods_left: int) -> Iterator[tuple[int, range]]:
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
        for interval, periods in self._intervals(periods_left):
            interpolant, factor = self._interpolant(interval)
            if interpolant is None:
                yield from (direct.step(each, values[:, None])[:, 0] for each in periods)
                continue
            gain = interpolant.gain(factor, self._unit_cost)
            for each in periods:
                direct.to_present(each, values)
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
        if exact or (interpolant := self._interpolant(direct.interval(periods_left))[0]) is None:
            return direct.best_prices(periods_left, later[:, None], state)[self._audience, :, 0].T
        if interpolant not in self._priced:
            self._priced.append(interpolant)
            if len(self._priced) > _FEW_INTERPOLANTS:
                self._priced.popleft().forget_prices()
        values = direct.present_values(periods_left, later)
        prices = interpolant.prices(values[state] - values[state - 1] + self._unit_cost)
        if len(jump := np.flatnonzero(np.isnan(prices[:, 0]))):
            prices[jump] = direct.best_prices(periods_left, later[:, None], state[jump])[..., 0].T
        return prices if prices.shape[1] == len(self._audience) else prices[:, self._audience]


def kinds_of_interval(rates: Floats, market: Market, states: States) -> list[tuple[int, float]]:
    """For each row of `rates`: the interval whose G it shares, and the multiple of that G.

    Intervals with the same valuation factor and proportions of arrivals share one. The interval is
    -1 where G is not interpolated: with limited regular stock, or for too few periods.
    """
    if len(rates) == 1:
        return [(0 if market.periods > _MIN_PERIODS and not states.regular_stock else -1, 1.0)]
    totals = rates.sum(axis=1)
    totals = np.where(totals > 0, totals, 1.0)
    keys = np.column_stack([(rates / totals[:, None]).round(14), market.valuation_factors])
    kind = distinct_rows(keys)[1]
    _, first, intervals = np.unique(kind, return_index=True, return_counts=True)
    pays = (intervals * market.interval_length > _MIN_PERIODS) & (not states.regular_stock)
    shared, factors = np.where(pays, first, -1)[kind], totals / totals[first[kind]]
    return list(zip(shared.tolist(), factors.tolist(), strict=True))


def is_quicker_alone(batch: Batch, fixed: FixedDecisions, together: int) -> bool:
    """Whether to interpolate G for each member, rather than solve every state of all at once.

    Solving takes some operations for each state and audience, and four steps for each period, which
    the `together` members of a batch share. An interpolant takes about 4,000 steps to build.
    """
    rungs, periods = batch.demand.rungs, batch.layout.periods
    each = 0.8 if fixed.multiples is not None else 20 if rungs is None else 0.4 * len(rungs)
    direct = periods * work_seconds(batch.states.size * len(batch.mixture) * each, 4 / together)
    kinds = kinds_of_interval(batch.rates[..., 0], batch.layout, batch.states)
    return direct > work_seconds(steps=4000) and max(kinds)[0] >= 0


def inductions(
    batch: Batch, members: Ints, fixed: FixedDecisions
) -> Iterator[tuple[slice, Induction]]:
    """The listed members, with their decisions in `fixed`, in chunks that are quick to solve."""
    rungs = batch.demand.rungs if fixed.multiples is None else None
    size = batch.states.size * len(batch.mixture) * (1 if rungs is None else len(rungs))
    chunk = max(_CHUNK // size, 1)
    for begin in range(0, len(members), chunk):
        part = slice(begin, begin + chunk)
        yield part, Induction(batch.take(members[part]), fixed.take(part))
