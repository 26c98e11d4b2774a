import re
import shlex
from dataclasses import replace
from html import unescape

import numpy as np
import pandas as pd
import pytest

import upsell_mdp as um
from tests.markets import REFERENCE, reference
from tests.report.problems import DISSIMILAR, catalogue, changed, in_days
from upsell_mdp.analysis.checking.check import check_of, simulation_agrees
from upsell_mdp.checks import Cost
from upsell_mdp.model.formulation import find_formulation, is_static
from upsell_mdp.retail import canvas
from upsell_mdp.retail import report as contents
from upsell_mdp.solvers.first_order.solver import FirstOrder

QUICK = ["--example", "dissimilar", "--solver", "first-order", "--price-step", 2]


@pytest.fixture
def undrawn(monkeypatch):
    """Skips the drawing, where a test reads only the words."""
    monkeypatch.setattr(canvas, "svg_url", lambda *arguments, **options: "")


@pytest.fixture
def uncompared(monkeypatch):
    """Skips the comparison, where a test reads other sections."""
    monkeypatch.setattr(contents, "_comparison", lambda *arguments: (None, ""))


@pytest.fixture
def unchecked(monkeypatch, undrawn, uncompared):
    """Skips all but the solve, where a test reads only the advice."""
    monkeypatch.setattr(contents, "_check", lambda *arguments: (None, ""))
    monkeypatch.setattr(contents, "_simulation", lambda *arguments: (None, ""))


def words(path):
    body = path.read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(unescape(re.sub("<[^>]*>", "", body)).split())


def gathered(problem, **options):
    return contents.gather(contents.Request(problem, find_formulation("dpdd"), **options))


def test_the_page_opens_with_the_recommendation_and_has_every_section(cli, tmp_path, undrawn):
    result, solved = cli("report", *QUICK, "--json"), cli("solve", *QUICK, "--json")
    assert result.items() >= solved.items()
    assert (result["check"], result["omissions"]) == ("passed", {})
    text, price, off = (
        words(tmp_path / "report.html"),
        round(solved["price"], 2),
        round(solved["discounts"]["shirt"], 2),
    )
    assert text.startswith(
        f"Pricing promotional: 5 units over 20 periods Open at {price:.2f}. When someone buys "
        f"“shirt”, offer them {off:.2f} off, so they pay {price - off:.2f}."
    )
    rows = result["comparison"]["formulations"]
    assert f"That is {rows[0]['gain_percent']:.2f}% more than a simple plan" in text
    assert all(f"{row['expected_revenue']:.2f}" in text for row in rows) and len(rows) == 8
    assert all(each["name"] in text for each in result["findings"])
    advice, _, methods = text.partition(" Methods ")
    assert not re.search("DPDD|SPSD", advice) and "SPSD" in methods
    assert "leaves out any error in the forecast" in advice and "Forecast: not tested" in advice
    assert "A second method solved the problem, and agrees." in advice


def test_a_failed_check_comes_first_and_sets_the_exit_code(
    cli, tmp_path, monkeypatch, undrawn, uncompared
):
    def with_a_failure(*arguments, **options):
        check = check_of(*arguments, **options)
        return replace(check, checks=(replace(check.checks[2], status="fails"),))

    monkeypatch.setattr(contents, "check_of", with_a_failure)
    assert "Prices agree FAILS" in cli("report", *QUICK, code=1).stdout
    text = words(tmp_path / "report.html")
    assert text.startswith("A check failed. Do not act on this recommendation yet. Failed: “Prices")
    assert "passed" not in text


def test_the_page_names_what_a_rule_remembers_and_its_second_solver(tmp_path, undrawn, uncompared):
    um.write_report(reference("ladder-coupons"), tmp_path / "r.html")
    text = words(tmp_path / "r.html")
    assert "So far: max discounted sales" in text and "Lp policy earns its claim" in text
    assert "max_discounted_sales" not in text.partition("How far to trust")[0]


