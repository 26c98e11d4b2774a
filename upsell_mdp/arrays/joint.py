"""The literal encoding: an action is an announced price with an upsell price for each product."""

import numpy as np

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.encoding import Encoding, Phase, Rows
from upsell_mdp.model.distributions import Ints


class Joint(Encoding):
    """Every combination is an action, so with G prices and n products there are about G^(n+1)."""

    name = "joint"

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        products = len(problem.market.products)
        self.states = problem.states.size
        with np.errstate(over="ignore"):
            self.actions = min(float((problem.menu.width.astype(float) ** products).sum()), 1e200)
        self.entries = 2 + 2 * (
            products if problem.rules.has_memory else len(problem.states.regular_stock)
        )

    def _actions(self, periods_left: int) -> Ints:
        products = len(self.problem.market.products)
        counts = self.problem.menu.width**products
        price = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(len(price)) - (np.cumsum(counts) - counts)[price]
        width = self.problem.menu.width[price, None]
        return np.column_stack([price, rank[:, None] // width ** np.arange(products)[::-1] % width])

    def build(self, periods_left: int) -> Phase:
        actions = self._actions(periods_left)
        arrays = self._assemble(
            len(actions), lambda some: [self._rows(periods_left, actions[some])]
        )
        price, *net = self.problem.menu.offers(actions).T
        discounts = {
            f"discount_{k}": price - each
            for k, each in zip(self.problem.market.products, net, strict=True)
        }
        return Phase(*arrays, {"price": price, **discounts}, actions)

    def _rows(self, periods_left: int, actions: Ints) -> Rows:
        problem = self.problem
        market, menu, rules = problem.market, problem.menu, problem.rules
        state, price = np.arange(self.states), actions[:, :1]
        stock, rates = problem.states.stock_in(state), problem.rates(periods_left, state)

        idle, sold = problem.next_states(periods_left, state, 0, price)
        plain_sale = rates[0] * problem.direct_chance[price]
        revenue = plain_sale * menu.prices[price]
        allowed, moves = rules.allow(periods_left, state, 0, price), []
        for k, product in enumerate(market.products, 1):
            slot = actions[:, k : k + 1]
            level = menu.level(price, slot)
            sale = rates[k] * problem.upsell_chance[level, k - 1]
            revenue = revenue + sale * menu.levels[level]
            allowed = allowed & (rules.allow(periods_left, state, k, price, slot) | (rates[k] == 0))
            if rules.has_memory or product in problem.states.regular_stock:
                refused, accepted = problem.next_states(periods_left, state, k, price, slot)
                moves += [(refused, rates[k] - sale), (accepted, sale)]
            else:
                plain_sale = plain_sale + sale
        reward = revenue - market.holding_cost * stock
        return Rows(state, [(sold, plain_sale), *moves], idle, reward, allowed, live=stock > 0)

    def decode(self, phase: Phase, policy: Ints) -> tuple[Ints, Ints]:
        return phase.indices, policy.T
