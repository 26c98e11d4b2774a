"""How far a season's sales may fall from the fit's forecast, and the fit's test of itself.

The relative variance of a season's sales at one price has four parts:

    1 / units  +  curve(price)  +  level  +  noise / reviews

The first is Poisson's, and the second the doubt about the curve in that season. The last two are
shocks to traffic: what lasts through the season, and what passes with each review period. The fit
is also made without the end of the history, and forecasts that. If it misses by z standard
deviations, all but Poisson's part are multiplied by (nu + z^2) / (nu + 1).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError
from upsell_mdp.estimation.result import Backtest
from upsell_mdp.estimation.shop import cautions
from upsell_mdp.estimation.shop.curves import TINY
from upsell_mdp.estimation.shop.demand import Chooser, Demand, fit_demand
from upsell_mdp.estimation.shop.draws import DrawnDemand
from upsell_mdp.estimation.shop.noise import carries_of
from upsell_mdp.estimation.shop.outlook import Outlook, Season
from upsell_mdp.tables.history import sums

_TRUST = 4  # nu: the model's variance weighs as much as this many held-out errors
_HELD_OUT = 0.25  # the most of the history that the test may take
_TEST_DRAWS = 100  # the test needs only a variance, and no tails
_TEST_ROWS = 50_000  # of a longer history, the test fits only about so many of the latest
_VAGUEST = 1.0  # the variance beyond which the mode of a gamma level would be 0


class Keys(NamedTuple):
    """The problem keys of the same names."""

    forecast_error: float
    demand_noise: float


@dataclass(frozen=True, eq=False)
class Forecast:
    """The season's sales.

    Attributes:
        curve: The demand on its mean day, with draws.
        shocks: (draws, periods): simulated shocks to its traffic.
        span: The days in such a period.
        days: The season's length.
        inflation: The factor on variances that follows from the fit's test of itself.
    """

    curve: DrawnDemand
    shocks: Floats
    span: int
    days: int
    inflation: float = 1.0

    @classmethod
    def of(cls, curve: DrawnDemand, outlook: Outlook, rng: np.random.Generator) -> "Forecast":
        season, span = outlook.sales.season, outlook.history.span
        days = season.dates[::span]
        carries = carries_of(days, span, (days - days[0]) // 7)
        return cls(curve, outlook.total_noise(rng).shocks(carries, rng), span, season.days)

    def variance(self, prices: Floats, shares: Floats, days: float) -> Floats:
        """The relative variance beyond Poisson's, over `days`, for each mix of `prices`.

        `shares` is (prices, mixes): the part of the units that each price is expected to sell.
        """
        return self.inflation * (self._of_curve(prices, shares) + self._of_shocks(days))

    def table(self, prices: Floats, level: float) -> pd.DataFrame:
        """What `Fit.forecast` gives."""
        units = self.days * self.curve.best(prices)
        low, high = _interval(units, self.variance(prices, np.eye(len(prices)), self.days), level)
        return pd.DataFrame({"price": prices, "units": units, "low": low, "high": high})

    def keys(self, prices: Floats, shares: Floats, reviews: int) -> Keys:
        """The keys that give the sales of a review period, and of the season, their variances.

        The curve's error is the mean of those at `prices`, weighted by `shares`.
        """
        season, period = self._of_shocks(self.days), self._of_shocks(self.days / reviews)
        noise = (
            np.clip((period - season) / (1 - 1 / reviews), 0, season * reviews)
            if reviews > 1
            else season
        )
        level = season - noise / reviews + self._of_curve(prices, np.eye(len(prices))) @ shares
        deviations = np.sqrt(np.clip(self.inflation * np.array([level, noise]), 0, _VAGUEST))
        return Keys(*deviations.round(3).tolist())

    def _of_curve(self, prices: Floats, shares: Floats) -> Floats:
        ratios = self.curve.drawn(prices) / np.maximum(self.curve.best(prices), TINY) @ shares
        low, high = np.quantile(ratios, [0.05, 0.95], axis=0)
        return ((high - low) / (2 * special.ndtri(0.95))) ** 2

    def _of_shocks(self, days: float) -> float:
        """The variance of the mean shock over `days`, as a normal one with the same 90% range."""
        whole = int(np.clip(round(days / self.span), 1, self.shocks.shape[1]))
        runs = self.shocks[:, : self.shocks.shape[1] // whole * whole].reshape(-1, whole)
        size = np.quantile(np.abs(runs.mean(axis=1)), 0.9) / special.ndtri(0.95)
        return float(size**2 * whole * self.span / days)


def backtest(
    demand: Demand, choose: Chooser, complete: bool, level: float, rng: np.random.Generator
) -> tuple[Backtest | None, float]:
    """The forecast of the history's end from the rest, and the inflation of variances it asks for.

    The end is as long as the season, or a quarter of the history if that is shorter. Its prices
    and controls are known, but not its visits. There is no test if the rest is too short to fit.
    """
    history, span = demand.history.pooled(), demand.history.span  # only total sales are tested
    wanted = max(demand.outlook.sales.season.days, 7)
    if not (count := min(-(-wanted // span), int(_HELD_OUT * len(history.days)))):
        return None, 1.0
    first = history.days[-count]
    reach = max(_TEST_ROWS * len(history.days) // len(history.day), 10 * count)
    is_earlier = history.day < first
    earlier = history.rows(is_earlier & (history.period >= len(history.days) - count - reach))
    try:
        cautions.require_enough(earlier, "")
    except InputError:
        return None, 1.0
    # A store or a control that first appears at the end cannot be forecast.
    known = (
        ~is_earlier & (sums(earlier.store, earlier.units, len(history.stores)) > 0)[history.store]
    )
    known &= demand.outlook.priced[history.store]
    for name, values in history.controls.items():
        known &= np.ptp(earlier.controls[name]) > 0 or values == earlier.controls[name][0]
    if not known.any() or (len(earlier.levels) == 1 and len(history.levels) > 1):
        return None, 1.0
    later = history.rows(known)
    demanded = demand.units[known] if history is demand.history else later.units
    outlook = Outlook.of(earlier, Season(first, history.days[-1] + span - first), rng)
    fit = fit_demand(outlook, choose, complete)
    forecast = Forecast.of(
        DrawnDemand(fit, outlook.traffic @ fit.weights, rng, _TEST_DRAWS), outlook, rng
    )
    means = fit.predicted(outlook.expected(later)) + TINY

    def compared(part: np.ndarray, days: Floats) -> tuple[pd.DataFrame, Floats]:
        """The sales and the forecast in each numbered `part`, and their relative variances."""
        by_level = sums(later.level * len(days) + part, means, len(later.levels) * len(days))
        due = (by_level := by_level.reshape(-1, len(days))).sum(axis=0)
        variances = np.concatenate(
            [
                forecast.variance(later.levels, by_level[:, [k]] / due[k], days[k])
                for k in range(len(days))
            ]
        )
        low, high = _interval(due, variances, level)
        table = {"sold": sums(part, demanded), "forecast": due, "low": low, "high": high}
        return pd.DataFrame(table), variances + 1 / due

    starts, week = np.unique((later.days - first) // 7, return_inverse=True)
    weeks = compared(week[later.period], span * np.bincount(week).astype(float))[0]
    weeks.insert(0, "day", history.labels(first + 7 * starts))
    total, (variance,) = compared(0 * later.period, np.array([span * len(later.days)]))
    sold, due, low, high = map(float, total.iloc[0])
    miss = np.log((sold + 0.5) / (due + 0.5)) ** 2 / variance
    test = Backtest(span * len(later.days), sold, due, (low, high), weeks)
    return test, (_TRUST + miss) / (_TRUST + 1)


def _interval(units: Floats, variance: Floats, level: float) -> Floats:
    """The ends of the equal-tailed interval for negative binomial sales with a mean of `units`."""
    size = 1 / np.clip(variance, 1e-6, 4 * _VAGUEST)
    tails = np.array([[1 - level], [1 + level]]) / 2
    return stats.nbinom.ppf(tails, size, size / (size + np.maximum(units, 1e-6)))
