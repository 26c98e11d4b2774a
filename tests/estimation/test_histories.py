"""Histories with fading demand, several stores and promotions. The samples are simulated."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import upsell_mdp as um
from tests.estimation.shops import Shop
from tests.outside import DATA, needs_data

SAMPLES = Path(__file__).parent / "samples"
STORES, FEATURE = (pd.read_csv(SAMPLES / f"{name}.csv") for name in ("stores", "feature"))
MARKDOWNS = np.repeat([60, 48, 36, 30], 21)
FADING = 0.25 ** ((np.arange(84) + 0.5) / 84)
INSEPARABLE = "cannot be told from the effect of price"


def fit(**options):
    return um.fit(**{"stock": 100_000, "days": 84} | options)


def units(result, prices):
    return result.demand(prices)["units_per_day"].to_numpy()


def factors(result):
    return result.effects().set_index("name")["factor"]


def said(result, words):
    return any(words in text for text in result.warnings)


def history(prices, traffic):
    """Daily sales, of which a share of exp(-(price / 45) ** 2) of the `traffic` buys."""
    sold = np.random.default_rng(0).poisson(traffic * np.exp(-((prices / 45) ** 2)))
    return pd.DataFrame({"day": 1 + np.arange(len(prices)), "price": prices, "units": sold})


def test_markdowns_tell_fading_from_price_and_the_season_repeats_or_continues():
    table = history(MARKDOWNS, 2000 * FADING)
    repeats, continues = fit(sales=table, season="repeats"), fit(sales=table)
    accepted = np.exp(-((np.array([30, 60]) / 45) ** 2))
    assert units(repeats, [30, 60]) == pytest.approx(2000 * FADING.mean() * accepted, rel=0.06)
    visits = np.array(repeats.problem.promotional.visits_per_day)
    assert visits / visits.mean() == pytest.approx(FADING / FADING.mean(), rel=0.08)
    ahead = continues.course()["fitted"].to_numpy()[84:]
    assert ahead[0] * units(continues, 30) == pytest.approx(500 * accepted[0], rel=0.06)
    assert 0.25 < ahead[-1] / ahead[0] < 0.9 and not repeats.warnings


def test_a_thin_markdown_history_holds_the_true_elasticity_in_its_interval():
    result = fit(sales=SAMPLES / "markdown_fading.csv", season="repeats")
    cheap, dear = units(result, [30, 60])
    assert -2.8 < np.log2(dear / cheap) < -1.6 and not said(result, INSEPARABLE)
    (trend,) = result.effects().itertuples()
    assert trend.low < 0.25 < trend.high < 1


def test_a_price_that_falls_every_day_cannot_be_told_from_a_trend():
    assert said(fit(sales=history(np.linspace(60, 30, 84), 200 * FADING)), INSEPARABLE)


def test_steady_demand_gets_no_trend():
    result = fit(sales=history(np.resize([30, 50, 40, 60, 35], 120), 100))
    assert result.effects().empty and np.isscalar(result.problem.promotional.visits_per_day)


def test_counted_visits_carry_their_own_course():
    shop = Shop.random(2)
    result = fit(orders=shop.orders(0, 84, course=FADING), promotional="mug", season="repeats")
    for product in result.problem.products:
        weeks = np.reshape(product.visits_per_day, (12, 7)).sum(axis=1)
        assert weeks[-1] / weeks[0] == pytest.approx(FADING[80] / FADING[3], rel=0.25)


def test_each_store_has_a_level_and_its_own_prices():
    together, north = fit(sales=STORES), fit(sales=STORES, store="north")
    assert units(together, [8, 10, 12]) == pytest.approx([67, 34, 20], rel=0.04)
    assert factors(together).sum() == pytest.approx(1)
    assert units(north, 10) == pytest.approx(
        factors(together)["North"] * units(together, 10), rel=1e-3
    )


def test_stores_with_counted_visits_add_up_and_a_closed_one_is_left_out():
    table = STORES.assign(visits=STORES["store"].map({"Flagship": 9000}).fillna(700))
    assert units(fit(sales=table), [8, 12]) == pytest.approx([67, 20], rel=0.04)
    result = fit(sales=table[(table["store"] != "Flagship") | (table["date"] < "2025-06")])
    assert units(result, 8) < 25 and said(result, 'leaves out 1 store, such as "Flagship"')


def test_stores_in_order_lines_have_their_own_levels_and_prices():
    """The large store charges more, so as one shop they would sell more at higher prices."""
    shop, rng = Shop.random(2), np.random.default_rng(0)
    stores = {"Large": (3, [2, 3, 4]), "Small": (1, [0, 1, 2]), "Kiosk": (0.004, [2])}
    table = pd.concat(
        shop.orders(k, 70, course=size, prices=rng.choice(shop.prices[tried], 70))
        .assign(store=name)
        .pipe(lambda lines: lines.assign(order=lines["store"] + lines["order"].astype(str)))
        for k, (name, (size, tried)) in enumerate(stores.items())
    )
    prices, truth = shop.prices[[0, 2, 4]], shop.demand(shop.prices[[0, 2, 4]])
    together, small = (fit(orders=table, promotional="mug", store=each) for each in (None, "small"))
    assert units(together, prices) == pytest.approx(4 * truth, rel=0.08)
    assert units(small, prices) == pytest.approx(truth, rel=0.08)
    assert factors(together)[["Large", "Small"]].tolist() == pytest.approx([0.75, 0.25], abs=0.02)
    assert "other stores" in factors(together) and abs(together.backtest.error) < 0.08


def test_an_order_has_one_store_though_it_is_named_once_or_its_number_recurs():
    shop = Shop.random(2)
    table = pd.concat([shop.orders(k, 20).assign(store=name) for k, name in enumerate("AB")])
    own = table.assign(order=table["store"] + table["order"].astype(str))
    named_once = own.assign(store=own["store"].mask(own["order"].duplicated()))
    wanted, *others = (fit(orders=each, promotional="mug") for each in (own, table, named_once))
    assert all(each.problem == wanted.problem for each in others)


def test_a_feature_is_not_credited_to_the_price():
    words = FEATURE.assign(feature=FEATURE["feature"].map({0: "no", 1: "Yes"}))
    for table in FEATURE, words:
        result = fit(sales=table, controls=["Feature"])
        assert units(result, 8) == pytest.approx(20, rel=0.15) and not result.warnings
        assert 2 < factors(result)["feature"] < 2.8


def test_an_ignored_feature_is_named_but_not_a_result_of_sales_or_noise():
    noise = np.random.default_rng(0).random(len(FEATURE))
    takings = FEATURE["price"] * FEATURE["units"]
    (warning,) = fit(sales=FEATURE.assign(rain=noise, umsatz=takings)).warnings
    assert "--control feature" in warning


def test_a_holiday_in_order_lines_lifts_all_audiences():
    shop, holiday = Shop.random(2), np.arange(100) % 10 == 0
    table = shop.orders(0, 100, course=1 + holiday)
    table["holiday"] = holiday[(table["date"] - table["date"][0]).dt.days]
    result = fit(orders=table, promotional="mug", controls="holiday")
    assert factors(result)["holiday"] == pytest.approx(2, rel=0.08)
    assert units(result, shop.prices[1]) == pytest.approx(shop.demand(shop.prices[1]), rel=0.06)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (FEATURE.assign(x="flyer"), {}, 'must be a number, or yes and no, but has "flyer"'),
        (FEATURE.assign(x=1), {}, '"x" never varies'),
        (FEATURE.assign(x=FEATURE["price"] == 8), {}, "moves exactly with the price"),
        (FEATURE.assign(x=range(52), price=np.linspace(8, 12, 52)), {}, "exactly with the price"),
        (FEATURE.assign(x=range(52)), {}, "moves exactly with time"),
        (STORES.assign(x=STORES["store"] == "North"), {}, "never varies within a store"),
        (FEATURE.assign(x=1 - FEATURE["feature"]), {"controls": ["feature", "x"]}, 'h "feature"'),
        (FEATURE, {"controls": ["featur"]}, 'Did you mean "feature"'),
        (FEATURE, {"controls": ["price"]}, "cannot be a control"),
        (FEATURE, {"controls": 3}, "list of headings"),
        (FEATURE, {"controls": [], "season": "again"}, '"continues" or "repeats"'),
        (FEATURE, {"controls": [], "store": "North"}, 'no column "store"'),
        (STORES, {"controls": [], "store": "FLAGSHP"}, 'Did you mean "Flagship"'),
    ],
    ids=range(13),
)
def test_bad_controls_and_stores_name_their_cause(table, options, message):
    with pytest.raises(um.InputError, match=message):
        fit(sales=table, **{"controls": ["x"]} | options)


def test_the_fit_tests_itself_on_the_end_of_the_history(tmp_path):
    prices = np.resize([30, 50, 40, 60, 35], 140)
    steady = fit(sales=history(prices, 100), days=28)
    table = history(prices, np.where(np.arange(140) < 112, 100, 50))
    halved = fit(sales=table, days=28)
    assert halved.backtest.sold == table["units"][112:].sum() == halved.backtest.weeks["sold"].sum()
    assert halved.backtest.error == pytest.approx(-0.5, abs=0.04) and said(halved, "last 28 days")
    assert abs(steady.backtest.error) < 0.07 and steady.forecast_error < 0.06
    assert halved.forecast_error > 0.2
    um.save_problem(halved.problem, tmp_path / "fitted.toml")
    record = um.load_problem(tmp_path / "fitted.toml").fitted.held_out
    assert (record.days, record.sold, record.is_missed) == (28, halved.backtest.sold, True)
    assert not steady.problem.fitted.held_out.is_missed


def test_shocks_to_weeks_become_demand_noise_and_widen_the_forecast():
    shocks = np.repeat(np.random.default_rng(1).gamma(16, 1 / 16, 60), 7)
    result = fit(sales=history(np.resize([30, 50, 40, 60, 35], 420), 300 * shocks), days=28)
    assert result.demand_noise == pytest.approx(0.25, rel=0.25) and result.forecast_error < 0.1
    ((_, mean, low, high),) = result.forecast(30).to_numpy()
    assert (high - low) / mean == pytest.approx(2 * 1.645 * 0.25 / 4**0.5, rel=0.3)


def test_only_an_audience_that_is_more_sensitive_gets_a_discount():
    rng, lines = np.random.default_rng(0), []
    scales = {"": 45, "keen": 28} | {f"item {k}": 45 for k in range(8)}
    for day, price in enumerate(rng.choice([30, 40, 50, 60], 150), 1):
        for name, scale in scales.items():
            for _ in range(rng.poisson(12 if name in ("", "keen") else 3)):
                order = len(lines)
                lines += [(order, day, name, 5)] * bool(name)
                if rng.random() < 0.6 * np.exp(-((price / scale) ** 2)):
                    lines.append((order, day, "mug", price))
    table = pd.DataFrame(lines, columns=["order", "day", "product", "price"])
    result = fit(orders=table, promotional="mug", stock=60, days=7)
    discounts = result.recommendation.discounts
    assert discounts.pop("keen") > 3 and result.probability_dissimilar["keen"] > 0.99
    assert max(discounts.values()) < 0.02


@needs_data
def test_orange_juice_is_forecast_as_well_as_by_a_log_log_regression():
    table = pd.read_csv(DATA / "orange_juice_stores.csv")
    known = (table["week"] <= np.quantile(table["week"].unique(), 0.7)).to_numpy()
    x = np.c_[np.log(table["price"]), table[["deal", "feature"]], pd.get_dummies(table["store"])]
    y = table["units"].to_numpy()
    line = np.linalg.lstsq(x[known], np.log(y[known]))[0]
    for _ in range(8):
        mean = np.exp(x[known] @ line)
        line += np.linalg.solve(x[known].T * mean @ x[known], x[known].T @ (y[known] - mean))
    result, held = fit(sales=table[known], controls=["deal", "feature"], days=252), table[~known]
    factor = factors(result)
    own = 7 * units(result, held["price"]) * factor[held["store"].astype(str)].to_numpy()
    own *= factor["deal"] ** held["deal"] * factor["feature"] ** held["feature"]
    deviances = [special.kl_div(y[~known], each).sum() for each in (own, np.exp(x[~known] @ line))]
    assert deviances[0] <= 1.1 * deviances[1]


def test_the_command_shows_each_effect_and_the_held_out_weeks(cli):
    table = STORES.assign(**{"<b>ad": np.arange(len(STORES)) % 5 == 0})
    table.to_csv("sales.csv", index=False)
    options = "--control", "<b>ad", "--store", "South", "--season", "repeats", "--json"
    season = "--stock", 100, "--days", 28, "--report", "fit.html"
    shown = cli("fit", "--sales", "sales.csv", *season, *options)
    assert [each["kind"] for each in shown["effects"]] == ["control", *["store"] * 3]
    assert shown["backtest"]["days"] == 28 and 0 < shown["forecast_error"] < 0.1
    page = Path("fit.html").read_text()
    assert page.count("<img") == 6 and "&lt;b&gt;ad" in page and "<b>" not in page


def test_reviews_put_the_forecasts_error_into_the_problem_unless_a_template_states_it():
    assert fit(sales=FEATURE).problem.forecast_error == 0
    result = fit(sales=FEATURE, review_days=7)
    assert result.problem.forecast_error == result.forecast_error > 0
    assert result.problem.demand_noise == result.demand_noise > 0
    stated = fit(template={"review_days": 7, "forecast_error": 0.5}, sales=FEATURE).problem
    assert (stated.forecast_error, stated.demand_noise) == (0.5, result.demand_noise)
