from dataclasses import dataclass

from upsell_mdp import Constraint, Offer, Outcome

from ._settings import require_amount


@dataclass(frozen=True)
class PriceChangeCost(Constraint):
    """Each change of the announced price has a cost. The opening price is free.

    The memory is the last announced price.

    Attributes:
        cost: The money paid for a change, while there is stock.

    Raises:
        InputError: If it is negative or not a finite number.
    """

    cost: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "cost", require_amount(self.cost))

    def reward(self, memory: float | None, offer: Offer, outcome: Outcome) -> float:
        return 0.0 if memory in (None, offer.price) else -self.cost

    def remember(self, memory: float | None, offer: Offer, outcome: Outcome) -> float | None:
        return offer.price if self.cost else None
