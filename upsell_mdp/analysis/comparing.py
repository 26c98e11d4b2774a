"""`compare`: what flexibility, information, learning, constraints and repricing are worth.

Every row of every table is an `Outcome`: what one policy earns. Most rows are the optimum of a
*variant*, which is the problem's task with one thing changed. Where products are not coupled, each
has a task of its own and their outcomes add up, so one product is the case of one task.
"""

import itertools
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from types import EllipsisType
from typing import Any, TypeAlias

import numpy as np

from upsell_mdp import checks
from upsell_mdp.analysis.heuristics import OFFERING, heuristic_name, heuristic_policy
from upsell_mdp.analysis.outcomes import Comparison, Outcome, tabulated
from upsell_mdp.analysis.simulation import simulated, valued
from upsell_mdp.checks import name_key
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError, TooLargeError, UnsupportedError, UpsellError, warn
from upsell_mdp.mdp.belief import at_level, known_levels
from upsell_mdp.mdp.discrete import Discretisation
from upsell_mdp.mdp.laws import is_money
from upsell_mdp.mdp.states import Effects, Policy, States
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.cautions import extrapolation_warnings
from upsell_mdp.model.constraint import FixedLimits, Limits, by_name
from upsell_mdp.model.formulation import (
    Formulation,
    all_formulations,
    find_formulation,
    has_parameters,
    is_static,
)
from upsell_mdp.model.market import Market, direct_shares
from upsell_mdp.model.parameters import unfixed
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.solution.solution import AnySolution, RangeSolution, Solution
from upsell_mdp.solvers.assortment.policy import Margins
from upsell_mdp.solvers.evaluation import season_totals
from upsell_mdp.solvers.solver import (
    CONTINUOUS,
    DEFAULT,
    AnySolver,
    Solver,
    Task,
    find_solver,
    needless_options,
    unused_options,
)
from upsell_mdp.solvers.static.fluid import fluid_bound
from upsell_mdp.solving import (
    AnyFormulation,
    choose_solver,
    is_small,
    optimise,
    solution_of,
    solve_task,
)

AnyPolicy: TypeAlias = str | AnySolution | Callable[..., Any]

LEFT_OUT = "Left out. It is too large to be solved without being asked for."
_CALENDARS: dict[str, int | tuple[int]] = {"never": (1,), "weekly": 7, "daily": 1}
_LEARNING = (
    "ignoring the error",
    "solving again at each review",
    "planning to learn",
    "knowing the level",
)
_TRIED = 8  # up to so many assignments, or regular prices, each is tried


def compare(
    problem: Problem,
    formulations: Iterable[AnyFormulation | AnySolution | EllipsisType] | None = None,
    *,
    policies: Iterable[AnyPolicy] = (),
    solver: AnySolver | None = None,
    price_step: float | None = None,
    static_price_step: float | None = None,
) -> Comparison:
    """Solve each formulation with and without purchase information, and vary the first.

    The first is solved again without each constraint and, for a season in days, with its terms
    reviewed never, weekly, daily and for every shopper. No solve is made twice. The first row and
    the formulations that are named are always solved. Any other row that is large is left out, and
    says so. With `risk_aversion`, gains and gaps are those of the certainty equivalent.

    A range is also solved with one fixed assignment, and with its regular prices held at list. If
    its products are coupled, those and the `policies` are its only other rows.

    Args:
        problem: As in `solve`.
        formulations: By default all that are installed, except those with `parameters`; `...` in
            a list adds the rest of them. The last that can be solved, without the information, is
            the baseline for gains. What `solve` gave for this problem stands for its formulation,
            and is not solved again; any other `Solution` joins `policies`.
        policies: To be valued beside the optimum and a bound: names that `heuristic` takes,
            functions as `Solution.from_policy` takes them, and `Solution`s. Where a range has too
            many joint states for an exact value, all are simulated on the same shoppers. Where
            products share buyers, the default is "myopic" and "depletion".
        solver: As in `solve`. A varied problem that it refuses takes another, and says so.
        price_step: As in `solve`.
        static_price_step: As in `solve`.

    Returns:
        The tables. A row that cannot be solved is empty, with the reason in its `note`.

    Raises:
        InputError: If an argument is wrong, or a policy does not fit the problem.
        UpsellError: As `solve` does, for the first formulation.

    Example:
        >>> from upsell_mdp import load_example
        >>> result = compare(load_example("dissimilar"), ["dpdd"], policies=["re-solving"])
        >>> result.policies["gap_percent"].round(1).tolist()
        [1.8]
    """
    require_problem(problem)
    given: list[Any] = [...] if formulations is None else _listed(formulations)
    if not given:
        raise InputError("There is no formulation to compare.")
    named, known, others = [], [], list[Any]()
    for each in given:
        if isinstance(each, Solution | RangeSolution):
            if each.solver and each.problem == problem:
                named.append(unfixed(each.formulation))
                known.append(each)
            else:
                others.append(each)
        elif each is not ...:
            named.append(find_formulation(each))
    rest = [each for each in all_formulations() if type(each) not in map(type, named)]
    chosen = named + rest if ... in given else named or rest[:1]
    comparer = Comparer(problem, chosen, solver, price_step, static_price_step, known)
    others += _listed(policies)
    if not others and any(problem.contested()):
        others += OFFERING
    result = comparer.comparison(others, len(named))
    warn(result.warnings)
    return result


