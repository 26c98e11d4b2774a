"""`upsell-mdp plan`, and the files that it writes. The shops are simulated."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import upsell_mdp as um
from tests.plan.test_plan import EXAMPLES, SALES, STOCK

LINE = "plan", "--sales", "sales.csv", "--products", "stock.csv", "--days", 14
SHOPIFY = """\
Handle,Title,Option1 Name,Option1 Value,Variant SKU,Variant Inventory Qty,Variant Price,\
Variant Compare At Price,Status
linen,Linen dress,Size,S,L1,400,89.00,,active
linen,,,M,L2,400,89.00,,
wrap,Wrap dress,Title,Default Title,W,1,79.00,,active
maxi,Maxi dress,Size,S,M1,900,99.00,,active
maxi,,,M,M2,900,,,
"""


@pytest.fixture
def shop(cli):
    shutil.copy(EXAMPLES / "shop-sales.csv", "sales.csv")
    STOCK.head(3).to_csv("stock.csv")
    return cli


def test_the_example_needs_no_files(cli):
    found = cli("plan", "--example", "--until", "2026-08-09", "--json", "--report", "plan.html")
    assert (found["start"], found["days"], len(found["prices"])) == ("2026-07-27", 14, 24)
    cuts = [each for each in found["products"] if each["new_price"] < each["current_price"]]
    assert 0 < found["changes"] == len(cuts) and found["gain"] > 0
    assert found["offers"] == found["unusable"] == [] and len(found["warnings"]) <= 4
    assert "Swimsuit" in Path("plan.html").read_text()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--out", "stock.csv"], "already uses that file"),
        (["--out", "./sales.csv"], "already uses that file"),
        (["--products", "a-import.csv", "--out", "a.csv"], "already uses that file"),
        (["--out", "prices.txt"], "must end in .csv"),
        (["--report", "plan.pdf"], ".html"),
        (["--example"], "brings its own tables"),
    ],
)
def test_a_refusal_comes_before_anything_is_written(shop, more, message):
    shutil.copy("stock.csv", "a-import.csv")
    before = {each: each.read_bytes() for each in Path().iterdir()}
    assert message in shop(*LINE, *more, code=2).stderr
    assert {each: each.read_bytes() for each in Path().iterdir()} == before


def test_python_does_not_write_over_an_input_either(shop):
    plan = um.plan(sales="sales.csv", products="stock.csv", days=7)
    with pytest.raises(um.InputError, match="was made from that file"):
        plan.write("stock.csv")


def test_last_weeks_sheet_is_kept_and_its_offers_are_withdrawn(shop):
    Path("prices.csv").write_text("approved")
    Path("prices-offers.csv").write_text("old offers")
    assert "kept as prices.1.csv" in shop(*LINE, "--out", "prices.csv").stderr
    assert Path("prices.1.csv").read_text() == "approved" and pd.read_csv("prices-offers.csv").empty
    assert "kept as" not in shop(*LINE, "--out", "prices.csv").stderr  # it is the same again


def test_names_stay_text(shop):
    names = {"Linen dress": "=1+1", "Wrap dress": "007", "Shirt dress": "Café"}
    SALES.replace(names).to_csv("sales.csv", index=False)
    STOCK.head(3).rename(names).to_csv("stock.csv")
    shop(*LINE, "--out", "prices.csv")
    assert pd.read_csv("prices.csv")["product"].tolist() == ["'=1+1", "007", "Café"]


def test_shopify_gets_a_file_of_the_prices_that_change(shop):
    Path("stock.csv").write_text(SHOPIFY)
    shop(*LINE, "--markdowns", "20,50", "--ending", ".99", "--out", "prices.csv")
    assert Path("prices-import.csv").read_text().splitlines()[1:] == [
        "linen,Linen dress,Size,S,43.99,89.0,active",
        "linen,,,M,43.99,89.0,",
    ]
    sheet = pd.read_csv("prices.csv", index_col="product")
    assert sheet["skus"].tolist() == ["L1, L2", "W", "M1", "M2"]
    assert list(sheet["note"].dropna().index) == ["Maxi dress - S", "Maxi dress - M"]


def test_buyers_who_are_keener_on_price_get_an_offer(cli):
    rng, lines = np.random.default_rng(0), []
    for day in range(60):
        price, discount = [30, 24][day // 3 % 2], [0, 3, 6][day % 3]
        lines += [(f"{day}-{k}", day, "Belt", price) for k in range(rng.poisson(300 / price))]
        for order in (f"{day}+{k}" for k in range(40)):
            lines.append((order, day, "Jeans", 70))
            if rng.random() < 0.5 * (18 / (price - discount)) ** 6:
                lines.append((order, day, "Belt", price - discount))
    pd.DataFrame(lines, columns=["order", "day", "product", "price"]).to_csv("o.csv", index=False)
    Path("stock.csv").write_text("product,stock,current_price,salvage\nBelt,900,30,12\n")
    line = "plan --orders o.csv --products stock.csv --days 14 --out prices.csv --json"
    found = cli(*line.split())
    (offer,) = found["offers"]
    assert (offer["after"], offer["product"], found["start"]) == ("Jeans", "Belt", None)
    assert offer["offer_price"] == found["prices"]["Belt"] - offer["discount"] < offer["price"]
    assert pd.read_csv("prices-offers.csv").to_dict("records") == [offer]


def test_the_program_ends_without_collecting_and_loses_nothing_that_was_written(tmp_path):
    script = """
import atexit, gc
atexit.register(lambda: print("frozen", gc.get_freeze_count() > 0))
from upsell_mdp.cli.main import main
log = open("log.txt", "w")
log.write("never closed")
main(["--version"])
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed.endswith("frozen True\n")
    assert (tmp_path / "log.txt").read_text() == "never closed"
