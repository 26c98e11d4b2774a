"""The result of `compare`: one kind of row, the tables that are made of it, and how they print."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from upsell_mdp.display import Listing, money, percent
from upsell_mdp.solution.solution import DECOMPOSITION
from upsell_mdp.solution.summary import objective


@dataclass(frozen=True)
class Outcome:
    """What one policy earns: a row of any table. An empty one has NaN, and the reason as its note.

    Attributes:
        expected_revenue: The mean of the season's payoff.
        score: The problem's objective, by which rows are ranked: with `risk_aversion` the certainty
            equivalent, and otherwise the mean.
        standard_error: That of a mean that was simulated.
        price: The opening one; NaN for several products.
        discount: The static one, or else the deepest opening one.
        period_error: By how much cutting days into periods overstates the mean; NaN if not known.
        warnings: What its solve warned of.
    """

    expected_revenue: float = math.nan
    score: float = math.nan
    standard_error: float = 0.0
    name: str = ""
    note: str = ""
    price: float = math.nan
    discount: float = math.nan
    discounts: Mapping[str, float | None] = field(default_factory=dict)
    solver: str = ""
    period_error: float = math.nan
    warnings: Sequence[str] = ()
    # What only one of the tables shows.
    purchase_info: bool = True
    reviews: int | None = None
    keeps_constraints: bool | None = None
    assignment: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def empty(cls, reason: Any) -> "Outcome":
        """The row of a policy that was not found, with the first line of the reason."""
        return cls(note=reason.splitlines()[0])

    @classmethod
    def total(cls, parts: Sequence["Outcome"], margin: float) -> "Outcome":
        """That of products which are not coupled, with a further amount that is certain."""
        return cls(
            margin + sum(each.expected_revenue for each in parts),
            margin + sum(each.score for each in parts),
            note=" ".join(dict.fromkeys(each.note for each in parts if each.note)),
            price=parts[0].price if len(parts) == 1 else math.nan,
            discount=max(each.discount for each in parts),
            discounts={name: off for each in parts for name, off in each.discounts.items()},
            solver=", ".join(dict.fromkeys(each.solver for each in parts)),
            period_error=sum(each.period_error for each in parts),
            warnings=[text for each in parts for text in each.warnings],
        )

    def noting(self, text: str) -> "Outcome":
        """The same, with one more sentence in its note."""
        return replace(self, note=f"{self.note} {text}".strip())


# Each table's columns. "a=b" is the field or gain b of a row, under the name a.
_COLUMNS = {
    "formulations": "formulation=name purchase_info expected_revenue certainty_equivalent=score "
    "gain_percent info_gain_percent price discount discounts note",
    "constraints": "constraint=name revenue_without=expected_revenue certainty_equivalent=score "
    "cost cost_percent note",
    "reviews": "repricing=name reviews expected_revenue certainty_equivalent=score gain_percent "
    "upper_bound solver note",
    "learning": "policy=name expected_revenue certainty_equivalent=score gain_percent price note",
    "policies": "policy=name expected_revenue certainty_equivalent=score standard_error "
    "gap_percent fluid_gap_percent price discount discounts keeps_constraints note",
    "table": "name expected_revenue certainty_equivalent=score standard_error "
    "gain gain_percent note",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Listing):
    """What `compare` found. A row that could not be solved has NaN, and the reason in `note`.

    With `risk_aversion` every table also has a `certainty_equivalent`, and its gains, costs and
    gaps are in terms of that. For a range, the figures are those of all products together.

    Attributes:
        formulations: A row for each formulation with and without `purchase_info`. `gain_percent` is
            over the baseline, and `info_gain_percent` over the same formulation without the
            information. `discount` is the static one, or else the deepest opening one.
        constraints: A row for each constraint: the `cost` is what the first formulation gains
            without it.
        baseline: The row that gains are over, in words.
        warnings: The caveats that were issued with it.
        reviews: For a season in days, a row for each frequency of `repricing`, with the first
            formulation's `expected_revenue` from Poisson shoppers, and its `gain_percent` over
            never repricing.
        policies: A row for each given `policy`. Its revenue is `gap_percent` below the best row of
            `formulations`, and `fluid_gap_percent` below `fluid_bound` or, for coupled products,
            the decomposition's `upper_bound`. Unless `keeps_constraints` is set, it may beat both.
            Its `standard_error` is 0 unless it was simulated.
        fluid_bound: The most that any policy can earn if stock binds only on average. None if no
            policy was given, if a rule may pay a reward, or if the products are coupled.
        learning: With a `forecast_error`, a row for each `policy` towards it, from ignoring it to
            knowing the level: the first formulation's `expected_revenue`, its `gain_percent` over
            ignoring it, and the opening `price`.
        table: For a range, a row for each narrower policy, by `name`: its `expected_revenue` with
            the `standard_error`, and the `gain` and `gain_percent` of the full policy over it.
        assignment: In the narrower policy with a fixed assignment, the promotional product that is
            offered after each regular one.
        solution: That of the first formulation.
    """

    formulations: pd.DataFrame
    constraints: pd.DataFrame
    baseline: str
    warnings: tuple[str, ...]
    reviews: pd.DataFrame
    policies: pd.DataFrame
    fluid_bound: float | None
    learning: pd.DataFrame
    table: pd.DataFrame
    assignment: dict[str, str]
    solution: Any

    @property
    def rows(self) -> tuple[Any, ...]:
        """The rows of `table`, as named tuples."""
        return tuple(self.table.reset_index().itertuples(index=False, name="Row"))

    def to_dict(self) -> dict[str, Any]:
        """What `compare --json` prints."""
        tables = "formulations", "constraints", "reviews", "policies", "learning"
        found = {name: getattr(self, name).to_dict("records") for name in tables}
        if self.solution.problem.is_range:
            for key in "expected_revenue", "standard_error", "upper_bound", "method":
                found[key] = getattr(self.solution, key)
            found["rows"] = self.table.reset_index().to_dict("records")
            found["fixed_assignment"] = self.assignment
        more = {"fluid_bound": self.fluid_bound, "baseline": self.baseline}
        return found | more | {"warnings": list(self.warnings)}

    def __str__(self) -> str:
        return "\n\n".join(map(str, self._printed()))

    def _repr_html_(self) -> str:
        return "".join(each._repr_html_() for each in self._printed())

    def _printed(self) -> list["_PrintedTable"]:
        problem, table = self.solution.problem, self.formulations
        first, score = table["formulation"][0].upper(), score_column(problem)
        best = table.loc[table[score].idxmax()]
        verb = "has a certainty equivalent of" if problem.risk_aversion else "earns"
        mark = f"{best.formulation.upper()} {verb} {money(best[score])}"
        if self.solution.method == DECOMPOSITION:
            bound = money(self.solution.upper_bound)
            mark = f"The decomposition earns {money(best[score])}, and its bound is {bound}"
        if self.fluid_bound is not None:
            mark += f", and the fluid bound {money(self.fluid_bound)}"
        earned, full = objective(problem), money(self.solution.expected_revenue)
        if self.solution.standard_error:
            full += f" (standard error {money(self.solution.standard_error)})"
        tables = {
            f"Formulations compared. Gains are over {self.baseline}.": table.drop(columns="note"),
            f"What learning the level of traffic is worth to {first}.": self.learning,
            f"What the constraints cost {first}.": self.constraints,
            f"What repricing more often is worth to {first}.": self.reviews,
            f"What the range's flexibility is worth. Its expected {earned} is {full}.": (
                self.table.reset_index()
            ),
            f"Other policies. {mark}.": self.policies,
        }
        shown = list(tables.items())[1:] if problem.is_coupled else tables.items()
        return [_PrintedTable(title, each, earned) for title, each in shown if len(each)]


def score_column(problem: Any) -> str:
    """The column by which a problem's rows are ranked."""
    return "certainty_equivalent" if problem.risk_aversion else "expected_revenue"


