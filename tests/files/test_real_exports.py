"""What real exports hold besides sales, added to one simulated shop."""

import numpy as np
import pandas as pd
import pytest

from tests.files.test_platforms import (
    ALL,
    CLEAN,
    EXPORTS,
    MAGENTO,
    OFF,
    SOLD,
    START,
    UTC,
    plain,
    read,
    simulated,
    status,
)
from upsell_mdp import InputError, UpsellWarning
from upsell_mdp.files import keep_copy
from upsell_mdp.tables.baskets import read_orders
from upsell_mdp.tables.histories import Request
from upsell_mdp.tables.period_sales import read_sales
from upsell_mdp.tables.writing import write_table

LINES = plain(SOLD)
IS_MUG, IS_FIRST = LINES["product"] == "Mug", ~LINES["order"].duplicated()
VALUE = LINES["price"] * LINES["quantity"]
ORDER_VALUE = VALUE.groupby(LINES["order"]).transform("sum")


def shopify(lines, **more):
    headings = {"order": "Name", "date": "Created at", "product": "Lineitem name"}
    headings |= {"price": "Lineitem price", "quantity": "Lineitem quantity"}
    return lines.assign(**more).rename(columns=headings)


@pytest.mark.parametrize("heading", ["product", "Artikelnummer"])
def test_codes_are_text(tmp_path, heading):
    codes = np.where(IS_MUG, "00555", np.where(LINES.index % 2, "0123", "123"))
    table = LINES.assign(product=codes).rename(columns={"product": heading})
    table.to_csv(path := tmp_path / "a.csv", index=False)
    history = read(path, name="00555", regular=["0123", "123"])[2]
    assert (history.products, history.regular) == (("00555",), ("0123", "123"))


def test_a_code_that_was_saved_as_a_decimal_is_the_same_code():
    assert read(LINES.assign(product=np.where(IS_MUG, "555.0", "7.0")), name="555")[0] == CLEAN


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_long_order_numbers_beside_a_blank_and_binary_text(tmp_path, kind):
    order = pd.array([*(2**60 + LINES["order"]), None], "Int64")
    table = pd.concat([LINES, LINES.tail(1)], ignore_index=True).assign(order=order)
    path = tmp_path / "a"
    if kind == "csv":
        table.to_csv(path, index=False)
    else:
        pa, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
        stored = pa.Table.from_pandas(table.assign(product=table["product"].map(str.encode)))
        parquet.write_table(stored.replace_schema_metadata(), path)
    assert read(path)[0] == CLEAN
    with pytest.raises(InputError, match="lost their last digits"):
        read(table.astype({"order": float}))


@pytest.mark.parametrize(
    "unsold", ["Shipped - Returned to Seller", "Shipped - Rejected by Buyer", "VOIDED_BY_MANAGER"]
)
def test_a_return_counts_anywhere_in_a_status(unsold):
    sold = np.where(ALL.index % 2, "Shipped - Delivered", "Shipped (partially refunded)")
    assert read(plain(ALL).assign(status=np.where(OFF, unsold, sold)))[:2] == (CLEAN, "")


def test_amazons_pending_orders_count_and_magentos_refunded_units_do_not():
    assert read(pd.DataFrame(EXPORTS["Amazon"] | {"order-status": "Pending"}))[0] == CLEAN
    more = MAGENTO.assign(qty_ordered=2 * MAGENTO["qty_ordered"], qty_refunded=ALL["quantity"])
    assert read(more.assign(discount_amount=2 * more["discount_amount"]))[0] == CLEAN


def test_odoos_technical_discount_is_a_percentage():
    technical = {"Order Lines/Discount (%)": "order_line/discount"}
    assert read(pd.DataFrame(EXPORTS["Odoo"]).rename(columns=technical))[:2] == (CLEAN, "")


@pytest.mark.parametrize(
    ("more", "cure"),
    [
        ({"Returned?": status("N", "Y")}, "cancelled"),
        ({"refund_date": status(None, "2026-05-01")}, "cancelled"),
        ({"Void reason": status(None, "voided")}, "cancelled"),
        ({"Stage": status("done", "cancelled")}, "status"),
    ],
)
def test_an_ignored_mark_of_refunds_is_named_with_a_cure_that_works(more, cure):
    table, (heading,) = plain(ALL).assign(**more), more
    assert f'--column "{cure}={heading}"' in read(table)[1]
    assert read(table, columns={cure: heading})[:2] == (CLEAN, "")


def test_harmless_columns_get_no_warning():
    more = {"Refunded Amount": 0.0, "Returning customer": "yes", "Returnable": "yes", "Tax": 0}
    more |= {"Unit": "EUR", "Shipping": 4.95, "Total": ORDER_VALUE + 4.95, "Total visits": 900}
    assert read(LINES.assign(**more))[:2] == (CLEAN, "")
    for total in VALUE, ORDER_VALUE, ORDER_VALUE.where(IS_FIRST):
        assert read(LINES.assign(Total=total))[:2] == (CLEAN, "")


