from dataclasses import dataclass

from upsell_mdp import Constraint, Limits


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
