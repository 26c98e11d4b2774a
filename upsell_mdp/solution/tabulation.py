"""Writing out any policy, with the memories and the payments of a problem's constraints."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from upsell_mdp.checks import MAX_MEMORIES, require_memory
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError, TooLargeError, UnsupportedError
from upsell_mdp.mdp.asking import NEUTRAL, Hooks
from upsell_mdp.mdp.states import (
    MEMORY,
    Actions,
    Effects,
    Policy,
    States,
    StoredPolicy,
    branches,
    counts_units,
)
from upsell_mdp.mdp.traits import grouped, market_traits
from upsell_mdp.model.constraint import Constraint, Offer, Outcome, by_name
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.formulation import Formulation, StaticDecision
from upsell_mdp.model.market import Market
from upsell_mdp.solution.audit import Follower, Period
from upsell_mdp.solution.functions import LAST_PRICE, FromFunction
from upsell_mdp.solvers.evaluation import policy_values
from upsell_mdp.solvers.risk import certainty_equivalent, risk_refusal
from upsell_mdp.solvers.solver import SolverResult, Values

_MOST_CALLS = 100_000_000  # of a user's function
_ADVICE = (
    "Round the policy's prices to a ladder, hold them between reviews with review_days, "
    "or use fewer periods or units."
)


class _LastPrice(Constraint):
    def remember(self, memory: Any, offer: Offer, outcome: Outcome) -> float:
        return offer.price


def rules_to_follow(policy: Any, constraints: Sequence[Constraint]) -> dict[str, Constraint]:
    """The rules that pay, measure or change demand, and those whose memory the policy reads."""
    reads = getattr(policy, "reads", ())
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


def risk_details(result: SolverResult, market: Market) -> dict[str, float]:
    """Under risk aversion, the certainty equivalent of a result whose values are in `market`."""
    if not market.risk_aversion:
        return {}
    if reason := risk_refusal(market, grouped(market_traits(market, result.policy.states))):
        raise UnsupportedError(reason)
    return {"certainty_equivalent": certainty_equivalent(result.policy, market, result.revenue)}


def with_risk(details: Callable[[], dict[str, float]]) -> tuple[dict[str, float], list[str]]:
    """The `details` on risk, or else a warning. A given policy still has its mean."""
    try:
        return details(), []
    except UnsupportedError as error:
        return {}, [f"The policy has no certainty equivalent. {error}"]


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
    """Asks a policy about all its states, period by period."""

    def __init__(self, policy: Policy, market: Market, rules: dict[str, Constraint]) -> None:
        self._policy, self._market, own = policy, market, policy.states
        self._follower = Follower(own, market, rules)
        self._live = list(range(len(own.draw)))
        self._inventory = np.flatnonzero(own.live[: own.inventories])
        self._periods: list[tuple[int, Ints, Actions]] = []

    def _require_room(self) -> None:
        memories = len(self._follower.states.memories)
        if memories > MAX_MEMORIES:
            raise TooLargeError(
                f"The policy's memory grows past {MAX_MEMORIES:,} values.\n{_ADVICE}"
            )
        cells = self._market.periods * self._follower.inventories
        states = cells * memories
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
        values, levels = self._follower.evaluator.memory, self._inventory
        return np.vstack(
            [policy.offers(periods_left, levels, values(m)) for m in memory[:: len(levels)]]
        )

    def add(self, periods_left: int) -> None:
        """Ask about the next period."""
        self._require_room()
        if not len(self._inventory):
            return
        follower = self._follower
        place = np.add.outer(np.multiply(self._live, follower.inventories), self._inventory).ravel()
        state, memory = follower.split(place)
        now = Period(periods_left, memory, state, self._offers(periods_left, state, memory))
        effects = follower.effects(now, self._policy.effects(periods_left, state))
        rows, choice = np.unique(now.offers, axis=0, return_inverse=True)
        self._periods.append((periods_left, place, Actions(rows, choice.ravel(), effects)))
        self._live = live_memories(follower.states, effects)

    def stored(self) -> tuple[StoredPolicy, Bools]:
        """What `tabulated` returns."""
        states = self._follower.so_far
        policy = stored(states, self._market, states.size, self._periods)
        return policy, (policy.choice > 0) | ~states.live


def live_memories(states: States, effects: Effects) -> list[int]:
    """The opening memories, and all that some actions with these effects can lead to."""
    reached = (branches(n, states.lotteries) for n in np.unique(effects.get(MEMORY, 0)).tolist())
    return sorted({*range(len(states.draw)), *(m for each in reached for m, _ in each)})


def stored(
    states: States, market: Market, size: int, periods: Sequence[tuple[int, Ints, Actions]]
) -> StoredPolicy:
    """One product's tables, from the periods left, some of `size` states, and their actions.

    Where no action is given, the choice is row 0, which has prices of 0.
    """
    shape = market.periods, size
    offers: list[Floats] = [np.zeros((1, len(market.products) + 1))]
    choice, rows = np.zeros(shape, np.int32), 1
    by_key: dict[Any, list[tuple[int, Ints, Any]]] = {}
    for periods_left, place, actions in periods:
        choice[periods_left - 1, place] = rows + actions.choice
        offers.append(actions.offers)
        rows += len(actions.offers)
        for key, each in actions.effects.items():
            by_key.setdefault(key, []).append((periods_left - 1, place, each))
    if len(states.memories) == 1:
        by_key.pop(MEMORY, None)
    tables = {}
    for key, parts in by_key.items():
        widths = np.max([each.shape[1:] for *_, each in parts], axis=0).astype(int)
        table = tables[key] = np.zeros((*shape, *widths), parts[0][2].dtype)
        if key[0] == "demand":  # where the policy is not defined, it must still be a demand
            table[:] = NEUTRAL
        for row, place, each in parts:
            by_sale = key == MEMORY and counts_units(table) and not counts_units(each)
            table[row, place] = each[..., :1] if by_sale else each
    return StoredPolicy(states, np.vstack(offers), choice, tables)
