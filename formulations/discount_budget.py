from dataclasses import dataclass

from upsell_mdp import ExpectationConstraint, Offer, Outcome

from ._settings import require_amount


@dataclass(frozen=True)
class DiscountBudget(ExpectationConstraint):
    """The discounts on accepted offers add up to at most this much, in expectation.

    Attributes:
        amount: The money for the season.

    Raises:
        InputError: If it is negative or not a finite number.
    """

    amount: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "amount", require_amount(self.amount))

    def measure(self, offer: Offer, outcome: Outcome) -> float:
        return -offer.discount * outcome.sold

    def least(self, stock: int) -> float:
        return -self.amount

    def describe(self, total: float, stock: int) -> str:
        return f"expected discounts of {abs(total):.6g}"
