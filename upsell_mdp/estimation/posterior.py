"""The posterior density of a market, in one block for each product.

    log p = sum over terms n of w_n * log(a_n . theta)  +  sum over cells of alpha * log(theta)

Here theta is a product's table of joint segment shares, a_n the probability of observation n in
each of its cells (the design), and alpha the Dirichlet prior's pseudo-counts. The
tables and any fitted distributions are functions of unconstrained coordinates x. Every table's
columns add up to the promotional shares, as the paper's equation 1 asks. A point is one such x,
and functions take a row for each of many points.

Block 0 is the promotional product's. Given its coordinates, the other blocks are independent,
which the search and the sampler use to move them all at once.

theta[i, j] is the probability of being in the product's segment i and in promotional segment j.
(The promotional product's own table has one column.) A term of the log-likelihood is

    weight * log(sum over i, j of theta[i, j] * own[i] * promotional[j]),

where own[i] and promotional[j] are each segment's probability of what was seen of a person's two
reservation prices. A negative weight divides by a probability, and so conditions on it.

Long tables are condensed first. A bin stands at the mean of its prices, separately for purchases
and refusals, so the error in the log-likelihood is of second order in the bins' width. The number
of bins grows with the fourth root of the data, which keeps that error a small part of the noise.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.estimation.segments import (
    FreeSegments,
    GivenSegments,
    Seen,
    Sightings,
    can_be_fitted,
)
from upsell_mdp.model import market
from upsell_mdp.model.problem import Problem
from upsell_mdp.tables.observations import Audience, Observations, Offers, no_refusals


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
_TICK = 6e-5  # in the log of the price: closer prices may count as one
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
    # Counting the prices in fine ticks saves sorting the rows.
    logs = np.log(np.maximum(prices, 1e-12 * prices.max() + 1e-300))
    ticks = ((logs - logs.min()) / _TICK).astype(int)
    is_used = np.bincount(ticks) > 0
    bin_of = is_used.cumsum() - 1  # each tick's rank
    most = max(_MIN_BINS, int(5 * total**0.25))
    if bin_of[-1] >= most:
        steps = np.arange(len(is_used))
        second = np.flatnonzero(is_used)[1]  # the lowest price may be 0, which has no logarithm
        rulers = np.exp(steps * _TICK), np.maximum(steps, second), bin_of
        position = np.mean([(ruler - ruler[0]) / np.ptp(ruler) for ruler in rulers], axis=0)
        bin_of = (position * most).astype(int)
    bins = bin_of[ticks]
    for price in kept:
        bins += prices >= price
        bins += prices > price
    return bins


def _means(prices: Floats, weights: Floats, cells: Ints) -> Floats:
    """The mean price in each cell, without rounding error where its prices are all equal."""
    base = np.zeros(cells.max() + 1)
    base[cells] = prices
    excess = np.bincount(cells, weights * (prices - base[cells]))
    return base + excess / np.maximum(np.bincount(cells, weights), 1)


_EDGE = 25.0  # coordinates stay within this, so that no share is exactly 0
_TINY = 1e-300  # keeps divisions and logarithms finite


class FreeShares:
    """A table whose row sums, the product's own shares, are fitted. Each column is a softmax."""

    held: Floats | None = None

    def __init__(self, rows: int, columns: int) -> None:
        self.shape = (rows, columns)
        self.limits = np.tile([-_EDGE, _EDGE], ((rows - 1) * columns, 1))

    def table(self, x: Floats, promotional: Floats) -> tuple[Floats, Floats]:
        """The tables at `x`, and the log Jacobian, which makes a prior flat in the table."""
        odds = np.ones((len(x), *self.shape))
        odds[:, :-1] = np.exp(x).reshape(odds[:, :-1].shape)
        columns = odds / odds.sum(axis=1, keepdims=True)
        return columns * promotional[:, None], np.log(columns).sum(axis=(1, 2))

    def coordinates(self, table: Floats, promotional: Floats) -> Floats:
        """Where one table lies, or the nearest table that has the right sums."""
        logs = np.log(np.maximum(table, np.exp(-_EDGE)))
        return (logs[:-1] - logs[-1]).ravel()


