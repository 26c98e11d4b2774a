"""The two methods for coupled products, and the choice between them.

A small assortment is one exact MDP (`joint`). A large one between reviews is decomposed:

1. `relaxation` lets every product have any audience for a fee, and searches for the fees.
2. The chosen solver solves each product with them, and its optimum is bounded from above.
3. `look_ahead` makes a feasible policy from the products' values, and simulates it.

Where the exact method is the only one, or is asked for, grids that the user left open are made as
coarse as it needs them, with a warning.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import add
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.checks import MAX_SECONDS, memory_limit, require_memory
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError, UnsupportedError, UpsellError
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.traits import FastPath, Trait
from upsell_mdp.model.constraint import FixedLimits, Limits
from upsell_mdp.model.formulation import Formulation
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.array_solver import ArraySolver
from upsell_mdp.solvers.assortment.joint import COUPLED, JointMDP, discretised
from upsell_mdp.solvers.assortment.look_ahead import RUNS, LookAhead, Options
from upsell_mdp.solvers.assortment.policy import AssortmentPolicy, Separate
from upsell_mdp.solvers.assortment.relaxation import Relaxation, search_fees, upper_bound
from upsell_mdp.solvers.evaluation import occupancy
from upsell_mdp.solvers.solver import (
    DEFAULT,
    SolverResult,
    Task,
    cautions,
    find_solver,
    needless_options,
)

_DECOMPOSABLE = FastPath(
    "The decomposition", {*COUPLED.handles} - {Trait.DEMAND, Trait.DECISION_RULE}
)
_MOST_ENTRIES = 1e9  # in the season's joint matrices, for the exact method to be chosen unasked
# The exact method's own grids are the first of these whose arrays for a period are within limits.
_GRID_PRICES = 60, 40, 28, 20, 15, 11, 8, 6, 4, 3
_GRID_LEVELS = 400, 280, 200, 140, 100, 80, 64, 50, 40, 30  # of stock
_OWN_GRID_ACTIONS = 400_000  # times the periods; to build and check a matrix counts as 20 of those
_OWN_GRID_ENTRIES = 1e8
_PRICES = 25  # with no ladder or step, the decomposition's step is at most the top price over this
_LIKELY = 0.01  # of the probability of the likeliest state
_DIGITS = 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8  # of the exact method's steps
_STEPS = "With no price_ladder or --price-step, prices are multiples of"
_MANY_PRODUCTS, _MANY_VALUES = 200, 200_000  # from either on, starting workers is worth its cost
_MOST_KEPT = 4_000_000  # values that a solution keeps; its solver guards against a larger policy


class Answer(NamedTuple):
    """What a method found."""

    policy: AssortmentPolicy
    is_exact: bool
    details: dict[str, Any]
    notes: list[list[str]]
    """Each product's warnings."""


def for_product(function: Callable[..., Any], task: Task, *arguments: Any) -> Any:
    """`function(task, *arguments)`, with the product's name before any error."""
    label = f'promotional "{task.problem.promotional.name}"'
    try:
        return function(task, *arguments)
    except InputError as error:
        raise error.within(label) from None
    except UpsellError as error:
        raise type(error)(f"{label}: {error}") from None


def in_parallel(function: Callable[..., Any], tasks: Sequence[Task], *columns: Any) -> list[Any]:
    """`for_product` on each task and its entry in the `columns`.

    It runs on joblib's active backend. If none is set, many or large products take all cores.
    """
    from joblib import Parallel, delayed, parallel

    values = sum(min(each.problem.periods * each.states.size, _MOST_KEPT) for each in tasks)
    require_memory(12.0 * values, "The products' policies", "Solve them in several files.")
    backend, workers = parallel.get_active_backend()
    if workers is None and len(tasks) > 1:
        workers = -1 if len(tasks) >= _MANY_PRODUCTS or values >= _MANY_VALUES else 1
    form = "generator" if backend.supports_return_generator else "list"
    jobs = (delayed(for_product)(function, *row) for row in zip(tasks, *columns, strict=False))
    results = []
    with progress("Solving the products", len(tasks)) as advance:
        for each in Parallel(workers, return_as=form)(jobs):
            results.append(each)
            advance(1)
    return results


