"""Writing out any policy, with the memories and the payments of a problem's constraints."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from upsell_mdp.errors import InputError, TooLargeError
from upsell_mdp.laws import transition_law
from upsell_mdp.model.capacity import MAX_MEMORIES, Cost, work_seconds
from upsell_mdp.model.constraint import Constraint, Offer, Outcome, by_name
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.distributions import Bools, Floats, Ints
from upsell_mdp.model.formulation import Formulation, StaticDecision
from upsell_mdp.model.labels import distinct
from upsell_mdp.model.market import Market
from upsell_mdp.model.offers import amounts
from upsell_mdp.model.policy import MEMORY, Policy, StoredPolicy
from upsell_mdp.progress import progress
from upsell_mdp.solution.constraint_evaluator import ConstraintEvaluator, Period
from upsell_mdp.solution.functions import LAST_PRICE, FromFunction
from upsell_mdp.solvers.evaluation import policy_values
from upsell_mdp.solvers.result import SolverResult, Values

_ADVICE = (
    "Round the policy's prices to a ladder, hold them between reviews with review_days, "
    "or use fewer periods or units."
)


class _LastPrice(Constraint):
    def remember(self, memory: Any, offer: Offer, outcome: Outcome) -> float:
        return offer.price


def rules_to_follow(policy: Policy, constraints: Sequence[Constraint]) -> dict[str, Constraint]:
    """The rules that pay or measure anything, and those whose memory the policy reads."""
    reads = policy.reads if isinstance(policy, FromFunction) else ()
    named = by_name(constraints).items()
    rules = {name: each for name, each in named if "memory" in reads or amounts(name, each)}
    return rules | ({LAST_PRICE: _LastPrice()} if LAST_PRICE in reads else {})


def tabulated(
    policy: Policy, market: Market, rules: dict[str, Constraint]
) -> tuple[StoredPolicy, Bools]:
    """The policy in full, and (periods left - 1, states): where it is defined.

    That is at every stock, under the opening memory and under each that the period can have.
    """
    table = _Tabulation(policy, market, rules)
    with progress("Tabulating", market.periods) as advance:
        for periods_left in range(market.periods, 0, -1):
            table.add(periods_left)
            advance(1)
    return table.stored()


def result_of(policy: Policy, market: Market, constraints: Sequence[Constraint]) -> SolverResult:
    """Any policy written out and valued, as a solver's answer is."""
    stored, defined = tabulated(policy, market, rules_to_follow(policy, constraints))
    values = policy_values(stored, market).table()
    values[1:][~defined] = -np.inf
    return SolverResult(stored, Values(values, market.periods), StaticDecision())


def static_decision_of(result: SolverResult, formulation: Formulation) -> StaticDecision:
    """The static price and discount of a `result_of`, which must be a policy of `formulation`."""
    assert isinstance(result.policy, StoredPolicy)
    if not len(offers := result.policy.distinct_offers[1:]):
        return StaticDecision()
    prices, name, multiples = offers[:, :1], formulation.name, formulation.discount_multiples
    advice, slack = "Keep to it, or say so in `refusal`.", 1e-9 * prices.max()
    if formulation.static_price and np.ptp(prices) > slack:
        raise InputError(f"Its price changes, and {name} has one for the season. {advice}")
    price = float(prices[0, 0]) if formulation.static_price else None
    if multiples is None:
        return StaticDecision(price)
    given = np.unique((prices - offers[:, 1:])[offers[:, 1:] != NO_OFFER])
    coupons: list[float | None] = [float(given.max(initial=0) / each) for each in multiples if each]
    for discount in coupons or [None]:
        apart = np.abs(given[:, None] - np.multiply(multiples, discount or 0.0))
        if (apart.min(axis=1) <= slack).all():
            return StaticDecision(price, discount)
    raise InputError(f"Its discounts are not those of one coupon, as {name} has them. {advice}")


