"""Answers by brute force, from SciPy's distributions and the paper's equations alone."""

import itertools
import math
from functools import cache

import numpy as np
from scipy import linalg, stats


def scipy_distribution(s):
    return {
        "weibull": lambda: stats.weibull_min(s.shape, scale=s.scale),
        "gamma": lambda: stats.gamma(s.shape, scale=s.scale),
        "lognormal": lambda: stats.lognorm(s.shape, scale=s.scale),
        "exponential": lambda: stats.expon(scale=s.scale),
        "uniform": lambda: stats.uniform(s.low, s.high - s.low),
        "logistic": lambda: stats.logistic(s.location, s.scale),
        "normal": lambda: stats.truncnorm(-s.location / s.scale, np.inf, s.location, s.scale),
    }[s.distribution]()


def demand(problem, prices):
    """For direct shoppers and then each product: P(offer | visit), and P(sale | visit) by price."""
    with np.errstate(over="ignore"):
        survival = np.array(
            [scipy_distribution(s).sf(prices) for s in problem.promotional.segments]
        )
    shares = [s.share for s in problem.promotional.segments]
    if shares[0] is None:
        first = problem.regular[0]
        shares = np.array([s.share for s in first.segments]) @ first.overlap
    reach, sales = [1.0], [shares @ survival]
    for product in problem.regular:
        buyers = np.array(
            [s.share * scipy_distribution(s).sf(product.price) for s in product.segments]
        )
        reach.append(buyers.sum())
        sales.append(buyers @ product.overlap @ survival)
    return reach, sales


def visits(problem, period):
    rates = (each.arrival for each in (problem.promotional, *problem.regular))
    return [rate[period - 1] if isinstance(rate, tuple) else rate for rate in rates]


def scan(problem, formulation, prices):
    """The best revenue with every price from `prices`. Only the first product may be limited."""
    reach, sales = demand(problem, prices)
    promotional = problem.promotional
    limit = problem.regular[0].stock if problem.regular else None
    top, net = (
        np.tril_indices(len(prices))
        if formulation in ("spsd", "fs")
        else [np.arange(len(prices))] * 2
    )
    stock = np.arange(promotional.stock + 1)[None, :, None]
    values = np.tile(
        promotional.salvage * stock, ((limit or 0) + 1, 1, 1)
    )  # regular, stock, static
    for period in range(problem.horizon, 0, -1):
        total = 0
        for k, rate in enumerate(visits(problem, period)):
            limited = k == 1 and limit is not None
            after = np.concatenate([values[:1], values[:-1]]) if limited else values
            marginal = np.diff(after, axis=1)
            gain = sales[k][top] * (prices[top] - marginal)
            if k and formulation == "dpdd":
                gain = np.maximum.accumulate(gain, axis=-1)
            elif k and formulation == "spdd":
                gains = sales[k] * (prices - marginal[..., None])
                gain = np.where(prices <= prices[:, None], gains, -np.inf).max(axis=-1)
            elif k:
                coupon = sales[k][net] * (prices[net] - marginal)
                gain = coupon if formulation == "fs" else np.maximum(gain, coupon)
            gain = rate * (gain + reach[k] * (after - values)[:, 1:])
            if limited:
                gain[0] = 0
            total = total + gain
        total = total.max(axis=-1, keepdims=True) if formulation == "dpdd" else total
        values = values + np.pad(total, ((0, 0), (1, 0), (0, 0))) - promotional.holding_cost * stock
    return values[-1, -1].max()


