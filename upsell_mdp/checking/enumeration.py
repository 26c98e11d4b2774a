"""The optimum of a tiny problem with a price ladder, by trying every offer in every state.

It calls the constraints directly and builds no arrays, so it is a reference for the solver.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cache

import numpy as np

from upsell_mdp.model.constraint import Constraint, Offer, Outcome, combined_limits
from upsell_mdp.model.formulation import Commitment, Formulation, deepest_multiple
from upsell_mdp.model.market import Market
from upsell_mdp.model.offers import offer_fields
from upsell_mdp.model.problem import Problem

_Stocks = tuple[tuple[str, int], ...]
_Memory = tuple[Hashable, ...]


def enumerated_optimum(problem: Problem, formulation: Formulation) -> float:
    """The best expected revenue; -inf if the constraints cannot be kept."""
    constraints = *problem.constraints, *formulation.constraints
    ladder = combined_limits(constraints).ladder or ()
    deepest = deepest_multiple(formulation)
    discounts = {(p - u) / deepest for p in ladder for u in ladder if u <= p} if deepest else {0.0}
    commitments = itertools.product(ladder if formulation.static_price else [None], discounts)
    return max(
        (
            _Recursion(problem, formulation, constraints, ladder, Commitment(*each)).opening()
            for each in commitments
        ),
        default=-math.inf,
    )


class _Recursion:
    def __init__(
        self,
        problem: Problem,
        formulation: Formulation,
        constraints: Sequence[Constraint],
        ladder: Sequence[float],
        commitment: Commitment,
    ) -> None:
        self._market, self._constraints = Market.of(problem), constraints
        self._regular = tuple((r.name, r.stock) for r in problem.regular if r.stock is not None)
        multiples, limits = formulation.discount_multiples, combined_limits(constraints)

        def on_menu(price: float, net: float) -> bool:
            amounts = (
                [price - net]
                if multiples is None or not problem.regular
                else [m * (commitment.discount or 0) for m in multiples]
            )
            return bool(limits.admit(price, net)) and any(
                math.isclose(price - a, net) for a in amounts
            )

        prices = ladder if commitment.price is None else [commitment.price]
        self._menu = {
            price: nets for price in prices if (nets := [u for u in ladder if on_menu(price, u)])
        }
        self._chance = {u: self._market.acceptance(np.array([u])).tolist() for u in ladder}
        self._value = cache(self._best)

    def opening(self) -> float:
        memory = tuple(each.initial_memory for each in self._constraints)
        return self._value(self._market.periods, self._market.stock, self._regular, memory)

    def _best(self, left: int, stock: int, regular: _Stocks, memory: _Memory) -> float:
        if not (left and stock):
            return self._market.salvage * stock
        totals = (sum(self._terms(left, stock, regular, memory, price)) for price in self._menu)
        return max(totals, default=-math.inf) - self._market.holding_cost * stock

    def _terms(
        self, left: int, stock: int, regular: _Stocks, memory: _Memory, price: float
    ) -> Iterator[float]:
        """Each audience's part of the value of announcing `price`, at its best upsell price."""
        market = self._market
        rates = market.rates[market.interval(left)].tolist()
        rates[1:] = [
            rate * (dict(regular).get(k) != 0)
            for rate, k in zip(rates[1:], market.products, strict=True)
        ]

        def worth(audience: int, net: float, unsold_anyway: float = 0.0) -> float:
            offer = Offer(**offer_fields(market, left, stock, dict(regular), audience, price, net))
            pairs = list(zip(self._constraints, memory, strict=True))
            if not all(each.allows(own, offer) for each, own in pairs):
                return -math.inf
            after = tuple((name, units - (name == offer.product)) for name, units in regular)
            sale, total = rates[audience] * self._chance[net][audience], 0.0
            for sold, weight in ((False, rates[audience] - sale + unsold_anyway), (True, sale)):
                if weight > 1e-15:
                    kept = tuple(each.remember(own, offer, Outcome(sold)) for each, own in pairs)
                    total += weight * (
                        net * sold + self._value(left - 1, stock - sold, after, kept)
                    )
            return total

        yield (announced := worth(0, price, unsold_anyway=1 - sum(rates)))
        for audience in range(1, len(rates) if announced > -math.inf else 0):
            if rates[audience] > 0:
                yield max(worth(audience, net) for net in self._menu[price])
