"""Discrete reservation prices: a table, a sample of stated prices, or a SciPy distribution."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from upsell_mdp.errors import InputError
from upsell_mdp.model.distributions import Curves, Distribution, Floats, Ints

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
