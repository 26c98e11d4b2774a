"""Offer logs and surveys, once they are matched to a template's products.

Products go by number: 0 is the promotional product, and k the k-th regular product.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints


class Audience(NamedTuple):
    """The people who were offered `product` after buying `after`, which is 0 for nothing."""

    product: int
    after: int


class Offers(NamedTuple):
    """The offers made to one audience."""

    price: Floats
    bought: Bools
    people: Floats
    bin: Ints | None = None
    """Once they are condensed, the price bin of each row."""


@dataclass(frozen=True)
class Observations:
    """Everything that a fit learns from."""

    offers: dict[Audience, Offers]
    answers: dict[int, Floats]
    """By product, each surveyed person's reservation price, or NaN."""

    def prices(self, product: int) -> Floats:
        """The prices at which `product` was offered or valued."""
        offered = [each.price for key, each in self.offers.items() if key.product == product]
        prices = np.concatenate([*offered, self.answers.get(product, [])])
        return prices[~np.isnan(prices)]

    def weights(self, product: int) -> Floats:
        """How many people each of those `prices` stands for."""
        offered = [each.people for key, each in self.offers.items() if key.product == product]
        answers = self.answers.get(product, np.empty(0))
        return np.concatenate([*offered, np.ones(np.isfinite(answers).sum())])

    def outcomes(self, product: int) -> set[bool]:
        """Which of purchases (True) and refusals (False) the log has for `product`."""
        logged = (each.bought for key, each in self.offers.items() if key.product == product)
        return {bool(outcome) for bought in logged for outcome in (bought.any(), bought.all())}

    def surveyed_with(self, product: int) -> bool:
        """Whether somebody valued both `product` and the promotional product."""
        if not {0, product} <= self.answers.keys():
            return False
        return bool(np.isfinite(self.answers[0] + self.answers[product]).any())

    def links(self, product: int) -> bool:
        """Whether anything ties the regular `product` to the promotional one."""
        return Audience(0, product) in self.offers or self.surveyed_with(product)
