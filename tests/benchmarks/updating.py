"""What following `update` at every review loses, against knowing the true demand.

The prior's defaults were chosen on markets like those of `update_elsewhere`. `update_losses` has
another market, and other seeds.
"""

import numpy as np
import pandas as pd
from scipy import stats

import upsell_mdp as um
from tests.benchmarks.measure import Figure
from tests.estimation.shops import Shop

_ROWS = {  # which of the level, the scale, the shape and the fading differ; the most to be lost
    "nothing": ([0, 0, 0, 0], 0.5),
    "traffic": ([1, 0, 0, 0], 2),
    "valuations": ([0, 1, 1, 0], 3),
    "fading": ([0, 0, 0, 1], 1.6),
    "all of them": ([1, 1, 1, 1], 5.5),
}
_LOG_SDS = np.array([0.4, 0.25, 0.25, 1.0])


def _forecast(days=56, stock=400, visits=20, shape=2, scale=45, ladder=range(24, 61, 6)):
    segments = [{"distribution": "weibull", "shape": shape, "scale": scale}]
    promotional = {"stock": stock, "visits_per_day": visits, "segments": segments}
    constraints = {"price_ladder": list(ladder)}
    return um.Problem(days=days, review_days=7, promotional=promotional, constraints=constraints)


def _random_forecast(seed):
    rng = np.random.default_rng([seed, 1])
    days, stock = 7 * int(rng.integers(6, 11)), int(np.exp(rng.uniform(5, 6.5)))
    visits, ladder = (
        stock / days / rng.uniform(0.25, 0.55),
        np.linspace(25, 70, rng.integers(6, 10)),
    )
    return _forecast(days, stock, visits, rng.uniform(1.5, 2.7), 50, ladder.round())


def _truth(forecast, logs):
    """Traffic that fades keeps its total for the season, so it starts above the forecast."""
    level, scale, shape, _ = np.exp(logs)
    course = np.exp(-abs(logs[3]) * np.linspace(0, 1, forecast.days))
    product, (segment,) = forecast.promotional, forecast.promotional.segments
    product = product.replace(
        visits_per_day=product.visits_per_day * level * course / course.mean(),
        segments=[segment.replace(scale=segment.scale * scale, shape=segment.shape * shape)],
    )
    return forecast.replace(promotional=product)


def _losses(name, forecasts, seed, at_most=None):
    """A row's figures: the mean percent lost, by the forecast's sheet and by `update`.

    The truths are a scrambled Sobol sample. The standard error treats them as independent.
    """
    scores = stats.norm.ppf(stats.qmc.Sobol(4, seed=seed).random(len(forecasts)))
    seasons = []
    for number, (forecast, score) in enumerate(zip(forecasts, scores, strict=True)):
        best = um.solve(_truth(forecast, score * _LOG_SDS * _ROWS[name][0]))
        regrets = list(_regrets(forecast, best, np.random.default_rng([seed, number])))
        seasons.append(
            [best.expected_revenue, _unrevised(forecast, best), sum(regrets), regrets[0]]
        )
    revenue, *lost = np.transpose(seasons)
    sheet, updated, first = 100 * np.array(lost) / revenue
    yield Figure(f"{name}: lost by the forecast's sheet", sheet.mean(), "%")
    yield Figure(f"  by update (+-{stats.sem(updated):.2f})", updated.mean(), "%", at_most=at_most)
    yield Figure("  by update, in the first week", first.mean(), "%")
    yield Figure("  by update, of the total revenue", np.average(updated, weights=revenue), "%")


def _unrevised(forecast, best):
    """What the forecast's own policy loses."""
    return best.expected_revenue - um.evaluate(um.solve(forecast), best.problem)


def _regrets(forecast, best, rng):
    """Each review's expected regret in one season. Their sum varies far less than its revenue."""
    market, rows, stock = um.Market.of(best.problem), [], forecast.promotional.stock
    for left in range(forecast.periods, 0, -1):
        sales = pd.DataFrame(rows, columns=["day", "price", "units"]) if rows else None
        terms, days = um.update(forecast, sales=sales).decision, market.season.span(left)
        prices = terms.price - np.array([0, *(terms.discounts[name] for name in market.products)])
        means = market.rates[days] * market.acceptance(prices)
        sold, mean = np.arange(stock + 1), max(means.sum(), 1e-12)
        chances = np.append(stats.poisson.pmf(sold[:-1], mean), stats.poisson.sf(stock - 1, mean))
        sold, chances = sold[chances > 1e-9], chances[chances > 1e-9]
        later = [best.value(left - 1, stock - each) for each in sold]
        earned = chances @ (sold * np.sum(means @ prices) / mean + later)
        yield best.value(left, stock) - earned
        for day, demand in zip(days, rng.poisson(means.sum(axis=1)), strict=True):
            rows.append((day + 1, terms.price, min(demand, stock)))
            if not (stock := stock - rows[-1][2]):
                return


def update_losses():
    """256 seasons of 56 days and 400 units, for each way in which the truth differs."""
    for name, (_, most) in _ROWS.items():
        yield from _losses(name, [_forecast()] * 256, seed=50_000, at_most=most)


def update_elsewhere():
    """The same on 64 random markets."""
    for name in _ROWS:
        yield from _losses(name, list(map(_random_forecast, range(64))), seed=0)


def shop_update():
    """With upsells and daily reviews, the share recovered of what wrong traffic loses.

    Half the traffic loses little, so one season for each shop would leave an error of 15 points.
    """
    for traffic, seasons in (0.5, 6), (2.0, 1):
        unchanged, updated = np.zeros(5), np.zeros((5, seasons))
        for number, seed in enumerate(range(30_000, 30_005)):
            shop = Shop.random(seed, ("normal", "uniform", "weibull"), visits=40)
            forecast, truth = (shop.season(traffic=t, review_days=1) for t in (1, traffic))
            best, rng = um.solve(truth), np.random.default_rng(seed)
            percent = 100 / best.expected_revenue
            unchanged[number] = percent * _unrevised(forecast, best)
            updated[number] = [percent * sum(_regrets(forecast, best, rng)) for _ in range(seasons)]
        recovered = 100 * (1 - updated.mean(axis=0) / unchanged.mean())
        yield Figure(f"traffic x{traffic:g}: loss without updates", unchanged.mean(), "%")
        yield Figure(f"traffic x{traffic:g}: recovered", recovered.mean(), "%", at_least=50)
        if seasons > 1:
            yield Figure("  its standard error", stats.sem(recovered), "%")
            yield Figure("  in each shop's first season alone", recovered[0], "%")
