"""The cross-check: several solvers, exact evaluation, simulation, and the paper's results."""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from upsell_mdp import checks
from upsell_mdp.analysis.checking.agreement import Answer, agreement
from upsell_mdp.analysis.checking.findings import DIRECT_RECURSION, direct_findings
from upsell_mdp.analysis.checking.result import CrossCheck
from upsell_mdp.analysis.checking.theorems import structural_results
from upsell_mdp.analysis.shoppers import expected_shoppers
from upsell_mdp.analysis.simulation import Simulation, simulate
from upsell_mdp.checks import BUDGET, QUICK, require_memory, work_seconds
from upsell_mdp.display import FAILS, NOT_APPLICABLE, Finding, finding, money
from upsell_mdp.errors import InputError, warn
from upsell_mdp.mdp.states import States
from upsell_mdp.mdp.traits import LIMITS, MARKET, RULES, FastPath, Trait
from upsell_mdp.model.constraint import ExpectationConstraint, FixedLimits, Limits
from upsell_mdp.model.formulation import StaticDecision, Structure, find_formulation, is_static
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers import registry
from upsell_mdp.solvers.encoder import Encoder
from upsell_mdp.solvers.evaluation import policy_values
from upsell_mdp.solvers.off_grid import missed_offers
from upsell_mdp.solvers.registry import AnySolver, find_solver, require_accepted, seconds
from upsell_mdp.solvers.solver import Solver, Task
from upsell_mdp.solving import AnyFormulation, optimise, run_solver

_ROUNDING = 1e-8  # relative
_STANDARD_ERRORS = 5  # a right answer fails about once in two million checks
_SIMULATED_SHOPPERS = 4_000_000  # in all the runs together: under a second
# Dropping a rule that only forbids cannot lower the optimum. Dropping one that pays can.
_RELAXATION = FastPath(
    "The relaxation",
    {*MARKET, *LIMITS, *RULES, Trait.REGULAR_STOCK, Trait.NAMED_OFFERS} - {Trait.REWARD},
    is_optional=True,
)


def cross_check(
    problem: Problem,
    formulation: AnyFormulation = "dpdd",
    *,
    solvers: Iterable[AnySolver] | None = None,
    price_step: float | None = None,
    seed: int = 0,
) -> CrossCheck:
    """Solve a problem in several ways, and test the answers against each other and against theory.

    Values are compared in every state. Each policy is also evaluated exactly and audited against
    the constraints, and the first is simulated. With `review_days` the first is also held against
    a direct recursion that shares no arrays: on the solver's own terms, and on many others.

    Args:
        problem: As in `solve`.
        formulation: As in `solve`.
        solvers: Names or `Solver` objects. By default the toolbox. A lone solver is joined by the
            first of the built-in ones that can take the problem in a similar time.
        price_step: As in `solve`, for the solvers that have a grid.
        seed: The seed of the simulation.

    Returns:
        The findings and the solutions. It is true if nothing fails.

    Raises:
        UnsupportedError: If a solver that was named cannot take the problem.
        TooLargeError: If a solver, or the comparison of all states, would be past the limits.

    Example:
        >>> from upsell_mdp import load_example
        >>> cross_check(load_example("ladder-markdown"), solvers=["toolbox", "lp"]).passed
        True
    """
    if require_problem(problem).is_range:
        from upsell_mdp.analysis.checking.ranges import check_range

        return check_range(problem, formulation, solvers, price_step, checks.seed(seed))  # type: ignore[return-value]
    task = Task(problem, find_formulation(formulation), price_step=price_step)
    result = checked(task, solvers_for(task, solvers), checks.seed(seed))
    warn(result.solutions[0].warnings)
    return result


def solvers_for(task: Task, named: Iterable[AnySolver] | None) -> list[Solver]:
    """The solvers that were named, with a second one if there is one to be had."""
    given = [registry.DEFAULT] if named is None else named if checks.is_list(named) else [named]
    if not (solvers := [find_solver(each) for each in given]):  # type: ignore[arg-type]
        raise InputError("There is no solver to check.")
    for each in solvers:
        require_accepted(each, task)
    if len(solvers) == 1:
        if _has_direct_recursion(task):  # it says more than solving the same arrays again does
            budget = QUICK / 4
        else:
            budget = min(max(3 * seconds(task, solvers[0]), 1.5 * QUICK), BUDGET)
        others = (find_solver(name) for name in registry.SECOND_OPINIONS if name != solvers[0].name)
        solvers += next(([each] for each in others if seconds(task, each) < budget), [])
    return solvers


