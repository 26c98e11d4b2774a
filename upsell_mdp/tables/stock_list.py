"""Stock lists: the products to price, and the file that takes new prices back to a platform.

A stock list is a plain table, or Shopify's or WooCommerce's export of products. Either way it is
first brought to one row for each *variant*, such as a size, and the variants of one style then
become one product. A row that cannot be used is set aside with its cause, and stops no other.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from upsell_mdp.checks import MAX_STOCK
from upsell_mdp.display import count
from upsell_mdp.dtypes import Bools
from upsell_mdp.errors import InputError, suggestion, warn
from upsell_mdp.files import PathLike, replacing
from upsell_mdp.tables import vocabulary
from upsell_mdp.tables.cells import is_total
from upsell_mdp.tables.headers import Columns, cell_text, code_text, name_key, quoted
from upsell_mdp.tables.reading import Reading
from upsell_mdp.tables.tables import Source, Table, read_table
from upsell_mdp.tables.vocabulary import PRODUCT_LAYOUTS

_NUMBERS = ("stock", "list_price", "current_price", "salvage", "unit_cost", "min_price")
_TEXTS = ("product", "sku", "category", "style")
_OPTIONS = ("option_1", "option_2", "option_3")
STOCK_LIST = Columns(
    _NUMBERS,
    ["product", "category", "style"],
    ["product", "stock"],
    {
        "product": ["name", "product name", "item name", "item", *vocabulary.PRODUCT],
        "stock": [*vocabulary.STOCK, *vocabulary.QUANTITY],
        "list_price": ["regular price", "original price", "full price", "compare at price", "rrp"],
        "current_price": ["price", "price now", "sale price", "selling price"],
        "unit_cost": ["cost", "cost per item", "cost price"],
        "min_price": ["minimum price", "floor price"],
        "category": ["product type", "product category", "department"],
        "style": ["style code", "style id", "style name"],
    },
    advice={"stock": "Shopify leaves it out for a shop with several locations: add it."},
    ranked=["product", "list_price", "current_price", "unit_cost", "category", "style"],
    layouts=PRODUCT_LAYOUTS,
    codes=vocabulary.SKU,
    has_option=False,
    may_have_totals=True,
)


class Unusable(NamedTuple):
    """A row that cannot be priced: its product, its number, and a sentence that says why."""

    product: str
    row: int
    cause: str


@dataclass(frozen=True, eq=False)
class StockList:
    """The products to price.

    Attributes:
        items: By product: stock, list_price, current_price, salvage, unit_cost and min_price, with
            NaN for what is not given, and the category or "". A style is one product.
        names: By product, the SKUs and names under which a table of sales may have it.
        unusable: The rows that were set aside.
        reading: The account of the table.
        platform: The platform whose export it is, if any.
        variants: The cells of each variant, and the "item" that it belongs to, or "".
    """

    items: pd.DataFrame
    names: dict[str, tuple[str, ...]]
    unusable: tuple[Unusable, ...]
    reading: Reading
    platform: str | None
    variants: pd.DataFrame

    def skus(self) -> pd.Series:
        """By product, its variants' SKUs in one text. A style's row without one gives its name."""
        rows = self.variants
        codes = rows["sku"].mask((rows["sku"] == "") & (rows["variant"] != rows["item"]))
        return codes.fillna(rows["variant"]).groupby(rows["item"]).agg(", ".join)

    def set_aside(self) -> pd.DataFrame:
        """The `unusable` rows: their `product` and `cause`, and those cells that could be read."""
        rows = self.variants.loc[self.variants["item"] == "", ["sku", "category", *_NUMBERS]]
        ordered = sorted(self.unusable, key=lambda each: each.row)
        return rows.assign(product=[x.product for x in ordered], cause=[x.cause for x in ordered])

    def require_usable(self) -> None:
        """Refuse a list with unusable rows. A platform's export has some as a rule, so it warns."""
        causes = [each.cause for each in self.unusable]
        if self.items.empty or (causes and not self.platform):
            raise InputError(*causes[:30] or ["has no products."]).within(self.reading.source)
        if causes:
            warn(f"{self.reading.source}: {count(len(causes), 'row')} left out, as {causes[0]}")


