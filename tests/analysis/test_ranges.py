"""The tools of analysis on ranges, against enumeration, exact values and the simulator."""

import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest

import upsell_mdp as um
from tests.analysis.test_environment import arbitrary, check_env, environment, season
from tests.assortment.ranges import random_range, reference, scaled

pytestmark = pytest.mark.filterwarnings("ignore:.*(multiples of|grid):upsell_mdp.UpsellWarning")
TWO, PER_SHOPPER = um.load_example("two-products"), reference("two-products")
NAMES = ["fluid-price", "re-solving", "markdown-schedule", "myopic", "depletion"]
DISSIMILAR = um.load_example("dissimilar").replace(horizon=6)
MOVING = DISSIMILAR.replace(
    regular=[DISSIMILAR.regular[0].replace(price_ladder=[50, 65, 80], unit_cost=30)],
    constraints={"price_ladder": [45, 60]},
)
APART = TWO.replace(regular=[TWO.regular[1]])


def by_stock(stock):
    offer = max(stock, key=stock.get)
    return {"prices": {"coat": 55, "hat": 45}, "offers": {"shirt": offer}}


def assert_agrees(revenues, exact):
    assert abs(np.mean(revenues) - exact) < 4 * np.std(revenues) / len(revenues) ** 0.5


@pytest.fixture
def nothing_is_exact(monkeypatch):
    monkeypatch.setattr("upsell_mdp.solvers.assortment.joint._MOST_STATES", 0)


@pytest.mark.parametrize("seed", range(5))
def test_heuristics_keep_the_rules_and_earn_what_is_simulated(seed):
    problem = [PER_SHOPPER, MOVING, *map(random_range, (1, 2, 5))][seed]
    best = um.solve(problem).expected_revenue
    for name in NAMES[seed % 3], *NAMES[3:]:
        solution = um.heuristic(problem, name)
        assert solution.audit().status == "holds" and not solution.standard_error
        assert 0.75 * best < solution.expected_revenue <= best * (1 + 1e-9)
        assert_agrees(um.simulate(solution, runs=3000).revenue, solution.expected_revenue)


def test_myopic_and_depletion_offer_what_they_say_in_every_state():
    problem = TWO.replace(constraints={"price_ladder": [39, 55, 75], "max_discount": 0})
    markets = {x.name: um.Market.of(problem.alone(j)) for j, x in enumerate(problem.items)}
    myopic, depletion = (um.heuristic(problem, name) for name in NAMES[3:])
    seen = set()
    for left, coats, hats in itertools.product(range(1, 4), range(7), range(6)):
        stock = {"coat": coats, "hat": hats}
        first, second = myopic.decide(left, stock), depletion.decide(left, stock)
        now, cover = {}, {}
        for name in filter(stock.get, stock):
            price, market = first.prices[name], markets[name]
            now[name] = price * market.acceptance(price, 1)
            cover[name] = stock[name] / (left * market.offer_rates()[0])
        assert first.offers["shirt"] == max(now, key=now.get, default=None)
        assert second.offers["shirt"] == max(cover, key=cover.get, default=None)
        seen.add((first.offers["shirt"], second.offers["shirt"]))
    assert {("coat", "coat"), ("hat", "coat"), ("hat", "hat")} <= seen


def test_a_comparison_values_a_function_and_another_markets_solution():
    other = um.solve(scaled(TWO, 1.3))
    result = um.compare(TWO, policies=[by_stock, other, "depletion"])
    table = result.policies.set_index("policy")
    exact = [um.evaluate(each, TWO) for each in (by_stock, other)]
    assert table["expected_revenue"].tolist()[:2] == pytest.approx(exact)
    assert table["keeps_constraints"].all() and (table["gap_percent"] > 0).all()
    assert not table["standard_error"].any() and "Standard error" not in str(result)
    assert um.compare(TWO).policies["policy"].tolist() == ["myopic", "depletion"]


