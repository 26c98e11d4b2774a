"""Tables of sales by day or week, and dated offer logs, read as a `History`.

`read_sales` goes from the table's rows to *cells*, each one product in one store and period, and
then adds the cells without a row as `periods` describes.
"""

from dataclasses import replace
from difflib import get_close_matches
from itertools import islice

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.tables import vocabulary
from upsell_mdp.tables.cells import MISSING
from upsell_mdp.tables.headers import Columns, name_key, under
from upsell_mdp.tables.histories import (
    History,
    Products,
    Request,
    keep_one_currency,
    read_controls,
    read_products,
    read_stores,
    require_sales,
)
from upsell_mdp.tables.observations import LOG, log_rows, no_refusals
from upsell_mdp.tables.order_lines import ORDERS, ask_about_unread, read_prices
from upsell_mdp.tables.periods import (
    BUSY,
    CYCLES,
    TIMES,
    Grid,
    on_sale,
    open_cells,
    read_periods,
    warn_of_a_quiet_end,
)
from upsell_mdp.tables.reading import Reading
from upsell_mdp.tables.tables import Source, Table

_STOCK_AT_A_TIME = [
    heading
    for when in vocabulary.STOCK_TIMES
    for what in ("stock", "inventory", "units", "qty", "quantity", "on hand")
    for heading in (f"{when} {what}", f"{what} {when}")
]
SALES = Columns(
    ["price", "units", "amount", "visits", "stock"],
    [*TIMES, *CYCLES, "time", "product", "discount", "sold_out", "store", "currency"],
    ["units"],
    {
        **vocabulary.SHOP,
        "units": vocabulary.UNITS,
        "visits": ["visitors", "footfall", "traffic", "sessions", "store visits"],
        "stock": [*_STOCK_AT_A_TIME, *vocabulary.STOCK],
        "sold_out": ["stockout", "out of stock", "ran out"],
    },
    {
        "units": ["sales", "volume", "count", "orders"],
        "visits": ["customers", "views"],
        "product": vocabulary.OTHER_NAMES,
        "stock": ["remaining", "left", "available", "balance", "soh"],
    },
    diverse=["date"],
    ranked=["amount", "discount", "stock", "store", "currency"],
    advice={
        **vocabulary.ADVICE,
        "units": "A table with a row for each order line goes with --orders.",
    },
    codes=vocabulary.SKU,
)
_DATED_LOG = replace(
    LOG,
    text=[*LOG.text, *TIMES, "run", "currency"],
    synonyms={**LOG.synonyms, "date": vocabulary.DATE},
)
_KINDS = ("brand", "variant", "model", "style", "category", "upc", "ean", "gtin", "barcode", "asin")
_CENSORED = "when demand counts as at least the units sold"
_MOST = 0.75  # of the periods with a sale


