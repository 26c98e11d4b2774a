"""All constraints together: their answers for arrays of offers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from upsell_mdp.arrays.action_set import ActionSet
from upsell_mdp.arrays.memories import JointMemories
from upsell_mdp.arrays.probing import (
    PERIOD,
    PRICE,
    PRODUCT,
    REGULAR,
    SLOT,
    STOCK,
    Probed,
    Table,
    probe,
)
from upsell_mdp.model.constraint import Constraint, by_name, has_rule
from upsell_mdp.model.distributions import Ints
from upsell_mdp.model.market import Market
from upsell_mdp.model.policy import Amounts
from upsell_mdp.model.states import States


class Rules:
    """Lookups take a `state`, an `audience`, a `price` and a `slot` as indices that broadcast.

    `audience` is either 0, for the announcement, or above 0 throughout. What follows from an offer
    has a last axis for a refusal and a sale.
    """

    def __init__(
        self, constraints: Sequence[Constraint], market: Market, states: States, menu: ActionSet
    ) -> None:
        self._periods, self._menu = market.periods, menu
        named = by_name(constraints).items()
        self.probed = [
            probe(name, each, market, states, menu) for name, each in named if has_rule(each)
        ]
        self._memories = JointMemories(self.probed, market.periods)
        self.states = replace(states, memories=self._memories.by_name())

    def those(self, test: Callable[[Probed], object]) -> str:
        """The names of the rules that pass `test`, for a message; empty if none does."""
        return " and ".join(each.name for each in self.probed if test(each))

    @property
    def has_memory(self) -> bool:
        """Whether the future can depend on past offers."""
        return bool(self._memories.rules)

    @property
    def pay(self) -> bool:
        """Whether some rule pays or measures anything."""
        return any(each.amounts for each in self.probed)

    @property
    def tell_upsells_apart(self) -> bool:
        """Whether an upsell offer can get another answer than its announcement."""
        return any(table.tells_apart for each in self.probed for table in each.tables)

    def restricting_discounts(self) -> list[str]:
        """The rules that, with their opening memory, allow some discounts but never others."""
        exists = (np.arange(self._menu.depth) < self._menu.width[:, None])[:, 1:]
        names = []
        for each in self.probed:
            ever = each.allowed.upsell[0].any(axis=(PERIOD, STOCK, REGULAR, PRODUCT))
            if ever.shape[1] > 1 and len(set(ever[:, 1:][exists].tolist())) > 1:
                names.append(each.name)
        return names

    def period_kinds(self) -> list[Ints]:
        """Labels for the periods, first period first: equal labels get equal answers."""
        return [
            labelled(np.moveaxis(array, 1 + PERIOD, 0), 1)
            for each in self.probed
            for table in each.tables
            for array in (table.announcement, table.upsell)[: 1 + table.tells_apart]
            if array.shape[1 + PERIOD] > 1
        ]

    def announcement_kinds(self) -> tuple[Ints, Ints, Ints]:
        """Labels that are equal where all that follows an announcement is the same.

        Returns:
            The labels, (joint memories, prices), and a memory and a price for each label. An
            announcement that is never allowed gets the first label.
        """
        joint, price = np.arange(len(self._memories)), np.arange(len(self._menu.prices))
        if not self.has_memory:
            return price[None], 0 * price, price
        shape = len(joint), len(price)
        kinds: Ints = np.broadcast_to(price, shape)
        ever = np.ones(shape, dtype=bool)
        for each in self._memories.rules:
            own, others = self._memories.own(each, joint), (PERIOD, STOCK, REGULAR, PRODUCT, SLOT)
            ever &= each.allowed.announcement.any(axis=tuple(1 + axis for axis in others))[own]
            found = [labelled(np.moveaxis(array, 1 + PRICE, 1), 2) for array in _sequels(each)]
            found += [labelled(each.decisions.announcement, 1)[:, None]] if each.decisions else []
            for labels in found:
                kinds = refined(kinds, labels[own])
        ever.flat[0] |= not ever.any()
        _, first, labels = np.unique(kinds[ever], return_index=True, return_inverse=True)
        kinds = np.zeros(shape, dtype=int)
        kinds[ever] = labels
        memory, price = np.divmod(np.flatnonzero(ever)[first], shape[1])
        return kinds, memory, price

    def _look_up(
        self,
        each: Probed,
        table: Table,
        periods_left: int,
        state: Any,
        audience: Any,
        price: Any,
        slot: Any,
    ) -> Any:
        states = self.states
        own = self._memories.own(each, state // states.inventories)
        stock = np.maximum(states.stock_in(state) - 1, 0)
        regular = state % states.inventories // (states.stock + 1)
        cell = own, self._periods - periods_left, stock, regular, price, audience - 1

        def entry(array: Any) -> Any:
            index = *cell, np.minimum(slot, array.shape[1 + SLOT] - 1)
            return array[tuple(i if n > 1 else 0 for i, n in zip(index, array.shape, strict=False))]

        if not (table.tells_apart and np.all(audience)):
            return entry(table.announcement)
        if not self._menu.optional.any():
            return entry(table.upsell)
        withheld = np.asarray(slot >= self._menu.width[price])
        if table is each.allowed:
            return entry(table.upsell) | withheld
        return np.where(withheld[..., None], entry(table.announcement), entry(table.upsell))

    def verdicts(
        self, periods_left: int, state: Any, audience: Any, price: Any, slot: Any = 0
    ) -> dict[str, Any]:
        """Whether each rule allows each offer, given that the price may be announced."""
        offer = periods_left, state, audience, price, slot
        return {
            each.name: self._look_up(each, each.allowed, *offer)
            for each in self.probed
            if each.allowed.tells_apart or not np.all(audience)
        }

    def allow(self, periods_left: int, state: Any, audience: Any, price: Any, slot: Any = 0) -> Any:
        """Whether each offer is on the menu, and all rules allow it."""
        allowed = self._menu.has(audience, price, slot) if np.all(audience) else np.True_
        for each in self.verdicts(periods_left, state, audience, price, slot).values():
            allowed = allowed & each
        return allowed

    def allow_decisions(self, periods_left: int, state: Any, number: Any) -> Any:
        """Whether all rules allow each of the menu's actions, by its `number`, as a whole."""
        allowed = np.True_
        for each in self.probed:
            if each.decisions:
                allowed &= self._look_up(each, each.decisions, periods_left, state, 0, number, 0)
        return allowed

    def memory_after(
        self, periods_left: int, state: Any, audience: Any, price: Any, slot: Any = 0
    ) -> Ints:
        """The joint memory that follows from each offer."""
        if not self.has_memory:
            return np.zeros(2, dtype=int)
        offer = periods_left, state, audience, price, slot
        return self._memories.joined(
            [self._look_up(r, r.successor, *offer) for r in self._memories.rules if r.successor]
        )

    def amounts(
        self, periods_left: int, state: Any, audience: Any, price: Any, slot: Any = 0
    ) -> Amounts:
        """What the rules pay and measure for each offer."""
        offer = periods_left, state, audience, price, slot
        return {
            (hook, each.name): self._look_up(each, table, *offer)
            for each in self.probed
            for hook, table in each.amounts.items()
        }


def _sequels(rule: Probed) -> list[Any]:
    """The tables of what a remembering rule makes of a period once its price is announced."""
    assert rule.successor is not None
    arrays = [rule.successor.announcement, rule.successor.upsell]
    arrays += [rule.allowed.upsell] * rule.allowed.tells_apart
    for table in rule.amounts.values():
        arrays += [
            each - table.announcement[..., :1] for each in (table.announcement, table.upsell)
        ]
    return arrays


def refined(labels: Ints, more: Ints) -> Ints:
    """Labels that are equal where both of these are."""
    both = labels * (more.max() + 1) + more
    return np.unique(both, return_inverse=True)[1].reshape(both.shape)


def labelled(array: Any, axes: int) -> Ints:
    """Labels for the cells of the leading `axes` that are equal where what follows is equal."""
    seen: dict[bytes, int] = {}
    rows = np.ascontiguousarray(array).reshape(math.prod(array.shape[:axes]), -1)
    return np.reshape(
        [seen.setdefault(row.tobytes(), len(seen)) for row in rows], array.shape[:axes]
    )
