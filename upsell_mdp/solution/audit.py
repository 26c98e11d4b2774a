"""Whether a policy ever breaks a constraint, asked of the constraints themselves."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from upsell_mdp.display import count
from upsell_mdp.errors import UnsupportedError
from upsell_mdp.findings import FAILS, Finding, finding
from upsell_mdp.laws import transition_law
from upsell_mdp.laws.law import MEASURED, Law
from upsell_mdp.model.constraint import Constraint, by_name
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.distributions import Ints
from upsell_mdp.model.market import Market
from upsell_mdp.model.policy import MEMORY, Actions, Policy
from upsell_mdp.solution.constraint_evaluator import ConstraintEvaluator, Period
from upsell_mdp.solvers.evaluation import season_totals
from upsell_mdp.solvers.expectation import Expectation

_NAME = "Constraints are kept"
_BREACH = "The policy breaks a constraint, and is valued all the same: "


def audit(policy: Policy, market: Market, constraints: Sequence[Constraint]) -> Finding:
    """Follow `policy` into every state that it can reach."""
    states, named, offers = policy.states, by_name(constraints), 0
    law = transition_law(market, states)
    evaluator, nodes = ConstraintEvaluator(named, law), states.openings
    for periods_left in range(market.periods, 0, -1):
        memory, state = np.divmod(nodes[states.stock_in(nodes % states.size) > 0], states.size)
        if not len(state):
            break
        now = Period(periods_left, memory, state, policy.exact_offers(periods_left, state))
        if fault := _fault(policy, evaluator, now):
            return finding(_NAME, False, fault)
        offers += int(evaluator.made(now).sum())
        nodes = _reached(policy, law, now, evaluator.memory_after(now))
    for each in Expectation.all_of(constraints, market):
        if not each.holds(total := season_totals(policy, market).get(MEASURED, 0.0)):
            wanted, reached = map(each.describe, (each.least, total))
            return finding(_NAME, False, f"{each.name} asks for {wanted}, and gets {reached}")
    return finding(_NAME, True, f"in all {count(offers, 'reachable offer')}")


def _fault(policy: Policy, evaluator: ConstraintEvaluator, now: Period) -> str | None:
    def where(row: int) -> str:
        return policy.states.describe(int(now.state[row]), now.periods_left)

    for name, broken in evaluator.objections(now).items():
        for row, audience in np.argwhere(broken)[:1]:
            price, *nets = now.offers[row].tolist()
            whole = not audience and name in evaluator.whole_deciders
            nets = nets if whole else [now.offers[row, audience]]
            off = ", ".join("no offer" if net == NO_OFFER else f"{price - net:g}" for net in nets)
            return f"{name} forbids {price:g} less {off or 0} with {where(row)}"
    counted, made = policy.effects(now.periods_left, now.state), evaluator.made(now)
    for (hook, name), amounts in evaluator.amounts(now).items():
        same: Any = np.isclose(counted.get((hook, name), 0.0), amounts, 1e-12, 0)
        differs = ~same.all(axis=2) & made
        for row, _ in np.argwhere(differs)[:1]:
            return f"the {hook} of {name} is not the one counted with {where(row)}"
    return None


def _reached(policy: Policy, law: Law, now: Period, memory: Ints) -> Ints:
    """The next nodes: the evaluator's `memory` times the number of states, plus the state."""
    effects = policy.effects(now.periods_left, now.state)
    both = memory * len(policy.states.memories) + effects.get(MEMORY, 0)
    actions = Actions(*policy.shared_offers(now.periods_left, now.state), {MEMORY: both})
    probability, node, _ = law.step(now.periods_left, now.state, actions).transitions
    return np.flatnonzero(np.bincount(node[probability > 0]))


def breaches(policy: Policy, market: Market, constraints: Sequence[Constraint]) -> list[str]:
    """A warning if the policy breaks a constraint, or if that cannot be found out."""
    try:
        kept = audit(policy, market, constraints) if constraints else None
    except UnsupportedError as error:
        return [f"The policy was not audited. {error}"]
    if kept and kept.status == FAILS:
        return [f"{_BREACH}{kept.detail}."]
    return []
