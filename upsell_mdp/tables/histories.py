"""A shop's history: what it sold of each product, to whom, when and at what price.

Tables of sales, order lines and offer logs all become one `History`. This file has that form, the
user's `Request`, and the steps that the three readers share: finding the products, stores,
currency and controls in a table. In their DataFrames, a product's number is its "item".
"""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.tables import vocabulary
from upsell_mdp.tables.cells import MISSING, ROUNDED, is_flag, read_numeral
from upsell_mdp.tables.dates import EXCEL
from upsell_mdp.tables.headers import Columns, choices, name_key, quoted
from upsell_mdp.tables.tables import Source, Table, read_table

POOL = "other products"
"""The name under which regular products with few orders count as one."""

_ESSENTIAL = ("price", "units", "quantity", "date", "order", "product")
_BY_ROW = ("product", "store", "day", "audience", "units", "price", "shelf", "offers", "sold_out")


@dataclass(frozen=True, eq=False)
class History:
    """Sales, with a row for each product, store, period and audience, in that order.

    Audience 0 is the direct shoppers, who have a row in every period in which the product was on
    sale. Audience k is the buyers of `regular[k - 1]`, who have one where they had an offer. In an
    offer log, an audience has a row for each price. The arrays are not to be written to.

    Attributes:
        product: Each row's place among `products`.
        store: Its place among `stores`.
        day: The first day of its period: a date's ordinal, or the table's own number.
        audience: Its audience.
        units: The units that the audience bought.
        price: The price that it paid, or would have paid.
        shelf: The price for direct shoppers. In a table of sales, that is the price as it is given.
        offers: How many were offered the product, in units if each had bought. It is NaN for
            direct shoppers whom nobody counted.
        sold_out: Whether stock ran out, so that demand was at least `units`.
        products: The promotional products, in the order of the request. One may have no rows.
        last_price: By product, the last price charged before any coupon on the order, or NaN.
        last_stock: By product, the last stock given, before or after that period's sales, or NaN.
        partial_units: By product, the units sold in a last period that is left out as not whole.
        span: The days in a period, or 0 if the table does not say when anything happened.
        is_dated: Whether `day` counts in the calendar.
        extent: The table's first day, and the first day of its last whole period.
        regular: The regular products.
        regular_prices: Their usual prices.
        from_baskets: Whether the offers to buyers were inferred from their orders.
        stores: The stores' names.
        chosen_store: The place of the store to price for, or None for all of them together.
        controls: By heading, each row's value of a column that shifts demand.
        ignored: The same for the columns that could have been controls, and were not named.
    """

    product: Ints
    store: Ints
    day: Ints
    audience: Ints
    units: Floats
    price: Floats
    shelf: Floats
    offers: Floats
    sold_out: Bools
    _: KW_ONLY
    products: tuple[str, ...]
    last_price: Floats
    last_stock: Floats
    partial_units: Floats
    span: int = 1
    is_dated: bool = False
    extent: tuple[int, int] = (0, 0)
    regular: tuple[str, ...] = ()
    regular_prices: tuple[float, ...] = ()
    from_baskets: bool = False
    stores: tuple[str, ...] = ("",)
    chosen_store: int | None = None
    controls: Mapping[str, Floats] = field(default_factory=dict)
    ignored: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: pd.DataFrame, products: Sequence[str], **facts: Any) -> "History":
        """The history with these `rows`. Facts by product are Series, in which some may lack."""
        usual = {"audience": 0, "shelf": rows.price, "offers": np.nan, "sold_out": False}
        rows = pd.DataFrame({**usual, **rows, "product": rows.item}, copy=False)
        if "last_price" not in facts:
            facts["last_price"] = latest(rows).groupby("item").shelf.median()
        for name, lacking in ("last_price", np.nan), ("last_stock", np.nan), ("partial_units", 0.0):
            known = pd.Series(facts.get(name), dtype=float)
            facts[name] = known.reindex(range(len(products)), fill_value=lacking).to_numpy()
        columns = (rows[name].to_numpy() for name in _BY_ROW)
        return cls(*columns, products=tuple(products), **facts)

    def rows(self, kept: Bools | Ints) -> "History":
        """The history of some rows."""
        controls, ignored = (
            {name: values[kept] for name, values in each.items()}
            for each in (self.controls, self.ignored)
        )
        columns = {name: getattr(self, name)[kept] for name in _BY_ROW}
        return replace(self, **columns, controls=controls, ignored=ignored)

    def labels(self, days: Ints) -> np.ndarray:
        """`days` as dates, or as the table's own numbers."""
        return np.datetime64("0000-12-31") + days if self.is_dated else days

    def check_start(self, start: int) -> None:
        """Raise `InputError` unless the season's first day is in the table's own terms."""
        if self.span and self.is_dated != (start >= EXCEL):
            kind = "date" if self.is_dated else "number"
            raise InputError(f"start must be a {kind}, as in the table.")


