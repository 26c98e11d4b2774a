"""Which actions a review period has: all where they are few, and otherwise a pruned set.

The value of held terms is not linear in their expected sales and payoff, so a rung below the
concave hull can be best. A ladder therefore keeps every price, and only the discounts are pruned.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import TooLargeError
from upsell_mdp.mdp import payoff, pruning
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.grid import ReviewGrid
from upsell_mdp.mdp.points import Points
from upsell_mdp.mdp.policy import MEMORY
from upsell_mdp.mdp.pruning_bound import NO_GAPS, Gaps, timing_loss
from upsell_mdp.mdp.states import States
from upsell_mdp.mdp.traits import MARKET, RULES, UNCERTAINTY, FastPath, Trait
from upsell_mdp.model.market import Market

_BOUND = FastPath("The bound on pruning", {*MARKET, *RULES, Trait.REVIEWS})
_PRUNING = FastPath(
    "Pruning",
    {
        *_BOUND.handles,
        *UNCERTAINTY,
        Trait.DELIVERIES,
        Trait.DEMAND,
        Trait.RANDOM_MEMORY,
        Trait.COUNTS_UNITS,
    }
    - {Trait.DECISION_RULE, Trait.DISCOUNTS_BY_STOCK}
    | {Trait.RISK, Trait.RISKY_OFFERS},
)
_LISTED_ACTIONS, _LISTED_ENTRIES = 6000, 2e7  # up to these, an exact solve takes about a second
_LISTED_CANDIDATES = 20_000  # up to this, all of a price's actions are candidates for pruning
_HEIGHT = 6e-5  # of a period's share of the revenue; with the grid's 4e-5, that makes 1e-4
_PERIOD_ENTRIES, _SEASON_ENTRIES = 3e7, 1.3e9  # 0.4 GB, and some seconds; then accuracy gives way
_BELIEF_ROWS = 1e5  # with a belief each row has a distribution of its own: half a second a period
_FEWEST = 16  # discount vectors that a price keeps, however large the arrays are


class Chosen(NamedTuple):
    """Each group's actions in the order of ties, with `Phase.loss` and `Phase.loss_once`."""

    actions: list[Ints]
    loss: Callable[[Floats], float] | None = None
    loss_once: float = 0.0


def _entries(sales: Floats, states: States, dispersion: float = 0.0) -> Floats:
    """About how many transitions an action has over all inventories, at these expected sales."""
    width, stock = 13 * np.sqrt(sales * (1 + dispersion * sales)) + 6, states.stock
    width = np.minimum(width, stock + 1) if dispersion else width
    selling_out = np.minimum(width, stock) * stock / (4 * sales + width + stock)
    branches = max(map(len, states.lotteries), default=1)
    each = 1 + width * np.maximum(stock - sales, selling_out) / (stock + 1)
    if states.levels:
        each = 1.5 + 0.8 * each * states.shape[-1] / (stock + 1)
    return branches * states.inventories * each * (2 if states.belief else 1)


def most_remembered(grid: ReviewGrid, market: Market, states: States) -> int:
    """How many prices the arrays can hold where each is a state, with actions of its own."""
    entries = _entries(grid.sales(np.array([grid.best_single_price])), states)[0]
    by_rows = 2 * _PERIOD_ENTRIES / (entries * (_FEWEST if market.products else 1))
    # The first step has a row for every old price, new price and inventory.
    fits = len(grid.prices) ** 2 * states.inventories <= 4e6
    return int(max(min(by_rows, math.inf if fits else math.sqrt(4e5 / states.inventories)), 24))


