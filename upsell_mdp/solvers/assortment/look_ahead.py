"""The policy of a large range: one step of look-ahead on the relaxed products' values.

Each product announces the price of its relaxed solution. The rungs, offers and discounts then
maximise the margins plus the sum over products of r_j + E[V_j(next state)], by a local search that
gives one audience at a time its best choice.

The policy is valued by simulating the states. Each review counts with its expected amounts. The
martingale sum of V_j(next state) - E[V_j(next state)], whose mean is 0, is a control variate.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.action_set import ActionSet
from upsell_mdp.mdp.law import is_money
from upsell_mdp.mdp.laws import transition_law
from upsell_mdp.mdp.policy import MEMORY, Actions
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.market import Market
from upsell_mdp.solvers.assortment.policy import AssortmentActions, AssortmentPolicy, Totals
from upsell_mdp.solvers.assortment.relaxation import (
    Demands,
    Relaxation,
    sales_and_payoff,
    without_dead_ends,
)

RUNS = 500  # the standard error is then about 1e-4 of a real range's revenue
_SWEEPS, _KNOTS, _DISCOUNTS = 3, 96, 16  # the search's effort; any gives a policy, valued as it is


class _QTable(NamedTuple):
    """What values one product's actions at one review, with a row for each of some states.

    A *point* is (q, r): expected sales and payoff with endless stock. `poisson` has the symbols.
    """

    price: Floats
    """(states,): the announced price, which the search does not change."""
    net: Floats
    """(states, options): the upsell prices to choose from."""
    points: Floats
    """(2, streams, states, options): the point of each."""
    direct: Floats
    """(2, states): the point of direct sales."""
    relaxed: Floats
    """(2, streams, states): the points of the relaxed solution's offers."""
    spacing: float
    """Of the knots, in the square root of the expected sales."""
    tables: Floats
    """(states, knots, 2): u, and the expected value after the period."""


