"""A problem on its price grid: everything that an encoding needs to know."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from upsell_mdp.arrays.grid import Grid
from upsell_mdp.arrays.menu import Menu
from upsell_mdp.arrays.rules import Rules
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.model.constraint import NO_LIMITS, Constraint, by_name, combined_limits
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.formulation import Commitment
from upsell_mdp.model.market import Market
from upsell_mdp.model.states import States


class DiscreteProblem:
    """The market, its states, the menu of offers and the rules on them."""

    def __init__(
        self,
        market: Market,
        states: States,
        constraints: Sequence[Constraint],
        grid: Grid,
        multiples: Sequence[float] | None,
        commitment: Commitment,
    ) -> None:
        self.market, self.grid = market, grid
        multiples = multiples if market.products else (0,)
        self.menu = menu = Menu.of(grid, combined_limits(constraints), multiples, commitment)
        self.limiting = [
            name for name, each in by_name(constraints).items() if each.limits != NO_LIMITS
        ]
        if not len(menu.prices):
            raise self.dead_end(self.limiting, states.describe(states.start, market.periods))
        self.rules = Rules(constraints, market, states, menu)
        self.states = self.rules.states
        self.direct_chance: Floats = market.acceptance(menu.prices[:, None], 0)[:, 0]
        """(prices,)"""
        self.upsell_chance: Floats = market.acceptance(menu.levels[:, None], slice(1, None))
        """(levels, products)"""

    @staticmethod
    def dead_end(names: Sequence[str], state: str) -> InfeasibleError:
        """The error for a state in which the named constraints allow nothing."""
        who = " and ".join(names) or "The formulation's discounts"
        return InfeasibleError(
            f"{who} leave{'s' if len(names) == 1 else ''} no allowed offer with {state}, and no "
            "policy is sure to avoid such a state.\nLoosen or drop a constraint."
        )

    def rates(self, periods_left: int, state: Any) -> list[Any]:
        """Each audience's chance of getting an offer in each state."""
        direct, *upsell = self.market.rates[self.market.interval(periods_left)]
        pairs = zip(upsell, self.market.products, strict=True)
        return [direct, *(rate * self.states.on_sale(state, product) for rate, product in pairs)]

    def next_states(
        self, periods_left: int, state: Any, audience: int, price: Any, slot: Any = 0
    ) -> tuple[Ints, Ints]:
        """The next state after an offer is refused, and after it is accepted."""
        states = self.states
        inventory = state % states.inventories
        if audience:
            inventory = inventory - states.stride(self.market.products[audience - 1])
        memory = (
            self.rules.memory_after(periods_left, state, audience, price, slot) * states.inventories
        )
        return memory[..., 0] + inventory, memory[..., 1] + inventory - 1

    def terminal(self) -> Floats:
        """The value of each state when the season is over."""
        return self.states.terminal(self.market.salvage)

    def schedule(self) -> Ints:
        """Each period's phase, first period first. The periods of a phase share their arrays."""
        market = self.market
        intervals = (
            np.unique(market.rates, axis=0, return_inverse=True)[1].ravel()
            if len(market.rates) > 1
            else np.zeros(1, dtype=int)
        )
        kinds = np.repeat(intervals, market.interval_length)
        for labels in self.rules.period_kinds():
            kinds = np.unique(kinds * (labels.max() + 1) + labels, return_inverse=True)[1]
        _, first, kinds = np.unique(kinds, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[kinds]
