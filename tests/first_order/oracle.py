"""Random markets with costs, discounting and fading, and their optima on given prices.

The induction here is in the money of the first period, from SciPy's distributions alone.
"""

import math

import numpy as np

from tests.brute_force import scipy_distribution
from tests.markets import wild_market


def random_table(rng):
    rows = int(rng.integers(1, 5))
    prices = np.sort(rng.choice(np.arange(10.0, 200, 7), rows, replace=False))
    return {"distribution": "table", "prices": prices, "accept": np.sort(rng.random(rows))[::-1]}


def wide_market(seed, tables=0.0, horizon=None, factors=None):
    """A wild market with each of the wider model's keys by chance, and a share of `tables`."""
    rng = np.random.default_rng([seed, 7])
    problem = wild_market(seed, products=int(rng.integers(1, 3)), horizon=horizon)
    levels = rng.uniform(0.5, 1.3, factors or int(rng.integers(1, 4)))
    faded = levels[np.arange(problem.horizon) * len(levels) // problem.horizon]
    segments = [
        random_table(rng) | {"share": each.share} if rng.random() < tables else each
        for each in problem.promotional.segments
    ]
    return problem.replace(
        discount_factor=rng.choice([1, 0.8 ** (1 / problem.horizon)]),
        promotional=problem.promotional.replace(
            unit_cost=rng.choice([0, 25]),
            valuation_factor=faded if rng.random() < 0.6 else 1,
            segments=segments,
        ),
        regular=[each.replace(offer_cost=rng.choice([0, 2, 15])) for each in problem.regular],
    )


def random_ladder(seed):
    rng = np.random.default_rng([seed, 8])
    caps = {"min_price": 33, "max_price": 150, "max_discount": 30, "max_discount_fraction": 0.25}
    ladder = [65.0, *(5.0 * rng.choice(np.arange(3, 40), 6, replace=False))]
    return {"price_ladder": ladder} | {key: cap for key, cap in caps.items() if rng.random() < 0.4}


def survival(segment, prices):
    if segment.distribution != "table":
        with np.errstate(over="ignore"):
            return scipy_distribution(segment).sf(prices)
    accepts = np.asarray(prices)[..., None] <= np.multiply(segment.prices, 1 + 1e-13)
    return (accepts * segment.accept).max(axis=-1)


def atoms(problem):
    """Every table's prices at every valuation factor, and a price above them all."""
    prices = [price for each in problem.promotional.segments for price in each.prices or ()]
    return np.union1d(np.outer(prices, problem.promotional.valuation_factor), 1e4)


def optimum(problem, formulation, prices, rules=None):
    """The best revenue with every price from `prices`. Only the first product may be limited."""
    rules, item, periods = rules or {}, problem.promotional, problem.horizon
    prices = np.unique(prices)
    prices = prices[(prices >= rules.get("min_price", 0)) & (prices <= rules.get("max_price", 1e9))]
    off = prices[:, None] - prices
    cap = np.minimum(rules.get("max_discount", 1e9), rules.get("max_discount_fraction", 1) * prices)
    allowed = (off >= 0) & (off <= cap[:, None] + 1e-9)
    paired = formulation in ("spsd", "fs")
    top, net = np.nonzero(allowed) if paired else [np.arange(len(prices))] * 2

    mixes = [np.array([each.share for each in item.segments])]
    for product in problem.regular:
        buyers = [each.share * survival(each, product.price) for each in product.segments]
        mixes.append(buyers @ np.array(product.overlap))
    costs = [0, *(each.offer_cost for each in problem.regular)]
    limit, stock = problem.regular[0].stock, np.arange(item.stock + 1)[:, None]
    values = item.salvage * problem.discount_factor**periods * stock
    values = np.tile(values, ((limit or 0) + 1, 1, 1))  # regular stock, stock, static terms
    for period in reversed(range(periods)):
        worth, total = problem.discount_factor**period, 0
        factor = np.broadcast_to(item.valuation_factor, periods)[period]
        accepts = np.array([survival(each, prices / factor) for each in item.segments])
        for k, (product, mix) in enumerate(zip(problem.products, mixes, strict=True)):
            limited = k == 1 and limit is not None
            after = np.concatenate([values[:1], values[:-1]]) if limited else values
            given_up, cost = np.diff(after, axis=1)[..., None], worth * costs[k] * mix.sum()
            gains = (mix @ accepts) * (worth * (prices - item.unit_cost) - given_up) - cost
            gains = np.broadcast_to(gains, (*gains.shape[:2], len(top), len(prices)))
            gain, coupon = (gains[:, :, np.arange(len(top)), each] for each in (top, net))
            if k and paired:
                gain = coupon if formulation == "fs" else np.maximum(gain, coupon)
            elif k:
                gain = gains.max(axis=-1, where=allowed, initial=-math.inf)
            gain = np.maximum(gain, 0) if costs[k] else gain
            gain = gain + mix.sum() * (after - values)[:, 1:]
            if limited:
                gain[0] = 0
            total = total + np.broadcast_to(product.arrival, periods)[period] * gain
        total = total.max(axis=-1, keepdims=True) if formulation == "dpdd" else total
        values = (
            values + np.pad(total, ((0, 0), (1, 0), (0, 0))) - worth * item.holding_cost * stock
        )
    return values[-1, -1].max()
