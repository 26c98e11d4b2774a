"""The result of a fit, and the ways to show it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from html import escape
from typing import Any, NamedTuple

import pandas as pd

from upsell_mdp.display import Listing, money
from upsell_mdp.estimation.intervals import Estimate, Interval
from upsell_mdp.estimation.policy import Recommendation
from upsell_mdp.files.problem_file import to_table
from upsell_mdp.files.reading import Reading
from upsell_mdp.model.market import overlap
from upsell_mdp.model.problem import Problem, Promotional, Regular

_SHOWN = 60  # rows of the summary
_Row = tuple[str, str, str]


class Diagnostics(NamedTuple):
    """How the computation went."""

    solver: str
    """The solver that cvxpy used for the last convex step."""
    status: str
    global_mode: bool
    """Whether the problem was concave. If not, the mode is the best of several starts."""
    draws: int
    effective_draws: float
    r_hat: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Listing):
    """A problem fitted to data, and how sure that is."""

    problem: Problem
    """The template with the posterior mode in it, ready for `solve`."""
    log_likelihood: float
    """At the mode, of the data as given, without the prior."""
    probability_dissimilar: dict[str, float]
    """By regular product: the chance that those who value it more value the promotion less."""
    recommendation: Recommendation | None
    level: float
    diagnostics: Diagnostics
    warnings: tuple[str, ...]
    readings: tuple[Reading, ...] = ()
    """What was read from each table."""
    _estimates: tuple[Estimate, ...] = field(kw_only=True)
    _acceptance: pd.DataFrame = field(kw_only=True)

    def to_frame(self) -> pd.DataFrame:
        """A row for each fitted number, with the ends of its credible interval."""
        frame = pd.DataFrame(self._estimates, columns=Estimate._fields)
        return frame.astype({"promotional_segment": "Int64"})

    def acceptance(self) -> pd.DataFrame:
        """The observed and the fitted share who buy, by product, `after` and price."""
        return self._acceptance.copy()

    def to_dict(self) -> dict[str, Any]:
        """What `upsell-mdp fit --json` prints."""
        regular, advice = self.problem.regular, self.recommendation
        return {
            "overlap": {each.name: overlap(each).tolist() for each in regular},
            "promotional_segments": to_table(self.problem.promotional.segments),
            "regular_segments": {each.name: to_table(each.segments) for each in regular},
            "log_likelihood": self.log_likelihood,
            "probability_dissimilar": dict(self.probability_dissimilar),
            "expected_revenue": advice and advice.expected_revenue,
            "price": advice and advice.price,
            "discounts": advice and dict(advice.discounts),
            "intervals": self._intervals(),
            "diagnostics": self.diagnostics._asdict()
            | {"policy_draws": advice.draws if advice else 0},
            "warnings": list(self.warnings),
        }

    def __str__(self) -> str:
        return "\n".join([super().__str__(), *self._notes()])

    def _repr_html_(self) -> str:
        notes = [*self._notes(), *(f"Warning: {text}" for text in self.warnings)]
        return super()._repr_html_() + "".join(f"<p>{escape(note)}</p>" for note in notes)

    def _title(self) -> str:
        if all(each.low == each.high for each in self._estimates):
            return "The template's market, unchanged"
        return f"Fitted market, with {self.level * 100:g}% credible intervals"

    def _intervals(self) -> dict[str, Any]:
        """The intervals, laid out like the estimates."""
        segments: dict[str, list[dict[str, Any]]] = {
            each.name: [{} for _ in each.segments] for each in self.problem.products
        }
        overlaps: dict[str, list[list[Any]]] = {
            each.name: [[] for _ in each.segments] for each in self.problem.regular
        }
        for each in self._estimates:
            if each.parameter == "overlap":
                overlaps[each.product][each.segment - 1].append([each.low, each.high])
            else:
                segments[each.product][each.segment - 1][each.parameter] = [each.low, each.high]
        advice = self.recommendation
        return {
            "level": self.level,
            "overlap": overlaps,
            "promotional_segments": segments.pop(self.problem.promotional.name),
            "regular_segments": segments,
            "expected_revenue": advice and advice.revenue_interval and [*advice.revenue_interval],
            "price": advice and advice.price_interval and [*advice.price_interval],
        }

    def _rows(self) -> list[_Row]:
        rows = []
        if advice := self.recommendation:
            rows.append(_row("Expected revenue", advice.expected_revenue, advice.revenue_interval))
            rows.append(_row("Opening price", advice.price, advice.price_interval))
        for product in self.problem.products:
            if len(rows) > _SHOWN:
                rows.append(("... (the rest is in --json and to_frame())", "", ""))
                break
            rows += self._product_rows(product)
        return rows

    def _product_rows(self, product: Promotional | Regular) -> Iterator[_Row]:
        name, sizes = product.name, (len(product.segments), len(self.problem.promotional.segments))
        if isinstance(product, Regular) and self.recommendation:
            yield _row(f"{name}: opening discount", self.recommendation.discounts[name])
        if isinstance(product, Regular) and min(sizes) > 1:
            chance = self.probability_dissimilar[name]
            yield _row(f"{name}: chance that it is dissimilar", chance, shown=_chance)
        for each in self._estimates:
            if each.product == name and each.low < each.high:
                label = f"segment {each.segment} {each.parameter}"
                if each.promotional_segment:
                    label = f"overlap row {each.segment}, column {each.promotional_segment}"
                shown = _chance if each.is_chance else money
                yield _row(f"{name}: {label}", each.estimate, (each.low, each.high), shown)

    def _notes(self) -> list[str]:
        facts = self.diagnostics
        mode = "the global mode" if facts.global_mode else "the best mode of several starts"
        return [
            f"Log-likelihood {self.log_likelihood:,.4f} at {mode} ({facts.solver} {facts.status}).",
            f"{facts.draws:,} posterior draws, worth about {facts.effective_draws:,.0f} "
            f"independent ones (R-hat {facts.r_hat:.2f}).",
            *map(str, self.readings),
        ]


def _row(
    label: str,
    value: float,
    interval: Interval | None = None,
    shown: Callable[[float], str] = money,
) -> _Row:
    return label, shown(value), " to ".join(map(shown, interval or ()))


def _chance(value: float) -> str:
    return f"{value:.3f}"
