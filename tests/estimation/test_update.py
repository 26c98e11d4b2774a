"""The morning update."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import upsell_mdp as um
from tests.estimation.shops import WEEK, Shop
from upsell_mdp.estimation.revision import Prior

MUG = {"name": "mug", "stock": 60, "segments": [{"distribution": "exponential", "scale": 20}]}
SEASON = um.Problem(
    days=10,
    promotional=MUG | {"visits_per_day": [5, 5, 5, 5, 30, 30, 30, 5, 5, 5]},
    constraints={"price_ladder": [10, 15, 20, 25, 30, 40, 50]},
)

COAT = um.Problem(
    days=56,
    review_days=7,
    promotional={
        "stock": 400,
        "visits_per_day": 20,
        "segments": [{"distribution": "weibull", "shape": 2, "scale": 45}],
    },
    constraints={"price_ladder": [24, 30, 36, 42, 48, 54, 60]},
)
PRICES = np.repeat([54, 30, 48, 30, 54], 7)


def demand(prices, traffic=1.0, valuation=1.0, trend=1.0):
    """The coat's mean sales on its first days. The factors may be arrays with a last axis of 1."""
    course = trend ** (np.arange(56) / 56)
    course = (course / course.mean(axis=-1, keepdims=True))[..., : len(prices)]
    return 20 * traffic * course * np.exp(-((prices / 45 / valuation) ** 2))


def warnings_of(problem, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        um.update(problem, **options)
    return " ".join(str(each.message) for each in caught)


def sales(units, price=20):
    dates = pd.date_range("2026-03-02", periods=len(units))
    return pd.DataFrame({"date": dates, "price": price, "units": units})


def test_the_first_morning_gives_the_forecasts_terms():
    today = um.update(SEASON)
    assert (today.traffic, today.valuation, today.trend, today.moved) == (1, 1, 1, ())
    assert (today.stock, today.days_left) == (60, 10)
    assert today.value == pytest.approx(um.solve(SEASON.replace(review_days=1)).expected_revenue)


def test_brisk_sales_raise_the_traffic_and_the_price():
    today = um.update(SEASON, sales=sales([4, 3, 5, 4, 22]))
    assert (today.stock, today.days_left, today.sold) == (22, 5, 38)
    assert today.expected == pytest.approx(50 / np.e)
    assert today.traffic_interval[0] < 38 / today.expected < today.traffic_interval[1]
    assert today.traffic > 1 and today.valuation > 1 and today.confounded
    assert "cannot tell traffic from valuation" in str(today)
    alone = um.update(SEASON, sales=sales([4, 3, 5, 4, 22]), valuation_error=0, trend_error=0)
    assert 1.6 < alone.traffic < 38 / today.expected  # it stays a little toward the forecast
    assert alone.moved == ("traffic",) and not alone.confounded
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
        (sales([2, 2]).assign(visits=5), {}, "visits are not used"),
        (sales([10]), {}, "If the row is a week"),
        (sales([15, 15]), {}, "Sales are 8.2 times the forecast"),
        (sales([2, 2]).assign(stock=[40, 38]), {}, "stock of 38, but .* is 56"),
    ],
)
def test_a_table_at_odds_with_the_season_gets_a_warning(table, options, words):
    with pytest.warns(um.UpsellWarning, match=words):
        um.update(SEASON, sales=table, **options)


@pytest.mark.parametrize("truth", [{}, {"traffic": 1.8}, {"valuation": 0.75}, {"trend": 0.25}])
def test_it_names_the_factor_that_is_off_and_solves_with_it(truth):
    table = sales(demand(PRICES, **truth).round(), PRICES)
    today = um.update(COAT, sales=table, stock=100)
    assert today.moved == tuple(truth) and not today.confounded
    for name in ("traffic", "valuation", "trend"):
        low, high = getattr(today, f"{name}_interval")
        assert low < truth.get(name, 1) < high
    market, prices = um.Market.of(today.solution.problem), np.full(56, 40)
    revised = demand(prices, today.remaining_traffic, today.valuation)
    assert market.rates[:, 0] * market.acceptance(40) == pytest.approx(revised[0])
    assert revised[35:].sum() == pytest.approx(demand(prices, **truth)[35:].sum(), rel=0.15)
    assert not warnings_of(COAT, sales=table, stock=100)


