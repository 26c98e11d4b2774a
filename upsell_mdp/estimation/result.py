"""The result of any fit, and the stages from its draws to intervals and advice.

`Advice` solves the fitted market and tries that policy in drawn ones. `Fit` shows the estimates.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from upsell_mdp import checks
from upsell_mdp.display import Listing, money, progress
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError, UnsupportedError, UpsellError, recording, warn
from upsell_mdp.mdp.states import States
from upsell_mdp.model.constraint import combined_limits
from upsell_mdp.model.fitted import HeldOut
from upsell_mdp.model.market import Market, overlap
from upsell_mdp.model.problem import Problem, Promotional, Regular
from upsell_mdp.model.problem_file import to_table
from upsell_mdp.solution.evaluation import evaluate
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import objective
from upsell_mdp.solvers.solver import APPROXIMATE_BELIEF, CONTINUOUS, Task, find_solver
from upsell_mdp.solving import solution_of
from upsell_mdp.tables.reading import Reading

Interval = tuple[float, float]

_DRAWS, _FEWEST = 100, 20  # with fewer drawn markets, an interval's ends mean little
_MOST_OFFERS = 1.2e8  # to weigh unasked, over all periods and draws
_PER_PERIOD = 1000  # the offers that a period counts as, besides its own
_ON_A_GRID = 20  # those that an offer counts as, if it is chosen on a grid or with regular stock


class Recommendation(NamedTuple):
    """The best dynamic prices and discounts for the fitted market."""

    expected_revenue: float
    price: float
    """The opening price."""
    discounts: dict[str, float | None]
    revenue_interval: Interval | None
    """On what this policy earns in the true market."""
    price_interval: Interval | None
    """On the opening price that would be best in the true market."""
    draws: int


@dataclass(frozen=True, eq=False)
class Advice:
    """A recommendation that is worked out when it is first asked for.

    Attributes:
        problem: The fitted market, or None if no advice is to be given.
        drawn: Gives up to so many markets that the data could as well have come from.
        level: The chance that each interval holds.
        draws: How many of those to try the policy in, or None to choose by the problem's size.
    """

    problem: Problem | None
    drawn: Callable[[int], list[Problem]]
    level: float
    draws: int | None

    @cached_property
    def recommendation(self) -> Recommendation | None:
        """The best policy, tried in the drawn markets. A failure is only a warning."""
        if self.problem is None:
            return None
        try:
            try:
                solution = solution_of(self.problem, solver=CONTINUOUS)
            except UnsupportedError:
                solution = solution_of(self.problem)
        except UpsellError as error:
            warn(f"The fitted market cannot be solved, so no policy is recommended. {error}")
            return None
        # Beside the fit's own error, that of an approximate belief is slight.
        warn(each for each in solution.warnings if each != APPROXIMATE_BELIEF)
        if math.isnan(solution.price):  # there is no stock
            return None
        problems = self.drawn(_affordable(solution) if self.draws is None else self.draws)
        revenues, prices = _tried(solution, problems)
        return Recommendation(
            solution.expected_revenue,
            solution.price,
            dict(solution.discounts),
            equal_tailed(revenues, solution.expected_revenue, self.level)
            if len(revenues) > 1
            else None,
            _of_price(prices, solution.price, self.level) if len(prices) > 1 else None,
            len(problems),
        )


def _affordable(solution: Solution) -> int:
    """How many draws to solve unasked. It counts offers and not time, so that fits repeat."""
    problem, states = solution.problem, States.of(solution.problem)
    offers = states.size * len(problem.products)
    if solution.solver != CONTINUOUS or states.regular_stock:
        offers *= _ON_A_GRID
    count = min(int(_MOST_OFFERS / (problem.periods * (_PER_PERIOD + offers))), _DRAWS)
    if count < _FEWEST:
        warn(
            "The problem is too large to solve for many draws, so revenue and price have no "
            f"intervals. To wait for them, give --policy-draws {_FEWEST} or more."
        )
        return 0
    if count < _DRAWS:
        warn(
            f"The problem is large, so the intervals on revenue and price rest on {count} draws "
            f"and not {_DRAWS}. Give --policy-draws for more."
        )
    return count


def _tried(solution: Solution, problems: Sequence[Problem]) -> tuple[Floats, Floats]:
    """What `solution` earns in each market, and the best opening price in each that has one."""
    solver, revenues, prices = find_solver(solution.solver), [], dict[int, float]()
    # Only markets with the same distributions gain from being solved together.
    if len({Market.of(each).reservation_prices for each in problems}) == 1:
        for found in solver.solve_many(problems, [Task(solution.problem, solution.formulation)]):
            prices.update(zip(found.problems, found.offers[:, 0].tolist(), strict=True))
    with progress("Trying drawn markets", len(problems)) as advance, recording(quiet=True):
        for number, problem in enumerate(problems):
            revenues.append(evaluate(solution, problem))
            if number not in prices:
                with suppress(UpsellError):
                    prices[number] = solution_of(problem, solver=solver).price
            advance(1)
    if failed := len(problems) - len(prices):
        warn(
            f"{failed} of {len(problems)} drawn markets cannot be solved, most likely for want of "
            "a finite best price. The interval on the price leaves them out, so it is too narrow."
        )
    return np.array(revenues), np.array(list(prices.values()))


def equal_tailed(draws: Floats, mode: Any, level: float) -> tuple[Any, Any]:
    """The ends that leave out as many draws above as below, but never the `mode`.

    The draws are the first axis.
    """
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    return np.minimum(low, mode).tolist(), np.maximum(high, mode).tolist()


def centred(draws: Floats, mode: float, level: float, limits: Interval = (0, 1)) -> Interval:
    """The interval about the mode that holds `level` of the draws, within the `limits`.

    Where a chance is truly 0 or 1, all draws err to one side, and equal tails would miss it.
    """
    reach = np.quantile(np.abs(draws - mode), level, method="weibull").round(12)
    return tuple(np.clip([mode - reach, mode + reach], *limits).tolist())


def _of_price(draws: Floats, mode: float, level: float) -> Interval:
    """Centred on a log scale, and no wider than the prices that occurred."""
    logs = np.log(np.maximum(np.append(draws, mode), 1e-300))
    ends = np.exp(centred(logs[:-1], logs[-1], level, (logs.min(), logs.max())))
    low, high = (float(f"{end:.10g}") for end in ends)
    return min(low, mode), max(high, mode)


_SHOWN = 60  # rows of the summary
_CHANCE = "{:.3f}".format
_SHOWN_PRICES = 5  # enough to show the curve's shape in a summary
Row = tuple[str, str, str]
ACCEPTANCE = ["product", "after", "price", "count", "observed", "fitted"]
"""The columns of `Fit.acceptance`."""


class Estimate(NamedTuple):
    """One fitted number. Segments count from 1."""

    product: str
    segment: int | None
    parameter: str
    """A key of the segment, "overlap", or "attach_rate", which is of no segment."""
    promotional_segment: int | None
    """For an overlap, its column."""
    estimate: float
    low: float
    high: float

    @property
    def is_chance(self) -> bool:
        return self.parameter in ("share", "overlap")


class Diagnostics(NamedTuple):
    """How the computation went."""

    solver: str
    """The solver that cvxpy used for the last convex step or, for a history, "Newton"."""
    status: str
    global_mode: bool
    """Whether the problem was concave. If not, the mode is the best of several starts."""
    draws: int
    effective_draws: float
    r_hat: float


class Backtest(NamedTuple):
    """The last part of a history, against its forecast by a fit to the rest."""

    days: int
    sold: float
    forecast: float
    interval: Interval
    """On the units sold."""
    weeks: pd.DataFrame
    """A row for each week: `day`, `sold`, `forecast`, and the `low` and `high` ends."""

    @property
    def error(self) -> float:
        """The units sold over the forecast, less 1."""
        return self.sold / self.forecast - 1

    def record(self) -> HeldOut:
        """What the fitted file keeps of it."""
        sold, forecast, (low, high) = round(self.sold, 1), round(self.forecast, 1), self.interval
        return HeldOut(days=self.days, sold=sold, forecast=forecast, low=low, high=high)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Listing):
    """A problem fitted to data, and how sure that is.

    Attributes:
        problem: The estimate, with what the template stated, ready for `solve`.
        log_likelihood: Of the data at the estimate, without the prior. Where the fit chose the
            segments of sales, orders or a log, it is Poisson's.
        probability_dissimilar: By regular product, the probability that its buyers value the
            promotional product less than others do, so that a discount suits them.
        level: The probability that each interval holds.
        diagnostics: How the computation went.
        warnings: What the data cannot tell, and where the fit is at odds with them.
        readings: What was read from each table.
        backtest: The fit's test of itself, or None if the data have no dates or too few.
        forecast_error: The standard deviation of the season's level of demand, over its forecast.
            It is None for data without dates.
        demand_noise: The same for the further shock to each review period, or else each week.
    """

    problem: Problem
    log_likelihood: float
    probability_dissimilar: dict[str, float]
    _advice: Advice
    level: float
    diagnostics: Diagnostics
    warnings: tuple[str, ...]
    readings: tuple[Reading, ...] = ()
    backtest: Backtest | None = field(default=None, kw_only=True)
    forecast_error: float | None = field(default=None, kw_only=True)
    demand_noise: float | None = field(default=None, kw_only=True)
    _estimates: tuple[Estimate, ...] = field(kw_only=True)
    _acceptance: pd.DataFrame = field(kw_only=True)
    _curve: Callable[[Floats], pd.DataFrame] = field(kw_only=True)

    @property
    def recommendation(self) -> Recommendation | None:
        """The best policy's revenue and opening terms, or None if it was not solved."""
        return self._advice.recommendation

    def demand(self, prices: Any = None) -> pd.DataFrame:
        """The units sold on an average day at each price, with ample stock and no upsell discount.

        It is a day of the season ahead, with every control at 0. For a season in periods,
        read "period" for "day".

        Args:
            prices: A price or a list of them. By default, some across those in the data.

        Returns:
            The columns `price`, `units_per_day`, `low` and `high`. The interval holds the mean
            with the chance `level`. A single day's sales vary more.

        Raises:
            InputError: If a price is negative or not a number.
        """
        return self._curve(self._prices(prices))

    def forecast(self, prices: Any = None) -> pd.DataFrame:
        """The units that the whole season would sell at one price, with ample stock.

        Args:
            prices: As for `demand`.

        Returns:
            The columns `price`, `units`, `low` and `high`. The interval holds the units sold with
            the chance `level`: it allows for the error of the fit, shocks to traffic, and chance.

        Raises:
            InputError: If a price is not valid, or the fit was not to a history with dates.
        """
        raise InputError("A forecast needs a fit to sales, orders, or a dated log alone.")

    def effects(self) -> pd.DataFrame:
        """What moves sales besides the price, in a fit to a history.

        Returns:
            A row for each: `kind`, `name`, `factor`, `low` and `high`. The factor of the "trend" is
            the demand at the data's end over that at their start. That of a "control" is for 1
            against 0, and that of a "weekday" against a mean open day. That of a "store" is its
            share of `demand`.
        """
        return pd.DataFrame(columns=["kind", "name", "factor", "low", "high"])

    def course(self) -> pd.DataFrame:
        """The level of demand over time, where a mean day of the season ahead is 1.

        Returns:
            A row for each day or week of the data, and then for each day of the season: `day`,
            `fitted`, and `observed`, which is the sales net of all other effects, or NaN.
        """
        return pd.DataFrame(columns=["day", "fitted", "observed"])

    def _shown_effects(self) -> pd.DataFrame:
        """`effects`, with each control at a value that it has in the data."""
        return self.effects()

    def _prices(self, prices: Any) -> Floats:
        low, high = (self.problem.fitted and self.problem.fitted.prices) or (0, math.inf)
        if prices is None and high < math.inf:
            prices = np.unique(np.linspace(low, high, _SHOWN_PRICES))
        listed = checks.numbers(prices if checks.is_list(prices) else [prices], 0, name="prices")
        if outside := [each for each in listed if not low * 0.999 <= each <= high * 1.001]:
            warn(
                f"The price {money(outside[0])} lies outside those in the data ({money(low)} to "
                f"{money(high)}), so its demand and interval rest on the curve's shape alone."
            )
        return np.array(listed)

    def sales(self) -> pd.DataFrame:
        """The data behind `demand`, if the fit was to sales, orders or a dated log.

        Returns:
            A row for each day or week: `day`, `price`, `units_per_day` (scaled to a mean day of
            the season), `fitted` and `sold_out`.
        """
        return pd.DataFrame(columns=["day", "price", "units_per_day", "fitted", "sold_out"])

    def to_frame(self) -> pd.DataFrame:
        """The fitted numbers: shares, overlaps and parameters or, from orders, attach rates.

        Returns:
            A row for each: `product`, `segment`, `parameter`, `promotional_segment`, `estimate`,
            and the `low` and `high` ends of its interval.
        """
        frame = pd.DataFrame(self._estimates, columns=Estimate._fields)
        return frame.astype({"promotional_segment": "Int64"})

    def acceptance(self) -> pd.DataFrame:
        """The observed and the fitted share who buy.

        Returns:
            A row for each `product`, `after` and `price`: `count`, `observed` and `fitted`.
        """
        return self._acceptance.copy()

    def _file_notes(self) -> list[str]:
        limits, fitted = combined_limits(self.problem.constraints), self.problem.fitted
        if not fitted or (limits.min_price, limits.max_price) != fitted.prices:
            return []
        return [
            f"Prices are kept to those in the data, {money(limits.min_price)} to "
            f"{money(limits.max_price)}. To allow others, edit the lines min_price and max_price "
            "under [constraints]."
        ]

    def to_dict(self) -> dict[str, Any]:
        """What `upsell-mdp fit --json` prints.

        Returns:
            The estimates, demand, intervals, diagnostics and warnings, as plain dicts and lists.
        """
        regular, advice, test = self.problem.regular, self.recommendation, self.backtest
        is_dated, fitted = self.forecast_error is not None, self.problem.fitted
        return {
            "overlap": {each.name: overlap(each).tolist() for each in regular},
            "promotional_segments": to_table(self.problem.promotional.segments),
            "regular_segments": {each.name: to_table(each.segments) for each in regular},
            "demand": self.demand().to_dict("records") if fitted and fitted.prices else [],
            "log_likelihood": self.log_likelihood,
            "probability_dissimilar": dict(self.probability_dissimilar),
            "expected_revenue": advice and advice.expected_revenue,
            "price": advice and advice.price,
            "discounts": advice and dict(advice.discounts),
            "effects": self.effects().to_dict("records"),
            "forecast": self.forecast().to_dict("records") if is_dated else [],
            "backtest": test
            and {
                "days": test.days,
                "sold": test.sold,
                "forecast": test.forecast,
                "interval": [*test.interval],
                "error": test.error,
            },
            "forecast_error": self.forecast_error,
            "demand_noise": self.demand_noise,
            "intervals": self._intervals(),
            "diagnostics": self.diagnostics._asdict()
            | {"policy_draws": advice.draws if advice else 0},
            "warnings": list(self.warnings),
        }

    def __str__(self) -> str:
        return "\n".join([super().__str__(), *self._notes()])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + "".join(f"<p>{escape(note)}</p>" for note in self._notes())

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
            assert each.segment is not None
            if each.parameter == "overlap":
                overlaps[each.product][each.segment - 1].append([each.low, each.high])
            else:
                segments[each.product][each.segment - 1][each.parameter] = [each.low, each.high]
        return self._season_intervals() | {
            "overlap": overlaps,
            "promotional_segments": segments.pop(self.problem.promotional.name),
            "regular_segments": segments,
        }

    def _season_intervals(self) -> dict[str, Any]:
        advice = self.recommendation
        return {
            "level": self.level,
            "expected_revenue": advice and advice.revenue_interval and [*advice.revenue_interval],
            "price": advice and advice.price_interval and [*advice.price_interval],
        }

    def _rows(self) -> list[Row]:
        rows = list(self._season_rows())
        for product in self.problem.products:
            if len(rows) > _SHOWN:
                rows.append(("... (the rest is in --json and to_frame())", "", ""))
                break
            rows += self._product_rows(product)
        return rows

    def _season_rows(self) -> Iterator[Row]:
        if advice := self.recommendation:
            label = f"Expected {objective(self.problem)}"
            yield row(label, advice.expected_revenue, advice.revenue_interval)
            yield row("Opening price", advice.price, advice.price_interval)

    def _product_rows(self, product: Promotional | Regular) -> Iterator[Row]:
        name = product.name
        if isinstance(product, Regular):
            if self.recommendation:
                yield row(f"{name}: opening discount", self.recommendation.discounts[name] or 0.0)
            if min(overlap(product).shape) > 1:
                chance = self.probability_dissimilar[name]
                yield row(f"{name}: chance that it is dissimilar", chance, shown=_CHANCE)
        for each in self._estimates:
            if each.product == name and each.low < each.high:
                label = f"segment {each.segment} {each.parameter}"
                if each.promotional_segment:
                    label = f"overlap row {each.segment}, column {each.promotional_segment}"
                shown = _CHANCE if each.is_chance else money
                yield row(f"{name}: {label}", each.estimate, (each.low, each.high), shown)

    def _notes(self) -> list[str]:
        facts = self.diagnostics
        mode = "the global mode" if facts.global_mode else "the best mode of several starts"
        return [
            f"Log-likelihood {self.log_likelihood:,.4f} at {mode} ({facts.solver} {facts.status}).",
            f"{facts.draws:,} posterior draws, worth about {facts.effective_draws:,.0f} "
            f"independent ones (R-hat {facts.r_hat:.2f}).",
            *self._file_notes(),
            *map(str, self.readings),
        ]


