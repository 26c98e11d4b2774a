"""Reservation-price distributions.

The named families are written out because a call to `scipy.stats` costs far more than the
arithmetic on the small arrays that the solvers pass, and because they need the density's slope.
Their parameters may be arrays that broadcast with the prices.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

Floats: TypeAlias = NDArray[np.floating]
Ints: TypeAlias = NDArray[np.integer]
Bools: TypeAlias = NDArray[np.bool_]
Curves: TypeAlias = tuple[Floats, Floats, Floats]

_TINY = 1e-100  # stands in for a price of 0, where some densities are infinite
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Distribution(ABC):
    """What the shoppers of one segment would pay at most. Prices are never negative."""

    @abstractmethod
    def survival(self, price: Any) -> Floats:
        """The probability that a shopper accepts `price`."""

    @abstractmethod
    def curves(self, price: Floats) -> Curves:
        """The survival, the density, and the slope of the density."""

    @abstractmethod
    def price_at(self, survival: Floats) -> Floats:
        """The inverse of `survival`."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        """Random reservation prices."""

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and highest reservation price."""
        return 0.0, math.inf

    @property
    def atoms(self) -> tuple[float, ...]:
        """The reservation prices, rising, if they are discrete; empty if they are continuous."""
        return ()

    @property
    def is_smooth(self) -> bool:
        """Whether it is known to have neither kinks nor jumps at positive prices."""
        return self.support[0] <= 0 and self.support[1] == math.inf


@dataclass(frozen=True)
class Weibull(Distribution):
    shape: float
    scale: float

    def _cumulative_hazard(self, price: Any) -> Floats:
        ceiling = 800 ** np.minimum(1 / self.shape, 40)  # survival is 0 by here; do not overflow
        return np.minimum(price / self.scale, ceiling) ** self.shape

    def survival(self, price: Any) -> Floats:
        return np.exp(-self._cumulative_hazard(price))

    def curves(self, price: Floats) -> Curves:
        price = np.maximum(price, _TINY)
        cumulative = self._cumulative_hazard(price)
        survival = np.exp(-cumulative)
        hazard = self.shape * cumulative / price
        density = hazard * survival
        return survival, density, density * ((self.shape - 1) / price - hazard)

    def price_at(self, survival: Floats) -> Floats:
        return self.scale * (-np.log(survival)) ** (1 / self.shape)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return self.scale * rng.standard_exponential(size) ** (1 / self.shape)


@dataclass(frozen=True)
class Exponential(Distribution):
    scale: float

    def survival(self, price: Any) -> Floats:
        return np.exp(-price / self.scale)

    def curves(self, price: Floats) -> Curves:
        survival = self.survival(price)
        return survival, survival / self.scale, -survival / self.scale**2

    def price_at(self, survival: Floats) -> Floats:
        return -self.scale * np.log(survival)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.exponential(self.scale, size)


@dataclass(frozen=True)
class Gamma(Distribution):
    shape: float
    scale: float

    def survival(self, price: Any) -> Floats:
        return special.gammaincc(self.shape, price / self.scale)

    def curves(self, price: Floats) -> Curves:
        price = np.maximum(price, _TINY)
        z = price / self.scale
        density = np.exp(self.shape * np.log(z) - z - special.gammaln(self.shape)) / price
        return self.survival(price), density, density * (self.shape - 1 - z) / price

    def price_at(self, survival: Floats) -> Floats:
        return self.scale * special.gammainccinv(self.shape, survival)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.gamma(self.shape, self.scale, size)


@dataclass(frozen=True)
class Lognormal(Distribution):
    shape: float
    scale: float

    def _score(self, price: Any) -> Floats:
        return np.log(np.maximum(price, _TINY) / self.scale) / self.shape

    def survival(self, price: Any) -> Floats:
        return special.ndtr(-self._score(price))

    def curves(self, price: Floats) -> Curves:
        price = np.maximum(price, _TINY)
        z = self._score(price)
        density = np.exp(-z * z / 2) / (_ROOT_TWO_PI * self.shape * price)
        return special.ndtr(-z), density, -density * (1 + z / self.shape) / price

    def price_at(self, survival: Floats) -> Floats:
        return self.scale * np.exp(-self.shape * special.ndtri(survival))

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.lognormal(math.log(self.scale), self.shape, size)


@dataclass(frozen=True)
class Uniform(Distribution):
    low: float
    high: float

    def survival(self, price: Any) -> Floats:
        return np.clip((self.high - price) / (self.high - self.low), 0.0, 1.0)

    def curves(self, price: Floats) -> Curves:
        density = ((price >= self.low) & (price < self.high)) / (self.high - self.low)
        return self.survival(price), density, np.zeros_like(density)

    def price_at(self, survival: Floats) -> Floats:
        return self.high - survival * (self.high - self.low)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.uniform(self.low, self.high, size)

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high


