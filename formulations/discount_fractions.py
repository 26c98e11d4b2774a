from collections.abc import Sequence
from dataclasses import dataclass

from upsell_mdp import Constraint, InputError, Limits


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
