"""`solve` and `build_arrays`: from a problem, a formulation and a solver to a result.

`solve` states the work as a `Task`, chooses a solver, runs it, and adds what its user should know.
By default the way leads through `run_solver` to `ArraySolver.solve` (in `solvers/array_solver.py`),
which builds the arrays, and on to pymdptoolbox (in `solvers/toolbox.py`).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

from upsell_mdp import checks
from upsell_mdp.errors import (
    InfeasibleError,
    InputError,
    SolverError,
    TooLargeError,
    UnsupportedError,
    UpsellError,
    warn,
)
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.cautions import fit_warnings
from upsell_mdp.model.constraint import has_rule
from upsell_mdp.model.formulation import Formulation, Structure, find_formulation
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.solution.audit import breaches
from upsell_mdp.solution.functions import FromFunction
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.tabulation import result_of, risk_details, static_decision_of
from upsell_mdp.solvers.evaluation import policy_values
from upsell_mdp.solvers.parameter_search import ParameterSearch
from upsell_mdp.solvers.solver import (
    CONTINUOUS,
    DEFAULT,
    AnySolver,
    Solver,
    SolverResult,
    Task,
    cautions,
    find_solver,
    misspelt,
    needless_options,
    unused_options,
)

if TYPE_CHECKING:
    from upsell_mdp.mdp.arrays import Arrays

AnyFormulation: TypeAlias = str | Formulation | type[Formulation]

# Sizes, as `Cost.seconds` counts them.
_SMALL = 30.0  # the most for work that nobody asked for by name
_LARGE = 100.0  # beyond this, the default solver gives way to the first-order one
_LOOSE = 0.005  # of the revenue: a bound on pruning above this is worth tightening


def solve(
    problem: Problem,
    formulation: AnyFormulation = "dpdd",
    *,
    solver: AnySolver | None = None,
    price_step: float | None = None,
    static_price_step: float | None = None,
    ignore_purchase_info: bool = False,
    encoding: str = "auto",
    stock_levels: int | None = None,
    method: str = "auto",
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
            adapts to the market, and loses less than 1e-4 of the revenue if the constraints are
            bounds and caps. Other rules, and pruning between reviews, can lose more: see the
            warnings, and `details["thinning_loss_bound"]`.
        static_price_step: Keeps static prices and discounts to its multiples.
        ignore_purchase_info: Whether to optimise as if buyers were random shoppers. The result is
            valued in the true market.
        encoding: An array solver's encoding, as in `build_arrays`.
        stock_levels: With `review_days`, how many levels of stock are states. By default every one
            up to 2,000 units or under risk aversion, and a grid of them beyond. With a
            `forecast_error`, the grid starts at 100 units.
        method: For a range: "exact", "decomposition", or "auto" to choose by its size.

    Returns:
        The policy, with its value function. For a range, a `RangeSolution`.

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
    options: dict[str, Any] = {
        "price_step": price_step,
        "static_price_step": static_price_step,
        "ignore_purchase_info": ignore_purchase_info,
        "encoding": encoding,
        "stock_levels": stock_levels,
    }
    solution: Solution
    if require_problem(problem).is_range:
        solution = solution_of(problem, formulation, solver=solver, method=method, **options)
    else:
        if method != "auto":
            warn("method is not used: it is for several promotional products.")
        solution = solve_task(Task(problem, find_formulation(formulation), **options), solver)
    warn(solution.warnings)
    return solution


def run_solver(task: Task, solver: Solver) -> SolverResult:
    """The solver's answer as tables, whatever form it gives it in."""
    if Trait.PARAMETERS in task.traits:
        search = ParameterSearch(task)
        search.cost(solver)
        return search.run(lambda fixed: run_solver(fixed, solver))
    require_accepted(solver, task)
    try:
        answer = solver.solve(task)
    except TooLargeError as error:
        if solver.name == CONTINUOUS or _size(task, find_solver(CONTINUOUS)) == math.inf:
            raise
        advice = f"Or use --solver {CONTINUOUS}, which builds no arrays."
        raise TooLargeError(f"{error}\n{advice}") from None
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
    details: dict[str, Any] = {"breaches": notes} if notes else {}
    return replace(found, commitment=commitment, details=details | risk_details(found, task.market))


