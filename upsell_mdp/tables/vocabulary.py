"""The words that shops' exports use, for headings and for yes and no."""

import re
from typing import Any

from upsell_mdp.tables.headers import name_key


def _words(text: str) -> tuple[str, ...]:
    return tuple(word.strip() for word in text.split(","))


PRICE = _words(
    """unit price, price per unit, price each, item price, selling price, sale price,
    sales price, net price, price paid, paid price, final price, offer price, offered price,
    price offered, preis, prix, precio, prezzo, prijs, cena"""
)
QUANTITY = _words("qty, quantity, units, unit count, pieces, pcs, anzahl, menge, cantidad")
PRODUCT = _words(
    """product, product name, product id, product code, sku, item, item name, item id,
    item code, article, stock code, artikel, produkt, produit, producto"""
)
STOCK = _words(
    """inventory, on hand, in stock, stock on hand, qty on hand, quantity on hand,
    units on hand, on hand qty, on hand quantity, units in stock, qty in stock,
    quantity in stock, stock level, stock qty, stock quantity, inventory level,
    inventory qty, inventory quantity, current stock, available stock, opening stock,
    initial stock, bestand, lagerbestand"""
)
BOUGHT = _words(
    """purchased, purchase, purchases, accepted, accept, sold, sale, sales, buy, buys,
    buyers, converted, conversion, conversions, taken, did buy, is purchased, is sold,
    units sold, qty sold, quantity sold, gekauft"""
)
DATE = _words(
    """order date, invoice date, transaction date, sale date, sales date, purchase date, date time,
    timestamp, transaction timestamp, order timestamp, created at, created, date created,
    ordered at, order time, sold at, week start, week starting, week commencing, week of,
    week ending, week end, week end date, week ending date, week start date,
    datum, bestelldatum, fecha, data"""
)
ORDER = _words(
    """order id, order no, order number, order #, order ref, invoice, invoice id, invoice no,
    invoice number, basket, basket id, receipt, receipt id, receipt no, receipt number,
    transaction, transaction id, transaction no, ticket, cart id, bestellung, bestellnummer"""
)
SOLD = _words(
    """paid, partially paid, partially refunded, authorized, authorised, captured, settled, payment,
    sale, sold, purchase, order, ordered, placed, confirmed, approved, accepted, success,
    successful, succeeded, ok, open, new, processing, processed, in progress, unshipped, shipping,
    partially shipped, shipped, sent, dispatched, in transit, unfulfilled, fulfilled, delivered,
    picked up, invoiced, complete, completed, done, closed, bezahlt, abgeschlossen"""
)
UNSOLD = _words(
    """cancelled, canceled, cancel, void, voided, failed, declined, rejected, fraud, expired,
    abandoned, draft, checkout draft, auto draft, trash, deleted, quote, pending, pending payment,
    payment pending, awaiting payment, on hold, unpaid, not paid, payment failed, refund, refunded,
    fully refunded, return, returned, chargeback, storniert"""
)
"""The statuses of an order that was not paid for, or whose money went back."""

STATUSES = {"sold": SOLD, "unsold": UNSOLD}
SKU = _words(
    "sku, lineitem sku, variant sku, product sku, item sku, product code, item code, stock code"
)
STOCK_TIMES = _words(
    "remaining, left, closing, ending, end, available, opening, starting, beginning"
)
CURRENCIES = _words(
    """usd, eur, gbp, chf, jpy, cny, rmb, inr, cad, aud, nzd, sek, nok, dkk, pln, czk, huf, brl,
    mxn, zar, ils, nis, krw, rub, try, sgd, hkd, aed, sar, ron, $, €, £, ¥"""
)
SHOP = {
    "currency": ["currency code", "order currency", "währung"],
    "date": DATE,
    "product": [*PRODUCT, "lineitem name", "product title"],
    "price": [
        *PRICE,
        *("lineitem price", "product price", "sell price", "average price", "avg price"),
    ],
    "amount": [
        *("net sales", "net amount", "line total", "line amount", "sales value", "sales amount"),
        *("revenue", "gross sales"),
    ],
    "discount": ["lineitem discount", "discounts", "discount amount", "discount %", "markdown"],
    "store": [
        *("store name", "store id", "store no", "store num", "store number", "store code"),
        *("shop", "shop name"),
        *("shop id", "branch", "outlet", "retailer", "location", "location name", "filiale"),
    ],
}
"""The synonyms that tables of sales and of order lines share."""
UNITS = (
    *QUANTITY,
    *("sold", "units sold", "qty sold", "quantity sold", "items sold", "net items sold"),
    *("unit sales", "sales units", "sales qty", "sales quantity", "net quantity", "order quantity"),
    *("qty ordered", "quantity ordered", "units ordered", "quantity purchased", "item quantity"),
    "lineitem quantity",
)
ADVICE = {
    "date": 'Plain numbers go under "day" or "week".',
    "price": "For the total of a row, give --column amount=HEADING.",
}
OTHER_NAMES = ("description", "item description", "product description", "title", "lineitem sku")

_YES = frozenset(
    _words(
        """yes, y, true, t, 1, bought, buy, purchased, purchase, accepted, accept, sold,
        sale, converted, taken, won, success, ✓, ✔, ✅, ja, j, wahr, waar, oui, vrai, si, sí,
        sì, sim, verdadero, verdadeiro, vero, tak, prawda, ano, igen, kyllä, sant, да,
        истина, はい, 是"""
    )
)
_NO = frozenset(
    _words(
        """no, n, false, f, 0, declined, decline, refused, refuse, rejected, reject, unsold,
        lost, failure, abandoned, no sale, no purchase, not bought, not purchased,
        not accepted, not sold, not converted, not taken, did not buy, ✗, ✘, ❌, nein,
        falsch, nee, onwaar, non, faux, falso, não, nao, nie, fałsz, ne, nej, nei, nem, ei,
        falskt, нет, ложь, いいえ, 否"""
    )
)


def yes_or_no(cell: Any) -> bool | None:
    """True for a word that means yes, False for one that means no, and None for anything else."""
    key = re.sub(r"[.,]0+$|\ufe0f", "", re.sub("(?<=[a-z])[-_]", " ", name_key(cell)))
    return key in _YES if key in _YES or key in _NO else None