def test_policies_that_are_simulated_meet_the_same_shoppers_and_are_audited(nothing_is_exact):
    def again(stock):
        return by_stock(stock)

    def off_the_ladder(stock):
        return by_stock(stock) | {"prices": {"coat": 55, "hat": 44}}

    result = um.compare(TWO, policies=[by_stock, again, off_the_ladder, "myopic"])
    first, second, broken, myopic = result.policies.itertuples()
    simulation = um.simulate(by_stock, TWO, runs=1000)
    assert first.expected_revenue == second.expected_revenue == simulation.mean
    assert first.standard_error == simulation.standard_error
    assert first.keeps_constraints and myopic.keeps_constraints and not broken.keeps_constraints
    assert "hat: price_ladder forbids 44" in broken.note and "Standard error" in str(result)
    solution = um.heuristic(TWO, "myopic")
    assert (solution.expected_revenue, solution.method) == (myopic.expected_revenue, "simulated")
    assert solution.decide(1, {"coat": 0, "hat": 2}).offers == {"shirt": "hat", "boots": None}
    assert "standard error" in str(solution)


def joint_prices(stock):
    return {"prices": {"coat": 75 if stock["hat"] > 3 else 39, "hat": 45}}


def test_a_policy_for_a_whole_range_is_ranked_by_its_certainty_equivalent(request):
    problem = APART.replace(risk_aversion=0.01)
    result = um.compare(problem, ["dpdd"], policies=[joint_prices, "re-solving"])
    best, (exact, _) = result.formulations["certainty_equivalent"][0], result.policies.itertuples()
    assert exact.certainty_equivalent < exact.expected_revenue
    assert exact.gap_percent == pytest.approx(100 * (1 - exact.certainty_equivalent / best))
    simulation = um.simulate(joint_prices, problem, runs=40_000)
    assert simulation.certainty_equivalent == pytest.approx(exact.certainty_equivalent, rel=0.01)
    request.getfixturevalue("nothing_is_exact")
    (row,) = um.compare(problem, ["dpdd"], policies=[joint_prices]).policies.itertuples()
    assert row.standard_error > 0
    assert row.certainty_equivalent == pytest.approx(exact.certainty_equivalent, rel=0.05)


@pytest.mark.parametrize("problem", [TWO, MOVING, APART.replace(risk_aversion=0.01)])
def test_a_sweep_gives_what_solve_does(problem):
    table = um.sweep(problem, {"promotional.1.stock": [problem.items[0].stock, 1]}, workers=1)
    best = um.solve(problem)
    assert table["expected_revenue"][0] == pytest.approx(best.expected_revenue)
    assert table["expected_revenue"][1] < best.expected_revenue
    if problem.risk_aversion:
        assert table["certainty_equivalent"][0] == best.details["certainty_equivalent"]


def test_the_command_simulates_a_function_a_heuristic_and_a_saved_solution(cli):
    terms = {"prices": {"coat": 55, "hat": 45}, "offers": {"shirt": "hat"}}
    Path("mine.py").write_text(f"def flat(stock):\n    return {terms}\n")
    other = um.solve(scaled(TWO, 1.3))
    other.save("other.npz")
    policies = {
        "mine.py:flat": lambda stock: terms,
        "other.npz": other,
        "depletion": um.heuristic(TWO, "depletion"),
    }
    for text, policy in policies.items():
        found = cli("simulate", "--example", "two-products", "--policy", text, "--json")
        assert found["mean_revenue"] == pytest.approx(um.simulate(policy, TWO).mean)
    rows = cli("compare", "--example", "two-products", "--heuristics", "--json")["policies"]
    assert [row["policy"] for row in rows] == NAMES


def test_the_simulator_follows_deliveries_in_coupled_products():
    coat, hat = TWO.items
    late = hat.replace(stock=1, deliveries=[{"day": 15, "units": 4}], holding_cost=0.3)
    problem = TWO.replace(promotional=[coat, late])
    assert_agrees(um.simulate(by_stock, problem).revenue, um.evaluate(by_stock, problem))


