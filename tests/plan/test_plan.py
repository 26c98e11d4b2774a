"""`plan` on simulated shops, against a plain recursion and on awkward stock lists."""

import datetime as dt
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import stats

import upsell_mdp as um
from tests.benchmarks.clearance_world import World
from upsell_mdp.model.constraint import combined_limits

EXAMPLES = files("upsell_mdp.examples")
SALES = pd.read_csv(EXAMPLES / "shop-sales.csv")
STOCK = pd.read_csv(EXAMPLES / "shop-stock.csv").head(6).set_index("product")
ESTIMATES = ["units_this_week", "leftover", "leftover_if_held", "gain"]


def planned(stock=STOCK, template=None, **options):
    options = {"sales": SALES, "days": 21, "markdowns": [20, 30, 50]} | options
    return um.plan(template, products=stock.reset_index(), **options)


def changed(product="Linen dress", **cells):
    stock = STOCK.astype(object)
    for column, cell in cells.items():
        stock.loc[product, column] = cell
    return stock


def by_recursion(item):
    """The best opening price, and what it and holding today's price each bring."""
    table, y, k = item.segments[0], np.arange(item.stock + 1), item.demand_noise**-2
    prices = np.array(table.prices)
    visits = np.broadcast_to(item.visits_per_day, 21).reshape(3, 7).sum(axis=1)
    # By the last price and the stock: the revenue and the leftovers from here on.
    held = np.array([item.salvage * y, y])
    best = np.array([held] * len(prices))
    for week in visits[::-1]:
        options = []
        for price, accept, later in zip(prices, table.accept, best, strict=True):
            moves = stats.nbinom.pmf(y[:, None] - y, k, k / (k + week * accept))
            moves[:, 0] += 1 - moves.sum(axis=1)
            sold = y - moves @ y
            options.append([price * sold + moves @ later[0], moves @ later[1], sold])
        held = np.array([price * sold + moves @ held[0], moves @ held[1]])  # at the top rung
        options = np.array(options)
        choices = [options[: rung + 1, 0].argmax(axis=0) for rung in range(len(prices))]
        best = np.array([options[each, :2, y].T for each in choices])
    rung = choices[-1][-1]
    revenue, leftover, units = options[rung, :, -1]
    return prices[rung], revenue, [units, leftover, held[1, -1], revenue - held[0, -1]]


def test_the_sheet_has_what_a_plain_recursion_gives():
    plan = planned(STOCK.assign(stock=[90, 60, 3, 45, 30, 99]), ending=0.99)
    sheet, revenues = plan.to_frame().set_index("product"), []
    for item in plan.problem.items:
        price, revenue, estimates = by_recursion(item)
        revenues.append(revenue)
        assert plan.prices[item.name] == sheet["new_price"][item.name] == price
        assert sheet.loc[item.name, ESTIMATES].tolist() == pytest.approx(estimates, abs=0.051)
    assert plan.expected_revenue == pytest.approx(sum(revenues))
    assert 0 < plan.changes == (sheet["new_price"] < STOCK["current_price"]).sum() < 6
    assert (plan.stock, plan.gain) == (327, pytest.approx(sheet["gain"].sum()))
    assert plan.prices == um.solve(plan.problem).opening.prices
    assert list(plan.stock_paths) == [1, 8, 15, 22] and list(plan.price_paths) == [1, 8, 15]
    assert (plan.price_paths.diff(axis=1).fillna(0) <= 0).all(axis=None)
    first_week = plan.stock_paths[1] - plan.stock_paths[8]
    assert first_week.tolist() == pytest.approx(sheet["units_this_week"].tolist(), abs=0.051)


def test_a_large_stock_on_its_grid_is_close_to_the_exact_answer():
    plan = planned(STOCK.head(2).assign(stock=[600, 900]), sales=SALES.eval("units = 8 * units"))
    prices, revenues, _ = zip(*map(by_recursion, plan.problem.items), strict=True)
    assert tuple(plan.prices.values()) == prices
    assert plan.expected_revenue == pytest.approx(sum(revenues), rel=1e-3)


