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
from upsell_mdp.tables.cells import distinct_cells, read_numeral
from upsell_mdp.tables.headers import Columns, cell_text, name_key, quoted
from upsell_mdp.tables.reading import Reading
from upsell_mdp.tables.tables import MISSING, Source, Table, read_table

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
    _, keys, prices, flags, counts = log_rows(table, names, needs_refusals=False)
    order = np.argsort(keys, kind="stable")
    order = order[counts[order] > 0]
    offers = {
        Audience(max(-key, 0), max(key, 0)): Offers(prices[at], flags[at], counts[at])
        for at in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
        for key in [int(keys[at[0]])]
    }
    return offers, table.finish()


def log_rows(
    table: Table, names: Sequence[str], needs_refusals: bool = True
) -> tuple[Ints | slice, Ints, Floats, Bools, Floats]:
    """For each group of people with one outcome: its row, audience, price, outcome and size.

    Audience k is the buyers of regular product k, and -k the shoppers for that product itself.
    A curve cannot be fitted to purchases alone, so they are an error if it `needs_refusals`.
    """
    _leave_out_other_products(table, names)
    prices = _net_prices(table, table.is_chosen("discount"))
    rows, flags, counts = _outcomes(table, table.is_chosen("offers"))
    offered, before = _products(table, "product", names, 0), _products(table, "after", names, 1)
    table.reject(
        (offered > 0) & (before > 0),
        "after",
        lambda place: f'must be empty, because "{names[offered[place]]}" is not upsold.',
    )
    table.check()
    if not counts.any():
        raise InputError(f"{table.source}: every count is 0.")
    prices, keys = prices[rows], np.where(offered > 0, -offered, before).astype(np.int16)[rows]
    if needs_refusals and len(promoted := flags[(keys >= 0) & (counts > 0)]) and promoted.all():
        raise InputError(f"{table.source}: {no_refusals(names[0])}")
    return rows, keys, prices, flags, counts


def no_refusals(product: str) -> str:
    """Why no curve can be fitted to a log in which every offer of `product` was taken."""
    return (
        f'the log has no refusals of "{product}", so it cannot tell how many shoppers buy. '
        f"Add the offers that were not taken. {SALES_ALONE}"
    )


def _leave_out_other_products(table: Table, names: Sequence[str]) -> None:
    """Drop the rows of products that the template lacks. A misspelt name stays, as a fault."""
    if "product" not in table:
        return
    keys = [name_key(name) for name in names]
    found = {name_key(cell): cell_text(cell) for cell in table.distinct("product")}
    others = {key: text for key, text in found.items() if key not in keys and key not in MISSING}
    if not others:
        return
    if keys[0] in found:
        others = {k: t for k, t in others.items() if not get_close_matches(k, keys, cutoff=0.8)}
        rows = table.read("product", lambda cell: name_key(cell) in others, False)
        listed = quoted(list(others.values()))
        if rows.any():
            table.warn(f"the rows of {listed} are left out: the template has no such product.")
        table.leave_out(rows, f'"{table.heading("product")}" is {listed}.')
    elif table.is_guessed("product") and found.keys().isdisjoint(keys):
        reason = (
            f"none of its names ({quoted(list(others.values()))}) is in the template. Every row "
            f'counts as an offer of "{names[0]}". If only some are, put their name in the template.'
        )
        table.ignore("product", reason if len(others) > 1 else "")


def _net_prices(table: Table, subtract: bool) -> Floats:
    """The prices after any discount. A discount is taken off only at the user's word."""
    prices = table.prices("price")
    if "discount" not in table:
        return prices
    heading = table.heading("discount")
    cure = (
        f'To take it off the price, give --column "discount={heading}". If the price is after '
        "the discount already, give --column discount="
    )
    if not subtract:
        discounts = rough_sizes(table.cells("discount"))
        # A list price stays the same under different discounts. A net price moves with them.
        levels = len(np.unique(prices))
        if levels < len(np.unique(np.round(prices + discounts, 6))):
            raise InputError(
                f'{table.source}: has a column "{heading}", and the price seems to be before that '
                f"discount.\n{cure}"
            )
        reason = f"the price is taken to be after any discount. {cure}"
        table.ignore("discount", reason if discounts.any() else "")
        return prices
    return discounted(table, prices)


def discounted(table: Table, prices: Floats) -> Floats:
    """`prices` less the column "discount": money, or a share if the cell or heading has %."""
    heading = table.heading("discount")
    discounts = np.nan_to_num(table.numbers("discount", blanks=True, percent=True))
    if (discounts <= 0).all():  # some tills write what they take off as a negative amount
        discounts = -discounts
    is_share = is_percentage(table)
    is_bare = is_share & ~table.read("discount", _has_percent_sign, False)
    discounts = np.where(is_bare, discounts / 100, discounts)
    if 0 < (discounts * np.where(is_share, 100, 1)).max() < 1:
        table.warn(
            f'"{heading}" is always below 1. If 0.1 means a tenth off, write it as text: 10%.'
        )
    net = np.round(prices - discounts * np.where(is_share, prices, 1), 12)
    table.reject((net < 0) | (net > prices + 1e-9), "discount", lambda _: "is not 0 to the price.")
    table.note(
        f'"{heading}" was taken off the price, as {"a share" if is_share.any() else "money"}.'
    )
    return net


def is_percentage(table: Table) -> Bools:
    """The rows whose "discount" is a percentage, by its cell, its heading or its platform."""
    is_declared = (
        table.is_in_layout("discount") and table.layout and table.layout.has_percent_discount
    )
    if is_declared or re.search("(?i)%|pct|percent", table.heading("discount")):
        return np.ones(len(table), dtype=bool)
    return table.read("discount", _has_percent_sign, False)


