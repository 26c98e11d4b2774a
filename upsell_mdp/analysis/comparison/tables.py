"""Solving the rows of a comparison, and setting their answers out as tables."""

import itertools
import math
import warnings
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from upsell_mdp import checks
from upsell_mdp.analysis.comparison.heuristics import heuristic, heuristic_name
from upsell_mdp.analysis.comparison.result import Comparison
from upsell_mdp.analysis.comparison.rows import PER_SHOPPER, Row, Rows
from upsell_mdp.checks import BUDGET, TOO_LONG
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import (
    InputError,
    TooLargeError,
    UnsupportedError,
    UpsellError,
    UpsellWarning,
)
from upsell_mdp.mdp.belief import known_levels
from upsell_mdp.mdp.policy import Effects, Policy
from upsell_mdp.mdp.states import States
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.cautions import extrapolation_warnings
from upsell_mdp.model.constraint import FixedLimits, Limits
from upsell_mdp.model.formulation import Formulation, has_parameters, is_static
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.other_market import InOtherMarket
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import objective
from upsell_mdp.solvers.cautions import needless_options, unused_options
from upsell_mdp.solvers.encoder import Encoder
from upsell_mdp.solvers.evaluation import expected_revenue
from upsell_mdp.solvers.registry import seconds
from upsell_mdp.solvers.solver import Solver, Task
from upsell_mdp.solvers.static.fluid import fluid_bound
from upsell_mdp.solving import optimise

# Given policies in a comparison: what each earns, and how far that is from the best.


AnyPolicy: TypeAlias = str | Solution | Callable[..., Any]
_COLUMNS = [
    "policy",
    "expected_revenue",
    "price",
    "discount",
    "discounts",
    "keeps_constraints",
    "note",
]


def opening_cells(solution: Solution | None) -> dict[str, Any]:
    """The cells of a row that come from its solution, or those of an empty row."""
    if solution is None:
        return dict.fromkeys(("expected_revenue", "price", "discount"), math.nan) | {
            "discounts": {}
        }
    deepest = max((each or 0.0 for each in solution.discounts.values()), default=0.0)
    return {
        "expected_revenue": solution.expected_revenue,
        "price": solution.price,
        "discount": deepest if solution.static_discount is None else solution.static_discount,
        "discounts": dict(solution.discounts),
    }


def _name(policy: object) -> str:
    if isinstance(policy, str):
        return heuristic_name(policy)
    if isinstance(policy, Solution):
        return policy.formulation.name
    if callable(policy):
        return str(getattr(policy, "__name__", "policy")).strip("<>")
    raise InputError(
        f"A policy is a heuristic's name, a function or a Solution, not {checks.shown(policy)}."
    )


def _followed(policy: AnyPolicy, name: str, problem: Problem) -> tuple[Solution, Sequence[str]]:
    """The policy as a solution of `problem`, and what its audit found."""
    if isinstance(policy, str):
        solution = heuristic(problem, name)
    elif not isinstance(policy, Solution):
        solution = Solution.from_policy(policy, problem, name=name)
    elif policy.problem == problem:
        return policy, () if policy.solver else policy.warnings
    else:
        moved = InOtherMarket(policy.plan.policy, policy.problem, problem)
        solution = Solution.from_policy(moved, problem, name=name)
    return solution, solution.warnings


def valued(policies: Sequence[AnyPolicy], problem: Problem) -> pd.DataFrame:
    """A row for each policy. One that is too large to value, or cannot be, is empty."""
    rows = []
    for name, policy in [(_name(each), each) for each in policies]:
        try:
            with warnings.catch_warnings(action="ignore", category=UpsellWarning):  # the row says
                solution, breaches = _followed(policy, name, problem)
        except (TooLargeError, UnsupportedError) as error:
            cells = opening_cells(None) | {"keeps_constraints": None}
            note = " ".join(str(error).splitlines())
        except InputError as error:
            raise error.within(name) from None
        else:
            cells = opening_cells(solution) | {"keeps_constraints": not breaches}
            note = " ".join(breaches)
        rows.append({"policy": name, **cells, "note": note})
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"expected_revenue": float})