class _Tabulation:
    """Its memories are pairs of the policy's own and the evaluator's."""

    def __init__(self, policy: Policy, market: Market, rules: dict[str, Constraint]) -> None:
        self._policy, self._market, self._own = policy, market, policy.states
        self._evaluator = ConstraintEvaluator(rules, transition_law(market, self._own))
        self._pairs = {(memory, 0): n for n, (memory, _) in enumerate(self._own.draw)}
        self._live = list(self._pairs.values())
        self._inventory = np.flatnonzero(self._own.stocks[: self._own.inventories])
        self._distinct_offers: list[Floats] = [np.zeros((1, len(market.products) + 1))]
        self._periods: list[tuple[int, Ints, dict[Any, Any]]] = []

    def _require_room(self) -> None:
        if len(self._pairs) > MAX_MEMORIES:
            raise TooLargeError(
                f"The policy's memory grows past {MAX_MEMORIES:,} values.\n{_ADVICE}"
            )
        cells, audiences = (
            self._market.periods * self._own.inventories,
            self._distinct_offers[0].shape[1],
        )
        calls = cells * len(self._live) * isinstance(self._policy, FromFunction)
        cost = Cost(
            40.0 * cells * len(self._pairs), work_seconds(steps=calls * (audiences + 1) / 2)
        )
        cost.require(f"Writing out a policy for {cells * len(self._pairs):,} states", _ADVICE)

    def _offers(self, periods_left: int, state: Ints, memory: Ints) -> Floats:
        policy = self._policy
        if not isinstance(policy, FromFunction):
            return policy.exact_offers(periods_left, state)
        memories, levels = self._evaluator.memories(), self._inventory
        return np.vstack(
            [policy.offers(periods_left, levels, memories[m]) for m in memory[:: len(levels)]]
        )

    def add(self, periods_left: int) -> None:
        """Ask about the next period."""
        self._require_room()
        if not (size := len(self._inventory)):
            return
        own, memory = np.array(list(self._pairs))[self._live].repeat(size, axis=0).T
        inventory = np.tile(self._inventory, len(self._live))
        state = own * self._own.inventories + inventory
        now = Period(periods_left, memory, state, self._offers(periods_left, state, memory))
        after = self._policy.effects(periods_left, state).get(MEMORY, 0)
        pairs = np.broadcast_arrays(after, self._evaluator.memory_after(now))
        first, group = distinct(*(each.ravel() for each in pairs))
        reached = zip(*(each.ravel()[first].tolist() for each in pairs), strict=True)
        numbers = [
            self._pairs.setdefault(each, len(self._pairs)) if periods_left > 1 else 0
            for each in reached
        ]
        rows, choice = np.unique(now.offers, axis=0, return_inverse=True)
        cells: dict[Any, Any] = {
            "choice": (choice.ravel() + sum(map(len, self._distinct_offers))).astype(np.int32),
            MEMORY: np.array(numbers, dtype=np.int32)[group].reshape(pairs[0].shape),
        }
        cells |= self._evaluator.amounts(now)
        self._distinct_offers.append(rows)
        place = np.repeat(self._live, size) * self._own.inventories + inventory
        self._periods.append((periods_left - 1, place, cells))
        self._live = sorted({*range(len(self._own.draw)), *numbers})

    def stored(self) -> tuple[StoredPolicy, Bools]:
        """What `tabulated` returns."""
        theirs = self._evaluator.memories()
        memories: tuple[dict[str, Hashable], ...] = tuple(
            {**self._own.memories[own], **theirs[other]} for own, other in self._pairs
        )
        draw = tuple((n, chance) for n, (_, chance) in enumerate(self._own.draw))
        states = replace(self._own, memories=memories, draw=draw)
        shape = self._market.periods, states.size
        tables: dict[Any, Any] = {"choice": np.zeros(shape, dtype=np.int32)}
        for key in self._periods[0][2] if self._periods else ():
            parts = [cells[key] for _, _, cells in self._periods]
            tables[key] = np.zeros((*shape, *max(each.shape[1:] for each in parts)), parts[0].dtype)
            for (row, place, _), each in zip(self._periods, parts, strict=True):
                tables[key][row, place] = each
        choice = tables.pop("choice")
        if len(memories) == 1:
            tables.pop(MEMORY, None)
        policy = StoredPolicy(states, np.vstack(self._distinct_offers), choice, tables)
        return policy, (choice > 0) | (states.stocks == 0)