def test_a_page_on_baskets_claims_no_upsell_sales_and_no_gain(tmp_path, undrawn):
    rng, lines = np.random.default_rng(0), []
    for day, price in enumerate(rng.choice([9, 12, 15], 40)):
        for order in range(20 * day, 20 * day + 20):
            basket = {"tea": 4} if order % 2 else {}
            basket |= {"mug": price} if rng.gamma(8, 1.8 - 0.4 * (order % 2)) > price else {}
            lines += [(order, np.datetime64("2026-01-05") + day, *each) for each in basket.items()]
    orders = pd.DataFrame(lines, columns=["order", "date", "product", "price"])
    with pytest.warns(um.UpsellWarning):
        fit = um.fit(orders=orders, promotional="mug", stock=10, days=2)
        problem = fit.problem.replace(review_days=1, constraints={"price_ladder": [9, 12, 15]})
        report = um.write_report(problem, tmp_path / "r.html")
    text = words(tmp_path / "r.html")
    assert f"Bought with another product {report.breakdown.upsell_revenue:.2f}" in " ".join(
        re.sub("<[^>]*>", " ", (tmp_path / "r.html").read_text("utf-8")).split()
    )
    assert not re.search("(?i)upsell sales|more than a simple plan|coupon", text)
    assert text.count("Baskets show association") == 1
    assert set(report.comparison.formulations["formulation"]) == {"dpdd"}
    assert "from 14 Feb 2026 to 15 Feb 2026" in text and "discounts on 15 Feb, by the" in text
    assert re.search("Price sheet.* 14 Feb day 1 .* 15 Feb day 2 ", text)
    for printed in map(str, (report.breakdown, report.simulation)):
        assert "Bought with another product" in printed and "Upsell" not in printed


def test_a_forecast_that_missed_its_held_out_weeks_says_so(tmp_path, unchecked):
    dates = pd.date_range("2026-01-05", periods=112)
    price = np.resize([9, 12, 15], 112)
    units = np.random.default_rng(0).poisson(
        4000 / price**2 * np.where(np.arange(112) < 105, 1, 0.3)
    )
    with pytest.warns(um.UpsellWarning):
        fit = um.fit(
            sales=pd.DataFrame({"date": dates, "price": price, "units": units}), stock=5, days=2
        )
        um.write_report(fit.problem, tmp_path / "r.html", solver="first-order")
    text = words(tmp_path / "r.html")
    assert "Forecast: missed its own test" in text
    assert f"and {fit.backtest.sold:,.0f} sold" in text.partition("How far to trust")[2]


def test_with_a_unit_cost_the_objective_is_a_margin(cli, tmp_path, undrawn):
    um.save_problem(changed(unit_cost=20), "p.toml")
    given = ["p.toml", *QUICK[2:]]
    printed = (
        cli("report", *given).stdout
        + cli("solve", *given[:3], "--breakdown", "--out", "s.npz").stdout
    )
    printed += (
        cli("simulate", *given[:3]).stdout
        + cli("decide", "s.npz", "--stock", 2, "--periods-left", 3).stdout
    )
    printed += cli("compare", *given[:3]).stdout
    printed += cli("check", "p.toml", "--solver", "first-order").stdout.partition("\n\n")[0]
    assert "Expected margin" in printed and "revenue" not in printed.lower()
    text = words(tmp_path / "report.html")
    assert "Expect a margin of" in text and "revenue" not in text.lower()
    assert "take unit_cost out" in text.partition("What to expect")[0].rpartition("warning")[2]
    assert "expected_revenue" in cli("solve", *given[:3], "--json")


@pytest.mark.parametrize("cost", ["holding_cost", "offer_cost"])
def test_other_costs_make_it_a_margin_too(cost):
    problem = changed(holding_cost=0.1) if cost == "holding_cost" else changed(shirt={cost: 0.1})
    solution = um.solve(problem, solver="first-order")
    assert "Expected margin" in str(solution) and "Expected margin" in str(solution.breakdown)


