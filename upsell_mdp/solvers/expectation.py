"""A constraint in expectation: its Lagrange multiplier, and the draw between two policies.

Paying a multiplier for each unit measured gives an ordinary MDP, whose optimum measures the more
the higher the multiplier. At the shadow price two policies are optimal, one on either side of the
target. Drawing one of them at the start, with the right probability, meets it exactly.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.errors import InfeasibleError
from upsell_mdp.model import checks
from upsell_mdp.model.constraint import ExpectationConstraint, by_name
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.formulation import deepest_multiple
from upsell_mdp.model.market import Market
from upsell_mdp.model.policy import StoredPolicy
from upsell_mdp.solvers.evaluation import MEASURED, is_money, policy_values, season_totals
from upsell_mdp.solvers.result import SolverResult, Values
from upsell_mdp.solvers.task import Task

_GAP, _THINNED_GAP = 1e-11, 1e-6  # between the bounds on the optimum, relative to it
_MET = 1e-11  # relative to the target
_MOST_SOLVES = 60
_EXTREME = 1e8  # a multiplier, in prices per unit measured, at which revenue hardly counts


class Bracket(NamedTuple):
    """Policies that are optimal at the shadow price. Their values are still the Lagrangian's."""

    plans: Sequence[SolverResult]
    shadow_price: float


class _Trial(NamedTuple):
    multiplier: float
    plan: SolverResult
    revenue: float
    excess: float
    """By how much it passes the target."""


class Unreachable(InfeasibleError):
    """No policy measures more than `highest`."""

    highest: float


def _expectations(task: Task) -> dict[str, ExpectationConstraint]:
    named = by_name(task.constraints).items()
    return {name: each for name, each in named if isinstance(each, ExpectationConstraint)}


def target_refusal(task: Task) -> str | None:
    """Why the task's constraints in expectation cannot be met this way, or None."""
    names = list(_expectations(task))
    if len(names) > 1:
        return (
            f"{' and '.join(names)} all hold in expectation, and a problem can have only one such."
        )
    has_discount = deepest_multiple(task.formulation) and task.problem.regular
    if names and has_discount and not (task.limits.ladder or task.commitment):
        return (
            f"{names[0]} holds in expectation, and with {task.formulation.name}'s static discount "
            "that needs a price_ladder: the search cannot follow the edge that it draws."
        )
    return None


