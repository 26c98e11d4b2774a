"""A constraint in expectation, E[M] >= b, solved through its Lagrangian dual.

    L(mu) = max over policies of E[revenue] + mu (E[M] - b)

Each L(mu) is an ordinary MDP, in which a measured unit pays mu. L is convex and piecewise linear,
and its minimum over mu >= 0 is the constrained optimum. At that mu, the *shadow price*, two
policies are optimal, one on either side of b. A *mixed policy* draws one of them at the start of
the season, with the probability that makes E[M] = b.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from upsell_mdp.errors import InfeasibleError
from upsell_mdp.laws.law import MEASURED, is_money
from upsell_mdp.model import checks
from upsell_mdp.model.constraint import ExpectationConstraint, by_name
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.formulation import deepest_multiple
from upsell_mdp.model.market import Market
from upsell_mdp.model.policy import mixture
from upsell_mdp.model.traits import Trait
from upsell_mdp.solvers.evaluation import policy_values, season_totals
from upsell_mdp.solvers.result import SolverResult, Values
from upsell_mdp.solvers.task import Task

_GAP, _PRUNED_GAP = 1e-11, 1e-6  # the duality gap at which to stop, relative to the revenue
_ROUNDING = 1e-11  # relative to b
_MOST_SOLVES = 60  # it takes about ten; this ends a search that rounding keeps going
_EXTREME = 1e8  # a multiplier, in prices per unit measured, at which revenue hardly counts


class DualSolution(NamedTuple):
    """Policies that are optimal at the shadow price. Their values are still the Lagrangian's."""

    results: Sequence[SolverResult]
    shadow_price: float


class _Trial(NamedTuple):
    multiplier: float
    result: SolverResult
    revenue: float
    excess: float
    """E[M] - b: the slope of L."""


class Unreachable(InfeasibleError):
    """No policy measures more than `highest`."""

    highest: float


def expectation_refusal(task: Task) -> str | None:
    """Why the task's constraints in expectation cannot be solved this way, or None."""
    names = task.traits.get(Trait.EXPECTATION, [])
    if len(names) > 1:
        return (
            f"{' and '.join(names)} all hold in expectation, and a problem can have only one such."
        )
    has_discount = deepest_multiple(task.formulation) and task.problem.regular
    if names and has_discount and not (task.limits.ladder or task.commitment):
        return (
            f"{names[0]} holds in expectation, and with {task.formulation.name}'s static discount "
            "that needs a price_ladder: on continuous prices the best discount lies where the "
            "constraint only just holds, and the search would miss it."
        )
    return None


@dataclass(frozen=True)
class Expectation:
    """A constraint in expectation, in the market that is optimised for. `least` is its b."""

    name: str
    constraint: ExpectationConstraint
    market: Market
    least: float

    @classmethod
    def all_of(cls, constraints: Sequence[Any], market: Market) -> list[Self]:
        """Those among `constraints`."""
        return [
            cls(
                name,
                each,
                market,
                checks.number(each.least(market.supply), name=f"{name}: `least`"),
            )
            for name, each in by_name(constraints).items()
            if isinstance(each, ExpectationConstraint)
        ]

    def holds(self, total: float, slack: float = 1e-8) -> bool:
        """Whether an expected sum reaches b, to within a relative `slack`."""
        return total >= self.least - slack * abs(self.least)

    def describe(self, total: float) -> str:
        """An expected sum in the constraint's words."""
        return self.constraint.describe(total, self.market.supply)

    def unreachable(self, highest: float) -> Unreachable:
        """The error that gives the highest sum that can be reached."""
        error = Unreachable(
            f"{self.name} asks for {self.describe(self.least)}, and the best that can be reached "
            f"is {self.describe(highest)}.\nLower the target, or allow lower prices."
        )
        error.highest = highest
        return error

    def _trial(self, multiplier: float, result: SolverResult) -> _Trial:
        totals = season_totals(result.policy, self.market)
        excess = totals.pop(MEASURED, 0.0) - self.least
        revenue = sum(amount for key, amount in totals.items() if is_money(key))
        is_exact = abs(excess) <= _ROUNDING * abs(self.least)
        return _Trial(multiplier, result, revenue, 0 if is_exact else excess)

    def solve_dual(self, solve: Callable[[float], SolverResult]) -> DualSolution:
        """Minimise L by cutting planes. `solve` gives the optimum at a multiplier."""
        low = self._trial(0.0, solve(0.0))
        if low.excess >= 0:
            return DualSolution([low.result], 0.0)
        policy = low.result.policy
        opening = policy.offers(self.market.periods, policy.states.openings)
        size = max(abs(low.revenue), float(opening[0, 0])) or 1.0
        scale = size / max(abs(self.least), abs(self.least + low.excess))
        for factor in (0.5, 2, _EXTREME):
            if (high := self._trial(factor * scale, solve(factor * scale))).excess >= 0:
                break
            low = high
        else:
            raise self.unreachable(self.least + high.excess)
        accuracy, interpolate = _PRUNED_GAP if np.any(low.result.loss) else _GAP, True
        for _ in range(_MOST_SOLVES):
            # Where the two tangents of L cross, both equal the revenue of the mixed policy.
            crossing = (low.revenue - high.revenue) / (high.excess - low.excess)
            mixed = low.revenue + crossing * low.excess
            bound = min(each.revenue + each.multiplier * each.excess for each in (low, high))
            if bound - mixed <= accuracy * size or not low.multiplier < crossing < high.multiplier:
                break
            # The secant is quicker while the measure rises smoothly; the crossing ends exactly.
            share, multiplier = low.excess / (low.excess - high.excess), crossing
            if interpolate and high.multiplier < _EXTREME * scale:
                multiplier = low.multiplier + share * (high.multiplier - low.multiplier)
            trial = self._trial(multiplier, solve(multiplier))
            interpolate = abs(trial.excess) < 0.3 * min(-low.excess, high.excess)
            low, high = (trial, high) if trial.excess < 0 else (low, trial)
        return DualSolution([low.result, high.result], max(crossing, 0.0))

    def mixed(self, dual: DualSolution) -> SolverResult:
        """The mixed policy with E[M] = b, the likelier part first. Its values are the revenue's."""
        trials = sorted((self._trial(0, each) for each in dual.results), key=lambda t: t.excess)
        low, high = trials[0], trials[-1]
        parts = [(1.0, high if low.excess < 0 else low)]
        if low.excess < 0 < high.excess:
            share = low.excess / (low.excess - high.excess)
            parts = sorted([(share, high), (1 - share, low)], key=lambda each: -each[0])
        results = [trial.result for _, trial in parts]
        values = Values(np.hstack([self._revenues(each) for each in results]), self.market.periods)
        policy = mixture(self.name, [each.policy for each in results], [p for p, _ in parts])
        details = {
            "target": self.name,
            "target_shadow_price": float(dual.shadow_price),
            "draw_probabilities": policy.states.opening_probabilities,
        }
        return replace(results[0], policy=policy, values=values, details=details)

    def _revenues(self, result: SolverResult) -> Floats:
        feasible = result.values.table() > -np.inf
        return np.where(feasible, policy_values(result.policy, self.market).table(), -np.inf)
