"""`update`: revise the forecast by the sales so far, and solve the rest of the season again.

The rules are first taken through the season so far, to learn what they did to demand and what they
remember. The revision itself is in revision.py.
"""

import copy
import datetime as dt
import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from upsell_mdp import checks
from upsell_mdp.display import Listing, count, money
from upsell_mdp.errors import InfeasibleError, InputError, UnsupportedError, suggestion, warn
from upsell_mdp.estimation.result import Interval
from upsell_mdp.estimation.revision import (
    Evidence,
    Posterior,
    Prior,
    check_lone_row,
    conflicts,
    supply,
)
from upsell_mdp.estimation.screening import without_wobble
from upsell_mdp.mdp.asking import Hooks, offer_fields
from upsell_mdp.model.constraint import (
    Constraint,
    ExpectationConstraint,
    Offer,
    Outcome,
    by_name,
    combined_limits,
    overrides,
)
from upsell_mdp.model.decision import Decision
from upsell_mdp.model.fitted import Fitted
from upsell_mdp.model.formulation import Formulation, find_formulation, has_parameters, is_static
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem, one_product
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import decision_rows, objective
from upsell_mdp.solvers.solver import APPROXIMATE_BELIEF, NOBODY
from upsell_mdp.solving import AnyFormulation, solution_of
from upsell_mdp.tables.baskets import read_orders
from upsell_mdp.tables.dates import day_text, one_date
from upsell_mdp.tables.histories import History, Request
from upsell_mdp.tables.period_sales import read_sales
from upsell_mdp.tables.tables import Source


