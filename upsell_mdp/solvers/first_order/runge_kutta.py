"""A quick approximation of a long season's revenue, for the static search.

A period takes V to V + F(V). Where F stays the same for n periods, they are replaced by one
third-order Runge-Kutta step,

    V + n F(V + (n - 1) / 2 F(V + (n - 2) / 3 F(V))).

For linear F these are the first four terms of the binomial series of (1 + F)^n V. The result is
good to a few parts in a million, and is smooth in the static prices.
"""

from itertools import islice

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.solvers.first_order.gain_interpolant import GainInterpolant
from upsell_mdp.solvers.first_order.tabulated import TabulatedInduction

_SALES_PER_STEP = 1.2  # expected, at most: the step is stable up to 1.25
_MIN_STEPS = 400  # in a season, which keeps the accuracy where stock sells slowly


class RungeKuttaInduction(TabulatedInduction):
    """The opening value alone, by steps of many periods."""

    tolerance = 30 * TabulatedInduction.tolerance  # still well below the steps' own error

    def revenue(self) -> float:
        """The value at the start of the season."""
        market, values = self.batch.layout, self.terminal()
        discount = float(self.batch.discount_factor[0])
        daily = discount < 1 and market.season.periods_per_day
        # F is the same for `length` periods, in each of which V loses the share `decay`.
        length, decay = (daily, 0.0) if daily else (market.interval_length, 1 - discount)
        firsts = range(1, market.periods + 1, length)
        gains = [self._interpolant(self._direct.interval(first)) for first in firsts]
        sales = [gain.most_sales * factor if gain else 1.0 for gain, factor in gains]
        bands = _relevant_stocks(length * np.array(sales), market.stock)
        for first, (gain, factor), rate, band in zip(firsts, gains, sales, bands, strict=True):
            step = _SALES_PER_STEP / (rate + 10 * decay + 1e-300)
            step = min(step, market.periods / _MIN_STEPS, length)
            if gain is None or step < 4:  # its three stages would save nothing
                values = next(islice(self._steps(first, values), length - 1, None))
                continue
            values *= discount if daily else 1
            within, ample = values[band], values[band.stop :]
            for n, count in (step, int(length // step)), (length % step, 1):
                self._advance(gain, factor, within, self._holding[band], decay, n, count)
            if len(ample):  # V is linear in stock that cannot run out
                ample[:] = within[-1] + (within[-1] - within[-2]) * np.arange(1, len(ample) + 1)
        return float(values[-1])

    def _advance(
        self,
        interpolant: GainInterpolant,
        factor: float,
        values: Floats,
        holding: Floats,
        decay: float,
        n: float,
        count: int,
    ) -> None:
        """Take `count` steps of `n` periods each, in place."""
        weights = (n - 2) / 3, (n - 1) / 2, n
        stages = [(each, interpolant.gain(each * factor, self._unit_cost)) for each in weights]
        fewer, stocked, holding = values[:-1], values[1:], holding[1:]
        for _ in range(count):
            start = stocked.copy()
            for weight, gain in stages:
                change = gain((1 - decay) * (stocked - fewer) if decay else stocked - fewer)
                if self._holds or decay:
                    change -= weight * (holding + decay * stocked)
                np.add(start, change, stocked)


def _relevant_stocks(sales: Floats, stock: int) -> list[slice]:
    """The stocks that matter in each stretch of time, given its most expected sales, last first.

    To six standard deviations, less stock cannot have been reached by then, and more cannot run
    out any longer.
    """
    later, earlier = sales.cumsum(), sales[::-1].cumsum()[::-1]
    later, earlier = (np.ceil(x + 6 * np.sqrt(x)).astype(int) + 8 for x in (later, earlier))
    low = np.maximum(min(stock, later[-1]) - earlier, 0)
    high = np.maximum(later, low + 1) + 1
    return list(map(slice, low.tolist(), high.tolist()))
