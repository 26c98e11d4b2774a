"""Constraints that only limit the prices and discounts on offer, and add no state."""

from collections.abc import Sequence
from dataclasses import dataclass

from upsell_mdp import Constraint, InputError, Limits


@dataclass(frozen=True)
class PriceLadder(Constraint):
    """Announced and upsell prices both come from this list.

    Attributes:
        prices: One or more, in any order.

    Raises:
        InputError: If there is none, or one is negative or not a number.
    """

    prices: Sequence[float]

    def __post_init__(self) -> None:
        if not (ladder := self.limits.ladder):
            raise InputError("needs at least one price.")
        object.__setattr__(self, "prices", ladder)

    @property
    def limits(self) -> Limits:
        return Limits(ladder=self.prices)


@dataclass(frozen=True)
class MinPrice(Constraint):
    """No price offered, after any discount, is below this.

    Attributes:
        price: The lowest net price.
    """

    price: float

    @property
    def limits(self) -> Limits:
        return Limits(min_price=self.price)


@dataclass(frozen=True)
class MaxPrice(Constraint):
    """No price offered is above this.

    Attributes:
        price: The highest announced price.
    """

    price: float

    @property
    def limits(self) -> Limits:
        return Limits(max_price=self.price)


@dataclass(frozen=True)
class MaxDiscount(Constraint):
    """No discount is larger than this amount.

    Attributes:
        amount: The most money off.
    """

    amount: float

    @property
    def limits(self) -> Limits:
        return Limits(max_discount=self.amount)


@dataclass(frozen=True)
class MaxDiscountFraction(Constraint):
    """No discount is larger than this share of the announced price.

    Attributes:
        fraction: From 0 to 1.
    """

    fraction: float

    @property
    def limits(self) -> Limits:
        return Limits(max_discount_fraction=self.fraction)


@dataclass(frozen=True)
class DiscountFractions(Constraint):
    """Each upsell discount is one of these shares of the announced price.

    A price ladder then binds only the announced price.

    Attributes:
        fractions: One or more, each from 0 to 1. Without 0, every upsell offer has a discount.

    Raises:
        InputError: If there is none, or one is not such a number.
    """

    fractions: Sequence[float]

    def __post_init__(self) -> None:
        if not (fractions := self.limits.discount_fractions):
            raise InputError("needs at least one fraction, such as [0, 0.1, 0.25].")
        object.__setattr__(self, "fractions", fractions)

    @property
    def limits(self) -> Limits:
        return Limits(discount_fractions=self.fractions)
