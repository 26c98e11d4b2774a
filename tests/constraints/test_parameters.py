"""Formulations with parameters, and discounts that a rule names."""

import json
from dataclasses import dataclass

import pytest

import upsell_mdp as um
from tests.markets import FORMULATIONS, REFERENCE
from upsell_formulations import DiscountFractions
from upsell_mdp.analysis.checking.tiny import tiny_problems
from upsell_mdp.model.formulation import all_formulations
from upsell_mdp.testing import assert_conforms

OBJECTIVES = REFERENCE / "objectives"
EXPECTED = json.loads((OBJECTIVES / "expected.json").read_text())
LADDER = um.load_problem(OBJECTIVES / "coupon-per-product.toml")
PRICES = [35, 49, 59, 75]


class OneCoupon(um.Formulation):
    def __init__(self, shares=(0.1, 0.2, 0.3)):
        self.shares = shares

    def parameters(self, problem):
        return {"share": self.shares}

    def fix(self, problem, share):
        return problem.constrained(DiscountFractions([0, share]))


@dataclass(frozen=True)
class Only(um.Constraint):
    price: float
    net: float

    def allows(self, memory, offer):
        return offer.price == self.price and offer.net_price in (self.price, self.net)


class OwnSPSD(um.Formulation):
    def parameters(self, problem):
        return {"price": PRICES, "net": PRICES}

    def fix(self, problem, price, net):
        return problem.constrained(Only(price, net))


class TenOrNothing(um.Constraint):
    limits = um.Limits(discounts=[0, 10])


@pytest.mark.parametrize("name", ["percent-coupons", "coupon-per-product", "two-prices"])
def test_the_reference_answers(name, tmp_path):
    problem, expected = um.load_problem(OBJECTIVES / f"{name}.toml"), EXPECTED[name]
    result = um.cross_check(problem, expected.get("formulation", "dpdd"))
    solution = result.solutions[0]
    assert result.passed and len(result.solutions) == 2
    assert solution.expected_revenue == pytest.approx(expected["expected_revenue"], rel=1e-9)
    assert solution.problem == problem and not solution.warnings
    solution.save(tmp_path / "saved.npz")
    loaded = um.load_solution(tmp_path / "saved.npz")
    assert loaded.details.get("parameters") == solution.details.get("parameters")
    assert um.evaluate(loaded) == pytest.approx(solution.expected_revenue)


def test_spsd_with_parameters_equals_the_built_in_one():
    own, built_in = um.solve(LADDER, OwnSPSD), um.solve(LADDER, "spsd")
    assert own.expected_revenue == pytest.approx(built_in.expected_revenue, rel=1e-12)
    net = built_in.price - built_in.static_discount
    assert own.details["parameters"] == {"price": built_in.price, "net": net}
    assert own.details["parameter_search"] == "proven"


def test_a_range_is_searched_and_beats_a_list():
    listed = um.solve(LADDER, OneCoupon([n / 50 for n in range(26)]))
    searched = um.solve(LADDER, OneCoupon(um.Range(0, 0.5)))
    assert searched.details["parameter_search"] == "searched"
    assert 0 < searched.expected_revenue - listed.expected_revenue < 0.02
    assert "not proven" in str(searched)


def test_a_peak_beside_the_end_of_a_range_is_found():
    best = um.solve(LADDER, OneCoupon(um.Range(0.1, 0.3))).details["parameters"]["share"]
    found = um.solve(LADDER, OneCoupon(um.Range(0, best + 0.002))).details["parameters"]["share"]
    assert found == pytest.approx(best, abs=1e-4)


def test_fix_may_change_the_problem_itself():
    class Stock(um.Formulation):
        def parameters(self, problem):
            return {"units": um.Range(1, 3, step=1)}

        def fix(self, problem, units):
            return problem.replace(promotional=problem.promotional.replace(stock=units))

    solution = um.solve(LADDER, Stock)
    assert solution.details["parameters"] == {"units": 3}
    assert solution.problem.promotional.stock == 3
    assert um.evaluate(solution) == pytest.approx(solution.expected_revenue)


