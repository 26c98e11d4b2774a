import math

import pytest

import upsell_mdp as um
from tests.markets import SOLVERS


def season(days=10, visits=3, stock=5, **more):
    segments = [{"distribution": "exponential", "scale": 40}]
    promotional = {"stock": stock, "visits_per_day": visits, "segments": segments}
    return um.Problem(days=days, promotional=promotional | more.pop("promotional", {}), **more)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("more", [{}, {"periods_per_day": 25}, {"visits": [1, 5] * 5}])
def test_the_reported_error_is_the_distance_to_the_poisson_limit(solver, more):
    limit = 40 * math.log(sum((30 / math.e) ** i / math.factorial(i) for i in range(6)))
    solution = um.solve(season(**more), solver=solver)
    assert solution.details["period_error"] == pytest.approx(
        solution.expected_revenue - limit, rel=0.05
    )


def test_decide_takes_days_left():
    solution = um.solve(season(), solver="first-order")
    assert solution.decide(days_left=4, stock=2) == solution.decide(400, 2)
    assert solution.decide(days_left=0.5, stock=2) == solution.decide(50, 2)
    with pytest.raises(um.InputError, match="days_left must be at most 10"):
        solution.decide(days_left=11)


def test_holding_cost_is_per_day():
    idle = season(visits=0, promotional={"holding_cost": 0.5})
    solution = um.solve(idle, solver="first-order")
    assert solution.expected_revenue == pytest.approx(-25) == um.simulate(solution, runs=2).mean


def test_a_list_of_visits_starts_with_the_first_day():
    solution = um.solve(season(days=2, visits=[4, 0]), solver="first-order")
    assert solution.value(days_left=1) == 0 < solution.value(days_left=2)


def test_a_policy_carries_over_to_a_season_with_other_periods():
    solution = um.solve(season(), solver="first-order")
    finer = season(periods_per_day=300)
    best = um.solve(finer, solver="first-order").expected_revenue
    assert best * (1 - 1e-5) < um.evaluate(solution, finer) <= best


def test_too_few_or_too_many_periods_are_refused():
    with pytest.raises(um.InputError, match="fewer than the busiest day's 3 visits"):
        season(periods_per_day=2)
    with pytest.raises(um.InputError, match="the limit is 5,000,000"):
        season(visits=1e6)
