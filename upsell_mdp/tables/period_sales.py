"""Tables of sales by day or week, and dated offer logs, read as a `History`."""

from dataclasses import replace
from difflib import get_close_matches

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.tables import vocabulary
from upsell_mdp.tables.cells import distinct_cells
from upsell_mdp.tables.headers import Columns, cell_text, name_key, places_of
from upsell_mdp.tables.histories import (
    History,
    Products,
    Request,
    keep_one_currency,
    plain_values,
    read_controls,
    read_names,
    read_products,
    read_stores,
)
from upsell_mdp.tables.observations import LOG, log_rows
from upsell_mdp.tables.order_lines import ORDERS, ask_about_unread, read_prices
from upsell_mdp.tables.periods import (
    BUSY,
    CYCLES,
    TIMES,
    Grid,
    means,
    on_sale,
    open_cells,
    read_periods,
    warn_of_a_quiet_end,
)
from upsell_mdp.tables.reading import Reading
from upsell_mdp.tables.tables import MISSING, Source, Table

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
    day, price = periods.days, read_prices(table, units)
    if layout := ORDERS.layout(table.header):
        table.warn(
            f"has {layout.name}'s order lines. Give it as --orders, which leaves out cancelled "
            "orders and takes discounts off."
        )
    store, stores, chosen = read_stores(table, request.store)
    product, variant, names, promotional = _products(table, request, day + 1e7 * store)
    names, line = names[:promotional], variant * len(stores) + store
    table.skip((product < 0) | (product >= promotional), "of other products", usual=True)
    if request.under_way:
        if chosen is not None:
            table.skip(store != chosen, "of other stores", usual=True)
        store, stores, chosen = 0 * store, [""], None
    keep_one_currency(table, request.currency, np.arange(len(table)))
    table.reject(table.kept & np.isnan(day), table.preferred(TIMES), "is empty.")
    table.check()
    _ask_about_stock(table, units, day + 1e7 * line)

    # A period that is not whole is left out. If it is the last, its units still left the stock.
    begin = int(day[table.kept].min(initial=periods.today))
    is_partial = table.kept & np.isin(day, periods.partial)
    is_today = is_partial & (day == np.nanmax(day))
    partial_units = pd.Series(units[is_today].clip(0)).groupby(product[is_today]).sum()
    table.kept = listed = table.kept & ~is_partial
    _skip_non_sales(table, units, price)
    priced = np.bincount(product[table.kept & (price > 0)], minlength=len(names))
    if not (priced.any() if request.is_list else priced.all()):
        raise table.error(f'has no row with a price and units for "{names[priced.argmin()]}".')
    ask_about_unread(table, np.arange(len(table)), price * units)

    # From rows to cells: one product in one store and period
    grid = Grid.of(periods, len(stores))
    key = grid.key(product, store, np.nan_to_num(day))
    rows = _stock_and_visits(table).assign(line=line, units=units)
    rows["price"] = np.where(price > 0, price, np.nan)
    known = _added_up(table, rows.set_axis(key)[table.kept], grid.noun).drop(columns="line")
    del rows, line  # which may be large
    keys = _possible_cells(table, grid, known, key[listed], request.under_way)
    cells = on_sale(table, grid, known, keys, request, names)
    cells = cells.join(known.drop(columns="price")).fillna({"units": 0.0})

    cells["sold_out"] = _sold_out(table, cells)
    last_stock = None
    if "stock" in cells and not is_today.any():
        last = cells[cells["day"] == cells["day"].max()]
        last_stock = last.groupby("product")["stock"].sum(min_count=1)
    if grid.span == 7 or request.under_way:
        _check_ends(table, cells[~cells["sold_out"]], grid.span)
    is_empty = cells["sold_out"] & (cells["units"] == 0)
    if is_empty.any():
        table.note(f"{count(is_empty.sum(), grid.noun)} left out: there was no stock.")
        cells = cells[~is_empty]
    store, present = pd.factorize(cells["store"], sort=True)
    if chosen is not None and chosen not in present:
        raise table.error(f'the store "{stores[chosen]}" has no sales of "{names[0]}".')
    cells = cells.assign(store=store, offers=_visits(table, cells))

    ignored = {} if request.under_way else _possible_controls(table)
    history = History.of(
        cells,
        names,
        span=grid.span,
        is_dated=periods.is_dated,
        extent=(begin, periods.today - grid.span),
        last_stock=last_stock,
        partial_units=partial_units,
        stores=tuple(stores[number] for number in present),
        chosen_store=None if chosen is None else present.get_loc(chosen),
        controls=means(controls, table.kept, key[table.kept], cells.index),
        ignored=means(ignored, table.kept, key[table.kept], cells.index),
    )
    return history, table.finish()