def _has_direct_recursion(task: Task) -> bool:
    return Trait.REVIEWS in task.traits and not DIRECT_RECURSION.refusal(task.traits)


def evaluation_seconds(task: Task, solver: Solver, commitment: StaticDecision) -> float:
    """The rough time to evaluate a policy of `solver` exactly, given its static prices.

    That is a pass over every offer in every state, and at most one backward induction.
    """
    problem = task.problem
    kept = [each for each in problem.constraints if not isinstance(each, ExpectationConstraint)]
    once = replace(task, problem=problem.replace(constraints=kept), commitment=commitment)
    offers = problem.periods * task.states.size * len(problem.products)
    return work_seconds(operations=8 * offers, steps=20 * problem.periods) + seconds(once, solver)


def check_seconds(task: Task, solvers: Sequence[Solver], commitment: StaticDecision) -> float:
    """The rough time for `checked`, beyond the first solver's solve."""
    solving = sum(seconds(task, each) for each in solvers[1:])
    # Each policy is evaluated, and then audited and compared, which takes about as long.
    testing = 2 * len(solvers) * evaluation_seconds(task, solvers[0], commitment)
    searching = QUICK * _has_direct_recursion(task) * (1 + is_static(task.formulation))
    return solving + testing + searching


def checked(
    task: Task, solvers: Sequence[Solver], seed: int, known: Solution | None = None
) -> CrossCheck:
    """The cross-check, without its warnings. `known` is the first solver's answer, if at hand."""
    _require_room(task, task.states)
    if Trait.PARAMETERS in task.traits:  # the first solver chooses them, and all solve that problem
        stepped = task if "price_step" in solvers[0].options else replace(task, price_step=None)
        known = known or optimise(stepped, solvers[0])
        task = replace(task, problem=known.problem, formulation=known.formulation)
        solvers = [each for each in solvers if not each.refusal(task)]
    solutions: list[Solution] = []
    times, answers = [], []
    for solver in solvers:
        own = task if "price_step" in solver.options else replace(task, price_step=None)
        start = time.perf_counter()
        solutions.append(known if known and not solutions else optimise(own, solver))
        times.append(time.perf_counter() - start)
        answers.append(Answer(solver, solutions[-1].plan, solver.price_grid(own)))
        _require_room(task, solutions[-1].plan.policy.states)
    place = next((k for k, each in enumerate(answers) if each.grid is None), 0)
    continuous = answers[place].grid is None
    findings = list(_compared(task, answers, answers[place]))
    if Trait.REVIEWS in task.traits:
        findings += direct_findings(task, answers[0])
    if not continuous:
        findings += _below_relaxation(task, solutions[0])
        findings += _grid_serves_the_rules(task, solutions[0])
    findings += _below_fluid_bound(solutions)
    findings += map(_earns_its_claim, solutions, solvers)
    findings.append(
        simulation_agrees(solutions[0], simulate(solutions[0], runs=_runs(task), seed=seed))
    )
    if task.constraints:
        audits = [each.audit() for each in solutions]
        findings.append(next((each for each in audits if each.status == FAILS), audits[0]))
    theorems = structural_results(solutions[place], continuous)
    return CrossCheck(tuple(findings), tuple(theorems), tuple(solutions), tuple(times))


