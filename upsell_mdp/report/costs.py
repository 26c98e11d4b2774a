"""Rough running times, in seconds on one ordinary core, from a problem's size alone.

They decide what goes into a report. No clock is read, so a problem gives the same page on every
machine.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from upsell_mdp.arrays.mdp import Arrays
from upsell_mdp.errors import TooLargeError, UpsellError
from upsell_mdp.model.formulation import Commitment, Formulation, is_static
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.states import States
from upsell_mdp.solvers.first_order.solver import refusal
from upsell_mdp.solvers.induction import require_room
from upsell_mdp.solving import Task

TOO_LONG = "It would take too long on a problem of this size."


def solving(task: Task) -> float:
    """The time for `task.solution()`; infinite if it is too large to start."""
    try:
        own = _toolbox(task) if task.solver == "toolbox" else _first_order(task)
        return own + task.ignore_purchase_info * _visiting_every_offer(task.problem)
    except TooLargeError:
        return math.inf
    except UpsellError:
        return 0.0  # it is refused at once


def checking(task: Task) -> float:
    """The time for `cross_check`, apart from the toolbox's solve."""
    first_order = replace(task, solver="first-order")
    passes = 3 if refusal(task.formulation, task.constraints) else 10
    return solving(first_order) + passes * _visiting_every_offer(task.problem)


def comparing(task: Task, formulations: Sequence[Formulation]) -> float:
    """The time for `compare`."""
    problem, given = task.problem, task.problem.constraints
    first = replace(task, formulation=formulations[0], ignore_purchase_info=False)
    rows = [
        replace(task, formulation=each, ignore_purchase_info=blind)
        for each in formulations
        for blind in (False, True)
    ]
    relaxed = [given[:k] + given[k + 1 :] for k in range(len(given))] + [()] * (len(given) > 1)
    rows += [replace(first, problem=problem.replace(constraints=kept)) for kept in relaxed]
    return sum(map(solving, rows))


def simulating(problem: Problem, runs: int) -> float:
    """The time for `simulate`."""
    return problem.periods * (1.2e-4 + 1.5e-7 * runs)


def _offers(problem: Problem) -> int:
    return States.of(problem).size * (1 + len(problem.regular))


def _visiting_every_offer(problem: Problem) -> float:
    return problem.periods * (6e-5 + 4e-8 * _offers(problem))


def _first_order(task: Task) -> float:
    problem, formulation = task.problem, task.formulation
    states, rates = States.of(problem), Market.of(problem).rates
    if states.regular_stock or len(rates) == problem.periods:
        once = 4 * _visiting_every_offer(problem)
    else:
        tables = 1e-3 * np.unique(rates, axis=0).size
        once = problem.periods * (1.5e-5 + 1e-8 * states.size) + tables
    if not formulation.static_price:
        return once
    return once * (15 if formulation.discount_multiples is None else 70)


def _toolbox(task: Task) -> float:
    toolbox, problem, static = task.toolbox(), task.problem, is_static(task.formulation)
    top = toolbox.grid.prices.max(initial=0) if task.formulation.static_price else None
    encoding = toolbox.encode(Commitment(top, 0.0) if static else Commitment())
    require_room(encoding, arrays := Arrays(encoding))
    builds = 1 + np.count_nonzero(np.diff(arrays.schedule))
    steps = problem.periods + 30 * builds
    once = float(5e-9 * encoding.size * steps)
    return 4 * once + 2e-3 * steps * (1 + len(problem.regular) / 10) if static else once
