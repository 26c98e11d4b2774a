"""Any policy on any range, against a plain recursion and against the simulator."""

import math

import numpy as np
import pytest
from mdptoolbox.mdp import FiniteHorizon

import upsell_formulations as uf
import upsell_mdp as um
from tests.assortment import enumeration
from tests.assortment.ranges import apart, changed, random_range, reference, scaled

pytestmark = pytest.mark.filterwarnings(
    "ignore::upsell_mdp.UpsellWarning", "ignore::scipy.sparse.SparseEfficiencyWarning"
)
WEEKLY = reference("two-products-weekly")
PROBLEMS = {
    "one shopper": reference("two-products"),
    "reviews": WEEKLY,
    "not coupled": apart(),
    "not coupled, one shopper": apart("two-products"),
    "delivery": changed(WEEKLY, 1, stock=1, deliveries=[{"day": 15, "units": 3}]),
    "delivery, one shopper": changed(
        reference("two-products"), 0, stock=1, deliveries=[{"period": 6, "units": 1}]
    ),
    "noise": WEEKLY.replace(demand_noise=0.5),
}


def rule(periods_left, stock):
    """Each price depends on the other product's stock."""
    coat = 75 if stock["hat"] > 1 else 55
    hat = 45 if stock["coat"] + periods_left > 4 else 39
    offers = {"shirt": "hat", "boots": "coat"}
    return {"prices": {"coat": coat, "hat": hat}, "offers": offers, "discounts": {"boots": 16}}


def sticky(periods_left, stock, last_price):
    terms = rule(periods_left, stock)
    if last_price["coat"] == 55:
        terms["prices"]["coat"] = 39
    return terms


def agrees(simulation, value):
    return abs(simulation.mean - value) < 4 * simulation.standard_error


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_function_with_a_memory_and_a_rule_that_pays(name, tmp_path):
    problem = PROBLEMS[name].constrained(uf.PriceChangeCost(4))
    expected = enumeration.value(problem, lambda *state: [sticky(*state)], change_cost=4)
    assert um.evaluate(sticky, problem) == pytest.approx(expected, rel=1e-8)
    assert agrees(um.simulate(sticky, problem, runs=3000), expected)
    um.RangeSolution.from_policy(sticky, problem).save(tmp_path / "own.npz")
    solution = um.load_solution(tmp_path / "own.npz")
    assert solution.formulation.name == "sticky"
    found = solution.expected_revenue, solution.breakdown.total, um.evaluate(solution, problem)
    assert found == pytest.approx([expected] * 3, rel=1e-8)
    assert solution.decide(1, {"coat": 1, "hat": 1}, price={"coat": 55}).prices["coat"] == 39


@pytest.mark.parametrize("name", ["one shopper", "reviews", "not coupled", "delivery, one shopper"])
def test_a_function_has_a_certainty_equivalent(name):
    problem = PROBLEMS[name].replace(risk_aversion=0.02)
    problem = problem.replace(promotional=[x.replace(salvage=0) for x in problem.items])
    found = um.Solution.from_policy(rule, problem).details["certainty_equivalent"]
    assert found == pytest.approx(enumeration.certainty_equivalent(problem, rule), rel=1e-7)


@pytest.mark.parametrize("problem", [um.load_example("dissimilar"), apart("two-products")])
def test_the_optimum_as_a_function_keeps_its_certainty_equivalent(problem):
    problem = problem.constrained(uf.PriceLadder([39, 55, 75])).replace(risk_aversion=0.02)
    if problem.is_range:
        problem = changed(problem, 0, holding_cost=0.5)
    best = um.solve(problem)
    own = um.Solution.from_policy(lambda left, stock: best.decide(left, stock), problem)
    key = "certainty_equivalent"
    assert own.details[key] == pytest.approx(best.details[key], rel=1e-9)
    assert own.expected_revenue == pytest.approx(best.expected_revenue, rel=1e-9)


