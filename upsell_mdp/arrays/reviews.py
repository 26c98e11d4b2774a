"""The encoding for terms that are held between reviews. A row of it has many next states.

A review is one step, whose action is a price with its discounts. But a rule that remembers the
price would repeat every row for each old price, so the review then takes two steps. The first
chooses the price, and leads to a *post-decision* state: the class of the announcement (see
`Rules.announcement_classes`) and the inventory. The second chooses the discounts, and lets the days
pass.
"""

from typing import Any

import numpy as np

from upsell_mdp.arrays.assembly import Block
from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.encoding import Encoding, Phase
from upsell_mdp.arrays.probing import PERIOD, STOCK, Probed
from upsell_mdp.arrays.review_actions import ReviewActions
from upsell_mdp.laws.transitions import Transitions
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.traits import Trait

_PRUNING_NOISE = 4e-5  # each static price keeps other actions, so revenue is this uneven in it


class Reviews(Encoding):
    """Each *group* of states has its own list of actions: a memory's, or a class's in two steps.

    In two steps, action a is price index a in the first, and the group's a-th in the second.
    """

    name = "reviews"
    handles = frozenset(Trait)
    passes_per_build = 5

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        states, prices = problem.states, len(problem.action_set.prices)
        self._inventories, self._first = states.inventories, 0
        memory: Ints = np.arange(len(states.memories))
        self._price: Ints | None = None
        if problem.rules.remembering_price:
            self._class, memory, self._price = problem.rules.announcement_classes()
            self.steps, self._first = 2, states.size
        self._origin = memory[:, None] * self._inventories + np.arange(self._inventories)
        self._choices = choices = ReviewActions(problem, self._origin[:, -1], self._price)
        self.exhaustive = choices.exhaustive
        self.noise = 0.0 if self.exhaustive else _PRUNING_NOISE
        # A stock-out announces no price, and so waits for the second step in a state of its own.
        waiting = len(states.memories) if self._first and states.delivered else 0
        self._empty = np.arange(waiting) * self._inventories
        self.states = self._first + self._origin.size + waiting + self.end_states
        self.actions = max(*choices.counts, prices * (self.steps - 1))
        self.entries = 1 + choices.entries / (self.states * self.actions)
        self.calls_per_build += 1600 * choices.prunings
        self.pruning_per_build = choices.work

    @property
    def advice(self) -> str:
        return (
            "Use a larger --price-step or a short price ladder, or fewer stock_levels. A rule that "
            "reads the stock or the units sold needs every level."
        )

    def warnings(self) -> list[str]:
        season, plans = self.problem.market.season, self.problem.announcing

        def reads_between_reviews(rule: Probed) -> bool:
            # A plan of announced prices reads the period to say at which review each one starts.
            by_day = rule.reads(PERIOD) and rule.name not in plans
            return rule.reads(STOCK) or (by_day and season.periods < season.length)

        if not (readers := self.problem.rules.those(reads_between_reviews)):
            return []
        return [
            f"With review_days, {readers} sees the day and the stock only at each review. The "
            "terms then hold, whatever it would say before the next."
        ]

    @property
    def size(self) -> float:
        # On a grid, building an entry takes a special function where otherwise it is copied.
        states = self.problem.states
        entries = self._choices.entries * (20 if states.levels or states.belief else 1)
        return super().size + self.steps * entries / 4

    def build(self, periods_left: int) -> Phase:
        action_set, (lists, loss, once) = (
            self.problem.action_set,
            self._choices.choose(periods_left),
        )
        counts, listed = np.array([len(each) for each in lists]), np.vstack(lists)
        count = max(counts.max(), len(action_set.prices) * (self.steps - 1))

        def blocks(some: Ints) -> list[Block]:
            number = some[:, None]
            indices = listed[np.cumsum(counts) - counts + np.minimum(number, counts - 1), None]
            exists = (number < counts)[..., None]
            days = self._period(periods_left, self._origin, indices, exists, self.steps == 2)
            found = [self._choose_price(periods_left, number), days] if self._first else [days]
            if len(self._empty):
                found.append(self._period(periods_left, self._empty[:, None], indices[:, :1]))
            return found

        labels: dict[str, Any] = {"profile": np.arange(count)}
        if self._first:
            missing = 0, count - len(action_set.prices)
            labels = {"price": np.pad(action_set.prices, missing, constant_values=np.nan), **labels}
        elif all(np.array_equal(each, lists[0]) for each in lists):
            labels = action_set.labels(lists[0], self.problem.market.products)
        # A row has its entries, and a number for each day.
        each = self.entries * (4 if self.problem.states.belief else 1) + len(
            self.problem.market.intervals(periods_left)
        )
        arrays = self._assemble(count, each, blocks)
        return Phase(*arrays, labels, lists, loss, once)

    def _choose_price(self, periods_left: int, action: Ints) -> Block:
        """The first of two steps: from the problem's own states to post-decision states."""
        problem, state = self.problem, np.arange(self._first)
        price = np.minimum(action, len(problem.action_set.prices) - 1)
        allowed = (price == action) & problem.rules.allow(periods_left, state, 0, price)
        target = self._post_decision(state, price)
        target[:, self._empty] = self._first + self._origin.size + np.arange(len(self._empty))
        rows = Transitions.of(np.ones(1), target[..., None], target.shape)
        reward = problem.announcement_reward(periods_left, state, price)
        return Block.of(rows, reward, allowed, problem.states.stocks > 0)

    def _post_decision(self, state: Ints, price: Ints) -> Ints:
        memory, inventory = np.divmod(state, self._inventories)
        return self._first + self._class[memory, price] * self._inventories + inventory

    def decode(self, phase: Phase, policy: Ints) -> tuple[Ints, Ints]:
        state: Ints = np.arange(self.problem.states.size)
        number = policy[state, :: self.steps].T
        if self._first:
            last = len(self.problem.action_set.prices) - 1
            state = self._post_decision(state, np.minimum(number, last))
            number = policy[state, 2 * np.arange(len(state))[:, None] + 1]
        counts = np.array([len(each) for each in phase.indices])
        group, first = (state - self._first) // self._inventories, np.cumsum(counts) - counts
        return np.vstack(phase.indices), first[group] + np.minimum(number, counts[group] - 1)

    def origins(self) -> Ints:
        return np.concatenate([np.arange(self._first), self._origin.ravel(), self._empty])

    def state_labels(self) -> dict[str, Any]:
        if self._price is None:
            return super().state_labels()
        prices: Floats = np.repeat(self.problem.action_set.prices[self._price], self._inventories)
        return {
            "stage": np.repeat(
                ["price", "held", "waiting"], [self._first, len(prices), len(self._empty)]
            ),
            **super().state_labels(),
            "price": np.pad(prices, (self._first, len(self._empty)), constant_values=np.nan),
        }
