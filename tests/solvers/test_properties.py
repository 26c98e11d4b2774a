"""What must hold in any market, over seeded random ones."""

import itertools

import numpy as np
import pytest

import upsell_mdp as um
from tests import brute_force
from tests.markets import FORMULATIONS, SOLVERS, papers_market, reference, weibull, wild_market
from upsell_mdp.analysis.checking.theorems import structural_results


def exact(problem, formulation="dpdd", **options):
    return um.solve(problem, formulation, solver="first-order", **options)


def at_most(smaller, larger, accuracy=1e-9):
    return smaller <= larger + accuracy * abs(larger)


@pytest.mark.parametrize("seed", range(48))
def test_solvers_evaluation_and_simulation_agree(seed):
    problem = wild_market(seed)
    if seed % 3 == 0:
        problem = problem.replace(constraints={"min_price": 20 + seed, "max_price": 90 + seed})
    result = um.cross_check(problem, FORMULATIONS[seed % 4] if seed < 24 else "dpdd")
    assert result.passed, result
    assert result.toolbox.expected_revenue == pytest.approx(
        result.first_order.expected_revenue, rel=1e-4
    )


@pytest.mark.parametrize("seed", range(100, 130))
def test_flexibility_and_information_never_hurt(seed):
    problem = wild_market(seed)
    revenues = [exact(problem, each).expected_revenue for each in FORMULATIONS]
    bound = um.solve(problem, "fs").details["upper_bound"] if seed % 3 == 0 else np.inf
    assert all(at_most(less, more) for more, less in itertools.pairwise([bound, *revenues]))
    for formulation, informed in zip(FORMULATIONS, revenues, strict=True):
        assert at_most(
            exact(problem, formulation, ignore_purchase_info=True).expected_revenue, informed
        )


def premium_market(seed):
    """A small, narrow segment far above the rest."""
    rng = np.random.default_rng(seed)
    premium = {
        "distribution": "normal",
        "location": rng.uniform(150, 300),
        "scale": rng.uniform(1, 5),
    }
    problem = reference(
        "two-peaks", stock=int(rng.integers(1, 6)), segments=[premium, weibull(4, 50)]
    )
    first, second = rng.uniform(0, 0.35, 2)
    return problem.replace(
        regular=[problem.regular[0].replace(overlap=[[first, 1 - first], [second, 1 - second]])]
    )


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("seed", range(200, 210))
def test_no_point_of_a_dense_scan_beats_the_search(seed, formulation):
    problem = premium_market(seed) if seed % 2 else wild_market(seed, products=2)
    scanned = brute_force.scan(
        problem, formulation, np.linspace(1, 330, 20_000 if formulation == "dpdd" else 400)
    )
    found = exact(problem, formulation).expected_revenue
    assert at_most(scanned, found, 1e-7)
    assert scanned == pytest.approx(found, rel=2e-2)
    assert at_most(scanned, um.solve(problem, formulation).expected_revenue, 1e-4)


@pytest.mark.parametrize("salvage", [99.33, 99.342842, 99.345, 99.36])
def test_two_nearly_equal_peaks_close_together(salvage):
    # The price is 627 with 72% off for buyers, or 628 with no discount.
    segments = [
        {"distribution": "gamma", "shape": 7.37, "scale": 120, "share": 0.1759729},
        {"distribution": "normal", "location": 185, "scale": 6.47, "share": 0.120802},
        {"distribution": "exponential", "scale": 156, "share": 0.6794938},
        {"distribution": "logistic", "location": 182, "scale": 42.2, "share": 0.0237313},
    ]
    shirt = {
        "name": "shirt",
        "price": 116,
        "arrival": 0.489,
        "segments": [weibull(2, 200, share=0.4), weibull(2, 100, share=0.6)],
        "overlap": [
            [0.0107378, 0.4829813, 0.4837547, 0.0225262],
            [0.3117713, 0.3982058, 0.2900229, 0],
        ],
    }
    promotional = {"stock": 1, "arrival": 0.417, "salvage": salvage, "segments": segments}
    problem = um.Problem(horizon=1, promotional=promotional, regular=[shirt])
    scanned = brute_force.scan(problem, "dpdd", np.linspace(150, 700, 200_000))
    assert exact(problem).expected_revenue == pytest.approx(scanned, rel=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("formulation", ["spsd", "fs"])
@pytest.mark.parametrize("name", ["dissimilar", "two-peaks", "limited-regular-static"])
def test_whole_number_static_prices_are_the_best_of_all(name, formulation, solver):
    solution = um.solve(reference(name), formulation, solver=solver, static_price_step=1)
    assert solution.price % 1 == solution.static_discount % 1 == 0
    assert solution.expected_revenue == pytest.approx(
        brute_force.scan(reference(name), formulation, np.arange(200.0)), rel=1e-10
    )


@pytest.mark.parametrize("seed", range(24))
def test_the_papers_results_hold_under_its_assumptions(seed):
    problem = papers_market(
        seed, products=3 if seed % 3 == 0 else 1, regular_stock=3 if seed % 3 == 1 else None
    )
    findings = [
        each
        for formulation in FORMULATIONS[:3]
        for each in structural_results(exact(problem, formulation))
    ]
    assert not [each for each in findings if each.status == "fails"]
    expected = [{"Theorem 3", "Section 5.3"}, {"Proposition 7"}, {"Theorem 1", "Proposition 3"}][
        seed % 3
    ]
    assert expected <= {each.name for each in findings if each.status == "holds"}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(300, 308))
def test_the_currency_unit_does_not_matter(seed, solver):
    formulation, unit = FORMULATIONS[seed % 4], (7e-4, 6e4)[seed // 4 % 2]
    base, scaled = (
        um.solve(wild_market(seed, each), formulation, solver=solver) for each in (1, unit)
    )
    assert scaled.expected_revenue / unit == pytest.approx(base.expected_revenue, rel=1e-8)
    assert scaled.price / unit == pytest.approx(base.price, rel=1e-4)


@pytest.mark.parametrize("seed", range(400, 412))
def test_the_gain_table_matches_period_by_period_solves(seed, monkeypatch):
    problem = wild_market(seed, horizon=120)
    problem = problem.replace(regular=[each.replace(stock=None) for each in problem.regular])
    tabulated = exact(problem).to_frame()
    monkeypatch.setattr("upsell_mdp.solvers.first_order.induction._MIN_PERIODS", 10**9)
    direct = exact(problem).to_frame()
    assert tabulated["value"].to_numpy() == pytest.approx(
        direct["value"].to_numpy(), rel=1e-8, abs=1e-8
    )
