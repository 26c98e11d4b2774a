"""The first-order solver, behind the `Solver` interface."""

from collections.abc import Iterator, Sequence

from upsell_mdp.model.capacity import Cost
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.first_order import batches, planning
from upsell_mdp.solvers.first_order.tabulated import kinds_of_interval
from upsell_mdp.solvers.result import SolverResult, Values
from upsell_mdp.solvers.solver import Openings, Solver
from upsell_mdp.solvers.task import Task

_ADVICE = "Lower the stock or the horizon, or leave out the stock of some regular products."


class FirstOrder(Solver):
    """First-order conditions on continuous prices. Builds no arrays, and holds a real season."""

    options = ("static_price_step", "commitment")

    def refusal(self, task: Task) -> str | None:
        return planning.FAST_PATH.refusal(task.traits)

    def cost(self, task: Task) -> Cost:
        market, states, curves = task.market, task.states, task.market.reservation_prices
        audiences, periods = len(market.products) + 1, market.periods
        atoms = sum(len(curve.atoms) for curve in curves)
        if task.limits.ladder is not None or all(curve.atoms for curve in curves):
            choices = len(task.limits.ladder or ()) or atoms
            offer = 2e-8 + 4e-9 * choices  # seconds to find one audience's best in one state
        else:
            choices, offer = 0, 1.6e-7 * (1 + atoms + atoms**2 / 20)
        models = [model for model, _ in kinds_of_interval(market.rates, market, states)]
        direct = models.count(-1) * market.interval_length
        tabulated, tables = periods - direct, len({*models} - {-1})
        work = states.size * (direct * audiences * offer + tabulated * 8e-9)
        copies = 1 + task.ignore_purchase_info
        stride = Values.stride_for(periods, copies * states.size)
        memory = 8.0 * states.size * (copies * (periods // stride + stride) + 60 * audiences)
        Cost(memory, work).require(f"The first-order solver, with {states.size:,} states,", _ADVICE)

        knots = min(2 * choices, 60) * audiences if choices else 1500
        building = tables * (2e-3 + knots * audiences * offer)
        once = work + building + 2.5e-4 * direct + 6e-6 * tabulated
        if not task.formulation.static_price or task.commitment:
            return Cost(memory, once * copies)
        coupons = task.formulation.discount_multiples is not None
        candidates = 150 if coupons else 20
        if choices:
            levels = choices * (1 if task.limits.ladder else len({*market.valuation_factors}))
            candidates = 1 + (levels**2 // 10 if coupons else levels // 2)
        candidate = work / 20 if coupons else work / 5 + building / 4
        return Cost(memory, once * copies + candidates * candidate + 30 * min(once - work, 0.03))

    def solve(self, task: Task) -> SolverResult:
        limits = planning.accepted_limits(task)
        self.cost(task)
        return planning.solve(task, limits)

    def batch_size(self, problem: Problem, variants: Sequence[Task]) -> int:
        return batches.batch_size(problem, variants)

    def solve_many(
        self, problems: Sequence[Problem], variants: Sequence[Task]
    ) -> Iterator[Openings]:
        return batches.solve_many(problems, variants, self.cost)
