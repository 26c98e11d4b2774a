"""The pooled model: its regression, many products, shelf prices, and data that mislead."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import upsell_mdp as um
from tests.estimation.shops import MONDAY, Clearance
from upsell_mdp.estimation.regression import Block, Counts, regress, uncensored

SHOP = Clearance.random(0)
NEW = {"product": "new", "category": "group 4", "stock": 9, "list_price": 50, "current_price": 50}
PRODUCTS = pd.concat([SHOP.products, pd.DataFrame([NEW])], ignore_index=True)
DATES = pd.date_range(MONDAY, periods=168)
PRICES = np.resize(np.repeat([10, 14, 12, 16], 7), 168)
DAYS = pd.DataFrame({"date": DATES, "price": PRICES, "units": (40 * (12 / PRICES) ** 2).round()})


@pytest.fixture(scope="module")
def catalogue():
    with pytest.warns(um.UpsellWarning):
        return um.fit(sales=SHOP.sales, products=PRODUCTS, days=28, markdowns=[20, 40])


def fit(**options):
    return um.fit(**{"stock": 100_000, "days": 28} | options)


def units(result, prices):
    return result.demand(prices)["units_per_day"].to_numpy()


def said(result, words):
    return any(words in text for text in result.warnings)


def ladder(product):
    return product.constraints[0].limits.ladder


def test_eliminating_the_products_gives_the_dense_posterior_and_the_true_deviations():
    rng = np.random.default_rng(0)
    product, week = np.indices((150, 20)).reshape(2, -1)
    x = rng.normal(0, 0.5, len(week))
    slopes, levels, weeks = rng.normal(1, 0.4, 150), rng.normal(3, 0.8, 150), rng.normal(0, 0.2, 20)
    means = np.exp(levels[product] + slopes[product] * x + weeks[week])
    sold = rng.poisson(means * rng.gamma(25, 1 / 25, len(x))) * 1.0
    blocks = [
        Block("level", 1, 0 * week, 1.0, 10, is_learned=False),
        Block("slope", 1, 0 * week, x, 1, mean=2, is_learned=False),
        Block("weeks", 20, week, 1.0, 1),
        Block("levels", 150, product, 1.0, 0.1, owner="product"),
        Block("slopes", 150, product, x, 1, owner="product"),
    ]
    found = regress(blocks, Counts(sold, 1 + 0 * x, week < 0, 0 * week))
    for name, truth in ("weeks", weeks), ("levels", levels), ("slopes", slopes):
        assert found.deviations[name] == pytest.approx(truth.std(), rel=0.1)
    assert found.noise[0] == pytest.approx([1, 1 / 25], rel=0.2)

    held = regress(blocks, Counts(sold, 1 + 0 * x, week < 0, 0 * week), like=found)
    dense, precision = held.x.toarray(), np.zeros(held.layout.size)
    for name, places in held.layout.places.items():
        precision[places] = held.deviations[name] ** -2
    covariance = np.linalg.inv(dense.T * held.weights @ dense + np.diag(precision))
    assert held.covariance.between(held.x[:9]) == pytest.approx(
        dense[:9] @ covariance @ dense[:9].T
    )
    assert held.covariance.variances(held.x) == pytest.approx((dense @ covariance * dense).sum(1))
    for places in held.layout.places.values():
        assert held.covariance.trace(places) == pytest.approx(covariance.diagonal()[places].sum())


@pytest.mark.parametrize("least", [0, 1, 2, 9])
def test_the_demand_behind_a_sell_out_has_the_moments_of_the_tail(least):
    y = np.arange(least, 400)
    chances = stats.nbinom.pmf(y, 3, 1 / 3)  # a mean of 6 and a variance of 18
    found = uncensored(*map(np.atleast_1d, (1.0 * least, True, 6.0, 18.0)))
    expected = np.average(y, weights=chances), np.cov(y, aweights=chances, ddof=0).item()
    assert np.ravel(found) == pytest.approx(expected)


def test_a_product_at_one_price_borrows_its_categorys_elasticity(catalogue):
    listed = SHOP.products.set_index("product")["list_price"]
    full, cut = (catalogue.product_table(listed * share, days=7)[:-1] for share in (1, 0.6))
    errors = np.log(cut["units"] / full["units"]) / 0.4 - SHOP.elasticity
    assert errors[::2].std() < 0.5 * SHOP.elasticity[::2].std() and abs(errors.mean()) < 0.3
    assert set(full["rests_on"][::2]) == {"own sales and the category's prices"}
    assert full.loc["item 1", "rests_on"] == "own sales and own prices"
    sold = np.random.default_rng(0).poisson(
        SHOP.demand(0.4) * stats.gamma(20, scale=1 / 20).rvs((50, 60), 0)
    )
    assert 0.85 < np.mean((cut["low"].to_numpy() <= sold) & (sold <= cut["high"].to_numpy())) < 0.97


def test_slow_sellers_that_were_cut_before_the_data_do_not_flatten_the_curves():
    shop = Clearance.random(1, 100, weeks=4)
    off = np.where(shop.level < np.median(shop.level), 0.3, 0)
    sales = shop.sales.assign(
        price=np.tile(shop.products["list_price"] * (1 - off), 4),
        units=np.random.default_rng(0).poisson(shop.demand(off), (4, 100)).ravel(),
    )
    products = shop.products[["product", "stock", "list_price"]]
    result = um.fit(sales=sales, products=products, days=7)
    listed = products.set_index("product")["list_price"]
    full, cut = (result.product_table(listed * share) for share in (1, 0.7))
    assert set(full["rests_on"]) == {"own sales and an assumed elasticity"}
    assert said(result, "No product's price moved")
    assert (cut["units"] / full["units"]).median() == pytest.approx(0.7**-2, rel=0.2)


def test_a_product_that_never_sold_gets_its_categorys_level_and_a_wide_interval(catalogue):
    table = catalogue.product_table(days=7)
    new, peers = table.loc["new"], table[:-1].query("category == 'group 4'")
    assert new["rests_on"] == "the category's sales and the category's prices"
    assert new["units"] == pytest.approx(stats.gmean(peers["units"]), rel=0.3)
    assert new["high"] > 2 * new["units"] > 4 * new["low"]
    noise = [each.demand_noise for each in catalogue.problem.items]
    assert noise[-1] > 1.5 * np.median(noise)
    assert catalogue.fits["new"].to_dict()["backtest"] is None


def test_no_estimate_lies_at_the_edge_of_its_interval_and_curves_stay_sane(catalogue):
    one = [fit(sales=DAYS.assign(units=each)) for each in (DAYS["units"], DAYS["price"])]
    for result in catalogue.fits["item 0"], catalogue.fits["item 1"], catalogue.fits["new"], *one:
        lowest, highest = result.problem.fitted.prices
        prices = [0, 0.3 * lowest, 0.7 * lowest, lowest, highest, 1.5 * highest, 3 * highest]
        _, middle, low, high = result.demand(prices).to_numpy().T
        assert ((middle - low) / (high - low) > 0.01).all() and (high > 1.01 * middle).all()
        assert (np.diff(middle) <= 0).all() and middle[1] < 20 * middle[3]
        widths = high / low
        assert widths[1] > widths[2] > widths[3] and widths[6] > widths[5] > widths[4]


def test_a_range_is_uncoupled_and_its_problem_sells_what_the_fit_forecasts(catalogue, tmp_path):
    problem, table = catalogue.problem, catalogue.product_table()
    assert not problem.is_coupled and problem.review_days == 7
    for j, price in enumerate(table["price"][:4]):
        market = um.Market.of(problem.alone(j))
        sold = market.expected_offers @ market.acceptance(price)
        assert sold == pytest.approx(table["units"].iloc[j], rel=0.002)
        assert ladder(problem.items[j]) == pytest.approx(price * np.array([0.6, 0.8, 1]))
    um.save_problem(problem, tmp_path / "range.toml")
    assert um.load_problem(tmp_path / "range.toml") == problem
    assert pickle.loads(pickle.dumps(catalogue)).product_table().equals(table)


def test_the_last_week_is_forecast_from_the_weeks_before(catalogue):
    test, products = catalogue.backtest, catalogue.last_week()
    assert test.sold == products["sold"].sum() == SHOP.sales["units"][-60:].sum()
    assert test.forecast == pytest.approx(
        SHOP.demand(
            1 - SHOP.sales["price"][-60:].to_numpy() / SHOP.products["list_price"], -1
        ).sum(),
        rel=0.1,
    )
    assert products["sold"].between(products["low"], products["high"]).mean() > 0.8


def test_products_that_mostly_sell_out_do_not_unsettle_the_others(catalogue):
    sold = SHOP.sales["units"]
    capped = SHOP.sales.assign(units=sold.clip(upper=15), sold_out=sold >= 15)
    table = um.fit(sales=capped, products=PRODUCTS, days=28).product_table()
    ratios = table["units"] / catalogue.product_table()["units"]
    assert ratios.quantile([0.25, 0.75]).between(0.85, 1.15).all()


def test_a_log_may_have_offers_at_a_price_of_0():
    log = pd.DataFrame({"price": [0, 5, 10, 20], "offers": 1000, "bought": [900, 600, 300, 50]})
    assert units(fit(offers=log, visits=10), [5, 10, 20]) == pytest.approx([6, 3, 0.5], rel=0.1)


def test_warnings_are_grouped_by_kind(catalogue):
    assert len(catalogue.warnings) <= 4
    assert said(catalogue, 'products ("item 0", "item 2", "item 4", "item 6" and ')


def test_ladders_have_the_ending_and_todays_price_and_nothing_above_it():
    products = SHOP.products[:3].assign(
        list_price=[50, 49.99, 1], current_price=[37.5, 49.99, 1], min_price=[None, 30, None]
    )
    products = products.assign(stock=5, salvage=[2, None, None])
    options = {"sales": SHOP.sales, "products": products, "days": 14, "ending": 0.99}
    problem = um.fit(**options, markdowns=[20, 30, 50]).problem
    expected = [(24.99, 34.99, 37.5), (34.99, 39.99, 49.99), (0.5, 0.7, 0.8, 1)]
    assert list(map(ladder, problem.items)) == expected and problem.items[0].salvage == 2
    assert {each.constraints[1].name for each in problem.items} == {"markdown_only"}
    assert um.solve(problem).opening.prices["item 0"] in expected[0]
    with pytest.raises(um.InputError, match="template has a price_ladder"):
        um.fit({"constraints": {"price_ladder": [5]}}, **options)


def test_a_season_may_be_given_by_its_last_day(tmp_path):
    problem = um.fit(sales=SHOP.sales, products=PRODUCTS[:2], until="2025-01-19").problem
    assert (problem.days, problem.fitted.start) == (14, MONDAY.date())
    um.save_problem(problem, tmp_path / "range.toml")
    assert um.load_problem(tmp_path / "range.toml").fitted.start == MONDAY.date()
    for options, message in (
        ({"until": "2025-01-19", "days": None}, "starts on 2025-06-23"),
        ({"until": 9, "days": None}, "until must be a date"),
        ({"until": "2026-01-19"}, "not both"),
    ):
        with pytest.raises(um.InputError, match=message):
            fit(sales=DAYS, **options)


def test_a_very_large_history_is_fitted_from_its_last_two_years(monkeypatch):
    monkeypatch.setattr("upsell_mdp.estimation.screening._MOST_ROWS", 150)
    weeks = DAYS.assign(date=pd.date_range(MONDAY, periods=168, freq="7D"))
    result = fit(sales=weeks)
    assert len(result.sales()) == 105 and said(result, "only its last 2 years")
    assert len(fit(sales=weeks, season="repeats").sales()) == 168


def test_one_product_takes_an_ending():
    (rule,) = fit(sales=DAYS, ending=0.95).problem.constraints
    assert rule.limits.ladder == (10.95, 11.95, 12.95, 13.95, 14.95, 15.95)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"promotional": ["mug", "jug"], "stock": 5}, 'stock of "jug" is missing'),
        ({"promotional": ["mug", "Mug"], "stock": [5, 5]}, '"Mug" is named twice'),
        ({"promotional": ["mug", "jug"], "stock": {"mig": 5}}, '"mig", which is not promotional'),
        ({"products": pd.DataFrame({"sku": ["a", "b"], "stock": [1, None]})}, '"b" is missing'),
        ({"products": pd.DataFrame({"sku": ["a", "A"], "stock": [1, 2]})}, '"A" is in row'),
        ({"products": PRODUCTS, "markdowns": [20, 100]}, "markdowns entry 2 must be at most 99"),
        ({"products": PRODUCTS, "markdowns": [0.2, 0.5]}, "percentages: give 20, and not 0.2"),
        ({"products": PRODUCTS, "ending": -1}, "ending cannot be negative"),
    ],
)
def test_a_fit_names_the_product_or_the_option_at_fault(options, message):
    with pytest.raises(um.InputError, match=message):
        um.fit(orders="unread.csv", days=28, **options)


def baskets(off=0.0):
    """Order lines of mugs and jugs. Tea buyers get the share `off` on the mug."""
    lines = []
    for day in range(42):
        mug, jug = (10, 14)[day % 2], (20, 30)[day // 2 % 2]
        orders = [["mug"]] * (18 - mug) + [["jug"]] * (8 - jug // 5) + [["mug", "jug"]]
        orders += [["tea"]] * 8 + [["tea", "mug"]] * (8 - mug // 2) + [["tea", "jug"]] * 2
        for number, order in enumerate(orders):
            prices = {"mug": mug * (1 - off * ("tea" in order)), "jug": jug, "tea": 4}
            lines += [(f"{day}-{number}", day + 1, name, prices[name]) for name in order]
    return pd.DataFrame(lines, columns=["order", "day", "product", "price"])


def test_purchases_in_one_basket_needed_no_offer_and_forecast_as_their_sums_do():
    lines, template = baskets(), {"constraints": {"markdown_only": True}}
    options = {"promotional": ["mug", "jug"], "stock": [60, 30], "days": 14}
    result = um.fit(template, orders=lines, **options)
    assert [each.name for each in result.problem.products] == ["mug", "jug"]
    for j, (name, price, truth) in enumerate([("mug", 10, 12), ("jug", 30, 5)]):
        market = um.Market.of(alone := result.problem.alone(j))
        sold = market.expected_offers @ market.acceptance(price) / 14
        assert sold == pytest.approx(units(result.fits[name], price)[0], rel=0.01)
        assert sold == pytest.approx(truth, rel=0.1)
        assert {x.name for x in alone.constraints} == {"markdown_only", "min_price", "max_price"}
    sums = lines.groupby(["day", "product", "price"]).size().reset_index(name="units")
    pd.testing.assert_frame_equal(
        um.fit(sales=sums, **options).product_table(), result.product_table()
    )


def test_a_range_has_an_offer_where_the_data_show_one():
    problem = um.fit(orders=baskets(0.2), stock={"mug": 60, "jug": 30}, days=14).problem
    assert [(each.name, [*each.overlap]) for each in problem.regular] == [("tea", ["mug"])]


@pytest.mark.parametrize("off", [0.05, 0.2])
def test_each_audience_responds_to_the_price_that_it_paid(off):
    rng, lines = np.random.default_rng(0), []
    for date, price in zip(DATES[:84], PRICES, strict=False):
        for _ in range(rng.poisson(10 * (12 / price) ** 2)):
            lines.append((len(lines), date, "mug", price))
        for buys in rng.random(12) < 0.3 * (12 / (price * (1 - off))) ** 2:
            order = len(lines)
            lines += [
                (order, date, "tea", 5),
                *[(order, date, "mug", price * (1 - off))] * int(buys),
            ]
    table = pd.DataFrame(lines, columns=["order", "date", "product", "price"])
    assert units(fit(orders=table, promotional="mug"), [10, 16]) == pytest.approx(
        [19.6, 7.65], rel=0.1
    )


def test_the_wobble_of_an_average_price_is_no_change_of_price_unless_sales_follow_it():
    rng = np.random.default_rng(0)
    table = DAYS[:28].assign(price=20 * (1 - rng.beta(2, 25, 28)), units=rng.poisson(40, 28))
    result = fit(sales=table)
    assert said(result, "never moved from 19.") and units(result, 24) < 0.8 * units(result, 20)
    real = fit(sales=table.assign(units=rng.poisson(400 * (20 / table["price"]) ** 2)))
    assert real.problem.fitted.prices[0] == table["price"].min() and not said(real, "wobble")

    mug = {
        "stock": 900,
        "visits_per_day": 110,
        "segments": [{"distribution": "exponential", "scale": 20}],
    }
    rules = {"price_ladder": [12, 16, 20], "markdown_only": True}
    problem = um.Problem(days=28, review_days=7, promotional=mug, constraints=rules)
    assert um.update(problem, sales=table[:14]).decision.price == 20


@pytest.mark.parametrize("column", ["buyers", "takings"])
def test_a_result_of_the_sales_is_refused_as_a_control_and_never_suggested(column):
    rng = np.random.default_rng(0)
    sold = rng.poisson(DAYS["units"] * rng.gamma(16, 1 / 16, 168))
    values = rng.binomial(sold, 0.6) if column == "buyers" else sold * PRICES
    table = DAYS.assign(units=sold, x=values)
    with pytest.raises(um.InputError, match='"x" seems to count the sales'):
        fit(sales=table, controls="x")
    assert not fit(sales=table).warnings


def test_a_loose_result_of_the_sales_is_pointed_out_as_a_control_and_never_suggested():
    rng = np.random.default_rng(0)
    sold = rng.poisson(DAYS["units"] * rng.gamma(16, 1 / 16, 168))
    table = DAYS.assign(units=sold, x=rng.poisson(1.3 * sold))
    assert said(fit(sales=table, controls="x"), '"x" rises and falls with the sales')
    assert not fit(sales=table).warnings


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (DAYS.assign(units=DAYS["units"] * (DAYS.index < 60)), "108 days from 2025-03-07"),
        (DAYS[:70:7].assign(units=[280, 210] * 3 + [0] * 4), "4 weeks from 2025-02-17"),
    ],
)
def test_a_time_without_sales_is_named_however_much_of_the_history_it_takes(table, words):
    assert said(fit(sales=table), f"Nothing sold for {words}")


def test_rows_from_before_a_launch_or_from_a_shut_week_are_left_out(catalogue):
    week, new = SHOP.sales.index // 60, SHOP.products["product"][SHOP.level > 8][::3]
    is_off = (SHOP.sales["product"].isin(new) & (week < 6)) | (week == 9)
    sales = SHOP.sales.assign(units=SHOP.sales["units"].mask(is_off, 0))
    result = um.fit(sales=sales, products=PRODUCTS, days=28, markdowns=[20, 40])
    ratios = result.product_table()["units"] / catalogue.product_table()["units"]
    assert [ratios[new].median(), ratios.drop(new).median()] == pytest.approx([1, 1], abs=0.1)
    assert said(result, "before the launch") and said(result, "No product sold in 1 week")


def test_no_sales_at_a_high_price_are_evidence_and_not_a_late_launch():
    table = DAYS[:56].assign(price=np.repeat([30, 10], 28), units=np.repeat([0, 5], 28))
    result = fit(sales=table)
    assert len(result.sales()) == 56 and not said(result, "launch")


def test_one_very_bad_week_does_not_raise_the_forecast():
    table = DAYS.assign(units=DAYS["units"].mask(DAYS.index // 7 == 11, 1))
    assert units(fit(sales=table), 12) == pytest.approx(40 * 23 / 24, rel=0.08)


def test_a_product_without_stock_sold_out_and_a_price_above_the_last_one_is_named(catalogue):
    gone = SHOP.products["product"][10:30]
    is_over = SHOP.sales["product"].isin(gone) & (SHOP.sales.index >= 7 * 60)
    sales = SHOP.sales.assign(units=SHOP.sales["units"].mask(is_over, 0))
    products = PRODUCTS.assign(stock=PRODUCTS["stock"].mask(PRODUCTS["product"].isin(gone), 0))
    result = um.fit(sales=sales, products=products, days=28, markdowns=[20, 40])
    ratios = result.product_table()["units"] / catalogue.product_table()["units"]
    assert ratios[gone].median() == pytest.approx(1, abs=0.15)
    assert ratios.drop(gone).between(0.8, 1.25).all() and not said(result, "Nothing sold")
    raised = (SHOP.sales["price"][-60:].to_numpy() < SHOP.products["current_price"]).sum()
    (warning,) = (text for text in catalogue.warnings if "above the last one charged" in text)
    assert warning.startswith(f"{raised} products")


def test_a_control_without_which_nothing_sells_stays_on():
    is_open = np.random.default_rng(0).random(168) > 0.1
    result = fit(sales=DAYS.assign(units=DAYS["units"] * is_open, open=is_open), controls="open")
    assert units(result, 12) == pytest.approx(40, rel=0.03) and said(result, '"open"')


def test_a_large_control_is_shown_at_a_value_that_it_has():
    ads = np.random.default_rng(0).choice([0, 20_000, 50_000], 168)
    table = DAYS.assign(units=(DAYS["units"] * np.exp(ads / 1e5)).round(), ads=ads)
    assert "ads at 50,000, against 0 x1.65" in " ".join(
        str(fit(sales=table, controls="ads")).split()
    )


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_weekday_that_has_been_closed_lately_stays_closed(is_listed):
    is_open = (DATES.day_of_week < 6) | (DATES[84] > DATES)
    result = fit(sales=DAYS.assign(units=DAYS["units"] * is_open) if is_listed else DAYS[is_open])
    assert result.forecast(12)["units"][0] == pytest.approx(960, rel=0.02)
    assert said(result, "Sunday")


def test_the_command_fits_a_stock_list_and_keeps_a_file_that_was_edited(cli):
    SHOP.sales.to_csv("sales.csv", index=False)
    PRODUCTS[-4:].to_csv("stock.csv", index=False)
    words = "fit --sales sales.csv --products stock.csv --days 14 --out range.toml"
    shelf = "--markdowns", "20,50", "--ending", ".99"
    assert "the category's sales" in cli(*words.split(), *shelf).stdout
    assert ladder(um.load_problem("range.toml").items[-1]) == (24.99, 39.99, 50)
    shown = cli(*words.split(), "--json")
    assert shown["products"]["new"]["demand"] and not Path("range.1.toml").exists()
    edited = Path("range.toml").read_text().replace("days = 14", "days = 14  # to the end of May")
    Path("range.toml").write_text(edited)
    assert "range.1.toml" in cli(*words.split()).stderr
    assert Path("range.1.toml").read_text() == edited