def _listed(given: Any) -> list[Any]:
    return list(given) if checks.is_list(given) else [given]


class Comparer:
    """The work of `compare`. Its warnings are recorded but not issued.

    Args:
        problem: As in `compare`, and so are `solver` and the two steps.
        formulations: Those to solve. The other tables vary the first.
        known: Solutions of the problem, which need not be found again.
        copies: A row that nobody named is solved only if so many of it would still be small.

    Attributes:
        tasks: For each product, the task of the first row. There are none if they are coupled.
    """

    def __init__(
        self,
        problem: Problem,
        formulations: Sequence[Formulation],
        solver: AnySolver | None,
        price_step: float | None,
        static_price_step: float | None,
        known: Sequence[Any] = (),
        copies: int = 1,
    ) -> None:
        self._problem, self._formulations, self._named = problem, formulations, solver
        self._steps: dict[str, Any] = {
            "price_step": price_step,
            "static_price_step": static_price_step,
        }
        self._known, self._copies = known, copies * len(problem.items)
        products = range(0 if problem.is_coupled else len(problem.items))
        steps = price_step, static_price_step
        self.tasks = [Task(problem.alone(j), formulations[0], *steps) for j in products]
        self._solvers = [choose_solver(task, solver)[0] for task in self.tasks]
        # The regular prices of products that are not coupled are fixed, and so are their margins.
        self._margin = float(Margins(problem).remaining(problem.periods).sum())
        self._found: dict[Hashable, Outcome] = {}
        self._unused: list[dict[str, str]] = []

    def comparison(
        self,
        policies: Sequence[AnyPolicy],
        named: int,
        *,
        kept: Collection[str] = (),
        blind: bool = True,
    ) -> Comparison:
        """All the tables.

        Args:
            policies: As in `compare`.
            named: So many formulations, from the first, are solved whatever their size.
            kept: The names of constraints that are in every row, and are not costed.
            blind: Whether there are rows without purchase information.
        """
        problem, first = self._problem, self._formulations[0]
        given = [self._followed(each) for each in policies]  # first, so that a fault is found early
        own = (x for x in self._known if not x.ignore_purchase_info)
        solution = next((x for x in own if x.formulation.name == first.name), None)
        solution = solution or self._solution(problem, first)
        for each in dict.fromkeys([solution, *self._known]):
            for task, solver, part in zip(self.tasks, self._solvers, each.parts, strict=False):
                formulation = first if each is solution else unfixed(each.formulation)
                ignores = each.ignore_purchase_info
                task = replace(task, formulation=formulation, ignore_purchase_info=ignores)
                self._record(task, solver, part)
        best = self._outcome(solution) if problem.is_coupled else self._optimum(self.tasks)

        with progress("Comparing", None) as self._advance:
            formulations = self._formulation_rows(best, named, blind)
            constraints = self._constraint_rows(kept)
            reviews, learning = self._review_rows(), self._learning_rows()
            narrower = self._range_rows(solution)
        notes = dict.fromkeys(self._notes(formulations, constraints))
        for rows in formulations, constraints, reviews:
            for place, row in enumerate(rows):
                if row.solver not in ("", best.solver):
                    rows[place] = row.noting(f"By the {row.solver} solver.")
        bounds: list[Any] = [
            fluid_bound(Task(x.problem, Formulation())) for x in self.tasks if given
        ]
        bound = sum(bounds, self._margin) if bounds and None not in bounds else None
        tables = formulations, constraints, reviews, learning, narrower, given
        return tabulated(solution, best, *tables, bound, tuple(notes))

    def _solution(self, problem: Problem, formulation: Formulation) -> Any:
        return solution_of(problem, formulation, solver=self._named, **self._steps)

    def _optimum(self, tasks: Sequence[Task], asked: bool = False, only: bool = False) -> Outcome:
        """The row for a variant of each product's task, or an empty one that says why.

        Each takes the first row's solver or, unless it is to be the `only` one, the next that can.
        """
        jobs = []
        for task, own in zip(tasks, self._solvers, strict=True):
            solvers = [own] if only else [own, find_solver(DEFAULT), find_solver(CONTINUOUS)]
            able = (each for each in solvers if is_small(task, each, self._copies))
            solver = own if _key(task) in self._found else next(able, None)
            if solver is None and asked:
                solver = choose_solver(task, self._named)[0]
            if solver is None:
                refusals = [each.refusal(task) for each in solvers]
                return Outcome.empty(refusals[0] if all(refusals) else LEFT_OUT)
            jobs.append((task, solver))
        try:
            for task, solver in jobs:
                if _key(task) not in self._found:
                    # Only the row for every shopper needs an estimate, that of its periods' error.
                    is_new = task.problem.season.periods_per_day and self._problem.season.reviews
                    self._record(task, solver, (solve_task if is_new else optimise)(task, solver))
                    self._advance(1)
        except UpsellError as error:
            return Outcome.empty(str(error))
        return Outcome.total([self._found[_key(task)] for task in tasks], self._margin)

    def _record(self, task: Task, solver: Solver, solution: Solution) -> None:
        """Keep a task's outcome. What is true of this row alone is its note, and no warning."""
        outside = extrapolation_warnings(task.problem, solution.price, solution.opening.net_prices)
        broken = list(solution.details.get("breaches", ()))
        unused = needless_options(task) + unused_options(task, solver)
        self._unused.append({text.split()[0]: text for text in unused})
        caveats = ["Its prices lie outside those in the data."] * len(outside) + broken
        warnings = [each for each in solution.warnings if each not in outside + broken + unused]
        self._found[_key(task)] = replace(
            _outcome(solution), note=" ".join(caveats), warnings=warnings
        )

    def _outcome(self, solution: Any) -> Outcome:
        """What a solution of the problem, or of a narrower one, earns."""
        revenue, parts = solution.expected_revenue, solution.parts
        if parts:
            margin = revenue - sum(each.expected_revenue for each in parts)
            found = Outcome.total([_outcome(each) for each in parts], margin)
        else:
            score = solution.details.get("certainty_equivalent", revenue)
            found = Outcome(revenue, score, solution.standard_error, solver=solution.solver)
        return replace(found, warnings=solution.warnings)

    def _changed(self, **keys: Any) -> list[Task]:
        return [replace(task, problem=task.problem.replace(**keys)) for task in self.tasks]

    def _formulation_rows(self, best: Outcome, named: int, blind: bool) -> list[Outcome]:
        """Each formulation with purchase information and then, if `blind` is set, without.

        The second is there to show what the information gains, so it is left out with the first.
        Only the last formulation's is not: it is the baseline.
        """
        if self._problem.is_coupled:
            for each in self._formulations[1:named]:
                self._solution(self._problem, each)  # it says what coupled products do not take
            return [replace(best, name=self._formulations[0].name)]
        rows: list[Outcome] = []
        for place, each in enumerate(self._formulations):
            for ignores in (False, True) if blind else (False,):
                tasks = [
                    replace(x, formulation=each, ignore_purchase_info=ignores) for x in self.tasks
                ]
                if ignores and rows[-1].note == LEFT_OUT and each is not self._formulations[-1]:
                    found = Outcome.empty(LEFT_OUT)
                else:
                    found = self._optimum(tasks, place < named, only=self._named is not None)
                rows.append(replace(found, name=each.name, purchase_info=not ignores))
        return rows

    def _constraint_rows(self, kept: Collection[str]) -> list[Outcome]:
        """Without each constraint, on all the products that have it, and without any."""
        own = [by_name(task.problem.constraints) for task in self.tasks]
        lifted = {name: [name] for name in itertools.chain(*own) if name not in kept}
        if len(lifted) > 1:
            lifted["any constraint"] = list(lifted)
        rows = []
        for label, names in lifted.items():
            tasks = []
            for task, constraints in zip(self.tasks, own, strict=True):
                others = [each for name, each in constraints.items() if name not in names]
                tasks.append(replace(task, problem=task.problem.replace(constraints=others)))
            rows.append(replace(self._optimum(tasks), name=label))
        return rows

    def _review_rows(self) -> list[Outcome]:
        """By how often prices may change, from least to most."""
        own, problems = self._problem.season.reviews, [task.problem for task in self.tasks]
        # Noise is drawn for each review period, so it would change with the calendar.
        if not (problems and self._problem.days) or any(x.demand_noise for x in problems):
            return []
        variants = {}
        for name, calendar in _CALENDARS.items():
            with suppress(InputError):  # a delivery may fall between its reviews
                variants[name] = self._changed(review_days=calendar, periods_per_day=None)
        if own and own not in [each[0].problem.season.reviews for each in variants.values()]:
            variants["on the review days"] = self.tasks
        ordered = sorted(variants.items(), key=lambda item: item[1][0].problem.periods)
        if not any(each.forecast_error for each in problems):
            ordered.append(("for every shopper", self._changed(review_days=None)))
        rows = []
        for name, tasks in ordered:
            found, reviews = self._optimum(tasks), tasks[0].problem.season.reviews
            if reviews:
                found = replace(found, reviews=len(reviews))
            elif math.isfinite(found.period_error):  # so that all rows have Poisson shoppers
                found = Outcome.total([found], -found.period_error)
            elif found.solver:
                found = found.noting("The error from cutting days into periods is not known.")
            rows.append(replace(found, name=name))
        return rows

    def _learning_rows(self) -> list[Outcome]:
        """Four policies for an uncertain level of traffic, each of which makes more use of it."""
        if not any(task.problem.forecast_error for task in self.tasks):
            return []
        by_product = []
        for task, solver in zip(self.tasks, self._solvers, strict=True):
            planning = self._found[_key(task)]
            rows = [planning] * 4
            if task.problem.forecast_error:
                rows = _learning(task, solver, planning, self._copies)
            by_product.append(rows)
        totals = [Outcome.total(each, self._margin) for each in zip(*by_product, strict=True)]
        if any(each.score > totals[2].score * (1 + 1e-9) for each in totals[:2]):
            totals[2] = totals[2].noting("Its coarser grids lose more than learning gains here.")
        return [replace(each, name=name) for name, each in zip(_LEARNING, totals, strict=True)]

    def _range_rows(self, solution: Any) -> list[Outcome]:
        """The optimum with one fixed assignment, and with regular prices held at list."""
        problem, rows = self._problem, []

        def narrower(name: str, variant: Problem) -> Outcome:
            try:
                found = self._solution(variant, self._formulations[0])
            except UpsellError as error:
                return replace(Outcome.empty(str(error)), name=name)
            is_finer = solution.details.get("own_grid") and not found.details.get("own_grid")
            note = "It has a finer grid of prices." if is_finer else ""
            return replace(self._outcome(found), name=name, note=note)

        if any(problem.contested()):
            tried = [
                replace(narrower("One fixed assignment", _assigned(problem, x)), assignment=x)
                for x in _assignments(solution)
            ]
            rows.append(max(tried, key=lambda each: np.nan_to_num(each.score, nan=-np.inf)))
        moving = [each.name for each in problem.regular if each.rungs != (each.price,)]
        if moving:
            rows.append(narrower("Regular prices held at list", _held(problem, moving)))
        if 1 < len(moving) <= _TRIED:
            rows += [narrower(f"  only that of {name}", _held(problem, [name])) for name in moving]
        return rows

    def _followed(self, policy: Any) -> Outcome:
        """The row of a given policy. One that is too large to value, or cannot be, is empty."""
        if isinstance(policy, str):
            name = heuristic_name(policy)
        elif isinstance(policy, Solution | RangeSolution):
            name = policy.formulation.name
        elif callable(policy):
            name = str(getattr(policy, "__name__", "policy")).strip("<>")
        else:
            kinds = "a heuristic's name, a function or a Solution"
            raise InputError(f"A policy is {kinds}, not {checks.shown(policy)}.")
        try:
            if isinstance(policy, str):
                policy = heuristic_policy(self._problem, name)
            if not (isinstance(policy, AnySolution) and policy.problem == self._problem):
                policy = valued(policy, self._problem, name)
            found = self._outcome(policy)
        except (TooLargeError, UnsupportedError) as error:
            return Outcome(name=name, note=" ".join(str(error).splitlines()))
        except InputError as error:
            raise error.within(name) from None
        if self._problem.risk_aversion and "certainty_equivalent" not in policy.details:
            found = replace(found, score=math.nan)  # its mean must not be ranked in place of that
        breaches = () if policy.solver else policy.warnings
        return replace(found, name=name, note=" ".join(breaches), keeps_constraints=not breaches)

    def _notes(self, formulations: list[Outcome], constraints: list[Outcome]) -> Iterator[str]:
        """The warnings of the whole comparison."""
        for row in formulations:
            whose = row.name if row.purchase_info else f"{row.name} without purchase information"
            if math.isnan(row.score):
                yield f"A row for {row.name} is empty. {row.note}"
            elif row.note:
                yield f"The row for {whose}: {row.note}"
            yield from row.warnings
        for row in constraints:
            if math.isnan(row.score):
                yield f"The row without {row.name} is empty. {row.note}"
            yield from row.warnings
        informed = [row for row in formulations if row.purchase_info]
        yield from _grid_artefacts(zip(self._formulations, informed, strict=False))
        for option, text in self._unused[0].items() if self._unused else ():
            if all(option in each for each in self._unused):
                yield text