class LookAhead(AssortmentPolicy):
    """The look-ahead policy.

    Args:
        relaxation: The range's streams.
        parts: Each product's solution with its fees.
        options: Each product's `discount_options`.
        totals: Those of a saved solution, which spare the simulation.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        parts: Sequence[Any],
        options: Sequence[tuple[Floats, Ints]],
        totals: Totals | None = None,
    ) -> None:
        self.relaxation, self.parts, self.options, self._totals = relaxation, parts, options, totals
        self.problem = relaxation.problem
        self.states = [each.plan.policy.states for each in parts]
        # For each regular product: (product, column among its streams, stream) of every offer.
        self._links: list[list[tuple[int, int, int]]] = [[] for _ in relaxation.problem.regular]
        for j, streams in enumerate(relaxation.streams):
            for column, stream in enumerate(streams.tolist()):
                self._links[relaxation.regular[stream]].append((j, column, stream))

    def value(self, periods_left: int, state: Ints) -> float:
        own = (x.values.at(periods_left)[s] for x, s in zip(self.parts, state, strict=True))
        return np.nan if np.isfinite(sum(own)) else -np.inf

    def totals(self) -> Totals:
        return self._totals or self.estimate[0]

    def actions(self, periods_left: int, state: Ints, exact: bool = False) -> AssortmentActions:
        problem = self.relaxation.problem
        rungs, offers = self._search(periods_left, state)
        products = []
        for j, each in enumerate(offers):  # of an audience's streams, at most one has an offer
            regular = self.relaxation.regular[self.relaxation.streams[j]]
            first = np.append(0, 1 + np.searchsorted(regular, problem.audiences(j))).astype(int)
            merged = np.minimum.reduceat(each, first, axis=1)
            products.append(self._actions(j, periods_left, state, merged))
        return AssortmentActions(rungs, products)

    def _actions(self, item: int, periods_left: int, state: Ints, offers: Floats) -> Actions:
        effects = self.parts[item].plan.policy.effects(periods_left, state[:, item])
        return Actions(offers, np.arange(len(offers)), effects)

    def _q_table(self, item: int, periods_left: int, state: Ints) -> _QTable:
        part, market, states = self.parts[item], self.relaxation.markets[item], self.states[item]
        state, row = np.unique(state, return_inverse=True)
        offers, stock = part.plan.policy.offers(periods_left, state), states.stock_in(state)
        levels, options = self.options[item]
        days, weights = market.intervals(periods_left), payoff.day_weights(market, periods_left)
        points = sales_and_payoff(market, days, weights, np.append(levels, NO_OFFER))
        place = np.searchsorted(levels, offers * (1 - 1e-12))
        spacing = (np.sqrt(points[0].max(axis=1).sum()) + 1e-6) / (_KNOTS - 1)
        demands = Demands((spacing * np.arange(_KNOTS)) ** 2)
        memory = part.plan.policy.effects(periods_left, state).get(MEMORY, np.zeros((1, 1), int))
        later = without_dead_ends(part.values.at(periods_left - 1), 1e6 * levels[-1])
        ahead = demands.next_value(later, stock, memory[..., 0, 0] * states.inventories)
        ahead *= payoff.discount_factor(market, periods_left)
        if market.holding_cost:
            ahead += payoff.holding(market, demands.stock_on_hand(stock)) * weights.sum()
        tables = np.stack([demands.time_in_stock(stock).T, ahead.T], axis=-1)
        place = place[row]
        allowed, streams = options[place[:, 0]], np.arange(1, place.shape[1])[:, None]
        return _QTable(
            offers[row, 0],
            levels[allowed],
            points[:, 1:, allowed],
            points[:, 0, place[:, 0]],
            points[:, streams, place[:, 1:].T],
            spacing,
            tables[row],
        )

    def _search(self, periods_left: int, state: Ints) -> tuple[Ints, list[Floats]]:
        """The rungs, and each product's offers to its streams, for each row of `state`.

        It starts from the relaxed offers. Each regular product in turn is taken from all products,
        and gets the stream, product and discount that add the most.
        """
        relaxation, run = self.relaxation, np.arange(len(state))
        q_tables = [self._q_table(j, periods_left, own) for j, own in enumerate(state.T)]
        has_stock = [x.stock_in(own) > 0 for x, own in zip(self.states, state.T, strict=True)]
        assigned = [each.relaxed.copy() for each in q_tables]
        totals = [x.direct + x.relaxed.sum(axis=1) for x in q_tables]
        offers = [np.full((len(run), 1 + len(x)), NO_OFFER) for x in relaxation.streams]
        rungs = np.zeros((len(run), len(self._links)), int)
        margins = relaxation.margins[periods_left - 1]
        margins = margins / payoff.present_value(relaxation.markets[0], periods_left)
        contested = relaxation.problem.contested()
        for _, (k, links) in ((s, x) for s in range(_SWEEPS) for x in enumerate(self._links)):
            for j, column, _ in links:
                totals[j] -= assigned[j][:, column]
            own = margins[relaxation.regular == k]
            # First comes no offer, at the best rung. It is open where an offer may be withheld.
            gains, discounts = [np.full(len(run), own.max())], []
            if links and not (contested[k] or relaxation.problem.regular[k].offer_cost):
                gains[0][has_stock[links[0][0]]] = -np.inf
            for j, column, stream in links:
                now = totals[j][..., None]
                q_values = _q_values(
                    q_tables[j], np.dstack([now, now + q_tables[j].points[:, column]])
                )
                discounts.append(q_values[:, 1:].argmax(axis=1))
                gain = q_values[run, 1 + discounts[-1]] - q_values[:, 0] + margins[stream]
                gains.append(np.where(has_stock[j], gain, -np.inf))
            best = np.argmax(gains, axis=0)
            rungs[:, k] = np.array([own.argmax(), *(relaxation.rung[x[2]] for x in links)])[best]
            for number, ((j, column, _), discount) in enumerate(zip(links, discounts, strict=True)):
                won = best == number + 1
                assigned[j][:, column] = q_tables[j].points[:, column, run, discount] * won
                totals[j] += assigned[j][:, column]
                offers[j][:, 1 + column] = np.where(won, q_tables[j].net[run, discount], NO_OFFER)
        for each, q_table in zip(offers, q_tables, strict=True):
            each[:, 0] = q_table.price
        return rungs, offers

    @cached_property
    def estimate(self) -> tuple[Totals, float, Floats]:
        """The simulated totals, the standard error of the revenue, and the assignment counts.

        Those are (streams, products): at how many reviews the stream was offered the product.
        """
        relaxation, rng = self.relaxation, np.random.default_rng(0)
        problem, markets = relaxation.problem, relaxation.markets
        state, martingale = np.tile(self.start, (RUNS, 1)), np.zeros(RUNS)
        items: list[Any] = [defaultdict(float) for _ in self.parts]
        margins = np.zeros((RUNS, len(problem.regular)))
        offered = np.zeros((len(relaxation.regular), len(markets)))
        with progress("Valuing the policy", problem.periods) as advance:
            for periods_left in range(problem.periods, 0, -1):
                rungs, offers = self._search(periods_left, state)
                first = np.flatnonzero(relaxation.rung == 0)
                margins += relaxation.margins[periods_left - 1, first + rungs]
                for j, market in enumerate(markets):
                    offered[relaxation.streams[j], j] += (offers[j][:, 1:] != NO_OFFER).sum(axis=0)
                    actions = self._actions(j, periods_left, state, offers[j])
                    state[:, j], change = self._step(j, periods_left, state, actions, items[j], rng)
                    martingale += change * payoff.present_value(market, periods_left - 1)
                advance(1)
        for own, market, states, last in zip(items, markets, self.states, state.T, strict=True):
            left = payoff.salvage(market, states.stock_in(last))
            own["salvage"] = left * payoff.present_value(market, 0)

        def controlled(amounts: Floats) -> Floats:
            centred = martingale - martingale.mean()
            slope = centred @ amounts / (centred @ centred or 1.0)
            return amounts - np.multiply.outer(martingale, slope)

        money = sum(x for own in items for key, x in own.items() if is_money(key))
        error = controlled(money + margins.sum(axis=1)).std(ddof=2) / np.sqrt(RUNS)
        means = [{key: float(controlled(x).mean()) for key, x in own.items()} for own in items]
        return Totals(means, controlled(margins).mean(axis=0)), float(error), offered

    def _step(
        self,
        item: int,
        periods_left: int,
        state: Ints,
        actions: Actions,
        items: dict[str, Any],
        rng: np.random.Generator,
    ) -> tuple[Ints, Floats]:
        """Add a product's expected amounts to `items`. Gives next states, and their V - E[V]."""
        market: Market = self.relaxation.markets[item]
        live = self.states[item].stock_in(own := state[:, item]) > 0
        law = transition_law(market, self.states[item])
        amounts, rows = law.step(periods_left, own, actions, live, itemised=True)
        for key, each in amounts.items():
            items[key] += each * live * payoff.present_value(market, periods_left) ** is_money(key)
        drawn = np.searchsorted(np.cumsum(rows.probability), np.arange(RUNS) + rng.random(RUNS))
        after = rows.target[np.clip(drawn, rows.starts, rows.starts + rows.lengths - 1)]
        later = without_dead_ends(self.parts[item].values.at(periods_left - 1))
        return after, later[after] - rows.expectation(later[rows.target])


