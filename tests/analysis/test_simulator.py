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


def regular_offers(policy, problem=None):
    log = um.simulate(policy, problem, runs=30, log_regular=True).offers
    return log[log["product"].isin([each.name for each in (problem or policy.problem).regular])]


@pytest.mark.parametrize("name", ["two-products", "two-products-weekly"])
def test_policies_for_a_range_meet_the_same_shoppers(name):
    problem = um.load_problem(REFERENCE / "range" / f"{name}.toml")
    dear = problem.replace(promotional=[x.replace(salvage=25) for x in problem.items])
    first, second = um.solve(problem), um.solve(dear)
    assert first.opening.terms() != second.opening.terms()
    logs = regular_offers(first), regular_offers(second)
    assert len(logs[0]) > 100 and (logs[0].to_numpy() == logs[1].to_numpy()).all()


class CheapDrawsCrowds(um.Constraint):
    def demand(self, memory, offer):
        return um.Demand(traffic=1.4 if offer.price < 50 else 0.6)


@pytest.mark.parametrize("name", ["dissimilar", "state/delivery-weekly"])
def test_a_rule_on_traffic_lets_in_more_or_fewer_shoppers(name):
    problem = um.load_problem(REFERENCE / f"{name}.toml").replace(constraints=[CheapDrawsCrowds()])

    def by_stock(stock):
        return 45 if stock % 2 else 60

    result = um.simulate(by_stock, problem, runs=20_000)
    assert abs(result.mean - um.evaluate(by_stock, problem)) < 4 * result.standard_error


def test_the_log_of_a_range_adds_up_with_one_offer_to_a_buyer():
    solution = um.solve(um.load_problem(REFERENCE / "range" / "two-products.toml"))
    result = um.simulate(solution, runs=300, log=True)
    assert (result.revenue == um.simulate(solution, runs=300).revenue).all()
    sold = result.offers.groupby("product")["bought"].sum()
    assert sold.to_dict() == {name: each.sum() for name, each in result.sales.items()}
    assert result.offers.groupby(["run", "periods_left"]).size().max() == 1
    paths = result.stock_paths
    assert (paths.iloc[0] - paths.iloc[-1]).sum() == sold.sum()


def test_each_product_of_a_range_has_its_own_level_noise_and_deliveries():
    base = um.load_problem(REFERENCE / "learning" / "uncertain.toml").replace(forecast_error=0)
    coat = base.promotional.replace(name="coat", forecast_error=0.8)
    hat = held(2, 0.5).promotional.replace(
        name="hat", demand_noise=0.5, deliveries=[{"day": 8, "units": 3}], holding_cost=0.2
    )
    shirt = base.regular[0].replace(overlap={"coat": base.regular[0].overlap})
    solution = um.solve(base.replace(promotional=[hat, coat], regular=[shirt]))
    result = um.simulate(solution, runs=20_000)
    assert abs(result.mean - solution.expected_revenue) < 4 * result.standard_error
    assert abs(np.corrcoef(*result.sales.values())[0, 1]) < 0.03


def test_a_list_of_one_is_simulated_as_its_product_is():
    plain = um.load_problem(REFERENCE / "state" / "weather-weekly.toml")
    listed = plain.replace(promotional=[plain.promotional])
    one, other = (um.simulate(um.solve(each), runs=50, log=True) for each in (plain, listed))
    assert (one.revenue == other.revenue).all() and one.offers.equals(other.offers)


def test_many_runs_are_played_in_batches_with_shoppers_of_their_own(monkeypatch):
    monkeypatch.setattr("upsell_mdp.analysis.simulation._BATCH_BYTES", 3e5)
    solution = um.solve(um.load_problem(REFERENCE / "range" / "two-products-weekly.toml"))
    result = um.simulate(solution, runs=3000, log=True)
    assert abs(result.mean - solution.expected_revenue) < 4 * result.standard_error
    sold = result.offers.query("bought == 1")
    units = np.bincount(sold["run"] - 1, minlength=3000)
    assert (units == sum(result.sales.values())).all()
    assert (units == result.direct_sales + result.upsell_sales).all()
    paths = result.stock_paths_of("Hat")
    batch = paths.shape[1]
    assert ((paths.iloc[0] - paths.iloc[-1]) == result.sales["hat"][:batch]).all()
    repeats = np.correlate(result.revenue - result.mean, result.revenue[:300] - result.mean)
    assert repeats[1:].max() < 0.5 * repeats[0]
    with pytest.raises(um.InputError, match='"hat"'):
        result.stock_paths_of("hut")


def test_a_simulation_has_the_certainty_equivalent_of_a_risk_averse_seller():
    solution = um.solve(um.load_example("dissimilar").replace(risk_aversion=0.02))
    found = um.simulate(solution, runs=40_000).to_dict()["certainty_equivalent"]
    assert found == pytest.approx(solution.details["certainty_equivalent"], rel=0.015)
