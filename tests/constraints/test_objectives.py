"""Rules that pay, constraints in expectation, and the breakdown of the revenue."""

import math
from functools import partial

import pytest

import upsell_formulations as uf
import upsell_mdp as um
from tests.markets import REFERENCE, alone, reference, weibull

TARGET = um.load_problem(REFERENCE / "wider/sell-through.toml")


def aiming(share, problem=TARGET):
    return problem.replace(constraints=[*TARGET.constraints[:1], uf.MinSellThrough(share)])


def test_the_breakdown_of_one_period_by_hand():
    base = reference("dissimilar", 1, stock=2, salvage=4, holding_cost=0.5, unit_cost=7)
    problem = base.replace(discount_factor=0.9, regular=[base.regular[0].replace(offer_cost=2)])
    market = um.Market.of(problem)
    direct, upsell = market.offer_rates() * market.acceptance([60, 50])
    found = um.Solution.from_policy(lambda t, y: (60, 10), problem)
    costs = {"unit_cost": 7 * (direct + upsell), "offer_cost": 2 * market.rates[0, 1]}
    assert found.breakdown.costs == pytest.approx(costs | {"holding_cost": 1})
    assert found.breakdown.salvage == pytest.approx(0.9 * 4 * (2 - direct - upsell))
    revenues = found.breakdown.direct_revenue, found.breakdown.upsell_revenue
    assert revenues == pytest.approx((60 * direct, 50 * upsell))
    assert found.breakdown.total == pytest.approx(found.expected_revenue, rel=1e-13)


def test_the_command_shows_the_breakdown(cli):
    result = cli("solve", REFERENCE / "wider/change-cost.toml", "--breakdown", "--json")
    assert result["breakdown"]["total"] == pytest.approx(result["expected_revenue"], rel=1e-12)
    assert result["breakdown"]["costs"]["price_change_cost"] > 0


@pytest.mark.parametrize("solver", ["toolbox", "lp"])
def test_a_target_is_met_exactly_and_its_shadow_price_is_its_slope(solver, tmp_path):
    solution = um.solve(TARGET, solver=solver)
    assert solution.breakdown.units_sold == pytest.approx(0.85 * 5, rel=1e-10)
    dearer = um.solve(aiming(0.85 + 1e-6), solver=solver)
    slope = (solution.expected_revenue - dearer.expected_revenue) / 5e-6
    assert solution.details["target_shadow_price"] == pytest.approx(slope, rel=1e-5)
    first, second = solution.details["draw_probabilities"]
    values = [solution.value(memory={"min_sell_through": plan}) for plan in (1, 2)]
    assert first * values[0] + second * values[1] == pytest.approx(solution.expected_revenue)
    solution.save(tmp_path / "drawn.npz")
    assert um.evaluate(um.load_solution(tmp_path / "drawn.npz")) == pytest.approx(182.30937653)


def test_a_target_that_does_not_bind_changes_nothing():
    slack = um.solve(aiming(0.2))
    assert slack.expected_revenue == pytest.approx(um.solve(reference("ladder")).expected_revenue)
    assert slack.details["target_shadow_price"] == 0 and slack.details["draw_probabilities"] == [1]


@pytest.mark.parametrize("formulation", ["dpdd", "spdd"])
@pytest.mark.parametrize("solver", ["toolbox", "lp"])
def test_an_unreachable_target_gives_the_highest_that_can_be_reached(solver, formulation):
    highest = um.Solution.from_policy(lambda t, y: 29, TARGET).breakdown.units_sold / 5
    with pytest.raises(um.InfeasibleError, match=f"reached is a sell-through of {highest:.6g}"):
        um.solve(aiming(0.99), formulation, solver=solver)


def test_a_target_on_the_default_grid_reaches_the_low_prices_that_it_needs():
    exponential = {"distribution": "exponential", "scale": 40}
    problem = alone(
        exponential, horizon=1, stock=1, arrival=1, constraints={"min_sell_through": 0.8}
    )
    assert um.solve(problem).expected_revenue == pytest.approx(-0.8 * 40 * math.log(0.8), rel=1e-4)


def test_a_reward_for_each_sale_is_a_negative_unit_cost():
    class Rebate(um.Constraint):
        def reward(self, memory, offer, outcome):
            return 15 * outcome.sold

    paid = um.solve(reference("dissimilar", 8, unit_cost=25).constrained(Rebate()))
    plain = um.solve(reference("dissimilar", 8, unit_cost=10), solver="first-order")
    assert paid.details["encoding"] == "efficient"
    assert paid.expected_revenue == pytest.approx(plain.expected_revenue, rel=1e-4)