@pytest.mark.parametrize("total", [0.8 * VALUE, 1.2 * VALUE, 0.8 * ORDER_VALUE.where(IS_FIRST)])
def test_a_total_that_the_lines_do_not_add_up_to_is_named(total):
    assert 'do not add up to "Total"' in read(LINES.assign(Total=total))[1]


def test_currencies_are_not_mixed():
    table = plain(ALL).assign(currency=status("EUR", "GBP").where(~ALL["order"].duplicated()))
    with pytest.raises(InputError, match=r'"EUR", "GBP".*--currency EUR'):
        read(table)
    assert read(table, currency="eur")[:2] == (CLEAN, "")
    with pytest.raises(InputError, match='no prices in "USD"'):
        read(table, currency="USD")
    assert "several currencies" in read(table.rename(columns={"currency": "Devise"}))[1]
    assert "--currency is not used" in read(LINES, currency="EUR")[1]


def test_free_shipping_and_tips_leave_the_goods_their_price():
    free = shopify(LINES, **{"Discount Amount": 4.95, "Subtotal": ORDER_VALUE.where(IS_FIRST)})
    assert read(free)[:2] == (CLEAN, "")
    doubled = LINES.assign(price=2 * LINES["price"], **{"Discount Amount": ORDER_VALUE})
    tips = doubled[IS_FIRST].assign(product="Tip", price=10, quantity=1)
    for subtotal in ORDER_VALUE, ORDER_VALUE + 10:
        rows, _, history, _ = read(shopify(pd.concat([doubled, tips]), Subtotal=subtotal))
        assert rows == CLEAN and history.last_price == 2 * history.shelf[-1]


def test_tax_is_in_the_price_or_is_said_not_to_be():
    taxed = MAGENTO.assign(price=MAGENTO["price"] / 1.2, price_incl_tax=MAGENTO["price"])
    shown = taxed.assign(discount_tax_compensation_amount=taxed["discount_amount"] / 6)
    assert read(shown)[:2] == (CLEAN, "")
    assert "are before tax" in read(taxed)[1]
    assert read(taxed, columns={"price": "price_incl_tax"})[:2] == (CLEAN, "")
    woo = pd.DataFrame(EXPORTS["WooCommerce"] | {"Order Total Tax Amount": 2.5})
    assert 'has tax in "Order Total Tax Amount"' in read(woo)[1]


def test_a_sku_identifies_a_product_under_any_name():
    table = LINES.assign(
        product=LINES["product"].mask(IS_MUG & (LINES.index % 4 == 0), "Mug - -"),
        SKU=LINES["product"].str.upper().add("-1").mask(LINES.index % 7 == 1),
    )
    for name in "Mug", "mug - -", "MUG-1":
        assert read(table, name=name)[:2] == (CLEAN, "")


def test_sizes_are_pooled_by_a_pattern_and_the_error_says_how():
    sized = "Mug - " + pd.Series(np.resize(["S", "M", "L"], len(LINES)))
    table = LINES.assign(product=LINES["product"].mask(IS_MUG, sized))
    assert read(table, name="mug*")[:2] == (CLEAN, "")
    with pytest.raises(InputError, match=r'--promotional "Mug\*".*"style"'):
        read(table)


def test_the_store_without_a_name_can_be_chosen():
    till = plain(simulated(2)).assign(store="High Street")
    history = read(pd.concat([LINES, till]), store="")[2]
    own = history.rows(history.store == history.chosen_store)
    assert history.stores[history.chosen_store] == ""
    assert own.units.sum() == LINES["quantity"][IS_MUG].sum()


def test_a_rate_that_comes_and_goes_is_a_promotion():
    mugs = LINES[IS_MUG].assign(price=12.0, quantity=1)
    is_on = mugs["date"] >= (START + pd.Timedelta(days=6)).date()
    is_pair = is_on & (mugs["order"] % 5 < 3)
    _, said, history, _ = read(mugs.assign(price=12 - 6 * is_pair, quantity=1 + is_pair))
    assert history.price.tolist() == [12] * 6 + [6] * 4 and "promotion" in said


def test_an_add_on_is_no_audience():
    cover = LINES[IS_FIRST & (LINES["order"] % 3 > 0)].assign(product="Protection", price=0.98)
    assert read(pd.concat([LINES, cover]))[:2] == (CLEAN, "")


