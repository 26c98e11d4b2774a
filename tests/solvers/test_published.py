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
