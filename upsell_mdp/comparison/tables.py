"""Solving the rows of a comparison, and setting their answers out as tables."""

import itertools
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from upsell_mdp.comparison import gaps
from upsell_mdp.comparison.learning import learning_table
from upsell_mdp.comparison.result import Comparison
from upsell_mdp.comparison.rows import PER_SHOPPER, Row, Rows
from upsell_mdp.errors import UpsellError
from upsell_mdp.model.capacity import TOO_LONG
from upsell_mdp.model.caveats import extrapolation_warnings
from upsell_mdp.model.formulation import Formulation, has_parameters, is_static
from upsell_mdp.progress import progress
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import objective
from upsell_mdp.solvers.cautions import needless_options, unused_options
from upsell_mdp.solvers.static.fluid import fluid_bound
from upsell_mdp.solvers.task import Task
from upsell_mdp.solving import optimise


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
        cells, error = gaps.opening_cells(solution), solution.details.get("period_error")
        return cls(cells, solution.solver, notes, error, caveat=" ".join(caveats))

    @classmethod
    def empty(cls, reason: str) -> "_Answer":
        return cls(gaps.opening_cells(None), fault=reason.splitlines()[0])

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
    policies: Sequence[gaps.AnyPolicy],
) -> Comparison:
    """Do the work of `compare`. The warnings are recorded but not issued.

    Args:
        rows: All the rows.
        paid: Those to fill, the first among them.
        known: Solutions that need not be found again, by the keys of their tasks.
        policies: To be valued beside the optimum.
    """
    problem = rows.formulations[0].task.problem
    valued = gaps.valued(policies, problem)  # first, so that a fault is found early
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
        gaps.with_gaps(valued, revenue.max(), bound),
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