def test_sales_that_stop_long_before_the_export_get_their_last_date():
    later = LINES[~IS_MUG].assign(date=LINES["date"] + pd.Timedelta(days=10))
    rows, said, *_ = read(pd.concat([LINES, later]))
    assert rows == CLEAN and '"Mug" on 2026-03-25' in said


def test_a_zones_abbreviation_is_read_or_refused():
    times = (UTC - pd.Timedelta(hours=8)).dt.strftime("%F %T PST")
    assert read(LINES.assign(date=times), time_zone="America/Los_Angeles")[:2] == (CLEAN, "")
    with pytest.raises(InputError, match="zone that is not known"):
        read(LINES.assign(date=times.str.replace("PST", "IST")), time_zone="UTC")


@pytest.mark.parametrize("seed", range(3))
def test_a_range_has_the_same_rows_from_order_lines_as_from_their_sums(seed):
    rng = np.random.default_rng(seed)
    product, day = np.indices((30, 40)).reshape(2, -1)
    price = rng.choice([10.0, 12, 16], (30, 5))[product, day // 8]
    sold = rng.poisson(rng.lognormal(-1, 1.5, 30)[product] * (price / 12) ** -2)
    lines = pd.DataFrame({"day": day + 1, "product": np.char.add("p", product.astype(str))})
    lines = lines.assign(price=price).loc[np.repeat(lines.index, sold)].reset_index(drop=True)
    lines = lines.assign(
        order=rng.integers(20, size=len(lines)), quantity=rng.integers(1, 4, len(lines))
    )
    lines = pd.concat([lines, lines.iloc[::2].assign(product="Tea", price=3.0, quantity=1)])
    added = lines.groupby(["product", "day"]).agg(price=("price", "max"), units=("quantity", "sum"))
    request = Request([*(f"p{k}" for k in range(30)), "new"], is_list=True)
    with pytest.warns(UpsellWarning, match='has no sale of .*"new"'):
        one, other = read_orders(lines, request)[0], read_sales(added, request)[0]
    for name in "product", "day", "audience", "price", "units":
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
    assert one.units.sum() == lines.query("product != 'Tea'")["quantity"].sum()
    assert (one.units == 0).any() and np.isnan(one.last_price[-1]) and not one.regular


def test_in_a_range_only_buyers_with_a_discount_stay_apart():
    has_tea = LINES["order"].isin(LINES["order"][~IS_MUG])
    mugs = LINES.assign(price=LINES["price"].mask(IS_MUG & has_tea, 0.8 * LINES["price"]))
    cups = LINES[IS_MUG].assign(product="Cup")
    history, _ = read_orders(pd.concat([mugs, cups]), Request(["Cup", "Mug"]))
    buyers = history.rows(history.audience > 0)
    assert history.regular == ("Tea",) and set(buyers.product) == {1}
    assert buyers.price == pytest.approx(0.8 * buyers.shelf)
    assert (
        history.shelf[history.audience == 0].tolist()
        == [11, 13, 15, 17, 11, 13, 15, 17, 11, 13] * 2
    )


@pytest.mark.parametrize("reader", [read_orders, read_sales])
def test_a_table_with_nothing_left_names_the_product(reader):
    for table in LINES.assign(price=0), LINES.assign(quantity=-1, store="A", Note="x"):
        with pytest.raises(InputError, match=r'has no (paid sale of|row with).* "Mug"'):
            read(table, reader)


def test_a_sheet_with_accents_opens_in_excel(tmp_path):
    write_table(pd.DataFrame({"product": ["Café"]}), path := tmp_path / "sheet.csv")
    assert path.read_bytes().splitlines() == [b"\xef\xbb\xbfproduct", "Café".encode()]


def test_a_workbook_on_a_full_disk_is_an_error_that_loses_nothing(tmp_path, monkeypatch):
    pytest.importorskip("openpyxl")

    def full(*_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "sheet.xlsx").write_text("mine")
    monkeypatch.setattr("pathlib.Path.write_bytes", full)
    with pytest.raises(InputError, match="cannot be written: No space left"):
        write_table(pd.DataFrame({"price": [1]}), path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["mine"]


def test_copies_of_a_file_never_replace_each_other(tmp_path):
    path = tmp_path / "fit.toml"
    assert keep_copy(path) is None
    for text in "first", "second":
        path.write_text(text)
        keep_copy(path)
    assert [(tmp_path / f"fit.{k}.toml").read_text() for k in (1, 2)] == ["first", "second"]


def test_pooled_sizes_add_their_stock_and_sell_out_together():
    table = pd.DataFrame({"day": [1, 1, 2, 2], "product": ["Tee S", "Tee M"] * 2, "price": 20})
    table = table.assign(units=[2, 3, 0, 1], stock=[0, 4, 0, 3], sold_out=[1, 0, 1, 0])
    _, said, history, _ = read(table, read_sales, "Tee*")
    assert (history.units.tolist(), history.last_stock.tolist(), said) == ([5, 1], [3], "")
    assert not history.sold_out.any()


@pytest.mark.parametrize(
    ("more", "cure"),
    [
        ({"IsRefunded": status("false", "true")}, "cancelled"),
        ({"Deleted": status(0, 1)}, "cancelled"),
        ({"Remboursé": status("non", "oui")}, "cancelled"),
        ({"Stage": status("Delivered", "Returned to sender")}, "status"),
        ({"Payment": status("captured", "failed")}, "status"),
        ({"Estado": status("Pagado", "Anulado")}, "status"),
    ],
)
def test_other_spellings_of_a_refund_are_named_with_a_cure_that_works(more, cure):
    table, (heading,) = plain(ALL).assign(**more), more
    assert f'--column "{cure}={heading}"' in read(table)[1]
    assert read(table, columns={cure: heading})[0] == CLEAN


@pytest.mark.parametrize(
    ("table", "name", "heading"),
    [
        (LINES.assign(price=LINES["price"] + 2, Rabatt=2), "discount", "Rabatt"),
        (LINES.assign(price=2 * LINES["price"], LineDiscountPct=50), "discount", "LineDiscountPct"),
        (LINES.rename(columns={"quantity": "Line Item Qty"}), "quantity", "Line Item Qty"),
        (
            pd.DataFrame(EXPORTS["Odoo"]).rename(columns=lambda c: c.replace("ount (%)", ".%")),
            "discount",
            "Order Lines/Disc.%",
        ),
    ],
)
def test_a_discount_or_a_quantity_under_an_unknown_heading_is_named(table, name, heading):
    assert f'--column "{name}={heading}"' in read(table)[1]
    assert read(table, columns={name: heading})[:2] == (CLEAN, "")
    assert not read(table, columns={name: None})[1]


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ({"Ccy": status("THB", "MYR")}, "several currencies"),
        ({"Paid in": status("EUR", "GBP").mask(ALL.index == 0, "ISK")}, "several currencies"),
        ({"TaxAmount": 1.5}, 'has tax in "TaxAmount"'),
        ({"Montant TVA": 1.5}, 'has tax in "Montant TVA"'),
        ({"price_incl_vat": 1.2 * ALL["price"]}, 'has tax in "price_incl_vat"'),
    ],
)
def test_other_spellings_of_currencies_and_tax_are_named(more, said):
    assert said in read(plain(ALL).assign(**more))[1]


