"""All constraints together: their answers for arrays of states and actions.

Each rule is first written out as tables, by `probing.py`. Here those are looked up, and the rules'
memories are joined into the one that the states have. Without rules, everything is allowed.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from upsell_mdp.checks import MAX_MEMORIES
from upsell_mdp.dtypes import Ints
from upsell_mdp.errors import TooLargeError
from upsell_mdp.mdp.asking import Answers
from upsell_mdp.mdp.grid import ActionSet
from upsell_mdp.mdp.laws import Law
from upsell_mdp.mdp.policy import BY_UNITS, MEMORY, Effects
from upsell_mdp.mdp.probing import (
    DISCOUNT,
    PERIOD,
    PRICE,
    PRODUCT,
    REGULAR,
    STOCK,
    Probed,
    Prober,
)
from upsell_mdp.mdp.states import JointNumbering, aligned, counts_units, labelled, refined
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.constraint import Constraint, by_name, has_rule


class JointMemories:
    """The combinations of the rules' memories that a season can reach, numbered breadth first.

    A *code* is one number for a combination of the rules' own next memories, lotteries included.
    """

    def __init__(self, probed: Sequence[Probed], periods: int) -> None:
        self.rules = rules = [each for each in probed if len(each.memories) > 1]
        self._radix = [len(each.memories) + len(each.lotteries) for each in rules]
        if len(rules) > 1:
            self._search(periods)
        else:  # the rule's own numbers serve
            self._own: Ints = np.arange(len(rules[0].memories) if rules else 1)[:, None]
            self.lotteries = tuple(rules[0].lotteries if rules else ())

    def __len__(self) -> int:
        return len(self._own)

    def by_name(self) -> tuple[dict[str, Hashable], ...]:
        """Each joint memory's values, by constraint."""
        return tuple(
            {each.name: each.memories[own] for each, own in zip(self.rules, row, strict=False)}
            for row in self._own.tolist()
        )

    def own(self, rule: Probed, joint: Any) -> Any:
        """One rule's part of each joint memory."""
        return self._own[joint, self.rules.index(rule)] if rule in self.rules else 0

    def joined(self, own: Sequence[Any]) -> Ints:
        """The joint next memory, from tables of each remembering rule's own."""
        if len(own) == 1:
            return own[0]
        # A combination that was never reached arises only where the next memory does not matter.
        place = np.searchsorted(self._codes, self._code(own))
        return self._numbers[np.minimum(place, len(self._codes) - 1)]

    def _code(self, own: Sequence[Any]) -> Ints:
        return np.asarray(np.ravel_multi_index(tuple(aligned(own)), self._radix, mode="wrap"))

    def _search(self, periods: int) -> None:
        names = " and ".join(each.name for each in self.rules)
        if math.prod(self._radix) > 2**62:
            raise TooLargeError(
                f"The memories of {names} are too many to combine. Drop one of them."
            )
        joint = JointNumbering([each.lotteries for each in self.rules], (0,) * len(self.rules))
        numbers, done = {0: 0}, 0
        counts = np.array([len(each.memories) for each in self.rules])
        for _ in range(periods - 1):
            frontier, done = joint.values[done:], len(joint.values)
            for memory in frontier:
                for code in sorted(self._next_codes(memory).difference(numbers)):
                    own = np.array(np.unravel_index(code, self._radix))
                    numbers[code] = joint.of((own - (own >= counts) * self._radix).tolist())
                if len(joint.values) > 5 * MAX_MEMORIES:
                    raise TooLargeError(
                        f"The joint memory of {names} grows past {5 * MAX_MEMORIES:,} values.\n"
                        "Use a price ladder or a larger --price-step, or drop one of them."
                    )
            if not frontier:
                break
        self._own, self.lotteries = np.array(joint.values), tuple(joint.lotteries)
        self._codes = np.array(sorted(numbers))
        self._numbers = np.array([numbers[code] for code in self._codes.tolist()], dtype=np.int32)

    def _next_codes(self, memory: tuple[int, ...]) -> set[int]:
        pairs = list(zip(self.rules, memory, strict=True))
        reached: set[int] = set()
        allowed: Any = True
        for kind in ("announcement", "upsell"):
            for each, own in pairs:
                allowed = allowed & getattr(each.allowed, kind)[own][..., None]
            codes = self._code([getattr(each.successor, kind)[own] for each, own in pairs])
            unread = tuple(axis for axis, length in enumerate(codes.shape) if length == 1)
            possible = np.broadcast_to(allowed.any(axis=unread, keepdims=True), codes.shape)
            reached.update(codes[possible].tolist())
        if all("remember" in each.without_stock for each in self.rules):
            tables = [each.without_stock["remember"].announcement[own] for each, own in pairs]
            reached.update(self._code(tables).ravel().tolist())
        return reached


