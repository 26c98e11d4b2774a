"""Terms held between reviews: the sheet, the commands, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import upsell_formulations as uf
import upsell_mdp as um
from tests.markets import FORMULATIONS, REFERENCE

SEASONS = REFERENCE / "seasons"
DAILY, WEEKLY = (um.load_problem(SEASONS / f"{name}.toml") for name in ("daily", "weekly-markdown"))


def following(sheet):
    """What a manager does with the sheet: exactly one row fits each morning."""
    rows = sheet.to_dict("records")

    def terms(days_left, stock, last_price):
        found = [
            row
            for row in rows
            if row["Days left"] == days_left
            and row["Stock from"] <= stock <= row["Stock to"]
            and (pd.isna(row.get("Current price")) or row["Current price"] == last_price)
        ]
        assert len(found) <= 1
        if not found:  # it cannot come to this
            return 1e6
        offs = {k[15:]: None if v == "no offer" else v for k, v in found[0].items() if "after" in k}
        return found[0]["Price"], offs

    return terms


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    "problem",
    [
        WEEKLY,
        DAILY.replace(review_days=[1, 8, 10], constraints={"max_discount_fraction": 0.17}),
        DAILY.replace(review_days=4, regular=[DAILY.regular[0].replace(offer_cost=9)]),
    ],
    ids=["markdown", "continuous", "offer cost"],
)
def test_the_sheet_earns_the_revenue_stated(problem, formulation):
    solution = um.solve(problem, formulation)
    sheet = solution.price_sheet()
    assert not [name for name in sheet if "_" in name] and "inf" not in sheet.to_csv()
    amounts = sheet.select_dtypes("number").fillna(0)
    assert amounts.equals(amounts.round(2))
    followed = um.evaluate(following(sheet), problem.replace(constraints=()))
    assert followed == pytest.approx(solution.sheet_revenue, rel=1e-10)


def test_the_sheet_shows_what_else_a_rule_remembers():
    problem = WEEKLY.constrained(uf.MaxPriceChanges(1))
    sheet = um.solve(problem).price_sheet()
    assert list(sheet)[2:6] == [
        "Current price",
        "So far: max price changes",
        "Stock from",
        "Stock to",
    ]
    spent = sheet[sheet["So far: max price changes"] == 1]
    assert len(spent) and (spent["Price"] == spent["Current price"]).all()


def test_a_sheet_for_every_shopper_says_what_following_it_daily_earns(cli):
    given = "solve", "--example", "season", "--solver", "first-order", "--price-sheet"
    result = cli(*given, "--out", "sheet.csv", "--json")
    assert result["sheet_revenue"] == pytest.approx(1454.81, abs=0.05)
    daily = cli("solve", "--example", "season", "--review-days", 1, "--json")
    assert result["sheet_revenue"] < daily["expected_revenue"] < result["expected_revenue"]
    assert "period_error" not in daily


@pytest.mark.parametrize(("stock", "visits"), [(3, 0.5), (40, 10), (600, 300)])
def test_one_review_is_the_best_fixed_price(stock, visits):
    segment = {"distribution": "weibull", "shape": 2, "scale": 50}
    promotional = {"stock": stock, "visits_per_day": visits, "segments": [segment]}
    solution = um.solve(um.Problem(days=8, review_days=8, promotional=promotional))
    prices = np.linspace(20, 90, 3000)
    demand = 8 * visits * np.exp(-((prices / 50) ** 2))
    sales = demand * stats.poisson.cdf(stock - 2, demand) + stock * stats.poisson.sf(
        stock - 1, demand
    )
    assert solution.expected_revenue == pytest.approx((prices * sales).max(), rel=1e-4)


def test_the_commands(cli):
    solved = cli("solve", SEASONS / "weekly-markdown.toml", "--out", "saved.npz", "--json")
    assert solved["review_days"] == [1, 8, 15, 22]
    asked = "decide", "saved.npz", "--stock", 2, "--days-left"
    assert cli(*asked, 17, "--price", 59, "--json")["price"] == 59
    assert cli(*asked, 17, "--price", 95, "--json")["price"] == 95
    between = cli(*asked, 15, "--price", 59)
    assert "no review with 15 days left" in between.stderr and "17 days left" in between.stdout
    listed = cli("solve", SEASONS / "daily.toml", "--review-days", "1,8,10", "--json")
    assert listed["review_days"] == [1, 8, 10]
    sweep = um.sweep(DAILY, {"review_days": [10, 5, 1]}, workers=1)["expected_revenue"]
    assert sweep.is_monotonic_increasing and sweep[2] == pytest.approx(1346.6635316, rel=1e-9)


@pytest.mark.parametrize("name", ["daily", "weekly-markdown"])
def test_exported_arrays_give_the_same_value(cli, name):
    cli("export", SEASONS / f"{name}.toml", "--out", "arrays.npz")
    saved = np.load("arrays.npz")
    values = saved["terminal"]
    for phase in np.repeat(saved["schedule"], saved["steps_per_period"])[::-1]:
        data, columns, starts = (saved[f"{key}_{phase}"] for key in ("data", "indices", "indptr"))
        later = np.add.reduceat(data * values[columns], starts[:-1]).reshape(-1, len(values))
        values = (saved[f"rewards_{phase}"] + later.T).max(axis=1)
    best = cli("solve", SEASONS / f"{name}.toml", "--json")["expected_revenue"]
    assert values[saved["start"]] == pytest.approx(best, rel=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"review_days": [1, 8, 5]}, "review_days must be in rising order, and has day 5 after"),
        ({"review_days": [2, 8]}, "review_days must start with day 1"),
        ({"review_days": [1, 11]}, "review_days has day 11, but the season has only 10"),
        ({"review_days": 0}, "review_days must be at least 1"),
        ({"review_days": 1.5}, "review_days must be a whole number"),
        ({"periods_per_day": 50}, "periods_per_day does not go with review_days"),
        ({"days": None, "horizon": 5}, "review_days goes with days"),
    ],
)
def test_bad_review_days(changes, message):
    with pytest.raises(um.InputError, match=message):
        DAILY.replace(**changes)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (DAILY.constrained(uf.MaxDiscountedSales(2)), {}, "max_discounted_sales(.|\n)*review_per"),
        (
            DAILY.replace(regular=[DAILY.regular[0].replace(stock=9)]),
            {},
            '"shirt"(.|\n)*review_per',
        ),
        (DAILY, {"solver": "first-order"}, "review_days(.|\n)*--solver toolbox"),
        (DAILY, {"encoding": "stages"}, "review_days"),
    ],
)
def test_what_cannot_be_exact_is_refused_with_the_alternative(problem, options, message):
    with pytest.raises(um.UnsupportedError, match=message):
        um.solve(problem, **options)


def test_regular_stock_that_cannot_run_out_is_no_obstacle():
    ample = DAILY.replace(regular=[DAILY.regular[0].replace(stock=500)])
    assert um.solve(ample).expected_revenue == um.solve(DAILY).expected_revenue


def test_a_rule_on_the_stock_is_told_to_act_only_at_reviews():
    class Scarce(um.Constraint):
        def allows(self, memory, offer):
            return offer.stock > 5 or offer.discount == 0

    with pytest.warns(um.UpsellWarning, match="scarce sees the day and the stock only at each"):
        table = um.solve(DAILY.constrained(Scarce())).to_frame()
    assert not table["discount_shirt"][table["stock"] <= 5].any() and table["discount_shirt"].any()


def test_a_season_too_large_for_its_rules_is_refused_before_they_are_asked_much():
    class Counted(uf.ReviewPeriods):
        calls = 0

        def allows(self, memory, offer):
            Counted.calls += 1
            return super().allows(memory, offer)

    season = um.load_problem(SEASONS / "shop-60-days.toml")
    with pytest.raises(um.TooLargeError, match="--review-days"):
        um.solve(season.constrained(uf.PriceLadder(range(79, 179, 10)), Counted([8, 15])))
    assert Counted.calls < 1000


@pytest.mark.parametrize("keenness", [[0.7, 0.9, 0.8, 0.5, 0.9], [0.7, 0.9, 0.3, 0.2, 0.8]])
def test_continuous_prices_beat_a_ladder_where_products_switch_at_an_atom(keenness):
    segments = [
        {"share": 0.15, "distribution": "sample", "prices": [70, 80, 80, 90]},
        {"share": 0.85, "distribution": "exponential", "scale": 53},
    ]
    buyers = [{"distribution": "exponential", "scale": 60}]
    regular = [
        {"name": f"p{k}", "price": 25, "visits_per_day": 3, "segments": buyers}
        | {"overlap": [[keen, 1 - keen]]}
        for k, keen in enumerate(keenness)
    ]
    promotional = {"stock": 3, "visits_per_day": 0.8, "segments": segments}
    problem = um.Problem(days=4, review_days=1, promotional=promotional, regular=regular)
    ladder = problem.constrained(uf.PriceLadder(range(50, 250, 10)))
    assert um.solve(problem).expected_revenue >= um.solve(ladder).expected_revenue


def test_a_remembered_price_on_a_real_stock_gets_a_shorter_grid():
    free = um.load_problem(SEASONS / "shop-28-days.toml").replace(review_days=14)
    problem = free.replace(regular=free.regular[:1]).constrained(uf.MarkdownOnly())
    solution, stepped = um.solve(problem), um.solve(problem, price_step=4)
    assert "default grid has only" in solution.warnings[0] and not stepped.warnings
    assert solution.audit().status == "holds"
    unruled = um.solve(problem.replace(constraints=()))
    assert stepped.expected_revenue <= solution.expected_revenue < unruled.expected_revenue