def solve_coupled(
    problem: Problem, tasks: Sequence[Task], solver: ArraySolver, exact: bool | None
) -> Answer:
    """Solve by one method or, if `exact` is None, exactly unless the joint arrays are too large.

    Args:
        problem: The assortment.
        tasks: Each product's, alone.
        solver: What solves the arrays.
        exact: Whether to take the joint MDP, or else the decomposition.
    """
    products = _discretised(problem, tasks)
    joint, refusal = JointMDP(problem, products), _why_not_decomposed(problem, products)
    notes = [needless_options(task) + cautions(task, solver) for task in tasks]
    is_small = joint.entries * len(joint.runs) <= _MOST_ENTRIES
    is_small &= joint.memory <= memory_limit() / 4
    if exact is None:
        exact = is_small or refusal is not None
    if exact:
        coarse = tasks
        if not is_small:
            coarse, joint = _affordable(problem, tasks, products, joint)
        advice = f"{joint.advice} {refusal or 'Or use --method decomposition.'}"
        joint.cost.require(joint.description, advice)
        details: dict[str, Any] = {"states": joint.law.size}
        if any(losses := list(map(_what_it_loses, tasks, coarse))):
            details["own_grid"] = True
        # Values on a grid of stocks are a little low, so they bound nothing. The relaxation does.
        if any(each.levels for each in joint.law.states) and not refusal:
            details["upper_bound"] = _relaxed(problem, coarse, solver, [[] for _ in tasks])[1]
        return Answer(joint.solve(solver), True, details, list(map(add, notes, losses)))
    if refusal:
        raise UnsupportedError(refusal)
    stepped = []
    for task, product, own in zip(tasks, products, notes, strict=True):
        step = task.price_step
        if product.grid.adaptive:
            step = _round_step(product)
            own.append(f"{_STEPS} {step:g}.")
        stepped.append(replace(task, price_step=step))
    policy, found = _decomposed(problem, stepped, solver, notes)
    own_grid = any(each.grid.adaptive for each in products)
    return Answer(policy, False, found | {"own_grid": own_grid}, notes)


def joint_mdp(
    problem: Problem, price_step: float | None = None
) -> tuple[JointMDP, list[list[str]]]:
    """Any range as one MDP, on grids that it can afford, and notes on what those may lose.

    Raises:
        TooLargeError: If its arrays would not fit in memory even so.
    """
    items = range(len(problem.items))
    tasks = [Task(problem.alone(j), Formulation(), price_step) for j in items]
    products = _discretised(problem, tasks)
    coarse, joint = _affordable(problem, tasks, products, JointMDP(problem, products))
    require_memory(joint.memory, joint.description, joint.advice)
    return joint, list(map(_what_it_loses, tasks, coarse))


def _discretised(problem: Problem, tasks: Sequence[Task]) -> list[DiscreteProblem]:
    contested = np.array(problem.contested(), bool)
    own = (contested[problem.audiences(j)] for j in range(len(tasks)))
    return [for_product(discretised, *each) for each in zip(tasks, own, strict=True)]


def _affordable(
    problem: Problem, tasks: Sequence[Task], products: Sequence[DiscreteProblem], full: JointMDP
) -> tuple[Sequence[Task], JointMDP]:
    """The tasks and the MDP on coarser grids, where the user set none; or else the `full` one.

    That is kept if it is within the limits on size and has no grid of the package's choosing. If
    no grid is small enough, the coarsest is left to those limits.
    """

    def fits(joint: JointMDP) -> bool:
        has_few_actions = joint.actions * max(problem.periods, 20) <= _OWN_GRID_ACTIONS
        is_small = joint.entries <= _OWN_GRID_ENTRIES
        return has_few_actions and is_small and joint.entries * len(joint.runs) <= _MOST_ENTRIES

    is_open = any(each.grid.adaptive or each.states.levels for each in products)
    is_possible = full.memory <= memory_limit() and full.cost.seconds <= MAX_SECONDS
    found = tasks, full
    if fits(full) or (is_possible and not is_open):
        return found
    fewest = _GRID_LEVELS[-1] if problem.season.reviews else math.inf
    if math.prod(min(each.states.shape[-1], fewest) for each in products) > _OWN_GRID_ENTRIES / 100:
        return found  # too many products for any grid
    spans = [
        _span(x) if own.grid.adaptive else None for x, own in zip(tasks, products, strict=True)
    ]
    for prices, levels in zip(_GRID_PRICES, _GRID_LEVELS, strict=True):
        coarse = []
        for task, span in zip(tasks, spans, strict=True):
            if span:
                task = _with_prices(task, *span, prices)
            if problem.season.reviews and not task.stock_levels:
                task = replace(task, stock_levels=levels)
            coarse.append(task)
        found = coarse, JointMDP(problem, _discretised(problem, coarse))
        if fits(found[1]):
            break
    return found