def tabulated(
    solution: Any,
    first: Outcome,
    formulations: list[Outcome],
    constraints: list[Outcome],
    reviews: list[Outcome],
    learning: list[Outcome],
    narrower: list[Outcome],
    policies: list[Outcome],
    bound: float | None,
    warnings: tuple[str, ...],
) -> Comparison:
    """The comparison with these rows. `first` is that of `solution`, which the others vary."""

    def table(name: str, rows: list[Outcome], **gains: Any) -> pd.DataFrame:
        cells = pd.DataFrame(map(vars, rows), columns=list(vars(first))).assign(**gains)
        cells["reviews"] = pd.Series([each.reviews for each in rows], dtype=object)
        columns = {}
        for column in _COLUMNS[name].split():
            heading, _, source = column.partition("=")
            if source != "score" or solution.problem.risk_aversion:
                columns[heading] = cells[source or heading]
        return pd.DataFrame(columns)

    def gains(rows: list[Outcome], base: float) -> list[float]:
        return [_gain(each.score, base) for each in rows]

    def gaps(best: float) -> list[float]:
        return [0.0 - each for each in gains(policies, best)]

    solved = [each for each in formulations if not math.isnan(each.score)]
    baseline, blind = solved[-1], {x.name: x.score for x in formulations if not x.purchase_info}
    from_info = [
        _gain(row.score, blind.get(row.name, math.nan)) if row.purchase_info else math.nan
        for row in formulations
    ]
    for place, row in enumerate(constraints):
        if math.isclose(row.score, first.score, rel_tol=1e-12):  # they differ by rounding
            constraints[place] = replace(row, score=first.score)
        elif -0.1 < _gain(row.score, first.score) < -1e-7:
            constraints[place] = row.noting("A loss this small can come from the solver's grid.")
    over_narrower = [round(first.score - each.score, 9) for each in narrower]
    highest = solution.upper_bound if solution.method == DECOMPOSITION else bound
    informed = "with" if baseline.purchase_info else "without"
    return Comparison(
        formulations=table(
            "formulations",
            formulations,
            gain_percent=gains(formulations, baseline.score),
            info_gain_percent=from_info,
        ),
        constraints=table(
            "constraints",
            constraints,
            cost=[each.score - first.score for each in constraints],
            cost_percent=gains(constraints, first.score),
        ),
        baseline=f"{baseline.name.upper()} {informed} purchase information",
        warnings=warnings,
        reviews=table(
            "reviews",
            reviews,
            gain_percent=[_gain(each.score, reviews[0].score) for each in reviews],
            upper_bound=False,  # a row was a bound in earlier releases, and none is now
        ),
        policies=table(
            "policies",
            policies,
            gap_percent=gaps(max(each.score for each in solved)),
            fluid_gap_percent=gaps(highest or math.nan),
        ),
        fluid_bound=bound,
        learning=table(
            "learning", learning, gain_percent=[_gain(x.score, learning[0].score) for x in learning]
        ),
        table=table(
            "table",
            narrower,
            gain=over_narrower,
            gain_percent=[_gain(first.score, each.score) for each in narrower],
        ).set_index("name"),
        assignment={key: item for each in narrower for key, item in each.assignment.items()},
        solution=solution,
    )


