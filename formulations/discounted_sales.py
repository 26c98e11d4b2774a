from dataclasses import dataclass

from upsell_mdp import Constraint, Offer, Outcome

from ._settings import require_count


@dataclass(frozen=True)
class MaxDiscountedSales(Constraint):
    """At most so many accepted offers carry a discount.

    The memory is the number of discounted sales so far.

    Attributes:
        count: The number of such sales in the season.

    Raises:
        InputError: If it is not a whole number of at least 0.
    """

    count: int
    initial_memory = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", require_count(self.count))

    def allows(self, memory: int, offer: Offer) -> bool:
        return memory < self.count or offer.discount == 0

    def remember(self, memory: int, offer: Offer, outcome: Outcome) -> int:
        return memory + (outcome.sold and offer.discount > 0)
