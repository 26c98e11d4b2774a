"""Whether a policy ever breaks a constraint, asked of the constraints themselves."""

from collections.abc import Sequence

import numpy as np

from upsell_mdp.display import count
from upsell_mdp.errors import UnsupportedError
from upsell_mdp.findings import FAILS, Finding, finding
from upsell_mdp.model.constraint import Constraint, ExpectationConstraint, by_name
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.distributions import Ints
from upsell_mdp.model.market import Market
from upsell_mdp.model.policy import Policy
from upsell_mdp.solution.constraint_evaluator import ConstraintEvaluator, Round
from upsell_mdp.solvers.evaluation import MEASURED, one_period, season_totals
from upsell_mdp.solvers.expectation import Expectation

_NAME = "Constraints are kept"
_BREACH = "The policy breaks a constraint, and is valued all the same: "


def audit(policy: Policy, market: Market, constraints: Sequence[Constraint]) -> Finding:
    """Follow `policy` into every state that it can reach."""
    states, named, offers = policy.states, by_name(constraints), 0
    referee, nodes = ConstraintEvaluator(named, market, states), states.openings
    for periods_left in range(market.periods, 0, -1):
        memory, state = np.divmod(nodes[states.stock_in(nodes % states.size) > 0], states.size)
        if not len(state):
            break
        now = Round(periods_left, memory, state, policy.exact_offers(periods_left, state))
        if fault := _fault(policy, referee, now):
            return finding(_NAME, False, fault)
        offers += int(referee.made(now).sum())
        nodes = _reached(policy, market, now, referee.memory_after(now))
    for name, each in named.items():
        if isinstance(each, ExpectationConstraint):
            target = Expectation(name, each, market, each.least(market.stock))
            if not target.is_met(total := season_totals(policy, market).get(MEASURED, 0.0)):
                wanted, reached = map(target.describe, (target.least, total))
                return finding(_NAME, False, f"{name} asks for {wanted}, and gets {reached}")
    return finding(_NAME, True, f"in all {count(offers, 'reachable offer')}")


def _fault(policy: Policy, referee: ConstraintEvaluator, now: Round) -> str | None:
    def where(row: int) -> str:
        return policy.states.describe(int(now.state[row]), now.periods_left)

    for name, broken in referee.objections(now).items():
        for row, audience in np.argwhere(broken)[:1]:
            price, *nets = now.offers[row].tolist()
            whole = not audience and name in referee.whole_deciders
            nets = nets if whole else [now.offers[row, audience]]
            off = ", ".join("no offer" if net == NO_OFFER else f"{price - net:g}" for net in nets)
            return f"{name} forbids {price:g} less {off or 0} with {where(row)}"
    counted, made = policy.amounts(now.periods_left, now.state), referee.made(now)
    for (hook, name), amounts in referee.amounts(now).items():
        differs = ~np.isclose(counted.get((hook, name), 0.0), amounts, 1e-12, 0).all(axis=2) & made
        for row, _ in np.argwhere(differs)[:1]:
            return f"the {hook} of {name} is not the one counted with {where(row)}"
    return None


def _reached(policy: Policy, market: Market, now: Round, memory: Ints) -> Ints:
    """The next nodes: the referee's `memory` times the number of states, plus the state."""
    states, left = policy.states, now.periods_left
    offset = memory * states.size
    if market.season.reviews:
        moves = one_period(policy, market, left, now.state).moves
        found = [np.unique(offset[rows, :1, 0] + targets) for rows, targets, _ in moves]
        return np.unique(np.concatenate(found))
    on_sale, inventory = states.after_regular_sale(now.state[:, None], market.products)
    rates = market.offer_rates(left) * on_sale
    sales = rates * market.acceptance(now.offers, interval=market.interval(left))
    refusals = rates - sales
    refusals[:, 0] += 1 - rates.sum(axis=1)
    own = policy.memory_after(left, now.state)
    nodes = offset + states.successor(inventory[..., None], 0 if own is None else own, np.arange(2))
    possible = np.stack([refusals > 1e-13, sales > 0], axis=-1)
    return np.unique(np.broadcast_to(nodes, possible.shape)[possible])


def breaches(policy: Policy, market: Market, constraints: Sequence[Constraint]) -> list[str]:
    """A warning if the policy breaks a constraint, or if that cannot be found out."""
    try:
        kept = audit(policy, market, constraints) if constraints else None
    except UnsupportedError as error:
        return [f"The policy was not audited. {error}"]
    if kept and kept.status == FAILS:
        return [f"{_BREACH}{kept.detail}."]
    return []
