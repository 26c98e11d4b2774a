"""The tables of a comparison, and how they print."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from upsell_mdp.display import Listing, money, percent


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Listing):
    """What `compare` found. A row that could not be solved has NaN, and the reason in `note`.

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
            never repricing. Where `upper_bound` is set, some rules were left out.
        policies: A row for each given `policy`. Its revenue is `gap_percent` below the best row of
            `formulations`, and `fluid_gap_percent` below `fluid_bound`. Unless `keeps_constraints`
            is set, it may beat both.
        fluid_bound: The most that any policy can earn if stock binds only on average. None if no
            policy was given, or if a rule may pay a reward.
        learning: With a `forecast_error`, a row for each `policy` towards it, from ignoring it to
            knowing the level: the first formulation's `expected_revenue`, its `gain_percent` over
            ignoring it, and the opening `price`.
    """

    formulations: pd.DataFrame
    constraints: pd.DataFrame
    baseline: str
    warnings: tuple[str, ...]
    reviews: pd.DataFrame = field(default_factory=pd.DataFrame)
    policies: pd.DataFrame = field(default_factory=pd.DataFrame)
    fluid_bound: float | None = None
    learning: pd.DataFrame = field(default_factory=pd.DataFrame)
    _objective: str = "revenue"

    def to_dict(self) -> dict[str, Any]:
        """What `compare --json` prints."""
        tables = "formulations", "constraints", "reviews", "policies", "learning"
        return {
            **{name: getattr(self, name).to_dict("records") for name in tables},
            "fluid_bound": self.fluid_bound,
            "baseline": self.baseline,
            "warnings": list(self.warnings),
        }

    def __str__(self) -> str:
        return "\n\n".join(map(str, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(each._repr_html_() for each in self._tables())

    def _tables(self) -> list["_PrintedTable"]:
        first = self.formulations["formulation"][0].upper()
        earned = self._objective.capitalize()
        best = self.formulations.loc[self.formulations["expected_revenue"].idxmax()]
        bound = (
            "" if self.fluid_bound is None else f", and the fluid bound {money(self.fluid_bound)}"
        )
        tables = [
            _PrintedTable(
                f"Formulations compared. Gains are over {self.baseline}.",
                f"Formulation,Purchase info,{earned},Gain,From info,Opening price,Discount",
                [_formulation(row) for row in self.formulations.itertuples()],
            ),
            _PrintedTable(
                f"What learning the level of traffic is worth to {first}.",
                f"Policy,{earned},Gain,Opening price,",
                [
                    (
                        r.policy,
                        money(r.expected_revenue),
                        percent(r.gain_percent),
                        money(r.price),
                        r.note,
                    )
                    for r in self.learning.itertuples()
                ],
            ),
            _PrintedTable(
                f"What the constraints cost {first}.",
                f"Without,{earned},Gain,Its cost,",
                [
                    (
                        r.constraint,
                        money(r.revenue_without),
                        percent(r.cost_percent),
                        money(r.cost),
                        r.note,
                    )
                    for r in self.constraints.itertuples()
                ],
            ),
            _PrintedTable(
                f"What repricing more often is worth to {first}.",
                f"Repricing,Reviews,{earned},Gain,",
                [_review(row) for row in self.reviews.itertuples()],
            ),
            _PrintedTable(
                f"Other policies. {best.formulation.upper()} earns "
                f"{money(best.expected_revenue)}{bound}.",
                f"Policy,{earned},Gap,Gap to bound,Opening price,Discount,",
                [_policy(row) for row in self.policies.itertuples()],
            ),
        ]
        return [each for each in tables if each.body]


@dataclass(frozen=True, repr=False)
class _PrintedTable(Listing):
    title: str
    headings: str
    body: list[tuple[str, ...]]

    def _title(self) -> str:
        return self.title

    def _rows(self) -> list[Sequence[str]]:
        return [self.headings.split(","), *self.body]

    def _is_heading(self, row: Sequence[str]) -> bool:
        return row not in self.body


def _formulation(row: Any) -> tuple[str, ...]:
    informed = "yes" if row.purchase_info else "no"
    gains = map(percent, (row.gain_percent, row.info_gain_percent))
    terms = map(money, (row.price, row.discount))
    return row.formulation.upper(), informed, money(row.expected_revenue), *gains, *terms


def _review(row: Any) -> tuple[str, ...]:
    limit, reviews = "at most " * row.upper_bound, f"{row.reviews:,}" if row.reviews else "-"
    figures = money(row.expected_revenue), percent(row.gain_percent)
    return row.repricing, reviews, *(limit + each for each in figures), row.note


def _policy(row: Any) -> tuple[str, ...]:
    gaps = (percent(each).lstrip("+") for each in (row.gap_percent, row.fluid_gap_percent))
    terms = map(money, (row.price, row.discount))
    return row.policy, money(row.expected_revenue), *gaps, *terms, row.note