def test_new_prices_are_markdowns_with_the_ending_and_never_rise():
    today = [89, 61.5, 30, 120, 59, 75]  # off the ladder, below it, and above the list price
    stock = STOCK.assign(stock=900, current_price=today, min_price=[0, 0, 0, 0, 45, 99])
    plan = planned(stock, ending=0.99)
    ladders = [combined_limits(each.constraints).ladder for each in plan.problem.items]
    assert ladders[:2] == [(43.99, 61.99, 70.99, 89), (38.99, 54.99, 61.5)]
    assert list(plan.prices.values()) == [43.99, 38.99, 30, 48.99, 46.99, 75]


def test_every_product_in_stock_has_a_price():
    stock = changed(stock=40_000)
    stock.loc["Wrap dress", "stock"] = 0
    stock.loc["New"] = ["Dresses", 300, 50, None, 0]
    stock.loc["Unsold"] = ["Other", 30, 20, 20, 0]
    unsold = pd.DataFrame({"date": SALES["date"].unique(), "product": "Unsold", "price": 20})
    plan = planned(stock, sales=pd.concat([SALES, unsold.assign(units=0)]))
    sheet = plan.to_frame().set_index("product")
    assert list(plan.prices) == list(stock.index) and plan.unusable.empty
    assert (plan.prices["Linen dress"], plan.prices["New"]) == (44.5, 25)
    assert sheet.loc["Wrap dress", ["new_price", "note"]].tolist() == [79, "Sold out."]
    assert sheet["rests_on"]["New"].startswith("the category's sales")
    assert planned(STOCK.assign(stock=0)).prices == STOCK["current_price"].to_dict()


def test_bad_rows_keep_their_prices_and_stop_no_other():
    wrong = pd.DataFrame(
        [
            ("Blank", None, 10, '"stock": is empty'),
            ("Oversold", -2, 10, "must be 0, 1, 2"),
            ("Half", 2.5, 10, "must be 0, 1, 2"),
            ("Barcode", 4006381333931, 10, "at most 1,000,000"),
            ("Unsettled", 5, "tbd", '"tbd" is not a number'),
            ("Linen dress", 5, 10, "is in row 1 too"),
            (None, 5, 10, '"product": is empty'),
        ],
        columns=["product", "stock", "current_price", "cause"],
    ).set_index("product")
    plan = planned(pd.concat([STOCK, wrong.drop(columns="cause")]))
    kept = dict.fromkeys(["Blank", "Oversold", "Half", "Barcode"], 10)
    assert plan.prices == planned().prices | kept
    pairs = zip(wrong["cause"], plan.unusable["cause"], strict=True)
    assert all(cause in listed for cause, listed in pairs)
    assert sum("No new price is set for 7 rows" in each for each in plan.warnings) == 1


def test_no_price_is_made_up_for_a_product_that_never_had_one():
    plan = planned(changed("New", stock=50))
    assert list(plan.prices) == list(STOCK.index)
    assert plan.unusable["product"].tolist() == ["New"] and "list_price" in plan.unusable.cause[0]


def test_a_product_that_cannot_be_solved_keeps_its_price():
    plan = planned(changed(stock=900), {"constraints": {"min_price": 70}})
    assert plan.unusable["product"].tolist() == ["Shirt dress", "Sundress"]
    assert plan.unusable["cause"].str.startswith("It could not be solved.").all()
    assert (plan.prices["Linen dress"], plan.prices["Sundress"]) == (71.2, 59)


class Faulty(um.Constraint):
    def allows(self, memory, offer):
        return 1 / (offer.price - 59) != 0


def test_a_rule_that_fails_for_one_product_stops_no_other():
    plan = planned(STOCK.tail(2), {"constraints": [Faulty()]})
    assert plan.unusable["product"].tolist() == ["Sundress"] and "zero" in plan.unusable.cause[0]
    assert plan.price_paths.index.tolist() == ["Slip dress"]