def latest(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows of each product's last day."""
    return rows[rows.day == largest(rows.item, rows.day)[rows.item]]


def sums(groups: Ints, values: Floats | Bools | Ints, count: int = 0) -> Floats:
    """The sums of `values` in each of at least `count` numbered `groups`."""
    return np.bincount(groups, values, count).astype(float, copy=False)


def largest(groups: Ints, values: Floats | Ints) -> Floats:
    """The largest of the `values` in each of some numbered `groups`, or NaN if it has none."""
    found = np.full(np.max(np.asarray(groups), initial=0) + 1, np.nan)
    np.fmax.at(found, np.asarray(groups), np.asarray(values, dtype=float))
    return found


@dataclass(frozen=True)
class Request:
    """How a user wants a table read.

    Attributes:
        products: The promotional products, each by its name or SKU, or by a pattern such as "Mug*"
            whose matches are pooled. A mapping gives several names, SKUs or patterns for each.
            None need be named if the table has only one.
        regular: The regular products that must stay apart.
        columns: The user's own headings, by column.
        date_order: As for `read_dates`.
        encoding, decimal: As for `read_table`.
        under_way: The table is of a season that has begun. The product is then on sale up to the
            last row, and no products but `regular` stay apart. Stores are added up.
        controls: The headings of the columns that shift demand, such as features or holidays.
        store: The store to price for, if not all together. "" is the one without a name.
        time_zone: The shop's time zone, if the table's times may be in another.
        currency: The currency whose rows count, if the table has several.
        is_list: The products come from a list, so that it is no error if some have not sold.
    """

    products: Sequence[str] | Mapping[str, Sequence[str]] = ()
    _: KW_ONLY
    regular: Sequence[str] = ()
    columns: Mapping[str, str | None] = field(default_factory=dict)
    date_order: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    under_way: bool = False
    controls: Sequence[str] = ()
    store: str | None = None
    time_zone: Any = None
    currency: str | None = None
    is_list: bool = False

    @property
    def is_range(self) -> bool:
        """Whether there are several products."""
        return len(self.products) > 1

    def matcher(self) -> Callable[[str], int | None]:
        """A function from a `name_key` to the place of the product that it stands for, if any."""
        exact: dict[str, int] = {}
        for place, product in enumerate(self.products):
            for name in self.products[product] if isinstance(self.products, Mapping) else [product]:
                exact.setdefault(name_key(name), place)
        patterns = {
            re.compile(re.escape(key).replace(r"\*", ".*")): place
            for key, place in exact.items()
            if "*" in key
        }

        def match(key: str) -> int | None:
            if key in exact or not key:
                return exact.get(key)
            return next((place for each, place in patterns.items() if each.fullmatch(key)), None)

        return match

    def table(self, source: Source, columns: Columns, label: str) -> Table:
        """The table in `source`, under the user's headings, and with a column for each control."""
        (chosen,) = choices(self.columns, [*columns.numeric, *columns.text])
        controls = {f"control {k}": heading for k, heading in enumerate(self.controls)}
        match, sought = self.matcher(), {}
        if self.products:
            sought["product"] = lambda key: match(key) is not None
        if self.store:
            sought["store"] = name_key(self.store).__eq__
        text, diverse = [*columns.text, *controls], [*columns.diverse, *controls]
        extended = replace(
            columns, text=text, diverse=diverse, chosen=chosen | controls, sought=sought
        )
        table = read_table(
            source, extended, label=label, encoding=self.encoding, decimal=self.decimal
        )
        for heading in self.controls:
            role = columns.match(heading)
            if role in _ESSENTIAL and role not in table:
                raise table.error(f'"{heading}" is the {role}, and cannot be a control.')
        return table


class Products(NamedTuple):
    """The products in a table.

    Attributes:
        item: Each row's place among `names`, or -1 for a blank.
        variant: A number for each row's SKU and name, which tells pooled sizes and colours apart.
        promotional: The names of the promotional products.
        names: Those, and then all the others.
    """

    item: Ints
    variant: Ints
    promotional: list[str]
    names: list[str]

    @property
    def is_promoted(self) -> Bools:
        """The rows of promotional products."""
        return (self.item >= 0) & (self.item < len(self.promotional))


class _Variant(NamedTuple):
    """A pair of a name and a SKU that some rows have."""

    number: int
    name: str
    sku: str

    def spellings(self) -> list[str]:
        """What a user may call it. "[MUG-01] Mug" also goes by either part."""
        coded = re.fullmatch(r"\[(.+?)\] (.+)", self.name)
        return [self.sku, self.name, *(coded.groups() if coded else ())]


def read_products(table: Table, request: Request) -> Products:
    """Each row's product. It goes by its SKU where there is one, under its most usual name.

    Raises:
        InputError: If the table lacks a product that is not from a list.
    """
    variant, families = _variants(table)
    usual = {name_key(first.name): first.name for first, *_ in families}
    known = list(dict.fromkeys(each.name for family in families for each in family))
    if not known:
        raise table.error(f'the column "{table.heading("product")}" is empty.')
    if not request.products:
        if len(usual) > 1:
            raise table.error(f"name the product to price with --promotional: {quoted(known)}")
        request = replace(request, products=known[:1])

    wanted, match = list(request.products), request.matcher()
    item = np.full(variant.max() + 1, -1, np.int32)
    members, others = defaultdict[int, set[str]](set), dict[str, int]()
    for family in families:
        numbers, names, _ = zip(*family, strict=True)
        for spelling in (text for each in family for text in each.spellings()):
            if (place := match(name_key(spelling))) is not None:
                members[place].update(names)
                for written in () if request.is_list else (spelling, *names):
                    if name_key(written) == name_key(wanted[place]):
                        wanted[place] = written
                break
        else:
            place = others.setdefault(name_key(names[0]), len(wanted) + len(others))
        item.put(numbers, place)

    absent = [name for place, name in enumerate(wanted) if place not in members]
    if request.is_list and not members:
        raise table.error(
            f'has none of the stock list\'s products, such as "{wanted[0]}". It has '
            f"{quoted(known)}. Both need the same names or SKUs."
        )
    if absent and not request.is_list:
        raise _unknown_product(table, absent[0], known)
    if pooled := [place for place in sorted(members) if len(members[place]) > 1]:
        first = pooled[0]
        table.note(
            f"The rows of {count(len(pooled), 'product')} have several names, and count together. "
            f'"{wanted[first]}" has {len(members[first]):,}.'
        )
    return Products(item[variant], variant, wanted, [*wanted, *map(usual.__getitem__, others)])


def _variants(table: Table) -> tuple[Ints, list[list[_Variant]]]:
    """Each row's variant, and the variants in families of one SKU, all with the commonest first.

    A row without a SKU has the one that its name has in other rows.
    """
    if not table.is_chosen("product"):
        table.adopt("sku", vocabulary.SKU)
    (name, names), (sku, skus) = table["product"].names(), table["sku"].names()
    is_telling = len(skus) > 2 or len(names) == 2  # one code for everything tells nothing apart
    skus = [each if is_telling and _is_code(each) else "" for each in skus]
    variant, pairs = pd.factorize(sku * np.int64(len(names)) + name + 1, size_hint=len(names))
    variants, sku_of = [], dict[str, str]()
    for number in np.argsort(-np.bincount(variant), kind="stable"):
        in_skus, in_names = divmod(pairs[number], len(names))
        each = _Variant(number, names[in_names - 1] or skus[in_skus], skus[in_skus])
        if each.name:
            variants.append(each)
        if each.sku:
            sku_of.setdefault(each.name, each.sku)
    families = defaultdict(list)
    for each in variants:
        code = each.sku or sku_of.get(each.name)
        families[code, "" if code else each.name].append(each)
    return variant.astype(np.int32), list(families.values())


def _is_code(text: str) -> bool:
    return name_key(text) not in MISSING and not re.fullmatch(ROUNDED, text)


def _resembling(wanted: str, names: Sequence[str]) -> tuple[list[str], list[str]]:
    """The names that are like the one `wanted` or contain it, and the keys of the latter."""
    key, spelt = name_key(wanted), {name_key(name): name for name in names}
    within = [each for each in spelt if key and key in each]
    return [
        spelt[each] for each in dict.fromkeys([*get_close_matches(key, spelt), *within])
    ], within


def _unknown_product(table: Table, wanted: str, names: Sequence[str]) -> InputError:
    key = name_key(wanted)
    for column in table.unread():
        if not column.is_numeric and key in map(name_key, column.texts()):
            return table.error(
                f'"{wanted}" is not in the column "{table.heading("product")}", but in '
                f'"{column.heading}". To read products from there, give '
                f'--column "product={column.heading}".'
            )
    close, within = _resembling(wanted, names)
    hint = (
        f"It has {quoted(names)}\nIf the name is in another column, give --column product=HEADING."
    )
    if close:
        hint = f"Did you mean {quoted(close)}?"
    if len(within) > 1:
        pattern = f"{wanted}*" if all(each.startswith(key) for each in within) else f"*{wanted}*"
        hint += (
            f'\nTo price sizes and colours together, give --promotional "{pattern}", or give them '
            'one "style" in the stock list.'
        )
    return table.error(f'has no product "{wanted}". {hint}')


def require_sales(table: Table, request: Request, names: list[str], sold: Ints, lack: str) -> None:
    """Refuse a table in which a product is not among the items `sold`. Of a list, one will do.

    `lack` says what the table has none of. A product's name fills its {}.
    """
    rows = np.bincount(sold, minlength=len(names))
    if not (rows.any() if request.is_list else rows.all()):
        raise table.error(lack.format(names[rows.argmin()]))


def read_stores(table: Table, wanted: str | None) -> tuple[Ints, list[str], int | None]:
    """Each row's store number, the names, and the number of the store `wanted`, if any.

    Rows without a store count as one more, the last, whose name is empty.
    """
    if wanted and "store" not in table:
        raise table.absence("store")
    store, names = table["store"].names()
    keys, key = list(map(name_key, names)), name_key(wanted)
    if key not in keys:
        close, _ = _resembling(key, names)
        hint = f"Did you mean {quoted(close)}?" if close else suggestion(wanted, names[:-1])
        if store.min() < 0:
            hint += ' For the rows without a store, give --store "".'
        raise table.error(f'has no store "{wanted}". {hint}')
    is_chosen = wanted is not None and "store" in table
    return np.where(store < 0, len(names) - 1, store), names, keys.index(key) if is_chosen else None


def keep_one_currency(table: Table, wanted: str | None, order: Ints | None = None) -> None:
    """Skip the rows in other currencies than the one `wanted`. A blank takes its `order`'s.

    Raises:
        InputError: If there are several and none is wanted, or the one wanted is not there.
    """
    if "currency" not in table:
        if wanted:
            table.warn("--currency is not used: it has no column of currencies.")
        return
    currency, (*names, _) = table["currency"].names()
    if order is not None:
        currency = np.where(currency < 0, largest(order, currency)[order], currency)
    keys, key, is_stated = list(map(name_key, names)), name_key(wanted), currency >= 0
    if wanted:
        if key not in keys:
            raise table.error(f'has no prices in "{wanted}". It has {quoted(names) or "none"}.')
        table.skip(is_stated & (currency != keys.index(key)), "in other currencies", usual=True)
    used = [names[int(each)] for each in np.unique(currency[table.kept & is_stated])]
    if len(used) > 1:
        raise table.error(
            f'"{table.heading("currency")}" has {quoted(used)}, whose prices cannot be mixed. '
            f"Choose one, as with --currency {used[0]}."
        )


def read_controls(table: Table, request: Request) -> dict[str, Floats]:
    """By heading, each row's value of the controls. Yes is 1, and no or a blank is 0.

    Raises:
        InputError: If a control has other cells.
    """
    found = {}
    for place in range(len(request.controls)):
        name = f"control {place}"
        column = table[name]
        values = None if column.is_numeric else column.flags()
        if values is None:
            for text in () if column.is_numeric else column.texts():
                if not (is_flag(text) or read_numeral(text).values):
                    raise table.error(
                        f'the control "{column.heading}" must be a number, or yes and no, but has '
                        f'"{text:.40}". For several kinds, make a column of yes and no for each.'
                    )
            values = table.numbers(name, blanks=True, percent=True)
            table.check()
        if blank := np.isnan(values).sum():
            table.note(f'"{column.heading}" is blank in {count(blank, "row")}, which counts as 0.')
        found[column.heading] = np.nan_to_num(values)
    return found
