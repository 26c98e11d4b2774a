"""Upper bounds on static prices, from the dual of the fluid LP.

    maximise    sum over blocks of time b, audiences a and prices p of x[b,a,p] offers[b,a] gain
    subject to  sum over p of x[b,a,p] <= 1,   expected sales <= stock

The Lagrangian is a bound at any shadow price, so the LP may be a coarse one: its dual only says
where to look.
"""

import cvxpy as cp
import numpy as np

from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.solvers.static.fluid import Fluid
from upsell_mdp.solvers.static.record import ConvexSolves

_POOLS = 5  # of blocks, and of upsell audiences
_PRICES = 120
_SHADOW_FACTORS = np.array([0, 0.3, 0.6, 0.75, 0.85, 0.93, 1, 1.07, 1.15, 1.3, 1.5])


def shadow_price(fluid: Fluid, solves: ConvexSolves) -> float:
    """The LP's dual price of stock. Blocks and audiences that are alike share their prices."""
    prices, stock = fluid.levels[:: len(fluid.levels) // _PRICES + 1], max(fluid.market.stock, 1)
    offers = fluid.offers * fluid.served
    keenness = fluid.market.acceptance(prices[:, None], slice(1, None)).sum(axis=0)
    pools = _pooling(np.append(-1, _ranks(keenness)))
    periods = _pooling(_ranks(np.arange(len(offers))))
    totals = np.zeros((2, len(prices), len(periods), len(pools)))
    for blocks in fluid.chunks(len(prices)):
        offered = np.array(fluid.offer(prices[:, None, None], blocks)) * offers[blocks]
        totals += periods[:, blocks] @ offered @ pools.T / stock
    sales, gains = totals.reshape(2, len(prices), -1)
    unit = float(np.maximum(gains, 0).max(axis=0).sum()) or 1.0
    share = cp.Variable(sales.shape, nonneg=True)
    in_stock = cp.sum(cp.multiply(sales, share)) <= 1
    objective = cp.Maximize(cp.sum(cp.multiply(np.maximum(gains / unit, -1), share)))
    solves.solve(cp.Problem(objective, [in_stock, cp.sum(share, axis=0) <= 1]), "the fluid LP")
    return max(float(in_stock.dual_value), 0.0) * unit


def _ranks(keys: Floats | Ints) -> Ints:
    """For each of `keys`, which of the equally large pools of rising keys it falls in."""
    return np.argsort(np.argsort(keys)) * _POOLS // max(len(keys), 1)


def _pooling(labels: Ints) -> Floats:
    """(pools, members): the matrix that adds up the members with equal labels."""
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
        sold_out = fluid.most_per_unit(price)
        if net_prices is None:
            bounds = [np.interp(price, fluid.levels, each) for each in self._by_level]
            return float(min(*bounds, fluid.unsold + fluid.market.stock * sold_out))
        kinks = [sold_out, *map(fluid.most_per_unit, net_prices)]
        return float(fluid.lagrangians_at(np.append(self._shadows, kinks), price, net_prices).min())
