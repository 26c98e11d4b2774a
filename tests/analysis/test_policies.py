"""Exact evaluation, simulation and comparison."""

import math

import numpy as np
import pytest
from scipy import stats

import upsell_mdp as um
from tests.markets import EXPECTED, reference


def exact(problem, formulation="dpdd"):
    return um.solve(problem, formulation, solver="first-order")


def test_a_fixed_price_earns_price_times_capped_binomial_sales():
    sales = np.arange(101)
    expected = 70 * np.minimum(sales, 5) @ stats.binom.pmf(sales, 100, 0.3 * math.exp(-70 / 40))
    assert um.evaluate(lambda periods_left, stock: 70, reference("no-upsell")) == pytest.approx(
        expected, rel=1e-12
    )


@pytest.mark.parametrize(
    "policy",
    [
        lambda t, y: (50 + t / y, 10),
        lambda t, y=1, base=50: (base + t / y, 10),
        lambda t, stock, base=50: (base + t / stock, 10),
        lambda *state: (50 + state[0] / state[1], 10),
        lambda stock, periods_left: um.Decision(50 + periods_left / stock, {"shirt": 10}),
        lambda **state: (50 + state["periods_left"] / state["stock"], {"shirt": 10}),
    ],
)
def test_a_function_may_take_and_return_what_is_natural(policy):
    plain = um.evaluate(
        lambda periods_left, stock: (50 + periods_left / stock, 10), reference("dissimilar")
    )
    assert um.evaluate(policy, reference("dissimilar")) == plain


def test_known_parameter_names_keep_their_meaning_beside_others():
    season = um.load_example("season")
    season = season.replace(promotional=season.promotional.replace(stock=2))
    named = um.evaluate(lambda days_left, stock: 40 + days_left / stock, season)
    assert um.evaluate(lambda days_left, units: 40 + days_left / units, season) == named
    assert um.evaluate(lambda t, y, days_left=None: 40 + days_left / y, season) == named
    with pytest.raises(um.InputError, match='parameter "t"'):
        um.evaluate(lambda stock, t: 50, season)


def test_compare_warns_when_a_coarse_grid_inverts_the_order():
    with pytest.warns(um.UpsellWarning, match="spsd earns more than dpdd only because the grid"):
        um.compare(reference("dissimilar"), ["dpdd", "spsd"], price_step=20)


def test_decide_is_a_policy_function():
    solution = exact(problem := reference("limited-regular-static"))
    assert um.evaluate(solution.decide, problem) == pytest.approx(
        solution.expected_revenue, rel=1e-12
    )


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (math.nan, "finite"),
        (-1, "negative"),
        (None, "must be a number"),
        ((50, 60), "at most 50"),
        ((50, {"shrit": 1}), '"shirt"'),
    ],
)
def test_a_bad_decision_names_its_state(answer, message):
    with pytest.raises(um.InputError, match=f"stock 1: .*{message}"):
        um.evaluate(lambda t, y: answer, reference("dissimilar"))


def test_wrong_estimates_cost_revenue():
    truth = reference("dissimilar")
    believed = truth.replace(regular=[truth.regular[0].replace(overlap=[[0.7, 0.3], [0.7, 0.3]])])
    assert um.evaluate(exact(believed), truth) == pytest.approx(
        EXPECTED["dissimilar"]["dpdd-blind"]["expected_revenue"], rel=1e-7
    )


def test_a_solution_covers_smaller_problems_and_products_in_any_order():
    solution = exact(problem := reference("three-products"))
    smaller = reference("three-products", 7, stock=2).replace(regular=problem.regular[::-1])
    assert um.evaluate(solution, smaller) == pytest.approx(solution.value(7, 2), rel=1e-12)


def test_regular_stock_may_be_limited_on_one_side_only():
    limited = reference("limited-regular-static")
    unlimited = limited.replace(regular=[limited.regular[0].replace(stock=None)])
    first, second = exact(unlimited), exact(limited)
    assert um.evaluate(first, limited) == pytest.approx(
        um.evaluate(lambda t, y: first.decide(t, y), limited)
    )
    assert um.evaluate(second, unlimited) == pytest.approx(
        um.evaluate(lambda t, y: second.decide(t, y), unlimited)
    )