class ReviewActions:
    """The actions for each group of states.

    Args:
        problem: One with terms that are held between reviews.
        state: A state of each group, in which to ask the rules.
        price: Each group's price index; None if the price is yet to be chosen.

    Attributes:
        exhaustive: Whether every action is kept.
        counts: About how many actions each group has.
        entries: About how many transitions they make in all.
        prunings: How many times a phase has its actions pruned.
        work: The operations that this takes.
    """

    def __init__(self, problem: DiscreteProblem, state: Ints, price: Ints | None) -> None:
        self._problem, market, action_set = problem, problem.market, problem.action_set
        assert isinstance(problem.grid, ReviewGrid)
        self._grid = problem.grid
        self._groups = list(
            zip(state, [None] * len(state) if price is None else price, strict=True)
        )
        every = np.tile(np.arange(len(action_set.prices)), (len(state), 1))
        prices = every if price is None else price[:, None]
        sales = self._grid.sales(action_set.prices)[prices]
        noise = max(problem.rules.demand_factors()[:, 2].max(), market.demand_noise)
        if learns := bool(problem.states.belief):  # by mid-season, it has seen half the stock sell
            noise = math.hypot(noise, (market.forecast_error**-2 + market.stock / 2) ** -0.5)
        each, listed = (
            float(_entries(sales, problem.states, noise**2).mean()),
            action_set.combinations[prices],
        )
        # Where an action is no more than its sales and payoff, all prices are pruned together.
        self._pooled = prices.shape[1] > 1 and not (
            problem.grid.limits.ladder or problem.rules.those(lambda x: x.judges_announcement)
        )
        counts = listed.sum(axis=1)
        few = counts.max() <= _LISTED_ACTIONS and counts.sum() * each <= _LISTED_ENTRIES
        rows = min(_BELIEF_ROWS, 10 * _BELIEF_ROWS / market.periods) / problem.states.inventories
        few &= not learns or counts.sum() <= 2 * rows
        self.exhaustive = bool(few or (listed.max() == 1 and not self._pooled))
        self.prunings, self.work = 0, 0.0
        if not self.exhaustive:
            if reason := _PRUNING.refusal(problem.traits):
                raise TooLargeError(
                    f"{reason} So every combination of a price and discounts must be an action, "
                    f"and {counts.sum():.3g} are too many.\n"
                    "Use a shorter price ladder, a cap on discounts, or fewer regular products."
                )
            self.prunings = len(state) if self._pooled else prices.size
            room = min(_PERIOD_ENTRIES, _SEASON_ENTRIES / market.periods) / (each * self.prunings)
            room /= problem.copies
            self._most = max(int(room), _FEWEST**2 if self._pooled else _FEWEST)
            if learns:
                self._most = max(int(rows / self.prunings), 30 if self._pooled else 3)
            # Pruning seldom keeps more than twice the fewest.
            kept = min(self._most, 2 * (_FEWEST**2 if self._pooled else _FEWEST))
            counts = (
                np.minimum(counts, kept) if self._pooled else np.minimum(listed, kept).sum(axis=1)
            )
            # Hundreds of opportunity costs are tried. A shared row takes more passes at each.
            is_shared = self._pooled and action_set.nested and not problem.rules.tell_upsells_apart
            cells = (
                2000 * action_set.discounts if is_shared else 300 * action_set.width[prices].sum()
            )
            self.work = float(len(market.products) * cells)
        self.counts, self.entries = counts.tolist(), float(counts.sum() * each)

    def choose(self, periods_left: int) -> Chosen:
        """The actions for one period."""
        problem, action_set = self._problem, self._problem.action_set
        if self.exhaustive:
            prices = (slice(None) if price is None else [price] for _, price in self._groups)
            return Chosen([action_set.actions(each) for each in prices])
        lists, gaps, once = zip(
            *(self._of_group(periods_left, *g) for g in self._groups), strict=True
        )
        if _BOUND.refusal(problem.traits):
            return Chosen(list(lists), lambda later: math.inf)
        following = [
            np.unique(problem.rules.effects(periods_left, states, each[:1]).get(MEMORY, 0))
            for states, each in zip(self._states_of_groups(), lists, strict=True)
        ]
        discount = payoff.discount_factor(problem.market, periods_left)
        holding = problem.market.holding_cost * len(problem.market.intervals(periods_left))

        def loss(later: Floats) -> float:
            values = discount * later.reshape(len(problem.states.memories), -1)
            return max(
                x.loss(values[after], holding) for x, after in zip(gaps, following, strict=True)
            )

        return Chosen(list(lists), loss, max(once))

    def _states_of_groups(self) -> list[Ints]:
        return [state - np.arange(self._problem.states.inventories) for state, _ in self._groups]

    def _of_group(
        self, periods_left: int, state: int, price: int | None
    ) -> tuple[Ints, Gaps, float]:
        every = range(len(self._problem.action_set.prices))
        prices = [None] if self._pooled else every if price is None else [price]
        actions, gaps, once = zip(
            *(self._pruned(periods_left, state, p) for p in prices), strict=True
        )
        return np.vstack(actions), Gaps(*map(np.concatenate, zip(*gaps, strict=True))), max(once)

    def _pruned(self, periods_left: int, state: int, price: int | None) -> tuple[Ints, Gaps, float]:
        problem, market, action_set = self._problem, self._problem.market, self._problem.action_set
        if price is not None and action_set.combinations[price] == 1:
            return action_set.actions([price]), NO_GAPS, 0.0
        points = Points(problem, periods_left, state, None if price is None else np.array([price]))
        share = market.offer_rates(periods_left).sum() / (market.expected_offers.sum() or 1)
        height = _HEIGHT * share * problem.grid.revenue + 1e-100
        tolerance = replace(self._grid.tolerance, height=height, max_actions=self._most)
        top = float(action_set.prices[-1] + sum(problem.multipliers.values())) or 1.0
        low = market.lowest_opportunity_cost - 2 * market.unit_cost
        is_open = problem.rules.pay or problem.aversion or Trait.COUNTS_UNITS in problem.traits
        costs = pruning.opportunity_costs(points, -np.inf if is_open else low, top)
        if price is None:
            actions, gaps = pruning.of_all_prices(points, costs, tolerance)
        else:
            is_short = action_set.combinations[price] <= _LISTED_CANDIDATES
            listed = action_set.actions([price])[:, 1:] if is_short else None
            discounts, gaps = pruning.of_one_price(points, listed, costs, tolerance)
            actions = np.column_stack([np.full(len(discounts), price), discounts])
        once = self._timing_loss(periods_left, points, actions)
        return actions[np.lexsort(actions.T[::-1])], gaps, once

    def _timing_loss(self, periods_left: int, points: Points, actions: Ints) -> float:
        market, action_set = self._problem.market, self._problem.action_set
        if len(points.days) == 1:
            return 0.0
        at = points.of(np.searchsorted(points.prices, actions[:, 0]), actions[:, 1:])
        means = [r / q for q, r in at.tolist() if q > 0 and r > -np.inf] or [0.0]
        deepest = action_set.net_prices[action_set.top + 1 - action_set.width]
        lowest = deepest[points.prices].min() - market.unit_cost
        means += [lowest, lowest * payoff.day_weights(market, periods_left)[-1]]
        holding = market.holding_cost * market.duration
        return timing_loss(points.days, (min(means) - holding, max(means) + holding))
