"""The fluid relaxation: sales happen at their expected rates, and stock binds only on average.

At any shadow price s >= 0 of the stock y, no policy earns more than the Lagrangian

    L(s) = U + s y + sum_t max_p sum_a n[t, a] (w[t] r(p_a) + W(p_a) (c[t] - s))+.

Audience a gets n[t, a] offers at time t, and accepts the net price p_a with probability W(p_a), for
an expected payoff r(p_a). w[t] is the present value of money at t, U the payoff of selling nothing,
and c[t] the holding cost that a sale saves, less the salvage that it gives up. The term in brackets
is the offer's *gain*. The static search and the heuristics share this module; it needs no cvxpy.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import UpsellError
from upsell_mdp.mdp import laws
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.grid import ACCURACY, price_grid
from upsell_mdp.mdp.states import States
from upsell_mdp.mdp.traits import LIMITS, MARKET, RULES, UNCERTAINTY, FastPath, Trait
from upsell_mdp.model.constraint import FixedLimits, Limits, overrides
from upsell_mdp.model.formulation import StaticDecision
from upsell_mdp.model.market import Market, landmarks
from upsell_mdp.solvers.solver import Task

FAST_PATH = FastPath(
    "The fluid bound",
    {
        *MARKET,
        *UNCERTAINTY,
        *LIMITS,
        *RULES,
        Trait.REVIEWS,
        Trait.REGULAR_STOCK,
        Trait.RISK,
        Trait.RISKY_OFFERS,
    },
)
"""L ignores reviews and rules, which only restrict policies. For rewards, see `may_be_paid`.

