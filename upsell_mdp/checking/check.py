"""The cross-check: two solvers, exact evaluation, simulation, and the paper's results."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from upsell_mdp.analysis.simulation import Simulation, simulate
from upsell_mdp.arrays.grid import Grid
from upsell_mdp.checking.audit import audit
from upsell_mdp.checking.findings import FAILS, NOT_APPLICABLE, Finding, finding
from upsell_mdp.checking.theorems import structural_results
from upsell_mdp.display import Listing, count, money
from upsell_mdp.model.capacity import require_memory
from upsell_mdp.model.constraint import FixedLimits, Limits, combined_limits
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.formulation import Structure, is_static
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.registry import find_formulation
from upsell_mdp.model.states import States
from upsell_mdp.solution.evaluation import policy_values
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.first_order.solver import refusal
from upsell_mdp.solvers.plan import Plan
from upsell_mdp.solving import AnyFormulation, Task, warn

_ROUNDING = 1e-8  # relative to the largest value: the first-order solver's stated accuracy
_FIRST_ORDER_SEARCH, _TOOLBOX_SEARCH = 1e-6, 2e-5  # the static searches' stated accuracies
_STANDARD_ERRORS = 5
_SIMULATED_PERIODS = 4_000_000


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck(Listing):
    """Findings, each with a `name`, a `status` and a `detail`, and the solutions behind them."""

    checks: tuple[Finding, ...]
    theorems: tuple[Finding, ...]
    toolbox: Solution
    first_order: Solution | None
    """None if the first-order solver cannot take the problem."""

    @property
    def passed(self) -> bool:
        """Whether nothing fails."""
        return all(each.status != FAILS for each in (*self.checks, *self.theorems))

    def __bool__(self) -> bool:
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        """What `check --json` prints."""
        return {
            "passed": self.passed,
            "checks": [asdict(each) for each in self.checks],
            "theorems": [asdict(each) for each in self.theorems],
            "toolbox": self.toolbox.to_dict(),
            "first_order": self.first_order and self.first_order.to_dict(),
            "warnings": list(self.toolbox.warnings),
        }

    def _title(self) -> str:
        answers = (
            f"{s.solver} {money(s.expected_revenue)} at {money(s.price)}"
            for s in (self.toolbox, self.first_order)
            if s
        )
        verdict = "passed" if self.passed else "FAILED"
        return f"{self.toolbox.formulation.name.upper()} check {verdict}: {', '.join(answers)}"

    def _is_heading(self, row: Sequence[str]) -> bool:
        return row[1] == FAILS.upper()

    def _rows(self) -> list[tuple[str, str, str]]:
        rows = [
            (f.name, f.status.upper() if f.status == FAILS else f.status, f.detail)
            for f in (*self.checks, *self.theorems)
        ]
        return [*rows[: len(self.checks)], ("", "", ""), *rows[len(self.checks) :]]


def cross_check(
    problem: Problem,
    formulation: AnyFormulation = "dpdd",
    *,
    price_step: float | None = None,
    seed: int = 0,
) -> CrossCheck:
    """Solve `problem` both ways and test the answers against each other and against theory.

    Where the first-order solver cannot take the problem, the toolbox's answer is still evaluated
    exactly, simulated, audited, and held against the optimum without the constraints.
    """
    task = Task(problem, find_formulation(formulation), price_step=price_step)
    market = Market.of(problem)
    _require_room(market, States.of(problem))
    toolbox, first_order = task.solution(), None
    _require_room(market, toolbox.plan.policy.states)
    if reason := refusal(task.formulation, task.constraints):
        checks = [
            Finding("Solvers agree", NOT_APPLICABLE, reason),
            _below_relaxation(task, toolbox),
        ]
    else:
        first_order = replace(task, solver="first-order").solution()
        checks = list(_agreement(task, market, toolbox, first_order))
    if (bound := toolbox.details.get("upper_bound")) is not None:
        best = (first_order or toolbox).expected_revenue
        checks.append(
            finding(
                "Below the fluid bound",
                best <= bound + _ROUNDING * abs(bound),
                f"{money(best)} against {money(bound)}",
            )
        )
    checks += [_earns_its_claim(each, market) for each in (toolbox, first_order) if each]
    runs = min(max(_SIMULATED_PERIODS // problem.periods, 500), 50_000)
    checks.append(simulation_agrees(toolbox, simulate(toolbox, runs=runs, seed=seed)))
    if task.constraints:
        audits = [
            audit(each.plan.policy, market, task.constraints)
            for each in (toolbox, first_order)
            if each
        ]
        checks.append(next((each for each in audits if each.status == FAILS), audits[0]))
    warn(toolbox.warnings)
    return CrossCheck(
        tuple(checks), tuple(structural_results(first_order or toolbox)), toolbox, first_order
    )


def _require_room(market: Market, states: States) -> None:
    copies = 12 + 5 * len(market.segment_probabilities)  # of a number for every period and state
    advice = "Check a version with fewer periods, units or products."
    require_memory(8.0 * copies * market.periods * states.size, "The cross-check", advice)


def _agreement(
    task: Task, market: Market, toolbox: Solution, first_order: Solution
) -> Iterator[Finding]:
    grid, coarse, exact = task.toolbox().grid, toolbox.plan, first_order.plan
    intervals = market.interval(np.arange(1, market.periods + 1))

    def grid_loss(plan: Plan) -> Floats:
        """The bound for each number of periods left. Static discounts are not on the grid."""
        per_period = grid.loss_per_period(market, plan.commitment.price)[intervals]
        return np.append(0, np.cumsum(per_period)) * (task.formulation.discount_multiples is None)

    if is_static(task.formulation):
        gap, size = exact.revenue - coarse.revenue, abs(exact.revenue)
        bound = grid_loss(exact)[-1] + _TOOLBOX_SEARCH * size
        detail = f"the toolbox's is {gap:.2g} lower; allowed {bound:.2g}"
        yield finding("Static searches agree", -_FIRST_ORDER_SEARCH * size <= gap <= bound, detail)
        exact = replace(task, solver="first-order").plan(coarse.commitment)

    loss, continuous = grid_loss(coarse), exact.values.table()
    gaps, rounding = continuous - coarse.values.table(), _ROUNDING * np.abs(continuous).max()
    where = count(gaps[1:].size, "state")
    yield finding(
        "Grid is not above continuous",
        gaps.min() >= -rounding,
        f"largest excess {max(0, -gaps.min()):.2g} in {where}",
    )
    within = (gaps <= loss[:, None] + rounding).all()
    yield finding(
        "Grid is within its bound",
        within,
        f"largest loss {max(0, gaps.max()):.2g}; the grid allows {loss[-1]:.2g}",
    )
    yield _prices_agree(market, grid, coarse, exact, loss + rounding)


def _prices_agree(market: Market, grid: Grid, coarse: Plan, exact: Plan, loss: Floats) -> Finding:
    """Prices must be within two grid steps, unless they earn the same to within the grid's bound.

    Two peaks of nearly equal height, or an audience that hardly ever buys, leave a price open.
    """
    states = exact.policy.states
    state = np.flatnonzero(states.stock_in(np.arange(states.size)))
    on_sale, inventory = states.after_regular_sale(state[:, None], market.products)
    largest, ties = 0.0, 0
    for periods_left in range(1, market.periods + 1 if len(state) else 0):
        both = np.array([plan.policy.offers(periods_left, state) for plan in (coarse, exact)])
        rates, later = (
            market.rates[market.interval(periods_left)] * on_sale,
            exact.values.at(periods_left - 1),
        )
        gains = (
            rates * market.acceptance(both) * (both - later[inventory] + later[inventory - 1])
        ).sum(axis=-1)
        places = np.interp(both, grid.prices, np.arange(len(grid.prices)))
        near = ((np.abs(places[0] - places[1]) <= 2) | (rates == 0)).all(axis=1)
        regret = np.abs(gains[1] - gains[0])
        if not (
            fine := (near & (gains[0] <= gains[1] + loss[0] * 10)) | (regret <= loss[periods_left])
        ).all():
            row = int(fine.argmin())
            where = states.describe(state[row], periods_left)
            detail = f"{both[0, row].round(4)} against {both[1, row].round(4)} with {where}"
            return finding("Prices agree", False, detail)
        largest = max(largest, (np.abs(both[0] - both[1]) * (rates > 0))[near].max(initial=0))
        ties += int((~near).sum())
    return finding(
        "Prices agree",
        True,
        f"to {largest:.2g}" + (f", apart from near-ties in {count(ties, 'state')}" if ties else ""),
    )


def _earns_its_claim(solution: Solution, market: Market) -> Finding:
    claimed, earned = solution.values.table(), policy_values(solution.plan.policy, market).table()
    feasible = claimed != -np.inf
    error = np.abs(claimed[feasible] - earned[feasible]).max()
    name = f"{solution.solver.capitalize()} policy earns its claim"
    return finding(
        name, error <= _ROUNDING * np.abs(earned).max(), f"evaluated exactly, to {error:.2g}"
    )


def simulation_agrees(solution: Solution, result: Simulation) -> Finding:
    """Whether simulated seasons earn what `solution` claims, within their standard error."""
    runs = len(result.revenue)
    # A sale so rare that no run has one is missing from the standard error as well.
    market, policy = Market.of(solution.problem), solution.plan.policy
    busiest = int(market.rates.sum(axis=1).argmax()) * market.interval_length
    price = policy.offers(market.periods - busiest, np.array([policy.states.start]))[0, 0]
    unseen = 10 * (price + abs(market.salvage)) / runs
    allowed = _STANDARD_ERRORS * result.standard_error + unseen + _ROUNDING * abs(result.mean)
    detail = (
        f"{money(result.mean)}, standard error {money(result.standard_error)}, in {runs:,} runs"
    )
    return finding(
        "Simulation agrees", abs(result.mean - solution.expected_revenue) <= allowed, detail
    )


def _below_relaxation(task: Task, toolbox: Solution) -> Finding:
    formulation = task.formulation
    multiples = formulation.discount_multiples if formulation.static_price else None
    limits = combined_limits(task.constraints)
    bounds = Limits(min_price=limits.min_price, max_price=limits.highest_price)
    relaxed = task.problem.replace(constraints=[FixedLimits("bounds", bounds)])
    bound = (
        Task(
            relaxed, Structure(formulation.name, formulation.static_price, multiples), "first-order"
        )
        .plan()
        .revenue
    )
    holds = toolbox.expected_revenue <= bound + _FIRST_ORDER_SEARCH * abs(bound)
    return finding(
        "Below the unconstrained optimum",
        holds,
        f"{money(toolbox.expected_revenue)} against {money(bound)}",
    )
