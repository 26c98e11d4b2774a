"""The simulator between reviews and with costs, against closed forms and its own log."""

import math

import numpy as np
import pytest
from scipy import stats

import upsell_mdp as um
from tests.markets import REFERENCE

pytestmark = pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")
WEEKLY = um.load_problem(REFERENCE / "seasons" / "weekly-markdown.toml")
EVERYONE = {"distribution": "table", "prices": [90], "accept": [1]}


def held(stock, visits, days=3, **costs):
    promotional = {"stock": stock, "visits_per_day": visits, "segments": [EVERYONE], **costs}
    return um.Problem(days=days, review_days=2, promotional=promotional)


def test_sales_are_poisson_up_to_the_stock():
    sold = um.simulate(lambda stock: 90, held(6, [1, 0, 3]), runs=50_000).direct_sales
    expected = np.append(stats.poisson.pmf(range(6), 4), stats.poisson.sf(5, 4))
    assert stats.chisquare(np.bincount(sold), 50_000 * expected).pvalue > 1e-3


def test_holding_stops_at_the_moment_of_the_sale():
    result = um.simulate(lambda stock: 0, held(1, 2.0, holding_cost=1), runs=50_000)
    assert abs(result.mean + (1 - math.exp(-6)) / 2) < 4 * result.standard_error


def test_a_day_too_busy_to_draw_at_once_keeps_its_order():
    result = um.simulate(lambda stock: 0, held(3000, 4000.0, 1, holding_cost=1), runs=100)
    assert abs(result.mean + 3000 * 3001 / 2 / 4000) < 4 * result.standard_error


def test_a_price_on_a_faded_atom_is_accepted():
    result = um.simulate(lambda stock: 63, held(1, 50.0, valuation_factor=0.7), runs=20)
    assert 90 * 0.7 < 63 == result.mean


def test_the_log_between_reviews_adds_up_and_can_be_fitted():
    solution = um.solve(WEEKLY)
    result = um.simulate(solution, runs=200, log_regular=True)
    assert (result.revenue == um.simulate(solution, runs=200).revenue).all()
    own = result.offers.query("product == 'promotional'")
    sold = own.groupby("run")["bought"]
    assert (sold.sum() == result.direct_sales + result.upsell_sales).all()
    assert own.query("bought == 1 and after != ''")["price"].sum() == result.upsell_revenue.sum()
    assert (sold.cumsum() - own["bought"]).max() == WEEKLY.promotional.stock - 1
    assert own.groupby(["run", "periods_left", "after"])["price"].nunique().max() == 1
    assert own.groupby("run")["day"].diff().min() == 0
    paths = result.stock_paths
    assert (paths.index.name, list(paths.index)) == ("days_left", [*range(WEEKLY.days, -1, -1)])
    on_day_3 = own.query("day == 3")["bought"].sum()
    assert (paths.loc[WEEKLY.days - 2] - paths.loc[WEEKLY.days - 3]).sum() == on_day_3
    assert um.fit(WEEKLY, offers=result.offers, policy_draws=0).problem.review_days == 7


def test_every_policy_meets_the_same_shoppers():
    logs = [
        um.simulate(policy, WEEKLY, runs=20, log_regular=True).offers
        for policy in (um.solve(WEEKLY), lambda stock: (45, 0))
    ]
    first, second = (each.query("product != 'promotional'").to_numpy() for each in logs)
    assert len(first) > 100 and (first == second).all()


def test_a_withheld_offer_is_neither_made_nor_paid_for():
    problem = um.load_problem(REFERENCE / "wider" / "offer-cost.toml")
    never, always = (
        um.simulate(lambda stock, terms=(1e9, discount): terms, problem, runs=50, log=True)
        for discount in (None, 0)
    )
    costs = {each.name: each.offer_cost for each in problem.regular}
    paid = always.offers["after"].map(costs).sum()
    assert set(never.offers["after"]) == {""}
    assert 0 < paid == pytest.approx((never.revenue - always.revenue).sum())


def test_plans_are_drawn_as_often_as_stated():
    solution = um.solve(um.load_problem(REFERENCE / "wider" / "sell-through.toml"))
    result, target = um.simulate(solution, runs=100_000), solution.problem.constraints[-1].share
    assert len(solution.details["draw_probabilities"]) == 2
    assert result.sell_through == pytest.approx(target, abs=0.003)
    assert abs(result.mean - solution.expected_revenue) < 4 * result.standard_error
