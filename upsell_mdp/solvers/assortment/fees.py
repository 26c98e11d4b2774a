"""Projected subgradient descent on the fees, to lower the bound of `relaxation`.

For a regular product with one price, the bound's subgradient in the fee f_ti is

    n_ti (1 - the expected number of products that make offers to stream i at review t).

The steps shrink geometrically, and the last quarter of the iterates are averaged. Any fees give a
true bound, so the search can use a coarse model of each product: its limits without its rules, with
all days of a review period alike.
"""

from collections.abc import Sequence

import numpy as np

from upsell_mdp.display import progress
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.action_set import ActionSet
from upsell_mdp.model.market import Market
from upsell_mdp.solvers.assortment.relaxation import Demands, Relaxation, sales_and_payoff

STEPS = 40  # of the subgradient method; each solves every product once
_FIRST_STEP, _DECAY = 0.15, 0.03  # as a share of an offer's best gain; the last step over the first
_STOCK, _PRICES, _COSTS, _KNOTS = 200, 12, 32, 96  # a coarse model's size, which sets only its time


def search_fees(relaxation: Relaxation, action_sets: Sequence[ActionSet]) -> Floats:
    """The fees (periods, streams), by periods left - 1. They are positive wherever `has_fee`."""
    models = list(map(_CoarseModel, relaxation.markets, action_sets))
    scale = np.zeros(len(relaxation.regular))
    for model, streams in zip(models, relaxation.streams, strict=True):
        scale[streams] = np.maximum(scale[streams], model.gain_per_offer)
    scale = np.maximum(scale, 1e-6 * (scale.max() or 1)) * relaxation.has_fee
    buyers = np.maximum(relaxation.buyers, 1e-300)
    fees, visited = np.broadcast_to(scale / 4, buyers.shape), []
    with progress("Pricing the audiences", STEPS) as advance:
        for step in range(STEPS):
            gradient = relaxation.seller_value(fees)[1]
            for model, streams in zip(models, relaxation.streams, strict=True):
                gradient[:, streams] -= model.buyers_paid_for(fees[:, streams])
            rate = _FIRST_STEP * _DECAY ** (step / STEPS)
            fees = np.maximum(fees - rate * scale * np.maximum(gradient / buyers, -1), 1e-9 * scale)
            visited.append(fees)
            advance(1)
    return np.mean(visited[-STEPS // 4 :], axis=0)


class _CoarseModel:
    """One product's MDP under given fees, made small enough to solve at every step.

    An action is a price and an opportunity cost c. Each stream then gets the discount with the
    highest gain r - c q, or no offer if that is below its fees. A large stock is counted in lots,
    and expected sales q lie on a grid of knots.

    Attributes:
        gain_per_offer: By stream: the most that an offer can earn.
    """

    def __init__(self, market: Market, action_set: ActionSet) -> None:
        self._market, self._optional = market, action_set.optional
        self._stock = np.arange(min(market.stock, _STOCK) + 1)
        self._lot = max(market.stock / _STOCK, 1.0)
        price = np.unique(np.linspace(0, len(action_set.prices) - 1, _PRICES).round().astype(int))
        discount = np.minimum(np.arange(action_set.depth), action_set.width[price, None] - 1)
        net = action_set.net_prices[action_set.place(price[:, None], discount)]
        low = market.lowest_opportunity_cost - market.unit_cost
        costs = np.linspace(low, net.max() - market.unit_cost, _COSTS)
        self._periods = [
            self._period(t, action_set.prices[price], net, costs)
            for t in range(1, market.periods + 1)
        ]
        most = max(
            (direct[0] + upsell[0].sum(axis=0)).max() for direct, upsell, *_ in self._periods
        )
        self._knots = np.linspace(0, np.sqrt(most / self._lot) + 1e-6, _KNOTS) ** 2
        self._demands = Demands(self._knots)
        self._in_stock = self._demands.time_in_stock(self._stock)
        self._on_hand = self._demands.stock_on_hand(self._stock)
        gains = [x[2].max(axis=1) / np.maximum(x[3], 1e-300) for x in self._periods]
        self.gain_per_offer = np.max(gains, axis=0)

    def _period(
        self, periods_left: int, prices: Floats, net: Floats, costs: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The points (q, r) of direct sales and of upsells, the upsells' gains, and the buyers.

        Their shapes are (2, actions), (2, streams, actions), (streams, actions) and (streams,).
        """
        market = self._market
        days, weights = market.intervals(periods_left), payoff.day_weights(market, periods_left)
        direct = sales_and_payoff(market, days, weights, prices)[:, 0].repeat(len(costs), axis=1)
        levels, place = np.unique(net, return_inverse=True)
        points = sales_and_payoff(market, days, weights, levels)[:, 1:, place.reshape(net.shape)]
        gains = points[1][:, :, None] - costs[:, None] * points[0][:, :, None]
        upsell = np.take_along_axis(points, gains.argmax(axis=3)[None], axis=3)
        shape = len(self._optional), direct.shape[1]
        buyers = weights @ market.rates[days, 1:]
        return direct, upsell.reshape(2, *shape), gains.max(axis=3).reshape(shape), buyers

    def buyers_paid_for(self, fees: Floats) -> Floats:
        """(periods, streams): the expected buyers that its best policy pays for, discounted.

        Backward induction finds the policy, and a forward pass the distribution of the stock.
        """
        market, stock, demands = self._market, self._stock, self._demands
        values, policy = payoff.salvage(market, stock), []
        for t, (direct, upsell, gains, buyers) in enumerate(self._periods, 1):
            paid = (fees[t - 1] * buyers)[:, None]
            taken = (gains > paid) | ~self._optional[:, None]
            sales, money = direct + (upsell * taken).sum(axis=1)
            money, share = self._frontier(sales, money - (paid * taken).sum(axis=0), taken)
            later = payoff.discount_factor(market, t) * demands.next_value(values, stock)
            later += payoff.holding(market, self._on_hand) * len(market.intervals(t))
            due = paid.T @ share / self._lot  # fees go on after a sell-out, unlike the payoff
            q_values = (money + due).T * self._in_stock - due.T * (stock > 0) + later
            best = q_values.argmax(axis=0)
            values = q_values[best, stock]
            policy.append((best, share[:, best] * (stock > 0) * buyers[:, None]))
        mass, offers = 1.0 * (stock == stock[-1]), np.zeros(fees.shape)
        target: Ints = np.maximum(stock[:, None] - demands.units.T, 0).ravel()
        for t in range(market.periods, 0, -1):
            best, made = policy[t - 1]
            offers[t - 1] = payoff.present_value(market, t) * made @ mass
            mass = np.bincount(target, (mass[:, None] * demands.probability[best]).ravel())
        return offers

    def _frontier(self, sales: Floats, money: Floats, taken: Bools) -> tuple[Floats, Floats]:
        """At each knot q: the best payoff in lots, and the share of each stream that gets offers.

        Both are interpolated between the actions of one price, whose q falls as c rises.
        """
        sales, money = (each.reshape(-1, _COSTS) / self._lot for each in (sales, money))
        place = np.array([np.interp(-self._knots, -each, np.arange(_COSTS)) for each in sales])
        found = np.array(
            [
                np.interp(self._knots, np.append(0, q[::-1]), np.append(0, r[::-1]), right=-1e30)
                for q, r in zip(sales, money, strict=True)
            ]
        )
        price, knot = found.argmax(axis=0), np.arange(_KNOTS)
        place = place[price, knot]
        low = np.minimum(place.astype(int), _COSTS - 2)
        left, right = (taken[:, price * _COSTS + low + side] for side in (0, 1))
        return found[price, knot], left * (1 - place + low) + right * (place - low)
