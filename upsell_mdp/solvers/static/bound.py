"""Upper bounds on the revenue at a static price, from the dual of the fluid LP.

    maximise    sum n[b, a] gain[b, a, p] x[b, a, p]
    subject to  sum n[b, a] W[b, a, p] x[b, a, p] <= y,   sum_p x[b, a, p] <= 1,   x >= 0

x is the share of audience a's offers in block b that are made at price p; `fluid` has the other
symbols. L(s) is a bound at any shadow price s, so a coarse LP will do: its dual only suggests an s.
"""

import cvxpy as cp
import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.solvers.static.fluid import Fluid
from upsell_mdp.solvers.static.record import ConvexSolves

# The size of the LP, which keeps it quicker than one solve of the MDP.
_GROUPS, _PRICES = 5, 120
# Each static price has its own best s, so L is taken at these multiples of the dual.
_SHADOW_FACTORS = np.array([0, 0.3, 0.6, 0.75, 0.85, 0.93, 1, 1.07, 1.15, 1.3, 1.5])


def shadow_price(fluid: Fluid, solves: ConvexSolves) -> float:
    """The LP's dual price of stock. Similar blocks, and similar audiences, are grouped."""
    prices, stock = fluid.levels[:: len(fluid.levels) // _PRICES + 1], max(fluid.market.stock, 1)
    offers = fluid.offers * fluid.served
    acceptance = fluid.market.acceptance(prices[:, None], slice(1, None)).sum(axis=0)
    audiences = _grouping(np.append(-1, _quantile_groups(acceptance)))
    periods = _grouping(_quantile_groups(np.arange(len(offers))))
    totals = np.zeros((2, len(prices), len(periods), len(audiences)))
    for blocks in fluid.chunks(len(prices)):
        offered = np.array(fluid.offer(prices[:, None, None], blocks)) * offers[blocks]
        totals += periods[:, blocks] @ offered @ audiences.T / stock
    sales, gains = totals.reshape(2, len(prices), -1)
    unit = float(np.maximum(gains, 0).max(axis=0).sum()) or 1.0
    share = cp.Variable(sales.shape, nonneg=True)
    in_stock = cp.sum(cp.multiply(sales, share)) <= 1
    objective = cp.Maximize(cp.sum(cp.multiply(np.maximum(gains / unit, -1), share)))
    solves.solve(cp.Problem(objective, [in_stock, cp.sum(share, axis=0) <= 1]), "the fluid LP")
    return max(float(in_stock.dual_value), 0.0) * unit


def _quantile_groups(keys: Floats | Ints) -> Ints:
    """Each key's group, when the sorted keys are cut into groups of equal size."""
    return np.argsort(np.argsort(keys)) * _GROUPS // max(len(keys), 1)


def _grouping(labels: Ints) -> Floats:
    """(groups, members): the matrix that adds up the members with equal labels."""
    return 1.0 * (np.unique(labels)[:, None] == labels)


class StaticBound:
    """Bounds on the policies with a given static price, valid however far off the dual is."""

    def __init__(self, fluid: Fluid, shadow: float) -> None:
        self._fluid, self._shadows = fluid, np.unique(shadow * _SHADOW_FACTORS)
        self._by_level = fluid.lagrangians(self._shadows)[1]

    def at(self, price: float, net_prices: Floats | None) -> float:
        """No policy with this static price earns more, if its upsell prices are `net_prices`.

        None stands for any upsell price.
        """
        fluid = self._fluid
        highest = fluid.most_per_unit(price)
        if net_prices is None:
            bounds = [np.interp(price, fluid.levels, each) for each in self._by_level]
            return float(min(*bounds, fluid.unsold + fluid.market.stock * highest))
        kinks = [highest, *map(fluid.most_per_unit, net_prices)]
        return float(fluid.lagrangians_at(np.append(self._shadows, kinks), price, net_prices).min())