@pytest.mark.parametrize("problem, policy", [(WEEKLY, rule), (WEEKLY.alone(0), lambda stock: 55)])
def test_without_a_certainty_equivalent_a_policy_keeps_its_mean(problem, policy):
    problem = problem.replace(risk_aversion=0.02, discount_factor=0.99)
    with pytest.warns(um.UpsellWarning, match="no certainty equivalent.*discount_factor"):
        solution = um.Solution.from_policy(policy, problem)
    assert solution.expected_revenue == pytest.approx(um.evaluate(policy, problem))


def test_a_function_is_not_asked_once_everything_is_sold_out():
    def by_shares(periods_left, stock):
        assert any(stock.values())
        return rule(periods_left, stock)

    assert um.evaluate(by_shares, WEEKLY) == um.evaluate(rule, WEEKLY)


def test_a_regular_price_that_moves():
    problem = reference("regular-price")
    name, (shirt,) = problem.items[0].name, problem.regular

    def by_name(stock):
        price = shirt.price_ladder[0] if stock[name] > 1 else shirt.price
        return {"prices": {name: 49}, "offers": {"shirt": name}, "regular_prices": {"shirt": price}}

    expected = enumeration.value(problem, lambda left, stock, _: [by_name(stock)])
    assert um.evaluate(by_name, problem) == pytest.approx(expected, rel=1e-9)
    assert agrees(um.simulate(by_name, problem, runs=3000), expected)
    # A function for one product leaves it at its list price.
    held = enumeration.value(problem, lambda *_: [by_name({name: 1})])
    assert um.evaluate(lambda stock: 49 + 0 * stock, problem) == pytest.approx(held, rel=1e-9)
    with pytest.raises(um.InputError, match='price of "shirt" cannot be 1,'):
        um.evaluate(lambda stock: by_name(stock) | {"regular_prices": {"shirt": 1}}, problem)


@pytest.mark.parametrize("method", ["exact", "decomposition"])
def test_a_solution_in_another_market(method):
    solution, other = um.solve(WEEKLY, method=method), scaled(WEEKLY, 0.5)
    other = other.replace(promotional=other.items[::-1], regular=other.regular[::-1])

    def terms(left, stock, _):
        found = solution.decide(left, stock).terms()
        return [found | {"discounts": {k: x or 0 for k, x in found["discounts"].items()}}]

    expected = enumeration.value(other, terms)
    assert um.evaluate(solution, other) == pytest.approx(expected, rel=1e-8)
    assert agrees(um.simulate(solution, other, runs=3000), expected)


def test_a_solution_takes_its_memory_to_another_market_and_is_audited_there():
    solution = um.solve(problem := random_range(1))
    assert solution.audit().status == "holds"
    capped = problem.constrained(uf.MaxPrice(30))
    with pytest.warns(um.UpsellWarning, match="coat: max_price forbids"):
        assert um.evaluate(solution, capped) == pytest.approx(solution.expected_revenue, rel=1e-9)
    assert um.Solution.from_policy(solution, capped).audit().status == "fails"


@pytest.mark.parametrize(
    "change, said",
    [
        ({"prices": {"coat": 75}}, 'price of "hat" must be a number'),
        ({"prices": {"coat": math.nan, "hat": 45}}, 'price of "coat" must be a finite'),
        ({"prices": {"coat": -1, "hat": 45}}, 'price of "coat" cannot be negative'),
        ({"prices": {"cot": 75, "hat": 45}}, 'no promotional product "cot"'),
        ({"offers": {"shirt": "coat"}}, 'buyers of "shirt" cannot be offered .coat'),
        ({"offers": {"shirts": "hat"}}, 'no regular product "shirts"'),
        ({"discounts": {"shirt": 46}}, 'discount after "shirt" must be at most 45'),
        ({"discount": {}}, 'key "discount"'),
        ({"prices": [75, 45]}, "prices must be a dict"),
    ],
)
@pytest.mark.parametrize("tool", [um.evaluate, um.simulate])
def test_nonsense_is_named_with_its_state(tool, change, said):
    with pytest.raises(um.InputError, match=f'3 periods left, "coat" stock 6, .*{said}'):
        tool(lambda periods_left, stock: rule(periods_left, stock) | change, apart())


