"""Risk aversion, against reference answers, a recursion of its own, and simulation."""

import json
import math
from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp

import upsell_mdp as um
from tests.markets import REFERENCE
from upsell_mdp.analysis.checking.tiny import RiseAtTheEnd, quieter, tiny_problems
from upsell_mdp.mdp import pruning
from upsell_mdp.solvers.risk import certainty_equivalent

OBJECTIVES = REFERENCE / "objectives"
SHOPPER, WEEKLY = (
    um.load_problem(OBJECTIVES / f"{name}.toml") for name in ("risk-averse", "risk-averse-weekly")
)
both = pytest.mark.parametrize("problem", [SHOPPER, WEEKLY], ids=["shopper", "weekly"])


def sure(problem, *formulation, **options):
    return um.solve(problem, *formulation, **options).details["certainty_equivalent"]


def changed(problem, **promotional):
    return problem.replace(promotional=problem.promotional.replace(**promotional))


class Weather(um.Constraint):
    initial_memory = "mild"

    def demand(self, memory, offer):
        return um.Demand(traffic=1.2, valuation=1.3) if memory == "cold" else um.Demand(traffic=0.7)

    def remember(self, memory, offer, outcome):
        return {"cold": 0.4, "mild": 0.6}


@pytest.mark.parametrize("name", ["risk-averse", "risk-averse-weekly"])
def test_the_reference_answers(name, tmp_path):
    expected = json.loads((OBJECTIVES / "expected.json").read_text())[name]["certainty_equivalent"]
    result = um.cross_check(um.load_problem(OBJECTIVES / f"{name}.toml"), solvers=["toolbox"] * 2)
    solution = result.solutions[0]
    assert result.passed
    assert solution.details["certainty_equivalent"] == pytest.approx(expected, rel=1e-9)
    solution.save(tmp_path / "averse.npz")
    loaded = um.load_solution(tmp_path / "averse.npz")
    assert str(loaded) == str(solution) and "Certainty equivalent" in str(loaded)


@both
def test_as_aversion_goes_to_0_the_answer_is_the_risk_neutral_one(problem):
    neutral = um.solve(problem.replace(risk_aversion=0))
    variance = um.simulate(neutral, runs=20_000).revenue.var()
    for g in 1e-6, 1e-12:
        premium = neutral.expected_revenue - sure(problem.replace(risk_aversion=g))
        assert premium == pytest.approx(g * variance / 2, rel=0.05)
    assert sure(problem.replace(risk_aversion=1e-300)) == pytest.approx(neutral.expected_revenue)


@pytest.mark.parametrize("g", [0.02, 0.3, 50])
def test_one_shopper_against_a_recursion_in_logarithms(g):
    problem = changed(SHOPPER, holding_cost=0.5, unit_cost=8).replace(risk_aversion=g)
    problem = problem.replace(regular=[problem.regular[0].replace(offer_cost=2)])
    market, ladder = um.Market.of(problem), [35, 49, 59, 75]
    rates = market.offer_rates(1)

    @cache
    def value(left, stock):
        if not (left and stock):
            return 5.0 * stock
        options = []
        for price, net in product(ladder, [*ladder, None]):
            a, b = rates * market.acceptance(np.array([price, net or math.inf]))
            cost, keep, sell = 2 * bool(net), value(left - 1, stock), value(left - 1, stock - 1) - 8
            money = np.array([price + sell, (net or 0) + sell - cost, keep - cost, keep])
            if (net or 0) <= price:
                options.append(-logsumexp(-g * money, b=[a, b, rates[1] - b, 1 - a - rates[1]]) / g)
        return max(options) - 0.5 * stock

    for encoding in "joint", "stages":
        assert sure(problem, encoding=encoding) == pytest.approx(value(10, 3), rel=1e-11)


@pytest.mark.parametrize("g", [0.01, 0.2])
def test_a_week_whose_mix_changes_equals_its_days_in_a_row(g):
    week = WEEKLY.replace(days=7, risk_aversion=g, constraints=[])
    week = changed(week, visits_per_day=[4, 0, 0.2, 3, 0, 1, 6], stock=6, salvage=10)
    daily = week.replace(review_days=1)  # then the mix is steady within each period
    found = []
    for problem in week, daily:
        held = um.Solution.from_policy(lambda: (59, 24), problem)
        market = um.Market.of(problem)
        found.append(certainty_equivalent(held.plan.policy, market, held.expected_revenue))
    assert found[0] == pytest.approx(found[1], rel=1e-11)


