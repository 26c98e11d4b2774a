"""Constraints that hold on average over seasons, and so have a shadow price."""

from dataclasses import dataclass

from upsell_mdp import ExpectationConstraint, Offer, Outcome

from ._settings import require_amount


@dataclass(frozen=True)
class MinSellThrough(ExpectationConstraint):
    """The expected units sold are at least this share of the stock.

    Attributes:
        share: From 0 to 1.

    Raises:
        InputError: If it is not such a number.
    """

    share: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "share", require_amount(self.share, most=1))

    def measure(self, offer: Offer, outcome: Outcome) -> float:
        return float(outcome.sold)

    def least(self, stock: int) -> float:
        return self.share * stock

    def describe(self, total: float, stock: int) -> str:
        return f"a sell-through of {total / max(stock, 1):.6g}"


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
