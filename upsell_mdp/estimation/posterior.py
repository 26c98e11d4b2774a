"""The posterior density of a market, in one block for each product.

    log p = sum over terms n of w_n * log(a_n . theta)  +  sum over cells of alpha * log(theta)

Here theta is a product's table of joint segment shares, a_n the probability of observation n in
each of its cells (the design; see terms.py), and alpha the Dirichlet prior's pseudo-counts. The
tables and any fitted distributions are functions of unconstrained coordinates x. Every table's
columns add up to the promotional shares, as the paper's equation 1 asks. A point is one such x,
and functions take a row for each of many points.

Block 0 is the promotional product's. Given its coordinates, the other blocks are independent,
which the search and the sampler use to move them all at once.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError
from upsell_mdp.estimation.segments import FreeSegments, GivenSegments, Seen, can_be_fitted
from upsell_mdp.estimation.terms import Terms, every_term, merged_terms
from upsell_mdp.model import market
from upsell_mdp.model.problem import Problem
from upsell_mdp.tables.observations import Observations, no_refusals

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


@dataclass(frozen=True)
class Block:
    """One product's unknowns, where they are among the coordinates, and its evidence."""

    shares: FreeShares
    segments: GivenSegments
    terms: Terms
    prior: Floats
    """The pseudo-count in each cell of the table."""
    first: int
    """The place of its first coordinate. Those of its shares come before its segments'."""

    @cached_property
    def limits(self) -> Floats:
        return np.concatenate([self.shares.limits, self.segments.limits])

    @cached_property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.limits))

    @cached_property
    def share_span(self) -> slice:
        return slice(self.first, self.first + len(self.shares.limits))

    @cached_property
    def segment_span(self) -> slice:
        return slice(self.share_span.stop, self.span.stop)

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
        for product, table in enumerate(template_tables(template)):
            informed = product == 0 or len(data.prices(product)) > 0
            rows, columns = table.shape
            shares = FreeShares(rows, columns) if informed else HeldShares(table.sum(1), columns)
            possible = informed | (table.sum(axis=1, keepdims=True) > 0)
            self.blocks.append(
                Block(
                    shares,
                    _segments(template, data, product, product in free),
                    merged_terms(template, data, product),
                    WEAK_PRIOR * possible + prior_weight * table,
                    first=self.blocks[-1].span.stop if self.blocks else 0,
                )
            )
        self.limits = np.concatenate([block.limits for block in self.blocks])
        sizes = [len(block.limits) for block in self.blocks]
        self.owners = np.repeat(np.arange(len(sizes)), sizes)  # the block of each coordinate
        self.sample_size = 1 + sum(np.abs(block.terms.weight).sum() for block in self.blocks)
        self._fixed_designs: dict[int, Floats] = {}

    @property
    def fits_distributions(self) -> bool:
        return any(len(block.segments.limits) for block in self.blocks)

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

    def design(self, x: Floats, product: int) -> Floats:
        """(points or 1, cells, terms): each term's coefficient on each cell, up to its factor."""
        return self._scaled_design(x, product, None)[0]

    def log_chances(
        self, x: Floats, product: int, table: Floats, terms: Terms | None = None
    ) -> Floats:
        """(points, terms): the log of the probability or density of what each term saw.

        For `terms` that are given it is exact, and minus infinity for what cannot happen. For the
        block's own it is finite, and lacks the factors that no coordinate changes.
        """
        design, log_factor = self._scaled_design(x, product, terms)
        chances = (table.reshape(len(x), 1, -1) @ design)[:, 0]
        logs = np.log(np.fmax(chances, IMPOSSIBLE))
        if terms is not None:
            return np.where(chances > 0, logs + log_factor, -np.inf)
        return logs + _softened(log_factor) if np.ndim(log_factor) else logs

    def _scaled_design(self, x: Floats, product: int, terms: Terms | None) -> tuple[Floats, Any]:
        """The design over a factor for each term, which prevents underflow, and its logarithm."""
        if terms is None and product in self._fixed_designs:
            return self._fixed_designs[product], 0.0
        block, promotional = self.blocks[product], self.blocks[0]
        _, own, other = terms or block.terms
        design, log_factor = block.segments.chances(x[:, block.segment_span], own)
        if product:
            second, more = promotional.segments.chances(x[:, promotional.segment_span], other)
            design, log_factor = design[:, :, None] * second[:, None], log_factor + more
            design = design.reshape(len(design), block.prior.size, -1 if design.size else 0)
        if terms is None and not len(block.segments.limits) + len(promotional.segments.limits):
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
    if not (free and can_be_fitted(segments)):
        return GivenSegments(segments)
    prices, weights = data.prices(product), data.weights(product)
    if not len(prices):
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
