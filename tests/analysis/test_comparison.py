"""`compare`: policies beside the optimum, and what repricing more often is worth."""

import math
from pathlib import Path

import numpy as np
import pytest

import upsell_mdp as um
from tests.markets import REFERENCE, reference
from upsell_mdp.analysis.comparison import compare as comparison
from upsell_mdp.analysis.comparison import rows, tables
from upsell_mdp.analysis.comparison.heuristics import HEURISTICS
from upsell_mdp.checks import Cost
from upsell_mdp.model.formulation import find_formulation, is_static
from upsell_mdp.solvers.first_order.solver import FirstOrder
from upsell_mdp.solvers.toolbox import Toolbox

LADDER = {"price_ladder": [35, 49, 59, 75, 95], "max_discount_fraction": 0.3}
MARKDOWNS = LADDER | {"markdown_only": True}
DISSIMILAR = reference("dissimilar")


def season(days=10, stock=8, promotional=(), regular=(), **top):
    own = DISSIMILAR.promotional.replace(arrival=None, visits_per_day=1.0, stock=stock)
    shirt = DISSIMILAR.regular[0].replace(arrival=None, visits_per_day=2.0)
    return um.Problem(
        days=days,
        promotional=own.replace(**dict(promotional)),
        regular=[shirt.replace(**dict(regular))],
        **top,
    )


def exponential(stock=5):
    segments = [{"distribution": "exponential", "scale": 40}]
    return um.Problem(
        horizon=60, promotional={"stock": stock, "arrival": 0.5, "segments": segments}
    )


@pytest.fixture
def solves(monkeypatch):
    """The tasks that `compare` has solved."""
    tasks = []

    def counted(function):
        return lambda task, *rest, **more: tasks.append(task) or function(task, *rest, **more)

    monkeypatch.setattr(tables, "optimise", counted(tables.optimise))
    return tasks


@pytest.mark.parametrize(("stock", "price"), [(5, 40 * math.log(6)), (20, 40)])
def test_the_fluid_price_is_gallego_and_van_ryzins(stock, price):
    solution = um.heuristic(exponential(stock), "fluid-price")
    assert solution.to_frame()["price"].tolist() == pytest.approx([price] * 60 * stock, rel=1e-3)


def test_resolving_takes_the_fluid_price_of_what_remains():
    table = um.heuristic(exponential(), "re-solving").to_frame()
    expected = 40 * np.maximum(np.log(0.5 * table["periods_left"] / table["stock"]), 1)
    assert table["price"].tolist() == pytest.approx(expected.tolist(), rel=3e-3)


def test_the_markdown_schedule_falls_by_quarters_and_meets_the_stock():
    solution = um.heuristic(exponential(), "markdown-schedule")
    prices = np.array([solution.decide(left, 1).price for left in range(60, 0, -1)])
    assert prices / prices[0] == pytest.approx(np.repeat([1, 0.9, 0.8, 0.7], 15))
    assert 0.5 * np.exp(-prices / 40).sum() == pytest.approx(5, rel=3e-3)


@pytest.mark.parametrize(
    "problem",
    [
        season(review_days=3, constraints=MARKDOWNS | {"price_change_cost": 2}),
        season(4, review_days=2, constraints={"max_discount": 4.5, "max_price": 52.125}),
        season(
            review_days=[1, 8],
            promotional={"unit_cost": 9, "valuation_factor": np.linspace(1, 0.6, 10).tolist()},
            regular={"offer_cost": 9},
            discount_factor=0.98,
            constraints=LADDER,
        ),
        DISSIMILAR.replace(constraints=MARKDOWNS | {"max_price_changes": 1}),
        reference("limited-regular"),
    ],
)
def test_heuristics_keep_the_rules_and_lie_below_the_optimum_and_the_bound(problem):
    best = um.solve(problem).expected_revenue
    for name in HEURISTICS:
        solution = um.heuristic(problem, name)
        assert solution.audit().status == "holds"
        assert 0.8 * best < solution.expected_revenue <= best * (1 + 1e-4)
        simulated = um.simulate(solution, runs=3000, seed=1)
        assert abs(simulated.mean - solution.expected_revenue) < 4 * simulated.standard_error


def test_resolving_sells_out_early_where_money_fades_and_the_top_rung_sells_too_much():
    problem = DISSIMILAR.replace(
        horizon=100, discount_factor=0.9, constraints=LADDER | {"max_price": 75}
    )
    best = um.solve(problem).expected_revenue
    assert um.heuristic(problem, "re-solving").expected_revenue > 0.98 * best


