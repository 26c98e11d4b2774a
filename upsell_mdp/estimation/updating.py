"""The season under way: the level of traffic given the sales so far, and today's terms."""

import copy
import datetime as dt
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from upsell_mdp.display import Listing, count, money
from upsell_mdp.errors import InputError, suggestion, warn
from upsell_mdp.estimation.intervals import Interval
from upsell_mdp.estimation.shop import counts
from upsell_mdp.estimation.shop.history import History
from upsell_mdp.estimation.shop.orders import read_orders
from upsell_mdp.estimation.shop.sales import read_sales
from upsell_mdp.estimation.shop.tables import Request
from upsell_mdp.files.dates import day_text, one_date
from upsell_mdp.files.headers import name_key
from upsell_mdp.files.tables import Source
from upsell_mdp.model import checks
from upsell_mdp.model.constraint import Constraint, Offer, Outcome, by_name, overrides
from upsell_mdp.model.decision import Decision
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import decision_rows
from upsell_mdp.solving import AnyFormulation, solve

_LOG_LEVELS = np.linspace(-4, 4, 1601)
_PRIOR_SCALE, _PRIOR_FREEDOM = 0.4, 3  # Student's t on the log: half or double is no great surprise
_SHOCKS = np.array([0.03, 0.1, 0.2, 0.35, 0.6])  # how much a day's traffic may vary, all as likely
_SUSPECT = 4.0


@dataclass(frozen=True, eq=False, repr=False)
class Update(Listing):
    """Today's terms, in a season whose traffic was judged again from its sales.

    Attributes:
        decision: The price and the discounts.
        stock: The units left.
        days_left: The days left, today included.
        traffic: The level of traffic, as a multiple of the problem's.
        traffic_interval: Its 90% credible interval.
        sold: The units sold so far.
        expected: Those that the problem expected at the prices charged.
        value: The expected revenue from here.
        solution: The policy at that level of traffic.
    """

    decision: Decision
    stock: int
    days_left: int
    traffic: float
    traffic_interval: Interval
    sold: float
    expected: float
    value: float
    solution: Solution

    def to_dict(self) -> dict[str, Any]:
        """What `upsell-mdp update --json` prints.

        Returns:
            `price`, `discounts`, and the attributes from `stock` to `value`.
        """
        terms = {"price": self.decision.price, "discounts": dict(self.decision.discounts)}
        return terms | {k: v for k, v in vars(self).items() if k not in ("decision", "solution")}

    def _title(self) -> str:
        return f"Today, with {count(self.stock, 'unit')} and {count(self.days_left, 'day')} left"

    def _rows(self) -> list[tuple[str, str]]:
        low, high = self.traffic_interval
        return [
            *decision_rows(self.decision, "Price", most=None),
            ("Sold so far", f"{self.sold:,.0f}, against a forecast of {self.expected:,.0f}"),
            ("Traffic", f"{self.traffic:.2f} times the forecast (90%: {low:.2f} to {high:.2f})"),
            ("Expected revenue from here", money(self.value)),
        ]


