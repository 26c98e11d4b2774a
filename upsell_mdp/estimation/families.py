"""The named distributions in terms of an anchor and a spread, which are what a fit varies.

The two are in units of price for every family, so one set of limits and starting values serves
them all. They need only be roughly the mean and the standard deviation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from upsell_mdp.model import distributions
from upsell_mdp.model.distributions import Distribution

# Each family's parameter for about one standard deviation.
_WEIBULL, _LOGISTIC, _UNIFORM = 1.1, 1.8, 3.5


class Family(NamedTuple):
    """A family of distributions. `parameters` and `curve` take arrays, for many at once."""

    parameters: Callable[[Any, Any], dict[str, Any]]
    """From an anchor and a spread to the keys of the problem file."""
    summary: Callable[..., tuple[float, ...]]
    """From those keys to the anchor, and to the spread if the family has one of its own."""
    curve: Callable[..., Distribution]
    lowest_anchor: float | None = None
    """For a family whose anchor need not be positive, its least multiple of the typical price."""
    offset: float = 0.0
    """How many spreads the centre lies above the anchor."""


FITTED_FAMILIES = {
    "weibull": Family(
        lambda anchor, spread: {"shape": _WEIBULL * anchor / spread, "scale": anchor},
        lambda shape, scale: (scale, _WEIBULL * scale / shape),
        distributions.Weibull,
    ),
    "gamma": Family(
        lambda anchor, spread: {"shape": (anchor / spread) ** 2, "scale": spread**2 / anchor},
        lambda shape, scale: (shape * scale, shape**0.5 * scale),
        distributions.Gamma,
    ),
    "lognormal": Family(
        lambda anchor, spread: {"shape": spread / anchor, "scale": anchor},
        lambda shape, scale: (scale, shape * scale),
        distributions.Lognormal,
    ),
    "exponential": Family(
        lambda anchor, spread: {"scale": anchor},
        lambda scale: (scale,),
        distributions.Exponential,
    ),
    "uniform": Family(
        lambda anchor, spread: {"low": anchor, "high": anchor + _UNIFORM * spread},
        lambda low, high: (low, (high - low) / _UNIFORM),
        distributions.Uniform,
        lowest_anchor=0.0,
        offset=_UNIFORM / 2,
    ),
    "logistic": Family(
        lambda anchor, spread: {"location": anchor, "scale": spread / _LOGISTIC},
        lambda location, scale: (location, _LOGISTIC * scale),
        distributions.Logistic,
        lowest_anchor=-30.0,
    ),
    "normal": Family(
        lambda anchor, spread: {"location": anchor, "scale": spread},
        lambda location, scale: (location, scale),
        distributions.Normal,
        lowest_anchor=-30.0,
    ),
}