def test_the_posterior_is_that_of_importance_sampling_from_the_documented_prior():
    rng, prices = np.random.default_rng(0), PRICES[:14]
    units = demand(prices, 1.3, 0.9).round()
    prior = {"traffic_error": 0.4, "valuation_error": 0.1, "trend_error": 0.5}
    today = um.update(COAT, sales=sales(units, prices), **prior, fade_probability=0.7)

    wide = rng.random((3, 100_000)) < 0.5
    sds = np.where(wide, 10, 1) / np.sqrt(50.5) * np.array([*prior.values()])[:, None]
    level, (scale, trend) = rng.gamma(sds[0] ** -2, sds[0] ** 2), rng.normal(0, sds[1:])
    trend = np.where(wide[2], rng.choice([-1, 1], len(trend), p=[0.7, 0.3]) * abs(trend), trend)
    draws = {"traffic": level, "valuation": np.exp(scale), "trend": np.exp(trend)}
    means = demand(np.resize(prices, 56), **{k: v[:, None] for k, v in draws.items()})
    dispersion = 1 + 0.1**2 * units.sum() / 2
    weights = special.softmax(stats.poisson.logpmf(units, means[:, :14]).sum(axis=1) / dispersion)
    for name, values in draws.items():
        order = values.argsort()
        ends = values[order][np.searchsorted(weights[order].cumsum(), [0.05, 0.95])]
        assert getattr(today, f"{name}_interval") == pytest.approx(ends, rel=0.03)
    assert [today.valuation, today.trend] == pytest.approx(
        np.exp([weights @ scale, weights @ trend]), rel=0.01
    )
    fitted = demand(prices, today.traffic, today.valuation, today.trend)
    assert fitted.sum() == pytest.approx(weights @ means[:, :14].sum(axis=1), rel=0.01)
    later = means[:, 14:].sum(axis=1)
    error = np.sqrt(np.cov(later, aweights=weights, ddof=0)) / (weights @ later)
    assert today.remaining_error == pytest.approx(error, rel=0.05)
    later = means[:, :14] / demand(prices, trend=draws["trend"][:, None]) * demand(prices)
    later = (
        later.sum(axis=1)
        * demand(np.zeros(56), trend=draws["trend"][:, None])[:, 14:].mean(axis=1)
        / 20
    )
    solved = demand(prices, today.remaining_traffic, today.valuation)
    assert solved.sum() == pytest.approx(weights @ later, rel=0.01)


def test_sales_that_fade_from_a_strong_start_do_not_raise_the_price():
    table = sales(demand(np.full(28, 48), trend=0.2).round(), 48)
    today, blind = (um.update(COAT, sales=table, trend_error=error) for error in (None, 0))
    assert today.decision.price < 48 < blind.decision.price


def test_noisy_sales_count_for_less():
    def width(units, **prior):
        today = um.update(COAT, sales=sales(units, 48), valuation_error=0, trend_error=0, **prior)
        return np.ptp(today.traffic_interval)

    assert width([2, 22] * 7) > 1.25 * width([12] * 14) < width([12] * 14, demand_noise=0.3)


def test_a_day_that_sold_out_is_a_lower_bound():
    table = sales([12, 13, 2, 11, 3, 12, 2] * 2, 48)
    marked = table.assign(sold_out=table["units"] < 5)
    prior = {"valuation_error": 0, "trend_error": 0}
    unknown = table.assign(units=table["units"].where(table["units"] > 5))
    seen, without, naive = (
        um.update(COAT, sales=each, **prior).traffic for each in (marked, unknown, table)
    )
    assert seen == pytest.approx(without, rel=0.03) and naive < 1.25  # so low a bound says little
    high = sales([6, 7, 20] * 4, 48).assign(sold_out=[False, False, True] * 4)
    assert um.update(COAT, sales=high, **prior).traffic > 1.05


def test_weeks_tell_as_much_as_their_days():
    days = demand(PRICES, 1.2, trend=0.3).round()
    weeks = {"week": range(1, 6), "price": PRICES[::7], "units": days.reshape(5, 7).sum(axis=1)}
    daily, weekly = (
        um.update(COAT, sales=each, stock=50) for each in (sales(days, PRICES), pd.DataFrame(weeks))
    )
    assert weekly.days_left == 21 and weekly.trend == pytest.approx(daily.trend, rel=0.1)


