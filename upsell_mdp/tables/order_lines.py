"""Which lines of an export are paid sales, and what one unit cost on each.

What an export's columns mean is in `vocabulary`. For other exports there are general guards: a
column that is not read, and that seems to bear on the sales, is named in a warning.
"""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.tables import vocabulary
from upsell_mdp.tables.cells import ROUNDED, Column, distinct_in_runs
from upsell_mdp.tables.headers import SEARCHED_ROWS, Columns, name_key, quoted
from upsell_mdp.tables.histories import Products, Request, keep_one_currency, largest, sums
from upsell_mdp.tables.observations import discounted, is_percentage
from upsell_mdp.tables.periods import CYCLES, TIMES
from upsell_mdp.tables.tables import NOTABLE, Table
from upsell_mdp.tables.vocabulary import ORDER_LAYOUTS

_STATUSES = ("status", "payment_status", "item_status")
_TAKEN_BACK = ("cancelled_quantity", "refunded_quantity")
ORDERS = Columns(
    ["price", "quantity", "amount", "order_discount", *_TAKEN_BACK],
    [
        *("order", *TIMES, *CYCLES, "time", "product", "discount"),
        *(*_STATUSES, "cancelled", "parent_line", "store", "currency"),
    ],
    ["order", "product"],
    {
        **vocabulary.SHOP,
        "order": vocabulary.ORDER,
        "quantity": vocabulary.UNITS,
        "status": ["order status", "event type", "transaction type"],
        "payment_status": ["financial status"],
        "cancelled": [
            *("canceled", "cancelled at", "canceled at", "is cancelled", "voided", "void"),
            *("is void", "is voided"),
        ],
        "parent_line": ["parent item id"],
    },
    {"order": ["name", "id"], "product": vocabulary.OTHER_NAMES, "quantity": ["count", "items"]},
    advice={**vocabulary.ADVICE, "order": "A table of units by day or week goes with --sales."},
    diverse=["order", "date"],
    ranked=["amount", "discount", "status", "cancelled", "store", "currency"],
    layouts=ORDER_LAYOUTS,
    codes=vocabulary.SKU,
)

_CHARGE = re.compile(
    r"((standard|express|dotcom) )?(shipping|postage|delivery|carriage|freight|versand(kosten)?)"
    r"( (fee|charge|cost)s?)?|tip|gratuity|(sales )?tax|vat"
)
_UNDONE = re.compile(  # anywhere in a status or a heading
    r"(?<!not )(?<!no )(?<!non-)(?<!partially )(?<!partly )(?<![a-z])"
    r"(cancel|void|refund|return(?!ing(?! to))|reject|charge ?back|failed|declined|unpaid|deleted"
    r"|revers(ed|al)|storn|(ge)?ann?ul|retour|erstatt|rembours|rimbors|reembols|devol|devuelt)"
    r"(?![a-z]*able)"
)
_TAX = re.compile(
    r"(?<![a-z])(tax(es)?|vat|gst|mwst|ust|tva|iva|btw)(?![a-z]| ?(id|no|number|code|class|exempt))"
)
_CURRENCY = re.compile(r"curr(ency|\b)|ccy|devise|moneda|valuta|währung")
_BEARING = {  # by column: words in another heading that suggest it, and a cell that changes nothing
    "quantity": (r"^(?!.*(stock|hand|inventory)).*(qty|quantit|cantidad|menge|anzahl|aantal)", 1),
    "discount": (r"^(?!.*(ship|code|\bid)).*(discount|disc[.%]|rabatt|remise|descuento|sconto)", 0),
}
_NET = re.compile(r"(?i)net|paid|final")  # in the heading of a price that is after its discounts
_TOTAL = re.compile(  # a heading that has only words for sums of money
    r"(?=.*(total|amount|revenue|net sales))"
    r"((sub)?total|amount|revenue|sales|value|price|paid|net|gross|grand|order|lines?|row|item|\W)+"
)
_ON_TOP = re.compile(r"tax|vat|ship|postage|delivery|tip|fee")
_FEW = 20  # different cells, as a column of statuses has at most
_SAMPLE = 5000  # rows that are enough to show a fault that would move a price


