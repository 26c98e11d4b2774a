"""The exact expected revenue of a given policy. Nothing is optimised here."""

import numpy as np

from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.market import Market
from upsell_mdp.model.policy import Policy
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.policies import AnyPolicy, bind
from upsell_mdp.solvers.plan import Values


def evaluate(policy: AnyPolicy, problem: Problem | None = None) -> float:
    """The exact expected revenue of `policy` in the market of `problem`.

    `policy` is a `Solution`, perhaps of another problem, or a function of `periods_left` (or
    `days_left`), `stock` and, if it wants, `regular_stock`. The function returns a price, a
    `Decision`, or `(price, discounts)` with one discount for all or a dict by product.
    The problem's constraints are not enforced.

    >>> from upsell_mdp import load_example
    >>> round(evaluate(lambda periods_left, stock: (60, 10), load_example("dissimilar")), 2)
    194.32
    """
    bound, problem = bind(policy, problem)
    values = policy_values(bound, Market.of(problem))
    return float(values.at(values.periods)[bound.states.start]) + 0.0


def policy_values(policy: Policy, market: Market) -> Values:
    """The value of following `policy` from every state."""
    terminal = policy.states.terminal(market.salvage)
    return Values.by_induction(PolicyStep(policy, market), terminal, market.periods, "Evaluating")


class PolicyStep:
    """One period of following a policy."""

    def __init__(self, policy: Policy, market: Market) -> None:
        self._policy, self._market, states = policy, market, policy.states
        self._state = state = np.flatnonzero(states.stock_in(np.arange(states.size)))
        self._holding = market.holding_cost * states.stock_in(state)
        self._on_sale, self._inventory = states.after_regular_sale(state[:, None], market.products)

    def __call__(self, periods_left: int, later: Floats) -> Floats:
        policy, market, state = self._policy, self._market, self._state
        values = later.copy()
        if not len(state):
            return values
        prices = policy.offers(periods_left, state)
        memory = policy.memory_after(periods_left, state)
        offset = np.zeros(2, dtype=int) if memory is None else memory * policy.states.inventories
        refused = later[self._inventory + offset[..., 0]]
        accepted = later[self._inventory + offset[..., 1] - 1]
        offered = refused + market.acceptance(prices) * (prices + accepted - refused)
        idle = refused[:, :1]
        change = ((offered - idle) * self._on_sale) @ market.rates[market.interval(periods_left)]
        values[state] = idle[:, 0] + change - self._holding
        return values