def test_resolving_never_marks_up_under_markdown_only():
    problem = DISSIMILAR.replace(constraints={"markdown_only": True})
    assert um.heuristic(problem, "re-solving").audit().status == "holds"
    with pytest.warns(um.UpsellWarning, match="markdown_only forbids"):
        um.evaluate(um.heuristic(DISSIMILAR, "re-solving"), problem)


def test_policies_are_listed_with_their_gaps():
    def flat(periods_left, stock):
        return 60, 10

    other = um.solve(DISSIMILAR.replace(horizon=30))
    own = um.Solution.from_policy(flat, DISSIMILAR, name="mine")
    result = um.compare(DISSIMILAR, ["dpdd", own], policies=["fluid_price", flat, other])
    table = result.policies.set_index("policy")
    assert list(table.index) == ["mine", "fluid-price", "flat", "dpdd"]
    best, earned = um.solve(DISSIMILAR).expected_revenue, um.evaluate(flat, DISSIMILAR)
    assert table.loc["flat", "gap_percent"] == pytest.approx(100 * (1 - earned / best))
    bound = um.solve(DISSIMILAR, "spdd", price_step=10).details["upper_bound"]
    assert table.loc["flat", "fluid_gap_percent"] == pytest.approx(100 * (1 - earned / bound))
    assert table.loc["dpdd", "gap_percent"] == pytest.approx(0, abs=1e-3)
    assert result.to_dict()["fluid_bound"] == bound and "Gap to bound" in str(result)


def test_a_row_says_which_rule_its_policy_breaks():
    problem = DISSIMILAR.replace(constraints={"max_discounted_sales": 1})
    (row,) = um.compare(
        problem, ["dpdd"], policies="fluid-price", price_step=10
    ).policies.itertuples()
    assert not row.keeps_constraints and "max_discounted_sales forbids" in row.note


def test_what_is_too_large_to_value_is_refused_with_the_cure():
    with pytest.raises(um.TooLargeError, match="--review-days 1"):
        um.heuristic(season(60, 5000, {"visits_per_day": 800}), "re-solving")


@pytest.mark.parametrize(
    ("policy", "message"),
    [("fluid", 'no heuristic "fluid"'), (3, "not 3"), (lambda stock: -1, "lambda: The policy")],
)
def test_a_bad_policy_is_named_before_anything_is_solved(solves, policy, message):
    with pytest.raises(um.InputError, match=message):
        um.compare(DISSIMILAR, policies=[policy])
    assert not solves


def test_each_frequency_of_repricing_is_solved_once(solves):
    problem = season(review_days=[1, 8, 9], constraints={"price_ladder": [35, 49, 59, 75]})
    known = um.solve(problem)
    table = um.compare(problem, [known]).reviews.set_index("repricing")
    assert len(solves) == 1 + 1 + 4  # without purchase information, constraints, other calendars
    assert table["reviews"].tolist() == [1, 2, 3, 10, None]
    revenue = table["expected_revenue"]
    for name, days in {"never": [1], "weekly": 7, "on the review days": [1, 8, 9]}.items():
        assert revenue[name] == um.solve(problem.replace(review_days=days)).expected_revenue
    free = um.solve(problem.replace(review_days=None))
    corrected = free.expected_revenue - free.details["period_error"]
    assert revenue["for every shopper"] == pytest.approx(corrected, rel=1e-6)
    assert revenue.is_monotonic_increasing and not table["upper_bound"].any()


def test_rows_that_are_the_same_problem_share_a_solve(solves):
    result = um.compare(exponential(), solver="first-order")
    assert len(solves) == 2 and len(result.formulations) == 8 and result.reviews.empty


def test_a_review_row_takes_another_solver_and_says_so():
    table = um.compare(season(3), ["dpdd"], solver="first-order").reviews
    assert table["solver"].tolist() == ["toolbox"] * 3 + ["first-order"]
    assert table["note"].tolist() == ["By the toolbox solver."] * 3 + [""]


def test_rules_that_no_solver_holds_for_every_shopper_give_an_upper_bound():
    problem = season(60, 1000, {"visits_per_day": 900}, review_days=7, constraints=MARKDOWNS)
    row = rows.Rows([um.Task(problem, find_formulation("dpdd"))], None).reviews[rows.PER_SHOPPER]
    assert row.upper_bound and row.note.startswith("An upper bound") and not row.task.rules