def discount_options(action_set: ActionSet) -> tuple[Floats, Ints]:
    """All of a product's prices; and by announced price, the indices of upsell prices to try."""
    levels = np.union1d(action_set.prices, action_set.net_prices[:-1])
    discount = np.linspace(0, action_set.width - 1, min(action_set.depth, _DISCOUNTS)).T
    place = action_set.place(np.arange(len(discount))[:, None], np.rint(discount).astype(int))
    options = np.zeros((len(levels), discount.shape[1]), int)
    options[np.searchsorted(levels, action_set.prices)] = np.searchsorted(
        levels, action_set.net_prices[place]
    )
    return levels, options


def _q_values(q_table: _QTable, points: Floats) -> Floats:
    """r u + E[V] for points (2, states, options), by interpolation between the knots."""
    sales, money = points
    knots = np.maximum(sales, 0) / q_table.spacing**2
    below = np.minimum(np.sqrt(knots).astype(int), _KNOTS - 2)
    share = (knots - below**2) / (2 * below + 1)
    below += _KNOTS * np.arange(len(sales))[:, None]
    table = q_table.tables.reshape(-1, 2)
    low, high = (table.take(below + step, axis=0) for step in (0, 1))
    low, high = (money * each[..., 0] + each[..., 1] for each in (low, high))
    return low + share * (high - low)
