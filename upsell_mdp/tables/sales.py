"""Reading a sales export: price and units by day or week, perhaps with visits and stock."""

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.tables import shop as tables
from upsell_mdp.tables import vocabulary
from upsell_mdp.tables.covariates import read_controls, read_ignored
from upsell_mdp.tables.gaps import UNHEARD, priced_days
from upsell_mdp.tables.headers import Columns
from upsell_mdp.tables.history import History, sums
from upsell_mdp.tables.layouts import LAYOUTS
from upsell_mdp.tables.periods import CYCLES, TIMES, read_periods, warn_of_a_quiet_end
from upsell_mdp.tables.prices import read_prices
from upsell_mdp.tables.reading import Reading
from upsell_mdp.tables.tables import Source, Table

_OPENING = ("opening", "starting", "beginning")
_STOCK_AT_A_TIME = [
    heading
    for when in ("remaining", "left", "closing", "ending", "end", "available", *_OPENING)
    for what in ("stock", "inventory", "units", "qty", "quantity", "on hand")
    for heading in (f"{when} {what}", f"{what} {when}")
]
_COLUMNS = Columns(
    ["price", "units", "amount", "visits", "stock"],
    [*TIMES, *CYCLES, "time", "product", "discount", "sold_out", "store"],
    ["units"],
    tables.SYNONYMS
    | {
        "units": tables.UNITS,
        "visits": ["visitors", "footfall", "traffic", "sessions", "store visits"],
        "stock": [*_STOCK_AT_A_TIME, *vocabulary.STOCK],
        "sold_out": ["stockout", "out of stock", "ran out"],
    },
    {
        "units": ["sales", "volume", "count", "orders"],
        "visits": ["customers", "views"],
        "product": tables.OTHER_NAMES,
        "stock": ["remaining", "left", "available", "balance", "soh"],
    },
    diverse=["date", "store", "product"],  # pandas is slow to make categories of a long table
    ranked=["amount", "discount", "stock", "store"],
    advice=tables.ADVICE | {"units": "A table with a row for each order line goes with --orders."},
)
_CENSORED = "when demand counts as at least the units sold"
_MOST = 0.75  # of the periods with a sale


