"""Asking the constraints afresh about given offers, and the audit of a policy that rests on it.

Nothing here reads the tables that a solver made of the rules, so the audit is a check on those.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.display import FAILS, Finding, count, finding
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError, UnsupportedError
from upsell_mdp.mdp.asking import (
    ANNOUNCEMENT,
    STOCK_OUT,
    UPSELL,
    Answers,
    Hooks,
    Offers,
    Scene,
)
from upsell_mdp.mdp.laws import MEASURED, transition_law
from upsell_mdp.mdp.states import (
    BY_UNITS,
    MEMORY,
    Effects,
    JointNumbering,
    Policy,
    States,
    distinct,
)
from upsell_mdp.model.constraint import Constraint, by_name
from upsell_mdp.model.decision import NO_OFFER, decision_of
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.evaluation import season_totals
from upsell_mdp.solvers.expectation import Expectation

_PLAIN_OFFERS = 20_000  # that the audit puts to each hook, over the season
_FORGOTTEN = np.zeros((1, 1, 2), np.int32)
_NAME = "Constraints are kept"
_BREACH = "The policy breaks a constraint, and is valued all the same: "


class Period(NamedTuple):
    """The offers of one period. Each row has a joint `memory` of the evaluator's, and a state."""

    periods_left: int
    memory: Ints
    state: Ints
    offers: Floats


