"""Revising a season's forecast by its sales: the level L, the valuation factor s and the trend r.

Period t's sales y_t have the mean mu_t = L c_t(r) m_t(s) and the variance phi mu_t, where m is the
forecast and c the `course`. The quasi-likelihood is Poisson's, to the power w = 1 / phi. With
n = sum w y_t and E = sum w c_t m_t, a gamma prior with shape and rate k is conjugate:

    L | s, r ~ gamma(k + n, k + E),
    p(y | s, r) ~ prod (c_t m_t)^(w y_t) * Gamma(k + n) k^k / (Gamma(k) (k + E)^(k + n)).

So only s and r need a grid, and nothing is drawn at random.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from upsell_mdp import checks
from upsell_mdp.display import money
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError, warn
from upsell_mdp.estimation.regression import share_told, uncensored
from upsell_mdp.estimation.result import Interval
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.tables.headers import name_key
from upsell_mdp.tables.histories import History, sums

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


_FEWEST = 1e-3  # units expected in a period, so that a sale is never impossible
_BAND = 0.1  # of the log price: closer prices say next to nothing of the response to price


@dataclass(frozen=True, eq=False)
class Evidence:
    """The sales of the season so far, with a row for each period of the table: a day or a week.

    Attributes:
        market: The forecast, with rates by the day.
        day: Each period's first day, counted from 0.
        span: The days in a period.
        prices: (periods, audiences): the net prices.
        units: The units sold to all audiences together.
        sold_out: Whether stock ran out, so that demand was at least `units`.
        traffic: (periods, span): what the rules multiplied each day's visits by.
        valuation: The same for its reservation prices.
    """

    market: Market
    day: Ints
    span: int
    prices: Floats
    units: Floats
    sold_out: Bools
    traffic: Any = 1.0
    valuation: Any = 1.0

    @classmethod
    def of(cls, problem: Problem, history: History | None, first: int = 0) -> "Evidence":
        """The part of `history` from its day `first`, on which the season of `problem` began."""
        market = Market.of(problem.replace(review_days=1, periods_per_day=None))
        if history is None:
            none = np.zeros(0, dtype=int)
            return cls(market, none, 1, np.zeros((0, len(problem.products))), 1.0 * none, none > 0)
        history = history.rows(history.day >= first)
        day, period = np.unique(history.day - first, return_inverse=True)
        units, sold_out = sums(period, history.units), sums(period, history.sold_out) > 0
        # A discount counts only where order lines show it.
        announced = history.price[history.audience == 0]
        prices = np.outer(announced, np.ones(len(problem.products)))
        places = {name_key(each.name): k for k, each in enumerate(problem.regular, 1)}
        by_audience = np.array([0, *(places.get(name_key(name), 0) for name in history.regular)])
        place = by_audience[history.audience]
        prices[period[place > 0], place[place > 0]] = history.price[place > 0]
        # Before a delivery the shelf may be empty, and a period that it is empty for says nothing.
        is_empty = np.zeros(len(day), dtype=bool)
        if problem.promotional.deliveries:
            is_empty = np.abs(supply(problem, day + history.span - 1) - units.cumsum()) < 0.5
        kept, sold_out = ~is_empty | (units > 0), is_empty | sold_out
        return cls(market, day[kept], history.span, prices[kept], units[kept], sold_out[kept])

    @property
    def days(self) -> Ints:
        """(periods, span): each period's days, counted from 0."""
        return self.day[:, None] + np.arange(self.span)

    @property
    def band(self) -> Ints:
        """Each period's band of announced prices, counted from the lowest."""
        logs = np.log(self.prices[:, 0] + 1e-9)
        return np.unique((logs - logs.min(initial=np.inf)) // _BAND, return_inverse=True)[1]

    @property
    def has_one_price(self) -> bool:
        """Whether all the sales are in one band, where more shoppers look like keener ones."""
        return len(np.unique(self.band)) == 1

    @property
    def ratio_interval(self) -> Floats:
        """A 90% interval on demand over the forecast, if sales are Poisson."""
        shapes = self.units.sum() + np.array([1e-9, 1])
        low, high = special.gammaincinv(shapes, [0.05, 0.95]) / self.forecast().sum()
        return np.array([low, np.inf if self.sold_out.any() else high])

    def forecast(self, valuation: Any = 1.0) -> Floats:
        """m_t(s): the units expected in each period if reservation prices are s times the forecast.

        The periods are the last axis, after those of `valuation`.
        """
        intervals = self.days % len(self.market.rates)
        factors = np.asarray(valuation)[..., None, None] * self.valuation
        prices = self.prices[:, None] / factors[..., None]
        accepted = self.market.acceptance(prices, interval=intervals[..., None])
        by_day = self.traffic * (self.market.rates[intervals] * accepted).sum(axis=-1)
        return np.maximum(by_day.sum(axis=-1), _FEWEST)


def supply(problem: Problem, day: Any) -> Any:
    """The opening stock, and the deliveries up to the morning of a `day` counted from 0."""
    product = problem.promotional
    return product.stock + sum(x.units * ((x.day or 1) <= day + 1) for x in product.deliveries)


_QUANTILES = np.array([0.05, 0.4, 0.6, 0.95])  # the interval, and the test for `Factor.moved`
_STRATA = (np.arange(100) + 0.5) / 100  # equally likely quantiles, which stand for a distribution
_REFITS = 2  # the dispersion and sold-out periods' demand depend on the fit, which depends on them


def course(trend: Any, days: int) -> Floats:
    """c_d(r), proportional to r^(d / days) with a mean of 1. The days are the last axis."""
    factors = np.asarray(trend)[..., None] ** (np.arange(days) / days)
    return factors / factors.mean(axis=-1, keepdims=True)


class Factor(NamedTuple):
    """What is believed of one multiple of the forecast."""

    estimate: float
    interval: Interval
    """The central 90%."""
    moved: bool
    """Whether 60% of the posterior lies on one side of 1, by two of the spike's deviations."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """The joint posterior. Arrays of weights have the axes (spike or slab of L, s, r).

    Attributes:
        prior: The prior.
        evidence: The sales.
        forecasts: (s, periods): m_t on the grid.
        demand: y_t: the units sold, or a working value where stock ran out.
        information: The share of a period's information that selling out has left; else 1.
        dispersion: phi.
    """

    prior: Prior
    evidence: Evidence
    forecasts: Floats
    demand: Floats
    information: Floats
    dispersion: float

    @classmethod
    def of(cls, prior: Prior, evidence: Evidence, review_length: float) -> "Posterior":
        """The posterior, in a season with a review every `review_length` days."""
        units, forecasts = evidence.units, evidence.forecast(np.exp(prior.log_valuations[0]))
        per_review = units.sum() / max(len(units), 1) * review_length / evidence.span
        least = 1 + prior.demand_noise**2 * per_review
        demand, information = units, np.ones_like(units)
        posterior = cls(prior, evidence, forecasts, demand, information, least)
        for _ in range(_REFITS if len(units) else 0):
            means = posterior.fitted
            if evidence.sold_out.any():  # a Newton step on the censored likelihood
                variances = posterior.dispersion * means
                filled, doubt = uncensored(units, evidence.sold_out, means, variances)
                information = share_told(doubt, variances)
                demand = np.maximum(means + (filled - means) / information, units)
            dispersion = max(least, _dispersion(evidence, means))
            posterior = cls(prior, evidence, forecasts, demand, information, dispersion)
        return posterior

    @cached_property
    def traffic(self) -> Factor:
        """L. With the other two estimates, it gives the posterior mean of the demand so far.

        Its own mean would not: at one price, the likely pairs of L and s lie on a curve.
        """
        weights, shapes, rates = self._joint
        levels, masses = [], weights.sum(axis=(1, 2))
        for weight, shape, rate in zip(weights, shapes.ravel(), rates, strict=True):
            gammas = special.gammaincinv(shape, _STRATA)
            levels.append(gammas[:, None] / _quantiles(rate, weight, _STRATA))
        quantiles = _quantiles(np.array(levels), masses.repeat(len(_STRATA) ** 2), _QUANTILES)
        return self._belief(
            self._level if len(self.demand) else 1, quantiles, self.prior.traffic_error
        )

    @cached_property
    def valuation(self) -> Factor:
        """s, estimated by its geometric mean."""
        return self._factor(self.prior.log_valuations[0], (0, 2), self.prior.valuation_error)

    @cached_property
    def trend(self) -> Factor:
        """r, estimated by its geometric mean."""
        return self._factor(self.prior.log_trends[0], (0, 1), self.prior.trend_error)

    @property
    def confounded(self) -> bool:
        """Whether only the prior divides a surprise between L and s."""
        doubted = self.prior.traffic_error > 0 and self.prior.valuation_error > 0
        return doubted and self.evidence.has_one_price

    @cached_property
    def fitted(self) -> Floats:
        """mu_t at the estimates."""
        return (self._level if self.prior.traffic_error else 1) * self._shape

    @cached_property
    def daily_traffic(self) -> Floats:
        """(days,): the factors on visits that give demand its posterior mean, at the estimated s.

        The demand is that at the prices so far. L c_d(r) at the estimates would miss that mean,
        the more so the further ahead.
        """
        if not len(self.demand):
            return np.ones(self.evidence.market.season.length)
        demand = self.forecasts.sum(axis=1) @ self._weighted_levels @ self._courses
        clipped = self.traffic.estimate / self._level  # 1, unless L is held at a bound
        return clipped * demand / self.evidence.forecast(self.valuation.estimate).sum()

    def remaining_error(self, passed: int) -> float:
        """The coefficient of variation of mean demand after `passed` days, at the prices so far."""
        if not len(self.demand):
            return self.prior.traffic_error
        weights, shapes, rates = self._joint
        scale = np.outer(self.forecasts.sum(axis=1), self._courses[:, passed:].sum(axis=1))
        means = shapes / rates * scale
        mean = np.sum(weights * means)
        return float(np.sqrt(np.sum(weights * ((means - mean) ** 2 + means**2 / shapes))) / mean)

    @cached_property
    def _courses(self) -> Floats:
        """(r, days)."""
        return course(np.exp(self.prior.log_trends[0]), self.evidence.market.season.length)

    @cached_property
    def _weighted_levels(self) -> Floats:
        """(s, r): each knot's posterior weight times its mean of L."""
        weights, shapes, rates = self._joint
        return np.sum(weights * shapes / rates, axis=0)

    def _by_period(self, courses: Floats) -> Floats:
        """The last axis taken from days to the table's periods, by each one's middle day."""
        return courses[..., self.evidence.day + self.evidence.span // 2]

    @cached_property
    def _joint(self) -> tuple[Floats, Floats, Floats]:
        """Each knot's posterior weight, and the shape and rate of L there."""
        power, courses = self.information / self.dispersion, self._by_period(self._courses)
        sold, expected = power * self.demand, (power * self.forecasts) @ courses.T
        k, n = self.prior.level_shapes[:, None, None], sold.sum()
        logs = special.gammaln(k + n) - special.gammaln(k) - n * np.log(k)
        logs = logs - (k + n) * np.log1p(expected / k)
        logs += (self.prior.log_valuations[1] + np.log(self.forecasts) @ sold)[:, None]
        logs += self.prior.log_trends[1] + np.log(courses) @ sold
        return special.softmax(logs), k + n, k + expected

    @cached_property
    def _shape(self) -> Floats:
        """c_t m_t at the estimates."""
        courses = course(self.trend.estimate, self.evidence.market.season.length)
        return self._by_period(courses) * self.evidence.forecast(self.valuation.estimate)

    @cached_property
    def _level(self) -> float:
        """The L at which the demand so far has its posterior mean."""
        totals = self.forecasts @ self._by_period(self._courses).T
        return float(np.vdot(self._weighted_levels, totals) / self._shape.sum())

    def _factor(self, logs: Floats, others: tuple[int, int], error: float) -> Factor:
        weights = self._joint[0].sum(axis=others)
        quantiles = np.exp(_quantiles(logs, weights, _QUANTILES))
        return self._belief(np.exp(weights @ logs), quantiles, error)

    def _belief(self, estimate: float, quantiles: Floats, error: float) -> Factor:
        """From a factor's `_QUANTILES` and prior `error`. Before any sales the forecast stands."""
        low, lower, upper, high = quantiles.tolist() if error else [1.0] * 4
        if not (error and len(self.demand)):
            return Factor(1.0, (low, high), False)
        spike = float(np.exp(2 * SPIKE * error))
        moved = lower > spike or upper < 1 / spike
        return Factor(float(np.clip(estimate, low, high)), (low, high), moved)


def _quantiles(values: Floats, weights: Floats, probabilities: Floats) -> Floats:
    """Of weighted values, interpolated between them."""
    order = np.argsort(values, axis=None)
    weights = weights.ravel()[order]
    cumulative = weights.cumsum() - weights / 2
    return np.interp(probabilities * weights.sum(), cumulative, values.ravel()[order])


def _dispersion(evidence: Evidence, means: Floats) -> float:
    """Half the mean square of the differences between Pearson residuals at neighbouring prices.

    A curve that is wrong shifts neighbours alike, and so does not pass for noise.
    """
    order = np.lexsort((evidence.day, evidence.prices[:, 0]))
    residuals = ((evidence.units - means) / np.sqrt(np.maximum(means, 1)))[order]
    steps = np.diff(residuals[~evidence.sold_out[order]])
    return float(steps @ steps / (2 * max(len(steps), 1)))


_SUSPECT = 4.0  # times the forecast: a wrong table, such as weeks read as days, is then likelier
_SIGNIFICANCE = 0.005  # small, because the test is made again every morning


def check_lone_row(evidence: Evidence, weekly: bool) -> None:
    """One date does not show whether it stands for a day or a week, but its sales may.

    Raises:
        InputError: If they are far too many for a day, or the forecast is from `weekly` data.
            If they are only nearer to a week's, it warns.
    """
    if len(evidence.units) != 1 or evidence.span != 1:
        return
    low, sold, expected = evidence.ratio_interval[0], evidence.units[0], evidence.forecast()[0]
    text = (
        f"The table's one row has {sold:,.0f} units, and the forecast for a day is "
        f"{expected:,.1f}. If the row is a week, give --column week=HEADING for its date. If it "
        f"is a day, give --days-left {evidence.market.season.length - evidence.day[0] - 1}."
    )
    if weekly or low > _SUSPECT:
        raise InputError(text)
    if low > np.sqrt(7):
        warn(text)


def conflicts(posterior: Posterior) -> Iterator[str]:
    """A warning if the sales are far from the forecast, and one if they contradict its curve."""
    evidence = posterior.evidence
    if not len(evidence.units):
        return
    low, high = evidence.ratio_interval
    if low > _SUSPECT or high < 1 / _SUSPECT:
        ratio = _times(evidence.units.sum() / evidence.forecast().sum())
        yield f"Sales are {ratio}. Check the table, or fit again."
    if not evidence.has_one_price:
        yield from _curve(posterior)


def _curve(posterior: Posterior) -> Iterator[str]:
    """Test the response to price, by bands of price b with sales Y_b and fitted means M_b.

    The statistic is the deviance, sum 2 (Y_b log(Y_b / M_b) - Y_b + M_b) / phi, plus the squared
    standard scores of log s and log r in their slabs: the fit may have stretched those to get near.
    It is about chi-squared, with a degree of freedom for each band.
    """
    prior, prices = posterior.prior, posterior.evidence.prices[:, 0]
    band = posterior.evidence.band
    sold, fitted = (
        sums(band, posterior.information * each) for each in (posterior.demand, posterior.fitted)
    )
    factors = (posterior.valuation, prior.valuation_error), (posterior.trend, prior.trend_error)
    statistic = 2 * special.kl_div(sold, fitted).sum() / posterior.dispersion
    statistic += sum((np.log(f.estimate) / (SLAB * error)) ** 2 for f, error in factors if error)
    if special.chdtrc(len(sold), statistic) > _SIGNIFICANCE:
        return
    ratios = sums(band, posterior.evidence.units) / sums(band, posterior.evidence.forecast())
    most, least = (
        f"{_times(ratios[b])} at {money(prices[band == b].mean())}"
        for b in (ratios.argmax(), ratios.argmin())
    )
    yield (
        f"The sales contradict the demand curve: they are {most}, and {least}. No likely change in "
        "traffic, valuations or trend explains that, so today's terms are in doubt. Check the "
        "table for promotions and stock-outs, or fit again with these sales."
    )


def _times(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):,g} times the forecast"
