"""All constraints together: their joint memory, and their answers for arrays of offers."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from upsell_mdp.arrays.menu import Menu
from upsell_mdp.arrays.probing import (
    MAX_MEMORIES,
    PERIOD,
    PRICE,
    PRODUCT,
    REGULAR,
    STOCK,
    Probed,
    Table,
    probe,
)
from upsell_mdp.errors import TooLargeError
from upsell_mdp.model.constraint import Constraint, by_name, has_rule
from upsell_mdp.model.distributions import Ints
from upsell_mdp.model.market import Market
from upsell_mdp.model.states import States


class Rules:
    """Lookups take a `state`, a `price` and a `slot` as index arrays that broadcast together."""

    def __init__(
        self, constraints: Sequence[Constraint], market: Market, states: States, menu: Menu
    ) -> None:
        self._periods = market.periods
        self._price_count = len(menu.prices)
        named = by_name(constraints).items()
        self.probed = [
            probe(name, each, market, states, menu) for name, each in named if has_rule(each)
        ]
        self._remembering = [each for each in self.probed if len(each.memories) > 1]
        self._radix = [len(each.memories) for each in self._remembering]
        self._joint = self._reachable_memories()
        codes = self._code(self._joint.T)
        self._by_code = np.argsort(codes)
        self._codes = codes[self._by_code]
        memories = tuple(
            {
                each.name: each.memories[own]
                for each, own in zip(self._remembering, row, strict=True)
            }
            for row in self._joint.tolist()
        )
        self.states = replace(states, memories=memories)

    def _code(self, own: Any) -> Ints:
        """One number for each combination of the constraints' own memories."""
        code = np.zeros(np.shape(own)[1:] if isinstance(own, np.ndarray) else (), dtype=np.int64)
        for memory, radix in zip(own, self._radix, strict=True):
            code = code * radix + memory
        return code

    def _reachable_memories(self) -> Ints:
        """(joint memories, remembering constraints), breadth first from the opening one."""
        if len(self._radix) < 2:
            return np.arange(math.prod(self._radix))[:, None][:, : len(self._radix)]
        names = " and ".join(each.name for each in self._remembering)
        if math.prod(self._radix) > 2**62:
            raise TooLargeError(
                f"The memories of {names} are too many to combine. Drop one of them."
            )
        found, frontier = {0: None}, [0]
        for _ in range(self._periods - 1):
            fresh = []
            for code in frontier:
                new = sorted(self._next_codes(code).difference(found))
                found.update(dict.fromkeys(new))
                fresh += new
                if len(found) > 5 * MAX_MEMORIES:
                    raise TooLargeError(
                        f"The joint memory of {names} grows past {5 * MAX_MEMORIES:,} values.\n"
                        "Use a price ladder or a larger --price-step, or drop one of them."
                    )
            if not (frontier := fresh):
                break
        return np.column_stack(np.unravel_index(list(found), self._radix))

    def _next_codes(self, code: int) -> set[int]:
        pairs = list(zip(self._remembering, np.unravel_index(code, self._radix), strict=True))
        reached: set[int] = set()
        allowed: Any = True
        for kind in ("announcement", "upsell"):
            for each, own in pairs:
                allowed = allowed & getattr(each.allowed, kind)[own][..., None]
            codes = self._code([getattr(each.successor, kind)[own] for each, own in pairs])
            unread = tuple(axis for axis, length in enumerate(codes.shape) if length == 1)
            reached.update(
                codes[
                    np.broadcast_to(allowed.any(axis=unread, keepdims=True), codes.shape)
                ].tolist()
            )
        return reached

    @property
    def has_memory(self) -> bool:
        """Whether the future can depend on past offers."""
        return bool(self._remembering)

    def _arrays(self) -> list[Any]:
        tables = [
            table for each in self.probed for table in (each.allowed, each.successor) if table
        ]
        return [array for table in tables for array in (table.announcement, table.upsell)]

    @property
    def read_stock(self) -> bool:
        """Whether some answer depends on the promotional stock."""
        return any(array.shape[1 + STOCK] > 1 for array in self._arrays())

    @property
    def restrict_upsells(self) -> bool:
        """Whether an allowed price can have an upsell offer that is not allowed."""
        return any(each.allowed.upsell is not each.allowed.announcement for each in self.probed)

    def choosy(self, menu: Menu) -> list[str]:
        """The rules that, with their opening memory, allow some discounts but never others."""
        exists = (np.arange(menu.slots) < menu.width[:, None])[:, 1:]
        names = []
        for each in self.probed:
            ever = each.allowed.upsell[0].any(axis=(PERIOD, STOCK, REGULAR, PRODUCT))
            if ever.shape[1] > 1 and len(set(ever[:, 1:][exists].tolist())) > 1:
                names.append(each.name)
        return names

    def period_kinds(self) -> list[Ints]:
        """Labels for the periods, first period first: equal labels get equal answers."""
        arrays = (array for array in self._arrays() if array.shape[1 + PERIOD] > 1)
        return [_labels(np.moveaxis(array, 1 + PERIOD, 0), 1) for array in arrays]

    def upsell_kinds(self) -> Ints:
        """(joint memories, prices): labels that are equal where the upsell stage is the same."""
        shape = len(self._joint), self._price_count
        kinds = np.broadcast_to(np.arange(shape[1]), shape)
        for each, own in zip(self._remembering, self._joint.T, strict=True):
            assert each.successor is not None
            arrays = [each.successor.upsell]
            if each.allowed.upsell is not each.allowed.announcement:
                arrays.append(each.allowed.upsell)
            for array in arrays:
                labels = _labels(np.moveaxis(array, 1 + PRICE, 1), 2)[own]
                kinds = np.unique(kinds * (labels.max() + 1) + labels, return_inverse=True)[
                    1
                ].reshape(shape)
        return kinds

    def _look_up(
        self,
        each: Probed,
        table: Table,
        periods_left: int,
        state: Any,
        audience: int,
        price: Any,
        slot: Any,
    ) -> Any:
        states = self.states
        array = table.upsell if audience else table.announcement
        own: Any = 0
        if each in self._remembering:
            own = self._joint[state // states.inventories, self._remembering.index(each)]
        stock = np.maximum(states.stock_in(state) - 1, 0)
        regular = state % states.inventories // (states.stock + 1)
        cell = own, self._periods - periods_left, stock, regular, price, audience - 1, slot
        return array[
            tuple(
                index if length > 1 else 0 for index, length in zip(cell, array.shape, strict=False)
            )
        ]

    def verdicts(
        self, periods_left: int, state: Any, audience: int, price: Any, slot: Any = 0
    ) -> dict[str, Any]:
        """Whether each rule allows each offer."""
        offer = periods_left, state, audience, price, slot
        return {each.name: self._look_up(each, each.allowed, *offer) for each in self.probed}

    def allow(self, periods_left: int, state: Any, audience: int, price: Any, slot: Any = 0) -> Any:
        """Whether all rules allow each offer, given that its price may be announced."""
        allowed: Any = np.True_
        for each in self.probed:
            if not audience or each.allowed.upsell is not each.allowed.announcement:
                allowed = allowed & self._look_up(
                    each, each.allowed, periods_left, state, audience, price, slot
                )
        return allowed

    def memory_after(
        self, periods_left: int, state: Any, audience: int, price: Any, slot: Any = 0
    ) -> Ints:
        """The joint memory after each offer; a last axis has it for a refusal and for a sale."""
        if not self._remembering:
            return np.zeros(2, dtype=int)
        offer = periods_left, state, audience, price, slot
        code = self._code(
            [
                self._look_up(each, each.successor, *offer)
                for each in self._remembering
                if each.successor
            ]
        )
        # A combination that was never reached arises only where the next memory does not matter.
        return self._by_code[np.minimum(np.searchsorted(self._codes, code), len(self._codes) - 1)]


def _labels(array: Any, axes: int) -> Ints:
    """Labels for the cells of the leading `axes` that are equal where what follows is equal."""
    seen: dict[bytes, int] = {}
    rows = np.ascontiguousarray(array).reshape(math.prod(array.shape[:axes]), -1)
    return np.reshape(
        [seen.setdefault(row.tobytes(), len(seen)) for row in rows], array.shape[:axes]
    )
