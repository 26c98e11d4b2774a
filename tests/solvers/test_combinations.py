"""Costs, fading, reviews and rules, combined at random and held against independent answers."""

import math

import numpy as np
import pytest

import upsell_formulations as uf
import upsell_mdp as um
from tests.combinations import random_market, random_problem
from upsell_mdp.analysis.checking.check import simulation_agrees
from upsell_mdp.analysis.checking.recursion import enumerated_optimum
from upsell_mdp.model.formulation import find_formulation
from upsell_mdp.solvers.solver import Task

pytestmark = pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")
LADDER = {"price_ladder": [30, 45, 60, 80, 100]}
BOTH_KINDS = pytest.mark.parametrize("reviews", [False, True], ids=["per shopper", "reviews"])


def exactly(expected, accuracy=1e-9):
    return pytest.approx(expected, rel=accuracy, abs=accuracy)


def revenue(problem, formulation="dpdd", **options):
    return um.solve(problem, formulation, **options).expected_revenue


@BOTH_KINDS
@pytest.mark.parametrize("seed", range(14))
def test_every_method_agrees(seed, reviews, tmp_path, monkeypatch):
    monkeypatch.setattr("upsell_mdp.mdp.encodings._FEW", 0)  # so that it does find a hull
    problem, blind = random_problem(seed, reviews), seed % 5 == 0
    formulation = ("dpdd", "spdd", "dpdd", "spsd", "dpdd", "fs")[seed % 6]
    best = enumerated_optimum(
        Task(problem, find_formulation(formulation), ignore_purchase_info=blind)
    )

    def solve(**options):
        return um.solve(problem, formulation, ignore_purchase_info=blind, **options)

    if best == -math.inf:
        for solver in ("toolbox", "lp"):
            with pytest.raises(um.InfeasibleError):
                solve(solver=solver)
        return
    solution = solve(solver="toolbox")
    assert solution.plan.revenue == exactly(best)
    assert solve(solver="lp").plan.revenue == exactly(best, 1e-7)
    for encoding in () if reviews else ("joint", "stages", "efficient"):
        try:
            assert solve(encoding=encoding).plan.revenue == exactly(best)
        except um.UnsupportedError:
            assert encoding != "joint"

    solution.save(tmp_path / "solution.npz")
    loaded = um.load_solution(tmp_path / "solution.npz")
    assert loaded.to_frame().equals(solution.to_frame())
    earned = loaded.expected_revenue, um.evaluate(loaded), loaded.breakdown.total
    assert earned == exactly((solution.expected_revenue,) * 3)
    assert (
        simulation_agrees(solution, um.simulate(loaded, runs=10_000, seed=seed)).status == "holds"
    )
    assert blind or solution.audit().status != "fails"


@BOTH_KINDS
@pytest.mark.parametrize("seed", range(3))
def test_a_neutral_setting_changes_nothing(seed, reviews):
    given = random_market(seed, reviews, products=2, stock=3)
    costs = {"unit_cost": 0, "valuation_factor": 1}
    plain = given.replace(
        promotional=given.promotional.replace(**costs), discount_factor=1, constraints=LADDER
    )
    rules = {"price_change_cost": 0, "max_discounted_products": 2, "min_sell_through": 0}
    neutral = plain.replace(
        promotional=plain.promotional.replace(valuation_factor=[1] * plain.season.length),
        constraints=LADDER | rules,
    )
    first, second = um.solve(plain), um.solve(neutral)
    assert second.values.table() == exactly(first.values.table(), 1e-12)
    assert second.opening == first.opening
    assert (um.simulate(first, runs=50).revenue == um.simulate(second, runs=50).revenue).all()


@pytest.mark.parametrize("seed", range(4))
def test_one_review_is_one_fixed_price_with_fixed_discounts(seed):
    once = random_market(seed, True, products=1, stock=4).replace(review_days=[1])
    ladder, daily = LADDER["price_ladder"], once.replace(review_days=1)
    discounts = {p: [p - u for u in ladder if u <= p] for p in ladder}
    withheld = [None] * (once.regular[0].offer_cost > 0)
    fixed = (
        um.evaluate(lambda stock, terms=(price, discount): terms, daily)
        for price in ladder
        for discount in discounts[price] + withheld
    )
    assert revenue(once.replace(constraints=LADDER)) == exactly(max(fixed))


@pytest.mark.parametrize("seed", range(4))
def test_more_reviews_never_earn_less_nor_more_than_repricing_for_every_shopper(seed):
    problem = random_market(seed, True, stock=4).replace(constraints=LADDER)
    problem = problem.constrained(*[uf.MarkdownOnly()] * (seed % 2))
    nested = [1], problem.review_days, 1
    revenues = [revenue(problem.replace(review_days=each)) for each in nested]
    # The error of one shopper a period falls with the period's length, so it can be taken out.
    coarse, fine = (
        revenue(problem.replace(review_days=None, periods_per_day=n)) for n in (100, 200)
    )
    assert np.diff(revenues).min() >= -1e-9
    assert revenues[-1] <= 2 * fine - coarse + 0.05 * abs(fine - coarse) + 1e-9