def test_update_states_a_margin():
    problem = changed(in_days(2, 4, 4), unit_cost=5).replace(review_days=1)
    problem = problem.replace(constraints={"price_ladder": [39, 59]})
    sales = pd.DataFrame({"date": ["2026-01-05"], "price": [59], "units": [1]})
    assert "Expected margin from here" in str(um.update(problem, sales=sales))


def test_a_range_with_a_regular_unit_cost_states_a_margin(tmp_path):
    shirt = DISSIMILAR.regular[0].model_dump(exclude_defaults=True)
    shirt |= {"segments": DISSIMILAR.regular[0].segments, "price_ladder": [55, 65], "unit_cost": 9}
    problem = DISSIMILAR.replace(horizon=3, regular=[shirt], constraints={"price_ladder": [59, 79]})
    report = um.write_report(problem, tmp_path / "r.html")
    solution = report.solution
    results = report, solution, solution.opening, solution.breakdown, report.comparison
    for text in (*map(str, (*results, report.simulation)), words(tmp_path / "r.html")):
        assert "margin" in text and "revenue" not in text


def test_with_a_forecast_error_the_range_is_wider_and_learning_is_valued(tmp_path, undrawn):
    problem = in_days(2, 12, 12).replace(review_days=1, constraints={"price_ladder": [39, 59, 79]})
    certain = um.simulate(um.solve(problem)).quantiles
    report = um.write_report(problem.replace(forecast_error=0.4), tmp_path / "r.html")
    text, low = words(tmp_path / "r.html"), report.simulation.quantiles[0.05]
    assert low < 0.8 * certain[0.05] and f"bring between {low:,.2f} and" in text
    assert "allows for a forecast of visits that is off by about 40%" in text
    rows = report.comparison.learning
    assert "Forecast: may be off by 40%" in text
    assert len(rows) == 4 and all(f"{each:,.2f}" in text for each in rows["expected_revenue"])


def test_a_season_that_opens_without_stock_has_a_sheet_for_its_delivery(tmp_path, undrawn):
    problem = um.load_problem(REFERENCE / "state" / "delivery-weekly.toml")
    um.write_report(changed(problem, stock=0), tmp_path / "r.html")
    text = words(tmp_path / "r.html")
    assert "0 units and 8 to come, over 28 days" in text and "Wait for the first delivery." in text
    assert re.search("Price sheet.* 15 8 ", text) and not re.search(r"\bnan\b", text)


def test_warnings_are_on_the_page(tmp_path, undrawn, uncompared):
    with pytest.warns(um.UpsellWarning):
        report = um.write_report(
            changed(segments=DISSIMILAR.promotional.segments[::-1]),
            tmp_path / "r.html",
            solver="first-order",
            price_step=5,
        )
    prices, _, rest = words(tmp_path / "r.html").partition("Download the full price sheet")
    assert "A3" in report.warnings[0] and f" {len(report.warnings)} warning" in prices
    assert all(each in rest and each not in prices for each in report.warnings)


@pytest.mark.parametrize(("example", "has_table"), [("similar", False), ("dissimilar", True)])
def test_offers_get_a_table_only_if_someone_gets_a_discount(
    example, has_table, tmp_path, unchecked
):
    one = catalogue(list("abcdefg"), reference(example)).replace(horizon=4)
    segments = [each.replace(share=0.5) for each in one.promotional.segments]
    other = one.promotional.replace(name="other", arrival=0.1, segments=segments)
    regular = [each.replace(overlap={"promotional": each.overlap}) for each in one.regular]
    for problem in one, one.replace(promotional=[one.promotional, other], regular=regular):
        um.write_report(problem, tmp_path / "r.html", solver="first-order")
        assert ("After buying" in words(tmp_path / "r.html")) == has_table


def test_products_that_share_buyers_are_compared_with_the_rules_for_offers(tmp_path):
    report = um.write_report(um.load_example("two-products"), tmp_path / "r.html")
    rows, text = report.comparison.policies, words(tmp_path / "r.html")
    assert list(rows["policy"]) == ["myopic", "depletion"] and "that earns most now" in text
    assert all(f"{each:.2f}" in text for each in rows["expected_revenue"])