class HeldShares(FreeShares):
    """A table whose row sums are `held` too.

    Its cells are filled in turn, and a coordinate is the logit of where a cell lies between the
    least and the most that the remaining sums allow.
    """

    def __init__(self, held: Floats, columns: int) -> None:
        self.held = held
        self.shape = (len(held), columns)
        self.limits = np.tile([-_EDGE, _EDGE], ((len(held) - 1) * (columns - 1), 1))

    def table(self, x: Floats, promotional: Floats) -> tuple[Floats, Floats]:
        fractions = special.expit(x)
        table, volume = self._fill(promotional, lambda place, *_: fractions[:, place])
        density = (special.log_expit(x) + special.log_expit(-x)).sum(axis=1)
        if x.shape[1] > 1:
            # Flat over the tables that fit, without favouring promotional shares that many fit.
            density += volume - self._fill(promotional, lambda *_: 0.5)[1]
        return table, density

    def coordinates(self, table: Floats, promotional: Floats) -> Floats:
        cells, fractions = table[:-1, :-1].ravel(), np.empty(len(self.limits))

        def fraction(place: int, least: Floats, room: Floats) -> float:
            fractions[place] = np.clip((cells[place] - least[0]) / room[0], 0, 1)
            return fractions[place]

        self._fill(promotional[None], fraction)
        return np.clip(special.logit(fractions), -_EDGE, _EDGE)

    def _fill(self, promotional: Floats, fraction: Any) -> tuple[Floats, Floats]:
        """The tables, and the logarithm of the product of the room that each cell had."""
        table = np.empty((len(promotional), *self.shape))
        left, volume = promotional.copy(), np.zeros(len(promotional))
        for row, share in enumerate(np.asarray(self.held)[:-1]):
            for column in range(self.shape[1] - 1):
                least = np.maximum(share - left[:, column + 1 :].sum(axis=1), 0)
                room = np.maximum(np.minimum(share, left[:, column]) - least, _TINY)
                place = row * (self.shape[1] - 1) + column
                table[:, row, column] = least + room * fraction(place, least, room)
                share = share - table[:, row, column]
                volume += np.log(room)
            table[:, row, -1] = share
            left -= table[:, row]
        table[:, -1] = left
        return np.maximum(table, _TINY), volume


IMPOSSIBLE = 1e-300
"""Stands in for a probability of 0."""
WEAK_PRIOR = 0.01
"""The pseudo-count in each cell of a table: its Dirichlet parameter, less 1."""
_FAR_TAIL = -1e5  # a log-probability that no sensible fit leaves to any observation


class Block:
    """One product's unknowns, where they are among the coordinates, and its evidence.

    Attributes:
        prior: The pseudo-count in each cell of the table.
        limits: (coordinates, 2): the least and the most of each.
        span: Its coordinates, from the `first`. Those of `share_span` come before `segment_span`.
    """

    def __init__(
        self, shares: FreeShares, segments: GivenSegments, terms: Terms, prior: Floats, first: int
    ) -> None:
        self.shares, self.segments, self.terms, self.prior = shares, segments, terms, prior
        self.limits = np.concatenate([shares.limits, segments.limits])
        middle, stop = first + len(shares.limits), first + len(self.limits)
        self.span = slice(first, stop)
        self.share_span, self.segment_span = slice(first, middle), slice(middle, stop)

    @property
    def is_concave(self) -> bool:
        """Whether its terms are concave in the table. Held shares make conditioning a constant."""
        return self.shares.held is not None or bool((self.terms.weight > 0).all())