def test_an_incompatible_market_is_refused_with_every_reason():
    with pytest.raises(um.InputError, match=r'"jeans".*5 units, not 9.*shorter season'):
        um.evaluate(exact(reference("dissimilar")), reference("three-products", 30, stock=9))


@pytest.mark.parametrize("name", EXPECTED)
def test_simulation_agrees_with_the_reference(name):
    result = um.simulate(um.solve(reference(name)), runs=100_000, seed=1)
    assert abs(result.mean - EXPECTED[name]["dpdd"]["expected_revenue"]) < 4 * result.standard_error


def test_simulation_is_seeded():
    solution = exact(reference("dissimilar"))
    first, again, other = (um.simulate(solution, runs=200, seed=seed).revenue for seed in (5, 5, 6))
    assert (first == again).all() and (first != other).any()


def test_the_log_adds_up_to_the_summary():
    result = um.simulate(exact(reference("limited-regular-static")), runs=300, log_regular=True)
    sold = result.offers.query("bought == 1")
    own, upsold = sold.query("product == 'promotional'"), sold.query("after == 'shirt'")
    assert own["price"].sum() == pytest.approx(result.revenue.sum())
    assert (len(upsold), upsold["price"].sum()) == pytest.approx(
        (result.upsell_sales.sum(), result.upsell_revenue.sum())
    )
    assert len(own) / 900 == pytest.approx(result.sell_through)
    assert sold.query("product == 'shirt'").groupby("run").size().max() == 2
    assert (3 - result.stock_paths.loc[0]).sum() == len(own)


def test_simulated_seasons_keep_the_constraints():
    rules = {"price_ladder": range(30, 120, 5), "markdown_only": True, "max_price_changes": 2}
    solution = um.solve(reference("dissimilar").replace(constraints=rules))
    log = um.simulate(solution, runs=500, log=True).offers
    steps = log.query("after == ''").groupby("run")["price"].diff()
    assert steps.max() == 0
    assert (steps < 0).groupby(log["run"]).sum().max() == 2


def test_compare_tabulates_the_references():
    table = um.compare(reference("dissimilar"), solver="first-order").formulations
    informed, expected = (
        table[table["purchase_info"]].set_index("formulation"),
        EXPECTED["dissimilar"],
    )
    assert list(informed.index) == ["dpdd", "spdd", "spsd", "fs"]
    assert informed["expected_revenue"].to_dict() == pytest.approx(
        {k: expected[k]["expected_revenue"] for k in informed.index}
    )
    dpdd, blind = expected["dpdd"]["expected_revenue"], expected["dpdd-blind"]["expected_revenue"]
    assert informed.loc["dpdd", "info_gain_percent"] == pytest.approx(
        100 * (dpdd / blind - 1), rel=1e-5
    )
    assert informed.loc["dpdd", "gain_percent"] == pytest.approx(
        100 * (dpdd / table["expected_revenue"].iloc[-1] - 1)
    )
    assert informed.loc["spsd", "discount"] == pytest.approx(13.64, abs=0.01)


def test_compare_costs_each_constraint():
    problem = reference("ladder-coupons")
    costs = um.compare(problem, ["dpdd"]).constraints.set_index("constraint")["cost"]
    revenue = EXPECTED["ladder-coupons"]["dpdd"]["expected_revenue"]
    relaxed = um.solve(problem.replace(constraints=problem.constraints[::2])).expected_revenue
    assert costs["max_discounted_sales"] == pytest.approx(relaxed - revenue, abs=1e-6)
    assert costs["any constraint"] == pytest.approx(197.3868 - revenue, abs=1e-3)


def test_compare_explains_a_row_it_cannot_fill():
    class OneCoupon(um.Formulation):
        discount_multiples = (0, 1)

    with pytest.warns(um.UpsellWarning, match="cannot handle onecoupon"):
        result = um.compare(reference("similar"), ["dpdd", OneCoupon], solver="first-order")
    assert result.formulations["expected_revenue"].isna().tolist() == [False, False, True, True]
    assert result.baseline == "DPDD without purchase information"
