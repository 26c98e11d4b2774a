"""A problem on its price grid: a finite MDP, which an encoding then writes as arrays."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.action_set import ActionSet
from upsell_mdp.mdp.belief import Belief
from upsell_mdp.mdp.grid import Grid, ReviewGrid, price_grid
from upsell_mdp.mdp.law import MEASURED, is_money
from upsell_mdp.mdp.laws import transition_law
from upsell_mdp.mdp.policy import Actions, amounts_in
from upsell_mdp.mdp.probing import NeedsStates
from upsell_mdp.mdp.risk import computable
from upsell_mdp.mdp.rules import Rules
from upsell_mdp.mdp.states import States, refined
from upsell_mdp.mdp.traits import Trait, declared_traits, grouped, market_traits
from upsell_mdp.model.constraint import NO_LIMITS, Constraint, by_name, combined_limits, has_rule
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.formulation import Formulation, StaticDecision
from upsell_mdp.model.market import Market


class DiscreteProblem:
    """The states, the actions, the rules on them, and the transition law.

    Actions are rows of indices into `action_set`, and broadcast against the states.

    Attributes:
        limiting: The names of the constraints that set limits.
        announcing: Those of them that list the prices to announce.
        aversion: The risk aversion to compute with; 0 for the mean.
        multipliers: For each constraint in expectation, what a unit that it measures pays.
    """

    def __init__(
        self,
        market: Market,
        states: States,
        constraints: Sequence[Constraint],
        grid: Grid,
        multiples: Sequence[float] | None,
        static: StaticDecision,
    ) -> None:
        self.market, self.grid = market, grid
        self.multipliers: Mapping[str, float] = {}
        limits, optional = combined_limits(constraints), market.offer_costs[1:] > 0
        self.action_set = action_set = ActionSet.of(grid, limits, multiples, static, optional)
        named = by_name(constraints).items()
        self.limiting = [name for name, each in named if each.limits != NO_LIMITS]
        self.announcing = [name for name, each in named if each.limits.announced]
        if not len(action_set.prices):
            raise self.dead_end(self.limiting, states.describe(states.start, market.periods))
        while True:
            try:
                self.rules = Rules(constraints, transition_law(market, states), action_set)
                break
            except NeedsStates as finer:
                states = finer.args[0]
        self.states = self.rules.states
        self.law = transition_law(market, self.states)
        self.traits = grouped([*market_traits(market, self.states), *self.rules.traits()])
        self.aversion = market.risk_aversion and computable(market.risk_aversion, grid.revenue)
        if self.aversion and Trait.REWARD in self.traits:
            self.traits[Trait.RISKY_OFFERS] = self.traits[Trait.REWARD]
        self._acceptances = lru_cache(8)(partial(_acceptances, market, action_set))  # for a week

    @property
    def copies(self) -> int:
        """The arrays' size against those for the mean. Risk has longer rows, and a scaled copy."""
        return 3 if self.aversion else 1

    def relaxed(self, multipliers: Mapping[str, float]) -> "DiscreteProblem":
        """The Lagrangian of the constraints in expectation."""
        other = copy.copy(self)
        other.multipliers = multipliers
        return other

    @staticmethod
    def dead_end(names: Sequence[str], state: str) -> InfeasibleError:
        """The error for a state in which the named constraints allow nothing."""
        who = " and ".join(names) or "The formulation's discounts"
        return InfeasibleError(
            f"{who} leave{'s' if len(names) == 1 else ''} no allowed offer with {state}, and no "
            "policy is sure to avoid such a state.\nLoosen or drop a constraint."
        )

    def actions(
        self, periods_left: int, state: Ints, indices: Ints, audiences: Ints | None = None
    ) -> Actions:
        """Rows of indices as the law takes them. Their discounts are for `audiences`, or all."""
        offers = self.action_set.offers(indices.reshape(-1, indices.shape[-1]))
        effects = self.rules.effects(periods_left, self.rules.told_apart(state), indices, audiences)
        return Actions(offers, np.arange(len(offers)).reshape(indices.shape[:-1]), effects)

    def moving(self, state: Ints, allowed: Any) -> Bools:
        """Where an action leads anywhere. Without stock it does only if more can come."""
        return np.where(self.states.stock_in(state) > 0, allowed, bool(self.states.delivered))

    def can_come(self, periods_left: int, state: Ints) -> Bools:
        """(..., products): whether its buyers can come. Only then must their offer be allowed."""
        on_sale = self.states.after_regular_sale(state[..., None], self.market.products)[0]
        return (on_sale & (self.market.offer_rates(periods_left) > 0))[..., 1:]

    def allows_discounts(self, periods_left: int, state: Ints, indices: Ints) -> Any:
        """Whether the rules allow each action, given that its price may be announced."""
        rules = self.rules
        state = state if self.states.regular_stock else rules.told_apart(state)
        allowed = rules.allow_decisions(periods_left, state, indices)
        if not rules.tell_upsells_apart:
            return allowed
        buyers, price, discounts = np.arange(1, indices.shape[-1]), *np.split(indices, [1], axis=-1)
        each = rules.allow(periods_left, state[..., None], buyers, price, discounts)
        return allowed & (each | ~self.can_come(periods_left, state)).all(axis=-1)

    def reward(self, periods_left: int, items: dict[str, Any]) -> Any:
        """The money among a step's items, and what the multipliers pay for the measures."""
        money = sum(each for key, each in items.items() if is_money(key))
        for name in self.multipliers:
            weight = self._weight(("measure", name), periods_left)
            money = money + weight * items.get(MEASURED + name, 0.0)
        return money

    def announcement_reward(self, periods_left: int, state: Any, price: Any) -> Any:
        """The part of `reward` that the rules pay for the price alone, whoever comes."""
        due = self.rules.amounts(periods_left, state, 0, price).items()
        return sum(self._weight(key, periods_left) * each[..., 0] for key, each in due)

    @staticmethod
    def after_announcement(actions: Actions) -> Actions:
        """`actions`, without their `announcement_reward`."""
        rest = {key: x - x[..., :1, :1] for key, x in amounts_in(actions.effects).items()}
        return actions._replace(effects={**actions.effects, **rest})

    def _weight(self, key: tuple[str, str], periods_left: int, discount: float = 1.0) -> float:
        """What a rule's amount counts for. A measure is not discounted, so that is undone."""
        hook, name = key
        if hook == "reward":
            return discount
        return self.multipliers.get(name, 0.0) / payoff.present_value(self.market, periods_left)

    def offer(
        self,
        periods_left: int,
        state: int,
        audience: Any,
        price: Any,
        discount: Any = 0,
        day: int = 0,
        valuation: float = 1.0,
    ) -> tuple[Floats, Floats]:
        """For pruning: the probability that one offer sells, and the reward that it adds.

        `day` counts from the period's first, and `valuation` is the rules' factor.
        """
        market, action_set = self.market, self.action_set
        factor = market.valuation_factors[market.intervals(periods_left)[day]]
        direct, upsell = self._acceptances(factor * valuation)
        if np.all(audience):
            place = action_set.place(price, discount)
            net, acceptance = action_set.net_prices[place], upsell[place, audience - 1]
        else:
            net, acceptance = action_set.prices[price], direct[price]
        if self.aversion:
            return acceptance, acceptance * self._utility(np.where(net == NO_OFFER, 0.0, net))
        factor = market.discount_factor**day
        total = factor * payoff.offer(market, net, acceptance, audience)
        due = self.rules.amounts(periods_left, state, 0, price)
        for key, made in self.rules.amounts(periods_left, state, audience, price, discount).items():
            added = payoff.rule_extra(due[key], made, acceptance) * (net != NO_OFFER)
            total = total + self._weight(key, periods_left, factor) * added
        return acceptance, total

    def _utility(self, net: Floats) -> Floats:
        """What stands for a sale's margin in pruning, under risk aversion g.

        An action's value depends on its sums q of acceptance and w of acceptance * exp(-g net), and
        the best ones are corners of the hull of (q, -w). Any positive factor on w, and any multiple
        of q added to it, leave that hull as it is. Between reviews they are chosen so that heights
        are in money, as its tolerance is.
        """
        g = self.aversion
        if Trait.REVIEWS not in self.traits:
            return -np.exp(-g * (net - self.action_set.net_prices.min())) / g
        centre = self.grid.best_single_price
        return centre - self.market.unit_cost - np.expm1(np.minimum(g * (centre - net), 200)) / g

    def schedule(self) -> Ints:
        """Each period's phase, first period first. The periods of a phase share their arrays."""
        market, left = self.market, np.arange(self.market.periods, 0, -1)
        phases, others = self.law.period_labels(), self.rules.period_labels()
        others += [left] * bool(self.states.belief)  # its knots move
        others += [left == each + 1 for each in market.deliveries]
        if market.discount_factor != 1:
            others.append(payoff.discount_factor(market, left) == 1)
            others += [market.season.elapsed(left)] * (Trait.EXPECTATION in self.traits)
        for labels in others:
            phases = refined(phases, labels.astype(int))
        _, first, phases = np.unique(phases, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[phases]


def _acceptances(market: Market, action_set: ActionSet, valuation: float) -> tuple[Floats, Floats]:
    """(prices,) for direct shoppers and (net prices, products) for buyers, at this factor."""
    then = replace(market, valuation_factors=np.array([valuation]))
    upsell = then.acceptance(action_set.net_prices[:, None], slice(1, None))
    return then.acceptance(action_set.prices, 0), upsell


_INVENTORIES, _MOST_VALUATION = 2000, 4.0


class Discretisation:
    """The grid and the states for a market, its constraints and a formulation."""

    def __init__(
        self,
        market: Market,
        states: States,
        constraints: Sequence[Constraint] = (),
        formulation: Formulation | None = None,
        price_step: float | None = None,
    ) -> None:
        self.market, self.states, self.constraints = market, states, constraints
        self.formulation, self.price_step = formulation or Formulation(), price_step
        self.limits = combined_limits(constraints)
        self.traits = grouped(
            [*market_traits(market, states), *declared_traits(constraints, self.formulation)]
        )
        self.paid = bool(self.traits.keys() & {Trait.REWARD, Trait.EXPECTATION, Trait.RISK})
        self.grid = price_grid(
            market, self.limits, price_step, any(map(has_rule, constraints)), self.paid
        )
        if Trait.DEMAND in self.traits and self.limits.ladder is None:
            self._follow_demand()
        if Trait.LEARNING in self.traits and len(self.grid.prices):
            self._add_belief()
        if Trait.MEMORY in self.traits and not self.formulation.static_price:
            self._shorten_if_remembered()

    @property
    def prices(self) -> Floats:
        """Those that may be announced."""
        limits = self.limits
        prices = self.grid.prices if limits.announced is None else np.array(limits.announced)
        return prices[limits.admit(prices, prices)]

    def _follow_demand(self) -> None:
        """Make the grid for the valuations and the traffic that the rules give at a few prices."""
        market, (low, high) = self.market, self.grid.useful
        positive = self.grid.prices[self.grid.prices > 0]  # a rule may divide by the price
        useful = positive[(positive >= low) & (positive <= high)]
        if not len(some := useful if len(useful) else positive):
            return
        self.grid.prices = np.unique(some[np.linspace(0, len(some) - 1, 4).astype(int)])
        traffic, valuation, _ = self.problem(StaticDecision()).rules.demand_factors().T
        factors = np.unique(np.clip(valuation, 1 / _MOST_VALUATION, _MOST_VALUATION))
        every = replace(  # its intervals are those of the season, once for each factor
            market,
            rates=np.tile(market.rates * traffic.max(), (len(factors), 1)),
            valuation_factors=np.outer(factors, market.valuation_factors).ravel(),
        )
        self.grid = price_grid(every, self.limits, self.price_step, True, self.paid)
        self.grid.prices = self.grid.prices[self.grid.prices > 0]

    def _add_belief(self) -> None:
        """Its knots span the exposures that the grid's prices and the rules' demand can give."""
        prices = self.grid.prices
        factors: Floats = np.ones((1, 2))
        if Trait.DEMAND in self.traits:
            factors = self.problem(StaticDecision()).rules.demand_factors()[:, :2]
        low, high = (prices[0], prices[-1]) if self.limits.ladder else self.grid.useful
        likely = min(max(self.grid.best_single_price, low), high)
        extremes = np.array([factors.min(axis=0), factors.max(axis=0)])
        knots = int(np.clip(_INVENTORIES // self.states.shape[-1], 20, 96))
        if self.states.levels:  # a small error needs few, and the room is better spent on actions
            knots = min(knots, 4 + round(100 * self.market.forecast_error))
        belief = Belief.on_grid(self.market, knots, (high, likely, low), extremes)
        self.states = replace(self.states, belief=belief)

    def _shorten_if_remembered(self) -> None:
        """Between reviews, a price that is remembered is a state with long rows of its own."""
        full = self.grid
        if not (isinstance(full, ReviewGrid) and full.adaptive and self.market.supply):
            return
        from upsell_mdp.mdp.review_actions import most_remembered

        self.grid = short = copy.copy(full)
        short.shorten(most_remembered(full, self.market, self.states))
        if short.is_shortened and not self.problem(StaticDecision()).rules.remembering_price:
            self.grid = full

    def problem(self, static: StaticDecision = StaticDecision()) -> DiscreteProblem:
        """The finite MDP under a static decision."""
        multiples = self.formulation.discount_multiples
        return DiscreteProblem(
            self.market, self.states, self.constraints, self.grid, multiples, static
        )
