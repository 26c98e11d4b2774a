"""A shop's history: what it sold of each product, to whom, when and at what price.

Tables of sales, order lines and offer logs all become one `History`. This file has that form, the
user's `Request`, and the steps that the three readers share: finding the products, stores and
controls in a table, and giving a price to the periods in which nothing sold.
"""

import re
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
from upsell_mdp.tables.cells import distinct_cells, read_numeral
from upsell_mdp.tables.dates import day_text
from upsell_mdp.tables.headers import Columns, cell_text, choices, code_text, name_key, quoted
from upsell_mdp.tables.tables import MISSING, Source, Table, read_table

POOL = "other products"
"""The name under which regular products with few orders count as one."""

_ESSENTIAL = ("price", "units", "quantity", "date", "order", "product")
_BY_ROW = ("product", "store", "day", "audience", "units", "price", "shelf", "offers", "sold_out")


@dataclass(frozen=True, eq=False)
class History:
    """Sales, with a row for each product, store, period and audience, in that order.

    Audience 0 is the direct shoppers, who have a row in every period in which the product was on
    sale. Audience k is the buyers of `regular[k - 1]`, who have one where they had an offer. In an
    offer log, an audience has a row for each price.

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
        usual = {"audience": 0, "shelf": rows["price"], "offers": np.nan, "sold_out": False}
        rows = rows.assign(**{name: each for name, each in usual.items() if name not in rows})
        if "last_price" not in facts:
            facts["last_price"] = latest(rows).groupby("product")["shelf"].median()
        for name, lacking in ("last_price", np.nan), ("last_stock", np.nan), ("partial_units", 0.0):
            known = pd.Series(facts.get(name), dtype=float)
            facts[name] = known.reindex(range(len(products)), fill_value=lacking).to_numpy()
        columns = (rows[name].to_numpy(copy=True) for name in _BY_ROW)
        return cls(*columns, products=tuple(products), **facts)

    def rows(self, kept: Bools | Ints) -> "History":
        """The history of some rows, without its ignored columns."""
        controls = {name: values[kept] for name, values in self.controls.items()}
        columns = {name: getattr(self, name)[kept] for name in _BY_ROW}
        return replace(self, **columns, controls=controls, ignored={})

    def labels(self, days: Ints) -> np.ndarray:
        """`days` as dates, or as the table's own numbers."""
        return np.datetime64("0000-12-31") + days if self.is_dated else days

    def check_start(self, start: int) -> None:
        """Raise `InputError` unless the season's first day is in the table's own terms."""
        if self.span and self.is_dated == day_text(start).startswith("day"):
            kind = "date" if self.is_dated else "number"
            raise InputError(f"start must be a {kind}, as in the table.")


