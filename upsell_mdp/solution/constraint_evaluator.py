"""Asking the constraints themselves about the offers that a policy makes.

It shares no table with the solvers, so the audit that rests on it is a check on them.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.mdp.asking import (
    FIELDS,
    PRICE_FIELDS,
    Hooks,
    Unread,
    hashable,
    offer_fields,
    watched,
)
from upsell_mdp.mdp.law import Law
from upsell_mdp.mdp.policy import BY_UNITS, MEMORY, Effects
from upsell_mdp.mdp.states import JointNumbering, Numbering, distinct
from upsell_mdp.model.constraint import Constraint, Offer, overrides
from upsell_mdp.model.decision import NO_OFFER, decision_of

_OF_THE_UPSELL = {"product", "discount", "net_price"}
_Answer = Callable[[Any, Offer], Any]


class Period(NamedTuple):
    """The offers of one period. Each row has a joint `memory` of the evaluator's, and a state."""

    periods_left: int
    memory: Ints
    state: Ints
    offers: Floats


class ConstraintEvaluator:
    """Keeps the rules' joint memories, numbered as they arise. The first is the opening one.

    Args:
        rules: By name.
        law: That of the market and the states in which the offers are made.
        plain_offers: How many offers a period may put to each hook one by one, as plain objects.
            If there are more, one watched offer stands for all that agree in the fields read, and
            so many plain ones, evenly spread, must confirm its answers.
    """

    def __init__(self, rules: Mapping[str, Constraint], law: Law, plain_offers: int = 0) -> None:
        self._law, self._market, self._states = law, law.market, law.states
        self._hooks = [Hooks(name, rule, law.many_units) for name, rule in rules.items()]
        self.whole_deciders = [k for k, rule in rules.items() if overrides(rule, "allows_decision")]
        self._own = {
            name: Numbering(hashable(name, rule.initial_memory))
            for name, rule in rules.items()
            if overrides(rule, "remember")
        }
        lotteries = [each.lotteries for each in self._own.values()]
        self.joint = JointNumbering(lotteries, (0,) * len(self._own))
        self._changing_demand = [each for each in self._hooks if overrides(each.rule, "demand")]
        self._read: dict[tuple[str, str], set[str]] = defaultdict(set)
        self._plain_offers = plain_offers

    def memory(self, joint: int) -> dict[str, Hashable]:
        """A joint memory's values, by constraint."""
        pairs = zip(self._own.items(), self.joint.values[joint], strict=True)
        return {name: own.values[number] for (name, own), number in pairs}

    def made(self, now: Period) -> Bools:
        """(rows, audiences): the announcement, and the upsell offers that can be made."""
        products, present = self._market.products, self._market.offer_rates(now.periods_left) > 0
        on_sale = self._states.after_regular_sale(now.state[:, None], products)[0]
        made = on_sale & present & (now.offers != NO_OFFER)
        made[:, 0] = True
        return made & (self._states.stock_in(now.state) > 0)[:, None]

    def objections(self, now: Period) -> dict[str, Bools]:
        """For each rule, (rows, audiences): the offers that break it."""
        made, found = self.made(now), {}
        price, net = now.offers[:, :1], np.where(made, now.offers, now.offers[:, :1])
        named = any(hooks.rule.limits.names_discounts for hooks in self._hooks)
        for hooks in self._hooks:
            limits = hooks.rule.limits
            allowed = (replace(limits, ladder=None) if named else limits).admit_upsell(price, net)
            allowed[:, 0] = limits.admit(price, price)[:, 0]
            if overrides(hooks.rule, "allows"):
                allowed &= self._ask(now, hooks, "allows", hooks.allows, lambda *_: True)
            if hooks.name in self.whole_deciders:
                allowed[:, 0] &= self._whole(now, hooks)
            found[hooks.name] = ~allowed & made
        return found

    def effects(self, now: Period) -> Effects:
        """What the rules make of the offers. The next memory is the evaluator's own."""
        effects: dict[tuple[str, str], Any] = {}
        for hooks in self._hooks:
            for hook in hooks.amounts:
                effects |= self._amounts(now, hooks, hook)
        for hooks in self._changing_demand:
            empty = partial(hooks.without_stock, "demand")
            effects["demand", hooks.name] = self._ask(
                now, hooks, "demand", hooks.demand, empty, False
            )
        own = [self._remembered(now, each) for each in self._hooks if each.name in self._own]
        effects[MEMORY] = self.joint.of_tables(own) if own else np.zeros((1, 1, 2), dtype=int)
        return effects

    def _amounts(self, now: Period, hooks: Hooks, hook: str) -> Effects:
        each = self._ask(now, hooks, hook, partial(hooks.by_sale, hook), lambda *_: [0.0, 0.0])
        if hook not in hooks.counting:
            return {(hook, hooks.name): each}
        most = max(self._states.stock, 2)
        by_units = partial(hooks.by_units, hook, most=most)
        once = self._ask(now, hooks, hook, by_units, lambda *_: [0.0] * (most + 1), False)
        return {(hook, hooks.name): each - once[..., :2], (hook + BY_UNITS, hooks.name): once}

    def _remembered(self, now: Period, hooks: Hooks) -> Ints:
        number, most = self._own[hooks.name].number, max(self._states.stock, 2)

        def ask(told: Callable[..., list[Any]], outcomes: int) -> Ints:
            return self._ask(
                now,
                hooks,
                "remember",
                lambda *made: list(map(number, told("remember", *made))),
                lambda *made: [number(hooks.without_stock("remember", *made))] * outcomes,
            )

        after = ask(hooks.by_sale, 2)
        if "remember" in hooks.counting:
            after = ask(partial(hooks.by_units, most=most), most + 1)
        self._law.require_followable(hooks.name, after)
        return after

    def _own_memories(self, now: Period, hooks: Hooks) -> tuple[list[Hashable], Ints]:
        if hooks.name not in self._own:
            return [hooks.rule.initial_memory], np.zeros(len(now.state), dtype=int)
        column = np.array(self.joint.values)[:, list(self._own).index(hooks.name)]
        return self._own[hooks.name].values, column[now.memory]

    def _fields(self, now: Period, row: int, audience: int) -> dict[str, Any]:
        states, state, offers = self._states, int(now.state[row]), now.offers[row]
        regular = {name: int(states.regular_stock_in(state, name)) for name in states.regular_stock}
        stocks, prices = (int(states.stock_in(state)), regular), offers[[0, audience]].tolist()
        return offer_fields(self._market, now.periods_left, *stocks, audience, *prices)

    def _ask(
        self,
        now: Period,
        hooks: Hooks,
        hook: str,
        answer: _Answer,
        without_stock: _Answer,
        upsells: bool = True,
    ) -> Any:
        """(rows, audiences or 1, ...): the answers. One not made counts as the announcement."""
        read, (memories, own) = self._read[hooks.name, hook], self._own_memories(now, hooks)
        every = self.made(now) * np.arange(now.offers.shape[1])
        every = every if upsells else every[:, :1]

        def answers(audience: Ints, cells: Ints, known: set[str] | None) -> Any:
            found, rows = [], cells // audience.shape[1]
            for row, k in zip(rows.tolist(), audience.ravel()[cells].tolist(), strict=True):
                fields, memory = self._fields(now, row, k), memories[own[row]]
                if not fields["stock"]:
                    found.append(without_stock(memory, watched(fields, {*FIELDS} - PRICE_FIELDS)))
                else:
                    offer = Offer(**fields) if known is None else watched(fields, known)
                    found.append(answer(memory, offer))
            return np.array(found)

        if every.size <= self._plain_offers:
            plain = answers(every, np.arange(every.size), None)
            return plain.reshape(*every.shape, *plain.shape[1:])
        while True:
            audience = every if read & _OF_THE_UPSELL else every[:, :1]
            first, group = self._alike(now, own, audience, read)
            try:
                table = answers(audience, first, read)[group.reshape(audience.shape)]
            except Unread as unread:
                read.update(unread.args)
            else:
                break
        if self._plain_offers:
            sample = np.linspace(0, every.size - 1, self._plain_offers).astype(int)
            row, column = np.divmod(sample, every.shape[1])
            if (table[row, column % table.shape[1]] != answers(every, sample, None)).any():
                raise InputError(
                    f"{hooks.name}: `{hook}` gives different answers to offers that agree in all "
                    "that it reads. A rule's methods must depend on their arguments alone."
                )
        return table

    def _alike(
        self, now: Period, memory: Ints, audience: Ints, read: set[str]
    ) -> tuple[Ints, Ints]:
        """`distinct` among the offers, by the memory and the fields that were read."""
        states = self._states
        stock = states.stock_in(now.state)[:, None]
        columns = {
            "stock": stock,
            "regular_stock": now.state[:, None] % states.inventories // states.shape[-1],
            "price": now.offers[:, :1],
            "product": audience,
            "net_price": np.take_along_axis(now.offers, audience, axis=1),
        }
        wanted = read | ({"price", "net_price"} if "discount" in read else set())
        keys = [memory[:, None], *(each for key, each in columns.items() if key in wanted)]
        keys += [np.where(stock, -1, now.state[:, None])] * bool(states.delivered)
        return distinct(*(np.broadcast_to(key, audience.shape).ravel() for key in keys))

    def _whole(self, now: Period, hooks: Hooks) -> Bools:
        (memories, own), answers = self._own_memories(now, hooks), []
        for row, prices in enumerate(now.offers.tolist()):
            offer, products = Offer(**self._fields(now, row, 0)), self._market.products
            memory = memories[own[row]]
            answers.append(
                not offer.stock or hooks.allows(memory, offer, decision_of(prices, products))
            )
        return np.array(answers)
