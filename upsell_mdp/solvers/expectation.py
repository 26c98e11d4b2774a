"""Constraints in expectation, E[M_i] >= b_i, solved by column generation (Dantzig and Wolfe).

    L(mu) = max over policies of E[revenue] + sum over i of mu_i (E[M_i] - b_i)

Each L(mu) is an ordinary MDP, in which a unit of M_i pays mu_i, and bounds the optimum from above.
A *mixed policy* draws one of the policies found so far at the start of the season. The best that
keeps the constraints bounds the optimum from below, and comes from the *master program*:

    maximise    sum over j of w_j R_j
    subject to  sum over j of w_j e_ij >= 0 for each constraint i,   sum of w_j = 1,   w >= 0

Policy j earns R_j, and exceeds constraint i by e_ij. A basic solution mixes at most one policy more
than there are constraints. The duals are the next mu. Once the bounds meet, they are the *shadow
prices*.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from upsell_mdp import checks
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InfeasibleError, SolverError
from upsell_mdp.mdp.laws import MEASURED, is_money
from upsell_mdp.mdp.states import mixture
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.constraint import ExpectationConstraint, by_name
from upsell_mdp.model.formulation import deepest_multiple
from upsell_mdp.model.market import Market
from upsell_mdp.solvers.evaluation import revenues_of, season_totals
from upsell_mdp.solvers.solver import SolverResult, Task, Values

TOLERANCE = 1e-10
"""HiGHS's tightest. A constraint that is missed by less than this holds."""


class Mixture(NamedTuple):
    """A solution of the master program."""

    weights: Floats
    duals: Floats
    """For each constraint, what one more unit of it costs in the objective."""
    value: float


def best_mixture(revenues: Floats, excesses: Floats) -> Mixture | None:
    """The optimum, for excesses (constraints, policies); None if no mixture keeps them all."""
    return _maximise(revenues, -excesses, np.ones(len(revenues)), (0, None))


def nearest_mixture(excesses: Floats) -> Mixture:
    """The mixture whose least excess, its value, is largest. Its duals add up to 1."""
    rows, count = excesses.shape
    least = np.append(np.zeros(count), 1.0)
    bounds = [(0, None)] * count + [(None, None)]
    found = _maximise(least, np.column_stack([-excesses, np.ones(rows)]), 1 - least, bounds)
    assert found is not None
    return found._replace(weights=found.weights[:-1])


def _maximise(gains: Floats, rows: Floats, total: Floats, bounds: Any) -> Mixture | None:
    from scipy.optimize import linprog

    options = {f"{side}_feasibility_tolerance": TOLERANCE for side in ("primal", "dual")}
    found = linprog(
        -gains,
        rows,
        np.zeros(len(rows)),
        total[None],
        [1.0],
        bounds,
        method="highs-ds",
        options=options | {"presolve": False},
    )
    if found.status == 2:
        return None
    if found.status:
        raise SolverError(f"The search for the best mixture of policies failed: {found.message}")
    return Mixture(found.x, np.maximum(-found.ineqlin.marginals, 0.0), -found.fun)


# The duality gap at which to stop, relative to the revenue. Pruning itself may lose 6e-5.
_GAP, _PRUNED_GAP = 1e-10, 1e-6
_MOST_SOLVES = 100  # for each constraint; it takes about ten
_EXTREME = 1e8  # a multiplier, in revenues per target, at which revenue hardly counts


class Column(NamedTuple):
    """A policy that is optimal at some multipliers. Its values are still the Lagrangian's."""

    result: SolverResult
    multipliers: Floats
    revenue: float
    excess: Floats
    """E[M] - b: a subgradient of L."""


class DualSolution(NamedTuple):
    """Policies of which a mixture is optimal, and each constraint's shadow price."""

    columns: Sequence[Column]
    shadow_prices: Floats


class Unreachable(InfeasibleError):
    """No policy keeps the constraints. `highest` is the excess of one that cannot hold alone."""

    highest: float = 0.0