def _skip_non_sales(table: Table, units: Floats, price: Floats) -> None:
    table.skip(np.isnan(units), "no units are given")
    table.skip((units < 0) | (price < 0), "returns, with negative units or prices")
    table.skip((units > 0) & np.isnan(price), "sales without a price")
    table.skip((units > 0) & (price == 0), "free items")


def _stock_and_visits(table: Table) -> pd.DataFrame:
    """Those of the columns "visits", "stock" and "sold_out" that the table has, as numbers."""
    rows = pd.DataFrame(index=range(len(table)))
    for name in {"visits", "stock"} & {*table}:
        rows[name] = table.numbers(name, blanks=True)
    if "sold_out" in table:
        advice = "--column sold_out= leaves it unread."
        rows["sold_out"] = 1.0 * table.flags("sold_out", advice, blanks=True)
    return rows


def _products(table: Table, request: Request, when: Floats) -> Products:
    """The products. Without their column there is one, unless another column seems to name several.

    `when` is each row's store and day, as one number.
    """
    if "product" in table:
        return read_products(table, request)
    if request.is_range:
        raise table.absence("product")
    wanted = next(iter(request.products), "")
    repeats, is_doubtful = pd.Index(when).has_duplicates, False
    for heading, cells in () if table.is_declined("product") else table.unread():
        says_so = places_of([*vocabulary.OTHER_NAMES, *_KINDS], [heading])
        if not (says_so or (repeats and cells.dtype.kind == "O")):
            continue
        names = {name_key(cell): cell_text(cell) for cell in distinct_cells(cells)[1][:1000]}
        names.pop("", None)
        close = get_close_matches(name_key(wanted), names, 1, 0.75)
        is_doubtful |= len(names) > 1
        if repeats and len(names) > 1 and (says_so or close):
            raise table.error(
                f'has several rows for a date, and "{heading}" seems to name their products. For '
                f'one of them, give --column "product={heading}" --promotional '
                f'"{names[[*close, *names][0]]}". To add them all up, give --column product='
            )
    if wanted and (repeats or is_doubtful) and not table.is_declined("product"):
        table.warn(f'no column has "{wanted}", so every row counts as a sale of it.')
    zeros = np.zeros(len(table), dtype=int)
    return Products(zeros, zeros, [wanted or "promotional"], 1)


def _added_up(table: Table, rows: pd.DataFrame, noun: str) -> pd.DataFrame:
    """One row for each cell. A "line" is one variant in one store, which should have no more."""
    if rows.index.is_unique:
        return rows.sort_index()
    lines = pd.DataFrame({"key": rows.index, "line": rows["line"].to_numpy()})
    if shared := lines.duplicated(keep=False).sum():
        text = f"{shared:,} rows share their {noun}, and are added up at the median price."
        table.note(text)
        table.warn(
            f"{text} Check that they are not repeats, or of different products. If they are of "
            "different stores, give --column store=HEADING."
        )
    groups = rows.groupby(level=0)
    cells = groups.sum(min_count=1).assign(price=groups["price"].median())
    latest = rows[~lines.duplicated(keep="last").to_numpy()].groupby(level=0)
    if "stock" in cells:
        cells["stock"] = latest["stock"].sum(min_count=1)
    if "sold_out" in cells:
        cells["sold_out"] = latest["sold_out"].min()
    return cells


