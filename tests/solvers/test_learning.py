"""An uncertain forecast: the Bayesian MDP, from the arrays to the price sheet."""

import json

import numpy as np
import pytest

import upsell_formulations as uf
import upsell_mdp as um
from tests.markets import REFERENCE
from upsell_mdp.analysis.checking.recursion import enumerated_optimum
from upsell_mdp.model.formulation import find_formulation
from upsell_mdp.solvers.solver import Task

FOLDER = REFERENCE / "learning"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
UNCERTAIN = um.load_problem(FOLDER / "uncertain.toml")
CERTAIN = UNCERTAIN.replace(forecast_error=0)
SMALL = UNCERTAIN.replace(days=9, review_days=3, promotional=UNCERTAIN.promotional.replace(stock=4))
COSTLY = SMALL.replace(
    promotional=SMALL.promotional.replace(
        unit_cost=10, holding_cost=0.3, valuation_factor=np.linspace(1, 0.7, 9)
    ),
    regular=[SMALL.regular[0].replace(offer_cost=4)],
    discount_factor=0.99,
)


@pytest.fixture(scope="module")
def solution():
    return um.solve(UNCERTAIN)


def is_confirmed(revenue, simulation):
    return abs(simulation.mean - revenue) < 4 * simulation.standard_error


@pytest.mark.parametrize("name", EXPECTED)
def test_the_reference_answers(name):
    revenue = um.solve(um.load_problem(FOLDER / f"{name}.toml")).expected_revenue
    assert revenue == pytest.approx(EXPECTED[name]["expected_revenue"], rel=1e-4)


@pytest.mark.parametrize(
    ("problem", "formulation"),
    [
        (SMALL, "dpdd"),
        (SMALL, "spdd"),
        (SMALL, "fs"),
        (COSTLY, "dpdd"),
        (SMALL.constrained(uf.MarkdownOnly(), uf.PriceChangeCost(3)), "dpdd"),
        (SMALL.replace(forecast_error=0, demand_noise=0.4), "dpdd"),
    ],
)
def test_it_matches_enumeration_with_the_exact_posterior(problem, formulation):
    task = Task(problem, find_formulation(formulation))
    assert um.solve(problem, formulation).expected_revenue == pytest.approx(
        enumerated_optimum(task), rel=1e-4
    )


def test_the_linear_program_solves_the_same_arrays():
    revenues = [um.solve(SMALL, solver=name).expected_revenue for name in ("toolbox", "lp")]
    assert revenues[1] == pytest.approx(revenues[0], rel=1e-7)


@pytest.mark.parametrize("error", [1e-3, 1e-200])
def test_no_error_changes_nothing_and_a_small_one_little(error):
    known = um.solve(CERTAIN)
    assert "belief_knots" not in known.details
    assert um.solve(CERTAIN.replace(forecast_error=error)).expected_revenue == pytest.approx(
        known.expected_revenue, rel=1e-5
    )


@pytest.mark.parametrize("problem", [UNCERTAIN, COSTLY.constrained(uf.MarkdownOnly())])
def test_each_use_of_the_sales_earns_more(problem):
    table = um.compare(problem, ["dpdd"]).learning.set_index("policy")["expected_revenue"]
    ignoring, again, planning, knowing = table
    assert planning == pytest.approx(um.solve(problem).expected_revenue)
    assert max(ignoring, again) <= planning * (1 + 1e-6)
    assert ignoring < planning < knowing


def test_with_one_review_solving_again_is_ignoring_the_error():
    problem = SMALL.replace(review_days=9, regular=[], constraints={"price_ladder": range(40, 90)})
    ignoring, again, *_ = um.compare(problem, ["dpdd"]).learning["expected_revenue"]
    assert again == pytest.approx(ignoring, rel=1e-5)


def test_simulation_confirms_a_policy_that_learns_and_one_that_does_not(solution):
    assert is_confirmed(solution.expected_revenue, um.simulate(solution, runs=20_000))
    sheet = um.solve(CERTAIN)
    simulation = um.simulate(sheet, UNCERTAIN, runs=20_000)
    assert is_confirmed(um.evaluate(sheet, UNCERTAIN), simulation)
    assert not is_confirmed(sheet.expected_revenue, simulation)


