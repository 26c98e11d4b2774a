"""The cross-check must fail when a solver is wrong."""

import dataclasses
from dataclasses import replace

import numpy as np
import pytest

import upsell_mdp as um
from tests.assortment.ranges import random_range, scaled
from tests.markets import EXPECTED, REFERENCE, reference, weibull
from upsell_mdp.analysis.checking import theorems
from upsell_mdp.analysis.checking.check import check_of, simulation_agrees
from upsell_mdp.mdp.probing import Prober
from upsell_mdp.mdp.traits import FastPath, Trait
from upsell_mdp.model.formulation import StaticDecision
from upsell_mdp.model.market import Market
from upsell_mdp.solvers.array_solver import ArraySolver
from upsell_mdp.solvers.first_order import pricing
from upsell_mdp.solvers.first_order import solver as solving
from upsell_mdp.solvers.toolbox import Toolbox


def failures(name="dissimilar", formulation="dpdd"):
    result = um.cross_check(reference(name), formulation)
    failed = {each.name for each in result.checks if each.status == "fails"}
    assert result.passed == (not failed)
    return failed


def corrupt(monkeypatch, owner, name, change):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **more: change(original(*given, **more)))


@pytest.mark.parametrize("name", EXPECTED)
def test_the_references_pass(name):
    assert failures(name) == set()


@pytest.mark.parametrize(
    ("factor", "caught_by"),
    [(1.00002, "Grid is not above continuous"), (0.9995, "Grid is within its bound")],
)
def test_wrong_toolbox_values(monkeypatch, factor, caught_by):
    corrupt(
        monkeypatch, Toolbox, "backward_induction", lambda result: (result[0] * factor, result[1])
    )
    assert failures() >= {caught_by, "Toolbox policy earns its claim"}


def test_a_wrong_toolbox_decision_in_one_state(monkeypatch):
    def spoil(result):
        result[1][1, 3] = 0
        return result

    corrupt(monkeypatch, Toolbox, "backward_induction", spoil)
    assert failures() == {"Prices agree", "Toolbox policy earns its claim"}


@pytest.mark.parametrize(
    ("factor", "caught_by"),
    [(1.001, "Grid is within its bound"), (0.9999, "Grid is not above continuous")],
)
def test_wrong_first_order_values(monkeypatch, factor, caught_by):
    corrupt(monkeypatch, pricing.DynamicPrice, "gain", lambda gain: gain * factor)
    assert failures() >= {caught_by, "First-order policy earns its claim"}


def test_wrong_first_order_prices(monkeypatch):
    corrupt(monkeypatch, solving.MarginalPolicy, "offers", lambda prices: prices * 1.05)
    assert failures() == {"Prices agree", "First-order policy earns its claim"}


def test_a_poor_toolbox_search(monkeypatch):
    corrupt(
        monkeypatch,
        ArraySolver,
        "_search",
        lambda found: (StaticDecision(found[0].price, 0.0), found[1]),
    )
    assert failures(formulation="spsd") == {"Static searches agree"}


def test_a_poor_first_order_search(monkeypatch):
    corrupt(
        monkeypatch,
        solving,
        "static_decisions",
        lambda found: [StaticDecision(found[0].price + 1, found[0].discount)],
    )
    assert failures(formulation="fs") == {"Static searches agree"}


def test_a_fault_in_the_shared_market_is_caught_by_simulation(monkeypatch):
    corrupt(monkeypatch, Market, "of", Market.without_purchase_info)
    assert failures() == {"Simulation agrees"}


def test_an_ignored_constraint(monkeypatch):
    monkeypatch.setattr(Prober, "_verdict", lambda *asked: True)  # the solver's tables alone
    assert failures("ladder-markdown") == {"Constraints are kept"}


def test_a_failed_check_exits_with_1(monkeypatch, cli):
    corrupt(monkeypatch, pricing.DynamicPrice, "gain", lambda gain: gain * 1.01)
    assert cli("check", REFERENCE / "similar.toml", "--json", code=1)["passed"] is False


def statuses(solution):
    return {each.name: each.status for each in theorems.structural_results(solution)}


def test_a_broken_assumption_makes_theorems_inapplicable_and_keeps_the_answer_right():
    result = um.cross_check(reference("dissimilar", segments=[weibull(3, 90), weibull(3, 150)]))
    assert result.passed
    assert result.first_order.discounts == {"shirt": 0}
    assert statuses(result.first_order)["Theorem 1"] == "does not apply"


@pytest.mark.parametrize(
    ("name", "formulation", "results"),
    [
        ("dissimilar", "dpdd", ["Proposition 3", "Proposition 4", "Theorem 1"]),
        ("similar", "dpdd", ["Theorem 1"]),
        ("limited-regular-static", "dpdd", ["Proposition 5", "Proposition 6", "Theorem 2"]),
        ("three-products", "dpdd", ["Theorem 3"]),
        ("three-products", "spdd", ["Proposition 7", "Section 5.3"]),
    ],
)
def test_each_result_can_fail(monkeypatch, name, formulation, results):
    solution = um.solve(reference(name), formulation, solver="first-order")
    assert [statuses(solution)[each] for each in results] == ["holds"] * len(results)
    rng = np.random.default_rng(0)

    def scramble(prices):
        prices = prices[:, :1] * rng.choice([0.8, 1.0], prices.shape)
        return np.minimum(prices, prices[:, :1])

    corrupt(monkeypatch, solving.MarginalPolicy, "exact_offers", scramble)
    solution.values.kept[3] *= 2
    assert [statuses(solution)[each] for each in results] == ["fails"] * len(results)


