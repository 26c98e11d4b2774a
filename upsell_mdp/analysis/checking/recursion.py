"""Backward induction over reviews, memories and stock, without transition arrays.

    V_t(m, s) = max over allowed actions a of  r_t(m, s, a) + E[V_{t-1}(m', s - min(N_a, s))]

Here t counts the reviews left, m is the rules' memory and m' the one that a leads to, s is the
stock, N_a the demand until the next review, and r_t the expected payoff until then.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import fft

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import TooLargeError
from upsell_mdp.mdp.asking import Hooks, Unread, offer_fields, watched
from upsell_mdp.model.constraint import Constraint, Limits, Outcome, by_name, has_rule, overrides
from upsell_mdp.model.decision import NO_OFFER, amount_off, decision_of
from upsell_mdp.model.market import Market

# The actions that the direct recursion chooses among, and their rates of sales and payoff.
#
# An action is an announced price and a *discount vector*: for each product, the index of its upsell
# price in `Choice.nets`. The index after the last withholds the offer. If audience a gets n_a
# offers
# a day and accepts its net price p_a with probability W_a(p_a), then while there is stock
#
#     demand = sum_a n_a W_a(p_a),   money = sum_a n_a (W_a(p_a) (p_a - unit cost) - offer cost_a),
#
# plus whatever the rules pay.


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


# The stock under held prices, as a pure death process, by its generating function.
#
# With demand q_d on day d, the demand up to the end of that day has the generating function
#
#     G_d(z) = G_{d-1}(z) exp(x),  where x = q_d (z - 1),
#
# and the time on that day for which the demand so far is k is the coefficient of z^k in
#
#     G_{d-1}(z) (exp(x) - 1) / x.
#
# A discrete Fourier transform gives the coefficients. No Poisson probability is computed directly.


_CELLS = 100_000  # actions times stock levels at once, so that the arrays stay in the cache
_WRAPPED = 1e-13  # how much is left of coefficients that wrap around


def transform_length(demand: float, stock: int) -> tuple[int, float]:
    """The number of points z, and their radius: below 1 where demand can far exceed the stock."""
    reach = math.ceil(demand + 8 * math.sqrt(demand) + 20)
    length = fft.next_fast_len(min(reach, 4 * stock + 4), real=True)
    return length, 1.0 if reach <= length else _WRAPPED ** (1 / length)


def best_values(
    market: Market,
    flows: Flows,
    discounting: Floats,
    multiplier: float | None,
    later: Sequence[Floats],
) -> list[Floats]:
    """For each of the `later` values, those of the best action at every stock.

    Args:
        market: It gives the stock and the holding cost.
        flows: The actions.
        discounting: What money counts for on each day.
        multiplier: What a measured unit pays; None if nothing is measured.
        later: Arrays (1 or 2, stock levels from 1): the objective, then the expected measure.

    Returns:
        Arrays like `later`. The objective is -inf where every action may come to such a state.
    """
    stock = market.stock
    best = [np.zeros_like(each) for each in later]
    for each in best:
        each[0] = -np.inf
    for piece in _pieces(flows, max(_CELLS // stock, 1)):
        earned, probabilities = _sales(market, piece, discounting, multiplier)
        length = fft.next_fast_len(stock + probabilities.shape[1], real=True)
        spectrum, sells = fft.rfft(probabilities, length), piece.demand.any(axis=1, keepdims=True)
        for values, found in zip(later, best, strict=True):
            dead = values[0] == -np.inf
            ahead = fft.rfft(np.where(dead, 0.0, values), length)[:, None]
            totals = earned + fft.irfft(spectrum * ahead, length)[..., :stock]
            if dead.any():
                totals[0][np.where(sells, np.maximum.accumulate(dead), dead)] = -np.inf
            top = totals[:, totals[0].argmax(axis=0), np.arange(stock)]
            np.copyto(found, top, where=top[0] > found[0])
    return best


def _pieces(flows: Flows, size: int) -> Iterator[Flows]:
    order = np.argsort(flows.demand.sum(axis=1))
    for start in range(0, len(order), size):
        yield Flows(*(each[order[start : start + size]] for each in flows))


def _sales(
    market: Market, flows: Flows, discounting: Floats, multiplier: float | None
) -> tuple[Floats, Floats]:
    """What the actions earn (1 or 2, actions, stock levels), and the law of their demand."""
    stock = market.stock
    length, radius = transform_length(float(flows.demand.sum(axis=1).max()), stock)
    step = radius * np.exp(-2j * np.pi * np.arange(length // 2 + 1) / length) - 1
    rates = [discounting * flows.money + (multiplier or 0.0) * flows.measure]
    rates += [flows.measure] * (multiplier is not None)
    kinds = len(rates)
    rates += [np.broadcast_to(discounting, flows.money.shape)] * bool(market.holding_cost)
    series = np.zeros((len(rates) + 1, len(flows.demand), len(step)), dtype=complex)
    so_far = series[-1]
    so_far += 1
    for day, demand in enumerate(flows.demand.T):
        x = demand[:, None] * step
        x[np.abs(x.real) + np.abs(x.imag) < 1e-100] = 1e-100
        growth = so_far * np.expm1(x)
        time = growth / x
        for total, rate in zip(series, rates, strict=False):
            total += rate[:, day, None] * time
        so_far += growth
    kept = min(length, stock)
    coefficients = fft.irfft(series, length)[..., :kept] / radius ** np.arange(kept)
    # With stock s, the shop is open while the demand so far is below s.
    earned = np.pad(coefficients[:-1].cumsum(axis=-1), ((0, 0), (0, 0), (0, stock - kept)), "edge")
    if market.holding_cost:
        earned[0] -= market.holding_cost * earned[-1].cumsum(axis=-1)
    return earned[:kinds], coefficients[-1]


# Asking the constraints themselves about a review's actions.


Memory = tuple[Hashable, ...]
"""Each rule's own."""
_Question = tuple[int, str]
"""A rule's number, and one of its hooks."""


