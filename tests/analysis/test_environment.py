"""`make_env`."""

import pickle
from functools import partial

import numpy as np
import pytest

import upsell_mdp as um
from tests.markets import REFERENCE
from upsell_formulations import MarkdownOnly
from upsell_mdp.analysis.checking.tiny import RiseAtTheEnd, tiny_problems

gymnasium = pytest.importorskip("gymnasium")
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


@pytest.mark.parametrize("name", ["limited-regular", "state/delivery-weekly", "state/weather"])
def test_sampled_rewards_are_what_happened_and_have_the_same_mean(name):
    problem = um.load_problem(REFERENCE / f"{name}.toml").replace(constraints=LADDER)
    costs = {"holding_cost": 0.3, "salvage": 5}
    problem = problem.replace(
        promotional=problem.promotional.replace(**costs), discount_factor=0.99
    )
    env = um.make_env(problem, rewards="sampled")
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    returns = [season(env, arbitrary)[0] for _ in range(150)]
    exact = env.to_solution(arbitrary).expected_revenue
    assert abs(np.mean(returns) - exact) < 4 * np.std(returns) / 150**0.5


def test_a_sampled_reward_is_a_price_when_a_unit_sells_and_otherwise_nothing():
    problem = um.load_example("dissimilar").replace(constraints={"price_ladder": [45]})
    env, rewards = um.make_env(problem, rewards="sampled"), []
    (seen, _), over = env.reset(seed=1), False
    while not over:
        after, reward, over, *_ = env.step(0)
        assert reward == 45 * (seen[-1] - after[-1])
        seen, rewards = after, [*rewards, reward]
    assert set(rewards) == {0, 45}


@pytest.mark.parametrize("rewards", ["expected", "sampled"])
def test_a_pickle_carries_on_the_same_season(rewards):
    env = um.make_env(um.load_example("ladder-markdown"), rewards=rewards)
    pickle.loads(pickle.dumps(env)).reset()
    env.reset(seed=3)
    env.step(5)
    copy = pickle.loads(pickle.dumps(env))
    for _ in range(10):
        (seen, reward, *_), (other, same, *_) = env.step(5), copy.step(5)
        assert (seen == other).all() and reward == same


def test_gymnasium_makes_it_and_runs_it_in_a_new_process():
    make = partial(um.make_env, TINY[0])
    spec = gymnasium.envs.registration.EnvSpec("Upsell-v0", make)
    assert gymnasium.make(spec, render_mode=None).reset(seed=0)[0][0] == TINY[0].periods
    envs = gymnasium.vector.AsyncVectorEnv([make], context="spawn")
    try:
        envs.reset(seed=0)
        assert envs.step([0])[0][0, 0] == TINY[0].periods - 1
    finally:
        envs.close()


@pytest.mark.parametrize("options", [{"rewards": "sample"}, {"render_mode": "human"}])
def test_a_bad_option_is_named(options):
    with pytest.raises(um.InputError, match=next(iter(options))):
        um.make_env(TINY[0], **options)


def test_a_list_of_one_has_the_environment_of_its_product():
    listed = TINY[0].replace(promotional=[TINY[0].promotional])
    plain, other = (um.make_env(each) for each in (TINY[0], listed))
    assert season(plain, arbitrary, 0)[0] == season(other, arbitrary, 0)[0]
    exact = plain.to_solution(arbitrary).expected_revenue
    assert other.to_solution(arbitrary).expected_revenue == exact
