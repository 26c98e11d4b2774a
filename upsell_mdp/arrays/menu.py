"""The offers that a formulation and the limits leave open, before any rule is asked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from upsell_mdp.arrays.grid import Grid
from upsell_mdp.model.capacity import require_memory
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.formulation import Commitment


@dataclass(frozen=True, eq=False)
class Menu:
    """Announced prices, lowest first, each with its upsell prices in *slots*, highest first.

    An *action* is a row of indices: a price, then a slot for each regular product. Both orders
    make the first of equally good actions the one with the lowest price and the least discount.
    """

    prices: Floats
    levels: Floats
    """Upsell prices. Each announced price has a rising run of them."""
    top: Ints
    """Where each price's run ends."""
    width: Ints
    """The length of each price's run."""

    @classmethod
    def of(
        cls, grid: Grid, limits: Limits, multiples: Sequence[float] | None, commitment: Commitment
    ) -> "Menu":
        """The menu under a commitment. Prices without an upsell price are left out."""
        prices = grid.prices if commitment.price is None else np.array([commitment.price])
        prices = prices[limits.admit(prices, prices)]
        deepest = limits.deepest_discount(prices)
        if multiples is not None:
            discounts = np.unique(np.multiply(multiples, commitment.discount or 0.0))
            return cls._listed(prices, prices[:, None] - discounts[::-1], limits)
        levels = np.union1d(grid.prices, prices)
        if (deepest >= prices - levels[:1]).all():
            top = np.searchsorted(levels, prices)
            return cls(prices, levels, top, top + 1)
        require_memory(
            40.0 * len(prices) * len(levels),
            "A grid this fine with a discount cap",
            "Use a larger --price-step.",
        )
        net = np.tile(levels, (len(prices), 1))
        if grid.adaptive:  # a cap that binds is met exactly
            net = np.sort(np.column_stack([net, prices - deepest]), axis=1)
            net[:, 1:][np.diff(net) == 0] = -1.0
        return cls._listed(prices, net, limits)

    @classmethod
    def _listed(cls, prices: Floats, net: Floats, limits: Limits) -> "Menu":
        admitted = limits.admit(prices[:, None], net)
        width = admitted.sum(axis=1)
        levels, kept = np.maximum(net[admitted], limits.min_price), width > 0
        if limits.ladder:  # a price less a discount may miss its rung by rounding
            rungs = np.array(limits.ladder)
            levels = rungs[np.abs(levels[:, None] - rungs).argmin(axis=1)]
        return cls(prices[kept], levels, np.cumsum(width[kept]) - 1, width[kept])

    @property
    def slots(self) -> int:
        """The most slots that any price has."""
        return int(self.width.max(initial=1))

    @property
    def nested(self) -> bool:
        """Whether every price's run starts at the lowest level."""
        return bool((self.top + 1 == self.width).all())

    def level(self, price: Any, slot: Any) -> Ints:
        """The level in a slot. A slot that the price lacks gives its last."""
        return self.top[price] - np.minimum(slot, self.width[price] - 1)

    def offers(self, actions: Ints) -> Floats:
        """The announced and upsell prices of `actions`."""
        price = actions[..., :1]
        return np.concatenate(
            [self.prices[price], self.levels[self.level(price, actions[..., 1:])]], axis=-1
        )
