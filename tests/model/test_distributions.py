import numpy as np
import pytest
from scipy import stats

import upsell_mdp as um
from tests.brute_force import scipy_distribution
from tests.markets import SOLVERS, alone, random_segment, weibull


@pytest.mark.parametrize("seed", range(40))
def test_families_match_scipy(seed):
    rng = np.random.default_rng(seed)
    segment = um.Segment(**random_segment(rng))
    curve, expected = segment.curve, scipy_distribution(segment)
    chances = np.linspace(0.02, 0.8, 12)
    prices = expected.isf(chances)
    survival, density, slope = curve.curves(prices)
    assert survival == pytest.approx(chances) == curve.survival(prices)
    assert curve.price_at(chances) == pytest.approx(prices)
    assert density == pytest.approx(expected.pdf(prices))
    difference = (expected.pdf(prices + 1e-4) - expected.pdf(prices - 1e-4)) / 2e-4
    assert slope == pytest.approx(difference, rel=1e-4, abs=1e-9)
    assert stats.kstest(curve.sample(rng, 2000), expected.cdf).pvalue > 1e-4


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("source", "named"),
    [
        (stats.weibull_min(2, scale=90), weibull(2, 90)),
        (stats.beta(1, 1, loc=40, scale=20), {"distribution": "uniform", "low": 40, "high": 60}),
        (stats.Uniform(a=10.0, b=60.0), {"distribution": "uniform", "low": 10, "high": 60}),
    ],
)
def test_a_scipy_distribution_prices_like_its_named_twin(source, named, solver):
    first, second = (
        um.solve(alone(each), solver=solver) for each in ({"distribution": source}, named)
    )
    assert first.expected_revenue == pytest.approx(second.expected_revenue, rel=1e-9)


@pytest.mark.parametrize(
    "source",
    [
        stats.triang(0.3, 10, 90),
        stats.pareto(2.5, scale=30),
        stats.rv_histogram(([5, 0, 1, 2], [0, 20, 60, 90, 100]), density=False),
    ],
)
def test_awkward_scipy_distributions_pass_the_cross_check(source):
    result = um.cross_check(alone({"distribution": source}))
    assert result.passed, result
    assert result.toolbox.expected_revenue == pytest.approx(
        result.first_order.expected_revenue, rel=1e-4
    )


@pytest.mark.parametrize(
    "source", [stats.poisson, stats.poisson(-1), stats.gamma, stats.gamma(-1), 5]
)
def test_what_is_not_a_distribution_is_refused(source):
    with pytest.raises(um.InputError, match="SciPy distribution with"):
        um.Segment(distribution=source)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "source", [stats.pareto(0.8, scale=10), stats.pareto(1), stats.halfcauchy(scale=10)]
)
def test_no_finite_best_price_points_to_max_price(source, solver):
    with pytest.raises(um.InputError, match=r"no finite best price(?s:.*)max_price"):
        um.solve(alone({"distribution": source}), solver=solver)
    capped = alone({"distribution": source}, constraints={"max_price": 500})
    assert um.solve(capped, solver=solver).price == 500
