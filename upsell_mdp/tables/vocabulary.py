"""The words that shops' exports use, and how each platform lays its export out.

A new platform is a new `Layout`. The comment on each names what its headings were checked against.
"""

import re
from typing import Any

from upsell_mdp.tables.headers import Layout, name_key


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

ORDER_LAYOUTS = (
    # Order export. Checked against its header as other open-source importers have it.
    Layout(
        "Shopify",
        [["Lineitem name"], ["Lineitem quantity", "Lineitem price"]],
        {
            "order": ["Name", "Id"],
            "date": ["Created at"],
            "product": ["Lineitem name", "Lineitem sku"],
            "price": ["Lineitem price"],
            "quantity": ["Lineitem quantity"],
            "discount": ["Lineitem discount"],
            "order_discount": ["Discount Amount"],
            "subtotal": ["Subtotal"],
            "status": ["Financial Status"],
            "cancelled": ["Cancelled at"],
            "store": ["Location"],
            "currency": ["Currency"],
        },
    ),
    # The plugin Advanced Order Export. Checked against the labels of the fields in its source.
    Layout(
        "WooCommerce",
        [["Order Number", "Item Cost"]],
        {
            "order": ["Order Number"],
            "date": ["Order Date"],
            "product": ["Item Name", "Product Name", "Name", "SKU"],
            "price": ["Item Cost"],
            "quantity": ["Quantity (- Refund)", "Quantity"],
            "status": ["Order Status"],
            "currency": ["Currency"],
        },
        is_before_tax=True,
    ),
    # Sold order items. Checked against its header as other open-source importers have it.
    Layout(
        "Etsy",
        [["Sale Date", "Item Name", "Transaction ID", "Order ID"]],
        {
            "order": ["Order ID"],
            "date": ["Sale Date"],
            "product": ["Item Name", "SKU", "Listing ID"],
            "price": ["Price"],
            "quantity": ["Quantity"],
            "order_discount": ["Discount Amount"],
            "currency": ["Currency"],
        },
    ),
    # Order reports. Checked against developer-docs.amazon.com/sp-api, "Order Tracking reports
    # attributes" and "Pending Order reports attributes". A paid order stays pending for a while.
    Layout(
        "Amazon",
        [["amazon-order-id"], ["order-item-id", "purchase-date", "quantity-purchased"]],
        {
            "order": ["amazon-order-id", "order-id"],
            "date": ["purchase-date"],
            "product": ["product-name", "sku", "asin"],
            "amount": ["item-price"],
            "quantity": ["quantity", "quantity-purchased", "quantity-shipped"],
            "discount": ["item-promotion-discount"],
            "status": ["order-status"],
            "item_status": ["item-status"],
            "currency": ["currency"],
        },
        {
            "sold": ["Pending", "InvoiceUnconfirmed"],
            "unsold": ["Unfulfillable", "PendingAvailability"],
        },
    ),
    # Sales orders, by the fields' labels or their technical names. Its lines are checked against
    # addons/sale/models/sale_order_line.py in odoo/odoo.
    Layout(
        "Odoo",
        [["Order Lines/Unit Price"], ["order_line/price_unit"]],
        {
            "order": ["Order Reference", "name", "ID"],
            "date": ["Order Date", "date_order", "Creation Date", "Confirmation Date"],
            "product": [
                *("Order Lines/Product", "Order Lines/Products", "Order Lines/Product/Name"),
                *("Order Lines/Product Template", "Order Lines/Product/Display Name"),
                *("Order Lines/Product/Internal Reference", "Order Lines/Description"),
                *("order_line/product_id", "order_line/name"),
            ],
            "price": ["Order Lines/Unit Price", "order_line/price_unit"],
            "quantity": [
                *("Order Lines/Quantity", "Order Lines/Ordered Quantity"),
                *("order_line/product_uom_qty",),
            ],
            "discount": ["Order Lines/Discount (%)", "order_line/discount"],
            "status": ["Status", "state"],
            "currency": ["Currency", "currency_id"],
        },
        {
            "sold": ["Sales Order", "Locked", "Posted"],
            "unsold": ["Quotation", "Quotation Sent", "sent", "New"],
        },
        has_percent_discount=True,
    ),
    # The table sales_order_item. Checked against Magento/Sales/Api/Data/OrderItemInterface.php in
    # magento/magento2. It has no increment_id, status or currency, unless it is joined to orders.
    Layout(
        "Magento",
        [["qty_ordered", "parent_item_id"], ["qty_ordered", "product_type", "row_total"]],
        {
            "order": ["increment_id", "order_id"],
            "date": ["created_at"],
            "product": ["name", "sku"],
            "price": ["price", "price_incl_tax"],
            "price_with_tax": ["price_incl_tax"],
            "tax_in_discount": ["discount_tax_compensation_amount"],
            "quantity": ["qty_ordered"],
            "cancelled_quantity": ["qty_canceled"],
            "refunded_quantity": ["qty_refunded"],
            "discount": ["discount_amount"],
            "status": ["status", "state"],
            "parent_line": ["parent_item_id"],
            "store": ["store_id"],
            "currency": ["order_currency_code"],
        },
        {"unsold": ["closed", "new", "holded", "payment_review", "pending_paypal"]},
        is_before_tax=True,
    ),
    # Item details. Checked against its header as other open-source importers have it.
    Layout(
        "Square",
        [["Transaction ID", "Item", "Gross Sales", "Net Sales"]],
        {
            "order": ["Transaction ID"],
            "date": ["Date"],
            "time": ["Time"],
            "product": ["Item", "SKU"],
            "amount": ["Net Sales"],
            "quantity": ["Qty"],
            "status": ["Event Type"],
            "store": ["Location"],
        },
        is_before_tax=True,
    ),
    # ItemSelectionDetails.csv. Checked against its header as other open-source importers have it.
    Layout(
        "Toast",
        [["Order Id", "Menu Item", "Net Price"]],
        {
            "order": ["Order Id"],
            "date": ["Order Date", "Sent Date"],
            "product": ["Menu Item", "SKU", "Item Id"],
            "amount": ["Net Price"],
            "quantity": ["Qty"],
            "cancelled": ["Void?"],
            "store": ["Location"],
        },
        is_before_tax=True,
    ),
)

