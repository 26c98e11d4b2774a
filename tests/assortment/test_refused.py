"""The manual's table of what is refused, cell by cell."""

from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

import upsell_formulations as uf
import upsell_mdp as um
from tests.assortment.ranges import apart, changed, reference

pytestmark = pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")
PAGE = (Path(__file__).parents[2] / "docs" / "range.md").read_text()
HEADINGS, _, *ROWS = (
    [cell.strip() for cell in line.strip("|").split("|")]
    for line in PAGE.partition("## What is refused")[2].strip().splitlines()
)


class Case:
    """A small problem of one column's kind."""

    def __init__(self, problem, method="auto"):
        items = [each.replace(stock=2) for each in problem.items]
        self.problem = problem.replace(days=14, promotional=items if problem.is_range else items[0])
        self.method = method

    def solve(self, problem=None, **options):
        return um.solve(problem or self.problem, method=self.method, **options)

    @cache  # noqa: B019
    def solution(self):
        return self.solve()

    def with_keys(self, **keys):
        return self.solve(self.problem.replace(**keys))

    def with_rule(self, rule):
        return self.solve(self.problem.constrained(rule))

    def delivered(self):
        deliveries, problem = [{"day": 8, "units": 1}], self.problem
        if problem.is_range:
            return changed(problem, 0, deliveries=deliveries)
        return problem.replace(promotional=problem.promotional.replace(deliveries=deliveries))

    def per_shopper(self, **regular):
        def once(each):
            return each.replace(visits_per_day=None, arrival=0.1)

        problem = self.problem
        items = list(map(once, problem.items))
        return problem.replace(
            days=None,
            review_days=None,
            horizon=3,
            promotional=items if problem.is_range else items[0],
            regular=[once(each).replace(**regular) for each in problem.regular],
        )

    def follow(self):
        solution, problem = self.solution(), self.problem

        def policy(periods_left, stock):
            return solution.decide(periods_left, stock)

        value = um.evaluate(policy, problem)
        assert value == pytest.approx(um.evaluate(solution))
        assert value == pytest.approx(um.Solution.from_policy(policy, problem).expected_revenue)
        assert um.simulate(policy, problem, runs=3).mean >= 0
        assert solution.audit().status == "holds"

    def compare(self):
        own = um.heuristic(self.problem, "myopic")
        um.compare(self.problem, [self.solution()], policies=[own])
        swept = um.sweep(self.problem, {"discount_factor": [0.99]})
        assert swept["expected_revenue"].notna().all()

    def update(self):
        sales = pd.DataFrame({"day": range(1, 8), "price": 55, "units": [1, 0, 0, 0, 0, 0, 0]})
        return um.update(self.problem, sales=sales)


class Valuations(um.Constraint):
    def demand(self, memory, offer):
        return um.Demand(valuation=1.1 if offer.price < 50 else 1)


class Traffic(um.Constraint):
    def demand(self, memory, offer):
        return um.Demand(traffic=1.1 if offer.price < 50 else 1)


class Commission(um.Constraint):
    def reward(self, memory, offer, outcome):
        return -1.0 if outcome.sold and offer.discount else 0.0


class Weather(um.Constraint):
    def remember(self, memory, offer, outcome):
        return {"wet": 0.5, "dry": 0.5}


class Counting(um.Constraint):
    def remember(self, memory, offer, outcome):
        return outcome.units


WEEKLY = reference("two-products-weekly")
CASES = {
    "One product": Case(WEEKLY.alone(0)),
    "Not coupled": Case(apart()),
    "Coupled, exact": Case(WEEKLY, "exact"),
    "Decomposition": Case(WEEKLY, "decomposition"),
}
TRIALS = {
    "Deliveries": lambda x: x.solve(x.delivered()),
    "`demand_noise`": lambda x: x.with_keys(demand_noise=0.3),
    "`forecast_error`": lambda x: x.with_keys(forecast_error=0.3),
    "`risk_aversion`": lambda x: x.with_keys(risk_aversion=0.01),
    "A regular `stock`": lambda x: x.solve(x.per_shopper(stock=1)),
    "No `review_days`": lambda x: x.solve(x.per_shopper()),
    "A static price": lambda x: x.solve(formulation="spdd"),
    "`ignore_purchase_info`": lambda x: x.solve(ignore_purchase_info=True),
    "The first-order solver": lambda x: x.solve(x.per_shopper(), solver="first-order"),
    "A constraint in expectation": lambda x: x.with_rule(uf.MinSellThrough(0.1)),
    "A rule on valuations": lambda x: x.with_rule(Valuations()),
    "A rule on single sales": lambda x: x.with_rule(Commission()),
    "A rule on all discounts together": lambda x: x.with_rule(uf.MaxDiscountedProducts(1)),
    "A rule on traffic": lambda x: x.with_rule(Traffic()),
    "A rule that draws its memory": lambda x: x.with_rule(Weather()),
    "A rule that counts units": lambda x: x.with_rule(Counting()),
    "`evaluate`, `from_policy`, `simulate`, `audit`": Case.follow,
    "`build_arrays`, `make_env`": lambda x: (um.build_arrays(x.problem), um.make_env(x.problem)),
    "`build_arrays` with a static price": lambda x: um.build_arrays(x.problem, "spdd"),
    "`build_arrays` with a `forecast_error`": lambda x: um.build_arrays(
        x.problem.replace(forecast_error=0.3)
    ),
    "`build_arrays` with a constraint in expectation": lambda x: um.build_arrays(
        x.problem.constrained(uf.MinSellThrough(0.1))
    ),
    "`heuristic`, `compare`, `sweep`": Case.compare,
    "`value`, `to_frame`": lambda x: (x.solution().value(1), x.solution().to_frame()),
    "`plots.price`": lambda x: um.plots.price(x.solution(), ax=Figure().subplots()),
    "`plots.risk`": lambda x: um.plots.risk(x.problem, Figure().subplots(), aversions=[0.01]),
    "`update`": Case.update,
}


def test_the_table_has_every_trial():
    assert HEADINGS[1:] == list(CASES) and [row[0] for row in ROWS] == list(TRIALS)


@pytest.mark.parametrize("column", CASES)
@pytest.mark.parametrize("row", ROWS, ids=[row[0] for row in ROWS])
def test_a_cell(row, column):
    trial, cell = TRIALS[row[0]], row[HEADINGS.index(column)]
    if cell == "yes":
        trial(CASES[column])
    else:
        assert cell == "no"
        with pytest.raises(um.UnsupportedError):
            trial(CASES[column])