@dataclass(frozen=True, eq=False, repr=False)
class Update(Listing):
    """Today's terms, in a season whose forecast was revised by its sales.

    Attributes:
        decision: The price and the discounts.
        stock: The units left.
        days_left: The days left, today included.
        traffic: The whole season's visits, as a multiple of the problem's.
        traffic_interval: Its 90% credible interval.
        sold: The units sold so far.
        expected: Those that the problem expected at the prices charged.
        value: The expected revenue from here, if the estimates are right.
        solution: The policy at the estimates. Its `problem` has the revised valuations, and the
            `remaining_traffic` in the place of a trend.
        valuation: The reservation prices, as a multiple of the problem's.
        valuation_interval: Its 90% credible interval.
        trend: The traffic at the season's end over that at its start, as a multiple of the
            problem's. Below 1, demand fades.
        trend_interval: Its 90% credible interval.
        moved: Those of "traffic", "valuation" and "trend" that the sales have moved: each is at
            least 60% likely to be clearly off the forecast, in one direction.
        confounded: Whether all sales were at about one price, so that only the prior divides a
            surprise between traffic and valuation.
        remaining_traffic: The visits still to come, as a multiple of the problem's.
        remaining_error: The standard deviation of the mean demand still to come, at the prices so
            far, as a share of it.
        prior: The arguments of `update` that set the prior, with the values that were used.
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
    valuation: float
    valuation_interval: Interval
    trend: float
    trend_interval: Interval
    moved: tuple[str, ...]
    confounded: bool
    remaining_traffic: float
    remaining_error: float
    prior: dict[str, float]

    def to_dict(self) -> dict[str, Any]:
        """What `upsell-mdp update --json` prints.

        Returns:
            `price`, `discounts`, and every attribute but `decision` and `solution`.
        """
        terms = {"price": self.decision.price, "discounts": dict(self.decision.discounts)}
        return terms | {k: v for k, v in vars(self).items() if k not in ("decision", "solution")}

    def _title(self) -> str:
        return f"Today, with {count(self.stock, 'unit')} and {count(self.days_left, 'day')} left"

    def _rows(self) -> list[tuple[str, str]]:
        def estimate(name: str) -> str:
            low, high = getattr(self, f"{name}_interval")
            return f"{getattr(self, name):.2f} times the forecast (90%: {low:.2f} to {high:.2f})"

        errors = "traffic {traffic_error:g}, valuation {valuation_error:g}, trend {trend_error:g}"
        others = "fade probability {fade_probability:g}, demand noise {demand_noise:g}"
        one_price = [("", "At one price, sales cannot tell traffic from valuation.")]
        return [
            *decision_rows(self.decision, "Price", most=None),
            ("Sold so far", f"{self.sold:,.0f}, against a forecast of {self.expected:,.0f}"),
            ("Traffic", estimate("traffic")),
            ("Valuation", estimate("valuation")),
            ("Trend, end over start", estimate("trend")),
            ("Traffic from here", f"{self.remaining_traffic:.2f} times the forecast"),
            ("Moved by the sales", ", ".join(self.moved) or "none clearly"),
            *(one_price if self.confounded else ()),
            ("Prior errors", errors.format_map(self.prior)),
            ("", others.format_map(self.prior)),
            (f"Expected {objective(self.solution.problem)} from here", money(self.value)),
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
    traffic_error: float | None = None,
    valuation_error: float | None = None,
    trend_error: float | None = None,
    fade_probability: float | None = None,
    demand_noise: float | None = None,
    store: str | None = None,
    time_zone: str | dt.tzinfo | None = None,
    columns: Mapping[str, str | None] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    currency: str | None = None,
) -> Update:
    """Revise the forecast by the season's sales so far, and give today's terms.

    Day t's mean sales are L c_t(r) m_t(s). Here m_t(s) is what `problem` expects at that day's
    prices if all reservation prices are multiplied by s, L is the level of traffic, and c_t(r) an
    exponential trend with a mean of 1 that ends at r times its start. The season is solved again
    at the posterior's s and its mean traffic from here, with daily reviews unless it has its own.
    If it has a `forecast_error`, the policy goes on learning, from the error that remains.

    Args:
        problem: The whole season as it was forecast, in days. It has one promotional product.
        formulation: As for `solve`. A static price is chosen for the days that are left.
        sales: The season so far, as for `fit`. On its first morning there is none.
        orders: The same as order lines, in the place of `sales`.
        stock: The units on hand, with any delivery of today. By default the opening stock and the
            deliveries so far, less the units sold.
        days_left: The days left, today included. By default today follows the table's last day.
        start: The season's first day, if the table does not begin with it.
        regular_stock: As for `Solution.decide`.
        memory: As for `Solution.decide`. By default each rule remembers the table's prices and
            sales.
        traffic_error: The prior standard deviation of L; by default the problem's `forecast_error`,
            or else 0.4. An error of 0, here or in the next two, holds that factor at the forecast.
        valuation_error: That of log s; by default 0.15.
        trend_error: The prior root mean square of log r; by default 0.8.
        fade_probability: The prior probability that a marked trend is downward; by default 0.95.
        demand_noise: The standard deviation of a passing factor on each review period's traffic;
            by default the problem's, or else 0.1. More is assumed if the sales show more.
        store: The store whose rows count. By default all are added up.
        time_zone: As for `fit`.
        columns: As for `fit`.
        encoding: As for `fit`.
        decimal: As for `fit`.
        date_order: As for `fit`.
        currency: As for `fit`.

    Returns:
        The terms, the three estimates with their intervals, and the prior.

    Raises:
        InputError: If the table has faults or does not lie within the season, or a setting of the
            prior is out of range.
        InfeasibleError: If the rules allow no price after those in the table.
        UnsupportedError: If a rule changed past demand by a memory that it drew at random.
    """
    problem = one_product(problem)
    days = problem.days
    if days is None:
        raise InputError("An update needs a season in days. This one has a horizon.")
    if sales is not None and orders is not None:
        raise InputError("Give the sales or the orders, not both.")
    prior = Prior.of(
        problem,
        traffic_error=traffic_error,
        valuation_error=valuation_error,
        trend_error=trend_error,
        fade_probability=fade_probability,
        demand_noise=demand_noise,
    )
    left = None if days_left is None else checks.whole(days_left, 1, days, "days_left")
    history, first, passed = None, 0, days - (left or days)
    read, source = (read_orders, orders) if sales is None else (read_sales, sales)
    if source is not None:
        name = problem.promotional.name
        request = Request(
            [] if name == "promotional" else [name],
            regular=[each.name for each in problem.regular],
            columns=columns or {},
            date_order=date_order,
            encoding=encoding,
            decimal=decimal,
            under_way=True,
            store=store,
            time_zone=time_zone,
            currency=currency,
        )
        history = without_wobble(read(source, request)[0])
        first, passed = _calendar(history, days, left, start)
        if history.offers[history.audience == 0].sum() > 0:
            warn("The table's visits are not used, only its sales. --column visits= ends this.")
    formulation = copy.copy(find_formulation(formulation))
    rules, own = [*problem.constraints, *formulation.constraints], len(problem.constraints)
    rules, evidence = _replay(
        rules, problem, Evidence.of(problem, history, first), passed, memory or {}
    )
    if rules[own:]:
        vars(formulation)["constraints"] = rules[own:]
    if left is None or passed == 7:
        check_lone_row(evidence, bool(problem.fitted and problem.fitted.weekly))
    sold = float(evidence.units.sum())
    if stock is None:
        stock = _stock_left(problem, sold, history, first, passed)
    elif passed and (arrived := supply(problem, passed) - supply(problem, passed - 1)):
        warn(f"--stock is taken to include today's delivery of {arrived:,}.")
    stock = checks.whole(stock, name="stock")

    posterior = Posterior.of(prior, evidence, days / problem.periods if problem.review_days else 1)
    warn(conflicts(posterior))
    revised = _revised(problem, posterior, stock, passed, rules[:own])
    try:
        solution = _solve_from(passed, revised, formulation)
    except InfeasibleError as error:
        raise _after_last_price(error, evidence, rules) from None
    state: dict[str, Any] = {"days_left": days - passed, "regular_stock": regular_stock}
    state["memory"] = solution.plan.policy.states.memories[0]
    factors = {name: getattr(posterior, name) for name in ("traffic", "valuation", "trend")}
    return Update(
        decision=solution.decide(**state),
        stock=stock,
        days_left=days - passed,
        sold=sold,
        expected=float(evidence.forecast().sum()),
        value=solution.value(**state),
        solution=solution,
        moved=tuple(name for name, each in factors.items() if each.moved),
        confounded=posterior.confounded,
        remaining_traffic=_mean_traffic(posterior, passed, days),
        remaining_error=posterior.remaining_error(passed),
        prior=asdict(prior),
        **{name: each.estimate for name, each in factors.items()},
        **{f"{name}_interval": each.interval for name, each in factors.items()},
    )


def _calendar(history: History, days: int, left: int | None, start: Any) -> tuple[int, int]:
    """The season's first day in the table's terms, and the days that have passed."""
    begin, today = history.extent[0], history.extent[1] + history.span
    if start is not None:
        first = one_date(start, "start")
        history.check_start(first)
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
    if earlier := len(np.unique(history.day[history.day < first])):
        warn(
            f"{count(earlier, 'day')} of the table lie before {day_text(first)}, and are not used."
        )
    unseen = passed - max(today - max(first, begin), 0)
    if unseen > 0:
        warn(
            f"The table lacks {count(unseen, 'day')} of the season so far. If nothing sold then, "
            "add rows with 0 units, or the traffic is judged too high. If anything did, add that."
        )
    return first, passed


def _after_last_price(
    error: InfeasibleError, evidence: Evidence, rules: Sequence[Constraint]
) -> InfeasibleError:
    """`error`, with the table's last price as its likely cause if a rule remembers that."""
    names = [each.name for each in rules if overrides(each, "remember")]
    if not (names and len(evidence.units)):
        return error
    limits, last = combined_limits(rules), evidence.prices[-1, 0]
    lowest = max(limits.min_price, min(limits.ladder or [0]))
    below = ""
    if last < lowest:
        below = f", which is below the lowest that the problem allows, {money(lowest)}"
    return InfeasibleError(
        f"The table ends at a price of {money(last)}{below}. After its "
        f"prices, {' and '.join(names)} can allow no further one.\n"
        f"Add {money(last)} to the allowed prices, or say with --memory where the rule stands."
    )


