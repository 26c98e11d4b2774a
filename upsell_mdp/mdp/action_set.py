"""The actions that a formulation and the limits leave open, before any rule is asked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from upsell_mdp.checks import require_memory
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.mdp.grid import Grid
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.formulation import StaticDecision


@dataclass(frozen=True, eq=False)
class ActionSet:
    """Announced prices, lowest first, each with its discounts, smallest first.

    An *action* is a row of indices: a price index, then a discount index for each regular product.
    Both orders make the first of equally good actions the one with the lowest price and the least
    discount. Where an offer may be withheld, that is the discount index after the price's last.
    """

    prices: Floats
    net_prices: Floats
    """Each announced price has a rising run of them. The last entry is `NO_OFFER`."""
    top: Ints
    """Where each price's run ends."""
    width: Ints
    """The length of each price's run."""
    optional: Bools
    """For each product, whether its offer may be withheld."""

    @classmethod
    def of(
        cls,
        grid: Grid,
        limits: Limits,
        multiples: Sequence[float] | None,
        static: StaticDecision,
        optional: Bools,
    ) -> Self:
        """The actions under a static decision. Prices without an upsell price are left out."""
        prices = grid.prices if limits.announced is None else np.array(limits.announced)
        prices = prices if static.price is None else np.array([static.price])
        prices = prices[limits.admit(prices, prices)]
        deepest = limits.deepest_discount(prices)
        if not len(optional):  # without regular products there is no discount to limit
            multiples, limits = (0,), replace(limits, discounts=None, discount_fractions=None)
        if multiples is not None:
            discounts = np.unique(np.multiply(multiples, static.discount or 0.0))
            return cls._listed(prices, prices[:, None] - discounts[::-1], limits, optional)
        if limits.names_discounts:
            net = limits.upsell_prices(prices)
            net[:, 1:][np.diff(net) == 0] = -1.0  # at a price of 0, all fractions are alike
            return cls._listed(prices, net, limits, optional)
        levels = np.union1d(grid.prices, prices)
        if (deepest >= prices - levels[:1]).all():  # then all prices share one run
            top = np.searchsorted(levels, prices)
            return cls(prices, np.append(levels, NO_OFFER), top, top + 1, optional)
        require_memory(
            40.0 * len(prices) * len(levels),
            "A grid this fine with a discount cap",
            "Use a larger --price-step.",
        )
        net = np.tile(levels, (len(prices), 1))
        if grid.adaptive:  # a cap that binds is met exactly
            net = np.sort(np.column_stack([net, grid.on_ticks(prices - deepest, np.ceil)]), axis=1)
            net[:, 1:][np.diff(net) == 0] = -1.0
        return cls._listed(prices, net, limits, optional)

    @classmethod
    def _listed(cls, prices: Floats, net: Floats, limits: Limits, optional: Bools) -> Self:
        admitted = limits.admit_upsell(prices[:, None], net)
        width = admitted.sum(axis=1)
        levels, kept = np.maximum(net[admitted], limits.min_price), width > 0
        if limits.ladder and not limits.names_discounts:  # rounding may have missed a rung
            rungs = np.array(limits.ladder)
            levels = rungs[np.abs(levels[:, None] - rungs).argmin(axis=1)]
        top = np.cumsum(width[kept]) - 1
        return cls(prices[kept], np.append(levels, NO_OFFER), top, width[kept], optional)

    @property
    def depth(self) -> int:
        """The most discounts that any price has."""
        return int(self.width.max(initial=1))

    @property
    def discounts(self) -> int:
        """The number of discount indices: `depth`, and one more if an offer may be withheld."""
        return self.depth + bool(self.optional.any())

    @property
    def nested(self) -> bool:
        """Whether every price's run starts at the lowest net price."""
        return bool((self.top + 1 == self.width).all())

    def place(self, price: Any, discount: Any) -> Ints:
        """A discount's place in `net_prices`. Past the price's run it is that of `NO_OFFER`."""
        last = len(self.net_prices) - 1
        return np.where(discount < self.width[price], self.top[price] - discount, last)

    def has(self, audience: Any, price: Any, discount: Any) -> Bools:
        """Whether the buyers of a product have this discount index."""
        return discount < self.width[price] + self.optional[audience - 1]

    @cached_property
    def combinations(self) -> Floats:
        """How many actions each price has."""
        optional = int(self.optional.sum())
        with np.errstate(over="ignore"):
            counts = (self.width + 1.0) ** optional
            counts *= self.width.astype(float) ** (len(self.optional) - optional)
        return np.minimum(counts, 1e200)

    def actions(self, prices: Any = slice(None)) -> Ints:
        """Every action with one of `prices`, in the order of ties."""
        counts = self.combinations[prices].astype(int)
        price = np.repeat(np.arange(len(self.prices))[prices], counts)
        rank = np.arange(len(price)) - np.repeat(np.cumsum(counts) - counts, counts)
        discounts = []
        for optional in self.optional[::-1]:
            rank, discount = np.divmod(rank, self.width[price] + optional)
            discounts.append(discount)
        return np.column_stack([price, *discounts[::-1]])

    def number(self, actions: Ints) -> Ints:
        """The place of each action among all `actions()`."""
        price, rank = actions[..., 0], 0
        for product, optional in enumerate(self.optional, 1):
            rank = rank * (self.width[price] + optional) + actions[..., product]
        return (np.cumsum(self.combinations) - self.combinations).astype(int)[price] + rank

    def offers(self, actions: Ints) -> Floats:
        """The announced and upsell prices of `actions`."""
        price = actions[..., :1]
        net_prices = self.net_prices[self.place(price, actions[..., 1:])]
        return np.concatenate([self.prices[price], net_prices], axis=-1)

    def labels(self, actions: Ints, products: Sequence[str]) -> dict[str, Floats]:
        """The price and discounts of `actions`, as columns. A withheld offer's is NaN."""
        offers = self.offers(actions).T
        amounts = np.where(offers == NO_OFFER, np.nan, offers[0] - offers)[1:]
        names = (f"discount_{name}" for name in products)
        return {"price": offers[0], **dict(zip(names, amounts, strict=True))}
