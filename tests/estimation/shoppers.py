"""Simulated shoppers, drawn one by one without any of the package's likelihood code."""

import numpy as np
import pandas as pd

import upsell_mdp as um
from upsell_mdp.model.market import direct_shares
from upsell_mdp.model.problem import Problem, Regular


def weibulls(scales, shares=None, shape=2):
    segments = [{"distribution": "weibull", "shape": shape, "scale": scale} for scale in scales]
    if shares is None:
        return segments
    return [each | {"share": share} for each, share in zip(segments, shares, strict=True)]


def shop(*overlaps, shares=(0.4, 0.6), promotional=None, **changes):
    """A small problem with a regular product, named a, b, c, ..., for each overlap."""
    regular = [
        {
            "name": "abcdefgh"[place],
            "price": 65 + 5 * place,
            "arrival": 0.5 / len(overlaps),
            "overlap": overlap,
            "segments": weibulls([100, 50], shares),
        }
        for place, overlap in enumerate(overlaps)
    ]
    own = {"stock": 3, "arrival": 0.2, "segments": promotional or weibulls([100, 40])}
    return Problem(**({"horizon": 10, "promotional": own, "regular": regular} | changes))


PRICES = (20, 35, 50, 65, 80, 110)
EVEN = [[0.5, 0.5], [0.5, 0.5]]
DISSIMILAR = [[0.25, 0.75], [0.75, 0.25]]
SIMILAR = [[0.85, 0.15], [0.35, 0.65]]
UNRELATED = [[0.55, 0.45], [0.55, 0.45]]  # all three give promotional shares of 0.55 and 0.45


def _worth(segments, chosen, rng):
    return np.choose(chosen, [segment.curve.sample(rng, len(chosen)) for segment in segments])


def _pick(chances, rng):
    """A column for each row of `chances`."""
    return (rng.random((len(chances), 1)) > np.cumsum(chances, axis=1)[:, :-1]).sum(axis=1)


def _shoppers(problem, product: Regular, count, rng):
    """Reservation prices for `product` and for the promotional product."""
    own = _pick(np.tile([each.share or 1 for each in product.segments], (count, 1)), rng)
    other = _pick(np.array(product.overlap or [[1]] * len(product.segments))[own], rng)
    return _worth(product.segments, own, rng), _worth(problem.promotional.segments, other, rng)


def offer_log(problem, shoppers, seed, *, regular_rows=True, prices=PRICES):
    """A log of `shoppers` for each product. `prices` is a list, or a function of (rng, count)."""
    rng, name = np.random.default_rng(seed), problem.promotional.name

    def offers(worth, after):
        price = prices(rng, len(worth)) if callable(prices) else rng.choice(prices, len(worth))
        return {"product": name, "after": after, "price": price, "bought": worth >= price}

    direct = _pick(np.tile(direct_shares(problem), (shoppers, 1)), rng)
    parts = [offers(_worth(problem.promotional.segments, direct, rng), "")]
    for product in problem.regular:
        own, other = _shoppers(problem, product, shoppers, rng)
        bought = own >= product.price
        parts.append(offers(other[bought], product.name))
        if regular_rows:
            row = {"product": product.name, "after": "", "price": product.price}
            parts.append(row | {"bought": bought})
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def survey(problem, people, seed):
    """Everybody's reservation price for every product."""
    rng, mix = np.random.default_rng(seed), direct_shares(problem)
    chosen = _pick(np.tile(mix, (people, 1)), rng)
    columns = {problem.promotional.name: _worth(problem.promotional.segments, chosen, rng)}
    for product in problem.regular:
        joint = np.array([[each.share] for each in product.segments]) * product.overlap
        own = _pick((joint / mix).T[chosen], rng)
        columns[product.name] = _worth(product.segments, own, rng)
    return pd.DataFrame(columns)


def intervals_hold(truth, shoppers, seed, policy=True):
    """Fit one simulated log. For each kind of interval, the share of them that hold the truth."""
    template = truth.replace(regular=[each.replace(overlap=EVEN) for each in truth.regular])
    log = offer_log(truth, shoppers, seed)
    fit = um.fit(template, offers=log, seed=seed, policy_draws=None if policy else 0)
    found = fit.to_dict()["intervals"]
    pairs = {
        "overlaps": [(found["overlap"][each.name], each.overlap) for each in truth.regular],
        "promotional share": [(found["promotional_segments"][0]["share"], direct_shares(truth)[0])],
        "regular shares": [
            (found["regular_segments"][each.name][0]["share"], each.segments[0].share)
            for each in truth.regular
        ],
    }
    if policy:
        earned = um.evaluate(um.solve(fit.problem, solver="first-order"), truth)
        pairs["revenue"] = [(found["expected_revenue"], earned)]
        pairs["opening price"] = [(found["price"], um.solve(truth, solver="first-order").price)]
    return {key: np.mean([_holds(*pair) for pair in each]) for key, each in pairs.items()}


def _holds(intervals, values):
    intervals = np.array(intervals)
    return np.mean((intervals[..., 0] <= values) & (values <= intervals[..., 1]))
