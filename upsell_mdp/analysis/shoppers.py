"""Random shoppers: when they come, what for, and what they would pay.

They are drawn from the problem as its user states it. Neither Bayes' rule nor any probability of a
purchase is used, which makes simulation an independent check on the solvers. No policy is asked
either: each shopper has a reservation price for every product that could be offered, so policies
that are simulated with one seed meet the same people.

A *source* is what a shopper comes for: one of `problem.products`, the promotional ones first. A
*kind* of shopper is a source, a segment of it, and a segment of each promotional product that may
then be offered. A *link* is a kind and one of those products.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.model.distributions import ATOM_WIDTH, Distribution
from upsell_mdp.model.market import arrivals, direct_shares, overlap, shares
from upsell_mdp.model.problem import Problem

_AT_ONCE = 60_000  # shoppers, or periods times runs, for each product: they fit a processor's cache
_MOST_AT_ONCE = 2_000_000  # the same for all products together, which bounds the memory


class Crowd(NamedTuple):
    """Some shoppers of one step, from all runs. Each has a row for each of its links."""

    run: Ints
    time: Floats
    """The share of the step that has passed. A period's one shopper comes at its end."""
    link: Ints
    reservation: Floats
    """The reservation price for the link's promotional product."""
    regular_reservation: Floats
    """That for the regular product; 0 for a direct shopper."""
    threshold: Floats
    """The shopper comes if the rules multiply the traffic by more than this."""

    def some(self, which: Any) -> "Crowd":
        """The shoppers that an index picks."""
        return Crowd(*[column[which] for column in self])