class Posterior:
    """The unknowns of a template, and their density given the data.

    `free` has the numbers of the products whose distributions are among the unknowns.
    """

    def __init__(
        self, template: Problem, data: Observations, free: Collection[int], prior_weight: float
    ) -> None:
        self.blocks: list[Block] = []
        owners: list[int] = []
        for product, table in enumerate(template_tables(template)):
            rows, columns = table.shape
            shares, weak = FreeShares(rows, columns), np.array(WEAK_PRIOR)
            if product and not len(data.prices(product)):  # nothing informs its own shares
                shares = HeldShares(table.sum(axis=1), columns)
                weak = WEAK_PRIOR * (table.sum(axis=1, keepdims=True) > 0)
            segments = _segments(template, data, product, product in free)
            terms = merged_terms(template, data, product)
            block = Block(shares, segments, terms, weak + prior_weight * table, len(owners))
            self.blocks.append(block)
            owners += [product] * len(block.limits)
        self.limits = np.concatenate([block.limits for block in self.blocks])
        self.owners = np.array(owners, dtype=int)  # the block of each coordinate
        self.sample_size = 1 + sum(np.abs(block.terms.weight).sum() for block in self.blocks)
        self.fits_distributions = any(block.segments.is_free for block in self.blocks)
        self._fixed_designs: dict[int, Floats] = {}

    def tables(self, x: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Each product's tables at the points `x`, with the log Jacobian of that map."""
        promotional: Floats = np.ones((len(x), 1))
        for block in self.blocks:
            table, jacobian = block.shares.table(x[:, block.share_span], promotional)
            if block is self.blocks[0]:
                promotional = table[..., 0]
            yield table, jacobian

    def with_tables(self, point: Floats, tables: Sequence[Floats]) -> Floats:
        """`point`, moved to other tables. Rounding errors in their sums are removed."""
        point = point.copy()
        promotional: Floats = np.ones(1)
        for block, table in zip(self.blocks, tables, strict=True):
            point[block.share_span] = block.shares.coordinates(table, promotional)
            if block is self.blocks[0]:
                promotional = next(self.tables(point[None]))[0][0, :, 0]
        return point

    def log_chances(
        self, x: Floats, product: int, table: Floats, terms: Terms | None = None
    ) -> Floats:
        """(points, terms): the log of the probability or density of what each term saw.

        For `terms` that are given it is exact, and minus infinity for what cannot happen. For the
        block's own it is finite, and lacks the factors that no coordinate changes.
        """
        design, log_factor = self.design(x, product, terms)
        chances = (table.reshape(len(x), 1, -1) @ design)[:, 0]
        logs = np.log(np.fmax(chances, IMPOSSIBLE))
        if terms is not None:
            return np.where(chances > 0, logs + log_factor, -np.inf)
        return logs + _softened(log_factor) if np.ndim(log_factor) else logs

    def design(self, x: Floats, product: int, terms: Terms | None = None) -> tuple[Floats, Any]:
        """Each term's coefficient on each cell, for the block's own terms or for those given.

        Returns:
            (points or 1, cells, terms): the coefficients, each term's divided by a factor that
            prevents underflow; and the logarithms of those factors.
        """
        if terms is None and product in self._fixed_designs:
            return self._fixed_designs[product], 0.0
        block, promotional = self.blocks[product], self.blocks[0]
        _, own, other = terms or block.terms
        design, log_factor = block.segments.chances(x[:, block.segment_span], own)
        if product:
            second, more = promotional.segments.chances(x[:, promotional.segment_span], other)
            design, log_factor = design[:, :, None] * second[:, None], log_factor + more
            design = design.reshape(len(design), block.prior.size, -1 if design.size else 0)
        if terms is None and not (block.segments.is_free or promotional.segments.is_free):
            self._fixed_designs[product], log_factor = design, 0.0
        return design, log_factor

    def log_density(self, x: Floats, of_coordinates: bool = False) -> Floats:
        """(points, blocks): parts that add up to the log-density of the shares.

        That `of_coordinates` includes the Jacobian. The sampler needs it, and the mode must not.
        """
        parts = np.empty((len(x), len(self.blocks)))
        for product, (table, jacobian) in enumerate(self.tables(x)):
            block = self.blocks[product]
            parts[:, product] = (
                self.log_chances(x, product, table) @ block.terms.weight
                + np.log(table).reshape(len(x), -1) @ block.prior.ravel()
                + (jacobian if of_coordinates else 0)
            )
        return parts

    def height(self, point: Floats) -> float:
        """The whole log-density at one point."""
        return self.log_density(point[None]).sum()


def _softened(logs: Floats) -> Floats:
    """`logs`, falling only logarithmically below `_FAR_TAIL`, to keep distant gradients finite."""
    return np.maximum(logs, _FAR_TAIL) + _FAR_TAIL * np.log(np.maximum(logs / _FAR_TAIL, 1))


def template_tables(template: Problem) -> list[Floats]:
    """The joint shares that a problem states."""
    regular = [market.shares(each)[:, None] * market.overlap(each) for each in template.regular]
    return [market.direct_shares(template)[:, None], *regular]


def _segments(template: Problem, data: Observations, product: int, free: bool) -> GivenSegments:
    """Free segments if they are wanted, have parameters, and the data can tell something."""
    segments = template.products[product].segments
    prices, weights = data.prices(product), data.weights(product)
    if not (free and len(prices) and can_be_fitted(segments)):
        return GivenSegments(segments)
    if product == 0 and data.outcomes(0) == {True} and 0 not in data.answers:
        raise InputError(f"No distribution can be fitted: {no_refusals(template.promotional.name)}")
    fitted = FreeSegments(segments, prices, weights)
    # A regular product is mostly sold at one price, which says nothing of a curve's shape.
    return fitted if product == 0 or fitted.is_informed else GivenSegments(segments)


def exact_log_likelihood(
    template: Problem, posterior: Posterior, point: Floats, data: Observations
) -> float:
    """The log-likelihood at `point`. A row that the distributions rule out is an error."""
    total = 0.0
    for product, (table, _) in enumerate(posterior.tables(point[None])):
        for terms in every_term(template, data, product):
            logs = posterior.log_chances(point[None], product, table, terms)[0]
            if len(ruled_out := np.flatnonzero(np.isneginf(logs))):
                event = _event(template, product, terms, ruled_out[0])
                remedy = "use wider distributions (a logistic one allows anything)"
                if not posterior.fits_distributions and can_be_fitted(
                    template.promotional.segments
                ):
                    remedy += ", or try --fit-distributions"
                raise InputError(
                    f"In the data {event}, and the distributions leave no chance of that.\n"
                    f"Check the prices and their units, or {remedy}."
                )
            total += float(logs @ terms.weight)
    return total


def _event(template: Problem, product: int, terms: Terms, place: int) -> str:
    verbs = {Seen.ABOVE: "buys", Seen.BELOW: "refuses", Seen.EQUAL: "values"}
    return "somebody " + " and ".join(
        f'{verbs[each.seen[place]]} "{template.products[number].name}" at {each.price[place]:g}'
        for number, each in ((product, terms.own), (0, terms.promotional))
        if each.seen[place] != Seen.NOTHING
    )
