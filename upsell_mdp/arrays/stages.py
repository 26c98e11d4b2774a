"""The period in two steps: choose the price; then, if a regular product sold, the discount.

The MDP's states are the problem's own, a *waiting* copy of each for periods that end after the
first step, and *upsell* states. Those hold the product just bought, the class of the announcement
(see `Rules.announcement_classes`) and the inventory.
"""

from typing import Any

import numpy as np

from upsell_mdp.arrays.assembly import Block
from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.encoding import Encoding, Phase
from upsell_mdp.laws.risk import of_outcomes
from upsell_mdp.laws.shopper import Outcomes, ShopperLaw
from upsell_mdp.laws.transitions import Transitions
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.distributions import Ints
from upsell_mdp.model.policy import Actions
from upsell_mdp.model.traits import Trait


class Stages(Encoding):
    """Action a is price index a in the first step, and discount index a in the second."""

    name = "stages"
    handles = frozenset(Trait) - {Trait.REVIEWS, Trait.DECISION_RULE}
    steps = 2

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        states, products = problem.states, problem.market.products
        self._law = ShopperLaw(problem.market, states)
        self._own, self._inventories = states.size, states.inventories
        self._class, self._memory, self._price = problem.rules.announcement_classes()
        inventory = np.arange(self._inventories)
        stocked = states.stock_in(inventory) > 0
        # (inventories, products): where an upsell offer can be made
        self._open = np.reshape(
            [stocked & states.on_sale(inventory, k) for k in products], (-1, len(inventory))
        ).T.astype(bool)
        self._counts = self._open.sum(axis=0)
        self.states = 2 * self._own + len(self._price) * int(self._counts.sum()) + self.end_states
        self.actions = max(len(problem.action_set.prices), problem.action_set.discounts)
        self.entries = 1.6 + (len(products) + 1) * self._own / self.states
        self.entries *= max(map(len, states.lotteries), default=1)

    def _upsell_states(self, state: Ints, price: Ints) -> Ints:
        """(..., products): where a sale of each leads. It is meaningless where that is not open."""
        memory, inventory = np.divmod(state, self._inventories)
        first = 2 * self._own + len(self._price) * (np.cumsum(self._counts) - self._counts)
        rank = np.cumsum(self._open, axis=0) - 1
        return first + self._class[memory, price][..., None] * self._counts + rank[inventory]

    def _origins(self) -> list[Ints]:
        """For each product, (classes, inventories): a state that leads to each upsell state."""
        first = self._memory[:, None] * self._inventories
        return [first + np.flatnonzero(each) for each in self._open.T]

    def build(self, periods_left: int) -> Phase:
        origins = [(k, each) for k, each in enumerate(self._origins(), 1) if each.size]

        def blocks(some: Ints) -> list[Block]:
            shape = len(some), self._own
            back = Transitions.of(np.ones(1), np.arange(self._own)[:, None], shape)
            action = some[:, None, None]
            second = [Block(back, np.zeros(shape))]
            second += [self._choose_discount(periods_left, *each, action) for each in origins]
            first = self._choose_price(periods_left, action)
            return [first, *(self._discounted(periods_left, each) for each in second)]

        actions, prices = np.arange(int(self.actions)), self.problem.action_set.prices
        labels = {
            "price": np.pad(prices, (0, len(actions) - len(prices)), constant_values=np.nan),
            "steps_down": actions,
        }
        arrays = self._assemble(len(actions), 2 * self.entries, blocks)
        return Phase(*arrays, labels, actions)

    def _choose_price(self, periods_left: int, action: Ints) -> Block:
        """The law with every upsell offer withheld, but with the buyers sent to upsell states."""
        problem, state = self.problem, np.arange(self._own).reshape(-1, self._inventories)
        price = np.minimum(action, len(problem.action_set.prices) - 1)
        actions = problem.actions(periods_left, state, price[..., None])
        buyers = [(0, 0), (0, len(problem.market.products))]
        withheld = actions._replace(offers=np.pad(actions.offers, buyers, constant_values=NO_OFFER))
        outcomes = self._law.outcomes(periods_left, state, withheld)

        shape = len(action), *state.shape, outcomes.refused.shape[-1], 2
        target = np.broadcast_to(outcomes.target, shape).copy()
        is_open, upsell = self._open[state % self._inventories], self._upsell_states(state, price)
        np.copyto(target[..., 1:, 0], upsell - self._own, where=is_open)
        allowed = (price == action) & problem.rules.allow(periods_left, state, 0, price)
        has_stock, moving = problem.states.stock_in(state) > 0, problem.moving(state, allowed)
        outcomes = outcomes._replace(target=target)
        rows, reward = self._rows(periods_left, state, withheld, outcomes, state, moving)
        rows = rows._replace(target=rows.target + self._own)  # the others go to waiting states
        return Block.of(rows, reward, allowed, has_stock, bool(problem.aversion))

    def _rows(
        self,
        periods_left: int,
        state: Ints,
        actions: Actions,
        outcomes: Outcomes,
        otherwise: Ints,
        moving: Any,
        buyer: int | None = None,
    ) -> tuple[Transitions, Any]:
        """The transitions and rewards of `outcomes`; under risk aversion, log weights and 0."""
        if g := self.problem.aversion:
            rows = of_outcomes(self._law, g, state, actions, outcomes, otherwise, moving, buyer)
            return rows, np.zeros(np.broadcast_shapes(state.shape, actions.choice.shape))
        rows = self._law.drawn(outcomes.transitions(otherwise, moving))
        return rows, self.problem.reward(periods_left, outcomes.items)

    def _choose_discount(self, periods_left: int, buyer: int, state: Ints, discount: Ints) -> Block:
        """The law, given that a shopper has bought this regular product."""
        problem, price = self.problem, self._price[:, None]
        indices = np.stack(np.broadcast_arrays(price, discount), axis=-1)
        actions = problem.actions(periods_left, state, indices, np.array([buyer]))
        actions = problem.after_announcement(actions)
        items, refused, accepted, target = self._law.outcomes(periods_left, state, actions, buyer)
        items.pop("holding_cost", None)  # the first step has paid it
        outcomes = Outcomes(items, refused[..., 1:], accepted[..., 1:], target[..., -1:, :])
        asked = problem.rules.told_apart(state)
        allowed = problem.rules.allow(periods_left, asked, buyer, price, discount)
        comes = np.full(state.shape, problem.market.offer_rates(periods_left)[buyer] > 0)
        own = self._upsell_states(state, price)[..., buyer - 1]
        found = self._rows(periods_left, state, actions, outcomes, own, allowed & comes, buyer)
        return Block.of(*found, allowed, comes, bool(problem.aversion))

    def decode(self, phase: Phase, policy: Ints) -> tuple[Ints, Ints]:
        last = len(self.problem.action_set.prices) - 1  # a state without stock may take any action
        state, price = np.arange(self._own), np.minimum(policy[: self._own, ::2].T, last)
        is_open = self._open[state % self._inventories]
        upsell = np.where(is_open, self._upsell_states(state, price), 0)
        discounts = is_open * policy[upsell, 2 * np.arange(len(price))[:, None, None] + 1]
        actions = np.concatenate([price[..., None], discounts], axis=-1).reshape(price.size, -1)
        return actions, np.arange(price.size).reshape(price.shape)

    def origins(self) -> Ints:
        own = np.arange(self._own)
        return np.concatenate([own, own, *(each.ravel() for each in self._origins())])

    def state_labels(self) -> dict[str, Any]:
        products, prices = self.problem.market.products, self.problem.action_set.prices[self._price]
        announced = [np.repeat(prices, count) for count in self._counts]
        counts = [self._own, self._own, *map(len, announced)]
        return {
            "stage": np.repeat(["price", "waiting", *["upsell"] * len(products)], counts),
            **super().state_labels(),
            "price": np.concatenate([np.full(2 * self._own, np.nan), *announced]),
            "after": np.repeat(["", "", *products], counts),
        }
