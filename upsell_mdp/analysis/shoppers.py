"""Random shoppers: what they come for, their segments, and their reservation prices.

This reads the problem as stated. It uses neither Bayes' rule nor any probability of a purchase,
which is what makes simulation an independent check on the solvers.
"""

from typing import NamedTuple

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.model.distributions import Distribution
from upsell_mdp.model.market import arrivals, direct_shares, overlap, shares
from upsell_mdp.model.problem import Problem


class Visits(NamedTuple):
    """Some shoppers."""

    audience: Ints
    """0 for the promotional product, k for regular product k."""
    proceeds: Bools
    """Whether the shopper came directly, or would buy the regular product at its price."""
    reservation: Floats
    """For the promotional product."""

    def some(self, part: slice) -> "Visits":
        return Visits(self.audience[part], self.proceeds[part], self.reservation[part])


class Shoppers:
    """A *kind* of shopper is a product to come for, with a segment for it and a promotional one."""

    def __init__(self, problem: Problem) -> None:
        self._arrivals, self._periods = arrivals(problem), problem.periods
        self._factors = np.array(problem.promotional.valuation_factor, ndmin=1)
        self._promotional = [segment.curve for segment in problem.promotional.segments]
        regular: dict[Distribution, int] = {}
        kinds = [(0, share, j, -1, 0.0) for j, share in enumerate(direct_shares(problem))]
        for k, product in enumerate(problem.regular, 1):
            for segment, share, row in zip(
                product.segments, shares(product), overlap(product), strict=True
            ):
                curve = regular.setdefault(segment.curve, len(regular))
                kinds += [(k, share * each, j, curve, product.price) for j, each in enumerate(row)]
        self._regular = list(regular)
        columns = [np.array(column) for column in zip(*kinds, strict=True)]
        self._audience, self._segment, self._curve = (
            columns[i].astype(np.int16) for i in (0, 2, 3)
        )
        self._share, self._price = columns[1], columns[4]

    @property
    def interval_length(self) -> int:
        """The number of periods for which arrivals and valuations stay the same."""
        return self._periods // max(len(self._arrivals), len(self._factors))

    def in_periods(
        self, rng: np.random.Generator, elapsed: int, cells: int, traffic: Floats | None = None
    ) -> tuple[Ints, Visits]:
        """The shoppers of `cells` periods like the one after `elapsed`, and each one's cell."""
        interval = elapsed // self.interval_length
        limits = np.cumsum(self._rates(interval))
        luck = rng.random(cells)
        if traffic is not None:
            if limits[-1] * traffic.max() > 1 + 1e-9:
                raise InputError(
                    f"A rule's traffic of {traffic.max():g} takes the arrivals of period "
                    f"{elapsed + 1} above 1. Use more, shorter periods."
                )
            luck /= np.maximum(traffic, 1e-300)
        cell = np.flatnonzero(luck < limits[-1])
        return cell, self._visits(rng, _bins(luck[cell], limits[:-1]), interval)

    def expected(self, day: int) -> float:
        """The expected shoppers on a day between reviews, counted from 0."""
        return float(self._rates(day).sum())

    def in_day(self, rng: np.random.Generator, day: int, copies: float) -> Visits:
        """A Poisson number of shoppers, as many on average as `copies` of that day would bring."""
        counts = rng.poisson(copies * self._rates(day))
        return self._visits(rng, np.repeat(np.arange(len(counts)), counts), day)

    def _rates(self, interval: int) -> Floats:
        return self._arrivals[interval % len(self._arrivals)][self._audience] * self._share

    def _visits(self, rng: np.random.Generator, kind: Ints, interval: int) -> Visits:
        audience = self._audience[kind]
        proceeds = (_sample(rng, self._regular, self._curve[kind]) >= self._price[kind]) | (
            audience == 0
        )
        reservation = _sample(rng, self._promotional, np.where(proceeds, self._segment[kind], -1))
        if (factor := self._factors[interval % len(self._factors)]) != 1:
            reservation *= factor
        return Visits(audience, proceeds, reservation)


def expected_shoppers(problem: Problem) -> float:
    """How many come in a season, for any product."""
    season = problem.season
    steps = season.steps
    return float(arrivals(problem).sum(axis=1).mean()) * steps


def _bins(values: Floats, limits: Floats) -> Ints:
    """How many of the rising `limits` each value reaches."""
    if len(limits) > 30:
        return np.searchsorted(limits, values, side="right")
    reached = np.zeros(len(values), dtype=np.int8)
    for limit in limits:  # several times quicker than a binary search, for a few limits
        reached += values >= limit
    return reached.astype(np.intp)


def _sample(rng: np.random.Generator, curves: list[Distribution], which: Ints) -> Floats:
    """A draw from the curve that each entry numbers; 0 where it is -1."""
    order = np.argsort(which, kind="stable")
    starts = np.searchsorted(which[order], np.arange(len(curves) + 1, dtype=which.dtype))
    drawn = np.zeros(len(which))
    for curve, begin, end in zip(curves, starts, starts[1:], strict=False):
        if end > begin:
            drawn[order[begin:end]] = curve.sample(rng, int(end - begin))
    return drawn
