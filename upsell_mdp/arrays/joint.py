"""The literal encoding: an action is an announced price with an upsell price for each product."""

import numpy as np

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.encoding import Encoding, Phase, Rows
from upsell_mdp.model import payoff
from upsell_mdp.model.distributions import Ints


class Joint(Encoding):
    """Every combination is an action, so with G prices and n products there are about G^(n+1)."""

    name = "joint"

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        products = len(problem.market.products)
        self.states = problem.states.size
        self.actions = float(problem.menu.combinations.sum())
        self.entries = 2 + 2 * (
            products if problem.rules.has_memory else len(problem.states.regular_stock)
        )

    def _actions(self, periods_left: int) -> tuple[Ints, float]:
        """The actions, and the most that a period loses for want of the others."""
        return self.problem.menu.actions(), 0.0

    def build(self, periods_left: int) -> Phase:
        actions, loss = self._actions(periods_left)
        arrays = self._assemble(
            len(actions), lambda some: [self._rows(periods_left, actions[some], some[:, None])]
        )
        labels = self.problem.menu.labels(actions, self.problem.market.products)
        return Phase(*arrays, labels, actions, (lambda later: loss) if loss else None)

    def _rows(self, periods_left: int, actions: Ints, number: Ints) -> Rows:
        problem = self.problem
        market, rules = problem.market, problem.rules
        state, price = np.arange(self.states), actions[:, :1]
        stock, rates = problem.states.stocks, problem.rates(periods_left, state)

        idle, sold = problem.next_states(periods_left, state, 0, price)
        plain_sale, reward = (rates[0] * x for x in problem.offer(periods_left, state, 0, price))
        allowed, moves = rules.allow(periods_left, state, 0, price), []
        for k, product in enumerate(market.products, 1):
            offer = periods_left, state, k, price, actions[:, k : k + 1]
            sale, gain = (rates[k] * each for each in problem.offer(*offer))
            reward = reward + gain
            if rules.tell_upsells_apart:
                allowed = allowed & (rules.allow(*offer) | (rates[k] == 0))
            if rules.has_memory or product in problem.states.regular_stock:
                refused, accepted = problem.next_states(*offer)
                moves += [(refused, rates[k] - sale), (accepted, sale)]
            else:
                plain_sale = plain_sale + sale
        return Rows(
            state,
            [(sold, plain_sale), *moves],
            idle,
            reward
            + problem.announcement(periods_left, state, price)
            + payoff.holding(market, stock),
            allowed & rules.allow_decisions(periods_left, state, number),
            live=stock > 0,
            carry=payoff.discount_factor(market, periods_left),
        )
