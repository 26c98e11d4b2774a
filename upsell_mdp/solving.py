"""`solve` and `build_arrays`: from a problem, a formulation and a solver to a result."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from upsell_mdp.errors import (
    InfeasibleError,
    InputError,
    SolverError,
    TooLargeError,
    UpsellError,
    warn,
)
from upsell_mdp.model import checks
from upsell_mdp.model.assumptions import assumption_warnings
from upsell_mdp.model.capacity import BUDGET
from upsell_mdp.model.caveats import fit_warnings
from upsell_mdp.model.constraint import Constraint, has_rule
from upsell_mdp.model.formulation import Formulation, Structure, is_static
from upsell_mdp.model.market import arrivals
from upsell_mdp.model.misspelling import misspellings
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.registry import find_formulation
from upsell_mdp.solution.audit import breaches
from upsell_mdp.solution.functions import FromFunction
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.tabulation import result_of, static_decision_of
from upsell_mdp.solvers import registry
from upsell_mdp.solvers.evaluation import policy_values
from upsell_mdp.solvers.registry import AnySolver, find_solver, require_accepted
from upsell_mdp.solvers.result import SolverResult
from upsell_mdp.solvers.solver import Solver
from upsell_mdp.solvers.task import Task

if TYPE_CHECKING:
    from upsell_mdp.arrays.mdp import Arrays

AnyFormulation: TypeAlias = str | Formulation | type[Formulation]
_LOOSE = 0.005  # of the revenue: a bound on pruning above this is worth tightening
_NOBODY = (
    "At some times nobody can arrive. Every price ties then, and the lowest allowed one is shown: "
    "it is not advice."
)


def solve(
    problem: Problem,
    formulation: AnyFormulation = "dpdd",
    *,
    solver: AnySolver | None = None,
    price_step: float | None = None,
    static_price_step: float | None = None,
    ignore_purchase_info: bool = False,
    encoding: str = "auto",
) -> Solution:
    """The optimal policy of a formulation, by backward induction on the Bellman equation.

        V_t(y) = V_{t-1}(y) + max over offers of sum over audiences of
                 rate * P(accept) * (net price - (V_{t-1}(y) - V_{t-1}(y-1)))

    Args:
        problem: The market, the season and the constraints.
        formulation: "dpdd", "spdd", "spsd", "fs", another installed name, or a `Formulation`.
        solver: "toolbox", "first-order", "quantecon", "lp", another installed name, or a `Solver`.
            By default the toolbox; if that cannot hold the problem and the first-order solver
            can, then that one, with a warning.
        price_step: Puts an array solver's dynamic prices on its multiples. By default the grid
            adapts to the market, and loses less than 1e-4 of the revenue.
        static_price_step: Keeps static prices and discounts to its multiples.
        ignore_purchase_info: Whether to optimise as if buyers were random shoppers. The result is
            valued in the true market.
        encoding: An array solver's encoding, as in `build_arrays`.

    Returns:
        The policy, with its value function.

    Raises:
        InputError: If an argument is wrong, or the market has no best price.
        InfeasibleError: If no policy keeps the constraints.
        UnsupportedError: If the solver or the encoding cannot take the problem.
        TooLargeError: If the work would be past the limits. It is not started.
        SolverError: If the solver fails, or returns something that cannot be right.

    Example:
        >>> from upsell_mdp import load_example
        >>> solution = solve(load_example("dissimilar"), "spsd", solver="first-order")
        >>> round(solution.price, 2), round(solution.static_discount, 2)
        (62.08, 13.64)
    """
    steps = price_step, static_price_step
    task = Task(problem, find_formulation(formulation), *steps, ignore_purchase_info, encoding)
    solution = with_diagnostics(task, *choose_solver(task, solver))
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
    """The MDP that the array solvers solve. For a static formulation, the one at its best prices.

    Args:
        problem: As in `solve`.
        formulation: As in `solve`.
        price_step: As in `solve`.
        static_price_step: As in `solve`.
        encoding: "joint", "efficient", "stages", "reviews", or "auto" for the smallest exact one.
            `Arrays` says which changes of your own each of them survives.

    Returns:
        The transitions and rewards, with labelled states and actions.

    Raises:
        UnsupportedError: If the encoding would not be exact for the problem.
        TooLargeError: If the arrays would not fit in memory.
    """
    from upsell_mdp.solvers.array_solver import ArraySolver

    steps, solver = (price_step, static_price_step), find_solver(registry.DEFAULT)
    task = Task(problem, find_formulation(formulation), *steps, encoding=encoding)
    assert isinstance(solver, ArraySolver)
    require_accepted(solver, task)
    arrays, notes = solver.arrays(task)
    warn([*misspelt(task), *notes])
    return arrays


def choose_solver(task: Task, named: AnySolver | None) -> tuple[Solver, list[str]]:
    """The solver that was named, or else the default or its stand-in, and a note on the latter."""
    if named is not None:
        return find_solver(named), []
    default = find_solver(registry.DEFAULT)
    other = stand_in([task], default, BUDGET)
    if other is None or unused_options(task, other):
        return default, []
    why = "is too large for" if math.isinf(seconds(task, default)) else "would take minutes on"
    return other, [
        f"The problem {why} the {default.name} solver, so the {other.name} one was used."
    ]


def stand_in(tasks: Sequence[Task], solver: Solver, budget: float) -> Solver | None:
    """The first-order solver, if it is the quicker and `solver` needs over `budget` seconds."""
    other = find_solver(registry.CONTINUOUS)
    if any(map(other.refusal, tasks)) or (own := sum(seconds(t, solver) for t in tasks)) <= budget:
        return None
    return other if sum(seconds(task, other) for task in tasks) < own else None


def seconds(task: Task, solver: Solver) -> float:
    """The rough time that `solver` needs; infinite if it refuses the task or its size."""
    try:
        return math.inf if solver.refusal(task) else solver.cost(task).seconds
    except TooLargeError:
        return math.inf
    except UpsellError:
        return 0.0  # solving it will report the same fault at once


def run_solver(task: Task, solver: Solver) -> SolverResult:
    """The solver's answer as tables, whatever form it gives it in."""
    require_accepted(solver, task)
    answer = solver.solve(task)
    if isinstance(answer, SolverResult):
        return answer
    if not callable(answer):
        raise SolverError(
            f"The solver {solver.name} returned {checks.shown(answer)}, not a policy function."
        )
    try:
        found = result_of(FromFunction(answer, task.problem), task.market, task.constraints)
        commitment = static_decision_of(found, task.formulation)
    except InputError as error:
        raise SolverError(f"The solver {solver.name} returned a faulty policy. {error}") from None
    notes = breaches(found.policy, task.market, task.constraints)
    return replace(found, commitment=commitment, details={"breaches": notes} if notes else {})


