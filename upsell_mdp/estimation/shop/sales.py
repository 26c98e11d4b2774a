"""Reading a sales export: price and units by day or week, perhaps with visits and stock."""

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.errors import InputError
from upsell_mdp.estimation.shop import tables
from upsell_mdp.estimation.shop.gaps import priced_days
from upsell_mdp.estimation.shop.history import History
from upsell_mdp.estimation.shop.periods import CYCLES, TIMES, read_days
from upsell_mdp.files import vocabulary
from upsell_mdp.files.headers import Columns
from upsell_mdp.files.reading import Reading
from upsell_mdp.files.tables import Source, Table
from upsell_mdp.model.distributions import Bools, Floats

_COLUMNS = Columns(
    ["price", "units", "amount", "visits", "stock"],
    [*TIMES, *CYCLES, "product", "discount", "sold_out"],
    ["units"],
    tables.SYNONYMS
    | {
        "units": tables.UNITS,
        "visits": ["visitors", "footfall", "traffic", "sessions", "store visits"],
        "stock": [*vocabulary.STOCK, "closing stock", "stock left"],
        "sold_out": ["stockout", "out of stock", "ran out"],
    },
    {
        "units": ["sales", "volume", "count", "orders"],
        "visits": ["customers", "views"],
        "product": tables.OTHER_NAMES,
    },
    ranked=["amount", "discount"],
    advice=tables.ADVICE | {"units": "A table with a row for each order line goes with --orders."},
)
_CENSORED = "when demand counts as at least the units sold"


def read_sales(source: Source, request: tables.Request) -> tuple[History, Reading]:
    """The history in a table of sales, all put down to direct shoppers, and the account of it.

    Raises:
        InputError: If the table has faults, or no sale of the product.
    """
    table = request.table(source, _COLUMNS, "sales")
    units = table.numbers("units", blanks=True)
    (day, is_dated), span = read_days(table, request.date_order, units)
    rows = pd.DataFrame({"day": day, "units": units, "price": tables.read_prices(table, units)})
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
    table.reject(kept & np.isnan(day), tables.preferred(table, TIMES), lambda _: "is empty.")
    table.check()
    price, sold, listed = rows["price"].to_numpy(), units > 0, day[kept]
    for left_out, because in (
        (np.isnan(units), "no units are given"),
        ((units < 0) | (price < 0), "returns, with negative units or prices"),
        (sold & np.isnan(price), "sales without a price"),
        (sold & (price == 0), "free items"),
    ):
        kept = tables.leave_out(table, kept, left_out, because)
    if not (kept & (price > 0)).any():
        raise InputError(f'{table.source}: has no row with a price and units for "{name}".')
    extent = int(listed.min()), int(np.nanmax(day) if request.under_way else listed.max())
    days = np.arange(extent[0], extent[1] + 1, span)
    periods = _periods(table, rows[kept], span, np.setdiff1d(days, np.setdiff1d(listed, day[kept])))
    sold_out = _sold_out(table, periods)
    last_stock = periods["stock"].get(extent[1], np.nan) if "stock" in periods else np.nan
    if (empty := sold_out & (periods["units"] == 0)).any():
        table.note(f"{count(int(empty.sum()), _noun(span))} left out: there was no stock.")
    periods = periods[~empty]
    history = History(
        periods.index.to_numpy(dtype=int),
        np.zeros(len(periods), dtype=int),
        periods["price"].to_numpy(),
        periods["units"].to_numpy(),
        _visits(table, periods),
        sold_out[~empty],
        (name,),
        span=span,
        is_dated=is_dated,
        extent=extent,
        last_stock=last_stock,
    )
    return history, table.finish()


def _noun(span: int) -> str:
    return "day" if span == 1 else "week"


def _periods(table: Table, rows: pd.DataFrame, span: int, days: Floats) -> pd.DataFrame:
    """A row for each of the periods that start on `days` in which the product was on sale."""
    by_day = rows.assign(price=rows["price"].where(rows["price"] > 0)).groupby("day")
    periods = by_day.sum(min_count=1).assign(price=by_day["price"].median())
    if "stock" in periods:
        periods["stock"] = by_day["stock"].last()
    if shared := int(by_day.size()[lambda sizes: sizes > 1].sum()):
        text = f"{shared:,} rows share their {_noun(span)}, and are added up at the median price."
        table.note(text)
        table.warn(f"{text} Check that they are not repeats, or of different products.")
    if (periods["units"] == 0).any():  # it lists days without a sale, so a missing one is unknown
        if missing := len(days) - len(periods):
            table.note(f"{count(missing, _noun(span))} without a row are not counted.")
        days = periods.index
    price = priced_days(table, periods.dropna(subset="price"), days, _noun(span))
    return periods.reindex(price.index).assign(price=price).fillna({"units": 0.0})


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
    if "visits" in periods:
        visits = periods["visits"].to_numpy()
        if (visits >= np.minimum(periods["units"], 1)).all() and visits.any():
            return visits
        table.ignore("visits", "it is blank at times, or 0 though something sold.")
    return np.full(len(periods), np.nan)
