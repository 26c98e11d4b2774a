"""The optimum of a tiny problem with a price ladder, by trying every decision in every state.

It calls the constraints directly and builds no arrays, so it is a reference for the solvers.
"""

import itertools
import math
from collections.abc import Hashable, Iterator
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from upsell_mdp.checking.direct.breadth import Prices, menu_of, widest
from upsell_mdp.checking.direct.choices import Menu
from upsell_mdp.checking.optimum import best_revenue, ladder_commitments
from upsell_mdp.model.constraint import ExpectationConstraint, Offer, Outcome, overrides
from upsell_mdp.model.decision import NO_OFFER, decision_of
from upsell_mdp.model.offers import offer_fields
from upsell_mdp.solvers.task import Task

_UNLIKELY = 1e-15  # a probability that may be rounding


def enumerated_optimum(task: Task) -> float:
    """The best expected revenue in `task.market`; -inf if the constraints cannot be kept."""
    best, prices = -math.inf, Prices(np.array(task.limits.ladder))
    for commitment in ladder_commitments(task):
        menu = menu_of(task, commitment)
        if task.market.season.reviews and task.market.stock:
            solve = widest(task, menu, prices, math.inf)[0].opening
            best = max(best, best_revenue(task, solve, best))
        else:
            best = max(best, best_revenue(task, _Tree(task, menu, prices).opening, best))
    return best


class _State(NamedTuple):
    periods_left: int
    stock: int
    regular: tuple[tuple[str, int], ...]
    memory: tuple[Hashable, ...]


class _Branch(NamedTuple):
    probability: float
    money: float
    """In the terms of the season's start."""
    measure: float
    state: _State


_Lottery: TypeAlias = list[_Branch]


class _Price(NamedTuple):
    """What may follow an announced price."""

    options: list[list[_Lottery]]
    """For each audience, those of the offers that it may get."""
    decisions: list[tuple[int, ...]] | None
    """The combinations of those that are allowed; None for all."""


class _Tree:
    """A season with at most one shopper a period."""

    def __init__(self, task: Task, menu: Menu, prices: Prices) -> None:
        self._market, self._rules = task.market, task.rules
        self._judges_decisions = any(overrides(each, "allows_decision") for each in self._rules)
        self._menu = {
            p: nets for p in prices.levels.tolist() if (nets := menu.nets(p, prices.levels))
        }
        self._start = _State(
            task.market.periods,
            task.market.stock,
            tuple((r.name, r.stock) for r in task.problem.regular if r.stock is not None),
            tuple(each.initial_memory for each in self._rules),
        )
        self._prices = cache(lambda state: list(self._allowed_prices(state)))
        self._chance = cache(lambda net, when: task.market.acceptance(net, interval=when).tolist())

    def opening(self, multiplier: float | None) -> tuple[float, float]:
        """The highest revenue plus `multiplier` times the measure, and that measure."""

        def expected(lottery: _Lottery) -> tuple[float, float]:
            objective = measured = 0.0
            for probability, money, measure, state in lottery:
                later = value(state)
                objective += probability * (money + (multiplier or 0) * measure + later[0])
                measured += probability * (measure + later[1])
            return objective, measured

        @cache
        def value(state: _State) -> tuple[float, float]:
            market, worth = self._market, self._worth(state.periods_left)
            if not (state.periods_left and state.stock):
                return worth * market.salvage * state.stock, 0.0
            totals = [(-math.inf, 0.0)]
            for options, decisions in self._prices(state):
                parts = [list(map(expected, each)) for each in options]
                if decisions is None:
                    parts, decisions = [[max(each)] for each in parts], [(0,) * len(parts)]
                for decision in decisions:
                    chosen = [each[k] for each, k in zip(parts, decision, strict=True)]
                    totals.append((sum(x for x, _ in chosen), sum(x for _, x in chosen)))
            objective, measured = max(totals)
            return objective - worth * market.holding_cost * state.stock, measured

        return value(self._start) if self._menu else (-math.inf, 0.0)

    def _worth(self, periods_left: int) -> float:
        return self._market.discount_factor ** self._market.season.elapsed(periods_left)

    def _allowed_prices(self, state: _State) -> Iterator[_Price]:
        market = self._market
        rates = market.rates[market.interval(state.periods_left)].tolist()
        rates[1:] = [
            rate * (dict(state.regular).get(product) != 0)
            for rate, product in zip(rates[1:], market.products, strict=True)
        ]
        pairs = list(zip(self._rules, state.memory, strict=True))

        def allowed(offer: Offer) -> bool:
            return all(rule.allows(memory, offer) for rule, memory in pairs)

        for price, nets in self._menu.items():
            if not allowed(announced := self._offer(state, 0, price, price)):
                continue
            nobody = self._branches(state, announced, None, 1 - sum(rates), 0.0)
            options = [{price: nobody + self._lottery(state, announced, 0, rates[0])}]
            for audience, (product, rate) in enumerate(
                zip(market.products, rates[1:], strict=True), 1
            ):
                offers = (self._offer(state, audience, price, net) for net in nets)
                options.append(
                    {
                        each.net_price: self._lottery(state, each, audience, rate)
                        for each in offers
                        if not rate or allowed(each)
                    }
                )
                if market.offer_costs[audience] > 0:
                    options[-1][NO_OFFER] = self._branches(state, announced, product, rate, 0.0)
            decisions = None
            if self._judges_decisions:
                decisions = []
                for picks in itertools.product(*map(enumerate, options)):
                    decision = decision_of([net for _, net in picks], market.products)
                    if all(rule.allows_decision(own, announced, decision) for rule, own in pairs):
                        decisions.append(tuple(place for place, _ in picks))
            if all(options):
                yield _Price([list(each.values()) for each in options], decisions)

    def _offer(self, state: _State, audience: int, price: float, net: float) -> Offer:
        situation = self._market, state.periods_left, state.stock, dict(state.regular)
        return Offer(**offer_fields(*situation, audience, price, net))

    def _lottery(self, state: _State, offer: Offer, audience: int, rate: float) -> _Lottery:
        chance = self._chance(offer.net_price, self._market.interval(state.periods_left))[audience]
        cost = float(self._market.offer_costs[audience])
        return self._branches(state, offer, offer.product, rate, chance, cost)

    def _branches(
        self,
        state: _State,
        offer: Offer,
        bought: str | None,
        rate: float,
        chance: float,
        cost: float = 0.0,
    ) -> _Lottery:
        """A refusal and a sale, for a shopper who comes at `rate` and has `bought` a product."""
        pairs, branches = list(zip(self._rules, state.memory, strict=True)), []
        regular = tuple((name, units - (name == bought)) for name, units in state.regular)
        for sold, probability in ((False, rate * (1 - chance)), (True, rate * chance)):
            if probability > _UNLIKELY:
                outcome = Outcome(sold)
                money = sold * (offer.net_price - self._market.unit_cost) - cost
                money += sum(rule.reward(memory, offer, outcome) for rule, memory in pairs)
                measure = sum(
                    rule.measure(offer, outcome)
                    for rule in self._rules
                    if isinstance(rule, ExpectationConstraint)
                )
                memories = tuple(rule.remember(memory, offer, outcome) for rule, memory in pairs)
                after = _State(state.periods_left - 1, state.stock - sold, regular, memories)
                worth = self._worth(state.periods_left)
                branches.append(_Branch(probability, worth * money, measure, after))
        return branches
