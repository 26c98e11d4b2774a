"""Credible intervals from posterior draws."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.estimation.markets import Markets

Interval = tuple[float, float]


class Estimate(NamedTuple):
    """One fitted number. Segments count from 1."""

    product: str
    segment: int | None
    parameter: str
    """A key of the segment, "overlap", or "attach_rate", which is of no segment."""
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
    names = [product.name for product in best.template.products]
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
    """The interval that leaves out as many draws above as below."""
    return _quantile(draws, (1 - level) / 2), _quantile(draws, (1 + level) / 2)


def centred(draws: Floats, mode: float, level: float) -> Interval:
    """The interval about the mode that holds `level` of the draws.

    Where a chance is truly 0 or 1, all draws err to one side, and equal tails would miss it.
    """
    reach = round(_quantile(np.abs(draws - mode), level), 12)
    return float(mode) - reach, float(mode) + reach


def of_price(draws: Floats, mode: float, level: float) -> Interval:
    """Centred on a log scale, and no wider than the prices that occurred."""
    prices = np.append(draws, mode)
    logs = np.log(np.maximum(prices, 1e-300))
    ends = np.exp(np.clip(centred(logs[:-1], logs[-1], level), logs.min(), logs.max()))
    low, high = (float(f"{end:.10g}") for end in ends)
    return min(low, mode), max(high, mode)


def _of_chance(draws: Floats, mode: float, level: float) -> Interval:
    low, high = centred(draws, mode, level)
    return max(low, 0.0), min(high, 1.0)


def _of_parameter(draws: Floats, mode: float, level: float) -> Interval:
    low, high = equal_tailed(draws, level)
    return min(low, float(mode)), max(high, float(mode))


def _quantile(draws: Floats, chance: float) -> float:
    """What a further draw falls below with this `chance`, even when draws are few."""
    return float(np.quantile(draws, chance, method="weibull"))
