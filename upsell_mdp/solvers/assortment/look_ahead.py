"""The policy of a large assortment: one step of look-ahead on the relaxed products' values.

Each product announces the price of its relaxed solution. The rungs, offers and discounts then
maximise the margins plus the sum over products of r_j u_j + E[V_j(next state)], by a local search
in which the products bid for one regular product's buyers at a time. `relaxation` has the symbols.

The policy is valued by simulating the states. Each review counts with its expected amounts. The
martingale sum of V_j(next state) - E[V_j(next state)], whose mean is 0, is a control variate.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.display import progress
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.mdp.grid import ActionSet
from upsell_mdp.mdp.laws import (
    day_weights,
    discount_factor,
    present_value,
    salvage_payoff,
    transition_law,
)
from upsell_mdp.mdp.states import MEMORY, Actions
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.solvers.assortment.policy import (
    AssortmentActions,
    AssortmentPolicy,
    Separate,
    Totals,
)
from upsell_mdp.solvers.assortment.relaxation import (
    KEPT,
    Demands,
    Relaxation,
    before_delivery,
    points,
    without_dead_ends,
)
from upsell_mdp.solvers.evaluation import itemised_step, money_in

RUNS = 500  # the standard error is then about 1e-4 of a real assortment's revenue
_SWEEPS, _KNOTS, _DISCOUNTS = 3, 96, 16  # the search's effort; any gives a policy, valued as it is


class Options(NamedTuple):
    """The upsell prices that the search tries for one product."""

    levels: Floats
    """All its prices, announced or offered. They rise."""
    by_price: Ints
    """(levels, options): under each announced price, some indices into `levels`."""

    @classmethod
    def of(cls, actions: ActionSet) -> "Options":
        """Evenly spaced ones among each price's discounts."""
        levels = np.union1d(actions.prices, actions.net_prices[:-1])
        discount = np.linspace(0, actions.width - 1, min(actions.depth, _DISCOUNTS))
        place = actions.place(np.arange(len(actions.prices)), np.rint(discount).astype(int))
        by_price = np.zeros((len(levels), len(place)), int)
        announced = np.searchsorted(levels, actions.prices)
        by_price[announced] = np.searchsorted(levels, actions.net_prices[place.T])
        return cls(levels, by_price)


class Estimate(NamedTuple):
    """What simulating the policy found."""

    totals: Totals
    standard_error: float
    offered: Floats
    """(streams, products): at how many reviews the stream was offered the product."""


