"""What a shop decides at the start of a period."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

NO_OFFER = math.inf
"""In arrays of net prices, an upsell offer that is withheld: a price that nobody accepts."""


@dataclass(frozen=True)
class Decision:
    """The terms for one period.

    Attributes:
        price: The announced price. It is NaN with no stock, when there is nothing to offer.
        discounts: The amount off that price for the buyers of each regular product, by name.
            None means that they get no offer, which is a choice only where an offer has a cost.
    """

    price: float
    discounts: Mapping[str, float | None] = field(default_factory=dict)

    @property
    def net_prices(self) -> list[float]:
        """What buyers are asked to pay, for each product whose offer is made."""
        return [self.price - each for each in self.discounts.values() if each is not None]

    def to_dict(self) -> dict[str, Any]:
        """The price and the discounts, as `decide --json` prints them."""
        return {"price": self.price, "discounts": dict(self.discounts)}


def amount_off(price: float, net_price: float) -> float:
    """The discount, rounded so that 0.8 - 0.5 passes a rule that reads `discount <= 0.3`."""
    return round(price - net_price, 13 - math.ceil(math.log10(price)) if price else 0)


def decision_of(prices: Sequence[float], products: Sequence[str]) -> Decision:
    """The decision that a rule is shown for an announced price and each product's net price."""
    price, *net_prices = prices
    amounts = (None if net == NO_OFFER else amount_off(price, net) for net in net_prices)
    return Decision(price, dict(zip(products, amounts, strict=True)))