def paid_lines(table: Table, day: Floats, products: Products, request: Request) -> pd.DataFrame:
    """The paid lines, indexed by their places in the table.

    Returns:
        Each line's order, day, item, variant, units and price, its price before the order's own
        discount ("listed"), and whether it is "promoted".
    """
    item, promoted = products.item, products.is_promoted
    label, day = _orders(table, day, item)
    order = _one_a_day(label, np.nan_to_num(day))
    wanted = set(map(name_key, (*products.promotional, *request.regular)))
    keys = map(name_key, (*products.names, ""))
    is_charge = np.array([key not in wanted and bool(_CHARGE.fullmatch(key)) for key in keys])[item]

    ordered = table.numbers("quantity", blanks=True) if "quantity" in table else np.ones(len(day))
    listed = read_prices(table, ordered)
    price = _less_order_discounts(table, listed, ordered, order, is_charge)
    units = ordered
    for name in {*_TAKEN_BACK} & {*table}:
        units = units - np.abs(np.nan_to_num(table.numbers(name, blanks=True)))
    table.check()

    is_part = table["parent_line"].each(_is_mark)
    is_off = _called_off(table, order) | ((ordered > 0) & (units <= 0))
    if promoted.any() and is_part[promoted].all():
        raise table.error(
            "the product is only a part of other lines, as the column "
            f'"{table.heading("parent_line")}" shows. Name the product of those lines.'
        )
    table.skip(is_charge, "shipping, tax or tips", usual=True)
    table.skip(is_part, "parts of another line", usual=True)
    table.skip((label < 0) | (item < 0) | np.isnan(day), "no order, product or date is given")
    table.skip(is_off, "cancelled or failed orders, unpaid ones, or refunds")
    table.skip((units < 0) | (price < 0), "returns, with a negative quantity or price")
    table.skip(~(units > 0), "the quantity is 0 or blank")
    is_gift = table.kept & promoted & ~(price > 0)
    table.skip(price == 0, "free items")
    table.skip(np.isnan(price), "no price is given")
    got_a_gift = in_orders_with(order, is_gift)  # so that it was no chance to upsell
    if request.is_range:  # whose products all count, as they would in a table of sales
        got_a_gift &= ~promoted
    table.skip(got_a_gift, "in orders that got the promotional product without a price")
    keep_one_currency(table, request.currency, order)
    ask_about_unread(table, order, np.where(is_part, 0, price * ordered))

    columns: dict[str, Any] = {
        "order": order,
        "day": day,
        "item": item,
        "variant": products.variant,
    }
    columns |= {"units": units, "price": price, "listed": listed, "promoted": promoted}
    return pd.DataFrame(columns, copy=False)[table.kept]


def in_orders_with(order: Ints, is_marked: Bools) -> Bools:
    """The lines of the orders that have a marked line."""
    return np.isin(order, order[is_marked])


def _orders(table: Table, day: Floats, item: Ints) -> tuple[Ints, Floats]:
    """Each line's order number or -1, and its day. Some exports give both only on a first line."""
    column = table["order"]
    cells = column.cells
    is_text = pd.api.types.infer_dtype(cells) == "string"
    is_too_long = cells.dtype.kind == "f" and cells.max() > 2**53
    if is_too_long or (is_text and cells.head(SEARCHED_ROWS).str.fullmatch(ROUNDED).any()):
        raise table.error(
            f'the numbers in "{column.heading}" are too long to be stored as decimals, and have '
            "lost their last digits. Export or load that column as text."
        )
    if is_text:
        cells = cells.str.strip().replace("", None)
    elif not column.is_numeric:
        cells = pd.Series(column.each(lambda text: text or None, object))
    order, _ = distinct_in_runs(cells)
    if order.max() < 0:
        raise table.error(
            f'the column "{column.heading}" is empty. If another one has the orders\' numbers, '
            "give --column order=HEADING."
        )
    is_undated = np.isnan(day)
    if not is_undated.any():
        return order, day
    continues = is_undated & (order < 0)
    if number := (continues & (item >= 0)).sum():
        table.note(f"{count(number, 'line')} without an order or a date belong to the order above.")
        order = pd.Series(order).mask(continues).ffill().to_numpy(int, na_value=-1)
    return order, pd.Series(day).groupby(order).ffill().groupby(order).bfill().to_numpy()


