"""The log-likelihood as a sum of terms of one form.

Each product has a table of joint shares: theta[i, j] is the probability of being in its segment i
and in promotional segment j. (The promotional product's own table has one column.) A term is

    weight * log(sum over i, j of theta[i, j] * own[i] * promotional[j]),

where own[i] and promotional[j] are each segment's probability of what was seen of a person's two
reservation prices. A negative weight divides by a probability, and so conditions on it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.model.problem import Problem
from upsell_mdp.tables.observations import Audience, Observations, Offers


class Seen(IntEnum):
    """What was seen of a reservation price, in relation to a price."""

    NOTHING = 0
    ABOVE = 1
    BELOW = 2
    EQUAL = 3


@dataclass(frozen=True)
class Sightings:
    """What each term saw of one product. Term n saw `seen[index[n]]` at `price[index[n]]`."""

    seen: Ints
    price: Floats
    index: Ints | slice

    @classmethod
    def distinct(cls, seen: Floats, price: Floats) -> "Sightings":
        """The same, with repeats listed once."""
        pairs, index = np.unique(np.column_stack([seen, price]), axis=0, return_inverse=True)
        return cls(pairs[:, 0].astype(int), pairs[:, 1], index.ravel())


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