def test_a_policy_that_learns_is_valued_in_another_market(solution):
    for market in CERTAIN, UNCERTAIN.replace(forecast_error=0.2, demand_noise=0.3):
        simulation = um.simulate(solution, market, runs=20_000)
        assert is_confirmed(um.evaluate(solution, market), simulation)


def test_quick_sales_against_a_low_forecast_lower_the_discount(solution):
    quick, slow = [solution.decide(1, 4, forecast_so_far=x) for x in (8.4, 19)]
    assert quick.discounts["shirt"] < slow.discounts["shirt"]
    with pytest.warns(um.UpsellWarning, match="takes the forecast so far to be"):
        solution.decide(1, 6)
    with pytest.raises(um.InputError, match="opens with 15 units"):
        solution.decide(stock=9)


def test_a_shop_can_follow_the_price_sheet_alone(solution):
    sheet, so_far = solution.price_sheet(), 0.0
    for review, stock in zip(sheet["Days left"].unique(), (15, 10, 4), strict=True):
        rows = sheet[
            (sheet["Days left"] == review)
            & (sheet["Stock from"] <= stock)
            & (sheet["Stock to"] >= stock)
            & (sheet["Forecast so far from"] <= so_far)
            & (sheet["Forecast so far to"] >= so_far)
        ]
        (_, row), *others = rows.iterrows()
        assert not others
        decision = solution.decide(days_left=review, stock=stock, forecast_so_far=so_far)
        assert row["Price"] == decision.price
        so_far += row["Forecast units"]


def test_it_is_saved_whole(solution, tmp_path):
    solution.save(tmp_path / "learning.npz")
    loaded = um.load_solution(tmp_path / "learning.npz")
    assert loaded.problem == UNCERTAIN
    assert loaded.price_sheet().equals(solution.price_sheet())
    assert um.evaluate(loaded) == pytest.approx(solution.expected_revenue, rel=1e-9)


def test_a_wider_error_earns_less():
    table = um.sweep(SMALL, {"forecast_error": [0, 0.3, 0.6]})
    assert (np.diff(table["expected_revenue"]) < 0).all()


@pytest.mark.parametrize(
    "problem", [SMALL, SMALL.replace(demand_noise=0.3), SMALL.replace(constraints={})]
)
def test_the_cross_check_passes(problem):
    result = um.cross_check(problem)
    assert result.passed, result


def test_the_commands(cli):
    file = FOLDER / "uncertain.toml"
    cli("solve", file, "--out", "saved.npz")
    asked = "decide", "saved.npz", "--days-left", 7, "--stock", 6, "--json", "--forecast-so-far"
    assert (cli(*asked, 8.4)["price"], cli(*asked, 19)["price"]) == (75, 55)
    assert "planning to learn" in cli("compare", file).output


@pytest.mark.parametrize("key", ["forecast_error", "demand_noise"])
def test_bad_input_names_the_cure(key):
    with pytest.raises(um.InputError, match=f"{key}.*0"):
        UNCERTAIN.replace(**{key: -0.1})
    with pytest.raises(um.UpsellError, match=f"{key}(?s:.*)review_days"):
        CERTAIN.replace(review_days=None, **{key: 0.2})


def test_deliveries_are_refused_by_name():
    promotional = UNCERTAIN.promotional.replace(deliveries=[{"day": 8, "units": 5}])
    with pytest.raises(um.UpsellError, match="deliveries"):
        um.solve(UNCERTAIN.replace(promotional=promotional))


def test_a_small_error_on_a_large_stock_costs_about_nothing():
    weekly = um.load_example("weekly-markdowns")
    promotional = weekly.promotional.replace(stock=180, visits_per_day=60)
    regular = [each.replace(visits_per_day=np.mean(each.visits_per_day)) for each in weekly.regular]
    problem = weekly.replace(days=14, promotional=promotional, regular=regular, forecast_error=0.02)
    certain = um.solve(problem.replace(forecast_error=0))
    ignoring = um.evaluate(certain, problem)
    assert um.solve(problem).expected_revenue == pytest.approx(ignoring, rel=1e-4)