@dataclass(frozen=True)
class Expectation:
    """A constraint in expectation, in the market that is optimised for."""

    name: str
    constraint: ExpectationConstraint
    market: Market
    least: float

    @classmethod
    def of(cls, task: Task) -> "Expectation | None":
        """The task's constraint in expectation, if it has one."""
        for name, each in _expectations(task).items():
            least = checks.number(each.least(task.market.stock), name=f"{name}: `least`")
            return cls(name, each, task.market, least)
        return None

    def is_met(self, total: float, slack: float = 1e-8) -> bool:
        """Whether an expected sum reaches the target, to within a relative `slack`."""
        return total >= self.least - slack * abs(self.least)

    def describe(self, total: float) -> str:
        """An expected sum in the constraint's words."""
        return self.constraint.describe(total, self.market.stock)

    def unreachable(self, highest: float) -> Unreachable:
        """The error that gives the highest sum that can be reached."""
        error = Unreachable(
            f"{self.name} asks for {self.describe(self.least)}, and the best that can be reached "
            f"is {self.describe(highest)}.\nLower the target, or allow lower prices."
        )
        error.highest = highest
        return error

    def _trial(self, multiplier: float, plan: SolverResult) -> _Trial:
        totals = season_totals(plan.policy, self.market)
        excess = totals.pop(MEASURED, 0.0) - self.least
        revenue = sum(amount for key, amount in totals.items() if is_money(key))
        return _Trial(
            multiplier, plan, revenue, 0 if self.is_met(self.least - abs(excess), _MET) else excess
        )

    def bracket(self, solve: Callable[[float], SolverResult]) -> Bracket:
        """Find the shadow price. `solve` gives the optimum at a multiplier."""
        low = self._trial(0.0, solve(0.0))
        if low.excess >= 0:
            return Bracket([low.plan], 0.0)
        opening = low.plan.policy.offers(self.market.periods, low.plan.policy.states.openings)
        size = max(abs(low.revenue), float(opening[0, 0])) or 1.0
        scale = size / max(abs(self.least), abs(self.least + low.excess))
        for factor in (0.5, 2, _EXTREME):
            if (high := self._trial(factor * scale, solve(factor * scale))).excess >= 0:
                break
            low = high
        else:
            raise self.unreachable(self.least + high.excess)
        accuracy, interpolate = _THINNED_GAP if np.any(low.plan.loss) else _GAP, True
        for _ in range(_MOST_SOLVES):
            # Where their Lagrangians cross, both equal the revenue of the draw between them.
            crossing = (low.revenue - high.revenue) / (high.excess - low.excess)
            drawn = low.revenue + crossing * low.excess
            bound = min(each.revenue + each.multiplier * each.excess for each in (low, high))
            if bound - drawn <= accuracy * size or not low.multiplier < crossing < high.multiplier:
                break
            # The secant is quicker while the measure rises smoothly; the crossing ends exactly.
            share, multiplier = low.excess / (low.excess - high.excess), crossing
            if interpolate and high.multiplier < _EXTREME * scale:
                multiplier = low.multiplier + share * (high.multiplier - low.multiplier)
            trial = self._trial(multiplier, solve(multiplier))
            interpolate = abs(trial.excess) < 0.3 * min(-low.excess, high.excess)
            low, high = (trial, high) if trial.excess < 0 else (low, trial)
        return Bracket([low.plan, high.plan], max(crossing, 0.0))

    def mixed(self, bracket: Bracket) -> SolverResult:
        """The draw between a bracket's policies that just meets the target, valued truly."""
        trials = sorted((self._trial(0, each) for each in bracket.plans), key=lambda t: t.excess)
        low, high = trials[0], trials[-1]
        draws = [(1.0, high if low.excess < 0 else low)]
        if low.excess < 0 < high.excess:
            chance = low.excess / (low.excess - high.excess)
            draws = sorted([(chance, high), (1 - chance, low)], key=lambda each: -each[0])
        plans = [trial.plan for _, trial in draws]
        values = np.hstack([self._true_values(each) for each in plans])
        policy = _drawn(self.name, [each.policy for each in plans], [chance for chance, _ in draws])
        details = {
            "target": self.name,
            "target_shadow_price": float(bracket.shadow_price),
            "draw_probabilities": policy.states.opening_probabilities,
        }
        return replace(
            plans[0], policy=policy, values=Values(values, self.market.periods), details=details
        )

    def _true_values(self, plan: SolverResult) -> Floats:
        feasible = plan.values.table() > -np.inf
        return np.where(feasible, policy_values(plan.policy, self.market).table(), -np.inf)


def _drawn(name: str, policies: Sequence[Any], chances: list[float]) -> StoredPolicy:
    """One policy, whose memory also has the number of the plan that was drawn, from 1."""
    first, *others = policies
    if not others:
        return first
    (second,), states = others, first.states
    memories = tuple({**each, name: plan} for plan in (1, 2) for each in states.memories)
    after = [
        (
            np.zeros((*each.choice.shape, 1, 2), np.int32)
            if each.next_memory is None
            else each.next_memory
        )
        + plan * len(states.memories)
        for plan, each in enumerate(policies)
    ]
    return StoredPolicy(
        replace(
            states,
            memories=memories,
            draw=tuple(zip((0, len(states.memories)), chances, strict=True)),
        ),
        np.vstack([first.menu, second.menu]),
        np.hstack([first.choice, second.choice + len(first.menu)]),
        np.hstack(after),
        {
            key: np.hstack([each, second.rule_amounts[key]])
            for key, each in first.rule_amounts.items()
        },
    )