def optimise(task: Task, solver: Solver) -> Solution:
    """The plan, valued in the true market. Its warnings are recorded but not issued."""
    found, problem = run_solver(task, solver), task.problem
    values = found.values
    if task.ignore_purchase_info:
        values = found.true_values or policy_values(found.policy, task.true_market)
    details = dict(found.details)
    notes = [*misspelt(task), *unused_options(task, solver), *details.pop("warnings", ())]
    if task.ignore_purchase_info and "target" in details:  # it was met in the market believed in
        broken = breaches(found.policy, task.true_market, task.constraints)
        details |= {"breaches": broken} if broken else {}
    notes += details.get("breaches", ())
    if not problem.fitted:  # a fit's segments are not meant to meet the paper's assumptions
        notes = assumption_warnings(problem) + notes
    if not task.formulation.static_price and _idle(task):
        notes.append(_NOBODY)
    blind = task.ignore_purchase_info
    solution = Solution(problem, task.formulation, solver.name, blind, (), details, found, values)
    if problem.fitted:
        notes += fit_warnings(problem, solution.price, solution.opening.net_prices)
    return replace(solution, warnings=tuple(notes))


def with_diagnostics(task: Task, solver: Solver, notes: list[str]) -> Solution:
    """The solution as `solve` gives it: with further `notes`, and the error of a day's periods."""
    with pointing_elsewhere(task, solver):
        solution = optimise(task, solver)
    details = dict(solution.details)
    if details.get("thinning_loss_bound", 0.0) > _LOOSE * abs(revenue := solution.plan.revenue):
        from upsell_mdp.solvers.static.fluid import fluid_bound

        if (bound := fluid_bound(task)) is not None:  # in a large season it is nearer
            gap = max(bound - revenue, 0.0)
            details["thinning_loss_bound"] = min(details["thinning_loss_bound"], gap)
    if per_day := task.problem.season.periods_per_day:
        details["period_error"] = _period_error(task, solver, solution.plan, per_day)
    return replace(
        solution, warnings=(*notes, *needless_options(task), *solution.warnings), details=details
    )


