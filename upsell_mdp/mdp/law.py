"""The interface of a transition law."""

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar, NamedTuple

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.policy import Actions
from upsell_mdp.mdp.states import States, Transitions, labelled, ranges  # noqa: F401
from upsell_mdp.model.market import Market

# Distributions over next states, as the rows of a sparse matrix.


RULE = "rule:"
"""What the key of a rule's payments starts with."""
MEASURED = "measured:"
"""The same, for what a constraint in expectation measures."""


def is_money(item: str) -> bool:
    """Whether an item is part of the payoff."""
    return not item.startswith((MEASURED, "direct_units", "upsell_units"))


def item_of(hook: str, name: str) -> str:
    """The item that a rule's "reward" or "measure" goes under."""
    return (MEASURED if hook.startswith("measure") else RULE) + name


class Step(NamedTuple):
    """One period, for pairs of a state s and an action a."""

    items: dict[str, Any]
    """Expected amounts: money in the terms of the period's start, units, and what is measured."""
    transitions: Transitions
    """P(s' | s, a), with a row for each pair."""

    @property
    def payoff(self) -> Any:
        """r(s, a): the sum of the items that are money."""
        return sum(each for key, each in self.items.items() if is_money(key))


class Law(ABC):
    """The r and P of the Bellman equation.

        V_t(s) = max over a of r(s, a) + g sum over s' of P(s' | s, a) V_{t-1}(s')

    Here t counts the periods left, and g is the period's discount factor.
    """

    many_units: ClassVar[bool]
    """Whether a period can sell more than one unit."""

    def __init__(self, market: Market, states: States) -> None:
        self.market, self.states = market, states

    def step(
        self,
        periods_left: int,
        state: Ints,
        actions: Actions,
        moving: Any = True,
        itemised: bool = False,
    ) -> Step:
        """What a period brings, and where it leads.

        Args:
            periods_left: The period.
            state: The states. They broadcast against `actions`, and each cell is a pair.
            actions: The offers, with what the rules make of them.
            moving: Where this is false the state stays as it is, and the items mean nothing.
            itemised: Whether to keep revenue, costs and units apart.
        """
        items, transitions = self._step(periods_left, state, actions, moving, itemised)
        if self.states.delivered:  # without stock, no offer is made and no rule pays
            items = {key: each * (self.states.stock_in(state) > 0) for key, each in items.items()}
        return Step(items, self.drawn(transitions))

    @abstractmethod
    def _step(
        self, periods_left: int, state: Ints, actions: Actions, moving: Any, itemised: bool
    ) -> Step:
        """`step`, before a random next memory is drawn."""

    def drawn(self, transitions: Transitions) -> Transitions:
        """With each next state whose memory is a lottery replaced by its branches."""
        states = self.states
        if not states.lotteries:
            return transitions
        memory, inventory = np.divmod(transitions.target, states.inventories)
        rest = transitions._replace(target=np.where(memory < 0, inventory, transitions.target))
        return rest.branching(np.maximum(-memory, 0), self._lotteries, states.inventories)

    @cached_property
    def _lotteries(self) -> Transitions:
        """A row that changes nothing, and then a row for each lottery."""
        rows = [((0, 1.0),), *self.states.lotteries]
        memory, probability = map(np.array, zip(*chain(*rows), strict=True))
        return Transitions(probability, memory, np.array(list(map(len, rows))))

    @abstractmethod
    def require_followable(self, name: str, memory: Ints, allowed: Any = True) -> None:
        """Refuse a rule whose memory this law cannot follow.

        Args:
            name: The rule, for the message.
            memory: (..., offers, outcomes): its next memory, the announcement's first.
            allowed: (..., offers): the offers that can be made.
        """

    @abstractmethod
    def period_labels(self) -> Ints:
        """For each period, the first one first: equal labels have equal arrivals and valuations."""

    def _interval_labels(self) -> Ints:
        return labelled(np.column_stack([self.market.rates, self.market.valuation_factors]), 1)

    def _delivered(self, periods_left: int) -> int:
        """The units that arrive as the period ends."""
        return self.market.deliveries.get(periods_left - 1, 0)

    def _offer_items(
        self, offers: Floats, acceptance: Floats, itemised: bool, audiences: Any = slice(None)
    ) -> dict[str, Floats]:
        """(..., audiences): what one offer brings in expectation."""
        if not itemised:
            return {"offers": payoff.offer(self.market, offers, acceptance, audiences)}
        items = {"units": acceptance, **payoff.offer_items(self.market, offers, acceptance)}
        is_direct = [True] + [False] * len(self.market.products)
        for key in "units", "revenue":
            items[f"direct_{key}"] = direct = items[key] * is_direct
            items[f"upsell_{key}"] = items.pop(key) - direct
        return items
