"""What flexibility, purchase information, each constraint and frequent repricing are worth."""

import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from upsell_mdp.comparison import gaps
from upsell_mdp.comparison.result import Comparison
from upsell_mdp.comparison.rows import PER_SHOPPER, Agenda, Job
from upsell_mdp.errors import InputError, UpsellError, warn
from upsell_mdp.model.caveats import extrapolation_warnings
from upsell_mdp.model.formulation import Formulation
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.registry import all_formulations, find_formulation
from upsell_mdp.progress import progress
from upsell_mdp.solution.audit import BREACH
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.registry import AnySolver, find_solver
from upsell_mdp.solvers.static.fluid import fluid_bound
from upsell_mdp.solvers.task import Task
from upsell_mdp.solving import AnyFormulation, optimise, pointing_elsewhere, with_diagnostics

_UNUSED = "price_step is not used", "static_price_step is not used"


def compare(
    problem: Problem,
    formulations: Iterable[AnyFormulation | Solution] | None = None,
    *,
    policies: Iterable[gaps.AnyPolicy] = (),
    solver: AnySolver | None = None,
    price_step: float | None = None,
    static_price_step: float | None = None,
) -> Comparison:
    """Solve each formulation with and without purchase information, and vary the first.

    The first is solved again without each constraint and, for a season in days, with its terms
    reviewed never, weekly, daily and for every shopper. No solve is made twice.

    Args:
        problem: As in `solve`.
        formulations: By default all that are installed. The last that can be solved, without the
            information, is the baseline for gains. What `solve` gave for this problem stands for
            its formulation, and is not solved again; any other `Solution` joins `policies`.
        policies: To be valued exactly, beside the optimum and the fluid bound: names that
            `heuristic` takes, functions as `Solution.from_policy` takes them, and `Solution`s.
        solver: As in `solve`. A row of `reviews` that it refuses takes another, and says so.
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
    given, others = _listed(formulations or ()), _listed(policies)
    if formulations is not None and not given:
        raise InputError("There is no formulation to compare.")
    solutions = [each for each in given if isinstance(each, Solution)]
    known = [each for each in solutions if each.solver and each.problem == problem]
    others = [*(each for each in solutions if each not in known), *others]
    chosen = [
        each.formulation if each in known else find_formulation(each)
        for each in given
        if each in known or each not in solutions
    ]
    chosen = chosen or all_formulations()[: 1 if given else None]
    task = Task(problem, chosen[0], price_step, static_price_step)
    named = None if solver is None else find_solver(solver)
    result = tabulate(Agenda(task, chosen, named, known), others)
    warn(result.warnings)
    return result


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


class _Answer(NamedTuple):
    """What the tables need of a solution, which may be too large to keep."""

    terms: dict[str, Any]
    solver: str = ""
    warnings: Sequence[str] = ()
    period_error: float | None = None
    fault: str = ""
    caveat: str = ""

    @classmethod
    def of(cls, solution: Solution) -> "_Answer":
        error = solution.details.get("period_error")
        # An option that one row leaves unused may serve another.
        notes = [each for each in solution.warnings if not each.startswith(_UNUSED)]
        outside = extrapolation_warnings(
            solution.problem, solution.price, solution.opening.net_prices
        )
        broken = [each for each in notes if each.startswith(BREACH)]
        caveats = ["Its prices lie outside those in the data."] * len(outside)
        caveats += [f"It breaks a constraint: {each.removeprefix(BREACH)}" for each in broken]
        notes = [each for each in notes if each not in outside + broken]
        terms = gaps.opening_terms(solution)
        return cls(terms, solution.solver, notes, error, caveat=" ".join(caveats))

    def note(self, job: Job) -> str:
        """Why the row is empty, or else what its reader should know."""
        return self.fault or f"{job.note} {self.caveat}".strip()


def _solved(agenda: Agenda) -> dict[Job, _Answer]:
    """Each job's answer. Only the first must have one."""
    first, per_shopper = agenda.formulations[0], agenda.reviews.get(PER_SHOPPER)
    found: dict[Hashable, _Answer] = {key: _Answer.of(each) for key, each in agenda.known.items()}

    def answer(job: Job) -> _Answer:
        if job.key in found:
            return found[job.key]
        if job.solver is None:
            return _Answer(gaps.opening_terms(None))
        try:
            with pointing_elsewhere(job.task, job.solver):
                if job is per_shopper:  # with the error of its periods
                    found[job.key] = _Answer.of(with_diagnostics(job.task, job.solver, []))
                else:
                    found[job.key] = _Answer.of(optimise(job.task, job.solver))
        except UpsellError as error:
            if job is first:
                raise
            return _Answer(gaps.opening_terms(None), fault=str(error).splitlines()[0])
        return found[job.key]

    answers = {}
    with progress("Comparing", len(agenda.jobs)) as advance:
        for job in agenda.jobs:
            answers[job] = answer(job)
            advance(1)
    return answers