def test_rows_that_would_take_minutes_together_go_to_the_first_order_solver(monkeypatch):
    task, toolbox = um.Task(DISSIMILAR, find_formulation("spsd")), Toolbox()
    monkeypatch.setattr(comparison, "BUDGET", 1.5 * toolbox.cost(task).seconds)  # for one of two
    with pytest.warns(um.UpsellWarning, match="comparison would take minutes on the toolbox"):
        table = um.compare(DISSIMILAR, ["spsd"]).formulations
    best = um.solve(DISSIMILAR, "spsd", solver="first-order")
    assert table["expected_revenue"][0] == best.expected_revenue


class Slow(FirstOrder):
    """It claims 50 s for a solve, and ten times that for a static formulation."""

    def cost(self, task):
        return Cost(seconds=500 if is_static(task.formulation) else 50)


@pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")
@pytest.mark.parametrize(
    ("formulations", "filled"),
    [(None, ["dpdd"] * 2), (["fs", ...], ["fs", "fs", "dpdd", "dpdd"]), (["spsd"], ["spsd"] * 2)],
)
def test_rows_that_nobody_named_share_one_budget(solves, formulations, filled):
    problem = DISSIMILAR.replace(constraints={"max_price": 60, "min_price": 50})
    result = um.compare(problem, formulations, solver=Slow())
    table, costs = result.formulations, result.constraints
    empty = table["expected_revenue"].isna()
    assert table["formulation"][~empty].tolist() == filled
    assert table["note"][empty].str.startswith("Left out.").all()
    # 120 s pay for two solves of 50: the first row's is free, and so are those that were named.
    assert costs["cost"].notna().sum() == (formulations is None)
    assert costs["note"].iloc[-1].startswith("Left out.")
    assert len(solves) == len(filled) + (formulations is None)


def test_the_command_names_only_the_formulations_that_it_is_given(cli, monkeypatch):
    monkeypatch.setattr(comparison, "BUDGET", 0)
    given = "--example", "dissimilar", "--solver", "first-order", "--formulation", "fs", "--json"
    table = cli("compare", *given)["formulations"]
    assert [row["formulation"] for row in table if not row["note"]] == ["fs", "fs"]
    assert len(table) == 8


def test_a_heuristic_declines_a_trait_that_it_does_not_list(unknown_trait):
    (row,) = um.compare(DISSIMILAR, ["dpdd"], policies="re-solving", price_step=10).policies.note
    assert row == "A fluid heuristic cannot handle weather: it does not take rain."


def test_an_option_that_no_row_uses_is_named():
    with pytest.warns(um.UpsellWarning, match="static_price_step is not used"):
        um.compare(DISSIMILAR, ["dpdd"], static_price_step=5)
    with pytest.warns(um.UpsellWarning, match="first-order solver has no such option"):
        um.compare(DISSIMILAR, ["dpdd"], solver="first-order", price_step=5)
    short = season(1, 2, periods_per_day=10)
    assert not um.compare(short, ["dpdd", "fs"], static_price_step=5, price_step=5).warnings


def test_the_command_takes_heuristics_functions_and_saved_solutions(cli):
    Path("mine.py").write_text("def flat(stock):\n    return 60, 10\n")
    um.solve(DISSIMILAR).save("best.npz")
    given = ["--example", "dissimilar", "--solver", "first-order", "--heuristics", "--json"]
    rows = cli("compare", *given, "--policy", "mine.py:flat", "--policy", "best.npz")["policies"]
    assert [row["policy"] for row in rows] == [*HEURISTICS, "flat", "dpdd"]
    assert rows[3]["expected_revenue"] == pytest.approx(194.32, abs=0.005)


def test_a_row_that_misses_the_target_says_so():
    problem = um.load_problem(REFERENCE / "wider/sell-through.toml")
    result = um.compare(problem, ["dpdd"])
    informed, blind = result.formulations["note"]
    assert not informed and "min_sell_through asks for" in blind
    (warning,) = result.warnings
    assert warning.startswith("The row for dpdd without purchase information")


def test_prices_outside_the_data_mark_their_row_and_not_the_advice():
    fitted = {"fitted": {"prices": [30, 55]}, "constraints": {"max_price": 55}}
    result = um.compare(reference("dissimilar").replace(**fitted), ["dpdd"], solver="first-order")
    assert result.constraints["note"].tolist() == ["Its prices lie outside those in the data."]
    assert not result.warnings