def test_propositions_1_and_2_can_fail(monkeypatch):
    swapped = reference("dissimilar", segments=reference("dissimilar").promotional.segments[::-1])
    monkeypatch.setattr(theorems, "broken_assumptions", lambda problem: {})
    solution = um.solve(swapped, solver="first-order")
    assert statuses(solution)["Proposition 1"] == "fails"
    corrupt(
        monkeypatch,
        Market,
        "of",
        lambda market: replace(market, segment_probabilities=market.segment_probabilities**0.1),
    )
    assert statuses(solution)["Proposition 2"] == "fails"


def test_checks_decline_a_trait_that_they_do_not_list(unknown_trait, monkeypatch):
    monkeypatch.setattr(solving, "FAST_PATH", FastPath("It", {unknown_trait, *Trait}))
    both = um.cross_check(reference("dissimilar"), price_step=5)
    grids = um.cross_check(reference("ladder-markdown"), solvers=["toolbox", "lp"])
    declined = [
        *both.theorems,
        *(each for each in both.checks if each.name == "Prices agree"),
        *(each for each in grids.checks if each.name == "Below the unconstrained optimum"),
    ]
    assert len(declined) == 13 and {each.status for each in declined} == {"does not apply"}
    assert all("cannot handle weather: it does not take rain" in each.detail for each in declined)


def as_a_range(problem, *names):
    """So many copies of its promotional product, which share no buyers."""
    copies = [problem.promotional.replace(name=name) for name in names]
    return problem.replace(promotional=copies, regular=[] if names[1:] else problem.regular)


def outcomes(findings):
    return [(each.name, each.status) for each in findings]


def test_a_list_of_one_gets_every_check():
    problem = reference("dissimilar", 6)
    plain, listed = (um.cross_check(each, "spdd") for each in (problem, as_a_range(problem, "hat")))
    assert outcomes(listed.findings) == outcomes(plain.findings)
    assert listed.passed and listed.table["price"].equals(plain.table["price"])
    assert listed.to_dict().keys() > plain.to_dict().keys()


def test_each_uncoupled_product_gets_every_check(monkeypatch):
    problem = as_a_range(reference("no-upsell", 6), "hat", "cap")
    alone = um.cross_check(problem.alone(0))
    result = um.cross_check(problem)
    assert result.passed and "check passed" in str(result)
    for name, status in outcomes(alone.findings):
        labels = [""] if name == "Simulation agrees" else ["hat: ", "cap: "]
        assert {(label + name, status) for label in labels} <= {*outcomes(result.findings)}
    corrupt(monkeypatch, pricing.DynamicPrice, "gain", lambda gain: gain * 1.01)
    failed = {each.name for each in um.cross_check(problem).failures}
    assert failed >= {"hat: Grid is within its bound", "cap: Grid is within its bound"}


@pytest.mark.parametrize(
    "more",
    [{"deliveries": [{"day": 4, "units": 3}]}, {"demand_noise": 0.3}],
    ids=["deliveries", "noise"],
)
def test_coupled_products_with_deliveries_or_noise(more):
    problem = random_range(2)
    coat, hat = problem.items
    result = um.cross_check(problem.replace(promotional=[coat.replace(**more), hat]))
    assert [each.status for each in result.findings] == ["holds"] * 4


def test_coupled_products_on_a_grid_of_stocks_may_earn_more_than_they_claim():
    weekly = um.load_problem(REFERENCE / "range" / "two-products-weekly.toml")
    solution = um.solve(scaled(weekly, 300), method="exact")
    result = check_of(solution, None)
    found, error = result.simulation, result.simulation.standard_error
    assert [each.status for each in result.findings] == ["holds"] * 5
    claim, bound = solution.expected_revenue, solution.upper_bound
    means = {claim - 20 * error: "fails", claim + 20 * error: "holds", bound + 20 * error: "fails"}
    for mean, status in means.items():
        moved = dataclasses.replace(found, revenue=found.revenue + mean - found.mean)
        assert simulation_agrees(solution, moved).status == status


def test_a_simulation_that_is_at_hand_is_used():
    solution = um.solve(reference("dissimilar", 6))
    simulation = um.simulate(solution, runs=500)
    assert check_of(solution, None, simulation=simulation).simulation is simulation


def test_the_audit_of_coupled_products_catches_an_ignored_constraint(monkeypatch):
    class Cheap(um.Constraint):
        def allows(self, memory, offer):
            return offer.price < 45

    problem = um.load_problem(REFERENCE / "range" / "two-products-weekly.toml").constrained(Cheap())
    assert problem.is_coupled and um.cross_check(problem)
    monkeypatch.setattr(Prober, "_verdict", lambda *asked: True)
    (failure,) = um.cross_check(problem).failures
    assert failure.name.startswith("Constraints are kept") and "cheap forbids" in failure.detail
