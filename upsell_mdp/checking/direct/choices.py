"""The actions that the direct recursion chooses among, and their rates of sales and payoff.

An action is an announced price and a *discount vector*: for each product, the index of its upsell
price in `Choice.nets`. The index after the last withholds the offer. If audience a gets n_a offers
a day and accepts its net price p_a with probability W_a(p_a), then while there is stock

    demand = sum_a n_a W_a(p_a),   money = sum_a n_a (W_a(p_a) (p_a - unit cost) - offer cost_a),

plus whatever the rules pay.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.distributions import Bools, Floats, Ints
from upsell_mdp.model.market import Market

_LARGE = 0.1  # of the upsell offers: a smaller audience leaves no wide gap in the hull
_COARSE = 30  # upsell prices: nor does a finer ladder
_VARIED = 40  # vectors that `_below_hull` varies, which keeps its actions to a few thousand


@dataclass(frozen=True, eq=False)
class Choice:
    """An announced price, and the upsell prices that may go with it."""

    price: float
    nets: tuple[float, ...]
    vectors: Ints | None
    """(vectors, products); None to search among them."""


class RuledChoice(NamedTuple):
    """A choice, with the rules' answers: for each hook, on a direct sale and on upsell offers."""

    choice: Choice
    answers: tuple[tuple[str, Any, Any], ...]


class Flows(NamedTuple):
    """Arrays (actions, days): the rates per day while there is stock, undiscounted."""

    demand: Floats
    money: Floats
    measure: Floats


@dataclass(frozen=True)
class AdmissibleActions:
    """The prices and discounts that the formulation and the limits leave open."""

    market: Market
    limits: Limits
    price: float | None
    """The static price, if there is one."""
    discounts: Sequence[float] | None
    """The amounts that a static discount allows, if there is one."""

    def admits(self, price: float, net: Floats) -> Bools:
        """Whether the price may be announced with each upsell price."""
        fits = self.limits.admit(price, net) & (self.price in (None, price))
        if self.discounts is None or not self.market.products:
            return fits
        misses = np.abs(price - net[:, None] - self.discounts).min(axis=1)
        return fits & (misses <= 1e-12 * price)

    def nets(self, price: float, levels: Floats) -> tuple[float, ...]:
        """The upsell prices among `levels`, or those of the static discount."""
        if not self.market.products:
            levels = np.zeros(0)
        elif self.discounts is not None and not self.limits.ladder:
            levels = price - np.array(self.discounts)
        levels = np.union1d(levels, price)
        return tuple(levels[self.admits(price, levels)].tolist())

    def _places(self, nets: Sequence[float]) -> list[int]:
        return [len(nets) + (cost > 0) for cost in self.market.offer_costs[1:].tolist()]

    def count(self, nets: Sequence[float]) -> int:
        """The number of vectors."""
        return math.prod(self._places(nets))

    def every_vector(self, price: float, nets: tuple[float, ...]) -> Choice:
        """The choice that lists them all."""
        vectors = list(itertools.product(*map(range, self._places(nets))))
        return Choice(price, nets, np.array(vectors, dtype=int))

    def among(self, offers: Floats) -> Iterator[Choice]:
        """The rows of a policy's offers that are admissible."""
        offers = offers[np.argsort(offers[:, 0])]
        prices, starts = np.unique(offers[:, 0], return_index=True)
        optional = self.market.offer_costs[1:] > 0
        for price, rows in zip(prices.tolist(), np.split(offers[:, 1:], starts[1:]), strict=False):
            levels = np.union1d(rows[rows != NO_OFFER], price - np.array(self.discounts or [0]))
            nets = levels[self.admits(price, levels)]
            fits = (np.isin(rows, nets) | (optional & (rows == NO_OFFER))).all(axis=1)
            if len(nets) and fits.any():
                yield Choice(price, tuple(nets.tolist()), np.searchsorted(nets, rows[fits]))


class _Offers(NamedTuple):
    """Arrays whose last axis is the audiences."""

    net: Floats
    always: Floats
    """The money, then the measure, of making the offer."""
    on_sale: Floats
    """What a sale adds to them."""


