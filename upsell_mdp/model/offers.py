"""Filling in the `Offer` that a constraint is shown."""

import math
from collections.abc import Mapping
from typing import Any

from upsell_mdp.model.market import Market


def offer_fields(
    market: Market,
    periods_left: int,
    stock: int,
    regular_stock: Mapping[str, int],
    audience: int,
    price: float,
    net_price: float,
) -> dict[str, Any]:
    """The fields of the `Offer` to one audience."""
    elapsed, per_day = market.periods - periods_left, market.season.periods_per_day
    # Rounded, so that 0.8 - 0.5 passes a rule that reads `discount <= 0.3`.
    digits = 13 - math.ceil(math.log10(price)) if price else 0
    return {
        "price": price,
        "discount": round(price - net_price, digits),
        "net_price": net_price,
        "product": market.products[audience - 1] if audience else None,
        "period": elapsed + 1,
        "periods_left": periods_left,
        "day": elapsed // per_day + 1 if per_day else None,
        "days_left": periods_left / per_day if per_day else None,
        "stock": stock,
        "regular_stock": regular_stock,
    }
