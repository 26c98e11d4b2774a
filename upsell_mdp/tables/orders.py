"""Reading order lines. An order with a regular product is a chance to upsell."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.tables import order_stores, vocabulary
from upsell_mdp.tables import shop as tables
from upsell_mdp.tables.covariates import read_controls
from upsell_mdp.tables.gaps import UNHEARD, priced_days
from upsell_mdp.tables.headers import Columns, name_key
from upsell_mdp.tables.history import POOL, History
from upsell_mdp.tables.layouts import LAYOUTS
from upsell_mdp.tables.lines import STATUSES, paid_lines
from upsell_mdp.tables.periods import CYCLES, TIMES, read_periods, warn_of_a_quiet_end
from upsell_mdp.tables.prices import without_bulk_rates
from upsell_mdp.tables.reading import Reading
from upsell_mdp.tables.tables import Source, Table

_COLUMNS = Columns(
    ["price", "quantity", "amount", "order_discount"],
    [
        *("order", *TIMES, *CYCLES, "time", "product", "discount"),
        *(*STATUSES, "cancelled", "parent_line", "store"),
    ],
    ["order", "product"],
    tables.SYNONYMS
    | {
        "order": vocabulary.ORDER,
        "quantity": tables.UNITS,
        "status": ["order status", "event type", "transaction type"],
        "payment_status": ["financial status"],
        "cancelled": ["canceled", "cancelled at", "canceled at", "is cancelled", "voided"],
        "parent_line": ["parent item id"],
    },
    {"order": ["name", "id"], "product": tables.OTHER_NAMES, "quantity": ["count", "items"]},
    advice=tables.ADVICE | {"order": "A table of units by day or week goes with --sales."},
    diverse=["order", "date"],
    ranked=["amount", "discount", "status", "cancelled", "store"],
    layouts=LAYOUTS,
)
_CHARGE = re.compile(
    r"((standard|express|dotcom) )?(shipping|postage|delivery|carriage|freight|versand(kosten)?)"
    r"( (fee|charge|cost)s?)?|tip|gratuity|(sales )?tax|vat"
)
_ENOUGH_ORDERS, _MOST_PRODUCTS = 50, 200  # rarer products tell little alone, and are pooled
_FEW_PRODUCTS, _ENOUGH_SALES = 10, 15  # beyond the first few, orders must promise so many sales
_APART = 0.15  # of a day's price, and of the lines that may differ from it by more
_REPEATED = 0.05  # of the lines
_ENOUGH_LINES = 10  # to show a habit in prices


def read_orders(source: Source, request: tables.Request) -> tuple[History, Reading]:
    """The history in a table of order lines, and the account of it.

    Raises:
        InputError: If the table has faults, or no sale of the promotional product.
    """
    table = request.table(source, _COLUMNS, "orders")
    controls = read_controls(table, _COLUMNS, request.controls)
    periods = read_periods(table, request)
    span = periods.span
    product, names = tables.read_products(table)
    try:
        promotional = tables.find_product(table, names, request.promotional)
    except InputError as error:
        unsold = "If none has sold yet, give --sales with each day's price and 0 units."
        raise InputError(*error.faults, *[unsold] * request.under_way) from None
    wanted = {name_key(name) for name in (names[promotional], *request.regular)}
    is_charge = [key not in wanted and bool(_CHARGE.fullmatch(key)) for key in map(name_key, names)]
    is_charged = np.append(is_charge, False)[product]
    lines = paid_lines(table, periods.days, product, promotional, is_charged)
    lines, stores, chosen = order_stores.by_store(table, lines, request, span)
    partial_units = {}
    if periods.partial:
        is_partial = lines["day"].isin(periods.partial)
        sold = lines[is_partial & lines["promoted"]].groupby("day")["quantity"].sum()
        lines, partial_units = lines[~is_partial], {int(day): n for day, n in sold.items()}
    if (promoted := lines[lines["promoted"]]).empty:
        when = " on a whole day" * bool(partial_units)
        raise InputError(f'{table.source}: has no paid sale of "{names[promotional]}"{when}.')
    _check_repeats(table, promoted)
    if not request.under_way:
        lines = order_stores.while_on_sale(table, lines, names[promotional])
    if len(stores) > 1:  # from here on, a day in another store is another day
        lines = lines.assign(day=lines["day"] + order_stores.STRIDE * lines["store"])
    audience, regular = _audiences(table, lines, names, request)
    order, is_promoted = lines["order"].to_numpy(), lines["promoted"].to_numpy()
    sales = lines[is_promoted].assign(audience=audience[order[is_promoted]])
    _check_unit_prices(table, sales)
    dated = np.full(len(audience), np.nan)
    dated[order] = lines["day"].to_numpy()
    day, audience = dated[~np.isnan(dated)].astype(int), audience[~np.isnan(dated)]
    orders = pd.Series(day).value_counts().sort_index()
    if request.under_way and not periods.partial:
        warn_of_a_quiet_end(table, orders, "orders", span)
    days = order_stores.open_days(table, orders, span)
    price = _prices(table, without_bulk_rates(table, sales), days, [names[promotional], *regular])

    def by_cell(day: Ints, audience: Ints, values: Floats | None = None) -> Floats:
        cell = price.index.get_indexer(day) * price.shape[1] + audience
        return np.bincount(np.maximum(cell, -1) + 1, values, price.size + 1)[1:].astype(float)

    units = by_cell(*(sales[name].to_numpy() for name in ("day", "audience", "quantity")))
    offers, sizes = by_cell(day, audience), _order_sizes(table, sales, price.shape[1])
    place, number = np.divmod(np.arange(price.size), price.shape[1])
    kept = (offers > 0) | (number == 0) | (len(stores) == 1)  # many stores have many empty cells
    day, number = price.index.to_numpy(dtype=int)[place[kept]], number[kept]
    store = order_stores.store_of(day)
    history = History(
        day - order_stores.STRIDE * store,
        number,
        price.to_numpy().ravel()[kept],
        units[kept],
        np.where(number > 0, sizes[number] * offers[kept], np.nan),
        np.zeros(len(day), dtype=bool),
        (names[promotional], *regular),
        tuple(regular.values()),
        span,
        is_dated=periods.is_dated,
        from_baskets=True,
        extent=(int(np.nanmin(periods.days)), periods.today - span),
        partial_units=partial_units,
        store=store,
        stores=stores,
        chosen_store=chosen,
        controls={name: _by_day(lines, each, day) for name, each in controls.items()},
    )
    return history, table.finish()


def _by_day(lines: pd.DataFrame, values: Floats, days: Ints) -> Floats:
    """A column's mean on each of `days`, over the promotional lines or else over all lines."""
    column, promoted = pd.Series(values[lines.index], lines["day"]), lines["promoted"].to_numpy()
    own, overall = (each.groupby(level=0).mean() for each in (column[promoted], column))
    return own.combine_first(overall).reindex(days, fill_value=0.0).to_numpy()


