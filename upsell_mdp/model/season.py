"""The calendar: how a season's periods, days and reviews relate."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import TooLargeError

_MIN_PERIODS = 1000  # keeps the period error small in a quiet season
# Between reviews even the estimate of the work goes day by day, with every period as the longest.
_MOST_DAYS, _MOST_PADDED_DAYS = 100_000, 5_000_000


@dataclass(frozen=True)
class Season:
    """A *period* is the time for which one decision stands.

    It brings at most one shopper, unless terms are held between reviews: it then runs from one
    review to the next. Lookups take `periods_left` as a number or an array.
    """

    periods: int
    days: int | None = None
    reviews: tuple[int, ...] | None = None
    """The day on which each period starts, counted from 1, if terms are held between reviews."""

    def __post_init__(self) -> None:
        if not self.reviews:
            return
        if self.length > _MOST_DAYS:
            raise TooLargeError(
                f"With review_days a season may have {_MOST_DAYS:,} days, and this one has "
                f"{self.length:,}.\nLet a day stand for a longer time, and scale visits_per_day."
            )
        if self.periods * (longest := int(np.diff(self._starts).max())) > _MOST_PADDED_DAYS:
            raise TooLargeError(
                f"There are {self.periods:,} reviews and up to {longest:,} days between two, and "
                f"the limit on their product is {_MOST_PADDED_DAYS:,}.\nSpace them more evenly."
            )

    @property
    def length(self) -> int:
        """The season's length in the unit that the problem is stated in: days, or periods."""
        return self.days or self.periods

    @property
    def periods_per_day(self) -> int | None:
        """None unless the season is in days that are cut into periods."""
        return self.periods // self.days if self.days and not self.reviews else None

    @property
    def steps(self) -> int:
        """How many *steps* of time have their own arrivals: the periods or, with reviews, days."""
        return self.length if self.reviews else self.periods

    @property
    def starts(self) -> Ints:
        """The steps that have passed when each period starts, first period first."""
        return self._starts[:-1] if self.reviews else np.arange(self.periods)

    @property
    def start_times(self) -> Ints:
        """The values of `elapsed`: the days, or periods, in which some period starts."""
        return np.unique(self.elapsed(np.arange(1, self.periods + 1)))

    @property
    def most_shoppers(self) -> float:
        """How many a step can bring."""
        return math.inf if self.reviews else 1.0

    @cached_property
    def _starts(self) -> Ints:
        """The days that have passed at each review, and at the end."""
        return np.array([*(self.reviews or ()), self.length + 1]) - 1

    def elapsed(self, periods_left: Any) -> Any:
        """The whole days, or periods, that have passed when the period starts."""
        if self.reviews:
            return self._starts[self.periods - periods_left]
        return (self.periods - periods_left) // (self.periods // self.length)

    def time_left(self, periods_left: Any) -> Any:
        """The days, or periods, left when the period starts. Part of a day counts as a fraction."""
        if self.reviews:
            return 1.0 * (self.length - self.elapsed(periods_left))
        return periods_left / (self.periods // self.length)

    def period_at(self, time_left: float) -> int:
        """The periods left at a moment of the season, the one under way included."""
        if self.reviews and time_left:
            return self.periods + 1 - bisect.bisect_right(self.reviews, self.length + 1 - time_left)
        return math.ceil(time_left * (self.periods // self.length) - 1e-6)

    def span(self, periods_left: int) -> range:
        """The days, or periods, that the period touches, counted from 0."""
        first = int(self.elapsed(periods_left))
        return range(first, max(int(self.elapsed(periods_left - 1)), first + 1))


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
