"""Transition matrices made of blocks of rows, written once into their final arrays."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.arrays.encoding import matrix_like, summing_exactly
from upsell_mdp.model import poisson
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.states import States


class Block(Protocol):
    """Consecutive rows of a sparse matrix."""

    lengths: Ints

    def write(self, data: Floats, columns: Ints) -> None:
        """Fill in the rows' probabilities and next states, one row after another."""


class Moves:
    """Rows that each lead to one state."""

    def __init__(self, target: Ints) -> None:
        self._target, self.lengths = target, np.ones_like(target)

    def write(self, data: Floats, columns: Ints) -> None:
        data[:], columns[:] = 1.0, self._target


class Band:
    """A row for each stock, under Poisson demand. Selling out comes first, with the discounting."""

    def __init__(self, states: States, mean: float, memory: Any, carry: float, tail: float) -> None:
        """`memory` is the next one, for all rows or for each. `tail` is as in `poisson.demand`."""
        counts, chances = poisson.demand(mean, states.stock, tail)
        chances, self._stock = summing_exactly(carry * chances, carry), np.arange(states.stock + 1)
        within = np.searchsorted(counts, self._stock)  # the demands that leave some stock
        self._sold_out = 1 - np.append(0, np.cumsum(chances))[within]
        self._sold, self._chances = counts[::-1], chances[::-1]
        self._empty = np.broadcast_to(states.successor(0, memory, 0), within.shape).astype(np.int32)
        self._unsold = states.successor(self._stock, memory, 0).astype(np.int32)
        self.lengths = within + (self._sold_out > 0)

    def write(self, data: Floats, columns: Ints) -> None:
        # From `full` on, every row has the whole band. The rows before it have a part.
        full, first = int(self._sold[0]) + 1, np.cumsum(self.lengths) - self.lengths
        out = self._sold_out > 0
        data[first[out]], columns[first[out]] = self._sold_out[out], self._empty[out]
        part = slice(int(self._sold[-1]) + 1, full)
        row, place = np.nonzero(self._sold < self._stock[part, None])
        at = (first + self.lengths)[part][row] + place - len(self._sold)
        data[at], columns[at] = self._chances[place], self._unsold[part][row] - self._sold[place]
        if full < len(first):
            rows, band = len(first) - full, np.s_[:, -len(self._sold) :]
            data[first[full] :].reshape(rows, -1)[band] = self._chances
            targets = columns[first[full] :].reshape(rows, -1)[band]
            np.subtract(self._unsold[full:, None], self._sold, out=targets)


def matrix(blank: csr_array, blocks: Sequence[Block]) -> csr_array:
    """The matrix whose rows are those of `blocks`, in the shape of `blank`."""
    starts = np.zeros(blank.shape[0] + 1, dtype=np.int32)
    np.cumsum(np.concatenate([each.lengths for each in blocks]), out=starts[1:])
    data, columns, row = np.empty(starts[-1]), np.empty(starts[-1], dtype=np.int32), 0
    for each in blocks:
        part = slice(starts[row], starts[row + len(each.lengths)])
        each.write(data[part], columns[part])
        row += len(each.lengths)
    return matrix_like(blank, data, columns, starts)
