"""The price grid, and a bound on the revenue that it gives up.

Round every price of a continuous policy to one end of its cell, using one random number for all of
them. That keeps each upsell price at or below the announced one, and the expected gain is the
chord across the cell. So a grid loses, per offer, at most the gap between gain and chord.
"""

import math
from dataclasses import dataclass

import numpy as np

from upsell_mdp.errors import InputError, TooLargeError
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.distributions import Distribution, Floats
from upsell_mdp.model.market import Market
from upsell_mdp.model.prices import (
    kinks,
    landmarks,
    opportunity_cost_range,
    quantiles,
    useful_range,
)

ACCURACY = 4e-5
"""The default grid's largest chord gap, as a share of the revenue per offer at that price."""
MAX_PRICES = 200_000
_WITHIN_CELL = np.linspace(0, 1, 9)


@dataclass(frozen=True, eq=False)
class Grid:
    """The prices that the toolbox route chooses from."""

    prices: Floats
    useful: tuple[float, float]
    """Without a rule that forces it, no price outside this range is needed."""
    marginal_values: tuple[float, float]
    """Bounds on the marginal value of a unit."""
    adaptive: bool
    """Whether the package chose the prices, and so may add some."""

    @classmethod
    def of(cls, market: Market, limits: Limits, step: float | None, wide: bool) -> "Grid":
        """A ladder's rungs, the multiples of `step`, or a grid adapted to the market.

        `wide` reaches beyond the useful range, for rules that may rule out all prices within it.
        """
        marks = landmarks(market.reservation_prices, limits)
        marginal_values = opportunity_cost_range([market], marks)
        low, high = useful = useful_range(market.reservation_prices, marks, marginal_values)
        beyond = high * np.array([3.0, 5.0, 10.0] if wide else [])
        if limits.ladder is not None:
            prices = np.array(limits.ladder)
        elif step is not None:
            prices = _multiples(step, limits, high * (2 if wide else 1), beyond)
        else:
            prices = adapted_prices(market, limits, useful, ACCURACY)
            if wide:
                beyond = np.concatenate(
                    [np.linspace(0, low, 20), np.geomspace(1, 2, 20) * high, beyond]
                )
            prices = np.union1d(
                prices, [limits.min_price, *beyond[(beyond < low) | (beyond > high)]]
            )
        prices = prices[limits.admit(prices, prices)]
        if (
            step is not None
            and limits.ladder is None
            and limits.min_price <= limits.max_price
            and not len(prices)
        ):
            raise InputError(
                f"No multiple of the price step {step:g} lies between min_price and max_price. "
                "Use a smaller step, or leave it out."
            )
        return cls(prices, useful, marginal_values, limits.ladder is None and step is None)

    def loss_per_period(self, market: Market, static_price: float | None = None) -> Floats:
        """(intervals,): the most that a period on this grid loses against continuous prices."""
        prices = self.prices if static_price is None else np.union1d(self.prices, [static_price])
        low, high = self.useful
        within = (prices[:-1, None] + np.diff(prices)[:, None] * _WITHIN_CELL).ravel()
        marks = np.concatenate(
            [
                within,
                [low, high],
                kinks(market.reservation_prices),
                *map(quantiles, market.reservation_prices),
            ]
        )
        marks = marks[(marks >= low) & (marks <= high)]
        at_marks, at_prices = (
            np.array([c.survival(x) for c in market.reservation_prices]) for x in (marks, prices)
        )
        gaps = np.zeros(len(market.segment_probabilities))
        for marginal in self.marginal_values:  # the gap is linear in it, so largest at an end
            chords = [np.interp(marks, prices, gain) for gain in at_prices * (prices - marginal)]
            gaps = np.maximum(
                gaps,
                (market.segment_probabilities @ (at_marks * (marks - marginal) - chords)).max(
                    axis=1
                ),
            )
        return 1.05 * market.rates @ gaps  # the margin covers peaks between the sampled points


def _multiples(step: float, limits: Limits, top: float, beyond: Floats) -> Floats:
    first, last = limits.min_price / step, min(top, limits.max_price) / step
    if last - first > MAX_PRICES:
        raise TooLargeError(
            f"A price step of {step:g} makes a grid of {last - first:.3g} prices up to {top:.4g}, "
            f"and the limit is {MAX_PRICES:,}.\nUse a larger --price-step, or leave it out."
        )
    counts = np.union1d(np.arange(math.floor(first), math.ceil(last) + 1), np.ceil(beyond / step))
    return np.array(
        [float(f"{price:.14g}") for price in counts * step]
    )  # 0.3, not 0.30000000000000004


def adapted_prices(
    market: Market, limits: Limits, span: tuple[float, float], accuracy: float
) -> Floats:
    """Prices across `span` whose chord gaps are within `accuracy` for every segment.

    The cells come from the distributions alone, so limits that do not bind change none of them.
    """
    curves = market.reservation_prices
    prices = np.unique(
        np.concatenate([[0.0], kinks(curves), *(quantiles(c)[::10] for c in curves)])
    )
    prices = _spanning(np.append(prices, max(2 * span[1], prices[-1] * 2)), span)
    marks = landmarks(curves, limits)
    offers = max(float(market.expected_offers.sum()), 1.0)
    # Far in a segment's tail, errors count against what a single unit would earn from it.
    floors = [0.3 * (marks * curve.survival(marks)).max() / offers for curve in curves]
    lowest = market.lowest_opportunity_cost
    for _ in range(6):
        excess = np.max(
            [_relative_gap(c, prices, lowest, f) for c, f in zip(curves, floors, strict=True)],
            axis=0,
        )
        parts = np.clip(np.ceil(np.sqrt(excess / accuracy) - 1e-6), 1, 40).astype(int)
        if (parts == 1).all():
            break
        cell = np.repeat(np.arange(len(parts)), parts)
        position = (np.arange(len(cell)) - (np.cumsum(parts) - parts)[cell]) / parts[cell]
        prices = _spanning(
            np.append(prices[cell] + np.diff(prices)[cell] * position, prices[-1]), span
        )
    return np.unique(np.clip(prices, limits.min_price, limits.max_price))


def _spanning(prices: Floats, span: tuple[float, float]) -> Floats:
    """The ends of the cells that meet `span`; at least one cell."""
    first = max(int(np.searchsorted(prices, span[0] * (1 - 1e-9), side="right")) - 1, 0)
    return prices[first : max(int(np.searchsorted(prices, span[1] * (1 + 1e-9))), first + 1) + 1]


def _relative_gap(curve: Distribution, prices: Floats, lowest: float, floor: float) -> Floats:
    """Each cell's largest chord gap for one segment, as a share of the revenue per offer."""
    within = prices[:-1, None] + np.diff(prices)[:, None] * _WITHIN_CELL
    survival = curve.survival(within)
    gap = np.zeros(len(within))
    for marginal in (lowest, within[:, :1]):
        gain = survival * (within - marginal)
        chord = gain[:, :1] + (gain[:, -1:] - gain[:, :1]) * _WITHIN_CELL
        gap = np.maximum(gap, (gain - chord).max(axis=1))
    size = (survival * (within - lowest / 4)).max(axis=1)
    return gap / np.maximum(size, max(floor, 1e-200))