PRODUCT_LAYOUTS = (
    # Product export, with its present and its former headings. Checked against help.shopify.com,
    # "Using CSV files to import and export products", and copies of its template's header.
    Layout(
        "Shopify",
        [["Handle", "Variant Price"], ["URL handle", "Price"]],
        {
            "style": ["URL handle", "Handle"],
            "product": ["Title"],
            "sku": ["Variant SKU", "SKU"],
            "stock": ["Variant Inventory Qty", "Inventory quantity"],
            "current_price": ["Variant Price", "Price"],
            "list_price": ["Variant Compare At Price", "Compare-at price"],
            "unit_cost": ["Cost per item"],
            "category": ["Type", "Product category"],
            "status": ["Status"],
            "published": ["Published", "Published on online store"],
            "option_name_1": ["Option1 Name"],
            "option_1": ["Option1 Value"],
            "option_link_1": ["Option1 Linked To"],
            "option_name_2": ["Option2 Name"],
            "option_2": ["Option2 Value"],
            "option_link_2": ["Option2 Linked To"],
            "option_name_3": ["Option3 Name"],
            "option_3": ["Option3 Value"],
            "option_link_3": ["Option3 Linked To"],
        },
    ),
    # Product export. Checked against includes/export/class-wc-product-csv-exporter.php in
    # woocommerce/woocommerce.
    Layout(
        "WooCommerce",
        [["ID", "Type", "Name", "Regular price"]],
        {
            "id": ["ID"],
            "kind": ["Type"],
            "product": ["Name"],
            "sku": ["SKU"],
            "stock": ["Stock"],
            "current_price": ["Sale price"],
            "list_price": ["Regular price"],
            "unit_cost": ["Cost of goods"],
            "category": ["Categories"],
            "parent": ["Parent"],
            "sale_start": ["Date sale price starts"],
            "sale_end": ["Date sale price ends"],
        },
    ),
)


def yes_or_no(cell: Any) -> bool | None:
    """True for a word that means yes, False for one that means no, and None for anything else."""
    key = re.sub(r"[.,]0+$|\ufe0f", "", re.sub("(?<=[a-z])[-_]", " ", name_key(cell)))
    return key in _YES if key in _YES or key in _NO else None
