"""The cross-check of a range."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from upsell_mdp import checks
from upsell_mdp.analysis.range_seasons import RangeSimulation, run_seconds, simulate_range
from upsell_mdp.checks import QUICK
from upsell_mdp.display import FAILS, NOT_APPLICABLE, Finding, Listing, count, finding, money
from upsell_mdp.dtypes import Ints
from upsell_mdp.errors import InputError, TooLargeError, UnsupportedError, warn
from upsell_mdp.mdp.asking import offer_fields
from upsell_mdp.model.constraint import Offer, by_name, combined_limits
from upsell_mdp.model.decision import NO_OFFER, decision_of
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.range_solution import EXACT, RangeSolution
from upsell_mdp.solvers.assortment.solving import require_plain, solve_range
from upsell_mdp.solvers.registry import find_solver

_STANDARD_ERRORS = 5  # a right answer fails about once in two million checks
_ROUNDING = 1e-8  # relative


@dataclass(frozen=True, eq=False, repr=False)
class RangeCheck(Listing):
    """What `cross_check` found for a range. It is true if nothing fails.

    Attributes:
        solutions: One for each solver.
        findings: Every check that was made.
        simulation: The first solution's simulated seasons.
    """

    solutions: tuple[RangeSolution, ...]
    findings: tuple[Finding, ...]
    simulation: RangeSimulation

    @property
    def failures(self) -> list[Finding]:
        """The checks that fail."""
        return [each for each in self.findings if each.status == FAILS]

    @property
    def passed(self) -> bool:
        """Whether nothing fails."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        """What `check --json` prints."""
        findings = [asdict(each) for each in self.findings]
        return self.solutions[0].to_dict() | {"passed": self.passed, "findings": findings}

    def _title(self) -> str:
        return f"Cross-check of the range: {'passed' if self.passed else 'FAILED'}"

    def _rows(self) -> list[tuple[str, str, str]]:
        return [(each.name, each.status, each.detail) for each in self.findings]


def check_range(
    problem: Problem, formulation: Any, solvers: Any, price_step: Any, seed: int
) -> RangeCheck:
    """Solve with each of `solvers`, or with the default, and check the first."""
    require_plain(formulation)
    if not (named := list(solvers) if checks.is_list(solvers) else [solvers]):
        raise InputError("There is no solver to check.")
    solutions = [solve_range(problem, each, price_step) for each in named]
    warn(solutions[0].warnings)
    accuracy = sum(find_solver(each).accuracy for each in named if each is not None)
    return checked_range(solutions, named[0], price_step, seed, accuracy)


def checked_range(
    solutions: Sequence[RangeSolution], solver: Any, price_step: Any, seed: int, accuracy: float = 0
) -> RangeCheck:
    """The checks of solutions that are at hand. `solver` made the first."""
    first, visited = solutions[0], list[tuple[int, Ints]]()
    runs = int(np.clip(QUICK / run_seconds(first.problem), 200, 20_000))
    simulation = simulate_range(first, runs, seed, visited)
    revenue, error = first.expected_revenue, first.standard_error

    def close(name: str, other: float, its_error: float = 0.0, slack: float = 0.0) -> Finding:
        noise = _STANDARD_ERRORS * float(np.hypot(error, its_error))
        holds = abs(other - revenue) <= noise + (_ROUNDING + slack) * abs(revenue)
        spread = f" (standard error {money(its_error)})" * (its_error > 0)
        return finding(name, holds, f"{money(other)}{spread} against {money(revenue)}")

    # A sale too rare for any run to have seen is still worth up to its price.
    unseen = 15 * np.nansum(list(first.opening.prices.values())) / runs / (abs(revenue) or 1)
    findings = [
        close(
            f"{runs:,} simulated seasons agree",
            simulation.mean,
            simulation.standard_error,
            unseen * (not simulation.standard_error),
        ),
        *(
            close(f"The {x.solver} solver agrees", x.expected_revenue, x.standard_error, accuracy)
            for x in solutions[1:]
        ),
        _audit(first, visited),
    ]
    if first.method == EXACT:
        findings.append(close("Exact evaluation agrees", first.breakdown.total, slack=accuracy))
        findings.append(_between_bounds(first, solver, price_step))
    else:
        holds = revenue - _STANDARD_ERRORS * error <= first.upper_bound * (1 + _ROUNDING)
        detail = f"{money(revenue)} against {money(first.upper_bound)}"
        findings.append(finding("The policy is below the upper bound", holds, detail))
    return RangeCheck(tuple(solutions), tuple(findings), simulation)


def _between_bounds(exact: RangeSolution, solver: Any, price_step: Any) -> Finding:
    name, revenue = "The decomposition brackets the optimum", exact.expected_revenue
    try:
        other = solve_range(exact.problem, solver, price_step, "decomposition")
    except (UnsupportedError, TooLargeError) as error:
        return Finding(name, NOT_APPLICABLE, str(error).partition("\n")[0])
    if other.method == EXACT or other.details["own_grid"]:
        why = "The products share no decision." if other.method == EXACT else "Their grids differ."
        return Finding(name, NOT_APPLICABLE, why)
    slack = _ROUNDING * abs(revenue)
    low = other.expected_revenue - _STANDARD_ERRORS * other.standard_error - slack
    detail = f"Policy {money(other.expected_revenue)}, upper bound {money(other.upper_bound)}"
    return finding(name, low <= revenue <= other.upper_bound + slack, detail)


def _audit(solution: RangeSolution, visited: Sequence[tuple[int, Ints]]) -> Finding:
    """Ask the constraints afresh about the terms of some simulated seasons."""
    some = [(t, np.unique(state, axis=0)) for t, state in visited[:: len(visited) // 50 + 1]]
    fault = next((fault for t, state in some for fault in _breaches(solution, t, state)), None)
    asked = count(sum(len(state) for _, state in some), "simulated state")
    return finding(
        "Constraints are kept, with one offer to a buyer", not fault, fault or f"in {asked}"
    )


def _breaches(solution: RangeSolution, periods_left: int, state: Ints) -> Iterator[str]:
    problem, policy = solution.problem, solution.policy
    offered = np.zeros((len(state), len(problem.regular)), int)
    for j, actions in enumerate(policy.actions(periods_left, state).products):
        alone, states = problem.alone(j), policy.states[j]
        market, limits = Market.of(alone), combined_limits(alone.constraints)
        for row in np.flatnonzero(stock := states.stock_in(state[:, j])):
            prices = actions.offers[actions.choice[row]]
            offered[row, problem.audiences(j)] += prices[1:] != NO_OFFER
            where = (
                f'"{alone.promotional.name}" with {states.describe(state[row, j], periods_left)}'
            )
            made = np.flatnonzero(prices != NO_OFFER).tolist()
            if not (
                limits.admit(prices[0], prices[0])
                and limits.admit_upsell(prices[0], prices[made[1:]]).all()
            ):
                yield f"A ladder, bound or cap is broken for {where}."
            price, *_ = listed = prices.tolist()
            when = market, periods_left, int(stock[row]), dict[str, int]()
            offers = [Offer(**offer_fields(*when, k, price, listed[k])) for k in made]
            memories = states.memories[state[row, j] // states.inventories]
            for name, rule in by_name(alone.constraints).items():
                memory = memories.get(name, rule.initial_memory)
                if not all(
                    rule.allows(memory, each) for each in offers
                ) or not rule.allows_decision(
                    memory, offers[0], decision_of(listed, market.products)
                ):
                    yield f"{name} is broken for {where}."
    for k in np.flatnonzero((offered > 1).any(axis=0)):
        yield f'The buyers of "{problem.regular[k].name}" are offered two products.'