def test_the_bounds_of_a_fits_data_are_not_costed_as_the_shops_rules():
    rules = {"min_price": 50, "max_price": 60, "max_discount": 5}
    problem = DISSIMILAR.replace(horizon=2, constraints=rules, fitted={"prices": [50, 60]})
    table = gathered(problem, price_step=5).comparison.constraints
    assert list(table["constraint"]) == ["max_discount"]


def test_what_is_left_out_is_said_with_commands_that_run(cli, tmp_path, monkeypatch, undrawn):
    monkeypatch.setattr(contents, "_COPIES", 10**12)
    monkeypatch.setattr(contents, "_MOST_SHOPPERS", 0)
    um.save_problem(DISSIMILAR, "my shop.toml")
    given = ["my shop.toml", "--constraint", "max_price=60", "--formulation", "spdd", *QUICK[2:]]
    result = cli("report", *given, "--json")
    assert (result["check"], result["findings"]) == ("not made", [])
    text, html = words(tmp_path / "report.html"), (tmp_path / "report.html").read_text("utf-8")
    assert all(result["omissions"][name] in text for name in ("simulate", "compare", "check"))
    assert "passed" not in text and "holds" not in text

    lines = [unescape(re.sub("<[^>]*>", "", x)) for x in re.findall("<pre>(.*?)</pre>", html)]
    solved, simulated, compared, checked = (cli(*shlex.split(x)[1:], "--json") for x in lines)
    for each in (solved, simulated, compared["formulations"][2], checked["first_order"]):
        assert each["expected_revenue"] == result["expected_revenue"]
    assert cli("report", *given, "--full", "--json")["omissions"] == {}


def test_a_large_season_gets_a_fixed_price_in_place_of_the_comparison(monkeypatch):
    monkeypatch.setattr(contents, "_COPIES", 10**12)
    problem = in_days(20, 100)
    report = gathered(problem, solver="first-order")
    price = report.solution.price
    assert report.comparison is None
    assert report.fixed_price_revenue == pytest.approx(
        um.evaluate(lambda periods_left, stock: price, problem)
    )


def test_a_real_season_is_not_cross_checked():
    season = in_days(stock=1000, visits=50)
    shirt = season.regular[0].replace(visits_per_day=2.25)
    regular = [shirt.replace(name=str(k), price=30 + k / 4) for k in range(200)]
    request = contents.Request(season.replace(regular=regular), find_formulation("dpdd"))
    check, note = contents._check(request, solution=None, simulation=None)
    assert check is None and "too large" in note


class Slow(FirstOrder):
    """It claims that a static formulation is large."""

    name = "first-order"

    def cost(self, task):
        return Cost(seconds=500 if is_static(task.formulation) else 0)


def test_a_comparison_leaves_out_the_rows_that_its_solver_calls_large():
    report = gathered(DISSIMILAR, solver=Slow(), price_step=5)
    comparison = report.comparison
    assert report.omissions == {"compare": "To save time, the comparison leaves out 6 rows."}
    assert not [each for each in comparison.warnings if "is empty" in each]  # the note says it
    revenues = comparison.formulations["expected_revenue"]
    assert len(revenues) == 8 and revenues[0] == report.solution.expected_revenue


def test_a_policy_that_the_check_cannot_take_is_simulated_instead(uncompared):
    report = gathered(DISSIMILAR, solver="first-order", price_step=2, ignore_purchase_info=True)
    assert report.status == "partial" and report.solution.ignore_purchase_info
    assert report.findings[0] == simulation_agrees(report.solution, report.simulation)
    assert report.findings[0].status == "holds"
    other = um.solve(changed(stock=4), solver="first-order")
    assert simulation_agrees(other, report.simulation).status == "fails"


def test_the_checked_solution_is_the_one_reported(uncompared):
    report = gathered(DISSIMILAR, price_step=2)
    assert report.solution is report.cross_check.toolbox and not report.omissions


