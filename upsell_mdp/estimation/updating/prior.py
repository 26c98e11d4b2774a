"""How far off the forecast may be, before any sale is seen."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import special

from upsell_mdp import checks
from upsell_mdp.dtypes import Floats
from upsell_mdp.model.problem import Problem

# Each factor is a spike and a slab, both as likely, so that chance alone seldom moves it. These are
# their standard deviations, in a ratio of 1 to 10, for a mixture whose own is 1.
SPIKE, SLAB = np.array([1, 10]) / np.sqrt(50.5)
_GRID = SLAB * np.linspace(-4, 4, 161)  # a step is half the spike's standard deviation
_LARGEST = 5  # beyond it the grid's ends are factors of more than 1e12


@dataclass(frozen=True)
class Prior:
    """Independent doubts about three factors, each 1 if the forecast is right.

    An error of 0 holds its factor at 1. The defaults were chosen on simulated markets like those
    of the benchmark `update_elsewhere`, where the losses change little near them.

    Attributes:
        traffic_error: The standard deviation of the level L, which multiplies all visits.
        valuation_error: That of log s, where s multiplies all reservation prices.
        trend_error: The root mean square of log r, where r is the traffic at the season's end over
            that at its start, beyond any course that the forecast has.
        fade_probability: The probability that r is below 1, if it is far from 1.
        demand_noise: The standard deviation of the passing factor on each review period's traffic.
    """

    traffic_error: float = 0.4
    valuation_error: float = 0.15
    trend_error: float = 0.8
    fade_probability: float = 0.95
    demand_noise: float = 0.1

    def __post_init__(self) -> None:
        for name in (each.name for each in fields(self)):
            high = 1 if name == "fade_probability" else _LARGEST
            object.__setattr__(self, name, checks.number(getattr(self, name), 0, high, name))

    @classmethod
    def of(cls, problem: Problem, **given: float | None) -> "Prior":
        """The prior that is `given`. What is None is as `problem` states, or else the default."""
        keys = {"traffic_error": problem.forecast_error, "demand_noise": problem.demand_noise}
        if problem.fitted:  # a steady history would leave a surprise to the valuations alone
            keys["traffic_error"] = max(problem.forecast_error, cls.traffic_error)
        stated = {name: value for name, value in keys.items() if value}
        return cls(**stated | {name: value for name, value in given.items() if value is not None})

    @property
    def level_shapes(self) -> Floats:
        """(2,): k for the spike and the slab, in each of which L is gamma with shape and rate k."""
        return np.maximum(self.traffic_error * np.array([SPIKE, SLAB]), 1e-6) ** -2

    @cached_property
    def log_valuations(self) -> tuple[Floats, Floats]:
        """A grid of log s, and the log of each knot's prior weight."""
        return _spike_and_slab(self.valuation_error, 0.5)

    @cached_property
    def log_trends(self) -> tuple[Floats, Floats]:
        """A grid of log r, and the log of each knot's prior weight."""
        return _spike_and_slab(self.trend_error, self.fade_probability)


def _spike_and_slab(error: float, below: float) -> tuple[Floats, Floats]:
    """Two normal distributions about 0. The share `below` of the wider one is negative."""
    if not error:
        return np.zeros(1), np.zeros(1)
    spike, slab = (-((_GRID / each) ** 2) / 2 - np.log(each) for each in (SPIKE, SLAB))
    skew = 1 + np.sign(_GRID.round(9)) * (1 - 2 * below)
    return error * _GRID, special.logsumexp([spike, slab], 0, [np.ones_like(skew), skew])