def with_gaps(table: pd.DataFrame, optimum: float, bound: float | None) -> pd.DataFrame:
    """`table`, with the percent by which each revenue falls short of these two."""
    for place, (column, best) in enumerate({"gap": optimum, "fluid_gap": bound}.items(), 2):
        best = best or math.nan
        table.insert(
            place, f"{column}_percent", 100 * (best - table["expected_revenue"]) / abs(best)
        )
    return table


# What learning is worth, when the level of traffic is uncertain.
#
# Four policies, each of which uses more of it: ignoring the error, solving again at each review as
# if
# the posterior mean were certain, planning to learn, and knowing the level from the start.


_IGNORING, _SOLVING_AGAIN = "ignoring the error", "solving again at each review"
_PLANNING, _KNOWING = "planning to learn", "knowing the level"


def learning_table(task: Task, solver: Solver, revenue: float, price: float) -> pd.DataFrame:
    """The four rows. `revenue` and `price` are those of the task's own optimum."""
    rows = {_PLANNING: (revenue, price, "")}
    try:
        certain = optimise(_at_level(task, 1.0), solver)
        rows[_IGNORING] = expected_revenue(certain.plan.policy, task.market), certain.price, ""
        rows |= _by_level(task, solver, certain.price)
        note = f"Left out. {TOO_LONG}"
    except UpsellError as error:
        note = str(error).splitlines()[0]
    if any(rows[name][0] > revenue * (1 + 1e-9) for name in {_IGNORING, _SOLVING_AGAIN} & {*rows}):
        rows[_PLANNING] = revenue, price, "Its coarser grids lose more than learning gains here."
    names = _IGNORING, _SOLVING_AGAIN, _PLANNING, _KNOWING
    records = [(name, *rows.get(name, (math.nan, math.nan, note))) for name in names]
    return pd.DataFrame(records, columns=["policy", "expected_revenue", "price", "note"])


def _at_level(task: Task, level: float) -> Task:
    """The task for someone who is sure that traffic is `level` times the forecast."""
    own, *others = (
        each.replace(visits_per_day=np.multiply(each.visits_per_day or 0.0, level))
        for each in task.problem.products
    )
    problem = task.problem.replace(promotional=own, regular=others, forecast_error=0)
    return replace(task, problem=problem)


def _by_level(task: Task, solver: Solver, price: float) -> dict[str, tuple[float, float, str]]:
    """The two rows that need the optimum at many levels; none if that would take too long."""
    # The level 1 has no weight, but it is the posterior mean at the opening, so it must be there.
    levels, weights = zip(*sorted([*known_levels(task.market), (1.0, 0.0)]), strict=True)
    encoder = Encoder(task)
    common = replace(task, stock_levels=len(encoder.states.stock_levels) + 1)
    if encoder.states.levels is not None:
        common = replace(task, stock_levels=task.stock_levels or 2 * len(encoder.states.levels))
    if Trait.MEMORY in task.traits and not task.limits.ladder:  # all must remember the same prices
        prices = FixedLimits("prices", Limits(encoder.grid.prices.tolist()))
        common = replace(common, problem=task.problem.constrained(prices))
    if len(levels) * seconds(_at_level(common, 1.0), solver) > BUDGET:
        return {}
    solutions = [optimise(_at_level(common, level), solver) for level in levels]
    knowing = sum(w * each.expected_revenue for w, each in zip(weights, solutions, strict=True))
    again = math.nan, math.nan, "It needs prices that can change, and no constraint in expectation."
    if not (is_static(task.formulation) or Trait.EXPECTATION in task.traits):
        policies = [each.plan.policy for each in solutions]
        policy = _AtPosteriorMean(policies, np.array(levels), encoder.states)
        again = expected_revenue(policy, task.market), price, ""
    return {_SOLVING_AGAIN: again, _KNOWING: (knowing, math.nan, "")}


class _AtPosteriorMean(Policy):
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


