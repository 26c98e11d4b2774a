"""Which actions a review period has: all where they are few, and otherwise a choice of them.

A *profile* is a discount for each product. The value of held terms is not linear in their expected
sales and payoff, so a rung below the concave hull can be best: a ladder keeps every price.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from upsell_mdp.arrays import pruning
from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.grid import Grid
from upsell_mdp.arrays.points import Points
from upsell_mdp.arrays.probing import STOCK
from upsell_mdp.arrays.pruning_bound import NO_GAPS, Gaps, timing_loss
from upsell_mdp.errors import TooLargeError
from upsell_mdp.model import payoff
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.market import Market

_LISTED_ACTIONS, _LISTED_ENTRIES = 6000, 2e7  # up to these, nothing is thinned
_LISTED_CANDIDATES = 20_000  # up to this, all of a price's actions are candidates for pruning
_HEIGHT = 6e-5  # of a period's share of the season's revenue
_MOST_ENTRIES, _MOST_VISITS = 3e7, 1.3e9  # in a period, and in the season; then accuracy gives way
_TYPICAL, _FEWEST = 30, 16  # profiles a price
_TYPICAL_POOLED = 500
# Pairs of a remembered and a new price, times the stock: the most, and those kept beyond that.
_MOST_PAIRS, _KEPT_PAIRS, _FEWEST_PRICES = 4e6, 4e5, 24


def _band_entries(sales: Floats, stock: int) -> Floats:
    """About how many transitions an action has, over all stock levels."""
    width = 13 * np.sqrt(sales) + 6
    return (
        stock
        + 1
        + width
        * np.maximum(stock - sales, np.minimum(width, stock) * stock / (4 * sales + width + stock))
    )


def most_remembered(grid: Grid, market: Market) -> int:
    """How many prices the arrays can hold where each is a state, and has bands of its own."""
    band = _band_entries(grid.review_sales(np.array([grid.best_single_price])), market.stock)[0]
    profiles = _FEWEST if market.products else 1
    fits = len(grid.prices) ** 2 * market.stock <= _MOST_PAIRS
    pairs = math.inf if fits else math.sqrt(_KEPT_PAIRS / market.stock)
    return int(max(min(pairs, 2 * _MOST_ENTRIES / (profiles * band)), _FEWEST_PRICES))


class ReviewActions:
    """The actions for each held state, whose price is given or, as None, is yet to be chosen."""

    def __init__(self, problem: DiscreteProblem, held: Sequence[int | None]) -> None:
        self._problem, market, menu, rules = problem, problem.market, problem.menu, problem.rules
        prices = np.array(held if held[0] is not None else range(len(menu.prices)))
        sales = problem.grid.review_sales(menu.prices[prices])
        band = float(_band_entries(sales, market.stock).mean())
        listed = menu.combinations[prices]
        counts = listed if held[0] is not None else listed.sum(keepdims=True)
        small = counts.max() <= _LISTED_ACTIONS and listed.sum() * band <= _LISTED_ENTRIES
        self._pooled = (
            held[0] is None
            and not problem.grid.limits.ladder
            and len(prices) > 1
            and not rules.those(lambda rule: rule.reads_price)
        )
        self.exhaustive = bool(small or (listed.max() == 1 and not self._pooled))
        entries = min(_MOST_ENTRIES, _MOST_VISITS / market.periods)
        self._most = max(int(entries / band / len(prices)), _FEWEST)
        if self._pooled:
            self._most = max(int(entries / band), _FEWEST**2)
        self.tail = 1e-12 if self.exhaustive else 1e-10
        """The probability below which demands are left out of the transitions."""
        self.work = 0.0
        """What choosing costs, in state-action pairs."""
        if not self.exhaustive:
            self._refuse_rules_on_single_actions(float(listed.sum()))
            kept = np.minimum(listed, min(self._most, _TYPICAL))
            counts = kept if held[0] is not None else kept.sum(keepdims=True)
            if self._pooled:
                counts = np.minimum(listed.sum(keepdims=True), min(self._most, _TYPICAL_POOLED))
            options = menu.slots if self._pooled and menu.nested else menu.width[prices].sum()
            self.work = 30.0 * len(market.products) * options
        self.choices = 0 if self.exhaustive else 1 if self._pooled else len(prices)
        """How many times a phase has its actions thinned."""
        self.counts = counts.tolist()
        """About how many actions each held state has."""
        self.entries = float(counts.sum() * band)
        """About how many transitions they make."""

    def _refuse_rules_on_single_actions(self, count: float) -> None:
        if names := self._problem.rules.those(
            lambda rule: rule.decisions or rule.reads(STOCK, upsells_only=True)
        ):
            raise TooLargeError(
                f"With review_days, {names} needs every combination of a price and discounts "
                f"as an action, and {count:.3g} are too many.\n"
                "Use a shorter price ladder, a cap on discounts, or fewer regular products."
            )

    def told_apart(self, state: Ints) -> Ints:
        """The states of one memory; just the last, unless some rule reads the stock."""
        return state if self._problem.rules.those(lambda rule: rule.reads(STOCK)) else state[-1:]

    def choose(self, periods_left: int, state: int, price: int | None) -> tuple[Ints, Gaps, float]:
        """The actions in the order of ties, the gaps between them, and `Phase.loss_once`."""
        menu = self._problem.menu
        if self.exhaustive:
            return menu.actions(slice(None) if price is None else [price]), NO_GAPS, 0.0
        groups = [None] if self._pooled else range(len(menu.prices)) if price is None else [price]
        actions, gaps, once = zip(
            *(self._thinned(periods_left, state, each) for each in groups), strict=True
        )
        every = Gaps(*map(np.concatenate, zip(*gaps, strict=True)))
        return np.vstack(actions), every, max(once)

    def _thinned(
        self, periods_left: int, state: int, price: int | None
    ) -> tuple[Ints, Gaps, float]:
        problem, market, menu = self._problem, self._problem.market, self._problem.menu
        if price is not None and menu.combinations[price] == 1:
            return menu.actions([price]), NO_GAPS, 0.0
        points = Points(problem, periods_left, state, None if price is None else np.array([price]))
        share = market.offer_rates(periods_left).sum() / (market.expected_offers.sum() or 1)
        height = _HEIGHT * share * problem.grid.revenue + 1e-100
        tolerance = replace(problem.grid.tolerance, height=height, max_actions=self._most)
        top = float(menu.prices[-1] + abs(problem.multiplier)) or 1.0
        low = (
            -np.inf if problem.rules.pay else market.lowest_opportunity_cost - 2 * market.unit_cost
        )
        costs = pruning.opportunity_costs(points, low, top)
        if price is None:
            actions, gaps = pruning.of_all_prices(points, costs, tolerance)
        else:
            short = menu.combinations[price] <= _LISTED_CANDIDATES
            listed = menu.actions([price])[:, 1:] if short else None
            slots, gaps = pruning.of_one_price(points, listed, costs, tolerance)
            actions = np.column_stack([np.full(len(slots), price), slots])
        return (
            actions[np.lexsort(actions.T[::-1])],
            gaps,
            self._timing(periods_left, points, actions),
        )

    def _timing(self, periods_left: int, points: Points, actions: Ints) -> float:
        market, menu = self._problem.market, self._problem.menu
        if self._problem.is_steady(periods_left):
            return 0.0
        at = points.of(np.searchsorted(points.prices, actions[:, 0]), actions[:, 1:])
        means = [r / q for q, r in at.tolist() if q > 0 and r > -np.inf] or [0.0]
        lowest = menu.levels[menu.top + 1 - menu.width][points.prices].min() - market.unit_cost
        means += [lowest, lowest * payoff.day_weights(market, periods_left)[-1]]
        holding = market.holding_cost * market.duration
        return timing_loss(list(points.by_day()), (min(means) - holding, max(means) + holding))
