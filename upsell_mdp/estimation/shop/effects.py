"""What moves a history's sales besides the price: stores, the course of time, weekdays, controls.

They come from one Poisson regression. Its error is linear in the rows' errors, so simulated noise
gives draws of it, and their covariance V. Under a prior covariance S, the course and the
weekdays are then shrunk by S inv(S + V). Several S, one of which is 0, are averaged by their
posterior probability.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.estimation.shop import controls
from upsell_mdp.estimation.shop.counts import expected_demand
from upsell_mdp.estimation.shop.design import Design
from upsell_mdp.estimation.shop.noise import (
    DRAWS,
    Noise,
    carries_of,
    fit_noise,
    poisson_noise,
    relative_errors,
)
from upsell_mdp.estimation.shop.regression import Counts, Regression, weighted_sums
from upsell_mdp.tables.history import History, sums

_IMPUTATIONS = 40  # the most rounds of expectation-maximisation
_TRACE = 1e-6  # in the place of no units or exposure, so that they can be divided by
_SIGNIFICANCE = 0.15  # a term is fitted if the probability that it is absent is below this


class Errors(NamedTuple):
    """Draws of a regression's errors.

    Attributes:
        coefficients: (draws, columns).
        levels: (draws, levels): in the units sold at each price level.
        absorbed: (levels, columns): the fitted log sales at each level move by this times the
            coefficients, with each group's total held.
        centre: (columns,): the mean of the columns over the units sold.
    """

    coefficients: Floats
    levels: Floats
    absorbed: Floats
    centre: Floats


@dataclass(frozen=True, eq=False)
class Effects:
    """A history's regression.

    Attributes:
        history: What was fitted.
        design: Its columns.
        units: Its units, with the expected demand in the place of a sold-out period's.
        fit: The coefficients, the level of each audience in each store, and each row's mean.
        store_levels: (stores, audiences): those levels, as a store's factor times an audience's.
        factors: Each row's multiplier from its course, weekday and controls.
        deviations: (draws, columns): the prior standard deviations of the course and weekdays.
        slope_error: The standard error of a trend alone, over the whole history, before shrinking.
        noise: How the periods' sales to the first class of shopper stray from their means.
        basis: (periods, columns): what the regression could absorb of that.
        errors: The errors to which the regression is liable.
        omitted: By ignored column, the share of the unexplained variance that it would explain.
    """

    history: History
    design: Design
    units: Floats
    fit: Regression
    store_levels: Floats
    factors: Floats
    deviations: Floats
    slope_error: float
    noise: Noise
    basis: Floats
    errors: Errors
    omitted: dict[str, float]


def fit_effects(history: History, rng: np.random.Generator) -> Effects:
    """The effects in `history`, where any that the data do not support are exactly 0."""
    design = Design(history)
    days = max(history.span, 1) * design.is_open[history.day % 7]
    exposure = np.where(np.isnan(history.offers), days, history.offers)
    group = history.store * len(history.names) + history.audience
    data = Counts(history.units, exposure, group, design.columns(history))
    data, fit, kept = _uncensored(data, history, design.precision)
    information = data.information(fit.means) + np.diag(design.precision)
    noise, basis, errors = _errors(history, design, data, fit.means, information, kept, rng)
    coefficients, drawn, deviations = _shrunk(
        design, fit.coefficients, errors.coefficients, information, rng
    )
    omitted = controls.explained(history, data, fit.means, information)
    fit = data.at(coefficients)
    own = coefficients.copy()
    own[design.prices] = 0
    return Effects(
        history,
        design,
        data.counts,
        fit,
        _store_levels(history, fit),
        np.exp(data.columns @ own),
        deviations,
        _slope_error(design, errors.coefficients, information),
        noise,
        basis,
        errors._replace(coefficients=drawn),
        omitted,
    )


def _store_levels(history: History, fit: Regression) -> Floats:
    """A store has one factor for its counted audiences, since each may have few sales there."""
    units, exposure = np.zeros((2, len(history.stores), len(history.names)))
    exposure.flat[: len(fit.levels)], units.flat[: len(fit.levels)] = (
        fit.sizes,
        fit.sizes * fit.levels,
    )
    rates = np.maximum(units.sum(axis=0), _TRACE) / np.maximum(exposure.sum(axis=0), _TRACE)
    alike = history.is_counted == history.is_counted[:, None]
    due = exposure * rates @ alike
    return rates * np.maximum(units @ alike, _TRACE) / np.where(due > 0, due, np.inf)


def _uncensored(
    data: Counts, history: History, precision: Floats
) -> tuple[Counts, Regression, Floats]:
    """The data with sold-out periods filled in by expectation-maximisation, and their fit.

    Last comes each row's share of its information that selling out left.
    """
    fit = data.fit(precision)
    kept: Floats = np.ones(len(data.counts))
    for _ in range(_IMPUTATIONS * bool(history.sold_out.any())):
        units, kept = expected_demand(history.units, history.sold_out, fit.means + 1e-6)
        if np.allclose(units, data.counts, rtol=1e-3):
            break
        data = data._replace(counts=units)
        fit = data.fit(precision, fit.coefficients)
    return data, fit, kept


def _errors(
    history: History,
    design: Design,
    data: Counts,
    means: Floats,
    information: Floats,
    kept: Floats,
    rng: np.random.Generator,
) -> tuple[Noise, Floats, Errors]:
    """The noise, its basis, and the errors that follow from it.

    Both the coefficients' score and the units by level are sums of z_i (y_i - mu_i), for some z.
    Such a sum has a part between periods, which follows the noise, and a part within them, which is
    normal with the rows' own dispersion. Each class of shopper has its own noise, since shocks to
    traffic do not touch the share of counted shoppers who buy. Without dates, the price levels
    stand in for periods.
    """
    level, count = history.level, len(history.levels)
    period = history.period if history.span else level
    shape = len(design.classes), period.max() + 1
    period = design.row_class(history) * shape[1] + period
    centres = data.centres(means)

    def centred(labels: Ints, size: int) -> Floats:
        """Sums by label of mu_i times the columns, each less its group's mean."""
        by_group = _table(labels, data.group, means, size)
        return weighted_sums(labels, means, data.columns, size) - by_group @ centres

    def summed(values: Floats) -> Floats:
        return np.maximum(sums(period, values, shape[0] * shape[1]), 1e-3)

    sizes, sold = summed(means), summed(data.counts)
    by_period, by_level = centred(period, len(sizes)), centred(level, count)
    level_sizes, ratios = np.maximum(sums(level, means), 1e-3), sold / sizes
    refusing = np.where(np.isnan(history.offers), 1, 1 - means / np.maximum(data.exposure, 1e-9))
    variances = means * np.maximum(refusing, 0.05)  # binomial where the offers were counted
    share = summed(means * (sums(level, kept) / np.bincount(level))[level]) / sizes
    poisson = (summed(variances) / sizes**2 / share).reshape(shape)
    residuals = (relative_errors(sold, sizes) / share).reshape(shape)
    bases = np.c_[np.ones(len(sizes)), by_period / sizes[:, None]].reshape(*shape, -1)
    carries, noises = np.zeros((shape[1], 1)), [poisson_noise()] * shape[0]
    if history.span:
        carries = carries_of(history.days, history.span, history.spells)
        noises = [
            fit_noise(*each, carries, rng) for each in zip(residuals, poisson, bases, strict=True)
        ]
    shocks = [noise.errors(own, carries, rng) for noise, own in zip(noises, poisson, strict=True)]

    loadings = np.c_[by_period, _table(period, level, means, len(sizes))]
    within = np.block([[information, by_level.T], [by_level, np.diag(level_sizes)]])
    within -= loadings.T / sizes @ loadings
    squares = (data.counts - means * ratios[period]) ** 2
    freedom = np.count_nonzero(means) - len(sizes)
    dispersion = squares.sum() / means.sum() * len(means) / freedom if freedom > 20 else 0.0
    values, vectors = np.linalg.eigh(within * max(dispersion, variances.sum() / means.sum()))
    scores = np.hstack(shocks) @ loadings.astype(np.float32)
    scores = (
        scores + rng.standard_normal((DRAWS, len(values))) * np.sqrt(values.clip(0)) @ vectors.T
    )
    errors = Errors(
        np.linalg.solve(information, scores[:, :-count].T).T,
        scores[:, -count:],
        by_level / level_sizes[:, None],
        sums(data.group, means) @ centres / means.sum(),
    )
    return noises[0], bases[0], errors