class Summary(NamedTuple):
    """A fit for a page: its `rows` of estimates, and `notes` for whoever edits its problem file."""

    rows: list[Row]
    notes: list[str]
    effects: pd.DataFrame
    """As `Fit.effects`, but each control is at its largest value, which its name then has."""


def summary(fit: Fit) -> Summary:
    """What `fit` prints, in parts."""
    return Summary(fit._rows(), fit._file_notes(), fit._shown_effects())


def row(
    label: str,
    value: float,
    interval: Interval | None = None,
    shown: Callable[[float], str] = money,
) -> Row:
    """A line of the summary: a label, an estimate and its interval."""
    return label, shown(value), " to ".join(map(shown, interval or ()))


def acceptance_by(groups: Any, cells: Mapping[str, Any]) -> pd.DataFrame:
    """The `count` of offers in each of the `groups`, and their means of the other `cells`."""
    table = pd.DataFrame(cells)
    count = table["count"].groupby(groups).sum()
    sums = table.mul(table["count"], axis=0).groupby(groups).sum()
    return sums.div(count, axis=0).assign(count=np.ceil(count).astype(int))[count > 0]


def listed(names: Sequence[str]) -> str:
    """A few of the `names` in quotes, and how many more there are."""
    quoted = [f'"{name}"' for name in names[:4]]
    if len(names) > 4:
        quoted.append(f"{len(names) - 4:,} more")
    return " and ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))
