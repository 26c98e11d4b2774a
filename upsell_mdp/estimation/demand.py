"""A history's pooled fit, carried into the season ahead, and its test of itself.

Every forecast is a sum of terms exp(x . theta): over audiences, days and stores. Its log is about
linear in theta, with the terms' weighted mean x as its slope, so the regression's covariance gives
its variance. Sales of U units over D days then stray from their forecast by a relative variance of

    1 / U  +  v  +  n,

where the first part is Poisson's. v lasts: it is that doubt about theta, and the drift to come.
n passes, and falls with D: it is the shocks to days, weeks and rows.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.estimation.design import YEAR, Catalogue, Design
from upsell_mdp.estimation.regression import Block, Regression, regress
from upsell_mdp.estimation.result import Backtest
from upsell_mdp.tables.histories import History, sums

CLEAR = 3.0
"""The standard deviations by which the data must show a pattern, for the problem to state it."""
_SHOCKS = "day", "week", "sales' week"
_TINY = 1e-12  # keeps divisions and logarithms finite
_CLEAR_COURSE = 4.0  # the same for a course, which is sought at many times and which shocks mimic
_TIMES = 33  # those times: every knot of the finest drift
_FOLLOWS = 0.4  # of the log price's variance. If time explains more, a trend is always kept.
_SETTLING = 10_000  # rows that settle the priors, as many products do: the test then keeps those
_HELD_OUT = 0.25  # the most of a history that its test may take


class Season(NamedTuple):
    """The season ahead.

    Attributes:
        first: Its first day, which places the weekdays.
        days: Its length.
        repeats: Whether it repeats the history's course. If not, it continues that.
        is_open: (7,): by a day's number modulo 7, whether the shop sells on it.
    """

    first: int
    days: int
    repeats: bool
    is_open: Bools


class Sum(NamedTuple):
    """Sums of terms exp(x . theta): their `totals`, and the `slopes` of their logs in theta."""

    totals: Floats
    slopes: sparse.csr_array

    @classmethod
    def of(cls, x: sparse.csr_array, terms: Floats, group: Ints) -> "Sum":
        """The `terms`, whose rows of X are `x`, added up by `group`."""
        totals = np.maximum(sums(group, terms), _TINY)
        shares = sparse.csr_array((terms / totals[group], (group, np.arange(len(group)))))
        return cls(totals, shares @ x)


class Demand:
    """The demand for each product of a history, on a mean day of the season ahead.

    Attributes:
        history, season, design, fit: What was fitted, and for when.
        means, units: By row: its fitted mean without shocks, and its demand, even if it sold out.
        rows: By product, its rows of the history.
        markets: By product, its markets, the direct shoppers' first.
        priced: (stores,): those that the demand is for.
        has_course, has_week: Whether the data show a trend or drift, and a weekly pattern.
        course: (products, days): the level of each day, without its weekday, over their mean.
        profile: The same with its weekday.
        scale: (markets,): factors on demand, for a user who states the traffic.
        days: By row: the mean days of the season, before `scale`, that would sell as much.
    """

    def __init__(self, history: History, catalogue: Catalogue, season: Season) -> None:
        self.history, self.season = history, season
        self.design = design = Design(history, catalogue, history.day.max() + max(history.span, 1))
        rows = np.arange(len(history.day))
        self.fit = fit = regress(*design.data(rows))
        design.is_concave = fit.coefficients[fit.layout.places["curvature"]].item() < 0
        self.means, shock = _without_shocks(fit, len(rows))
        self.units = fit.demand[rows]
        numbers = np.arange(design.products + 1)
        self.rows = [slice(*ends) for ends in pairwise(np.searchsorted(history.product, numbers))]
        self._first_market = np.searchsorted(design.product, numbers)
        self.markets = [np.arange(*ends) for ends in pairwise(self._first_market)]
        self.scale = np.ones(len(design.product))

        course, week, stores = self._course(), self._week(), self._stores()
        self._factors = course.totals * week.totals * stores.totals * shock
        self._slopes = course.slopes + stores.slopes + week.slopes[[0] * design.products]
        fitted = self._terms(design.curve(design.market, history.price))[1]
        self.days = self.means / np.maximum(fitted * self._factors[history.product], _TINY)
        # A period's rows have shocks of their own, which cancel the more, the more even they are.
        in_period = pd.Series(self.means).groupby([history.product, history.day]).transform("sum")
        squares = sums(history.product, self.means**2 / in_period.to_numpy(), design.products)
        totals = sums(history.product, self.means, design.products)
        self._concentration = (squares + _TINY) / (totals + _TINY)

    def _terms(self, blocks: list[Block]) -> tuple[sparse.csr_array, Floats]:
        """The rows x of some blocks, and exp(x . theta) for each."""
        x = self.fit.layout.matrix(blocks)
        return x, bounded_exp(x @ self.fit.coefficients)

    def _course(self) -> Sum:
        """Each product's mean level in the season. It sets `course`, and the doubt about drift.

        A lone product's steady history gives the season its mean level, which is known far better
        than its last. That the two differ still counts as doubt.
        """
        design, season, products = self.design, self.season, np.arange(self.design.products)
        # The days of one node share a level, and so their arrays, which keeps a range quick.
        node = np.arange(season.days)
        if len(products) > 1:
            node //= 7
            if not season.repeats:  # the trend dies away, so runs of 1, 1, 2, 4, ... weeks will do
                node = np.ceil(np.log2(node + 1)).astype(int)
        elapsed = sums(node, np.arange(season.days) + 0.5) / np.bincount(node) / design.length
        time = np.minimum(elapsed, 1) if season.repeats else 1 + elapsed
        product = products.repeat(len(time))
        x, levels = self._terms(design.course(product, np.resize(time, len(product))))
        levels = levels.reshape(len(products), -1)
        course = Sum.of(x, (levels * np.bincount(node) / season.days).ravel(), product)
        self.course = levels[:, node] / course.totals[:, None]
        self._drift = np.zeros(len(products))
        self.has_course = len(products) > 1 or design.price_follows_time > _FOLLOWS
        if not self.has_course:
            lone = np.zeros(_TIMES, dtype=int)
            x, levels = self._terms(design.course(lone, np.linspace(0, 1, _TIMES)))
            usual = Sum.of(x, levels / _TIMES, lone)
            gaps, errors = self.fit.estimate(x - usual.slopes[lone])
            self.has_course = bool((abs(gaps) > _CLEAR_COURSE * errors).any())
        if not self.has_course:
            self._drift += np.log(course.totals / usual.totals) ** 2
            course, self.course = usual, np.ones_like(self.course)
        if self.history.span and not season.repeats:
            carried = np.log(self.course[:, 0])  # the trend may as well stop, or go on undamped
            self._drift += _drift(self.fit, season.days + design.resolution) + (carried / 2) ** 2
        return course

    def _week(self) -> Sum:
        """The mean factor of the season's weekdays. It sets `profile`."""
        season = self.season
        weekday = (season.first + np.arange(season.days)) % 7
        x, factors = self._terms(self.design.week(weekday))
        gaps, errors = self.weekdays(np.flatnonzero(season.is_open))
        self.has_week = bool((abs(gaps) > CLEAR * errors).any())
        shape = self.course * season.is_open[weekday] * (factors if self.has_week else 1)
        self.profile = shape / np.maximum(shape.mean(axis=1, keepdims=True), _TINY)
        return Sum.of(x, factors * season.is_open[weekday] / season.days, 0 * weekday)

    def weekdays(self, days: Ints) -> tuple[Floats, Floats]:
        """The log factors of the weekdays of some `days`, less their mean, and their deviations."""
        x = self.fit.layout.matrix(self.design.week(days))
        return self.fit.estimate(sparse.csr_array(np.eye(len(days)) - 1 / len(days)) @ x)

    def _stores(self) -> Sum:
        """The sum of the levels of the priced stores that have each product. It sets `priced`."""
        history, design = self.history, self.design
        is_late = self.season.repeats | (history.day >= np.quantile(np.unique(history.day), 0.75))
        self.priced = sums(history.store, is_late, len(history.stores)) > 0
        if history.chosen_store is not None:
            self.priced = np.arange(len(history.stores)) == history.chosen_store
        listed = np.zeros((design.products, len(history.stores)), dtype=bool)
        listed[history.product, history.store] = self.priced[history.store]
        listed[~listed.any(axis=1)] = self.priced
        product, store = np.nonzero(listed)
        return Sum.of(*self._terms(design.setting(product, store, {})), product)

    def by_market(self, market: Ints, price: Floats) -> tuple[sparse.csr_array, Floats]:
        """The rows of X for the curve of each `market` at its `price`, and the units a day.

        Noise can make a fitted curve rise with the price. It is then held level, outward from the
        usual price.
        """
        product = self.design.product[market]
        usual = self.design.catalogue.usual[product]
        x, units = self._terms(self.design.curve(market, price))
        for share in (0, 0.25, 0.5, 0.75):
            nearer = self._terms(self.design.curve(market, usual + share * (price - usual)))[1]
            units = np.where(price < usual, np.maximum(units, nearer), np.minimum(units, nearer))
        return x, units * self._factors[product] * self.scale[market]

    def total(self, product: Ints, price: Floats) -> Sum:
        """The units a day of each `product` at its `price`, to all audiences with no discount."""
        first, stop = self._first_market[[product, product + 1]]
        asked = np.arange(len(product)).repeat(stop - first)  # once for each of its markets
        market = first[asked] + np.arange(len(asked)) - np.searchsorted(asked, asked)
        curve = Sum.of(*self.by_market(market, price[asked]), asked)
        return Sum(curve.totals, curve.slopes + self._slopes[product])

    def at(self, product: Ints, price: Floats) -> tuple[Floats, Floats]:
        """The same units, and v."""
        units, slopes = self.total(product, price)
        return units, self.fit.covariance.variances(slopes) + self._drift[product]

    def across(self, ends: Floats) -> Floats:
        """(3, products, 3): the prices at and midway between each one's `ends`, the units and v."""
        prices = np.geomspace(ends[:, 0], ends[:, 1], 3, axis=1)
        units, variance = self.at(np.arange(len(prices)).repeat(3), prices.ravel())
        return np.array([prices.ravel(), units, variance]).reshape(3, -1, 3)

    def passing(self, product: Any, units_per_day: Floats, days: float) -> Floats:
        """n, for sales at that rate over so many days."""
        span = max(self.history.span, 1)
        concentration = self._concentration[product] * span / days
        return _passing(self.fit, units_per_day * days, days, concentration)

    def drawn(self, product: int, prices: Floats, count: int, rng: np.random.Generator) -> Floats:
        """(count, prices): draws of a product's true curve over its fitted one."""
        slopes = self.total(np.full(len(prices), product), prices).slopes
        covariance = self.fit.covariance.between(slopes) + self._drift[product]
        return np.exp(rng.multivariate_normal(0 * prices, covariance, count, check_valid="ignore"))

    def steeper(self, product: int) -> Floats:
        """By market: the standard deviations by which it is more elastic than the product's others.

        Elasticity is measured between the 10% and the 90% quantile of the prices.
        """
        market, own = self.markets[product], self.rows[product]
        if len(market) == 1:
            return np.zeros(1)
        low, high = (
            self._terms(self.design.curve(market, np.full(len(market), price)))
            for price in np.quantile(self.history.price[own], [0.1, 0.9])
        )
        others = (low[1] + high[1]) * (1 - np.eye(len(market)))
        contrasts = np.eye(len(market)) - others / others.sum(axis=1, keepdims=True)
        gaps, errors = self.fit.estimate(sparse.csr_array(contrasts) @ (low[0] - high[0]))
        return gaps / errors

    def change(self, blocks: list[Block]) -> tuple[Floats, Floats]:
        """The log of demand in the second row of `blocks` over the first, and its deviation."""
        return self.fit.estimate(sparse.csr_array([[-1.0, 1.0]]) @ self.fit.layout.matrix(blocks))

    def store_shares(self, product: int) -> tuple[Floats, Floats]:
        """The log of each store's sales over those of the priced stores, and its deviation."""
        store = np.arange(len(self.priced))
        x, levels = self._terms(self.design.setting(np.full_like(store, product), store, {}))
        whole = Sum.of(x, levels * self.priced, 0 * store)
        return np.log(levels / whole.totals), self.fit.estimate(x - whole.slopes[0 * store])[1]

    def level_at(self, product: int, days: Ints) -> Floats:
        """The course in the history's periods that start on `days`, over the season's mean."""
        if not self.has_course:
            return np.ones(len(days))
        elapsed = 0.5 / self.design.length + (not self.season.repeats)
        time = np.append(self.design.time(days), elapsed)
        levels = self._terms(self.design.course(np.full(len(time), product), time))[1]
        return levels[:-1] / levels[-1] * self.course[product, 0]


