"""What the reference methods share: the static choices on a ladder, and targets by duality."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.model.constraint import ExpectationConstraint
from upsell_mdp.model.formulation import StaticDecision, deepest_multiple
from upsell_mdp.solvers.solver import Task

_MET = 1e-10  # relative to the revenue, and to the target
_MOST_STEPS = 60  # for each constraint; a tiny problem has few policies, and needs about ten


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


def least_measures(task: Task) -> list[float]:
    """What each of the task's constraints in expectation asks for."""
    targets = (each for each in task.rules if isinstance(each, ExpectationConstraint))
    return [float(each.least(task.market.supply)) for each in targets]


def best_revenue(task: Task, solve: Callable[[Any], Any], above: float = -math.inf) -> float:
    """The optimum, with any draw between policies; -inf if the constraints cannot be kept.

    It is the least L(m) = max over policies of revenue + m . (measures - least), for m >= 0. Each
    policy gives a plane below L, and the lowest point above all planes so far is the next m
    (Kelley's method). The bound on m grows for as long as it binds.

    Args:
        task: It may have constraints in expectation.
        solve: For multipliers m, or None: the highest revenue + m . measures, and those measures.
            With one constraint, both are plain numbers.
        above: The search stops once the optimum is known to be no higher than this.
    """
    if not len(least := np.array(least_measures(task))):
        return float(solve(None)[0])

    def plane(m: Floats) -> tuple[float, Floats]:
        objective, measures = solve(m if len(m) > 1 else float(m[0]))
        excess = np.where(np.abs(measures - least) <= _MET * np.abs(least), 0.0, measures - least)
        return objective - m @ (measures + 0 * least), excess

    planes = [plane(0 * least)]
    if (planes[0][1] >= 0).all() or (lowest := planes[0][0]) <= above:
        return float(planes[0][0])
    from scipy.optimize import linprog

    size = max(abs(lowest), task.limits.ladder[-1] if task.limits.ladder else 0) or 1.0
    sizes = np.maximum(np.abs(least), np.abs(planes[0][1]))
    unit, most = size / np.where(sizes > 0, sizes, 1.0), 1.0
    for _ in range(_MOST_STEPS * len(least)):
        found = linprog(
            np.append(0 * least, 1),
            [[*excess * unit / size, -1] for _, excess in planes],
            [-revenue / size for revenue, _ in planes],
            bounds=[(0, most)] * len(least) + [(None, None)],
            options={f"{side}_feasibility_tolerance": _MET for side in ("primal", "dual")},
        )
        planes.append(plane(m := found.x[:-1] * unit))
        lowest = min(lowest, planes[-1][0] + m @ planes[-1][1])
        if lowest <= above:
            break
        if lowest - size * found.fun <= _MET * size * (1 + found.x[:-1].sum()):
            if found.upper.marginals.min() > -_MET:
                break
            if (most := 30 * most) > 1e7:
                return -math.inf
    return float(lowest)