def _table(rows: Ints, columns: Ints, values: Floats, size: int) -> Floats:
    """The sums of `values` by two labels, in `size` rows."""
    shape = size, columns.max() + 1
    return sums(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape)


def _shrunk(
    design: Design, estimate: Floats, errors: Floats, information: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """The shrunk coefficients, and draws of their errors and of their prior standard deviations.

    A term without strong evidence is left out of the estimate, but not out of its errors: a
    history that looks steady may still drift. Each draw takes one prior by its posterior
    probability, and adds the distance from the estimate to the posterior mean under that prior.
    """
    if not (terms := design.terms()):
        return estimate, errors, np.zeros_like(errors)
    contrasts = np.concatenate([term.contrasts for term in terms])
    seen = np.concatenate([term.contrasts @ estimate - term.mean for term in terms])
    noise = errors @ contrasts.T
    variance = noise.T @ noise / len(noise)
    choices = list(product(*(term.priors for term in terms)))
    deviations = np.array([np.concatenate([p.deviations for p in each]) for each in choices])
    totals = variance + deviations[:, None] ** 2 * np.eye(len(seen))
    inverses = np.linalg.inv(totals)
    odds = np.array([sum(prior.log_odds for prior in each) for each in choices])
    weights = special.softmax(odds - (np.linalg.slogdet(totals)[1] + inverses @ seen @ seen) / 2)
    drawn = rng.choice(len(odds), len(noise), p=weights)
    for is_absent in np.array([[not p.deviations.any() for p in each] for each in choices]).T:
        if weights @ is_absent > _SIGNIFICANCE:
            weights = weights * is_absent / (weights @ is_absent)
    shrinkage = inverses @ variance @ _following(contrasts, information)
    by_prior = estimate - seen @ shrinkage
    estimate = weights @ by_prior
    estimate[contrasts[weights @ deviations == 0].any(axis=0)] = 0
    truths = rng.standard_normal(noise.shape) * deviations[drawn]
    errors = errors - np.einsum("dj,djk->dk", noise + truths, shrinkage[drawn])
    errors += rng.choice([-1, 1], (len(noise), 1)) * (by_prior[drawn] - estimate)
    return estimate, errors, deviations[drawn] @ contrasts


def _following(contrasts: Floats, information: Floats) -> Floats:
    """(contrasts, columns): how the refitted coefficients move when each contrast is moved."""
    covariances = np.linalg.solve(information, contrasts.T).T
    return np.linalg.solve(covariances @ contrasts.T, covariances)


def _slope_error(design: Design, errors: Floats, information: Floats) -> float:
    if not design.courses.size:
        return np.inf
    cosines = np.eye(len(information))[design.courses[:, 1:].ravel()]
    straight = errors - errors @ cosines.T @ _following(cosines, information)
    return float(straight[:, design.courses[:, 0]].std(axis=0).min())
