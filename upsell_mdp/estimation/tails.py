"""Log-chances far out in a distribution's tails, where the chances themselves underflow."""

import math
from typing import Any

import numpy as np
from scipy import special

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.estimation.terms import Seen
from upsell_mdp.model import distributions as named
from upsell_mdp.model.distributions import Distribution

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_SMALLEST = 1e-290  # below this, a probability is about to underflow
_Logs = tuple[Any, Any, Any]  # of the survival, the distribution function and the density


def log_chances(curve: Distribution, seen: Ints, price: Floats) -> Floats:
    """The log of the chance, or density, of each sighting; minus infinity outside the support."""
    with np.errstate(all="ignore"):
        above, below, equal = _logs(curve, price)
    logs = np.where(seen == Seen.ABOVE, above, np.where(seen == Seen.BELOW, below, equal))
    return np.where(np.isnan(logs), -np.inf, logs)


def _logs(curve: Distribution, price: Floats) -> _Logs:
    match curve:
        case named.Exponential(scale):
            return _weibull(1.0, scale, price)
        case named.Weibull(shape, scale):
            return _weibull(shape, scale, price)
        case named.Gamma(shape, scale):
            return _gamma(shape, scale, price)
        case named.Lognormal(shape, scale):
            z = np.log(price / scale) / shape
            density = -z * z / 2 - _LOG_ROOT_TWO_PI - np.log(shape * price)
            return special.log_ndtr(-z), special.log_ndtr(z), density
        case named.Logistic(location, scale):
            z = (price - location) / scale
            above, below = special.log_expit(-z), special.log_expit(z)
            return above, below, above + below - np.log(scale)
        case named.Normal(location, scale):
            return _truncated_normal(location, scale, price)
        case named.FromScipy(source) if hasattr(source, "logpdf"):
            above = source.logsf if hasattr(source, "logsf") else source.logccdf
            return above(price), source.logcdf(price), source.logpdf(price)
    survival, density, _ = curve.curves(price)
    return np.log(survival), np.log1p(-survival), np.log(density)


def _weibull(shape: Any, scale: Any, price: Floats) -> _Logs:
    log_hazard = shape * np.log(price / scale)
    hazard = np.exp(np.minimum(log_hazard, 600))  # cumulative
    below = np.where(log_hazard < -40, log_hazard, np.log(-np.expm1(-hazard)))
    return -hazard, below, np.log(shape / price) + log_hazard - hazard


def _gamma(shape: Any, scale: Any, price: Floats) -> _Logs:
    """Where SciPy's integrals underflow, the first terms of their continued fractions serve."""
    z = price / scale
    kernel = shape * np.log(z) - z - special.gammaln(shape)
    above, below = special.gammaincc(shape, z), special.gammainc(shape, z)
    far_above = kernel - np.log(z + 1 - shape - (1 - shape) / (z + 3 - shape))
    far_below = kernel - np.log(shape - shape * z / (shape + 1 + z / (shape + 2 - z)))
    return (
        np.where(above > _SMALLEST, np.log(above), far_above),
        np.where(below > _SMALLEST, np.log(below), far_below),
        kernel - np.log(price),
    )


def _truncated_normal(location: Any, scale: Any, price: Floats) -> _Logs:
    z, mass = (price - location) / scale, special.log_ndtr(location / scale)
    above, lower = special.log_ndtr(-z) - mass, special.log_ndtr(z)
    far_below = lower + np.log(-np.expm1(special.log_ndtr(-location / scale) - lower)) - mass
    below = np.where(z < 0, far_below, np.log(-np.expm1(above)))
    return above, below, -z * z / 2 - _LOG_ROOT_TWO_PI - np.log(scale) - mass