def test_a_lone_week_is_not_taken_for_a_day():
    for left in None, 49:
        with pytest.raises(um.InputError, match=r"--column week=HEADING.*--days-left 55"):
            um.update(COAT, sales=sales([45], 48), days_left=left)
    assert um.update(COAT, sales=sales([45], 48), columns={"week": "date"}).days_left == 49
    assert um.update(COAT, sales=sales([45], 48), days_left=55).days_left == 55


def test_a_lone_row_is_no_day_for_a_fit_to_weeks_however_few_its_sales(tmp_path):
    weeks = sales([70, 40, 66, 43, 75, 38], [30, 48] * 3)
    weeks["date"] = pd.date_range("2026-01-05", periods=6, freq="7D")
    um.save_problem(um.fit(sales=weeks, stock=200, days=28).problem, tmp_path / "fitted.toml")
    fitted = um.load_problem(tmp_path / "fitted.toml")
    with pytest.raises(um.InputError, match="--column week=HEADING"):
        um.update(fitted, sales=sales([6], 48))
    assert um.update(fitted, sales=sales([6], 48), columns={"week": "date"}).days_left == 21
    assert um.update(fitted, sales=sales([6], 48), days_left=27).days_left == 27


def test_sales_that_rise_with_the_price_contradict_the_curve():
    table = sales(demand(84 - PRICES).round(), PRICES)
    words = "contradict the demand curve: they are 2.7 times the forecast at 54.00, and 0.39 times"
    assert words in warnings_of(COAT, sales=table, stock=100)


def test_a_fitted_file_is_warned_of_todays_price_alone():
    slow = {"sales": sales([5] * 49, 42), "stock": 40}  # day 1 would ask 60 for so few units
    today = um.update(COAT, **slow)
    assert today.decision.price < 54 < today.solution.price
    fitted = COAT.replace(fitted={"prices": [24, 54], "cautions": ["Few sales."]})
    assert warnings_of(fitted, **slow) == "From the fit: Few sales."
    assert um.update(fitted, **slow).solution.problem.fitted == fitted.fitted
    narrow = COAT.replace(fitted={"prices": [54, 60]})
    assert f"price, {today.decision.price:.2f}, lies outside" in warnings_of(narrow, **slow)


def test_a_static_price_is_chosen_for_the_days_that_are_left():
    today = um.update(COAT, "fs", days_left=14, stock=150)
    rest = um.solve(COAT.replace(days=14, promotional=COAT.promotional.replace(stock=150)), "fs")
    assert (today.decision.price, today.value) == pytest.approx((rest.price, rest.expected_revenue))


def test_the_command_takes_the_prior_and_shows_it(cli):
    um.save_problem(COAT, "coat.toml")
    table = sales([12] * 7, 48)
    pd.concat([table.assign(store="A"), table.assign(store="B")]).to_csv("sales.csv", index=False)
    words = "update coat.toml --sales sales.csv --store A --valuation-error 0 --trend-error 0.2"
    today = cli(*words.split(), "--json")
    assert (today["sold"], today["valuation"], today["moved"]) == (84, 1, ["traffic"])
    assert "traffic 0.4, valuation 0, trend 0.2" in cli(*words.split()).stdout
    helped = " ".join(cli("update", "--help").stdout.split())
    for name, value in um.update(COAT).prior.items():
        shown = helped.split(f"--{name.replace('_', '-')} X")[1].split("default: ")[1]
        assert shown.startswith((f"{value}]", f"{value}, or the file's"))


@pytest.mark.parametrize(
    "setting",
    [
        {"traffic_error": -1},
        {"trend_error": np.nan},
        {"fade_probability": 2},
        {"demand_noise": "a"},
    ],
)
def test_a_prior_out_of_range_is_refused_by_name(setting):
    with pytest.raises(um.InputError, match=next(iter(setting))):
        um.update(SEASON, **setting)


def test_days_are_those_of_the_shops_time_zone():
    hours = [18, 22, 28, 31]  # from 10:00 to 23:00, eight hours behind UTC
    times = [24 * day + hour for day in range(3) for hour in hours]
    dates = pd.Timestamp("2026-03-02", tz="UTC") + pd.to_timedelta(times, "h")
    lines = pd.DataFrame({"order": times, "date": dates, "product": "mug", "price": 20})
    today = um.update(SEASON, orders=lines, time_zone="Etc/GMT+8")
    assert (today.days_left, today.sold) == (7, 12)
    utc = um.update(SEASON, orders=lines)
    assert (utc.days_left, utc.sold) != (7, 12)