@dataclass(frozen=True)
class Logistic(Distribution):
    """Not truncated: the shoppers below 0 refuse the product even when it is free."""

    location: float
    scale: float

    def survival(self, price: Any) -> Floats:
        return special.expit((self.location - price) / self.scale)

    def curves(self, price: Floats) -> Curves:
        survival = self.survival(price)
        density = survival * special.expit((price - self.location) / self.scale) / self.scale
        return survival, density, density * (2 * survival - 1) / self.scale

    def price_at(self, survival: Floats) -> Floats:
        return self.location - self.scale * special.logit(survival)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.logistic(self.location, self.scale, size)

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf


@dataclass(frozen=True)
class Normal(Distribution):
    """Truncated at 0."""

    location: float
    scale: float

    @property
    def _log_mass(self) -> Any:
        return special.log_ndtr(self.location / self.scale)

    def survival(self, price: Any) -> Floats:
        return np.exp(special.log_ndtr((self.location - price) / self.scale) - self._log_mass)

    def curves(self, price: Floats) -> Curves:
        z = (price - self.location) / self.scale
        density = np.exp(-z * z / 2 - self._log_mass) / (_ROOT_TWO_PI * self.scale)
        return self.survival(price), density, -density * z / self.scale

    def price_at(self, survival: Floats) -> Floats:
        return self.location - self.scale * special.ndtri_exp(np.log(survival) + self._log_mass)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return self.price_at(1 - rng.random(size))


def is_scipy_discrete(source: object) -> bool:
    """Whether `source` is a discrete distribution of `scipy.stats`, in its old or new style."""
    kinds = {kind.__name__ for kind in type(getattr(source, "dist", source)).__mro__}
    return bool(kinds & {"rv_discrete", "DiscreteDistribution"})


@dataclass(frozen=True)
class FromScipy(Distribution):
    """A frozen continuous distribution of `scipy.stats`, or one of its newer random variables."""

    source: Any

    @staticmethod
    def accepts(source: object) -> bool:
        """Whether `source` is a continuous SciPy distribution with all its parameters set."""
        if is_scipy_discrete(source):  # the newer ones have a `pdf` too
            return False
        methods = ["pdf", "support", "sf" if hasattr(source, "sf") else "ccdf"]
        if not all(hasattr(source, name) for name in methods):
            return False
        try:
            low, high = FromScipy(source).support
        except TypeError:
            return False
        return low < high

    def _call(self, classic: str, modern: str, values: Any) -> Floats:
        with np.errstate(all="ignore"):
            return getattr(self.source, classic if hasattr(self.source, "sf") else modern)(values)

    def survival(self, price: Any) -> Floats:
        return self._call("sf", "ccdf", price)

    def curves(self, price: Floats) -> Curves:
        price = np.maximum(price, _TINY)
        # Only the speed of Newton's method depends on the slope, so a difference is enough.
        near = np.stack([price, price * (1 + 1e-7)])
        density, ahead = np.nan_to_num(self._call("pdf", "pdf", near), posinf=1 / _TINY)
        return self.survival(price), density, (ahead - density) / (price * 1e-7)

    def price_at(self, survival: Floats) -> Floats:
        return self._call("isf", "iccdf", survival)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        if hasattr(self.source, "rvs"):
            return np.asarray(self.source.rvs(size=size, random_state=rng))
        return np.asarray(self.source.sample(size, rng=rng))

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.source.support()
        return float(low), float(high)


@dataclass(frozen=True)
class Scaled(Distribution):
    """Every reservation price of `base`, multiplied by `factor`."""

    base: Distribution
    factor: float

    def survival(self, price: Any) -> Floats:
        return self.base.survival(price / self.factor)

    def curves(self, price: Floats) -> Curves:
        survival, density, slope = self.base.curves(price / self.factor)
        return survival, density / self.factor, slope / self.factor**2

    def price_at(self, survival: Floats) -> Floats:
        return self.factor * self.base.price_at(survival)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return self.factor * self.base.sample(rng, size)

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.base.support
        return self.factor * low, self.factor * high

    @property
    def atoms(self) -> tuple[float, ...]:
        return tuple(self.factor * atom for atom in self.base.atoms)


FAMILIES: dict[str, Any] = {
    "weibull": Weibull,
    "gamma": Gamma,
    "lognormal": Lognormal,
    "exponential": Exponential,
    "uniform": Uniform,
    "logistic": Logistic,
    "normal": Normal,
}
"""The file format's continuous distributions. A family's dataclass fields are its keys."""
