"""The weekly pattern of traffic, which all audiences share."""

import numpy as np
from scipy import special

from upsell_mdp.estimation.shop.curves import TINY
from upsell_mdp.estimation.shop.history import History
from upsell_mdp.model.distributions import Floats

_SIGNIFICANCE = 0.02


def weekly_pattern(history: History, units: Floats) -> Floats:
    """(7,): the traffic on days whose number leaves each remainder by 7, over that of a mean day.

    It comes from the counted offers, and from the direct `units` at like prices where their
    shoppers were not counted. A weekday that never occurs in three weeks is closed. The others are
    drawn toward their mean as far as chance could explain them.
    """
    if history.span != 1:
        return np.ones(7)
    weekdays, days = history.days % 7, len(history.days)
    is_open = (np.bincount(weekdays, minlength=7) > 0) | (np.ptp(history.days) < 20)
    uncounted = np.isnan(history.offers)
    counts = np.append(history.by_period(np.nan_to_num(history.offers)), units[uncounted])
    weekday = np.append(weekdays, history.day[uncounted] % 7)
    group = np.append(
        np.zeros(days, int), 1 + history.level[uncounted] * 10 // max(len(history.levels), 10)
    )

    def scaled(by: np.ndarray, means: Floats) -> Floats:
        return np.bincount(by, counts, 7) / np.maximum(np.bincount(by, means, 7), TINY)

    def deviance(factors: Floats) -> tuple[float, Floats]:
        means = factors[weekday] * scaled(group, factors[weekday])[group]
        return 2 * special.kl_div(counts, means).sum(), means

    factors = np.ones(7)
    flat, means = deviance(factors)
    for _ in range(30):  # iterative proportional fitting
        factors = factors * scaled(weekday, means)
        left, means = deviance(factors)
    seen = np.bincount(weekdays, minlength=7) > 0
    used, groups = means > 0, len(np.unique(group[means > 0]))
    gained, freedom, trust = seen.sum() - 1, used.sum() - groups - seen.sum() + 1, 0.0
    if gained > 0 and freedom > 2:
        dispersion = ((counts - means)[used] ** 2 / means[used]).sum() / freedom
        ratio = (flat - left) / gained / max(dispersion, 1)
        if ratio > special.fdtri(gained, freedom, 1 - _SIGNIFICANCE):
            trust = 1 - 1 / ratio
    pattern = is_open * (1 + trust * seen * (factors / factors[seen].mean() - 1))
    return pattern / pattern.mean()
