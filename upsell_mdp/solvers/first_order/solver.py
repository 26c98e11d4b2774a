"""The first-order solver, behind the `Solver` interface."""

from collections.abc import Callable, Iterator, Sequence

from upsell_mdp.checks import Cost, work_seconds
from upsell_mdp.mdp.states import States
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.formulation import Formulation, StaticDecision
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.first_order import batches, solving
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.tabulated import TabulatedInduction, kinds_of_interval
from upsell_mdp.solvers.solver import Openings, Solver, SolverResult, Step, Task, Values

_ADVICE = "Lower the stock or the horizon, or leave out the stock of some regular products."


class FirstOrder(Solver):
    """First-order conditions on continuous prices. Builds no arrays, and holds a real season."""

    options = ("static_price_step", "commitment")

    def refusal(self, task: Task) -> str | None:
        return solving.FAST_PATH.refusal(task.traits)

    def cost(self, task: Task) -> Cost:
        market, size, curves = task.market, task.states.size, task.market.reservation_prices
        audiences, periods = len(market.products) + 1, market.periods
        atoms = sum(len(curve.atoms) for curve in curves)
        discrete = task.limits.ladder is not None or all(curve.atoms for curve in curves)
        prices = (len(task.limits.ladder or ()) or atoms) if discrete else 0
        # The operations for every audience's best price at one marginal value.
        pricing = audiences * (4 + prices if discrete else 32 * (1 + atoms + atoms**2 / 20))

        # A period is priced state by state, or is read from a table over marginal values.
        kinds = [kind for kind, _ in kinds_of_interval(market.rates, market, task.states)]
        priced, tables = kinds.count(-1) * market.interval_length, len({*kinds} - {-1})
        knots = min(2 * prices, 60) * audiences if discrete else 1500
        induction = size * (priced * pricing + 2 * periods)

        copies = 1 + task.ignore_purchase_info
        stride = Values.stride_for(periods, copies * size)
        memory = 8.0 * size * (copies * (periods // stride + stride) + 60 * audiences)
        what = f"The first-order solver, with {size:,} states,"
        Cost(memory, work_seconds(induction)).require(what, _ADVICE)

        once = work_seconds(induction + tables * knots * pricing, periods + 50 * priced)
        return Cost(memory, once * (copies + _search_solves(task, prices)))

    def solve(self, task: Task) -> SolverResult:
        limits = solving.accepted_limits(task)
        self.cost(task)
        return solving.solve(task, limits)

    def batch_size(self, problem: Problem, variants: Sequence[Task]) -> int:
        return batches.batch_size(problem, variants)

    def solve_many(
        self, problems: Sequence[Problem], variants: Sequence[Task]
    ) -> Iterator[Openings]:
        return batches.solve_many(problems, variants, self.cost)


def _search_solves(task: Task, prices: int) -> float:
    """The search for static prices, in solves. `prices` is how many there are; 0 for continuous."""
    if not task.formulation.static_price or task.commitment:
        return 0
    if not prices:
        return 5
    levels = prices * (1 if task.limits.ladder else len({*task.market.valuation_factors}))
    # The bound rules out most candidates, and the rest are cheaper than a dynamic solve.
    return levels / 10 if task.formulation.discount_multiples is None else levels**2 / 200


def restored_result(
    market: Market,
    states: States,
    limits: Limits,
    formulation: Formulation,
    commitment: StaticDecision,
    saved_values: Callable[[Step], Values],
) -> SolverResult:
    """The answer of an earlier solve in `market`, whose prices are recovered from its values.

    `saved_values` is given the Bellman step, which works out the periods that were not kept.
    """
    fixed = solving.fixed_decisions(formulation, commitment)
    induction = TabulatedInduction(Batch.of([market], states, limits), fixed)
    values = saved_values(induction.bellman_step)
    return SolverResult(solving.MarginalPolicy(states, induction, values), values, commitment)
