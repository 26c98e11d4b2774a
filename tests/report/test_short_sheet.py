"""The likely course and the short sheet, against simulation and the full sheet."""

import base64
import io

import numpy as np
import pandas as pd
import pytest

import upsell_mdp as um
from tests.markets import REFERENCE
from tests.report.problems import DISSIMILAR, NAMES, catalogue, changed, in_days
from tests.state_rules import Weather
from upsell_mdp.retail.sheet import full_sheet_url, likely_course, short_sheet, simulated_course

LADDER = {"price_ladder": [39, 49, 59, 69, 79], "markdown_only": True}
WEEKLY = in_days(28, 120, 8).replace(review_days=7, constraints=LADDER)
PROBLEMS = {
    "markdowns": WEEKLY,
    "deliveries": um.load_problem(REFERENCE / "state" / "delivery-weekly.toml"),
    "weather": um.load_problem(REFERENCE / "state" / "weather-weekly.toml").constrained(Weather()),
    "learning": WEEKLY.replace(forecast_error=0.4),
}


@pytest.fixture(scope="module", params=PROBLEMS)
def solution(request):
    return um.solve(PROBLEMS[request.param])


def sheet_of(solution):
    return short_sheet(solution, likely_course(solution))


def test_the_course_has_the_stock_of_simulated_seasons(solution):
    paths, states = um.simulate(solution, runs=500).stock_paths, solution.plan.policy.states
    for each in likely_course(solution):
        stock = paths.loc[solution.problem.season.time_left(each.periods_left)]
        exact = each.probability @ states.stock_in(each.state)
        assert exact == pytest.approx(stock.mean(), abs=4 * stock.sem() + 1e-9)


@pytest.mark.parametrize("reviews", [None, 1])
def test_the_simulated_course_is_near_the_exact_one(reviews):
    problem = in_days(3, 30, 10).replace(
        review_days=reviews, periods_per_day=None if reviews else 90
    )
    solution = um.solve(problem, price_step=10)
    simulated = simulated_course(solution, um.simulate(solution, runs=500))
    for exact, drawn in zip(likely_course(solution), simulated, strict=True):
        assert drawn.periods_left == exact.periods_left
        mean = exact.probability @ exact.state
        assert drawn.probability @ drawn.state == pytest.approx(mean, abs=0.5)
    assert short_sheet(solution, simulated).coverage > 0.95


def test_each_row_is_in_the_full_sheet_and_they_cover_most_seasons(solution):
    full, sheet = solution.price_sheet(), sheet_of(solution)
    assert len(sheet.rows) <= 8 * solution.problem.periods and sheet.coverage > 0.85
    for row in sheet.rows:
        same = (full["Day"] == row.time) & (full["Price"] == row.terms[0])
        same &= full["Discount after shirt"] == row.terms[1]
        same &= (full["Stock from"] <= row.stock_to) & (full["Stock to"] >= row.stock_from)
        for heading, value in row.case.items():
            same &= full[heading].isna() if pd.isna(value) else full[heading] == value
        assert same.any()


def test_a_sheet_that_is_longer_than_a_page_keeps_its_first_reviews_whole():
    problem = in_days(42, 60, 3).replace(review_days=3, constraints=LADDER, forecast_error=0.4)
    sheet = sheet_of(um.solve(problem))
    assert 35 < len(sheet.rows) <= 45 and 0.9 < sheet.coverage <= 1
    assert sorted({row.time for row in sheet.rows}) == list(range(1, sheet.ends_before, 3))


def test_following_the_short_sheet_loses_little():
    solution = um.solve(WEEKLY)
    rows = sheet_of(solution).rows

    def manager(days_left, stock, last_price):
        """Turns to the full sheet where the short one has no row."""
        for row in rows:
            case = not last_price or row.case["Current price"] == last_price
            if case and row.time == 29 - days_left and row.stock_from <= stock <= row.stock_to:
                return tuple(row.terms)
        return solution.decide(days_left=days_left, stock=stock, price=last_price)

    assert 0.999 < um.evaluate(manager, WEEKLY) / solution.expected_revenue <= 1 + 1e-9


def test_on_a_coarse_grid_the_ranges_leave_out_no_stock():
    large = in_days(28, 60_000, 4000).replace(review_days=7, constraints=LADDER)
    solution = um.solve(large)
    assert solution.plan.policy.states.levels is not None
    first, *rows = sheet_of(solution).rows
    assert (first.stock_from, first.stock_to) == (60_000, 60_000)
    paths = um.simulate(solution, runs=5).stock_paths
    for day in 8, 15, 22:
        stock = paths.loc[29 - day].median()
        assert any(row.stock_from <= stock <= row.stock_to for row in rows if row.time == day)


def test_a_long_season_shows_one_weekday_in_whole_cents():
    sheet = sheet_of(um.solve(in_days(30, 20, 1).replace(periods_per_day=4), solver="first-order"))
    assert sorted({row.time for row in sheet.rows}) == [1, 8, 15, 22, 29]
    cents = 100 * np.array([row.terms for row in sheet.rows])
    assert cents == pytest.approx(cents.round(), abs=1e-9)


def test_of_many_products_the_deepest_discounts_get_a_column():
    sheet = sheet_of(um.solve(catalogue(list("abcdefghij")), solver="first-order"))
    assert (sheet.columns, sheet.more_products) == ([[5], [6], [7], [8], [9], [10]], 4)


@pytest.mark.parametrize("reviews", [None, 7])
def test_the_file_is_the_full_sheet_in_whole_cents(reviews):
    problem = changed(in_days(14, 6, 1), shirt={"name": NAMES[2]})
    solution = um.solve(
        problem.replace(review_days=reviews, periods_per_day=None if reviews else 4),
        price_step=3.3333,
    )
    table = pd.read_csv(io.BytesIO(base64.b64decode(full_sheet_url(solution).partition(",")[2])))
    assert table.shape == solution.price_sheet().shape
    cents = 100 * table.select_dtypes(float).to_numpy()
    assert cents.size and cents == pytest.approx(cents.round(), abs=1e-9)


def test_the_picture_has_the_prices_of_simulated_seasons(ax):
    solution = um.solve(DISSIMILAR, solver="first-order")
    median, upsell = um.plots.price_course(solution, ax).lines
    paths = um.simulate(solution, runs=500).stock_paths
    for periods_left in 20, 13, 8:
        stock = paths.loc[periods_left]
        typical = solution.decide(periods_left, int(stock[stock > 0].median()))
        drawn = median.get_ydata()[20 - periods_left], upsell.get_ydata()[20 - periods_left]
        assert drawn == pytest.approx((typical.price, typical.price - typical.discounts["shirt"]))
    band = ax.collections[0].get_paths()[0].vertices
    at_13 = band[band[:, 0] == 13, 1]
    assert solution.decide(13, 5).price in at_13 and solution.decide(13, 2).price in at_13
