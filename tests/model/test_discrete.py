"""Discrete reservation prices, from a table, a sample or SciPy."""

import numpy as np
import pytest
from scipy import stats

import upsell_mdp as um
from tests.markets import alone
from upsell_mdp.model.distributions import Scaled
from upsell_mdp.model.market import kinks

TABLE = {"distribution": "table", "prices": [40, 70, 110], "accept": [0.9, 0.6, 0.2]}
SAMPLE = {"distribution": "sample", "prices": [30, 10, 30, 55]}
LISTED = stats.rv_discrete(values=([19.5, 24.25], [0.3, 0.7]))
binomial = getattr(stats, "Binomial", stats.binom)  # the class came with SciPy 1.16


@pytest.mark.parametrize(
    ("segment", "prices", "accept"),
    [
        (TABLE, [0, 40, 40.001, 70, 110, 110.001, np.inf], [0.9, 0.9, 0.6, 0.6, 0.2, 0, 0]),
        (SAMPLE, [10, 11, 30, 31, 56], [1, 0.75, 0.75, 0.25, 0]),
        ({"distribution": binomial(n=4, p=0.5)}, [1, 1.5, 2], [15 / 16, 11 / 16, 11 / 16]),
        ({"distribution": stats.binom(4, 0.5, loc=0.5)}, [1.5, 2], [15 / 16, 11 / 16]),
        ({"distribution": stats.randint(-2, 2)}, [0, 1, 2], [0.5, 0.25, 0]),
        ({"distribution": stats.geom(0.02)}, [1, 300], [1, 0.98**299]),
        ({"distribution": LISTED}, [19.5, 20, 24.25], [1, 0.7, 0.7]),
        ({"distribution": LISTED(loc=0.1)}, [19.6, 20, 24.35], [1, 0.7, 0.7]),
    ],
)
def test_a_shopper_accepts_their_own_reservation_price(segment, prices, accept):
    curve = um.Segment(**segment).curve
    assert curve.survival(np.array(prices)) == pytest.approx(accept, abs=1e-12)
    drawn = curve.sample(np.random.default_rng(1), 40_000)
    assert (drawn[:, None] >= np.subtract(prices, 1e-9)).mean(0) == pytest.approx(accept, abs=0.01)


def test_faded_atoms_are_kinks_and_are_accepted_despite_rounding():
    curve = um.Segment(**TABLE).curve
    for factor in np.random.default_rng(0).uniform(0.1, 2, 200):
        faded = Scaled(curve, factor)
        assert faded.survival(np.array(kinks((faded,)))).tolist() == TABLE["accept"]


def test_a_binomial_is_not_taken_for_a_continuous_distribution():
    segment = {"distribution": binomial(n=4, p=0.5)}
    for constraints in ({"price_ladder": [1, 2, 3]}, {}):
        problem = alone(segment, horizon=1, stock=1, arrival=1, constraints=constraints)
        assert um.solve(problem).expected_revenue == pytest.approx(1.375, rel=1e-14)


@pytest.mark.parametrize(
    ("segment", "message"),
    [
        (TABLE | {"accept": [0.5, 0.6, 0.2]}, "segment 1: accept rises .* 0.5 at 40 to 0.6 at 70"),
        (TABLE | {"accept": [0.9, 0.6]}, "prices has 3 entries and accept has 2"),
        (TABLE | {"accept": [90, 60, 20]}, "accept entry 1 must be at most 1"),
        (TABLE | {"prices": [40, 110, 70]}, "prices must rise, and has 70 after 110"),
        (TABLE | {"accept": None}, "accept is missing"),
        (SAMPLE | {"prices": []}, "prices is an empty list"),
        (SAMPLE | {"scale": 3}, "scale does not belong here"),
        ({"distribution": [10, 20]}, 'give "sample"'),
        ({"distribution": stats.zipf(2.1)}, "more than 100,000 prices"),
    ],
)
def test_a_bad_table_or_sample_is_named(segment, message):
    with pytest.raises(um.InputError, match=message):
        alone(segment)


@pytest.mark.parametrize("segment", [TABLE, SAMPLE])
def test_tables_and_samples_go_into_problem_files(segment, tmp_path):
    um.save_problem(alone(segment), tmp_path / "problem.toml")
    assert um.load_problem(tmp_path / "problem.toml") == alone(segment)


@pytest.mark.parametrize(
    "segment",
    [
        TABLE,
        SAMPLE,
        {"distribution": stats.poisson(30)},
        {"distribution": binomial(n=40, p=0.5)},
        {"distribution": stats.rv_histogram(([5, 0, 2], [0, 20, 60, 90]), density=True)},
        {"distribution": stats.rv_histogram(([5, 1], [0, 2, 9]), density=False)(scale=10)},
    ],
)
def test_a_saved_solution_keeps_its_demand(segment, tmp_path):
    solution = um.solve(alone(segment))
    solution.save(tmp_path / "solution.npz")
    loaded = um.load_solution(tmp_path / "solution.npz")
    assert um.evaluate(loaded) == pytest.approx(solution.expected_revenue, rel=1e-12)