def constrained(problem, formulation, rules):
    """The optimum under the file format's constraints, each written out again here."""
    ladder = sorted(
        p
        for p in set(rules["price_ladder"])
        if rules.get("min_price", 0) <= p <= rules.get("max_price", math.inf)
    )
    reach, sales = demand(problem, np.array(ladder))
    sales = [dict(zip(ladder, each, strict=True)) for each in sales]
    promotional = problem.promotional

    def best(static_price, coupon):
        def nets(price):
            cap = min(
                rules.get("max_discount", math.inf), rules.get("max_discount_fraction", 1) * price
            )
            amounts = {"spsd": (0, coupon), "fs": (coupon,)}.get(formulation)
            return [
                u
                for u in ladder
                if 0 <= price - u <= cap and (amounts is None or price - u in amounts)
            ]

        @cache
        def value(period, stock, regular, last, changes, used):
            if period > problem.horizon or not stock:
                return promotional.salvage * stock
            totals = [-math.inf]
            for price in [static_price] if static_price else ladder:
                changed = last is not None and price != last
                if not nets(price) or (
                    changed
                    and (
                        (rules.get("markdown_only") and price > last)
                        or changes >= rules.get("max_price_changes", math.inf)
                        or period not in rules.get("review_periods", [period])
                    )
                ):
                    continue
                later = price, changes + changed * ("max_price_changes" in rules)
                idle = value(period + 1, stock, regular, *later, used)
                total, busy = 0, 0
                for k, rate in enumerate(visits(problem, period)):
                    if not rate * reach[k] or (k and regular[k - 1] == 0):
                        continue
                    left = tuple(x - (i == k) for i, x in enumerate(regular, 1))
                    options = [-math.inf]
                    for net in nets(price) if k else [price]:
                        if net == price or used < rules.get("max_discounted_sales", math.inf):
                            spent = used + (net < price and "max_discounted_sales" in rules)
                            sold = net + value(period + 1, stock - 1, left, *later, spent)
                            kept = value(period + 1, stock, left, *later, used)
                            outcomes = (sales[k][net], sold), (reach[k] - sales[k][net], kept)
                            options.append(
                                sum(chance * worth for chance, worth in outcomes if chance > 0)
                            )
                    total, busy = total + rate * max(options), busy + rate * reach[k]
                totals.append(total + (1 - busy) * idle)
            return max(totals) - promotional.holding_cost * stock

        regular = tuple(math.inf if r.stock is None else r.stock for r in problem.regular)
        return value(1, promotional.stock, regular, None, 0, 0)

    if formulation == "dpdd":
        return best(None, None)
    pairs = itertools.combinations_with_replacement(ladder, 2)
    return max(best(p, p - u) for u, p in pairs if formulation != "spdd" or u == p)


def between_reviews(problem, ladder):
    """The DPDD optimum on a ladder, from the matrix exponential of each day's generator."""
    promotional, days = problem.promotional, problem.days
    levels, reviews = promotional.stock + 1, [*problem.season.reviews, days + 1]
    stock = np.arange(levels)

    def on(day, setting):
        return setting[day - 1] if isinstance(setting, tuple) else setting

    def before(day, prices, values):
        """The values at the start of `day`. A further state, always 1, carries the rewards."""
        offered = np.array([math.inf if p is None else p for p in prices])
        reach, sales = demand(problem, offered / on(day, promotional.valuation_factor))
        rate = money = 0.0
        for k, (product, price) in enumerate(zip(problem.products, prices, strict=True)):
            if price is not None:
                shoppers = on(day, product.visits_per_day)
                rate += shoppers * sales[k][k]
                money += shoppers * sales[k][k] * (price - promotional.unit_cost)
                money -= shoppers * reach[k] * (product.offer_cost if k else 0)
        generator = np.zeros((levels + 1, levels + 1))
        generator[stock[1:], stock[1:]], generator[stock[1:], stock[:-1]] = -rate, rate
        generator[stock[1:], -1] = money - promotional.holding_cost * stock[1:]
        return (linalg.expm(generator) @ np.append(problem.discount_factor * values, 1))[:-1]

    values = promotional.salvage * stock
    for first, end in reversed(list(itertools.pairwise(reviews))):
        best = np.full(levels, -np.inf)
        for price in ladder:
            nets = [u for u in ladder if u <= price]
            options = (nets + [None] * (each.offer_cost > 0) for each in problem.regular)
            for upsells in itertools.product(*options):
                held = values
                for day in range(end - 1, first - 1, -1):
                    held = before(day, (price, *upsells), held)
                best = np.maximum(best, held)
        values = best
    return values[-1]