A certainty equivalent is below its mean, so L bounds that too.
"""

_KNOTS = 64  # times at which a long season is sampled; more would cost time and only tighten L
_CHUNK = 200_000  # prices times blocks times audiences at once, which bounds the memory used
_SHADOW_FACTORS = np.array([0, 0.3, 0.6, 0.75, 0.85, 0.93, 1, 1.07, 1.15, 1.3, 1.5])


class Fluid:
    """A market's fluid problem under its limits. Money is in present value at the season's start.

    A *block* is all the days, or periods, that are alike in their rates and in what a sale earns.

    Attributes:
        levels: The rungs, or else rising prices that span the whole demand curve.
        block: (days or periods,): the block that each is in, or nearest to.
        offers: (blocks, audiences): the expected offers, if nothing runs out.
        rates: (blocks, audiences): those of one day, or period.
        unsold: U.
        caps: The most offers that an audience can get, where its product has a limited stock.
    """

    def __init__(
        self, market: Market, states: States, limits: Limits, accuracy: float = ACCURACY
    ) -> None:
        self.market, self.limits = market, limits
        self.caps = {1 + market.products.index(k): n for k, n in states.regular_stock.items()}
        self.grid = grid = price_grid(market, limits)
        self.levels = grid.prices
        if limits.ladder is None:
            marks = landmarks(market.faded_reservation_prices, limits, every=5)
            self.levels = np.union1d(grid.adapted(accuracy), marks)

        season, per_day = market.season, market.season.periods_per_day or 1
        present_value = market.discount_factor ** np.arange(season.length + 1.0)
        held = laws.holding_payoff(market, present_value[:-1])
        kept = (
            laws.salvage_payoff(market, present_value[-1]) + per_day * np.cumsum(held[::-1])[::-1]
        )
        self.unsold = market.stock * float(kept[0])
        # A unit that sells as its day starts is still held for one period, if there are periods.
        saved = (0 if season.reviews else held) - kept
        times, counts, nearest = self._knots(present_value[:-1])
        interval = times % len(market.rates)
        columns = market.valuation_factors[interval], present_value[times], saved[times]
        rows = np.column_stack([*columns, market.rates[interval]])
        _, first, block = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        self.block: Ints = block.ravel()[nearest]
        self._interval, self._present_value = interval[first], present_value[times][first, None]
        self._saved = saved[times][first, None]
        self.rates = rows[first, 3:] * per_day
        self.offers = self.rates * np.bincount(block.ravel(), counts)[:, None]
        self._free_offers = self.offers.copy()
        self._free_offers[:, list(self.caps)] = 0

    def _knots(self, present_value: Floats) -> tuple[Ints, Floats, Ints]:
        """The times to sample, the weight of each, and the one nearest to every time.

        In a long season at steady rates, the times between two knots are shared out between them.
        The best gain is convex in w[t] and c[t], so that can only raise the bound.
        """
        times = np.arange(len(present_value))
        if len(self.market.rates) > 1 or len(times) <= _KNOTS:
            return times, np.ones(len(times)), times
        clock = times if self.market.discount_factor == 1 else -present_value
        knots = np.linspace(0, times[-1], _KNOTS).astype(int)
        place = np.interp(clock, clock[knots], range(_KNOTS))
        before, onward = np.divmod(place, 1)
        ends, shares = np.append(before, np.ceil(place)).astype(int), np.append(1 - onward, onward)
        counts: Any = np.bincount(ends, shares)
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
        accept = self.market.acceptance(prices, interval=self._interval[blocks, None])
        paid = laws.offer_payoff(self.market, prices, accept)
        return accept, self._present_value[blocks] * paid + accept * self._saved[blocks]

    def lowest_level(self, prices: Floats) -> Ints:
        """The lowest level that a discount may lead to, from each announced price."""
        lowest = prices - self.limits.deepest_discount(prices)
        return np.searchsorted(self.levels, lowest - 1e-12 * prices)

    def best_within_reach(self, gains: Floats, cells: int = 0) -> Floats:
        """For each level as the announced price: the best of `gains` over its upsell prices.

        The first axis is the levels. The deepest discount is stretched by so many `cells`.
        """
        last = np.arange(len(self.levels))
        first = self.lowest_level(self.levels).take(last - cells, mode="clip") - cells
        first = np.clip(first, 0, last)
        if not first.any():
            return np.maximum.accumulate(gains)
        # Maxima over ranges, by doubling: gains[i] is the best of `span` levels from the i-th, and
        # two such windows cover any range that is up to twice as long.
        best, lengths, span = np.empty_like(gains), last - first + 1, 1
        while span <= lengths.max():
            fits = lengths // span == 1
            best[fits] = np.maximum(gains[first[fits]], gains[last[fits] - span + 1])
            gains, span = np.maximum(gains[:-span], gains[span:]), 2 * span
        return best

    def lagrangians(self, shadows: Floats) -> tuple[Floats, Floats]:
        """L(s): (shadows,) for any policy, and (shadows, levels) for one with that static price.

        Between two levels, linear interpolation gives a bound too.
        """
        continuous, prices = self.limits.ladder is None, self.levels
        if continuous:  # with the middle of each cell
            prices = np.interp(np.arange(0, len(prices) - 0.5, 0.5), range(len(prices)), prices)
        # A column for each level, and a last one for a price that is free to change.
        totals = np.zeros((len(shadows), len(self.levels) + 1))
        capped = np.zeros((len(self.offers), *totals.shape, len(self.caps)))
        for blocks in self.chunks(len(prices)):
            accept, base = self.offer(prices[:, None, None], blocks)
            for row, shadow in enumerate(shadows):
                gains = np.maximum(base - shadow * accept, 0)
                if continuous:
                    gains = _above_chords(gains)
                best = self.best_within_reach(gains, cells=int(continuous))
                best[..., 0] = gains[..., 0]  # direct shoppers pay the announced price
                by_block = np.einsum("lba,ba->lb", best, self._free_offers[blocks])
                totals[row] += _with_best(by_block).sum(axis=1)
                capped[blocks, row] = _with_best(best[..., list(self.caps)]).swapaxes(0, 1)
        totals += self._within_caps(capped) + self.unsold + self.market.stock * shadows[:, None]
        return totals[:, -1], totals[:, :-1]

    def lagrangians_at(self, shadows: Floats, price: float, net_prices: Floats) -> Floats:
        """L(s), as (shadows,), for a policy with this static price and only these upsell prices."""
        accept, base = self.offer(np.append(price, net_prices)[:, None, None])
        gains = np.maximum(base - np.multiply.outer(shadows, accept), 0)
        best = gains[:, 1:].max(axis=1)
        best[..., 0] = gains[:, 0, :, 0]
        free = np.tensordot(best, self._free_offers)
        capped = self._within_caps(best[..., list(self.caps)].swapaxes(0, 1))
        return free + capped + self.unsold + self.market.stock * shadows

    def _within_caps(self, gains: Floats) -> Any:
        """The total of gains (blocks, ..., caps), when limited offers go to the best blocks."""
        total = 0.0
        for by_block, (audience, cap) in zip(
            np.moveaxis(gains, -1, 0), self.caps.items(), strict=True
        ):
            order = np.argsort(-by_block, axis=0)
            made = np.minimum(self.offers[order, audience].cumsum(axis=0), cap)
            best = np.take_along_axis(by_block, order, axis=0)
            total += (np.diff(made, axis=0, prepend=0) * best).sum(axis=0)
        return total

    def most_per_unit(self, price: float) -> float:
        """The least shadow price at which no sale at `price` has a positive gain."""
        margins = (
            self._present_value * laws.offer_payoff(self.market, price, np.ones(1), 0) + self._saved
        )
        return max(float(margins.max()), 0.0)

    @cached_property
    def bound(self) -> float:
        """The least L(s). No policy earns more, unless a rule pays it."""
        if not (stock := self.market.stock) or not len(self.levels):
            return self.unsold

        def lagrangian(shadow: float) -> float:
            return float(self.lagrangians(np.array([shadow]))[0][0])

        at_zero = lagrangian(0.0)
        if (top := min((at_zero - self.unsold) / stock, self.most_per_unit(self.levels[-1]))) <= 0:
            return at_zero
        precision = 1e-7 * min(top, self.most_per_unit(float(np.median(self.levels))) or top)
        found = minimize_scalar(lagrangian, bounds=(0, top), options={"xatol": precision})
        return min(at_zero, float(found.fun), lagrangian(top))


def _above_chords(gains: Floats) -> Floats:
    """From gains at the levels and midway between them, heights at the levels that bound them all.

    Where a gain is concave, it is above its chord by at most twice as much as at the middle.
    """
    ends, middles = gains[::2], gains[1::2]
    gaps = np.maximum(2 * middles - ends[:-1] - ends[1:], 0)
    gaps = np.pad(gaps, [(1, 1), (0, 0), (0, 0)])
    return ends + np.maximum(gaps[:-1], gaps[1:])


def _with_best(by_level: Floats) -> Floats:
    """With one more row, for the best of the levels."""
    return np.vstack([by_level, by_level.max(axis=0, keepdims=True)])


class StaticBound:
    """Bounds on the policies with a given static price, from a guess at the shadow price.

    They hold however far off the guess is. Each static price has its own best s, so L is taken at
    several multiples of it.
    """

    def __init__(self, fluid: Fluid, shadow: float) -> None:
        self._fluid, self._shadows = fluid, np.unique(shadow * _SHADOW_FACTORS)
        _, self._by_level = fluid.lagrangians(self._shadows)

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


def fluid_bound(task: Task) -> float | None:
    """The least L(s) under the task's limits. None if it declines the task, or a rule may pay."""
    if FAST_PATH.refusal(task.traits) or may_be_paid(task):
        return None
    return Fluid(task.market, task.states, task.limits).bound


def may_be_paid(task: Task) -> bool:
    """Whether a rule's `reward` may be positive, so that the fluid problem bounds nothing.

    Only on a ladder can a rule be asked about every offer.
    """
    paying = [each for each in task.rules if overrides(each, "reward")]
    if not paying or task.limits.ladder is None:
        return bool(paying)
    market, limits = task.market, FixedLimits("limits", task.limits)
    grid = price_grid(market, task.limits)
    try:
        problem = DiscreteProblem(
            market, task.states, [limits, *paying], grid, None, StaticDecision()
        )
    except UpsellError:
        return True
    if Trait.COUNTS_UNITS in problem.traits:
        return True
    for table in (each.amounts["reward"] for each in problem.rules.probed):
        # Between reviews, an offer earns its difference from the bare announcement.
        most = np.minimum(table.announcement[..., :1], 0) if market.season.reviews else 0
        if (table.announcement > most).any() or (table.upsell > most).any():
            return True
    return False