def _possible_cells(
    table: Table, grid: Grid, known: pd.DataFrame, listed: Ints, under_way: bool
) -> Ints:
    """The `known` cells, and those without a row, in which nothing seems to have sold.

    A cell whose `listed` rows were all left out is unknown. So is a cell without a row, if its
    product has rows for other periods without a sale.
    """
    keys = open_cells(table, grid, np.sort(listed), listed % grid.slots, under_way)
    is_missing = ~np.isin(keys, listed)
    lists_zeros = np.isin(keys // grid.slots, known.index[known["units"] == 0] // grid.slots)
    if unknown := int(np.sum(is_missing & lists_zeros)):
        table.note(f"{count(unknown, grid.noun)} without a row are not counted.")
    return keys[np.isin(keys, known.index) | (is_missing & ~lists_zeros)]


def _ask_about_stock(table: Table, units: Floats, when: Floats) -> None:
    """Warn of an unread column that falls by the units sold, in the order of `when`, to 0."""
    for heading, cells in () if "stock" in table or table.is_declined("stock") else table.unread():
        if cells.dtype.kind in "iuf" and (cells == 0).any():
            rows = np.flatnonzero(table.kept)[np.argsort(when[table.kept], kind="stable")]
            falls, sold = -np.diff(cells.to_numpy(float, na_value=np.nan)[rows]), units[rows]
            agreeing = max(np.sum((falls == each) & (each > 0)) for each in (sold[1:], sold[:-1]))
            if agreeing > max(_MOST * np.sum(sold[1:] > 0), 2):
                table.warn(
                    f'the column "{heading}" is ignored, and seems to be the stock. Sold-out '
                    f'periods count as having no demand unless you give --column "stock={heading}".'
                )


def _check_ends(table: Table, cells: pd.DataFrame, span: int) -> None:
    """Compare the last period, and the first week, with the periods that were no cheaper."""
    totals = cells.groupby("day").agg(units=("units", "sum"), price=("price", "median"))
    for each in (totals, totals[::-1]) if span == 7 else (totals,):
        if len(each):
            alike = each["units"][each["price"] >= each["price"].iloc[-1]]
            warn_of_a_quiet_end(table, alike, "units", span)


def _sold_out(table: Table, cells: pd.DataFrame) -> Bools:
    """The cells that ran out. Stock is the opening stock if sales meet it but seldom pass it."""
    marked = np.zeros(len(cells), dtype=bool)
    if "sold_out" in cells:
        marked = cells["sold_out"].to_numpy() > 0
        table.note(f"It sold out {count(marked.sum(), 'time')}, {_CENSORED}.")
    if "stock" not in cells:
        return marked
    stock, units = cells["stock"].to_numpy(), cells["units"].to_numpy()
    is_opening = np.sum((units == stock) & (units > 0)) > np.sum(units > stock)
    kind, out = ("opening", units >= stock) if is_opening else ("closing", stock <= 0)
    if ran_out := np.sum(out & (units > 0)):
        times = count(ran_out, "time")
        table.note(f"The stock is read as the {kind} stock. It ran out {times}, {_CENSORED}.")
    return out | marked


def _visits(table: Table, cells: pd.DataFrame) -> Floats | float:
    """Each cell's shoppers, or NaN. They outnumber the units sold, which buyers do not."""
    if "visits" in cells:
        visits, units = cells["visits"].to_numpy(), cells["units"].to_numpy()
        heading, doubt = table.heading("visits"), "is seldom above the units sold"
        counts_buyers = np.sum((visits <= units) & (visits > 0)) > _MOST * np.sum(units > 0)
        if counts_buyers and not table.is_chosen("visits"):
            cure = f'If it counts all shoppers, give --column "visits={heading}".'
            table.ignore("visits", f"it {doubt}, so it seems to count buyers. {cure}")
        elif (visits >= np.minimum(units, 1)).all() and visits.any():
            if counts_buyers:
                table.warn(f'"{heading}" {doubt}. If it counts only buyers, give --column visits=')
            return visits
        else:
            table.ignore("visits", "it is blank at times, or 0 though something sold.")
    return np.nan


def _possible_controls(table: Table) -> dict[str, Floats]:
    """By heading, each row's value in the unread columns that could serve as controls."""
    found = {}
    for heading, column in table.unread():
        if not SALES.match(heading) and (values := plain_values(column)) is not None:
            found[heading] = np.nan_to_num(values)
    return found


def read_log(source: Source, request: Request) -> tuple[History, Reading]:
    """The history in an offer log of one product, and the account of it. Dates give the traffic.

    Raises:
        InputError: If the table has faults, or no offer of the promotional product.
    """
    table = request.table(source, _DATED_LOG, "offers")
    names = _logged_names(table, request)
    places, audience, price, bought, offers = log_rows(table, names)
    keep_one_currency(table, request.currency, np.arange(len(table)))
    day: Floats = np.ones(len(table))
    is_dated, span = False, 0
    if {*TIMES} & {*table}:
        day, is_dated, span, partial, _ = read_periods(table, request)
        table.kept &= ~np.isin(day, partial)
        table.reject(np.isnan(day), table.preferred(TIMES), "is empty.")
        table.check()
        if "run" in table:  # simulated seasons, which are laid end to end
            day = day + table.codes("run")[0] * (np.ptp(day) + span)
    else:
        table.ignore("run")
        if request.time_zone:
            table.warn("--time-zone is not used: the log has no dates.")
    rows = pd.DataFrame({"day": day[places].astype(int), "audience": audience, "price": price})
    rows = rows.assign(units=bought * offers, offers=offers)[table.kept[places] & (offers > 0)]
    own = rows[rows["audience"] < 0].groupby("audience")["price"].median()
    if len(own):
        table.note("The offers of regular products give only their prices.")
    rows = rows[rows["audience"] >= 0].groupby(["day", "audience", "price"], as_index=False).sum()
    if rows.empty:
        raise table.error(f'has no offer of "{names[0]}".')
    first, last = rows["day"].agg(["min", "max"])
    if span and rows["offers"].sum() < BUSY * rows["day"].nunique():
        quiet = np.setdiff1d(np.arange(first, last, span), rows["day"])
        table.note(f"{count(len(quiet), 'day')} without a row count as having no offers.")
        rows = pd.concat([rows, pd.DataFrame({"day": quiet, "price": rows["price"].median()})])
        rows = rows.fillna(0).sort_values("day", kind="stable", ignore_index=True)
    direct = rows["price"].where(rows["audience"] == 0)
    shelf = direct.fillna(direct.groupby(rows["day"]).transform("median")).fillna(rows["price"])
    history = History.of(
        rows.assign(product=0, store=0, shelf=shelf).astype({"audience": int}),
        names[:1],
        span=span,
        is_dated=is_dated,
        extent=(first, last),
        regular=tuple(names[1:]),
        regular_prices=tuple(own.get(-k, 0.0) for k in range(1, len(names))),
    )
    return history, table.finish()


def _logged_names(table: Table, request: Request) -> list[str]:
    """The promotional product, and then the products after which it was offered."""
    found: dict[str, dict[str, str]] = {"product": {}, "after": {}}
    for column in found.keys() & {*table}:
        names = read_names(table, column)[1]
        found[column] = {name_key(name): name for name in names if name_key(name) not in MISSING}
    offered, regular = found.values()
    own = [name for key, name in offered.items() if key not in regular]
    name = [*request.products, *own, "promotional"][0]
    if (offered and request.products) or len(own) > 1:
        name = read_products(table, request).names[0]
    return [name, *sorted(regular.values())]
