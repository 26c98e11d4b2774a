"""Order lines, read as a `History`. An order with a regular product is a chance to upsell.

For one promotional product, the buyers of each common regular product are an audience. For several
products, buyers stay apart only where they had a discount or the user names them, so that the
history has about as many rows as the same lines added up.

`read_orders` takes these steps: the paid lines, their stores, each order's audience, the shelf's
price on each day, and the rows. A *key* and a *slot* number the days as in `periods.Grid`.
"""

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Bools, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.tables.headers import name_key, quoted
from upsell_mdp.tables.histories import (
    POOL,
    History,
    Request,
    largest,
    latest,
    read_controls,
    read_products,
    read_stores,
    require_sales,
    sums,
)
from upsell_mdp.tables.order_lines import ORDERS, paid_lines
from upsell_mdp.tables.periods import (
    IMPLAUSIBLE,
    Grid,
    on_sale,
    open_cells,
    read_periods,
    warn_of_a_quiet_end,
)
from upsell_mdp.tables.reading import Reading
from upsell_mdp.tables.tables import NOTABLE, Source, Table

_ENOUGH_ORDERS, _MOST_PRODUCTS = 50, 200  # rarer products tell little alone, and are pooled
_FEW_PRODUCTS, _ENOUGH_SALES = 10, 15  # beyond the first few, orders must promise so many sales
_FEWEST_DAYS = 4  # with a sale, for a store to have a level of its own
_SMALL = "other stores"
_APART = 0.15  # of a day's price, and of the lines that may differ from it by more
_REPEATED = 0.05  # of the lines
_ENOUGH_LINES = 10  # to show a habit in prices
_HARDLY = 0.05  # of what is usual
_CHEAPER = 0.99  # of a price: less than this is more than rounding
_PAIR = ["item", "audience"]
_EXCESS = 0.25  # how much more often than small lines the large ones must be cheaper


def read_orders(source: Source, request: Request) -> tuple[History, Reading]:
    """The history in a table of order lines, and the account of it.

    Raises:
        InputError: If the table has faults, or no sale of a product that is not from a list.
    """
    table = request.table(source, ORDERS, "orders")
    controls, periods = read_controls(table, request), read_periods(table, request)
    try:
        products = read_products(table, request)
    except InputError as error:
        if not request.under_way:
            raise
        unsold = "If none has sold yet, give --sales with each day's price and 0 units."
        raise InputError(*error.faults, unsold) from None
    names = products.promotional
    lines = paid_lines(table, periods.days, products, request)
    lines, stores, chosen = _by_store(table, lines, request, periods.span)

    sales = lines.loc[lines.promoted, ["item", "day", "listed", "units"]]
    last_price = latest(sales).groupby("item").listed.max()  # offers only lower it
    partial_units, is_whole = periods.sold_since(sales), ~sales.day.isin(periods.partial)
    when = "" if is_whole.all() else " on a whole day"
    require_sales(table, request, names, sales.item[is_whole], f'has no paid sale of "{{}}"{when}.')
    lines = lines[~lines.day.isin(periods.partial)]
    if not request.under_way:
        lines = _while_on_sale(table, lines, names)

    grid = Grid.of(periods, len(stores))
    audience, regular = _audiences(table, lines, products.names, request)
    lines["slot"] = grid.key(0, lines.pop("store").to_numpy(), lines.pop("day"))
    slot = np.full(len(audience), -1, np.int32)  # by order
    slot[lines.order] = lines.slot
    orders = pd.DataFrame({"slot": slot, "audience": audience}, copy=False)[slot >= 0]
    if request.under_way and not periods.partial:
        by_day = grid.cells(orders.slot.to_numpy()).day.value_counts().sort_index()
        warn_of_a_quiet_end(table, by_day, "orders", grid.span)

    sales = lines.loc[lines.promoted, ["order", "item", "variant", "units", "price", "slot"]]
    slots = lines.slot
    del lines, products  # which may be large
    sales["key"] = sales.item * np.int64(grid.slots) + sales.pop("slot")
    sales["audience"] = audience[sales.order]
    sales["orders"] = _count_orders(table, sales)
    _refuse_line_totals(table, sales)
    sales["price"] = _without_bulk_rates(table, sales)
    discounts = _discounts(table, sales, list(regular))
    sales = sales.join(discounts, on=_PAIR)
    known = sales.groupby("key")[["units", "orders"]].sum()
    known["price"] = _shelf_prices(table, sales, names)

    listed = known.index.to_numpy()
    if request.under_way:  # it was on sale from the first order
        listed = np.union1d(listed, listed - listed % grid.slots + orders.slot.min())
    keys = open_cells(table, grid, listed, orders.slot.to_numpy(), request.under_way)
    cells = on_sale(table, grid, known, keys, request, names)

    named = set(map(name_key, request.regular if request.is_range else regular))
    apart = [k for k, name in enumerate(regular, 1) if name_key(name) in named]
    pairs = pd.MultiIndex.from_product([range(len(names)), apart], names=_PAIR)
    pairs = discounts.reindex(pairs.union(discounts.index))
    rows = _rows(grid, cells, sales, orders, pairs)
    used = np.union1d(0, pairs.index.unique("audience").astype(int))
    regular = {name: price for k, (name, price) in enumerate(regular.items(), 1) if k in used}

    # A control is the mean over the product's own lines, or over all lines on a day without any.
    for heading, values in controls.items():
        own = rows.key.map(pd.Series(values).groupby(sales.key).mean())
        overall = (rows.key % grid.slots).map(pd.Series(values).groupby(slots).mean())
        controls[heading] = np.nan_to_num(own.fillna(overall))
    history = History.of(
        rows.assign(audience=np.searchsorted(used, rows.audience)),
        names,
        span=grid.span,
        is_dated=periods.is_dated,
        extent=(int(np.nanmin(periods.days)), periods.today - grid.span),
        last_price=last_price,
        partial_units=partial_units,
        regular=tuple(regular),
        regular_prices=tuple(regular.values()),
        from_baskets=True,
        stores=stores,
        chosen_store=chosen,
        controls=controls,
    )
    return history, table.finish()


