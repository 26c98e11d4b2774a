"""What a history's demand may truly be: the dictionary, fitted to sales with simulated errors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from upsell_mdp.estimation.demand_curve import DemandCurve
from upsell_mdp.estimation.shop import curves as dictionary
from upsell_mdp.estimation.shop.curves import TINY, survivals
from upsell_mdp.estimation.shop.demand import Demand
from upsell_mdp.estimation.shop.history import History, sums
from upsell_mdp.estimation.shop.noise import simulated_errors
from upsell_mdp.model.distributions import Distribution, Floats, Ints

DRAWS = 500


@dataclass(frozen=True, eq=False)
class Errors:
    """Simulated relative errors of a fit, with a row for each draw.

    Attributes:
        levels: (draws, levels): in the sales of all audiences at each price level.
        traffic: (draws,): in the mean traffic of the counted audiences.
        dispersion: The variance of the differences between levels, over what Poisson would give.
    """

    levels: Floats
    traffic: Floats
    dispersion: float


def errors_of(demand: Demand, information: Floats, rng: np.random.Generator) -> Errors:
    """The errors to which `demand` is liable, given each row's share of its `information`."""
    history, count = demand.history, len(demand.history.levels)
    keys, row = np.unique(history.period * count + history.level, return_inverse=True)
    period, level = np.divmod(keys, count)
    shares = demand.rates[history.audience, history.level] * history.is_counted[history.audience]
    units, means = sums(row, demand.units), np.maximum(sums(row, demand.means), 1e-3)
    variance = np.maximum(sums(row, demand.means * np.maximum(1 - shares, 0.05)), 1e-3)
    kept = (sums(history.level, information) / np.bincount(history.level))[level]
    errors, counting = (units / means - 1) / kept, variance / means**2 / kept

    # Where shoppers were not counted, the weekly pattern was fitted from these sales too.
    weekdays = _weekdays(demand)[period][:, : 0 if history.is_counted.all() else None]
    degree = min(count - 1, len(keys) // 4, 3)
    curve = np.vander(history.levels[level] / history.levels.mean() - 1, degree + 1)
    spell = np.cumsum(np.diff(level, prepend=0) != 0)
    noise = _simulated(history, period, errors, counting, np.c_[curve, weekdays], rng, spell)
    fitted = np.c_[np.eye(count)[level], weekdays]
    weighted = fitted.T * means
    levels = noise @ np.linalg.lstsq(weighted @ fitted, weighted, rcond=1e-10)[0][:count].T

    sizes = sums(level, means)
    overall = levels @ sizes / sizes.sum()
    dispersion = ((levels - overall[:, None]) ** 2 @ sizes).mean() / max(count - 1, 1)
    traffic = _traffic_errors(demand, sums(period, units - means), overall, rng)
    return Errors(levels, traffic, max(dispersion, 1.0))


def _traffic_errors(
    demand: Demand, surprises: Floats, overall: Floats, rng: np.random.Generator
) -> Floats:
    """Errors in the mean of the counted traffic.

    They go with the `overall` errors in sales as far as that traffic went with each period's
    `surprises` in sales.
    """
    history, lengths = demand.history, demand.lengths
    shares = (demand.rates.mean(axis=1) * history.is_counted)[history.audience]
    buyers = history.by_period(shares * demand.exposure)
    if len(lengths) < 3 or not buyers.any():
        return np.zeros(DRAWS)
    usual, period = (
        np.maximum(lengths * buyers.sum() / lengths.sum(), TINY),
        np.arange(len(lengths)),
    )
    counting = (shares**2 @ demand.exposure) / buyers.sum() / usual
    fitted = np.c_[np.ones(len(usual)), _weekdays(demand)]
    own = (
        _simulated(history, period, buyers / usual - 1, counting, fitted, rng) @ usual / usual.sum()
    )
    weeks = period // (7 if len(usual) >= 70 else 1)
    x, y = sums(weeks, buyers - usual), sums(weeks, surprises)
    together = np.clip(x @ y / (np.linalg.norm(x) * np.linalg.norm(y) + TINY), -1, 1)
    return together * overall * own.std() / overall.std() + np.sqrt(1 - together**2) * own


def _weekdays(demand: Demand) -> Floats:
    """(periods, 7): each weekday against the mean day. No columns if the open days are alike."""
    marks = np.eye(7)[demand.history.days % 7]
    return (marks - marks.mean(axis=0))[:, : 7 if len(set(demand.pattern) - {0}) > 1 else 0]


def _simulated(
    history: History,
    period: Ints,
    errors: Floats,
    counting: Floats,
    fitted: Floats,
    rng: np.random.Generator,
    *blocks: Ints,
) -> Floats:
    day = history.days[period]
    weeks = [(day - 1) // 7, (day - day[0]) // 7]  # from Monday, and from the first day
    number = day // max(history.span, 1)
    return simulated_errors(errors, counting, number, [*weeks, *blocks], fitted, DRAWS, rng)


class DrawnDemand(DemandCurve):
    """A fit's curve and its draws. Each draw chooses its own segments, so shape is in doubt too.

    Args:
        demand: The fit.
        shoppers: Those of each segment on a mean day of the season.
        errors: The errors to which the fit is liable.
        rng: The source of chance.

    Attributes:
        draws: For each, its segments and their shoppers a day.
    """

    def __init__(
        self, demand: Demand, shoppers: Floats, errors: Errors, rng: np.random.Generator
    ) -> None:
        self._demand, self._shoppers = demand, shoppers
        history, levels = demand.history, demand.history.levels
        units, means = (history.by_cell(each).sum(axis=0) for each in (demand.units, demand.means))
        days, means = means / np.maximum(self.best(levels), TINY), np.maximum(means, 1e-3)
        roots = np.sqrt(units + 0.25) + errors.levels * np.sqrt(means) / 2  # steadies the variance
        scale = 1 / np.sqrt((means + 0.25) * errors.dispersion)
        sets = list(dictionary.dictionaries(levels))
        designs = [survivals(each, levels) * (days * scale)[:, None] for each in sets]
        counted = history.is_counted[history.audience] @ demand.means / demand.means.sum()
        self.draws: list[tuple[list[Distribution], Floats]] = []
        for root, traffic in zip(roots, np.exp(counted * errors.traffic), strict=True):
            target, scored = np.maximum(root, 0) ** 2 * scale, []
            for place in rng.permutation(len(sets))[: len(sets) // 3]:
                # Where several weightings fit alike, stretching the columns lets chance pick one.
                stretch = rng.lognormal(size=len(sets[place]))
                weights = stretch * dictionary.least_squares(designs[place] * stretch, target)
                misfit = np.sum((designs[place] @ weights - target) ** 2)
                score = misfit + 2 * dictionary.sharpness(sets[place])  # a draw has twice the noise
                scored.append((round(score, 6), sets[place], weights * traffic))
            self.draws.append(min(scored, key=lambda each: each[0])[1:])

    def best(self, prices: Floats) -> Floats:
        return survivals(self._demand.curves, prices) @ self._shoppers

    def drawn(self, prices: Floats) -> Floats:
        return np.array([survivals(curves, prices) @ weights for curves, weights in self.draws])

    @property
    def sales(self) -> pd.DataFrame:
        demand, history = self._demand, self._demand.history
        if not history.span:
            return super().sales
        price = pd.Series(history.price).groupby(history.period).max().to_numpy()
        fitted = self.best(price)
        ratio = history.by_period(history.units) / np.maximum(history.by_period(demand.means), TINY)
        days = history.days
        return pd.DataFrame(
            {
                "day": np.datetime64("0000-12-31") + days if history.is_dated else days,
                "price": price,
                "units_per_day": fitted * ratio,
                "fitted": fitted,
                "sold_out": history.by_period(history.sold_out) > 0,
            }
        )
