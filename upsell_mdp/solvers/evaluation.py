"""Policy evaluation: what a given policy earns, exactly. Nothing is optimised here.

Under an uncertain forecast, a policy that has the market's own belief is valued by it. Any other is
valued at each of some known levels of traffic, and those values are averaged over the prior.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp.belief import at_level, known_levels
from upsell_mdp.mdp.laws import (
    Law,
    Step,
    discount_factor,
    is_money,
    present_value,
    salvage_payoff,
    transition_law,
)
from upsell_mdp.mdp.states import Actions, Policy, States
from upsell_mdp.model.market import Market
from upsell_mdp.solvers.solver import SolverResult, Values

_UNREACHED = 1e-20  # a state that is less likely adds nothing to any total


class PolicyStep:
    """V_t(s) = r(s, a) + g sum over s' of P(s' | s, a) V_{t-1}(s'), with the policy's action a."""

    def __init__(self, policy: Policy, market: Market) -> None:
        self._policy, self._law = policy, transition_law(market, policy.states)
        self._state = np.flatnonzero(policy.states.live)

    def __call__(self, periods_left: int, later: Floats) -> Floats:
        values, state = np.zeros(len(later)), self._state
        if state.size:
            step = self._law.step(periods_left, state, self._policy.actions(periods_left, state))
            ahead = step.transitions.expectation(later[step.transitions.target])
            values[state] = step.payoff + discount_factor(self._law.market, periods_left) * ahead
        return values


def policy_values(policy: Policy, market: Market) -> Values:
    """The value of following `policy` from every state, by backward recursion."""
    if markets := _at_known_levels(policy, market):
        tables = (weight * policy_values(policy, each).table() for each, weight in markets)
        return Values(sum(tables, np.zeros(1)), market.periods)
    terminal = 1.0 * salvage_payoff(market, policy.states.stocks)
    return Values.by_induction(PolicyStep(policy, market), terminal, market.periods, "Evaluating")


def revenues_of(result: SolverResult, market: Market) -> Floats:
    """The table of `policy_values`, for a result whose own values are of another objective.

    It stays -inf where the constraints cannot be kept.
    """
    feasible = np.isfinite(result.values.table())
    return np.where(feasible, policy_values(result.policy, market).table(), -np.inf)


def expected_revenue(policy: Policy, market: Market) -> float:
    """The value at the start of the season."""
    if _at_known_levels(policy, market):  # at one level, few states are reached
        return money_in(season_totals(policy, market))
    return policy.states.opening_value(policy_values(policy, market).at(market.periods))


def value_of_stock(values: Floats, states: States, state: int, stock: Any) -> float:
    """`values[state]`. If the `stock` is given, values are linear between the grid's levels."""
    if stock is None or states.levels is None:
        return values[state]
    count = len(states.levels)
    return np.interp(stock, states.stock_levels, values.reshape(-1, count)[state // count])


def money_in(items: Mapping[str, Any]) -> Any:
    """The sum of those of a law's items that are money."""
    return sum(each for key, each in items.items() if is_money(key))


def itemised_step(law: Law, periods_left: int, state: Ints, actions: Actions) -> Step:
    """`law.step` for states that may be sold out, with money in the terms of the season's start."""
    live, discount = law.states.live[state], present_value(law.market, periods_left)
    items, transitions = law.step(periods_left, state, actions, live, itemised=True)
    counted = {key: each * live * (discount if is_money(key) else 1) for key, each in items.items()}
    return Step(counted, transitions)


def season_totals(policy: Policy, market: Market) -> dict[str, float]:
    """The expected sum of each item. Money is in the terms of the season's start."""
    totals: Any = Counter()
    for each, weight in _at_known_levels(policy, market) or [(market, 1.0)]:
        for periods_left, _, items in occupancy(policy, each):
            discount = present_value(market, periods_left)
            for key, amount in items.items():
                totals[key] += float(weight * amount * (discount if is_money(key) else 1))
    return dict(totals)


def occupancy(policy: Policy, market: Market) -> Iterator[tuple[int, Floats, dict[str, float]]]:
    """Forward in time: the periods left, the probability of each state, and the expected items."""
    states, law = policy.states, transition_law(market, policy.states)
    mass: Any = np.bincount(states.openings, states.opening_probabilities, states.size)
    with progress("Adding up", market.periods) as advance:
        for periods_left in range(market.periods, 0, -1):
            state = np.flatnonzero((mass > _UNREACHED) & states.live)
            if not state.size:
                break
            actions, weights = policy.actions(periods_left, state), mass[state]
            items, transitions = law.step(periods_left, state, actions, itemised=True)
            yield periods_left, mass, {key: weights @ each for key, each in items.items()}
            flows = transitions.by_entry(weights) * transitions.probability
            mass = np.bincount(transitions.target, flows, states.size)
            advance(1)
    yield 0, mass, {"salvage": float(mass @ salvage_payoff(market, states.stocks))}


def _at_known_levels(policy: Policy, market: Market) -> list[tuple[Market, float]]:
    """The markets to average over, with their weights; none if the law needs no average."""
    belief = policy.states.belief
    if not market.forecast_error or (belief and belief.is_about(market)):
        return []
    return [(at_level(market, level), weight) for level, weight in known_levels(market)]