def _by_store(
    table: Table, lines: pd.DataFrame, request: Request, span: int
) -> tuple[pd.DataFrame, tuple[str, ...], int | None]:
    """The lines with their "store", the names of the stores that stay apart, and the chosen one.

    A store's price is known only on the days when it sold the product. So the stores that did on
    fewer than half of their days count as one, and a chosen store among them is fitted alone.
    """
    store, names, chosen = read_stores(table, request.store)
    lines["store"] = np.int32(0)
    if "store" not in table or lines.empty:
        return lines, ("",), None
    lines["order"], store = _one_store_an_order(lines.order.to_numpy(), store[lines.index], names)
    selling = lines.day.where(lines.promoted).groupby(store).nunique()
    days = lines.day.groupby(store)
    needed = ((days.max() - days.min() + span) / span / 2).clip(_FEWEST_DAYS)
    apart = [] if request.under_way else list(selling.index[selling >= needed])
    if chosen not in (None, *apart):
        return _without(table, lines, store != chosen, "of other stores"), ("",), None
    if not apart or len(selling) == 1:
        return lines, ("",), None
    stores, places = tuple(names[each] for each in apart), np.full(len(names), len(apart))
    places[apart] = range(len(apart))
    if small := (selling > 0).sum() - len(apart):
        table.note(f'"{_SMALL}" stands for {count(small, "store")} with sales on few days.')
        stores += (_SMALL,)
    lines["store"] = places[store]
    unsold = np.isin(store, selling.index[selling == 0])
    lines = _without(table, lines, unsold, "of stores that never sold the product")
    return lines, stores, None if chosen is None else apart.index(chosen)


def _one_store_an_order(order: Ints, store: Ints, names: list[str]) -> tuple[Ints, Ints]:
    """Each line's order and store. The last of the stores' `names` is the blank.

    Exports may name the store on one line of an order only, or a warehouse on each. But stores may
    also use the same order numbers. So lines with one number part only if they also stand apart.
    """
    named = -largest(order, -store)[order].astype(int)
    starts = np.diff(order, prepend=-1) != 0
    store = np.where(store == len(names) - 1, named, store)[starts][starts.cumsum() - 1]
    if (store == named).all():
        return order, store
    return pd.factorize(order * len(names) + store)[0], store


