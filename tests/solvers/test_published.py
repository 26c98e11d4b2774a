"""The results of docs/published.md: against their sources, and against what that page prints."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import upsell_mdp as um
from tests.markets import REFERENCE, alone

PAGE = (Path(__file__).parents[2] / "docs" / "published.md").read_text(encoding="utf-8")


def dynamic_revenue(segment, visits, periods, stock=1, solver="first-order"):
    problem = alone(segment, horizon=periods, stock=stock, arrival=visits / periods)
    return um.solve(problem, solver=solver).expected_revenue


def fixed_price_percent(segment, visits, periods):
    """A season with one review holds one price, under Poisson visits, and takes one step."""
    unit = {"stock": 1, "visits_per_day": visits, "segments": [segment]}
    fixed = um.solve(um.Problem(days=1, review_days=1, promotional=unit)).expected_revenue
    return 100 * fixed / dynamic_revenue(segment, visits, periods)


def test_convergence_to_gallego_and_van_ryzin():
    limit = 40 * math.log(sum((30 / math.e) ** i / math.factorial(i) for i in range(6)))
    segment = {"distribution": "exponential", "scale": 40}
    revenues = np.array([dynamic_revenue(segment, 30, n, stock=5) for n in (100, 1_000, 10_000)])
    errors = revenues / limit - 1
    assert errors[:-1] / errors[1:] == pytest.approx([10, 10], rel=0.05)
    assert 0 < errors[-1] < 1e-4
    toolbox = dynamic_revenue(segment, 30, 1_000, stock=5, solver="toolbox")
    assert toolbox / limit - 1 == pytest.approx(errors[1], rel=0.02)
    assert f"| {limit:.2f} | {revenues[-1]:.2f} |" in PAGE


def test_the_clearance_example_of_rao_and_jelvis():
    solution = um.solve(um.load_problem(REFERENCE / "wider" / "clearance-textbook.toml"))
    assert (round(solution.expected_revenue, 2), solution.price) == (5.64, 0.7)
    assert f"| {solution.expected_revenue:.4f}, opening at {solution.price} |" in PAGE


def test_sens_bound_for_linear_demand():
    percent = fixed_price_percent({"distribution": "uniform", "low": 0, "high": 1}, 16.35, 10_000)
    assert round(percent, 2) == 96.93
    assert f"| 96.93% | {percent:.2f}% |" in PAGE


@pytest.mark.parametrize(("visits", "expected"), [(500, 89.87), (10_000, 89.85)])
def test_sens_bound_for_constant_elasticity(visits, expected):
    percent = fixed_price_percent({"distribution": stats.pareto(2.54)}, visits, 40_000)
    assert round(percent, 2) == expected
    assert f"{visits:,} visits | 89.85% | {percent:.2f}% |" in PAGE


SHIMIZU = {
    "Poisson, $50 e^{-(p + t) / 5}$": (
        lambda p, t: 50 * math.exp(-(p + t) / 5),
        [260.180688, 330.088632, 359.178422],
    ),
    "Poisson, $50 e^{-p / (0.5 + t / 2)}$": (
        lambda p, t: 50 * math.exp(-p / (0.5 + t / 2)),
        [268.141357, 383.306525, 594.301279],
    ),
    "Negative binomial, $10 / (e^{(p + t) / 10} - 1)$": (
        lambda p, t: 10 / math.expm1((p + t) / 10),
        [258.753500, 310.774519, 320.349770],
    ),
    "Negative binomial, $10 / (e^{p / (0.5 + t / 2)} - 1)$": (
        lambda p, t: 10 / math.expm1(p / (0.5 + t / 2)),
        [141.364621, 176.132622, 278.344813],
    ),
}


@pytest.mark.parametrize("demand", SHIMIZU)
def test_the_optimal_values_of_shimizu_and_others(demand):
    mean, published = SHIMIZU[demand]

    class Given(um.Constraint):
        def demand(self, memory, offer):
            noise = 10**-0.5 * demand.startswith("Negative")
            return um.Demand(traffic=mean(offer.price, offer.period), noise=noise)

    everyone = [{"distribution": "sample", "prices": [10]}]
    problem = um.Problem(
        days=10,
        review_days=1,
        promotional={"stock": 1000, "visits_per_day": 1, "segments": everyone},
        constraints={"price_ladder": range(1, 10)},
    )
    solution = um.solve(problem.constrained(Given()))
    values = [solution.value(stock=each) for each in (30, 50, 1000)]
    assert values == pytest.approx(published, abs=6e-7)
    assert f"| {demand} | {' | '.join(f'{each:.6f}' for each in values)} |" in PAGE