def test_a_products_noise_is_on_the_buyers_who_are_offered_it():
    coat, hat = scaled(TWO, 4).items
    problem = scaled(TWO, 4).replace(promotional=[coat, hat.replace(demand_noise=0.9, stock=900)])

    def hats(stock):
        return {"prices": {"coat": 55, "hat": 29}, "offers": {"shirt": "hat"}}

    sold = um.simulate(hats, problem, runs=6000).sales["hat"]
    market = um.Market.of(problem.alone(1))
    weekly = market.offer_rates() @ market.acceptance(29)
    assert_agrees(sold, 3 * weekly)
    assert sold.var() == pytest.approx(3 * (weekly + (0.9 * weekly) ** 2), rel=0.1)


def test_the_simulator_follows_coupled_stocks_of_a_hundred_thousand():
    problem = scaled(TWO, 100_000 / 6)
    terms = {"prices": {"coat": 75, "hat": 29}, "offers": {"shirt": "hat"}}
    sales = um.simulate(lambda stock: terms, problem, runs=2).sales
    market = um.Market.of(problem.alone(0))
    direct, _, boots = market.expected_offers * market.acceptance(75)
    assert sales["coat"] == pytest.approx(direct + boots, rel=0.02)
    assert (sales["hat"] == problem.items[1].stock).all()


@pytest.mark.parametrize("rewards", ["expected", "sampled"])
@pytest.mark.parametrize("number", range(4))
def test_an_environments_mean_return_is_the_exact_value(number, rewards, monkeypatch):
    by_steps = (number % 2 == 0) == (rewards == "expected")
    monkeypatch.setattr(environment, "_MOST_ACTIONS", 0 if by_steps else 100_000)
    problem = [scaled(random_range(1), 0.5), PER_SHOPPER.replace(horizon=4), MOVING, APART][number]
    env = um.make_env(problem, rewards=rewards)
    assert (env.steps_per_period > 1) == by_steps
    check_env(env, skip_render_check=True)
    solution = env.to_solution(arbitrary)
    assert solution.audit().status == "holds"
    env = pickle.loads(pickle.dumps(env))
    env.reset(seed=0)
    assert_agrees([season(env, arbitrary)[0] for _ in range(120)], solution.expected_revenue)


def test_the_optimal_policy_of_a_range_scores_the_optimum_in_its_environment():
    env, best = um.make_env(TWO), um.solve(TWO)
    decisions = [env.decision(action) for action in range(env.action_space.n)]

    def act(seen, mask):
        wanted = best.decide(seen[0], {"coat": seen[2], "hat": seen[4]})
        prices = {name: x for name, x in wanted.prices.items() if wanted.stock[name]}
        offers = {name: x for name, x in wanted.offers.items() if x}
        for number, each in enumerate(decisions):
            same = prices.items() <= each.prices.items() and offers.items() <= each.offers.items()
            same = same and each.offers["shirt"] == wanted.offers["shirt"]
            if same and all(each.discounts[x] == wanted.discounts[x] for x in offers):
                return number

    assert env.to_solution(act).expected_revenue == pytest.approx(best.expected_revenue)


def test_buyers_get_at_most_one_offer_when_terms_are_chosen_in_steps(monkeypatch):
    monkeypatch.setattr(environment, "_MOST_ACTIONS", 0)
    env = um.make_env(TWO)
    for after_shirt, hats_choices in (0, [0, 0, 1, 0]), (3, [1, 1, 1, 0]):  # 3 is no offer
        env.reset(seed=0)
        for action in 2, after_shirt, 0, 1:
            mask = env.step(action)[4]["action_mask"]
        assert mask.tolist() == hats_choices


def test_an_environment_with_too_many_states_points_to_simulate():
    with pytest.raises(um.TooLargeError, match="simulate"):
        um.make_env(scaled(TWO, 500))