def _span(task: Task) -> tuple[float, float]:
    """The prices that matter to a product, from its optimum with all its buyers to itself.

    With fewer buyers it has more stock left. So they reach from the least that it asks at any
    stock, up to the most that it asks at a likely one.
    """
    policy, low, high = _solved(task, find_solver(DEFAULT)).policy, math.inf, 0.0
    stocked = np.arange(1, policy.states.inventories)  # with the opening memory
    for periods_left, mass, _ in occupancy(policy, task.market):
        likely = np.flatnonzero((mass > _LIKELY * mass.max()) & (policy.states.stocks > 0))
        if periods_left and len(likely):
            low = min(low, policy.offers(periods_left, stocked).min())
            high = max(high, policy.offers(periods_left, likely)[:, 0].max())
    return (min(low, high), high) if high else (1.0, 1.0)


def _with_prices(task: Task, low: float, high: float, count: int) -> Task:
    """With about `count` round prices, which reach from `low` to `high`."""
    step = _round(max(high - low, high / 10) / count, _DIGITS)
    ends = Limits(min_price=step * math.floor(low / step), max_price=step * math.ceil(high / step))
    problem = task.problem.constrained(FixedLimits("the range's grid", ends))
    return replace(task, problem=problem, price_step=step)


def _what_it_loses(task: Task, coarse: Task) -> list[str]:
    """A warning on a product's grids, with what they lose when it has all its buyers to itself."""
    changes = []
    if coarse.price_step != task.price_step:
        changes.append(f"{_STEPS} {coarse.price_step:g}.")
    if coarse.states.levels != task.states.levels:
        changes.append(f"The range can afford {coarse.states.shape[-1]} levels of its stock.")
    if not changes:
        return []
    best, found = (_solved(each, find_solver(DEFAULT)).revenue for each in (task, coarse))
    loss = max(best - found, 0) / (abs(best) or 1)
    return [f"{' '.join(changes)} On its own, the product would lose {loss:.2%} by that."]


def _why_not_decomposed(problem: Problem, products: Sequence[DiscreteProblem]) -> str | None:
    if not problem.season.reviews:
        days = "" if problem.days else "a season in days and "
        return f"The decomposition, which takes large ranges, needs {days}review_days."
    for item, each in zip(problem.items, products, strict=True):
        reason, names = _DECOMPOSABLE.refusal(each.traits), each.rules.those(_sees_single_sales)
        if names and not reason:
            reason = (
                f"The decomposition cannot handle {names}: it takes rules on the announced price "
                "and caps on discounts, not rules on single sales."
            )
        if reason:
            return f'promotional "{item.name}": {reason}'
    return None


def _sees_single_sales(rule: Any) -> bool:
    pays_for_sales = any(np.ptp(x.announcement, axis=-1).any() for x in rule.amounts.values())
    return pays_for_sales or any(table.tells_apart for table in rule.tables)


def _round_step(product: DiscreteProblem) -> float:
    """The decomposition's price step."""
    limits = product.grid.limits
    high = min(product.grid.useful[1], limits.max_price) or 1.0
    return _round(min(high / _PRICES, (limits.max_price - limits.min_price) / 8 or math.inf))


