"""The paper's four policy classes, two with parameters, and the ready-made constraints.

They use the public interface of `upsell_mdp` alone, and it finds them through entry points.
"""

from .coupon_per_product import CouponPerProduct
from .discount_budget import DiscountBudget
from .discount_caps import MaxDiscount, MaxDiscountFraction
from .discount_fractions import DiscountFractions
from .discounted_products import MaxDiscountedProducts
from .discounted_sales import MaxDiscountedSales
from .dpdd import DPDD
from .fs import FS
from .markdown_only import MarkdownOnly
from .price_bounds import MaxPrice, MinPrice
from .price_change_cost import PriceChangeCost
from .price_changes import MaxPriceChanges
from .price_ladder import PriceLadder
from .reference_price import ReferencePrice
from .review_periods import ReviewPeriods
from .sell_through import MinSellThrough
from .spdd import SPDD
from .spsd import SPSD
from .two_prices import TwoPrices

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
