from dataclasses import dataclass

from upsell_mdp import Constraint, Limits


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
