"""A problem on its price grid: a finite MDP, which an encoding then writes as arrays.

`Discretisation` chooses the grid and the states. Its `problem` is a `DiscreteProblem`: states,
actions, the rules on them, and the transition law. `Points` sums up that problem's actions by their
sales and payoff, so that the best of them can be found without listing them all.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from upsell_mdp.checks import require_memory
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.mdp.belief import Belief
from upsell_mdp.mdp.grid import ActionSet, Grid, ReviewGrid, price_grid
from upsell_mdp.mdp.laws import (
    MEASURED,
    discount_factor,
    is_money,
    offer_payoff,
    present_value,
    rule_extra,
    transition_law,
)
from upsell_mdp.mdp.probing import NeedsStates
from upsell_mdp.mdp.risk import computable
from upsell_mdp.mdp.rules import Rules
from upsell_mdp.mdp.sales import entries_per_action
from upsell_mdp.mdp.states import Actions, States, amounts_in, distinct
from upsell_mdp.mdp.traits import Trait, declared_traits, grouped, market_traits
from upsell_mdp.model.constraint import NO_LIMITS, Constraint, by_name, combined_limits, has_rule
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.formulation import Formulation, StaticDecision
from upsell_mdp.model.market import Market

_DYNAMIC = StaticDecision()  # nothing is fixed for the season
_INVENTORIES = 2000  # a belief's knots times the levels of stock
_MOST_VALUATION = 4.0  # the default grid follows each rule's factor this far, up or down
_REMEMBERED_ENTRIES = 6e7  # the most transitions of a period, where each price is a state
_CHUNK = 500_000  # gains compared at once, which bounds the memory used


class Discretisation:
    """The price grid and the states that a market, its constraints and a formulation call for.

    Args:
        market: The market to optimise for.
        states: Its states, before any memory or belief: see `States.to_solve`.
        constraints: All of them, the formulation's included.
        formulation: The class of policies; by default, dynamic prices and discounts.
        price_step: The step of the grid, if the user gave one.

    Attributes:
        grid: The prices to choose from.
        states: With a belief, if the forecast is uncertain.
        paid: Whether a sale can be worth more than its margin, as when a rule pays or measures.
    """

    def __init__(
        self,
        market: Market,
        states: States,
        constraints: Sequence[Constraint] = (),
        formulation: Formulation | None = None,
        price_step: float | None = None,
    ) -> None:
        self.market, self.states, self.constraints = market, states, constraints
        self.formulation, self._step = formulation or Formulation(), price_step
        self.limits = limits = combined_limits(constraints)
        traits = grouped(declared_traits(constraints, self.formulation))
        pays = Trait.REWARD in traits or Trait.EXPECTATION in traits
        self.paid = pays or market.risk_aversion > 0  # that too makes lower prices useful
        has_rules = any(map(has_rule, constraints))
        self.grid = price_grid(market, limits, price_step, has_rules, self.paid)
        if Trait.DEMAND in traits and limits.ladder is None:
            self._follow_demand(_MOST_VALUATION ** len(traits[Trait.DEMAND]))
        if market.forecast_error and len(self.grid.prices):
            factors = self.problem().demand_factors if Trait.DEMAND in traits else np.ones((1, 3))
            self.states = replace(states, belief=self._belief(factors))
        if Trait.MEMORY in traits and not self.formulation.static_price:
            self._shorten_if_remembered()

    @property
    def prices(self) -> Floats:
        """Those that may be announced."""
        return self.grid.announced(self.limits)

    def problem(self, static: StaticDecision = _DYNAMIC) -> "DiscreteProblem":
        """The finite MDP under a static decision."""
        multiples = self.formulation.discount_multiples
        return DiscreteProblem(
            self.market, self.states, self.constraints, self.grid, multiples, static
        )

    def _follow_demand(self, most_valuation: float) -> None:
        """Make the grid for the valuations and the traffic that the rules give at a few prices."""
        market, (low, high) = self.market, self.grid.useful
        positive = self.grid.prices[self.grid.prices > 0]  # a rule may divide by the price
        useful = positive[(positive >= low) & (positive <= high)]
        some = useful if len(useful) else positive
        if not len(some):
            return
        self.grid.prices = np.unique(some[np.linspace(0, len(some) - 1, 4).astype(int)])
        traffic, valuation, _ = self.problem().demand_factors.T
        factors = np.union1d(np.clip(valuation, 1 / most_valuation, most_valuation), 1.0)
        every = replace(  # its intervals are those of the season, once for each factor
            market,
            rates=np.tile(market.rates * traffic.max(initial=1), (len(factors), 1)),
            valuation_factors=np.outer(factors, market.valuation_factors).ravel(),
        )
        self.grid = price_grid(every, self.limits, self._step, True, self.paid)
        self.grid.prices = self.grid.prices[self.grid.prices > 0]

    def _belief(self, factors: Floats) -> Belief:
        """Its knots span the exposures of all net prices that can be offered, at all `factors`."""
        limits, prices = self.limits, self.grid.prices
        low, high = limits.min_price, limits.highest_price
        if limits.ladder:  # named discounts lead below it
            low = limits.upsell_prices(prices[0]).clip(low).min(initial=prices[0])
        likely = np.clip(self.grid.best_single_price, low, high)
        knots = int(np.clip(_INVENTORIES // self.states.shape[-1], 20, 96))
        if self.states.levels:  # a small error needs few, and the room is better spent on actions
            knots = min(knots, 4 + round(100 * self.market.forecast_error))
        return Belief.on_grid(self.market, knots, (high, likely, low), factors)

    def _shorten_if_remembered(self) -> None:
        """Between reviews, a price that is remembered is a state with long rows of its own."""
        full, states = self.grid, self.states
        if not (isinstance(full, ReviewGrid) and full.adaptive and self.market.supply):
            return
        entries = entries_per_action(full.sales(np.array([full.best_single_price])), states)
        most = _REMEMBERED_ENTRIES / entries / (16 if self.market.products else 1)  # its actions
        # The first step has a row for every old price, new price and inventory.
        if len(full.prices) ** 2 * states.inventories > 4e6:
            most = min(most, (4e5 / states.inventories) ** 0.5)
        self.grid = full.shortened(max(int(most), 24))
        if self.grid.is_shortened and not self.problem().rules.remembering_price:
            self.grid = full


class DiscreteProblem:
    """The states, the actions, the rules on them, and the transition law.

    Actions are rows of indices into `action_set`, and broadcast against the states.

    Attributes:
        limiting: The names of the constraints that set limits.
        announcing: Those of them that list the prices to announce.
        aversion: The risk aversion to compute with; 0 for the mean.
        copies: How many copies of the arrays a solver holds. Under risk it has a scaled one too.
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
        self.aversion, self.copies = 0.0, 1
        if market.risk_aversion:
            self.aversion, self.copies = computable(market.risk_aversion, grid.revenue), 2
            if Trait.REWARD in self.traits:
                self.traits[Trait.RISKY_OFFERS] = self.traits[Trait.REWARD]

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
        *shape, columns = indices.shape
        offers = self.action_set.offers(indices.reshape(-1, columns))
        effects = self.rules.effects(periods_left, self.rules.told_apart(state), indices, audiences)
        return Actions(offers, np.arange(len(offers)).reshape(shape), effects)

    def moving(self, state: Ints, allowed: Any) -> Bools:
        """Where an action leads anywhere. Without stock it does only if more can come."""
        return np.where(self.states.stock_in(state) > 0, allowed, self.states.delivered > 0)

    def can_come(self, periods_left: int, state: Ints) -> Bools:
        """(..., products): whether its buyers can come. Only then must their offer be allowed."""
        on_sale = self.states.after_regular_sale(state[..., None], self.market.products)[0]
        return (on_sale & (self.market.offer_rates(periods_left) > 0))[..., 1:]

    def allows_price(self, periods_left: int, state: Ints, price: Ints) -> Any:
        """Whether the rules let each price be announced in `state` (memories, inventories)."""
        return self.rules.allow(periods_left, self.rules.told_apart(state), 0, price)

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
            weight = self.weight(("measure", name), periods_left)
            money = money + weight * items.get(MEASURED + name, 0.0)
        return money

    def announcement_reward(self, periods_left: int, state: Any, price: Any) -> Any:
        """The part of `reward` that the rules pay for the price alone, whoever comes."""
        due = self.rules.amounts(periods_left, state, 0, price).items()
        return sum(self.weight(key, periods_left) * each[..., 0] for key, each in due)

    @staticmethod
    def after_announcement(actions: Actions) -> Actions:
        """`actions`, without their `announcement_reward`."""
        rest = {key: x - x[..., :1, :1] for key, x in amounts_in(actions.effects).items()}
        return actions._replace(effects={**actions.effects, **rest})

    def weight(self, key: tuple[str, str], periods_left: int, discount: Any = 1.0) -> Any:
        """What a rule's amount counts for. A measure is not discounted, so that is undone."""
        hook, name = key
        if hook == "reward":
            return discount
        return self.multipliers.get(name, 0.0) / present_value(self.market, periods_left)

    def period_revenue(self, periods_left: int) -> float:
        """The size of a period's revenue: its share of the season's, by the offers made in it."""
        in_season = self.market.expected_offers.sum() or 1
        return self.market.offer_rates(periods_left).sum() / in_season * self.grid.revenue

    def schedule(self) -> Ints:
        """Each period's phase, first period first. The periods of a phase share their arrays."""
        market, left = self.market, np.arange(self.market.periods, 0, -1)
        labels = [*self.rules.period_labels(), *(left == each + 1 for each in market.deliveries)]
        if self.states.belief:  # its knots move
            labels.append(left)
        if market.discount_factor != 1:
            labels.append(discount_factor(market, left) == 1)
            if Trait.EXPECTATION in self.traits:  # see `weight`
                labels.append(market.season.elapsed(left))
        first, phases = distinct(self.law.period_labels(), *labels)
        return np.argsort(np.argsort(first))[phases]

    @cached_property
    def demand_factors(self) -> Floats:
        """(n, 3): each traffic, valuation and noise that the rules, all together, can give."""
        if Trait.DEMAND not in self.traits:
            return np.array([[1.0, 1.0, 0.0]])
        price = np.arange(len(self.action_set.prices))[:, None, None, None]
        one_of_each_phase = self.market.periods - distinct(self.schedule())[0]
        found = [
            self.actions(periods_left, self.states.by_memory, price).with_demand()[2]
            for periods_left in one_of_each_phase
        ]
        return np.unique(np.vstack(found), axis=0)


