"""Products that are not coupled take the one-product path, with all that it offers."""

import math
import pickle

import joblib
import pandas as pd
import pytest

import upsell_formulations as uf
import upsell_mdp as um
from tests.assortment.ranges import apart, reference, scaled


def listed(problem):
    return problem.replace(promotional=[problem.promotional])


def with_hat(problem, **changes):
    coat, hat = problem.items
    return problem.replace(promotional=[coat, hat.replace(**changes)])


def with_scarce_boots(problem):
    shirt, boots = problem.regular
    return problem.replace(regular=[shirt, boots.replace(stock=1)])


class Crowd(um.Constraint):
    def demand(self, memory, offer):
        return um.Demand(traffic=1.5 if offer.price < 50 else 1)


class HoldThePrice(um.Solver):
    def solve(self, task):
        return lambda stock: task.limits.ladder[-1]


CASES = {
    "spsd": (apart(), {"formulation": "spsd"}),
    "blind": (apart(), {"ignore_purchase_info": True}),
    "forecast_error": (with_hat(apart(), forecast_error=0.4), {}),
    "demand_noise": (apart(demand_noise=0.3), {}),
    "deliveries": (with_hat(apart(), deliveries=[{"day": 8, "units": 2}]), {}),
    "risk": (apart(risk_aversion=0.02), {}),
    "expectation": (apart().constrained(uf.MinSellThrough(0.93)), {}),
    "traffic": (apart().constrained(Crowd()), {}),
    "grid": (with_hat(apart(), stock=30), {"stock_levels": 12}),
    "regular stock": (with_scarce_boots(apart("two-products")), {}),
    "function": (apart(), {"solver": HoldThePrice}),
}


@pytest.mark.parametrize("case", CASES)
def test_every_option_reaches_every_product(case, tmp_path):
    problem, options = CASES[case]
    solution = um.solve(problem, **options)
    own = {x.name: um.solve(problem.alone(j), **options) for j, x in enumerate(problem.items)}
    total = sum(each.expected_revenue for each in own.values())
    solution.save(tmp_path / "range.npz")
    stock = {"coat": 2, "hat": 3}
    for each in solution, um.load_solution(tmp_path / "range.npz"):
        assert isinstance(each, um.RangeSolution) and not isinstance(each, um.Solution)
        assert each.expected_revenue == pytest.approx(total, rel=1e-12)
        assert each.breakdown.total == pytest.approx(total, rel=1e-7)
        assert um.evaluate(each) == pytest.approx(total, rel=1e-7)
        decision = each.decide(1, stock)
        assert decision.stock == stock
        assert decision.prices == {name: x.decide(1, stock[name]).price for name, x in own.items()}
        value = sum(x.value(1, stock[name]) for name, x in own.items())
        assert each.value(1, stock) == decision.value == pytest.approx(value, rel=1e-12)


def test_certainty_equivalents_add_up():
    solution = um.solve(apart(risk_aversion=0.02))
    total = sum(each.details["certainty_equivalent"] for each in solution.parts)
    assert solution.to_dict()["certainty_equivalent"] == total < solution.expected_revenue
    assert "Certainty equivalent" in str(solution)


def test_a_belief_and_a_regular_stock_are_asked_about_by_name():
    solution = um.solve(CASES["forecast_error"][0])
    coat, hat = solution.parts
    for so_far in 1.5, 4:
        value = solution.value(1, {"coat": 2, "hat": 2}, forecast_so_far={"hat": so_far})
        assert value == pytest.approx(coat.value(1, 2) + hat.value(1, 2, forecast_so_far=so_far))
    solution = um.solve(CASES["regular stock"][0])
    coat, hat = solution.parts
    decision = solution.decide(regular_stock={"boots": 0})
    assert decision.offers["boots"] is None
    assert decision.value == pytest.approx(coat.value(regular_stock={"boots": 0}) + hat.value())
    with pytest.raises(um.InputError, match='no regular product "bots"'):
        solution.decide(regular_stock={"bots": 0})