class LookAhead(AssortmentPolicy):
    """The look-ahead policy.

    Args:
        relaxation: The assortment's streams.
        relaxed: Each product's policy and values, with its fees.
        options: Each product's `Options`.
        totals: Those of a saved solution, which spare the simulation.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        relaxed: Separate,
        options: Sequence[Options],
        totals: Totals | None = None,
    ) -> None:
        self.problem, self.states = relaxation.problem, relaxed.states
        self.relaxation, self.relaxed, self.options = relaxation, relaxed, options
        self._totals = totals
        # For each regular product: (product, column among its streams, stream) of every offer.
        self._links: list[list[tuple[int, int, int]]] = [[] for _ in self.problem.regular]
        for j, streams in enumerate(relaxation.streams):
            for column, stream in enumerate(streams):
                self._links[relaxation.regular[stream]].append((j, column, stream))

    def value(self, periods_left: int, state: Ints, stock: Sequence[int] | None = None) -> float:
        is_feasible = np.isfinite(self.relaxed.value(periods_left, state))
        return np.nan if is_feasible else -np.inf

    def totals(self) -> Totals:
        return self._totals or self.simulate().totals

    def actions(self, periods_left: int, state: Ints, exact: bool = False) -> AssortmentActions:
        rungs, by_stream = self._search(periods_left, state)
        products = []
        for actions, streams in zip(by_stream, self.relaxation.streams, strict=True):
            # Of an audience's streams, at most one has an offer. The first column is the price.
            starts = np.flatnonzero(np.append(0, self.relaxation.rung[streams]) == 0)
            offers = np.minimum.reduceat(actions.offers, starts, axis=1)
            products.append(actions._replace(offers=offers))
        return AssortmentActions(rungs, products)

    def _search(self, periods_left: int, state: Ints) -> AssortmentActions:
        """The action in each state, with a column of offers for each of a product's streams.

        It starts from the relaxed offers. Each regular product in turn is taken from all products,
        and gets the stream, product and discount that add the most.
        """
        relaxation, problem, count = self.relaxation, self.problem, len(state)
        bidders = [_Bidder(self, j, periods_left, own) for j, own in enumerate(state.T)]
        rungs = np.zeros((count, len(problem.regular)), int)
        discount = present_value(relaxation.markets[0], periods_left)
        margins, contested = relaxation.margins[periods_left - 1] / discount, problem.contested()
        for k, links in list(enumerate(self._links)) * _SWEEPS:
            for j, column, _ in links:
                bidders[j].release(column)
            # The first choice is no offer, at the best rung. It is open where one may be withheld.
            by_rung = margins[relaxation.regular == k]
            no_offer = np.full(count, by_rung.max())
            if links and not (contested[k] or problem.regular[k].offer_cost):
                only_product = links[0][0]
                no_offer[bidders[only_product].has_stock] = -np.inf
            gains, choices = [no_offer], [by_rung.argmax()]
            for j, column, stream in links:
                gains.append(bidders[j].bid(column) + margins[stream])
                choices.append(relaxation.rung[stream])
            best = np.argmax(gains, axis=0)
            rungs[:, k] = np.take(choices, best)
            for number, (j, column, _) in enumerate(links, 1):
                bidders[j].take(column, best == number)
        return AssortmentActions(rungs, [each.actions for each in bidders])

    def simulate(self) -> Estimate:
        """Value the policy on `RUNS` seasons, always the same ones."""
        relaxation, rng, run = self.relaxation, np.random.default_rng(0), np.arange(RUNS)
        markets, periods = relaxation.markets, self.problem.periods
        laws = list(map(transition_law, markets, self.states))
        state = np.repeat(self.start[:, None], RUNS, axis=1)  # (products, runs)
        items: list[Any] = [Counter() for _ in laws]
        martingale, margins = np.zeros(RUNS), np.zeros((RUNS, len(self.problem.regular)))
        offered = np.zeros((len(relaxation.regular), len(laws)))
        with progress("Valuing the policy", periods) as advance:
            for periods_left in range(periods, 0, -1):
                rungs, products = self._search(periods_left, state.T)
                margins += relaxation.margins[periods_left - 1, relaxation.first + rungs]
                discount = present_value(markets[0], periods_left - 1)
                for j, (law, own, actions) in enumerate(zip(laws, state, products, strict=True)):
                    made = actions.offers[:, 1:] != NO_OFFER
                    offered[relaxation.streams[j], j] += made.sum(axis=0)
                    amounts, rows = itemised_step(law, periods_left, own, actions)
                    items[j].update(amounts)
                    drawn = np.searchsorted(np.cumsum(rows.probability), run + rng.random(RUNS))
                    own[:] = rows.target[drawn.clip(rows.starts, rows.starts + rows.lengths - 1)]
                    later = without_dead_ends(self.relaxed.values[j].at(periods_left - 1))
                    martingale += discount * (later[own] - rows.expectation(later[rows.target]))
                advance(1)
        for amounts, law, own in zip(items, laws, state, strict=True):
            amounts["salvage"] = discount * salvage_payoff(law.market, law.states.stock_in(own))

        # Regressing an amount on the martingale, and taking that part off, reweights the runs.
        centred = martingale - martingale.mean()
        slope = centred / (centred @ centred or 1.0)
        weights = 1 / RUNS - martingale.mean() * slope
        means = [{key: float(weights @ x) for key, x in own.items()} for own in items]
        self._totals = Totals(means, weights @ margins)
        revenue = sum(map(money_in, items), margins.sum(axis=1))
        revenue -= martingale * (slope @ revenue)
        return Estimate(self._totals, float(revenue.std(ddof=2) / RUNS**0.5), offered)


class _Bidder:
    """One product at one review, in many states at once, while the search changes its offers.

    Attributes:
        has_stock: For each state.
        actions: Its price, and the offers to those of its streams that it has won.
    """

    def __init__(self, policy: LookAhead, item: int, periods_left: int, state: Ints) -> None:
        market, states = policy.relaxation.markets[item], policy.states[item]
        relaxed, values = policy.relaxed.policies[item], policy.relaxed.values[item]
        levels, by_price = policy.options[item]
        offers, effects = relaxed.offers(periods_left, state), relaxed.effects(periods_left, state)
        self.actions = Actions(offers, np.arange(len(state)), effects)
        self.has_stock = states.stock_in(state) > 0

        # The points of the prices to try, of the offers that it holds, and their sum.
        days, weights = market.intervals(periods_left), day_weights(market, periods_left)
        every = points(market, days, weights, np.append(levels, NO_OFFER)[:, None])
        place = np.searchsorted(levels, offers.T * (1 - 1e-12))  # (audiences, states)
        options = by_price[place[0]]
        self._net, self._points = levels[options], every[:, 1:, options]
        held = np.take_along_axis(every, place[None], axis=2)
        self._held, self._total = held[:, 1:], held.sum(axis=1)
        self._bids: dict[int, Ints] = {}

        # u and E[V] at some knots of q, for each distinct state. V is linear between its levels.
        distinct, first, row = np.unique(state, return_index=True, return_inverse=True)
        stock, units = states.stock_in(distinct), np.arange(states.stock + 1)
        later = without_dead_ends(values.at(periods_left - 1), 1e6 * levels.max())
        by_memory = discount_factor(market, periods_left) * later.reshape(-1, states.inventories)
        later = np.array([np.interp(units, states.stock_levels, each) for each in by_memory])
        later = before_delivery(market, periods_left, later)
        memory = effects[MEMORY][first, 0, 0] if MEMORY in effects else 0
        demands = Demands(0, every[0].max(axis=1).sum() + 1e-12, _KNOTS, market.demand_noise, KEPT)
        ahead = demands.ahead(later, stock, market.holding_cost * weights.sum(), memory)
        self._in_stock, self._ahead = demands.time_in_stock(stock).T.copy(), ahead.T.copy()
        self._demands, self._row_starts = demands, _KNOTS * row[:, None]

    def _worth(self, sales: Floats, money: Floats) -> Floats:
        """r u + E[V] for some points (states, points), by interpolation between the knots."""
        place = self._demands.place(sales)
        below = np.minimum(place.astype(int), _KNOTS - 2)
        cell = self._row_starts + below
        low, high = (money * self._in_stock.take(x) + self._ahead.take(x) for x in (cell, cell + 1))
        return low + (place - below) * (high - low)

    def release(self, column: int) -> None:
        """Give up a stream."""
        self._total -= self._held[:, column]

    def bid(self, column: int) -> Floats:
        """What a stream that it does not hold would add, at the best of its discounts."""
        without = self._total[..., None]
        gains = self._worth(*(without + self._points[:, column])) - self._worth(*without)
        self._bids[column] = gains.argmax(axis=1)
        return np.where(self.has_stock, gains.max(axis=1), -np.inf)

    def take(self, column: int, won: Bools) -> None:
        """Make the offer of its last bid for a stream, in the states in which that has won."""
        state, option = self.actions.choice, self._bids[column]
        self._held[:, column] = held = self._points[:, column, state, option] * won
        self._total += held
        self.actions.offers[:, 1 + column] = np.where(won, self._net[state, option], NO_OFFER)
