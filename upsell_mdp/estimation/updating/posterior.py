"""The posterior of the level L, the valuation factor s and the trend r, given the sales.

Period t's sales y_t have the mean mu_t = L c_t(r) m_t(s) and the variance phi mu_t, where m is the
forecast and c the `course`. The quasi-likelihood is Poisson's, to the power w = 1 / phi. With
n = sum w y_t and E = sum w c_t m_t, a gamma prior with shape and rate k is conjugate:

    L | s, r ~ gamma(k + n, k + E),
    p(y | s, r) ~ prod (c_t m_t)^(w y_t) * Gamma(k + n) k^k / (Gamma(k) (k + E)^(k + n)).

So only s and r need a grid, and nothing is drawn at random.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from upsell_mdp.dtypes import Floats
from upsell_mdp.estimation.intervals import Interval
from upsell_mdp.estimation.shop import counts
from upsell_mdp.estimation.updating.evidence import Evidence
from upsell_mdp.estimation.updating.prior import SPIKE, Prior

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
                filled, information = counts.expected_demand(units, evidence.sold_out, means)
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
