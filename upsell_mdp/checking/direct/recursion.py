"""Backward induction over reviews, memories and stock, without transition arrays.

    V_t(m, s) = max over allowed actions a of  r_t(m, s, a) + E[V_{t-1}(m', s - min(N_a, s))]

Here t counts the reviews left, m is the rules' memory and m' the one that a leads to, s is the
stock, N_a the demand until the next review, and r_t the expected payoff until then.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from upsell_mdp.checking.direct.choices import Actions, Choice, RuledChoice
from upsell_mdp.checking.direct.death_process import best_values
from upsell_mdp.checking.direct.rule_evaluator import Announced, Memory, RuleEvaluator
from upsell_mdp.errors import TooLargeError
from upsell_mdp.model.constraint import Constraint
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.market import Market

_MOST_QUESTIONS = 150_000  # about ten seconds: each is a dozen Python steps
_Group: TypeAlias = tuple[RuledChoice, ...]
"""Choices whose announcements pay the same and lead to the same memory."""
_Review: TypeAlias = dict[Memory, list[tuple[slice, Announced, _Group]]]
"""What is open under each memory, at some stock levels."""


class Recursion:
    """Values are in the money of the season's start, and by stock level from 1.

    Args:
        market: It has stock, and prices held between reviews.
        constraints: The rules to ask.
        choices: Those of a review, by the periods left.
        marginal_values: How many a search for vectors tries at each price.
        searched: How many of the vectors found a review keeps.

    Raises:
        TooLargeError: If asking the rules would take too long.
    """

    def __init__(
        self,
        market: Market,
        constraints: Sequence[Constraint],
        choices: Callable[[int], Sequence[Choice]],
        marginal_values: int = 0,
        searched: int = 0,
    ) -> None:
        self._market, self._marginal_values, self._searched = market, marginal_values, searched
        self._choices = {left: choices(left) for left in range(1, market.periods + 1)}
        self.rules = RuleEvaluator(constraints, market)
        self._reviews = self._ask([(slice(None), market.stock)])
        if self.rules.reads_stock:
            self._require_time(market.stock * self._asked)
            self._reviews = self._ask([(slice(s, s + 1), s + 1) for s in range(market.stock)])
        self.actions = 0
        """The most that any review of the latest `values` tried."""

    def _require_time(self, questions: int) -> None:
        if self.rules.names and questions > _MOST_QUESTIONS:
            raise TooLargeError(
                f"It would ask the rules about {questions:,} prices, memories and stock levels. "
                "Check a version with fewer units, or a short price ladder."
            )

    def _ask(self, stocks: list[tuple[slice, int]]) -> dict[int, _Review]:
        reviews: dict[int, _Review] = {}
        memories, self._asked = [self.rules.opening], 0
        for left in range(self._market.periods, 0, -1):
            questions = len(stocks) * len(memories) * len(self._choices[left])
            self._require_time(self._asked + left * questions)
            self._asked += questions
            reviews[left] = {memory: [] for memory in memories}
            for memory, options in reviews[left].items():
                for levels, stock in stocks:
                    groups = defaultdict(list)
                    for choice in self._choices[left]:
                        if said := self.rules.about(left, memory, stock, choice):
                            groups[said[0]].append(said[1])
                    options += [(levels, key, tuple(group)) for key, group in groups.items()]
            reached = (key.memory for each in reviews[left].values() for _, key, _ in each)
            memories = list(dict.fromkeys(reached))
        return reviews

    def values(self, multiplier: float | None = None) -> dict[int, dict[Memory, Floats]]:
        """By periods left and memory: the objective and, with a `multiplier`, the measure."""
        market, self.actions = self._market, 0
        actions = Actions(market, multiplier or 0.0, self._marginal_values)
        discounting = market.discount_factor ** np.arange(market.duration + 1.0)
        salvage = np.zeros((1 if multiplier is None else 2, market.stock))
        salvage[0] = discounting[-1] * market.salvage * np.arange(1, market.stock + 1)
        values: dict[int, dict[Memory, Floats]] = {0: defaultdict(lambda: salvage)}
        for left in range(1, market.periods + 1):
            days = discounting[market.season.span(left)]
            held = self._held(left, actions, days, multiplier, values[left - 1])
            values[left] = {}
            for memory, options in self._reviews[left].items():
                best = values[left][memory] = np.zeros_like(salvage)
                best[0] = -np.inf
                for levels, (money, measure, after), group in options:
                    due = np.array([[days[0] * money + (multiplier or 0) * measure], [measure]])
                    total = held[group][after][:, levels] + due[: len(best)]
                    np.copyto(best[:, levels], total, where=total[0] > best[0, levels])
        del values[0]
        return values

    def opening(self, multiplier: float | None = None) -> Floats:
        """What `values` has for the start of the season."""
        return self.values(multiplier)[self._market.periods][self.rules.opening][:, -1]

    def _held(
        self,
        left: int,
        actions: Actions,
        discounting: Floats,
        multiplier: float | None,
        later: dict[Memory, Floats],
    ) -> dict[_Group, dict[Memory, Floats]]:
        """The value of each group's best action, for each memory that it can lead to."""
        held: dict[_Group, dict[Memory, Floats]] = defaultdict(dict)
        for options in self._reviews[left].values():
            for _, announced, group in options:
                held[group][announced.memory] = later[announced.memory]
        prices, tried = sum(each.vectors is None for each in self._choices[left]), 0
        for group, ahead in held.items():
            share = sum(each.choice.vectors is None for each in group) / max(prices, 1)
            flows = actions.flows(left, group, max(round(share * self._searched), 1))
            found = best_values(self._market, flows, discounting, multiplier, list(ahead.values()))
            held[group], tried = dict(zip(ahead, found, strict=True)), tried + len(flows.demand)
        self.actions = max(self.actions, tried)
        return held
