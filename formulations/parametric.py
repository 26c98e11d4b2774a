"""Formulations with `parameters`, which are chosen once for the season by an outer search."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from math import isclose
from operator import and_
from typing import Any

import numpy as np

from upsell_mdp import (
    Constraint,
    Formulation,
    InfeasibleError,
    Limits,
    Market,
    Offer,
    Problem,
    Range,
)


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
        limits, prices = _limits_of(problem), _announced_prices(problem)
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


@dataclass(frozen=True)
class PricePlan(Constraint):
    """The price is `opening` before `period`, and `second` from then on."""

    opening: float
    second: float
    period: int

    @property
    def limits(self) -> Limits:
        return Limits(announced=(self.opening, self.second))

    def allows(self, memory: None, offer: Offer) -> bool:
        return offer.price == (self.opening if offer.period < self.period else self.second)


class TwoPrices(Formulation):
    """An opening price, and a second that is no higher from a period chosen in advance.

    Discounts stay dynamic. The parameters are `opening`, `second` and the second price's first
    `period`. In a season in days without reviews, that is the first period of a day. On a
    ladder every plan is tried; without one, all three are searched.
    """

    name = "two-prices"

    def parameters(self, problem: Problem) -> dict[str, Any]:
        step = problem.periods // problem.days if problem.days and not problem.review_days else 1
        starts = range(1 + step, problem.periods + 1, step) or range(1, 2)
        prices = _announced_prices(problem)
        periods = Range(starts[0], starts[-1], step) if isinstance(prices, Range) else starts
        return {"opening": prices, "second": prices, "period": periods}

    def fix(self, problem: Problem, **values: Any) -> Problem:
        if values["second"] > values["opening"]:
            raise InfeasibleError("The second price is above the opening one.")
        return problem.constrained(PricePlan(**values))


def _limits_of(problem: Problem) -> Limits:
    """The limits of all the problem's constraints together."""
    return reduce(and_, (each.limits for each in problem.constraints), Limits())


def _announced_prices(problem: Problem) -> Sequence[float] | Range:
    """The rungs of the ladder. Without one, up to a price that 1 shopper in 1,000 ever accepts."""
    limits, market = _limits_of(problem), Market.of(problem)
    if limits.ladder is not None:
        if not (rungs := [price for price in limits.ladder if limits.admit(price, price)]):
            raise InfeasibleError("The limits on prices leave no rung of the ladder.")
        return rungs
    prices, best = np.geomspace(1e-9, 1e15, 1200), market.valuation_factors.argmax()
    accepted = market.acceptance(prices[:, None], interval=best).max(axis=1)
    top = min(prices[np.argmax(accepted <= 1e-3 * accepted[0])], limits.max_price)
    return Range(limits.min_price, max(top, limits.min_price))