def _round(most: float, digits: Sequence[float] = (1, 2, 5)) -> float:
    """The greatest number up to `most` that is one of the `digits` times a power of ten."""
    power = 10.0 ** math.floor(math.log10(most))
    return power * max(each for each in digits if each * power <= most * (1 + 1e-9))


def _relaxed(
    problem: Problem, tasks: Sequence[Task], solver: ArraySolver, notes: list[list[str]]
) -> tuple[LookAhead, float]:
    """The look-ahead policy, and the upper bound. The solver's warnings are added to `notes`."""
    relaxation = Relaxation(problem)
    links = sum(map(len, relaxation.streams))
    require_memory(
        RUNS * (2000.0 * len(tasks) + 300 * links),  # to simulate the policy
        f"Decomposing {len(tasks):,} products with {links:,} overlaps",
        "Split the range into departments that share few buyers.",
    )

    def charged(fees: Floats) -> list[Task]:
        return [replace(x, problem=relaxation.charged(j, fees)) for j, x in enumerate(tasks)]

    # Any positive fee gives a product the same actions.
    action_sets = [discretised(task).action_set for task in charged(1e-9 * relaxation.has_fee)]
    fees = search_fees(relaxation, action_sets)
    own_fees = [fees[:, streams] for streams in relaxation.streams]

    # A problem has one offer cost for the whole season, so a product is solved with its mean fees.
    relaxed = charged(np.average(fees, axis=0, weights=relaxation.buyers + 1e-300))
    solvers = [solver] * len(tasks)
    found = in_parallel(_solved_and_bounded, relaxed, solvers, relaxation.markets, own_fees)
    results, options, bounds = zip(*found, strict=True)
    for own, result in zip(notes, results, strict=True):
        own += result.details.get("warnings", ())
    policy = LookAhead(relaxation, _separate(problem, relaxed, results), options)
    return policy, sum(bounds) + relaxation.seller_value(fees)[0]


def _decomposed(
    problem: Problem, tasks: Sequence[Task], solver: ArraySolver, notes: list[list[str]]
) -> tuple[AssortmentPolicy, dict[str, Any]]:
    """The better of two policies, and the details."""
    policy, bound = _relaxed(problem, tasks, solver, notes)
    estimate = policy.simulate()
    details = {
        "policy": "look-ahead",
        "standard_error": estimate.standard_error,
        "upper_bound": bound,
    }
    if policy.relaxation.rung.any():  # a regular price moves
        return policy, details

    # Where the assignment hardly needs to move, prices that are solved for it can earn more.
    winners = estimate.offered.argmax(axis=1)
    assigned = [_with_audiences_won(x, problem, j, winners) for j, x in enumerate(tasks)]
    fixed = _separate(problem, assigned, in_parallel(_solved, assigned, [solver] * len(tasks)))
    if fixed.value(problem.periods, fixed.start) <= estimate.totals.revenue:
        return policy, details
    return fixed, details | {"policy": "fixed assignment", "standard_error": 0.0}


def _solved(task: Task, solver: Any) -> SolverResult:
    if reason := solver.refusal(task):
        raise UnsupportedError(reason)
    return solver.solve(task)


def _solved_and_bounded(
    task: Task, solver: ArraySolver, free: Market, fees: Floats
) -> tuple[SolverResult, Options, float]:
    """A product's solution and `Options`, and its bound in the `free` market with these fees."""
    product = discretised(replace(task, stock_levels=None))  # a small stock has a tighter bound so
    return _solved(task, solver), Options.of(product.action_set), upper_bound(product, free, fees)


def _separate(problem: Problem, tasks: Sequence[Task], results: Sequence[SolverResult]) -> Separate:
    policies, values = [x.policy for x in results], [x.values for x in results]
    return Separate(problem, [each.problem for each in tasks], policies, values)


def _with_audiences_won(task: Task, problem: Problem, item: int, winners: Any) -> Task:
    """A product's task, without visits from the contested audiences that another has won."""
    contested, regular = problem.contested(), []
    for each, k in zip(task.problem.regular, problem.audiences(item), strict=True):
        is_lost = contested[k] and winners[k] != item
        regular.append(each.replace(visits_per_day=0) if is_lost else each)
    return replace(task, problem=task.problem.replace(regular=regular))
