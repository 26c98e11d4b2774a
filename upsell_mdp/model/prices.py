"""Where in the range of prices anything happens. All of it scales with the currency."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import expit

from upsell_mdp.errors import InputError
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.distributions import Distribution, Floats, FromScipy, Scaled
from upsell_mdp.model.market import Market

# Probabilities of acceptance from 1 - 1e-10 down to 1e-16, closest together around one half.
_SURVIVALS = expit(-4 * np.sinh(np.arange(-2.45, 2.93, 0.025)))
_FAR_TAIL = np.exp(-40 * 1.25 ** np.arange(13))  # survivals, to see whether revenue ever falls


@lru_cache(maxsize=1024)
def quantiles(curve: Distribution) -> Floats:
    """Rising positive prices that trace the whole of one distribution, however narrow.

    For a discrete one they are its atoms, and a last price that nobody accepts.
    """
    if atoms := curve.atoms:
        return np.array([*(atom for atom in atoms if atom > 0), 1.05 * atoms[-1] or 1.0])
    with np.errstate(all="ignore"):
        body, tail = curve.price_at(_SURVIVALS), curve.price_at(_FAR_TAIL)
    body = body[(body > 0) & (body < 1e90)]
    return np.unique(np.append(body, tail[(tail > 0) & (tail < 30 * body.max(initial=0))]))


def kinks(curves: tuple[Distribution, ...]) -> list[float]:
    """The positive prices at which some segment has an atom, or its density may jump."""
    return sorted({price for curve in curves for price in _jumps(curve) if 0 < price < math.inf})


@lru_cache(maxsize=1024)
def _jumps(curve: Distribution) -> tuple[float, ...]:
    """Atoms, or the ends of the support and, for a histogram or the like, jumps within."""
    if isinstance(curve, Scaled):
        return tuple(curve.factor * price for price in _jumps(curve.base))
    if not isinstance(curve, FromScipy) or len(body := quantiles(curve)) < 2:
        return curve.atoms or curve.support
    edges = np.union1d(body, np.linspace(body[0], body[len(body) * 3 // 4], 2000))
    low, high = edges[:-1], edges[1:]
    left, right = curve.curves(low)[1], curve.curves(high)[1]
    for _ in range(60):  # keep the half over which the density changes more
        middle = (low + high) / 2
        centre = curve.curves(middle)[1]
        lower = np.abs(centre - left) > np.abs(right - centre)
        low, left = np.where(lower, low, middle), np.where(lower, left, centre)
        high, right = np.where(lower, middle, high), np.where(lower, centre, right)
    jumps = (np.abs(right - left) > 1e-4 * (left + right)) & (curve.survival(high) > 1e-9)
    return *curve.support, *high[jumps & (high > curve.support[0] * (1 + 1e-9))].tolist()


@lru_cache(maxsize=64)
def landmarks(curves: tuple[Distribution, ...], limits: Limits, every: int = 1) -> Floats:
    """Rising prices within the bounds, between which every segment's demand is nearly straight.

    They include the bounds and the kinks. `every` thins out the rest.
    """
    low, high = limits.min_price, limits.highest_price
    if high == math.inf:
        _require_best_price(curves)
    ends = np.array([low, *kinks(curves), *(quantiles(curve).max(initial=0) for curve in curves)])
    ends = np.unique(np.clip(ends, min(low, high), high))
    rest = np.unique(np.concatenate([quantiles(curve)[::every] for curve in curves]))
    # Prices that nearly coincide would only compare rounding errors.
    rest = rest[(rest > ends[0]) & (rest < ends[-1]) & (np.diff(rest, prepend=0) > 1e-9 * rest)]
    apart = np.searchsorted(ends, rest * (1 - 1e-9)) == np.searchsorted(ends, rest * (1 + 1e-9))
    prices = np.union1d(ends, rest[apart])
    prices.flags.writeable = False
    return prices


def _require_best_price(curves: tuple[Distribution, ...]) -> None:
    rare = np.array([1e-9, 1e-12])
    for place, curve in enumerate(curves, 1):
        with np.errstate(all="ignore"):
            near, far = rare * curve.price_at(rare)
        if near > 0 and not far < near * 0.999:
            raise InputError(
                f"promotional: segment {place} has no finite best price: its tail is so heavy "
                "that revenue is still not falling where one shopper in a trillion would buy.\n"
                "Set constraints.max_price to the highest price you would consider."
            )


def opportunity_cost_range(markets: Sequence[Market], prices: Floats) -> tuple[float, float]:
    """Bounds on what a sale gives up, unit cost included, in any state of any of `markets`.

    The markets share their distributions, and `prices` are the landmarks of those. A unit is worth
    no more than a lone one, and for any m >= salvage a lone unit earns at most m plus the expected
    sum of (price - m) over the offers that are accepted above m.
    """
    floor = max(max(market.salvage, 0.0) + market.unit_cost for market in markets)
    factor = max(market.valuation_factors.max() for market in markets)
    lowest = min(market.lowest_opportunity_cost for market in markets)
    offers = np.max(
        [market.expected_offers @ market.segment_probabilities for market in markets], axis=0
    )
    reserves = np.append(floor, prices[prices > floor][:: max(6, len(prices) // 40)])
    margins = np.append(prices[1:], prices[-1]) - reserves[:, None]  # at the top of each cell
    bounds = reserves.copy()
    for count, curve in zip(offers, markets[0].reservation_prices, strict=True):
        bounds += count * (curve.survival(prices / factor) * margins).max(axis=1, initial=0.0)
    return lowest, float(bounds.min())


def useful_range(
    curves: tuple[Distribution, ...], prices: Floats, marginal_values: tuple[float, float]
) -> tuple[float, float]:
    """A price outside this range is worse, for every segment and state, than its nearer end."""
    lowest, highest = marginal_values
    survival = np.array([curve.survival(prices) for curve in curves])
    falls = (np.diff(survival * (prices - lowest)) < 0).any(axis=0)
    rises = (np.diff(survival * (prices - highest)) > 0).any(axis=0)
    last = len(prices) - 1
    first_fall = int(falls.argmax()) if falls.any() else last
    last_rise = int(np.flatnonzero(rises).max(initial=-1))
    low, high = prices[max(first_fall - 2, 0)], prices[min(last_rise + 3, last)]
    return float(min(low, high)), float(high)
