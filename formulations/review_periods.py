from collections.abc import Collection, Iterable
from dataclasses import dataclass

from upsell_mdp import Constraint, InputError, Offer, Outcome

from ._settings import require_count


@dataclass(frozen=True)
class ReviewPeriods(Constraint):
    """The announced price may change only in these periods, counted from 1.

    In a season stated in days, they are days, and the review is at the start of each.
    The memory is the last announced price.

    Attributes:
        periods: The periods, or days, of the reviews. The opening price needs none.

    Raises:
        InputError: If they are not a list of whole numbers of at least 1.
    """

    periods: Collection[int]

    def __post_init__(self) -> None:
        if not isinstance(self.periods, Iterable) or getattr(self.periods, "ndim", 1) != 1:
            raise InputError(f"needs a list of periods, such as [8, 15], not {self.periods!r}.")
        periods = tuple(require_count(period, least=1) for period in self.periods)
        object.__setattr__(self, "periods", periods)

    def allows(self, memory: float | None, offer: Offer) -> bool:
        if memory is None or offer.price == memory:
            return True
        if offer.days_left is None:
            return offer.period in self.periods
        return offer.days_left % 1 == 0 and offer.day in self.periods

    def remember(self, memory: float | None, offer: Offer, outcome: Outcome) -> float:
        return offer.price