class Announced(NamedTuple):
    """What follows from a price alone."""

    money: float
    measure: float
    memory: Memory


class RuleEvaluator:
    """An answer is reused wherever the fields that the rule has ever read are the same."""

    def __init__(self, constraints: Iterable[Constraint], market: Market) -> None:
        named = {name: each for name, each in by_name(constraints).items() if has_rule(each)}
        self.names, self._rules, self._market = list(named), list(named.values()), market
        self.opening: Memory = tuple(each.initial_memory for each in self._rules)
        self._hooks = [Hooks(name, each) for name, each in named.items()]
        hooks = "allows", "allows_decision"
        self._questions = [
            (number, hook)
            for number, each in enumerate(self._rules)
            for hook in (
                *(hook for hook in hooks if overrides(each, hook)),
                *self._hooks[number].amounts,
            )
        ]
        self._read: dict[_Question, list[str]] = defaultdict(list)
        self._answers: dict[Hashable, Any] = {}
        self._situations: dict[int, dict[str, Any]] = {}

    @property
    def reads_stock(self) -> bool:
        """Whether any rule has done so yet."""
        return any("stock" in fields for fields in self._read.values())

    def about(
        self, periods_left: int, memory: Memory, stock: int, choice: Choice
    ) -> tuple[Announced, RuledChoice] | None:
        """What the rules say of a price and its discounts; None if they forbid the price."""
        if periods_left not in self._situations:
            self._situations[periods_left] = offer_fields(
                self._market, periods_left, 1, {}, 0, 0, 0
            )
        price = choice.price
        fields = self._situations[periods_left] | {
            "stock": stock,
            "price": price,
            "net_price": price,
        }
        for question in self._questions:
            if question[1] == "allows" and not self._ask(question, memory, fields):
                return None
        due, tables = {"reward": 0.0, "measure": 0.0}, []
        for question in self._questions:
            hook, direct = question[1], None
            if hook in due:
                direct = self._ask(question, memory, fields)
                due[hook] += direct[0]
            if hook != "allows" or self._reads(question, "product", "discount", "net_price"):
                table = self._answers_for(question, memory, fields, choice)
                tables.append((hook, *_beyond_announcement(direct, table)))
        after = tuple(self._ask((k, "remember"), memory, fields) for k in range(len(memory)))
        return Announced(due["reward"], due["measure"], after), RuledChoice(choice, tuple(tables))

    def _reads(self, question: _Question, *fields: str) -> bool:
        return any(each in self._read[question] for each in fields)

    def _ask(self, question: _Question, memory: Memory, fields: dict[str, Any], *more: Any) -> Any:
        (number, hook), read = question, self._read[question]
        hooks, own = self._hooks[number], memory[number]
        while True:
            offer = watched(fields, read)
            try:
                if hook == "remember":
                    return hooks.told(hook, own, offer, Outcome(sold=False))[0][0]
                if hook in hooks.amounts:
                    return tuple(hooks.by_sale(hook, own, offer))
                return hooks.allows(own, offer, *more)
            except Unread as fields_read:
                read.extend(dict.fromkeys(fields_read.args))

    def _answers_for(
        self, question: _Question, memory: Memory, fields: dict[str, Any], choice: Choice
    ) -> tuple[Any, ...]:
        """The answers by product and upsell price, or for each of the choice's vectors."""
        read = self._read[question]
        build = self._decisions if question[1] == "allows_decision" else self._upsells
        while True:
            seen = tuple(fields[each] for each in read if each != "regular_stock")
            key = question, memory[question[0]], choice, len(read), seen
            if key in self._answers:
                return self._answers[key]
            # If this reads a further field, the key no longer fits, and the table is made again.
            self._answers[key] = build(
                lambda *a: self._ask(question, memory, *a), question, fields, choice
            )

    def _upsells(
        self, ask: Callable[..., Any], question: _Question, fields: dict[str, Any], choice: Choice
    ) -> tuple[Any, ...]:
        products = self._market.products[: None if self._reads(question, "product") else 1]
        nets = choice.nets[: None if self._reads(question, "discount", "net_price") else 1]
        prices = [{"net_price": u, "discount": amount_off(choice.price, u)} for u in nets]
        return tuple(
            tuple(ask(fields | each | {"product": product}) for each in prices)
            for product in products
        )

    def _decisions(
        self, ask: Callable[..., Any], question: _Question, fields: dict[str, Any], choice: Choice
    ) -> tuple[Any, ...]:
        assert choice.vectors is not None
        nets = [*choice.nets, NO_OFFER]
        return tuple(
            ask(fields, decision_of([choice.price, *(nets[k] for k in row)], self._market.products))
            for row in choice.vectors.tolist()
        )


