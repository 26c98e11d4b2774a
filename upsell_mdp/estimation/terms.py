"""The log-likelihood of a log and a survey, as a sum of terms of one form.

Each product has a table of joint shares: theta[i, j] is the probability of being in its segment i
and in promotional segment j. (The promotional product's own table has one column.) A term is

    weight * log(sum over i, j of theta[i, j] * own[i] * promotional[j]),

where own[i] and promotional[j] are each segment's probability of what was seen of a person's two
reservation prices. A negative weight divides by a probability, and so conditions on it.

Long tables are condensed first. A bin stands at the mean of its prices, separately for purchases
and refusals, so the error in the log-likelihood is of second order in the bins' width. The number
of bins grows with the fourth root of the data, which keeps that error a small part of the noise.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.estimation.segments import Seen, Sightings
from upsell_mdp.model.problem import Problem
from upsell_mdp.tables.observations import Audience, Observations, Offers


class Terms(NamedTuple):
    """The terms in one product's table."""

    weight: Floats
    own: Sightings
    promotional: Sightings


_Rows = tuple[Any, ...]  # own seen and price, promotional seen and price, weight
_BLOCK = 16_384  # rows that fit in the processor's cache
_NOTHING = (Seen.NOTHING, 0.0)


def every_term(template: Problem, data: Observations, product: int) -> Iterator[Terms]:
    """A product's terms, one for each row of the data, in blocks that fit the processor's cache."""
    for group in _groups(template, data, product):
        for first in range(0, len(group[0]), _BLOCK):
            *keys, weight = (np.ascontiguousarray(x[first : first + _BLOCK]) for x in group)
            own, other = (Sightings(keys[k], keys[k + 1], slice(None)) for k in (0, 2))
            yield Terms(weight, own, other)


def merged_terms(template: Problem, data: Observations, product: int) -> Terms:
    """A product's terms, with equal ones added up.

    This is where the purchases of a regular product cancel the conditioning on them.
    """
    *keys, weight = map(np.concatenate, zip(*_groups(template, data, product), strict=True))
    rows, index = np.unique(np.column_stack(keys), axis=0, return_inverse=True)
    weight = np.bincount(index.ravel(), weight)
    rows = rows[weight != 0].T
    return Terms(weight[weight != 0], Sightings.distinct(*rows[:2]), Sightings.distinct(*rows[2:]))


def _groups(template: Problem, data: Observations, product: int) -> list[_Rows]:
    groups = [(*_NOTHING, *_NOTHING, np.empty(0))]
    groups += [*_from_offers(template, data, product), *_from_survey(data, product)]
    return [tuple(np.broadcast_arrays(*group)) for group in groups]


def _from_offers(template: Problem, data: Observations, product: int) -> Iterator[_Rows]:
    if direct := data.offers.get(Audience(product, 0)):
        yield *_outcomes(direct), *_NOTHING, direct.people
    if product and (upsold := data.offers.get(Audience(0, product))):
        # An upsell offer reaches only buyers: P(outcome | buyer) = P(outcome, buyer) / P(buyer).
        buyer = (Seen.ABOVE, template.regular[product - 1].price)
        yield *buyer, *_outcomes(upsold), upsold.people
        yield *buyer, *_NOTHING, -upsold.people.sum(keepdims=True)


def _from_survey(data: Observations, product: int) -> Iterator[_Rows]:
    """P(promotional answer), times P(regular answer | promotional answer) for each product."""
    if (own := data.answers.get(product)) is None:
        return
    given = ~np.isnan(own)
    if product == 0:
        # Each regular answer is conditioned on this one, so divides by its density once.
        others = sum(~np.isnan(answers[given]) for k, answers in data.answers.items() if k)
        yield *_answers(own, given), *_NOTHING, np.ones(given.sum()) - others
    else:
        promotional = _answers(data.answers[0], given) if 0 in data.answers else _NOTHING
        yield *_answers(own, given), *promotional, np.ones(given.sum())


def _outcomes(offers: Offers) -> tuple[Ints, Floats]:
    return np.where(offers.bought, Seen.ABOVE, Seen.BELOW), offers.price


def _answers(answers: Floats, rows: np.ndarray) -> tuple[Ints, Floats]:
    """Densities are 0 or infinite at 0, so an answer of 0 counts as below the next lowest."""
    lowest, chosen = answers[answers > 0].min(), answers[rows]
    seen = np.select([chosen > 0, chosen == 0], [Seen.EQUAL, Seen.BELOW], Seen.NOTHING)
    return seen, np.where(chosen == 0, lowest, np.nan_to_num(chosen))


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
