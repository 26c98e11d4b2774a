"""Stock lists, platforms' exports of products, and the files that take prices back. All made up."""

import numpy as np
import pandas as pd
import pytest

from upsell_mdp import InputError, UpsellWarning
from upsell_mdp.tables.histories import Request
from upsell_mdp.tables.period_sales import read_sales
from upsell_mdp.tables.stock_list import (
    price_import,
    read_stock_list,
    read_stocks,
    write_price_import,
)

SHOPIFY = """\
Handle,Title,Body (HTML),Type,Published,Option1 Name,Option1 Value,Variant SKU,\
Variant Inventory Qty,Variant Price,Variant Compare At Price,Image Src,Cost per item,Status
tee,Tee,<p>Soft</p>,Shirts,true,Size,08,'0011,4,20.00,25.00,a.jpg,6,active
tee,,,,,,10,'0012,5,20.00,25.00,,6,
tee,,,,,,12,'0013,-1,20.00,25.00,,6,
tee,,,,,,,,,,,b.jpg,,
mug,+Mug,,Kitchen,false,Title,Default Title,,7,12.00,,,,active
jam,Jam,,Food,true,Size,Small,J1,3,4.00,,,,active
jam,,,,,,Large,J2,2,7.00,,,,
old,Old hat,,Hats,false,Title,Default Title,H,9,30.00,,,,draft
"""
WOOCOMMERCE = """\
ID,Type,SKU,Name,Published,Date sale price starts,Date sale price ends,In stock?,Stock,\
Sale price,Regular price,Categories,Parent
10,variable,tee,Tee,1,,,1,,,,Shirts,
11,variation,tee-s,Tee - S,1,,,1,4,20,25,,tee
12,variation,tee-m,Tee - M,1,,,1,5,20,25,,tee
20,variable,,Cap,1,,,1,6,,,Hats,
21,variation,,Cap - Red,1,,,1,parent,,15,,id:20
22,variation,,Cap - Blue,1,,,1,parent,,15,,id:20
30,simple,007,Mug,1,,,1,7,,12,Kitchen,
40,"simple, virtual",,Lesson,1,,,1,,,50,,
50,simple,,Vase,1,2026-01-01,2026-01-31,1,2,8,10,Kitchen,
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        (path := tmp_path / "stock.csv").write_text(text, encoding="utf-8")
        return read_stock_list(path)

    return read


def prices(listed):
    columns = ["stock", "list_price", "current_price", "category"]
    return {name: tuple(row) for name, row in listed.items[columns].iterrows()}


def test_the_rows_of_a_style_are_one_product_also_in_the_sales(read):
    listed = read(
        "Name,SKU,style,On hand,list_price,Price,category,min_price\n"
        "Tee S,01,Tee,4,25,20,Shirts,9\nTee M,02,tee,5,25,20,,11\nMug,1,,7,12,12,,\n"
    )
    assert prices(listed) == {"Tee": (9, 25, 20, "Shirts"), "Mug": (7, 12, 12, "")}
    assert listed.items["min_price"]["Tee"] == 11 and listed.items["salvage"].isna().all()
    sales = pd.DataFrame({"day": 1, "sku": ["01", "02", "1"], "price": 20, "units": [1, 2, 4]})
    history, _ = read_sales(sales, Request(listed.names, is_list=True))
    assert (history.products, history.units.tolist()) == (("Tee", "Mug"), [3, 4])


def test_a_style_with_two_prices_never_rises(read):
    with pytest.warns(UpsellWarning, match='"Tee" differ in price'):
        listed = read("product,style,stock,list_price,price\nS,Tee,1,25,20\nM,Tee,1,30,24\n")
    assert prices(listed) == {"Tee": (2, 30, 20, "")}


def test_every_unusable_row_has_its_cause_and_stops_no_other(read):
    wrong = "".join(f"p{k},many,5\n" for k in range(50))
    listed = read(f"product,stock,price\nMug,3,5\nmug,1,5\n,9,5\nHat,2.5,5\nCap,1,-5\n{wrong}")
    assert listed.items.index.tolist() == ["Mug"] and len(listed.unusable) == 54
    assert [each.cause for each in listed.unusable[:4]] == [
        'row 3, column "product": "mug" is in row 2 too.',
        'row 4, column "product": is empty.',
        'row 5, column "stock": must be 0, 1, 2, ..., and is 2.5 for "Hat".',
        'row 6, column "price": cannot be negative, and is -5.',
    ]
    assert listed.unusable[-1] == ("p49", 56, 'row 56, column "stock": "many" is not a number.')
    with pytest.raises(InputError, match=r"stock\.csv: row 3"):
        listed.require_usable()


@pytest.mark.parametrize("total", [",Total,12", ",Grand total:,99", ",,12", "Total,,12"])
def test_a_row_of_totals_is_no_product(read, total):
    listed = read(f"note,product,stock\n,Mug,3\n,Cap,4\n,Hats total,7\n,Colgate Total,5\n{total}\n")
    assert listed.items["stock"].to_dict() == {"Mug": 3, "Cap": 4, "Colgate Total": 5}
    assert not listed.unusable and "2 rows left out: totals." in listed.reading.notes


def test_codes_keep_their_zeros(tmp_path):
    (path := tmp_path / "sheet.csv").write_text("product,stock,price\n0123,1,9.5\n123,2,\n")
    assert read_stocks(path, "price") == {"0123": {"stock": 1, "price": 9.5}, "123": {"stock": 2}}


PRESENT = {
    "Handle": "URL handle",
    "Variant SKU": "SKU",
    "Variant Inventory Qty": "Inventory quantity",
    "Variant Compare At Price": "Compare-at price",
    "Variant Price": "Price",
}


@pytest.mark.parametrize("renamed", [{}, PRESENT], ids=["former", "present"])
def test_shopify(read, tmp_path, renamed):
    def headed(text):
        for old, new in renamed.items():
            text = text.replace(old, new)
        return text

    listed = read(headed(SHOPIFY))
    assert prices(listed) == {
        "Tee": (9, 25, 20, "Shirts"),
        "+Mug": (7, 12, 12, "Kitchen"),
        "Jam - Small": (3, 4, 4, "Food"),
        "Jam - Large": (2, 7, 7, "Food"),
    }
    assert set(listed.names["Tee"]) == {"Tee", "0011", "0012", "Tee - 08", "Tee - 10"}
    assert [each.product for each in listed.unusable] == ["Tee - 12", "Old hat"]
    with pytest.warns(UpsellWarning, match="2 rows left out"):
        listed.require_usable()

    write_price_import(listed, {"Tee": 17.99, "+Mug": 9, "Jam - Small": 4}, tmp_path / "new.csv")
    assert (tmp_path / "new.csv").read_text() == headed(
        "Handle,Title,Published,Option1 Name,Option1 Value,Variant Price,"
        "Variant Compare At Price,Status\n"
        "tee,Tee,true,Size,08,17.99,25.0,active\n"
        "tee,,,,10,17.99,25.0,\n"
        "tee,,,,12,20.0,25.0,\n"
        "mug,+Mug,false,Title,Default Title,9.0,12.0,active\n"
    )


def test_woocommerce(read):
    listed = read(WOOCOMMERCE.replace("0,variable", "0.0,variable") + "Total,,,,,,,,24,,,,\n")
    assert prices(listed) == {
        "Tee": (9, 25, 20, "Shirts"),
        "Cap": (6, 15, 15, "Hats"),
        "Mug": (7, 12, 12, "Kitchen"),
    }
    lesson, vase = listed.unusable
    assert "is not tracked" in lesson.cause and "certain dates" in vase.cause
    assert price_import(listed, {"Tee": 25, "Cap": 15, "Mug": 9.99}).to_csv(index=False).split(
        "\n"
    ) == ["ID,Sale price,Regular price,Parent", "11,,25.0,tee", "12,,25.0,tee", "30,9.99,12.0,", ""]


def test_a_wrong_import_is_not_written(read):
    for given, message in ({"Vase": 5}, "cannot be priced"), ({"Mug": np.nan}, "above 0"):
        with pytest.raises(InputError, match=message):
            price_import(read(WOOCOMMERCE), given)
    with pytest.raises(InputError, match="is not Shopify's or WooCommerce's"):
        price_import(read("product,stock\nMug,1\n"), {"Mug": 5})
    with pytest.raises(InputError, match='"Tee - 12" has no price'):
        price_import(read(SHOPIFY.replace("-1,20.00", "1,")), {"Tee": 5})