def _one_a_day(label: Ints, day: Floats) -> Ints:
    """A number for each pair of a label and a day, since tills may start again each morning."""
    order = label + 1
    return (
        order if (largest(order, day)[order] == day).all() else pd.factorize(order * 1e6 + day)[0]
    )


def _is_mark(text: str) -> bool:
    """Whether a cell has a yes, a date or a number."""
    if (meaning := vocabulary.yes_or_no(text)) is not None:
        return meaning
    return name_key(text) in ("x", *vocabulary.UNSOLD) or bool(re.search("[1-9]", text))


def _called_off(table: Table, order: Ints) -> Bools:
    """The lines that were cancelled, refunded or not paid. A blank cell takes its order's value."""
    is_off = np.zeros(len(order), dtype=bool)
    for name in (*_STATUSES, "cancelled"):
        if table.is_declined("status") and not table.is_chosen(name):
            table.ignore(name)
        if name in table:
            column = table[name]
            marked = column.each(_is_mark) if name == "cancelled" else _is_unsold(table, column)
            is_off |= marked | (column.blanks() & in_orders_with(order, marked))
    return is_off


def _is_unsold(table: Table, column: Column) -> Bools:
    """The lines whose status is not that of a sale. An unknown one counts, with a warning."""
    meanings = {"": "sold"}
    for words in (vocabulary.STATUSES, table.layout.statuses if table.layout else {}):
        meanings |= {_status_key(word): kind for kind in words for word in words[kind]}

    def meaning(status: str) -> str | None:
        """What is said anywhere of a return counts. Otherwise "Shipped - Late" is "Shipped"."""
        if known := meanings.get(_status_key(status)):
            return known
        if _UNDONE.search(_words(status)):
            return "unsold"
        return meanings.get(_status_key(re.sub(r"( - | ?[(:]).*", "", status)))

    is_unknown = column.each(lambda status: not meaning(status))
    unknown = Counter(column.each(str, object)[is_unknown]).most_common()
    if listed := [f'"{status:.40}" ({count(rows, "row")})' for status, rows in unknown]:
        table.warn(
            f'these statuses in "{column.heading}" are not known, and count as sales: '
            f"{quoted(listed, '')}. If some were not sold, take those orders out."
        )
    return column.each(lambda status: meaning(status) == "unsold")


def _status_key(status: str) -> str:
    return re.sub(r"^wc-|[-_ ]", "", name_key(status))