def read_stock_list(
    source: Source,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    to_price: bool = False,
) -> StockList:
    """The products in a stock list, or in Shopify's or WooCommerce's export of products.

    With `to_price` the list must tell all: a row is also set aside if it has no stock, or if its
    new price could not be imported.

    Raises:
        InputError: If the file cannot be read, or has no column of products or of stock.
    """
    table = read_table(source, STOCK_LIST, label="products", encoding=encoding, decimal=decimal)
    table.adopt("sku", vocabulary.SKU)
    texts = {name: table.read(name, cell_text, "") for name in table if name not in _NUMBERS}
    rows = pd.DataFrame(dict.fromkeys(_TEXTS, "") | texts, dtype=object)
    rows["sku"] = rows["sku"].str.lstrip("'")  # Shopify's guard for a code of digits
    rows[list(_NUMBERS)] = np.nan
    platform = table.layout.name if table.layout else None
    for name in [name for name in _NUMBERS if name in table]:
        # WooCommerce writes "parent" for a variant whose product has one stock for all.
        read = table.numbers if name in ("stock", "salvage") else table.prices
        rows[name] = read(name, blanks=True, also_blank="parent" if platform else "")
    rows["list_price"] = rows["list_price"].where(rows["list_price"] > 0)
    rows["title"] = rows["style"]
    if platform:
        rows = (_from_shopify if platform == "Shopify" else _from_woocommerce)(table, rows)
    table.skip(_among(table, rows, _totals(rows)), "totals", usual=True)
    rows = rows[table.kept[rows.index]]

    rows["variant"] = _variant_names(table, rows)
    is_uncountable = (rows["stock"] < 0) | (rows["stock"] % 1 > 0)
    for place, units, name in rows.loc[is_uncountable, ["stock", "variant"]].itertuples():
        table.fault(place, "stock", f'must be 0, 1, 2, ..., and is {units:g} for "{name}".')
    _reject(table, rows, rows["current_price"] == 0, "current_price", "must be above 0.")
    is_endless = rows["stock"] > MAX_STOCK  # such as a barcode, or a platform's "unlimited"
    _reject(table, rows, is_endless, "stock", f"must be at most {MAX_STOCK:,}.")
    style = rows["style"].map(name_key)
    of_style = rows["stock"].mask(is_endless | is_uncountable).groupby(style).transform("sum")
    is_too_many = (of_style > MAX_STOCK) & (style != "") & ~is_endless
    _reject(table, rows, is_too_many, "stock", f"must add up to at most {MAX_STOCK:,} in a style.")
    if platform:
        is_counted = rows["stock"].notna().groupby(rows["style"]).transform("any")
        _reject(table, rows, ~is_counted, "stock", "is not tracked.")
    elif to_price:
        _reject(table, rows, rows["stock"].isna(), "stock", "is empty.")
    if to_price and platform == "Shopify":  # its import lists all of a product's variants
        lacks_one = rows["current_price"].isna().groupby(rows["style"]).transform("any")
        _reject(table, rows, lacks_one, "current_price", "is missing for another of its variants.")
    causes = {place: cause for place, cause in table.take_faults().items() if place in rows.index}
    unusable = [Unusable(rows["variant"][k], table.row_number(k), causes[k]) for k in causes]
    usable = rows.drop(index=list(causes))
    usable = usable.assign(item=_item_names(table, usable))
    rows["item"] = usable["item"].reindex(rows.index, fill_value="")
    return StockList(
        _items(usable), _aliases(usable), tuple(unusable), table.finish(), platform, rows
    )


def read_stocks(
    source: Source, *optional: str, encoding: str | None = None
) -> dict[str, dict[str, Any]]:
    """By product: its `stock` and the `optional` columns, where given. "price" is today's.

    Raises:
        InputError: With every fault, by row and column.
    """
    listed = read_stock_list(source, encoding=encoding)
    listed.require_usable()
    items = listed.items.astype({"stock": "Int64"}).rename(columns={"current_price": "price"})
    rows = items[["stock", *optional]].to_dict("index")
    return {name: {k: v for k, v in row.items() if pd.notna(v)} for name, row in rows.items()}


def _among(table: Table, rows: pd.DataFrame, marked: Any) -> Bools:
    """The table's rows that are among the `marked` ones of some `rows`."""
    return np.isin(np.arange(len(table)), rows.index[marked])


def _reject(table: Table, rows: pd.DataFrame, wrong: Any, column: str, cause: str) -> None:
    table.reject(_among(table, rows, wrong), column, cause)


