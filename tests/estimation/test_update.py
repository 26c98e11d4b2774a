"""The morning update."""

import numpy as np
import pandas as pd
import pytest

import upsell_mdp as um
from tests.estimation.shops import WEEK, Shop

MUG = {"name": "mug", "stock": 60, "segments": [{"distribution": "exponential", "scale": 20}]}
SEASON = um.Problem(
    days=10,
    promotional=MUG | {"visits_per_day": [5, 5, 5, 5, 30, 30, 30, 5, 5, 5]},
    constraints={"price_ladder": [10, 15, 20, 25, 30, 40, 50]},
)


def sales(units, price=20):
    dates = pd.date_range("2026-03-02", periods=len(units))
    return pd.DataFrame({"date": dates, "price": price, "units": units})


def test_the_first_morning_gives_the_forecasts_terms():
    today = um.update(SEASON)
    assert today.traffic == pytest.approx(1) and (today.stock, today.days_left) == (60, 10)
    assert today.value == pytest.approx(um.solve(SEASON.replace(review_days=1)).expected_revenue)


def test_brisk_sales_raise_the_traffic_and_the_price():
    today = um.update(SEASON, sales=sales([4, 3, 5, 4, 22]))
    assert (today.stock, today.days_left, today.sold) == (22, 5, 38)
    assert today.expected == pytest.approx(50 / np.e)
    assert today.traffic_interval[0] < 38 / today.expected < today.traffic_interval[1]
    assert 1.6 < today.traffic < 38 / today.expected  # it stays a little toward the forecast
    forecast = um.solve(SEASON.replace(review_days=1))
    assert today.decision.price > forecast.decide(days_left=5, stock=22).price


def test_order_lines_tell_the_level_of_a_shop_with_upsells():
    shop = Shop.random(2, visits=30)
    shop.week = WEEK
    forecast = shop.season(traffic=0.5, review_days=7)
    today = um.update(forecast, orders=shop.orders(0, 21), stock=30)
    assert today.traffic == pytest.approx(2, rel=0.15) and today.days_left == 7
    assert set(today.decision.discounts) == {"item 0", "item 1"}


def test_a_rule_remembers_the_prices_so_far():
    brisk, markdown = sales([6, 8, 9, 7], [25, 25, 20, 20]), {"markdown_only": True}
    assert um.update(SEASON, sales=brisk).decision.price > 20
    bounded = SEASON.replace(constraints=markdown | {"price_ladder": [10, 20, 25, 40]})
    assert um.update(bounded, sales=brisk).decision.price == 20
    assert um.update(bounded, sales=brisk, memory={"markdown_only": 25}).decision.price == 25


def test_the_season_is_found_in_a_longer_table():
    table = sales([50] * 12 + [2, 2])
    with pytest.raises(um.InputError, match=r"day 14 of a season of 10.*--start"):
        um.update(SEASON, sales=table)
    for options in {"start": "2026-03-14"}, {"days_left": 8}:
        with pytest.warns(um.UpsellWarning, match="12 days of the table lie before 2026-03-14"):
            today = um.update(SEASON, sales=table, **options)
        assert (today.stock, today.days_left) == (56, 8)
    with pytest.raises(um.InputError, match="100 units sold, of a stock of 60"):
        um.update(SEASON, sales=table.head(2))
    with pytest.raises(um.InputError, match="If none has sold yet"):
        um.update(SEASON, orders=table.assign(order=1, product="tea"))


def test_the_command_says_when_the_stock_is_gone(cli):
    um.save_problem(SEASON, "shop.toml")
    sales([30, 30]).to_csv("sales.csv", index=False)
    today = cli("update", "shop.toml", "--sales", "sales.csv", "--json")
    assert (today["stock"], today["price"], today["read"][0]["rows"]) == (0, None, 2)
    assert "0 units and 8 days" in cli("update", "shop.toml", "--sales", "sales.csv").stdout


def test_today_follows_the_tables_last_day_even_if_that_is_left_out():
    for table in sales([9, 9, 9, -1]), sales([12, 12, 0, 0], [20, 20, None, None]):
        assert um.update(SEASON, sales=table).days_left == 6


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (sales([2, 2]), {"days_left": 5}, "lacks 3 days"),
        (sales([2, 2]), {"start": "2026-03-01"}, "lacks 1 day"),
        (sales([2, 2]).assign(stock=[40, 38]), {}, "stock of 38, but .* is 56"),
    ],
)
def test_a_table_at_odds_with_the_season_gets_a_warning(table, options, words):
    with pytest.warns(um.UpsellWarning, match=words):
        um.update(SEASON, sales=table, **options)