def read_sales(source: Source, request: tables.Request) -> tuple[History, Reading]:
    """The history in a table of sales, all put down to direct shoppers, and the account of it.

    Raises:
        InputError: If the table has faults, or no sale of the product.
    """
    table = request.table(source, _COLUMNS, "sales")
    controls = read_controls(table, _COLUMNS, request.controls)
    units = table.numbers("units", blanks=True)
    day, is_dated, span, partial, today = read_periods(table, request, units)
    _warn_of_order_lines(table)
    rows = pd.DataFrame({"day": day, "units": units, "price": read_prices(table, units)})
    for name in {"visits", "stock"} & {*table}:
        rows[name] = table.numbers(name, blanks=True)
    if "sold_out" in table:
        rows["sold_out"] = table.flags(
            "sold_out", "--column sold_out= leaves it unread.", blanks=True
        )
    name, kept = request.promotional or "promotional", np.ones(len(rows), dtype=bool)
    if "product" in table:
        product, names = tables.read_products(table)
        name = names[number := tables.find_product(table, names, request.promotional)]
        kept = tables.leave_out(table, kept, product != number, "of other products", usual=True)
    store, stores, chosen = tables.read_stores(table, request.store)
    own_store = store
    if request.under_way and chosen is not None:
        kept = tables.leave_out(table, kept, store != chosen, "of other stores", usual=True)
    if request.under_way:
        store, stores, chosen = 0 * store, [""], None
    rows["store"] = store
    if "product" not in table:
        tables.check_one_product(table, day + 1e7 * own_store, request.promotional)
    table.reject(kept & np.isnan(day), tables.preferred(table, TIMES), lambda _: "is empty.")
    table.check()
    if "stock" not in table and not table.is_declined("stock"):
        _ask_about_stock(table, units, kept, day + 1e7 * own_store)
    begin = int(day[kept].min())
    partial_units = {int(d): float(units[kept & (day == d) & (units > 0)].sum()) for d in partial}
    listed = kept = kept & ~np.isin(day, partial)
    price, sold = rows["price"].to_numpy(), units > 0
    for left_out, because in (
        (np.isnan(units), "no units are given"),
        ((units < 0) | (price < 0), "returns, with negative units or prices"),
        (sold & np.isnan(price), "sales without a price"),
        (sold & (price == 0), "free items"),
    ):
        kept = tables.leave_out(table, kept, left_out, because)
    if not (kept & (price > 0)).any():
        raise InputError(f'{table.source}: has no row with a price and units for "{name}".')
    extent = begin, today - span if request.under_way else int(day[listed].max())
    days = np.arange(int(day[listed].min()), extent[1] + 1, span)
    periods, cell = _periods(table, rows.assign(kept=kept)[listed], days, span)
    sold_out = _sold_out(table, periods)
    last = periods[periods["day"] == days[-1]]
    is_latest = "stock" in periods and not any(each > days[-1] for each in partial)
    last_stock = last["stock"].sum(min_count=1) if is_latest else np.nan
    if span == 7 or request.under_way:
        _check_ends(table, periods[~sold_out], span)
    if (empty := sold_out & (periods["units"] == 0).to_numpy()).any():
        table.note(f"{count(int(empty.sum()), _noun(span))} left out: there was no stock.")
    periods = periods[~empty]
    store, present = pd.factorize(periods["store"], sort=True)
    if chosen is not None and chosen not in present:
        raise InputError(f'{table.source}: the store "{stores[chosen]}" has no sales of "{name}".')
    visits, reading = _visits(table, periods), table.finish()

    def by_period(columns: dict[str, Floats]) -> dict[str, Floats]:
        """The mean of each period's rows. A period without a row has 0."""
        sizes = np.maximum(sums(cell, np.ones(len(cell)), len(empty) + 1), 1)
        totals = {name: sums(cell, each[kept], len(empty) + 1) for name, each in columns.items()}
        return {name: (each / sizes)[:-1][~empty] for name, each in totals.items()}

    history = History(
        periods["day"].to_numpy(dtype=int),
        np.zeros(len(periods), dtype=int),
        periods["price"].to_numpy(),
        periods["units"].to_numpy(),
        visits,
        sold_out[~empty],
        (name,),
        span=span,
        is_dated=is_dated,
        extent=extent,
        last_stock=last_stock,
        partial_units=partial_units,
        store=store,
        stores=tuple(stores[number] for number in present),
        chosen_store=None if chosen is None else present.get_loc(chosen),
        controls=by_period(controls),
        ignored=by_period({} if request.under_way else read_ignored(table, _COLUMNS)),
    )
    return history, reading


def _warn_of_order_lines(table: Table) -> None:
    header = [*map(table.heading, table), *(heading for heading, _ in table.unread())]
    if layout := Columns((), layouts=LAYOUTS).layout(header):
        table.warn(
            f"has {layout.name}'s order lines. Give it as --orders, which leaves out cancelled "
            "orders and takes discounts off."
        )


def _ask_about_stock(table: Table, units: Floats, kept: Bools, keys: Floats) -> None:
    """Warn of an unread column that falls by the units sold, in the order of `keys`, to 0."""
    for heading, cells in table.unread():
        if cells.dtype.kind in "iuf" and (cells == 0).any():
            rows = np.flatnonzero(kept)[np.argsort(keys[kept], kind="stable")]
            falls, sold = -np.diff(cells.to_numpy(float, na_value=np.nan)[rows]), units[rows]
            agreeing = max(np.sum((falls == each) & (each > 0)) for each in (sold[1:], sold[:-1]))
            if agreeing > max(_MOST * np.sum(sold[1:] > 0), 2):
                table.warn(
                    f'the column "{heading}" is ignored, and seems to be the stock. Sold-out '
                    f'periods count as having no demand unless you give --column "stock={heading}".'
                )


def _check_ends(table: Table, periods: pd.DataFrame, span: int) -> None:
    """Compare the last period, and the first week, with the periods that were no cheaper."""
    totals = periods.groupby("day").agg(units=("units", "sum"), price=("price", "median"))
    for each in (totals, totals[::-1])[: 1 + (span == 7)] if len(totals) else ():
        alike = each["units"][each["price"] >= each["price"].iloc[-1]]
        warn_of_a_quiet_end(table, alike, "units", span)


def _noun(span: int) -> str:
    return "day" if span == 1 else "week"