class _Answer(NamedTuple):
    """What the tables need of a solution, which may be too large to keep."""

    cells: dict[str, Any]
    solver: str = ""
    warnings: Sequence[str] = ()
    period_error: float | None = None
    fault: str = ""
    """Why the row is empty."""
    caveat: str = ""
    """What is true of this row alone, and so is no warning about the whole comparison."""

    @classmethod
    def of(cls, solution: Solution, row: Row) -> "_Answer":
        outside = extrapolation_warnings(
            solution.problem, solution.price, solution.opening.net_prices
        )
        broken = list(solution.details.get("breaches", ()))
        caveats = ["Its prices lie outside those in the data."] * len(outside) + broken
        # An option that one row leaves unused may serve another: see `_unused_steps`.
        unused = unused_options(row.task, row.solver) + needless_options(row.task)
        notes = [each for each in solution.warnings if each not in outside + broken + unused]
        cells, error = opening_cells(solution), solution.details.get("period_error")
        return cls(cells, solution.solver, notes, error, caveat=" ".join(caveats))

    @classmethod
    def empty(cls, reason: str) -> "_Answer":
        return cls(opening_cells(None), fault=reason.splitlines()[0])

    def note(self, row: Row) -> str:
        """Why the row is empty, or else what its reader should know."""
        return self.fault or f"{row.note} {self.caveat}".strip()


def _solved(
    rows: Rows, paid: Collection[Row], known: Mapping[Hashable, Solution]
) -> dict[Row, _Answer]:
    """Each row's answer. Only the first must have one."""
    found = {row.key: _Answer.of(known[row.key], row) for row in rows.all if row.key in known}

    def answer(row: Row) -> _Answer:
        if row.key in found:
            return found[row.key]
        if row not in paid:
            return _Answer.empty(row.refusal or f"Left out. {TOO_LONG}")
        try:
            # Repricing for every shopper is shown without the error of its periods.
            solution = optimise(row.task, row.solver, errors=row is rows.reviews.get(PER_SHOPPER))
        except UpsellError as error:
            if row is rows.formulations[0]:
                raise
            return _Answer.empty(str(error))
        return found.setdefault(row.key, _Answer.of(solution, row))

    answers = {}
    with progress("Comparing", len(rows.all)) as advance:
        for row in rows.all:
            answers[row] = answer(row)
            advance(1)
    return answers


def tabulate(
    rows: Rows,
    paid: Collection[Row],
    known: Mapping[Hashable, Solution],
    policies: Sequence[AnyPolicy],
) -> Comparison:
    """Do the work of `compare`. The warnings are recorded but not issued.

    Args:
        rows: All the rows.
        paid: Those to fill, the first among them.
        known: Solutions that need not be found again, by the keys of their tasks.
        policies: To be valued beside the optimum.
    """
    problem = rows.formulations[0].task.problem
    given = valued(policies, problem)  # first, so that a fault is found early
    answers, notes = _solved(rows, paid, known), []
    for row in rows.formulations:
        answer, name = answers[row], row.task.formulation.name
        notes += [answer.fault and f"A row for {name} is empty. {answer.fault}"]
        name += " without purchase information" * row.task.ignore_purchase_info
        notes += [row.note, answer.caveat and f"The row for {name}: {answer.caveat}"]
        notes += answer.warnings
    for name, row in rows.constraints.items():
        answer = answers[row]
        notes += [answer.fault and f"The row without {name} is empty. {answer.fault}"]
        notes += answer.warnings
    table = _formulations(rows.formulations, answers)
    chosen = [row.task.formulation for row in rows.formulations[::2]]
    revenue = table["expected_revenue"]
    if not rows.formulations[0].task.problem.risk_aversion:  # which does not maximise these
        notes += _grid_artefacts(chosen, revenue[::2].tolist())
    notes += _unused_steps(rows.formulations[0], paid)
    base = table.loc[revenue.last_valid_index()]
    informed = "with" if base.purchase_info else "without"
    bound = fluid_bound(Task(problem, Formulation())) if policies else None
    return Comparison(
        table,
        _constraints(rows.constraints, answers, revenue[0]),
        f"{base.formulation.upper()} {informed} purchase information",
        tuple(dict.fromkeys(filter(None, notes))),
        _reviews(rows.reviews, answers),
        with_gaps(given, revenue.max(), bound),
        bound,
        _learning(rows.formulations[0], answers),
        objective(problem),
    )


