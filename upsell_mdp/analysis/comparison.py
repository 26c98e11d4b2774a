"""What each kind of flexibility, purchase information and each constraint are worth."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from upsell_mdp.display import Listing, money, percent
from upsell_mdp.errors import InputError, UpsellError, warn
from upsell_mdp.model.constraint import by_name
from upsell_mdp.model.formulation import Formulation
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.registry import all_formulations, find_formulation
from upsell_mdp.progress import progress
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.registry import AnySolver
from upsell_mdp.solvers.task import Task
from upsell_mdp.solving import AnyFormulation, choose_solver, pointing_elsewhere, solution_of


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Listing):
    """Two tables. A row that could not be solved has NaN, and the reason in `note`."""

    formulations: pd.DataFrame
    """A row for each formulation with and without `purchase_info`. `gain_percent` is over the
    `baseline` row, and `info_gain_percent` over the same formulation without the information.
    `discount` is the static one, or else the deepest opening one."""
    constraints: pd.DataFrame
    """A row for each constraint: the `cost` is what the first formulation gains without it."""
    baseline: str
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """What `compare --json` prints."""
        return {
            "formulations": self.formulations.to_dict("records"),
            "constraints": self.constraints.to_dict("records"),
            "baseline": self.baseline,
            "warnings": list(self.warnings),
        }

    def _title(self) -> str:
        return f"Formulations compared. Gains are over {self.baseline}."

    def _is_heading(self, row: Sequence[str]) -> bool:
        return row[2] == "Revenue"

    def _rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = [
            (
                "Formulation",
                "Purchase info",
                "Revenue",
                "Gain",
                "From info",
                "Opening price",
                "Discount",
            )
        ]
        rows += [
            (
                r.formulation.upper(),
                "yes" if r.purchase_info else "no",
                money(r.expected_revenue),
                percent(r.gain_percent),
                percent(r.info_gain_percent),
                money(r.price),
                money(r.discount),
            )
            for r in self.formulations.itertuples()
        ]
        if len(self.constraints):
            rows += [
                ("",) * 7,
                (f"{rows[1][0]} without", "", "Revenue", "Gain", "Its cost", "", ""),
            ]
            rows += [
                (
                    r.constraint,
                    "yes",
                    money(r.revenue_without),
                    percent(r.cost_percent),
                    money(r.cost),
                    "",
                    "",
                )
                for r in self.constraints.itertuples()
            ]
        return rows


def _gain(value: Any, base: Any) -> Any:
    """Percent by which `value` is above `base`; NaN where the base is 0."""
    return 100 * (value - base) / pd.Series(base, index=value.index).abs().replace(0, math.nan)


def compare(
    problem: Problem,
    formulations: Iterable[AnyFormulation] | None = None,
    *,
    solver: AnySolver | None = None,
    price_step: float | None = None,
    static_price_step: float | None = None,
) -> Comparison:
    """Solve each formulation with and without purchase information; by default all installed.

    The last one that can be solved, without the information, is the baseline for gains.
    """
    chosen = (
        all_formulations() if formulations is None else list(map(find_formulation, formulations))
    )
    if not chosen:
        raise InputError("There is no formulation to compare.")
    tasks = [
        Task(problem, each, price_step, static_price_step, blind)
        for each in chosen
        for blind in (False, True)
    ]
    named = by_name(problem.constraints)
    relaxed = {name: [c for other, c in named.items() if other != name] for name in named}
    if len(named) > 1:
        relaxed["any constraint"] = []
    tasks += [
        replace(tasks[0], problem=problem.replace(constraints=kept)) for kept in relaxed.values()
    ]

    rows, (method, notes) = [], choose_solver(tasks[0], solver)
    with pointing_elsewhere(tasks[0], method), progress("Comparing", len(tasks)) as advance:
        for task in tasks:
            try:
                solution = solution_of(task, method)
            except UpsellError as error:
                if task is tasks[0]:
                    raise
                rows.append(_row(task, None) | {"note": str(error).splitlines()[0]})
                notes.append(f"A row for {task.formulation.name} is empty. {rows[-1]['note']}")
            else:
                rows.append(_row(task, solution))
                notes += solution.warnings
            advance(1)
    table, without = (
        pd.DataFrame(rows[: 2 * len(chosen)]),
        pd.DataFrame(rows[2 * len(chosen) :], columns=["expected_revenue", "note"]),
    )
    revenue = table["expected_revenue"]
    base = table.loc[revenue.last_valid_index()]
    table.insert(3, "gain_percent", _gain(revenue, base.expected_revenue))
    table.insert(
        4, "info_gain_percent", _gain(revenue, revenue.shift(-1)).where(table["purchase_info"])
    )
    freed = without["expected_revenue"].astype(float)
    costs = {
        "constraint": list(relaxed),
        "revenue_without": freed,
        "cost": freed - revenue[0],
        "cost_percent": _gain(freed, revenue[0]),
        "note": without["note"],
    }
    notes += _grid_artefacts(chosen, revenue[::2].tolist())
    warn(unique := tuple(dict.fromkeys(notes)))
    informed = "with" if base.purchase_info else "without"
    baseline = f"{base.formulation.upper()} {informed} purchase information"
    return Comparison(table, pd.DataFrame(costs), baseline, unique)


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


def _row(task: Task, solution: Solution | None) -> dict[str, Any]:
    revenue = price = discount = math.nan
    discounts: dict[str, float | None] = {}
    if solution is not None:
        revenue, price, discounts = (
            solution.expected_revenue,
            solution.price,
            dict(solution.discounts),
        )
        discount = (
            max((each or 0.0 for each in discounts.values()), default=0.0)
            if solution.static_discount is None
            else solution.static_discount
        )
    return {
        "formulation": task.formulation.name,
        "purchase_info": not task.ignore_purchase_info,
        "expected_revenue": revenue,
        "price": price,
        "discount": discount,
        "discounts": discounts,
        "note": "",
    }
