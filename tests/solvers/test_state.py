"""Demand that depends on the state, random memories, counted units, and deliveries."""

import json
import math
import os
from dataclasses import dataclass

import numpy as np
import pytest
from mdptoolbox.mdp import FiniteHorizon

import upsell_formulations as uf
import upsell_mdp as um
from tests.markets import REFERENCE
from tests.state_rules import Bonus, Noisy, Weather, WordOfMouth, random_state_problem
from upsell_mdp.analysis.checking.check import simulation_agrees
from upsell_mdp.analysis.checking.recursion import enumerated_optimum
from upsell_mdp.model.formulation import find_formulation
from upsell_mdp.solvers.solver import Task
from upsell_mdp.testing import assert_conforms

EXPECTED = json.loads((REFERENCE / "state" / "expected.json").read_text())
RULES = {"weather": Weather(), "reference": uf.ReferencePrice(0.3), "noisy": Noisy()}


def state(name):
    problem, rule = (
        um.load_problem(REFERENCE / "state" / f"{name}.toml"),
        EXPECTED[name].get("rule"),
    )
    return problem.constrained(RULES[rule]) if rule else problem


def exactly(expected, accuracy=1e-9):
    return pytest.approx(expected, rel=accuracy, abs=accuracy)


def rule(name="mine", **members):
    methods = {key: staticmethod(x) if callable(x) else x for key, x in members.items()}
    return type(name, (um.Constraint,), methods)()


@pytest.mark.parametrize("name", EXPECTED)
def test_the_reference_answers(name):
    result = um.cross_check(state(name), solvers=["toolbox", "lp"])
    assert result.passed, str(result)
    for solution in result.solutions:
        assert solution.expected_revenue == exactly(EXPECTED[name]["expected_revenue"], 1e-7)


@pytest.mark.parametrize("reviews", [False, True], ids=["per shopper", "reviews"])
@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", 12))))
def test_random_rules_agree_with_the_enumeration_and_the_simulator(seed, reviews, tmp_path):
    problem, name = (
        random_state_problem(seed, reviews),
        ("dpdd", "spsd", "dpdd", "spdd", "fs")[seed % 5],
    )
    best = enumerated_optimum(Task(problem, find_formulation(name)))
    if best == -math.inf:
        with pytest.raises(um.InfeasibleError):
            um.solve(problem, name)
        return
    solution = um.solve(problem, name)
    assert solution.expected_revenue == exactly(best)
    for encoding in () if reviews else ("joint", "stages"):
        try:
            assert um.solve(problem, name, encoding=encoding).expected_revenue == exactly(best)
        except um.UnsupportedError:
            assert encoding == "stages"
    assert solution.audit().status == "holds"
    assert um.evaluate(solution, problem.replace()) == exactly(best)  # by asking the rules afresh

    solution.save(tmp_path / "solution.npz")
    loaded = um.load_solution(tmp_path / "solution.npz")
    assert loaded.to_frame().equals(solution.to_frame())
    assert (um.evaluate(loaded), loaded.breakdown.total) == exactly((best, best))
    assert loaded.price_sheet().equals(solution.price_sheet())
    assert (
        simulation_agrees(solution, um.simulate(loaded, runs=10_000, seed=seed)).status == "holds"
    )


@pytest.mark.parametrize("subject", [Weather, Noisy, WordOfMouth, Bonus, uf.ReferencePrice(0.3)])
def test_they_conform(subject):
    assert_conforms(subject, prices=(45, 70))


def test_a_function_follows_the_weather():
    problem, best = state("weather-weekly"), um.solve(state("weather-weekly"))

    def copy(periods_left, stock, memory):
        return best.decide(periods_left, stock, memory=memory)

    assert um.evaluate(copy, problem) == exactly(best.expected_revenue)


def test_a_policy_sees_the_weather_of_another_market():
    """Under endless cold, a policy that went on drawing its own weather would earn less."""
    problem, best = state("weather-weekly"), um.solve(state("weather-weekly"))

    class weather(Weather):
        def remember(self, memory, offer, outcome):
            return "cold"

    cold = problem.replace(constraints=[*problem.constraints[:-1], weather()])

    def copy(periods_left, stock, memory):
        return best.decide(periods_left, stock, memory=memory)

    assert um.evaluate(best, cold) == exactly(um.evaluate(copy, cold))


def test_a_stock_out_keeps_the_price_and_moves_the_weather():
    problem = state("delivery").constrained(uf.MarkdownOnly(), Weather())
    arrays = um.build_arrays(problem, encoding="joint")
    labels = arrays.states
    (empty,) = labels.query(
        "stock == 0 and memory_markdown_only == '49.0' and memory_weather == 'cold'"
    ).index
    row = arrays.phase(0).transitions[0].toarray()[empty]
    after = labels.assign(probability=row)[row > 0]
    assert set(after["memory_markdown_only"]) == {"49.0"}
    assert after.set_index("memory_weather")["probability"].to_dict() == exactly(
        {"cold": 0.7, "mild": 0.3}
    )


def test_discounted_arrays_with_deliveries_solve_elsewhere():
    problem = state("delivery-weekly").replace(discount_factor=0.98).constrained(uf.MarkdownOnly())
    arrays = um.build_arrays(problem)
    values = arrays.terminal
    for phase in map(arrays.phase, arrays.schedule[::-1]):
        dense = [each.toarray() for each in phase.transitions]
        solver = FiniteHorizon(
            dense, np.maximum(phase.rewards, -1e9), 1, arrays.steps_per_period, values
        )
        solver.run()
        values = solver.V[:, 0]
    assert values[arrays.start] == exactly(enumerated_optimum(Task(problem, um.Formulation())))
    assert arrays.states["ended"].sum() == 1 and len(arrays.memories) == len(values)


