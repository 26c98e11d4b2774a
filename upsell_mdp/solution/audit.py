"""Whether a policy ever breaks a constraint, asked of the constraints themselves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from upsell_mdp.display import FAILS, Finding, count, finding
from upsell_mdp.dtypes import Bools
from upsell_mdp.errors import UnsupportedError
from upsell_mdp.mdp.law import MEASURED
from upsell_mdp.mdp.laws import transition_law
from upsell_mdp.mdp.policy import BY_UNITS, MEMORY, Effects, Policy
from upsell_mdp.mdp.states import States
from upsell_mdp.model.constraint import Constraint, by_name
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.market import Market
from upsell_mdp.solution.constraint_evaluator import ConstraintEvaluator, Period
from upsell_mdp.solution.memory_pairs import MemoryPairs
from upsell_mdp.solvers.evaluation import season_totals
from upsell_mdp.solvers.expectation import Expectation

_PLAIN_OFFERS = 20_000  # over the season, for each hook: about a quarter of a second
_NAME = "Constraints are kept"
_BREACH = "The policy breaks a constraint, and is valued all the same: "


def audit(policy: Policy, market: Market, constraints: Sequence[Constraint]) -> Finding:
    """Follow `policy` into every state that it can reach."""
    states, offers = policy.states, 0
    plain_offers = max(_PLAIN_OFFERS // market.periods, 1)
    evaluator = ConstraintEvaluator(
        by_name(constraints), transition_law(market, states), plain_offers
    )
    pairs = MemoryPairs(states, evaluator)
    # A node is a state whose memory is the number of a pair.
    nodes = states.start + states.inventories * np.arange(len(states.draw))
    for periods_left in range(market.periods, 0, -1):
        if not len(nodes := nodes[(states.stock_in(nodes) > 0) | bool(states.delivered)]):
            break
        pair, inventory = np.divmod(nodes, states.inventories)
        own, memory = np.array(pairs.values)[pair].T
        state = own * states.inventories + inventory
        now = Period(periods_left, memory, state, policy.exact_offers(periods_left, state))
        actions = policy.actions(periods_left, state)
        if fault := _forbidden(evaluator, now, states):
            return finding(_NAME, False, fault)
        effects = evaluator.effects(now)
        if fault := _miscounted(actions.effects, effects, evaluator.made(now), now, states):
            return finding(_NAME, False, fault)
        offers += int(evaluator.made(now).sum())
        if periods_left == 1:
            break
        after = pairs.of_tables([actions.effects.get(MEMORY, 0), effects[MEMORY]])
        law = transition_law(market, replace(states, lotteries=tuple(pairs.lotteries)))
        step = law.step(periods_left, state, actions._replace(effects={**effects, MEMORY: after}))
        nodes = np.flatnonzero(np.bincount(step.transitions.target, step.transitions.probability))
    targets = Expectation.all_of(constraints, market)
    totals = season_totals(policy, market) if targets else {}
    for each in targets:
        if not each.holds(total := totals.get(MEASURED + each.name, 0.0)):
            wanted, reached = map(each.describe, (each.least, total))
            return finding(_NAME, False, f"{each.name} asks for {wanted}, and gets {reached}")
    return finding(_NAME, True, f"in all {count(offers, 'reachable offer')}")


def _forbidden(evaluator: ConstraintEvaluator, now: Period, states: States) -> str | None:
    for name, broken in evaluator.objections(now).items():
        for row, audience in np.argwhere(broken)[:1]:
            price, *nets = now.offers[row].tolist()
            whole = not audience and name in evaluator.whole_deciders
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
    try:
        kept = audit(policy, market, constraints) if constraints else None
    except UnsupportedError as error:
        return [f"The policy was not audited. {error}"]
    if kept and kept.status == FAILS:
        return [f"{_BREACH}{kept.detail}."]
    return []