def test_this_mornings_sales_only_come_off_the_stock():
    hours = [24 * day + hour for day in range(6) for hour in range(8, 22)][:-12]
    dates = pd.Timestamp("2026-03-02") + pd.to_timedelta(hours, "h")
    lines = pd.DataFrame({"order": hours, "date": dates, "product": "mug", "price": 20})
    today, last_night = (um.update(COAT, orders=each) for each in (lines, lines.head(70)))
    assert (today.days_left, today.stock, today.sold) == (51, 328, 70)
    assert (last_night.stock, last_night.traffic) == (330, today.traffic)


def restocked(stock, *deliveries):
    listed = [{"day": day, "units": units} for day, units in deliveries]
    return COAT.replace(promotional=COAT.promotional.replace(stock=stock, deliveries=listed))


def test_past_deliveries_are_in_stock_and_later_ones_still_come():
    problem, table = restocked(50, (8, 60), (15, 30), (29, 100)), sales([6] * 14, 48)
    table["stock"] = 50 + 60 * (np.arange(14) >= 7) - 6 * np.arange(1, 15)
    today = um.update(problem, sales=table, traffic_error=0, valuation_error=0, trend_error=0)
    assert today.stock == 50 + 60 + 30 - 84
    rest = um.solve(restocked(56, (15, 100)).replace(days=42))
    assert (today.decision.price, today.value) == pytest.approx((rest.price, rest.expected_revenue))
    assert not warnings_of(problem, sales=table)
    assert "include today's delivery of 30" in warnings_of(problem, sales=table, stock=56)


def test_a_trend_is_averaged_between_deliveries_and_weighted_by_the_forecasts_visits():
    table = sales(demand(np.full(28, 48), trend=0.2).round(), 48)
    today = um.update(restocked(300, (43, 100)), sales=table)
    visits = np.array(today.solution.problem.promotional.visits_per_day)
    assert np.ptp(visits[28:42]) == np.ptp(visits[42:]) == 0 and visits[42] < 0.9 * visits[41]
    assert visits[28:].mean() == pytest.approx(20 * today.remaining_traffic)
    closing = COAT.promotional.replace(visits_per_day=[20] * 42 + [0] * 14)
    early = um.update(COAT.replace(promotional=closing), sales=table)
    assert 20 * early.remaining_traffic == pytest.approx(visits[28])


def test_an_empty_shelf_before_a_delivery_is_not_a_lack_of_demand():
    table = sales([7, 6, 7, 6, 4] + [0] * 9, 48)
    today = um.update(restocked(30, (15, 200)), sales=table)
    assert (today.stock, today.days_left, today.moved) == (200, 42, ())
    assert today.expected == pytest.approx(demand(np.full(5, 48)).sum())


def test_what_a_rule_did_to_demand_is_no_surprise():
    prices = np.repeat([54, 30, 48], 7)
    valuation = np.repeat([1, 54 / 30, 30 / 48], 7) ** 0.5
    table = sales(demand(prices / valuation).round(), prices)
    problem = COAT.replace(constraints={"price_ladder": [30, 48, 54], "reference_price": 0.5})
    today = um.update(problem, sales=table, stock=60)
    assert today.expected == pytest.approx(demand(prices / valuation).sum())
    assert not today.moved and not warnings_of(problem, sales=table, stock=60)


class Buzz(um.Constraint):
    """A week that sells over 30 doubles the next one's traffic."""

    initial_memory = False

    def demand(self, memory, offer):
        return um.Demand(traffic=1 + memory)

    def remember(self, memory, offer, outcome):
        return outcome.units > 30


def test_a_memory_follows_each_review_periods_units_also_in_a_formulation():
    class Buzzing(um.Formulation):
        constraints = (Buzz(),)

    short = restocked(170).replace(days=21)
    for given in (short.constrained(Buzz()),), (short, Buzzing):
        today = um.update(*given, sales=sales([6] * 7 + [13] * 7, 48))
        assert today.expected == pytest.approx(3 * demand(np.full(7, 48)).sum())
        assert today.solution.plan.policy.states.memories[0] == {"buzz": True}


