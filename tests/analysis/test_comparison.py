"""`compare`: policies beside the optimum, and what repricing more often is worth."""

import math
from pathlib import Path

import numpy as np
import pytest

import upsell_mdp as um
from tests.markets import REFERENCE, reference
from upsell_mdp.analysis import comparing
from upsell_mdp.analysis.heuristics import HEURISTICS
from upsell_mdp.analysis.simulation import simulated
from upsell_mdp.checks import Cost
from upsell_mdp.mdp.belief import known_levels
from upsell_mdp.model.formulation import is_static
from upsell_mdp.solvers.assortment.policy import Separate
from upsell_mdp.solvers.first_order.solver import FirstOrder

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

    for name in "optimise", "solve_task", "solution_of":
        monkeypatch.setattr(comparing, name, counted(getattr(comparing, name)))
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


def test_a_row_that_is_too_large_is_left_out_and_nothing_stands_in():
    rules = {"price_ladder": [49, 75], "markdown_only": True}
    problem = season(60, 1000, {"visits_per_day": 900}, review_days=30, constraints=rules)
    row = um.compare(problem, ["dpdd"]).reviews.set_index("repricing").loc["for every shopper"]
    assert math.isnan(row.expected_revenue) and row.note.startswith("Left out.")


class Slow(FirstOrder):
    """It claims that a static formulation is large."""

    def cost(self, task):
        return Cost(seconds=500 if is_static(task.formulation) else 0)


@pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")
@pytest.mark.parametrize(
    ("formulations", "filled"),
    [(None, ["dpdd"] * 2), (["fs", ...], ["fs", "fs", "dpdd", "dpdd"]), (["spsd"], ["spsd"] * 2)],
)
def test_a_large_row_is_solved_only_if_it_is_named(solves, formulations, filled):
    problem = DISSIMILAR.replace(constraints={"max_price": 60, "min_price": 50})
    result = um.compare(problem, formulations, solver=Slow(), price_step=5)
    table, costs = result.formulations, result.constraints
    empty = table["expected_revenue"].isna()
    assert table["formulation"][~empty].tolist() == filled
    assert table["note"][empty].str.startswith("Left out.").all()
    # Nobody named the rows that cost the constraints, so large ones go to another solver.
    assert costs["note"].tolist() == ["By the toolbox solver." if formulations else ""] * 3
    assert len(solves) == len(filled) + 3


def test_the_command_names_only_the_formulations_that_it_is_given(cli, monkeypatch):
    monkeypatch.setattr(comparing, "is_small", lambda *arguments: False)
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


def test_under_risk_aversion_rows_are_ranked_by_certainty_equivalent():
    rules = {"price_ladder": range(40, 90, 10)}
    problem = DISSIMILAR.replace(risk_aversion=0.02, constraints=rules)
    best = um.solve(problem)
    result = um.compare(problem, [best, "fs"], policies=[lambda stock: (60, 10), "fluid-price"])
    table, (flat, fluid) = result.formulations, result.policies.itertuples()
    top = best.details["certainty_equivalent"]
    assert table["certainty_equivalent"][0] == top == table["certainty_equivalent"].max()
    assert table["expected_revenue"][0] == best.expected_revenue < flat.expected_revenue
    assert table["gain_percent"].idxmax() == 0 and fluid.gap_percent > 0
    revenue = um.simulate(lambda stock: (60, 10), problem, runs=100_000).revenue
    simulated_equivalent = -np.log(np.exp(-0.02 * revenue).mean()) / 0.02
    assert flat.certainty_equivalent == pytest.approx(simulated_equivalent, rel=0.01)
    assert flat.gap_percent == pytest.approx(100 * (1 - flat.certainty_equivalent / top))
    (freed,) = result.constraints.itertuples()
    assert freed.cost == pytest.approx(freed.certainty_equivalent - top) and freed.cost > 0
    assert "Certainty equivalent" in str(result)


NOISY = season(
    9,
    9,
    review_days=3,
    forecast_error=0.6,
    demand_noise=0.5,
    constraints={"price_ladder": [45, 60, 75]},
)


@pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")
def test_with_an_approximate_belief_all_rows_are_valued_alike():
    best, fixed = um.solve(NOISY), um.solve(NOISY, "fs")
    terms = fixed.price, fixed.static_discount or 0
    result = um.compare(NOISY, [best, fixed], policies=[lambda stock: terms])
    planned, _, held, _ = result.formulations["expected_revenue"]
    assert held == pytest.approx(result.policies["expected_revenue"][0], rel=1e-9)
    ignoring, again, planning, _ = result.learning["expected_revenue"]
    assert planning == planned >= max(held, ignoring, again)
    simulation = um.simulate(best, runs=40_000)
    assert abs(simulation.mean - planned) < 4 * simulation.standard_error


@pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")
def test_with_noise_planning_does_no_worse_in_simulation_than_solving_again():
    noisy = um.load_problem(REFERENCE / "learning/uncertain.toml").replace(demand_noise=0.3)
    task, planning = um.Task(noisy, um.Formulation()), um.solve(noisy).plan.policy
    levels = np.union1d([level for level, _ in known_levels(task.market)], 1.0)
    optima = [um.solve(comparing.at_known_level(task, x).problem).plan.policy for x in levels]
    policies = planning, comparing.AtPosteriorMean(optima, levels, planning.states)
    first, second = (simulated(Separate(noisy, [noisy], [x]), 40_000, 0) for x in policies)
    gains = first.revenue - second.revenue
    assert gains.any()
    assert gains.mean() > -2 * gains.std() / np.sqrt(len(gains))


def test_products_that_are_not_coupled_get_the_sum_of_their_own_tables():
    coat = season(4, 3, {"name": "coat"}, review_days=2, constraints={"price_ladder": [35, 59]})
    hat = coat.promotional.replace(name="hat", stock=2, segments=exponential().promotional.segments)
    shirt = coat.regular[0].replace(overlap={"coat": coat.regular[0].overlap})
    both = coat.replace(promotional=[coat.promotional, hat], regular=[shirt])
    whole, *own = (
        um.compare(each, ["dpdd", "spdd"], policies="fluid-price")
        for each in (both, both.alone(0), both.alone(1))
    )
    columns = dict.fromkeys(["formulations", "reviews", "policies"], "expected_revenue")
    for table, column in (columns | {"constraints": "revenue_without"}).items():
        total = sum(getattr(each, table)[column] for each in own)
        assert len(total) and getattr(whole, table)[column].tolist() == pytest.approx(list(total))
    assert whole.fluid_bound == pytest.approx(sum(each.fluid_bound for each in own))
    assert whole.to_dict()["expected_revenue"] == whole.formulations["expected_revenue"][0]


def test_a_list_of_one_is_compared_as_the_product_is():
    plain = DISSIMILAR.replace(constraints=LADDER)
    listed = plain.replace(promotional=[plain.promotional])
    policies = [*HEURISTICS, um.solve(plain.replace(horizon=30))]
    one, other = (um.compare(each, ["dpdd", "fs"], policies=policies) for each in (plain, listed))
    assert str(one) == str(other)
    assert isinstance(um.heuristic(listed, "re-solving"), um.RangeSolution)


@pytest.mark.parametrize(
    "name, stock, delivery, share_sold",
    [
        ("re-solving", 2, {"period": 31, "units": 20}, 2 / 15),  # it must last until the delivery
        ("re-solving", 5, {"period": 5, "units": 1}, 6 / 30),
        ("fluid-price", 2, {"period": 31, "units": 4}, 6 / 30),
    ],
)
def test_heuristics_plan_for_deliveries(name, stock, delivery, share_sold):
    problem = exponential(stock)
    problem = problem.replace(promotional=problem.promotional.replace(deliveries=[delivery]))
    assert um.heuristic(problem, name).price == pytest.approx(-40 * math.log(share_sold), rel=2e-3)


@pytest.mark.parametrize("name", HEURISTICS)
@pytest.mark.parametrize("stock", [0, 2])
def test_heuristics_keep_markdowns_across_a_delivery(name, stock):
    delivered = {"deliveries": [{"day": 5, "units": 6}]}
    problem = season(stock=stock, promotional=delivered, review_days=2, constraints=MARKDOWNS)
    own = um.heuristic(problem, name)
    assert own.audit().status == "holds"
    assert 0.8 < own.expected_revenue / um.solve(problem).expected_revenue <= 1
    seasons = um.simulate(own, runs=2000)
    assert abs(seasons.mean - own.expected_revenue) < 4 * seasons.standard_error
