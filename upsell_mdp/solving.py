"""`solve` and `build_arrays`: from a problem, a formulation and a choice of solver to a result."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

from upsell_mdp.errors import InfeasibleError, InputError, TooLargeError, UpsellWarning, suggestion
from upsell_mdp.model import checks
from upsell_mdp.model.assumptions import assumption_warnings
from upsell_mdp.model.constraint import Constraint, has_rule
from upsell_mdp.model.formulation import Commitment, Formulation, Structure
from upsell_mdp.model.market import Market, arrivals
from upsell_mdp.model.problem import Problem, day_length, require_problem
from upsell_mdp.model.registry import find_formulation
from upsell_mdp.model.states import States
from upsell_mdp.solution.evaluation import policy_values
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.first_order import solver as first_order
from upsell_mdp.solvers.plan import Plan

if TYPE_CHECKING:
    from upsell_mdp.arrays.mdp import Arrays
    from upsell_mdp.solvers.array_solver import ToolboxSolver

AnyFormulation: TypeAlias = str | Formulation | type[Formulation]
SOLVERS = ("toolbox", "first-order")
_NOBODY = (
    "At some times nobody can arrive. Every price ties then, and the lowest allowed one is shown: "
    "it is not advice."
)


def solve(
    problem: Problem,
    formulation: AnyFormulation = "dpdd",
    *,
    solver: str = "toolbox",
    price_step: float | None = None,
    static_price_step: float | None = None,
    ignore_purchase_info: bool = False,
    encoding: str = "auto",
) -> Solution:
    """The optimal policy of a formulation.

        V_t(y) = V_{t-1}(y) + max over offers of sum over audiences of
                 rate * P(accept) * (net price - (V_{t-1}(y) - V_{t-1}(y-1)))

    `solver` is "toolbox" (explicit arrays on a price grid) or "first-order" (continuous prices).
    `price_step` and `encoding` shape the toolbox's arrays; the first-order solver has none.
    `static_price_step` keeps static prices and discounts to its multiples.
    `ignore_purchase_info` optimises as if buyers were random shoppers, and values the result in
    the true market.

    >>> from upsell_mdp import load_example
    >>> solution = solve(load_example("dissimilar"), "spsd", solver="first-order")
    >>> round(solution.price, 2), round(solution.static_discount, 2)
    (62.08, 13.64)
    """
    task = Task(
        problem,
        find_formulation(formulation),
        solver,
        price_step,
        static_price_step,
        ignore_purchase_info,
        encoding,
    )
    with pointing_to_first_order(task):
        solution = task.solution()
    if per_day := day_length(problem):
        solution = replace(
            solution,
            details={
                **solution.details,
                "period_error": _period_error(task, solution.plan, per_day),
            },
        )
    warn(solution.warnings)
    return solution


def build_arrays(
    problem: Problem,
    formulation: AnyFormulation = "dpdd",
    *,
    price_step: float | None = None,
    static_price_step: float | None = None,
    encoding: str = "auto",
) -> "Arrays":
    """The MDP that the toolbox solves. For a static formulation, the one at its best prices.

    `encoding` is "joint", "efficient", "stages", or "auto" for the smallest exact one.
    """
    from upsell_mdp.arrays.mdp import Arrays

    task = Task(
        problem,
        find_formulation(formulation),
        "toolbox",
        price_step,
        static_price_step,
        encoding=encoding,
    )
    toolbox = task.toolbox()
    commitment, details = toolbox.commit(static_price_step)
    warn(details.get("warnings", ()))
    return Arrays(toolbox.encode(commitment))


def warn(messages: Any) -> None:
    """Issue each message as a warning at the line that called the public function."""
    for message in messages:
        warnings.warn(message, UpsellWarning, stacklevel=3)


@dataclass(frozen=True)
class Task:
    """The checked arguments of `solve`."""

    problem: Problem
    formulation: Formulation
    solver: str = "toolbox"
    price_step: float | None = None
    static_price_step: float | None = None
    ignore_purchase_info: bool = False
    encoding: str = "auto"

    def __post_init__(self) -> None:
        require_problem(self.problem)
        if self.solver not in SOLVERS:
            raise InputError(
                f'There is no solver "{self.solver}". {suggestion(self.solver, SOLVERS)}'
            )
        for name in ("price_step", "static_price_step"):
            if (step := getattr(self, name)) is not None:
                checks.positive(step, name)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The problem's constraints and the formulation's."""
        return *self.problem.constraints, *self.formulation.constraints

    def _market_and_states(self) -> tuple[Market, States]:
        market = Market.of(self.problem)
        believed = market.without_purchase_info() if self.ignore_purchase_info else market
        return believed, States.of(self.problem)

    def toolbox(self) -> "ToolboxSolver":
        """The toolbox route for this task."""
        from upsell_mdp.solvers.array_solver import ToolboxSolver

        return ToolboxSolver(
            *self._market_and_states(),
            self.formulation,
            self.constraints,
            self.price_step,
            self.encoding,
        )

    def plan(self, commitment: Commitment | None = None) -> Plan:
        """The solver's answer. A `commitment` takes the place of the static search."""
        if self.solver == "toolbox":
            return self.toolbox().solve(self.static_price_step, commitment)
        return first_order.solve(
            *self._market_and_states(),
            self.formulation,
            self.constraints,
            self.static_price_step,
            commitment,
        )

    def solution(self) -> Solution:
        """The plan, valued in the true market. Its warnings are recorded but not issued."""
        plan = self.plan()
        values = (
            policy_values(plan.policy, Market.of(self.problem))
            if self.ignore_purchase_info
            else plan.values
        )
        details = dict(plan.details)
        notes = *assumption_warnings(self.problem), *details.pop("warnings", ())
        if not self.formulation.static_price and not arrivals(self.problem).any(axis=1).all():
            notes += (_NOBODY,)
        return Solution(
            self.problem,
            self.formulation,
            self.solver,
            self.ignore_purchase_info,
            notes,
            details,
            plan,
            values,
        )


@contextmanager
def pointing_to_first_order(task: Task) -> Iterator[None]:
    """If the toolbox finds `task` too large and the other solver would take it, say so."""
    try:
        yield
    except TooLargeError as error:
        if task.solver != "toolbox" or first_order.refusal(task.formulation, task.constraints):
            raise
        advice = "Or use --solver first-order, which builds no arrays."
        raise TooLargeError(f"{error}\n{advice}") from None


def _period_error(task: Task, plan: Plan, per_day: int) -> float | None:
    """By how much the periods overstate revenue, against visits that are a Poisson stream.

    The error is proportional to the length of a period, so halving or doubling that reveals it.
    Rules may count periods, so they are left out of the comparison. None if it cannot be made.
    """
    problem = task.problem.replace(constraints=[c for c in task.constraints if not has_rule(c)])
    formulation = Structure.of(task.formulation)
    solver = task.solver if first_order.refusal(formulation, problem.constraints) else "first-order"
    simple = replace(task, problem=problem, formulation=formulation, solver=solver)
    same = solver == task.solver and simple.constraints == task.constraints
    other = 2 * per_day if problem.periods_per_day else per_day // 2
    try:
        own = plan if same else simple.plan(plan.commitment)
        changed = replace(simple, problem=problem.replace(periods_per_day=other)).plan(
            plan.commitment
        )
    except (InputError, InfeasibleError, TooLargeError):
        return None
    return (changed.revenue - own.revenue) / (per_day / other - 1)
