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
from upsell_mdp.errors import TooLargeError, UnsupportedError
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
PERIOD, STOCK, REGULAR, PRICE, PRODUCT, SLOT = range(6)
_AXES = {
    "period": {PERIOD},
    "periods_left": {PERIOD},
    "day": {PERIOD},
    "days_left": {PERIOD},
    "stock": {STOCK},
    "regular_stock": {REGULAR},
    "price": {PRICE},
    "product": {PRODUCT},
    "discount": {PRICE, SLOT},
    "net_price": {PRICE, SLOT},
}


@dataclass(frozen=True, eq=False)
class Table:
    """Axes: memory, period, stock - 1, regular stock, price, product, slot, and sold if any."""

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
    allowed: Table
    successor: Table | None
    amounts: dict[str, Table]
    """Its "reward" and its "measure"."""
    decisions: Table | None
    """Its price axis runs over all the menu's actions."""

    @property
    def sequels(self) -> list[Table]:
        """The tables of what follows from an offer."""
        return [each for each in (self.successor, *self.amounts.values()) if each]

    @property
    def tables(self) -> list[Table]:
        """All that it has."""
        return [each for each in (self.allowed, self.decisions, *self.sequels) if each]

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

    def __init__(self, market: Market, states: States, menu: ActionSet, upsell: bool) -> None:
        self._market, self._states, self._menu, self.upsell = market, states, menu, upsell
        kinds = (len(market.products), menu.depth) if upsell else (1, 1)
        regular = states.inventories // (states.stock + 1)
        self._lengths = market.periods, max(states.stock, 1), regular, len(menu.prices), *kinds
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
        """The offers in the order of the table's cells; None for a slot that a price lacks."""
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
        slot: int,
    ) -> Offer | None:
        menu, states = self._menu, self._states
        if slot >= menu.width[price]:
            return None
        announced = float(menu.prices[price])
        net = float(menu.levels[menu.top[price] - slot]) if self.upsell else announced
        state = regular * (states.stock + 1)
        others = {k: int(states.regular_stock_in(state, k)) for k in states.regular_stock}
        left, audience = self._market.periods - period, product + self.upsell
        fields = offer_fields(self._market, left, stock + 1, others, audience, announced, net)
        return watched(fields, known)


class _Prober:
    """Explores one constraint's memories breadth first, as far as the season lets them get."""

    def __init__(
        self, name: str, constraint: Constraint, market: Market, states: States, menu: ActionSet
    ) -> None:
        self._name, self._constraint = name, constraint
        self._market, self._states, self._menu = market, states, menu
        self._offers = {
            hook: [_Offers(market, states, menu, upsell) for upsell in (False, True)]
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
        if self._market.season.reviews and "remember" in answers:
            _require_steady_memory(self._name, masks, answers["remember"])
        if overrides(rule, "allows_decision"):
            if PRICE not in (offers := self._offers["allows_decision"][0]).read:
                offers.widen("net_price")
            answers["allows_decision"] = [self._complete(offers, partial(self._whole, memory))] * 2
        return answers

    def _both(self, hook: str, ask: Callable[[_Offers], Any]) -> list[Any]:
        announcements, upsells = self._offers[hook]
        answers = self._complete(announcements, ask)
        if not (self._market.products and announcements.read & {PRODUCT, SLOT}):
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
        """Every action on the menu, by price."""
        menu, products = self._menu, self._market.products
        if (count := menu.combinations.sum()) > _MOST_DECISIONS:
            raise TooLargeError(
                f"{self._name} sees the price with all its discounts, and there are {count:.3g} "
                f"such decisions. The limit is {_MOST_DECISIONS:,}.\n"
                "Use a short price ladder or a cap on discounts, or fewer regular products."
            )
        return [
            [decision_of(row, products) for row in menu.offers(menu.actions([price])).tolist()]
            for price in range(len(menu.prices))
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
        each = 20.0 * periods + 48.0 * len(self._menu.prices) * (memories > 1)
        what = f"{periods:,} periods, with {memories:,} values of {self._name}'s memory,"
        require_memory(each * self._states.size * memories, what, advice)


def _require_steady_memory(name: str, masks: list[Any], successors: list[Any]) -> None:
    """Between reviews, every allowed offer must leave the memory that its announcement does."""
    announced, alone = masks[0][..., None], successors[0][..., :1]
    offered = announced & masks[1][..., None]
    if (announced & (successors[0] != alone)).any() or (offered & (successors[1] != alone)).any():
        raise UnsupportedError(
            f"With review_days, {name} cannot be kept, since its memory changes with single offers "
            "or sales between reviews.\nHold the price alone with constraints.review_periods in "
            "place of review_days, or limit discounts with max_discount or a constraint in "
            "expectation."
        )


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


def _stacked(rows: list[list[Any]]) -> Table:
    announcement = np.stack(np.broadcast_arrays(*(row[0] for row in rows)))
    if all(row[0] is row[1] for row in rows):
        return Table(announcement, announcement)
    return Table(announcement, np.stack(np.broadcast_arrays(*(row[1] for row in rows))))


def probe(
    name: str, constraint: Constraint, market: Market, states: States, menu: ActionSet
) -> Probed:
    """Ask `constraint` about everything that can matter to it."""
    return _Prober(name, constraint, market, states, menu).run()