def expectation_refusal(task: Task) -> str | None:
    """Why the task's constraints in expectation cannot be solved this way, or None."""
    has_discount = deepest_multiple(task.formulation) and task.problem.regular
    if has_discount and not (task.limits.ladder or task.commitment):
        name, *_ = task.traits[Trait.EXPECTATION]
        return (
            f"{name} holds in expectation, and with {task.formulation.name}'s static discount "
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


class Expectations:
    """All of a task's constraints in expectation. Arrays have an entry for each, in order."""

    def __init__(self, task: Task) -> None:
        self.market = task.market
        self.constraints = Expectation.all_of(task.constraints, task.market)
        self.names = [each.name for each in self.constraints]
        self.least = np.array([each.least for each in self.constraints])

    def named(self, multipliers: Floats) -> dict[str, float]:
        """`multipliers`, by constraint."""
        return dict(zip(self.names, multipliers.tolist(), strict=True))

    def column(self, result: SolverResult, multipliers: Floats) -> Column:
        """A policy, with its exact revenue and measures."""
        totals = season_totals(result.policy, self.market)
        measured = np.array([totals.get(MEASURED + name, 0.0) for name in self.names])
        revenue = sum(amount for key, amount in totals.items() if is_money(key))
        return Column(result, multipliers, revenue, measured - self.least)

    def _units(self, columns: Sequence[Column]) -> tuple[float, Floats]:
        """The size of the revenue, and of each constraint: b, unless that is next to 0."""
        policy = (first := columns[0]).result.policy
        price = policy.offers(self.market.periods, policy.states.openings)[0, 0]
        spread = np.abs(first.excess)
        sizes = np.where(self.least == 0, spread, np.maximum(np.abs(self.least), 1e-6 * spread))
        return max(abs(first.revenue), float(price)) or 1.0, np.where(sizes > 0, sizes, 1.0)

    def _scaled(self, columns: Sequence[Column]) -> tuple[Floats, Floats]:
        money, sizes = self._units(columns)
        revenues = np.array([each.revenue for each in columns]) / money
        return revenues, np.transpose([each.excess / sizes for each in columns])

    def solve_dual(self, solve: Callable[[dict[str, float]], SolverResult]) -> DualSolution:
        """Minimise L. `solve` gives the optimum at some multipliers.

        Raises:
            InfeasibleError: If no mixture of policies keeps the constraints.
            SolverError: If the bounds do not meet.
        """

        def column(multipliers: Floats) -> Column:
            return self.column(solve(self.named(multipliers)), multipliers)

        columns = [column(zeros := np.zeros(len(self.names)))]
        money, sizes = self._units(columns)
        if (columns[0].excess >= -TOLERANCE * sizes).all():
            return DualSolution(columns, zeros)
        ordinary = money / np.maximum(sizes, np.abs(columns[0].excess))
        self._make_feasible(columns, column, ordinary)
        accuracy, before = _PRUNED_GAP if np.any(columns[0].result.loss) else _GAP, np.inf
        for _ in range(_MOST_SOLVES * len(self.names)):
            best = self._best(columns)
            prices = best.duals * money / sizes
            bound = min(each.revenue + each.multipliers @ each.excess for each in columns)
            gap = float(bound / money - best.value)
            if gap <= accuracy or any(np.array_equal(prices, x.multipliers) for x in columns):
                return DualSolution(columns, prices)
            # The secant step: mix the multipliers as the policies are mixed. It is the quicker
            # while the measures move smoothly, and the duals end the search exactly.
            secant = best.weights @ [each.multipliers for each in columns] * (prices > 0)
            is_smooth = gap < before / 4 and (secant < _EXTREME**0.5 * ordinary).all()
            columns.append(column(secant if is_smooth else prices))
            before = gap
        raise SolverError(f"The shadow prices of {' and '.join(self.names)} did not converge.")

    def _make_feasible(
        self, columns: list[Column], column: Callable[[Floats], Column], ordinary: Floats
    ) -> None:
        """Add columns until a mixture keeps the constraints, paying more for those that it misses.

        If weights y >= 0 leave y . excess < 0 under the best policy for them, no mixture can.
        """
        sizes, count = self._units(columns)[1], len(self.names)
        factors = [0.5] * count + [2] * count + [8] * (count - 1)
        for factor in factors + [_EXTREME] * _MOST_SOLVES * count:
            if (nearest := nearest_mixture(self._scaled(columns)[1])).value >= -TOLERANCE:
                return
            weights = nearest.duals / sizes
            columns.append(column(factor * weights / (weights / ordinary).max()))
            if factor == _EXTREME and weights @ columns[-1].excess < -TOLERANCE:
                break

        def highest(number: int) -> float:
            alone = _EXTREME * ordinary * (np.arange(count) == number)
            found = columns[-1] if count == 1 else column(alone)
            return float(found.excess[number] + self.least[number])

        raise self._unreachable(np.flatnonzero(weights).tolist(), highest)

    def _unreachable(
        self, conflicting: Sequence[int], highest: Callable[[int], float]
    ) -> Unreachable:
        """The error for constraints that cannot hold together, or for one that cannot hold at all.

        Args:
            conflicting: Their numbers.
            highest: For one of them alone, the highest sum that can be reached.
        """
        chosen = [self.constraints[number] for number in conflicting]
        wanted = [f"{each.name} asks for {each.describe(each.least)}" for each in chosen]
        for number, each, asks in zip(conflicting, chosen, wanted, strict=True):
            total = highest(number)
            if not each.holds(total, TOLERANCE) or len(chosen) == 1:
                error = Unreachable(
                    f"{asks}, and the best that can be reached is {each.describe(total)}.\n"
                    "Loosen the target, or allow other prices."
                )
                error.highest = (total - each.least) / (abs(each.least) or 1)
                return error
        return Unreachable(
            f"{', and '.join(wanted)}. Each can hold alone, but no policy keeps them together."
            "\nLoosen one of them."
        )

    def _best(self, columns: Sequence[Column]) -> Mixture:
        """The best mixture, where one is known to keep the constraints to within rounding."""
        revenues, excesses = self._scaled(columns)
        if best := best_mixture(revenues, excesses):
            return best
        best = best_mixture(revenues, excesses - nearest_mixture(excesses).value + TOLERANCE)
        assert best is not None
        return best

    def mixed(self, dual: DualSolution) -> SolverResult:
        """The best mixed policy, the likeliest part first. Its values are the revenue's."""
        weights = self._best(dual.columns).weights if dual.columns[1:] else np.ones(1)
        order = [n for n in np.argsort(-weights, kind="stable") if weights[n] > 1e-13]
        results = [dual.columns[n].result for n in order]
        revenues = np.hstack([revenues_of(each, self.market) for each in results])
        values = Values(revenues, self.market.periods)
        probabilities = (weights[order] / weights[order].sum()).tolist()
        policy = mixture(self.names[0], [each.policy for each in results], probabilities)
        details = {
            "target": self.names[0],
            "target_shadow_price": float(dual.shadow_prices[0]),
            "shadow_prices": self.named(dual.shadow_prices),
            "draw_probabilities": policy.states.opening_probabilities,
        }
        return replace(results[0], policy=policy, values=values, details=details)
