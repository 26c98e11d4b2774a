"""The price of one unit in each row of a table, after discounts and apart from bulk rates."""

import re

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.tables.offer_log import discounted, rough_sizes
from upsell_mdp.tables.shop import NOTABLE, preferred
from upsell_mdp.tables.tables import Table

_NET = re.compile(r"(?i)net|paid|final")
_CHEAPER = 0.99  # of a price: less than this is more than rounding
_EXCESS = 0.25  # how much more often than small lines the large ones must be cheaper


def read_prices(table: Table, quantity: Floats) -> Floats:
    """Each row's price for one unit, from the price or else from the row's amount, or NaN."""
    name = preferred(table, ["price", "amount"])
    if (other := "amount" if name == "price" else "price") in table:
        table.ignore(other)
    values, units = table.numbers(name, blanks=True), np.abs(quantity)
    if table.is_chosen("discount") or (table.is_in_layout("discount") and _is_gross(table)):
        if table.is_in_layout("order_discount", table.heading("discount")):
            raise InputError(
                f'{table.source}: "{table.heading("discount")}" is the discount of a whole order. '
                "Leave out --column discount, and it is shared over the order's lines."
            )
        by_line = name == "price" and _is_by_line(table, values, units)
        scale = np.where(units > 0, units, 1) if by_line else 1
        is_paid = (values != 0) & ~(units == 0) if table.layout else True
        net = discounted(table, np.where(is_paid, np.abs(values) * scale, np.nan)) / scale
        values = np.where(is_paid, np.sign(values) * net.round(6), values)
        if by_line:
            table.note("That discount is for the whole row, and is divided by the quantity.")
    elif "discount" in table:
        _ask_about(table, "discount")
    if name == "price":
        return values
    table.note(f'The price is "{table.heading(name)}" divided by the quantity.')
    return np.round(values / np.where(units == 0, np.nan, units), 6)


def _ask_about(table: Table, discount: str) -> None:
    """Ignore a column of discounts, with a warning if the price may be before them."""
    paid, heading = table.heading(preferred(table, ["price", "amount"])), table.heading(discount)
    in_doubt = rough_sizes(table, discount).any() and not _NET.search(paid)
    reason = (
        f'"{paid}" is taken to be what was paid. If it is before the discount, give '
        f'--column "{discount}={heading}". If not, --column {discount}= ends this warning.'
    )
    table.ignore(discount, reason if in_doubt and not table.is_declined("discount") else "")


def _is_gross(table: Table) -> bool:
    """Whether the price is the platform's own, which comes before the discounts that it lists."""
    return any(map(table.is_in_layout, ("price", "amount"))) and not table.is_declined("discount")


def _is_by_line(table: Table, price: Floats, units: Floats) -> bool:
    """Whether a discount in money is for a whole row. The right reading leaves fewer prices."""
    if "%" in table.heading("discount") or "%" in "".join(map(str, table.distinct("discount"))):
        return False
    if table.is_in_layout("discount"):
        return True
    sizes, rows = rough_sizes(table, "discount"), (units > 0) & (price > 0)
    by_unit, by_line = ((price - sizes / each)[rows] for each in (1, np.where(rows, units, 1)))
    if (by_unit < 0).any():
        return bool((by_line >= 0).all())
    return len(np.unique(by_line.round(2))) < len(np.unique(by_unit.round(2)))


def less_order_discounts(table: Table, price: Floats, quantity: Floats, order: Ints) -> Floats:
    """The prices after each order's own discount, which its lines share in proportion to value.

    The order's figure may stand on one of its lines or on all, and includes the lines' discounts.
    """
    if "order_discount" not in table:
        return price
    if not (table.is_chosen("order_discount") or _is_gross(table)):
        _ask_about(table, "order_discount")
        return price
    value = np.nan_to_num(price * quantity).clip(0)
    whole = np.zeros(order.max() + 1)
    np.fmax.at(whole, order, np.abs(table.numbers("order_discount", blanks=True)))
    if "discount" in table:
        whole -= np.bincount(order, rough_sizes(table, "discount"))
    share = (whole.round(6).clip(0) / np.maximum(np.bincount(order, value), 1e-12)).clip(0, 1)
    if number := int(np.count_nonzero(share)):
        heading = table.heading("order_discount")
        text = f'"{heading}" of {count(number, "order")} is shared over their lines, by value.'
        table.note(text)
        if np.mean(share[order] > 0) > NOTABLE:
            table.warn(
                f"{text} If it was for some products only, their prices come out too high. "
                "To be exact, give each line its own discount."
            )
    return np.round(price * (1 - share[order]), 6)


def without_bulk_rates(table: Table, sales: pd.DataFrame) -> pd.DataFrame:
    """The `sales`, where lines that are cheaper for their quantity have their day's list price.

    Otherwise a day with large orders would pass for a price cut that raised demand.
    """
    quantity, day, price = (sales[name] for name in ("quantity", "day", "price"))
    if (bulk_from := _bulk_quantity(sales)) is None:
        return sales
    is_bulk = quantity >= bulk_from
    listed = day.map(_medians(price[~is_bulk], day))
    # A day with only bulk lines gets the list price that lies nearest to theirs, less their rate.
    rates = (price / listed)[is_bulk].groupby(quantity).median().ffill().bfill()
    guessed, known = (price / quantity.map(rates))[listed.isna()], np.unique(listed.dropna())
    listed[listed.isna()] = known[np.searchsorted((known[1:] + known[:-1]) / 2, guessed)]
    table.warn(
        f"the price follows the quantity: {count(int(is_bulk.sum()), 'line')} of {bulk_from:g} or "
        f"more units paid about {1 - (price / listed)[is_bulk].median():.0%} less than smaller "
        "ones that day. That is not a change of price, so they count at the smaller lines' price."
    )
    return sales.assign(price=price.where(~is_bulk, listed))


def _bulk_quantity(sales: pd.DataFrame) -> float | None:
    """The quantity from which lines are cheaper than their day's smallest, if that is no chance."""
    quantity, day, price = (sales[name] for name in ("quantity", "day", "price"))
    if quantity.min() == quantity.max():
        return None
    is_small = quantity == quantity.groupby(day).transform("min")
    is_cheaper = price < _CHEAPER * day.map(_medians(price[is_small], day))
    excess = is_cheaper[~is_small] - is_cheaper[is_small].mean() - _EXCESS
    tails = excess.groupby(quantity).agg(["sum", "size"])[::-1].cumsum()
    if tails.empty:
        return None
    total, lines = tails.loc[best := tails["sum"].idxmax()]
    return float(best) if lines >= 3 and total > np.sqrt(lines) else None  # two standard errors


def _medians(price: pd.Series, day: pd.Series) -> pd.Series:
    return price.groupby(day).quantile(0.5, interpolation="higher")
