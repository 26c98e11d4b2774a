"""Making a policy keep the rules on announced prices, such as markdowns only."""

from collections.abc import Callable

import numpy as np

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.probing import REGULAR, STOCK
from upsell_mdp.arrays.review_grid import price_grid
from upsell_mdp.model.constraint import Constraint, Limits, by_name, overrides
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.formulation import StaticDecision
from upsell_mdp.model.policy import MEMORY, Effects, Policy
from upsell_mdp.solvers.task import Task

_OFFERS = 1e7  # over all prices, periods, stock levels and audiences
_FEWEST_PRICES, _MOST_PRICES = 30, 200  # fewer lose revenue, and more only take time


def repaired(
    policy: Policy, task: Task, prices: Floats, within_limits: Callable[[Floats], Floats]
) -> Policy:
    """`policy`, with the nearest allowed price wherever a rule forbids its own.

    Rules that read the stock, and what any rule says of discounts, are left to the audit.

    Args:
        policy: A policy without a memory.
        task: Its problem.
        prices: The rising prices that it may announce. A rule may remember each, so a long
            list is sampled, unless they are a ladder.
        within_limits: Brings the discounts within the limits, once the price has changed.
    """
    if not (rules := [each for each in task.rules if overrides(each, "allows")]):
        return policy
    if task.limits.ladder is None:
        offers = task.market.periods * task.states.size * len(task.problem.products)
        most = int(np.clip(_OFFERS / offers, _FEWEST_PRICES, _MOST_PRICES))
        prices = prices[np.unique(np.linspace(0, len(prices) - 1, most).round().astype(int))]
    grid = price_grid(task.market, Limits(prices.tolist()))

    def announcing(rules: list[Constraint]) -> DiscreteProblem:
        return DiscreteProblem(task.market, task.states, rules, grid, (0,), StaticDecision())

    asked = announcing(rules)
    binding = [
        by_name(rules)[each.name]
        for each in asked.rules.probed
        if not (each.allowed.announcement.all() or each.reads(STOCK) or each.reads(REGULAR))
    ]
    if not binding:
        return policy
    problem = asked if len(binding) == len(rules) else announcing(binding)
    return _RepairedPolicy(policy, problem, within_limits)


class _RepairedPolicy(Policy):
    def __init__(
        self, policy: Policy, problem: DiscreteProblem, within_limits: Callable[[Floats], Floats]
    ) -> None:
        self._policy, self._within_limits = policy, within_limits
        self.states, self._rules, self._prices = (
            problem.states,
            problem.rules,
            problem.action_set.prices,
        )

    def _choices(self, periods_left: int, state: Ints) -> tuple[Floats, Ints]:
        """The action that the policy wants, and the index of the price that it gets."""
        prices, number, size = self._prices, np.arange(len(self._prices)), self.states.inventories
        memory, inventory = np.divmod(state, size)
        wanted = self._policy.offers(periods_left, np.arange(size))[inventory]
        stocked = (np.arange(len(self.states.memories))[:, None] + 1) * size - 1
        allowed = self._rules.allow(periods_left, stocked, 0, number)
        allowed = np.broadcast_to(allowed, (len(stocked), len(prices)))
        below = np.maximum.accumulate(np.where(allowed, number, -1), axis=1)
        above = np.minimum.accumulate(np.where(allowed, number, len(prices))[:, ::-1], axis=1)
        padded = np.append(prices, np.inf)
        closer = np.abs(padded[below] - prices) <= padded[above[:, ::-1]] - prices
        nearest = np.where(below < 0, number, below)  # if none is allowed, its own
        nearest = np.where(closer, nearest, above[:, ::-1])
        return wanted, nearest[memory, np.rint(np.interp(wanted[:, 0], prices, number)).astype(int)]

    def offers(self, periods_left: int, state: Ints) -> Floats:
        wanted, price = self._choices(periods_left, state)
        announced = self._prices[price, None]
        return self._within_limits(np.where(wanted == wanted[:, :1], announced, wanted))

    def effects(self, periods_left: int, state: Ints) -> Effects:
        price = self._choices(periods_left, state)[1]
        after = self._rules.effects(periods_left, state, price[:, None]).get(MEMORY)
        return (
            {}
            if after is None
            else {MEMORY: np.broadcast_to(after, (len(state), 1, after.shape[-1]))}
        )