class Shoppers:
    """The shoppers of `runs` seasons, step by step. A step is a period or, with reviews, a day.

    Args:
        problem: The market.
        alone: Each of its promotional products as a problem of its own.
        runs: The number of seasons.
        seed: Of all their luck.
        everyone: Whether to give a row even to shoppers who refuse the regular product at its
            lowest price, and so never get an offer.

    Attributes:
        rungs: (sources, rungs): the prices that each source can have; 0 for a direct shopper's.
        slots: The links of kind k are numbered from k * slots, so a shopper's first row is the one
            whose link is a multiple of this.
        source: By link.
        product: By link, the promotional product, or -1 for none.
        audience: By link, that product's audience: 0 for direct shoppers.
    """

    def __init__(
        self, problem: Problem, alone: Sequence[Problem], runs: int, seed: int, everyone: bool
    ) -> None:
        self._season, self._runs, self._seed, self._everyone = problem.season, runs, seed, everyone
        self._rates = arrivals(problem)
        self._at_once = min(_AT_ONCE * len(alone), _MOST_AT_ONCE)
        self._rng = np.random.default_rng(seed)
        self._block: list[Crowd] = []
        ladders = [(0.0,)] * len(alone) + [each.rungs for each in problem.regular]
        self.rungs = _padded(ladders, np.inf)

        # By source: each product and audience, with P(its segment | the source's segment).
        offered: list[list[tuple[int, int, Floats]]] = [[] for _ in ladders]
        for j, own in enumerate(alone):
            offered[j].append((j, 0, direct_shares(own)[None]))
            for audience, k in enumerate(problem.audiences(j), 1):
                offered[len(alone) + k].append((j, audience, overlap(own.regular[audience - 1])))
        # By source, the promotional product whose level of traffic it shares.
        self._owner = np.array([each[0][0] if each else 0 for each in offered])
        self.slots = max(map(len, offered))

        # Curves are numbered, so that each is sampled once for all the shoppers who have it.
        self._promotional_curves, curves = _numbered(problem.items)
        self._regular_curves, regular_curves = _numbered(problem.regular)
        kinds, links = [], []
        for source in np.argsort(self._owner, kind="stable").tolist():
            segments = [(1.0, -1)]
            if source >= len(alone):
                k = source - len(alone)
                segments = list(zip(shares(problem.regular[k]), regular_curves[k], strict=True))
            for segment, (share, curve) in enumerate(segments):
                # One uniform number picks a segment of every product. That ties them together,
                # which does no harm since only one is offered. Each stretch of it is a kind.
                limits = [np.cumsum(mix[segment])[:-1] for *_, mix in offered[source]]
                cuts = np.unique(np.concatenate([[0.0, 1.0], *limits]))
                table = np.full((len(cuts) - 1, self.slots, 3), -1)
                for slot, (j, audience, _) in enumerate(offered[source]):
                    table[:, slot, :2] = j, audience
                    table[:, slot, 2] = curves[j][np.searchsorted(limits[slot], cuts[:-1], "right")]
                links.append(table.reshape(-1, 3))
                kinds += [(source, share * width, curve) for width in np.diff(cuts)]
        self._source, self._share, self._regular_curve = map(np.array, zip(*kinds, strict=True))
        self.product, self.audience, self._curve = np.vstack(links).T.copy()
        self.source, self._lowest = self._source.repeat(self.slots), self.rungs[self._source, 0]

    def rates(self, step: int) -> Floats:
        """By kind, the expected shoppers in a step."""
        row = step // (self._season.periods_per_day or 1) % len(self._rates)
        return self._rates[row, self._source] * self._share

    def in_period(self, step: int, may_be_busier: bool) -> Crowd:
        """At most one shopper for each run. Periods must be asked for in order.

        Args:
            step: The period, from 0.
            may_be_busier: Whether rules may raise the traffic. Every run then has a shopper, whose
                `threshold` says how much traffic it takes to come.
        """
        if not self._block:
            self._block = self._periods_from(step, may_be_busier)[::-1]
        return self._block.pop()

    def _periods_from(self, step: int, may_be_busier: bool) -> list[Crowd]:
        """The crowds of some periods with the same rates, which are drawn together for speed."""
        alike = self._season.periods // len(self._rates)
        periods = min(max(self._at_once // self._runs, 1), alike - step % alike)
        limits = np.cumsum(self.rates(step))
        luck = self._rng.random(periods * self._runs)
        if may_be_busier and limits[-1]:
            cell, threshold = np.arange(len(luck)), luck / limits[-1]
            luck = self._rng.random(len(luck)) * limits[-1]
        else:
            cell = np.flatnonzero(luck < limits[-1])
            luck, threshold = luck[cell], None
        who, *drawn = self._drawn(self._rng, _bins(luck, limits), threshold)
        cell = cell[who]
        crowd = Crowd(cell % self._runs, np.broadcast_to(1.0, len(who)), *drawn)
        ends = np.searchsorted(cell, self._runs * np.arange(periods + 1)).tolist()
        return [crowd.some(slice(*each)) for each in pairwise(ends)]

    def in_day(self, day: int, level: Floats, busiest: int | None) -> Iterator[Crowd]:
        """A Poisson stream of shoppers, in parts that follow one another through the day.

        Args:
            day: The day, from 0.
            level: (products, runs): the luck of the traffic, as a factor on the forecast.
            busiest: A bound on what the rules multiply the traffic by. So many times the shoppers
                are drawn, with thresholds up to it. None if there is no such rule.
        """
        rng, owner = np.random.default_rng([self._seed, day, 1]), self._owner[self._source]
        expected = (busiest or 1) * self.rates(day) * level.sum(axis=1)[owner]  # in all runs
        parts = math.ceil(expected.sum() / max(self._at_once, 4 * level.size))
        is_even = (level == 1).all()
        for part in range(parts):
            counts = rng.poisson(expected / parts)
            kind = np.repeat(np.arange(len(counts)), counts)
            if is_even:
                run = rng.integers(self._runs, size=len(kind))
            else:  # a product's kinds are neighbours
                by_product = zip(np.bincount(owner, counts), level, strict=True)
                run = np.concatenate([_shared_out(rng, *each) for each in by_product])
            threshold = busiest * rng.random(len(kind)) if busiest else None
            time = rng.uniform(part / parts, (part + 1) / parts, len(kind))
            who, *drawn = self._drawn(rng, kind, threshold)
            yield Crowd(run[who], time[who], *drawn)

    def _drawn(self, rng: np.random.Generator, kind: Ints, threshold: Floats | None) -> Any:
        """For shoppers of these kinds: whose each row is, and the last four columns of `Crowd`."""
        regular = _sampled(rng, self._regular_curves, self._regular_curve[kind])
        may_buy = accepts(regular, self._lowest[kind])
        who = np.arange(len(kind)) if self._everyone else np.flatnonzero(may_buy)
        link = kind[who]
        if self.slots > 1:
            has_row = self.product.reshape(-1, self.slots)[link] >= 0
            has_row[:, 0] = True
            place, slot = np.nonzero(has_row)
            who, link = who[place], link[place] * self.slots + slot
        curve = self._curve[link]
        if self._everyone:  # the others draw nothing, so keeping them changes nobody's luck
            curve[~may_buy[who]] = -1
        threshold = np.broadcast_to(0.0, len(who)) if threshold is None else threshold[who]
        return who, link, _sampled(rng, self._promotional_curves, curve), regular[who], threshold


def _shared_out(rng: np.random.Generator, shoppers: float, level: Floats) -> Ints:
    """The run of each of so many shoppers, drawn in proportion to the runs' levels of traffic."""
    by_run = rng.multinomial(int(shoppers), level / (level.sum() or 1))
    return rng.permutation(np.repeat(np.arange(len(level)), by_run))


def _numbered(products: Sequence[Any]) -> tuple[list[Distribution], list[Ints]]:
    """The distinct curves of some products, and by product the number of each segment's."""
    curves: dict[Distribution, int] = {}
    numbers = [
        np.array([curves.setdefault(segment.curve, len(curves)) for segment in each.segments])
        for each in products
    ]
    return list(curves), numbers


def _sampled(rng: np.random.Generator, curves: list[Distribution], number: Ints) -> Floats:
    """A reservation price from the curve that each entry numbers; 0 where it is -1."""
    drawn = np.zeros(len(number))
    for curve, which in zip(curves, groups(number, len(curves)), strict=True):
        if len(which):
            drawn[which] = curve.sample(rng, len(which))
    return drawn


def accepts(reservation: Floats, price: Floats) -> Bools:
    """Who buys. A price that misses a discrete reservation price by rounding is still accepted."""
    return reservation >= price * (1 - ATOM_WIDTH)


def groups(labels: Ints, count: int) -> Sequence[Ints]:
    """For each label from 0 to `count` - 1, the places that have it, in order."""
    labels = labels.astype(np.min_scalar_type(-count - 1))  # NumPy sorts short ones in linear time
    order = np.argsort(labels, kind="stable")
    edges = np.searchsorted(labels, np.arange(count + 1, dtype=labels.dtype), sorter=order)
    return [order[start:end] for start, end in pairwise(edges.tolist())]


def _bins(values: Floats, limits: Floats) -> Ints:
    """For each value, the first of the rising `limits` that is above it, or else the last."""
    if len(limits) > 30:
        return np.searchsorted(limits[:-1], values, side="right")
    reached = np.zeros(len(values), dtype=np.int8)
    for limit in limits[:-1]:  # several times quicker than a binary search, for a few limits
        reached += values >= limit
    return reached.astype(np.intp)


def _padded(rows: Sequence[Any], filler: float) -> Any:
    """Rows of unequal length as one table."""
    table = np.full((len(rows), max(map(len, rows))), filler)
    for place, row in enumerate(rows):
        table[place, : len(row)] = row
    return table


def expected_shoppers(problem: Problem) -> float:
    """How many come in a season, for any product."""
    return float(arrivals(problem).sum(axis=1).mean()) * problem.season.steps