def _has_percent_sign(cell: Any) -> bool:
    return "%" in cell_text(cell)


def rough_sizes(column: pd.Series) -> Floats:
    """The size of the number in each cell of a column, or 0. It notes no fault."""
    if column.dtype.kind in "iuf":
        return np.abs(column.to_numpy(dtype=float, na_value=0.0))
    codes, cells = distinct_cells(column)
    numerals = (read_numeral(cell_text(cell)) for cell in cells)
    return np.abs([min(each.values.values(), default=0.0) for each in numerals])[codes]


def _outcomes(table: Table, totals: bool) -> tuple[Ints | slice, Bools, Floats]:
    """For each group of people with one outcome: its row, whether they bought, and their number."""
    cells = table.distinct("bought")
    words = [cell for cell in cells if not read_numeral(cell_text(cell)).values]
    has_words = any(vocabulary.yes_or_no(word) is not None for word in words)
    is_number = not has_words and (totals or None in map(vocabulary.yes_or_no, cells))
    if is_number and ("offers" in table or "refused" in table):
        return _from_totals(table)
    if "refused" in table:
        table.ignore("refused", f'"{table.heading("bought")}" is read as yes or no.')
    if "offers" in table and ("count" in table or table.is_guessed("offers")):
        heading = table.heading("offers")
        table.ignore(
            "offers",
            f'"{table.heading("bought")}" is read as yes or no. If it is how many offers a row '
            f'stands for, give --column "count={heading}".',
        )
    flags = table.flags("bought", "" if words else _TOTALS)
    if "offers" not in table:
        return slice(None), flags, _counts(table, flags)
    table.check()
    if (counts := table.counts("offers")).max() > 1 and not has_words:
        heading = table.heading("offers")
        raise InputError(
            f'{table.source}: "{table.heading("bought")}" is always 0 or 1. If that is no or yes '
            f'for all the "{heading}" of a row, give --column "count={heading}". If it counts '
            f'purchases among them, give --column "offers={heading}".'
        )
    return slice(None), flags, counts


def _from_totals(table: Table) -> tuple[Ints, Bools, Floats]:
    """Rows that give the number of purchases, beside that of offers or of refusals."""
    if "count" in table:
        table.ignore("count", "the rows are totals of offers and purchases.")
    bought = table.counts("bought")
    if "offers" in table:
        refused: Floats = np.subtract(table.counts("offers"), bought)
        table.reject(refused < 0, "bought", lambda at: f"{bought[at]:g} is more than the offers.")
        if "refused" in table:
            wrong = np.abs(table.counts("refused") - refused) > 0
            table.reject(wrong, "refused", lambda _: "is not the offers less the purchases.")
    else:
        refused = table.counts("refused")
    table.note("Each row is a total of offers and purchases.")
    rows = np.arange(len(table))
    return rows.repeat(2), np.tile([True, False], len(rows)), np.c_[bought, refused].ravel()


def _counts(table: Table, bought: Bools) -> Floats:
    """How many offers each row stands for. A quantity that refusals lack is of units bought."""
    if table.is_guessed("count"):
        refused = rough_sizes(table.cells("count"))[~bought]
        if len(refused) and refused.max() <= 1 and table.distinct("count") != [1]:
            table.ignore(
                "count",
                "it is never above 1 for a refusal, so it seems to count units bought. If it "
                f'counts offers, give --column "count={table.heading("count")}".',
            )
    return table.counts("count") if "count" in table else np.ones(len(table))


def _products(table: Table, name: str, names: Sequence[str], first: int) -> Ints:
    """A column of names as product numbers from `first` on, with 0 for a blank."""
    if name not in table:
        return np.zeros(len(table), dtype=int)
    numbers = {name_key(each): number for number, each in enumerate(names) if number >= first}

    def number(cell: Any) -> int:
        if (key := name_key(cell)) in numbers or key in MISSING:
            return numbers.get(key, 0)
        kind = "a regular product" if first else "a product"
        raise InputError(f'"{cell_text(cell)[:40]}" is not {kind} of the template.')

    advice = f"It has {quoted(names[first:]) or 'none'}. To ignore the column: --column {name}="
    return table.read(name, number, 0, advice)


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
    if len(prices) > 5 and np.nanmax(prices[-1], initial=0) > 0:  # an unlabelled row of totals?
        sums = np.nansum(prices[:-1], axis=0)
        if np.allclose(np.nan_to_num(prices[-1]), sums, rtol=1e-4):
            table.fault(len(prices) - 1, None, "is the sum of the rows above. Remove it.")
            table.check()
    if absent := [f'"{name}"' for name in names if name not in table and name not in chosen]:
        table.warn(f"has no column for {', '.join(absent[:5])}{', ...' * (len(absent) > 5)}.")
    for k in [k for k, column in answers.items() if not (column > 0).any()]:
        table.warn(f'the column "{table.heading(names[k])}" has no price above 0, and is not used.')
        table.ignore(names[k])
        del answers[k]
    if not answers:
        raise InputError(f"{table.source}: has no price above 0.")
    if len(blank := np.flatnonzero(np.isnan(prices).all(axis=1))):
        row = table.row_number(blank[0])
        table.warn(f"{len(blank):,} of its rows have no price at all. The first is row {row}.")
    reading = table.finish()
    for heading in reading.ignored:
        if heading.casefold() in _WEIGHTS:
            table.warn(f'the column "{heading}" is ignored: every row counts as one person.')
    return answers, reading
