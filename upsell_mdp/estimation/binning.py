"""Shrinking long tables: equal rows are added up, and very many distinct prices are binned.

A bin stands at the mean of its prices, separately for purchases and refusals, so the error in
the log-likelihood is of second order in the bins' width. The number of bins grows with the
fourth root of the data, which keeps that error a fixed, small part of the standard error.
"""

from collections.abc import Sequence

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.tables.observations import Observations, Offers

_MIN_BINS = 64  # so that a short log's prices are left as they are
_DROPPED_BITS = 38  # of 52, so that prices within 0.006% of each other may count as one
_EXACT_SURVEY = 1000  # people


def condensed(data: Observations) -> Observations:
    """Nearly the same data, in few distinct rows."""
    return Observations(
        {audience: _condensed(offers) for audience, offers in data.offers.items()},
        {product: _rounded(answers) for product, answers in data.answers.items()},
    )


def _condensed(offers: Offers) -> Offers:
    # The dearest purchase and the cheapest refusal limit a distribution's support: keep them.
    extremes = [
        (offers.price * offers.bought).max(),
        np.where(offers.bought, np.inf, offers.price).min(),
    ]
    cells = 2 * _bins(offers.price, offers.people.sum(), extremes) + offers.bought
    count = np.bincount(cells, offers.people).astype(float)
    used = np.flatnonzero(count)
    means = _means(offers.price, offers.people, cells)
    return Offers(means[used], used % 2 == 1, count[used], bin=used // 2)


def _rounded(answers: Floats) -> Floats:
    """Each answer above 0 moved to the mean of its bin."""
    if len(prices := answers[answers > 0]) <= _EXACT_SURVEY:
        return answers
    cells = _bins(prices, len(prices), [prices.min(), prices.max()])
    rounded = answers.copy()
    rounded[answers > 0] = _means(prices, np.ones(len(prices)), cells)[cells]
    return rounded


def _bins(prices: Floats, total: float, kept: Sequence[float]) -> Ints:
    """Bins that are narrow in price, in its logarithm and in rank. `kept` prices stand alone."""
    # The leading bits of a float are in the order of its value, which saves sorting the rows.
    ticks = np.maximum(prices, 1e-12 * prices.max() + 1e-300).view(np.int64) >> _DROPPED_BITS
    ticks -= (first := ticks.min())
    used = np.flatnonzero(np.bincount(ticks))
    place = np.arange(len(used))
    if len(used) > (most := max(_MIN_BINS, int(5 * total**0.25))):
        values = ((used + first) << _DROPPED_BITS).view(np.float64)
        rulers = (values, np.log(np.maximum(values, values[1])), place)
        position = sum((ruler - ruler[0]) / np.ptp(ruler) for ruler in rulers) / len(rulers)
        place = np.floor(position * most).astype(int)
    bin_of = np.zeros(used[-1] + 1, dtype=int)
    bin_of[used] = place
    return bin_of[ticks] + sum((prices >= each).astype(np.int8) + (prices > each) for each in kept)


def _means(prices: Floats, weights: Floats, cells: Ints) -> Floats:
    """The mean price in each cell, without rounding error where its prices are all equal."""
    base = np.zeros(cells.max() + 1)
    base[cells] = prices
    excess = np.bincount(cells, weights * (prices - base[cells]))
    return base + excess / np.maximum(np.bincount(cells, weights), 1)