def _unused_steps(first: Row, rows: Collection[Row]) -> list[str]:
    """A warning for each step that was given, and that no row uses."""

    def on_a_grid(task: Task) -> bool:
        listed = task.formulation.static_price and task.formulation.discount_multiples is not None
        return not listed and task.limits.ladder is None

    static, notes = [row for row in rows if is_static(row.task.formulation)], []
    for option, kind, users in (
        ("price_step", "on a grid", [row for row in rows if on_a_grid(row.task)]),
        ("static_price_step", "that are static", static),
    ):
        if getattr(first.task, option) and not any(option in r.solver.options for r in users):
            why = f"the {first.solver.name} solver has no such option"
            why = f"no row has prices {kind}" if option in first.solver.options else why
            notes.append(f"{option} is not used: {why}.")
    return notes


def _gain(value: Any, base: Any) -> Any:
    """Percent by which `value` is above `base`; NaN where the base is 0."""
    return 100 * (value - base) / pd.Series(base, index=value.index).abs().replace(0, math.nan)


def _formulations(rows: list[Row], answers: dict[Row, _Answer]) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "formulation": row.task.formulation.name,
            "purchase_info": not row.task.ignore_purchase_info,
            **answers[row].cells,
            "note": answers[row].fault or answers[row].caveat,
        }
        for row in rows
    )
    revenue = table["expected_revenue"]
    table.insert(3, "gain_percent", _gain(revenue, revenue[revenue.last_valid_index()]))
    from_info = _gain(revenue, revenue.shift(-1)).where(table["purchase_info"])
    table.insert(4, "info_gain_percent", from_info)
    return table


def _learning(first: Row, answers: dict[Row, _Answer]) -> pd.DataFrame:
    if not first.task.problem.forecast_error:
        return pd.DataFrame()
    cells = answers[first].cells
    table = learning_table(first.task, first.solver, cells["expected_revenue"], cells["price"])
    revenue = table["expected_revenue"]
    table.insert(2, "gain_percent", _gain(revenue, revenue[0]))
    return table


def _constraints(rows: dict[str, Row], answers: dict[Row, _Answer], own: float) -> pd.DataFrame:
    freed = pd.Series(
        [answers[row].cells["expected_revenue"] for row in rows.values()], dtype=float
    )
    freed = freed.mask((freed - own).abs() < 1e-12 * abs(own), own)  # rounding
    notes = [answers[row].note(row) for row in rows.values()]
    for place in freed.index[_gain(freed, own).between(-0.1, -1e-7)]:
        notes[place] = f"{notes[place]} A loss this small can come from the solver's grid.".strip()
    return pd.DataFrame(
        {
            "constraint": list(rows),
            "revenue_without": freed,
            "cost": freed - own,
            "cost_percent": _gain(freed, own),
            "note": notes,
        }
    )


def _reviews(rows: dict[str, Row], answers: dict[Row, _Answer]) -> pd.DataFrame:
    records = []
    for name, row in rows.items():
        answer, season = answers[row], row.task.problem.season
        revenue, note = answer.cells["expected_revenue"], answer.note(row)
        if season.periods_per_day and answer.solver and answer.period_error is None:
            note = f"{note} The error from cutting days into periods is not known.".strip()
        revenue -= answer.period_error or 0.0
        reviews = len(season.reviews) if season.reviews else None
        records.append((name, reviews, revenue, row.upper_bound, answer.solver, note))
    columns = ["repricing", "reviews", "expected_revenue", "upper_bound", "solver", "note"]
    table = pd.DataFrame(records, columns=columns).astype({"expected_revenue": float})
    table["reviews"] = pd.Series([record[1] for record in records], dtype=object)
    revenue = table["expected_revenue"]
    table.insert(3, "gain_percent", _gain(revenue, revenue[0]) if records else revenue)
    return table


def _grid_artefacts(formulations: list[Formulation], revenues: list[float]) -> list[str]:
    """A warning if a formulation earns less than one that it contains."""
    records = list(zip(formulations, revenues, strict=True))
    return [
        f"{rigid.name} earns more than {free.name} only because the grid is coarse: static prices "
        "and discounts are not tied to it. Use a smaller --price-step."
        for (free, less), (rigid, more) in itertools.permutations(records, 2)
        if free.discount_multiples is None
        and not (free.constraints or has_parameters(free) or has_parameters(rigid))
        and rigid.static_price >= free.static_price
        and more > less + 1e-4 * abs(less)
    ][:1]
