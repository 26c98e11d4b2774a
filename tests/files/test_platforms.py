"""One simulated shop, exported as each platform would, and cut as exports are."""

import warnings

import numpy as np
import pandas as pd
import pytest

import upsell_mdp as um
from upsell_mdp.tables.baskets import read_orders
from upsell_mdp.tables.histories import Request
from upsell_mdp.tables.period_sales import read_sales
from upsell_mdp.tables.vocabulary import ORDER_LAYOUTS

START = pd.Timestamp("2026-03-16")


def simulated(seed, days=10, orders=25):
    """Lines of orders placed from 07:00 to 23:00: a mug, tea, or both."""
    rng = np.random.default_rng(seed)
    day = np.repeat(np.arange(days), rng.poisson(orders, days))
    at = START + pd.to_timedelta(
        np.sort(day * 86_400 + rng.integers(25_200, 82_800, len(day))), "s"
    )
    each, kind = (
        pd.DataFrame({"order": 1000 * seed + np.arange(len(day)), "at": at}),
        rng.random(len(day)),
    )
    mugs = each.assign(
        product="Mug", price=11.0 + 2 * (day % 4), quantity=rng.integers(1, 4, len(day))
    )
    tea = each.assign(product="Tea", price=4.5, quantity=1)
    return (
        pd.concat([tea[kind > 0.4], mugs[kind < 0.7]])
        .sort_index(kind="stable")
        .reset_index(drop=True)
    )


def plain(lines):
    return lines.drop(columns="at").assign(date=lines["at"].dt.date)


def read(table, reader=read_orders, name="Mug", **request):
    """The history as plain values, the warnings as one text, the history, and the account."""
    with warnings.catch_warnings(record=True, action="always") as seen:
        history, reading = reader(table, Request([name], **request))
    rows = np.c_[history.day, history.price, history.units, np.nan_to_num(history.offers)]
    return rows.tolist(), " ".join(str(w.message) for w in seen), history, reading


SOLD = simulated(1)
CLEAN = read(plain(SOLD))[0]
ALL = pd.concat(
    [SOLD.assign(off=False), simulated(2, orders=2).assign(off=True)], ignore_index=True
)
ORDER, AT, NAME, PRICE, UNITS, OFF = (ALL[c] for c in [*SOLD, "off"])
FIRST, LISTED = ~ORDER.duplicated(), PRICE.where(NAME != "Mug", 20.0)
TAKEN_OFF = (LISTED - PRICE) * UNITS


def status(sold, unsold):
    return OFF.map({False: sold, True: unsold})


