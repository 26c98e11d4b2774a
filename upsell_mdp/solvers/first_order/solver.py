"""The first-order solver, behind the `Solver` interface."""

from collections.abc import Iterator, Sequence

import numpy as np

from upsell_mdp.model.capacity import Cost
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.first_order import batches, planning
from upsell_mdp.solvers.plan import Plan, Values
from upsell_mdp.solvers.solver import Openings, Solver
from upsell_mdp.solvers.task import Task

_ADVICE = "Lower the stock or the horizon, or leave out the stock of some regular products."


class FirstOrder(Solver):
    """First-order conditions on continuous prices. Builds no arrays, and holds a real season."""

    options = ("static_price_step", "commitment")

    def refusal(self, task: Task) -> str | None:
        return planning.refusal(task)

    def cost(self, task: Task) -> Cost:
        market, states = task.market, task.states
        audiences, periods = len(market.products) + 1, market.periods
        stride = Values.stride_for(periods, states.size)
        every_offer = periods * (6e-5 + 4e-8 * states.size * audiences)
        if states.regular_stock or len(market.rates) == periods:
            once = 4 * every_offer
        else:
            tables = 1e-3 * np.unique(market.rates, axis=0).size
            once = periods * (1.5e-5 + 1e-8 * states.size) + tables
        cost = Cost(8.0 * states.size * (periods // stride + stride + 60 * audiences), once)
        cost.require(f"The first-order solver, with {states.size:,} states,", _ADVICE)
        solves = 1
        if task.formulation.static_price and not task.commitment:
            solves = 15 if task.formulation.discount_multiples is None else 70
        return Cost(cost.memory, once * solves + task.ignore_purchase_info * every_offer)

    def solve(self, task: Task) -> Plan:
        limits = planning.accepted_limits(task)
        self.cost(task)
        return planning.solve(task, limits)

    def batch_size(self, problem: Problem, variants: Sequence[Task]) -> int:
        return batches.batch_size(problem, variants)

    def solve_many(
        self, problems: Sequence[Problem], variants: Sequence[Task]
    ) -> Iterator[Openings]:
        return batches.solve_many(problems, variants, self.cost)
