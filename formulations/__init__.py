"""The paper's four policy classes, two with parameters, and the ready-made constraints.

They use the public interface of `upsell_mdp` alone, and it finds them through entry points.
"""

from .expectations import DiscountBudget, MinSellThrough
from .limits import (
    DiscountFractions,
    MaxDiscount,
    MaxDiscountFraction,
    MaxPrice,
    MinPrice,
    PriceLadder,
)
from .paper import DPDD, FS, SPDD, SPSD
from .parametric import CouponPerProduct, TwoPrices
from .rules import (
    MarkdownOnly,
    MaxDiscountedProducts,
    MaxDiscountedSales,
    MaxPriceChanges,
    PriceChangeCost,
    ReferencePrice,
    ReviewPeriods,
)

__all__ = [
    "DPDD",
    "FS",
    "SPDD",
    "SPSD",
    "CouponPerProduct",
    "DiscountBudget",
    "DiscountFractions",
    "MarkdownOnly",
    "MaxDiscount",
    "MaxDiscountFraction",
    "MaxDiscountedProducts",
    "MaxDiscountedSales",
    "MaxPrice",
    "MaxPriceChanges",
    "MinPrice",
    "MinSellThrough",
    "PriceChangeCost",
    "PriceLadder",
    "ReferencePrice",
    "ReviewPeriods",
    "TwoPrices",
]
