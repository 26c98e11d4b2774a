"""Writing out any policy, with the memories and the payments of a problem's constraints."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from upsell_mdp.checks import MAX_MEMORIES, require_memory
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError, TooLargeError
from upsell_mdp.mdp.asking import NEUTRAL, Hooks
from upsell_mdp.mdp.policy import MEMORY, Policy, StoredPolicy
from upsell_mdp.mdp.states import branches, counts_units
from upsell_mdp.model.constraint import Constraint, Offer, Outcome, by_name
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.formulation import Formulation, StaticDecision
from upsell_mdp.model.market import Market
from upsell_mdp.solution.audit import ConstraintEvaluator, MemoryPairs, Period
from upsell_mdp.solution.functions import LAST_PRICE, FromFunction
from upsell_mdp.solvers.evaluation import policy_values
from upsell_mdp.solvers.solver import SolverResult, Values

_MOST_CALLS = 100_000_000  # of a user's function
_ADVICE = (
    "Round the policy's prices to a ladder, hold them between reviews with review_days, "
    "or use fewer periods or units."
)


class _LastPrice(Constraint):
    def remember(self, memory: Any, offer: Offer, outcome: Outcome) -> float:
        return offer.price


def rules_to_follow(policy: Policy, constraints: Sequence[Constraint]) -> dict[str, Constraint]:
    """The rules that pay, measure or change demand, and those whose memory the policy reads."""
    reads = policy.reads if isinstance(policy, FromFunction) else ()
    named = by_name(constraints).items()
    rules = {
        name: each
        for name, each in named
        if "memory" in reads or Hooks(name, each).has & {"reward", "measure", "demand"}
    }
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
    rows = result.policy.choice[:, result.policy.states.stocks > 0]
    if not len(offers := result.policy.distinct_offers[np.unique(rows[rows > 0])]):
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
        self._evaluator = ConstraintEvaluator(rules, market, self._own)
        self._pairs = MemoryPairs(self._own, self._evaluator)
        self._live = list(range(len(self._own.draw)))
        self._inventory = np.flatnonzero(self._own.live[: self._own.inventories])
        self._distinct_offers: list[Floats] = [np.zeros((1, len(market.products) + 1))]
        self._periods: list[tuple[int, Ints, dict[Any, Any]]] = []

    def _require_room(self) -> None:
        if len(self._pairs.values) > MAX_MEMORIES:
            raise TooLargeError(
                f"The policy's memory grows past {MAX_MEMORIES:,} values.\n{_ADVICE}"
            )
        cells = self._market.periods * self._own.inventories
        states = cells * len(self._pairs.values)
        what = f"Writing out a policy for {states:,} states"
        require_memory(40.0 * states, what, _ADVICE)
        calls = cells * len(self._live)
        if isinstance(self._policy, FromFunction) and calls > _MOST_CALLS:
            raise TooLargeError(
                f"{what} would call it {calls:,} times, and the limit is {_MOST_CALLS:,}.\n"
                + _ADVICE
            )

    def _offers(self, periods_left: int, state: Ints, memory: Ints) -> Floats:
        policy = self._policy
        if not isinstance(policy, FromFunction):
            return policy.exact_offers(periods_left, state)
        values, levels = self._evaluator.memory, self._inventory
        return np.vstack(
            [policy.offers(periods_left, levels, values(m)) for m in memory[:: len(levels)]]
        )

    def add(self, periods_left: int) -> None:
        """Ask about the next period."""
        self._require_room()
        if not (size := len(self._inventory)):
            return
        own, memory = np.array(self._pairs.values)[self._live].repeat(size, axis=0).T
        inventory = np.tile(self._inventory, len(self._live))
        state = own * self._own.inventories + inventory
        now = Period(periods_left, memory, state, self._offers(periods_left, state, memory))
        cells: dict[Any, Any] = dict(self._evaluator.effects(now))
        after = self._policy.effects(periods_left, state).get(MEMORY, 0), cells[MEMORY]
        cells[MEMORY] = (
            self._pairs.of_tables(after) if periods_left > 1 else np.zeros((1, 1, 2), np.int32)
        )
        rows, choice = np.unique(now.offers, axis=0, return_inverse=True)
        cells["choice"] = (choice.ravel() + sum(map(len, self._distinct_offers))).astype(np.int32)
        self._distinct_offers.append(rows)
        place = np.repeat(self._live, size) * self._own.inventories + inventory
        self._periods.append((periods_left - 1, place, cells))
        reached = (branches(n, self._pairs.lotteries) for n in np.unique(cells[MEMORY]).tolist())
        self._live = sorted({*range(len(self._own.draw)), *(m for x in reached for m, _ in x)})

    def stored(self) -> tuple[StoredPolicy, Bools]:
        """What `tabulated` returns."""
        memories: tuple[dict[str, Hashable], ...] = tuple(
            {**self._own.memories[own], **self._evaluator.memory(other)}
            for own, other in self._pairs.values
        )
        draw = tuple((n, each) for n, (_, each) in enumerate(self._own.draw))
        states = replace(
            self._own, memories=memories, draw=draw, lotteries=tuple(self._pairs.lotteries)
        )
        shape = self._market.periods, states.size
        tables: dict[Any, Any] = {"choice": np.zeros(shape, dtype=np.int32)}
        for key in dict.fromkeys(key for _, _, cells in self._periods for key in cells):
            parts = [
                (row, place, cells[key]) for row, place, cells in self._periods if key in cells
            ]
            widths = np.max([each.shape[1:] for *_, each in parts], axis=0).astype(int)
            table = tables[key] = np.zeros((*shape, *widths), parts[0][2].dtype)
            for row, place, each in parts:
                by_sale = key == MEMORY and counts_units(table) and not counts_units(each)
                table[row, place] = each[..., :1] if by_sale else each
        for (hook, _), table in (each for each in tables.items() if each[0] != "choice"):
            if hook == "demand":  # where the policy is not defined, it must still be a demand
                table[tables["choice"] == 0] = NEUTRAL
        choice = tables.pop("choice")
        if len(memories) == 1:
            tables.pop(MEMORY, None)
        policy = StoredPolicy(states, np.vstack(self._distinct_offers), choice, tables)
        return policy, (choice > 0) | ~states.live