def build_arrays(
    problem: Problem,
    formulation: AnyFormulation = "dpdd",
    *,
    price_step: float | None = None,
    static_price_step: float | None = None,
    encoding: str = "auto",
) -> "Arrays":
    """The MDP that the array solvers solve. For a static formulation, the one at its best prices.

    A range, coupled or not, is one MDP on the products' joint states, with dynamic prices.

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

    solver = find_solver(DEFAULT)
    assert isinstance(solver, ArraySolver)
    steps = price_step, static_price_step
    if require_problem(problem).items[1:] or any(each.price_ladder for each in problem.regular):
        from upsell_mdp.solution.assortment import arrays_of_range

        encoding = "auto" if encoding == "joint" else encoding
        first = Task(problem.alone(0), find_formulation(formulation), *steps, encoding=encoding)
        return arrays_of_range(problem, first)
    task = Task(problem, find_formulation(formulation), *steps, encoding=encoding)
    if Trait.PARAMETERS in task.traits:
        task = run_solver(task, solver).task or task
    require_accepted(solver, task)
    arrays, notes = solver.arrays(task)
    warn([*misspelt(task), *notes])
    return arrays


# For the package's other tools. These record a solution's warnings, and issue none.


def solution_of(
    problem: Problem,
    formulation: AnyFormulation = "dpdd",
    *,
    solver: AnySolver | None = None,
    method: str = "auto",
    **options: Any,
) -> Any:
    """What `solve` returns, for any problem. The `options` are those of `Task`."""
    found = find_formulation(formulation)
    if not require_problem(problem).is_range:
        return solve_task(Task(problem, found, **options), solver)
    from upsell_mdp.solution.assortment import solve_assortment

    return solve_assortment(problem, solve_task, solver, method, formulation=found, **options)


def solve_task(task: Task, solver: AnySolver | None = None) -> Solution:
    """What `solve` returns, for one product."""
    chosen, notes = choose_solver(task, solver)
    return _with_diagnostics(task, chosen, run_solver(task, chosen), notes)


def optimise(task: Task, solver: Solver) -> Solution:
    """The same for a caller that solves many tasks, and can do without estimates of error."""
    return _with_diagnostics(task, solver, run_solver(task, solver), errors=False)


# Which solver takes a task.


def choose_solver(task: Task, named: AnySolver | None = None) -> tuple[Solver, list[str]]:
    """The solver that was named, or else the default or its stand-in, and a note on the latter."""
    solver = find_solver(DEFAULT if named is None else named)
    if named is None and (size := _size(task, solver)) > _LARGE:
        other = find_solver(CONTINUOUS)
        if _size(task, other) < size and not unused_options(task, other):
            return other, [
                f"The problem is too large for the {DEFAULT} solver, "
                f"so the {CONTINUOUS} one was used."
            ]
    return solver, []


def is_small(task: Task, solver: Solver, copies: int = 1) -> bool:
    """Whether `solver` takes the task, and so many `copies` of it may run without being asked for.

    With 0 copies, that is whether it takes the task at all, for its kind and for its size.
    """
    size = _size(task, solver)
    return size < math.inf and size * copies <= _SMALL


def require_accepted(solver: Solver, task: Task) -> None:
    """Refuse a task that `solver` cannot take, and point to the default if that can."""
    if Trait.PARAMETERS in task.traits:  # a solver is asked about some choice of them
        task = next(ParameterSearch(task).examples(), task)
    if reason := solver.refusal(task):
        if _size(task, find_solver(DEFAULT)) < math.inf:
            reason += f"\nUse --solver {DEFAULT}."
        raise UnsupportedError(reason)


def _size(task: Task, solver: Solver) -> float:
    """The task's `Cost.seconds`; infinite if `solver` refuses it, for its kind or for its size."""
    try:
        if Trait.PARAMETERS in task.traits:
            search = ParameterSearch(task)
            example = next(search.examples(), task)
            return math.inf if solver.refusal(example) else search.cost(solver).seconds
        return math.inf if solver.refusal(task) else solver.cost(task).seconds
    except TooLargeError:
        return math.inf
    except UpsellError:
        return 0.0  # solving it will report the same fault at once


# What is added to a solver's answer.


def _with_diagnostics(
    task: Task,
    solver: Solver,
    result: SolverResult,
    notes: Sequence[str] = (),
    errors: bool = True,
) -> Solution:
    """`result`, valued in the true market. Its warnings are recorded but not issued.

    With `errors`, it is as `solve` reports it: with the options that had nothing to do, and with
    the estimates of error that take work of their own.
    """
    task = result.task or task
    problem, blind, details = task.problem, task.ignore_purchase_info, dict(result.details)
    values = result.values
    if blind:
        values = result.true_values or policy_values(result.policy, task.true_market)
        details |= risk_details(replace(result, values=values), task.true_market)
        if "target" in details:  # it holds in the market that was believed in
            broken = breaches(result.policy, task.true_market, task.constraints)
            details |= {"breaches": broken} if broken else {}
    if errors:
        notes = [*notes, *needless_options(task)]
        if "thinning_loss_bound" in details:
            details["thinning_loss_bound"] = _pruning_loss(task, result)
        if per_day := problem.season.periods_per_day:
            details["period_error"] = _period_error(task, solver, result, per_day)
    notes = [
        *notes,
        *cautions(task, solver),
        *details.pop("warnings", ()),
        *details.get("breaches", ()),
    ]
    solution = Solution(problem, task.formulation, solver.name, blind, (), details, result, values)
    if problem.fitted:
        notes += fit_warnings(problem, solution.price, solution.opening.net_prices)
    return replace(solution, warnings=tuple(notes))


def _pruning_loss(task: Task, result: SolverResult) -> float:
    """The most that pruning loses. In a large season the gap to the fluid bound is the smaller."""
    if (loss := float(result.loss[-1])) <= _LOOSE * abs(result.revenue):
        return loss
    from upsell_mdp.solvers.static.fluid import fluid_bound

    bound = fluid_bound(task)
    return loss if bound is None else min(loss, max(bound - result.objective, 0.0))


def _period_error(task: Task, solver: Solver, found: SolverResult, per_day: int) -> float | None:
    """By how much the periods overstate revenue, against visits that are a Poisson stream.

    The error is proportional to the length of a period, so halving or doubling that reveals it.
    Rules may count periods, so they are left out of the comparison. None if it cannot be made.
    """
    limiting = [each for each in task.constraints if not has_rule(each)]
    problem = task.problem.replace(constraints=limiting, risk_aversion=0)
    commitment = found.commitment if "commitment" in solver.options else None
    simple = replace(
        task, problem=problem, formulation=Structure.of(task.formulation), commitment=commitment
    )
    quick = find_solver(CONTINUOUS)
    quick = solver if quick.refusal(simple) else quick
    same = quick.name == solver.name and not (task.rules or task.market.risk_aversion)
    other = 2 * per_day if problem.periods_per_day else per_day // 2
    try:
        own = found if same else run_solver(simple, quick)
        changed = run_solver(replace(simple, problem=problem.replace(periods_per_day=other)), quick)
    except (InputError, InfeasibleError, TooLargeError):
        return None
    return (changed.revenue - own.revenue) / (per_day / other - 1)
