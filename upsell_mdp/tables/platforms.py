"""How shops' platforms lay out their exports. A new platform is a new entry.

The comment on each entry names what its headings were checked against.
"""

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
        statuses: The platform's own "sold" and "unsold" statuses, beside those in `vocabulary`.
        is_before_tax: Whether its prices leave out a tax even where the shop shows them with it.
        has_percent_discount: Whether its discount is a percentage.
    """

    name: str
    marks: Sequence[Sequence[str]]
    columns: Mapping[str, Sequence[str]]
    statuses: Mapping[str, Sequence[str]] = {}
    is_before_tax: bool = False
    has_percent_discount: bool = False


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
