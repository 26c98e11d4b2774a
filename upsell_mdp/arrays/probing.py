"""Turning one constraint's Python methods into tables, with as few calls as possible.

A rule is shown offers that note which of their fields it reads. A table only gets the axes that
the rule read; its other axes have length 1. This is exact: had an unread field been different,
the rule would have taken the same path to the same answer.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from upsell_mdp.arrays.menu import Menu
from upsell_mdp.errors import InputError, TooLargeError
from upsell_mdp.model.checks import shown
from upsell_mdp.model.constraint import Constraint, Offer, Outcome, has_memory
from upsell_mdp.model.distributions import Bools, Ints
from upsell_mdp.model.market import Market
from upsell_mdp.model.offers import offer_fields
from upsell_mdp.model.states import States

MAX_MEMORIES = 20_000
_MOST_CALLS = 20_000_000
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
_OUTCOMES = Outcome(sold=False), Outcome(sold=True)


@dataclass(frozen=True, eq=False)
class Table:
    """Axes: memory, period, stock - 1, regular stock, price, product, slot, and sold if any."""

    announcement: Any
    upsell: Any
    """The same array as `announcement` if the rule cannot tell the two apart."""


@dataclass(frozen=True, eq=False)
class Probed:
    """One constraint as tables. `successor` is None without memory."""

    name: str
    memories: list[Hashable]
    allowed: Table
    successor: Table | None


class ReadsAmpleStock(Exception):
    """A rule read the regular stock, so the states must track even what cannot run out."""


class _Unread(BaseException):
    """A rule read a field whose axis the table lacks. Not an `Exception`, so rules let it pass."""


class _Probe(Offer):
    """An offer with only some of its fields."""

    def __getattr__(self, name: str) -> Any:
        if name in _AXES:
            raise _Unread(name)
        raise AttributeError(f"An offer has no {name!r}. Its fields are: {', '.join(_AXES)}.")


class _Offers:
    """All announcements or all upsell offers that differ in the axes read so far."""

    def __init__(self, market: Market, states: States, menu: Menu, upsell: bool) -> None:
        self._market, self._states, self._menu, self.upsell = market, states, menu, upsell
        kinds = (len(market.products), menu.slots) if upsell else (1, 1)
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
        offer = object.__new__(_Probe)
        vars(offer).update({name: fields[name] for name in known})
        return offer


class _Prober:
    """Explores one constraint's memories breadth first, as far as the season lets them get."""

    def __init__(
        self, name: str, constraint: Constraint, market: Market, states: States, menu: Menu
    ) -> None:
        self._name, self._constraint, self._periods = name, constraint, market.periods
        self._has_products = bool(market.products)
        self._asked, self._told = (
            [_Offers(market, states, menu, upsell) for upsell in (False, True)] for _ in range(2)
        )
        self._memories: list[Hashable] = []
        self._index: dict[Hashable, int] = {}
        self._depth: list[int] = []

    def run(self) -> Probed:
        self._number(self._constraint.initial_memory, None)
        allowed, successors = [], []
        for row, _ in enumerate(self._memories):  # the list grows as it is walked
            masks = self._both(self._asked, partial(self._allows, row))
            allowed.append(masks)
            if has_memory(self._constraint):
                successors.append(self._both(self._told, partial(self._remembers, row, masks)))
        return Probed(
            self._name,
            self._memories,
            _stacked(allowed),
            _stacked(successors) if successors else None,
        )

    def _both(self, offers: list[_Offers], ask: Callable[[_Offers], Any]) -> list[Any]:
        """The answers for announcements and for upsell offers."""
        answers = self._complete(offers[0], ask)
        if not (self._has_products and offers[0].read & {PRODUCT, SLOT}):
            return [answers, answers]
        return [answers, self._complete(offers[1], ask)]

    def _complete(self, offers: _Offers, ask: Callable[[_Offers], Any]) -> Any:
        while True:
            self._require_room(math.prod(offers.shape))
            try:
                return ask(offers)
            except _Unread as unread:
                field = unread.args[0]
            offers.widen(field)

    def _allows(self, row: int, offers: _Offers) -> Bools:
        allows, memory = self._constraint.allows, self._memories[row]
        answers = [offer is not None and allows(memory, offer) for offer in offers.each()]
        if any(answer is None for answer in answers):
            raise InputError(f"{self._name}: `allows` returned None. It must return True or False.")
        return np.array(answers, dtype=bool).reshape(offers.shape)

    def _remembers(self, row: int, masks: list[Any], offers: _Offers) -> Ints:
        allowed = masks[offers.upsell]
        unread = tuple(axis for axis, length in enumerate(offers.shape) if length == 1)
        wanted = np.broadcast_to(allowed.any(axis=unread, keepdims=True), offers.shape).ravel()
        remember, memory = self._constraint.remember, self._memories[row]
        successors = np.zeros((len(wanted), 2), dtype=np.int32)
        successors[wanted] = np.reshape(
            [
                0 if offer is None else self._number(remember(memory, offer, outcome), row)
                for offer in itertools.compress(offers.each(), wanted.tolist())
                for outcome in _OUTCOMES
            ],
            (-1, 2),
        )
        return successors.reshape(*offers.shape, 2)

    def _number(self, memory: Hashable, parent: int | None) -> int:
        try:
            return self._index[memory]
        except KeyError:
            pass
        except TypeError:
            raise InputError(
                f"{self._name}: its memory must be hashable, such as a number or a tuple, "
                f"and is {shown(memory)}."
            ) from None
        depth = 0 if parent is None else self._depth[parent] + 1
        if parent is not None and depth == self._periods:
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
        if cells * len(self._memories) > _MOST_CALLS:
            raise TooLargeError(
                f"{self._name} would have to be asked about {cells:,} offers for each of at least "
                f"{len(self._memories):,} values of its memory, "
                f"and the limit is {_MOST_CALLS:,} in all.\n"
                "Use a price ladder or a larger --price-step, or have it remember less."
            )


def _stacked(rows: list[list[Any]]) -> Table:
    announcement = np.stack(np.broadcast_arrays(*(row[0] for row in rows)))
    if all(row[0] is row[1] for row in rows):
        return Table(announcement, announcement)
    return Table(announcement, np.stack(np.broadcast_arrays(*(row[1] for row in rows))))


def probe(name: str, constraint: Constraint, market: Market, states: States, menu: Menu) -> Probed:
    """Ask `constraint` about everything that can matter to it."""
    return _Prober(name, constraint, market, states, menu).run()
