"""The stores in a table of order lines, and the days on which each had the product on sale."""

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Bools, Ints
from upsell_mdp.tables import shop as tables
from upsell_mdp.tables.tables import Table

STRIDE = 7_000_000
"""A store's day has the key `store * STRIDE + day`. The stride is whole weeks, beyond any date."""
_FEWEST_DAYS = 4  # with a sale, for a store to have a level of its own
_SMALL = "other stores"


def store_of(keys: Ints) -> Ints:
    """The store in each of the `keys`."""
    return np.round(keys / STRIDE).astype(int)


def by_store(
    table: Table, lines: pd.DataFrame, request: tables.Request, span: int
) -> tuple[pd.DataFrame, tuple[str, ...], int | None]:
    """The lines, with a "store" if several stay apart, the stores' names, and the chosen one.

    A store's price is known only on the days when it sold the product. So the stores that did on
    fewer than half of their days count as one, and a chosen store among them is fitted alone.
    """
    if "store" not in table and request.store is None:
        return lines, ("",), None
    store, names, chosen = tables.read_stores(table, request.store)
    order, store = _one_store_an_order(
        lines["order"].to_numpy(), store[lines.index], len(names) - 1
    )
    lines = lines.assign(order=order)
    selling = lines["day"].where(lines["promoted"]).groupby(store).nunique()
    days = lines["day"].groupby(store)
    needed = np.maximum((days.max() - days.min() + span) / span / 2, _FEWEST_DAYS)
    apart = selling.index[(selling >= needed) & (not request.under_way)]
    if chosen is not None and chosen not in apart:
        return _without(table, lines, store != chosen, "of other stores"), ("",), None
    if apart.empty or len(selling) == 1:
        return lines, ("",), None
    stores, places = tuple(names[each] for each in apart), np.full(len(names), len(apart))
    places[apart] = np.arange(len(apart))
    if small := int((selling > 0).sum()) - len(apart):
        table.note(f'"{_SMALL}" stands for {count(small, "store")} with sales on few days.')
        stores += (_SMALL,)
    unsold = np.isin(store, selling.index[selling == 0])
    lines = lines.assign(store=places[store])
    lines = _without(table, lines, unsold, "of stores that never sold the product")
    return lines, stores, None if chosen is None else int(places[chosen])


def _one_store_an_order(order: Ints, store: Ints, blank: int) -> tuple[Ints, Ints]:
    """Each line's order and store.

    Exports may name the store on one line of an order only, or a warehouse on each. But stores may
    also use the same order numbers. So lines with one number part only if they also stand apart.
    """
    named = np.full(order.max() + 1, blank)
    np.minimum.at(named, order, store)
    starts = np.append(True, order[1:] != order[:-1])
    store = np.where(store == blank, named[order], store)[starts][starts.cumsum() - 1]
    if (store == named[order]).all():
        return order, store
    return pd.factorize(order * (blank + 1) + store)[0], store


def while_on_sale(table: Table, lines: pd.DataFrame, name: str) -> pd.DataFrame:
    """The lines from each store's first sale of the promotional product to its last."""
    day, sold = lines["day"].to_numpy(), lines["promoted"].to_numpy()
    first, last = day[sold].min(), day[sold].max()
    if "store" in lines:
        selling = lines["day"].where(sold).groupby(lines["store"])
        first, last = (selling.transform(end).to_numpy() for end in ("min", "max"))
    because = f'from before the first sale of "{name}", or after the last'
    return _without(table, lines, ~((first <= day) & (day <= last)), because)


def open_days(table: Table, orders: pd.Series, span: int) -> list[Ints]:
    """Each store's days, given the `orders` by key. A busy store without any order was shut."""
    found, shut = [], 0
    for _, own in orders.groupby(store_of(orders.index.to_numpy())):
        days = np.arange(own.index[0], own.index[-1] + 1, span)
        if own.sum() > tables.BUSY * len(days):
            shut, days = shut + len(days) - len(own), own.index.to_numpy()
        found.append(days)
    if shut:
        table.note(f"{count(shut, 'day')} without any order left out: the shop seems shut.")
    return found


def _without(table: Table, lines: pd.DataFrame, rows: Bools, because: str) -> pd.DataFrame:
    if not rows.any():
        return lines
    return lines[tables.leave_out(table, np.ones_like(rows), rows, because, usual=True)]