def _order_sizes(table: Table, sales: pd.DataFrame, audiences: int) -> Floats:
    """Each audience's mean units in an order that has the promotional product.

    The model's shopper buys one unit, so an order counts as that many shoppers. The share of them
    who buy is then the share of orders.
    """
    order, audience, quantity = (
        sales[name].to_numpy() for name in ("order", "audience", "quantity")
    )
    units, lines = np.bincount(order, quantity)[order], np.bincount(order)[order]
    mean = quantity.sum() / round(np.sum(1 / lines))
    if several := round(np.sum((units != 1) / lines)):
        table.note(
            f"{count(several, 'order')} took other than one unit. All units count: the mean order "
            f"took {mean:.3g}."
        )
    sold, orders = (np.bincount(audience, each, audiences) for each in (quantity, 1 / lines))
    return np.divide(sold, orders.round(), out=np.full(audiences, mean), where=orders > 0)


def _check_repeats(table: Table, sales: pd.DataFrame) -> None:
    order = sales["order"].to_numpy()
    repeats = int(
        sales[np.bincount(order)[order] > 1].duplicated(["order", "price", "quantity"]).sum()
    )
    if repeats > _REPEATED * len(sales):
        table.warn(
            f"{count(repeats, 'line')} of the promotional product repeat another in "
            "their order, and count as further units. If exports overlap, remove the copies."
        )


def _check_unit_prices(table: Table, sales: pd.DataFrame) -> None:
    """Refuse a price column that holds the total of its line."""
    if sales["quantity"].max() < 2:
        return
    single = sales[sales["quantity"] == 1].groupby("day")["price"].median()
    several = sales[(sales["quantity"] >= 2) & sales["day"].isin(single.index)]
    ratio = several["price"] / several["day"].map(single)
    if "price" in table and len(ratio) > 4 and (ratio > several["quantity"] ** 0.5).mean() > 0.7:
        heading = table.heading("price")
        raise InputError(
            f'{table.source}: "{heading}" grows with the quantity, so it seems to be the total of '
            f'a line. Give --column "amount={heading}" in place of the price.'
        )