def _gain(value: float, base: float) -> float:
    """The percent by which `value` is above `base`; NaN if that is 0."""
    return 100 * (value - base) / abs(base) if base else math.nan


def _gap(value: float) -> str:
    return percent(value).lstrip("+")


# The columns that are printed, with their headings and formats. {} is the objective's name.
_PRINTED: dict[str, tuple[str, Any]] = {
    "formulation": ("Formulation", str.upper),
    "constraint": ("Without", str),
    "repricing": ("Repricing", str),
    "policy": ("Policy", str),
    "name": ("Policy", str),
    "purchase_info": ("Purchase info", lambda informed: "yes" if informed else "no"),
    "reviews": ("Reviews", lambda reviews: f"{reviews:,}" if reviews else "-"),
    "expected_revenue": ("{}", money),
    "revenue_without": ("{}", money),
    "certainty_equivalent": ("Certainty equivalent", money),
    "standard_error": ("Standard error", money),
    "gain": ("The full policy gains", money),
    "gain_percent": ("Gain", percent),
    "info_gain_percent": ("From info", percent),
    "cost": ("Its cost", money),
    "cost_percent": ("Gain", percent),
    "gap_percent": ("Gap", _gap),
    "fluid_gap_percent": ("Gap to bound", _gap),
    "price": ("Opening price", money),
    "discount": ("Discount", money),
    "note": ("", str),
}
_OPTIONAL = (
    "standard_error",
    "price",
    "discount",
    "fluid_gap_percent",
)  # not printed if they have no figure


class _PrintedTable(Listing):
    def __init__(self, title: str, table: pd.DataFrame, earned: str) -> None:
        self._text, columns = title, []
        for name, cells in table.items():
            is_idle = not cells.any() if name == "standard_error" else cells.isna().all()
            if name in _PRINTED and not (name in _OPTIONAL and is_idle):
                heading, shown = _PRINTED[str(name)]
                columns.append([heading.format(earned.capitalize()), *map(shown, cells)])
        self._lines = list(zip(*columns, strict=True))

    def _title(self) -> str:
        return self._text

    def _rows(self) -> Sequence[Sequence[str]]:
        return self._lines

    def _is_heading(self, row: Sequence[str]) -> bool:
        return row is self._lines[0]