MAGENTO = pd.DataFrame(
    {
        **{"order_id": ORDER, "parent_item_id": "NULL", "created_at": AT, "name": NAME},
        **{"sku": NAME.str.upper() + "-01", "qty_ordered": UNITS, "price": LISTED},
        **{"discount_amount": TAKEN_OFF, "qty_canceled": UNITS * OFF, "qty_refunded": 0},
    }
)
EXPORTS = {
    "Shopify": {
        **{"Name": "#" + ORDER.astype(str), "Financial Status": np.where(FIRST, "paid", None)},
        "Discount Amount": TAKEN_OFF.groupby(ORDER).transform("sum").where(FIRST),
        **{"Created at": AT.astype(str) + " -0500", "Lineitem quantity": UNITS},
        **{"Lineitem name": NAME, "Lineitem price": LISTED, "Lineitem compare at price": 30},
        **{"Cancelled at": AT.where(OFF & FIRST), "Id": 7, "Lineitem discount": TAKEN_OFF},
        **{"Receipt Number": ALL.index, "Fulfillment Status": "unfulfilled"},
    },
    "WooCommerce": {
        **{"Order Number": ORDER, "Order Status": status("wc-processing", "wc-on-hold")},
        **{"Order Date": AT, "SKU": "x", "Item #": 1, "Item Name": NAME, "Item Cost": PRICE},
        **{"Quantity (- Refund)": UNITS, "Discount Amount": 3},
    },
    "Etsy": pd.DataFrame(
        {
            **{"Sale Date": AT.dt.strftime("%m/%d/%y"), "Item Name": NAME, "Quantity": UNITS},
            **{"Price": 2 * PRICE, "Transaction ID": ALL.index, "Order ID": ORDER},
            "Discount Amount": (PRICE * UNITS).groupby(ORDER).transform("sum").where(FIRST, 0),
        }
    )[~OFF],
    "Amazon": {
        **{"amazon-order-id": ORDER, "purchase-date": AT, "product-name": NAME, "sku": "x"},
        "order-status": "Shipped - Delivered to Buyer",
        **{"item-status": status("Shipped", "Cancelled"), "quantity": UNITS},
        **{"item-price": LISTED * UNITS, "item-promotion-discount": -TAKEN_OFF},
    },
    "Odoo": {
        **{
            "Order Reference": ("S" + ORDER.astype(str)).where(FIRST),
            "Order Date": AT.where(FIRST),
        },
        "Status": status("Sales Order", "Quotation Sent").where(FIRST),
        **{"Order Lines/Product": "[A-" + NAME.str[0] + "] " + NAME, "Order Lines/Quantity": UNITS},
        **{
            "Order Lines/Unit Price": LISTED,
            "Order Lines/Discount (%)": 100 - 100 * PRICE / LISTED,
        },
    },
    "Magento": pd.concat([MAGENTO, MAGENTO.assign(parent_item_id=5, price=0)]).sort_index(),
    "Square": {
        **{"Date": AT.dt.date, "Time": AT.dt.time, "Item": NAME, "Qty": UNITS, "Count": 1},
        **{"Gross Sales": LISTED * UNITS, "Discounts": -TAKEN_OFF, "Net Sales": PRICE * UNITS},
        **{"Transaction ID": ORDER, "Event Type": status("Payment", "Refund")},
    },
    "Toast": {
        **{"Location": "Main St", "Order Id": 1300000015700000000 + ORDER, "Order #": ORDER % 100},
        **{"Order Date": AT.dt.strftime("%m/%d/%y %I:%M %p"), "Item Id": 7, "Menu Item": NAME},
        **{"Gross Price": LISTED * UNITS, "Discount": TAKEN_OFF, "Net Price": PRICE * UNITS},
        **{"Qty": 1.0 * UNITS, "Tax": 0.0, "Void?": status("false", "true")},
    },
}


@pytest.mark.parametrize("name", [layout.name for layout in ORDER_LAYOUTS])
def test_each_platform_gives_the_plain_history_and_is_named(tmp_path, name):
    (table := pd.DataFrame(EXPORTS[name])).to_csv(path := tmp_path / "export.csv", index=False)
    for source in table, path:
        rows, said, _, reading = read(source)
        assert rows == CLEAN and f"The layout is {name}'s." in reading.notes
        assert '"Discount Amount"' in said if name == "Etsy" else not said


def test_a_product_goes_by_its_code_and_a_part_is_no_product():
    assert read(EXPORTS["Magento"], name="MUG-01")[0] == CLEAN
    parts = MAGENTO.assign(parent_item_id=5, price=0, name=NAME + "-Blue")
    assert read(pd.concat([MAGENTO, parts]), name="Mug-Blue")[0] == CLEAN  # by the SKU they share
    with pytest.raises(um.InputError, match="only a part of other lines"):
        read(pd.concat([MAGENTO, parts.assign(sku=parts["name"])]), name="Mug-Blue")


def test_an_unknown_status_counts_and_is_listed():
    table = plain(SOLD).assign(status=["Lost"] * 3 + ["Held up"] + ["Paid"] * (len(SOLD) - 4))
    rows, said, *_ = read(table)
    assert rows == CLEAN and '"Lost" (3 rows), "Held up" (1 row).' in said


def test_every_column_of_statuses_counts_unless_the_user_declines():
    table = plain(ALL).assign(
        **{"Order Status": "open", "Payment Status": status("paid", "unpaid")}
    )
    assert read(table)[0] == CLEAN
    assert read(table, columns={"status": None})[0] == read(plain(ALL))[0] != CLEAN


@pytest.mark.parametrize("discount", [TAKEN_OFF, LISTED - PRICE, -TAKEN_OFF])
def test_a_discount_in_money_may_be_for_the_line_or_for_a_unit(discount):
    table = plain(ALL).assign(price=LISTED, Rebate=discount)[~OFF]
    assert read(table, columns={"discount": "Rebate"})[0] == CLEAN


