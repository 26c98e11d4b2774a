"""The columns x of a history's regression, and the priors among which the data choose.

    x . theta = course(day) + weekday(day) + sum of beta_c * control_c + g(price)

With u running from 0 to 1 over the history, the course is a random walk with drift, cut off after
K terms of its cosine series: b * u + sum over k of c_k * cos(k pi u) / k. The price term g is
piecewise linear in log price. It only keeps the price's effect out of the other terms: the demand
curve itself is fitted afterwards.

Shoppers who were counted and those who were not are two classes, each with its own terms. For the
first, these move the share who buy, and for the second, the traffic as well.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.estimation.shop.regression import BLOCK
from upsell_mdp.tables.history import History, sums

_ELASTICITY = -2.5  # give or take 1. Where data are few, it helps to tell a trend from markdowns.
_SLOPE = 1.0  # the prior standard deviation of b: demand that ends at a quarter is no surprise
_WALKS = (0.2, 0.4)  # those of the c_k. A smaller walk passes for the persistent shocks of `noise`.
_WEEKS = (0.1, 0.3, 1.0)  # those of a weekday's log traffic
# Log prior odds. Lower doubt widens the forecasts of steady shops, and higher misses slow drift.
_DOUBT = 1.5  # against a trend, and against a weekly pattern
_WALK_DOUBT = 1.0  # against a walk of each size, beside or in place of a trend
_VAGUE = 5.0  # a standard deviation that only keeps coefficients finite
_MOST_KNOTS, _MOST_COSINES = 7, 6  # each is a column for every row of the history
_DAMPING = 0.25  # a trend is carried on for the equivalent of this share of the history's length
_FOLLOWS, _INSEPARABLE = 0.75, 0.997  # shares of the variance of time that the price explains


class Prior(NamedTuple):
    """Independent normal `deviations` for a term's coefficients, and the prior's `log_odds`."""

    deviations: Floats
    log_odds: float


class Term(NamedTuple):
    """Some `contrasts` of the coefficients, a row each, their prior `mean`, and their `priors`."""

    contrasts: Floats
    priors: list[Prior]
    mean: Floats | float = 0.0


class Design:
    """The layout of a history's columns: each class of shopper's own, and then the weekdays'.

    Attributes:
        classes: Whether each class of shopper was counted. There are one or two.
        courses, controls, prices: (classes, columns): the places of those columns.
        weekdays: The places of the weekdays' columns. Counted shoppers have none.
        is_open: (7,): by a day's number modulo 7, whether the shop sells on it.
    """

    def __init__(self, history: History) -> None:
        self._history, periods = history, len(history.days)
        self.length = int(np.ptp(history.days)) + max(history.span, 1)
        self.classes = np.unique(history.is_counted[history.by_audience(history.units) > 0])
        self.is_open = _open_weekdays(history)
        self._sizes = [max(np.abs(each).max(), 1e-6) for each in history.controls.values()]
        cells = np.count_nonzero(np.bincount(history.period * len(history.levels) + history.level))
        logs = np.unique(self._log(history.levels).round(4))
        knots = min(len(logs), max(int(cells) // 3, 2), _MOST_KNOTS)
        self._knots = np.quantile(logs, np.linspace(0, 1, knots))

        has_course = periods >= 8 and self.confounding < _INSEPARABLE
        self._course_size = has_course * (1 + min(periods // 14, _MOST_COSINES))
        sizes = self._course_size, len(self._sizes), knots - 1
        places = np.arange(len(self.classes) * sum(sizes)).reshape(len(self.classes), sum(sizes))
        self.courses, self.controls, self.prices = np.split(places, np.cumsum(sizes[:2]), axis=1)
        has_week = history.span == 1 and periods >= 14 and not self.classes.all()
        self.weekdays = places.size + np.arange(has_week * (self.is_open.sum() - 1))
        self.precision = np.full(places.size + len(self.weekdays), _VAGUE**-2)
        self.precision[self.prices] /= 4  # demand may all but vanish at a high price

    @cached_property
    def confounding(self) -> float:
        """The share of the variance of time that the price term explains."""
        history = self._history
        if len(history.days) < 2:
            return 0.0
        rows = slice(None, None, 1 + len(history.day) // 20_000)
        time = history.day[rows] - history.day[rows].mean()
        basis = np.c_[np.ones(len(time)), self.price_columns(history.price[rows])]
        return float(1 - np.var(time - basis @ np.linalg.lstsq(basis, time)[0]) / np.var(time))

    @cached_property
    def price_follows_time(self) -> bool:
        """Whether the price mostly went one way, so that a trend could pass for its effect."""
        history = self._history
        if len(history.days) < 2 or len(self._knots) < 2:
            return False
        changes = np.diff(history.by_period(history.price) / np.bincount(history.period))
        is_one_way = abs(changes.sum()) > _FOLLOWS * np.abs(changes).sum()
        return bool(self.confounding > (_FOLLOWS / 3 if is_one_way else _FOLLOWS))

    def terms(self) -> list[Term]:
        """The terms that are fitted only as far as the data support them."""
        terms, unit = [], np.eye(len(self.precision))
        if size := self._course_size:
            slope, mean = np.eye(size)[0], 0.0
            walks = [Prior(np.full(size, c), -_WALK_DOUBT) for c in _WALKS if size > 1]
            priors = [Prior(_SLOPE * slope, 0.0)]
            priors += [Prior(np.where(slope, _SLOPE, c), odds) for c, odds in walks]
            if self.price_follows_time:
                # Shops cut prices as demand fades, so b is expected to be the log price's trend.
                history = self._history
                logs = history.by_period(self._log(history.price)) / np.bincount(history.period)
                mean = slope * np.polyfit(self.time(history.days, history.span), logs, 1)[0]
                overall = unit[self.prices].sum(axis=1) / np.ptp(self._knots)
                terms.append(Term(overall, [Prior(np.ones(len(overall)), 0.0)], _ELASTICITY))
            else:
                priors += [Prior(0 * slope, _DOUBT), *walks]
            terms += [Term(unit[places], priors, mean) for places in self.courses]
        if size := len(self.weekdays):
            weeks = [Prior(np.full(size, each), -_DOUBT * (each > 0)) for each in (0.0, *_WEEKS)]
            terms.append(Term(unit[self.weekdays], weeks))
        return terms

    def time(self, days: Ints, span: int) -> Floats:
        """The time u at the middle of the periods of `span` days that start on `days`."""
        return (days - self._history.days[0] + span / 2) / self.length

    def course_columns(self, time: Floats) -> Floats:
        """Beyond the history, the slope of its second half goes on, and dies away."""

        def within(u: Floats) -> Floats:
            k = np.arange(1, self._course_size)
            return np.c_[u, np.cos(np.pi * np.outer(u, k)) / k][:, : self._course_size]

        middle, end = within(np.array([0.5, 1]))
        carried = -_DAMPING * np.expm1(-np.maximum(time - 1, 0) / _DAMPING)
        return within(np.minimum(time, 1)) + np.outer(carried, (end - middle) / 0.5)

    def day_columns(self, days: Ints, time: Floats) -> Floats:
        """(classes, days, columns), with every control and the price term at 0."""
        columns = np.zeros((len(self.classes), len(days), len(self.precision)))
        for own, places in zip(columns, self.courses, strict=True):
            own[:, places] = self.course_columns(time)
        if len(self.weekdays):  # orthonormal contrasts, so that no weekday is special
            contrasts = np.zeros((7, len(self.weekdays)))
            contrasts[self.is_open] = np.linalg.svd(np.ones((1, self.is_open.sum())))[2][1:].T
            columns[0][:, self.weekdays] = contrasts[days % 7]
        return columns

    def row_class(self, history: History) -> Ints:
        """Each row's place among `classes`."""
        return (len(self.classes) - 1) * history.is_counted[history.audience]

    def columns(self, history: History) -> Floats:
        """(rows, columns) for the history itself, or for a later one."""
        by_day = self.day_columns(history.days, self.time(history.days, history.span))
        kind = self.row_class(history)
        columns = np.concatenate(by_day).take(kind * len(history.days) + history.period, axis=0)
        prices, row = history.distinct_prices
        by_price = self.price_columns(prices)
        for start in range(0, len(row), BLOCK):
            rows = slice(start, start + BLOCK)
            controls = zip(history.controls.values(), self._sizes, strict=True)
            scaled = [each[rows] / size for each, size in controls]
            values = np.column_stack([*scaled, by_price.take(row[rows], axis=0)])
            for number, places in enumerate(np.c_[self.controls, self.prices]):
                if len(places):
                    own = values * (kind[rows] == number)[:, None]
                    columns[rows, places[0] : places[-1] + 1] = own
        return columns

    def control_step(self, number: int) -> Floats:
        """(classes, columns): the change in x when a control rises by 1."""
        return np.eye(len(self.precision))[self.controls[:, number]] / self._sizes[number]

    def price_columns(self, prices: Floats) -> Floats:
        """(prices, knots - 1): how much of the way from each knot to the next a price has come."""
        ramps = (self._log(prices)[:, None] - self._knots[:-1]) / np.diff(self._knots)
        return ramps.clip(0, 1)

    def _log(self, prices: Floats) -> Floats:
        return np.log(prices + 1e-3 * self._history.levels[-1])


def _open_weekdays(history: History) -> Bools:
    """A weekday is closed if it sold nothing in three weeks or more, where much was due."""
    if history.span != 1 or np.ptp(history.days) < 20:
        return np.ones(7, dtype=bool)
    weekday = history.days % 7
    listed, sold = sums(weekday, np.ones(len(weekday)), 7), history.by_period(history.units)
    return (sums(weekday, sold, 7) > 0) | ((listed > 0) & (listed * sold.mean() < 10))
