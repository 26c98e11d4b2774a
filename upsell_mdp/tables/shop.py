"""What the readers of sales and of orders share: columns, dates, prices and products."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.tables import covariates, vocabulary
from upsell_mdp.tables.cells import distinct_cells
from upsell_mdp.tables.headers import Columns, cell_text, choices, name_key, places_of
from upsell_mdp.tables.tables import Source, Table

SYNONYMS = {
    "date": vocabulary.DATE,
    "product": [*vocabulary.PRODUCT, "lineitem name", "product title"],
    "price": [
        *vocabulary.PRICE,
        *("lineitem price", "product price", "sell price", "average price", "avg price"),
    ],
    "amount": [
        *("net sales", "net amount", "line total", "line amount", "sales value", "sales amount"),
        *("revenue", "gross sales"),
    ],
    "discount": ["lineitem discount", "discounts", "discount amount", "discount %", "markdown"],
    "store": [
        *("store name", "store id", "store no", "store num", "store number", "store code"),
        *("shop", "shop name"),
        *("shop id", "branch", "outlet", "retailer", "location", "location name", "filiale"),
    ],
}
UNITS = (
    *vocabulary.QUANTITY,
    *("sold", "units sold", "qty sold", "quantity sold", "items sold", "net items sold"),
    *("unit sales", "sales units", "sales qty", "sales quantity", "net quantity", "order quantity"),
    *("qty ordered", "quantity ordered", "units ordered", "quantity purchased", "item quantity"),
    "lineitem quantity",
)
ADVICE = {
    "date": 'Plain numbers go under "day" or "week".',
    "price": "For the total of a row, give --column amount=HEADING.",
}
OTHER_NAMES = ("description", "item description", "product description", "title", "lineitem sku")
_KINDS = ("brand", "variant", "model", "style", "category", "upc", "ean", "gtin", "barcode", "asin")
BUSY = 10  # orders or offers a day, at which a day without any is no matter of chance
NOTABLE = 0.1  # of the rows: beyond this, a rule that touches them gets a warning


@dataclass(frozen=True)
class Request:
    """How a user wants a table read.

    Attributes:
        promotional: The promotional product's name, if it was given.
        regular: The regular products that must stay apart.
        columns: The user's own headings, by column.
        date_order: As for `read_dates`.
        options: As for `read_table`.
        under_way: The table is of a season that has begun. The product is then on sale from the
            first row to the last, and no products but `regular` stay apart. Stores are added up.
        controls: The headings of the columns that shift demand, such as features or holidays.
        store: The store to price for, if not all of them together.
        time_zone: The shop's time zone, if the table's times may be in another.
    """

    promotional: str | None = None
    regular: Sequence[str] = ()
    columns: Mapping[str, str | None] = field(default_factory=dict)
    date_order: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    under_way: bool = False
    controls: Sequence[str] = ()
    store: str | None = None
    time_zone: Any = None

    def table(self, source: Source, columns: Columns, label: str) -> Table:
        """The table in `source`, under the user's headings."""
        (chosen,) = choices(self.columns, [*columns.numeric, *columns.text])
        sought = {"product": name_key(self.promotional).__eq__} if self.promotional else {}
        sought |= {"store": name_key(self.store).__eq__} if self.store else {}
        columns = replace(columns, chosen=chosen, sought=sought)
        return covariates.read_with_controls(
            source, columns, self.controls, label=label, **self.options
        )


def preferred(table: Table, names: Sequence[str]) -> str:
    """The one of some columns that the user chose, or else the first that the table has."""
    if not (present := [name for name in names if name in table]):
        raise table.absence(names[0])
    return next(filter(table.is_chosen, present), present[0])


def read_products(table: Table, name: str = "product") -> tuple[Ints, list[str]]:
    """Each row's product number, or -1 for a blank, and the names. Case does not matter."""
    codes, cells = table.codes(name)
    names = pd.Series([cell_text(cell) or None for cell in cells], dtype=object)
    numbers = pd.factorize(names.map(name_key, "ignore"))[0]
    sizes = np.bincount(codes + 1, minlength=len(names) + 1)[1:]
    usual = names.iloc[np.argsort(-sizes, kind="stable")].dropna()
    return np.append(numbers, -1)[codes], usual.groupby(numbers[usual.index]).first().tolist()


