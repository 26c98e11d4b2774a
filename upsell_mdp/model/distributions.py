"""Reservation-price distributions.

The named families are written out because a call to `scipy.stats` costs far more than the
arithmetic on the small arrays that the solvers pass, and because they need the density's slope.
Their parameters may be arrays that broadcast with the prices. Discrete reservation prices, from a
table, a sample or SciPy, all become a `Table`.
"""

import copyreg
import math
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError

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


ATOM_WIDTH = 1e-12
"""A price that is above an atom by less than this share of it is rounding, and counts as on it."""

_NEGLIGIBLE = 1e-14  # the probability that is left out at either end of an endless support
_MOST_ATOMS = 100_000  # each is a candidate price, and a grid holds twice as many


@dataclass(frozen=True)
class Table(Distribution):
    """W(p) = P(reservation price >= p), as a step function.

    Between rows the next higher price's figure holds, and above the last nobody buys. If the first
    figure is below 1, the other shoppers refuse the product even when it is free.

    Attributes:
        prices: Rising prices.
        accept: W at each of them.

    Raises:
        InputError: If the lists differ in length, or either is out of order.
    """

    prices: tuple[float, ...]
    accept: tuple[float, ...]

    def __post_init__(self) -> None:
        if len(self.prices) != len(self.accept):
            raise InputError(
                f": prices has {len(self.prices)} entries and accept has {len(self.accept)}. "
                "Give one probability for each price."
            )
        rows = zip(self.prices, self.accept, strict=True)
        for (low, before), (high, after) in pairwise(rows):
            if high <= low:
                raise InputError(f": prices must rise, and has {high:g} after {low:g}.")
            if after > before:
                raise InputError(
                    f": accept rises with the price, from {before:g} at {low:g} to {after:g} at "
                    f"{high:g}.\nEach figure is the share who would pay that price or more."
                )

    @cached_property
    def _steps(self) -> tuple[Floats, Floats]:
        return np.array([*self.prices, np.inf]), np.array([*self.accept, 0.0, 0.0])

    def _row(self, price: Any) -> Ints:
        return np.searchsorted(self._steps[0], price * (1 - ATOM_WIDTH))

    def survival(self, price: Any) -> Floats:
        return self._steps[1][self._row(price)]

    def curves(self, price: Floats) -> Curves:
        """The density is 0, except on an atom, whose probability is spread over `ATOM_WIDTH`."""
        (prices, accept), row = self._steps, self._row(price)
        width = ATOM_WIDTH * np.maximum(prices[row], 1e-100)
        density = (price >= prices[row] * (1 - 1e-15)) * (accept[row] - accept[row + 1]) / width
        return accept[row], density, np.zeros_like(density)

    def price_at(self, survival: Floats) -> Floats:
        """The highest price that so many accept; 0 if there is none."""
        return np.maximum(self._highest_accepted(survival), 0.0)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return self._highest_accepted(1 - rng.random(size))

    def _highest_accepted(self, survival: Floats) -> Floats:
        rows = np.searchsorted(-self._steps[1][:-2], -np.asarray(survival), side="right")
        return np.append(-np.inf, self.prices)[rows]

    @property
    def support(self) -> tuple[float, float]:
        return self.prices[0], self.prices[-1]

    @property
    def atoms(self) -> tuple[float, ...]:
        return self.prices


@lru_cache(maxsize=64)
def sample_table(prices: tuple[float, ...]) -> Table:
    """The empirical distribution of a sample.

    Args:
        prices: Stated reservation prices, in any order. Each counts equally.

    Returns:
        A table with a row for each distinct price.
    """
    distinct, counts = np.unique(prices, return_counts=True)
    return _table(distinct, counts[::-1].cumsum()[::-1] / len(prices))


@lru_cache(maxsize=64)
def scipy_table(source: Any) -> Table:
    """A discrete SciPy distribution as a table.

    Args:
        source: A distribution for which `is_scipy_discrete` holds.

    Returns:
        Its atoms from 0 upward, less tails with a probability below 1e-14.

    Raises:
        InputError: If its parameters are missing or invalid, or it has too many atoms.
    """
    try:
        low, high = map(float, source.support())
    except TypeError:
        low = high = np.nan
    if not low <= high:
        raise InputError("is a discrete SciPy distribution without one valid set of parameters.")
    family = getattr(source, "dist", source)
    if hasattr(family, "xk"):  # made from listed values, which need not be whole numbers
        prices, mass = family.xk + (low - family.xk[0]), family.pk
    else:
        unshifted, loc = _without_loc(source)
        values = _likely_values(unshifted)
        prices, mass = values + loc, unshifted.pmf(values)
    accept = np.minimum(mass[::-1].cumsum()[::-1], 1.0)
    kept = (prices >= 0) & (accept > _NEGLIGIBLE) & (mass.cumsum() > _NEGLIGIBLE)
    return _table(prices[kept], accept[kept]) if kept.any() else Table((0.0,), (0.0,))


def _without_loc(source: Any) -> tuple[Any, float]:
    """The distribution on whole numbers, and its shift.

    SciPy's `pmf(x)` is 0 unless x - loc is exactly whole, which rounding often prevents.
    """
    if not hasattr(source, "dist"):
        return source, 0.0
    count, named = source.dist.numargs, dict(source.kwds)
    loc = named.pop("loc", sum(source.args[count:]))
    return source.dist(*source.args[:count], **named), float(loc)


def _likely_values(source: Any) -> Floats:
    """Values a step of 1 apart, outward from the median until the probabilities are negligible."""
    median = float(source.median())
    for reach in (50, 500, 5_000, _MOST_ATOMS // 2):
        values = median + np.arange(-reach, reach + 1.0)
        mass = source.pmf(values)
        if reach * mass[[0, -1]].max() < _NEGLIGIBLE and mass.sum() > 1 - 1e-9:
            return values
    raise InputError(
        f"is spread over more than {_MOST_ATOMS:,} prices.\n"
        'Use a continuous distribution, or a "table" of the prices that you would consider.'
    )


def _table(prices: Floats, accept: Floats) -> Table:
    return Table(tuple(prices.astype(float).tolist()), tuple(accept.tolist()))


def keep_scipy_parameters() -> None:
    """Have `pickle` and `copy` rebuild SciPy's `Normal` without its `__new__`, from now on.

    Called without arguments, as they call it, that gives a standard normal. Left alone,
    `Normal(mu=50, sigma=10)` would come back as one.
    """
    if normal := getattr(sys.modules.get("scipy.stats"), "Normal", None):
        copyreg.pickle(normal, _reduced)


def _reduced(variable: Any) -> tuple[Any, ...]:
    return _blank, (type(variable),), vars(variable)


def _blank(kind: type) -> Any:
    keep_scipy_parameters()  # the process that receives one may pass it on
    return object.__new__(kind)
