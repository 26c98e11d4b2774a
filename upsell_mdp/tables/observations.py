"""Offer logs and surveys, matched to a template's products.

A log has a row for each offer, or for each group of equal offers. A survey has a row for each
person, and a column of reservation prices for each product. Products go by number: 0 is the
promotional product, and k the k-th regular product.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.tables import vocabulary
from upsell_mdp.tables.cells import MISSING, read_numeral
from upsell_mdp.tables.headers import Columns, cell_text, name_key, quoted, under
from upsell_mdp.tables.reading import Reading
from upsell_mdp.tables.tables import Source, Table, read_table

_NUMERIC = ("price", "count", "offers", "refused", "discount")
_TEXT = ("bought", "after", "product")
LOG_COLUMNS = (*_NUMERIC, *_TEXT)

_SYNONYMS = {
    "price": vocabulary.PRICE,
    "bought": vocabulary.BOUGHT,
    "product": [*vocabulary.PRODUCT, "offered product", "product offered"],
    "after": ["bought after", "offered after", "just bought", "after buying", "regular product"],
    "count": [*vocabulary.QUANTITY, "counts", "frequency", "freq"],
    "offers": [
        *("offered", "offers made", "number of offers", "total offers", "times offered", "shown"),
        *("impressions", "views", "visits", "visitors", "trials"),
    ],
    "refused": ["refusals", "declined", "rejected", "not bought"],
    "discount": ["discounts", "discount amount", "discount pct", "discount %", "% off", "rebate"],
}
_DOUBTFUL = {
    "price": ["list price", "amount", "cost", "bid"],
    "bought": [*vocabulary.QUANTITY, "outcome", "result", "response", "status", "orders"],
    "after": ["previous purchase", "previous product", "trigger", "upsell from", "main product"],
    "count": ["n", "number", "weight", "people", "shoppers", "customers", "total"],
}
SALES_ALONE = "A table of sales alone goes with --sales, and order lines with --orders."
_TOTALS = "If it counts purchases, name the column of offers made: --column offers=HEADING."
_WEIGHTS = ("count", "weight", "weights", "respondents", "people", "frequency", "qty", "n")
LOG = Columns(
    _NUMERIC, _TEXT, ["price", "bought"], _SYNONYMS, _DOUBTFUL, advice={"bought": SALES_ALONE}
)


class Audience(NamedTuple):
    """The people who were offered `product` after buying `after`, which is 0 for nothing."""

    product: int
    after: int


class Offers(NamedTuple):
    """The offers made to one audience."""

    price: Floats
    bought: Bools
    people: Floats
    bin: Ints | None = None
    """Once they are condensed, the price bin of each row."""


@dataclass(frozen=True)
class Observations:
    """Everything that a fit learns from."""

    offers: dict[Audience, Offers]
    answers: dict[int, Floats]
    """By product, each surveyed person's reservation price, or NaN."""

    def prices(self, product: int) -> Floats:
        """The prices at which `product` was offered or valued."""
        offered = [each.price for key, each in self.offers.items() if key.product == product]
        prices = np.concatenate([*offered, self.answers.get(product, [])])
        return prices[~np.isnan(prices)]

    def weights(self, product: int) -> Floats:
        """How many people each of those `prices` stands for."""
        offered = [each.people for key, each in self.offers.items() if key.product == product]
        answers = self.answers.get(product, np.empty(0))
        return np.concatenate([*offered, np.ones(np.isfinite(answers).sum())])

    def outcomes(self, product: int) -> set[bool]:
        """Which of purchases (True) and refusals (False) the log has for `product`."""
        logged = (each.bought for key, each in self.offers.items() if key.product == product)
        return {bool(outcome) for bought in logged for outcome in (bought.any(), bought.all())}

    def surveyed_with(self, product: int) -> bool:
        """Whether somebody valued both `product` and the promotional product."""
        if not {0, product} <= self.answers.keys():
            return False
        return bool(np.isfinite(self.answers[0] + self.answers[product]).any())

    def links(self, product: int) -> bool:
        """Whether anything ties the regular `product` to the promotional one."""
        return Audience(0, product) in self.offers or self.surveyed_with(product)


def read_offers(
    source: Source, names: Sequence[str], chosen: Mapping[str, str | None], **options: Any
) -> tuple[dict[Audience, Offers], Reading]:
    """The offers made to each audience, and the account of the table.

    Args:
        source: A file or DataFrame.
        names: The products' names, the promotional one first.
        chosen: The user's own headings, by column.
        options: As for `read_table`.

    Raises:
        InputError: If the table has faults or is ambiguous.
    """
    table = read_table(source, replace(LOG, chosen=chosen), label="offers", **options)
    offers = {}
    for audience, rows in log_rows(table, names).groupby("audience"):
        columns = (rows[name].to_numpy() for name in ("price", "bought", "offers"))
        offers[Audience(max(-audience, 0), max(audience, 0))] = Offers(*columns)
    return offers, table.finish()


