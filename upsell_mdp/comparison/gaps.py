"""Given policies in a comparison: what each earns, and how far that is from the best."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import pandas as pd

from upsell_mdp.comparison.heuristics import heuristic, heuristic_name
from upsell_mdp.errors import InputError, TooLargeError, UnsupportedError, UpsellWarning
from upsell_mdp.model import checks
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.other_market import InOtherMarket
from upsell_mdp.solution.solution import Solution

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
