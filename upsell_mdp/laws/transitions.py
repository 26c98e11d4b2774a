"""Distributions over next states, as the rows of a sparse matrix."""

from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from upsell_mdp.model.distributions import Floats, Ints

_GRAIN = 2.0**-52  # multiples of it add up without rounding, as long as the sum is at most 2


class Transitions(NamedTuple):
    """P(s' | row), one row after another. A next state may stand in a row more than once."""

    probability: Floats
    target: Ints
    lengths: Ints
    """The number of entries in each row; never 0."""
    is_tidy: bool = False
    """Whether rows are known to have rising next states, no zeros, and sums of exactly 1."""

    @classmethod
    def of(cls, probability: Any, target: Any, shape: tuple[int, ...]) -> Self:
        """A row for each cell of `shape`, from arrays that broadcast to (*shape, outcomes)."""
        width = max(np.shape(probability)[-1], np.shape(target)[-1])
        probabilities, targets = np.empty((*shape, width)), np.empty((*shape, width), np.int32)
        probabilities[:], targets[:] = probability, target
        return cls(probabilities.ravel(), targets.ravel(), np.full(targets.size // width, width))

    @property
    def starts(self) -> Ints:
        """Each row's first entry."""
        return np.cumsum(self.lengths) - self.lengths

    def by_entry(self, by_row: Any) -> Any:
        """Each row's value, for all of its entries."""
        return np.repeat(by_row, self.lengths)

    def expectation(self, by_entry: Floats) -> Floats:
        """For each row, the expectation of a value that is given for each entry."""
        return np.add.reduceat(self.probability * by_entry, self.starts)

    def branching(self, choice: Ints, by: "Transitions", scale: int = 1) -> Self:
        """With each entry split as row `choice` of `by`, whose targets times `scale` are added."""
        counts = by.lengths[choice]
        branch = ranges(by.starts[choice], counts)
        return type(self)(
            np.repeat(self.probability, counts) * by.probability[branch],
            np.repeat(self.target, counts) + by.target[branch] * scale,
            np.add.reduceat(counts, self.starts),
        )

    def summing_exactly(self) -> Self:
        """With rows whose sum is exactly 1: pymdptoolbox refuses one that is off by 2.2e-15.

        Entries are rounded up to multiples of 2**-52, so what is positive stays so. The largest
        entry of a row takes up the difference.
        """
        starts, probability = self.starts, np.ceil(self.probability / _GRAIN) * _GRAIN
        tops = np.flatnonzero(
            probability == self.by_entry(np.maximum.reduceat(probability, starts))
        )
        probability[tops[np.searchsorted(tops, starts)]] -= np.add.reduceat(probability, starts) - 1
        return self._replace(probability=probability)


def ranges(first: Ints, lengths: Ints) -> Ints:
    """For each i, the `lengths[i]` whole numbers from `first[i]`, all in one array."""
    shifts = (first + lengths - np.cumsum(lengths)).astype(np.int32)
    numbers = np.repeat(shifts, lengths)
    numbers += _counting(len(numbers).bit_length())[: len(numbers)]
    return numbers


@lru_cache(4)
def _counting(bits: int) -> Ints:
    return np.arange(2**bits, dtype=np.int32)
