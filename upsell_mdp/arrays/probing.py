"""Turning one constraint's Python methods into tables, with as few calls as possible.

A rule is shown watched offers, so a table gets only the axes that the rule read. Its other axes
have length 1.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from upsell_mdp.arrays.action_set import ActionSet
from upsell_mdp.errors import TooLargeError
from upsell_mdp.laws.law import Law
from upsell_mdp.model.capacity import MAX_MEMORIES, require_memory
from upsell_mdp.model.checks import shown
from upsell_mdp.model.constraint import Constraint, Offer, Outcome, overrides
from upsell_mdp.model.decision import Decision, decision_of
from upsell_mdp.model.distributions import Bools
from upsell_mdp.model.market import Market
from upsell_mdp.model.offers import (
    OUTCOMES,
    Unread,
    amounts,
    hashable,
    offer_fields,
    verdict,
    watched,
)
from upsell_mdp.model.states import States

_MOST_CALLS = 20_000_000
_MOST_DECISIONS = 200_000
_MOST_CACHED = 300_000
PERIOD, STOCK, REGULAR, PRICE, PRODUCT, DISCOUNT = range(6)
_AXES = {
    "period": {PERIOD},
    "periods_left": {PERIOD},
    "day": {PERIOD},
    "days_left": {PERIOD},
    "stock": {STOCK},
    "regular_stock": {REGULAR},
    "price": {PRICE},
    "product": {PRODUCT},
    "discount": {PRICE, DISCOUNT},
    "net_price": {PRICE, DISCOUNT},
}


@dataclass(frozen=True, eq=False)
class Answers:
    """Axes: memory, period, stock - 1, regular stock, price, product, discount, and sold if any."""

    announcement: Any
    upsell: Any
    """The same array as `announcement` if the rule cannot tell the two apart."""

    @property
    def tells_apart(self) -> bool:
        """Whether an upsell offer can get another answer than its announcement."""
        return self.upsell is not self.announcement


@dataclass(frozen=True, eq=False)
class Probed:
    """One constraint as tables. Those for hooks that it lacks are None."""

    name: str
    memories: list[Hashable]
    allowed: Answers
    successor: Answers | None
    amounts: dict[str, Answers]
    """Its "reward" and its "measure"."""
    decisions: Answers | None
    """Its price axis runs over all actions."""

    @property
    def tables(self) -> list[Answers]:
        """All that it has."""
        every = self.allowed, self.decisions, self.successor, *self.amounts.values()
        return [each for each in every if each]

    @property
    def remembers_price(self) -> bool:
        """Whether its next memory depends on the announced price."""
        return self.successor is not None and self.successor.announcement.shape[1 + PRICE] > 1

    def reads(self, axis: int, upsells_only: bool = False) -> bool:
        """Whether some answer, or some answer of its own to an upsell offer, depends on `axis`."""
        arrays = [each.upsell for each in self.tables if each.tells_apart]
        arrays += [] if upsells_only else [each.announcement for each in self.tables]
        return any(array.shape[1 + axis] > 1 for array in arrays)

    @property
    def reads_price(self) -> bool:
        """Whether it can tell announced prices apart."""
        return self.reads(PRICE)


class ReadsAmpleStock(Exception):
    """A rule read the regular stock, so the states must track even what cannot run out."""


class _Offers:
    """All announcements or all upsell offers that differ in the axes read so far."""

    def __init__(self, market: Market, states: States, action_set: ActionSet, upsell: bool) -> None:
        self._market, self._states, self._action_set, self.upsell = (
            market,
            states,
            action_set,
            upsell,
        )
        kinds = (len(market.products), action_set.depth) if upsell else (1, 1)
        regular = states.inventories // (states.stock + 1)
        self._lengths = (
            market.periods,
            max(states.stock, 1),
            regular,
            len(action_set.prices),
            *kinds,
        )
        self.read: set[int] = set()
        self._cached: list[Offer | None] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n if axis in self.read else 1 for axis, n in enumerate(self._lengths))

    def widen(self, field: str) -> None:
        if field == "regular_stock" and self._states.ample_stock:
            raise ReadsAmpleStock
        self.read |= _AXES[field]
        self._cached = None

    def each(self) -> Iterable[Offer | None]:
        """The offers in the order of the table's cells; None for a discount that a price lacks."""
        if self._cached is None:
            known = [name for name, axes in _AXES.items() if axes <= self.read]
            cells = itertools.product(*map(range, self.shape))
            offers = (self._offer(known, *cell) for cell in cells)
            if math.prod(self.shape) > _MOST_CACHED:
                return offers
            self._cached = list(offers)
        return self._cached

    def _offer(
        self,
        known: list[str],
        period: int,
        stock: int,
        regular: int,
        price: int,
        product: int,
        discount: int,
    ) -> Offer | None:
        action_set, states = self._action_set, self._states
        if discount >= action_set.width[price]:
            return None
        announced = float(action_set.prices[price])
        net = (
            float(action_set.net_prices[action_set.top[price] - discount])
            if self.upsell
            else announced
        )
        state = regular * (states.stock + 1)
        others = {k: int(states.regular_stock_in(state, k)) for k in states.regular_stock}
        left, audience = self._market.periods - period, product + self.upsell
        fields = offer_fields(self._market, left, stock + 1, others, audience, announced, net)
        return watched(fields, known)