class Actions:
    """Turns choices into flows, searching for discount vectors where a choice lists none."""

    def __init__(self, market: Market, multiplier: float, marginal_values: int) -> None:
        self._market, self._weights = market, np.array([1.0, multiplier])
        self._marginal_values = marginal_values
        self._found: dict[Any, Ints] = {}

    def flows(self, periods_left: int, group: Sequence[RuledChoice], most: int) -> Flows:
        """Those of every listed vector in `group`, and of at most `most` that a search finds."""
        market = self._market
        days = np.array(market.season.span(periods_left)) % len(market.rates)
        parts = []
        for searched in (False, True):
            members = [each for each in group if (each.choice.vectors is None) == searched]
            if members:
                listed = zip(*(self._offers(each, days) for each in members), strict=True)
                flows = self._by_day(_Offers(*(np.concatenate(x, axis=-2) for x in listed)), days)
                parts.append(self._spread(flows, most) if searched else flows)
        return Flows(*map(np.concatenate, zip(*parts, strict=True)))

    def _offers(self, terms: RuledChoice, days: Ints) -> _Offers:
        """(..., actions, audiences)."""
        market, choice = self._market, terms.choice
        table, allowed = self._table(terms, market.rates[days].sum(axis=0) == 0)
        vectors = choice.vectors
        if vectors is None:
            middle = int(days[len(days) // 2])
            key = terms, market.valuation_factors[middle], allowed.tobytes()
            if key not in self._found:
                self._found[key] = self._search(table, allowed, middle)
            vectors = self._found[key]
        if verdicts := [each for hook, _, each in terms.answers if hook == "allows_decision"]:
            vectors = vectors[np.all(verdicts, axis=0)]
        place = np.column_stack([np.zeros(len(vectors), dtype=int), vectors])
        audience = np.arange(place.shape[1])
        place = place[allowed[place, audience].all(axis=1)]
        return _Offers(*(each[..., place, audience] for each in table))

    def _table(self, terms: RuledChoice, absent: Bools) -> tuple[_Offers, Bools]:
        """(..., places, audiences), and which of them are allowed. Direct shoppers have place 0."""
        market, choice = self._market, terms.choice
        shape = len(choice.nets) + 1, len(absent)
        net, allowed = np.empty(shape), np.ones(shape, dtype=bool)
        net[:-1], net[:, 0], net[-1] = np.array(choice.nets)[:, None], choice.price, NO_OFFER
        always, on_sale = np.zeros((2, 2, *shape))
        always[0, :-1], on_sale[0, :-1] = -market.offer_costs, net[:-1] - market.unit_cost
        for hook, direct, answers in terms.answers:
            if hook == "allows" and answers:
                allowed[:-1, 1:] &= np.transpose(answers) | absent[1:]
            elif direct is not None:
                kind = int(hook == "measure")
                on_sale[kind, :-1, 0] += direct
                if answers:
                    refused, sold = np.transpose(answers)
                    always[kind, :-1, 1:] += refused
                    on_sale[kind, :-1, 1:] += sold - refused
        allowed[-1] = market.offer_costs > 0
        return _Offers(net, always, on_sale), allowed

    def _search(self, table: _Offers, allowed: Bools, day: int) -> Ints:
        """For a range of marginal values m, each product's argmax of payoff - m * P(accept)."""
        market = self._market
        probability = market.acceptance(table.net, interval=day)
        always, on_sale = (np.tensordot(self._weights, each, 1) for each in table[1:])
        gain = np.where(allowed, always + probability * on_sale, -np.inf)
        low = min(market.salvage, 0.0) - market.holding_cost * market.duration
        high = max(float(on_sale.max()), market.salvage)
        costs = np.append(np.linspace(low, high, self._marginal_values), [low - high, 1e3 * high])
        gain, probability = (
            np.ascontiguousarray(gain.T[1:]),
            np.ascontiguousarray(probability.T[1:]),
        )
        pieces = np.array_split(costs, len(costs) * gain.size // 200_000 + 1)
        best = np.vstack(
            [(gain - each[:, None, None] * probability).argmax(axis=-1) for each in pieces]
        )
        best = best[np.append(True, np.diff(best, axis=0).any(axis=1))]
        return np.vstack([best, *self._below_hull(best, len(allowed))])

    def _below_hull(self, best: Ints, places: int) -> Iterator[Ints]:
        """Variants of `best` in which one large audience takes each of its other prices.

        `best` is the concave hull of (demand, money). On a coarse ladder a large audience leaves
        wide gaps in it, and the optimum may lie in one, below the hull.
        """
        offers = self._market.expected_offers[1:]
        large = np.flatnonzero(offers > _LARGE * offers.sum())
        for product in large if places <= _COARSE else ():
            varied = np.repeat(best[:: len(best) // _VARIED + 1], places, axis=0)
            varied[:, product] = np.arange(len(varied)) % places
            yield varied

    def _by_day(self, offers: _Offers, days: Ints) -> Flows:
        market = self._market
        flows = np.empty((3, len(offers.net), len(days)))
        factors = market.valuation_factors[days]
        for factor in np.unique(factors):
            alike = factors == factor
            probability = market.acceptance(offers.net, interval=days[alike][0])
            rates = market.rates[days[alike]].T
            flows[0][:, alike] = probability @ rates
            flows[1:, :, alike] = (offers.always + probability * offers.on_sale) @ rates
        return Flows(*flows)

    def _spread(self, flows: Flows, most: int) -> Flows:
        """At most `most`: the one that pays most in each of so many ranges of demand."""
        if len(flows.demand) <= most:
            return flows
        demand, money, measure = (each.sum(axis=1) for each in flows)
        root = np.sqrt(demand)
        cell = ((root - root.min()) / (np.ptp(root) or 1) * (most - 1e-6)).astype(int)
        order = np.lexsort((-money - self._weights[1] * measure, cell))
        kept = order[np.unique(cell[order], return_index=True)[1]]
        return Flows(*(each[kept] for each in flows))
