"""A user's function as a solution."""

import pickle
from decimal import Decimal

import numpy as np
import pytest

import upsell_formulations as uf
import upsell_mdp as um
from tests.markets import REFERENCE, reference

MARKDOWN = reference("ladder-markdown", 8)


def by_stock(periods_left, stock):
    return 79 if periods_left > 2 * stock else 49, 10


def never_up(periods_left, stock, last_price):
    return min(by_stock(periods_left, stock)[0], last_price or 99), 10


def test_it_is_tabulated_saved_and_plotted(tmp_path):
    problem = reference("dissimilar", 8)
    solution = um.Solution.from_policy(by_stock, problem)
    assert solution.expected_revenue == pytest.approx(um.evaluate(by_stock, problem), rel=1e-13)
    table = solution.to_frame()
    wanted = [
        by_stock(*each)[0] for each in zip(table["periods_left"], table["stock"], strict=True)
    ]
    assert table["price"].tolist() == wanted and str(solution).startswith("by_stock: 5 units")
    solution.save(tmp_path / "own.npz")
    assert um.load_solution(tmp_path / "own.npz").to_frame().equals(table)
    assert pickle.loads(pickle.dumps(solution)).to_frame().equals(table)
    assert set(um.plots.price(solution, stock=1).lines[0].get_ydata()) == {49, 79}


def test_the_last_price_and_the_memory_are_the_same_history():
    def by_memory(periods_left, stock, memory):
        return min(by_stock(periods_left, stock)[0], memory["markdown_only"]), 10

    own, theirs = (um.Solution.from_policy(each, MARKDOWN) for each in (never_up, by_memory))
    assert own.expected_revenue == pytest.approx(theirs.expected_revenue, rel=1e-13)
    assert own.expected_revenue < um.evaluate(by_stock, reference("ladder", 8))
    assert not own.warnings and own.audit().status == theirs.audit().status == "holds"
    assert own.decide(7, 1, price=49).price == 49 and own.decide(7, 1, price=79).price == 79


@pytest.mark.parametrize("name", ["wider/change-cost", "seasons/weekly-markdown"])
def test_an_optimal_policy_as_a_function_earns_the_optimum(name):
    best = um.solve(um.load_problem(REFERENCE / f"{name}.toml"))

    def follow(periods_left, stock, memory):
        return best.decide(
            periods_left, stock, memory={k: memory[k] for k in best.plan.policy.states.memories[0]}
        )

    copy = um.Solution.from_policy(follow, best.problem)
    assert copy.expected_revenue == pytest.approx(best.expected_revenue, rel=1e-10)
    assert copy.breakdown.costs == pytest.approx(best.breakdown.costs)


def test_a_rule_is_paid_even_if_the_function_ignores_it():
    free = reference("ladder", 3, stock=3)
    cost = um.evaluate(lambda t, y: 29 + 10 * t, free.constrained(uf.PriceChangeCost(2)))
    assert cost == pytest.approx(um.evaluate(lambda t, y: 29 + 10 * t, free) - 2 * 2)


@pytest.mark.parametrize("use", [um.evaluate, um.Solution.from_policy])
def test_a_broken_constraint_is_named_and_changes_no_number(use):
    with pytest.warns(um.UpsellWarning, match="markdown_only forbids 79 less 0"):
        result = use(by_stock, MARKDOWN)
    revenue = getattr(result, "expected_revenue", result)
    assert revenue == pytest.approx(um.evaluate(by_stock, reference("ladder", 8)), rel=1e-13)


@pytest.mark.parametrize(
    ("rule", "detail"),
    [
        (uf.MaxDiscount(5), "max_discount forbids 49 less 10"),
        (uf.MaxDiscountedSales(1), "max_discounted_sales forbids"),
        (uf.MaxDiscountedProducts(0), "max_discounted_products forbids"),
        (uf.MinSellThrough(0.9), "min_sell_through asks for a sell-through of 0.9, and gets"),
    ],
)
def test_the_audit_knows_every_kind_of_rule(rule, detail):
    solution = um.Solution.from_policy(by_stock, reference("dissimilar", 8).constrained(rule))
    assert solution.audit().status == "fails" and detail in solution.audit().detail


def test_a_price_that_can_be_anything_is_refused():
    def drifting(periods_left, stock, last_price):
        return (last_price or 60) * (1 - 0.001 * stock**0.5 / periods_left)

    with pytest.raises(um.TooLargeError, match="Round the policy's prices"):
        um.Solution.from_policy(drifting, reference("dissimilar", 1000))


@pytest.mark.parametrize(
    "answer", [(np.array(60.0), np.float32(10)), (Decimal(60), Decimal(10)), np.array([60, 10])]
)
def test_answers_of_any_numeric_type(answer):
    problem = reference("dissimilar", 4)
    assert um.evaluate(lambda t, y: answer, problem) == um.evaluate(lambda t, y: (60, 10), problem)


def test_an_offer_can_be_withheld_only_where_it_has_a_cost():
    costly = um.load_problem(REFERENCE / "wider/offer-cost.toml")
    solution = um.Solution.from_policy(lambda t, y: (60, None), costly)
    assert solution.discounts == {"shirt": None} and solution.breakdown.upsell_units == 0
    with pytest.raises(um.InputError, match='discount after "shirt" must be a number'):
        um.evaluate(lambda t, y: (60, None), reference("dissimilar"))


def test_a_misspelt_method_is_pointed_out():
    class Cheap(um.Constraint):
        limit = 50

        def allow(self, memory, offer):
            return offer.price < self.limit

    with pytest.warns(um.UpsellWarning, match="cheap defines `allow`.*mean `allows`") as caught:
        um.solve(reference("ladder", 2).constrained(Cheap()))
    assert len(caught) == 1


def test_decide_warns_of_a_memory_that_is_left_unsaid():
    solution = um.solve(MARKDOWN)
    with pytest.warns(um.UpsellWarning, match="--memory markdown_only .* season's start"):
        solution.decide(7, 2)
    assert solution.decide(7, 1, price=59).to_dict()["price"] == 59
    with pytest.raises(um.InputError, match=r"cannot now be 61 .* nearest .* 59"):
        solution.decide(7, 1, price=61)


def test_a_parameter_whose_name_says_something_else_is_named():
    with pytest.warns(um.UpsellWarning, match='"period" gets periods_left'):
        solution = um.Solution.from_policy(lambda period, stock: period, reference("dissimilar"))
    assert solution.price == 20
