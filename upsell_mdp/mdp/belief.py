"""What the sales so far say about the level of traffic (Aviv and Pazgal, 2005).

All visits of the season are the forecast times one unknown level L. Its prior is gamma with mean 1,
and with shape and rate k = 1 / forecast_error^2. Let n be the units sold so far, and E the units
that the forecast expected at the terms held so far: the *exposure*. Then L is gamma with

    shape k + w n   and   rate k + w E.

The stock tells n, so the state gains the one number E. It is kept on a grid of knots.

With w = 1 this is Bayes' rule. Under `demand_noise` s the posterior is not gamma. The weight
w = 1 / (1 + s^2 q), for a period's typical sales q, is an approximation: it gives a period's sales
the variance that the noise gives them.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.model.market import Market


@dataclass(frozen=True, eq=False)
class Belief:
    """The grid of exposures, and the forecast that they are counted by."""

    forecast: Market
    knots: Floats
    """(periods + 1, knots): rising exposures, by the periods left."""
    weight: float

    @classmethod
    def on_grid(
        cls, forecast: Market, count: int, prices: tuple[float, float, float], factors: Floats
    ) -> Self:
        """With knots over all the exposures that a period can start with.

        They are even in log(k + w E) around the likeliest exposure, and further apart away from it.

        Args:
            forecast: A market with a `forecast_error`.
            count: The number of knots.
            prices: The highest net price, a likely one, and the lowest.
            factors: (n, 3): each traffic, valuation and noise that the rules can give together.
        """
        left, k = range(forecast.periods, 0, -1), forecast.forecast_error**-2
        traffic, valuation, _ = np.quantile(factors, [0, 0.5, 1], axis=0).T
        offers = np.outer(np.divide(prices, valuation), np.ones(len(forecast.products) + 1))
        sales = traffic * np.array([expected_units(forecast, t, offers) for t in left])
        sales[:, 0] *= not forecast.offer_costs.any()  # offers may be withheld
        typical = sales[:, 1].sum() / max(np.count_nonzero(sales[:, 1]), 1)  # of periods that sell
        weight = 1 / (1 + forecast.demand_noise**2 * typical)
        exposures = np.cumsum(np.pad(sales, [(1, 0), (0, 0)]), axis=0)[::-1]
        low, likely, high = np.log1p(weight * exposures / k).T
        width = np.clip(forecast.forecast_error, 0.1, 0.5) * -np.expm1(-likely) + 1e-12
        first, last = np.arcsinh((np.array([low, high]) - likely) / width)
        places = np.linspace(first, last, count)
        knots = k / weight * np.expm1(likely + width * np.sinh(places)).T
        return cls(forecast, np.maximum(knots, 0.0), float(weight))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Belief) and np.array_equal(self.knots, other.knots)

    def is_about(self, market: Market) -> bool:
        """Whether it is the posterior in `market`. Elsewhere it is only what a policy keeps."""
        keys = (
            "forecast_error",
            "demand_noise",
            "rates",
            "segment_probabilities",
            "valuation_factors",
        )
        same = all(np.array_equal(getattr(market, x), getattr(self.forecast, x)) for x in keys)
        return same and market.reservation_prices == self.forecast.reservation_prices

    def posterior(self, sold: Any, exposure: Any) -> tuple[Floats, Floats]:
        """The mean of L, and its variance over its squared mean."""
        k = self.forecast.forecast_error**-2
        shape = k + self.weight * sold
        return shape / (k + self.weight * exposure), 1 / shape

    def split(self, periods_left: int, exposure: Any) -> tuple[Ints, Floats]:
        """The knot below an exposure, and the probability of the one above in its place.

        The split keeps the mean of L as it is, since that is linear in 1 / (k + w E).
        """
        knots, at = (-self.posterior(0, x)[0] for x in (self.knots[periods_left], exposure))
        below = np.clip(np.searchsorted(knots, at, side="right") - 1, 0, len(knots) - 2)
        gap = np.maximum(np.diff(knots), 1e-300)[below]
        return below, np.clip(at - knots[below], 0, gap) / gap

    def nearest(self, periods_left: int, exposure: Any) -> Ints:
        """The knot at which a shop looks up its terms."""
        below, share = self.split(periods_left, exposure)
        return below + (share > 0.5)


def expected_units(market: Market, periods_left: int, offers: Floats) -> Floats:
    """The demand that `market` expects in a period, for each row of `offers`."""
    days = market.intervals(periods_left)
    acceptance = market.acceptance(offers[..., None, :], interval=days[:, None])
    return np.einsum("...dk,dk->...", acceptance, market.rates[days])


def known_levels(market: Market) -> list[tuple[float, float]]:
    """Levels with their weights, to average over the prior: the trapezoid rule in normal scores.

    Sales of y units blur the level by about 1 / sqrt(y), so a season's value is smooth on that
    scale. The scores are as far apart as that allows, from 0.3 to 1.
    """
    k = market.forecast_error**-2
    step = np.clip(1.5 / np.sqrt(1 + (market.supply + 10) / k), 0.3, 1)
    scores = np.linspace(-4.5, 4.5, 1 + int(np.ceil(9 / step - 1e-9)))
    levels, weights = special.gammaincinv(k, special.ndtr(scores)) / k, np.exp(-(scores**2) / 2)
    return list(zip(levels.tolist(), (weights / weights.sum()).tolist(), strict=True))


def at_level(market: Market, level: float) -> Market:
    """`market`, once its level is known."""
    return replace(market, rates=market.rates * level, forecast_error=0.0)
