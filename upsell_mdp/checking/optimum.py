"""What the reference methods share: the static choices on a ladder, and a target by duality."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.model.constraint import ExpectationConstraint
from upsell_mdp.model.formulation import StaticDecision, deepest_multiple
from upsell_mdp.solvers.task import Task

_GAP, _MET = 1e-12, 1e-10  # relative to the revenue, and to the target
_MOST_STEPS = 60


def ladder_commitments(task: Task) -> list[StaticDecision]:
    """Every static price and discount that the task's ladder can have."""
    limits = task.limits
    deepest = deepest_multiple(task.formulation) if task.problem.regular else 0
    found = (
        StaticDecision(
            price if task.formulation.static_price else None,
            (price - net) / deepest if deepest else 0.0,
        )
        for price in limits.ladder or ()
        for net in dict.fromkeys([price, *limits.upsell_prices(price).tolist()])
        if limits.admit(price, net)
    )
    return list(dict.fromkeys(found))


def least_measure(task: Task) -> float | None:
    """What the task's constraint in expectation asks for, if it has one."""
    targets = (each for each in task.rules if isinstance(each, ExpectationConstraint))
    return next((float(each.least(task.market.supply)) for each in targets), None)


class _Point(NamedTuple):
    revenue: float
    excess: float


def best_revenue(
    task: Task, solve: Callable[[Any], Sequence[float] | np.ndarray], above: float = -math.inf
) -> float:
    """The optimum, with any draw between policies; -inf if the constraints cannot be kept.

    Each policy is a point (measure, revenue), and draws fill their convex hull. The chord between
    two points on either side of the target is raised until no point lies above it.

    Args:
        task: It may have a constraint in expectation.
        solve: For a multiplier m, or None: the highest revenue + m * measure, and its measure.
        above: The search stops once the optimum is known to be no higher than this.
    """
    if (least := least_measure(task)) is None:
        return float(solve(None)[0])

    def point(multiplier: float) -> _Point:
        objective, measure = solve(multiplier)
        excess = 0.0 if abs(measure - least) <= _MET * abs(least) else measure - least
        return _Point(objective - multiplier * measure, excess)

    low = high = point(0.0)
    if low.excess >= 0 or low.revenue <= above:
        return low.revenue
    size = max(abs(low.revenue), task.limits.ladder[-1] if task.limits.ladder else 0) or 1.0
    for multiplier in size / max(abs(least), -low.excess) * 30.0 ** np.arange(7):
        if (high := point(multiplier)).excess >= 0:
            break
        low = high
    else:
        return -math.inf
    for _ in range(_MOST_STEPS):
        slope = (low.revenue - high.revenue) / (high.excess - low.excess)
        drawn, top = low.revenue + slope * low.excess, point(slope)
        bound = top.revenue + slope * top.excess
        if bound <= max(drawn + _GAP * (size + abs(slope * least)), above):
            break
        low, high = (top, high) if top.excess < 0 else (low, top)
    return drawn
