"""Long ladders, the advice of refusals, and arrays that travel between processes."""

import pickle
import tracemalloc

import numpy as np
import pytest

import upsell_mdp as um
from tests.markets import REFERENCE, reference

pytestmark = pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")
WEEKLY = um.load_problem(REFERENCE / "seasons" / "weekly-markdown.toml")
SHOP = um.load_problem(REFERENCE / "seasons" / "shop-28-days.toml")


def capped(rungs):
    ladder = np.linspace(20, 120, rungs).tolist()
    return WEEKLY.replace(
        regular=WEEKLY.regular[:1],
        constraints={"price_ladder": ladder, "max_discount_fraction": 0.3},
    )


def test_a_long_ladder_with_a_cap_takes_little_memory():
    tracemalloc.start()
    try:
        um.build_arrays(capped(1001))
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()


def test_a_far_longer_one_is_refused_with_advice_for_a_ladder():
    with pytest.raises(um.TooLargeError, match="a shorter price ladder") as refusal:
        um.solve(capped(20_001))
    assert "--price-step" not in str(refusal.value)


def test_advice_names_only_what_the_problem_has(monkeypatch):
    monkeypatch.setenv("UPSELL_MDP_MEMORY_GB", "1e-6")
    with pytest.raises(um.TooLargeError, match="a shorter price ladder") as refusal:
        um.solve(WEEKLY.replace(constraints={"price_ladder": [59, 79]}))
    assert not [x for x in ("--price-step", "regular", "stock_levels") if x in str(refusal.value)]


@pytest.mark.parametrize(
    "problem",
    [reference("dissimilar"), WEEKLY, SHOP.replace(review_days=14, regular=SHOP.regular[:2])],
    ids=["efficient", "with a memory", "pruned"],
)
def test_arrays_can_be_pickled(problem):
    arrays = um.build_arrays(problem)
    unbuilt, rewards = pickle.dumps(arrays), arrays.phase(0).rewards
    for each in unbuilt, pickle.dumps(arrays):
        np.testing.assert_array_equal(pickle.loads(each).phase(0).rewards, rewards)


def test_no_more_actions_are_kept_than_the_details_say(monkeypatch):
    problem = SHOP.replace(review_days=14, regular=SHOP.regular[:2])
    monkeypatch.setattr("upsell_mdp.mdp.pruning.actions_per_price", lambda size, fewest: 7)
    assert um.solve(problem).details["actions_kept"] == len(um.build_arrays(problem).actions) == 7
    assert "actions_kept" not in um.solve(WEEKLY).details