def test_a_large_range_points_to_simulate():
    problem = um.load_example("clearance-20")

    def flat(stock):
        return {"prices": dict.fromkeys(stock, 40), "offers": {}}

    for call in um.evaluate, um.Solution.from_policy, lambda _, problem: um.build_arrays(problem):
        with pytest.raises(um.TooLargeError, match="`simulate`"):
            call(flat, problem)
    simulation = um.simulate(flat, problem, runs=5)
    assert simulation.direct_sales.all() and not simulation.upsell_sales.any()


@pytest.mark.parametrize("name", ["one shopper", "not coupled", "delivery", "regular price"])
def test_the_arrays_give_the_optimum(name):
    problem = PROBLEMS.get(name) or reference("regular-price")
    arrays = um.build_arrays(problem)
    values = arrays.terminal
    for phase in map(arrays.phase, arrays.schedule[::-1]):
        mdp = FiniteHorizon(phase.transitions, phase.rewards, 1, 1, values)
        mdp.run()
        values = mdp.V[:, 0]
    best = um.solve(problem)
    assert values[arrays.start] == pytest.approx(best.expected_revenue, rel=1e-9)
    for item in problem.items:
        assert arrays.states[f"stock_{item.name}"][arrays.start] == item.stock
        price = phase.action_labels[f"price_{item.name}"][mdp.policy[arrays.start, 0]]
        assert price == best.opening.prices[item.name]


def test_a_range_is_exported_without_pickle(cli, tmp_path):
    cli("export", "--example", "two-products", "--out", tmp_path / "arrays.npz")
    with np.load(tmp_path / "arrays.npz") as file:
        assert set(file["actions_0"]["offer_shirt"]) == {"coat", "hat", ""}
        assert file["states"]["stock_coat"][file["start"]] == 6


@pytest.mark.parametrize("name", ["myopic", "fluid-price"])
def test_heuristics_take_a_delivery_to_coupled_products(name):
    problem = PROBLEMS["delivery"]
    own = um.heuristic(problem, name)
    assert not own.warnings and own.expected_revenue < um.solve(problem).expected_revenue
    assert agrees(um.simulate(own, runs=2000), own.expected_revenue)


@pytest.mark.parametrize("problem", [WEEKLY, apart()], ids=["coupled", "not coupled"])
def test_withholding_an_offer_that_the_optimum_must_make_is_a_breach(problem):
    def withholding(periods_left, stock):
        return rule(periods_left, stock) | {"offers": {"shirt": "hat", "boots": None}}

    with pytest.warns(um.UpsellWarning, match='coat: buyers of "boots" get no offer'):
        um.evaluate(withholding, problem)


def test_an_offer_with_a_rival_may_be_withheld():
    def withholding(stock):
        return {"prices": {"coat": 75, "hat": 45}, "offers": {"shirt": None}}

    assert um.Solution.from_policy(withholding, WEEKLY).audit().status == "holds"


def test_coupled_products_take_any_formulation_that_restricts_nothing():
    class Free(um.Formulation):
        pass

    assert um.solve(WEEKLY, Free).expected_revenue == um.solve(WEEKLY).expected_revenue


def test_a_function_for_a_list_of_one_has_an_exact_value_with_a_forecast_error():
    alone = WEEKLY.alone(0).replace(forecast_error=0.4)
    listed = alone.replace(promotional=[alone.promotional.replace(name="coat")])

    def plain(stock, last_price):
        return min(75 if stock < 3 else 55, last_price or 75), {"boots": 16}

    def by_name(stock, last_price):
        price, discounts = plain(stock["coat"], last_price["coat"])
        return {"prices": {"coat": price}, "discounts": discounts}

    expected = pytest.approx(um.evaluate(plain, alone), rel=1e-12)
    assert um.evaluate(by_name, listed) == expected
    assert um.Solution.from_policy(by_name, listed).expected_revenue == expected
