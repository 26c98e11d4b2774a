"""Credible intervals from posterior draws."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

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

    @property
    def is_chance(self) -> bool:
        return self.parameter in ("share", "overlap")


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
    """The interval about the mode that holds `level` of the draws.

    It can reach 0 and 1. An equal-tailed interval never does, so it would always miss a true
    value there.
    """
    reach = round(float(np.quantile(np.abs(draws - mode), level)), 12)
    return max(float(mode) - reach, 0.0), min(float(mode) + reach, 1.0)