def _key(task: Task) -> Hashable:
    """The same for those tasks of one comparison that must have the same answer."""
    formulation, problem = task.formulation, task.problem
    mix = task.true_market.segment_probabilities
    blind = task.ignore_purchase_info and bool((mix != mix[0]).any())
    multiples = formulation.discount_multiples if problem.regular else None
    own = Trait.PARAMETERS in task.traits and id(formulation)
    structure = formulation.static_price, multiples and tuple(multiples), own
    rules = tuple(map(id, task.rules))
    return problem.promotional.name, structure, task.limits, rules, problem.season, blind


def _outcome(solution: Solution) -> Outcome:
    """What one product's solution earns, valued as any other policy would be."""
    market, policy = Market.of(solution.problem), solution.plan.policy
    revenue = solution.expected_revenue
    if market.demand_noise and policy.states.belief:  # the belief is then approximate
        revenue = _over_levels(policy, market)
    score = solution.details.get("certainty_equivalent", revenue)
    discount, error = solution.static_discount, solution.details.get("period_error")
    if discount is None:
        discount = max((each or 0.0 for each in solution.discounts.values()), default=0.0)
    return Outcome(
        revenue,
        score,
        price=solution.price,
        discount=discount,
        discounts=solution.discounts,
        solver=solution.solver,
        period_error=math.nan if error is None else error,
    )