@pytest.mark.parametrize("solver", ["toolbox", "first-order"])
def test_a_list_of_one_does_all_that_one_product_does(solver):
    single = um.load_example("dissimilar").constrained(uf.MaxPrice(70))
    problem = listed(single)
    whole, alone = (um.solve(each, "spsd", solver=solver) for each in (problem, single))
    whole = pickle.loads(pickle.dumps(whole))
    for name in "price", "discounts", "static_discount", "sheet_revenue", "details":
        assert getattr(whole, name) == getattr(alone, name)
    assert whole.formulation.name == "spsd" and whole.audit() == alone.audit()
    assert whole.decide(7, 2).price == alone.decide(7, 2).price
    assert whole.marginal_value(7, 2) == alone.marginal_value(7, 2)
    assert whole.value(0, 2) == alone.value(0, 2)
    table = whole.to_frame([3], stock=[1, 2]).drop(columns="product")
    pd.testing.assert_frame_equal(table, alone.to_frame([3], [1, 2]))
    shorter = single.replace(horizon=5)
    for policy, market in (whole, shorter), (whole, listed(shorter)), (alone, listed(shorter)):
        assert um.evaluate(policy, market) == um.evaluate(alone, shorter)


def test_a_function_is_followed_on_a_list_of_one():
    problem = listed(um.load_example("dissimilar"))
    solution = um.Solution.from_policy(lambda stock: (60, 10), problem, name="flat")
    assert isinstance(solution, um.RangeSolution) and solution.price == 60
    assert "under flat" in str(solution)
    assert solution.expected_revenue == pytest.approx(194.32, abs=0.005)
    assert um.evaluate(lambda stock: (60, 10), problem) == solution.expected_revenue


def test_in_another_market_products_are_matched_by_name():
    solution, other = um.solve(apart()), scaled(apart(), 0.5)
    total = sum(um.evaluate(each, other.alone(j)) for j, each in enumerate(solution.parts))
    assert um.evaluate(solution, other.replace(promotional=other.items[::-1])) == pytest.approx(
        total
    )
    with pytest.raises(um.InputError, match='lacks "hat"'):
        um.evaluate(solution.parts[0], other)
    shared = um.evaluate(solution, reference("two-products-weekly"))  # the offers stay as they were
    assert shared == pytest.approx(solution.expected_revenue)


def test_an_audit_names_the_product():
    solution = um.solve(apart().constrained(uf.MarkdownOnly()))
    assert solution.audit().status == "holds"

    class Rising(um.Solver):
        def solve(self, task):
            return lambda periods_left: task.limits.ladder[0 if periods_left > 1 else -1]

    found = um.solve(solution.problem, solver=Rising).audit()
    assert found.status == "fails" and found.detail.startswith("coat: markdown_only")


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_any_backend_of_joblib_will_do(backend):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        solution = um.solve(apart())
    assert solution.expected_revenue == um.solve(apart()).expected_revenue


def test_warnings_of_one_kind_are_given_once():
    segments = [{"distribution": "table", "prices": [5, 9], "accept": [0.8, 0.3]}]
    items = [
        {"name": f"mug {n}", "stock": 2, "arrival": 0.1, "segments": segments} for n in range(7)
    ]
    solution = um.solve(um.Problem(horizon=3, promotional=items))
    (warning,) = (each for each in solution.warnings if "A2" in each)
    assert warning.startswith("mug 0, mug 1, mug 2 and 4 more products")


def test_thousands_of_units_are_solved_on_a_stock_grid():
    problem = scaled(apart(), 600)
    solution = um.solve(problem)
    assert all("stock_levels" in each.details for each in solution.parts)
    decision = solution.decide(1, {"coat": 1234, "hat": 0})
    assert decision.stock == {"coat": 1234, "hat": 0} and math.isnan(decision.prices["hat"])
    assert decision.value == solution.parts[0].value(1, 1234)


def test_options_that_have_nothing_to_do_are_named():
    assert "method is not used" in um.solve(apart(), method="decomposition").warnings[-1]
    coupled = um.solve(reference("two-products"), stock_levels=5)
    assert "coat, hat: stock_levels is not used" in " ".join(coupled.warnings)
