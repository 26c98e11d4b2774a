"""Degenerate problems just work, and oversized ones are refused."""

import math
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import upsell_mdp as um
from tests import brute_force
from tests.benchmarks import workloads
from tests.markets import FORMULATIONS, SOLVERS, alone, reference, weibull
from upsell_mdp import convex

everywhere = pytest.mark.parametrize(
    ("formulation", "solver"), [(f, s) for f in FORMULATIONS for s in SOLVERS]
)


def with_shirt(problem, **changes):
    return problem.replace(regular=[problem.regular[0].replace(**changes)])


@everywhere
def test_zero_stock(formulation, solver):
    solution = um.solve(reference("dissimilar", stock=0), formulation, solver=solver)
    assert (
        solution.expected_revenue
        == um.evaluate(solution)
        == um.simulate(solution, runs=5).mean
        == 0
    )
    assert math.isnan(solution.price)
    assert solution.to_frame().empty and solution.price_sheet().empty


@everywhere
def test_zero_arrivals_tie_to_the_lowest_price_and_no_discount(formulation, solver):
    problem = with_shirt(reference("dissimilar", arrival=0, salvage=3), arrival=0)
    solution = um.solve(problem.replace(constraints={"min_price": 10}), formulation, solver=solver)
    assert (solution.expected_revenue, solution.price, solution.discounts) == (15, 10, {"shirt": 0})


@everywhere
def test_one_period_is_the_monopoly_price(formulation, solver):
    solution = um.solve(
        alone({"distribution": "exponential", "scale": 40}, horizon=1), formulation, solver=solver
    )
    assert solution.expected_revenue == pytest.approx(0.4 * 40 / math.e, rel=1e-4)


@everywhere
def test_without_direct_shoppers_there_is_no_need_for_a_discount(formulation, solver):
    solution = um.solve(reference("dissimilar", 1, arrival=0), formulation, solver=solver)
    prices = np.linspace(30, 60, 3000)
    sales = brute_force.demand(solution.problem, prices)[1][1]
    assert solution.discounts["shirt"] == pytest.approx(0, abs=1e-4)
    assert solution.price == pytest.approx(prices[(prices * sales).argmax()], abs=0.3)


@everywhere
def test_salvage_above_every_reservation_price_sells_nothing(formulation, solver):
    problem = alone({"distribution": "uniform", "low": 10, "high": 50}, salvage=80)
    solution = um.solve(problem, formulation, solver=solver)
    assert (solution.expected_revenue, solution.price) == pytest.approx((160, 50))


@everywhere
def test_equal_bounds_leave_one_price(formulation, solver):
    problem = reference("dissimilar").replace(constraints={"min_price": 55, "max_price": 55})
    solution = um.solve(problem, formulation, solver=solver)
    assert solution.expected_revenue == pytest.approx(um.evaluate(lambda t, y: 55, problem))


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    "problem",
    [
        reference("dissimilar", stock=0),
        reference("dissimilar", 1),
        reference("dissimilar", 5, arrival=0),
        reference("dissimilar", 5, holding_cost=30),
        reference("dissimilar", 5, salvage=1000),
        with_shirt(reference("dissimilar", 5, arrival=0), arrival=0),
        with_shirt(reference("dissimilar", 5), stock=0),
        with_shirt(reference("dissimilar", 5), price=0),
        with_shirt(reference("dissimilar", 5), price=1e5),
        alone(weibull(0.27, 116), arrival=1),
        alone(weibull(300, 100)),
        alone({"distribution": "logistic", "location": -20, "scale": 30}),
    ],
)
def test_degenerate_problems_pass_the_cross_check(problem, formulation):
    result = um.cross_check(problem, formulation)
    assert result.passed, result
    assert result.toolbox.expected_revenue == pytest.approx(
        result.first_order.expected_revenue, rel=1e-4
    )


def test_ample_regular_stock_costs_no_states():
    solution = um.solve(with_shirt(reference("dissimilar"), stock=10**9))
    assert solution.expected_revenue == um.solve(reference("dissimilar")).expected_revenue
    assert solution.decide(5, 2, {"shirt": 40}) == solution.decide(5, 2)
    with pytest.raises(um.InputError, match="never running out"):
        solution.decide(5, 2, {"shirt": 1})


def all_limited(products):
    problem = workloads.sized(100, 20, products)
    return problem.replace(regular=[each.replace(stock=30) for each in problem.regular])


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (
            workloads.sized(10**6, 10**4),
            {"solver": "toolbox"},
            r"GB of memory(?s:.*)--solver first-order",
        ),
        (workloads.sized(500_000, 1_000), {"solver": "toolbox"}, "--solver first-order"),
        (workloads.season(), {"formulation": "spsd", "solver": "toolbox"}, "--solver first-order"),
        (workloads.sized(5 * 10**6, 10**6), {"solver": "first-order"}, "Lower the stock"),
        (workloads.sized(20, 5, 5), {"encoding": "joint"}, "GB of memory"),
        (workloads.sized(20, 5), {"price_step": 1e-9}, "larger --price-step"),
        (all_limited(3), {"solver": "toolbox"}, "GB of memory"),
        (all_limited(300), {}, "leave out the stock"),
    ],
)
def test_oversized_problems_are_refused_before_allocation(problem, options, message):
    tracemalloc.start()
    try:
        with pytest.raises(um.TooLargeError, match=message):
            um.solve(problem, **options)
        assert tracemalloc.get_traced_memory()[1] < 60e6
    finally:
        tracemalloc.stop()


