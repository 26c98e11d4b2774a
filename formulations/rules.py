"""Rules that are asked about each offer. Most have a memory, which becomes part of the state."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from upsell_mdp import Constraint, Decision, Demand, InputError, Offer, Outcome

from ._settings import require_amount, require_count


@dataclass(frozen=True)
class MarkdownOnly(Constraint):
    """The announced price never rises.

    The memory is the last announced price.
    """

    initial_memory = math.inf

    def allows(self, memory: float, offer: Offer) -> bool:
        return offer.price <= memory

    def remember(self, memory: float, offer: Offer, outcome: Outcome) -> float:
        return offer.price


_PriceAndChanges = tuple[float, int] | None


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

    def allows(self, memory: _PriceAndChanges, offer: Offer) -> bool:
        return memory is None or memory[1] < self.count or offer.price == memory[0]

    def remember(
        self, memory: _PriceAndChanges, offer: Offer, outcome: Outcome
    ) -> _PriceAndChanges:
        price, changes = memory or (offer.price, 0)
        return offer.price, changes + (offer.price != price)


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


@dataclass(frozen=True)
class MaxDiscountedProducts(Constraint):
    """At most so many products' offers carry a discount at one time.

    Attributes:
        count: The number of regular products.

    Raises:
        InputError: If it is not a whole number of at least 0.
    """

    count: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", require_count(self.count))

    def allows_decision(self, memory: None, offer: Offer, decision: Decision) -> bool:
        return sum(map(bool, decision.discounts.values())) <= self.count
