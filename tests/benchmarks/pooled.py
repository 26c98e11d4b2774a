"""The pooled fit: its speed on large catalogues, and what becomes of a shop that follows it.

The shops are simulated, with other seeds than those on which the fit's priors were chosen.
"""

import time

import numpy as np
import pandas as pd

import upsell_mdp as um
from tests.benchmarks.measure import Figure, in_fresh_process
from tests.benchmarks.seasons import unit
from tests.estimation.shops import MONDAY, Clearance, Shop


def many_products(sizes=(2000, 20_000)):
    """From 20 weeks of sales to a range, with a ladder for each product and with none."""
    for label, options in ("markdowns", {"markdowns": [20, 30, 50, 70]}), ("any price", {}):
        (few, _, peak), (many, _, _) = (in_fresh_process(_seconds, n, options) for n in sizes)
        yield Figure(f"{label}: {sizes[0]:,} products, in units of time", few / unit(), at_most=5)
        yield Figure(f"{label}: their peak memory", peak / 1e9, "GB", at_most=2)
        yield Figure(f"{label}: {sizes[1]:,} products, over that time", many / few, "x", at_most=15)


def _seconds(size, options):
    shop = Clearance.random(70_000, size, weeks=20)
    products = shop.products if options else shop.products[["product", "category", "stock"]]
    start = time.process_time()
    um.fit(sales=shop.sales, products=products, days=56, **options)
    return time.process_time() - start


def closed_loop(shops=20, first=80_000):
    """Fit 84 days of orders, follow the advice with its discounts for 28, and fit all 112."""
    shares = np.array([followed(first + k) for k in range(shops)])
    once, twice, discounted = shares.mean(axis=0)
    yield Figure("seasons with a discount", 100 * discounted, "%")
    yield Figure("first fit: mean share of the optimum", once, "%")
    yield Figure("second fit: mean share of the optimum", twice, "%", at_least=once)
    yield Figure("second fit: worst", shares[:, 1].min(), "%")


def followed(seed):
    """Each fit's share of the optimum in percent, and whether the season gave a discount."""
    shop, rng = Shop.random(seed, visits=150), np.random.default_rng([seed, 5])
    truth, orders = shop.season(review_days=7), shop.orders(seed, 84)
    best, policy = um.solve(truth).expected_revenue, _advice(orders, truth)
    lines, stock, discounted = [], truth.promotional.stock, False
    for day in range(28):
        if stock == 0:
            break
        if day % 7 == 0:
            terms = policy.decide(days_left=28 - day, stock=stock)
        date = MONDAY + pd.Timedelta(days=84 + day)
        for k, audience in enumerate(truth.products):
            discount = (terms.discounts[audience.name] or 0.0) if k else 0.0
            price, discounted = round(terms.price - discount, 2), discounted or discount > 0
            shoppers = rng.poisson(shop.week[day % 7] * shop.visits[k])
            for buys in rng.random(shoppers) < shop.acceptance(price)[k]:
                order = -len(lines) - 1
                if k:
                    lines.append((order, date, audience.name, audience.price))
                if buys and stock:
                    lines.append((order, date, "mug", price))
                    stock -= 1
    second = _advice(pd.concat([orders, pd.DataFrame(lines, columns=orders.columns)]), truth)
    return *(100 * um.evaluate(each, truth) / best for each in (policy, second)), discounted


def _advice(orders, truth):
    fitted = um.fit(orders=orders, promotional="mug", stock=100_000, days=28, start=MONDAY).problem
    mug = fitted.promotional.replace(stock=truth.promotional.stock)
    return um.solve(fitted.replace(promotional=mug, review_days=7))
