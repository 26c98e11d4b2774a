"""The fluid relaxation: sales happen at their expected rates, and stock binds only on average.

    L(shadow) = unsold + shadow * stock + sum over time t of the best, over terms, of
                sum over audiences a of offers[t, a] * gain[t, a]
    gain      = worth[t] * payoff of an offer + P(accept) * (credit[t] - shadow)

`unsold` is the payoff of selling nothing, and `credit` the holding cost that a sale saves, less the
salvage that it gives up. For any shadow price of stock, this Lagrangian is an upper bound on every
policy. The static search and the heuristics share it; it needs no cvxpy.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.grid import ACCURACY, Grid
from upsell_mdp.errors import UpsellError
from upsell_mdp.model import payoff
from upsell_mdp.model.constraint import FixedLimits, Limits, overrides
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.formulation import StaticDecision
from upsell_mdp.model.market import Market
from upsell_mdp.model.prices import landmarks
from upsell_mdp.model.states import States
from upsell_mdp.solvers.task import Task

_KNOTS = 64
_CHUNK = 200_000  # prices times blocks times audiences at once
_WITHIN_CELL = np.array([0.25, 0.5, 0.75])
_BETWEEN_SAMPLES = 1.25  # covers a chord gap that peaks between those points


class Fluid:
    """A market's fluid problem under its limits. Money is in the terms of the season's start.

    A *block* is all the days, or periods, that are alike in their rates and in what a sale earns.

    Attributes:
        levels: The rungs, or else rising prices that trace the whole of demand.
        block: (days or periods,): the block that each is in, or nearest to.
        offers: (blocks, audiences): the expected offers, if nothing runs out.
        rates: (blocks, audiences): those of one day, or period.
        caps: The most offers that an audience can get, where its product has a limited stock.
    """

    def __init__(
        self, market: Market, states: States, limits: Limits, accuracy: float = ACCURACY
    ) -> None:
        self.market, self.limits = market, limits
        self.caps = {1 + market.products.index(k): n for k, n in states.regular_stock.items()}
        self.grid = grid = Grid(market, limits, None, wide=False)
        self.levels = grid.prices
        if limits.ladder is None:
            marks = landmarks(market.faded_reservation_prices, limits, every=10)
            self.levels = np.union1d(grid.adapted(accuracy), marks)

        season, per_day = market.season, market.season.periods_per_day or 1
        worth = market.discount_factor ** np.arange(season.length + 1.0)
        held = payoff.holding(market, worth[:-1])
        kept = payoff.salvage(market, worth[-1]) + per_day * np.cumsum(held[::-1])[::-1]
        self.unsold = market.stock * float(kept[0])
        # A unit that sells as its day starts is still held for one period, if there are periods.
        credit = (0 if season.reviews else held) - kept
        times, counts, nearest = self._knots(worth[:-1])
        interval = times % len(market.rates)
        facts = market.valuation_factors[interval], worth[times], credit[times]
        rows = np.column_stack([*facts, market.rates[interval]])
        _, first, block = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        self.block: Ints = block.ravel()[nearest]
        self._interval, self._worth = interval[first], worth[times][first, None]
        self._credit = credit[times][first, None]
        self.rates = rows[first, 3:] * per_day
        self.offers = self.rates * np.bincount(block.ravel(), counts)[:, None]

    def _knots(self, worth: Floats) -> tuple[Ints, Floats, Ints]:
        """The times to look at, how many each stands for, and the one nearest to every time.

        In a long season at steady rates, the times between two knots are shared out between them.
        The best gain is convex in their worth and credit, so that can only raise the bound.
        """
        times = np.arange(len(worth))
        if len(self.market.rates) > 1 or len(times) <= _KNOTS:
            return times, np.ones(len(times)), times
        clock = times if self.market.discount_factor == 1 else worth * np.sign(worth[1] - worth[0])
        knots = np.linspace(0, times[-1], _KNOTS).astype(int)
        place = np.interp(clock, clock[knots], np.arange(_KNOTS))
        before = np.minimum(place.astype(int), _KNOTS - 2)
        counts: Any = np.bincount(before, 1 + before - place, _KNOTS)
        counts += np.bincount(before + 1, place - before, _KNOTS)
        return knots, counts, np.rint(place).astype(int)

    @property
    def served(self) -> Floats:
        """(audiences,): the share of the offers that limited regular stock leaves."""
        totals = self.offers.sum(axis=0)
        most = [self.caps.get(audience, np.inf) for audience in range(len(totals))]
        return np.minimum(totals, most) / np.where(totals > 0, totals, 1)

    def chunks(self, prices: int) -> Iterator[slice]:
        """The blocks, in runs that are small enough to take at so many prices."""
        size = max(_CHUNK // (max(prices, 1) * self.offers.shape[1]), 1)
        return (slice(start, start + size) for start in range(0, len(self.offers), size))

    def offer(self, prices: Floats, blocks: Any = slice(None)) -> tuple[Floats, Floats]:
        """The probability that an offer sells, and its gain at a shadow price of 0.

        `prices` broadcast against (blocks, audiences), as the results do.
        """
        chance = self.market.acceptance(prices, interval=self._interval[blocks, None])
        paid = payoff.offer(self.market, prices, chance)
        return chance, self._worth[blocks] * paid + chance * self._credit[blocks]

    def lowest_level(self, prices: Floats) -> Ints:
        """The lowest level that a discount may lead to, from each announced price."""
        lowest = prices - self.limits.deepest_discount(prices)
        return np.searchsorted(self.levels, lowest - 1e-12 * prices)

    def best_within_reach(self, gains: Floats, cells: int = 0) -> Floats:
        """For each level as the announced price: the best of `gains` over its upsell prices.

        The first axis is the levels. The deepest discount is stretched by so many `cells`.
        """
        last = np.arange(len(self.levels))
        first = np.clip(
            self.lowest_level(self.levels)[np.maximum(last - cells, 0)] - cells, 0, last
        )
        if not first.any():
            return np.maximum.accumulate(gains)
        best, span = np.empty_like(gains), 1
        while (wide := last - first >= span - 1).any():  # gains[i] covers `span` levels from i
            fits = wide & (last - first < 2 * span - 1)
            best[fits] = np.maximum(gains[first[fits]], gains[last[fits] - span + 1])
            gains, span = np.maximum(gains[:-span], gains[span:]), 2 * span
        return best

    def _allowances(self, shadows: Floats, blocks: slice) -> Floats:
        """(shadows, levels, blocks, segments): how far a gain can rise above a chord from there."""
        market, levels = self.market, self.levels
        within = levels[:-1] + np.diff(levels) * _WITHIN_CELL[:, None]
        prices = np.stack([levels[:-1], levels[1:], *within])[..., None, None]
        factors = market.valuation_factors[self._interval[blocks], None]
        survival = np.concatenate(
            [curve.survival(prices / factors) for curve in market.reservation_prices], axis=-1
        )
        margin = self._worth[blocks] * payoff.offer(market, prices, np.ones(1), 0)
        gaps = np.zeros((len(shadows), len(levels) + 1, *survival.shape[2:]))
        for gap, shadow in zip(gaps, shadows, strict=True):
            low, high, *inner = survival * np.maximum(margin + self._credit[blocks] - shadow, 0)
            for share, gain in zip(_WITHIN_CELL, inner, strict=True):
                np.maximum(gap[1:-1], gain - low - share * (high - low), out=gap[1:-1])
        return _BETWEEN_SAMPLES * np.maximum(gaps[:, :-1], gaps[:, 1:])

    def lagrangians(self, shadows: Floats) -> tuple[Floats, Floats]:
        """(shadows,) for any policy, and (shadows, levels) for one with that static price.

        Between two levels, the line that joins their figures is a bound too.
        """
        continuous, free = self.limits.ladder is None, self._free_offers
        totals = np.zeros((len(shadows), len(self.levels) + 1))
        capped = np.zeros((len(free), len(shadows), len(self.levels) + 1, len(self.caps)))
        for blocks in self.chunks(len(self.levels)):
            chance, base = self.offer(self.levels[:, None, None], blocks)
            allowances = self._allowances(shadows, blocks) if continuous else ()
            for row, shadow in enumerate(shadows):
                gains = np.maximum(base - shadow * chance, 0)
                if continuous:
                    gains += np.tensordot(allowances[row], self.market.segment_probabilities.T, 1)
                best = self.best_within_reach(gains, cells=int(continuous))
                best[..., 0] = gains[..., 0]
                by_price = np.einsum("lba,ba->lb", best, free[blocks])
                totals[row] += np.append(by_price.sum(axis=1), by_price.max(axis=0).sum())
                limited = best[..., list(self.caps)].swapaxes(0, 1)
                capped[blocks, row, :-1], capped[blocks, row, -1] = limited, limited.max(axis=1)
        totals += self._within_caps(capped) + self.unsold + self.market.stock * shadows[:, None]
        return totals[:, -1], totals[:, :-1]

    def lagrangians_at(self, shadows: Floats, price: float, net_prices: Floats) -> Floats:
        """(shadows,) for a policy with this static price and only these upsell prices."""
        chance, base = self.offer(np.append(price, net_prices)[:, None, None])
        gains = np.maximum(base - shadows[:, None, None, None] * chance, 0)
        best = gains[:, 1:].max(axis=1)
        best[..., 0] = gains[:, 0, :, 0]
        free = np.tensordot(best, self._free_offers)
        capped = self._within_caps(best[..., list(self.caps)].swapaxes(0, 1))
        return free + capped + self.unsold + self.market.stock * shadows

    @cached_property
    def _free_offers(self) -> Floats:
        """`offers` without the audiences in `caps`."""
        return self.offers * ~np.isin(np.arange(self.offers.shape[1]), list(self.caps))

    def _within_caps(self, gains: Floats) -> Any:
        """The total of gains (blocks, ..., caps), when limited offers go to the best blocks."""
        total = 0.0
        for column, (audience, cap) in enumerate(self.caps.items()):
            order = np.argsort(-gains[..., column], axis=0)
            made = np.minimum(np.cumsum(self.offers[order, audience], axis=0), cap)
            best = np.take_along_axis(gains[..., column], order, axis=0)
            total += (np.diff(made, axis=0, prepend=0) * best).sum(axis=0)
        return total

    def most_per_unit(self, price: float) -> float:
        """The most that a sale at `price` can gain: the shadow price at which none is worth it."""
        margins = self._worth * payoff.offer(self.market, price, np.ones(1), 0) + self._credit
        return max(float(margins.max()), 0.0)

    @cached_property
    def bound(self) -> float:
        """The least Lagrangian. No policy earns more, unless a rule pays it."""
        if not (stock := self.market.stock) or not len(self.levels):
            return self.unsold

        def lagrangian(shadow: float) -> float:
            return float(self.lagrangians(np.array([shadow]))[0][0])

        plenty = lagrangian(0.0)
        if (top := min((plenty - self.unsold) / stock, self.most_per_unit(self.levels[-1]))) <= 0:
            return plenty
        precision = 1e-7 * min(top, self.most_per_unit(float(np.median(self.levels))) or top)
        found = minimize_scalar(lagrangian, bounds=(0, top), options={"xatol": precision})
        return min(plenty, float(found.fun), lagrangian(top))


def fluid_bound(task: Task) -> float | None:
    """What no policy that keeps the task's limits can beat; None if a rule may pay."""
    return None if may_be_paid(task) else Fluid(task.market, task.states, task.limits).bound


def may_be_paid(task: Task) -> bool:
    """Whether a rule's `reward` may be positive, so that the fluid problem bounds nothing.

    Only on a ladder can a rule be asked about every offer.
    """
    paying = [each for each in task.rules if overrides(each, "reward")]
    if not paying or task.limits.ladder is None:
        return bool(paying)
    market, limits = task.market, FixedLimits("limits", task.limits)
    grid = Grid(market, task.limits, None, wide=False)
    try:
        problem = DiscreteProblem(
            market, task.states, [limits, *paying], grid, None, StaticDecision()
        )
    except UpsellError:
        return True
    for table in (each.amounts["reward"] for each in problem.rules.probed):
        # Between reviews, an offer earns its difference from the bare announcement.
        most = np.minimum(table.announcement[..., :1], 0) if market.season.reviews else 0
        if (table.announcement > most).any() or (table.upsell > most).any():
            return True
    return False