def _audiences(
    table: Table, lines: pd.DataFrame, names: Sequence[str], request: tables.Request
) -> tuple[Ints, dict[str, float]]:
    """The audience of each order, by its number, and the regular products' usual prices.

    An order counts once, for the dearest of its products that has enough orders.
    """
    orders, is_promoted = lines["order"].max() + 1, lines["promoted"].to_numpy()
    promoted = lines["order"].to_numpy()[is_promoted]
    lines = lines.loc[~is_promoted, ["order", "product", "price"]]
    prices = lines.groupby("product")["price"].median()
    order, product = lines["order"].to_numpy(), lines["product"].to_numpy()
    is_new = np.bincount(order)[order] == 1  # only the other lines can repeat a product
    is_new[~is_new] = ~pd.Index(order[~is_new] * len(names) + product[~is_new]).duplicated()
    order, product = order[is_new], product[is_new]
    sizes = pd.Series(np.bincount(product))[prices.index]
    listed = np.bincount(order, minlength=orders)
    ranks = pd.DataFrame({"price": -prices, "name": [names[k] for k in prices.index]})
    ranked = ranks.sort_values(["price", "name"]).index
    wanted = {name_key(name) for name in request.regular}
    named = [number for number in ranked if name_key(names[number]) in wanted]
    taken = int(np.count_nonzero(listed[promoted]))
    enough = _ENOUGH_SALES * np.count_nonzero(listed) / max(taken, 1)
    for _ in range(2):  # a product may lose so many orders to dearer ones that too few are left
        common = sizes[sizes >= _ENOUGH_ORDERS].nlargest(_MOST_PRODUCTS * (not request.under_way))
        common = common[(common >= enough) | (np.arange(len(common)) < _FEW_PRODUCTS)]
        kept = ranked[ranked.isin([*common.index, *named])]
        numbers, first = np.full(len(names), len(kept) + 1), np.full(len(listed), len(kept) + 1)
        numbers[kept] = 1 + np.arange(len(kept))
        np.minimum.at(first, order, numbers[product])
        audience = first * (listed > 0)
        sizes = pd.Series(np.bincount(audience, minlength=len(kept) + 2)[1:-1], kept)
    regular = {names[number]: float(prices[number]) for number in kept}
    if several := int(np.sum(listed > 1)):
        table.note(
            f"{count(several, 'order')} had several regular products. Each is one chance to "
            "upsell, after the dearest product that is not pooled."
        )
    if pooled := int((audience > len(kept)).sum()):
        name = POOL + "*" * (POOL in map(name_key, regular))
        regular[name] = float(prices.drop(kept).median())
        table.note(
            f"{count(len(prices) - len(kept), 'product')} with few orders of their own are pooled "
            f'as "{name}", which has {count(pooled, "order")}.'
        )
    return audience, regular


def _prices(
    table: Table, sales: pd.DataFrame, days: list[Ints], names: Sequence[str]
) -> pd.DataFrame:
    """(days, audiences): the price that each was offered, on the days when it was on sale.

    A day's price is the median of its lines. Buyers of a product who often paid less than direct
    shoppers on the same day, and hardly ever more, had a discount, and their prices are their own.
    """

    def medians(rows: pd.DataFrame, *keys: str) -> pd.Series:
        return rows.groupby(list(keys))["price"].quantile(0.5, interpolation="higher")

    ratio = sales["price"] / sales["day"].map(medians(sales[sales["audience"] == 0], "day"))
    less, more = ((sign * (ratio - 1) > 1e-6).groupby(sales["audience"]).sum() for sign in (-1, 1))
    favoured = less.index[(less >= _ENOUGH_LINES) & (more <= less / 20) & (less.index > 0)]
    ratios = ratio.groupby(sales["audience"]).median()[favoured]
    discounted = sales["audience"].isin(favoured)
    undone = sales.assign(price=sales["price"] / sales["audience"].map(ratios))[discounted]
    announced = medians(sales[~discounted], "day").combine_first(medians(undone, "day"))
    known = pd.DataFrame({"price": announced, "units": sales.groupby("day")["order"].nunique()})
    account = table if len(days) == 1 else UNHEARD
    daily = pd.concat(priced_days(account, known.loc[own[0] : own[-1]], own) for own in days)
    if len(days) > 1 and (silent := sum(map(len, days)) - len(known)):
        table.note(
            f"The stores have {count(silent, 'day')} without a sale between them, of which "
            f"{len(daily) - len(known):,} got a price from the days around. Others are left out."
        )
    relative = (sales["price"] / sales["day"].map(daily)).mask(discounted, 1)
    if odd := int((relative != 1).sum()):
        table.note(f"{count(odd, 'line')} at another price count at their day's median price.")
    apart = (relative - 1).abs() > _APART
    if apart.mean() > _APART:
        table.warn(
            f'{apart.mean():.0%} of the lines of "{names[0]}" are far from their day\'s price. '
            "If it is several items, or sold in several shops, the curve shows their mix rather "
            "than the effect of price. Fit one at a time."
        )
    prices = pd.DataFrame(np.outer(daily, np.ones(len(names))), daily.index)
    for audience, usual in ratios.items():
        paid = medians(sales[sales["audience"] == audience], "day")
        prices[audience] = paid.reindex(daily.index).fillna((daily * usual).round(6))
    if len(favoured):
        table.note(
            f'Buyers of {count(len(favoured), "product")}, such as "{names[favoured[0]]}", '
            "paid less than direct shoppers, and count as offered the prices that they paid."
        )
    return prices