def read_sales(source: Source, request: Request) -> tuple[History, Reading]:
    """The history in a table of sales, all put down to direct shoppers, and the account of it.

    Raises:
        InputError: If the table has faults, or no sale of a product that is not from a list.
    """
    table = request.table(source, SALES, "sales")
    controls = read_controls(table, request)
    units = table.numbers("units", blanks=True)
    periods = read_periods(table, request, units)
    price = read_prices(table, units)
    if layout := ORDERS.layout(table.header):
        table.warn(
            f"has {layout.name}'s order lines. Give it as --orders, which leaves out cancelled "
            "orders and takes discounts off."
        )
    store, stores, chosen = read_stores(table, request.store)
    products = _products(table, request, store, periods.days)
    names, line = products.promotional, products.variant * np.int64(len(stores)) + store
    table.skip(~products.is_promoted, "of other products", usual=True)
    if request.under_way:
        if chosen is not None:
            table.skip(store != chosen, "of other stores", usual=True)
        store, stores, chosen = 0 * store, [""], None
    keep_one_currency(table, request.currency)
    table.reject(table.kept & np.isnan(periods.days), table.preferred(TIMES), "is empty.")
    table.check()
    _ask_about_stock(table, units, line, periods.days)

    columns = {"item": products.item, "day": periods.days, "units": units.clip(0)}
    rows = pd.DataFrame(columns, copy=False)[table.kept]
    begin, partial_units = min(rows.day.min(), periods.today), periods.sold_since(rows)
    table.kept = listed = table.kept & ~np.isin(periods.days, periods.partial)
    table.skip(np.isnan(units), "no units are given")
    table.skip((units < 0) | (price < 0), "returns, with negative units or prices")
    table.skip((units > 0) & np.isnan(price), "sales without a price")
    table.skip((units > 0) & (price == 0), "free items")
    lack = 'has no row with a price and units for "{}".'
    require_sales(table, request, names, products.item[table.kept & (price > 0)], lack)
    ask_about_unread(table, np.arange(len(table)), price * units)

    grid = Grid.of(periods, len(stores))
    key = grid.key(products.item, store, np.nan_to_num(periods.days))
    ignored = {} if request.under_way else _possible_controls(table)
    columns = {"line": line, "units": units, "price": np.where(price > 0, price, np.nan)}
    columns |= _stock_and_visits(table)
    columns |= {f"mean {heading}": values for heading, values in (controls | ignored).items()}
    cells = _added_up(table, pd.DataFrame(columns, key, copy=False)[table.kept], grid.noun)
    keys = _possible_cells(table, grid, cells, key[listed], request.under_way)
    del rows, columns, key, line  # which may be large
    cells = on_sale(table, grid, cells, keys, request, names).fillna({"units": 0.0})

    cells["sold_out"] = _sold_out(table, cells)
    last_stock = None
    if "stock" in cells and partial_units.empty:
        last_stock = cells[cells.day == cells.day.max()].groupby("item").stock.sum(min_count=1)
    if grid.span == 7 or request.under_way:
        _check_ends(table, cells[~cells.sold_out], grid.span)
    is_empty = cells.sold_out & (cells.units == 0)
    if empty := is_empty.sum():
        table.note(f"{count(empty, grid.noun)} left out: there was no stock.")
        cells = cells[~is_empty]
    store, present = pd.factorize(cells.store, sort=True)
    if chosen not in (None, *present):
        raise table.error(f'the store "{stores[chosen or 0]}" has no sales of "{names[0]}".')

    def by_cell(headings: dict[str, Floats]) -> dict[str, Floats]:
        return {each: np.nan_to_num(cells[f"mean {each}"]) for each in headings}

    history = History.of(
        cells.assign(store=store, offers=_visits(table, cells)),
        names,
        span=grid.span,
        is_dated=periods.is_dated,
        extent=(int(begin), periods.today - grid.span),
        last_stock=last_stock,
        partial_units=partial_units,
        stores=tuple(stores[number] for number in present),
        chosen_store=None if chosen is None else present.get_loc(chosen),
        controls=by_cell(controls),
        ignored=by_cell(ignored),
    )
    return history, table.finish()


def _products(table: Table, request: Request, store: Ints, day: Floats) -> Products:
    """The products. Without their column there is one, unless another seems to name several."""
    if "product" in table:
        return read_products(table, request)
    if request.is_range:
        raise table.absence("product")
    wanted = next(iter(request.products), "")
    if not table.is_declined("product"):
        is_doubtful = repeats = pd.Index(day + 1e7 * store).has_duplicates
        likely = under([*vocabulary.OTHER_NAMES, *_KINDS], table.unread())
        for column in table.unread():
            if column not in likely and not (repeats and column.cells.dtype.kind == "O"):
                continue
            names = {name_key(text): text for text in islice(column.texts(), 1000)}
            if len(names) < 2:
                continue
            is_doubtful, close = True, get_close_matches(name_key(wanted), names, 1, 0.75)
            if repeats and (column in likely or close):
                heading, (example, *_) = column.heading, (*close, *names)
                raise table.error(
                    f'has several rows for a date, and "{heading}" seems to name their products. '
                    f'For one of them, give --column "product={heading}" --promotional '
                    f'"{names[example]}". To add them all up, give --column product='
                )
        if wanted and is_doubtful:
            table.warn(f'no column has "{wanted}", so every row counts as a sale of it.')
    zeros, names_of_one = np.zeros(len(table), np.int32), [wanted or "promotional"]
    return Products(zeros, zeros, names_of_one, names_of_one)


