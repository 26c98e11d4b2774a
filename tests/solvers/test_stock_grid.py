"""A large stock: values on a grid of stock levels, with transitions split between them."""

import numpy as np
import pytest

import upsell_formulations as uf
import upsell_mdp as um
from tests.markets import REFERENCE, scaled
from upsell_mdp.solvers.static.fluid import fluid_bound

BASE = um.load_problem(REFERENCE / "learning" / "uncertain.toml").replace(forecast_error=0)
MEDIUM, LARGE = scaled(BASE, 100), scaled(BASE, 10_000)
HELD = MEDIUM.replace(promotional=MEDIUM.promotional.replace(holding_cost=0.5, unit_cost=10))


@pytest.mark.parametrize("problem", [MEDIUM, HELD, MEDIUM.constrained(uf.MarkdownOnly())])
def test_a_coarse_grid_loses_little(problem):
    exact, coarse = um.solve(problem), um.solve(problem, stock_levels=200)
    assert "stock_levels" not in exact.details
    assert coarse.details["stock_levels"] <= 200
    assert coarse.expected_revenue == pytest.approx(exact.expected_revenue, rel=1e-4)
    assert 0 <= 1 - um.evaluate(coarse) / exact.expected_revenue < 1e-4


def test_a_large_stock_needs_no_setting_and_answers_in_units(tmp_path):
    solution = um.solve(LARGE)
    finer = um.solve(LARGE, stock_levels=1500).expected_revenue
    assert solution.expected_revenue == pytest.approx(finer, rel=1e-4)
    assert finer <= fluid_bound(um.Task(LARGE, um.Formulation()))
    simulation = um.simulate(solution, runs=20)
    assert abs(simulation.mean - solution.expected_revenue) < 4 * simulation.standard_error

    sheet = solution.price_sheet()
    week = sheet[sheet["Day"] == 8].sort_values("Stock from")
    assert (week["Stock from"].iloc[0], week["Stock to"].iloc[-1]) == (1, 150_000)
    assert (week["Stock from"].to_numpy()[1:] == week["Stock to"].to_numpy()[:-1] + 1).all()
    solution.save(tmp_path / "large.npz")
    loaded = um.load_solution(tmp_path / "large.npz")
    for _, row in week.iterrows():
        for stock in row[["Stock from", "Stock to"]]:
            assert loaded.decide(days_left=14, stock=int(stock)).price == row["Price"]


def test_a_value_between_levels_is_interpolated():
    exact, coarse = um.solve(MEDIUM), um.solve(MEDIUM, stock_levels=200)
    stocks = range(700, 712)
    values = [[each.value(days_left=14, stock=y) for y in stocks] for each in (coarse, exact)]
    np.testing.assert_allclose(*values, rtol=2e-4)


def test_a_delivery_lands_between_levels():
    late = MEDIUM.promotional.replace(stock=700, deliveries=[{"day": 8, "units": 777}])
    problem = MEDIUM.replace(promotional=late)
    assert um.solve(problem, stock_levels=300).expected_revenue == pytest.approx(
        um.solve(problem).expected_revenue, rel=1e-4
    )


def test_a_rule_that_reads_the_stock_keeps_every_level():
    class NoDeepCutsWhenLow(um.Constraint):
        def allows(self, memory, offer):
            return offer.stock > 333 or offer.price > 40

    with pytest.warns(um.UpsellWarning, match="stock_levels is not used"):
        solution = um.solve(MEDIUM.constrained(NoDeepCutsWhenLow()), stock_levels=50)
    assert solution.details["states"] == 1501


def on_a_ladder(stock, ladder, days=56, review_days=7, load=2.0, **keys):
    segments = [{"distribution": "weibull", "shape": 3, "scale": 70}]
    return um.Problem(
        days=days,
        review_days=review_days,
        promotional={"stock": stock, "visits_per_day": load * stock / days, "segments": segments},
        constraints={"price_ladder": ladder} if ladder else {},
        **keys,
    )


@pytest.mark.parametrize(
    "problem",
    [on_a_ladder(10_000, range(50, 90, 10)), on_a_ladder(2200, range(50, 130), 60, 1)],
    ids=["a short ladder", "many reviews"],
)
def test_the_default_is_close_to_exact_for_thousands_of_units(problem):
    default, exact = um.solve(problem), um.solve(problem, stock_levels=10_001)
    assert "stock_levels" in default.details.keys() - exact.details.keys()
    assert default.expected_revenue == pytest.approx(exact.expected_revenue, rel=1e-4)


def test_risk_aversion_keeps_every_level_or_gives_advice_that_works():
    with pytest.raises(um.TooLargeError, match="a price ladder"):
        um.solve(on_a_ladder(2500, None, 28, risk_aversion=1e-4))
    solution = um.solve(on_a_ladder(2500, [50, 60, 70], 28, risk_aversion=1e-4))
    assert "stock_levels" not in solution.details
    assert 0.99 < solution.details["certainty_equivalent"] / solution.expected_revenue < 1
