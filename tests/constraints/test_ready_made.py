import numpy as np
import pytest

import upsell_formulations as uf
import upsell_mdp as um
from tests import brute_force
from tests.markets import FORMULATIONS, SOLVERS, random_constraints, reference, wild_market
from upsell_mdp.testing import assert_conforms

LADDER = [29.0, 39.0, 49.0, 59.0, 69.0, 79.0, 89.0, 99.0]


def revenue(constraints, formulation="dpdd", **options):
    problem = reference("dissimilar", 8, stock=3).replace(constraints=constraints)
    return um.solve(problem, formulation, **options).expected_revenue


@pytest.mark.parametrize("seed", range(30))
def test_random_combinations_match_brute_force(seed):
    problem, rules = wild_market(seed, horizon=5), random_constraints(seed)
    constrained = problem.replace(constraints=rules)
    for formulation in FORMULATIONS:
        solution = um.solve(
            constrained, formulation, encoding=("auto", "joint", "stages")[seed % 3]
        )
        assert solution.expected_revenue == pytest.approx(
            brute_force.constrained(problem, formulation, rules), rel=1e-10
        )
    result = um.cross_check(constrained, FORMULATIONS[seed % 4])
    assert result.passed, result


SERIES = {  # each from slack to tight
    "min_price": [1, 45, 60, 75],
    "max_price": [5000, 80, 55, 40],
    "max_discount": [500, 9, 4, 0],
    "max_discount_fraction": [0.9, 0.15, 0.05, 0],
    "max_price_changes": [7, 2, 1, 0],
    "max_discounted_sales": [3, 2, 1, 0],
    "review_periods": [range(1, 9), [3, 5, 7], [5], []],
    "markdown_only": [False, True],
}


@pytest.mark.parametrize("formulation", ["dpdd", "spsd"])
@pytest.mark.parametrize("key", SERIES)
def test_slack_changes_nothing_and_tighter_never_earns_more(key, formulation):
    base, step = ({}, 4) if formulation == "dpdd" else ({"price_ladder": LADDER}, None)
    free = revenue(base, formulation, price_step=step)
    earned = [
        revenue(base | {key: setting}, formulation, price_step=step) for setting in SERIES[key]
    ]
    assert earned[0] == pytest.approx(free, rel=1e-12)
    assert (np.diff(earned) <= 1e-12 * free).all()
    # A static price keeps every rule on how the price moves, and gives up something to the rest.
    static = formulation == "spsd" and key in (
        "markdown_only",
        "max_price_changes",
        "review_periods",
    )
    assert earned[-1] == pytest.approx(free, rel=1e-12) if static else earned[-1] < free - 1e-3


@pytest.mark.parametrize("key", ["min_price", "max_price", "max_discount", "max_discounted_sales"])
def test_slack_changes_nothing_on_the_default_grid(key):
    assert revenue({key: SERIES[key][0]}) == pytest.approx(revenue({}), rel=1e-12)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_binding_cap_is_met_exactly(formulation):
    solution = um.solve(
        reference("dissimilar").replace(constraints={"max_discount": 3.3}), formulation
    )
    assert solution.to_frame()["discount_shirt"].max() == pytest.approx(3.3, rel=1e-9)


def test_no_price_changes_is_a_static_price():
    ladder = {"price_ladder": LADDER}
    assert revenue(ladder | {"max_price_changes": 0}) == pytest.approx(
        revenue(ladder, "spdd"), rel=1e-12
    )


def test_a_budget_that_can_run_out_leaves_fs_no_discount():
    problem = reference("dissimilar").replace(constraints={"max_discounted_sales": 1})
    assert um.solve(problem, "fs").static_discount == 0
    assert um.solve(problem, "spsd").static_discount > 0


@pytest.mark.parametrize("unit", [1e-4, 1e9])
def test_a_forbidden_offer_is_never_chosen_at_any_scale(unit):
    rules = {"price_ladder": [unit * price for price in LADDER], "markdown_only": True}
    scaled = um.cross_check(wild_market(3, unit, products=1).replace(constraints=rules))
    plain = um.solve(
        wild_market(3, products=1).replace(constraints=rules | {"price_ladder": LADDER})
    )
    assert scaled.passed, scaled
    assert scaled.toolbox.expected_revenue / unit == pytest.approx(plain.expected_revenue)


def test_decide_takes_the_memory():
    solution = um.solve(reference("ladder").constrained(uf.MarkdownOnly()))
    assert solution.decide(20, 1).price == 99
    assert solution.decide(19, 1, memory={"markdown_only": 59}).price == 59
    with pytest.raises(um.InputError, match=r"nearest that can is .*59"):
        solution.decide(19, 1, memory={"markdown_only": 60})


@pytest.mark.parametrize("key", [key for key in SERIES if not key.endswith(("_price", "_ladder"))])
def test_first_order_refuses_by_name_and_check_finds_another_solver(key):
    problem = reference("dissimilar", 5).replace(constraints={key: SERIES[key][1], "min_price": 5})
    with pytest.raises(um.UnsupportedError, match=f"cannot handle {key}:"):
        um.solve(problem, solver="first-order")
    findings = {each.name: each for each in um.cross_check(problem, price_step=10).checks}
    assert {"Solvers agree", "Lp policy earns its claim"} <= findings.keys()
    assert [each.status for each in findings.values()] == ["holds"] * 6


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("formulation", ["dpdd", "fs"])
def test_crossed_bounds_are_named(formulation, solver):
    with pytest.raises(um.InfeasibleError, match="min_price and max_price leave no allowed offer"):
        revenue({"min_price": 90, "max_price": 50}, formulation, solver=solver)


def test_a_ladder_outside_the_bounds_is_named_with_a_state():
    with pytest.raises(
        um.InfeasibleError, match=r"price_ladder and min_price .* 8 periods left, stock 3"
    ):
        revenue({"price_ladder": LADDER, "min_price": 200})


@pytest.mark.parametrize(
    "rule",
    [
        uf.MarkdownOnly,
        uf.MaxPriceChanges(1),
        uf.MaxDiscountedSales(1),
        uf.ReviewPeriods([3]),
        uf.MaxDiscountFraction(0.25),
        uf.PriceLadder([40, 70]),
        uf.SPSD,
    ],
    ids=str,
)
def test_ready_made_rules_conform(rule):
    assert_conforms(rule)


def test_reviews_count_days_in_a_season():
    base = reference("no-upsell", stock=3)
    ladder = {"price_ladder": LADDER}
    promotional = base.promotional.replace(arrival=None, visits_per_day=3)
    season = um.Problem(days=4, periods_per_day=5, promotional=promotional, constraints=ladder)
    periods = reference("no-upsell", 20, stock=3, arrival=0.6).replace(constraints=ladder)
    by_day = um.solve(season.constrained(uf.ReviewPeriods([3]))).expected_revenue
    assert by_day == pytest.approx(
        um.solve(periods.constrained(uf.ReviewPeriods([11]))).expected_revenue
    )
