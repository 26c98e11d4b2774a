"""A problem on its price grid: everything that an encoding needs to know."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from upsell_mdp.arrays.action_set import ActionSet
from upsell_mdp.arrays.grid import Grid
from upsell_mdp.arrays.probing import ReadsAmpleStock
from upsell_mdp.arrays.rules import Rules, labelled, refined
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.model import payoff
from upsell_mdp.model.constraint import NO_LIMITS, Constraint, by_name, combined_limits
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.formulation import StaticDecision
from upsell_mdp.model.market import Market
from upsell_mdp.model.states import States

_KEPT_CHANCES = 8


class DiscreteProblem:
    """The market, its states, the menu of offers and the rules on them.

    Methods take indices as those of `Rules` do. `day` counts from a review period's first.
    """

    def __init__(
        self,
        market: Market,
        states: States,
        constraints: Sequence[Constraint],
        grid: Grid,
        multiples: Sequence[float] | None,
        commitment: StaticDecision,
    ) -> None:
        self.market, self.grid = market, grid
        multiples = multiples if market.products else (0,)
        limits, optional = combined_limits(constraints), market.offer_costs[1:] > 0
        self.menu = menu = ActionSet.of(grid, limits, multiples, commitment, optional)
        self.limiting = [
            name for name, each in by_name(constraints).items() if each.limits != NO_LIMITS
        ]
        if not len(menu.prices):
            raise self.dead_end(self.limiting, states.describe(states.start, market.periods))
        try:
            self.rules = Rules(constraints, market, states, menu)
        except ReadsAmpleStock:
            self.rules = Rules(constraints, market, states.with_ample_stock(), menu)
        self.states = self.rules.states
        self.multiplier = 0.0
        self._chances: dict[float, tuple[Floats, Floats]] = {}

    def relaxed(self, multiplier: float) -> "DiscreteProblem":
        """The Lagrangian: each unit that the constraint in expectation measures pays this much."""
        other = copy.copy(self)
        other.multiplier = multiplier
        return other

    @staticmethod
    def dead_end(names: Sequence[str], state: str) -> InfeasibleError:
        """The error for a state in which the named constraints allow nothing."""
        who = " and ".join(names) or "The formulation's discounts"
        return InfeasibleError(
            f"{who} leave{'s' if len(names) == 1 else ''} no allowed offer with {state}, and no "
            "policy is sure to avoid such a state.\nLoosen or drop a constraint."
        )

    def _interval(self, periods_left: int, day: int) -> int:
        return (self.market.interval(periods_left) + day) % len(self.market.rates)

    def audience_rates(self, periods_left: int, day: int = 0) -> Floats:
        """Each audience's rate of offers, where its product is in stock."""
        return self.market.rates[self._interval(periods_left, day)]

    def is_steady(self, periods_left: int) -> bool:
        """Whether the days of a review period differ in nothing but the amount of traffic."""
        market = self.market
        days = np.array(market.season.span(periods_left)) % len(market.rates)
        rates = market.rates[days]
        alike = np.allclose(np.outer(rates.sum(1), rates.sum(0)), rates * rates.sum(), 1e-12, 0)
        return alike and market.discount_factor == 1 and not np.ptp(market.valuation_factors[days])

    def rates(self, periods_left: int, state: Any) -> list[Any]:
        """Each audience's probability of getting an offer in each state."""
        direct, *upsell = self.audience_rates(periods_left)
        pairs = zip(upsell, self.market.products, strict=True)
        return [direct, *(rate * self.states.on_sale(state, product) for rate, product in pairs)]

    def _acceptance(self, interval: int) -> tuple[Floats, Floats]:
        """(prices,) for direct shoppers, and (levels, products) for buyers."""
        market, menu = self.market, self.menu
        if (factor := float(market.valuation_factors[interval])) not in self._chances:
            if len(self._chances) == _KEPT_CHANCES:
                self._chances.clear()
            upsell = market.acceptance(menu.levels[:-1, None], slice(1, None), interval)
            self._chances[factor] = (
                market.acceptance(menu.prices, 0, interval),
                np.vstack([upsell, np.zeros(len(market.products))]),
            )
        return self._chances[factor]

    def offer(
        self, periods_left: int, state: Any, audience: Any, price: Any, slot: Any = 0, day: int = 0
    ) -> tuple[Floats, Floats]:
        """The probability that an offer sells, and the expected payoff that it adds."""
        direct, upsell = self._acceptance(self._interval(periods_left, day))
        if np.all(audience):
            level = self.menu.level(price, slot)
            net, chance = self.menu.levels[level], upsell[level, audience - 1]
        else:
            net, chance = self.menu.prices[price], direct[price]
        worth = self.market.discount_factor**day
        total = worth * payoff.offer(self.market, net, chance, audience)
        if self.rules.pay:
            due = self.rules.amounts(periods_left, state, 0, price)
            for key, made in self.rules.amounts(periods_left, state, audience, price, slot).items():
                added = payoff.rule_extra(due[key], made, chance) * (net != NO_OFFER)
                total = total + self._weight(key[0], periods_left, worth) * added
        return chance, total

    def announcement(self, periods_left: int, state: Any, price: Any) -> Any:
        """What the rules pay for a period at this price, whoever comes."""
        due = self.rules.amounts(periods_left, state, 0, price).items()
        return sum(self._weight(key[0], periods_left, 1.0) * each[..., 0] for key, each in due)

    def _weight(self, hook: str, periods_left: int, worth: float) -> float:
        """What a rule's amount counts for. A measure is not discounted, so that is undone."""
        if hook == "reward":
            return worth
        return self.multiplier / payoff.present_value(self.market, periods_left)

    def next_states(
        self, periods_left: int, state: Any, audience: int, price: Any, slot: Any = 0
    ) -> tuple[Ints, Ints]:
        """The next state after an offer is refused, and after it is accepted."""
        states = self.states
        inventory = state % states.inventories
        if audience:
            inventory = inventory - states.stride(self.market.products[audience - 1])
        memory = self.rules.memory_after(periods_left, state, audience, price, slot)
        refused, accepted = (states.successor(inventory, memory[..., n], n) for n in (0, 1))
        return refused, accepted

    def schedule(self) -> Ints:
        """Each period's phase, first period first. The periods of a phase share their arrays."""
        market, left = self.market, np.arange(self.market.periods, 0, -1)
        rows = np.column_stack([market.rates, market.valuation_factors])
        intervals = labelled(rows, 1)
        if market.season.reviews:
            seen: dict[bytes, int] = {}
            days = (intervals.take(market.season.span(each), mode="wrap") for each in left.tolist())
            kinds = np.array([seen.setdefault(each.tobytes(), len(seen)) for each in days])
        else:
            kinds = np.repeat(intervals, market.interval_length)
        others = self.rules.period_kinds()
        if market.discount_factor != 1:
            others.append(payoff.discount_factor(market, left) == 1)
            if self.rules.those(lambda rule: "measure" in rule.amounts):
                others.append(market.season.elapsed(left))
        for labels in others:
            kinds = refined(kinds, labels.astype(int))
        _, first, kinds = np.unique(kinds, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[kinds]
