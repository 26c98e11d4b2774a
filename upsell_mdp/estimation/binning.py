"""Shrinking long tables: equal rows are added up, and very many distinct prices are binned.

A bin stands at the mean of its prices, separately for purchases and refusals, so the error in
the log-likelihood is of second order in the bins' width. The number of bins grows with the
fourth root of the data, which keeps that error a fixed, small part of the standard error.
"""

from collections.abc import Sequence

import numpy as np

from upsell_mdp.estimation.observations import Observations, Offers
from upsell_mdp.model.distributions import Floats, Ints

_MIN_BINS = 64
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
        offers.price.max(where=offers.bought, initial=0.0),
        offers.price.min(where=~offers.bought, initial=np.inf),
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
    edges = np.unique(prices)
    if len(edges) > (most := max(_MIN_BINS, int(5 * total**0.25))):
        some = edges[:: 1 + len(edges) // 20_000]
        rulers = (some, np.log(np.maximum(some, some[1])), np.arange(len(some)))
        position = sum((ruler - ruler[0]) / (np.ptp(ruler) or 1) for ruler in rulers) / len(rulers)
        first = np.unique(np.floor(position * most), return_index=True)[1]
        edges = np.union1d(some[first], [*kept, *np.nextafter(kept, np.inf)])
    return np.searchsorted(edges, prices, side="right")


def _means(prices: Floats, weights: Floats, cells: Ints) -> Floats:
    """The mean price in each cell, without rounding error where its prices are all equal."""
    base = np.zeros(cells.max() + 1)
    base[cells] = prices
    excess = np.bincount(cells, weights * (prices - base[cells]))
    return base + excess / np.maximum(np.bincount(cells, weights), 1)
