"""A product's segments as functions of coordinates, with distributions that are given or free.

Coordinates `x` have a row for each of many points, which are evaluated together. A free
distribution is varied through an anchor and a spread. Those are in units of price for every family,
so one set of limits and starts serves all. They need only be roughly its mean and its deviation.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.model import distributions
from upsell_mdp.model.distributions import Distribution
from upsell_mdp.model.problem import Segment


class Seen(IntEnum):
    """What was seen of a reservation price, in relation to a price."""

    NOTHING = 0
    ABOVE = 1
    BELOW = 2
    EQUAL = 3


@dataclass(frozen=True)
class Sightings:
    """What each term saw of one product. Term n saw `seen[index[n]]` at `price[index[n]]`."""

    seen: Ints
    price: Floats
    index: Ints | slice

    @classmethod
    def distinct(cls, seen: Floats, price: Floats) -> "Sightings":
        """The same, with repeats listed once."""
        pairs, index = np.unique(np.column_stack([seen, price]), axis=0, return_inverse=True)
        return cls(pairs[:, 0].astype(int), pairs[:, 1], index.ravel())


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


_FAINT = 1e-100  # a chance whose product with another may underflow
_CANCELLED = 1e-8  # a chance of refusal that has lost half its digits, as 1 less the survival
_FARTHEST = 100.0  # anchors and spreads, in typical prices
_NARROWEST = 0.05  # spreads, in that of the prices in the data
_STEEPEST = 0.1  # spreads over anchors, in that ratio of the prices in the data
_FLATTEST = 10.0  # spreads over anchors


class GivenSegments:
    """Distributions as the template states them. They have no coordinates."""

    is_free = False
    """Whether their parameters are fitted."""
    has_kinks = False
    """Whether the likelihood is not smooth in those."""
    is_informed = True
    """Whether the data have enough distinct prices for the unknowns."""

    def __init__(self, segments: Sequence[Segment]) -> None:
        self.given = [segment.curve for segment in segments]
        self.limits: Floats = np.empty((0, 2))

    def curves(self, x: Floats) -> list[Distribution]:
        """Each segment's distribution, with parameters of shape (points, 1) where they vary."""
        return self.given

    def parameters(self, x: Floats) -> list[dict[str, Floats]]:
        """The parameters that vary, for each segment."""
        return [{} for _ in self.given]

    def centres(self, x: Floats) -> Floats:
        """(points, segments): about what each segment would pay on average."""
        quantiles = np.linspace(0.005, 0.995, 100)
        means = [curve.price_at(quantiles).mean() for curve in self.given]
        return np.broadcast_to(means, (len(x), len(means)))

    def start(self, attempt: int, rng: np.random.Generator) -> Floats:
        """Coordinates to search from. Attempt 0 is the template."""
        return np.empty(0)

    def chances(self, x: Floats, sightings: Sightings) -> tuple[Floats, Any]:
        """The chance, or density, of what each term saw, in a form that does not underflow.

        Returns:
            (points or 1, segments, terms): the chances, each term's divided by a factor.
            (points or 1, terms): the logs of those factors, or 0.0 if they are all 1.
        """
        seen, price, curves = sightings.seen, sightings.price, self.curves(x)
        chances = np.ones((len(x) if x.size else 1, len(curves), len(seen)))
        exact, refused = seen == Seen.EQUAL, seen == Seen.BELOW
        bounded: Any = refused | (seen == Seen.ABOVE)
        bounded = slice(None) if bounded.all() else bounded  # quicker, for a long log
        answers, offers, refused = price[exact], price[bounded], refused[bounded]
        with np.errstate(all="ignore"):
            for place, curve in enumerate(curves):
                if len(answers):
                    chances[:, place, exact] = curve.curves(answers)[1]
                if len(offers):
                    chances[:, place, bounded] = np.abs(refused - curve.survival(offers))
            lost = ~(chances.max(axis=1) > np.where(seen == Seen.BELOW, _CANCELLED, _FAINT))
            far = np.flatnonzero(lost.any(axis=0))  # worked out again, in logarithms
            if not len(far):
                return chances[..., sightings.index], 0.0
            logs = np.empty((len(chances), len(curves), len(far)))
            for place, curve in enumerate(curves):
                logs[:, place] = log_chances(curve, seen[far], price[far])
            log_factor = np.zeros(lost.shape)
            log_factor[:, far] = np.nan_to_num(logs.max(axis=1), neginf=0.0)
            chances[..., far] = np.exp(logs - log_factor[:, None, far])
        return chances[..., sightings.index], log_factor[:, sightings.index]


