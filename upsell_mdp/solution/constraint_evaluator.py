"""Asking the constraints themselves about the offers that a policy makes.

It shares no table with the solvers, so the audit that rests on it is a check on them.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.laws.law import Law
from upsell_mdp.model.constraint import Constraint, Offer, overrides
from upsell_mdp.model.decision import NO_OFFER, decision_of
from upsell_mdp.model.distributions import Bools, Floats, Ints
from upsell_mdp.model.labels import distinct
from upsell_mdp.model.offers import (
    OUTCOMES,
    Unread,
    amounts,
    hashable,
    offer_fields,
    verdict,
    watched,
)
from upsell_mdp.model.policy import Effects

_OF_THE_UPSELL = {"product", "discount", "net_price"}


class Period(NamedTuple):
    """The offers of one period. Each row has a joint `memory` of the evaluator's, and a state."""

    periods_left: int
    memory: Ints
    state: Ints
    offers: Floats


class ConstraintEvaluator:
    """Keeps the rules' joint memories, numbered as they arise. The first is the opening one."""

    def __init__(self, rules: Mapping[str, Constraint], law: Law) -> None:
        self._rules, self._law, self._market, self._states = rules, law, law.market, law.states
        self._remembering = [name for name, rule in rules.items() if overrides(rule, "remember")]
        self.whole_deciders = [k for k, rule in rules.items() if overrides(rule, "allows_decision")]
        self._read: dict[tuple[str, str], set[str]] = defaultdict(set)
        self._own: dict[str, dict[Hashable, int]] = {
            name: {hashable(name, rules[name].initial_memory): 0} for name in self._remembering
        }
        self._joint: dict[tuple[int, ...], int] = {(0,) * len(self._own): 0}

    def memories(self) -> list[dict[str, Hashable]]:
        """Each joint memory's values, by constraint."""
        values = {name: list(own) for name, own in self._own.items()}
        return [
            {name: values[name][own] for name, own in zip(values, joint, strict=True)}
            for joint in self._joint
        ]

    def made(self, now: Period) -> Bools:
        """(rows, audiences): the announcement, and the upsell offers that can be made."""
        products, present = self._market.products, self._market.offer_rates(now.periods_left) > 0
        on_sale = self._states.after_regular_sale(now.state[:, None], products)[0]
        made = on_sale & present & (now.offers != NO_OFFER)
        made[:, 0] = True
        return made

    def objections(self, now: Period) -> dict[str, Bools]:
        """For each rule, (rows, audiences): the offers that break it."""
        made, found = self.made(now), {}
        price, net = now.offers[:, :1], np.where(made, now.offers, now.offers[:, :1])
        for name, rule in self._rules.items():
            allowed = rule.limits.admit(price, net)
            if overrides(rule, "allows"):
                allowed &= self._ask(now, name, "allows", _allows(name, rule))
            if name in self.whole_deciders:
                allowed[:, 0] &= self._whole(now, name, rule)
            found[name] = ~allowed & made
        return found

    def amounts(self, now: Period) -> Effects:
        """What the rules pay and measure, as `Policy.effects` gives it."""
        return {
            (hook, name): self._ask(now, name, hook, _for_outcomes(answer))
            for name, rule in self._rules.items()
            for hook, answer in amounts(name, rule).items()
        }

    def memory_after(self, now: Period) -> Ints:
        """The joint memory that follows, as `Policy.effects` gives it."""
        if not self._remembering:
            return np.zeros((len(now.state), 1, 2), dtype=int)
        own = [self._remembered(now, name) for name in self._remembering]
        cells = np.stack(np.broadcast_arrays(*own), axis=-1)
        first, row = distinct(*cells.reshape(-1, len(own)).T)
        rows = map(tuple, cells.reshape(-1, len(own))[first].tolist())
        numbers = np.array([self._joint.setdefault(each, len(self._joint)) for each in rows])
        return numbers[row].reshape(cells.shape[:-1])

    def _remembered(self, now: Period, name: str) -> Ints:
        own, remember = self._own[name], self._rules[name].remember

        def number(*made: Any) -> int:
            return own.setdefault(hashable(name, remember(*made)), len(own))

        after = self._ask(now, name, "remember", _for_outcomes(number))
        self._law.require_followable(name, after)
        return after

    def _own_memories(self, now: Period, name: str) -> tuple[list[Hashable], Ints]:
        if name not in self._own:
            return [self._rules[name].initial_memory], np.zeros(len(now.state), dtype=int)
        column = np.array(list(self._joint))[:, self._remembering.index(name)]
        return list(self._own[name]), column[now.memory]

    def _fields(self, now: Period, row: int, audience: int) -> dict[str, Any]:
        states, state, offers = self._states, int(now.state[row]), now.offers[row].tolist()
        regular = {name: int(states.regular_stock_in(state, name)) for name in states.regular_stock}
        stocks = int(states.stock_in(state)), regular
        return offer_fields(
            self._market, now.periods_left, *stocks, audience, offers[0], offers[audience]
        )

    def _ask(self, now: Period, name: str, hook: str, answer: Callable[[Any, Offer], Any]) -> Any:
        """(rows, 1 or audiences, ...): one call for all offers that agree in the fields read."""
        read, (memories, own) = self._read[name, hook], self._own_memories(now, name)
        while True:
            audience = np.zeros((len(own), 1), dtype=int)
            if read & _OF_THE_UPSELL:
                audience = self.made(now) * np.arange(now.offers.shape[1])
            columns = {
                "stock": self._states.stock_in(now.state)[:, None],
                "regular_stock": now.state[:, None]
                % self._states.inventories
                // (self._states.stock + 1),
                "price": now.offers[:, :1],
                "product": audience,
                "net_price": np.take_along_axis(now.offers, audience, axis=1),
            }
            wanted = read | ({"price", "net_price"} if "discount" in read else set())
            keys = own[:, None], *(each for key, each in columns.items() if key in wanted)
            first, group = distinct(*(np.broadcast_to(k, audience.shape).ravel() for k in keys))
            rows, listeners = first // audience.shape[1], audience.ravel()[first]
            try:
                answers = [
                    answer(memories[own[row]], watched(self._fields(now, row, k), read))
                    for row, k in zip(rows.tolist(), listeners.tolist(), strict=True)
                ]
            except Unread as unread:
                read.add(unread.args[0])
            else:
                return np.array(answers)[group.reshape(audience.shape)]

    def _whole(self, now: Period, name: str, rule: Constraint) -> Bools:
        (memories, own), answers = self._own_memories(now, name), []
        for row, prices in enumerate(now.offers.tolist()):
            offer, decision = (
                Offer(**self._fields(now, row, 0)),
                decision_of(prices, self._market.products),
            )
            answer = rule.allows_decision(memories[own[row]], offer, decision)
            answers.append(verdict(name, "allows_decision", answer))
        return np.array(answers)


def _allows(name: str, rule: Constraint) -> Callable[[Any, Offer], bool]:
    return lambda memory, offer: verdict(name, "allows", rule.allows(memory, offer))


def _for_outcomes(answer: Callable[..., Any]) -> Callable[[Any, Offer], list[Any]]:
    return lambda memory, offer: [answer(memory, offer, outcome) for outcome in OUTCOMES]
