"""What a range gains by choosing which product to offer, and by moving its regular prices."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from upsell_mdp.analysis.range_seasons import simulate_range
from upsell_mdp.checks import name_key
from upsell_mdp.display import Listing, money, percent
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import UpsellError, warn
from upsell_mdp.model.market import direct_shares
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.range_solution import RangeSolution
from upsell_mdp.solution.summary import objective
from upsell_mdp.solvers.assortment.solving import require_plain, solve_range

if TYPE_CHECKING:
    import pandas as pd

FIXED, HELD = "One fixed assignment", "Regular prices held at list"
_TRIED = 8  # up to so many assignments, or regular prices, each is tried


class Row(NamedTuple):
    """A narrower policy. Its revenue is NaN, with a `note`, if it cannot be solved."""

    name: str
    expected_revenue: float
    standard_error: float
    gain: float
    """What the full policy earns beyond it."""
    gain_percent: float
    note: str


@dataclass(frozen=True, eq=False, repr=False)
class RangeComparison(Listing):
    """The policy of a range, beside narrower ones.

    Attributes:
        solution: The full policy.
        rows: The narrower ones.
        assignment: For the fixed assignment, each regular product's promotional one.
    """

    solution: RangeSolution
    rows: tuple[Row, ...]
    assignment: dict[str, str]

    @property
    def table(self) -> "pd.DataFrame":
        """`rows`, by name."""
        import pandas as pd

        return pd.DataFrame(self.rows, columns=Row._fields).set_index("name")

    def to_dict(self) -> dict[str, Any]:
        """What `compare --json` prints."""
        return {
            "expected_revenue": self.solution.expected_revenue,
            "standard_error": self.solution.standard_error,
            "upper_bound": self.solution.upper_bound,
            "method": self.solution.method,
            "rows": [each._asdict() for each in self.rows],
            "fixed_assignment": self.assignment,
            "warnings": list(self.solution.warnings),
        }

    def _title(self) -> str:
        return "What the range's flexibility is worth"

    def _rows(self) -> list[tuple[str, ...]]:
        def revenue(each: Any) -> str:
            error = f" (standard error {money(each.standard_error)})" * (each.standard_error > 0)
            return money(each.expected_revenue) + error

        return [
            ("Policy", f"Expected {objective(self.solution.problem)}", "The full policy gains", ""),
            ("The full policy", revenue(self.solution), "", ""),
            *(
                (x.name, revenue(x), f"{money(x.gain)} ({percent(x.gain_percent)})", x.note)
                for x in self.rows
            ),
        ]


def solve_and_compare(
    problem: Problem, formulations: Sequence[Any], solver: Any, price_step: Any, **others: Any
) -> RangeComparison:
    """`compare`, for a range. A solution of it among the `formulations` is not solved again."""
    solved = [x for x in formulations if isinstance(x, RangeSolution) and x.problem == problem]
    for each in (x for x in ("dpdd", *formulations) if x not in (..., *solved)):
        require_plain(each, **others)
    solution = solved[0] if solved else solve_range(problem, solver, price_step)
    warn(solution.warnings)
    return compare_range(solution, solver, price_step)


def compare_range(
    solution: RangeSolution, solver: Any, price_step: float | None, usage: Floats | None = None
) -> RangeComparison:
    """`usage` is a simulation's `assignment`, if one is at hand."""
    problem, rows, assignment = solution.problem, [], {}

    def row(name: str, narrower: Problem) -> Row:
        try:
            found = solve_range(narrower, solver, price_step)
        except UpsellError as error:
            return Row(name, *[math.nan] * 4, str(error).partition("\n")[0])  # type: ignore[arg-type, call-arg]
        revenue = found.expected_revenue
        gain = round(solution.expected_revenue - revenue, 9)
        finer = solution.details.get("own_grid") and not found.details.get("own_grid")
        note = "It has a finer grid of prices." * bool(finer)
        share = 100 * gain / abs(revenue) if revenue else math.nan
        return Row(name, revenue, found.standard_error, gain, share, note)

    if any(problem.contested()):
        tried = {
            each: row(FIXED, _assigned(problem, each)) for each in _assignments(solution, usage)
        }
        best = max(tried, key=lambda x: np.nan_to_num(tried[x].expected_revenue, nan=-np.inf))
        rows.append(tried[best])
        pairs = zip(problem.regular, best, strict=True)
        assignment = {each.name: problem.items[j].name for each, j in pairs if j is not None}
    moving = [each.name for each in problem.regular if each.rungs != (each.price,)]
    if moving:
        rows.append(row(HELD, _held(problem, moving)))
    if 1 < len(moving) <= _TRIED:
        rows += [row(f"  only that of {name}", _held(problem, [name])) for name in moving]
    return RangeComparison(solution, tuple(rows), assignment)


def _assignments(solution: RangeSolution, usage: Floats | None) -> Iterator[tuple[int | None, ...]]:
    """All if they are few. Otherwise the policy's most frequent one, and its opening one."""
    problem, names = solution.problem, [each.name for each in solution.problem.items]
    candidates: list[Any] = [
        [j for j, item in enumerate(problem.items) if each.may_offer(item)] or [None]
        for each in problem.regular
    ]
    if math.prod(map(len, candidates)) <= _TRIED:
        yield from itertools.product(*candidates)
        return
    shares = simulate_range(solution, 100, 0).assignment if usage is None else usage
    frequent = tuple(
        None if own == [None] else own[row[own].argmax()]
        for own, row in zip(candidates, shares, strict=True)
    )
    pairs = zip(solution.opening.offers.values(), frequent, strict=True)
    yield from {frequent, tuple(names.index(name) if name else j for name, j in pairs)}


def _assigned(problem: Problem, assignment: Sequence[int | None]) -> Problem:
    regular = [
        each
        if j is None
        else each.replace(
            overlap={
                name_key(problem.items[j].name): each.overlap_with(problem.items[j])
                or [[1.0]] * len(each.segments)
            }
        )
        for each, j in zip(problem.regular, assignment, strict=True)
    ]
    items = []
    for j, item in enumerate(problem.items):  # shares may follow from an overlap that is now gone
        pairs = zip(item.segments, direct_shares(problem.alone(j)).tolist(), strict=True)
        items.append(item.replace(segments=[each.replace(share=share) for each, share in pairs]))
    return problem.replace(promotional=items, regular=regular)


def _held(problem: Problem, names: Sequence[str]) -> Problem:
    regular = [x.replace(price_ladder=[x.price]) if x.name in names else x for x in problem.regular]
    return problem.replace(regular=regular)
