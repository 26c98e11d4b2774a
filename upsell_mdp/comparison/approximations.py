"""Cheaper problems that can stand for a row of a comparison. Each list has the closest first."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from upsell_mdp.arrays.review_grid import price_grid
from upsell_mdp.errors import UpsellError
from upsell_mdp.model.constraint import NO_LIMITS, FixedLimits, Limits, by_name
from upsell_mdp.model.formulation import Structure
from upsell_mdp.solvers.static.fluid import may_be_paid
from upsell_mdp.solvers.task import Task

_PRICE_STEPS = (0.005, 0.01, 0.02)  # of a typical price; the loss goes with their square


def coarser_grids(task: Task) -> Iterator[tuple[Task, str]]:
    """The task on round price steps, each with its note. None if the user chose the prices."""
    if task.price_step or task.limits.ladder is not None or not task.market.stock:
        return
    try:
        grid = price_grid(task.market, task.limits)
    except UpsellError:
        return
    typical = grid.revenue and np.clip(grid.revenue / task.market.stock, *grid.useful)
    for step in sorted({float(f"{share * typical:.1g}") for share in _PRICE_STEPS} - {0.0}):
        yield replace(task, price_step=step), f"To save time, prices are in steps of {step:g}."


def finer_ladders(task: Task, ladder: Sequence[float]) -> Iterator[tuple[Task, str]]:
    """The task on `ladder`, with a rung more at either end and each gap cut into equal parts."""
    gaps = np.diff(ladder) if len(ladder) > 1 else [ladder[0] / 4]
    rungs = [max(ladder[0] - gaps[0], 0), *ladder, ladder[-1] + gaps[-1]]
    for parts in (8, 4, 2):
        places = np.arange((len(rungs) - 1) * parts + 1) / parts
        finer = FixedLimits("limits", Limits(np.interp(places, range(len(rungs)), rungs).tolist()))
        yield (
            replace(task, problem=task.problem.constrained(finer)),
            f"To save time, a ladder {parts} times as fine stands in for continuous prices.",
        )


def relaxations(task: Task) -> Iterator[tuple[Task, str]]:
    """The task without its rules, and without any constraint, each with what it leaves out.

    Their optima bound the task's from above. There are none if a rule may pay a reward.
    """
    if may_be_paid(task):
        return
    rules = [name for name, each in by_name(task.constraints).items() if each in task.rules]
    for limits, dropped in (task.limits, " and ".join(rules)), (NO_LIMITS, "the constraints"):
        problem = task.problem.replace(constraints=[FixedLimits("limits", limits)])
        yield replace(task, problem=problem, formulation=Structure.of(task.formulation)), dropped
