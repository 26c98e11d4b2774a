"""The paper's four policy classes and the ready-made constraints.

They use the public interface of `upsell_mdp` alone, and it finds them through entry points.
"""

from .discount_caps import MaxDiscount, MaxDiscountFraction
from .discounted_sales import MaxDiscountedSales
from .dpdd import DPDD
from .fs import FS
from .markdown_only import MarkdownOnly
from .price_bounds import MaxPrice, MinPrice
from .price_changes import MaxPriceChanges
from .price_ladder import PriceLadder
from .review_periods import ReviewPeriods
from .spdd import SPDD
from .spsd import SPSD

__all__ = [
    "DPDD",
    "FS",
    "SPDD",
    "SPSD",
    "MarkdownOnly",
    "MaxDiscount",
    "MaxDiscountFraction",
    "MaxDiscountedSales",
    "MaxPrice",
    "MaxPriceChanges",
    "MinPrice",
    "PriceLadder",
    "ReviewPeriods",
]
