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
            marks = landmarks(market.faded_reservation_prices, limits, every=10)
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

    def _knots(self, present_value: Floats) -> tuple[Ints, Floats, Ints]:
        """The times to sample, the weight of each, and the one nearest to every time.

        In a long season at steady rates, the times between two knots are shared out between them.
        The best gain is convex in w[t] and c[t], so that can only raise the bound.
        """
        times = np.arange(len(present_value))
        if len(self.market.rates) > 1 or len(times) <= _KNOTS:
            return times, np.ones(len(times)), times
        clock = times if self.market.discount_factor == 1 else np.abs(present_value - 1)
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
        first = np.clip(
            self.lowest_level(self.levels)[np.maximum(last - cells, 0)] - cells, 0, last
        )
        if not first.any():
            return np.maximum.accumulate(gains)
        best, span = np.empty_like(gains), 1  # range maxima, by doubling
        while (wide := last - first >= span - 1).any():  # gains[i] covers `span` levels from i
            fits = wide & (last - first < 2 * span - 1)
            best[fits] = np.maximum(gains[first[fits]], gains[last[fits] - span + 1])
            gains, span = np.maximum(gains[:-span], gains[span:]), 2 * span
        return best

    def _chord_gaps(self, shadows: Floats, blocks: slice) -> Floats:
        """(shadows, levels, blocks, segments): how far a gain is above the chords at a level."""
        market, levels = self.market, self.levels
        shares = np.array([0.25, 0.5, 0.75])
        within = levels[:-1] + np.diff(levels) * shares[:, None]
        prices = np.stack([levels[:-1], levels[1:], *within])[..., None, None]
        factors = market.valuation_factors[self._interval[blocks], None]
        survival = np.concatenate(
            [curve.survival(prices / factors) for curve in market.reservation_prices], axis=-1
        )
        margin = self._present_value[blocks] * laws.offer_payoff(market, prices, np.ones(1), 0)
        gaps = np.zeros((len(shadows), len(levels) + 1, *survival.shape[2:]))
        for gap, shadow in zip(gaps, shadows, strict=True):
            low, high, *inner = survival * np.maximum(margin + self._saved[blocks] - shadow, 0)
            for share, gain in zip(shares, inner, strict=True):
                np.maximum(gap[1:-1], gain - low - share * (high - low), out=gap[1:-1])
        # The margin covers a gap that peaks between the sampled points.
        return 1.25 * np.maximum(gaps[:, :-1], gaps[:, 1:])

    def lagrangians(self, shadows: Floats) -> tuple[Floats, Floats]:
        """L(s): (shadows,) for any policy, and (shadows, levels) for one with that static price.

        Between two levels, linear interpolation gives a bound too.
        """
        continuous, free = self.limits.ladder is None, self._free_offers
        totals = np.zeros((len(shadows), len(self.levels) + 1))
        capped = np.zeros((len(free), len(shadows), len(self.levels) + 1, len(self.caps)))
        for blocks in self.chunks(len(self.levels)):
            accept, base = self.offer(self.levels[:, None, None], blocks)
            chord_gaps = self._chord_gaps(shadows, blocks) if continuous else ()
            for row, shadow in enumerate(shadows):
                gains = np.maximum(base - shadow * accept, 0)
                if continuous:
                    gains += np.tensordot(chord_gaps[row], self.market.segment_probabilities.T, 1)
                best = self.best_within_reach(gains, cells=int(continuous))
                best[..., 0] = gains[..., 0]
                by_price = np.einsum("lba,ba->lb", best, free[blocks])
                totals[row] += np.append(by_price.sum(axis=1), by_price.max(axis=0).sum())
                limited = best[..., list(self.caps)].swapaxes(0, 1)
                capped[blocks, row, :-1], capped[blocks, row, -1] = limited, limited.max(axis=1)
        totals += self._within_caps(capped) + self.unsold + self.market.stock * shadows[:, None]
        return totals[:, -1], totals[:, :-1]

    def lagrangians_at(self, shadows: Floats, price: float, net_prices: Floats) -> Floats:
        """L(s), as (shadows,), for a policy with this static price and only these upsell prices."""
        accept, base = self.offer(np.append(price, net_prices)[:, None, None])
        gains = np.maximum(base - shadows[:, None, None, None] * accept, 0)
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
