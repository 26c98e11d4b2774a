"""The bound on what action pruning loses, against losses that are known and positive."""

import numpy as np
import pytest
from scipy.stats import poisson

import upsell_formulations as uf
import upsell_mdp as um
from tests.combinations import random_market
from tests.markets import reference
from upsell_mdp.mdp.pruning_bound import Gaps, peak_probability
from upsell_mdp.solvers.toolbox import Toolbox

pytestmark = pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")


def action_values(q, r, later, holding):
    """Q(q, r), as (actions, stocks from 1), summed directly over demands and moments."""
    demand, stock = np.arange(len(later))[:, None], np.arange(1, len(later))
    left = np.maximum(stock - demand, 0)
    at_end = poisson.pmf(demand.T, q[:, None])
    meanwhile = poisson.pmf(demand.T, q[:, None] * np.linspace(0.0025, 0.9975, 200)[:, None, None])
    sold = stock - at_end @ left
    return (r / q)[:, None] * sold + at_end @ later[left] - holding * meanwhile.mean(axis=0) @ left


def excess_and_bound(start, end, marginal, height=0.0, holding=0.0):
    """How far actions `height` above the chord from `start` to `end` beat a mix of those two."""
    later, (q, r) = np.append(0, np.cumsum(marginal)), np.linspace(start, end, 21).T
    r[1:-1] += height
    values = action_values(q, r, later, holding)
    gaps = Gaps(np.array([start]), np.array([end]), np.array([height]))
    excess = (values - np.linspace(values[0], values[-1], 21)).max()
    return excess, gaps.loss(later[None], holding)


def test_no_poisson_probability_is_above_the_peak():
    mean, count = np.geomspace(1e-3, 300, 200)[:, None], np.arange(400)
    up_to_count = np.maximum.accumulate(poisson.pmf(count, mean), axis=1)
    from_mean_upward = np.maximum.accumulate(up_to_count[::-1])[::-1]
    assert (from_mean_upward <= peak_probability(mean, count))[:, 1:].all()


@pytest.mark.parametrize(
    ("end", "marginal", "others"),
    [
        pytest.param((0.3, 3), [10], {"height": 0.5}, id="height"),
        pytest.param((0.3, 3), [4], {}, id="selling out"),
        pytest.param((0.3, 3), [10, 4], {}, id="falling marginal value"),
        pytest.param((0.3, 3), [10], {"holding": 5}, id="holding"),
        pytest.param((0.3, 6), [20], {}, id="mean price"),
    ],
)
def test_each_term_of_the_bound_is_needed(end, marginal, others):
    """In each case the other terms are 0."""
    excess, bound = excess_and_bound((0.1, 1), end, marginal, **others)
    assert bound / 4 < excess <= bound


def test_the_bound_holds_for_any_value_function():
    rng = np.random.default_rng(0)
    for _ in range(100):
        q = np.sort(rng.exponential(rng.choice([0.1, 1, 4]), 2))
        ends = np.column_stack([q, q * rng.uniform(5, 15, 2)])
        marginal = rng.uniform(0, 20, rng.integers(1, 8))
        excess, bound = excess_and_bound(*ends, marginal, holding=rng.choice([0, 5]))
        assert excess <= bound + 1e-12


@pytest.mark.parametrize("listed", [0, 20_000], ids=["from the hull", "from all actions"])
@pytest.mark.parametrize("seed", [0, 1, 4, 6, 9])
def test_a_coarsely_pruned_season_loses_something_and_no_more_than_its_bound(
    seed, listed, monkeypatch
):
    rules = {"price_ladder": range(30, 100, 15), "markdown_only": seed % 3 == 0}
    problem = random_market(seed, True, products=3, stock=6).replace(constraints=rules)
    exact = um.solve(problem)
    monkeypatch.setattr("upsell_mdp.mdp.pruning._LISTED_ACTIONS", 0)
    monkeypatch.setattr("upsell_mdp.mdp.pruning._LISTED_CANDIDATES", listed)
    monkeypatch.setattr("upsell_mdp.mdp.pruning._HEIGHT", 0.05)
    monkeypatch.setattr("upsell_mdp.mdp.grid._CURVATURE_LOSS", 0.05)
    pruned = um.solve(problem)
    assert "thinning_loss_bound" not in exact.details
    losses = exact.values.table() - pruned.values.table()
    assert losses.min() >= -1e-7
    assert 0.1 < losses.max() <= pruned.plan.loss[-1]
    assert exact.expected_revenue - pruned.expected_revenue <= pruned.details["thinning_loss_bound"]