def test_compare_shows_them_only_when_named_and_tells_them_apart():
    assert [each.name for each in all_formulations()] == list(FORMULATIONS)
    names = ["dpdd", "two-prices", "coupon-per-product"]
    table = um.compare(LADDER, names).formulations.query("purchase_info")
    assert table["expected_revenue"].is_monotonic_decreasing
    assert table["expected_revenue"].is_unique
    assert table["expected_revenue"].iloc[2] == pytest.approx(96.056070554)


def test_a_sweep_lists_the_parameters():
    table = um.sweep(LADDER, {"promotional.stock": [1, 4]}, ["dpdd", OneCoupon()], workers=1)
    solution = um.solve(LADDER, OneCoupon())
    assert table["expected_revenue"].iloc[3] == pytest.approx(solution.expected_revenue)
    assert table["parameter_share"].iloc[3] == solution.details["parameters"]["share"]
    assert table["parameter_share"].isna().tolist() == [True, False, True, False]


@pytest.mark.parametrize(
    "subject", [OneCoupon(), "two-prices", DiscountFractions([0.1, 0.25]), TenOrNothing]
)
def test_they_conform(subject):
    assert_conforms(subject, problems=tiny_problems()[::4], prices=(45, 60))


def test_named_discounts_are_exact_without_a_ladder():
    problem = um.load_example("dissimilar")
    ten = um.solve(problem.constrained(TenOrNothing()))
    assert ten.expected_revenue > 197.38 and not ten.warnings
    assert set(ten.to_frame()["discount_shirt"].round(9)) == {0, 10}
    table = um.solve(problem.constrained(DiscountFractions([0.15]))).to_frame()
    assert (table["discount_shirt"] / table["price"]).tolist() == pytest.approx([0.15] * len(table))


def test_named_discounts_that_a_cap_forbids_name_both():
    capped = LADDER.replace(constraints={"discount_fractions": [0.5], "max_discount_fraction": 0.2})
    with pytest.raises(um.InfeasibleError, match="discount_fractions and max_discount_fraction"):
        um.solve(capped)


def test_the_audit_knows_named_discounts():
    problem = LADDER.constrained(DiscountFractions([0.1]))
    assert um.Solution.from_policy(lambda: (59, 5.9), problem).audit().status == "holds"
    for terms, name in ((59, 0), "discount_fractions"), ((60, 6), "price_ladder"):
        with pytest.warns(um.UpsellWarning, match=name):
            um.Solution.from_policy(lambda: terms, problem)  # noqa: B023


@pytest.mark.parametrize(
    ("shares", "error", "message"),
    [
        ([], um.InputError, '"share" has an empty list'),
        (0.1, um.InputError, "needs a list or a Range"),
        (range(10**12), um.TooLargeError, "more than 100,000 values"),
    ],
)
def test_bad_parameters(shares, error, message):
    with pytest.raises(error, match=message):
        um.solve(LADDER, OneCoupon(shares))


def test_bad_ranges_and_fixes():
    with pytest.raises(um.InputError, match="is empty"):
        um.Range(2, 1)
    with pytest.raises(um.InputError, match="Range: high"):
        um.Range(0, float("inf"))
    for fix, message in (
        (lambda self, problem, share: None, "must return a Problem"),
        (lambda self, problem, other: problem, "must take the problem, and then by name share"),
        (um.Formulation.fix, "must define `fix`"),
    ):
        with pytest.raises(um.InputError, match=message):
            um.solve(LADDER, type("Broken", (OneCoupon,), {"fix": fix})())
    with pytest.raises(um.InfeasibleError, match=r"any of the 3 choices.*discount_fractions"):
        um.solve(LADDER.constrained(DiscountFractions([0.5])), OneCoupon())


@pytest.mark.parametrize("formulation", ["coupon-per-product", OneCoupon([0.1] * 5000)])
def test_too_many_choices_are_refused_before_any_solve(formulation):
    class Never(um.ArraySolver):
        def backward_induction(self, *arrays):
            raise AssertionError

    with pytest.raises(um.TooLargeError, match="choices of its parameters"):
        um.solve(um.load_example("weekly-markdowns"), formulation, solver=Never)


def test_an_older_formulation_may_keep_data_under_that_name():
    class Older(um.Formulation):
        parameters = (1, 2)

    assert um.solve(LADDER, Older).expected_revenue == um.solve(LADDER).expected_revenue
