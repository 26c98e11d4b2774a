from dataclasses import dataclass

from upsell_mdp import Constraint, Offer, Outcome

from ._settings import require_count

Memory = tuple[float, int] | None


@dataclass(frozen=True)
class MaxPriceChanges(Constraint):
    """The announced price changes at most so often. The opening price is free.

    The memory is the last announced price and the number of changes so far.

    Attributes:
        count: The number of changes in the season.

    Raises:
        InputError: If it is not a whole number of at least 0.
    """

    count: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", require_count(self.count))

    def allows(self, memory: Memory, offer: Offer) -> bool:
        return memory is None or memory[1] < self.count or offer.price == memory[0]

    def remember(self, memory: Memory, offer: Offer, outcome: Outcome) -> Memory:
        price, changes = memory or (offer.price, 0)
        return offer.price, changes + (offer.price != price)
