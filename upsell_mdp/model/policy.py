"""Policies: what to offer in every state. Solvers, heuristics and the simulator share the type."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.states import States

Amounts: TypeAlias = Mapping[tuple[str, str], Floats]
"""By hook, "reward" or "measure", and constraint name."""


class Policy(ABC):
    """Offers for many states at once. Answers for states without stock mean nothing.

    What follows from an offer is an array (states, audiences, 2): after a refusal, and after a
    sale. Its second axis has length 1 if it is the same for all audiences. A period without a
    shopper, and an offer that is withheld, count as a refusal by audience 0.

    Between reviews, that refusal happens once a period, and each shopper's offer adds only the
    difference from it. The memory follows from that refusal alone.
    """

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

    def memory_after(self, periods_left: int, state: Ints) -> Ints | None:
        """The memory that follows from each offer; None if there is no memory."""
        return None

    def amounts(self, periods_left: int, state: Ints) -> Amounts:
        """What the rules pay and measure for each offer."""
        return {}


@dataclass(frozen=True, eq=False)
class StoredPolicy(Policy):
    """A policy written out in full. Arrays start with the axes (periods left - 1, states)."""

    states: States
    menu: Floats
    """(choices, audiences): the offers that are ever made."""
    choice: Ints
    """A row of `menu`."""
    next_memory: Ints | None = None
    rule_amounts: Amounts = field(default_factory=dict)

    def offers(self, periods_left: int, state: Ints) -> Floats:
        return self.menu[self.choice[periods_left - 1, state]]

    def shared_offers(self, periods_left: int, state: Ints) -> tuple[Floats, Ints]:
        used, row = np.unique(self.choice[periods_left - 1, state], return_inverse=True)
        return self.menu[used], row

    def memory_after(self, periods_left: int, state: Ints) -> Ints | None:
        return None if self.next_memory is None else self.next_memory[periods_left - 1, state]

    def amounts(self, periods_left: int, state: Ints) -> Amounts:
        return {key: each[periods_left - 1, state] for key, each in self.rule_amounts.items()}
