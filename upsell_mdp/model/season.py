"""From days and visits to periods and arrival chances."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from upsell_mdp.model.distributions import Floats

_MIN_PERIODS = 1000


def by_time(rates: Sequence[Any]) -> Floats:
    """Rates, each a number or a list, as the columns of a table. All numbers give one row."""
    if not any(isinstance(rate, tuple) for rate in rates):
        return np.array([rates], dtype=float)
    return np.column_stack(np.broadcast_arrays(*rates))


def choose_periods_per_day(days: int, visits: Sequence[Any]) -> int:
    """Enough periods that the model's one shopper a period is close to a Poisson stream.

    The count is even, and at least twice the busiest day's visits, so that half as many periods
    make a valid problem too. The difference between the two estimates the error.
    """
    busiest = round(float(by_time(visits).sum(axis=1).max()), 9)
    return 2 * math.ceil(max(busiest, _MIN_PERIODS / (2 * days)))