class FreeSegments(GivenSegments):
    """Distributions whose parameters are fitted, under a flat prior within wide limits.

    With prices in units of the typical one, a segment's coordinates are log(anchor) and
    log(spread / anchor), or asinh(anchor) and log(spread) if the anchor need not be positive.
    The lower limits keep a segment from collapsing onto one price.
    """

    def __init__(self, segments: Sequence[Segment], prices: Floats, weights: Floats) -> None:
        super().__init__(segments)
        self.is_free = True
        self.has_kinks = any(segment.distribution == "uniform" for segment in segments)
        self.unit = float(np.average(prices, weights=weights)) or 1.0
        self.prices, self.weights = prices / self.unit, weights
        self.spread = max(float(np.ptp(self._quantiles([0.1, 0.9]))) / 2.5, 0.01)
        self.families = [FITTED_FAMILIES[segment.distribution] for segment in segments]
        self.template = [
            np.array(family.summary(**vars(curve))) / self.unit
            for family, curve in zip(self.families, self.given, strict=True)
        ]
        self.limits = self._joined([self._limits(family) for family in self.families])
        self.is_informed = len(np.unique(prices)) >= len(self.limits) + len(segments) - 1

    def curves(self, x: Floats) -> list[Distribution]:
        pairs = zip(self.families, self.parameters(x[..., None]), strict=True)
        return [family.curve(**parameters) for family, parameters in pairs]

    def parameters(self, x: Floats) -> list[dict[str, Floats]]:
        return [family.parameters(anchor, spread) for family, anchor, spread in self._summaries(x)]

    def centres(self, x: Floats) -> Floats:
        return np.column_stack([at + f.offset * spread for f, at, spread in self._summaries(x)])

    def start(self, attempt: int, rng: np.random.Generator) -> Floats:
        summaries = self.template if attempt == 0 else self._guess(attempt > 1, rng)
        coordinates = list(map(_coordinates, self.families, summaries))
        return np.clip(self._joined(coordinates), *self.limits.T)

    def _summaries(self, x: Floats) -> Iterator[tuple[Family, Floats, Floats]]:
        """Each segment's family, anchor and spread."""
        first = 0
        for family, stated in zip(self.families, self.template, strict=True):
            place, width = x[:, first], np.exp(x[:, first + len(stated) - 1])
            first += len(stated)
            if family.lowest_anchor is None:
                anchor = self.unit * np.exp(place)
                yield family, anchor, anchor * width
            else:
                yield family, self.unit * np.sinh(place), self.unit * width

    def _guess(self, at_random: bool, rng: np.random.Generator) -> list[Floats]:
        """Segments centred on prices in the data, the dearest first."""
        count = len(self.families)
        levels = np.sort(rng.random(count)) if at_random else (np.arange(count) + 0.5) / count
        widths = np.exp(rng.uniform(-1, 0.7, count)) if at_random else np.full(count, 2.0)
        spreads = max(self.spread, 0.1) * widths
        offsets = [family.offset for family in self.families] * spreads
        return list(np.column_stack([self._quantiles(levels)[::-1] - offsets, spreads]))

    def _limits(self, family: Family) -> Floats:
        farthest, narrowest = max(_FARTHEST, 2 * self.prices.max()), _NARROWEST * self.spread
        if family.lowest_anchor is not None:
            anchors = np.arcsinh([family.lowest_anchor, farthest])
            return np.array([anchors, np.log([narrowest, farthest])])
        cheapest = min(narrowest, self._quantiles(0.1) / 2) or narrowest
        return np.log([[cheapest, farthest], [_STEEPEST * min(self.spread, 1), _FLATTEST]])

    def _quantiles(self, levels: Any) -> Any:
        return np.quantile(self.prices, levels, weights=self.weights, method="inverted_cdf")

    def _joined(self, pairs: Sequence[Floats]) -> Floats:
        """One array of a pair for each segment, less the spreads of families that have none."""
        sizes = map(len, self.template)
        return np.concatenate([pair[:size] for pair, size in zip(pairs, sizes, strict=True)])


def can_be_fitted(segments: Sequence[Segment]) -> bool:
    """Whether all of a product's distributions are of families whose parameters can be fitted."""
    return all(
        isinstance(s.distribution, str) and s.distribution in FITTED_FAMILIES for s in segments
    )


def _coordinates(family: Family, summary: Floats) -> Floats:
    anchor, spread = summary[0], summary[-1]
    if family.lowest_anchor is not None:
        return np.array([np.arcsinh(anchor), np.log(spread)])
    anchor = max(anchor, 1e-9)
    return np.log([anchor, spread / anchor])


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
        case distributions.Exponential(scale):
            return _weibull(1.0, scale, price)
        case distributions.Weibull(shape, scale):
            return _weibull(shape, scale, price)
        case distributions.Gamma(shape, scale):
            return _gamma(shape, scale, price)
        case distributions.Lognormal(shape, scale):
            z = np.log(price / scale) / shape
            density = -z * z / 2 - _LOG_ROOT_TWO_PI - np.log(shape * price)
            return special.log_ndtr(-z), special.log_ndtr(z), density
        case distributions.Logistic(location, scale):
            z = (price - location) / scale
            above, below = special.log_expit(-z), special.log_expit(z)
            return above, below, above + below - np.log(scale)
        case distributions.Normal(location, scale):
            return _truncated_normal(location, scale, price)
        case distributions.FromScipy(source) if hasattr(source, "logpdf"):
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
