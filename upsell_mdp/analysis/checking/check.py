"""The cross-check: several solvers, exact evaluation, simulation, and the paper's results."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from upsell_mdp import checks
from upsell_mdp.analysis.checking.agreement import (
    DIRECT_RECURSION,
    Answer,
    agreement,
    direct_findings,
)
from upsell_mdp.analysis.checking.theorems import structural_results
from upsell_mdp.analysis.simulation import Simulation, affordable_runs, simulated
from upsell_mdp.checks import require_memory
from upsell_mdp.display import FAILS, NOT_APPLICABLE, Finding, Listing, count, finding, money
from upsell_mdp.dtypes import Ints
from upsell_mdp.errors import InputError, TooLargeError, UnsupportedError, warn
from upsell_mdp.mdp.states import States
from upsell_mdp.mdp.traits import LIMITS, MARKET, RULES, FastPath, Trait
from upsell_mdp.model.constraint import FixedLimits, Limits, by_name
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.formulation import Structure, find_formulation
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.solution.audit import ConstraintEvaluator, Period, forbidden
from upsell_mdp.solution.solution import DECOMPOSITION, EXACT, Solution
from upsell_mdp.solution.summary import objective
from upsell_mdp.solvers.array_solver import Encoder
from upsell_mdp.solvers.diagnosis import missed_offers
from upsell_mdp.solvers.evaluation import policy_values
from upsell_mdp.solvers.solver import (
    CONTINUOUS,
    DEFAULT,
    SECOND_OPINIONS,
    AnySolver,
    Solver,
    Task,
    find_solver,
)
from upsell_mdp.solving import (
    AnyFormulation,
    is_small,
    optimise,
    require_accepted,
    run_solver,
    solution_of,
)

if TYPE_CHECKING:
    import pandas as pd

_ROUNDING = 1e-8  # relative
_STANDARD_ERRORS = 5  # a right answer fails about once in two million checks
_MOST_RUNS = 20_000
_AUDITED_PERIODS = 50  # of coupled products' simulated seasons
# A second solver that nobody named must be small so many times over. The direct recursion says more
# than solving the same arrays again does, so beside it that is worth less.
_COPIES, _COPIES_BESIDE_RECURSION = 5, 30
# Dropping a rule that only forbids cannot lower the optimum. Dropping one that pays can.
_RELAXATION = FastPath(
    "The relaxation",
    {*MARKET, *LIMITS, *RULES, Trait.REGULAR_STOCK, Trait.NAMED_OFFERS} - {Trait.REWARD},
    is_optional=True,
)


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck(Listing):
    """The findings of `cross_check`, and the solutions behind them. It is true if none fails.

    Attributes:
        checks: The numerical checks. Each has a `name`, a `status` ("holds", "fails" or "does not
            apply") and a `detail`. With several products, a name starts with the product's.
        theorems: The paper's structural results, likewise.
        solutions: Each solver's answer, in the order of the solvers.
        seconds: The time that each took.
        simulation: The first solution's simulated seasons.
    """

    checks: tuple[Finding, ...]
    theorems: tuple[Finding, ...]
    solutions: tuple[Any, ...]
    seconds: tuple[float, ...]
    simulation: Simulation | None = None

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The checks, and then the theorems."""
        return *self.checks, *self.theorems

    @property
    def failures(self) -> list[Finding]:
        """The findings that fail."""
        return [each for each in self.findings if each.status == FAILS]

    @property
    def passed(self) -> bool:
        """Whether nothing fails."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def _by(self, solver: str) -> Solution | None:
        return next((each for each in self.solutions if each.solver == solver), None)

    @property
    def toolbox(self) -> Solution | None:
        """The toolbox's solution; None if that was not among the solvers."""
        return self._by(DEFAULT)

    @property
    def first_order(self) -> Solution | None:
        """The first-order solution; None if that was not among the solvers."""
        return self._by(CONTINUOUS)

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each `solver`: `expected_revenue`, opening `price`, `gap` and `seconds`.

        The gap is by how much its revenue is below the highest.
        """
        import pandas as pd

        return pd.DataFrame(self._answers())

    def _answers(self) -> list[dict[str, Any]]:
        best = max(each.expected_revenue for each in self.solutions)
        return [
            {
                "solver": each.solver,
                "expected_revenue": each.expected_revenue,
                "price": each.parts[0].price if len(each.parts) == 1 else None,
                "gap": best - each.expected_revenue,
                "seconds": seconds,
            }
            for each, seconds in zip(self.solutions, self.seconds, strict=True)
        ]

    def to_dict(self) -> dict[str, Any]:
        """What `check --json` prints."""
        first, of_a_range = self.solutions[0], {}
        if first.problem.is_range:
            of_a_range = first.to_dict() | {"findings": list(map(asdict, self.findings))}
        return of_a_range | {
            "passed": self.passed,
            "solvers": self._answers(),
            "checks": list(map(asdict, self.checks)),
            "theorems": list(map(asdict, self.theorems)),
            "toolbox": self.toolbox and self.toolbox.to_dict(),
            "first_order": self.first_order and self.first_order.to_dict(),
            "warnings": list(first.warnings),
        }

    def _title(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        return f"{self.solutions[0].formulation.name.upper()} check {verdict}"

    def _is_heading(self, row: Sequence[str]) -> bool:
        return row[0] == "Solver" or row[1] == FAILS.upper()

    def _rows(self) -> list[tuple[str, str, str]]:
        def listed(findings: Sequence[Finding]) -> list[tuple[str, str, str]]:
            rows = [(f.name, f.status.replace(FAILS, FAILS.upper()), f.detail) for f in findings]
            return [("", "", ""), *rows]

        def columns(price: str, gap: str, time: str) -> str:
            return f"{price:<14} {gap:<9} {time}"

        answers = [
            (
                each["solver"],
                money(each["expected_revenue"]),
                columns(
                    "" if each["price"] is None else money(each["price"]),
                    f"{each['gap']:.2g}",
                    f"{each['seconds']:.2f} s",
                ),
            )
            for each in self._answers()
        ]
        earned = objective(self.solutions[0].problem).capitalize()
        heading = "Solver", earned, columns("Opening price", "Gap", "Time")
        return [heading, *answers, *listed(self.checks), *listed(self.theorems)]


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
    Each product of a range gets all that, unless they are coupled: the range is then simulated,
    audited on the simulated seasons, and held against its bounds.

    Args:
        problem: As in `solve`.
        formulation: As in `solve`.
        solvers: Names or `Solver` objects. By default the toolbox. A lone solver is joined by the
            first of the built-in ones for which the problem is small.
        price_step: As in `solve`, for the solvers that have a grid.
        seed: The seed of the simulation, and of the recursion's sample of actions.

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
    seed = checks.seed(seed)
    given: Any = solvers if checks.is_list(solvers) else [solvers]
    named = [find_solver(DEFAULT if each is None else each) for each in given]
    if not named:
        raise InputError("There is no solver to check.")
    for task in _tasks(require_problem(problem), formulation, price_step):
        for solver in named:
            require_accepted(solver, task)
        _require_room(task, task.states)
    first, seconds = _timed(problem, formulation, named[0], price_step)
    result = _checked(first, seconds, named, price_step, seed)
    warn(first.warnings)
    return result


def check_of(
    solution: Any,
    solver: AnySolver | None,
    price_step: float | None = None,
    seed: int = 0,
    simulation: Simulation | None = None,
) -> CrossCheck:
    """The cross-check of a solution that is at hand, with any `simulation` of it. It is quiet.

    It must have been solved with purchase information, and with no step on static prices.
    """
    solvers = [find_solver(solver or solution.solver)]
    return _checked(solution, 0.0, solvers, price_step, seed, simulation)


def _tasks(problem: Problem, formulation: AnyFormulation, price_step: float | None) -> list[Task]:
    """One for each product, unless they are coupled."""
    products = range(0 if problem.is_coupled else len(problem.items))
    return [Task(problem.alone(j), find_formulation(formulation), price_step) for j in products]


def _timed(
    problem: Problem, formulation: AnyFormulation, solver: Solver, price_step: float | None
) -> tuple[Any, float]:
    if "price_step" not in solver.options:
        price_step = None
    start = time.perf_counter()
    solution = solution_of(problem, formulation, solver=solver, price_step=price_step)
    return solution, time.perf_counter() - start


def _checked(
    first: Any,
    seconds: float,
    solvers: list[Solver],
    price_step: float | None,
    seed: int,
    simulation: Simulation | None = None,
) -> CrossCheck:
    """The first solver has chosen any parameters, and the others solve the problem so fixed."""
    problem, solutions, times = first.problem, [first], [seconds]
    tasks = _tasks(problem, first.formulation, price_step)
    solvers = [each for each in solvers if each is solvers[0] or not any(map(each.refusal, tasks))]
    if tasks and len(solvers) == 1:
        solvers += _second_opinion(tasks, solvers[0])
    for solver in solvers[1:]:
        solution, seconds = _timed(problem, first.formulation, solver, price_step)
        solutions.append(solution)
        times.append(seconds)

    visited: list[tuple[int, Ints]] = []

    def watch(periods_left: int, state: Ints) -> None:
        if periods_left % (problem.periods // _AUDITED_PERIODS + 1) == 0:
            visited.append((periods_left, np.unique(state, axis=0)))

    found, theorems = [], []
    for product, *parts in zip(problem.items, *(each.parts for each in solutions), strict=False):
        task = Task(parts[0].problem, parts[0].formulation, price_step)
        own, results = _of_one_product(task, solvers, parts, seed)
        label = f"{product.name}: " if len(tasks) > 1 else ""
        found += [replace(each, name=label + each.name) for each in own]
        theorems += [replace(each, name=label + each.name) for each in results]
    if not (tasks and simulation):  # coupled products are audited as they are simulated
        runs = affordable_runs(problem, _MOST_RUNS)
        simulation = simulated(first.policy, runs, seed, watch=None if tasks else watch)
    found.append(simulation_agrees(first, simulation))
    if not tasks:
        found += _of_coupled_products(solutions, solvers, price_step)
        found.append(_audit_of_visits(first, visited))
    return CrossCheck(tuple(found), tuple(theorems), tuple(solutions), tuple(times), simulation)


def _second_opinion(tasks: list[Task], first: Solver) -> list[Solver]:
    """The first other built-in solver for which the tasks are small, if there is one."""
    copies, names = _COPIES, list(SECOND_OPINIONS)
    if _has_direct_recursion(tasks[0]):
        copies = _COPIES_BESIDE_RECURSION
        names.pop()  # the last resort compiles its loops, however small the problem
    for other in map(find_solver, names):
        if other.name != first.name and all(is_small(x, other, copies * len(tasks)) for x in tasks):
            return [other]
    return []


def _has_direct_recursion(task: Task) -> bool:
    return Trait.REVIEWS in task.traits and not DIRECT_RECURSION.refusal(task.traits)


def simulation_agrees(solution: Any, result: Simulation) -> Finding:
    """Whether simulated seasons earn what `solution` claims, within their standard errors."""
    # A sale so rare that no run has one is missing from the standard error as well.
    sale = 0.0 if solution.parts else np.nansum(list(solution.opening.prices.values()))
    for part in solution.parts:
        market, policy = Market.of(part.problem), part.plan.policy
        left = np.arange(market.periods, 0, -1)
        busiest = int(left[market.rates.sum(axis=1)[market.interval(left)].argmax()])
        price = policy.offers(busiest, np.array([policy.states.start]))[0, 0]
        sale += price + abs(market.salvage) + market.unit_cost
    runs, error = len(result.revenue), result.standard_error
    understated = np.clip(result.mean - solution.expected_revenue, 0, _headroom(solution))
    holds = _is_close(solution, result.mean - understated, error, 10 * sale / runs)
    detail = f"{money(result.mean)}, standard error {money(error)}, in {runs:,} runs"
    return finding("Simulation agrees", holds, detail)


def _headroom(solution: Any) -> float:
    """How much more than its claim a policy may earn.

    The exact method affords coupled products few levels of a large stock, and its values on those
    are low. The policy may then earn anything up to the upper bound, if there is one.
    """
    for each in solution.groups or [solution]:
        if not each.parts and each.method == EXACT and any(x.levels for x in each.policy.states):
            has_bound = "upper_bound" in each.details
            return solution.upper_bound - solution.expected_revenue if has_bound else math.inf
    return 0.0


def _is_close(solution: Any, revenue: float, error: float, slack: float) -> bool:
    """Whether another estimate of its revenue, with a standard `error`, bears a solution out."""
    noise = _STANDARD_ERRORS * math.hypot(solution.standard_error, error)
    return abs(revenue - solution.expected_revenue) <= noise + slack + _ROUNDING * abs(revenue)


# One product.


def _of_one_product(
    task: Task, solvers: list[Solver], solutions: list[Solution], seed: int
) -> tuple[list[Finding], list[Finding]]:
    """The checks of each solver's solution, and the paper's results."""
    answers = []
    for number, solver in enumerate(solvers):
        own = task if "price_step" in solver.options else replace(task, price_step=None)
        if number and solutions[number].plan.task:  # in a range, it chose parameters of its own
            solutions[number] = optimise(own, solver)
        answers.append(Answer(solver, solutions[number].plan, solver.price_grid(own)))
        _require_room(task, solutions[number].plan.policy.states)
    place = next((k for k, each in enumerate(answers) if each.grid is None), 0)
    continuous = answers[place].grid is None
    found = list(_compared(task, answers, answers[place]))
    if Trait.REVIEWS in task.traits:
        found += direct_findings(task, answers[0], seed)
    if not continuous:
        found += _below_relaxation(task, solutions[0])
        found += _grid_serves_the_rules(task, solutions[0])
    bounds = [each.details["upper_bound"] for each in solutions if "upper_bound" in each.details]
    if bounds:
        best = max(each.expected_revenue for each in solutions)
        found.append(_below("Below the fluid bound", best, bounds[0]))
    found += map(_earns_its_claim, solutions, solvers)
    if task.constraints:
        audits = [each.audit() for each in solutions]
        found.append(next((each for each in audits if each.status == FAILS), audits[0]))
    return found, structural_results(solutions[place], continuous)


def _require_room(task: Task, states: States) -> None:
    audiences = 0 if task.constraints or task.market.season.reviews else len(task.problem.products)
    copies = 12 + 5 * audiences  # of a number for every period and state; theorems need the offers
    advice = "Check a version with fewer periods, units or products."
    require_memory(8.0 * copies * task.problem.periods * states.size, "The cross-check", advice)


def _compared(task: Task, answers: list[Answer], reference: Answer) -> Iterator[Finding]:
    if len(answers) == 1 and not _has_direct_recursion(task):
        reason = "The problem is too large for the other built-in solvers, or not of their kind."
        yield Finding("Solvers agree", NOT_APPLICABLE, reason)
    for answer in answers:
        if answer is reference:
            continue
        label = f": {answer.solver.name}" if len(answers) > 2 else ""
        for each in agreement(task, answer, reference):
            yield replace(each, name=each.name + label)


def _grid_serves_the_rules(task: Task, solution: Solution) -> Iterator[Finding]:
    """Solvers that share a grid agree even if it lacks the offers that the rules want."""
    if not task.rules or task.limits.ladder is not None:
        return
    grid = Encoder(task).grid
    faults = list(missed_offers(task, grid).values())
    if solution.price == 0 and solution.expected_revenue == 0 < grid.revenue:
        faults.append(
            "The policy earns nothing, at a price of 0. The grid may lack a rule's offers."
        )
    if faults:
        yield finding("The grid has the rules' offers", False, faults[0])


def _earns_its_claim(solution: Solution, solver: Solver) -> Finding:
    claimed = solution.values.table()
    earned = policy_values(solution.plan.policy, Market.of(solution.problem)).table()
    feasible = claimed != -np.inf
    error = np.abs(claimed[feasible] - earned[feasible]).max()
    holds = error <= solver.accuracy * np.abs(earned[feasible]).max()
    name = f"{solution.solver.capitalize()} policy earns its claim"
    return finding(name, holds, f"evaluated exactly, to {error:.2g}")


def _below_relaxation(task: Task, solution: Solution) -> Iterator[Finding]:
    """The revenue is at most the optimum over continuous prices under the bounds alone."""
    formulation, solver = task.formulation, find_solver(CONTINUOUS)
    multiples = formulation.discount_multiples if formulation.static_price else None
    bounds = Limits(min_price=task.limits.min_price, max_price=task.limits.highest_price)
    relaxed = Task(
        task.problem.replace(constraints=[FixedLimits("bounds", bounds)]),
        Structure(formulation.name, formulation.static_price, multiples),
    )
    if not is_small(relaxed, solver):
        return
    name = "Below the unconstrained optimum"
    if reason := _RELAXATION.refusal(task.traits):
        yield Finding(name, NOT_APPLICABLE, reason)
        return
    bound = run_solver(relaxed, solver).revenue
    yield _below(name, solution.expected_revenue, bound, solver.search_accuracy * abs(bound))


def _below(name: str, revenue: float, bound: float, slack: float = 0.0) -> Finding:
    holds = revenue <= bound + slack + _ROUNDING * abs(bound)
    return finding(name, holds, f"{money(revenue)} against {money(bound)}")


# Coupled products.


def _of_coupled_products(
    solutions: list[Any], solvers: list[Solver], price_step: float | None
) -> Iterator[Finding]:
    first, revenue = solutions[0], solutions[0].expected_revenue
    slack = sum(each.accuracy for each in solvers) * abs(revenue)

    def agrees(what: str, other: float, error: float = 0.0) -> Finding:
        holds = _is_close(first, other, error, slack)
        return finding(f"{what} agrees", holds, f"{money(other)} against {money(revenue)}")

    for each in solutions[1:]:
        yield agrees(f"The {each.solver} solver", each.expected_revenue, each.standard_error)
    if "upper_bound" in first.details:
        noise = _STANDARD_ERRORS * first.standard_error
        yield _below("The policy is below the upper bound", revenue, first.upper_bound, noise)
    if first.method != EXACT:
        return
    yield agrees("Exact evaluation", first.breakdown.total)
    name = "The decomposition brackets the optimum"
    try:
        other = solution_of(
            first.problem, solver=solvers[0], method=DECOMPOSITION, price_step=price_step
        )
        if other.method == EXACT or other.details["own_grid"]:
            raise UnsupportedError("It does not solve the same problem on the same grid.")
    except (UnsupportedError, TooLargeError) as error:
        yield Finding(name, NOT_APPLICABLE, str(error).partition("\n")[0])
        return
    low = other.expected_revenue - _STANDARD_ERRORS * other.standard_error
    detail = f"Policy {money(other.expected_revenue)}, upper bound {money(other.upper_bound)}"
    holds = low - slack <= revenue + _headroom(first) and revenue <= other.upper_bound + slack
    yield finding(name, holds, detail)


def _audit_of_visits(solution: Any, visited: Sequence[tuple[int, Ints]]) -> Finding:
    """Ask the constraints afresh about the terms in the states that simulated seasons came to."""
    name = "Constraints are kept, with one offer to a buyer"
    problem, policy, evaluators = solution.problem, solution.policy, []
    for j, states in enumerate(policy.states):
        alone = problem.alone(j)
        rules = ConstraintEvaluator(by_name(alone.constraints), Market.of(alone), states, True)
        evaluators.append((rules, np.array(list(map(rules.number, states.memories)))))
    for periods_left, state in visited:
        offered = np.zeros((len(state), len(problem.regular)), dtype=int)
        for j, actions in enumerate(policy.actions(periods_left, state).products):
            (rules, memories), states, own = evaluators[j], policy.states[j], state[:, j]
            memory = memories[own // states.inventories]
            now = Period(periods_left, memory, own, actions.offers[actions.choice])
            if fault := forbidden(rules, now, states):
                return finding(name, False, f'For "{problem.items[j].name}", {fault}')
            has_stock = states.stock_in(own[:, None]) > 0
            offered[:, problem.audiences(j)] += (now.offers[:, 1:] != NO_OFFER) & has_stock
        for k in np.flatnonzero((offered > 1).any(axis=0)):
            buyers = f'The buyers of "{problem.regular[k].name}"'
            return finding(name, False, f"{buyers} are offered two products.")
    asked = count(sum(len(state) for _, state in visited), "simulated state")
    return finding(name, True, f"in {asked}")