def test_decide_knows_how_much_can_be_on_hand():
    solution = um.solve(state("delivery-weekly"))
    assert (
        solution.decide(days_left=14, stock=13).price < solution.decide(days_left=14, stock=8).price
    )
    with pytest.raises(um.InputError, match="stock must be at most 5"):
        solution.decide(days_left=21, stock=6)
    assert solution.price_sheet().groupby("Day")["Stock to"].max().tolist() == [5, 5, 13, 13]


def test_the_default_grid_follows_the_valuations():
    plain = um.load_example("dissimilar")
    cheap = plain.constrained(rule(demand=lambda memory, offer: um.Demand(valuation=0.3)))
    exact = 0.3 * um.solve(plain, solver="first-order").expected_revenue
    assert um.solve(cheap).expected_revenue == pytest.approx(exact, rel=1e-4)


def test_many_products_are_pruned_for_each_weather():
    plain = um.load_example("weekly-markdowns")
    plain = plain.replace(promotional=plain.promotional.replace(stock=150), review_days=28)
    dear = plain.constrained(rule(demand=lambda memory, offer: um.Demand(0.5, 1.2)))
    halved = [x.replace(visits_per_day=np.divide(x.visits_per_day, 2)) for x in plain.products]
    same = plain.replace(promotional=halved[0].replace(valuation_factor=1.2), regular=halved[1:])
    assert um.solve(dear).expected_revenue == pytest.approx(
        um.solve(same).expected_revenue, rel=2e-5
    )


@pytest.mark.parametrize("solver", ["first-order"])
@pytest.mark.parametrize(("name", "source"), [("weather", "weather"), ("delivery", "deliveries")])
def test_fast_paths_decline(name, source, solver):
    with pytest.raises(um.UnsupportedError, match=f"first-order solver cannot handle {source}"):
        um.solve(state(name), solver=solver)
    with pytest.raises(um.UnsupportedError, match=f"efficient encoding cannot handle {source}"):
        um.solve(state(name), encoding="efficient")
    assert "upper_bound" not in um.solve(state(name), "fs").details


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (
            {"remember": lambda m, o, s: {"a": 0.5, "b": 0.4}},
            "mine: `remember`, with 10 periods left, stock 1, memory None.* add up to 0.9, not 1",
        ),
        ({"remember": lambda m, o, s: {"a": 1.5, "b": -0.5}}, '"b" cannot be negative'),
        (
            {"demand": lambda m, o: um.Demand(traffic=-1)},
            "mine: `demand`, with .*traffic cannot be neg",
        ),
        ({"demand": lambda m, o: um.Demand(valuation=0)}, "valuation must be above 0"),
        ({"demand": lambda m, o: um.Demand(noise=0.2)}, "noise needs review_days"),
        (
            {"demand": lambda m, o: um.Demand() if o.period < 5 else 2},
            "with 6 periods left.* must return a Demand",
        ),
        (
            {"demand": lambda m, o: um.Demand(traffic=1 + (o.period == 3))},
            "mine: a traffic of 2 takes the period's arrivals to 1.1, above 1, with 8 periods",
        ),
    ],
)
def test_a_bad_answer_names_the_rule_and_the_state(members, message):
    problem = um.load_problem(REFERENCE / "state" / "weather.toml").constrained(rule(**members))
    with pytest.raises(um.UpsellError, match=message):
        um.solve(problem)
    with pytest.raises(um.UpsellError, match=message):
        um.Solution.from_policy(lambda stock, memory: 49, problem)


@pytest.mark.parametrize(
    ("name", "delivery", "message"),
    [
        ("delivery", {"period": 13}, "delivery 1 is for period 13, outside the season"),
        ("delivery", {"period": 0}, "delivery 1: period must be at least 1"),
        ("delivery", {"day": 3}, "day does not go with horizon"),
        ("delivery-weekly", {"day": 10}, "day 10, between reviews.* next review, day 15"),
        ("delivery-weekly", {}, "delivery 1: day is missing"),
        ("delivery-weekly", {"dya": 8}, 'Did you mean "day"'),
    ],
)
def test_a_bad_delivery(name, delivery, message):
    with pytest.raises(um.InputError, match=message):
        product = state(name).promotional.model_dump() | {"deliveries": [{"units": 2, **delivery}]}
        state(name).replace(promotional=product)


@pytest.mark.filterwarnings("error::upsell_mdp.UpsellWarning")
def test_a_released_rule_may_have_its_own_demand():
    class Helper(um.Constraint):
        def demand(self, memory, offer):
            return 100 - offer.price

        def allows(self, memory, offer):
            return self.demand(memory, offer) > 45

    @dataclass(frozen=True)
    class Setting(um.Constraint):
        demand: float
        other: float

        def allows(self, memory, offer):
            return offer.price < self.demand + self.other

    problem = um.load_problem(REFERENCE / "state" / "weather.toml")
    expected = um.solve(problem.constrained(uf.MaxPrice(50))).expected_revenue
    for each in Helper(), Setting(55, 0):
        assert um.solve(problem.constrained(each)).expected_revenue == exactly(expected)


def test_a_demand_that_is_no_hook_is_named():
    problem = state("delivery").constrained(rule(demand=lambda memory, offer: 1.2))
    assert any("`demand` is not used" in each for each in um.solve(problem).warnings)
