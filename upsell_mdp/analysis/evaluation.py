"""The exact expected revenue of a given policy. Nothing is optimised here."""

import numpy as np

from upsell_mdp.analysis.policies import AnyPolicy, bind
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.market import Market
from upsell_mdp.model.policy import Policy
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.plan import Step, Values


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
    terminal = market.salvage * policy.states.stock_in(np.arange(policy.states.size))
    return Values.by_induction(policy_step(policy, market), terminal, market.periods, "Evaluating")


def policy_step(policy: Policy, market: Market) -> Step:
    """One period of following `policy`."""
    states = policy.states
    state = np.flatnonzero(states.stock_in(np.arange(states.size)))
    holding = market.holding_cost * states.stock_in(state)
    on_sale, inventory = states.after_regular_sale(state[:, None], market.products)

    def step(periods_left: int, later: Floats) -> Floats:
        values = later.copy()
        if not len(state):
            return values
        prices, memory = (
            policy.offers(periods_left, state),
            policy.memory_after(periods_left, state),
        )
        offset = np.zeros(2, dtype=int) if memory is None else memory * states.inventories
        refused, accepted = later[inventory + offset[..., 0]], later[inventory + offset[..., 1] - 1]
        offered = refused + market.acceptance(prices) * (prices + accepted - refused)
        idle = refused[:, :1]
        change = (offered - idle) * on_sale
        values[state] = idle[:, 0] + change @ market.rates[market.spell(periods_left)] - holding
        return values

    return step