@pytest.mark.parametrize("number", range(len(tiny_problems())))
def test_rules_and_deliveries_against_simulation(number):
    problem = quieter(tiny_problems()[number]).replace(discount_factor=1, risk_aversion=0.02)
    if problem.review_days:
        regular = [each.replace(offer_cost=0) for each in problem.regular]
        problem = changed(problem, holding_cost=0).replace(regular=regular)
    rules = {"price_ladder": [30, 45, 60], "price_change_cost": 3}
    problem = problem.replace(constraints=rules).constrained(Weather(), RiseAtTheEnd())
    solution = um.solve(problem)
    for encoding in () if problem.review_days else ("joint", "stages"):
        found = sure(problem, encoding=encoding)
        assert found == pytest.approx(solution.details["certainty_equivalent"], rel=1e-11)
    utility = np.exp(-0.02 * um.simulate(solution, runs=20_000).revenue)
    claimed = math.exp(-0.02 * solution.details["certainty_equivalent"])
    assert abs(utility.mean() - claimed) < 4 * utility.std() / 20_000**0.5
    assert solution.audit().status == "holds"


@pytest.mark.parametrize("g", [0.002, 0.05, 2])
def test_pruned_actions_are_as_good_as_all(g, monkeypatch):
    shopper = SHOPPER.replace(risk_aversion=g, constraints=[])
    joint = sure(shopper, price_step=8, encoding="joint")
    assert sure(shopper, price_step=8, encoding="efficient") == pytest.approx(joint, rel=1e-12)
    weekly = um.load_example("weekly-markdowns")
    weekly = changed(weekly, stock=60, visits_per_day=5).replace(
        days=14, regular=weekly.regular[2:5], risk_aversion=g / 10
    )
    every = sure(weekly)
    monkeypatch.setattr(pruning, "_LISTED_ACTIONS", 0)
    assert every * (1 - 2e-4) <= sure(weekly) <= every * (1 + 1e-12)


def test_a_long_season_does_not_underflow():
    problem = changed(SHOPPER, stock=150).replace(horizon=900, risk_aversion=0.5)
    solution = um.solve(problem)
    found = solution.details["certainty_equivalent"]
    exact = certainty_equivalent(solution.plan.policy, um.Market.of(problem), found)
    assert 0.5 * found > 400 and found == pytest.approx(exact, rel=1e-11)


@both
def test_searches_maximise_the_certainty_equivalent(problem):
    problem = problem.replace(risk_aversion=0.05)
    each = [
        sure(
            problem.constrained(
                type("Only", (um.Constraint,), {"limits": um.Limits(announced=[p])})()
            )
        )
        for p in (35, 49, 59, 75)
    ]
    assert sure(problem, "spdd") == pytest.approx(max(each))
    assert sure(problem, "fs") == pytest.approx(sure(problem, "coupon-per-product"))


def test_a_policy_without_purchase_information_is_valued_in_the_true_market():
    blind = um.solve(SHOPPER, ignore_purchase_info=True)
    utility = np.exp(-0.02 * um.simulate(blind, runs=40_000).revenue)
    found = blind.details["certainty_equivalent"]
    assert found < sure(SHOPPER) and found == pytest.approx(
        -math.log(utility.mean()) / 0.02, abs=0.7
    )


def test_a_sweep_over_aversion_trades_the_mean_for_safety():
    table = um.sweep(SHOPPER.replace(risk_aversion=0), {"risk_aversion": [0, 0.02]}, workers=1)
    assert table["certainty_equivalent"].tolist() == pytest.approx([96.7107616, 79.4602935])
    assert table["expected_revenue"].is_monotonic_decreasing


def test_the_plot_shows_the_mean_against_the_spread():
    spread, mean = um.plots.risk(SHOPPER, aversions=[0, 0.05], runs=2000).lines[0].get_data()
    assert spread[1] < spread[0] and mean[1] < mean[0] == pytest.approx(96.7107616)


@pytest.mark.parametrize(
    ("problem", "options", "name"),
    [
        (SHOPPER.replace(discount_factor=0.9), {}, "discount_factor"),
        (SHOPPER.replace(constraints={"discount_budget": 3}), {}, "discount_budget"),
        (WEEKLY.replace(forecast_error=0.3), {}, "forecast_error"),
        (changed(WEEKLY, holding_cost=1), {}, "holding_cost"),
        (WEEKLY, {"stock_levels": 4}, "stock_levels"),
        (SHOPPER, {"solver": "lp"}, "lp"),
        (SHOPPER, {"solver": "first-order"}, "first-order"),
    ],
)
def test_awkward_mixes_are_refused_by_name(problem, options, name):
    with pytest.raises(um.UnsupportedError, match=f"risk_aversion.*{name}|{name}.*risk_aversion"):
        um.solve(problem, **options)


def test_a_negative_aversion_is_refused():
    with pytest.raises(um.InputError, match="risk_aversion cannot be negative"):
        SHOPPER.replace(risk_aversion=-0.1)