class _Doubting(Hooks):
    """Does not rely on watching: it shows the rule plain offers, one by one.

    Where there are over `plain_offers`, so many of them must confirm the table made by watching.
    """

    plain_offers: int

    def may_tell_apart(self, hook: str) -> bool:
        return True

    def tabulate(self, hook: str, memory: Ints, offers: Offers, wanted: Any) -> Any:
        answer, neutral = self._question(hook, offers.kind)
        table = np.full(offers.shape + neutral.shape, neutral)
        by_cell, cells = table.reshape(-1, *neutral.shape), np.flatnonzero(wanted)
        sample = cells[:: len(cells) // self.plain_offers + 1]
        for cell in sample.tolist():
            own = self.memories.values[memory.item(cell // offers.shape[1] % len(memory))]
            by_cell[cell] = answer(own, offers.plain(cell), *offers.decision(cell))
        if len(sample) == len(cells):
            return table
        plain = by_cell[sample]
        table[:] = super().tabulate(hook, memory, offers, wanted)
        if (by_cell[sample] != plain).any():
            raise InputError(
                f"{self.name}: `{hook.removesuffix(BY_UNITS)}` gives different answers to offers "
                "that agree in all that it reads. A rule's methods must depend on their arguments "
                "alone."
            )
        return table


class ConstraintEvaluator:
    """What some rules say of given offers. It numbers their joint memories as they arise.

    Args:
        rules: By name.
        market: Where the offers are made.
        states: Those in which they are made. Their own memories play no part.
        doubting: Whether to confirm with plain offers what watching finds.
    """

    def __init__(
        self,
        rules: Mapping[str, Constraint],
        market: Market,
        states: States,
        doubting: bool = False,
    ) -> None:
        self._market, self._states = market, states
        self._law = transition_law(market, states)
        kind = _Doubting if doubting else Hooks
        self.hooks: dict[str, Any] = {}
        for name, rule in rules.items():
            self.hooks[name] = hooks = kind(name, rule, self._law.many_units, states.stock)
            if isinstance(hooks, _Doubting):
                hooks.plain_offers = _PLAIN_OFFERS // market.periods + 1
        self._remembering = [each for each in self.hooks.values() if "remember" in each.has]
        lotteries = [each.memories.lotteries for each in self._remembering]
        self.joint = JointNumbering(lotteries, (0,) * len(lotteries))

    def memory(self, joint: int) -> dict[str, Hashable]:
        """A joint memory's values, by constraint."""
        pairs = zip(self._remembering, self.joint.values[joint], strict=True)
        return {hooks.name: hooks.memories.values[number] for hooks, number in pairs}

    def number(self, memory: Mapping[str, Hashable]) -> int:
        """The joint memory with these values. A rule that has none there has its opening one."""
        own = []
        for hooks in self._remembering:
            value = memory.get(hooks.name, hooks.rule.initial_memory)
            own.append(hooks.memories.number([(value, 1.0)]))
        return self.joint.of(own)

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
        offers, scene, wanted = self._scene(now, made)
        price = now.offers[:, :1]
        net = np.where(made, now.offers, price)
        named = any(hooks.rule.limits.names_discounts for hooks in self.hooks.values())
        for name, hooks in self.hooks.items():
            limits, memory = hooks.rule.limits, self._own_memory(now, hooks)
            allowed = (replace(limits, ladder=None) if named else limits).admit_upsell(price, net)
            allowed[:, :1] = limits.admit(price, price)
            if "allows" in hooks.has:
                allowed &= _by_audience(hooks.answers("allows", memory, scene, wanted), made)
            if "allows_decision" in hooks.has:
                first, number = distinct(*now.offers.T)
                listed = [decision_of(x, self._market.products) for x in now.offers[first].tolist()]
                whole = offers(ANNOUNCEMENT, decisions=listed, decision=number[:, None])
                allowed[:, :1] &= hooks.tabulate(
                    "allows_decision", memory, whole, wanted.announcement
                )
            found[name] = ~allowed & made
        return found

    def effects(self, now: Period) -> Effects:
        """What the rules make of the offers. The next memory is the evaluator's own."""
        made = self.made(now)
        offers, scene, wanted = self._scene(now, made)
        effects: dict[tuple[str, str], Any] = {}
        has_stock = wanted.announcement
        for name, hooks in self.hooks.items():
            memory = self._own_memory(now, hooks)
            for hook, answers in hooks.effects(memory, scene, wanted).items():
                table = _by_audience(answers, made[..., None])
                if hook in ("remember", "demand") and not has_stock.all():
                    empty = offers(STOCK_OUT, stock=np.zeros((1, 1), dtype=int))
                    without_stock = hooks.tabulate(hook, memory, empty, ~has_stock)
                    table = np.where(has_stock[..., None], table, without_stock)
                elif hook != "demand":
                    table = table * has_stock[..., None]
                effects[hook, name] = np.broadcast_to(table, (len(made), *table.shape[1:]))
        own = []
        for hooks in self._remembering:
            own.append(effects.pop(("remember", hooks.name)))
            self._law.require_followable(hooks.name, own[-1])
        effects[MEMORY] = self.joint.of_tables(own) if own else np.zeros((1, 1, 2), dtype=int)
        return effects

    def _scene(self, now: Period, made: Bools) -> tuple[partial[Offers], Scene, Answers]:
        """A maker of other `Offers` for these rows; their own; and which of those are made."""
        states, state, price = self._states, now.state[:, None], now.offers[:, :1]
        offers = partial(
            Offers,
            market=self._market,
            states=states,
            periods_left=np.full((1, 1), now.periods_left),
            stock=np.maximum(states.stock_in(state), 1),
            regular_stock=state % states.inventories - state % states.shape[-1],
            price=price,
            product=np.zeros((1, 1), dtype=int),
            net_price=price,
        )
        upsells = None
        if self._market.products:
            buyers = np.arange(1, made.shape[1])[None]
            upsells = offers(UPSELL, product=buyers, net_price=now.offers[:, 1:])
        return offers, Scene(offers(ANNOUNCEMENT), upsells), Answers(made[:, :1], made[:, 1:])

    def _own_memory(self, now: Period, hooks: Hooks) -> Ints:
        """(rows or 1, 1): one rule's part of the joint memory."""
        if hooks not in self._remembering:
            return np.zeros((1, 1), dtype=int)
        return np.array(self.joint.values)[now.memory, self._remembering.index(hooks), None]


def _by_audience(answers: Answers, made: Bools) -> Any:
    """(rows or 1, audiences or 1, ...). An offer that is not made counts as the announcement."""
    if not answers.tells_apart:
        return answers.announcement
    upsells = np.where(made[:, 1:], answers.upsell, answers.announcement)
    return np.hstack([np.broadcast_to(answers.announcement, upsells[:, :1].shape), upsells])


class MemoryPairs(JointNumbering):
    """Numbers the pairs of a policy's memory and an evaluator's. The opening ones come first.

    A random memory that both have, such as the weather, is drawn once: the rule draws it, and the
    policy sees what was drawn.
    """

    def __init__(self, states: States, evaluator: ConstraintEvaluator) -> None:
        opening = ((memory, 0) for memory, _ in states.draw)
        super().__init__([states.lotteries, evaluator.joint.lotteries], *opening)
        self._states, self._evaluator = states, evaluator

    def _together(self, own: Sequence[int]) -> list[tuple[tuple[int, ...], float]]:
        found = super()._together(own)
        if len(found) == 1:
            return found
        return [((self._seeing(ours, theirs), theirs), p) for (ours, theirs), p in found]

    def _seeing(self, ours: int, theirs: int) -> int:
        """The policy's memory `ours`, with the rules' values wherever it has those rules too."""
        own, drawn = self._states.memories[ours], self._evaluator.memory(theirs)
        memory = {name: drawn.get(name, value) for name, value in own.items()}
        if (number := self._by_text.get(text := _text(memory))) is not None:
            return number
        for name, value, known in zip(memory, text, zip(*self._by_text, strict=True), strict=True):
            if value not in known:
                raise InputError(
                    f"The solution does not fit this problem: it has no terms for the {name} "
                    f"memory {memory[name]!r}."
                )
        return ours  # a combination that arises only from states which the policy avoids

    @cached_property
    def _by_text(self) -> dict[tuple[Hashable, ...], int]:
        return {_text(each): number for number, each in enumerate(self._states.memories)}


def _text(memory: Mapping[str, Hashable]) -> tuple[Hashable, ...]:
    """A key under which a memory that was saved as its `repr` meets the memory itself."""
    plain = str, int, float, type(None)
    return tuple(x if type(x) in plain else repr(x) for x in memory.values())


class Follower:
    """Shows one product's offers to some rules, as a policy makes them.

    Args:
        own: The policy's states.
        market: Where it is followed.
        rules: By name.
        doubting: As in `ConstraintEvaluator`.

    Attributes:
        states: Their memories pair the policy's own with the rules'. The lists of memories and of
            lotteries grow as these arise, so that no table of all states is ever needed.
    """

    def __init__(
        self, own: States, market: Market, rules: Mapping[str, Constraint], doubting: bool = False
    ) -> None:
        self._own, self.evaluator = own, ConstraintEvaluator(rules, market, own, doubting)
        self._pairs = MemoryPairs(own, self.evaluator)
        memories: Any = []
        self._memories = memories
        self._list_memories()
        draw = tuple((number, each) for number, (_, each) in enumerate(own.draw))
        lotteries: Any = self._pairs.lotteries
        self.states = replace(own, memories=memories, draw=draw, lotteries=lotteries)
        self.inventories = self.states.inventories  # it is cached now, before the memories grow

    def _list_memories(self) -> None:
        for own, other in self._pairs.values[len(self._memories) :]:
            self._memories.append({**self._own.memories[own], **self.evaluator.memory(other)})

    @property
    def so_far(self) -> States:
        """`states` as they stand now, with the right size."""
        memories, lotteries = tuple(self._memories), tuple(self._pairs.lotteries)
        return replace(self.states, memories=memories, lotteries=lotteries)

    def split(self, state: Ints) -> tuple[Ints, Ints]:
        """For some of its `states`: the policy's own, and the evaluator's memories."""
        pair, inventory = np.divmod(state, self.inventories)
        own, memory = np.array(self._pairs.values)[pair].T
        return own * self.inventories + inventory, memory

    def effects(self, now: Period, own: Effects) -> Effects:
        """What the rules make of the offers. Of the policy's `own` effects, its memory counts."""
        effects = dict(self.evaluator.effects(now))
        after = own.get(MEMORY, 0), effects[MEMORY]
        # No memory is read after the last period, and to number them would only add states.
        table = self._pairs.of_tables(after) if now.periods_left > 1 else _FORGOTTEN
        effects[MEMORY] = np.broadcast_to(table, (len(now.state), *table.shape[1:]))
        self._list_memories()
        return effects


class Auditor(Follower):
    """A follower of all the constraints, which notes the first offer that breaks one.

    The solvers withhold an offer only if it has a cost, or if its audience is `contested` by other
    products. A policy that withholds any other could beat the optimum, so that is noted too.
    """

    def __init__(
        self, own: States, market: Market, constraints: Sequence[Constraint], contested: Any = False
    ) -> None:
        super().__init__(own, market, by_name(constraints), doubting=True)
        self.targets = Expectation.all_of(constraints, market)
        self.fault: str | None = None
        self.offers = 0
        self._products = market.products
        self._optional = (market.offer_costs[1:] > 0) | contested

    def _withheld(self, now: Period) -> str | None:
        """The first offer that is due and is not made, in words."""
        possible = self.evaluator.made(now._replace(offers=np.zeros_like(now.offers)))
        missing = (possible & (now.offers == NO_OFFER))[:, 1:] & ~self._optional
        if not missing.any():
            return None
        row, product = np.argwhere(missing)[0]
        where = self._own.describe(int(now.state[row]), now.periods_left)
        return (
            f'buyers of "{self._products[product]}" get no offer with {where}, though only an '
            "offer that has a cost or a rival may be withheld"
        )

    def effects(self, now: Period, own: Effects) -> Effects:
        self.fault = self.fault or forbidden(self.evaluator, now, self._own) or self._withheld(now)
        effects, made = super().effects(now, own), self.evaluator.made(now)
        self.fault = self.fault or _miscounted(own, effects, made, now, self._own)
        self.offers += int(made.sum())
        return effects

    def finding(self, totals: Mapping[str, float]) -> Finding:
        """The verdict at the end of the season. `totals` has what the `targets` measure."""
        if self.fault:
            return finding(_NAME, False, self.fault)
        for each in self.targets:
            if not each.holds(total := totals.get(MEASURED + each.name, 0.0)):
                wanted, reached = map(each.describe, (each.least, total))
                return finding(_NAME, False, f"{each.name} asks for {wanted}, and gets {reached}")
        return finding(_NAME, True, f"in all {count(self.offers, 'reachable offer')}")


def audit(policy: Policy, market: Market, constraints: Sequence[Constraint]) -> Finding:
    """Follow `policy` into every state that it can reach."""
    states, auditor = policy.states, Auditor(policy.states, market, constraints)
    reached = auditor.states.openings
    for periods_left in range(market.periods, 0, -1):
        if not states.delivered:
            reached = reached[states.stock_in(reached) > 0]
        if auditor.fault or not len(reached):
            break
        state, memory = auditor.split(reached)
        now = Period(periods_left, memory, state, policy.exact_offers(periods_left, state))
        actions = policy.actions(periods_left, state)
        actions = actions._replace(effects=auditor.effects(now, actions.effects))
        law = transition_law(market, replace(states, lotteries=tuple(auditor.states.lotteries)))
        moves = law.step(periods_left, state, actions).transitions
        reached = np.flatnonzero(np.bincount(moves.target, moves.probability))
    return auditor.finding(season_totals(policy, market) if auditor.targets else {})


def of_all_products(problem: Problem, findings: Sequence[Finding]) -> Finding:
    """Each product's finding as one: the first that fails, with its product's name."""
    if len(findings) == 1:
        return findings[0]
    for item, found in zip(problem.items, findings, strict=True):
        if found.status == FAILS:
            return finding(_NAME, False, f"{item.name}: {found.detail}")
    return finding(_NAME, True, "in every product's reachable offers")


def forbidden(evaluator: ConstraintEvaluator, now: Period, states: States) -> str | None:
    """The first of the offers that breaks a rule, in words; None if none does."""
    for name, broken in evaluator.objections(now).items():
        for row, audience in np.argwhere(broken)[:1]:
            price, *nets = now.offers[row].tolist()
            whole = not audience and "allows_decision" in evaluator.hooks[name].has
            nets = nets if whole else [now.offers[row, audience]]
            off = ", ".join("no offer" if net == NO_OFFER else f"{price - net:g}" for net in nets)
            where = states.describe(int(now.state[row]), now.periods_left)
            return f"{name} forbids {price:g} less {off or 0} with {where}"
    return None


def _miscounted(
    counted: Effects, effects: Effects, made: Bools, now: Period, states: States
) -> str | None:
    """Whether the policy was valued with other amounts, or another demand, than the rules give."""
    for (hook, name), table in effects.items():
        if (hook, name) == MEMORY:
            continue
        same: Any = np.isclose(counted.get((hook, name), 0.0), table, 1e-12, 0)
        for row, _ in np.argwhere(~same.all(axis=2) & made)[:1]:
            where = states.describe(int(now.state[row]), now.periods_left)
            return (
                f"the {hook.removesuffix(BY_UNITS)} of {name} is not the one counted with {where}"
            )
    return None


def breaches(policy: Policy, market: Market, constraints: Sequence[Constraint]) -> list[str]:
    """A warning if the policy breaks a constraint, or if that cannot be found out."""
    return warnings_of(partial(audit, policy, market, constraints)) if constraints else []


def warnings_of(audited: Callable[[], Finding]) -> list[str]:
    """The same, for any audit."""
    try:
        kept = audited()
    except UnsupportedError as error:
        return [f"The policy was not audited. {error}"]
    return [f"{_BREACH}{kept.detail}."] if kept.status == FAILS else []
