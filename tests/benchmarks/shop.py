"""Fits to a shop's data: what their policies earn, their coverage and their speed.

The fit was tuned on gamma, lognormal and logistic markets with seeds below 10,000. Those here have
other seeds and other families.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import upsell_mdp as um
from tests.benchmarks.measure import Figure, best_time, in_fresh_process
from tests.estimation.shops import MONDAY, Shop

_FAMILIES = ("normal", "uniform", "weibull")
_HISTORIES = {  # a name, and how the days are simulated
    "Poisson, daily prices": {},
    "daily shocks, daily prices": {"shocks": "daily"},
    "weekly shocks, weekly prices": {"shocks": "weekly", "hold": 7},
    "drifting traffic, weekly prices": {"shocks": "drifting", "hold": 7},
}
_CASES = [(kind, *each) for kind in ("orders", "sales") for each in _HISTORIES.items()]
_CASES.append(("sales", "daily shocks, days that sell out", {"shocks": "daily"}))


def _fit(**data):
    """With more stock than `fit` would solve for in passing."""
    return um.fit(**data, promotional="mug", stock=100_000, days=28, start=MONDAY)


def shop_policy():
    """From 200 days of order lines, with 100 visits a day and 7 prices, to daily terms."""
    for number, (label, options) in enumerate(_HISTORIES.items()):
        shares = [_share(10_000 + 100 * number + k, options) for k in range(25)]
        yield Figure(f"{label}: mean share of the optimum", np.mean(shares), "%", at_least=99)
        yield Figure(f"{label}: worst", min(shares), "%")


def _share(seed, options):
    shop = Shop.random(seed, _FAMILIES)
    fitted, truth = _fit(orders=shop.orders(seed, **options)).problem, shop.season(review_days=1)
    mug = fitted.promotional.replace(stock=truth.promotional.stock)
    policy = um.solve(fitted.replace(promotional=mug, review_days=1))
    return 100 * um.evaluate(policy, truth) / um.solve(truth).expected_revenue


def shop_coverage():
    """The share of 90% intervals on demand that hold the truth, at and between the prices tried."""
    for number, case in enumerate(_CASES):
        held = np.concatenate([_held(20_000 + 100 * number + k, *case) for k in range(100)])
        yield Figure(f"{case[0]}: {case[1]}", 100 * held.mean(), "%", 85, 95)


def _held(seed, kind, label, options):
    """At those of 13 prices at which something sells."""
    shop = Shop.random(seed, _FAMILIES)
    table = getattr(shop, kind)(seed, **options).drop(columns="visits", errors="ignore")
    if "sell out" in label:
        stock = np.ceil(1.1 * shop.demand(shop.prices[0]))
        table = table.assign(stock=stock, units=table["units"].clip(upper=stock))
    prices = np.linspace(*shop.prices[[0, -1]], 13)
    curve, truth = _fit(**{kind: table}).demand(prices), shop.demand(prices)
    return ((curve["low"] <= truth) & (truth <= curve["high"])).to_numpy()[truth > 0.05]


def million_lines():
    """A million order lines with 200 regular products. Start-up is the fit of 20 small days."""
    shop = Shop.random(40_000, _FAMILIES, products=200, visits=4500)
    orders = shop.orders(0, 365).head(1_000_000)
    assert len(orders) == 1_000_000
    seconds = pd.to_timedelta(orders["order"] * 7919 % 86_400, "s")
    tables = {
        "dates": orders,
        "times and lettered orders": orders.assign(
            date=orders["date"] + seconds, order="A-" + orders["order"].astype(str)
        ),
        "Excel serials with times": orders.assign(
            date=(orders["date"] + seconds - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
        ),
    }
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        long, short = Path(folder, "long.csv"), Path(folder, "short.csv")
        Shop.random(40_000).orders(0, 20).to_csv(short, index=False)
        start_up = best_time(lambda: _fit_file(short))
        for kind, table in tables.items():
            table.to_csv(long, index=False)
            reading, whole = (
                best_time(lambda: pd.read_csv(long)),
                best_time(lambda: _fit_file(long)),
            )
            peak = in_fresh_process(_fit_file, long)[2]
            figures += [
                Figure(
                    f"{kind}: fit less start-up, over read_csv",
                    (whole - start_up) / reading,
                    "x",
                    at_most=15,
                ),
                Figure(f"{kind}: peak memory", peak / 1e9, "GB", at_most=1.5),
            ]
    return figures


def _fit_file(path):
    um.fit(orders=path, promotional="mug", stock=1000, days=28)
