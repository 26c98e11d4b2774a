"""The batched static search on markets where a plainer search stops on the wrong peak."""

import numpy as np
import pytest

import upsell_mdp as um
from tests import brute_force
from tests.markets import wild_market


def market(seed):
    rng = np.random.default_rng(seed + 10**6)
    return wild_market(seed, products=int(rng.integers(1, 3)), horizon=int(rng.integers(3, 25)))


@pytest.mark.parametrize(
    ("seed", "formulation", "price", "discount"),
    [
        pytest.param(387, "fs", 73.757, 0.222, id="a very small discount"),
        pytest.param(469, "fs", 166.007, 46.577, id="a peak just beyond a kink"),
        pytest.param(127, "spsd", 120.612, 28.456, id="a neighbouring ripple"),
        pytest.param(488, "spsd", 123.920, 24.238, id="a peak far along the ridge"),
        pytest.param(182, "spsd", 181.292, 8.642751, id="a ripple along a kink"),
        pytest.param(202, "spsd", 237.208, 120.302, id="a coupon for a narrow segment"),
    ],
)
def test_no_pair_from_a_dense_scan_beats_the_search(seed, formulation, price, discount):
    problem = market(seed)
    witness = brute_force.scan(problem, formulation, np.array([price - discount, price]))
    found = um.solve(problem, formulation, solver="first-order")
    assert witness * (1 - 1e-8) <= found.expected_revenue <= witness * (1 + 1e-6)


@pytest.mark.parametrize("formulation", ["spsd", "fs"])
@pytest.mark.parametrize(
    ("seed", "step"), [(961, 20), (3, 5), (25, 5), (14, 10), (27, 30), (45, 7)]
)
def test_the_search_finds_the_best_lattice_point(seed, step, formulation):
    problem = market(seed)
    found = um.solve(problem, formulation, solver="first-order", static_price_step=step)
    best = brute_force.scan(problem, formulation, np.arange(0.0, 900, step))
    assert found.expected_revenue == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_free_discounts_under_a_static_price_earn_their_claim(seed):
    problem = market(seed)
    if seed % 3 == 0:
        problem = problem.replace(constraints={"min_price": 30, "max_price": 150})
    found = um.solve(problem, "spdd", solver="first-order")
    assert um.evaluate(found) == pytest.approx(found.expected_revenue, rel=1e-8)
