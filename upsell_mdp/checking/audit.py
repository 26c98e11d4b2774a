"""Whether a policy ever breaks a constraint, asked of the constraints themselves.

The audit keeps its own memory, by calling `remember`, so it does not rely on the solver's tables.
"""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from upsell_mdp.checking.findings import Finding, finding
from upsell_mdp.display import count
from upsell_mdp.model.constraint import Constraint, Offer, Outcome
from upsell_mdp.model.market import Market
from upsell_mdp.model.offers import offer_fields
from upsell_mdp.model.policy import Policy

_NAME = "Constraints are kept"
_Node = tuple[int, tuple[Hashable, ...]]


def audit(policy: Policy, market: Market, constraints: Sequence[Constraint]) -> Finding:
    """Follow `policy` into every state that it can reach."""
    states, decisions = policy.states, 0
    limits = [each.limits for each in constraints]
    nodes: set[_Node] = {(states.start, tuple(each.initial_memory for each in constraints))}
    for periods_left in range(market.periods, 0, -1):
        stocked = [node for node in nodes if states.stock_in(node[0])]
        if not stocked:
            break
        numbers, nodes = np.array([state for state, _ in stocked]), set()
        prices, memories = (
            policy.exact_offers(periods_left, numbers),
            policy.memory_after(periods_left, numbers),
        )
        admitted = [each.admit(prices[:, :1], prices) for each in limits]
        chances = market.acceptance(prices)
        for row, (state, memory) in enumerate(stocked):
            for audience, offer in _offers(
                policy, market, periods_left, state, prices[row].tolist()
            ):
                decisions += 1
                for constraint, own, within in zip(constraints, memory, admitted, strict=True):
                    if not (within[row, audience] and constraint.allows(own, offer)):
                        terms = f"{offer.price:g} less {offer.discount:g}"
                        where = states.describe(state, periods_left)
                        return finding(
                            _NAME,
                            False,
                            f"{constraint.name} forbids {terms} with {where}",
                        )
                inventory = state % states.inventories - (
                    states.stride(offer.product) if offer.product else 0
                )
                for sold in _outcomes(market, periods_left, audience, chances[row, audience]):
                    base = (
                        0
                        if memories is None
                        else int(memories[row, audience, int(sold)]) * states.inventories
                    )
                    after = tuple(
                        c.remember(own, offer, Outcome(sold))
                        for c, own in zip(constraints, memory, strict=True)
                    )
                    nodes.add((base + inventory - sold, after))
    return finding(_NAME, True, f"in all {count(decisions, 'reachable offer')}")


def _offers(
    policy: Policy, market: Market, periods_left: int, state: int, prices: list[float]
) -> Iterator[tuple[int, Offer]]:
    """The announcement, and each upsell offer that can be made."""
    states, rates = policy.states, market.rates[market.interval(periods_left)]
    regular = {name: int(states.regular_stock_in(state, name)) for name in states.regular_stock}
    for audience, net in enumerate(prices):
        if not audience or (
            rates[audience] > 0 and states.on_sale(state, market.products[audience - 1])
        ):
            fields = offer_fields(
                market, periods_left, int(states.stock_in(state)), regular, audience, prices[0], net
            )
            yield audience, Offer(**fields)


def _outcomes(market: Market, periods_left: int, audience: int, chance: float) -> list[bool]:
    """Whether a unit may stay unsold, and whether it may sell."""
    rates = market.rates[market.interval(periods_left)]
    unsold = rates[audience] * (1 - chance) + (0 if audience else 1 - rates.sum())
    return [
        sold
        for sold, weight in ((False, unsold - 1e-15), (True, rates[audience] * chance))
        if weight > 0
    ]
