"""Ladders, discrete demand, costs, discounting and fading, against brute force."""

import numpy as np
import pytest

import upsell_mdp as um
from tests.first_order.oracle import atoms, optimum, random_ladder, wide_market
from tests.markets import FORMULATIONS, reference
from upsell_formulations import SPDD
from upsell_mdp.solvers.first_order import induction
from upsell_mdp.solvers.first_order.pricing import FixedDecisions
from upsell_mdp.solvers.first_order.solver import FirstOrder

BOUNDS = {"min_price": 40, "max_price": 120}
each_formulation = pytest.mark.parametrize("formulation", FORMULATIONS)


def solve(problem, formulation="dpdd", **options):
    return um.solve(problem, formulation, solver="first-order", **options)


def close(value, rel):
    return pytest.approx(value, rel=rel, abs=rel)


@each_formulation
@pytest.mark.parametrize("seed", range(8))
def test_a_ladder_with_caps_is_exact(seed, formulation):
    rules = random_ladder(seed)
    problem = wide_market(seed, 0.3, None if seed % 4 else 80).replace(constraints=rules)
    solution = solve(problem, formulation)
    best = optimum(problem, formulation, rules["price_ladder"], rules)
    assert solution.expected_revenue == close(best, 1e-11)
    assert um.evaluate(solution) == close(best, 1e-11)


@each_formulation
@pytest.mark.parametrize("seed", range(8))
def test_discrete_demand_is_exact(seed, formulation):
    rules = BOUNDS if seed % 2 else {}
    problem = wide_market(seed, 1, None if seed % 4 else 80).replace(constraints=rules)
    best = optimum(problem, formulation, [*atoms(problem), *BOUNDS.values()], rules)
    assert solve(problem, formulation).expected_revenue == close(best, 1e-11)


@each_formulation
@pytest.mark.parametrize("seed", range(6))
def test_continuous_and_mixed_demand_earn_their_claim_and_beat_any_grid(seed, formulation):
    rules = BOUNDS if seed % 4 == 1 else {}
    problem = wide_market(seed, 0.5 * (seed % 2), None if seed % 3 else 30).replace(
        constraints=rules
    )
    solution = solve(problem, formulation)
    near = solution.price - np.array([0, solution.static_discount or 0])
    grid = [*np.linspace(5, 400, 40), *np.outer(near, [0.99, 0.999, 1, 1.001, 1.01]).ravel()]
    best = optimum(problem, formulation, [*atoms(problem), *BOUNDS.values(), *grid], rules)
    assert solution.expected_revenue >= best - 1e-8 * abs(best)
    assert um.evaluate(solution) == close(solution.expected_revenue, 2e-8)


def test_a_static_price_keeps_the_peaks_below_it_as_valuations_change():
    problem = wide_market(28, 0.4)
    best = optimum(problem, "spdd", [*atoms(problem), *np.linspace(20, 300, 57), 135.57, 124.72])
    solution = solve(problem, "spdd")
    assert best <= solution.expected_revenue == close(um.evaluate(solution), 2e-8)


@pytest.mark.parametrize("formulation", ["dpdd", "spsd"])
@pytest.mark.parametrize("seed", range(4))
def test_a_batch_gives_each_problem_its_own_answer(seed, formulation):
    problem = wide_market(seed, 0.3).replace(constraints=random_ladder(seed) if seed % 2 else {})
    keys = "promotional.unit_cost", "discount_factor", "regular.1.offer_cost"
    settings = [(0, 1, 0), (20, 0.95, 0), (5, 0.9, 6)]
    table = um.sweep(problem, {keys: settings}, formulation, purchase_info="both", workers=1)
    for row in table.to_dict("records"):
        unit_cost, discount_factor, offer_cost = (row[key] for key in keys)
        changed = problem.replace(
            discount_factor=discount_factor,
            promotional=problem.promotional.replace(unit_cost=unit_cost),
            regular=[problem.regular[0].replace(offer_cost=offer_cost), *problem.regular[1:]],
        )
        alone = solve(changed, formulation, ignore_purchase_info=not row["purchase_info"])
        assert row["expected_revenue"] == close(alone.expected_revenue, 1e-6)


def long_season(days=3, ladder=False):
    """Some 1,000 periods, in which each day differs."""
    base = reference("three-products", stock=40)
    daily = {"arrival": None, "visits_per_day": 25}
    fading = {"valuation_factor": np.linspace(1, 0.7, days), "unit_cost": 10, "holding_cost": 0.5}
    return um.Problem(
        days=days,
        periods_per_day=340,
        discount_factor=0.97,
        promotional=base.promotional.replace(**daily, **fading),
        regular=[each.replace(**daily, offer_cost=k) for k, each in enumerate(base.regular)],
        constraints={"price_ladder": [40, 50, 60, 75, 90], "max_discount": 25} if ladder else {},
    )


@pytest.mark.parametrize(("formulation", "ladder"), [("dpdd", False), ("dpdd", True), ("fs", True)])
def test_tabulated_true_values_equal_evaluated_ones(formulation, ladder, tmp_path):
    solution = solve(long_season(ladder=ladder), formulation, ignore_purchase_info=True)
    task = um.Task(solution.problem, solution.formulation, ignore_purchase_info=True)
    assert FirstOrder().solve(task).true_values is not None
    assert solution.expected_revenue == close(um.evaluate(solution), 1e-11 if ladder else 1e-7)
    solution.save(tmp_path / "solution.npz")
    loaded = um.load_solution(tmp_path / "solution.npz")
    assert loaded.decide(500, 17) == solution.decide(500, 17)


@pytest.mark.parametrize("seed", [1, 2, 5, 9])
def test_a_long_blind_policy_earns_its_claim_in_any_market(seed):
    problem = wide_market(seed, 0.3, horizon=1010, factors=1)
    regular = [each.replace(stock=None) for each in problem.regular]
    solution = solve(problem.replace(regular=regular), ignore_purchase_info=True)
    assert solution.expected_revenue == close(um.evaluate(solution), 1e-7)


@pytest.mark.parametrize("timed_in_days", [True, False])
def test_runge_kutta_steps_find_the_best_static_price_of_the_periods(timed_in_days, monkeypatch):
    problem = long_season().replace(periods_per_day=900)
    if not timed_in_days:
        problem = reference("dissimilar", 3000, stock=15, arrival=0.02, holding_cost=0.004)
        rare = [problem.regular[0].replace(arrival=0.05)]
        problem = problem.replace(regular=rare, discount_factor=0.9999)
    found = FirstOrder().solve(um.Task(problem, SPDD()))
    batch, best = found.policy.induction.batch, found.revenue

    def revenue(change):
        fixed = FixedDecisions(None, np.array([found.commitment.price * (1 + change)]))
        return induction.TabulatedInduction(batch, fixed).estimated_revenue().item()

    assert 1e-10 < abs(revenue(0) / best - 1) < 2e-5
    monkeypatch.setattr(induction, "_MIN_STEPS", 10**9)
    assert revenue(0) == close(best, 1e-12)
    assert max(revenue(-2e-4), revenue(2e-4)) < best


def test_caps_need_a_ladder_and_a_ladder_needs_a_rung():
    with pytest.raises(um.UnsupportedError, match=r"cannot handle max_discount: .* along a ladder"):
        solve(reference("dissimilar").replace(constraints={"max_discount": 5}))
    with pytest.raises(um.InfeasibleError, match="no price on the ladder"):
        solve(reference("dissimilar").replace(constraints={"price_ladder": [9], "min_price": 10}))
