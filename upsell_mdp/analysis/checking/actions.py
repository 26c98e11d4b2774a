"""Which actions the direct recursion tries: all of them, or a solver's own and a sample.

An action is a row of prices: the announced one, and then each upsell price or `NO_OFFER`.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.formulation import StaticDecision, deepest_multiple
from upsell_mdp.solvers.solver import Task


class Menu:
    """The actions that the limits and a static decision leave open, before any rule is asked.

    Args:
        task: Its limits, formulation and regular products.
        static: The static price and discount, if the formulation has them.
        levels: The prices to choose among, where the limits list none.

    Attributes:
        size: The number of actions.
    """

    def __init__(self, task: Task, static: StaticDecision, levels: Any = ()) -> None:
        limits, multiples = task.limits, task.formulation.discount_multiples
        self._price, self._optional = static.price, task.market.offer_costs[1:] > 0
        self._discounts = None
        if multiples is not None:
            self._discounts = np.multiply(multiples, static.discount or 0.0)
        prices = np.array(limits.announced or limits.ladder or levels, dtype=float)
        if static.price is not None:
            prices = np.array([static.price])
        self._nets: dict[float, list[Floats]] = {}  # by announced price, and then by product
        for price in prices[limits.admit(prices, prices)].tolist():
            if limits.ladder or limits.names_discounts:
                nets = limits.upsell_prices(price)
            elif self._discounts is not None:
                nets = price - self._discounts
            elif task.price_step:
                nets = np.append(levels, price)
            else:  # a solver that chooses its own prices meets a cap exactly
                nets = np.append(levels, [price, price - limits.deepest_discount(price)])
            nets = np.unique(nets[limits.admit_upsell(price, nets) & self._is_coupon(price - nets)])
            if len(nets) or not task.market.products:
                or_none = np.append(nets, NO_OFFER)
                self._nets[price] = [or_none if each else nets for each in self._optional]
        self.size = sum(math.prod(map(len, each)) for each in self._nets.values())

    def _is_coupon(self, discount: Floats) -> Any:
        """Whether the static discount, if there is one, allows each amount off."""
        if self._discounts is None:
            return np.ones(discount.shape, dtype=bool)
        return np.isclose(discount[..., None], self._discounts, 1e-9, 1e-12).any(axis=-1)

    def every(self, periods_left: int = 0) -> Floats:
        """All the actions. They are the same in every period."""
        rows = [(p, *nets) for p, each in self._nets.items() for nets in itertools.product(*each)]
        return np.reshape(rows, (-1, 1 + len(self._optional)))

    def among(self, actions: Floats) -> Floats:
        """Those of some actions that keep to the static decision, and withhold only what may be."""
        price, nets = actions[:, :1], actions[:, 1:]
        fits = np.where(nets == NO_OFFER, self._optional, self._is_coupon(price - nets)).all(axis=1)
        if self._price is not None:
            fits &= price[:, 0] == self._price
        return actions[fits]

    def near(self, actions: Floats, count: int, rng: np.random.Generator) -> Floats:
        """A sample of about `count` actions, each of them one of `actions` with some prices moved.

        It moves anything from a single price to all, mostly to a neighbour and sometimes far. So
        it finds what a fault leaves out beside a good action, which a uniform sample would miss.
        """
        if not (len(actions) and self.size):
            return actions[:0]
        rows = rng.choice(actions, count)
        moved = rng.random(rows.shape) < rng.random((count, 1)) ** 2
        moved[np.arange(count), rng.integers(rows.shape[1], size=count)] = True
        steps = moved * np.rint(2 * rng.standard_cauchy(rows.shape))
        prices = _stepped(np.array(list(self._nets)), rows[:, 0], steps[:, 0])
        rows += prices[:, None] - rows[:, :1]  # the discounts go with the price
        rows[:, 0] = prices
        for price in np.unique(prices).tolist():
            own = prices == price
            for audience, nets in enumerate(self._nets[price], 1):
                rows[own, audience] = _stepped(nets, rows[own, audience], steps[own, audience])
        return np.unique(rows, axis=0)


def _stepped(levels: Floats, values: Floats, steps: Any) -> Floats:
    """The levels that are so many steps from the ones nearest to `values`."""
    nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, values, side="right")
    return levels[np.clip(nearest + steps, 0, len(levels) - 1).astype(int)]


def ladder_commitments(task: Task) -> Sequence[StaticDecision]:
    """Every static price and discount that the task's ladder can have."""
    limits = task.limits
    deepest = deepest_multiple(task.formulation) if task.problem.regular else 0
    found = (
        StaticDecision(
            price if task.formulation.static_price else None,
            (price - net) / deepest if deepest else 0.0,
        )
        for price in limits.ladder or ()
        for net in [price, *limits.upsell_prices(price).tolist()]
        if limits.admit(price, net)
    )
    return list(dict.fromkeys(found))