class _Prober:
    """Explores one constraint's memories breadth first, as far as the season lets them get."""

    def __init__(self, name: str, constraint: Constraint, law: Law, action_set: ActionSet) -> None:
        self._name, self._constraint, self._law, self._action_set = (
            name,
            constraint,
            law,
            action_set,
        )
        self._market, self._states = market, states = law.market, law.states
        self._offers = {
            hook: [_Offers(market, states, action_set, upsell) for upsell in (False, True)]
            for hook in ("allows", "remember", "reward", "measure", "allows_decision")
        }
        self._memories: list[Hashable] = []
        self._index: dict[Hashable, int] = {}
        self._depth: list[int] = []

    def run(self) -> Probed:
        self._number(self._constraint.initial_memory, None)
        rows = [self._answers(row) for row, _ in enumerate(self._memories)]  # the list grows
        tables = {hook: _stacked([row[hook] for row in rows]) for hook in rows[0]}
        allowed, successor = tables.pop("allows"), tables.pop("remember", None)
        decisions = tables.pop("allows_decision", None)
        return Probed(self._name, self._memories, allowed, successor, tables, decisions)

    def _answers(self, row: int) -> dict[str, list[Any]]:
        """Each hook's answers for one memory: to announcements, and to upsell offers."""
        rule, memory = self._constraint, self._memories[row]
        masks = self._both("allows", partial(self._allows, memory))
        told: dict[str, Callable[..., Any]] = dict(amounts(self._name, rule))
        if overrides(rule, "remember"):
            told["remember"] = lambda *made: self._number(rule.remember(*made), row)
        answers = {"allows": masks}
        for hook, answer in told.items():
            kind = np.int32 if hook == "remember" else float
            answers[hook] = self._both(hook, partial(_told, partial(answer, memory), kind, masks))
        if "remember" in answers:
            self._law.require_followable(self._name, *_by_offer(answers["remember"], masks))
        if overrides(rule, "allows_decision"):
            if PRICE not in (offers := self._offers["allows_decision"][0]).read:
                offers.widen("net_price")
            answers["allows_decision"] = [self._complete(offers, partial(self._whole, memory))] * 2
        return answers

    def _both(self, hook: str, ask: Callable[[_Offers], Any]) -> list[Any]:
        announcements, upsells = self._offers[hook]
        answers = self._complete(announcements, ask)
        if not (self._market.products and announcements.read & {PRODUCT, DISCOUNT}):
            return [answers, answers]
        return [answers, self._complete(upsells, ask)]

    def _complete(self, offers: _Offers, ask: Callable[[_Offers], Any]) -> Any:
        while True:
            self._require_room(math.prod(offers.shape))
            try:
                return ask(offers)
            except Unread as unread:
                field = unread.args[0]
            offers.widen(field)

    def _allows(self, memory: Hashable, offers: _Offers) -> Bools:
        allows = self._constraint.allows
        answers = [
            offer is not None and verdict(self._name, "allows", allows(memory, offer))
            for offer in offers.each()
        ]
        return np.array(answers, dtype=bool).reshape(offers.shape)

    @cached_property
    def _decisions(self) -> list[list[Decision]]:
        """Every action in the action set, by price."""
        action_set, products = self._action_set, self._market.products
        if (count := action_set.combinations.sum()) > _MOST_DECISIONS:
            raise TooLargeError(
                f"{self._name} sees the price with all its discounts, and there are {count:.3g} "
                f"such decisions. The limit is {_MOST_DECISIONS:,}.\n"
                "Use a short price ladder or a cap on discounts, or fewer regular products."
            )
        return [
            [
                decision_of(row, products)
                for row in action_set.offers(action_set.actions([price])).tolist()
            ]
            for price in range(len(action_set.prices))
        ]

    def _whole(self, memory: Hashable, offers: _Offers) -> Bools:
        allows, situations = self._constraint.allows_decision, offers.shape[:PRICE]
        self._require_room(math.prod(situations) * sum(map(len, self._decisions)))
        answers = [
            offer is not None
            and verdict(self._name, "allows_decision", allows(memory, offer, each))
            for offer, decisions in zip(offers.each(), itertools.cycle(self._decisions))
            for each in decisions
        ]
        return np.array(answers, dtype=bool).reshape(*situations, -1, 1, 1)

    def _number(self, memory: Hashable, parent: int | None) -> int:
        if hashable(self._name, memory) in self._index:
            return self._index[memory]
        depth = 0 if parent is None else self._depth[parent] + 1
        if parent is not None and depth == self._market.periods:
            return parent  # first reached when the season is over, where memory no longer matters
        self._index[memory] = len(self._memories)
        self._memories.append(memory)
        self._depth.append(depth)
        if len(self._memories) > MAX_MEMORIES:
            raise TooLargeError(
                f"The memory of {self._name} grows past {MAX_MEMORIES:,} values, "
                f"such as {shown(memory)}.\n"
                "A memory must stay within a small set: remember less, cap what it counts, "
                "or use fewer prices."
            )
        return self._index[memory]

    def _require_room(self, cells: int) -> None:
        memories, periods = len(self._memories), self._market.periods
        reviews = " Or hold the terms between reviews, with --review-days." * bool(
            self._market.season.periods_per_day
        )
        advice = "Use a price ladder or a larger --price-step, or have it remember less, or use "
        advice += f"fewer units.{reviews}"
        if cells * memories > _MOST_CALLS:
            raise TooLargeError(
                f"{self._name} would have to be asked about {cells:,} offers for each of at least "
                f"{memories:,} values of its memory, and the limit is {_MOST_CALLS:,} in all.\n"
                + advice
            )
        # Every state is in each period's policy and, with a memory, in each price's arrays.
        each = 20.0 * periods + 48.0 * len(self._action_set.prices) * (memories > 1)
        what = f"{periods:,} periods, with {memories:,} values of {self._name}'s memory,"
        require_memory(each * self._states.size * memories, what, advice)


