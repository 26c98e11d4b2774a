"""The fluid relaxation: sales happen at their expected rates, and stock binds only on average.

    maximise    sum over blocks of time b, audiences a and prices p of
                x[b,a,p] offers[b,a] W_a(p) (p + credit[b])
    subject to  sum over p of x[b,a,p] <= 1,   expected sales <= stock

`credit` is the holding cost that a sale saves, less the salvage it gives up. For any shadow price
of stock, the Lagrangian is an upper bound on every policy. The LP's dual gives the tightest, and
the same sum over fewer prices bounds a policy that is committed to them.
"""

import cvxpy as cp
import numpy as np

from upsell_mdp.arrays.grid import Grid
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.market import Market
from upsell_mdp.model.prices import landmarks
from upsell_mdp.model.states import States
from upsell_mdp.solvers.static.record import ConvexSolves

_BLOCKS = 6  # of time, if there is a holding cost
_LP_PRICES = 250
_SHADOW_FACTORS = np.array([0, 0.25, 0.5, 0.75, 1, 1.25, 1.5])


class FluidBound:
    """Upper bounds on expected revenue. They are valid however accurate the LP's solution is."""

    def __init__(
        self, market: Market, states: States, limits: Limits, grid: Grid, solves: ConvexSolves
    ) -> None:
        self._market = market
        starts = np.unique(
            np.linspace(0, market.periods, (_BLOCKS if market.holding_cost else 1) + 1).astype(int)
        )
        self._offers = np.diff(_offers_by(market, states, starts), axis=0)
        self._credit = market.holding_cost * (market.periods - 1 - starts[:-1]) - market.salvage
        self._unsold = market.stock * (market.salvage - market.holding_cost * market.periods)

        marks = landmarks(market.reservation_prices, limits)
        spread = np.interp(
            np.linspace(0, len(marks) - 1, 16 * len(marks)), np.arange(len(marks)), marks
        )
        self._edges = np.append(spread, marks[-1])
        self.shadow_price = self._solve_lp(
            marks[:: len(marks) // _LP_PRICES + 1], grid.useful[1] or 1.0, solves
        )
        self._shadows = self.shadow_price * _SHADOW_FACTORS
        self._margins = self._credit - self._shadows[:, None]  # (shadow prices, blocks)

        # Within a cell no price sells more than its lower end, or for more than its upper end.
        chance = market.acceptance(self._edges[:-1, None])
        self._up_to = np.array(
            [
                np.maximum.accumulate(self._gain(chance, self._edges[1:, None], m), axis=1).sum(
                    axis=0
                )
                for m in self._margins
            ]
        )

    def _gain(self, chance: Floats, price: Floats, margin: Floats) -> Floats:
        """(blocks, prices, audiences): the Lagrangian's terms."""
        return self._offers[:, None] * chance * np.maximum(price + margin[:, None, None], 0)

    def _solve_lp(self, prices: Floats, unit: float, solves: ConvexSolves) -> float:
        market = self._market
        sales = (self._offers[:, :, None] * market.acceptance(prices[:, None]).T) / max(
            market.stock, 1
        )
        revenue = sales * (prices + self._credit[:, None, None]) / unit
        sales, revenue = (each.reshape(-1, len(prices)) for each in (sales, revenue))
        share = cp.Variable(sales.shape, nonneg=True)
        in_stock = cp.sum(cp.multiply(sales, share)) <= 1
        objective = cp.Maximize(cp.sum(cp.multiply(revenue, share)))
        solves.solve(cp.Problem(objective, [in_stock, cp.sum(share, axis=1) <= 1]), "the fluid LP")
        return max(float(in_stock.dual_value), 0.0) * unit

    def _total(self, gains: Floats) -> float:
        """The least Lagrangian, given its terms summed for each shadow price."""
        return self._unsold + float((self._shadows * self._market.stock + gains).min())

    @property
    def overall(self) -> float:
        """No policy of any formulation earns more."""
        return self._total(self._up_to[:, -1].sum(axis=1)) if self._market.stock else 0.0

    def at(self, price: float, net_prices: Floats | None) -> float:
        """No policy with this static price earns more, if its upsell prices are `net_prices`.

        None stands for any upsell price.
        """
        prices = np.append(price, [] if net_prices is None else net_prices)[:, None]
        chance = self._market.acceptance(prices)
        gains = np.array([self._gain(chance, prices, margin) for margin in self._margins])
        if net_prices is None:
            cell = min(int(np.searchsorted(self._edges, price)), len(self._edges) - 2)
            upsell = self._up_to[:, cell].sum(axis=1) - self._up_to[:, cell, 0]
        else:
            upsell = gains[:, :, 1:, 1:].max(axis=2).sum(axis=(1, 2))
        return min(
            self._total(gains[:, :, 0, 0].sum(axis=1) + upsell),
            self._unsold + self._market.stock * max(price + self._credit[0], 0),
        )


def _offers_by(market: Market, states: States, elapsed: Floats) -> Floats:
    """(times, audiences): at least the expected offers in the first `elapsed` periods.

    Capping at the regular stock moves offers earlier, where a sale saves more holding cost.
    """
    ends = np.linspace(0, market.periods, len(market.rates) + 1)
    totals = np.vstack([0 * market.rates[0], np.cumsum(market.rates, axis=0) * ends[1]])
    caps = [np.inf, *(states.regular_stock.get(product, np.inf) for product in market.products)]
    return np.minimum(np.column_stack([np.interp(elapsed, ends, each) for each in totals.T]), caps)