def _stock_left(
    problem: Problem, sold: float, history: History | None, first: int, passed: int
) -> int:
    """The units received less those sold, with a warning if the table ends with another stock."""
    unfitted = history.partial_units[0] if history else 0.0  # such as this morning's
    sold += unfitted
    received = supply(problem, passed)
    left = received - round(sold)
    if left < 0:
        raise InputError(
            f"The table has {sold:,.0f} units sold, of a stock of {received:,}. "
            "Give the units left with --stock, or the season's first day with --start."
        )
    if history is None:
        return left
    units, day = history.units[history.day == history.day.max()].sum(), history.day.max() - first
    # The table's last stock may be that of today, of its last evening or of its last morning.
    evening, morning = (supply(problem, x) - received for x in (day + history.span - 1, day))
    gaps = 0, unfitted, unfitted + evening, unfitted + units + morning
    last = history.last_stock[0]  # NaN, if the table has none
    if np.abs(last - left - np.array(gaps)).min() >= 1:
        warn(
            f"The table ends with a stock of {last:,.0f}, but the file's stock less the units sold "
            f"is {left:,}, and the terms are for that. If the table is right, give --stock."
        )
    return left


def _revised(
    problem: Problem, posterior: Posterior, stock: int, passed: int, rules: list[Constraint]
) -> Problem:
    """`problem` at the posterior's estimates and today's stock, with a review today.

    The best price depends on how many shoppers are to come before the next delivery or the end, and
    hardly on when. So the trend is replaced by its mean over each such stretch. Followed day by
    day, it would give every period arrays of its own, and take several times as long to solve.
    """
    later = [each for each in problem.promotional.deliveries if (each.day or 1) > passed + 1]
    ends = sorted({problem.season.length, *((each.day or 1) - 1 for each in later)})
    means = [_mean_traffic(posterior, *each) for each in pairwise([passed, *ends])]
    traffic = np.repeat(means, np.diff([0, *ends])) if later else means[0]
    promotional, *regular = _with_traffic(problem, traffic)
    valuation = np.multiply(problem.promotional.valuation_factor, posterior.valuation.estimate)
    reviews = problem.season.reviews or range(1, problem.season.length + 1)
    if passed + 1 not in reviews:
        warn(f"Day {passed + 1} is not a review day. These terms are for a review out of turn.")
    return problem.replace(
        promotional=promotional.replace(stock=stock, deliveries=later, valuation_factor=valuation),
        regular=regular,
        constraints=rules,
        periods_per_day=None,
        review_days=sorted({*reviews, passed + 1}),
        forecast_error=problem.forecast_error and _plannable(posterior.remaining_error(passed)),
        demand_noise=problem.demand_noise and _plannable(posterior.prior.demand_noise),
    )