def test_a_drawn_memory_is_asked_for_or_refused_by_name():
    class Inspector(um.Constraint):
        initial_memory = "away"

        def remember(self, memory, offer, outcome):
            return {"away": 0.5, "here": 0.5}

    class Weather(Inspector):
        def demand(self, memory, offer):
            return um.Demand(traffic=1 + (memory == "here"))

    table = sales([2, 2])
    assert "take inspector to be" in warnings_of(SEASON.constrained(Inspector()), sales=table)
    with pytest.raises(um.UnsupportedError, match="weather changes demand by a memory"):
        um.update(SEASON.constrained(Weather()), sales=table)
    cure = {"stock": 56, "days_left": 8, "memory": {"weather": "here"}}
    assert not warnings_of(SEASON.constrained(Weather()), **cure)


@pytest.mark.parametrize(
    ("error", "fitted", "doubt"), [(0.05, None, 0.05), (0.05, {}, 0.4), (0.6, {}, 0.6)]
)
def test_a_fitted_error_can_only_widen_the_prior(error, fitted, doubt):
    problem = restocked(90).replace(forecast_error=error, fitted=fitted)
    assert Prior.of(problem).traffic_error == doubt


def test_a_file_with_a_forecast_error_goes_on_learning_from_today():
    problem = restocked(90).replace(days=28, forecast_error=0.5, demand_noise=0.2)
    table = sales([3] * 14, 54)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        today = um.update(problem, sales=table, trend_error=0)
    assert (today.prior["traffic_error"], today.prior["demand_noise"]) == (0.5, 0.2)
    revised = today.solution.problem
    assert revised.forecast_error == pytest.approx(today.remaining_error, abs=1e-3)
    product = revised.promotional.replace(visits_per_day=20 * today.remaining_traffic)
    rest = um.solve(revised.replace(days=14, review_days=7, promotional=product))
    assert today.decision.price == rest.price and today.remaining_error < 0.3
    assert today.value == pytest.approx(rest.expected_revenue, rel=1e-3)
    plain = um.update(problem.replace(forecast_error=0, demand_noise=0), sales=table)
    assert plain.solution.problem.forecast_error == plain.solution.problem.demand_noise == 0


@pytest.mark.parametrize(
    ("formulation", "changes", "budget"),
    [
        ("coupon-per-product", {}, {}),
        ("two-prices", {}, {}),
        ("dpdd", {"risk_aversion": 0.02}, {}),
        ("dpdd", {}, {"discount_budget": 10}),
    ],
)
def test_other_objectives_get_the_terms_of_the_season_that_is_left(formulation, changes, budget):
    def season(days, stock, traffic=1.0):
        hat = {"name": "hat", "price": 20, "visits_per_day": 2 * traffic}
        return um.Problem(
            days=days,
            review_days=7,
            promotional=COAT.promotional.replace(stock=stock, visits_per_day=3 * traffic),
            regular=[hat | {"segments": COAT.promotional.segments}],
            constraints={"price_ladder": [30, 42, 54], **budget},
            **changes,
        )

    table = sales([4] * 7, 42)
    today = um.update(season(21, 70), formulation, sales=table, valuation_error=0)
    rest = um.solve(season(14, 42, today.remaining_traffic), formulation)
    assert today.remaining_traffic > 1.05
    assert (today.decision.price, today.decision.discounts) == (rest.price, rest.discounts)
    assert today.value == pytest.approx(rest.value())


def test_a_target_is_for_the_days_that_are_left():
    def target(problem):
        return problem.replace(constraints={"price_ladder": [24, 42, 60], "min_sell_through": 0.99})

    with pytest.warns(um.UpsellWarning, match="min_sell_through counts only the days"):
        today = um.update(target(COAT), days_left=14, stock=130)
    rest = um.solve(target(restocked(130).replace(days=14)))
    assert today.solution.expected_revenue == pytest.approx(rest.expected_revenue)
    assert today.decision.price == rest.price


def test_a_price_below_the_ladder_is_named():
    problem = COAT.replace(constraints={"price_ladder": [39, 49], "markdown_only": True})
    with pytest.raises(um.InfeasibleError, match=r"price of 35\.00, which is below .* 39\.00"):
        um.update(problem, sales=sales([9] * 7, 35))


def test_a_list_of_one_product_is_updated_as_that_product():
    table, listed = sales([12] * 7, 48), COAT.replace(promotional=[COAT.promotional])
    assert um.update(listed, sales=table).to_dict() == um.update(COAT, sales=table).to_dict()