def test_a_price_is_held_where_a_cut_gains_nothing():
    monday = SALES.assign(date=pd.to_datetime(SALES["date"]))
    days = pd.concat([monday.assign(date=monday["date"] + pd.Timedelta(days=k)) for k in range(7)])
    days.loc[days["date"].dt.day_of_week == 6, "units"] = 0
    plan = planned(sales=days, start="2026-08-02", days=1)  # a Sunday, when the shop is shut
    assert plan.prices == STOCK["current_price"].to_dict()


def test_a_product_that_sold_out_does_not_pass_for_fading_demand():
    is_after = SALES["product"].isin(STOCK.index[1:4]) & (SALES["date"] > "2026-06-15")
    stock = STOCK.assign(stock=[150, 0, 0, 0, 50, 200])
    listed = planned(stock, sales=SALES.assign(units=SALES["units"].mask(is_after, 0)))
    assert listed.to_frame().equals(planned(stock, sales=SALES[~is_after]).to_frame())
    assert not [each for each in listed.warnings if "Nothing sold" in each or "ran out" in each]


def test_a_stock_list_with_last_weeks_prices_gets_a_warning():
    week = pd.DataFrame({"date": "2026-07-27", "product": STOCK.index, "units": 9})
    sales = pd.concat([SALES, week.assign(price=[62.3, 79, 69, 99, 59, 75])])
    assert sum("62.30" in each for each in planned(sales=sales).warnings) == 1
    updated = planned(changed(current_price=62.3), sales=sales)
    assert not [each for each in updated.warnings if "current_price" in each]


def test_coupons_do_not_pass_for_markdowns_that_failed():
    world = World(21, 150)
    world.past *= 0  # no price ever moved, and a few weeks had many coupons
    fit = um.fit(sales=world.history(), products=world.products(world.stock, 0), days=56)
    units = [
        fit.product_table(dict(zip(world.names, world.list * x, strict=True))) for x in (1, 0.8)
    ]
    assert units[1]["units"].sum() > 1.3 * units[0]["units"].sum()  # in truth, 1.6 times


def test_the_season_ends_on_a_date():
    plan = planned(days=None, until="2026-08-16")
    assert (plan.start, plan.until) == (dt.date(2026, 7, 27), dt.date(2026, 8, 16))
    assert plan.to_frame().equals(planned().to_frame())


def test_any_backend_of_joblib_gives_the_same_sheet():
    with parallel_config("threading", n_jobs=2):
        sheet = planned().to_frame()
    assert sheet.equals(planned().to_frame())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"orders": SALES}, "either --sales TABLE or --orders"),
        ({"promotional": "Sundress"}, "does not take promotional"),
        ({"days": None}, "--days N"),
        ({"markdowns": [0.2, 0.3]}, "percentages"),
    ],
)
def test_what_cannot_be_planned_is_refused(options, message):
    with pytest.raises(um.InputError, match=message):
        planned(**options)


def test_a_list_without_a_usable_row_is_refused_with_the_causes():
    with pytest.raises(um.InputError, match='row 6, column "stock": "few" is not a number'):
        planned(STOCK.assign(stock="few"))


def test_a_price_that_is_below_its_floor_already_is_held_with_a_warning():
    with pytest.warns(um.UpsellWarning) as caught:
        plan = planned(changed(current_price=60, min_price=70).head(2))
    said = [str(each.message) for each in caught if "min_price" in str(each.message)]
    assert said == ["The price of Linen dress is below its min_price already, and is not raised."]
    assert plan.prices["Linen dress"] == 60


def test_a_style_with_too_many_units_stops_no_other():
    stock = STOCK.head(4).assign(stock=[50, 10**9, 600_000, 600_000], style=["a", "a", "b", "b"])
    with pytest.warns(um.UpsellWarning):
        plan = planned(stock)
    assert list(plan.unusable["product"]) == list(stock.index[1:])
    assert "must add up to at most 1,000,000 in a style" in plan.unusable["cause"][1]
    assert plan.stock == 50