def _words(text: str) -> str:
    """A heading or a status in small letters, with spaces between its words, as in isVoid."""
    return name_key(re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", text))


def read_prices(table: Table, quantity: Floats) -> Floats:
    """Each row's price for one unit, from the price or else from the row's amount, or NaN."""
    name = table.preferred(["price", "amount"])
    table.ignore("amount" if name == "price" else "price")
    values, units = table.numbers(name, blanks=True), np.abs(quantity)
    if "price_with_tax" in table:
        values = _as_on_the_shelf(table, values)
    if table.is_chosen("discount") or (table.is_in_layout("discount") and _is_gross(table)):
        heading = table.heading("discount")
        if table.is_in_layout("discount", "order_discount"):
            raise table.error(
                f'"{heading}" is the discount of a whole order. Leave out --column discount, and '
                "it is shared over the order's lines."
            )
        scale: Any = 1
        if name == "price" and _is_by_line(table, values, units):
            scale = np.where(units > 0, units, 1)
            table.note("The discount is for the whole row, and is divided by the quantity.")
        is_paid = (values != 0) & (units != 0) if table.layout else True
        net = discounted(table, np.where(is_paid, np.abs(values) * scale, np.nan)) / scale
        values = np.where(is_paid, np.sign(values) * net.round(6), values)
    elif "discount" in table:
        _ask_about(table, "discount")
    if name == "price":
        return values
    table.note(f'The price is "{table.heading(name)}" divided by the quantity.')
    return np.round(values / np.where(units == 0, np.nan, units), 6)


def _as_on_the_shelf(table: Table, prices: Floats) -> Floats:
    """The prices with tax if the discounts include it, since the shop then shows them so."""
    with_tax = table.numbers("price_with_tax", blanks=True)
    heading = table.heading("price_with_tax")
    if table["tax_in_discount"].sizes().any():
        table.note(f'The discounts include tax, so the price is "{heading}".')
        return with_tax
    reason = (
        "no discount shows that the shelf's prices include tax. All prices, and the advice, are "
        f'before tax. For prices with tax, give --column "price={heading}".'
    )
    table.ignore("price_with_tax", reason if (with_tax > prices).any() else "")
    return prices


def _ask_about(table: Table, discount: str) -> None:
    """Ignore a column of discounts, with a warning if the price may be before them."""
    paid, heading = _paid_heading(table), table.heading(discount)
    is_net = _NET.search(paid) or table.is_declined("discount")
    reason = (
        f'"{paid}" is taken to be what was paid. If it is before the discount, give '
        f'--column "{discount}={heading}". If not, --column {discount}= ends this warning.'
    )
    table.ignore(discount, reason if not is_net and table[discount].sizes().any() else "")


def _is_gross(table: Table) -> bool:
    """Whether the price is the platform's own, which comes before the discounts that it lists."""
    return any(map(table.is_in_layout, ("price", "amount"))) and not table.is_declined("discount")


def _is_by_line(table: Table, price: Floats, units: Floats) -> bool:
    """Whether a discount in money is for a whole row. The right reading leaves fewer prices."""
    if is_percentage(table).any():
        return False
    if table.is_in_layout("discount"):
        return True
    rows = (units > 0) & (price > 0)
    price, sizes = price[rows], table["discount"].sizes()[rows]
    by_unit, by_line = price - sizes, price - sizes / units[rows]
    if (by_unit < 0).any():
        return bool((by_line >= 0).all())
    return len(np.unique(by_line.round(2))) < len(np.unique(by_unit.round(2)))


def _less_order_discounts(
    table: Table, price: Floats, quantity: Floats, order: Ints, is_charge: Bools
) -> Floats:
    """The prices after each order's own discount, which its goods share in proportion to value.

    The order's figure may stand on one of its lines or on all. It includes the lines' discounts,
    and any on shipping, which leave the subtotal as it is.
    """
    if "order_discount" not in table:
        return price
    if not (table.is_chosen("order_discount") or _is_gross(table)):
        _ask_about(table, "order_discount")
        return price
    value = np.nan_to_num(price * quantity).clip(0)
    whole = largest(order, np.abs(table.numbers("order_discount", blanks=True)))
    if "discount" in table:
        whole -= sums(order, table["discount"].sizes())
    if "subtotal" in table:
        subtotal = largest(order, table.numbers("subtotal", blanks=True))
        whole = np.fmin(np.nan_to_num(whole), sums(order, value) - subtotal)
    goods = np.maximum(sums(order, value * ~is_charge), 1e-12)
    share = (np.nan_to_num(whole).round(6) / goods).clip(0, 1)
    if share.any():
        orders = count((share > 0).sum(), "order")
        text = (
            f'"{table.heading("order_discount")}" of {orders} is shared over their lines, by value.'
        )
        table.note(text)
        if np.mean(share[order] > 0) > NOTABLE:
            table.warn(
                f"{text} If it was for some products only, their prices come out too high. "
                "To be exact, give each line its own discount."
            )
    return np.where(is_charge, price, np.round(price * (1 - share[order]), 6))


def ask_about_unread(table: Table, order: Ints, value: Floats) -> None:
    """Warn of unread columns that seem to show refunds, currencies, tax, discounts and the like.

    Args:
        table: The table. A sample of the orders with rows that are kept is looked at.
        order: Each row's order.
        value: What each row is taken to have cost in all.
    """
    if not table.unread():
        return
    sampled = np.flatnonzero(sums(order, table.kept))[:: table.kept.sum() // _SAMPLE + 1]
    rows = np.flatnonzero(np.isin(order, sampled))
    lacking, taxes, totals = _lacking(table), [], {}
    for whole in table.unread():
        heading, key, column = whole.heading, _words(whole.heading), Column(whole.cells.iloc[rows])
        words = set(map(name_key, Column(column.cells[table.kept[rows]]).texts()))
        statuses = words if len(words) <= _FEW else words.intersection(vocabulary.UNSOLD)
        is_flag = _UNDONE.search(key) and any("reason" in key or _is_mark(each) for each in words)
        currencies = words if _CURRENCY.search(key) else words.intersection(vocabulary.CURRENCIES)
        is_apart = "incl" not in key or ("price" in key and not table.layout)  # from the price
        ignored = f'the column "{heading}" is ignored, and'
        if (is_flag or any(map(_UNDONE.match, statuses))) and not table.is_declined("status"):
            name = "cancelled" if is_flag else "status"
            table.warn(
                f"{ignored} seems to mark cancellations or refunds. Those rows count as sales. "
                f'Take them out, or in order lines give --column "{name}={heading}".'
            )
        elif len(currencies) > 1 and len(words) <= _FEW and not column.is_numeric:
            table.warn(
                f"{ignored} has several currencies. If the prices are in them, give "
                f'--column "currency={heading}" and choose one with --currency.'
            )
        elif _TAX.search(key) and is_apart and column.sizes().any():
            taxes.append(heading)
        elif _TOTAL.fullmatch(key) and column.sizes().any():
            totals[heading] = column.sizes()
        for name, (pattern, neutral) in lacking.items():
            is_new = re.search(pattern, key) and not ORDERS.match(heading)
            if is_new and column.sizes().max() > neutral:
                table.warn(
                    f"{ignored} seems to hold a {name}. To use it, give "
                    f'--column "{name}={heading}". If not, --column {name}= ends this warning.'
                )
    if totals:
        _check_totals(table, totals, np.searchsorted(sampled, order[rows]), value[rows])
    is_as_shown = table.layout and not table.layout.is_before_tax
    has_tax = "price_with_tax" in table or "incl" in _words(_paid_heading(table))
    if taxes and not (is_as_shown or has_tax):
        table.warn(
            f'has tax in "{taxes[0]}", which is not added to the prices. If they are before tax, '
            "so is the advice: add the tax to it where the shelf's prices include it."
        )


def _lacking(table: Table) -> dict[str, tuple[str, int]]:
    """The entries of `_BEARING` for the columns that are not read, and would change the sales."""
    has_net_prices = table.layout and "discount" not in table.layout.columns
    is_needless = {
        "quantity": "units" in table,
        "discount": has_net_prices or _NET.search(_paid_heading(table)),
    }
    return {
        name: sign
        for name, sign in _BEARING.items()
        if not (is_needless[name] or name in table or table.is_declined(name))
    }


def _paid_heading(table: Table) -> str:
    return table.heading(table.preferred(["price", "amount"]))


def _check_totals(table: Table, totals: dict[str, Floats], order: Ints, value: Floats) -> None:
    """Warn unless one of the `totals`, which may be a line's or an order's, agrees with `value`."""
    paid = np.abs(sums(order, np.nan_to_num(value)))
    rounding = 0.01 * paid + 0.01
    has_extras = any(_ON_TOP.search(_words(column.heading)) for column in table.header)
    shares = {}
    for heading, stated in totals.items():
        as_lines, as_order = sums(order, stated) - paid, largest(order, stated) - paid
        differs = np.minimum(np.abs(as_lines), np.abs(as_order)) > rounding
        if has_extras:  # shipping and tax explain a total above the lines, but none below
            differs &= as_lines < 0
        shares[heading] = differs.mean()
    heading = min(shares, key=shares.__getitem__)
    if shares[heading] > NOTABLE:
        table.warn(
            f'the prices and quantities do not add up to "{heading}" in {shares[heading]:.0%} of '
            "the cases, so a discount or a tax may be missing. If it is what each row cost, give "
            f'--column "amount={heading}".'
        )