def _totals(rows: pd.DataFrame) -> Bools:
    """The rows that are called a total, or that add up those above and have no name of their own.

    They add up all rows above, or those since the last total.
    """
    found, overall, lately = [], 0.0, 0.0
    for name, sku, stock in rows[["product", "sku", "stock"]].to_numpy():
        is_unnamed = not sku and (not name or is_total(name, loosely=True))
        found.append(is_total(name or sku) or (is_unnamed and stock in (overall, lately)))
        if found[-1]:
            lately = 0.0
        elif not np.isnan(stock):
            overall, lately = overall + stock, lately + stock
    return np.array(found, dtype=bool)


def _from_shopify(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """Only a product's first row has its title, and some rows have nothing but an image."""
    options = rows.filter(_OPTIONS).replace("Default Title", "")
    is_variant = rows["current_price"].notna() | (rows.filter(["sku", *_OPTIONS]) != "").any(axis=1)
    table.skip(~is_variant.to_numpy(), "further images", usual=True)
    shared = rows.filter(["product", "category", "status"])
    shared = shared.mask(shared == "").groupby(rows["style"].map(name_key)).transform("first")
    shared = shared.fillna({"product": rows["style"]}).fillna("")
    is_hidden = shared.filter(["status"]).map(name_key).isin(["draft", "archived"]).any(axis=1)
    _reject(table, rows, is_hidden, "status", "the product is not on sale.")
    _reject(table, rows, rows["current_price"].isna(), "current_price", "is empty.")
    names = [  # as in its export of orders
        " - ".join(filter(None, [title, " / ".join(filter(None, values))]))
        for title, *values in shared[["product"]].join(options).to_numpy()
    ]
    return rows.assign(
        first_title=rows["product"],
        compare_at=rows["list_price"],
        title=shared["product"],
        product=names,
        category=shared["category"],
        list_price=rows[["list_price", "current_price"]].max(axis=1),
    )[table.kept]


def _from_woocommerce(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """A variable product has a row without a price. Its variants name it by its SKU or its ID."""
    parent, rows["id"] = rows.get("parent", rows["style"]), rows["id"].map(code_text)
    own = rows["sku"].where(rows["sku"] != "", "id:" + rows["id"])
    rows["style"] = parent.where(parent != "", own)
    is_parent = rows["kind"].str.contains("variable|grouped")
    table.skip(is_parent.to_numpy(), "products that only hold variants", usual=True)
    parents = rows[is_parent].drop_duplicates("style").set_index("style")
    rows = rows[table.kept]
    above = parents.reindex(rows["style"]).set_axis(rows.index)
    has_dates = (rows.filter(["sale_start", "sale_end"]) != "").any(axis=1)
    _reject(table, rows, has_dates, "current_price", "is set for certain dates. Remove them.")
    _reject(table, rows, rows["list_price"].isna(), "list_price", "is empty.")

    # The stock that variants share counts once.
    is_first = ~rows["style"].where(rows["stock"].isna()).duplicated()
    return rows.assign(
        title=above["product"].fillna(rows["product"]),
        category=above["category"].fillna(rows["category"]),
        stock=rows["stock"].fillna(above["stock"].where(is_first)),
        current_price=rows["current_price"].fillna(rows["list_price"]),
    )


def _variant_names(table: Table, rows: pd.DataFrame) -> pd.Series:
    """Each row's name, or its SKU where the name is blank or shared. Repeats are faults."""
    is_shared = rows["product"].map(name_key).duplicated(keep=False) | (rows["product"] == "")
    names = rows["product"].mask(is_shared & (rows["sku"] != ""), rows["sku"])
    _reject(table, rows, names == "", "product", "is empty.")
    places: dict[str, int] = {}
    for place, name in names[names != ""].items():
        first = places.setdefault(name_key(name), place)
        if first != place:
            table.fault(place, "product", f'"{name}" is in row {table.row_number(first)} too.')
    return names


def _item_names(table: Table, rows: pd.DataFrame) -> pd.Series:
    """The product that each variant belongs to: its style, or else itself.

    A platform's variants with different prices stay apart, since nobody asked to give them one.
    """
    style = rows["style"].map(name_key)
    prices = rows[["list_price", "current_price"]].groupby(style).transform("nunique").max(axis=1)
    is_mixed = (prices > 1) & (style != "")
    is_alone = (style == "") | (is_mixed & bool(table.layout))
    if is_mixed.any() and not table.layout:
        table.warn(
            f"the rows of {quoted(rows['style'][is_mixed].unique())} differ in price. Each style "
            "has its highest list price and its lowest current price."
        )
    title = rows["title"].groupby(style).transform("first")
    is_taken = style.groupby(title.map(name_key)).transform("nunique") > 1
    return rows["variant"].where(is_alone, title.mask(is_taken, rows["style"]))


def _items(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each product. No variant's price may then rise, or pass its own floor."""
    groups = rows.assign(category=rows["category"].mask(rows["category"] == "")).groupby(
        "item", sort=False
    )
    items = groups.agg(
        list_price=("list_price", "max"),
        current_price=("current_price", "min"),
        salvage=("salvage", "mean"),
        unit_cost=("unit_cost", "mean"),
        min_price=("min_price", "max"),
        category=("category", "first"),
    )
    items.insert(0, "stock", groups["stock"].sum(min_count=1))
    return items.fillna({"category": ""}).rename_axis("product")


def _aliases(rows: pd.DataFrame) -> dict[str, tuple[str, ...]]:
    """By product, its own name and its variants' SKUs and names, unless another has them too."""
    pairs = rows[["item", "sku", "product"]].assign(own=rows["item"]).melt("item")
    pairs = pairs[pairs["value"] != ""].drop_duplicates(["item", "value"])
    is_clear = ~pairs["value"].duplicated(keep=False) | (pairs["value"] == pairs["item"])
    found: dict[str, tuple[str, ...]] = dict.fromkeys(rows["item"], ())
    for item, name in pairs.loc[is_clear, ["item", "value"]].to_numpy():
        found[item] += (name,)
    return found


def price_import(listed: StockList, prices: Mapping[str, float]) -> pd.DataFrame:
    """The table that sets new `prices`, by product, when the stock list's platform imports it.

    It has only products whose price changes, and beside the prices only what identifies them.

    Raises:
        InputError: If the list is no platform's export, or a product or a price is wrong.
    """
    if not listed.platform:
        raise InputError(f"{listed.reading.source}: is not Shopify's or WooCommerce's export.")
    for name, price in prices.items():
        if name not in listed.items.index:
            raise InputError(f'"{name}" cannot be priced. {suggestion(name, listed.items.index)}')
        if not 0 < price < np.inf:
            raise InputError(f'The price of "{name}" must be above 0, and is {price}.')
    rows = listed.variants
    new = rows["item"].map(prices).astype(float).round(6).fillna(rows["current_price"])
    is_changed = (new - rows["current_price"]).abs() > 0
    is_reduced = new < rows["list_price"]
    if listed.platform == "Shopify":
        # It replaces a product's variants by those in the file, so all are listed with their
        # options. Without a status, a product becomes active.
        rows = rows.assign(
            product=rows["first_title"],
            current_price=new,
            list_price=rows["compare_at"].mask(is_changed, rows["list_price"].where(is_reduced)),
        )
        is_listed = is_changed.groupby(rows["style"]).transform("any")
        if len(blank := rows["variant"][is_listed & new.isna()]):
            raise InputError(f"{quoted(list(blank))} has no price, which an import would make 0.")
        unwanted = {"sku", "stock", "unit_cost", "category"}
        columns = [name for name in listed.reading.used.values() if name not in unwanted]
    else:
        # Its importer (includes/import/abstract-wc-product-importer.php) finds a product by its
        # ID, and refuses a variant without its parent. A sale price must be below the regular one.
        rows = rows.assign(
            current_price=new.where(is_reduced), list_price=np.fmax(rows["list_price"], new)
        )
        is_listed, columns = is_changed, ["id", "parent", "list_price", "current_price"]
    headings = {name: head for head, name in listed.reading.used.items() if name in columns}
    return rows.loc[is_listed, list(headings)].rename(columns=headings).reset_index(drop=True)


def write_price_import(listed: StockList, prices: Mapping[str, float], path: PathLike) -> None:
    """Write `price_import` as CSV. Its text stays as it is, since a guard would be imported too."""
    table = price_import(listed, prices)
    with replacing(path) as scratch:
        table.to_csv(scratch, index=False, lineterminator="\n")
