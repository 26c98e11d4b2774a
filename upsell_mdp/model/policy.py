"""Policies: what to offer in every state. Solvers, heuristics and the simulator share the type."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.states import States


class Policy(ABC):
    """Offers for many states at once. Answers for states without stock mean nothing."""

    states: States

    @abstractmethod
    def offers(self, periods_left: int, state: Ints) -> Floats:
        """(states, audiences): the announced price, then each product's upsell price."""

    def exact_offers(self, periods_left: int, state: Ints) -> Floats:
        """`offers` to full precision, for a policy that interpolates those for speed."""
        return self.offers(periods_left, state)

    def memory_after(self, periods_left: int, state: Ints) -> Ints | None:
        """(states, audiences, 2): the next memory after a refusal and a sale; None without any.

        A period without a shopper counts as a refusal by audience 0.
        """
        return None


@dataclass(frozen=True, eq=False)
class StoredPolicy(Policy):
    """A policy written out in full."""

    states: States
    menu: Floats
    """(choices, audiences): the offers that are ever made."""
    choice: Ints
    """(periods, states): a row of `menu`. Row 0 is for one period left."""
    next_memory: Ints | None = None
    """(periods, states, audiences, 2)."""

    def offers(self, periods_left: int, state: Ints) -> Floats:
        return self.menu[self.choice[periods_left - 1, state]]

    def memory_after(self, periods_left: int, state: Ints) -> Ints | None:
        return None if self.next_memory is None else self.next_memory[periods_left - 1, state]
