"""Solutions of the fluid problem for every stock at once, by tracing its shadow price.

A *stage* is a stretch of the season in which prices stay the same. At a shadow price m on stock,
the fluid solution takes in each stage the prices p that maximise gains(p) - m * sales(p). Its sales
fall as m rises, so the solution for a stock y is the one whose expected sales equal y.
"""

import heapq
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.model.capacity import require_memory
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.solvers.static.fluid import Fluid

_TRACE = 1e-9  # added to every rate, so that an audience that never comes gets sensible offers
_SALES_APART, _SHADOWS_APART = 0.03, 1e-4  # relative: closer ones are interpolated
_OPERATIONS, _FEWEST_SOLUTIONS, _MOST_SOLUTIONS = 3e8, 60, 400  # more only if they are cheap
_NEAR = 0.15  # prices that are further apart, relatively, lie across a jump


class _FluidSolution(NamedTuple):
    offers: Floats
    sales: Floats
    gains: Floats


class FluidSolutions:
    """Solutions in the order of falling sales.

    Args:
        fluid: The fluid problem.
        stages: (stages, blocks): how many days, or periods, of each block a stage has.
        repeats: (stages,): how often each comes in the season.
        choose: Picks each stage's announced level from the Lagrangian (levels, stages). By default
            each takes its best, and one in which selling does not pay counts as sold out.

    Attributes:
        offers: (solutions, stages, audiences), as a `Policy` gives offers.
        sales: (solutions, stages): the expected sales in a stage, if nothing runs out.
        gains: (solutions, stages): what those add to the payoff of selling nothing.
    """

    def __init__(
        self,
        fluid: Fluid,
        stages: csr_array,
        repeats: Any,
        choose: Callable[[Floats], Ints] | None = None,
    ) -> None:
        self._fluid, self._choose, levels = fluid, choose, fluid.levels
        shape = len(levels), stages.shape[0], fluid.rates.shape[1]
        require_memory(48.0 * math.prod(shape), "The fluid problem", "Use a price_ladder.")
        totals = np.zeros((shape[1], 2 * shape[0] * shape[2]))
        rates = fluid.rates * fluid.served + _TRACE * (fluid.rates.max() or 1)
        for blocks in fluid.chunks(len(levels)):
            offered = np.array(fluid.offer(levels[:, None, None], blocks)) * rates[blocks]
            totals += stages[:, blocks] @ np.moveaxis(offered, 2, 0).reshape(-1, totals.shape[1])
        by_level = np.moveaxis(totals.reshape(shape[1], 2, shape[0], shape[2]), 0, 2)
        self._sales, self._gains = np.ascontiguousarray(by_level)
        most = np.clip(_OPERATIONS // math.prod(shape), _FEWEST_SOLUTIONS, _MOST_SOLUTIONS)
        solutions = self._traced(repeats, int(most))
        self.offers, self.sales, self.gains = map(np.array, zip(*solutions, strict=True))

    def _traced(self, repeats: Any, most: int) -> list[_FluidSolution]:
        """Halve the range of shadow prices across which the season's sales fall most."""
        top = self._fluid.most_per_unit(float(self._fluid.levels[-1]))
        solutions = {shadow: self._solve(shadow) for shadow in (0.0, top)}
        gaps: list[tuple[float, float, float]] = []

        def consider(low: float, high: float) -> None:
            more, fewer = (solutions[each].sales @ repeats + 0.5 for each in (low, high))
            if more > fewer * (1 + _SALES_APART) and high - low > _SHADOWS_APART * high:
                heapq.heappush(
                    gaps, (-math.log(more / fewer) * (1 - low / high) ** 0.25, low, high)
                )

        consider(0.0, top)
        while gaps and len(solutions) < most:
            _, low, high = heapq.heappop(gaps)
            if high > 1e-9 * top:
                middle = (low + high) / 2
                solutions[middle] = self._solve(middle)
                consider(low, middle)
                consider(middle, high)
        return [solutions[shadow] for shadow in sorted(solutions)]

    def _solve(self, shadow: float) -> _FluidSolution:
        fluid, lagrangian = self._fluid, self._gains - shadow * self._sales
        optional = fluid.market.offer_costs > 0
        best = fluid.best_within_reach(lagrangian)
        best[..., 0] = lagrangian[..., 0]
        best[..., optional] = np.maximum(best[..., optional], 0)
        by_price = best.sum(axis=2)
        price = self._choose(by_price) if self._choose else by_price.argmax(axis=0)

        level = np.arange(len(fluid.levels))[:, None]
        beyond = (level > price) | (level < fluid.lowest_level(fluid.levels[price]))
        lagrangian[beyond] = -np.inf
        net = level[-1] - lagrangian[::-1].argmax(axis=0)  # of equals, the least discount
        net[:, 0] = price
        value, sales, gains = (
            np.take_along_axis(each, net[None], axis=0)[0]
            for each in (lagrangian, self._sales, self._gains)
        )
        made = ~optional | (value > 0)
        offers = np.where(made, fluid.levels[net], NO_OFFER)
        if not self._choose:
            made &= by_price.max(axis=0)[:, None] > 0
        return _FluidSolution(offers, (sales * made).sum(axis=1), (gains * made).sum(axis=1))

    @property
    def continuous(self) -> bool:
        """Whether prices between the levels are both allowed and as good."""
        atoms = any(curve.atoms for curve in self._fluid.market.reservation_prices)
        return self._fluid.limits.ladder is None and not atoms

    def for_stock(self, stock: Ints, stage: int, sales: Floats, gains: Floats) -> Floats:
        """(stock levels, audiences): a stage's offers, given each solution's future sales and gain.

        A stock falls between a solution that sells too much and one that sells too little.
        Continuous prices are interpolated. Others come from the one that earns more in stock.
        """
        sales = np.minimum.accumulate(sales) + 1e-100
        after = np.minimum(np.searchsorted(-sales, -stock), len(sales) - 1)
        before = np.maximum(after - 1, 0)
        earned = [gains[each] * np.minimum(stock / sales[each], 1) for each in (before, after)]
        low, high = self.offers[before, stage], self.offers[after, stage]
        chosen = np.where((earned[0] > earned[1])[:, None], low, high)
        if not self.continuous:
            return chosen
        with np.errstate(all="ignore"):
            share = np.log(sales[before] / stock) / np.log(sales[before] / sales[after])
            between = low + np.clip(np.nan_to_num(share), 0, 1)[:, None] * (high - low)
            return np.where(np.abs(high - low) <= _NEAR * np.minimum(low, high), between, chosen)

    def within_limits(self, offers: Floats) -> Floats:
        """`offers`, on whole ticks where a shop holds them, with the discounts that are allowed."""
        fluid, limits = self._fluid, self._fluid.limits
        rounded = fluid.grid.on_ticks(offers)
        price = np.clip(rounded[:, :1], limits.min_price, limits.max_price)
        if limits.ladder is None:
            lowest = fluid.grid.on_ticks(price - limits.deepest_discount(price), np.ceil)
        else:
            lowest = fluid.levels[fluid.lowest_level(price)]
        net = np.where(offers == NO_OFFER, NO_OFFER, np.minimum(np.maximum(rounded, lowest), price))
        return np.hstack([price, net[:, 1:]])