@pytest.mark.parametrize("rule", [uf.DiscountBudget(8), uf.PriceChangeCost(2)])
def test_a_rule_that_reads_prices_loses_little_by_pruning(rule, monkeypatch):
    """The budget's prices are pruned together. Those of the other rule must be kept apart."""
    problem = reference("dissimilar")
    own, shirt = (x.replace(arrival=None, visits_per_day=2) for x in problem.products)
    problem = um.Problem(
        days=6, review_days=3, promotional=own, regular=[shirt], constraints=[rule]
    )
    every = um.solve(problem, price_step=12)
    monkeypatch.setattr("upsell_mdp.mdp.pruning._LISTED_ACTIONS", 0)
    pruned = um.solve(problem, price_step=12)
    assert "thinning_loss_bound" in pruned.details.keys() - every.details.keys()
    assert pruned.expected_revenue == pytest.approx(every.expected_revenue, rel=2e-4)


def bargain_hunters(seed):
    """A small season whose shoppers pay little or much, so that its hull has wide edges."""
    rng = np.random.default_rng(seed)
    prices = np.sort(rng.choice(np.arange(20, 130, 10), 4, replace=False))
    accept = np.sort(rng.random(4) ** 2)[::-1]
    segments = [{"distribution": "table", "prices": prices, "accept": accept}]
    buyers = {"price": 1, "segments": segments}
    stock = int(rng.integers(2, 12))
    direct, *others = rng.uniform(0, 2 * stock, 3)
    return um.Problem(
        days=int(rng.integers(1, 3)),
        review_days=1,
        promotional={"stock": stock, "visits_per_day": direct, "segments": segments},
        regular=[{"name": f"p{k}", "visits_per_day": x, **buyers} for k, x in enumerate(others)],
        constraints={"price_ladder": prices} if seed % 2 else {},
    )


@pytest.mark.parametrize(
    ("listed", "loss"), [(0, 1e-3), (20_000, 2e-4)], ids=["from the hull", "from all actions"]
)
def test_pruning_loses_little_against_all_actions(listed, loss, monkeypatch):
    """The hull's corners alone would lose up to 18% here."""
    problems = [(bargain_hunters(seed), None) for seed in range(30)]
    problems += [(random_market(seed, True, products=2, stock=seed), 25) for seed in range(1, 7)]
    every = [um.solve(problem, price_step=step) for problem, step in problems]
    assert not any("thinning_loss_bound" in each.details for each in every)
    monkeypatch.setattr("upsell_mdp.mdp.pruning._LISTED_ACTIONS", 0)
    monkeypatch.setattr("upsell_mdp.mdp.pruning._LISTED_CANDIDATES", listed)
    pruned = [um.solve(problem, price_step=step).expected_revenue for problem, step in problems]
    assert pruned == pytest.approx([each.expected_revenue for each in every], rel=loss)


def test_the_bound_allows_for_audiences_that_come_on_different_days(monkeypatch):
    """Two actions with equal sales and payoff differ in what the first day's shoppers pay."""
    segments = [{"distribution": "table", "prices": [40, 60], "accept": [1, 2 / 3]}]
    buyers = {"price": 1, "segments": segments}
    problem = um.Problem(
        days=2,
        review_days=2,
        promotional={"stock": 2, "visits_per_day": 0, "segments": segments},
        regular=[
            {"name": "early", "visits_per_day": [2, 0], **buyers},
            {"name": "late", "visits_per_day": [0, 2], **buyers},
        ],
        constraints={"price_ladder": [40, 60]},
    )
    dear_first, cheap_first = (
        um.evaluate(lambda days_left, stock, offs=offs: (60, offs), problem)
        for offs in ({"early": 0, "late": 20}, {"early": 20, "late": 0})
    )
    monkeypatch.setattr("upsell_mdp.mdp.pruning._LISTED_ACTIONS", 0)
    at_the_end = Toolbox().solve(um.Task(problem, um.Formulation())).loss[0]
    assert 1 < dear_first - cheap_first <= at_the_end
