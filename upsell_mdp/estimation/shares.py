"""Tables of joint shares as functions of unconstrained coordinates.

Every table's columns add up to the promotional shares, as the paper's equation 1 asks.
Tables have the shape (points, own segments, promotional segments).
"""

from typing import Any

import numpy as np
from scipy import special

from upsell_mdp.dtypes import Floats

_EDGE = 25.0  # coordinates stay within this, so that no share is exactly 0
_TINY = 1e-300  # keeps divisions and logarithms finite


class FreeShares:
    """A table whose row sums, the product's own shares, are fitted. Each column is a softmax."""

    held: Floats | None = None

    def __init__(self, rows: int, columns: int) -> None:
        self.shape = (rows, columns)
        self.limits = np.tile([-_EDGE, _EDGE], ((rows - 1) * columns, 1))

    def table(self, x: Floats, promotional: Floats) -> tuple[Floats, Floats]:
        """The tables at `x`, and the log Jacobian, which makes a prior flat in the table."""
        odds = np.ones((len(x), *self.shape))
        odds[:, :-1] = np.exp(x).reshape(odds[:, :-1].shape)
        columns = odds / odds.sum(axis=1, keepdims=True)
        return columns * promotional[:, None], np.log(columns).sum(axis=(1, 2))

    def coordinates(self, table: Floats, promotional: Floats) -> Floats:
        """Where one table lies, or the nearest table that has the right sums."""
        logs = np.log(np.maximum(table, np.exp(-_EDGE)))
        return (logs[:-1] - logs[-1]).ravel()


class HeldShares(FreeShares):
    """A table whose row sums are `held` too.

    Its cells are filled in turn, and a coordinate is the logit of where a cell lies between the
    least and the most that the remaining sums allow.
    """

    def __init__(self, held: Floats, columns: int) -> None:
        self.held = held
        self.shape = (len(held), columns)
        self.limits = np.tile([-_EDGE, _EDGE], ((len(held) - 1) * (columns - 1), 1))

    def table(self, x: Floats, promotional: Floats) -> tuple[Floats, Floats]:
        fractions = special.expit(x)
        table, volume = self._fill(promotional, lambda place, *_: fractions[:, place])
        density = (special.log_expit(x) + special.log_expit(-x)).sum(axis=1)
        if x.shape[1] > 1:
            # Flat over the tables that fit, without favouring promotional shares that many fit.
            density += volume - self._fill(promotional, lambda *_: 0.5)[1]
        return table, density

    def coordinates(self, table: Floats, promotional: Floats) -> Floats:
        cells, fractions = table[:-1, :-1].ravel(), np.empty(len(self.limits))

        def fraction(place: int, least: Floats, room: Floats) -> float:
            fractions[place] = np.clip((cells[place] - least[0]) / room[0], 0, 1)
            return fractions[place]

        self._fill(promotional[None], fraction)
        return np.clip(special.logit(fractions), -_EDGE, _EDGE)

    def _fill(self, promotional: Floats, fraction: Any) -> tuple[Floats, Floats]:
        """The tables, and the logarithm of the product of the room that each cell had."""
        table = np.empty((len(promotional), *self.shape))
        left, volume = promotional.copy(), np.zeros(len(promotional))
        for row, share in enumerate(np.asarray(self.held)[:-1]):
            for column in range(self.shape[1] - 1):
                least = np.maximum(share - left[:, column + 1 :].sum(axis=1), 0)
                room = np.maximum(np.minimum(share, left[:, column]) - least, _TINY)
                place = row * (self.shape[1] - 1) + column
                table[:, row, column] = least + room * fraction(place, least, room)
                share = share - table[:, row, column]
                volume += np.log(room)
            table[:, row, -1] = share
            left -= table[:, row]
        table[:, -1] = left
        return np.maximum(table, _TINY), volume