class Rules:
    """Look-ups take a `state`, an `audience`, a `price` and a `discount` as indices that broadcast.

    `audience` is either 0, for the announcement, or above 0 throughout.

    Attributes:
        probed: Each rule's answers.
        states: Those of the law that was given, with the rules' joint memories.
    """

    def __init__(self, constraints: Sequence[Constraint], law: Law, action_set: ActionSet) -> None:
        self._periods, self._action_set = law.market.periods, action_set
        named = by_name(constraints).items()
        self.probed = [
            Prober(name, each, law, action_set).run() for name, each in named if has_rule(each)
        ]
        self._memories = JointMemories(self.probed, self._periods)
        self.states = replace(
            law.states, memories=self._memories.by_name(), lotteries=self._memories.lotteries
        )
        self._read_inventory = any(
            each.reads(STOCK) or each.reads(REGULAR) or each.without_stock for each in self.probed
        )

    def those(self, test: Callable[[Probed], object]) -> str:
        """The names of the rules that pass `test`, for a message; empty if none does."""
        return " and ".join(each.name for each in self.probed if test(each))

    def traits(self) -> Iterator[tuple[Trait, str]]:
        """Those that the answers show."""
        for rule in self.probed:
            present = {
                Trait.OFFER_RULE: True,
                Trait.MEMORY: len(rule.memories) > 1,
                Trait.DECISION_RULE: rule.decisions,
                Trait.REWARD: "reward" in rule.amounts,
                Trait.EXPECTATION: "measure" in rule.amounts,
                Trait.READS_STOCK: rule.reads(STOCK),
                Trait.DISCOUNTS_BY_STOCK: rule.reads(STOCK, upsells_only=True),
                Trait.DEMAND: rule.demand,
                Trait.DEMAND_BY_STOCK: rule.demand
                and rule.demand.announcement.shape[1 + STOCK] > 1,
                Trait.RANDOM_MEMORY: rule.lotteries,
                Trait.COUNTS_UNITS: any(hook.endswith(BY_UNITS) for hook in rule.amounts)
                or (rule.successor and counts_units(rule.successor.announcement)),
            }
            yield from ((trait, rule.name) for trait, is_present in present.items() if is_present)

    @property
    def has_memory(self) -> bool:
        """Whether the future can depend on the past."""
        return bool(self._memories.rules)

    @property
    def remembering_price(self) -> str:
        """The names of the rules whose next memory depends on the price; empty if none's does."""
        return self.those(lambda rule: rule in self._memories.rules and rule.remembers_price)

    @property
    def pay(self) -> bool:
        """Whether some rule pays or measures anything."""
        return any(each.amounts for each in self.probed)

    @property
    def have_effects(self) -> bool:
        """Whether `effects` has any."""
        return self.has_memory or any(each.amounts or each.demand for each in self.probed)

    @property
    def tell_upsells_apart(self) -> bool:
        """Whether an upsell offer can get another answer than its announcement."""
        return any(table.tells_apart for each in self.probed for table in each.tables)

    def restricting_discounts(self) -> list[str]:
        """The rules that, with their opening memory, allow some discounts but never others."""
        exists = (np.arange(self._action_set.depth) < self._action_set.width[:, None])[:, 1:]
        names = []
        for each in self.probed:
            ever = each.allowed.upsell[0].any(axis=(PERIOD, STOCK, REGULAR, PRODUCT))
            if ever.shape[1] > 1 and len(set(ever[:, 1:][exists].tolist())) > 1:
                names.append(each.name)
        return names

    def period_labels(self) -> list[Ints]:
        """Labels for the periods, first period first: equal labels get equal answers."""
        return [
            labelled(np.moveaxis(array, 1 + PERIOD, 0), 1)
            for each in self.probed
            for table in each.tables
            for array in (table.announcement, table.upsell)[: 1 + table.tells_apart]
            if array.shape[1 + PERIOD] > 1
        ]

    def announcement_classes(self) -> tuple[Ints, Ints, Ints]:
        """The pairs of a memory and a price, in classes after which the rest of a period is alike.

        Under markdown only, say, the old price no longer matters once the new one is announced.

        Returns:
            Each pair's class, (memories, prices), and a memory and a price of each class. A pair
            that is never allowed gets the first class.
        """
        joint, price = np.arange(len(self._memories)), np.arange(len(self._action_set.prices))
        if not self.has_memory:
            return price[None], 0 * price, price
        shape = len(joint), len(price)
        classes: Ints = np.broadcast_to(price, shape)
        ever = np.ones(shape, dtype=bool)
        others = tuple(1 + axis for axis in (PERIOD, STOCK, REGULAR, PRODUCT, DISCOUNT))
        for each in self._memories.rules:
            own = self._memories.own(each, joint)
            ever &= each.allowed.announcement.any(axis=others)[own]
            found = [labelled(np.moveaxis(x, 1 + PRICE, 1), 2) for x in _after_announcement(each)]
            found += [labelled(each.decisions.announcement, 1)[:, None]] if each.decisions else []
            for labels in found:
                classes = refined(classes, labels[own])
        ever.flat[0] |= not ever.any()
        _, first, labels = np.unique(classes[ever], return_index=True, return_inverse=True)
        classes = np.zeros(shape, dtype=int)
        classes[ever] = labels
        memory, price = np.divmod(np.flatnonzero(ever)[first], shape[1])
        return classes, memory, price

    def told_apart(self, state: Ints) -> Ints:
        """`state` (memories, inventories), with one inventory for all if no rule reads them."""
        return state if self._read_inventory else state[..., -1:]

    def _look_up(
        self,
        rule: Probed,
        table: Answers,
        periods_left: int,
        state: Any,
        audience: Any,
        price: Any,
        discount: Any,
    ) -> Any:
        states, action_set = self.states, self._action_set
        own = self._memories.own(rule, state // states.inventories)
        stock = np.maximum(states.stock_in(state) - 1, 0)
        regular = state % states.inventories // states.shape[-1]
        cell = own, self._periods - periods_left, stock, regular, price, audience - 1

        def entry(array: Any) -> Any:
            index = *cell, np.minimum(discount, array.shape[1 + DISCOUNT] - 1)
            return array[tuple(i if n > 1 else 0 for i, n in zip(index, array.shape, strict=False))]

        if not (table.tells_apart and np.all(audience)):
            return entry(table.announcement)
        if not action_set.optional.any():
            return entry(table.upsell)
        withheld = np.asarray(discount >= action_set.width[price])
        if table is rule.allowed:
            return entry(table.upsell) | withheld
        return np.where(withheld[..., None], entry(table.announcement), entry(table.upsell))

    def verdicts(
        self, periods_left: int, state: Any, audience: Any, price: Any, discount: Any = 0
    ) -> dict[str, Any]:
        """Whether each rule allows each offer, given that the price may be announced."""
        offer = periods_left, state, audience, price, discount
        return {
            each.name: self._look_up(each, each.allowed, *offer)
            for each in self.probed
            if each.allowed.tells_apart or not np.all(audience)
        }

    def allow(
        self, periods_left: int, state: Any, audience: Any, price: Any, discount: Any = 0
    ) -> Any:
        """Whether each offer is in the action set, and all rules allow it."""
        allowed = self._action_set.has(audience, price, discount) if np.all(audience) else np.True_
        for each in self.verdicts(periods_left, state, audience, price, discount).values():
            allowed = allowed & each
        return allowed

    def allow_decisions(self, periods_left: int, state: Any, actions: Ints) -> Any:
        """Whether all rules allow each action as a whole."""
        allowed = np.True_
        for each in self.probed:
            if each.decisions:
                number = self._action_set.number(actions)
                allowed &= self._look_up(each, each.decisions, periods_left, state, 0, number, 0)
        return allowed

    def amounts(
        self, periods_left: int, state: Any, audience: Any, price: Any, discount: Any = 0
    ) -> Effects:
        """(..., 2): what the rules pay and measure for each offer, if it is refused or accepted."""
        offer = periods_left, state, audience, price, discount
        return {
            (hook, each.name): self._look_up(each, table, *offer)
            for each in self.probed
            for hook, table in each.amounts.items()
            if not hook.endswith(BY_UNITS)
        }

    def effects(
        self, periods_left: int, state: Any, actions: Ints, audiences: Ints | None = None
    ) -> Effects:
        """What follows from actions. Their discounts are for `audiences`, by default all."""
        state, price, discount = state[..., None], actions[..., :1], actions[..., 1:]
        buyers = np.arange(1, actions.shape[-1]) if audiences is None else audiences

        def by_audience(rule: Probed, table: Answers) -> Any:
            announced = np.atleast_2d(self._look_up(rule, table, periods_left, state, 0, price, 0))
            if not (table.tells_apart and len(buyers)):
                return announced
            offered = self._look_up(rule, table, periods_left, state, buyers, price, discount)
            shape = np.broadcast_shapes(announced.shape, offered.shape, (len(buyers), 1))
            both = np.empty((*shape[:-2], 1 + len(buyers), shape[-1]), offered.dtype)
            both[..., :1, :], both[..., 1:, :] = announced, offered
            return both

        def in_any_state(rule: Probed, hook: str, table: Answers) -> Any:
            found = by_audience(rule, table)
            if hook not in rule.without_stock:
                return found
            has_stock = self.states.stock_in(state)[..., None] > 0
            return np.where(has_stock, found, by_audience(rule, rule.without_stock[hook]))

        effects = {
            (hook, rule.name): in_any_state(rule, hook, table)
            for rule in self.probed
            for hook, table in {**rule.amounts, "demand": rule.demand}.items()
            if table
        }
        remembering = self._memories.rules
        if own := [in_any_state(r, "remember", r.successor) for r in remembering if r.successor]:
            effects[MEMORY] = self._memories.joined(own)
        return effects


def _after_announcement(rule: Probed) -> list[Any]:
    """The tables of what a remembering rule makes of a period once its price is announced."""
    assert rule.successor is not None
    arrays = [rule.successor.announcement, rule.successor.upsell]
    arrays += [rule.allowed.upsell] * rule.allowed.tells_apart
    arrays += [rule.demand.announcement] if rule.demand else []
    for hook, table in rule.amounts.items():
        due = 0 if hook.endswith(BY_UNITS) else table.announcement[..., :1]
        arrays += [table.announcement - due, table.upsell - due]
    return arrays
