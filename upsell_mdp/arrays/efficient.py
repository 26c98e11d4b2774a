"""The joint encoding, cut down to the actions that can ever be best.

While the next state depends only on whether a unit sold, an action is a point (chance of a sale q,
expected revenue r), and at marginal value m the best one maximises r - m q. Only corners of the
upper concave hull qualify. They are found without listing the joint actions: between two known
corners, ask for the best action at the slope that joins them.
"""

from typing import Any

import numpy as np

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.joint import Joint
from upsell_mdp.model.distributions import Floats, Ints

_CHUNK = 500_000  # gains compared at once


class Efficient(Joint):
    """With G prices and n products there are at most about (n + 1) G actions."""

    name = "efficient"
    overhead = 250  # with no forbidden actions, small matrices can be passed dense

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        menu, (low, high) = problem.menu, problem.grid.useful
        prices, levels = (
            int(((each >= low) & (each <= high)).sum()) + 1 for each in (menu.prices, menu.levels)
        )
        levels = min(levels, max(prices, menu.slots))
        self.actions = min(self.actions, prices + len(problem.market.products) * levels)

    @staticmethod
    def objection(problem: DiscreteProblem) -> str | None:
        if problem.states.regular_stock:
            return "the next state also depends on limited regular stock"
        if problem.rules.has_memory:
            return "the next state also depends on a constraint's memory"
        if problem.rules.read_stock:
            return "a constraint makes the allowed offers depend on the stock"
        return None

    def _actions(self, periods_left: int) -> Ints:
        best = _BestActions(self.problem, periods_left)
        actions, points = best(np.array(self.problem.grid.marginal_values))
        found, left, right = [actions], points[:1], points[1:]
        while (apart := left[:, 0] > right[:, 0]).any():
            left, right = left[apart], right[apart]
            slope = (left[:, 1] - right[:, 1]) / (left[:, 0] - right[:, 0])
            actions, points = best(slope)
            above = points[:, 1] - left[:, 1] - slope * (points[:, 0] - left[:, 0])
            new = above > 1e-14 * (left[:, 1] + np.abs(slope) * left[:, 0])
            new &= (points[:, 0] < left[:, 0]) & (points[:, 0] > right[:, 0])
            found.append(actions[new])
            left, right = np.vstack([left[new], points[new]]), np.vstack([points[new], right[new]])
        return np.unique(np.vstack(found), axis=0)


class _BestActions:
    """The best allowed action for each of many marginal values, and its point (q, r)."""

    def __init__(self, problem: DiscreteProblem, periods_left: int) -> None:
        menu, rules = problem.menu, problem.rules
        self._menu = menu
        rates = np.array(problem.rates(periods_left, 0))
        self._direct = rates[0] * problem.direct_chance
        self._upsell = rates[1:, None] * problem.upsell_chance.T
        price = np.arange(len(menu.prices))
        self._closed = np.where(rules.allow(periods_left, 0, 0, price), 0.0, -np.inf)
        self._barred: Any = None
        if rules.restrict_upsells or not menu.nested:
            slot = np.arange(menu.slots)
            self._level = menu.level(price[:, None], slot)
            self._barred = np.zeros((len(rates) - 1, *self._level.shape))
            for k in np.flatnonzero(rates[1:]).tolist():
                allowed = rules.allow(periods_left, 0, k + 1, price[:, None], slot) & (
                    slot < menu.width[:, None]
                )
                self._barred[k][~allowed] = -np.inf

    def __call__(self, marginal: Floats) -> tuple[Ints, Floats]:
        menu = self._menu
        size = len(menu.prices) + (self._upsell if self._barred is None else self._barred).size
        pieces = np.array_split(marginal, min(len(marginal) * size // _CHUNK + 1, len(marginal)))
        actions = np.vstack([self._best(piece) for piece in pieces])
        price = actions[:, :1]
        sales = np.hstack(
            [
                self._direct[price],
                self._upsell[np.arange(len(self._upsell)), menu.level(price, actions[:, 1:])],
            ]
        )
        return actions, np.column_stack(
            [sales.sum(axis=1), (sales * menu.offers(actions)).sum(axis=1)]
        )

    def _best(self, marginal: Floats) -> Ints:
        menu = self._menu
        gains = self._upsell * (menu.levels - marginal[:, None, None])  # (values, products, levels)
        if self._barred is None:
            by_price = np.maximum.accumulate(gains, axis=2)[..., menu.top]
        else:
            by_price = (gains[..., self._level] + self._barred).max(axis=3)
        total = self._direct * (menu.prices - marginal[:, None]) + by_price.sum(axis=1)
        price = (total + self._closed).argmax(axis=1)
        level = menu.level(price[:, None, None], np.arange(menu.slots))
        by_slot = np.take_along_axis(gains, level, axis=2)
        if self._barred is not None:
            by_slot += self._barred[:, price].swapaxes(0, 1)
        return np.column_stack([price, by_slot.argmax(axis=2)])