def _over_levels(policy: Policy, market: Market) -> float:
    """The expected revenue at each known level of traffic, averaged over the prior."""
    revenue = 0.0
    for level, weight in known_levels(market):
        totals = season_totals(policy, at_level(market, level))
        revenue += weight * sum(each for key, each in totals.items() if is_money(key))
    return revenue


def _grid_artefacts(rows: Iterable[tuple[Formulation, Outcome]]) -> Iterator[str]:
    """A warning if a formulation earns less than one that it contains."""
    for (free, less), (rigid, more) in itertools.permutations(rows, 2):
        is_plain = not (free.constraints or has_parameters(free) or has_parameters(rigid))
        contains = free.discount_multiples is None and rigid.static_price >= free.static_price
        if is_plain and contains and more.score > less.score + 1e-4 * abs(less.score):
            yield (
                f"{rigid.name} earns more than {free.name} only because the grid is coarse: static "
                "prices and discounts are not tied to it. Use a smaller --price-step."
            )
            return


def _learning(task: Task, solver: Solver, planning: Outcome, copies: int) -> list[Outcome]:
    """The rows of `_LEARNING` for one product. `planning` is its own optimum."""
    ignoring = again = knowing = Outcome.empty(LEFT_OUT)
    # The level 1 has no weight, but it is the posterior mean at the opening, so it must be there.
    levels, weights = zip(*sorted([*known_levels(task.market), (1.0, 0.0)]), strict=True)

    def row(policy: Policy, price: float) -> Outcome:
        revenue = _over_levels(policy, task.market)
        return Outcome(revenue, revenue, price=price)

    try:
        certain = optimise(at_known_level(task, 1.0), solver)
        ignoring = row(certain.plan.policy, certain.price)
        # The optima at all levels must share their states: the stocks, and any remembered prices.
        own = Discretisation(
            task.market, task.states, task.constraints, task.formulation, task.price_step
        )
        stocks = len(own.states.stock_levels)
        common = replace(task, stock_levels=stocks + 1 if own.states.levels is None else 2 * stocks)
        if Trait.MEMORY in task.traits and not task.limits.ladder:
            prices = FixedLimits("prices", Limits(own.grid.prices.tolist()))
            common = replace(common, problem=task.problem.constrained(prices))
        if is_small(at_known_level(common, 1.0), solver, copies * len(levels)):
            optima = [optimise(at_known_level(common, level), solver) for level in levels]
            revenue = float(np.dot(weights, [each.expected_revenue for each in optima]))
            knowing = Outcome(revenue, revenue)
            again = Outcome.empty(
                "It needs prices that can change, and no constraint in expectation."
            )
            if not (is_static(task.formulation) or Trait.EXPECTATION in task.traits):
                policies = [each.plan.policy for each in optima]
                again = row(AtPosteriorMean(policies, np.array(levels), own.states), certain.price)
    except UpsellError as error:
        again = knowing = Outcome.empty(str(error))
        ignoring = again if math.isnan(ignoring.score) else ignoring
    return [ignoring, again, planning, knowing]


