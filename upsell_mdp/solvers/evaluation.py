"""Policy evaluation: what a given policy earns, exactly. Nothing is optimised here."""

from collections import defaultdict

import numpy as np

from upsell_mdp.laws import transition_law
from upsell_mdp.laws.law import is_money
from upsell_mdp.model import payoff
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.market import Market
from upsell_mdp.model.policy import Policy
from upsell_mdp.progress import progress
from upsell_mdp.solvers.result import Values

_UNREACHED = 1e-20  # a state that is less likely adds nothing to any total


class PolicyStep:
    """V_t(s) = r(s, a) + g sum over s' of P(s' | s, a) V_{t-1}(s'), with the policy's action a."""

    def __init__(self, policy: Policy, market: Market) -> None:
        self._policy, self._law = policy, transition_law(market, policy.states)
        self._state = np.flatnonzero(policy.states.live)

    def __call__(self, periods_left: int, later: Floats) -> Floats:
        values, state = np.zeros(len(later)), self._state
        if len(state):
            step = self._law.step(periods_left, state, self._policy.actions(periods_left, state))
            ahead = step.transitions.expectation(later[step.transitions.target])
            discount = payoff.discount_factor(self._law.market, periods_left)
            values[state] = step.payoff + discount * ahead
        return values


def policy_values(policy: Policy, market: Market) -> Values:
    """The value of following `policy` from every state, by backward recursion."""
    terminal = 1.0 * payoff.salvage(market, policy.states.stocks)
    return Values.by_induction(PolicyStep(policy, market), terminal, market.periods, "Evaluating")


def season_totals(policy: Policy, market: Market) -> dict[str, float]:
    """The expected sum of each item, from the distribution of the state in every period.

    Money is in the terms of the season's start.
    """
    states, totals = policy.states, defaultdict[str, float](float)
    law = transition_law(market, states)
    mass = np.bincount(states.openings, states.opening_probabilities, states.size)
    with progress("Adding up", market.periods) as advance:
        for periods_left in range(market.periods, 0, -1):
            if not len(state := np.flatnonzero((mass > _UNREACHED) & states.live)):
                break
            actions, weights = policy.actions(periods_left, state), mass[state]
            items, transitions = law.step(periods_left, state, actions, itemised=True)
            discount = payoff.present_value(market, periods_left)
            for key, amounts in items.items():
                totals[key] += float(weights @ amounts) * (discount if is_money(key) else 1)
            flows = transitions.by_entry(weights) * transitions.probability
            mass = np.bincount(transitions.target, flows, states.size)
            advance(1)
    left = float(mass @ payoff.salvage(market, states.stocks))
    return {**totals, "salvage": float(left * payoff.present_value(market, 0))}
