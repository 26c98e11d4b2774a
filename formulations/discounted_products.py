from dataclasses import dataclass

from upsell_mdp import Constraint, Decision, Offer

from ._settings import require_count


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
