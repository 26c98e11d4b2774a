"""Actions as points (expected sales q, expected payoff r) over one period, with endless stock.

Both are sums over audiences. So at an opportunity cost m, the action that maximises r - m q is
found product by product, without listing the joint actions.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.model.distributions import Floats, Ints

_CHUNK = 500_000  # gains compared at once
_LARGE = 0.1  # an audience's share of the sales that discounts can move
_COARSE, _VARIED = 30, 40  # slots; actions in which a large audience tries every one


class Points:
    """The points of the actions that are allowed in `state`, at some of the menu's `prices`.

    An *option* is what one product's buyers can be offered. Where every price has all the upsell
    prices below it, on the same terms, options are the menu's levels, and the prices share them.
    Otherwise each price has its own slots. Here prices count along `prices`.
    """

    def __init__(
        self, problem: DiscreteProblem, periods_left: int, state: int, prices: Ints | None = None
    ) -> None:
        menu, rules = problem.menu, problem.rules
        self._problem, self._when = problem, (periods_left, state)
        self.prices = np.arange(len(menu.prices)) if prices is None else prices
        self._shared = prices is None and menu.nested and not rules.tell_upsells_apart
        self._shared &= not rules.pay or not rules.those(lambda rule: rule.reads_price)
        self.products = len(problem.market.products)
        self._audience = np.arange(1, self.products + 1)[:, None, None]
        self._options = self.prices[-1:, None] if self._shared else self.prices[:, None]
        self._slot = np.arange(menu.slots)

        totals = [sum(parts) for parts in zip(*self.by_day(), strict=True)]
        self._direct, self._upsell = np.array(totals[:2]), np.array(totals[2:])
        if not problem.market.season.reviews:  # between them it is paid however long stock lasts
            self._direct[1] += problem.announcement(periods_left, state, self.prices)
        self._closed = np.where(rules.allow(periods_left, state, 0, self.prices), 0.0, -np.inf)
        present = problem.market.offer_rates(periods_left)[self._audience] > 0
        allowed = rules.allow(periods_left, state, self._audience, self._options, self._slot)
        allowed = np.where(present, allowed, self._slot < menu.width[self._options])
        self._payoffs = np.where(allowed, self._upsell[1], -np.inf)
        self.options = int(self._payoffs.size + len(self.prices) * self.products)

    def by_day(self) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
        """Sales and payoffs: direct (prices,), then upsell (products, 1 or prices, slots)."""
        problem, (periods_left, state) = self._problem, self._when
        for day in range(len(problem.market.season.span(periods_left))):
            rates = problem.audience_rates(periods_left, day)
            q, r = problem.offer(periods_left, state, 0, self.prices, day=day)
            offer = periods_left, state, self._audience, self._options, self._slot, day
            sales, payoffs = (rates[self._audience] * each for each in problem.offer(*offer))
            yield rates[0] * q, rates[0] * r, sales, payoffs

    def _pieces(self, cost: Any) -> list[Any]:
        return np.array_split(cost, min(len(cost) * self.options // _CHUNK + 1, len(cost)))

    def _gains(self, cost: Floats) -> Floats:
        return self._payoffs - cost[:, None, None, None] * self._upsell[0]

    def _from_the_bottom(self, best: Any) -> Any:
        """Each price's entry in a running result over the shared options, lowest level first."""
        return best[..., 0, self._problem.menu.top]

    def slots(self, cost: Floats) -> Ints:
        """(costs, prices, products): the best slots at every price."""
        gains, menu = self._gains(cost), self._problem.menu
        if not self._shared:
            return gains.argmax(axis=3).swapaxes(1, 2)
        rising = gains[..., menu.depth - 1 :: -1]
        best = np.maximum.accumulate(rising, axis=3)
        level = np.maximum.accumulate((rising == best) * np.arange(menu.depth), axis=3)
        slots = menu.top - self._from_the_bottom(level)
        if menu.optional.any():
            slots = np.where(gains[..., -1] > self._from_the_bottom(best), menu.width, slots)
        return slots.swapaxes(1, 2)

    def slots_at(self, cost: Floats, price: Ints) -> Ints:
        """(costs, products): the best slots, with one price for each cost."""
        menu, found = self._problem.menu, []
        for part in self._pieces(np.arange(len(cost))):
            if self._shared:  # a price has the options from its own level down
                above = menu.depth - menu.width[price[part], None]
                barred = np.where(self._slot < above, -np.inf, 0.0)[:, None]
                found.append((self._gains(cost[part])[:, :, 0] + barred).argmax(axis=2) - above)
            else:
                sales, payoffs = self._upsell[0][:, price[part]], self._payoffs[:, price[part]]
                found.append((payoffs - cost[part, None] * sales).argmax(axis=2).T)
        return np.vstack(found)

    def _place(self, price: Ints, slot: Ints) -> tuple[Ints, Ints]:
        """Where a price's slot is among the options."""
        if not self._shared:
            return price, slot
        menu = self._problem.menu
        return 0 * price, slot + menu.depth - menu.width[price]

    def best(self, cost: Floats) -> Ints:
        """The best action at each opportunity cost."""
        menu, found = self._problem.menu, []
        for part in self._pieces(cost):
            gains = self._gains(part)
            if self._shared:
                best = np.maximum.accumulate(gains[..., menu.depth - 1 :: -1], axis=3)
                best = self._from_the_bottom(best)
                best = np.maximum(best, gains[..., -1]) if menu.optional.any() else best
            else:
                best = gains.max(axis=3)
            direct = self._direct[1] - part[:, None] * self._direct[0] + self._closed
            found.append((direct + best.sum(axis=1)).argmax(axis=1))
        price = np.concatenate(found)
        return np.column_stack([price, self.slots_at(cost, price)])

    def of(self, price: Ints, slots: Ints) -> Floats:
        """(..., 2): the points of actions. The payoff is -inf if a discount is not allowed."""
        at = np.arange(slots.shape[-1]), *self._place(price[..., None], slots)
        sales, payoffs = self._upsell[0][at].sum(axis=-1), self._payoffs[at].sum(axis=-1)
        return np.stack([self._direct[0][price] + sales, self._direct[1][price] + payoffs], axis=-1)

    def of_each(self, price: Any, slots: Ints) -> Floats:
        """(products, 2): what each product's offer adds to the point of one action."""
        at = np.arange(len(slots)), *self._place(price, slots)
        return np.column_stack(
            [self._upsell[0][at], np.nan_to_num(self._payoffs[at], neginf=np.nan)]
        )

    def other_rungs(self, best: Ints) -> Iterator[Ints]:
        """At a lone price: some of the slots `best`, with each other slot for a large audience.

        On a coarse ladder its hull has wide gaps, in which a rung below the hull can be best.
        """
        spans = np.ptp(self._upsell[0][:, 0], axis=1)
        for product in np.flatnonzero(spans > _LARGE * spans.sum()):
            if len(slots := np.flatnonzero(self._payoffs[product, 0] > -np.inf)) <= _COARSE:
                varied = np.repeat(best[:: len(best) // _VARIED + 1], len(slots), axis=0)
                varied[:, product] = np.resize(slots, len(varied))
                yield varied

    def at_every_price(self, cost: Floats) -> Floats:
        """(costs, prices, 2): the point of each price with its best slots."""
        price = np.arange(len(self.prices))
        return np.vstack([self.of(price, self.slots(part)) for part in self._pieces(cost)])

    def switches(self) -> Floats:
        """The opportunity costs at which neighbouring options are equally good."""
        with np.errstate(all="ignore"):
            slopes = np.diff(self._payoffs) / np.diff(self._upsell[0])
            slopes = np.append(slopes, self._payoffs / self._upsell[0] if self._optional else [])
        return slopes[np.isfinite(slopes)]

    @property
    def _optional(self) -> bool:
        return bool(self._problem.menu.optional.any())
