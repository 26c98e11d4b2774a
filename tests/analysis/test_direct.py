"""The second method between reviews: it is right, and it fails when the solver is wrong."""

from dataclasses import replace

import pytest

import upsell_mdp as um
from tests import brute_force
from tests.combinations import ScarcityFloor, random_problem
from tests.markets import REFERENCE
from tests.state_rules import random_state_problem
from upsell_mdp.analysis.checking.agreement import Answer, direct_findings
from upsell_mdp.analysis.checking.recursion import enumerated_optimum
from upsell_mdp.analysis.checking.tiny import tiny_problems
from upsell_mdp.mdp.pruning import ReviewActions
from upsell_mdp.mdp.sales import Sales
from upsell_mdp.model.formulation import StaticDecision, find_formulation
from upsell_mdp.solvers.solver import Task
from upsell_mdp.solvers.toolbox import Toolbox

pytestmark = pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")
SAME, NO_BETTER = "Direct recursion agrees", "No other terms earn more"
WEEKLY = um.load_problem(REFERENCE / "seasons" / "weekly-markdown.toml")
SHOP = um.load_problem(REFERENCE / "seasons" / "shop-28-days.toml").replace(
    review_days=7, constraints={"price_ladder": range(60, 130, 5)}
)


def findings(problem, formulation="dpdd", spoil=lambda plan: plan, **options):
    task, solver = Task(problem, find_formulation(formulation), **options), Toolbox()
    answer = Answer(solver, spoil(solver.solve(task)), solver.price_grid(task))
    return {each.name: each for each in direct_findings(replace(task, commitment=None), answer)}


def failures(*given, **options):
    return {name for name, each in findings(*given, **options).items() if each.status == "fails"}


@pytest.mark.parametrize(("stock", "visits"), [(3, [0.4, 1, 0, 2]), (40, 30), (2, 900), (5, 1e-9)])
def test_it_matches_the_matrix_exponential(stock, visits):
    given, ladder = tiny_problems()[-1], [45, 80]
    promotional = given.promotional.replace(stock=stock, visits_per_day=visits)
    problem = given.replace(promotional=promotional, constraints={"price_ladder": ladder})
    assert enumerated_optimum(Task(problem, find_formulation("dpdd"))) == pytest.approx(
        brute_force.between_reviews(problem, ladder), rel=1e-10
    )


@pytest.mark.parametrize("formulation", ["dpdd", "spdd", "spsd", "fs"])
def test_few_terms_are_all_tried(formulation):
    found = findings(WEEKLY, formulation)
    assert {each.status for each in found.values()} == {"holds"}
    assert found[NO_BETTER].detail.startswith("all of them")
    assert len(found) == 2 + (formulation != "dpdd")


@pytest.mark.parametrize(
    "problem",
    [
        SHOP,
        SHOP.replace(constraints={"price_ladder": range(60, 130, 10), "min_sell_through": 0.99}),
        tiny_problems()[-1],
    ],
    ids=["a long ladder", "a target", "any price"],
)
def test_many_terms_are_searched(problem):
    found = findings(problem)
    assert {each.status for each in found.values()} == {"holds"}
    assert found[NO_BETTER].detail.startswith("a sample of")


@pytest.mark.parametrize("seed", range(20, 25))
def test_random_rules_pass(seed):
    assert failures(random_problem(seed, True, targets=False), "dpdd") == set()


@pytest.mark.parametrize("seed", range(6))
def test_it_covers_demand_random_memories_counted_units_and_deliveries(seed):
    found = findings(random_state_problem(seed, True))
    assert [each.status for each in found.values()] == ["holds", "holds"]


@pytest.mark.parametrize("noise", [0.1, 0.9])
def test_noise_is_followed_through_the_days_of_a_review(noise):
    found = findings(WEEKLY.replace(demand_noise=noise))
    assert [each.status for each in found.values()] == ["holds", "holds"]


@pytest.mark.parametrize("factor", [0.999, 1.001])
@pytest.mark.parametrize("problem", [WEEKLY, SHOP], ids=["exhaustive", "thinned"])
def test_a_fault_that_the_arrays_and_evaluation_share(monkeypatch, problem, factor):
    right = Sales.time_in_stock
    monkeypatch.setattr(Sales, "time_in_stock", lambda *given: factor * right(*given))
    assert SAME in failures(problem)


def test_the_whole_check_fails_by_it_alone(monkeypatch):
    right = Sales.time_in_stock
    monkeypatch.setattr(Sales, "time_in_stock", lambda *given: 1.0001 * right(*given))
    result = um.cross_check(WEEKLY)
    assert [each.name for each in result.checks if each.status == "fails"] == [SAME]
    assert not result.passed


def test_too_few_discounts(monkeypatch):
    right, choose = um.solve(SHOP).expected_revenue, ReviewActions.choose

    def none(*given):
        chosen = choose(*given)
        for actions in chosen.lists:
            actions[:, 1:] = 0
        return chosen

    monkeypatch.setattr(ReviewActions, "choose", none)
    assert 5e-4 < 1 - um.solve(SHOP).expected_revenue / right < 5e-3
    assert failures(SHOP) == {NO_BETTER}


def test_a_rung_below_the_hull_for_one_large_audience(monkeypatch):
    small = [SHOP.regular[k % 5].replace(name=f"small {k}", visits_per_day=0.5) for k in range(8)]
    problem = SHOP.replace(
        promotional=SHOP.promotional.replace(stock=20, visits_per_day=2),
        regular=[SHOP.regular[0].replace(visits_per_day=40), *small],
        constraints={"price_ladder": [49, 69, 99, 139]},
    )
    assert failures(problem) == set()
    monkeypatch.setattr("upsell_mdp.mdp.pruning._other_rungs", lambda *given: [])
    assert failures(problem) == {NO_BETTER}


def test_a_rule_that_the_arrays_ignore():
    rising = WEEKLY.replace(
        constraints=[c for c in WEEKLY.constraints if c.name != "markdown_only"]
    )
    free = Toolbox().solve(Task(rising, find_formulation("dpdd")))
    assert SAME in failures(WEEKLY, spoil=lambda plan: free)


def test_it_says_when_its_arrays_would_be_too_large(monkeypatch):
    monkeypatch.setattr("upsell_mdp.analysis.checking.recursion._MOST_ENTRIES", 50_000)
    (found,) = findings(WEEKLY.constrained(ScarcityFloor())).values()
    assert (found.name, found.status) == (SAME, "does not apply")


def test_a_poor_static_price():
    best = um.solve(WEEKLY, "spdd").price
    other = next(p for p in Task(WEEKLY, find_formulation("dpdd")).limits.ladder if p != best)
    failed = failures(WEEKLY, "spdd", commitment=StaticDecision(other, 0.0))
    assert failed == {"No other static terms earn more"}


def test_a_wrong_shadow_price():
    problem = tiny_problems()[-1].replace(
        constraints={"price_ladder": [30, 80], "min_sell_through": 0.85}
    )

    def spoil(plan):
        assert plan.details["target_shadow_price"] > 0
        return replace(plan, details=plan.details | {"target_shadow_price": 0.0})

    assert failures(problem) == set()
    assert SAME in failures(problem, spoil=spoil)


def test_it_declines_a_trait_that_it_does_not_list(unknown_trait):
    (found,) = findings(WEEKLY).values()
    assert (found.name, found.status) == (SAME, "does not apply")
    assert found.detail == "The direct recursion cannot handle weather: it does not take rain."
