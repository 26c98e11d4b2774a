"""Rules that change demand, beside noise and an uncertain forecast."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import upsell_mdp as um

pytestmark = pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")


@dataclass(frozen=True)
class Shift(um.Constraint):
    traffic: float = 1.0
    valuation: float = 1.0
    noise: float = 0.0

    def demand(self, memory, offer):
        return um.Demand(traffic=self.traffic, valuation=self.valuation, noise=self.noise)


class OtherShift(Shift):
    pass


def season(visits=0.8, stock=3, scale=75, ladder=(22, 36), days=21, **keys):
    segment = {"distribution": "weibull", "shape": 2, "scale": scale}
    return um.Problem(
        days=days,
        review_days=7,
        promotional={"stock": stock, "visits_per_day": visits, "segments": [segment]},
        constraints={"price_ladder": ladder} if ladder else {},
        **keys,
    )


def revenue(problem, *rules):
    return um.solve(problem.constrained(*rules)).expected_revenue


@pytest.mark.parametrize(
    ("keys", "rules"),
    [
        ({"demand_noise": 0.6}, [Shift(noise=0.5)]),
        ({}, [Shift(noise=0.5), OtherShift(noise=0.6)]),
        ({"demand_noise": 0.6, "forecast_error": 0.5}, []),
    ],
)
def test_two_noises_have_the_variance_of_their_product(keys, rules):
    mean, variance = 7 * np.exp(-((36 / 75) ** 2)), 0.5**2 + 0.6**2 + (0.5 * 0.6) ** 2
    demand = stats.nbinom(1 / variance, 1 / (1 + variance * mean))
    one_week = season(visits=1, stock=6, ladder=[36], days=7, **keys)
    assert revenue(one_week, *rules) == pytest.approx(36 * demand.sf(range(6)).sum(), rel=1e-9)


@pytest.mark.parametrize(
    ("rules", "visits", "scale"),
    [
        ([Shift(traffic=0.25)], 0.2, 75),
        ([Shift(traffic=0.5), OtherShift(traffic=0.5)], 0.2, 75),
        ([Shift(traffic=2), OtherShift(traffic=0.125)], 0.2, 75),
        ([Shift(valuation=0.5), OtherShift(valuation=0.6)], 0.8, 22.5),
    ],
)
def test_a_belief_counts_the_demand_that_the_rules_give_together(rules, visits, scale):
    stated = season(visits, scale=scale, forecast_error=0.5)
    assert revenue(season(forecast_error=0.5), *rules) == pytest.approx(revenue(stated), rel=1e-5)


@pytest.mark.parametrize(
    ("factor", "visits", "scale"),
    [({"valuation": 0.4}, 0.8, 12), ({"valuation": 3}, 0.8, 675), ({"traffic": 20}, 320, 75)],
)
def test_the_price_grid_follows_the_demand_that_the_rules_give_together(factor, visits, scale):
    ruled = revenue(season(ladder=None), Shift(**factor), OtherShift(**factor))
    assert ruled == pytest.approx(revenue(season(visits, scale=scale, ladder=None)), rel=1e-4)


SEGMENTS = [{"distribution": "weibull", "shape": 3, "scale": 50}]
COUPONS = um.Problem(
    days=21,
    review_days=7,
    forecast_error=0.6,
    promotional={"stock": 8, "visits_per_day": 0.1, "segments": SEGMENTS},
    regular=[
        {"name": "tea", "price": 5, "visits_per_day": 1.5, "overlap": [[1.0]], "segments": SEGMENTS}
    ],
    constraints={"price_ladder": [60, 70], "discount_fractions": [0, 0.4]},
)


def test_a_belief_spans_net_prices_below_the_ladder():
    assert revenue(COUPONS) == pytest.approx(348.40, abs=0.005)


class Cheap(um.Constraint):
    def allows(self, memory, offer):
        return offer.price <= 10


def test_a_belief_spans_prices_that_only_a_rule_makes_useful():
    problem = season(visits=0.2, scale=20, ladder=None, forecast_error=0.6)
    ruled = um.solve(problem.constrained(Cheap()), price_step=5).expected_revenue
    on_a_ladder = revenue(problem.replace(constraints={"price_ladder": [5, 10]}))
    assert ruled == pytest.approx(on_a_ladder, rel=1e-4)


@pytest.mark.parametrize(("stock", "error"), [(3, 0.1), (3, 0.6), (40, 0.15), (300, 0.07)])
def test_a_policy_is_averaged_over_enough_levels_of_traffic(stock, error):
    segments = [{"distribution": "weibull", "shape": 2, "scale": 50}]
    mug = {"stock": stock, "visits_per_day": stock / 7, "segments": segments}
    problem = um.Problem(days=14, review_days=7, forecast_error=error, promotional=mug)
    # At one price, the season's demand is negative binomial.
    mean, shape = 2 * stock * np.exp(-((40 / 50) ** 2)), error**-2
    sold = stats.nbinom(shape, shape / (shape + mean)).sf(np.arange(stock)).sum()
    assert um.evaluate(lambda: 40, problem) == pytest.approx(40 * sold, rel=1e-5)