def _mean_traffic(posterior: Posterior, first: int, end: int) -> float:
    """The visits expected from day `first` until `end`, as a multiple of the forecast's."""
    factors = posterior.daily_traffic
    visits = np.resize(posterior.evidence.market.rates.sum(axis=1), len(factors))[first:end]
    return float(np.average(factors[first:end], weights=visits if visits.any() else None))


def _plannable(error: float) -> float:
    """`error` as a problem accepts it: at most 3, and 0 if it is negligible."""
    return min(round(error, 3), 3)


def _with_traffic(problem: Problem, factor: Any) -> list[Any]:
    """The products, with all visits multiplied by a `factor`, or by one for each day."""
    return [
        each.replace(visits_per_day=np.multiply(each.visits_per_day or 0.0, factor).tolist())
        for each in problem.products
    ]


def _solve_from(passed: int, problem: Problem, formulation: Formulation) -> Solution:
    """The policy for the days after `passed`. The days keep their numbers, which rules may read."""
    rules = (*problem.constraints, *formulation.constraints) if passed else ()
    targets = [each.name for each in rules if isinstance(each, ExpectationConstraint)]
    warn(f"{name} counts only the days that are left: set it to what remains." for name in targets)
    # A static decision, a constraint in expectation and a belief span the whole season, so for
    # them the past days get no shoppers.
    is_chosen = is_static(formulation) or has_parameters(formulation)
    is_emptied = passed and (is_chosen or targets or problem.forecast_error)
    if is_emptied:
        promotional, *regular = _with_traffic(problem, np.arange(problem.season.length) >= passed)
        problem = problem.replace(promotional=promotional, regular=regular)
    # A solution would hold day 1's price against the fit's prices. `decide` does that for today's.
    unfitted = problem.replace(fitted=Fitted()) if problem.fitted else problem
    solution = solution_of(unfitted, formulation)
    moot = {APPROXIMATE_BELIEF, NOBODY if is_emptied else None}
    notes = tuple(each for each in solution.warnings if each not in moot)
    warn(notes)
    return replace(solution, problem=problem, warnings=notes)


