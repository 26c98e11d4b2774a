from dataclasses import dataclass

from upsell_mdp import Constraint, Demand, Offer, Outcome

from ._settings import require_amount


@dataclass(frozen=True)
class ReferencePrice(Constraint):
    """Shoppers value the product more when its price is below the last one announced.

    Every reservation price is multiplied by (last price / price) ** strength, and by 1 in the first
    period. The memory is the last announced price.

    Attributes:
        strength: From 0, for no effect, to 10.

    Raises:
        InputError: If it is not such a number.
    """

    strength: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "strength", require_amount(self.strength, most=10))

    def demand(self, memory: float | None, offer: Offer) -> Demand:
        """The factor on valuations at an announced price.

        Args:
            memory: The last announced price.
            offer: The announcement.
        """
        ratio = memory / offer.price if memory and offer.price else 1.0
        return Demand(valuation=ratio**self.strength)

    def remember(self, memory: float | None, offer: Offer, outcome: Outcome) -> float:
        return offer.price