def test_harmless_words_get_no_warning():
    more = {"Customer": np.resize(["New", "Returning"], len(LINES)), "Qty on hand": 40}
    more |= {"Discount code": "10", "Currency rate": np.resize([1.1, 1.2], len(LINES))}
    assert read(LINES.assign(**more))[:2] == (CLEAN, "")


@pytest.mark.parametrize("guarded", ["'{}", '="{}"'])
def test_a_guarded_code_is_the_same_code(guarded):
    codes = [guarded.format(each) for each in np.where(IS_MUG, "00555", "555")]
    assert read(LINES.assign(product=codes), name="00555")[0] == CLEAN


def test_codes_that_a_spreadsheet_rounded_join_no_products_or_orders(tmp_path):
    table = pd.concat([LINES.assign(SKU="4.01235E+12"), LINES.head(1).assign(SKU="A", price=0)])
    assert read(table.assign(product=[*LINES["product"], "Bag"]))[0] == CLEAN
    LINES.assign(order="1.30000E+15").to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match="lost their last digits"):
        read(path)


def test_a_workbook_shows_the_zeros_of_a_code(tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        LINES.assign(product=555).to_excel(book, index=False)
        for row in LINES.index[IS_MUG]:
            book.book.active.cell(
                row + 2, 1 + LINES.columns.get_loc("product")
            ).number_format = "00000"
    assert read(path, name="00555")[0] == CLEAN


def test_a_few_weeks_of_slow_products_are_weeks_and_a_foreign_list_is_named():
    week, product = np.indices((3, 6)).reshape(2, -1)
    date = START + pd.to_timedelta(7 * week, "D")
    table = pd.DataFrame({"date": date, "product": product, "price": 9, "units": 3})
    assert read_sales(table, Request(list("012345"), is_list=True))[0].span == 7
    with pytest.raises(InputError, match='none of the stock list\'s products, such as "a"'):
        read_sales(table, Request(["a", "b"], is_list=True))


def test_an_add_on_that_goes_only_with_the_product_is_no_audience():
    wrap = LINES[IS_MUG & (LINES["order"] % 5 < 3)].assign(product="Gift wrap", price=2, quantity=1)
    assert read(pd.concat([LINES, wrap]))[:2] == (CLEAN, "")