def _idle(task: Task) -> bool:
    """Whether some period has no shopper for any product."""
    market, busy = task.market, arrivals(task.problem).sum(axis=1)
    starts = np.unique(market.season.elapsed(np.arange(market.periods, 0, -1)))
    return not (np.add.reduceat(busy, starts) if len(busy) > 1 else busy).all()


def needless_options(task: Task) -> list[str]:
    """A warning for each option that this very task leaves nothing to do."""
    formulation, notes = task.formulation, []
    if task.price_step and task.limits.ladder:
        notes.append("price_step is not used: the prices come from the ladder.")
    elif task.price_step and formulation.static_price and formulation.discount_multiples:
        notes.append("price_step is not used: static prices are kept to static_price_step.")
    if task.static_price_step and not is_static(formulation):
        notes.append(f"static_price_step is not used: {formulation.name} has no static price.")
    return notes


def misspelt(task: Task) -> list[str]:
    """A warning for each method or setting of the task's rules that nothing will read."""
    notes = [text for each in task.constraints for text in misspellings(each, Constraint)]
    return notes + misspellings(task.formulation, Formulation)


def unused_options(task: Task, solver: Solver) -> list[str]:
    """A warning for each option that was given, and that the solver does not heed."""
    given = {
        "price_step": task.price_step,
        "static_price_step": task.static_price_step,
        "encoding": task.encoding != "auto",
    }
    return [
        f"{name} is not used: the {solver.name} solver has no such option."
        for name, value in given.items()
        if value and name not in solver.options
    ]


@contextmanager
def pointing_elsewhere(task: Task, solver: Solver) -> Iterator[None]:
    """If `solver` finds the task too large, and one without arrays would take it, say so."""
    try:
        yield
    except TooLargeError as error:
        other = find_solver(registry.CONTINUOUS)
        if other.name == solver.name or other.refusal(task):
            raise
        advice = f"Or use --solver {other.name}, which builds no arrays."
        raise TooLargeError(f"{error}\n{advice}") from None


def _period_error(task: Task, solver: Solver, found: SolverResult, per_day: int) -> float | None:
    """By how much the periods overstate revenue, against visits that are a Poisson stream.

    The error is proportional to the length of a period, so halving or doubling that reveals it.
    Rules may count periods, so they are left out of the comparison. None if it cannot be made.
    """
    problem = task.problem.replace(constraints=[c for c in task.constraints if not has_rule(c)])
    commitment = found.commitment if "commitment" in solver.options else None
    simple = replace(
        task, problem=problem, formulation=Structure.of(task.formulation), commitment=commitment
    )
    quick = find_solver(registry.CONTINUOUS)
    quick = solver if quick.refusal(simple) else quick
    same = quick.name == solver.name and not task.rules
    other = 2 * per_day if problem.periods_per_day else per_day // 2
    try:
        own = found if same else run_solver(simple, quick)
        changed = run_solver(replace(simple, problem=problem.replace(periods_per_day=other)), quick)
    except (InputError, InfeasibleError, TooLargeError):
        return None
    return (changed.revenue - own.revenue) / (per_day / other - 1)