def at_known_level(task: Task, level: float) -> Task:
    """The task for someone who is sure that traffic is `level` times the forecast."""
    own, *others = (
        each.replace(visits_per_day=np.multiply(each.visits_per_day or 0.0, level))
        for each in task.problem.products
    )
    problem = task.problem.replace(promotional=own, regular=others, forecast_error=0)
    return replace(task, problem=problem)


class AtPosteriorMean(Policy):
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


def _assignments(solution: Any) -> list[dict[str, str]]:
    """Ways to give each regular product one promotional one for the whole season.

    All if they are few. Otherwise the policy's most frequent one, and its opening one.
    """
    problem, options = solution.problem, {}
    for each in problem.regular:
        if names := [item.name for item in problem.items if each.may_offer(item)]:
            options[each.name] = names
    if math.prod(map(len, options.values())) <= _TRIED:
        return [dict(zip(options, x, strict=True)) for x in itertools.product(*options.values())]
    frequent, opening = {}, {}
    for each, shares in zip(
        problem.regular, simulated(solution.policy, 100, 0).assignment, strict=True
    ):
        if (name := each.name) in options:
            share = dict(zip((item.name for item in problem.items), shares, strict=True))
            frequent[name] = max(options[name], key=share.__getitem__)
            opening[name] = solution.opening.offers[name] or frequent[name]
    return [frequent] if frequent == opening else [frequent, opening]


def _assigned(problem: Problem, assignment: dict[str, str]) -> Problem:
    """The problem in which each regular product's buyers can be offered only the assigned one."""
    items, regular = {}, []
    for j, item in enumerate(problem.items):  # shares may follow from an overlap that is to go
        pairs = zip(item.segments, direct_shares(problem.alone(j)).tolist(), strict=True)
        items[item.name] = item.replace(segments=[x.replace(share=share) for x, share in pairs])
    for each in problem.regular:
        if name := assignment.get(each.name):
            rows = each.overlap_with(items[name]) or [[1.0]] * len(each.segments)
            each = each.replace(overlap={name_key(name): rows})
        regular.append(each)
    return problem.replace(promotional=list(items.values()), regular=regular)


def _held(problem: Problem, names: Sequence[str]) -> Problem:
    regular = [x.replace(price_ladder=[x.price]) if x.name in names else x for x in problem.regular]
    return problem.replace(regular=regular)