def _ask_about_stock(table: Table, units: Floats, line: Ints, day: Floats) -> None:
    """Warn of an unread column that falls to 0 by the units sold, from day to day in each line."""
    if "stock" in table or table.is_declined("stock"):
        return
    for column in table.unread():
        if column.is_numeric and (column.floats() == 0).any():
            rows = np.lexsort([day, line])
            rows = rows[table.kept[rows]]
            falls, sold = -np.diff(column.floats()[rows]), units[rows]
            agreeing = max(np.sum((falls == each) & (each > 0)) for each in (sold[1:], sold[:-1]))
            if agreeing > max(_MOST * np.sum(sold[1:] > 0), 2):
                table.warn(
                    f'the column "{column.heading}" is ignored, and seems to be the stock. '
                    "Sold-out periods count as having no demand unless you give "
                    f'--column "stock={column.heading}".'
                )


def _stock_and_visits(table: Table) -> dict[str, Floats]:
    """Those of the columns "visits", "stock" and "sold_out" that the table has."""
    found = {name: table.numbers(name, blanks=True) for name in {"visits", "stock"} & {*table}}
    if "sold_out" in table:
        advice = "--column sold_out= leaves it unread."
        found["sold_out"] = table.flags("sold_out", advice, blanks=True).astype(float)
    return found


def _possible_controls(table: Table) -> dict[str, Floats]:
    """By heading, each row's value in the unread columns that could serve as controls."""
    found = {}
    for column in table.unread():
        values = column.floats().clip(-1e30, 1e30) if column.is_numeric else column.flags()
        if values is not None and not SALES.match(column.heading):
            found[column.heading] = np.nan_to_num(values)
    return found


def _added_up(table: Table, rows: pd.DataFrame, noun: str) -> pd.DataFrame:
    """One row for each key. A "line" is one variant in one store, which should have no more."""
    line = rows.pop("line")
    if rows.index.is_unique:
        return rows
    lines = pd.MultiIndex.from_arrays([rows.index, line])
    if shared := lines.duplicated(keep=False).sum():
        text = f"{shared:,} rows share their {noun}, and are added up at the median price."
        table.note(text)
        table.warn(
            f"{text} Check that they are not repeats, or of different products. If they are of "
            "different stores, give --column store=HEADING."
        )
    every, latest = rows.groupby(level=0), rows[~lines.duplicated(keep="last")].groupby(level=0)
    cells = every.mean().assign(price=every.price.median())
    for name, groups in ("units", every), ("visits", every), ("stock", latest):
        if name in cells:
            cells[name] = groups[name].sum(min_count=1)
    if "sold_out" in cells:
        cells["sold_out"] = latest.sold_out.min()
    return cells