def _runs(task: Task) -> int:
    shoppers = expected_shoppers(task.problem)
    fewest = min(max(10 * _SIMULATED_SHOPPERS // (shoppers + 1), 20), 500)
    return int(min(max(_SIMULATED_SHOPPERS // max(task.problem.periods, shoppers), fewest), 50_000))


def _require_room(task: Task, states: States) -> None:
    audiences = 0 if task.constraints or task.market.season.reviews else len(task.problem.products)
    copies = 12 + 5 * audiences  # of a number for every period and state; theorems need the offers
    advice = "Check a version with fewer periods, units or products."
    require_memory(8.0 * copies * task.problem.periods * states.size, "The cross-check", advice)


def _compared(task: Task, answers: list[Answer], reference: Answer) -> Iterator[Finding]:
    if len(answers) == 1 and not _has_direct_recursion(task):
        reason = "No other built-in solver can take this problem in a similar time."
        yield Finding("Solvers agree", NOT_APPLICABLE, reason)
    for answer in answers:
        for each in () if answer is reference else agreement(task, answer, reference):
            yield replace(each, name=f"{each.name}: {answer.solver.name}") if answers[2:] else each


def _grid_serves_the_rules(task: Task, solution: Solution) -> Iterator[Finding]:
    """Solvers that share a grid agree even if it lacks the offers that the rules want."""
    if not task.rules or task.limits.ladder is not None:
        return
    faults = list(missed_offers(task, (grid := Encoder(task).grid)).values())
    if solution.price == 0 and solution.expected_revenue == 0 < grid.revenue:
        faults.append(
            "The policy earns nothing, at a price of 0. The grid may lack a rule's offers."
        )
    for fault in faults[:1]:
        yield finding("The grid has the rules' offers", False, fault)


def _below_fluid_bound(solutions: Sequence[Solution]) -> Iterator[Finding]:
    best = max(each.expected_revenue for each in solutions)
    for bound in [
        each.details["upper_bound"] for each in solutions if "upper_bound" in each.details
    ][:1]:
        holds = best <= bound + _ROUNDING * abs(bound)
        yield finding("Below the fluid bound", holds, f"{money(best)} against {money(bound)}")


def _earns_its_claim(solution: Solution, solver: Solver) -> Finding:
    claimed = solution.values.table()
    earned = policy_values(solution.plan.policy, Market.of(solution.problem)).table()
    feasible = claimed != -np.inf
    error = np.abs(claimed[feasible] - earned[feasible]).max()
    holds = error <= solver.accuracy * np.abs(earned[feasible]).max()
    name = f"{solution.solver.capitalize()} policy earns its claim"
    return finding(name, holds, f"evaluated exactly, to {error:.2g}")


def simulation_agrees(solution: Solution, result: Simulation) -> Finding:
    """Whether simulated seasons earn what `solution` claims, within their standard error."""
    runs = len(result.revenue)
    # A sale so rare that no run has one is missing from the standard error as well.
    market, policy = Market.of(solution.problem), solution.plan.policy
    left = np.arange(market.periods, 0, -1)
    busiest = int(left[market.rates.sum(axis=1)[market.interval(left)].argmax()])
    price = policy.offers(busiest, np.array([policy.states.start]))[0, 0]
    unseen = 10 * (price + abs(market.salvage) + market.unit_cost) / runs
    allowed = _STANDARD_ERRORS * result.standard_error + unseen + _ROUNDING * abs(result.mean)
    detail = (
        f"{money(result.mean)}, standard error {money(result.standard_error)}, in {runs:,} runs"
    )
    return finding(
        "Simulation agrees", abs(result.mean - solution.expected_revenue) <= allowed, detail
    )


def _below_relaxation(task: Task, solution: Solution) -> Iterator[Finding]:
    """The revenue is at most the optimum over continuous prices under the bounds alone."""
    formulation, solver = task.formulation, find_solver(registry.CONTINUOUS)
    multiples = formulation.discount_multiples if formulation.static_price else None
    bounds = Limits(min_price=task.limits.min_price, max_price=task.limits.highest_price)
    relaxed = Task(
        task.problem.replace(constraints=[FixedLimits("bounds", bounds)]),
        Structure(formulation.name, formulation.static_price, multiples),
    )
    if seconds(relaxed, solver) > BUDGET:
        return
    name = "Below the unconstrained optimum"
    if reason := _RELAXATION.refusal(task.traits):
        yield Finding(name, NOT_APPLICABLE, reason)
        return
    revenue, bound = solution.expected_revenue, run_solver(relaxed, solver).revenue
    holds = revenue <= bound + solver.search_accuracy * abs(bound)
    yield finding(name, holds, f"{money(revenue)} against {money(bound)}")