def log_rows(table: Table, names: Sequence[str]) -> pd.DataFrame:
    """For each group of equal offers: their audience, price, whether "bought", and "offers".

    The index is the group's place in the table. Audience k is the buyers of regular product k, and
    -k the shoppers for that product itself.
    """
    _leave_out_other_products(table, names)
    prices = _net_prices(table)
    outcomes = _outcomes(table)
    offered, before = _products(table, "product", names, 0), _products(table, "after", names, 1)
    for number in np.unique(offered[(offered > 0) & (before > 0)]):
        cause = f'must be empty, because "{names[number]}" is not upsold.'
        table.reject((offered == number) & (before > 0), "after", cause)
    table.check()
    columns = {"audience": np.where(offered > 0, -offered, before), "price": prices}
    rows = pd.DataFrame(columns, copy=False)
    rows = pd.concat(rows.assign(bought=bought, offers=offers) for bought, offers in outcomes)
    if not rows.offers.any():
        raise table.error("every count is 0.")
    return rows[rows.offers > 0].sort_index(kind="stable")


def no_refusals(product: str) -> str:
    """Why no curve can be fitted to a log in which every offer of `product` was taken."""
    return (
        f'the log has no refusals of "{product}", so it cannot tell how many shoppers buy. '
        f"Add the offers that were not taken. {SALES_ALONE}"
    )


def _leave_out_other_products(table: Table, names: Sequence[str]) -> None:
    """Drop the rows of products that the template lacks. A misspelt name stays, as a fault."""
    keys = list(map(name_key, names))
    found = {name_key(text): text for text in table.distinct("product")}
    others = {key: text for key, text in found.items() if key not in (*keys, *MISSING)}
    if keys[0] in found:
        others = {k: t for k, t in others.items() if not get_close_matches(k, keys, cutoff=0.8)}
        if listed := quoted(list(others.values())):
            table.warn(f"the rows of {listed} are left out: the template has no such product.")
            rows = table["product"].each(lambda text: name_key(text) in others)
            table.leave_out(rows, f'"{table.heading("product")}" is {listed}')
    elif others and table.is_guessed("product") and found.keys().isdisjoint(keys):
        reason = (
            f"none of its names ({quoted(list(others.values()))}) is in the template. Every row "
            f'counts as an offer of "{names[0]}". If only some are, put their name in the template.'
        )
        table.ignore("product", reason if len(others) > 1 else "")


def _net_prices(table: Table) -> Floats:
    """The prices after any discount. A discount is taken off only at the user's word."""
    prices = table.prices("price")
    if table.is_chosen("discount"):
        return discounted(table, prices)
    if "discount" in table:
        heading, discounts = table.heading("discount"), table["discount"].sizes()
        cure = (
            f'To take it off the price, give --column "discount={heading}". If the price is after '
            "the discount already, give --column discount="
        )
        # A list price stays the same under different discounts. A net price moves with them.
        if len(np.unique(prices)) < len(np.unique(np.round(prices + discounts, 6))):
            raise table.error(
                f'has a column "{heading}", and the price seems to be before that discount.\n{cure}'
            )
        reason = f"the price is taken to be after any discount. {cure}"
        table.ignore("discount", reason if discounts.any() else "")
    return prices


def discounted(table: Table, prices: Floats) -> Floats:
    """`prices` less the column "discount": money, or a share if the cell or heading has %."""
    heading = table.heading("discount")
    discounts = np.nan_to_num(table.numbers("discount", blanks=True, percent=True))
    if (discounts <= 0).all():  # some tills write what they take off as a negative amount
        discounts = -discounts
    is_share = is_percentage(table)
    discounts = np.where(table["discount"].each(_has_percent_sign), 100 * discounts, discounts)
    if 0 < discounts.max() < 1:
        table.warn(
            f'"{heading}" is always below 1. If 0.1 means a tenth off, write it as text: 10%.'
        )
    net = np.round(prices - discounts * np.where(is_share, prices / 100, 1), 12)
    table.reject((net < 0) | (net > prices + 1e-9), "discount", "is not 0 to the price.")
    kind = "a share" if is_share.any() else "money"
    table.note(f'"{heading}" was taken off the price, as {kind}.')
    return net


def is_percentage(table: Table) -> Bools:
    """The rows whose "discount" is a percentage, by its cell, its heading or its platform."""
    column, layout = table["discount"], table.layout
    by_platform = layout and layout.has_percent_discount and table.is_in_layout("discount")
    by_heading = re.search("(?i)%|pct|percent", column.heading)
    return column.each(_has_percent_sign) | bool(by_platform or by_heading)


def _has_percent_sign(text: str) -> bool:
    return "%" in text


