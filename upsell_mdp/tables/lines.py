"""Which lines of an export of orders are paid sales, and to which order each belongs."""

import re

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.tables import shop as tables
from upsell_mdp.tables import vocabulary
from upsell_mdp.tables.headers import cell_text, name_key
from upsell_mdp.tables.prices import less_order_discounts, read_prices
from upsell_mdp.tables.tables import Table

STATUSES = ("status", "payment_status", "item_status")
_NO_DATES = ("0000-00-00", "0000-00-00 00:00:00")  # as MySQL writes a blank
_SHOWN = 8  # unknown statuses in a warning


def paid_lines(
    table: Table, day: Floats, product: Ints, promotional: int, is_charge: Bools
) -> pd.DataFrame:
    """The paid lines, indexed by their places in the table.

    An order is a label on one day, since tills may start their numbers again each morning.
    """
    order, day = _orders(table, day, product)
    key = _one_a_day(order, np.nan_to_num(day))
    quantity = table.numbers("quantity", blanks=True) if "quantity" in table else np.ones(len(day))
    price = less_order_discounts(table, read_prices(table, quantity), quantity, key)
    table.check()
    promoted, kept = product == promotional, np.ones(len(day), dtype=bool)
    is_child, is_off = _is_filled(table, "parent_line"), _called_off(table, key)
    unpaid = promoted & (quantity > 0) & ~(np.abs(price) > 0) & ~is_child & ~is_off
    given_away = np.bincount(key, unpaid)[key] > 0
    kept = tables.leave_out(table, kept, is_charge, "shipping, tax or tips", usual=True)
    kept = tables.leave_out(table, kept, is_child, "parts of another line", usual=True)
    for rows, because in (
        ((order < 0) | (product < 0) | np.isnan(day), "no order, product or date is given"),
        (is_off, "cancelled or failed orders, unpaid ones, or refunds"),
        ((quantity < 0) | (price < 0), "returns, with a negative quantity or price"),
        (~(quantity > 0), "the quantity is 0 or blank"),
        (price == 0, "free items"),
        (np.isnan(price), "no price is given"),
        (given_away, "in orders that got the promotional product without a price"),
    ):
        kept = tables.leave_out(table, kept, rows, because)
    if promoted.any() and is_child[promoted].all():
        raise InputError(
            f"{table.source}: the product is only a part of other lines, as the column "
            f'"{table.heading("parent_line")}" shows. Name the product of those lines.'
        )
    columns = {"day": day, "product": product, "price": price, "quantity": quantity}
    lines = pd.DataFrame({"order": key, **columns, "promoted": promoted}, copy=False)
    return lines if kept.all() else lines[kept]


def _orders(table: Table, day: Floats, product: Ints) -> tuple[Ints, Floats]:
    """Each line's order number or -1, and its day. Some exports give both only on a first line."""
    order, cells = table.codes("order")
    labels = cells if cells.dtype.kind in "iuf" else cells.astype(str).str.strip()
    if not labels.equals(cells) or (labels.dtype.kind not in "iuf" and (labels == "").any()):
        order = np.append(np.where(labels == "", -1, pd.factorize(labels)[0]), -1)[order]
    if (order < 0).all():
        raise InputError(
            f'{table.source}: the column "{table.heading("order")}" is empty. If another one has '
            "the orders' numbers, give --column order=HEADING."
        )
    if not np.isnan(day).any():
        return order, day
    continues = np.isnan(day) & (order < 0)
    if number := int(np.sum(continues & (product >= 0))):
        table.note(f"{count(number, 'line')} without an order or a date belong to the order above.")
        order = order[np.maximum.accumulate(np.arange(len(order)) * ~continues)]
    by_order = pd.Series(day).groupby(order).ffill().groupby(order).bfill()
    return order, by_order.to_numpy()


def _one_a_day(label: Ints, day: Floats) -> Ints:
    """A number for each pair of an order's label and its day."""
    last = np.zeros(label.max() + 2)
    last[label] = day
    return label + 1 if (last[label] == day).all() else pd.factorize(label * 1e6 + day)[0]


def _is_filled(table: Table, name: str) -> Bools:
    """The lines that have a yes, a date or a number in a column, if the table has it."""
    if name not in table:
        return np.zeros(len(table), dtype=bool)
    return table.read(name, _is_mark, False)


def _is_mark(cell: object) -> bool:
    if (meaning := vocabulary.yes_or_no(cell)) is not None:
        return meaning
    key = name_key(cell)
    return key not in _NO_DATES and (
        key in ("x", *vocabulary.UNSOLD) or bool(re.search(r"\d", key))
    )


def _called_off(table: Table, order: Ints) -> Bools:
    """The lines that were cancelled, refunded or not paid. A blank cell takes its order's value."""
    if table.is_declined("status"):
        for name in {*STATUSES, "cancelled"} & {*table}:
            if not table.is_chosen(name):
                table.ignore(name)
    is_off = np.zeros(len(order), dtype=bool)
    for name in (name for name in (*STATUSES, "cancelled") if name in table):
        marked = _is_filled(table, name) if name == "cancelled" else _is_unsold(table, name)
        is_blank = table.read(name, lambda cell: not name_key(cell), False)
        is_off |= marked | (is_blank & (np.bincount(order, marked)[order] > 0))
    return is_off


def _is_unsold(table: Table, name: str) -> Bools:
    """The lines whose status is not that of a sale. An unknown one counts, with a warning."""
    meanings = dict.fromkeys(vocabulary.SOLD, True) | dict.fromkeys(vocabulary.UNSOLD, False)
    if layout := table.layout:
        meanings |= dict.fromkeys(layout.statuses.get("sold", ()), True) | dict.fromkeys(
            layout.statuses.get("unsold", ()), False
        )
    meanings = {_status_key(word): is_sold for word, is_sold in meanings.items()} | {"": True}
    codes, cells = table.codes(name)
    found = [  # "Shipped - Delivered to Buyer" is a kind of "Shipped"
        meanings.get(_status_key(text), meanings.get(_status_key(re.split(r" - | ?[(:]", text)[0])))
        for text in map(cell_text, cells)
    ]
    sizes = np.bincount(codes + 1, minlength=len(cells) + 1)[1:]
    if unknown := [k for k in np.argsort(-sizes, kind="stable") if sizes[k] and found[k] is None]:
        listed = [
            f'"{cell_text(cells[k])[:40]}" ({count(sizes[k], "row")})' for k in unknown[:_SHOWN]
        ]
        table.warn(
            f'these statuses in "{table.heading(name)}" are not known, and count as sales: '
            f"{', '.join(listed)}{', ...' * (len(unknown) > _SHOWN)}. If some were not sold, take "
            "those orders out."
        )
    return np.array([*(each is False for each in found), False])[codes]


def _status_key(status: str) -> str:
    return re.sub(r"^wc-|[-_ ]", "", name_key(status))