def _periods(table: Table, rows: pd.DataFrame, days: Ints, span: int) -> tuple[pd.DataFrame, Ints]:
    """A row for each store and period in which the product was on sale.

    Args:
        table: The table, in whose account the periods are counted.
        rows: The product's rows. A period whose rows are all not `kept` is unknown.
        days: The first days of all periods.
        span: The days in a period.

    Returns:
        The periods, by store and then day, and each kept row's place among them. A row whose
        period is left out has the place after the last.
    """
    width, noun = days[-1] - days[0] + 1, _noun(span)
    key = (rows["store"] * width + rows["day"] - days[0]).astype(int)
    listed, key = key.to_numpy(), key[rows["kept"]]
    rows = rows[rows["kept"]].drop(columns=["kept", "store", "day"])
    rows = rows.assign(price=rows["price"].where(rows["price"] > 0))
    periods = rows.set_axis(key).sort_index()
    if shared := int(periods.index.duplicated(keep=False).sum()):
        groups = rows.groupby(key)
        periods = groups.sum(min_count=1).assign(price=groups["price"].median())
        if "stock" in periods:
            periods["stock"] = groups["stock"].last()
        text = f"{shared:,} rows share their {noun}, and are added up at the median price."
        table.note(text)
        table.warn(
            f"{text} Check that they are not repeats, or of different products. If they are of "
            "different stores, give --column store=HEADING."
        )
    stores = np.count_nonzero(np.bincount(periods.index // width))
    if periods["price"].count() < stores * len(days):
        unknown = listed[~np.isin(listed, key)]
        price = _prices(table, periods[["price", "units"]], unknown, days, noun)
        periods = periods.reindex(price.index).assign(price=price).fillna({"units": 0.0})
    place = periods.index.get_indexer(key) % (len(periods) + 1)
    store, day = np.divmod(periods.index, width)
    return periods.assign(store=store, day=day + days[0]), place


def _prices(table: Table, periods: pd.DataFrame, unknown: Ints, days: Ints, noun: str) -> pd.Series:
    """The price in each period in which a store had the product on sale.

    `periods`, the `unknown` ones and the result are keyed by store * width + day - days[0], where
    width is the length of `days` in days.
    """
    stores = periods.groupby(periods.index // (width := days[-1] - days[0] + 1))
    is_one, lists_zeros = len(stores) == 1, (periods["units"] == 0).any()
    prices, missing = [], 0
    for store, known in stores:
        shift = store * width - days[0]
        known = known.set_axis(known.index - shift)
        is_open = is_one | ((known.index[0] <= days) & (days <= known.index[-1]))
        wanted = days[is_open & ~np.isin(days + shift, unknown)]
        missing += len(wanted) - len(known)
        if lists_zeros:  # it lists days without a sale, so a missing one is unknown
            wanted = known.index
        if len(priced := known.dropna(subset="price")):
            price = priced_days(table if is_one else UNHEARD, priced, wanted, noun)
            prices.append(price.set_axis(price.index + shift))
    price = pd.concat(prices)
    if missing and lists_zeros:
        table.note(f"{count(missing, noun)} without a row are not counted.")
    elif missing and not is_one:
        table.note(
            f"The stores lack {count(missing, noun)} between them. "
            f"{np.sum(~price.index.isin(periods.index)):,} count as having no sale, and the rest "
            "as not on sale."
        )
    return price


def _sold_out(table: Table, periods: pd.DataFrame) -> Bools:
    """The periods that ran out. Stock is the opening stock if sales meet it but seldom pass it."""
    marked = np.zeros(len(periods), dtype=bool)
    if "sold_out" in periods:
        marked = periods["sold_out"].to_numpy() > 0
        table.note(f"It sold out {count(int(marked.sum()), 'time')}, {_CENSORED}.")
    if "stock" not in periods:
        return marked
    stock, units = periods["stock"].to_numpy(), periods["units"].to_numpy()
    is_opening = np.sum((units == stock) & (units > 0)) > np.sum(units > stock)
    out = units >= stock if is_opening else stock <= 0
    if ran_out := int(np.sum(out & (units > 0))):
        table.note(
            f"The stock is read as the {'opening' if is_opening else 'closing'} stock. It ran out "
            f"{count(ran_out, 'time')}, {_CENSORED}."
        )
    return out | marked


def _visits(table: Table, periods: pd.DataFrame) -> np.ndarray:
    """Each period's shoppers, or NaN. They outnumber the units sold, which buyers do not."""
    if "visits" in periods:
        visits, units = periods["visits"].to_numpy(), periods["units"].to_numpy()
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
    return np.full(len(periods), np.nan)
