"""Actions as points (expected sales q, expected payoff r) over one period, with endless stock.

Both are sums over audiences. So at an opportunity cost c, the action that maximises r - c q is
found product by product, without listing the joint actions.
"""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp.discrete import DiscreteProblem

_CHUNK = 500_000  # gains compared at once, which bounds the memory used


class Points:
    """The points of the actions that are allowed in `state`, at some `prices` of the action set.

    An action is an index into `prices` and a discount vector: a discount index for each product.
    Each product's sales and payoff are tabulated by (price, discount index). Where every price
    allows all the upsell prices below it, and no rule tells them apart, the top price's row serves
    for all. That table is *shared*, and the best discount at each price is a running maximum.

    Attributes:
        days: For each day, or for all as one if only the traffic varies: the direct sales and
            payoffs (prices,), and those of upsells (products, 1 or prices, discounts).
    """

    def __init__(
        self, problem: DiscreteProblem, periods_left: int, state: int, prices: Ints | None = None
    ) -> None:
        action_set, rules = problem.action_set, problem.rules
        self._problem, self._when = problem, (periods_left, state)
        self.prices = np.arange(len(action_set.prices)) if prices is None else prices
        self._shared = prices is None and action_set.nested and not rules.tell_upsells_apart
        self._shared &= not rules.pay or not rules.those(lambda rule: rule.reads_price)
        self.products = len(problem.market.products)
        self._audience = np.arange(1, self.products + 1)[:, None, None]
        self._rows = self.prices[-1:, None] if self._shared else self.prices[:, None]
        self._discount = np.arange(action_set.discounts)

        demand = problem.actions(
            periods_left, np.array([state]), self.prices[:1, None]
        ).with_demand()
        self._traffic, self._valuation, _ = demand[2][0]  # where prices differ in it, each is alone
        self.days = list(self._by_day())
        totals = [sum(parts) for parts in zip(*self.days, strict=True)]
        self._direct, self._upsell = np.array(totals[:2]), np.array(totals[2:])
        self._closed = np.where(rules.allow(periods_left, state, 0, self.prices), 0.0, -np.inf)
        present = problem.market.offer_rates(periods_left)[self._audience] > 0
        allowed = rules.allow(periods_left, state, self._audience, self._rows, self._discount)
        allowed = np.where(present, allowed, self._discount < action_set.width[self._rows])
        self._payoffs = np.where(allowed, self._upsell[1], -np.inf)
        self._size = int(self._payoffs.size + len(self.prices) * self.products)

    def with_announcement(self) -> Self:
        """With what the rules pay for the price. That suits a period of one shopper only."""
        self._direct[1] += self._problem.announcement_reward(*self._when, self.prices)
        return self

    def _by_day(self) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
        problem, market, (periods_left, state) = self._problem, self._problem.market, self._when
        by_day = self._traffic * market.rates[market.intervals(periods_left)]
        if len(by_day) > 1 and market.is_steady(periods_left):
            by_day = by_day.sum(axis=0, keepdims=True)
        for day, rates in enumerate(by_day):
            q, r = problem.offer(periods_left, state, 0, self.prices, 0, day, self._valuation)
            offer = periods_left, state, self._audience, self._rows, self._discount, day
            sales, payoffs = (
                rates[self._audience] * each for each in problem.offer(*offer, self._valuation)
            )
            yield rates[0] * q, rates[0] * r, sales, payoffs

    def _chunks(self, cost: Any) -> list[Any]:
        return np.array_split(cost, min(len(cost) * self._size // _CHUNK + 1, len(cost)))

    def _gains(self, cost: Floats) -> Floats:
        return self._payoffs - cost[:, None, None, None] * self._upsell[0]

    def _at_each_price(self, best: Any) -> Any:
        """Each price's entry in a running result along the shared row, from the lowest price up."""
        return best[..., 0, self._problem.action_set.top]

    def best_discounts(self, cost: Floats) -> Ints:
        """(costs, prices, products): the discount vector that maximises r - c q at every price."""
        gains, action_set = self._gains(cost), self._problem.action_set
        if not self._shared:
            return gains.argmax(axis=3).swapaxes(1, 2)
        rising = gains[..., action_set.depth - 1 :: -1]
        best = np.maximum.accumulate(rising, axis=3)
        level = np.maximum.accumulate((rising == best) * np.arange(action_set.depth), axis=3)
        discounts = action_set.top - self._at_each_price(level)
        if action_set.optional.any():
            discounts = np.where(
                gains[..., -1] > self._at_each_price(best), action_set.width, discounts
            )
        return discounts.swapaxes(1, 2)

    def best_discounts_at(self, cost: Floats, price: Ints) -> Ints:
        """(costs, products): the best discount vector, with one price for each cost."""
        action_set, found = self._problem.action_set, []
        for part in self._chunks(np.arange(len(cost))):
            if self._shared:  # a price has the upsell prices from its own level down
                above = action_set.depth - action_set.width[price[part], None]
                barred = np.where(self._discount < above, -np.inf, 0.0)[:, None]
                found.append((self._gains(cost[part])[:, :, 0] + barred).argmax(axis=2) - above)
            else:
                sales, payoffs = self._upsell[0][:, price[part]], self._payoffs[:, price[part]]
                found.append((payoffs - cost[part, None] * sales).argmax(axis=2).T)
        return np.vstack(found)

    def _place(self, price: Ints, discount: Ints) -> tuple[Ints, Ints]:
        """The row and column of a price's discount in the products' tables."""
        if not self._shared:
            return price, discount
        action_set = self._problem.action_set
        return 0 * price, discount + action_set.depth - action_set.width[price]

    def best(self, cost: Floats) -> Ints:
        """The best action at each opportunity cost."""
        action_set, found = self._problem.action_set, []
        for part in self._chunks(cost):
            gains = self._gains(part)
            if self._shared:
                best = np.maximum.accumulate(gains[..., action_set.depth - 1 :: -1], axis=3)
                best = self._at_each_price(best)
                best = np.maximum(best, gains[..., -1]) if action_set.optional.any() else best
            else:
                best = gains.max(axis=3)
            direct = self._direct[1] - part[:, None] * self._direct[0] + self._closed
            found.append((direct + best.sum(axis=1)).argmax(axis=1))
        price = np.concatenate(found)
        return np.column_stack([price, self.best_discounts_at(cost, price)])

    def of(self, price: Ints, discounts: Ints) -> Floats:
        """(..., 2): the points of actions. The payoff is -inf if a discount is not allowed."""
        at = np.arange(discounts.shape[-1]), *self._place(price[..., None], discounts)
        sales, payoffs = self._upsell[0][at].sum(axis=-1), self._payoffs[at].sum(axis=-1)
        return np.stack([self._direct[0][price] + sales, self._direct[1][price] + payoffs], axis=-1)

    def by_product(self, price: Ints, discounts: Ints) -> Floats:
        """(actions, products, 2): each product's part of the points. NaN if it is not allowed."""
        at = np.arange(self.products), *self._place(price[:, None], discounts)
        payoffs = np.nan_to_num(self._payoffs[at], neginf=np.nan)
        return np.stack([self._upsell[0][at], payoffs], axis=-1)

    def other_rungs(self, best: Ints) -> Iterator[Ints]:
        """At a single price: some vectors of `best`, with every other discount for one product.

        On a coarse ladder (up to 30 rungs), a product with over a tenth of the sales that discounts
        can move leaves wide gaps in the hull. A rung below the hull can be best there.
        """
        spans = np.ptp(self._upsell[0][:, 0], axis=1)
        for product in np.flatnonzero(spans > 0.1 * spans.sum()):
            if len(discounts := np.flatnonzero(self._payoffs[product, 0] > -np.inf)) <= 30:
                varied = np.repeat(best[:: len(best) // 40 + 1], len(discounts), axis=0)
                varied[:, product] = np.resize(discounts, len(varied))
                yield varied

    def corners(self, cost: Floats) -> Floats:
        """(costs, prices, 2): the point of each price with its best discount vector."""
        price = np.arange(len(self.prices))
        return np.vstack([self.of(price, self.best_discounts(part)) for part in self._chunks(cost)])

    def switching_costs(self) -> Floats:
        """The opportunity costs at which neighbouring discounts are equally good."""
        with np.errstate(all="ignore"):
            slopes = np.diff(self._payoffs) / np.diff(self._upsell[0])
            if self._problem.action_set.optional.any():  # against making no offer
                slopes = np.append(slopes, self._payoffs / self._upsell[0])
        return slopes[np.isfinite(slopes)]
