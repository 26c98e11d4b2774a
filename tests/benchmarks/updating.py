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
    "all of them": ([1, 1, 1, 1], 4.2),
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


def _losses(forecasts, differing, seed, **prior):
    """The mean percent lost by the forecast's sheet and by `update`, and the latter's error.

    The truths are a scrambled Sobol sample. The standard error treats them as independent.
    """
    scores = stats.norm.ppf(stats.qmc.Sobol(4, seed=seed).random(len(forecasts)))
    losses = []
    for number, (forecast, score) in enumerate(zip(forecasts, scores, strict=True)):
        truth = _truth(forecast, score * _LOG_SDS * differing)
        best, rng = um.solve(truth), np.random.default_rng([seed, number])
        sheet = best.expected_revenue - um.evaluate(um.solve(forecast), truth)
        losses.append(np.array([sheet, _regret(forecast, best, rng, **prior)]))
        losses[-1] *= 100 / best.expected_revenue
    return *np.mean(losses, axis=0), stats.sem(losses)[1]


def _regret(forecast, best, rng, **prior):
    """One season's sum of each review's expected regret, which varies far less than its revenue."""
    market, rows, loss = um.Market.of(best.problem), [], 0.0
    stock = forecast.promotional.stock
    for left in range(forecast.periods, 0, -1):
        sales = pd.DataFrame(rows, columns=["day", "price", "units"]) if rows else None
        terms, days = um.update(forecast, sales=sales, **prior).decision, market.season.span(left)
        prices = terms.price - np.array([0, *(terms.discounts[name] for name in market.products)])
        means = market.rates[days] * market.acceptance(prices)
        sold, mean = np.arange(stock + 1), max(means.sum(), 1e-12)
        chances = np.append(stats.poisson.pmf(sold[:-1], mean), stats.poisson.sf(stock - 1, mean))
        sold, chances = sold[chances > 1e-9], chances[chances > 1e-9]
        later = [best.value(left - 1, stock - each) for each in sold]
        earned = chances @ (sold * np.sum(means @ prices) / mean + later)
        loss += best.value(left, stock) - earned
        for day, demand in zip(days, rng.poisson(means.sum(axis=1)), strict=True):
            rows.append((day + 1, terms.price, min(demand, stock)))
            if not (stock := stock - rows[-1][2]):
                return loss
    return loss


def update_losses():
    """256 seasons of 56 days and 400 units, for each way in which the truth differs."""
    for name, (differing, most) in _ROWS.items():
        sheet, updated, error = _losses([_forecast()] * 256, differing, seed=50_000)
        yield Figure(f"{name}: lost by the forecast's sheet", sheet, "%")
        yield Figure(f"{name}: lost by update (+-{error:.2f})", updated, "%", at_most=most)


def update_elsewhere():
    """The same on 64 random markets."""
    for name, (differing, _) in _ROWS.items():
        sheet, updated, error = _losses(list(map(_random_forecast, range(64))), differing, seed=0)
        yield Figure(f"{name}: lost by the forecast's sheet", sheet, "%")
        yield Figure(f"{name}: lost by update (+-{error:.2f})", updated, "%")


def shop_update():
    """With upsells and daily reviews, the share recovered of what wrong traffic loses."""
    for traffic in (0.5, 2.0):
        losses = []
        for seed in range(30_000, 30_005):
            shop = Shop.random(seed, ("normal", "uniform", "weibull"), visits=40)
            forecast, truth = (shop.season(traffic=t, review_days=1) for t in (1, traffic))
            best = um.solve(truth)
            unchanged = best.expected_revenue - um.evaluate(um.solve(forecast), truth)
            updated = _regret(forecast, best, np.random.default_rng(seed))
            losses.append(np.array([unchanged, updated]) / best.expected_revenue)
        unchanged, updated = 100 * np.mean(losses, axis=0)
        yield Figure(f"traffic x{traffic:g}: loss without updates", unchanged, "%")
        yield Figure(f"traffic x{traffic:g}: recovered", 100 * (1 - updated / unchanged), "%", 50)