def tabulate(agenda: Agenda, policies: Sequence[gaps.AnyPolicy] = ()) -> Comparison:
    """Do the work of `compare`. The warnings are recorded but not issued."""
    valued = gaps.valued(policies, agenda.task.problem)  # first, so that a fault is found early
    answers, notes = _solved(agenda), []
    for job in agenda.formulations:
        answer, name = answers[job], job.task.formulation.name
        notes += [answer.fault and f"A row for {name} is empty. {answer.fault}"]
        name += " without purchase information" * job.task.ignore_purchase_info
        notes += [job.note, answer.caveat and f"The row for {name}: {answer.caveat}"]
        notes += answer.warnings
    for name, job in agenda.constraints.items():
        answer = answers[job]
        notes += [answer.fault and f"The row without {name} is empty. {answer.fault}"]
        notes += answer.warnings
    table = _formulations(agenda.formulations, answers)
    chosen = [job.task.formulation for job in agenda.formulations[::2]]
    revenue = table["expected_revenue"]
    notes += _grid_artefacts(chosen, revenue[::2].tolist())
    notes += agenda.unused_options()
    base = table.loc[revenue.last_valid_index()]
    informed = "with" if base.purchase_info else "without"
    bound = fluid_bound(Task(agenda.task.problem, Formulation())) if policies else None
    return Comparison(
        table,
        _constraints(agenda.constraints, answers, revenue[0]),
        f"{base.formulation.upper()} {informed} purchase information",
        tuple(dict.fromkeys(filter(None, notes))),
        _reviews(agenda.reviews, answers),
        gaps.with_gaps(valued, revenue.max(), bound),
        bound,
    )


def _gain(value: Any, base: Any) -> Any:
    """Percent by which `value` is above `base`; NaN where the base is 0."""
    return 100 * (value - base) / pd.Series(base, index=value.index).abs().replace(0, math.nan)


def _formulations(jobs: list[Job], answers: dict[Job, _Answer]) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "formulation": job.task.formulation.name,
            "purchase_info": not job.task.ignore_purchase_info,
            **answers[job].terms,
            "note": answers[job].fault or answers[job].caveat,
        }
        for job in jobs
    )
    revenue = table["expected_revenue"]
    table.insert(3, "gain_percent", _gain(revenue, revenue[revenue.last_valid_index()]))
    from_info = _gain(revenue, revenue.shift(-1)).where(table["purchase_info"])
    table.insert(4, "info_gain_percent", from_info)
    return table


def _constraints(jobs: dict[str, Job], answers: dict[Job, _Answer], own: float) -> pd.DataFrame:
    freed = pd.Series(
        [answers[job].terms["expected_revenue"] for job in jobs.values()], dtype=float
    )
    freed = freed.mask((freed - own).abs() < 1e-12 * abs(own), own)  # rounding
    notes = [answers[job].note(job) for job in jobs.values()]
    for row in freed.index[_gain(freed, own).between(-0.1, -1e-7)]:
        notes[row] = f"{notes[row]} A loss this small can come from the solver's grid.".strip()
    return pd.DataFrame(
        {
            "constraint": list(jobs),
            "revenue_without": freed,
            "cost": freed - own,
            "cost_percent": _gain(freed, own),
            "note": notes,
        }
    )


def _reviews(jobs: dict[str, Job], answers: dict[Job, _Answer]) -> pd.DataFrame:
    rows = []
    for name, job in jobs.items():
        answer, season = answers[job], job.task.problem.season
        revenue, note = answer.terms["expected_revenue"], answer.note(job)
        if season.periods_per_day and answer.solver and answer.period_error is None:
            note = f"{note} The error from cutting days into periods is not known.".strip()
        revenue -= answer.period_error or 0.0
        reviews = len(season.reviews) if season.reviews else None
        rows.append((name, reviews, revenue, job.upper_bound, answer.solver, note))
    columns = ["repricing", "reviews", "expected_revenue", "upper_bound", "solver", "note"]
    table = pd.DataFrame(rows, columns=columns).astype({"expected_revenue": float})
    table["reviews"] = pd.Series([row[1] for row in rows], dtype=object)
    revenue = table["expected_revenue"]
    table.insert(3, "gain_percent", _gain(revenue, revenue[0]) if rows else revenue)
    return table


def _grid_artefacts(formulations: list[Formulation], revenues: list[float]) -> list[str]:
    """A warning if a formulation earns less than one that it contains."""
    rows = list(zip(formulations, revenues, strict=True))
    return [
        f"{rigid.name} earns more than {free.name} only because the grid is coarse: static prices "
        "and discounts are not tied to it. Use a smaller --price-step."
        for (free, less), (rigid, more) in itertools.permutations(rows, 2)
        if free.discount_multiples is None
        and not free.constraints
        and rigid.static_price >= free.static_price
        and more > less + 1e-4 * abs(less)
    ][:1]
