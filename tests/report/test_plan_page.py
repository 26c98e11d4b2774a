"""The pages of a plan and of a fit of many products."""

import re
import subprocess
import sys
import warnings
from dataclasses import replace
from html import unescape

import pandas as pd
import pytest

import upsell_mdp as um
from tests.report.problems import DISSIMILAR, small_shop


def planned(sales, stock):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", um.UpsellWarning)
        return um.plan(sales=sales, products=stock, days=28)


@pytest.fixture(scope="module")
def plan():
    sales, stock = small_shop([f"item {k}" for k in range(23)])
    more = pd.DataFrame({"product": ["<i>bad", "new"], "stock": ["many", 5], "list_price": 20})
    return planned(sales, pd.concat([stock, more]))


@pytest.fixture
def page(tmp_path):
    def written(result):
        um.write_page(result, tmp_path / "page.html")
        return (tmp_path / "page.html").read_text("utf-8").partition("<body>")[2]

    return written


def words(html):
    return " ".join(unescape(re.sub("<[^>]*>", " ", html)).split())


def section(html, name):
    return re.search(f'<section id="{name}">(.*?)</section>', html, re.S)[1]


def test_it_opens_with_the_decision_and_its_dates(plan, page):
    html, sheet = page(plan), plan.to_frame()
    top = words(html.partition("</header>")[0])
    assert 10 < plan.changes < 23 and f"Cut {plan.changes} of 25 prices." in top
    assert "from 16 Mar 2026 to 12 Apr 2026" in top and "Plan again on 23 Mar" in top
    assert f"Expected gain {sheet['gain'].sum():,.0f} " in top
    assert f"leftovers {sheet['leftover'].sum():,.0f} of {plan.stock:,} units" in top
    order = re.findall('<section id="(.*?)"', html)
    assert order == ["changes", "paths", "unusable", "warnings", "last-week", "read"]
    largest = sheet[sheet["new_price"] < sheet["current_price"]].nlargest(10, "gain")
    assert re.findall(r"item \d+", section(html, "changes")) == list(largest["product"])


def test_every_product_has_its_path(plan, page):
    paths, shown = section(page(plan), "paths"), {}
    for name, cells in re.findall("<tr><th>([^<]*)<td>(.*)", paths):
        steps = re.findall(r"colspan=(\d+)>([^<]*)", cells)
        shown[name] = [price for span, price in steps for _ in range(int(span))]
    expected = plan.price_paths.map("{:.2f}".format).replace("nan", "sold out")
    assert shown == expected.T.to_dict("list") and len(shown) == 24
    assert "16 Mar 23 Mar 30 Mar 6 Apr" in words(paths)


def test_warnings_and_unusable_rows_are_counted_as_they_are_listed(plan, page):
    html = page(plan)
    assert section(html, "warnings").count('class="note"') == len(plan.warnings) > 1
    assert f"1 row not priced {len(plan.warnings)} warnings" in words(html)
    assert f"<i>bad {plan.unusable['cause'][0]}" in words(section(html, "unusable"))
    assert "warning" not in words(page(replace(plan, warnings=())))


def test_offers_are_shown_if_there_are_any(plan, page):
    offer = {"after": "tea", "product": "item 1", "price": 20, "discount": 4, "offer_price": 16}
    html = page(replace(plan, offers=pd.DataFrame([offer])))
    assert words(section(html, "offers")).endswith("tea item 1 20.00 4.00 16.00")


def test_last_week_is_on_the_plan_and_on_its_fit(plan, page):
    week = plan.fit.last_week()
    missed = (week["sold"] - week["forecast"]).abs().sum() / week["sold"].sum()
    for result in plan, plan.fit:
        text = words(section(page(result), "last-week"))
        assert f"forecast {week['forecast'].sum():,.0f} units" in text
        assert f"{week['sold'].sum():,.0f} sold" in text and f"add up to {missed:.0%} of" in text
    own = plan.fit.product_table().loc["item 3"]
    assert f"item 3 20.00 200 {own['units']:,.0f} " in words(page(plan.fit))


def test_a_plan_without_dates_changes_or_a_test_still_has_a_page(page):
    sales = pd.DataFrame({"day": range(1, 8), "product": "a", "price": 20, "units": 10})
    plan = planned(sales, pd.DataFrame({"product": ["a"], "stock": [3]}))
    gone = plan.price_paths * [1, 1, float("nan"), float("nan")]
    text = words(page(replace(plan, price_paths=gone, fit=replace(plan.fit, backtest=None))))
    assert "Hold every price. Plan again on day 8" in text and "Forecast: not tested" in text
    assert "20.00 sold out 0" in text and not re.search(r"\bnan\b|None", text)


def test_what_has_no_page_is_refused(plan, tmp_path):
    with pytest.raises(um.InputError, match="use write_report"):
        um.write_page(DISSIMILAR, tmp_path / "page.html")
    with pytest.raises(um.InputError, match=r"ends in \.html"):
        um.write_page(plan, tmp_path / "page.csv")


def test_the_builder_does_not_import_matplotlib():
    code = "import sys, upsell_mdp.retail.page; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_longer_test_of_the_forecast_is_not_called_last_week(page):
    sales, stock = small_shop(["mug"])
    alone = planned(sales, stock)
    days, text = alone.fit.backtest.days, words(page(alone))
    assert days > 7 and "last week" not in text.lower()
    assert f"Last {days} days: " in text and f"How well the last {days} days would" in text
