"""How shops' platforms lay out their exports of order lines. A new platform is a new entry."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Layout(NamedTuple):
    """One platform's export.

    Attributes:
        name: The platform.
        marks: Sets of headings. A header that has all of one set is in this layout.
        columns: By column, its headings, best first. A `discount` is for the whole line, and is
            listed only if the price is before it. A column that is not listed is read only under
            its own name.
        sold, unsold: The platform's own statuses, beside those in `vocabulary`.
    """

    name: str
    marks: Sequence[Sequence[str]]
    columns: Mapping[str, Sequence[str]]
    sold: Sequence[str] = ()
    unsold: Sequence[str] = ()


LAYOUTS = (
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
            "status": ["Financial Status"],
            "cancelled": ["Cancelled at"],
            "store": ["Location"],
        },
    ),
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
        },
    ),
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
        },
    ),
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
        },
        sold=["Pending - Waiting for Pick Up", "InvoiceUnconfirmed"],
        unsold=["Unfulfillable", "PendingAvailability"],
    ),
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
            "discount": ["Order Lines/Discount (%)"],
            "status": ["Status", "state"],
        },
        sold=["Sales Order", "Locked", "Posted"],
        unsold=["Quotation", "Quotation Sent", "sent", "New"],
    ),
    Layout(
        "Magento",
        [["qty_ordered", "parent_item_id"], ["qty_ordered", "product_type", "row_total"]],
        {
            "order": ["increment_id", "order_id"],
            "date": ["created_at"],
            "product": ["name", "sku"],
            "price": ["price"],
            "quantity": ["qty_ordered"],
            "discount": ["discount_amount"],
            "status": ["status", "state"],
            "parent_line": ["parent_item_id"],
            "store": ["store_id"],
        },
        unsold=["closed", "new", "holded", "payment_review", "pending_paypal"],  # closed: refunded
    ),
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
    ),
)
