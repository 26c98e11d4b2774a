"""Numbers for memories, and for random next memories.

A *lottery* is a distribution over memories. Wherever a next memory is given by its number, the
number -1 - k stands for lottery k.
"""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from upsell_mdp.model.distributions import Ints
from upsell_mdp.model.labels import distinct

Lottery: TypeAlias = tuple[tuple[int, float], ...]
"""The numbers of some memories, each with its probability."""


def branches(number: int, lotteries: Sequence[Lottery]) -> Lottery:
    """The memories that a next memory's number stands for."""
    return lotteries[-1 - number] if number < 0 else ((number, 1.0),)


def counts_units(memory: Ints) -> bool:
    """Whether a table of next memories goes by the units sold, and not by a refusal or a sale."""
    return memory.shape[-1] > 2


def aligned(tables: Sequence[Any]) -> Sequence[Ints]:
    """Tables of next memories, broadcast together. Beside one that counts units, none has sales."""
    if any(np.ndim(each) and counts_units(each) for each in tables):
        tables = [x if not np.ndim(x) or counts_units(x) else x[..., :1] for x in tables]
    return np.broadcast_arrays(*tables)


class Numbering:
    """Numbers memories and lotteries as they arise. The opening memories come first."""

    def __init__(self, *opening: Hashable) -> None:
        self.values: list[Any] = list(opening)
        self.lotteries: list[Lottery] = []
        self._numbers = {value: number for number, value in enumerate(opening)}
        self._lottery_numbers: dict[Lottery, int] = {}

    def __contains__(self, value: Hashable) -> bool:
        return value in self._numbers

    def number(self, distribution: Sequence[tuple[Hashable, float]]) -> int:
        """The number of a next memory, from its values and their probabilities."""
        if len(distribution) == 1 and distribution[0][0] in self._numbers:
            return self._numbers[distribution[0][0]]
        merged: dict[int, float] = {}
        for value, probability in distribution:
            if (number := self._numbers.setdefault(value, len(self.values))) == len(self.values):
                self.values.append(value)
            merged[number] = merged.get(number, 0.0) + probability
        if len(merged) == 1:
            return number
        if (lottery := tuple(sorted(merged.items()))) not in self._lottery_numbers:
            self.lotteries.append(lottery)
            self._lottery_numbers[lottery] = -len(self.lotteries)
        return self._lottery_numbers[lottery]


class JointNumbering(Numbering):
    """For tuples of memories' numbers. `parts` has each one's lotteries, which are independent."""

    def __init__(self, parts: Sequence[Sequence[Lottery]], *opening: tuple[int, ...]) -> None:
        super().__init__(*opening)
        self._parts = parts

    def of(self, own: Sequence[int]) -> int:
        """The number of the next memory whose parts have these numbers."""
        return self.number(self._together(own))

    def of_tables(self, own: Sequence[Any]) -> Ints:
        """`of`, for each cell of the parts' tables."""
        tables = aligned(own)
        first, group = distinct(*(each.ravel() for each in tables))
        found = zip(*(each.ravel()[first].tolist() for each in tables), strict=True)
        return np.array(list(map(self.of, found)), dtype=np.int32)[group].reshape(tables[0].shape)

    def _together(self, own: Sequence[int]) -> list[tuple[tuple[int, ...], float]]:
        combinations = itertools.product(*map(branches, own, self._parts))
        return [(tuple(m for m, _ in x), math.prod(p for _, p in x)) for x in combinations]