def _by_offer(memories: list[Any], masks: list[Any]) -> tuple[Any, Any]:
    """(..., 2, outcomes): the next memory after the announcement and after an upsell offer.

    And (..., 2): whether each of those is allowed.
    """
    allowed = np.stack(np.broadcast_arrays(masks[0], masks[0] & masks[1]), axis=-1)
    return np.stack(np.broadcast_arrays(*memories), axis=-2), allowed


def _told(
    answer: Callable[[Offer, Outcome], Any], kind: Any, masks: list[Any], offers: _Offers
) -> Any:
    """The answers for each outcome of the allowed offers, and 0 for the others."""
    unread = tuple(axis for axis, length in enumerate(offers.shape) if length == 1)
    allowed = masks[offers.upsell].any(axis=unread, keepdims=True)
    wanted = np.broadcast_to(allowed, offers.shape).ravel()
    table = np.zeros((len(wanted), 2), dtype=kind)
    table[wanted] = np.reshape(
        [
            0 if offer is None else answer(offer, outcome)
            for offer in itertools.compress(offers.each(), wanted.tolist())
            for outcome in OUTCOMES
        ],
        (-1, 2),
    )
    return table.reshape(*offers.shape, 2)


def _stacked(rows: list[list[Any]]) -> Answers:
    announcement = np.stack(np.broadcast_arrays(*(row[0] for row in rows)))
    if all(row[0] is row[1] for row in rows):
        return Answers(announcement, announcement)
    return Answers(announcement, np.stack(np.broadcast_arrays(*(row[1] for row in rows))))


def probe(name: str, constraint: Constraint, law: Law, action_set: ActionSet) -> Probed:
    """Ask `constraint` about everything that can matter to it."""
    return _Prober(name, constraint, law, action_set).run()