def _outcomes(table: Table) -> list[tuple[Bools | bool, Floats]]:
    """Each row's outcome and how many had it. A row of totals has purchases and then refusals."""
    cells, bought = table.distinct("bought"), table.heading("bought")
    words = [text for text in cells if not read_numeral(text).values]
    has_flags = any(vocabulary.yes_or_no(word) is not None for word in words)
    is_number = table.is_chosen("offers") or None in map(vocabulary.yes_or_no, cells)
    if is_number and not has_flags and ("offers" in table or "refused" in table):
        return _from_totals(table)
    offers = table["offers"].heading
    table.ignore("refused", f'"{bought}" is read as yes or no.')
    if "count" in table or table.is_guessed("offers"):
        cure = f'If it is how many offers a row stands for, give --column "count={offers}".'
        table.ignore("offers", f'"{bought}" is read as yes or no. {cure}')
    flags = table.flags("bought", "" if words else _TOTALS)
    if "offers" not in table:
        return [(flags, _counts(table, flags))]
    table.check()
    counts = table.counts("offers")
    if counts.max() > 1 and not has_flags:
        raise table.error(
            f'"{bought}" is always 0 or 1. If that is no or yes for all the "{offers}" of a row, '
            f'give --column "count={offers}". If it counts purchases among them, give '
            f'--column "offers={offers}".'
        )
    return [(flags, counts)]


def _from_totals(table: Table) -> list[tuple[Bools | bool, Floats]]:
    """Rows that give the number of purchases, beside that of offers or of refusals."""
    table.ignore("count", "the rows are totals of offers and purchases.")
    bought = table.counts("bought")
    refused = table.counts("offers") - bought if "offers" in table else table.counts("refused")
    if "offers" in table:
        table.reject(refused < 0, "bought", "{:g} is more than the offers.", bought)
        if "refused" in table:
            is_wrong = abs(table.counts("refused") - refused) > 0
            table.reject(is_wrong, "refused", "is not the offers less the purchases.")
    table.note("Each row is a total of offers and purchases.")
    return [(True, bought), (False, refused)]


def _counts(table: Table, bought: Bools) -> Floats:
    """How many offers each row stands for. A quantity that refusals lack is of units bought."""
    if table.is_guessed("count") and not bought.all() and table.distinct("count") != ["1"]:
        column = table["count"]
        if column.sizes()[~bought].max() <= 1:
            table.ignore(
                "count",
                "it is never above 1 for a refusal, so it seems to count units bought. If it "
                f'counts offers, give --column "count={column.heading}".',
            )
    return table.counts("count") if "count" in table else np.ones(len(table))


def _products(table: Table, name: str, names: Sequence[str], first: int) -> Ints:
    """A column of names as product numbers from `first` on, with 0 for a blank."""
    allowed, kind = names[first:], "a regular product" if first else "a product"
    numbers = dict.fromkeys(MISSING, 0) | {name_key(n): k for k, n in enumerate(allowed, first)}

    def number(cell: Any) -> int:
        if (key := name_key(cell)) not in numbers:
            raise InputError(f'"{cell_text(cell):.40}" is not {kind} of the template.')
        return numbers[key]

    advice = f"It has {quoted(allowed) or 'none'}. To ignore the column: --column {name}="
    return table.read(name, number, np.int16(0), advice)


def read_survey(
    source: Source, names: Sequence[str], chosen: Mapping[str, str | None], **options: Any
) -> tuple[dict[int, Floats], Reading]:
    """Each person's answers by product number, with NaN for none, and the account of the table.

    Args:
        source: A file or DataFrame.
        names: The products' names, the promotional one first.
        chosen: The user's own headings, by product.
        options: As for `read_table`.

    Raises:
        InputError: If the table has faults, or no price above 0.
    """
    table = read_table(source, Columns(names, chosen=chosen), label="survey", **options)
    answers = {k: table.prices(name, blanks=True) for k, name in enumerate(names) if name in table}
    table.check()
    prices = np.column_stack(list(answers.values()))
    above, last = np.nansum(prices[:-1], axis=0), np.nan_to_num(prices[-1])
    if len(prices) > 5 and last.any() and np.allclose(last, above, rtol=1e-4):
        table.fault(len(prices) - 1, None, "is the sum of the rows above. Remove it.")
        table.check()
    if absent := [name for name in names if name not in (*table, *chosen)]:
        table.warn(f"has no column for {quoted(absent, most=5)}.")
    for k in [k for k, column in answers.items() if not (column > 0).any()]:
        table.warn(f'the column "{table.heading(names[k])}" has no price above 0, and is not used.')
        table.ignore(names[k])
        del answers[k]
    if not answers:
        raise table.error("has no price above 0.")
    if len(blank := np.flatnonzero(np.isnan(prices).all(axis=1))):
        row = table.row_number(blank[0])
        table.warn(f"{len(blank):,} of its rows have no price at all. The first is row {row}.")
    for column in under(_WEIGHTS, table.unread()):
        table.warn(f'the column "{column.heading}" is ignored: every row counts as one person.')
    return answers, table.finish()
