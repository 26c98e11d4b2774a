"""A large range between reviews, by Lagrangian decomposition.

1. `relaxation` lets every product have any audience, for a fee, and `fees` searches for the fees.
2. The chosen solver solves each product with them, and `bound` bounds its optimum from above.
3. `look_ahead` makes a feasible policy from the products' values, and simulates it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from upsell_mdp.checks import Cost, work_seconds
from upsell_mdp.dtypes import Floats
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.traits import FastPath, Trait
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.range_solution import DECOMPOSITION, RangeSolution
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.assortment import bound, fees, look_ahead
from upsell_mdp.solvers.assortment.joint import discretised
from upsell_mdp.solvers.assortment.policy import RANGE, Separate
from upsell_mdp.solvers.assortment.products import (
    in_parallel,
    merged_warnings,
    solved,
    solving_seconds,
)
from upsell_mdp.solvers.assortment.relaxation import Relaxation
from upsell_mdp.solvers.solver import Solver, Task

_DECOMPOSITION = FastPath(
    "The decomposition", {*RANGE.handles} - {Trait.DEMAND, Trait.DECISION_RULE}
)
_PRICES = 25  # with no ladder or step, the decomposition's step is at most the top price over this


def decomposition_refusal(problem: Problem, products: Sequence[DiscreteProblem]) -> str | None:
    """Why the decomposition cannot take a range, or None."""
    if not problem.season.reviews:
        days = "" if problem.days else "a season in days and "
        return f"The decomposition, which takes large ranges, needs {days}review_days."
    for item, each in zip(problem.items, products, strict=True):
        if reason := _DECOMPOSITION.refusal(each.traits):
            return f'promotional "{item.name}": {reason}'
        if names := each.rules.those(
            lambda rule: (
                any(table.tells_apart for table in rule.tables)
                or any(np.ptp(x.announcement, axis=-1).any() for x in rule.amounts.values())
            )
        ):
            return (
                f'promotional "{item.name}": The decomposition cannot handle {names}: it takes '
                "rules on the announced price and caps on discounts, not rules on single sales."
            )
    return None


def _relaxed(
    task: Task, solver: Solver, free: Market, amounts: Floats
) -> tuple[Solution, Any, float]:
    """A product's solution with its mean fees, its `discount_options`, and a bound on V_j(f).

    The bound is for the market that is `free` of fees, with the fees' `amounts` at each review.
    """
    product = discretised(task)
    return (
        solved(task, solver),
        look_ahead.discount_options(product.action_set),
        bound.upper_bound(product, free, amounts),
    )


def decomposed(
    problem: Problem, tasks: Sequence[Task], products: Sequence[DiscreteProblem], solver: Solver
) -> RangeSolution:
    """Find the fees, solve and bound each product with them, and value the look-ahead."""
    relaxation, steps, notes = Relaxation(problem), [], []
    for task, each in zip(tasks, products, strict=True):
        steps.append(step := _round_step(each) if each.grid.adaptive else task.price_step)
        note = f"With no price_ladder or --price-step, prices are multiples of {step or 0:g}."
        notes.append([note] * each.grid.adaptive)

    def charged(amounts: Floats) -> list[Task]:
        return [
            replace(task, problem=relaxation.charged(j, amounts), price_step=step)
            for j, (task, step) in enumerate(zip(tasks, steps, strict=True))
        ]

    typical = charged(1e-9 * relaxation.has_fee)  # any positive fee gives the same actions
    action_sets = [discretised(x).action_set for x in typical]
    seconds = sum(solving_seconds(task, solver) for task in typical)
    seconds += sum(
        _bound_seconds(x, len(y.prices)) for x, y in zip(typical, action_sets, strict=True)
    )
    _require_capacity(relaxation, seconds)
    found = fees.search_fees(relaxation, action_sets)
    weights = relaxation.buyers + 1e-300
    jobs = [
        (task, solver, relaxation.markets[j], found[:, relaxation.streams[j]])
        for j, task in enumerate(charged(np.average(found, axis=0, weights=weights)))
    ]
    parts, options, bounds = zip(*in_parallel(_relaxed, jobs, seconds), strict=True)
    policy = look_ahead.LookAhead(relaxation, parts, options)
    _, error, offered = policy.estimate
    details = {
        "policy": "look-ahead",
        "standard_error": error,
        "upper_bound": sum(bounds) + relaxation.seller_value(found)[0],
        "own_grid": any(notes),
    }
    warnings = merged_warnings(
        problem, [[*own, *x.warnings] for own, x in zip(notes, parts, strict=True)]
    )
    solution = RangeSolution(problem, solver.name, DECOMPOSITION, policy, warnings, details)
    if relaxation.rung.any():  # a regular price moves
        return solution
    # Where the assignment hardly needs to move, prices that are solved for it can earn more.
    fixed = [
        (_with_fixed_audiences(x, problem, j, offered), solver)
        for j, x in enumerate(charged(0 * found[0]))
    ]
    other = Separate.of(problem, in_parallel(solved, fixed, seconds))
    if other.value(problem.periods, other.start) <= solution.expected_revenue:
        return solution
    details = details | {"policy": "fixed assignment", "standard_error": 0.0}
    return replace(solution, policy=other, details=details)


def _require_capacity(relaxation: Relaxation, solving: float) -> None:
    """Refuse the work if it is past the limits. `solving` is the products' own seconds."""
    products, links = len(relaxation.streams), sum(map(len, relaxation.streams))
    steps = relaxation.problem.periods * (fees.STEPS * 60 * products + look_ahead.RUNS * links / 3)
    memory = look_ahead.RUNS * (2000.0 * products + 300 * links)
    Cost(memory, solving + work_seconds(steps=steps)).require(
        f"Decomposing {products:,} products with {links:,} overlaps",
        "Use fewer reviews or shorter ladders, count large stocks in lots, or split the range "
        "into departments that share few buyers.",
    )


def _with_fixed_audiences(task: Task, problem: Problem, item: int, offered: Floats) -> Task:
    """A product's task, without visits from the audiences that are more often offered another."""
    contested = problem.contested()
    pairs = zip(task.problem.regular, problem.audiences(item), strict=True)
    regular = [
        x.replace(visits_per_day=0) if contested[k] and offered[k].argmax() != item else x
        for x, k in pairs
    ]
    return replace(task, problem=task.problem.replace(regular=regular))


def _round_step(product: DiscreteProblem) -> float:
    """A price step of 1, 2 or 5 times a power of ten."""
    limits = product.grid.limits
    high = min(product.grid.useful[1], limits.max_price) or 1.0
    wanted = min(high / _PRICES, (limits.max_price - limits.min_price) / 8 or math.inf)
    power = 10.0 ** math.floor(math.log10(wanted))
    return power * max(each for each in (1, 2, 5) if each * power <= wanted * (1 + 1e-9))


def _bound_seconds(task: Task, prices: int) -> float:
    """The time of `bound.upper_bound`. A matrix product does 50 multiplications an operation."""
    market, demand = task.market, task.market.offer_rates().sum()
    steady = market.is_steady(market.periods) and not market.holding_cost
    stretches = prices * (market.periods if steady else market.duration)
    demand = demand if steady else demand * market.periods / market.duration
    knots = math.sqrt(demand) / bound.SPACING + 50
    return work_seconds(stretches * knots * market.stock * (demand / 50 + 5), stretches * 50)
