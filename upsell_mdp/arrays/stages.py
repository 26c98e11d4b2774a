"""The period in two steps: choose the price; then, if a regular product sold, the discount.

The MDP's states are the problem's own, a waiting copy of each for periods that end after the
first step, and upsell states. Those remember the inventory, the product just bought, and of the
price and the constraints' memory just as much as the second step can tell apart.
"""

from functools import cached_property
from typing import Any

import numpy as np

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.encoding import Encoding, Phase, Rows
from upsell_mdp.model import payoff
from upsell_mdp.model.distributions import Ints


class Stages(Encoding):
    """Action a is price number a in the first step, and slot a in the second. Linear in n."""

    name = "stages"
    steps = 2

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        self._own, self._inventories = problem.states.size, problem.states.inventories
        self._kind, self._memory, self._price = problem.rules.announcement_kinds()
        products, inventory = problem.market.products, np.arange(self._inventories)
        stocked = problem.states.stock_in(inventory) > 0
        # (products, inventories): where an upsell offer can be made
        self._open = np.reshape(
            [stocked & problem.states.on_sale(inventory, k) for k in products], (-1, len(inventory))
        ).astype(bool)
        self.states = 2 * self._own + len(self._price) * int(self._open.sum())
        self.actions = max(len(problem.menu.prices), problem.menu.slots)
        self.entries = 1.6 + (len(products) + 1) * self._own / self.states

    @staticmethod
    def objection(problem: DiscreteProblem) -> str | None:
        if names := problem.rules.those(lambda rule: rule.decisions):
            return f"{names} must see all the discounts together"
        return Encoding.objection(problem)

    @cached_property
    def _first(self) -> Ints:
        """(products, inventories): the upsell state of the first kind, where there is one."""
        before = np.cumsum(self._open).reshape(self._open.shape) - 1
        return 2 * self._own + len(self._price) * before

    def _upsell_state(self, state: Any, audience: Any, price: Any) -> Ints:
        memory, inventory = np.divmod(state, self._inventories)
        return self._first[audience - 1, inventory] + self._kind[memory, price]

    def _announcements(self) -> list[tuple[Ints, Ints]]:
        """For each product's upsell states: a state and a price that lead there."""
        first = self._memory * self._inventories
        return [
            ((first + each[:, None]).ravel(), np.tile(self._price, len(each)))
            for each in map(np.flatnonzero, self._open)
        ]

    def build(self, periods_left: int) -> Phase:
        own, origins = np.arange(self._own), list(enumerate(self._announcements(), 1))
        carry = payoff.discount_factor(self.problem.market, periods_left)
        waiting = Rows(self._own + own, [], own, reward=0.0, allowed=True, live=True, carry=carry)

        def rows(actions: Ints) -> list[Rows]:
            column = actions[:, None]
            upsells = (self._upsell_rows(periods_left, k, *each, column) for k, each in origins)
            return [self._price_rows(periods_left, column), waiting, *upsells]

        actions, prices = np.arange(int(self.actions)), self.problem.menu.prices
        labels = {
            "price": np.pad(prices, (0, len(actions) - len(prices)), constant_values=np.nan),
            "steps_down": actions,
        }
        return Phase(*self._assemble(len(actions), rows), labels, actions)

    def _price_rows(self, periods_left: int, action: Ints) -> Rows:
        problem, state = self.problem, np.arange(self._own)
        price = np.minimum(action, len(problem.menu.prices) - 1)
        stock, rates = problem.states.stocks, problem.rates(periods_left, state)
        idle, sold = problem.next_states(periods_left, state, 0, price)
        sale, reward = (rates[0] * each for each in problem.offer(periods_left, state, 0, price))
        reward = reward + problem.announcement(periods_left, state, price)
        upsells = [(self._upsell_state(state, k, price), rates[k]) for k in range(1, len(rates))]
        return Rows(
            state,
            [(self._own + sold, sale), *upsells],
            self._own + idle,
            reward + payoff.holding(problem.market, stock),
            (price == action) & problem.rules.allow(periods_left, state, 0, price),
            stock > 0,
        )

    def _upsell_rows(
        self, periods_left: int, audience: int, state: Ints, price: Ints, slot: Ints
    ) -> Rows:
        problem, offer = self.problem, (periods_left, state, audience, price, slot)
        (sale, reward), (refused, accepted) = problem.offer(*offer), problem.next_states(*offer)
        return Rows(
            self._upsell_state(state, audience, price),
            [(accepted, sale)],
            refused,
            reward,
            problem.rules.allow(*offer),
            live=problem.rates(periods_left, state)[audience] > 0,
            carry=payoff.discount_factor(problem.market, periods_left),
        )

    def decode(self, phase: Phase, policy: Ints) -> tuple[Ints, Ints]:
        last = len(self.problem.menu.prices) - 1  # a state without stock may take any action
        price = np.minimum(policy[: self._own, ::2].T[..., None], last)
        audience = np.arange(1, len(self.problem.market.products) + 1)
        upsell = self._upsell_state(np.arange(self._own)[:, None], audience, price)
        upsell = np.where(is_open := np.tile(self._open.T, (len(self._kind), 1)), upsell, 0)
        slots = is_open * policy[upsell, 2 * np.arange(len(price))[:, None, None] + 1]
        actions = np.concatenate([price, slots], axis=-1).reshape(price.size, -1)
        return actions, np.arange(price.size).reshape(price.shape[:2])

    def origins(self) -> Ints:
        own = np.arange(self._own)
        return np.concatenate([own, own, *(state for state, _ in self._announcements())])

    def state_labels(self) -> dict[str, Any]:
        products, prices = self.problem.market.products, [p for _, p in self._announcements()]
        counts = [self._own, self._own, *map(len, prices)]
        announced = (self.problem.menu.prices[price] for price in prices)
        return {
            "stage": np.repeat(["price", "waiting", *["upsell"] * len(products)], counts),
            **super().state_labels(),
            "price": np.concatenate([np.full(2 * self._own, np.nan), *announced]),
            "after": np.repeat(["", "", *products], counts),
        }