def find_product(table: Table, names: Sequence[str], wanted: str | None) -> int:
    """The number of the product `wanted`, which may be left unnamed if it is the only one."""
    keys = {name_key(name): number for number, name in enumerate(names)}
    if (key := name_key(wanted)) in keys or (wanted is None and len(names) == 1):
        return keys.get(key, 0)
    coded = [n for each, n in keys.items() if each[:1] == "[" and key in each[1:].split("] ", 1)]
    if len(coded) == 1:  # "[MUG-01] Mug" goes by its code or its name
        return coded[0]
    close = [*get_close_matches(key, keys, 3), *(each for each in keys if key and key in each)]
    shown = [names[keys[each]] for each in dict.fromkeys(close)] or names
    listed = ", ".join(f'"{name}"' for name in shown[:6]) + ", ..." * (len(shown) > 6)
    if not names:
        raise InputError(f'{table.source}: the column "{table.heading("product")}" is empty.')
    if wanted is None:
        raise InputError(f"{table.source}: name the product to price with --promotional: {listed}")
    if holder := _holder(table, key):
        raise InputError(
            f'{table.source}: "{wanted}" is not in the column "{table.heading("product")}", but in '
            f'"{holder}". To read products from there, give --column "product={holder}".'
        )
    elsewhere = "If the name is in another column, give --column product=HEADING."
    hint = f"Did you mean {listed}?" if close else f"It has {listed}\n{elsewhere}"
    raise InputError(f'{table.source}: has no product "{wanted}". {hint}')


def _holder(table: Table, key: str) -> str | None:
    """The heading of an unread column of text that has the name `key`."""
    texts = ((heading, cells) for heading, cells in table.unread() if cells.dtype.kind == "O")
    return next((h for h, cells in texts if key in map(name_key, distinct_cells(cells)[1])), None)


def check_one_product(table: Table, keys: Floats, wanted: str | None) -> None:
    """Check a table without a column of products for an unread one, which would mix several.

    Args:
        table: The table.
        keys: Each row's store and day, as one number.
        wanted: The name that the user gave to the product.
    """
    if table.is_declined("product"):
        return
    repeats, is_doubtful = pd.Index(keys).has_duplicates, False
    for heading, cells in table.unread():
        says_so = bool(places_of([*OTHER_NAMES, *_KINDS], [heading]))
        if not (says_so or (repeats and cells.dtype.kind == "O")):
            continue
        names = [text for text in map(cell_text, distinct_cells(cells)[1][:1000]) if text]
        close = get_close_matches(name_key(wanted), map(name_key, names), 1, 0.75)
        is_doubtful |= len(names) > 1
        if repeats and len(names) > 1 and (says_so or close):
            example = next((name for name in names if name_key(name) in close), names[0])
            raise InputError(
                f'{table.source}: has several rows for a date, and "{heading}" seems to name their '
                f'products. For one of them, give --column "product={heading}" --promotional '
                f'"{example}". To add them all up, give --column product='
            )
    if wanted and (repeats or is_doubtful):
        table.warn(f'no column has "{wanted}", so every row counts as a sale of it.')


def read_stores(table: Table, wanted: str | None) -> tuple[Ints, list[str], int | None]:
    """Each row's store number, the names, and the number of the store `wanted`, if any.

    Rows without a store count as one more, whose name is empty.
    """
    if "store" not in table:
        if wanted is not None:
            raise table.absence("store")
        return np.zeros(len(table), dtype=int), [""], None
    store, names = read_products(table, "store")
    keys = list(map(name_key, names))
    if wanted is not None and name_key(wanted) not in keys:
        key = name_key(wanted)
        close = dict.fromkeys(
            [*get_close_matches(key, keys), *(k for k in keys if key and key in k)]
        )
        listed = " or ".join(f'"{names[keys.index(each)]}"' for each in [*close][:3])
        hint = f"Did you mean {listed}?" if close else suggestion(wanted, names)
        raise InputError(f'{table.source}: has no store "{wanted}". {hint}')
    chosen = None if wanted is None else keys.index(name_key(wanted))
    return np.where(store < 0, len(names), store), [*names, ""], chosen


def leave_out(table: Table, kept: Bools, rows: Bools, because: str, usual: bool = False) -> Bools:
    """`kept` without `rows`. The account counts them, and a warning too if they are many."""
    if number := int(np.sum(kept & rows)):
        text = f"{count(number, 'row')} left out: {because}."
        table.note(text)
        if not usual and number > NOTABLE * kept.sum():
            table.warn(text)
    return kept & ~rows