def test_the_memory_limit_can_be_set(monkeypatch):
    monkeypatch.setenv("UPSELL_MDP_MEMORY_GB", "0.0001")
    with pytest.raises(um.TooLargeError, match=r"the limit is 0\.0001 GB"):
        um.solve(reference("dissimilar"), solver="toolbox")


def test_the_toolbox_prints_nothing_and_silences_no_other_thread(capsys):
    def work(number):
        print(number)
        return um.solve(reference("ladder")).expected_revenue

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(work, range(8)))) == 1
    assert sorted("".join(capsys.readouterr().out.split())) == list("01234567")


@pytest.mark.parametrize("solver", ["toolbox", "quantecon"])
def test_solving_in_threads_leaves_the_filters_of_warnings_alone(solver, monkeypatch):
    def work(_):
        return um.solve(reference("ladder", 4), "spsd", solver=solver).expected_revenue

    expected = work(0)  # imports may set filters of their own
    # Whether threads would restore each other's filters is chance, so setting any is the fault.
    entered, enter = [], warnings.catch_warnings.__enter__
    with monkeypatch.context() as patch:
        patch.setattr(warnings.catch_warnings, "__enter__", lambda x: entered.append(x) or enter(x))
        before = list(warnings.filters)
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(work, range(4))) == {expected}
    assert warnings.filters == before and not entered


def test_cvxpys_own_warning_of_inaccuracy_is_not_issued():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm(x - [1, 2, 3]) + cp.norm1(x)), [cp.sum(x) == 1])
    with warnings.catch_warnings(action="error"):
        outcome = convex.solve(problem, "a test", {"SCS": {"max_iters": 2}})
    assert outcome.status == cp.OPTIMAL_INACCURATE and x.value is not None


def test_a_list_of_one_product_has_that_products_arrays():
    problem = reference("ladder")
    listed = um.build_arrays(
        problem.replace(promotional=[problem.promotional.replace(name="coat")])
    )
    assert np.array_equal(listed.rewards, um.build_arrays(problem).rewards)


def failing(monkeypatch, solvers):
    solve = cp.Problem.solve

    def unreliable(self, solver):
        if solver in solvers:
            raise cp.SolverError
        return solve(self, solver=solver)

    monkeypatch.setattr(cp.Problem, "solve", unreliable)


def test_a_failed_cvxpy_solve_falls_back_with_a_warning(monkeypatch):
    failing(monkeypatch, {cp.CLARABEL})
    with pytest.warns(um.UpsellWarning, match="CLARABEL ended the fluid LP with an error"):
        solution = um.solve(reference("dissimilar"), "fs")
    assert solution.expected_revenue == pytest.approx(194.60807241)


def test_cvxpy_failing_altogether_is_an_error(monkeypatch):
    failing(monkeypatch, {cp.CLARABEL, cp.SCS})
    with pytest.raises(um.SolverError, match="cvxpy failed"):
        um.solve(reference("dissimilar"), "fs")


def test_an_inaccurate_cvxpy_solve_is_reported(monkeypatch):
    monkeypatch.setattr(cp.Problem, "status", cp.OPTIMAL_INACCURATE)
    with pytest.warns(um.UpsellWarning, match="optimal_inaccurate"):
        assert (
            um.solve(reference("no-upsell"), "fs").details["cvxpy_status"] == "optimal_inaccurate"
        )


def test_the_fluid_lp_has_the_closed_form_bound_and_rules_prices_out():
    # 30 shoppers for 5 units: the fluid price is 40 log 6, and the shadow price 40 less.
    details = um.solve(reference("no-upsell"), "spdd").details
    assert details["upper_bound"] == pytest.approx(5 * 40 * math.log(6), rel=0.01)
    assert details["shadow_price"] == pytest.approx(40 * math.log(6) - 40, rel=0.1)
    assert details["ruled_out"] > 0


@pytest.mark.parametrize("formulation", FORMULATIONS[1:])
def test_a_static_price_reaches_a_bound_that_is_off_the_grid(formulation):
    problem = reference("dissimilar").replace(constraints={"max_price": 54.99})
    assert um.solve(problem, formulation, price_step=5).price == 54.99


def test_a_closed_first_period_is_flagged_and_checks_out():
    with pytest.warns(um.UpsellWarning, match="nobody can arrive"):
        assert um.cross_check(alone(weibull(2, 90), horizon=3, arrival=[0, 1e-6, 1e-6])).passed


def test_a_best_price_far_in_the_tail():
    solution = um.solve(alone(weibull(0.05, 10), horizon=1), solver="first-order")
    assert solution.price == pytest.approx(10 * 20**20, rel=1e-7)


def test_check_and_compare_refuse_what_is_too_large():
    with pytest.raises(um.TooLargeError, match="The cross-check would take"):
        um.cross_check(workloads.large(), price_step=50)
    with pytest.raises(um.TooLargeError, match="--solver first-order"):
        um.compare(workloads.sized(500_000, 1_000), solver="toolbox")
