"""Turning one constraint's Python methods into tables, with as few calls as possible.

A rule is shown watched offers, so a table gets only the axes that the rule read. Its other axes
have length 1.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from upsell_mdp.checks import MAX_MEMORIES, require_memory, shown
from upsell_mdp.dtypes import Bools
from upsell_mdp.errors import TooLargeError
from upsell_mdp.mdp.action_set import ActionSet
from upsell_mdp.mdp.asking import (
    NEUTRAL,
    PRICE_FIELDS,
    Branches,
    Hooks,
    Unread,
    hashable,
    offer_fields,
    watched,
)
from upsell_mdp.mdp.law import Law
from upsell_mdp.mdp.policy import BY_UNITS
from upsell_mdp.mdp.states import Lottery, Numbering
from upsell_mdp.model.constraint import HOOKS, Constraint, Offer, overrides
from upsell_mdp.model.decision import Decision, decision_of

_MOST_CALLS = 20_000_000  # of one hook: about a minute
_MOST_DECISIONS = 200_000  # each is an action with a matrix of its own
_MOST_CACHED = 100_000  # offers kept for the next memory: about 100 MB
PERIOD, STOCK, REGULAR, PRICE, PRODUCT, DISCOUNT = range(6)  # a table's axes, after the memory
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
    """One hook's answers, by memory, period, stock - 1, regular stock, price, product and discount.

    All but those of `allows` have a last axis, as in `Effects`.
    """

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
    lotteries: list[Lottery]
    allowed: Answers
    successor: Answers | None
    amounts: dict[str, Answers]
    """Its "reward" and its "measure", and those `BY_UNITS`."""
    demand: Answers | None
    without_stock: dict[str, Answers]
    """With deliveries: its "remember" and its "demand" in a stock-out."""
    decisions: Answers | None
    """Its price axis runs over all actions."""

    @property
    def tables(self) -> list[Answers]:
        """All that it has."""
        every = self.allowed, self.decisions, self.successor, self.demand, *self.amounts.values()
        return [each for each in (*every, *self.without_stock.values()) if each]

    @property
    def remembers_price(self) -> bool:
        """Whether its next memory depends on the announced price."""
        return self.successor is not None and self.successor.announcement.shape[1 + PRICE] > 1

    @property
    def demand_reads_price(self) -> bool:
        """Whether its demand depends on the announced price."""
        return self.demand is not None and self.demand.announcement.shape[1 + PRICE] > 1

    def reads(self, axis: int, upsells_only: bool = False) -> bool:
        """Whether some answer, or some answer of its own to an upsell offer, depends on `axis`."""
        arrays = [each.upsell for each in self.tables if each.tells_apart]
        arrays += [] if upsells_only else [each.announcement for each in self.tables]
        return any(array.shape[1 + axis] > 1 for array in arrays)

    @property
    def reads_price(self) -> bool:
        """Whether it can tell announced prices apart."""
        return self.reads(PRICE)

    @property
    def judges_announcement(self) -> bool:
        """Whether the announced price matters to it beyond what it pays for single offers."""
        others = replace(self, amounts={k: x for k, x in self.amounts.items() if BY_UNITS in k})
        due = (each.announcement[..., 0] for each in self.amounts.values())
        return others.reads_price or any(np.ptp(each, axis=1 + PRICE).any() for each in due)


class NeedsStates(Exception):
    """A rule read what the states leave out. Its argument is the states that have it."""


class _Offers:
    """The offers of one kind that differ in the axes read so far."""

    def __init__(self, law: Law, action_set: ActionSet, upsell: bool, stocked: bool = True) -> None:
        self._market, self._states = market, states = law.market, law.states
        self._action_set, self.upsell, self._stocked = action_set, upsell, stocked
        kinds = (len(market.products), action_set.depth) if upsell else (1, 1)
        regular = math.prod(units + 1 for units in states.regular_stock.values())
        stocks, prices = (max(states.stock, 1), len(action_set.prices)) if stocked else (1, 1)
        self._lengths = market.periods, stocks, regular, prices, *kinds
        self.read: set[int] = set()
        self._cached: list[Offer | None] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n if axis in self.read else 1 for axis, n in enumerate(self._lengths))

    def widen(self, field: str) -> None:
        if field == "regular_stock" and self._states.ample_stock:
            raise NeedsStates(self._states.with_ample_stock())
        if field == "stock" and self._states.levels:
            raise NeedsStates(replace(self._states, levels=None))
        self.read |= _AXES[field]
        self._cached = None

    def each(self) -> Iterable[Offer | None]:
        """The offers in the order of the table's cells; None for a discount that a price lacks."""
        if self._cached is None:
            known = {name for name, axes in _AXES.items() if axes <= self.read}
            known -= set() if self._stocked else PRICE_FIELDS
            cells = itertools.product(*map(range, self.shape))
            offers = (self._offer(known, *cell) for cell in cells)
            if math.prod(self.shape) > _MOST_CACHED:
                return offers
            self._cached = list(offers)
        return self._cached

    def _offer(
        self,
        known: set[str],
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
        stock += self._stocked
        fields = offer_fields(self._market, left, stock, others, audience, announced, net)
        return watched(fields, known)


class _Prober:
    """Explores one constraint's memories breadth first, as far as the season lets them get."""

    def __init__(self, name: str, constraint: Constraint, law: Law, action_set: ActionSet) -> None:
        self._name, self._law, self._action_set = name, law, action_set
        self._market, self._states = law.market, law.states
        self._hooks = Hooks(name, constraint, law.many_units)
        self._has = {hook for hook in HOOKS if overrides(constraint, hook)}
        self._offers = cache(lambda hook, upsell: _Offers(law, action_set, upsell))
        self._stock_outs = cache(lambda hook: _Offers(law, action_set, False, stocked=False))
        self._memories = Numbering(hashable(name, constraint.initial_memory))
        self._depth = [0]

    def run(self) -> Probed:
        values, hooks = self._memories.values, self._hooks
        rows: list[dict[str, list[Any]]] = []
        while len(rows) < len(values):  # they grow
            counting = set(hooks.counting)
            rows.append(self._answers(len(rows)))
            if hooks.counting != counting:  # every memory needs those answers by units
                rows.clear()
        tables = {hook: _stacked([row[hook] for row in rows]) for hook in rows[0]}
        empty = {hook: tables.pop(f"no stock {hook}") for hook in self._through_stock_outs}
        return Probed(
            self._name,
            values,
            self._memories.lotteries,
            allowed=tables.pop("allows"),
            successor=tables.pop("remember", None),
            demand=tables.pop("demand", None),
            decisions=tables.pop("allows_decision", None),
            without_stock=empty,
            amounts=tables,
        )

    @property
    def _through_stock_outs(self) -> set[str]:
        return self._has & {"remember", "demand"} if self._states.delivered else set()

    def _answers(self, row: int) -> dict[str, list[Any]]:
        """Each hook's answers for one memory: to announcements, and to upsell offers."""
        hooks, memory = self._hooks, self._memories.values[row]
        masks = self._both("allows", partial(self._allows, memory))
        answers, most = {"allows": masks}, max(self._states.stock, 2)

        def ask(hook: str, answer: Callable[[Offer], Any], forbidden: Any, upsells: bool) -> Any:
            table = partial(_tabulated, answer, np.array(forbidden), masks)
            if upsells:
                return self._both(hook, table, len(forbidden))
            return [self._complete(self._offers(hook, False), table, len(forbidden))] * 2

        def counts_units(hook: str) -> bool:
            if hook in hooks.counting and self._states.levels:
                raise NeedsStates(replace(self._states, levels=None))
            return hook in hooks.counting

        for hook in hooks.amounts:
            answers[hook] = ask(hook, partial(hooks.by_sale, hook, memory), [0.0] * 2, True)
            if counts_units(hook):  # an offer then adds its difference from the announcement
                by_units = partial(hooks.by_units, hook, memory, most=most)
                once = answers[hook + BY_UNITS] = ask(hook, by_units, [0.0] * (most + 1), False)
                rest = {id(each): each - once[0][..., :2] for each in answers[hook]}
                answers[hook] = [rest[id(each)] for each in answers[hook]]
        if "demand" in self._has:
            answers["demand"] = ask("demand", partial(hooks.demand, memory), NEUTRAL, False)
        if "remember" in self._has:
            counts = counts_units("remember")
            told = partial(hooks.by_units, most=most) if counts else hooks.by_sale
            answers["remember"] = ask(
                "remember",
                lambda offer: [self._number(row, x) for x in told("remember", memory, offer)],
                np.zeros(most + 1 if counts else 2, dtype=np.int32),
                True,
            )
            if counts == ("remember" in hooks.counting):
                self._law.require_followable(self._name, *_by_offer(answers["remember"], masks))
        if "allows_decision" in self._has:
            if PRICE not in (offers := self._offers("allows_decision", False)).read:
                offers.widen("net_price")
            answers["allows_decision"] = [self._complete(offers, partial(self._whole, memory))] * 2
        for hook in self._through_stock_outs:
            found = self._complete(self._stock_outs(hook), partial(self._without_stock, hook, row))
            answers[f"no stock {hook}"] = [found] * 2
        return answers

    def _both(self, hook: str, ask: Callable[[_Offers], Any], calls: int = 1) -> list[Any]:
        answers = self._complete(announcements := self._offers(hook, False), ask, calls)
        if not (self._market.products and announcements.read & {PRODUCT, DISCOUNT}):
            return [answers, answers]
        return [answers, self._complete(self._offers(hook, True), ask, calls)]

    def _complete(self, offers: _Offers, ask: Callable[[_Offers], Any], calls: int = 1) -> Any:
        """`ask`, again with more axes for as long as the rule reads further fields."""
        while True:
            self._require_room(math.prod(offers.shape) * max(calls // 2, 1))
            try:
                return ask(offers)
            except Unread as unread:
                fields = unread.args
            for field in fields:
                offers.widen(field)

    def _allows(self, memory: Hashable, offers: _Offers) -> Bools:
        allows = self._hooks.allows
        answers = [offer is not None and allows(memory, offer) for offer in offers.each()]
        return np.array(answers, dtype=bool).reshape(offers.shape)

    def _without_stock(self, hook: str, row: int, offers: _Offers) -> Any:
        ask = partial(self._hooks.without_stock, hook, self._memories.values[row])
        answers: Any = [ask(offer) for offer in offers.each() if offer]
        if hook == "remember":
            answers = np.array([self._number(row, each) for each in answers], dtype=np.int32)
        return np.reshape(answers, (*offers.shape, -1))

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
        allows, situations = self._hooks.allows, offers.shape[:PRICE]
        self._require_room(math.prod(situations) * sum(map(len, self._decisions)))
        answers = [
            offer is not None and allows(memory, offer, each)
            for offer, decisions in zip(offers.each(), itertools.cycle(self._decisions))
            for each in decisions
        ]
        return np.array(answers, dtype=bool).reshape(*situations, -1, 1, 1)

    def _number(self, parent: int, branches: Branches) -> int:
        memories, depth = self._memories, self._depth[parent] + 1
        if depth == self._market.periods and not all(each in memories for each, _ in branches):
            return parent  # first reached when the season is over, where memory no longer matters
        if 0 <= (number := memories.number(branches)) < len(self._depth):
            return number  # it is not new
        self._depth += [depth] * (len(memories.values) - len(self._depth))
        if len(memories.values) > MAX_MEMORIES:
            raise TooLargeError(
                f"The memory of {self._name} grows past {MAX_MEMORIES:,} values, "
                f"such as {shown(memories.values[-1])}.\n"
                "A memory must stay within a small set: remember less, cap what it counts, "
                "or use fewer prices."
            )
        return number

    def _require_room(self, cells: int) -> None:
        memories, periods = len(self._memories.values), self._market.periods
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


def _tabulated(
    answer: Callable[[Offer], Any], forbidden: Any, masks: list[Any], offers: _Offers
) -> Any:
    """The row of answers for each allowed offer, and the row `forbidden` for the others."""
    unread = tuple(axis for axis, length in enumerate(offers.shape) if length == 1)
    allowed = masks[offers.upsell].any(axis=unread, keepdims=True)
    wanted = np.broadcast_to(allowed, offers.shape).ravel()
    asked = itertools.compress(offers.each(), wanted.tolist())
    table = np.tile(forbidden, (len(wanted), 1))
    rows = [forbidden if offer is None else answer(offer) for offer in asked]
    table[wanted] = np.reshape(rows, (-1, len(forbidden)))
    return table.reshape(*offers.shape, -1)


def _stacked(rows: list[list[Any]]) -> Answers:
    announcement = np.stack(np.broadcast_arrays(*(row[0] for row in rows)))
    if all(row[0] is row[1] for row in rows):
        return Answers(announcement, announcement)
    return Answers(announcement, np.stack(np.broadcast_arrays(*(row[1] for row in rows))))


def probe(name: str, constraint: Constraint, law: Law, action_set: ActionSet) -> Probed:
    """Ask `constraint` about everything that can matter to it."""
    return _Prober(name, constraint, law, action_set).run()
