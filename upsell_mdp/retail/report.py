"""What a report computes: a solution, and its simulation, comparison and cross-check.

Nobody asks for those three by name, so on a large problem each is left out, and says so. What is
large is decided by counts alone, so every machine makes the same page.
"""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from upsell_mdp.analysis.checking.check import CrossCheck, check_of, simulation_agrees
from upsell_mdp.analysis.comparing import LEFT_OUT, Comparer
from upsell_mdp.analysis.heuristics import HEURISTICS, OFFERING
from upsell_mdp.analysis.outcomes import Comparison
from upsell_mdp.analysis.shoppers import expected_shoppers
from upsell_mdp.analysis.simulation import Simulation, affordable_runs, simulate, supply
from upsell_mdp.display import FAILS, Finding, Listing, count, money, percent
from upsell_mdp.errors import UpsellError, warn
from upsell_mdp.model.cautions import from_baskets
from upsell_mdp.model.constraint import combined_limits
from upsell_mdp.model.formulation import Formulation, StaticDecision, Structure, all_formulations
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.solution import EXACT
from upsell_mdp.solution.summary import Breakdown
from upsell_mdp.solvers.solver import CONTINUOUS, DEFAULT, AnySolver, Task, find_solver
from upsell_mdp.solving import choose_solver, is_small, run_solver, solution_of

_COPIES = 8  # a section makes about so many solves, which must be small together
_MOST_ENTRIES = 5e7  # periods times states times audiences, to follow a policy through them all
_MOST_SHOPPERS = 200_000  # in a season, or periods: past that even a few runs are a large job
_RUNS = 10_000  # enough for a smooth histogram
_TOO_LARGE = "The problem is too large for it to be made without being asked for."


@dataclass(frozen=True, eq=False, repr=False)
class Report(Listing):
    """What `write_report` put on the page. A section that was left out is None.

    Attributes:
        solution: The recommended policy.
        simulation: Its simulated seasons.
        comparison: What each formulation and constraint is worth.
        fixed_price_revenue: In place of the comparison: the expected revenue at the opening price
            all season, with no discount.
        cross_check: The check by a second solver.
        findings: Every check that was made: the cross-check's, and a simulation of what it did not
            cover.
        omissions: What was left out or cut down, and why, under "simulate", "compare" or "check".
        breakdown: The parts of the expected revenue, unless they would take too long.
    """

    solution: Any
    simulation: Simulation | None
    comparison: Comparison | None
    fixed_price_revenue: float | None
    cross_check: CrossCheck | None
    findings: tuple[Finding, ...]
    omissions: dict[str, str]
    breakdown: Breakdown | None = None

    @property
    def failures(self) -> list[Finding]:
        """The checks that fail."""
        return [each for each in self.findings if each.status == FAILS]

    @property
    def status(self) -> str:
        """How the cross-check went: "passed", "failed", "partial" or "not made"."""
        if self.failures:
            return "failed"
        if self.cross_check is None:
            return "not made"
        return "partial" if "check" in self.omissions else "passed"

    @property
    def warnings(self) -> tuple[str, ...]:
        """The solution's and the comparison's."""
        more = self.comparison.warnings if self.comparison else ()
        return tuple(dict.fromkeys((*self.solution.warnings, *more)))

    def to_dict(self) -> dict[str, Any]:
        """What `report --json` prints."""
        return self.solution.to_dict() | {
            "check": self.status,
            "passed": not self.failures,
            "findings": [asdict(each) for each in self.findings],
            "comparison": self.comparison and self.comparison.to_dict(),
            "fixed_price_revenue": self.fixed_price_revenue,
            "simulation": self.simulation and self.simulation.to_dict(),
            "breakdown": self.breakdown and self.breakdown.to_dict(),
            "omissions": self.omissions,
            "warnings": list(self.warnings),
        }

    def _title(self) -> str:
        return self.solution._title()

    def _rows(self) -> list[tuple[str, str]]:
        rows = list(self.solution._rows())
        if self.comparison and not from_baskets(self.solution.problem):
            for each in self.comparison.rows:
                if not each.name.startswith(" "):
                    gain = f"{money(each.gain)} ({percent(each.gain_percent)})"
                    rows.append((f"Gain over {each.name.lower()}", gain))
        if self.failures:
            rows.append(("Cross-check", "FAILED"))
            rows += [("", f"{each.name} FAILS: {each.detail}") for each in self.failures]
        else:
            is_made = self.cross_check is not None
            scope = " (it tests the calculation, and not the forecast)" if is_made else ""
            rows.append(("Cross-check", self.status + scope))
        return rows + [("", text) for text in self.omissions.values()]


@dataclass(frozen=True)
class Request:
    """The arguments of `write_report` that say what to compute."""

    problem: Problem
    formulation: Formulation
    solver: AnySolver | None = None
    price_step: float | None = None
    static_price_step: float | None = None
    ignore_purchase_info: bool = False
    seed: int = 0
    full: bool = False

    def solution(self) -> Any:
        """The advice. A step that the solver has no use for is for the cross-check alone."""
        heeds = "price_step" in find_solver(self.solver or DEFAULT).options
        return solution_of(
            self.problem,
            self.formulation,
            solver=self.solver,
            price_step=self.price_step if heeds else None,
            static_price_step=self.static_price_step,
            ignore_purchase_info=self.ignore_purchase_info,
        )

    def is_small(self, formulation: Formulation, solver: AnySolver | None) -> bool:
        """Whether a section's solves of every product are small. Coupled ones always get theirs."""
        problem, copies = self.problem, _COPIES * len(self.problem.items)
        if self.full or problem.is_coupled:
            return True
        tasks = (
            Task(problem.alone(j), formulation, self.price_step) for j in range(len(problem.items))
        )
        return all(is_small(each, choose_solver(each, solver)[0], copies) for each in tasks)


