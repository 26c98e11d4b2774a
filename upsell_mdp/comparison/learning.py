"""What learning is worth, when the level of traffic is uncertain.

Four policies, each of which uses more of it: ignoring the error, solving again at each review as if
the posterior mean were certain, planning to learn, and knowing the level from the start.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from upsell_mdp.errors import UpsellError
from upsell_mdp.model.belief import known_levels
from upsell_mdp.model.capacity import BUDGET, TOO_LONG
from upsell_mdp.model.constraint import FixedLimits, Limits
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.formulation import is_static
from upsell_mdp.model.policy import Effects, Policy
from upsell_mdp.model.states import States
from upsell_mdp.model.traits import Trait
from upsell_mdp.solvers.choice import seconds
from upsell_mdp.solvers.encoder import Encoder
from upsell_mdp.solvers.evaluation import expected_revenue
from upsell_mdp.solvers.solver import Solver
from upsell_mdp.solvers.task import Task
from upsell_mdp.solving import optimise

_IGNORING, _SOLVING_AGAIN = "ignoring the error", "solving again at each review"
_PLANNING, _KNOWING = "planning to learn", "knowing the level"


def learning_table(task: Task, solver: Solver, revenue: float, price: float) -> pd.DataFrame:
    """The four rows. `revenue` and `price` are those of the task's own optimum."""
    rows = {_PLANNING: (revenue, price, "")}
    try:
        certain = optimise(_at_level(task, 1.0), solver)
        rows[_IGNORING] = expected_revenue(certain.plan.policy, task.market), certain.price, ""
        rows |= _by_level(task, solver, certain.price)
        note = f"Left out. {TOO_LONG}"
    except UpsellError as error:
        note = str(error).splitlines()[0]
    if any(rows[name][0] > revenue * (1 + 1e-9) for name in {_IGNORING, _SOLVING_AGAIN} & {*rows}):
        rows[_PLANNING] = revenue, price, "Its coarser grids lose more than learning gains here."
    names = _IGNORING, _SOLVING_AGAIN, _PLANNING, _KNOWING
    records = [(name, *rows.get(name, (math.nan, math.nan, note))) for name in names]
    return pd.DataFrame(records, columns=["policy", "expected_revenue", "price", "note"])


def _at_level(task: Task, level: float) -> Task:
    """The task for someone who is sure that traffic is `level` times the forecast."""
    own, *others = (
        each.replace(visits_per_day=np.multiply(each.visits_per_day or 0.0, level))
        for each in task.problem.products
    )
    problem = task.problem.replace(promotional=own, regular=others, forecast_error=0)
    return replace(task, problem=problem)


def _by_level(task: Task, solver: Solver, price: float) -> dict[str, tuple[float, float, str]]:
    """The two rows that need the optimum at many levels; none if that would take too long."""
    # The level 1 has no weight, but it is the posterior mean at the opening, so it must be there.
    levels, weights = zip(*sorted([*known_levels(task.market), (1.0, 0.0)]), strict=True)
    encoder = Encoder(task)
    common = replace(task, stock_levels=len(encoder.states.stock_levels) + 1)
    if encoder.states.levels is not None:
        common = replace(task, stock_levels=task.stock_levels or 2 * len(encoder.states.levels))
    if Trait.MEMORY in task.traits and not task.limits.ladder:  # all must remember the same prices
        prices = FixedLimits("prices", Limits(encoder.grid.prices.tolist()))
        common = replace(common, problem=task.problem.constrained(prices))
    if len(levels) * seconds(_at_level(common, 1.0), solver) > BUDGET:
        return {}
    solutions = [optimise(_at_level(common, level), solver) for level in levels]
    knowing = sum(w * each.expected_revenue for w, each in zip(weights, solutions, strict=True))
    again = math.nan, math.nan, "It needs prices that can change, and no constraint in expectation."
    if not (is_static(task.formulation) or Trait.EXPECTATION in task.traits):
        policies = [each.plan.policy for each in solutions]
        policy = _AtPosteriorMean(policies, np.array(levels), encoder.states)
        again = expected_revenue(policy, task.market), price, ""
    return {_SOLVING_AGAIN: again, _KNOWING: (knowing, math.nan, "")}


class _AtPosteriorMean(Policy):
    """In each state, the policy for the known level that is nearest to the posterior mean."""

    def __init__(self, policies: list[Policy], levels: Floats, states: States) -> None:
        self._policies, self._cuts = policies, np.sqrt(levels[1:] * levels[:-1])
        own = policies[0].states
        grid = states.levels if own.levels else None  # a rule may need every level
        self.states = replace(own, levels=grid, belief=states.belief)

    def _by_policy(self, periods_left: int, state: Ints) -> tuple[list[tuple[Policy, Ints]], Ints]:
        """Each policy with its own states for some of these, and the order that undoes that."""
        states, own = self.states, self._policies[0].states
        assert states.belief is not None
        stock, exposure = states.stock_in(state), states.exposure_in(state, periods_left)
        which = np.searchsorted(
            self._cuts, states.belief.posterior(states.stock - stock, exposure)[0]
        )
        theirs = state // states.inventories * own.inventories + own.level_of(stock)
        groups = [(self._policies[n], theirs[which == n]) for n in np.unique(which)]
        return groups, np.argsort(np.argsort(which, kind="stable"))

    def offers(self, periods_left: int, state: Ints) -> Floats:
        groups, order = self._by_policy(periods_left, state)
        return np.concatenate([policy.offers(periods_left, own) for policy, own in groups])[order]

    def effects(self, periods_left: int, state: Ints) -> Effects:
        groups, order = self._by_policy(periods_left, state)
        parts = [policy.effects(periods_left, own) for policy, own in groups]
        return {key: np.concatenate([each[key] for each in parts])[order] for key in parts[0]}