def update(
    problem: Problem,
    formulation: AnyFormulation = "dpdd",
    *,
    sales: "Source | None" = None,
    orders: "Source | None" = None,
    stock: int | None = None,
    days_left: int | None = None,
    start: str | int | dt.date | None = None,
    regular_stock: Mapping[str, int] | None = None,
    memory: Mapping[str, Hashable] | None = None,
    columns: Mapping[str, str | None] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Update:
    """Judge the level of traffic from the season's sales so far, and give today's terms.

    A day's demand is negative binomial, with a mean of the level times what `problem` expects at
    that day's price. Every product's visits are scaled by the level's posterior median, and the
    season is solved again, with daily reviews unless it has its own.

    Args:
        problem: The whole season as it was forecast, in days.
        formulation: As for `solve`.
        sales: The season so far, as for `fit`. On its first morning there is none.
        orders: The same as order lines, in the place of `sales`.
        stock: The units left. By default the opening stock less the units sold.
        days_left: The days left, today included. By default today follows the table's last day.
        start: The season's first day, if the table does not begin with it.
        regular_stock: As for `Solution.decide`.
        memory: As for `Solution.decide`. By default each rule remembers the table's prices.
        columns: As for `fit`.
        encoding: As for `fit`.
        decimal: As for `fit`.
        date_order: As for `fit`.

    Returns:
        The terms, and the level of traffic with its interval.

    Raises:
        InputError: If the table has faults, or does not lie within the season.
    """
    if (days := require_problem(problem).days) is None:
        raise InputError("An update needs a season in days. This one has a horizon.")
    if sales is not None and orders is not None:
        raise InputError("Give the sales or the orders, not both.")
    left = None if days_left is None else checks.whole(days_left, 1, days, "days_left")
    passed, sold, forecast, prices = days - (left or days), 0.0, 0.0, {}
    likelihood = np.zeros(len(_LOG_LEVELS))
    if (source := orders if sales is None else sales) is not None:
        name = None if problem.promotional.name == "promotional" else problem.promotional.name
        regular, options = (
            [r.name for r in problem.regular],
            {"encoding": encoding, "decimal": decimal},
        )
        request = Request(name, regular, columns or {}, date_order, options, under_way=True)
        history, _ = (read_orders if sales is None else read_sales)(source, request)
        first, passed = _calendar(history, days, left, start)
        within = history.days >= first
        units, sold_out = (history.by_period(x)[within] for x in (history.units, history.sold_out))
        day, charged = history.days[within] - first, _charged(history, problem)[within]
        expected = _expected(problem, day, history.span, charged)
        sold, prices = (
            float(units.sum()),
            dict(zip(day.tolist(), charged[:, 0].tolist(), strict=True)),
        )
        forecast = float(expected.sum())
        if stock is None:
            _check_stock(history, _stock_left(problem, sold))
        means = np.exp(_LOG_LEVELS)[:, None] * np.maximum(expected, 1e-3)
        each = counts.log_likelihood(units, sold_out > 0, means, _SHOCKS[:, None, None] ** -2)
        likelihood = special.logsumexp(each, axis=0)
    prior = -(_PRIOR_FREEDOM + 1) / 2 * np.log1p((_LOG_LEVELS / _PRIOR_SCALE) ** 2 / _PRIOR_FREEDOM)
    cumulative = special.softmax(prior + likelihood).cumsum()
    low, level, high = np.exp(_LOG_LEVELS[np.searchsorted(cumulative, [0.05, 0.5, 0.95])]).tolist()
    if high < 1 / _SUSPECT or low > _SUSPECT:
        warn(f"Sales are {level:.2g} times the forecast. Check the table, or fit again.")

    stock = _stock_left(problem, sold) if stock is None else checks.whole(stock, name="stock")
    rules = _resumed(problem, prices, memory or {})
    solution = solve(
        _revised(problem, level, stock, passed).replace(constraints=rules), formulation
    )
    state: dict[str, Any] = {"days_left": days - passed, "regular_stock": regular_stock}
    decision, value = solution.decide(**state), solution.value(**state)
    return Update(
        decision, stock, days - passed, level, (low, high), sold, forecast, value, solution
    )


def _calendar(history: History, days: int, left: int | None, start: Any) -> tuple[int, int]:
    """The season's first day in the table's terms, and the days that have passed."""
    begin, today = history.extent[0], history.extent[1] + history.span
    if start is not None:
        history.check_start(first := one_date(start, "start"))
    else:  # days that are numbered from 1 may begin with some that sold nothing
        first = begin if today > days + 1 else min(begin, 1)
        if left is not None:  # a longer table began before the season
            first = max(first, today - (days - left))
    passed = max(today - first, 0) if left is None else days - left
    if passed >= days or today - first > passed:
        raise InputError(
            f"The table runs to {day_text(today - 1)}. That is day {today - first} of a season of "
            f"{days} from {day_text(first)}, so {f'fewer than {left}' if left else 'no'} days are "
            "left. If the season began later, give --start DATE."
        )
    if earlier := int(np.sum(history.days < first)):
        warn(
            f"{count(earlier, 'day')} of the table lie before {day_text(first)}, and are not used."
        )
    if (unseen := passed - max(today - max(first, begin), 0)) > 0:
        warn(
            f"The table lacks {count(unseen, 'day')} of the season so far. If nothing sold then, "
            "add rows with 0 units, or the traffic is judged too high. If anything did, add that."
        )
    return first, passed


def _charged(history: History, problem: Problem) -> Floats:
    """(periods, audiences): the prices. A discount counts only where order lines show it."""
    direct = history.audience == 0
    prices = np.repeat(history.price[direct, None], len(problem.products), axis=1)
    places = {name_key(each.name): k for k, each in enumerate(problem.regular, 1)}
    place = np.array([places.get(name_key(name), 0) for name in history.names])[history.audience]
    prices[history.period[place > 0], place[place > 0]] = history.price[place > 0]
    return prices


def _expected(problem: Problem, day: np.ndarray, span: int, prices: Floats) -> Floats:
    """The units that `problem` expects in the periods that start on each `day`, counted from 0."""
    market = Market.of(problem.replace(review_days=1, periods_per_day=None))
    intervals = (day[:, None] + np.arange(span)) % len(market.rates)
    accepted = market.acceptance(prices[:, None], interval=intervals[..., None])
    return (market.rates[intervals] * accepted).sum(axis=(1, 2))


def _stock_left(problem: Problem, sold: float) -> int:
    if (left := problem.promotional.stock - round(sold)) < 0:
        raise InputError(
            f"The table has {sold:,.0f} units sold, of a stock of {problem.promotional.stock:,}. "
            "Give the units left with --stock, or the season's first day with --start."
        )
    return left


def _check_stock(history: History, left: int) -> None:
    last, units = history.last_stock, history.by_period(history.units)[-1]
    if abs(last - left) >= 1 and abs(last - units - left) >= 1:
        warn(
            f"The table ends with a stock of {last:,.0f}, but the file's stock less the units sold "
            f"is {left:,}, and the terms are for that. If the table is right, give --stock."
        )


def _revised(problem: Problem, level: float, stock: int, passed: int) -> Problem:
    """`problem` at another level of traffic and stock, with a review today."""
    promotional, *regular = (
        each.replace(visits_per_day=np.multiply(each.visits_per_day or 0.0, level))
        for each in problem.products
    )
    reviews = problem.season.reviews or range(1, problem.season.length + 1)
    if passed + 1 not in reviews:
        warn(f"Day {passed + 1} is not a review day. These terms are for a review out of turn.")
    return problem.replace(
        promotional=promotional.replace(stock=stock),
        regular=regular,
        review_days=sorted({*reviews, passed + 1}),
        periods_per_day=None,
    )


def _resumed(
    problem: Problem, prices: Mapping[int, float], given: Mapping[str, Hashable]
) -> list[Constraint]:
    """The rules, each starting from its `given` memory or from that of the `prices` by day."""
    rules, days = by_name(problem.constraints), problem.season.length
    remembering = [name for name, rule in rules.items() if overrides(rule, "remember")]
    for name in given.keys() - remembering:
        raise InputError(
            f'No rule with a memory is named "{name}". {suggestion(name, remembering)}'
        )
    for name in remembering:
        memory, stock = rules[name].initial_memory, problem.promotional.stock
        for day, price in prices.items():
            offer = Offer(
                price, 0.0, price, None, day + 1, days - day, day + 1, days - day, stock, {}
            )
            memory = rules[name].remember(memory, offer, Outcome(sold=False))
        if name not in given and memory == rules[name].initial_memory and prices:
            warn(f"The terms take {name} to be as at the season's start. If not, give --memory.")
        rules[name] = copy.copy(rules[name])
        object.__setattr__(rules[name], "initial_memory", given.get(name, memory))
    return list(rules.values())