class Points:
    """Actions as points (expected sales q, expected payoff r) over one period, with endless stock.

    Both are sums over audiences. So at an opportunity cost c, the action that maximises r - c q is
    found product by product, without listing the joint actions.

    Each product's sales and payoff are a table with a row for each price, and a column for each
    discount index. Where every price allows all the upsell prices below it, and no rule tells them
    apart, the top price's row is *shared*: a lower price has that row from some column on.

    Args:
        problem: The problem.
        periods_left: The period.
        state: The state in which to ask the rules.
        prices: The price indices to consider: one, or all.

    Attributes:
        direct_by_day: (2, days, prices): the sales and the payoff from direct shoppers. All days
            count as one if only the traffic varies.
        upsells_by_day: (2, days, products, rows, columns): those from buyers.
        upsells: Their sum over the days, with a payoff of -inf where a discount is not allowed.
        size: The gains that are compared at one opportunity cost.
    """

    def __init__(
        self, problem: DiscreteProblem, periods_left: int, state: int, prices: Ints
    ) -> None:
        market, action_set, rules = problem.market, problem.action_set, problem.rules
        self.problem, self.periods_left, self.prices = problem, periods_left, prices
        self._state = state
        pays_by_price = rules.pay and rules.those(lambda rule: rule.reads_price)
        self._shared = action_set.nested and not (rules.tell_upsells_apart or pays_by_price)
        rows = prices[-1:] if self._shared else prices
        self._row = np.arange(len(prices)) % len(rows)
        self._first_column = action_set.width[rows[self._row]] - action_set.width[prices]
        self._columns = np.arange(action_set.discounts)

        days = market.intervals(periods_left)
        rates = market.rates[days]
        if market.is_steady(periods_left):
            days, rates = days[:1], rates.sum(axis=0, keepdims=True)
        buyer, rows = np.arange(1, rates.shape[1])[:, None, None], rows[:, None]
        self.size = buyer.size * rows.size * action_set.discounts + rates.shape[1] * prices.size
        require_memory(
            48.0 * len(days) * self.size,
            "Comparing these discounts",
            f"Use {problem.grid.coarser}.",
        )
        # Where prices differ in the rules' demand, each of them is considered alone.
        first = problem.actions(periods_left, np.array([state]), prices[:1, None])
        traffic, self._valuation, _ = first.with_demand()[2][0]
        rates = traffic * rates

        direct = self._offer(days[:, None], 0, prices, 0, action_set.prices[prices])
        net = action_set.net_prices[action_set.place(rows, self._columns)]
        upsells = self._offer(days[:, None, None, None], buyer, rows, self._columns, net)
        self.direct_by_day, self.upsells_by_day = direct * rates[:, :1], upsells * rates[:, buyer]
        self._direct, self.upsells = self.direct_by_day.sum(axis=1), self.upsells_by_day.sum(axis=1)

        # A buyer who cannot come needs no rule's consent.
        allowed = np.where(
            market.offer_rates(periods_left)[buyer] > 0,
            rules.allow(periods_left, state, buyer, rows, self._columns),
            net != NO_OFFER,
        )
        self.upsells[1] = np.where(allowed, self.upsells[1], -np.inf)

    def _offer(self, day: Ints, audience: Any, price: Ints, discount: Any, net: Floats) -> Floats:
        """(2, days, ...): the probability that one offer sells, and the reward that it adds."""
        problem, market, when = self.problem, self.problem.market, (self.periods_left, self._state)
        acceptance = market.acceptance(net / self._valuation, audience, day)
        made = net != NO_OFFER
        if problem.aversion:
            return np.array([acceptance, acceptance * self._utility(np.where(made, net, 0.0))])
        weight = market.discount_factor ** np.arange(len(day)).reshape(day.shape)
        reward = weight * offer_payoff(market, net, acceptance, audience)
        due = problem.rules.amounts(*when, 0, price)
        for key, amounts in problem.rules.amounts(*when, audience, price, discount).items():
            added = rule_extra(due[key], amounts, acceptance) * made
            reward += problem.weight(key, self.periods_left, weight) * added
        return np.array([acceptance, reward])

    def _utility(self, net: Floats) -> Floats:
        """What stands for a sale's margin under risk aversion g.

        An action's value depends on its sums q of acceptance and w of acceptance * exp(-g net), and
        the best ones are corners of the hull of (q, -w). Any positive factor on w, and any multiple
        of q added to it, leave that hull as it is. Between reviews they are chosen so that heights
        are in money, as the tolerance of pruning is.
        """
        problem, g = self.problem, self.problem.aversion
        if Trait.REVIEWS not in problem.traits:
            return -np.exp(g * (problem.action_set.net_prices.min() - net)) / g
        centre = problem.grid.best_single_price
        return centre - problem.market.unit_cost - np.expm1(np.minimum(g * (centre - net), 200)) / g

    def count_announcements(self) -> None:
        """Add what the rules pay for a price, or -inf if they forbid it. That suits one shopper."""
        problem, when = self.problem, (self.periods_left, self._state)
        paid = problem.announcement_reward(*when, self.prices)
        self._direct[1] += np.where(problem.rules.allow(*when, 0, self.prices), paid, -np.inf)

    def by_product(self, actions: Ints) -> Floats:
        """(2, actions, products): each product's part of the sales and the payoff."""
        _, products, rows, columns = self.upsells.shape
        price = actions[:, :1] - self.prices[0]
        start = self._row[price] * columns + self._first_column[price]
        cell = np.arange(products) * (rows * columns) + start + actions[:, 1:]
        return self.upsells.reshape(2, -1).take(cell, axis=1)

    def of(self, actions: Ints) -> Floats:
        """(actions, 2): their points. The payoff is -inf if a discount is not allowed."""
        upsells = [self.by_product(each).sum(axis=2) for each in _chunks(actions, actions.shape[1])]
        return (self._direct[:, actions[:, 0] - self.prices[0]] + np.hstack(upsells)).T

    def _best_discounts(self, costs: Floats) -> Iterator[tuple[Ints, Floats]]:
        """A few costs at a time: each price's best discounts, and the r - c q of that action.

        They are (costs, products, prices) and (costs, prices). Of equal discounts the least wins.
        """
        (sales, payoffs), (direct_sales, direct_payoffs) = self.upsells, self._direct
        for cost in _chunks(costs[:, None], self.size):
            gains = payoffs - cost[..., None, None] * sales
            if self._shared:  # the best is the first column after which none is better
                highest = _from_the_right(np.maximum, gains)
                records = np.where(gains == highest, self._columns, self._columns[-1])
                column = _from_the_right(np.minimum, records)[..., 0, self._first_column]
                best = highest[..., 0, self._first_column]
            else:
                column, best = gains.argmax(axis=3), gains.max(axis=3)
            direct = direct_payoffs - cost * direct_sales
            yield column - self._first_column, direct + best.sum(axis=1)

    def best(self, costs: Floats) -> Ints:
        """The best action at each opportunity cost."""
        found = []
        for discounts, gains in self._best_discounts(costs):
            price = gains.argmax(axis=1)
            own = discounts[np.arange(len(price)), :, price]
            found.append(np.column_stack([self.prices[price], own]))
        return np.vstack(found)

    def best_at_each_price(self, costs: Floats) -> Ints:
        """(costs, prices, indices): each price with its best discounts, at each cost."""
        action_set, found = self.problem.action_set, []
        small = np.min_scalar_type(-len(action_set.prices) - action_set.discounts)  # saves memory
        for discounts, _ in self._best_discounts(costs):
            found.append(np.insert(discounts.astype(small), 0, self.prices, axis=1))
        return np.vstack(found).swapaxes(1, 2)


def _chunks(rows: Any, numbers_each: int) -> list[Any]:
    """`rows`, in parts that take about `_CHUNK` numbers."""
    step = _CHUNK // (numbers_each + 1) + 1
    return np.split(rows, range(step, len(rows), step))


def _from_the_right(operation: np.ufunc, table: Any) -> Any:
    """Each cell's result over itself and the cells to its right."""
    return np.flip(operation.accumulate(np.flip(table, -1), axis=-1), -1)
