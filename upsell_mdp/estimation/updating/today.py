"""`update`: revise the forecast by the sales so far, and solve the rest of the season again."""

import copy
import datetime as dt
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import asdict, replace
from itertools import pairwise
from typing import Any

import numpy as np

from upsell_mdp import checks
from upsell_mdp.errors import InputError, UpsellWarning, warn
from upsell_mdp.estimation.updating.conflicts import check_lone_row, conflicts
from upsell_mdp.estimation.updating.evidence import Evidence, calendar, supply
from upsell_mdp.estimation.updating.posterior import Posterior
from upsell_mdp.estimation.updating.prior import Prior
from upsell_mdp.estimation.updating.replay import replay
from upsell_mdp.estimation.updating.result import Update
from upsell_mdp.model.constraint import Constraint, ExpectationConstraint
from upsell_mdp.model.fitted import Fitted
from upsell_mdp.model.formulation import Formulation, find_formulation, has_parameters, is_static
from upsell_mdp.model.problem import Problem, one_product
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.cautions import NOBODY
from upsell_mdp.solvers.encoder import APPROXIMATE_BELIEF
from upsell_mdp.solving import AnyFormulation, solve
from upsell_mdp.tables.history import History
from upsell_mdp.tables.orders import read_orders
from upsell_mdp.tables.sales import read_sales
from upsell_mdp.tables.shop import Request
from upsell_mdp.tables.tables import Source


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
) -> Update:
    """Revise the forecast by the season's sales so far, and give today's terms.

    Day t's mean sales are L c_t(r) m_t(s). Here m_t(s) is what `problem` expects at that day's
    prices if all reservation prices are multiplied by s, L is the level of traffic, and c_t(r) an
    exponential trend with a mean of 1 that ends at r times its start. The season is solved again
    at the posterior's s and its mean traffic from here, with daily reviews unless it has its own.
    If it has a `forecast_error`, the policy goes on learning, from the error that remains.

    Args:
        problem: The whole season as it was forecast, in days.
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

    Returns:
        The terms, the three estimates with their intervals, and the prior.

    Raises:
        InputError: If the table has faults or does not lie within the season, or a setting of the
            prior is out of range.
        UnsupportedError: If a rule changed past demand by a memory that it drew at random.
    """
    if (days := one_product(problem).days) is None:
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
    if (source := orders if sales is None else sales) is not None:
        name = None if problem.promotional.name == "promotional" else problem.promotional.name
        regular = [each.name for each in problem.regular]
        options = {"encoding": encoding, "decimal": decimal}
        request = Request(
            name,
            regular,
            columns or {},
            date_order,
            options,
            under_way=True,
            store=store,
            time_zone=time_zone,
        )
        history, _ = (read_orders if sales is None else read_sales)(source, request)
        first, passed = calendar(history, days, left, start)
        if history.is_counted[0]:
            warn("The table's visits are not used, only its sales. --column visits= ends this.")
    formulation = copy.copy(find_formulation(formulation))
    rules, own = [*problem.constraints, *formulation.constraints], len(problem.constraints)
    rules, evidence = replay(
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
    solution = _solve_from(passed, revised, formulation)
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


def _stock_left(
    problem: Problem, sold: float, history: History | None, first: int, passed: int
) -> int:
    """The units received less those sold, with a warning if the table ends with another stock."""
    partial = history.partial_units if history else {}  # such as this morning's
    sold += (unfitted := sum(units for day, units in partial.items() if day >= first))
    if (left := (received := supply(problem, passed)) - round(sold)) < 0:
        raise InputError(
            f"The table has {sold:,.0f} units sold, of a stock of {received:,}. "
            "Give the units left with --stock, or the season's first day with --start."
        )
    if history is None:
        return left
    units, day = history.by_period(history.units)[-1], history.days[-1] - first
    # The table's last stock may be that of today, of its last evening or of its last morning.
    evening, morning = (supply(problem, x) - received for x in (day + history.span - 1, day))
    gaps = 0, unfitted, unfitted + evening, unfitted + units + morning
    if all(abs((last := history.last_stock) - gap - left) >= 1 for gap in gaps):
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
    if is_emptied := passed and (is_chosen or targets or problem.forecast_error):
        promotional, *regular = _with_traffic(problem, np.arange(problem.season.length) >= passed)
        problem = problem.replace(promotional=promotional, regular=regular)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UpsellWarning)
        # `solve` would hold day 1's price against the fit's prices. `decide` does that for today's.
        solution = solve(
            problem.replace(fitted=Fitted()) if problem.fitted else problem, formulation
        )
    moot = {APPROXIMATE_BELIEF, NOBODY if is_emptied else None}
    warn(notes := tuple(each for each in solution.warnings if each not in moot))
    return replace(solution, problem=problem, warnings=notes)