def _possible_cells(
    table: Table, grid: Grid, known: pd.DataFrame, listed: Ints, under_way: bool
) -> Ints:
    """The `known` cells, and those without a row, in which nothing seems to have sold.

    A cell whose `listed` rows were all left out is unknown. So is a cell without a row, if its
    product has rows for other periods without a sale.
    """
    keys = open_cells(table, grid, listed, listed % grid.slots, under_way)
    is_missing = ~np.isin(keys, listed)
    lists_zeros = np.isin(keys // grid.slots, known.index[known.units == 0] // grid.slots)
    if unknown := (is_missing & lists_zeros).sum():
        table.note(f"{count(unknown, grid.noun)} without a row are not counted.")
    return keys[np.isin(keys, known.index) | (is_missing & ~lists_zeros)]


def _check_ends(table: Table, cells: pd.DataFrame, span: int) -> None:
    """Compare the last period, and the first week, with the periods that were no cheaper."""
    totals = cells.groupby("day").agg(units=("units", "sum"), price=("price", "median"))
    for each in (totals, totals[::-1]) if span == 7 else (totals,):
        for price in each.price.tail(1):
            warn_of_a_quiet_end(table, each.units[each.price >= price], "units", span)


def _sold_out(table: Table, cells: pd.DataFrame) -> pd.Series | bool:
    """The cells that ran out. Stock is the opening stock if sales meet it but seldom pass it."""
    marked = False
    if "sold_out" in cells:
        marked = cells.sold_out > 0
        table.note(f"It sold out {count(np.sum(marked), 'time')}, {_CENSORED}.")
    if "stock" not in cells:
        return marked
    stock, units, has_sold = cells.stock, cells.units, cells.units > 0
    is_opening = np.sum(has_sold & (units == stock)) > np.sum(units > stock)
    kind, is_out = ("opening", units >= stock) if is_opening else ("closing", stock <= 0)
    if ran_out := np.sum(is_out & has_sold):
        times = count(ran_out, "time")
        table.note(f"The stock is read as the {kind} stock. It ran out {times}, {_CENSORED}.")
    return is_out | marked


def _visits(table: Table, cells: pd.DataFrame) -> pd.Series | float:
    """Each cell's shoppers, or NaN. They outnumber the units sold, which buyers do not."""
    if "visits" not in cells:
        return np.nan
    visits, units = cells.visits, cells.units
    heading, doubt = table.heading("visits"), "is seldom above the units sold"
    counts_buyers = visits.between(0, units, "right").sum() > _MOST * np.count_nonzero(units)
    if counts_buyers and not table.is_chosen("visits"):
        cure = f'If it counts all shoppers, give --column "visits={heading}".'
        table.ignore("visits", f"it {doubt}, so it seems to count buyers. {cure}")
        return np.nan
    if not ((visits >= units.clip(upper=1)).all() and visits.any()):
        table.ignore("visits", "it is blank at times, or 0 though something sold.")
        return np.nan
    if counts_buyers:
        table.warn(f'"{heading}" {doubt}. If it counts only buyers, give --column visits=')
    return visits


def read_log(source: Source, request: Request) -> tuple[History, Reading]:
    """The history in an offer log of one product, and the account of it. Dates give the traffic.

    Raises:
        InputError: If the table has faults, or no offer of the promotional product.
    """
    table = request.table(source, _DATED_LOG, "offers")
    name, *regular = names = _logged_names(table, request)
    rows = log_rows(table, names)
    if (taken := rows.bought[rows.audience >= 0]).any() and taken.all():
        raise table.error(no_refusals(name))
    keep_one_currency(table, request.currency)
    day, is_dated, span = _logged_days(table, request)
    rows = rows.assign(day=day[rows.index], units=rows.bought * rows.offers)[table.kept[rows.index]]

    own = rows[rows.audience < 0].groupby("audience").price.median()
    if len(own):
        table.note("The offers of regular products give only their prices.")
    rows = rows[rows.audience >= 0].groupby(["day", "audience", "price"], as_index=False).sum()
    if rows.empty:
        raise table.error(f'has no offer of "{name}".')
    first, last = rows.day.agg(["min", "max"])
    if span and rows.offers.sum() < BUSY * rows.day.nunique():
        quiet = np.setdiff1d(np.arange(first, last, span), rows.day)
        table.note(f"{count(len(quiet), 'day')} without a row count as having no offers.")
        rows = pd.concat([rows, pd.DataFrame({"day": quiet, "price": rows.price.median()})])
        rows = rows.fillna(0).sort_values("day", kind="stable", ignore_index=True)
    direct = rows.price.where(rows.audience == 0)
    shelf = direct.fillna(direct.groupby(rows.day).transform("median")).fillna(rows.price)
    history = History.of(
        rows.assign(item=0, store=0, shelf=shelf).astype({"audience": int}),
        [name],
        span=span,
        is_dated=is_dated,
        extent=(first, last),
        regular=tuple(regular),
        regular_prices=tuple(own.get(-k, 0.0) for k, _ in enumerate(regular, 1)),
    )
    return history, table.finish()


def _logged_days(table: Table, request: Request) -> tuple[Ints, bool, int]:
    """Each row's day, whether that is a date, and the days in a period, or 0 if there are none."""
    if set(TIMES).isdisjoint(table):
        table.ignore("run")
        if request.time_zone:
            table.warn("--time-zone is not used: the log has no dates.")
        return np.ones(len(table), dtype=int), False, 0
    day, is_dated, span, partial, *_ = read_periods(table, request)
    table.kept &= ~np.isin(day, partial)
    table.reject(np.isnan(day), table.preferred(TIMES), "is empty.")
    table.check()
    if "run" in table:  # simulated seasons, which are laid end to end
        run, _ = table["run"].factors
        day = day + run * (np.ptp(day) + span)
    return day.astype(int), is_dated, span


def _logged_names(table: Table, request: Request) -> list[str]:
    """The promotional product, and then the products after which it was offered."""

    def named(column: str) -> dict[str, str]:
        _, names = table[column].names()
        return {name_key(name): name for name in names if name_key(name) not in MISSING}

    offered, regular = named("product"), named("after")
    own = [name for key, name in offered.items() if key not in regular]
    name = [*request.products, *own, "promotional"][0]
    if (offered and request.products) or len(own) > 1:
        name, *_ = read_products(table, request).names
    return [name, *sorted(regular.values())]
