"""Sales and order lines, simulated in the layouts of shops' systems, read as the plain table is."""

import warnings

import numpy as np
import pandas as pd
import pytest

import upsell_mdp as um
from tests.estimation.shops import Shop
from upsell_mdp.tables.baskets import read_orders
from upsell_mdp.tables.histories import Request
from upsell_mdp.tables.period_sales import read_sales

ORDERS = Shop.random(2, visits=30).orders(0, 14)
ORDER, DATE, PRODUCT, PRICE = (ORDERS[name] for name in ("order", "date", "product", "price"))
FIRSTS = ORDERS.drop_duplicates("order")
CANCELLED = ORDERS.assign(order=-1 - ORDER, status=np.where(ORDER.duplicated(), "", "Cancelled"))
WEEKS = pd.DataFrame(
    {"date": pd.date_range("2025-12-01", periods=8, freq="7D"), "price": [8, 10] * 4, "units": 70}
)


def read(reader, table, **columns):
    """The history as plain values, and the warnings as one text."""
    with warnings.catch_warnings(record=True, action="always") as seen:
        history, _ = reader(table, Request(["mug"], columns=columns))
    rows = np.c_[history.day, history.price, history.units, np.nan_to_num(history.offers)]
    return (history.span, history.products, history.regular, rows.tolist()), " ".join(
        str(w.message) for w in seen
    )


EXPORTS = {
    "Shopify": {
        "Name": "#" + ORDER.astype(str),
        "Created at": DATE,
        "Lineitem name": PRODUCT,
        "Lineitem price": PRICE,
        "Lineitem discount": 0,
        "Discount Amount": 0,
        "Receipt Number": None,
    },
    "Square": {
        "Date": DATE,
        "SKU": "x",
        "Item": PRODUCT,
        "Gross Sales": PRICE + 1,
        "Discounts": "-$1.00",
        "Net Sales": PRICE,
        "Transaction ID": ORDER,
    },
    "a name beside a code": ORDERS.assign(product="x", Description=PRODUCT),
    "rivals that say nothing": {
        **{"Receipt": None, "Invoice": ORDER, "Order Time": "9:30", "Order Date": DATE},
        **{"product": PRODUCT, "price": PRICE},
    },
    "shipping": pd.concat([ORDERS, FIRSTS.assign(product="Shipping fee", price=99)]),
    "a return in brackets": pd.concat([ORDERS, FIRSTS.head(1).assign(price="($4.50)")]),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_of_order_lines(name):
    assert read(read_orders, pd.DataFrame(EXPORTS[name])) == read(read_orders, ORDERS)


def test_cancelled_orders_are_left_out_and_repeated_lines_are_named():
    history, said = read(read_orders, pd.concat([ORDERS, CANCELLED]))
    assert history == read(read_orders, ORDERS)[0] and "cancelled or failed" in said
    assert "exports overlap" in read(read_orders, pd.concat([ORDERS, ORDERS]))[1]


WEEKLY = {
    "a holiday": WEEKS.assign(date=WEEKS["date"] + pd.to_timedelta(1 * (WEEKS.index == 4), "D")),
    "periods": WEEKS.assign(date=WEEKS["date"].dt.to_period("W")),
    "years and weeks": WEEKS.drop(columns="date").join(WEEKS["date"].dt.isocalendar().iloc[:, :2]),
    "an unnamed index": WEEKS.set_index("date").rename_axis(None),
    "two rows": WEEKS.head(2),
    "one row": WEEKS.head(1).rename(columns={"date": "Week starting"}),
}


@pytest.mark.parametrize("name", WEEKLY)
def test_weeks_are_not_taken_for_days(name):
    (span, _, _, rows), said = read(read_sales, WEEKLY[name])
    assert (span, rows, said) == (7, read(read_sales, WEEKS)[0][3][: len(WEEKLY[name])], "")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (WEEKS.iloc[::2], "14 days apart"),
        (WEEKS.assign(date=pd.date_range("2020", periods=8, freq="QS")), "91 days apart"),
        (WEEKS.drop(columns="date").assign(week=[1] * 4 + [2] * 4, day=[1, 2, 3, 4] * 2), "again"),
        (WEEKS.assign(date=None), '"date" is empty'),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_times_that_are_neither_days_nor_weeks_are_refused(table, message):
    with pytest.raises(um.InputError, match=message):
        read(read_sales, table)


def test_a_discount_is_asked_about_and_a_chosen_column_wins():
    listed = WEEKS.assign(price=10, Markdown=["20%", None] * 4, Takings=70 * WEEKS["price"])
    assert '--column "discount=Markdown"' in read(read_sales, listed)[1]
    for columns in {"discount": "Markdown"}, {"amount": "Takings", "discount": None}:
        assert read(read_sales, listed, **columns) == read(read_sales, WEEKS)


def test_a_column_may_say_which_days_sold_out():
    history, _ = read_sales(WEEKS.assign(**{"Sold out": ["yes", None] * 4}), Request())
    assert history.sold_out.tolist() == [True, False] * 4


def test_a_stray_date_is_not_passed_over():
    assert (
        "check the dates"
        in read(
            read_sales, WEEKS.replace({"date": {WEEKS["date"][0]: pd.Timestamp("2015-12-07")}})
        )[1]
    )
