"""The draws, and the intervals and probabilities that come from them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import upsell_mdp as um
from tests.estimation import shoppers
from tests.estimation.shoppers import DISSIMILAR, EVEN, SIMILAR, offer_log, shop, weibulls
from upsell_mdp.estimation import result, search
from upsell_mdp.estimation.posterior import HeldShares


def test_the_sampler_finds_a_skewed_and_dependent_density():
    def log_density(x):  # exp(x0) is gamma, and x1 and x2 are normal about x0 and its negative
        first = x[:, 0]
        parts = [2 * first - np.exp(first), -50 * (x[:, 1] - first) ** 2]
        return np.column_stack([*parts, -((x[:, 2] + first) ** 2) / 2])

    spans, rng = [slice(k, k + 1) for k in range(3)], np.random.default_rng(0)
    draws = search.sample(log_density, spans, np.full((1, 3), 1.0), 1e-3, 500, rng)
    x = draws.points
    assert stats.kstest(np.exp(x[:, 0]), stats.gamma(2).cdf).statistic < 0.04
    assert stats.kstest(10 * (x[:, 1] - x[:, 0]), stats.norm.cdf).statistic < 0.04
    assert stats.kstest(x[:, 2] + x[:, 0], stats.norm.cdf).statistic < 0.04
    assert draws.r_hat < 1.05


def test_the_diagnostic_notices_chains_that_disagree():
    history = np.random.default_rng(0).normal(size=(60, 64, 2))
    r_hat, effective = search.diagnose(history)
    assert r_hat < 1.01 and effective > 3000
    history[:, :8, 1] += 4
    r_hat, effective = search.diagnose(history)
    assert r_hat > 1.5 and effective < 300


def test_held_shares_keep_both_sums_and_find_their_coordinates_again():
    shares, promotional = HeldShares(np.array([0.2, 0.5, 0.3]), 3), np.array([0.6, 0.1, 0.3])
    x = np.random.default_rng(0).normal(0, 2, (20, 4))
    tables, _ = shares.table(x, np.tile(promotional, (20, 1)))
    assert np.allclose(tables.sum(axis=1), promotional)
    assert np.allclose(tables.sum(axis=2), shares.held)
    assert np.allclose([shares.coordinates(table, promotional) for table in tables], x)


@pytest.mark.parametrize(("bought", "refused"), [(0, 40), (2, 38), (20, 20), (40, 0)])
def test_an_interval_holds_its_share_of_a_known_posterior(bought, refused):
    """Segments on either side of the price make the posterior a beta distribution."""
    apart = [{"distribution": "uniform", "low": at, "high": at + 9, "share": 0.5} for at in (60, 0)]
    log = pd.DataFrame({"price": 50, "bought": [True, False], "count": [bought, refused]})
    share = um.fit(shop(promotional=apart), offers=log, policy_draws=0).to_frame().iloc[0]
    exact = stats.beta(bought + 1.01, refused + 1.01)
    assert exact.cdf(share.high) - exact.cdf(share.low) == pytest.approx(0.9, abs=0.025)
    assert share.low <= bought / 40 <= share.high


@pytest.mark.parametrize("overlap", [DISSIMILAR, [[0, 1], [1, 0]]])
def test_intervals_cover_the_truth(overlap):
    """A small version of the benchmark. 40 fits have a standard error of 5 points."""
    hits = [shoppers.intervals_hold(shop(overlap), 2000, seed, policy=False) for seed in range(40)]
    assert 0.78 < np.mean([list(each.values()) for each in hits]) < 0.98


def test_dissimilarity_goes_by_prices_and_not_by_the_order_of_segments():
    log = offer_log(shop(DISSIMILAR, SIMILAR), 4000, 0)
    for scales in ([100, 40], [40, 100]):
        template = shop(EVEN, EVEN, promotional=weibulls(scales))
        found = um.fit(template, offers=log, policy_draws=0).probability_dissimilar
        assert found["a"] > 0.99 and found["b"] < 0.01


@pytest.mark.parametrize("name", ["dissimilar", "limited-regular", "ladder-markdown"])
def test_drawn_markets_are_valued_as_evaluate_and_solve_would(name):
    problem = um.load_example(name)
    solution = um.solve(problem, solver=None if "ladder" in name else "first-order")
    others = [
        problem.replace(regular=[problem.regular[0].replace(overlap=o)]) for o in (EVEN, SIMILAR)
    ]
    revenues = [um.evaluate(solution, other) for other in others]
    prices = [um.solve(other, solver=solution.solver).price for other in others]
    assert np.array(result._tried(solution, others)) == pytest.approx(np.array([revenues, prices]))


def test_policy_intervals_narrow_with_more_data():
    widths = []
    for size in (500, 50_000):
        advice = um.fit(shop(EVEN), offers=offer_log(shop(DISSIMILAR), size, 0)).recommendation
        assert advice.revenue_interval[0] < advice.expected_revenue < advice.revenue_interval[1]
        widths.append(np.ptp([advice.revenue_interval, advice.price_interval], axis=1))
    assert widths[0] / widths[1] == pytest.approx([10, 10], rel=0.4)
