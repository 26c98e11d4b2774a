"""All constraints together: their answers for arrays of states and actions.

Each rule is first written out as tables, by `probing.py`. Here those are looked up, and the rules'
memories are joined into the one that the states have. Without rules, everything is allowed.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from upsell_mdp.checks import MAX_MEMORIES
from upsell_mdp.dtypes import Ints
from upsell_mdp.errors import TooLargeError
from upsell_mdp.mdp.asking import Answers, anywhere
from upsell_mdp.mdp.grid import ActionSet
from upsell_mdp.mdp.laws import Law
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
from upsell_mdp.mdp.states import (
    BY_UNITS,
    MEMORY,
    Effects,
    JointNumbering,
    aligned,
    coded,
    counts_units,
    distinct,
    for_each_cell,
    labelled,
)
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.constraint import Constraint, by_name, has_rule


class JointMemories:
    """The combinations of the rules' memories that a season can reach, numbered breadth first.

    Attributes:
        rules: Those that have more than one memory.
        lotteries: The random next joint memories.
    """

    def __init__(self, probed: Sequence[Probed], periods: int) -> None:
        self.rules = rules = [each for each in probed if len(each.memories) > 1]
        # The joint number of each tuple of the rules' own next memories. One that is never reached
        # arises only where the next memory does not matter.
        self._numbers: dict[tuple[int, ...], int] = defaultdict(int)
        if len(rules) > 1:
            joint = self._search(periods)
            self._own: Ints = np.array(joint.values)
            self.lotteries = tuple(joint.lotteries)
        else:  # the rule's own numbers serve
            self._own = np.arange(len(rules[0].memories) if rules else 1)[:, None]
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
        return own[0] if len(own) == 1 else for_each_cell(self._numbers.__getitem__, own)

    def _search(self, periods: int) -> JointNumbering:
        joint = JointNumbering([each.lotteries for each in self.rules], (0,) * len(self.rules))
        done = 0
        for _ in range(periods - 1):
            frontier, done = joint.values[done:], len(joint.values)
            for memory in frontier:
                for own in sorted(self._successors(memory).difference(self._numbers)):
                    self._numbers[own] = joint.of(own)
                if len(joint.values) > 5 * MAX_MEMORIES:
                    names = " and ".join(each.name for each in self.rules)
                    raise TooLargeError(
                        f"The joint memory of {names} grows past {5 * MAX_MEMORIES:,} values.\n"
                        "Use a price ladder or a larger --price-step, or drop one of them."
                    )
        return joint

    def _successors(self, memory: tuple[int, ...]) -> set[tuple[int, ...]]:
        """The rules' own next memories, after each offer that they all allow and each stock-out."""
        pairs = list(zip(self.rules, memory, strict=True))
        reached: set[tuple[int, ...]] = set()
        allowed: Any = True
        for kind in ("announcement", "upsell"):
            for each, own in pairs:
                allowed = allowed & getattr(each.allowed, kind)[own][..., None]
            tables = aligned([getattr(each.successor, kind)[own] for each, own in pairs])
            possible = anywhere(allowed, tables[0].shape)
            reached.update(zip(*(each[possible].tolist() for each in tables), strict=True))
        if all(each.without_stock for each in self.rules):
            tables = aligned([x.without_stock["remember"].announcement[own] for x, own in pairs])
            reached.update(zip(*(each.flat for each in tables), strict=True))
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
        return any(each.upsell_arrays for each in self.probed)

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
            for array in each.arrays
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
        labels: list[Ints] = [price]
        ever = np.ones((len(joint), len(price)), dtype=bool)
        others = tuple(1 + axis for axis in (PERIOD, STOCK, REGULAR, PRODUCT, DISCOUNT))
        for rule in self._memories.rules:
            own = self._memories.own(rule, joint)
            ever &= rule.allowed.announcement.any(axis=others)[own]
            for table in _after_announcement(rule):
                labels.append(labelled(np.moveaxis(table, 1 + PRICE, 1), 2)[own])
            if rule.decisions:
                labels.append(labelled(rule.decisions.announcement, 1)[own, None])
        ever.flat[0] |= not ever.any()
        classes = np.zeros(ever.shape, dtype=int)
        first, classes[ever] = distinct(coded(*labels)[ever])
        memory, price = np.argwhere(ever)[first].T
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
    if rule.allowed.tells_apart:
        arrays.append(rule.allowed.upsell)
    if rule.demand:
        arrays.append(rule.demand.announcement)
    for hook, table in rule.amounts.items():
        due = 0 if hook.endswith(BY_UNITS) else table.announcement[..., :1]
        arrays += [table.announcement - due, table.upsell - due]
    return arrays
