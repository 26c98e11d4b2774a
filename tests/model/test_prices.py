"""The range of prices that every solver searches, against dense scans that know nothing of it."""

import numpy as np
import pytest

from tests.first_order.oracle import atoms, optimum, survival, wide_market
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.market import Market, landmarks, opportunity_cost_range, useful_range


def ranges(problem):
    market = Market.of(problem)
    marks = landmarks(market.faded_reservation_prices, Limits())
    costs = opportunity_cost_range([market], marks)
    return costs, useful_range(market.faded_reservation_prices, marks, costs)


@pytest.mark.parametrize("seed", range(40))
def test_no_price_outside_the_useful_range_beats_its_nearer_end(seed):
    problem = wide_market(seed, tables=0.2)
    (lowest, highest), (low, high) = ranges(problem)
    costs = np.linspace(lowest, highest, 9)[:, None]
    below, above = np.linspace(low, 0, 1500), np.geomspace(high, 100 * high, 1500)
    for segment in problem.promotional.segments:
        for factor in np.unique(problem.promotional.valuation_factor):
            for prices in (below, above):
                gains = survival(segment, prices / factor) * (prices - costs)
                assert (gains <= gains[:, :1] + 1e-9 * high).all()


@pytest.mark.parametrize("seed", range(15))
def test_a_unit_is_worth_what_the_bounds_say_and_the_range_loses_nothing(seed):
    problem = wide_market(seed, tables=0.2)
    (lowest, highest), (low, high) = ranges(problem)
    item, prices = problem.promotional, np.union1d(np.geomspace(1, 3000, 120), atoms(problem))
    values = [
        optimum(problem.replace(promotional=item.replace(stock=stock)), "dpdd", prices)
        for stock in (1, 2, 6, 7)
    ]
    for worth in (values[0], values[1] - values[0], values[3] - values[2]):
        assert lowest - 1e-9 <= item.unit_cost + worth <= highest + 1e-9
    within = optimum(problem, "dpdd", np.clip(prices, low, high))
    assert within >= optimum(problem, "dpdd", prices) - 1e-9