def test_suggested_cures_are_the_right_ones():
    with pytest.raises(um.InputError, match='--column "order=Order ID"'):
        read(
            plain(SOLD)
            .assign(x=SOLD.index)
            .iloc[:, ::-1]
            .rename(columns={"x": "Transaction ID", "order": "Order ID"})
        )
    with pytest.raises(um.InputError, match='--column "product=Range"'):
        read(plain(SOLD).assign(Range=SOLD["product"], product="x"))
    with pytest.raises(um.InputError, match="discount of a whole order"):
        read(pd.DataFrame(EXPORTS["Shopify"]), columns={"discount": "Discount Amount"})
    assert "Give it as --orders" in read(pd.DataFrame(EXPORTS["Shopify"]), read_sales)[1]


UTC = SOLD["at"] + pd.Timedelta(hours=7)


@pytest.mark.parametrize(
    "times",
    [
        UTC.dt.strftime("%FT%T+00:00"),
        UTC.dt.strftime("%F %T"),
        UTC.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata").astype(str),
        UTC.dt.tz_localize("UTC"),
        UTC.dt.as_unit("s").astype("int64"),
    ],
    ids=["ISO", "no zone", "another zone", "timestamps", "Unix"],
)
def test_times_in_another_zone(times):
    table = plain(SOLD).assign(date=times)
    assert read(table, time_zone="America/Los_Angeles")[:2] == (CLEAN, "")
    assert "--time-zone" in read(table)[1]


@pytest.mark.parametrize("times", [SOLD["at"], SOLD["at"].dt.normalize().dt.tz_localize("UTC")])
def test_a_zone_that_has_nothing_to_convert_is_named_as_unused(times):
    rows, said, *_ = read(plain(SOLD).assign(date=times), time_zone="America/Chicago")
    assert rows == CLEAN and "--time-zone is not used" in said


@pytest.mark.parametrize("hour", [8.5, 13, 17])
@pytest.mark.parametrize("apart", [False, True])
def test_a_day_that_the_export_cuts_is_left_out(hour, apart):
    today = START + pd.Timedelta(days=9)
    cut = SOLD[SOLD["at"] < today + pd.Timedelta(hours=hour)]
    table = plain(cut).assign(
        **{"time" if apart else "date": cut["at"].dt.time if apart else cut["at"]}
    )
    rows, said, history, _ = read(table, under_way=True)
    assert rows == read(plain(SOLD[SOLD["at"] < today]), under_way=True)[0] and "today" in said
    sold = cut.query("product == 'Mug' and at >= @today")["quantity"].sum()
    assert history.partial_units.tolist() == [sold]
    assert history.extent[1] + 1 == today.toordinal()


def test_a_first_day_that_the_export_cuts_is_left_out_of_a_fit():
    cut = SOLD[SOLD["at"] > START + pd.Timedelta(hours=18)]
    whole = SOLD[SOLD["at"] > START + pd.Timedelta(days=1)]
    assert read(cut.rename(columns={"at": "date"}))[0] == read(plain(whole))[0]


def test_whole_days_are_seldom_taken_for_cut_ones():
    tables = (simulated(seed, 6, [3, 10, 40][seed % 3]) for seed in range(30))
    assert not any(
        read(t.rename(columns={"at": "date"}), under_way=True)[1].count("today") for t in tables
    )


def test_a_quiet_last_day_without_times_gets_a_warning():
    cut = SOLD[SOLD["at"] < START + pd.Timedelta(days=9, hours=9)]
    assert "only a part of it" in read(plain(cut), under_way=True)[1]


WEEKS = pd.DataFrame(
    {"week": pd.date_range(START, periods=6, freq="7D"), "price": [8, 9] * 3, "units": 70}
)
WHOLE = read(WEEKS, read_sales)[0]


def week(days, units):
    return pd.DataFrame({"week": [START + pd.Timedelta(days=days)], "price": 8, "units": units})


@pytest.mark.parametrize("days", range(1, 7))
def test_short_weeks_at_the_ends_are_left_out(days):
    rows, said, history, _ = read(pd.concat([week(-days, 10 * days), WEEKS]), read_sales)
    assert (rows, said) == (WHOLE, "")
    ending = pd.concat([WEEKS, week(35 + days, 10 * days)])
    ending = ending.assign(week=ending["week"] + pd.Timedelta(days=6))
    rows, _, history, _ = read(
        ending.rename(columns={"week": "Week ending"}), read_sales, under_way=True
    )
    assert rows == WHOLE and history.extent[1] + 7 == START.toordinal() + 42 + days
    assert history.partial_units.tolist() == [10 * days]


