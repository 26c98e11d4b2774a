"""Credible intervals from posterior draws."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from upsell_mdp.estimation.markets import Markets
from upsell_mdp.estimation.observations import products
from upsell_mdp.model.distributions import Floats

Interval = tuple[float, float]


class Estimate(NamedTuple):
    """One fitted number. Segments count from 1."""

    product: str
    segment: int
    parameter: str
    """A key of the segment, or "overlap"."""
    promotional_segment: int | None
    """For an overlap, its column."""
    estimate: float
    low: float
    high: float


def estimates(best: Markets, drawn: Markets, level: float) -> Iterator[Estimate]:
    """Every number that was fitted, with its interval."""
    names = [product.name for product in products(best.template)]
    for name, mode, draws in zip(names, best.products, drawn.products, strict=True):
        for i, segment in enumerate(mode.segments):
            for key, (value,) in segment.items():
                interval = _of_chance if key == "share" else _of_parameter
                ends = interval(draws.segments[i][key], value, level)
                yield Estimate(name, i + 1, key, None, float(value), *ends)
        if mode is not best.products[0]:
            for (i, j), value in np.ndenumerate(mode.overlap[0]):
                ends = _of_chance(draws.overlap[:, i, j], value, level)
                yield Estimate(name, i + 1, "overlap", j + 1, float(value), *ends)


def equal_tailed(draws: Floats, level: float) -> Interval:
    """The interval that a further draw falls in with chance `level`, even when draws are few."""
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], method="weibull")
    return float(low), float(high)


def _of_parameter(draws: Floats, mode: float, level: float) -> Interval:
    low, high = equal_tailed(draws, level)
    return min(low, float(mode)), max(high, float(mode))


def _of_chance(draws: Floats, mode: float, level: float) -> Interval:
    """An interval that can reach 0 and 1, which an equal-tailed one never does.

    Where the mode is too close to an end to rule it out, the interval is one-sided.
    """
    if np.ptp(draws) < 1e-12:
        return float(mode), float(mode)
    reach = special.ndtri(level) * np.sqrt(np.mean((draws - mode) ** 2))
    near_zero, near_one = mode < reach, 1 - mode < reach
    if not (near_zero or near_one):
        return _of_parameter(draws, mode, level)
    low, high = np.quantile(draws, [1 - level, level])
    return 0.0 if near_zero else float(min(low, mode)), 1.0 if near_one else float(max(high, mode))
