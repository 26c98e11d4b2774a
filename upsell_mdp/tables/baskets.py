"""Order lines, read as a `History`. An order with a regular product is a chance to upsell.

For one promotional product, the buyers of each common regular product are an audience. For several
products, buyers stay apart only where they had a discount or the user names them, so that the
history has about as many rows as the same lines added up.

`read_orders` takes these steps: the paid lines, their stores, each order's audience, the shelf's
price on each day, and the rows. A *key* and a *slot* number the days as in `periods.Grid`.
"""

import itertools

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
    latest,
    read_controls,
    read_products,
    read_stores,
    sums,
)
from upsell_mdp.tables.order_lines import ORDERS, paid_lines
from upsell_mdp.tables.periods import (
    IMPLAUSIBLE,
    Grid,
    Periods,
    means,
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
    names = products.names[: products.promotional]
    lines = paid_lines(table, periods.days, products, request)
    lines, stores, chosen = _by_store(table, lines, request, periods.span)

    lines, last_price, partial_units = _whole_periods(table, lines, periods, request, names)
    if not request.under_way:
        lines = _while_on_sale(table, lines, names)

    grid = Grid.of(periods, len(stores))
    slot = grid.key(0, lines.pop("store").to_numpy(), lines["day"].to_numpy())
    audience, regular = _audiences(table, lines, products.names, request)
    order_slot = np.full(len(audience), -1)
    order_slot[lines["order"]] = slot
    orders = pd.DataFrame({"slot": order_slot, "audience": audience}, copy=False)[order_slot >= 0]
    if request.under_way and not periods.partial:
        by_day = grid.cells(orders["slot"])["day"].value_counts().sort_index()
        warn_of_a_quiet_end(table, by_day, "orders", grid.span)

    sales = lines.loc[lines["promoted"], ["order", "product", "variant", "quantity", "price"]]
    key = sales["product"] * grid.slots + slot[lines["promoted"]]
    sales = sales.assign(key=key, audience=audience[sales["order"]])
    sales["orders"] = _count_orders(table, sales)
    _refuse_line_totals(table, sales)
    sales = _without_bulk_rates(table, sales)
    known, usual_ratios = _shelf_prices(table, sales, names, [*regular])
    listed = known.index.to_numpy()
    if request.under_way:  # it was on sale from the first order
        listed = np.union1d(listed, np.unique(sales["product"]) * grid.slots + slot.min())
    keys = open_cells(table, grid, listed, orders["slot"].to_numpy(), request.under_way)
    cells = on_sale(table, grid, known, keys, request, names).rename(columns={"price": "shelf"})

    pairs = _pairs_apart(request, len(names), [*regular], usual_ratios)
    rows = _rows(grid, cells, sales, orders, pairs, usual_ratios)
    used = np.union1d(0, pairs["audience"])
    regular = {name: regular[name] for k, name in enumerate(regular, 1) if k in used}

    # A control is the mean over the product's own lines, or over all lines on a day without any.
    by_slot = means(controls, lines.index, slot, rows["key"] % grid.slots)
    by_cell = means(controls, sales.index, sales["key"], rows["key"])
    has_sale = rows["key"].isin(known.index)
    history = History.of(
        rows.assign(audience=np.searchsorted(used, rows["audience"])),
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
        controls={name: np.where(has_sale, by_cell[name], by_slot[name]) for name in controls},
    )
    return history, table.finish()


def _whole_periods(
    table: Table, lines: pd.DataFrame, periods: Periods, request: Request, names: list[str]
) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """The lines of whole periods, and by product the last price and the units sold since then.

    Raises:
        InputError: If a product that is not from a list has no such line.
    """
    sold = lines.loc[lines["promoted"], ["product", "day", "listed", "quantity"]]
    last_price = latest(sold).groupby("product")["listed"].max()  # offers only lower it
    is_partial = sold["day"].isin(periods.partial)
    today = sold[is_partial & (sold["day"] == np.nanmax(periods.days))]
    lines_of = np.bincount(sold["product"][~is_partial], minlength=len(names))
    if not (lines_of.any() if request.is_list else lines_of.all()):
        when = " on a whole day" if is_partial.any() else ""
        raise table.error(f'has no paid sale of "{names[lines_of.argmin()]}"{when}.')
    if periods.partial:
        lines = lines[~lines["day"].isin(periods.partial)]
    return lines, last_price, today.groupby("product")["quantity"].sum()


def _by_store(
    table: Table, lines: pd.DataFrame, request: Request, span: int
) -> tuple[pd.DataFrame, tuple[str, ...], int | None]:
    """The lines with their "store", the names of the stores that stay apart, and the chosen one.

    A store's price is known only on the days when it sold the product. So the stores that did on
    fewer than half of their days count as one, and a chosen store among them is fitted alone.
    """
    store, names, chosen = read_stores(table, request.store)
    lines = lines.assign(store=np.int32(0))
    if "store" not in table or lines.empty:
        return lines, ("",), None
    order = lines["order"].to_numpy()
    lines["order"], store = _one_store_an_order(order, store[lines.index], len(names) - 1)
    selling = lines["day"].where(lines["promoted"]).groupby(store).nunique()
    days = lines["day"].groupby(store)
    needed = np.maximum((days.max() - days.min() + span) / span / 2, _FEWEST_DAYS)
    apart = selling.index[(selling >= needed) & (not request.under_way)]
    if chosen is not None and chosen not in apart:
        return _without(table, lines, store != chosen, "of other stores"), ("",), None
    if apart.empty or len(selling) == 1:
        return lines, ("",), None
    stores, places = tuple(names[each] for each in apart), np.full(len(names), len(apart))
    places[apart] = np.arange(len(apart))
    if small := (selling > 0).sum() - len(apart):
        table.note(f'"{_SMALL}" stands for {count(small, "store")} with sales on few days.')
        stores += (_SMALL,)
    lines["store"] = places[store]
    unsold = np.isin(store, selling.index[selling == 0])
    lines = _without(table, lines, unsold, "of stores that never sold the product")
    return lines, stores, None if chosen is None else int(places[chosen])


def _one_store_an_order(order: Ints, store: Ints, blank: int) -> tuple[Ints, Ints]:
    """Each line's order and store.

    Exports may name the store on one line of an order only, or a warehouse on each. But stores may
    also use the same order numbers. So lines with one number part only if they also stand apart.
    """
    named = np.full(order.max() + 1, blank)
    np.minimum.at(named, order, store)
    starts = np.diff(order, prepend=-1) != 0
    store = np.where(store == blank, named[order], store)[starts][starts.cumsum() - 1]
    if (store == named[order]).all():
        return order, store
    return pd.factorize(order * (blank + 1) + store)[0], store


def _while_on_sale(table: Table, lines: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The lines from each store's first sale of a promotional product to its last."""
    selling = lines.loc[lines["promoted"], ["store", "day"]].groupby("store")["day"]
    day, store = lines["day"], lines["store"]
    is_outside = ~(day >= store.map(selling.min())) | (day > store.map(selling.max()))
    because = f"from before the first sale of {quoted(names)}, or after the last"
    return _without(table, lines, is_outside.to_numpy(), because)


def _without(table: Table, lines: pd.DataFrame, rows: Bools, because: str) -> pd.DataFrame:
    if not rows.any():
        return lines
    table.note(f"{count(rows.sum(), 'row')} left out: {because}.")
    return lines[~rows]


def _audiences(
    table: Table, lines: pd.DataFrame, names: list[str], request: Request
) -> tuple[Ints, dict[str, float]]:
    """The audience of each order, by its number, and the regular products' usual prices.

    An order counts once, for the dearest of its products that has enough orders.
    """
    order, product = lines["order"].to_numpy(), lines["product"].to_numpy()
    is_new = np.bincount(order)[order] == 1  # only the other lines can repeat a product
    is_new[~is_new] = ~pd.Index(order[~is_new] * len(names) + product[~is_new]).duplicated()
    is_promoted = lines["promoted"].to_numpy()
    has_promoted = sums(order, is_promoted) > 0
    is_named = np.isin([*map(name_key, names)], [*map(name_key, request.regular)])
    is_add_on = _add_ons(order[is_new], product[is_new], has_promoted, len(names)) & ~is_named
    is_add_on[product[is_promoted]] = False
    if is_add_on.any():
        add_ons = quoted([names[each] for each in np.flatnonzero(is_add_on)])
        table.note(f"Add-ons, which are not bought alone, bring no chance to upsell: {add_ons}.")
    is_regular = ~is_promoted & ~is_add_on[product]
    prices = lines["price"][is_regular].groupby(product[is_regular]).median()
    order, product = order[is_new & is_regular], product[is_new & is_regular]

    sizes = pd.Series(np.bincount(product))[prices.index]
    listed = np.bincount(order, minlength=len(has_promoted))
    ranks = pd.DataFrame({"price": -prices, "name": [names[k] for k in prices.index]})
    ranked = ranks.sort_values(["price", "name"]).index
    taken = int(np.count_nonzero(listed[has_promoted]))
    enough = _ENOUGH_SALES * np.count_nonzero(listed) / max(taken, 1)
    for _ in range(2):  # a product may lose so many orders to dearer ones that too few are left
        common = sizes[sizes >= _ENOUGH_ORDERS].nlargest(0 if request.under_way else _MOST_PRODUCTS)
        common = common[(common >= enough) | (np.arange(len(common)) < _FEW_PRODUCTS)]
        kept = ranked[ranked.isin(common.index) | is_named[ranked]]
        numbers, first = np.full(len(names), len(kept) + 1), np.full(len(listed), len(kept) + 1)
        numbers[kept] = 1 + np.arange(len(kept))
        np.minimum.at(first, order, numbers[product])
        audience = np.where(listed > 0, first, 0)
        sizes = pd.Series(np.bincount(audience, minlength=len(kept) + 2)[1:-1], kept)
    regular = {names[number]: float(prices[number]) for number in kept}
    if several := int(np.sum(listed > 1)):
        table.note(
            f"{count(several, 'order')} had several regular products. Each is one chance to "
            "upsell, after the dearest product that is not pooled."
        )
    if pooled := int(np.sum(audience > len(kept))):
        name = f"{POOL}*" if POOL in map(name_key, regular) else POOL
        regular[name] = float(prices.drop(kept).median())
        table.note(
            f"{count(len(prices) - len(kept), 'product')} with few orders of their own are pooled "
            f'as "{name}", which has {count(pooled, "order")}.'
        )
    return audience, regular


def _add_ons(order: Ints, product: Ints, has_promoted: Bools, products: int) -> Bools:
    """By product, whether it goes with any other and is hardly ever bought alone, like insurance.

    Its buyers have chosen the rest of their order already, so they are no audience.
    """
    is_alone = np.bincount(order)[order] == 1
    due = is_alone.mean() * np.bincount(product, minlength=products)
    goes_with_others = sums(product, ~has_promoted[order], products) > 0
    is_seldom_alone = sums(product, is_alone, products) < _HARDLY * due
    return goes_with_others & is_seldom_alone & (due > IMPLAUSIBLE)


def _count_orders(table: Table, sales: pd.DataFrame) -> Ints:
    """1 for each order's first line of a product, and 0 for its others. Repeats get a warning."""
    order = sales["order"].to_numpy()
    is_shared = np.bincount(order)[order] > 1
    shared, counts = sales[is_shared], np.ones(len(sales), dtype=int)
    counts[is_shared] = ~shared.duplicated(["order", "product"])
    repeats = shared.duplicated(["order", "variant", "price", "quantity"]).sum()
    if repeats > _REPEATED * len(sales):
        table.warn(
            f"{count(repeats, 'line')} of the promotional product repeat another in "
            "their order, and count as further units. If exports overlap, remove the copies."
        )
    units = sums(order, sales["quantity"])
    if several := np.sum((units != 1) & (units > 0)):
        table.note(
            f"{count(several, 'order')} took other than one unit. All units count: the mean order "
            f"took {units[units > 0].mean():.3g}."
        )
    return counts


def _refuse_line_totals(table: Table, sales: pd.DataFrame) -> None:
    """Refuse a price column that holds the total of its line."""
    several = sales[sales["quantity"] >= 2]
    if "price" in table and len(several):
        ratio = several["price"] / several["key"].map(_medians(sales[sales["quantity"] == 1]))
        grows = (ratio > several["quantity"] ** 0.5)[ratio.notna()]
        if len(grows) > 4 and grows.mean() > 0.7:
            heading = table.heading("price")
            raise table.error(
                f'"{heading}" grows with the quantity, so it seems to be the total of a line. '
                f'Give --column "amount={heading}" in place of the price.'
            )


def _medians(sales: pd.DataFrame, by: str | list[str] = "key") -> pd.Series:
    """The middle price of each cell's lines. It is one that was paid, and not a mean of two."""
    return sales.groupby(by)["price"].quantile(0.5, interpolation="higher")


def _without_bulk_rates(table: Table, sales: pd.DataFrame) -> pd.DataFrame:
    """The sales, with one price a day where large lines are cheaper than small ones.

    A standing rate is no change of price, though a day with large orders would pass for one. So
    its lines count at the small lines' price. A rate that comes and goes is a promotion, such as
    two for one, and all of that day's lines count at it.
    """
    product, key, quantity, price = (sales[c] for c in ("product", "key", "quantity", "price"))
    if quantity.min() == quantity.max():
        return sales
    is_bulk = quantity >= product.map(_bulk_quantities(sales))
    if not is_bulk.any():
        return sales
    listed = key.map(_medians(sales[~is_bulk]))
    is_cheap = is_bulk & ~(price >= _CHEAPER * listed)

    # A rate comes and goes if it is absent from long runs of days, in which it was often due.
    days = sales.assign(cheap=is_cheap).groupby(["product", "key"])["cheap"].agg(["sum", "size"])
    totals = days.groupby("product").transform("sum")
    due = (days["size"] * totals["sum"] / totals["size"]).where(days["sum"] == 0, 0)
    is_lull = due.groupby(["product", (days["sum"] > 0).cumsum()]).transform("sum") > IMPLAUSIBLE
    lulls = (days["size"] / totals["size"])[is_lull & (days["sum"] == 0)].groupby("product").sum()
    is_promotion = product.map(lulls) > NOTABLE
    offered = key.map(_medians(sales[is_promotion & is_cheap]))
    if offered.notna().any():
        table.warn(
            f"on {count(key[offered.notna()].nunique(), 'day')}, larger lines paid less for each "
            "unit. That rate comes and goes, so it counts as a promotion, and as that day's price."
        )
    price, is_bulk = offered.fillna(price), is_bulk & ~is_promotion
    if not is_bulk.any():
        return sales.assign(price=price)

    # A day with only bulk lines gets the list price that lies nearest to theirs, less their rate.
    ratio = (price / listed).where(is_bulk)
    rates = ratio.groupby([product, quantity]).transform("median")
    guessed = price / rates.fillna(ratio.groupby(product).transform("median"))
    lacking = sales.assign(price=guessed)[is_bulk & listed.isna()].sort_values("price")
    known = sales.assign(price=listed, near=listed)[["product", "price", "near"]].dropna()
    nearest = pd.merge_asof(
        lacking, known.sort_values("price"), on="price", by="product", direction="nearest"
    )
    listed[lacking.index] = nearest["near"].to_numpy()
    table.warn(
        f"the price follows the quantity: {count(is_bulk.sum(), 'line')} of "
        f"{quantity[is_bulk].min():g} or more units paid about {1 - ratio.median():.0%} less than "
        "smaller ones that day. That is not a change of price, so they count at the smaller "
        "lines' price."
    )
    return sales.assign(price=price.mask(is_bulk, listed))


def _bulk_quantities(sales: pd.DataFrame) -> pd.Series:
    """By product, the quantity from which lines are cheaper than their day's smallest, if any."""
    product, key, quantity, price = (sales[c] for c in ("product", "key", "quantity", "price"))
    is_small = quantity == quantity.groupby(key).transform("min")
    is_cheaper = price < _CHEAPER * key.map(_medians(sales[is_small]))
    by_chance = product.map(is_cheaper[is_small].groupby(product).mean())
    excess = (is_cheaper - by_chance - _EXCESS)[~is_small].groupby([product, quantity])
    tails = excess.agg(["sum", "size"])[::-1].groupby("product").cumsum()
    best = tails.loc[tails["sum"].groupby("product").idxmax()].reset_index("quantity")
    is_sure = (best["size"] >= 3) & (best["sum"] > np.sqrt(best["size"]))  # two standard errors
    return best["quantity"][is_sure]


def _shelf_prices(
    table: Table, sales: pd.DataFrame, names: list[str], regular: list[str]
) -> tuple[pd.DataFrame, pd.Series]:
    """The cells that have a sale, and the audiences that had a discount.

    A cell's price is the median of its lines. Buyers of a product who often paid less than direct
    shoppers on the same day, and hardly ever more, had a discount, and their lines do not count.

    Returns:
        By key, the price, units and orders. And by product and audience with a discount, its usual
        price over the shelf's.
    """
    key, pair = sales["key"], ["product", "audience"]
    is_direct = sales["audience"] == 0
    ratio = sales["price"] / key.map(_medians(sales[is_direct]))
    tally = sales[pair].assign(ratio=ratio, less=ratio < 1 - 1e-6, more=ratio > 1 + 1e-6)
    tally = tally.groupby(pair).agg(
        less=("less", "sum"),
        more=("more", "sum"),
        lines=("ratio", "count"),
        usual=("ratio", "median"),
    )
    share = tally["less"] / tally["lines"]
    by_coupon = share.groupby("product").transform("first")  # of the direct shoppers, who lead
    is_habit = (tally["less"] >= _ENOUGH_LINES) & (tally["more"] <= _HARDLY * tally["less"])
    usual = tally["usual"][is_habit & (share > 2 * by_coupon)]
    discount = sales.join(usual, on=pair)["usual"] if len(usual) else np.nan * ratio
    is_favoured = discount.notna()
    undone = sales[is_favoured].assign(price=(sales["price"] / discount).round(6)[is_favoured])
    price = _medians(sales[~is_favoured]).combine_first(_medians(undone))

    relative = (sales["price"] / key.map(price)).mask(is_favoured, 1)
    if odd := (relative != 1).sum():
        table.note(f"{count(odd, 'line')} at another price count at their day's median price.")
    apart = ((relative - 1).abs() > _APART).groupby(sales["product"]).mean()
    if len(apart := apart[apart > _APART]):
        table.warn(
            f"{apart.mean():.0%} of the lines of {quoted([names[each] for each in apart.index])} "
            "are far from their day's price. If it is several items, or sold in several shops, "
            "the curve shows their mix rather than the effect of price. Fit one at a time."
        )
    if len(usual):
        audiences = usual.index.unique("audience")
        table.note(
            f'Buyers of {count(len(audiences), "product")}, such as "{regular[audiences[0] - 1]}", '
            "paid less than direct shoppers, and count as offered the prices that they paid."
        )
    known = sales.groupby("key").agg(units=("quantity", "sum"), orders=("orders", "sum"))
    return known.assign(price=price), usual


def _pairs_apart(
    request: Request, products: int, regular: list[str], usual_ratios: pd.Series
) -> pd.DataFrame:
    """The pairs of a "product" and an "audience" of buyers that have rows of their own."""
    named = set(map(name_key, request.regular))
    audiences = [
        k for k, name in enumerate(regular, 1) if not request.is_range or name_key(name) in named
    ]
    pairs = [*itertools.product(range(products), audiences), *usual_ratios.index]
    return pd.DataFrame(sorted(set(pairs)), columns=["product", "audience"], dtype=int)


def _rows(
    grid: Grid,
    cells: pd.DataFrame,
    sales: pd.DataFrame,
    orders: pd.DataFrame,
    pairs: pd.DataFrame,
    usual_ratios: pd.Series,
) -> pd.DataFrame:
    """The history's rows: each cell's direct shoppers, and the audiences in `pairs` with an order.

    The model's shopper buys one unit, so an order counts as many offers as its audience's orders
    have units of the product. The share of offers that are taken is then the share of orders.
    """
    pair, row = ["product", "audience"], ["key", "audience"]
    sold = sales.groupby(["product", *row], as_index=False)[["quantity", "orders"]].sum()
    is_apart = sold.set_index(pair).index.isin(pairs.set_index(pair).index)
    sold["audience"] = sold["audience"].where(is_apart, 0)
    own, overall = (sold.groupby(by)[["quantity", "orders"]].sum() for by in (pair, "product"))
    size = pairs.join((own["quantity"] / own["orders"]).rename("size"), on=pair)["size"]
    size = size.fillna(pairs["product"].map(overall["quantity"] / overall["orders"]))

    buyers = orders.groupby(["slot", "audience"], as_index=False).size()
    buyers = buyers.merge(pairs.assign(units_each=size), on="audience")
    buyers = buyers.assign(
        key=buyers["product"] * grid.slots + buyers["slot"],
        offers=buyers["size"] * buyers["units_each"],
    )
    rows = pd.concat([pd.DataFrame({"key": cells.index, "audience": 0}), buyers[[*row, "offers"]]])
    rows = rows.join(cells, on="key", how="inner").sort_values(row, ignore_index=True)
    units = rows.join(sold.groupby(row)["quantity"].sum(), on=row)["quantity"].fillna(0.0)

    # On a day without a sale, an audience has the discount that it had last.
    price = rows["shelf"]
    if len(usual_ratios):
        paid = rows.join(_medians(sales, row), on=row)["price"]
        ratio = (paid / price).groupby([rows["product"], rows["store"], rows["audience"]]).ffill()
        usual = rows.join(usual_ratios, on=pair)["usual"]
        price = paid.fillna((price * ratio.fillna(usual)).round(6)).where(usual.notna(), price)
    return rows.assign(units=units, price=price)
