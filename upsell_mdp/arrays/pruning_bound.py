"""How closely the actions of a review period must stand, and what is lost between them.

At given expected sales q, an action is the better the higher its payoff r. So one that is left out,
between two that are kept, gains at most its height above their chord, plus what the value gains by
bending along the chord: bend * w**2 / 8, across a gap of width w.

With Poisson demand, the bend is the expected fall in what one more sale gains. No one demand has a
probability above 1 / sqrt(2 e q), so the bend is at most that times the range of prices and
opportunity costs. That chooses the actions. Once the value function is known, it bounds the loss.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.model.distributions import Floats


def likeliest(sales: Any, stock: float = math.inf) -> Any:
    """The most probability that any demand up to `stock` has, from expected `sales` upward."""
    sales = np.maximum(sales, 0.5 / math.e)
    beyond = np.exp(-(np.maximum(sales - stock, 0) ** 2) / (2 * sales))
    return np.minimum(1 / np.sqrt(2 * math.e * sales), beyond)


@dataclass(frozen=True)
class Tolerance:
    """Amounts are in money.

    Attributes:
        stock: The opening stock.
        spread: The range of prices and opportunity costs, with the season's holding cost.
        bend: What may be lost by the bend along a chord.
        height: What may be lost by an action above it.
        most: The most actions to keep, whatever is lost.
    """

    stock: int
    spread: float
    bend: float
    height: float = math.inf
    most: float = math.inf

    def curvature(self, sales: Any) -> Any:
        """The most that the value bends, from expected `sales` upward."""
        return self.spread * likeliest(sales, self.stock)


class Gaps(NamedTuple):
    """The stretches between kept actions in which others were left out."""

    start: Floats
    """(gaps, 2): the point with fewer sales."""
    end: Floats
    height: Floats

    def loss(self, later: Floats, holding: float) -> float:
        """The most that any state loses in this period.

        Args:
            later: (memories, stock + 1): the values that can follow, in this period's money.
            holding: The cost of keeping a unit for the period.
        """
        with np.errstate(invalid="ignore"):  # -inf, where constraints cannot be kept
            marginal = np.nan_to_num(np.diff(later), nan=0.0, posinf=0.0, neginf=0.0)
        if not (len(self.height) and marginal.size):
            return 0.0
        falls, stock = np.maximum(-np.diff(marginal), 0), marginal.shape[1]
        sales, (width, rise) = self.start[:, 0], (self.end - self.start).T
        first, last = (r / np.maximum(q, 1e-100) for q, r in (self.start.T, self.end.T))
        chance = likeliest(sales, stock)
        # Selling out ends the gain from sales; before that it falls as the marginal value rises.
        bend = chance * np.maximum(np.maximum(first, last) - marginal[:, 0].min(), 0)
        bend += np.minimum(falls.max(initial=0), chance * falls.sum(axis=1).max())
        # Holding bends it too, and so does a chord steeper than the mean price.
        steep = np.maximum(rise - width * np.where(sales > 0, first, last), 0) * 4 / 3
        extra = likeliest(sales) * (holding * width + steep)
        return float((self.height + (bend * width + extra) * width / 8).max())


NO_GAPS = Gaps(np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(0))
