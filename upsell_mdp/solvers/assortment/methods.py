"""The two methods for coupled products, and the choice between them.

A small assortment is one exact MDP (`joint`). A large one between reviews is decomposed:

1. `relaxation` lets every product have any audience for a fee, and searches for the fees.
2. The chosen solver solves each product with them, and its optimum is bounded from above.
3. `look_ahead` makes a feasible policy from the products' values, and simulates it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.checks import SECONDS_PER_OPERATION, Cost, memory_limit, require_memory
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError, UnsupportedError, UpsellError
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.traits import FastPath, Trait
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.array_solver import ArraySolver
from upsell_mdp.solvers.assortment.joint import COUPLED, JointMDP, discretised
from upsell_mdp.solvers.assortment.look_ahead import RUNS, LookAhead, Options
from upsell_mdp.solvers.assortment.policy import AssortmentPolicy, Separate
from upsell_mdp.solvers.assortment.relaxation import SPACING, Relaxation, search_fees, upper_bound
from upsell_mdp.solvers.solver import SolverResult, Task, cautions, needless_options

_DECOMPOSABLE = FastPath(
    "The decomposition", {*COUPLED.handles} - {Trait.DEMAND, Trait.DECISION_RULE}
)
_MOST_ENTRIES = 1e9  # in the season's joint matrices, for the exact method to be chosen unasked
_PRICES = 25  # with no ladder or step, the decomposition's step is at most the top price over this
_MANY_PRODUCTS, _MANY_VALUES = 200, 200_000  # from either on, starting workers is worth its cost
_MOST_KEPT = 4_000_000  # values that a solution keeps; its solver guards against a larger policy


class Answer(NamedTuple):
    """What a method found."""

    policy: AssortmentPolicy
    details: dict[str, Any]
    """It has an "upper_bound" unless the method is exact."""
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
    contested = np.array(problem.contested())
    products = [
        for_product(discretised, task, contested[problem.audiences(j)])
        for j, task in enumerate(tasks)
    ]
    joint, refusal = JointMDP(problem, products), _why_not_decomposed(problem, products)
    notes = [needless_options(task) + cautions(task, solver) for task in tasks]
    if exact is None:
        is_small = joint.entries <= _MOST_ENTRIES and joint.cost.memory <= memory_limit() / 4
        exact = is_small or refusal is not None
    if exact:
        joint.cost.require(
            f"One exact MDP for the range, with {joint.states:.3g} states and about "
            f"{joint.actions:.3g} actions,",
            "Use short price ladders or a larger --price-step, fewer products or less stock. "
            + (refusal or "Or use --method decomposition."),
        )
        return Answer(joint.solve(solver), {"states": int(joint.states)}, notes)
    if refusal:
        raise UnsupportedError(refusal)
    stepped = []
    for task, product, own in zip(tasks, products, notes, strict=True):
        step = task.price_step
        if product.grid.adaptive:
            step = _round_step(product)
            own.append(f"With no price_ladder or --price-step, prices are multiples of {step:g}.")
        stepped.append(replace(task, price_step=step))
    policy, details = _decomposed(problem, stepped, solver, notes)
    own_grid = any(each.grid.adaptive for each in products)
    return Answer(policy, details | {"own_grid": own_grid}, notes)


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
    """A price step of 1, 2 or 5 times a power of ten."""
    limits = product.grid.limits
    high = min(product.grid.useful[1], limits.max_price) or 1.0
    wanted = min(high / _PRICES, (limits.max_price - limits.min_price) / 8 or math.inf)
    power = 10.0 ** math.floor(math.log10(wanted))
    return power * max(each for each in (1, 2, 5) if each * power <= wanted * (1 + 1e-9))


def _decomposed(
    problem: Problem, tasks: Sequence[Task], solver: ArraySolver, notes: list[list[str]]
) -> tuple[AssortmentPolicy, dict[str, Any]]:
    """The better of two policies, and the details. The solver's warnings are added to `notes`."""
    relaxation = Relaxation(problem)

    def charged(fees: Floats) -> list[Task]:
        return [replace(x, problem=relaxation.charged(j, fees)) for j, x in enumerate(tasks)]

    # Any positive fee gives a product the same actions.
    action_sets = [discretised(task).action_set for task in charged(1e-9 * relaxation.has_fee)]
    _require_capacity(relaxation, [len(each.prices) for each in action_sets])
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
    estimate = policy.simulate()
    details = {
        "policy": "look-ahead",
        "standard_error": estimate.standard_error,
        "upper_bound": sum(bounds) + relaxation.seller_value(fees)[0],
    }
    if relaxation.rung.any():  # a regular price moves
        return policy, details

    # Where the assignment hardly needs to move, prices that are solved for it can earn more.
    winners = estimate.offered.argmax(axis=1)
    assigned = [_with_audiences_won(x, problem, j, winners) for j, x in enumerate(tasks)]
    fixed = _separate(problem, assigned, in_parallel(_solved, assigned, solvers))
    if fixed.value(problem.periods, fixed.start) <= estimate.totals.revenue:
        return policy, details
    return fixed, details | {"policy": "fixed assignment", "standard_error": 0.0}


def _solved(task: Task, solver: ArraySolver) -> SolverResult:
    if reason := solver.refusal(task):
        raise UnsupportedError(reason)
    return solver.solve(task)


def _solved_and_bounded(
    task: Task, solver: ArraySolver, free: Market, fees: Floats
) -> tuple[SolverResult, Options, float]:
    """A product's solution and `Options`, and its bound in the `free` market with these fees."""
    product = discretised(replace(task, stock_levels=free.stock + 2))  # the bound needs them all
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


def _require_capacity(relaxation: Relaxation, prices: Sequence[int]) -> None:
    """Refuse a decomposition that is past the limits. The bounds' tables are its largest part."""
    products, links = len(relaxation.streams), sum(map(len, relaxation.streams))
    memory, entries = RUNS * (2000.0 * products + 300 * links), 0.0
    for market, count in zip(relaxation.markets, prices, strict=True):
        demand = market.offer_rates().sum()
        table = (demand + math.sqrt(demand) / SPACING + 50) * market.stock  # N and knots, by stock
        memory = max(memory, 50 * table)
        entries += table * count * market.periods * (1 + math.sqrt(demand))
    Cost(memory, entries * SECONDS_PER_OPERATION).require(
        f"Decomposing {products:,} products with {links:,} overlaps",
        "Count large stocks in lots: divide every stock and all visits by 10, say, and the revenue "
        "is then for a tenth. Or use fewer reviews or shorter ladders, or split the range into "
        "departments that share few buyers.",
    )
