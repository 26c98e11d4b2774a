"""Several constraints in expectation at once."""

from dataclasses import dataclass

import pytest

import upsell_mdp as um
from tests.markets import REFERENCE
from upsell_formulations import DiscountBudget, MinSellThrough
from upsell_mdp.analysis.checking.recursion import enumerated_optimum
from upsell_mdp.analysis.checking.tiny import tiny_problems

BOTH = um.load_problem(REFERENCE / "objectives/two-budgets.toml")
each_solver = pytest.mark.parametrize("solver", ["toolbox", "lp"])


def under(*constraints, problem=BOTH):
    return problem.replace(constraints=[BOTH.constraints[0], *constraints])


@dataclass(frozen=True)
class Chance(um.ExpectationConstraint):
    goal: float
    probability: float
    initial_memory = 0

    def remember(self, memory, offer, outcome):
        return min(memory + offer.net_price * outcome.sold, self.goal)

    def measure(self, memory, offer, outcome):
        return memory < self.goal <= self.remember(memory, offer, outcome)

    def least(self, stock):
        return self.probability


@each_solver
def test_the_reference_answer_with_both_shadow_prices(solver, tmp_path):
    solution = um.solve(BOTH, solver=solver)
    revenue, prices = solution.expected_revenue, solution.details["shadow_prices"]
    assert revenue == pytest.approx(90.0434382, rel=1e-9)
    assert solution.breakdown.units_sold == pytest.approx(2.1, rel=1e-9)
    assert solution.audit().status == "holds" and len(solution.details["draw_probabilities"]) == 3
    assert solution.details["target_shadow_price"] == prices[solution.details["target"]]
    looser = {
        "min_sell_through": under(MinSellThrough(0.7 - 1e-4 / 3), DiscountBudget(3)),
        "discount_budget": under(MinSellThrough(0.7), DiscountBudget(3 + 1e-4)),
    }
    for name, problem in looser.items():
        slope = (um.solve(problem, solver="lp").expected_revenue - revenue) / 1e-4
        assert prices[name] == pytest.approx(slope, rel=1e-4)
    solution.save(tmp_path / "mixed.npz")
    assert um.evaluate(um.load_solution(tmp_path / "mixed.npz")) == pytest.approx(revenue)


def test_three_constraints_with_a_chance_constraint():
    problem = under(MinSellThrough(0.7), DiscountBudget(3), Chance(100, 0.45))
    result = um.cross_check(problem, solvers=["toolbox", "lp"])
    assert result.passed and min(result.solutions[0].details["shadow_prices"].values()) > 0
    reached = um.simulate(result.solutions[0], runs=20_000).revenue >= 100
    assert reached.mean() == pytest.approx(0.45, abs=0.015)


@pytest.mark.parametrize("number", [0, -1])
def test_it_equals_the_enumeration(number):
    free = um.solve(under(problem=tiny_problems()[number]))
    share = 1.02 * free.breakdown.units_sold / um.Market.of(free.problem).supply
    problem = free.problem.constrained(MinSellThrough(share), DiscountBudget(0.5))
    best = enumerated_optimum(um.Task(problem, um.Formulation()))
    assert um.solve(problem).expected_revenue == pytest.approx(best, rel=1e-9)
    assert best < free.expected_revenue


@each_solver
def test_a_budget_of_nothing_is_no_discount(solver):
    never = um.solve(
        BOTH.replace(constraints={"price_ladder": [35, 49, 59, 75], "max_discount": 0})
    )
    solution = um.solve(under(DiscountBudget(0)), solver=solver)
    assert solution.expected_revenue == pytest.approx(never.expected_revenue, rel=1e-9)
    assert solution.audit().status == "holds"


@each_solver
def test_constraints_that_cannot_hold_together_name_each_other(solver):
    class High(um.Constraint):
        limits = um.Limits(announced=[59])

    conflict = under(High(), Chance(35, 0.1), MinSellThrough(0.6), DiscountBudget(1))
    with pytest.raises(
        um.InfeasibleError, match=r"^min_sell_through .*, and discount_budget .*alone"
    ):
        um.solve(conflict, solver=solver)
    with pytest.raises(um.InfeasibleError, match=r"^min_sell_through .* best that can be reached"):
        um.solve(under(DiscountBudget(3), MinSellThrough(0.99)), solver=solver)


def test_a_negative_budget_is_refused():
    with pytest.raises(um.InputError, match="discount_budget needs a finite number of at least 0"):
        BOTH.replace(constraints={"discount_budget": -1})