def test_a_rule_may_still_use_the_name_reward_for_something_else():
    class Floor(um.Constraint):
        def reward(self, offer):
            return offer.net_price - 20

        def allows(self, memory, offer):
            return self.reward(offer) >= 40

    solution = um.solve(reference("ladder", 4).constrained(Floor()))
    same = um.solve(reference("ladder", 4).constrained(uf.MinPrice(60)))
    assert solution.expected_revenue == pytest.approx(same.expected_revenue, rel=1e-12)
    assert not solution.warnings


class Fee(um.Constraint):
    def reward(self, offer, outcome):
        return -5 * outcome.sold


class Quota(um.Constraint):
    def measure(self, offer, outcome):
        return outcome.sold

    def least(self, stock):
        return stock / 2


@pytest.mark.parametrize(("rule", "word"), [(Fee, "`reward`"), (Quota, "`measure`")])
def test_a_method_that_is_no_hook_is_named_wherever_the_rule_is_used(rule, word):
    problem = reference("ladder", 3).constrained(rule())
    sweep = partial(um.sweep, vary={"horizon": [2]}, workers=1)
    for use in (um.solve, um.build_arrays, um.compare, sweep):
        with pytest.warns(um.UpsellWarning, match=f"{word} is not used"):
            use(problem)
    assert f"{word} is not used" in um.cross_check(problem).to_dict()["warnings"][0]
    with pytest.raises(AssertionError, match=f"{word} is not used"):
        um.testing.assert_conforms(rule)


def test_a_rule_that_is_named_like_a_cost_adds_to_it():
    class UnitCost(um.Constraint):
        def reward(self, memory, offer, outcome):
            return -3 * outcome.sold

    parts = um.solve(reference("ladder", 6, unit_cost=5).constrained(UnitCost())).breakdown
    assert parts.costs["unit_cost"] == pytest.approx(8 * parts.units_sold)
    assert parts.total == pytest.approx(
        um.solve(reference("ladder", 6, unit_cost=8)).expected_revenue
    )


def test_a_target_under_fading_valuations_is_met_on_thinned_actions():
    fading = reference("dissimilar", 3, stock=1, valuation_factor=[1, 0.9, 0.7])
    problem = fading.constrained(uf.MinSellThrough(0.6))
    solution = um.solve(problem)
    assert solution.breakdown.units_sold == pytest.approx(0.6)
    price = solution.details["target_shadow_price"]
    paid = fading.replace(promotional=fading.promotional.replace(salvage=-price))
    dual = um.solve(paid, solver="first-order").expected_revenue + price * (1 - 0.6)
    assert solution.expected_revenue == pytest.approx(dual, rel=1e-4)


def test_a_target_that_is_missed_for_want_of_purchase_information_is_named():
    assert "min_sell_through asks for" in um.solve(TARGET, ignore_purchase_info=True).warnings[0]


@pytest.mark.parametrize("answer", [math.nan, math.inf, None, "1"])
def test_a_reward_must_be_a_finite_number(answer):
    class Odd(um.Constraint):
        def reward(self, memory, offer, outcome):
            return answer

    with pytest.raises(um.InputError, match="odd: the result of `reward` must be a"):
        um.solve(reference("ladder").constrained(Odd()))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"valuation_factor": 0}, "valuation_factor must be above 0"),
        ({"valuation_factor": [1, -1, 1]}, "valuation_factor entry 2 must be above 0"),
        ({"valuation_factor": [1, 1]}, "valuation_factor has 2 entries, but horizon is 3"),
        ({"unit_cost": -1}, "unit_cost cannot be negative"),
        ({"constraints": {"min_sell_through": 85}}, "min_sell_through needs .* from 0 to 1"),
        ({"constraints": {"price_change_cost": -1}}, "price_change_cost needs"),
    ],
)
def test_bad_settings_are_named(changes, message):
    with pytest.raises(um.InputError, match=message):
        alone(weibull(2, 90), horizon=3, **changes)


@pytest.mark.parametrize("factor", [0, -0.5, 1.1])
def test_a_discount_factor_lies_above_0_and_up_to_1(factor):
    with pytest.raises(um.InputError, match="discount_factor must be"):
        TARGET.replace(discount_factor=factor)


def test_what_cannot_be_done_is_refused_by_name():
    with pytest.raises(um.UnsupportedError, match=r"min_sell_through .* needs a price_ladder"):
        um.solve(TARGET.replace(constraints={"min_sell_through": 0.85}), "fs")
    with pytest.raises(um.TooLargeError, match="max_discounted_products sees the price with all"):
        um.solve(reference("three-products").constrained(uf.MaxDiscountedProducts(1)))


def test_a_theorem_says_what_takes_it_away():
    theorems = um.cross_check(
        um.load_problem(REFERENCE / "wider/fading.toml"), price_step=5
    ).theorems
    assert theorems[2].status == "does not apply" and "valuation_factor" in theorems[2].detail
