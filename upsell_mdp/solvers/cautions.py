"""The warnings that follow from a task alone, whatever its answer."""

import numpy as np

from upsell_mdp.mdp.asking import misspellings, unused
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.cautions import assumption_warnings
from upsell_mdp.model.constraint import Constraint
from upsell_mdp.model.formulation import Formulation, has_parameters, is_static
from upsell_mdp.model.market import arrivals
from upsell_mdp.model.parameters import unfixed
from upsell_mdp.solvers.solver import Solver, Task

NOBODY = (
    "At some times nobody can arrive. Every price ties then, and the lowest allowed one is shown: "
    "it is not advice."
)


def cautions(task: Task, solver: Solver) -> list[str]:
    """Those on its assumptions, its rules, the solver's options, and times without shoppers."""
    # A fit's segments are not meant to meet the paper's assumptions.
    notes = [] if task.problem.fitted else assumption_warnings(task.problem)
    notes += [*misspelt(task), *unused_options(task, solver)]
    return notes + [NOBODY] * (not task.formulation.static_price and _idle(task))


def _idle(task: Task) -> bool:
    """Whether some period has no shopper for any product."""
    busy, starts = arrivals(task.problem).sum(axis=1), task.market.season.start_times
    return not (np.add.reduceat(busy, starts) if len(busy) > 1 else busy).all()


def needless_options(task: Task) -> list[str]:
    """A warning for each option that this very task leaves nothing to do."""
    formulation, notes = task.formulation, []
    if task.price_step and task.limits.ladder:
        notes.append("price_step is not used: the prices come from the ladder.")
    elif task.price_step and formulation.static_price and formulation.discount_multiples:
        notes.append("price_step is not used: static prices are kept to static_price_step.")
    if task.stock_levels and Trait.REVIEWS not in task.traits:
        notes.append("stock_levels is not used: only a season with review_days has a stock grid.")
    if task.static_price_step and not is_static(formulation):
        notes.append(f"static_price_step is not used: {formulation.name} has no static price.")
    return notes


def misspelt(task: Task) -> list[str]:
    """A warning for each method or setting of the task's rules that nothing will read."""
    own = unfixed(task.formulation)
    rules = [*((each, Constraint) for each in task.constraints), (own, Formulation)]
    notes = [text for rule in rules for text in (*misspellings(*rule), *unused(*rule))]
    if _fixes_nothing(own):
        notes.append(
            f"{own.name}: `fix` is not used: it needs a method `parameters(self, problem)`."
        )
    return notes


def _fixes_nothing(formulation: Formulation) -> bool:
    return type(formulation).fix is not Formulation.fix and not has_parameters(formulation)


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
