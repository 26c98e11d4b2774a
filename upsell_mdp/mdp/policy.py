"""Policies: what to offer in every state. Solvers, heuristics and the simulator share the type."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp.states import Lottery, States, coded, distinct

Effects: TypeAlias = Mapping[tuple[str, str], Any]
"""What the rules make of some actions, by hook and rule. Each is an array (..., audiences, n).

    MEMORY, "reward", "measure"   n = 2: after that audience refuses its offer, and after it accepts
    MEMORY, amounts BY_UNITS      n > 2: for each number of units sold between reviews
    "demand"                      n = 3: the traffic, valuation and noise

The audiences' axis has length 1 if they are all alike. A period without a shopper, and an offer
that is withheld, count as a refusal by audience 0.
"""
BY_UNITS = "_by_units"
"""It ends the hook of an amount that is paid once, on the period's units."""
MEMORY = "remember", ""
"""The key of the next memory, of all rules together. It is absent if there is no memory."""


def amounts_in(effects: Effects) -> Effects:
    """What the rules pay and measure for single offers."""
    return {key: each for key, each in effects.items() if key[0] in ("reward", "measure")}


class Actions(NamedTuple):
    """Actions, as a transition law takes them. Many states may share a row of offers."""

    offers: Floats
    """(rows, audiences): the announced price, then each upsell price or `NO_OFFER`."""
    choice: Ints
    """Each action's row of `offers`."""
    effects: Effects

    def with_demand(self) -> tuple[Floats, Ints, Floats]:
        """`offers` and `choice`, with rows told apart by demand too; and each row's demand.

        That is (rows, 3): the product of the rules' traffic and valuation factors, and the noise
        s with 1 + s^2 = the product of their 1 + noise^2.
        """
        tables = [each[..., 0, :] for (hook, _), each in self.effects.items() if hook == "demand"]
        if not tables:
            return self.offers, self.choice, np.array([[1.0, 1.0, 0.0]])
        every = np.array(np.broadcast_arrays(*tables))
        noise = np.sqrt(np.prod(1 + every[..., 2:] ** 2, axis=0) - 1)
        demand = np.concatenate([every[..., :2].prod(axis=0), noise], axis=-1)
        factors: Any = np.moveaxis(demand, -1, 0)
        first, choice = distinct(self.choice, coded(*factors))
        row, *factors = (each.flat[first] for each in np.broadcast_arrays(self.choice, *factors))
        return self.offers[row], choice, np.transpose(factors)


class Policy(ABC):
    """Offers for many states at once. Offers for states without stock mean nothing."""

    states: States

    @abstractmethod
    def offers(self, periods_left: int, state: Ints) -> Floats:
        """(states, audiences): the announced price, then each upsell price or `NO_OFFER`."""

    def exact_offers(self, periods_left: int, state: Ints) -> Floats:
        """`offers` to full precision, for a policy that interpolates those for speed."""
        return self.offers(periods_left, state)

    def shared_offers(self, periods_left: int, state: Ints) -> tuple[Floats, Ints]:
        """`offers` as rows that several states may share, and each state's row."""
        return self.offers(periods_left, state), np.arange(len(state))

    def effects(self, periods_left: int, state: Ints) -> Effects:
        """What the rules make of the offers."""
        return {}

    def actions(self, periods_left: int, state: Ints) -> Actions:
        """The action in each state."""
        return Actions(*self.shared_offers(periods_left, state), self.effects(periods_left, state))


@dataclass(frozen=True, eq=False)
class StoredPolicy(Policy):
    """A policy written out in full. `choice` and `tables` start with (periods left - 1, states)."""

    states: States
    distinct_offers: Floats
    """(rows, audiences): the offers that are ever made."""
    choice: Ints
    """A row of `distinct_offers`."""
    tables: Effects = field(default_factory=dict)

    def offers(self, periods_left: int, state: Ints) -> Floats:
        return self.distinct_offers[self.choice[periods_left - 1, state]]

    def shared_offers(self, periods_left: int, state: Ints) -> tuple[Floats, Ints]:
        choice = self.choice[periods_left - 1, state]
        used = np.unique(choice)
        return self.distinct_offers[used], np.searchsorted(used, choice)

    def effects(self, periods_left: int, state: Ints) -> Effects:
        return {key: each[periods_left - 1, state] for key, each in self.tables.items()}


def mixture(name: str, policies: Sequence[Any], probabilities: Sequence[float]) -> StoredPolicy:
    """One of some `StoredPolicy`s on the same states, drawn at the start of the season.

    The memory holds its number, from 1, under `name`.
    """
    if len(policies) == 1:
        return policies[0]
    states, count = policies[0].states, len(policies[0].states.memories)
    memories = tuple(
        {**each, name: n + 1} for n in range(len(policies)) for each in states.memories
    )
    draw = tuple((n * count, each) for n, each in enumerate(probabilities))
    rows = np.cumsum([0, *(len(each.distinct_offers) for each in policies)]).tolist()
    tables = {key: np.hstack([p.tables[key] for p in policies]) for key in policies[0].tables}
    unchanging = np.zeros((*policies[0].choice.shape, 1, 2), np.int32)
    after, lotteries = [], list[Lottery]()
    for n, policy in enumerate(policies):
        own = policy.tables.get(MEMORY, unchanging)
        after.append(np.where(own < 0, own - len(lotteries), own + n * count))
        lotteries += [tuple((m + n * count, p) for m, p in each) for each in states.lotteries]
    return StoredPolicy(
        replace(states, memories=memories, draw=draw, lotteries=tuple(lotteries)),
        np.vstack([each.distinct_offers for each in policies]),
        np.hstack([each.choice + rows[n] for n, each in enumerate(policies)]),
        tables | {MEMORY: np.hstack(after)},
    )