def _beyond_announcement(direct: Any, table: Any) -> tuple[Any, Any]:
    """Amounts less the announcement's, so that memories which only shift them share their work."""
    if direct is None:
        return None, table
    due = direct[0]
    return direct[1] - due, tuple(tuple((a - due, b - due) for a, b in row) for row in table)


_MOST_QUESTIONS = 150_000  # about ten seconds: each is a dozen Python steps
_Group: TypeAlias = tuple[RuledChoice, ...]
"""Choices whose announcements pay the same and lead to the same memory."""
_Review: TypeAlias = dict[Memory, list[tuple[slice, Announced, _Group]]]
"""What is open under each memory, at some stock levels."""


class Recursion:
    """Values are in the money of the season's start, and by stock level from 1.

    Args:
        market: It has stock, and prices held between reviews.
        constraints: The rules to ask.
        choices: Those of a review, by the periods left.
        marginal_values: How many a search for vectors tries at each price.
        searched: How many of the vectors found a review keeps.

    Raises:
        TooLargeError: If asking the rules would take too long.
    """

    def __init__(
        self,
        market: Market,
        constraints: Sequence[Constraint],
        choices: Callable[[int], Sequence[Choice]],
        marginal_values: int = 0,
        searched: int = 0,
    ) -> None:
        self._market, self._marginal_values, self._searched = market, marginal_values, searched
        self._choices = {left: choices(left) for left in range(1, market.periods + 1)}
        self.rules = RuleEvaluator(constraints, market)
        self._reviews = self._ask([(slice(None), market.stock)])
        if self.rules.reads_stock:
            self._require_time(market.stock * self._asked)
            self._reviews = self._ask([(slice(s, s + 1), s + 1) for s in range(market.stock)])
        self.actions = 0
        """The most that any review of the latest `values` tried."""

    def _require_time(self, questions: int) -> None:
        if self.rules.names and questions > _MOST_QUESTIONS:
            raise TooLargeError(
                f"It would ask the rules about {questions:,} prices, memories and stock levels. "
                "Check a version with fewer units, or a short price ladder."
            )

    def _ask(self, stocks: list[tuple[slice, int]]) -> dict[int, _Review]:
        reviews: dict[int, _Review] = {}
        memories, self._asked = [self.rules.opening], 0
        for left in range(self._market.periods, 0, -1):
            questions = len(stocks) * len(memories) * len(self._choices[left])
            self._require_time(self._asked + left * questions)
            self._asked += questions
            reviews[left] = {memory: [] for memory in memories}
            for memory, options in reviews[left].items():
                for levels, stock in stocks:
                    groups = defaultdict(list)
                    for choice in self._choices[left]:
                        if said := self.rules.about(left, memory, stock, choice):
                            groups[said[0]].append(said[1])
                    options += [(levels, key, tuple(group)) for key, group in groups.items()]
            reached = (key.memory for each in reviews[left].values() for _, key, _ in each)
            memories = list(dict.fromkeys(reached))
        return reviews

    def values(self, multiplier: float | None = None) -> dict[int, dict[Memory, Floats]]:
        """By periods left and memory: the objective and, with a `multiplier`, the measure."""
        market, self.actions = self._market, 0
        actions = Actions(market, multiplier or 0.0, self._marginal_values)
        discounting = market.discount_factor ** np.arange(market.duration + 1.0)
        salvage = np.zeros((1 if multiplier is None else 2, market.stock))
        salvage[0] = discounting[-1] * market.salvage * np.arange(1, market.stock + 1)
        values: dict[int, dict[Memory, Floats]] = {0: defaultdict(lambda: salvage)}
        for left in range(1, market.periods + 1):
            days = discounting[market.season.span(left)]
            held = self._held(left, actions, days, multiplier, values[left - 1])
            values[left] = {}
            for memory, options in self._reviews[left].items():
                best = values[left][memory] = np.zeros_like(salvage)
                best[0] = -np.inf
                for levels, (money, measure, after), group in options:
                    due = np.array([[days[0] * money + (multiplier or 0) * measure], [measure]])
                    total = held[group][after][:, levels] + due[: len(best)]
                    np.copyto(best[:, levels], total, where=total[0] > best[0, levels])
        del values[0]
        return values

    def opening(self, multiplier: float | None = None) -> Floats:
        """What `values` has for the start of the season."""
        return self.values(multiplier)[self._market.periods][self.rules.opening][:, -1]

    def _held(
        self,
        left: int,
        actions: Actions,
        discounting: Floats,
        multiplier: float | None,
        later: dict[Memory, Floats],
    ) -> dict[_Group, dict[Memory, Floats]]:
        """The value of each group's best action, for each memory that it can lead to."""
        held: dict[_Group, dict[Memory, Floats]] = defaultdict(dict)
        for options in self._reviews[left].values():
            for _, announced, group in options:
                held[group][announced.memory] = later[announced.memory]
        prices, tried = sum(each.vectors is None for each in self._choices[left]), 0
        for group, ahead in held.items():
            share = sum(each.choice.vectors is None for each in group) / max(prices, 1)
            flows = actions.flows(left, group, max(round(share * self._searched), 1))
            found = best_values(self._market, flows, discounting, multiplier, list(ahead.values()))
            held[group], tried = dict(zip(ahead, found, strict=True)), tried + len(flows.demand)
        self.actions = max(self.actions, tried)
        return held
