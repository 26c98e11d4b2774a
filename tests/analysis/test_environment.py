"""`make_env`."""

import numpy as np
import pytest

import upsell_mdp as um
from tests.markets import REFERENCE
from upsell_formulations import MarkdownOnly
from upsell_mdp.analysis.checking.tiny import RiseAtTheEnd, tiny_problems

check_env = pytest.importorskip("gymnasium.utils.env_checker").check_env
environment = pytest.importorskip("upsell_mdp.analysis.environment")

LADDER = {"price_ladder": [30, 45, 60], "markdown_only": True, "price_change_cost": 1}
TINY = [each.replace(constraints=LADDER) for each in tiny_problems()]


def season(env, act, seed=None):
    (observation, info), total, over = env.reset(seed=seed), 0.0, False
    while not over:
        observation, reward, over, _, info = env.step(act(observation, info["action_mask"]))
        total += reward
    return total, info


def arbitrary(observation, mask):
    allowed = np.flatnonzero(mask)
    return allowed[(7 * observation.sum() + 3) % len(allowed)]


@pytest.mark.parametrize("name", ["three-products", "limited-regular", "weekly-markdowns"])
def test_it_passes_gymnasiums_check(name):
    env = um.make_env(um.load_example(name))
    check_env(env, skip_render_check=True)
    assert season(env, arbitrary, seed=0)[0] > 0


@pytest.mark.parametrize("number", range(len(TINY)))
def test_the_mean_return_is_the_exact_value(number, monkeypatch):
    monkeypatch.setattr(environment, "_MOST_ACTIONS", [0, 1000][number % 2])
    env = um.make_env(TINY[number])
    solution = env.to_solution(arbitrary)
    env.reset(seed=number)
    returns = [season(env, arbitrary)[0] for _ in range(500)]
    assert abs(np.mean(returns) - solution.expected_revenue) < 4 * np.std(returns) / 500**0.5
    assert solution.audit().status == "holds"
    assert um.evaluate(solution) == pytest.approx(solution.expected_revenue)


def test_the_optimal_policy_scores_the_optimum():
    problem = um.load_problem(REFERENCE / "objectives/percent-coupons.toml")
    env, best = um.make_env(problem), um.solve(problem)

    def prices(decision):
        return [round(each, 9) for each in (decision.price, *decision.net_prices)]

    terms = [prices(env.decision(action)) for action in range(env.action_space.n)]
    found = env.to_solution(lambda seen, _: terms.index(prices(best.decide(seen[0], seen[-1]))))
    assert found.expected_revenue == pytest.approx(108.15734344)


def test_the_mask_is_the_rules_and_a_forbidden_action_is_replaced():
    env = um.make_env(TINY[0].replace(constraints=[TINY[0].constraints[0], MarkdownOnly()]))
    prices = np.array([env.decision(action).price for action in range(env.action_space.n)])
    assert env.reset(seed=1)[1]["action_mask"].all()
    for action in prices.tolist().index(45), len(prices) - 1:
        assert (env.step(action)[4]["action_mask"] == (prices <= 45)).all()
    with pytest.raises(um.InputError, match="The action"):
        env.step(len(prices))


def test_a_dead_end_ends_the_season():
    env = um.make_env(TINY[0].replace(constraints=[TINY[0].constraints[0], RiseAtTheEnd()]))
    ends = [season(env, lambda seen, mask: len(mask) - 1, seed)[1]["dead_end"] for seed in range(9)]
    assert any(ends)


def test_a_constraint_in_expectation_is_measured_and_named():
    with pytest.warns(um.UpsellWarning, match="does not enforce"):
        env = um.make_env(um.load_problem(REFERENCE / "objectives/two-budgets.toml"))
    env.reset(seed=0)
    measures = env.step(0)[4]["measures"]
    assert measures["min_sell_through"] > 0 == measures["discount_budget"]