def gather(request: Request) -> Report:
    """Solve the problem, and check, simulate and compare its solution. Warnings are issued."""
    solution, notes = request.solution(), {}
    warn(solution.warnings)
    simulation = comparison = fixed = None
    entries = sum(
        each.problem.periods * each.plan.policy.states.size * len(each.problem.products)
        for each in solution.parts
    )
    if request.full:
        entries = 0
    if supply(request.problem) or request.problem.is_coupled:
        simulation, notes["simulate"] = _simulation(request, solution)
        heuristics = []
        if solution.parts and _COPIES * entries <= _MOST_ENTRIES:
            heuristics = list(HEURISTICS)
        elif any(request.problem.contested()) and (request.full or solution.method == EXACT):
            heuristics = list(OFFERING)
        comparison, notes["compare"] = _comparison(request, solution, heuristics)
        if not (comparison or request.problem.is_range) and solution.price > 0:
            fixed = _fixed_price_revenue(request.problem, solution.price)
    check, notes["check"] = _check(request, solution, simulation)
    findings = () if check is None else tuple(check.findings)
    if simulation and notes["check"]:
        findings = simulation_agrees(solution, simulation), *findings
    omissions = {name: note for name, note in notes.items() if note}
    breakdown = solution.breakdown if entries <= _MOST_ENTRIES else None
    return Report(solution, simulation, comparison, fixed, check, findings, omissions, breakdown)


def _simulation(request: Request, solution: Any) -> tuple[Simulation | None, str]:
    """The simulated seasons, and a note if they are fewer than usual."""
    problem, runs = request.problem, _RUNS
    if not request.full:
        if max(expected_shoppers(problem), problem.periods) > _MOST_SHOPPERS:
            return None, f"The simulation was left out. {_TOO_LARGE}"
        runs = affordable_runs(problem, _RUNS)
    note = f"To save time, {runs:,} seasons were simulated in place of {_RUNS:,}."
    return simulate(solution, runs=runs, seed=request.seed), note if runs < _RUNS else ""


def _check(
    request: Request, solution: Any, simulation: Simulation | None
) -> tuple[CrossCheck | None, str]:
    """The cross-check, and a note if it was not made, or not of this very solution."""
    if not request.is_small(request.formulation, DEFAULT):
        return None, f"The cross-check was not made. {_TOO_LARGE}"
    changes = []
    if request.ignore_purchase_info:
        changes.append("with purchase information")
    if request.static_price_step and request.formulation.static_price:
        changes.append("with no step on static prices")
    solver = None if request.solver is None else find_solver(request.solver)
    try:
        if changes:
            simpler = replace(request, ignore_purchase_info=False, static_price_step=None)
            solution, simulation = simpler.solution(), None
        check = check_of(solution, solver, request.price_step, request.seed, simulation)
    except UpsellError as error:
        return None, f"The cross-check was not made. {str(error).splitlines()[0]}"
    note = f"The cross-check is partial: it solved the problem {' and '.join(changes)}."
    return check, note if changes else ""


def _comparison(
    request: Request, solution: Any, heuristics: list[str]
) -> tuple[Comparison | None, str]:
    """The comparison, and a note if it was left out, or some of its rows were."""
    problem, own, formulations = request.problem, request.formulation, all_formulations()
    if from_baskets(problem):  # its page compares no formulations
        formulations = [own]
    elif type(own) not in map(type, formulations):
        formulations = [own, *formulations]
    is_large = not request.is_small(formulations[0], request.solver)
    if is_large and not (problem.forecast_error and type(own) is type(formulations[0])):
        return None, f"The comparison was left out. {_TOO_LARGE}"
    steps, copies = (request.price_step, request.static_price_step), 0 if request.full else _COPIES
    try:
        comparer = Comparer(problem, formulations, request.solver, *steps, [solution], copies)
        comparison = comparer.comparison(
            heuristics, named=0, kept=_bounds_of_data(problem), blind=not from_baskets(problem)
        )
    except UpsellError as error:
        return None, f"The comparison was left out. {str(error).splitlines()[0]}"
    # The note counts the rows that were left out, so they need no warning each.
    warnings = tuple(each for each in comparison.warnings if LEFT_OUT not in each)
    warn(each for each in warnings if each not in solution.warnings)
    tables = (
        comparison.formulations,
        comparison.constraints,
        comparison.reviews,
        comparison.learning,
    )
    empty = sum(note == LEFT_OUT for each in tables for note in each["note"])
    note = f"To save time, the comparison leaves out {count(empty, 'row')}."
    return replace(comparison, warnings=warnings), note if empty else ""


def _bounds_of_data(problem: Problem) -> list[str]:
    """The constraints that only keep prices to those in a fit's data.

    They are no rules of the shop's, and the data cannot say what lifting them would earn.
    """
    limits, prices = combined_limits(problem.constraints), problem.fitted and problem.fitted.prices
    if prices == (limits.min_price, limits.max_price):
        return ["min_price", "max_price"]
    return []


def _fixed_price_revenue(problem: Problem, price: float) -> float | None:
    """The revenue at `price` all season with no discount, if that is a small solve."""
    task = Task(problem, Structure("fixed", True, (0,)), commitment=StaticDecision(price, None))
    for solver in map(find_solver, (CONTINUOUS, DEFAULT)):
        if is_small(task, solver):
            with suppress(UpsellError):  # a rule may forbid that plan
                return run_solver(task, solver).revenue
    return None