def bounded_exp(logs: Any) -> Floats:
    """The exponential, kept from 0 and from infinity."""
    return np.exp(np.clip(logs, -50, 50))


def _without_shocks(fit: Regression, rows: int) -> tuple[Floats, float]:
    """The means of the first `rows` with the mean shock in the place of their own, and that shock.

    It is taken from the fitted shocks (Duan's smearing). The mean of a lognormal would turn one
    very bad week into a higher forecast.
    """
    shocks = np.zeros(fit.layout.size)
    for name in fit.deviations.keys() & _SHOCKS:
        shocks[fit.layout.places[name]] = 1
    calm = (fit.means / np.exp(fit.x @ (shocks * fit.coefficients)))[:rows]
    mean = fit.means[:rows].sum() / calm.sum()
    return calm * mean, mean


def _passing(fit: Regression, units: Floats, days: Any, concentration: Floats) -> Floats:
    """n, for `units` over `days`, in rows whose shares of them have that sum of squares."""
    phi, alpha = fit.noise[0]
    day, week, own_week = (fit.deviations.get(name, 0) ** 2 for name in _SHOCKS)
    shocks = day / days + (week + own_week) * np.minimum(7 / days, 1)
    return shocks + alpha * concentration + (phi - 1) / np.maximum(units, 1)


