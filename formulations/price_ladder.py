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