_COUPONS = 0.05  # a table's price that is so little below a rung is that rung, less some coupons
_Period = tuple[list[int], Offer, Outcome]
"""Its days, as places in the table's rows of days; its announcement; and its sales."""


def _replay(
    constraints: Sequence[Constraint],
    problem: Problem,
    evidence: Evidence,
    passed: int,
    given: Mapping[str, Hashable],
) -> tuple[list[Constraint], Evidence]:
    """The rules, each starting from its `given` memory or today's; and the evidence under them."""
    rules = by_name(constraints)
    remembering = [name for name, rule in rules.items() if overrides(rule, "remember")]
    for name in given.keys() - remembering:
        raise InputError(
            f'No rule with a memory is named "{name}". {suggestion(name, remembering)}'
        )
    periods, factors = list(_periods(problem, evidence)), np.ones((evidence.days.size, 2))
    for name, rule in rules.items():
        hooks, memory, is_known = Hooks(name, rule, many_units=True), rule.initial_memory, True
        changes_demand = overrides(rule, "demand")
        for days, offer, outcome in periods:
            if changes_demand and not is_known:
                raise UnsupportedError(
                    f"{name} changes demand by a memory that it draws at random, and the table "
                    "does not show the draws.\nFor terms at the forecast, leave the table out, and "
                    "give --stock, --days-left and --memory."
                )
            if changes_demand:
                factors[days] *= hooks.demand(memory, offer)[:2]
            if is_known and name in remembering:
                branches = hooks.told("remember", memory, offer, outcome)
                is_known = len(branches) == 1
                memory = branches[0][0] if is_known else rule.initial_memory
        if name not in remembering:
            continue
        if name not in given and memory == rule.initial_memory and passed:
            warn(f"The terms take {name} to be as at the season's start. If not, give --memory.")
        rules[name] = copy.copy(rule)
        object.__setattr__(rules[name], "initial_memory", given.get(name, memory))
    traffic, valuation = factors.T.reshape(2, *evidence.days.shape)
    return list(rules.values()), replace(evidence, traffic=traffic, valuation=valuation)


def _periods(problem: Problem, evidence: Evidence) -> Iterator[_Period]:
    """A period starts at each review, and wherever the price changed out of turn."""
    market = Market.of(problem) if problem.review_days else evidence.market
    season, days, span = market.season, evidence.days.ravel(), evidence.span
    prices = evidence.prices[:, 0]
    if ladder := combined_limits(problem.constraints).ladder:
        above = np.append(ladder, np.inf)[np.searchsorted(ladder, prices)]
        prices = np.where(prices > (1 - _COUPONS) * above, above, prices)
    announced = prices.repeat(span).tolist()
    sold = np.append(0, np.cumsum(evidence.units.repeat(span) / span)).round().astype(int).tolist()
    regular = {each.name: each.stock for each in problem.regular if each.stock is not None}
    terms = [
        (season.period_at(season.length - day), price)
        for day, price in zip(days.tolist(), announced, strict=True)
    ]
    for (left, price), group in itertools.groupby(range(len(days)), terms.__getitem__):
        places = list(group)
        before, units = sold[places[0]], sold[places[-1] + 1] - sold[places[0]]
        stock = max(int(supply(problem, days[places[0]])) - before, 1)
        offer = Offer(**offer_fields(market, left, stock, regular, 0, price, price))
        yield places, offer, Outcome(units > 0, units)