def _drift(fit: Regression, days: Any) -> Any:
    """The variance of a random walk's mean over the next `days`: a third of that at their end."""
    yearly = fit.deviations["drift"] ** 2 + fit.deviations.get("product's drift", 0) ** 2
    return yearly * days / YEAR / 3


def sales_interval(units: Floats, variance: Floats, level: float) -> dict[str, Floats]:
    """`low` and `high` for negative binomial sales, with that relative variance beyond Poisson's.

    The tails are equal, but the interval always has the whole numbers around the mean.
    """
    size = 1 / np.clip(variance, 1e-6, 4)
    tails = np.array([[1 - level], [1 + level]]) / 2
    low, high = np.ceil(
        special.nbdtrik(tails, size, size / (size + np.maximum(units, 1e-6))) - 1e-6
    )
    return {"low": np.minimum(low, np.floor(units)) + 0.0, "high": np.maximum(high, np.ceil(units))}


class HeldOutTest:
    """The end of a history, forecast by a fit to the rest.

    It knows the prices and the controls of that end, and nothing of its sales or visits.

    Attributes:
        rows: The rows that are forecast. There are none if the history is too short.
    """

    def __init__(self, demand: Demand, days: int) -> None:
        self._demand, history = demand, demand.history
        periods = np.unique(history.day)
        count = min(-(-days // max(history.span, 1)), int(_HELD_OUT * len(periods)))
        self._first = periods[-count]
        is_later = history.day >= self._first
        earlier = np.flatnonzero(~is_later)
        # A store that first appears at the end cannot be forecast.
        known = sums(history.store[earlier], history.units[earlier], len(history.stores)) > 0
        self.rows = np.flatnonzero(is_later & (known & demand.priced)[history.store])
        if not len(self.rows):
            return
        design = Design(history, demand.design.catalogue, self._first)
        is_settled = design.products > 1 or len(earlier) > _SETTLING
        like = demand.fit if is_settled else None
        self._fit = regress(*design.data(earlier), like, guess=demand.fit.means[earlier])
        self._x = self._fit.layout.matrix(design.lasting(self.rows))
        rates = bounded_exp(self._x @ self._fit.coefficients)
        _, shock = _without_shocks(self._fit, len(earlier))
        self._means = rates * design.exposure[self.rows] * shock + _TINY

    def table(self, kept: Bools | slice, labels: Ints, level: float) -> pd.DataFrame:
        """`days`, `sold`, `forecast`, `low` and `high` for the `kept` rows, by their `labels`."""
        history, rows, means = self._demand.history, self.rows[kept], self._means[kept]
        group, index = pd.factorize(labels, sort=True)
        days = history.span * pd.Series(history.day[rows]).groupby(group).nunique().to_numpy()
        units, slopes = Sum.of(self._x[kept], means, group)
        variance = self._fit.covariance.variances(slopes) + _drift(self._fit, days)
        variance += _passing(self._fit, units, days, sums(group, means**2) / units**2)
        table = {"days": days, "sold": sums(group, self._demand.units[rows]), "forecast": units}
        return pd.DataFrame(table | sales_interval(units, variance, level), index)

    def backtest(self, product: int | None, level: float) -> Backtest | None:
        """The test of one product, or with None that of all together."""
        history = self._demand.history
        kept = (history.product[self.rows] == product) | (product is None)
        if not kept.any():
            return None
        week = (history.day[self.rows[kept]] - self._first) // 7
        weeks = self.table(kept, week, level).drop(columns="days")
        weeks.insert(0, "day", history.labels(self._first + 7 * weeks.index.to_numpy()))
        days, sold, forecast, low, high = self.table(kept, 0 * week, level).iloc[0].tolist()
        return Backtest(int(days), sold, forecast, (low, high), weeks.reset_index(drop=True))