def test_a_list_of_one_gets_the_page_and_the_plots_of_its_product(tmp_path, undrawn, ax):
    plain = DISSIMILAR.replace(horizon=8, constraints={"price_ladder": [49, 69]})
    um.write_report(plain, tmp_path / "one.html")
    report = um.write_report(plain.replace(promotional=[plain.promotional]), tmp_path / "list.html")
    one, listed = (words(tmp_path / f"{x}.html").partition(" Methods ")[0] for x in ("one", "list"))
    assert one == listed and "Price sheet" in listed and report.status == "passed"
    for name in "price", "discount", "marginal_value", "discount_region", "price_course":
        assert getattr(um.plots, name)(report.solution, ax).has_data()
    um.plots.stock_paths(report.simulation, um.plots.comparison(report.comparison, ax))


def test_under_risk_aversion_the_page_ranks_by_certainty_equivalent(tmp_path, undrawn):
    rules = {"price_ladder": [49, 69]}
    problem = DISSIMILAR.replace(horizon=8, risk_aversion=0.02, constraints=rules)
    report = um.write_report(problem, tmp_path / "r.html")
    best = report.solution.details["certainty_equivalent"]
    assert f"certainty equivalent {best:.2f}" in words(tmp_path / "r.html")
    assert (report.comparison.policies["gap_percent"] > -1e-9).all()


@pytest.mark.parametrize(
    ("problem", "formulation", "expected"),
    [
        (reference("similar"), "dpdd", "Start with no discount on upsell offers."),
        (reference("three-products"), "dpdd", "the buyers of 2 of the 3 regular products"),
        (reference("no-upsell"), "dpdd", "Review the price as time passes"),
        (DISSIMILAR, "spsd", "Review who gets the coupon of 13.64"),
        (DISSIMILAR, "fs", "Change nothing during the season."),
    ],
)
def test_the_advice_fits_the_policy(problem, formulation, expected, tmp_path, unchecked):
    um.write_report(problem, tmp_path / "r.html", formulation, solver="first-order")
    assert expected in words(tmp_path / "r.html").partition("Through the season")[0]


def test_the_pictures_count_days_as_the_sheet_does(ax):
    problem = in_days(10, 3, 1).replace(review_days=[1, 4, 9], constraints={"price_ladder": [59]})
    canvas.count_up(um.plots.price_course(um.solve(problem), ax), problem)
    assert [each.get_text() for each in ax.get_xticklabels()] == ["1", "4", "9"]
    assert ax.get_xticks().tolist() == ax.lines[0].get_xdata()[:-1].tolist()


def test_without_stock_there_is_nothing_to_recommend(tmp_path):
    um.write_report(changed(stock=0), tmp_path / "r.html", price_step=5)
    text = words(tmp_path / "r.html")
    assert "There is no stock to price." in text and "nan" not in text


@pytest.mark.parametrize(
    ("out", "message"), [("r.pdf", "ends in .html"), ("none/r.html", "does not exist")]
)
def test_a_bad_destination_is_refused(cli, out, message):
    assert message in cli("report", *QUICK, "--out", out, code=2).stderr


def test_an_interrupted_report_leaves_the_old_page(cli, tmp_path, monkeypatch, uncompared):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    (old := tmp_path / "report.html").write_text("old")
    monkeypatch.setattr(canvas, "svg_url", interrupt)
    cli("report", *QUICK, code=130)
    assert list(tmp_path.iterdir()) == [old] and old.read_text() == "old"


def test_an_approximate_headline_has_the_comparable_figure_beside_it(tmp_path, undrawn):
    problem = in_days(2, 12, 12).replace(review_days=1, constraints={"price_ladder": [39, 59, 79]})
    noisy = problem.replace(forecast_error=0.4, demand_noise=0.4)
    with pytest.warns(um.UpsellWarning, match="approximate"):
        report = um.write_report(noisy, tmp_path / "r.html")
    comparable = report.comparison.formulations["expected_revenue"][0]
    top = words(tmp_path / "r.html").partition("Calculation check")[0]
    assert f"valued like the other plans below, it brings {comparable:,.2f}." in top