def _while_on_sale(table: Table, lines: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The lines from each store's first sale of a promotional product to its last."""
    store, day = lines.store.to_numpy(), lines.day.to_numpy()
    selling = np.where(lines.promoted, day, np.nan)
    first, last = -largest(store, -selling), largest(store, selling)
    is_inside = (first[store] <= day) & (day <= last[store])
    because = f"from before the first sale of {quoted(names)}, or after the last"
    return _without(table, lines, ~is_inside, because)


def _without(table: Table, lines: pd.DataFrame, rows: Bools, because: str) -> pd.DataFrame:
    if rows.any():
        table.note(f"{count(rows.sum(), 'row')} left out: {because}.")
    return lines[~rows]


def _audiences(
    table: Table, lines: pd.DataFrame, names: list[str], request: Request
) -> tuple[Ints, dict[str, float]]:
    """The audience of each order, by its number, and the regular products' usual prices.

    An order counts once, for the dearest of its products that has enough orders.
    """
    order, item, promoted = (lines[name].to_numpy() for name in ("order", "item", "promoted"))
    is_shared = np.bincount(order)[order] > 1  # only such lines can repeat a product
    is_new = ~is_shared
    is_new[is_shared] = ~pd.Index(order[is_shared] * len(names) + item[is_shared]).duplicated()
    has_promoted = sums(order, promoted) > 0
    is_named = np.isin(list(map(name_key, names)), list(map(name_key, request.regular)))
    is_add_on = _add_ons(order[is_new], item[is_new], has_promoted, len(names)) & ~is_named
    is_add_on[item[promoted]] = False
    if add_ons := [names[each] for each in np.flatnonzero(is_add_on)]:
        listed = quoted(add_ons)
        table.note(f"Add-ons, which are not bought alone, bring no chance to upsell: {listed}.")
    is_regular = ~(promoted | is_add_on[item])
    prices = lines.price[is_regular].groupby(item[is_regular]).median()
    ranked = prices.loc[sorted(prices.index, key=names.__getitem__)]
    ranked = ranked.sort_values(ascending=False, kind="stable").index
    is_new &= is_regular
    order, item = order[is_new], item[is_new]

    held = np.bincount(order, minlength=len(has_promoted))  # each order's regular products
    has_regular = held > 0
    enough = _ENOUGH_SALES * has_regular.sum() / max(has_regular[has_promoted].sum(), 1)
    sizes = pd.Series(np.bincount(item))
    for _ in range(2):  # a product may lose so many orders to dearer ones that too few are left
        common = sizes[sizes >= _ENOUGH_ORDERS].nlargest(0 if request.under_way else _MOST_PRODUCTS)
        common = [*common.index[:_FEW_PRODUCTS], *common.index[common >= enough]]
        kept = ranked[ranked.isin(common) | is_named[ranked]]
        pool = len(kept) + 1
        numbers, audience = np.full(len(names), pool), np.where(held, pool, 0)
        numbers[kept] = range(1, pool)
        np.minimum.at(audience, order, numbers[item])
        _, *own, pooled = np.bincount(audience, minlength=pool + 1)
        sizes = pd.Series(own, kept, int)
    regular = {names[each]: float(prices[each]) for each in kept}
    if several := (held > 1).sum():
        table.note(
            f"{count(several, 'order')} had several regular products. Each is one chance to "
            "upsell, after the dearest product that is not pooled."
        )
    if pooled:
        name = f"{POOL}*" if POOL in map(name_key, regular) else POOL
        rare = prices.drop(kept)
        regular[name] = float(rare.median())
        table.note(
            f"{count(len(rare), 'product')} with few orders of their own are pooled as "
            f'"{name}", which has {count(pooled, "order")}.'
        )
    return audience, regular


def _add_ons(order: Ints, item: Ints, has_promoted: Bools, products: int) -> Bools:
    """By product, whether it is hardly ever bought alone, like insurance or gift wrap.

    Its buyers have chosen the rest of their order already, so they are no audience. An export that
    has only the orders with a promotional product cannot show this.
    """
    is_alone = np.bincount(order)[order] == 1
    due = is_alone.mean() * np.bincount(item, minlength=products)
    is_unfiltered = not has_promoted[order].all()
    is_seldom_alone = sums(item, is_alone, products) < _HARDLY * due
    return is_seldom_alone & (due > IMPLAUSIBLE) & is_unfiltered


def _count_orders(table: Table, sales: pd.DataFrame) -> pd.Series:
    """1 for each order's first line of a product, and 0 for its others. Repeats get a warning."""
    shared = sales[np.bincount(sales.order)[sales.order] > 1]
    repeats = shared.duplicated(["order", "variant", "price", "units"]).sum()
    if repeats > _REPEATED * len(sales):
        table.warn(
            f"{count(repeats, 'line')} of the promotional product repeat another in "
            "their order, and count as further units. If exports overlap, remove the copies."
        )
    units = sums(sales.order, sales.units)
    units = units[units > 0]
    if several := np.sum(units != 1):
        table.note(
            f"{count(several, 'order')} took other than one unit. All units count: the mean order "
            f"took {units.mean():.3g}."
        )
    return 1 - shared.duplicated(["order", "item"]).reindex(sales.index, fill_value=False)


def _medians(sales: pd.DataFrame, by: str | list[str] = "key") -> pd.Series:
    """The middle price of each cell's lines. It is one that was paid, and not a mean of two."""
    return sales.groupby(by).price.quantile(0.5, interpolation="higher")


def _price_of(sales: pd.DataFrame, rows: pd.Series) -> pd.Series:
    """For each line, the middle price of some `rows` in its cell, or NaN if it has none."""
    return sales.key.map(_medians(sales.loc[rows, ["key", "price"]]))


def _refuse_line_totals(table: Table, sales: pd.DataFrame) -> None:
    """Refuse a price column that holds the total of its line."""
    is_several = sales.units >= 2
    if "price" in table and is_several.any():
        ratio = sales.price / _price_of(sales, sales.units == 1)
        grows = (ratio > sales.units**0.5)[is_several & ratio.notna()]
        if len(grows) > 4 and grows.mean() > 0.7:
            heading = table.heading("price")
            raise table.error(
                f'"{heading}" grows with the quantity, so it seems to be the total of a line. '
                f'Give --column "amount={heading}" in place of the price.'
            )


def _without_bulk_rates(table: Table, sales: pd.DataFrame) -> pd.Series:
    """The prices, with one for each day on which large lines are cheaper than small ones.

    A standing rate is no change of price, though a day with large orders would pass for one. So
    its lines count at the small lines' price. A rate that comes and goes is a promotion, such as
    two for one, and all of that day's lines count at it.
    """
    item, units, price = sales.item, sales.units, sales.price
    if units.nunique() == 1:
        return price
    is_bulk = units >= item.map(_bulk_quantities(sales))
    if not is_bulk.any():
        return price
    listed = _price_of(sales, ~is_bulk)
    is_cheap = is_bulk & ~(price >= _CHEAPER * listed)

    # A rate comes and goes if it is absent from long runs of days, in which it was often due.
    days = is_cheap.groupby([item, sales.key]).agg(cheap="sum", lines="size")
    totals, is_absent = days.groupby("item").transform("sum"), days.cheap == 0
    share = (days.lines / totals.lines).where(is_absent, 0)
    due = (share * totals.cheap).groupby(["item", (~is_absent).cumsum()]).transform("sum")
    is_promotion = item.map(share[due > IMPLAUSIBLE].groupby("item").sum()) > NOTABLE
    offered = _price_of(sales, is_promotion & is_cheap)
    if promotions := sales.key[offered.notna()].nunique():
        table.warn(
            f"on {count(promotions, 'day')}, larger lines paid less for each unit. That rate "
            "comes and goes, so it counts as a promotion, and as that day's price."
        )
    price, is_bulk = offered.fillna(price), is_bulk & ~is_promotion
    if not is_bulk.any():
        return price

    # A day with only bulk lines gets the list price that lies nearest to theirs, less their rate.
    ratio = (price / listed).where(is_bulk)
    rates = ratio.groupby([item, units]).transform("median")
    guessed = price / rates.fillna(ratio.groupby(item).transform("median"))
    lacking = sales.assign(price=guessed)[is_bulk & listed.isna()].sort_values("price")
    known = pd.DataFrame({"item": item, "price": listed, "near": listed}).dropna()
    nearest = pd.merge_asof(
        lacking, known.sort_values("price"), on="price", by="item", direction="nearest"
    )
    table.warn(
        f"the price follows the quantity: {count(is_bulk.sum(), 'line')} of "
        f"{units[is_bulk].min():g} or more units paid about {1 - ratio.median():.0%} less than "
        "smaller ones that day. That is not a change of price, so they count at the smaller "
        "lines' price."
    )
    return price.mask(is_bulk, listed.fillna(nearest.near.set_axis(lacking.index)))


def _bulk_quantities(sales: pd.DataFrame) -> pd.Series:
    """By product, the quantity from which lines are cheaper than their day's smallest, if any."""
    item, units = sales.item, sales.units
    is_small = units == units.groupby(sales.key).transform("min")
    is_cheaper = sales.price < _CHEAPER * _price_of(sales, is_small)
    by_chance = item.map(is_cheaper[is_small].groupby(item).mean())
    excess = (is_cheaper - by_chance - _EXCESS)[~is_small].groupby([item, units])
    tails = excess.agg(excess="sum", lines="size")[::-1].groupby("item").cumsum()
    best = tails.loc[tails.groupby("item").excess.idxmax()].reset_index("units")
    is_sure = (best.lines >= 3) & (best.excess > np.sqrt(best.lines))  # two standard errors
    return best.units[is_sure]


def _discounts(table: Table, sales: pd.DataFrame, regular: list[str]) -> pd.Series:
    """By item and audience that had a discount, its "usual" price over the shelf's.

    These buyers often paid less than direct shoppers on the same day, and hardly ever more.
    """
    ratio = sales.price / _price_of(sales, sales.audience == 0)
    lines = sales[_PAIR].assign(ratio=ratio, less=ratio < 1 - 1e-6, more=ratio > 1 + 1e-6)
    pairs = lines.groupby(_PAIR)
    less = pairs.less.sum()
    share = less / pairs.ratio.count()
    by_coupon = share.groupby("item").transform("first")  # of the direct shoppers, who lead
    is_habit = (less >= _ENOUGH_LINES) & (pairs.more.sum() <= _HARDLY * less)
    usual = pairs.ratio.median()[is_habit & (share > 2 * by_coupon)].rename("usual")
    if buyers := [regular[each - 1] for each in usual.index.unique("audience")]:
        table.note(
            f'Buyers of {count(len(buyers), "product")}, such as "{buyers[0]}", paid less than '
            "direct shoppers, and count as offered the prices that they paid."
        )
    return usual


def _shelf_prices(table: Table, sales: pd.DataFrame, names: list[str]) -> pd.Series:
    """By key, the middle price of the lines without a discount, or else of the others before it."""
    is_favoured = sales.usual.notna()
    undone = sales.assign(price=(sales.price / sales.usual).round(6))[is_favoured]
    price = _medians(sales[~is_favoured]).combine_first(_medians(undone))
    off = (sales.price / sales.key.map(price) - 1).abs().mask(is_favoured, 0)
    if odd := (off > 0).sum():
        table.note(f"{count(odd, 'line')} at another price count at their day's median price.")
    apart = (off > _APART).groupby(sales.item).mean()
    apart = apart[apart > _APART]
    if mixed := [names[each] for each in apart.index]:
        table.warn(
            f"{apart.mean():.0%} of the lines of {quoted(mixed)} are far from their day's price. "
            "If it is several items, or sold in several shops, the curve shows their mix rather "
            "than the effect of price. Fit one at a time."
        )
    return price


def _rows(
    grid: Grid, cells: pd.DataFrame, sales: pd.DataFrame, orders: pd.DataFrame, pairs: pd.Series
) -> pd.DataFrame:
    """The history's rows: each cell's direct shoppers, and the audiences in `pairs` with an order.

    The model's shopper buys one unit, so an order counts as many offers as its audience's orders
    have units of the product. The share of offers that are taken is then the share of orders.

    Args:
        grid: The table's grid.
        cells: The cells in which a product was on sale.
        sales: The lines of promotional products.
        orders: Each order's slot and audience.
        pairs: By item and audience with rows of its own, its usual price as in `_discounts`.
    """

    def units_an_order(by: list[str]) -> pd.Series:
        totals = sold.groupby(by)[["units", "orders"]].sum()
        return (totals.units / totals.orders).rename("each")

    row = ["key", "audience"]
    sold = sales.groupby(row).agg({"item": "first", "units": "sum", "orders": "sum"}).reset_index()
    sold["audience"] = sold.audience.where(sold.set_index(_PAIR).index.isin(pairs.index), 0)
    buyers = pairs.reset_index().join(units_an_order(_PAIR), on=_PAIR)
    buyers = buyers.fillna({"each": buyers.item.map(units_an_order(["item"]))})
    visits, number = np.unique(orders.audience * grid.slots + orders.slot, return_counts=True)
    audience, slot = np.divmod(visits, grid.slots)
    buyers = pd.DataFrame({"audience": audience, "slot": slot, "orders": number}).merge(buyers)
    buyers["key"] = buyers.pop("item") * np.int64(grid.slots) + buyers.slot
    buyers["offers"] = buyers.orders * buyers.each

    direct = pd.DataFrame({"key": cells.index, "audience": 0})
    rows = pd.concat([direct, buyers[[*row, "offers", "usual"]]])
    rows = rows.join(cells[["series", "item", "store", "day", "price"]], on="key", how="inner")
    rows = rows.join(sold.groupby(row).units.sum(), on=row).fillna({"units": 0.0})
    rows = rows.sort_values(row, ignore_index=True)

    # On a day without a sale, an audience has the discount that it had last.
    shelf, favoured = rows.price, rows.dropna(subset="usual")
    paid = favoured[row].join(_medians(sales.dropna(subset="usual"), row), on=row).price
    ratio = (paid / favoured.price).groupby([favoured.series, favoured.audience]).ffill()
    price = paid.fillna((shelf * ratio.fillna(favoured.usual)).round(6))
    return rows.assign(shelf=shelf, price=price.combine_first(shelf))
