from collections.abc import Mapping
from dataclasses import dataclass
from math import isclose
from typing import Any

from upsell_mdp import Constraint, Formulation, InfeasibleError, Limits, Offer, Problem, Range

from ._settings import announced_prices, limits_of


@dataclass(frozen=True)
class Coupons(Constraint):
    """One announced price, and for each regular product one amount off."""

    price: float
    discounts: Mapping[str, float]

    @property
    def limits(self) -> Limits:
        return Limits(announced=[self.price], discounts=[0, *self.discounts.values()])

    def allows(self, memory: None, offer: Offer) -> bool:
        wanted = 0 if offer.product is None else self.discounts[offer.product]
        return isclose(offer.discount, wanted, abs_tol=1e-9 * offer.price)


class CouponPerProduct(Formulation):
    """One price, and one discount for each regular product, all season.

    The parameters are `price` and, for each product, `net_price_PRODUCT` from the ladder. Under
    `discount_fractions`, or without a ladder, each product has a `share_PRODUCT` instead.
    """

    name = "coupon-per-product"

    def parameters(self, problem: Problem) -> dict[str, Any]:
        limits, prices = limits_of(problem), announced_prices(problem)
        values: Any
        if limits.discounts is not None:
            kind, values = "discount", limits.discounts
        elif limits.discount_fractions is not None or limits.ladder is None:
            kind, values = (
                "share",
                limits.discount_fractions or Range(0, limits.max_discount_fraction),
            )
        else:
            kind, values = "net_price", prices
        return {"price": prices, **{f"{kind}_{each.name}": values for each in problem.regular}}

    def fix(self, problem: Problem, **values: Any) -> Problem:
        price, discounts = values["price"], {}
        for name in (each.name for each in problem.regular):
            by_share = values.get(f"share_{name}", 0) * price
            by_rung = price - values.get(f"net_price_{name}", price)
            discounts[name] = values.get(f"discount_{name}", by_share + by_rung)
        if min(discounts.values(), default=0) < 0:
            raise InfeasibleError("An upsell price is above the announced one.")
        return problem.constrained(Coupons(price, discounts))