def latest(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows of each product's last day."""
    return rows[rows["day"] == rows.groupby("product")["day"].transform("max")]


def sums(groups: Ints, values: Floats | Bools | Ints, count: int = 0) -> Floats:
    """The sums of `values` in each of at least `count` numbered `groups`."""
    return np.bincount(groups, values, count).astype(float, copy=False)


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
        extended = replace(
            columns,
            text=[*columns.text, *controls],
            diverse=[*columns.diverse, *controls],
            chosen=chosen | controls,
            sought=sought,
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
        number: Each row's place among `names`, or -1 for a blank.
        variant: A number for each row's SKU and name, which tells pooled sizes and colours apart.
        names: The promotional products, and then all the others.
        promotional: How many are promotional.
    """

    number: Ints
    variant: Ints
    names: list[str]
    promotional: int


def read_names(table: Table, column: str) -> tuple[Ints, list[str]]:
    """Each row's place among a column's names, or -1 for a blank, and their usual spellings."""
    codes, cells = table.codes(column)
    names = pd.Series([code_text(cell) or None for cell in cells], dtype=object)
    numbers = pd.factorize(names.map(name_key, "ignore"))[0]
    sizes = np.bincount(codes + 1, minlength=len(names) + 1)[1:]
    usual = names.iloc[np.argsort(-sizes, kind="stable")].dropna()
    return np.append(numbers, -1)[codes], usual.groupby(numbers[usual.index]).first().tolist()


def read_products(table: Table, request: Request) -> Products:
    """Each row's product. It goes by its SKU where there is one, under its most usual name.

    Raises:
        InputError: If the table lacks a product that is not from a list.
    """
    variant, variants = _variants(table)
    if variants.empty:
        raise table.error(f'the column "{table.heading("product")}" is empty.')
    usual = {identity: name for identity, name, _ in variants[::-1].itertuples(index=False)}
    if not request.products:
        if len({*map(name_key, usual.values())}) > 1:
            raise table.error(
                f"name the product to price with --promotional: {quoted(variants['name'].unique())}"
            )
        request = replace(request, products=[*usual.values()][:1])

    names, match, numbers = list(request.products), request.matcher(), dict[str, int]()
    for identity, name, sku in variants.itertuples(index=False):
        coded = re.fullmatch(r"\[(.+?)\] (.+)", name)  # "[MUG-01] Mug" goes by either part
        for spelling in (sku, name, *(coded.groups() if coded else ())):
            if (place := match(name_key(spelling))) is not None:
                numbers.setdefault(identity, place)
                if name_key(spelling) == name_key(names[place]) and not request.is_list:
                    names[place] = spelling
    found = set(numbers.values())
    absent = [name for place, name in enumerate(names) if place not in found]
    if absent and not (request.is_list and found):
        raise _unknown_product(table, absent[0], variants["name"].unique())
    pooled = variants["name"].groupby(variants["identity"].map(numbers)).nunique()
    for place, size in pooled[pooled > 1].head(1).items():
        table.note(
            f"The rows of {count((pooled > 1).sum(), 'product')} have several names, and count "
            f'together. "{names[int(place)]}" has {size:,}.'
        )

    others: dict[str, int] = {}
    for identity, name in usual.items():
        if identity not in numbers:
            numbers[identity] = others.setdefault(name_key(name), len(names))
            if numbers[identity] == len(names):
                names.append(name)
    number = variants["identity"].map(numbers).reindex(range(variant.max() + 1), fill_value=-1)
    return Products(number.to_numpy()[variant], variant, names, len(request.products))


def _variants(table: Table) -> tuple[Ints, pd.DataFrame]:
    """Each row's pair of a name and a SKU, and the pairs' identity, name and SKU, commonest first.

    A row without a SKU has the identity that its name has in other rows.
    """
    name, names = read_names(table, "product")
    variant, skus = name + 1, [""]
    pairs = np.arange(len(names) + 1)  # each is sku * (len(names) + 1) + name, with 0 for a blank
    if not table.is_chosen("product") and table.adopt("sku", vocabulary.SKU):
        sku, codes = read_names(table, "sku")
        if len(codes) > 1 or len(names) == 1:  # one code for everything tells nothing apart
            skus += ["" if name_key(each) in MISSING else each for each in codes]
            variant, pairs = pd.factorize((sku + 1) * len(pairs) + variant)
    sku, name = np.divmod(pairs, len(names) + 1)
    variants = pd.DataFrame({"name": np.array(["", *names], object)[name]}, dtype=object)
    variants["sku"] = np.array(skus, object)[sku]
    variants = variants.iloc[np.argsort(-np.bincount(variant), kind="stable")]
    variants["name"] = variants["name"].mask(variants["name"] == "", variants["sku"])
    code = ("sku " + variants["sku"]).where(variants["sku"] != "")
    identity = code.fillna(code.groupby(variants["name"]).transform("first"))
    variants.insert(0, "identity", identity.fillna("name " + variants["name"]))
    return variant, variants[variants["name"] != ""]


def _unknown_product(table: Table, wanted: str, names: Sequence[str]) -> InputError:
    key, spelt = name_key(wanted), {name_key(name): name for name in names}
    for heading, cells in table.unread():
        if cells.dtype.kind == "O" and key in map(name_key, distinct_cells(cells)[1]):
            return table.error(
                f'"{wanted}" is not in the column "{table.heading("product")}", but in '
                f'"{heading}". To read products from there, give --column "product={heading}".'
            )
    within = [each for each in spelt if key and key in each]
    close = [spelt[each] for each in dict.fromkeys([*get_close_matches(key, spelt), *within])]
    if close:
        hint = f"Did you mean {quoted(close)}?"
    else:
        hint = f"It has {quoted(names)}\nIf the name is in another column, give "
        hint += "--column product=HEADING."
    if len(within) > 1:
        pattern = f"{wanted}*" if all(each.startswith(key) for each in within) else f"*{wanted}*"
        hint += (
            f'\nTo price sizes and colours together, give --promotional "{pattern}", or give them '
            'one "style" in the stock list.'
        )
    return table.error(f'has no product "{wanted}". {hint}')


def read_stores(table: Table, wanted: str | None) -> tuple[Ints, list[str], int | None]:
    """Each row's store number, the names, and the number of the store `wanted`, if any.

    Rows without a store count as one more, the last, whose name is empty.
    """
    if "store" not in table:
        if wanted:
            raise table.absence("store")
        return np.zeros(len(table), dtype=int), [""], None
    store, names = read_names(table, "store")
    store, key = np.where(store < 0, len(names), store), name_key(wanted)
    keys = [*map(name_key, names), ""]
    if key not in keys:
        close = [*get_close_matches(key, keys), *(each for each in keys if key in each)]
        listed = quoted([names[keys.index(each)] for each in dict.fromkeys(close)])
        hint = f"Did you mean {listed}?" if close else suggestion(wanted, names)
        if (store == len(names)).any():
            hint += ' For the rows without a store, give --store "".'
        raise table.error(f'has no store "{wanted}". {hint}')
    return store, [*names, ""], None if wanted is None else keys.index(key)


def keep_one_currency(table: Table, wanted: str | None, order: Ints) -> None:
    """Skip the rows in other currencies than the one `wanted`. A blank takes its `order`'s.

    Raises:
        InputError: If there are several and none is wanted, or the one wanted is not there.
    """
    if "currency" not in table:
        if wanted:
            table.warn("--currency is not used: it has no column of currencies.")
        return
    currency, names = read_names(table, "currency")
    stated = np.full(order.max() + 1, -1)
    np.maximum.at(stated, order, currency)
    currency, keys = np.where(currency < 0, stated[order], currency), list(map(name_key, names))
    if wanted and name_key(wanted) not in keys:
        raise table.error(f'has no prices in "{wanted}". It has {quoted(names) or "none"}.')
    if wanted:
        is_other = (currency >= 0) & (currency != keys.index(name_key(wanted)))
        table.skip(is_other, "in other currencies", usual=True)
    elif len(used := np.unique(currency[table.kept & (currency >= 0)])) > 1:
        raise table.error(
            f'"{table.heading("currency")}" has {quoted([names[each] for each in used])}, whose '
            f"prices cannot be mixed. Choose one, as with --currency {names[used[0]]}."
        )


def read_controls(table: Table, request: Request) -> dict[str, Floats]:
    """By heading, each row's value of the controls. Yes is 1, and no or a blank is 0.

    Raises:
        InputError: If a control has other cells.
    """
    found = {}
    for place in range(len(request.controls)):
        name = f"control {place}"
        heading, values = table.heading(name), plain_values(table.cells(name))
        if values is None:
            for cell in table.distinct(name):
                if not (_is_flag(cell) or read_numeral(cell_text(cell)).values):
                    raise table.error(
                        f'the control "{heading}" must be a number, or yes and no, but has '
                        f'"{cell_text(cell)[:40]}". For several kinds, make a column of yes and no '
                        "for each."
                    )
        if values is None or np.abs(values).max() > 1:
            values = table.numbers(name, blanks=True, percent=True)
        table.check()
        if blank := np.isnan(values).sum():
            table.note(f'"{heading}" is blank in {count(blank, "row")}, which counts as 0.')
        found[heading] = np.nan_to_num(values)
    return found


def plain_values(column: pd.Series) -> Floats | None:
    """A column that was loaded as numbers, or has only yes, no and blanks. Otherwise None."""
    if column.dtype.kind in "iufb":
        return column.to_numpy(dtype=float, na_value=np.nan).clip(-1e30, 1e30)
    codes, cells = distinct_cells(column)
    if all(map(_is_flag, cells)):
        return np.array([*map(vocabulary.yes_or_no, cells)], dtype=float)[codes]
    return None


def _is_flag(cell: Any) -> bool:
    return vocabulary.yes_or_no(cell) is not None or name_key(cell) in MISSING
