"""How closely the actions of a review period must stand.

At given expected sales q, an action is the better the higher its payoff r. So one that is left out,
between two that are kept, gains at most its height above their chord, plus what the value gains by
bending along the chord. With Poisson sales that bend is at most the range of prices and opportunity
costs, times the largest probability of any one demand, 1 / sqrt(2 e q). Across a gap of width w it
gains at most bend * w**2 / 8.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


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
        sales = np.maximum(sales, 0.5 / math.e)
        beyond = np.exp(-(np.maximum(sales - self.stock, 0) ** 2) / (2 * sales))
        return self.spread * np.minimum(1 / np.sqrt(2 * math.e * sales), beyond)