@pytest.mark.parametrize("days", [2, 5])
def test_a_week_in_two_rows_is_one(days):
    split = pd.concat([WEEKS.assign(units=[70, 70, 40, 70, 70, 70]), week(14 + days, 30)])
    assert read(split, read_sales)[0] == WHOLE


@pytest.mark.parametrize("end", [0, 5])
def test_a_short_week_that_its_date_does_not_show_gets_a_warning(end):
    table = WEEKS.assign(units=np.where(WEEKS.index == end, 20, 70))
    assert "It counts as a whole week" in read(table, read_sales)[1]


def test_visits_that_count_buyers_are_not_traffic():
    rows, said, *_ = read(WEEKS.assign(VISITS=61), read_sales)
    assert rows == WHOLE and '"VISITS" is ignored' in said
    for table, columns in (WEEKS.assign(VISITS=90), {}), (WEEKS.assign(x=70), {"visits": "x"}):
        assert not np.isnan(read(table, read_sales, columns=columns)[2].offers).any()


@pytest.mark.parametrize("heading", ["brand", "Maker"])
def test_a_product_is_found_in_any_column_or_asked_about(heading):
    table = pd.concat([WEEKS.assign(**{heading: "Acme"}), WEEKS.assign(**{heading: "Zest"})])
    assert read(table, read_sales, "acme")[:2] == (WHOLE, "")
    with pytest.raises(um.InputError, match=f'"product={heading}" --promotional "Acme"'):
        read(table, read_sales, "Acmee")
    assert 'no column has "Mug"' in read(table.drop(columns=heading), read_sales)[1]


@pytest.mark.parametrize("heading", ["Remaining Inventory", "ending_stock", "Units left"])
def test_weeks_without_stock_are_not_weeks_without_demand(heading):
    table = WEEKS.assign(units=[70] * 4 + [0, 0], **{heading: [210, 140, 70, 0, 0, 0]})
    rows, _, history, _ = read(table, read_sales)
    assert rows == WHOLE[:4] and history.sold_out.tolist() == [False, False, False, True]


@pytest.mark.parametrize("moves", [False, True])
def test_a_bulk_rate_is_not_a_change_of_price(moves):
    mugs = SOLD.query("product == 'Mug'")
    is_bulk = (mugs["order"] % 3 == 0) | (mugs["at"].dt.day == 22)
    listed = plain(mugs).assign(
        price=mugs["price"] if moves else 5.0, quantity=np.where(is_bulk, 24, 2)
    )
    rows, said, *_ = read(listed.assign(price=(listed["price"] * (1 - 0.15 * is_bulk)).round(2)))
    assert "the price follows the quantity" in said and "24 or more units paid about 15%" in said
    assert (rows, "") == read(listed)[:2]


def test_taken_with_counts_orders():
    has_tea = SOLD["order"].isin(SOLD.query("product == 'Tea'")["order"])
    both = SOLD.index[has_tea & (SOLD["product"] == "Mug")]
    table = plain(SOLD).assign(quantity=SOLD["quantity"].mask(SOLD.index == both[0], 400))
    shown = um.fit(orders=table, promotional="Mug", stock=50, days=7)
    assert (
        f"{len(both) / (SOLD['product'] == 'Tea').sum():.1%}"
        in str(shown).partition("Taken with")[2]
    )


def test_a_stock_under_an_unknown_heading_is_asked_about():
    table = WEEKS.assign(units=[70] * 4 + [0, 0], EOH=[210, 140, 70, 0, 0, 0], feature=[0, 1] * 3)
    said = read(table, read_sales)[1]
    assert '--column "stock=EOH"' in said and "feature" not in said


@pytest.mark.parametrize("no", [None, "No", "Not cancelled", 0, "0000-00-00 00:00:00"])
def test_only_a_yes_or_a_date_cancels(no):
    table = plain(ALL).assign(Cancelled=status(no, "2026-04-01"), **{"Order Count": 1})
    assert read(table)[:2] == (CLEAN, "")
