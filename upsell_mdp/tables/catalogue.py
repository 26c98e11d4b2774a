"""Catalogues: a table with a row for each regular product."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from upsell_mdp.checks import MAX_PRODUCTS, ROUNDING
from upsell_mdp.errors import InputError
from upsell_mdp.files import PathLike
from upsell_mdp.tables import vocabulary
from upsell_mdp.tables.headers import Columns
from upsell_mdp.tables.tables import Table, read_table

MAX_BYTES = 50_000_000  # far above any catalogue, so a larger file is the wrong one
MAX_SEGMENTS = 20  # each has headings of its own to match

_NUMBERS = range(1, MAX_SEGMENTS + 1)
_RATES = ("arrival", "visits_per_day")
_OWN = ("price", *_RATES, "stock", "offer_cost")
_LISTS = ("prices", "accept")  # a cell cannot hold them
_SUFFIXES = ("", *(f"_{number}" for number in _NUMBERS))  # no number means segment 1
_COLUMNS = Columns(
    numeric=[*_OWN, *(f"overlap_{row}_{column}" for row in _NUMBERS for column in _NUMBERS)],
    text=["name", *(f"distribution{end}" for end in _SUFFIXES)],
    has_option=False,
    required=["name", "price"],
    synonyms={
        "name": ["product", "product name", "item", "item name", "sku"],
        "price": [*vocabulary.PRICE, "list price", "retail price", "regular price"],
        "stock": vocabulary.STOCK,
        "arrival": ["arrivals", "arrival rate", "arrival probability"],
        "visits_per_day": ["daily visits", "visitors per day", "daily visitors"],
    },
    doubtful={
        "name": [*vocabulary.PRODUCT, "title", "description"],
        "stock": [*vocabulary.QUANTITY, "count", "available", "remaining", "capacity", "supply"],
        "visits_per_day": ["visits", "visitors", "traffic", "footfall"],
    },
)


def read_catalogue(
    path: PathLike,
    check: Callable[..., Any],
    segment_keys: Iterable[str],
    encoding: str | None = None,
) -> list[dict[str, Any]]:
    """The products in the table at `path`, each with the keys of a `[[regular]]` table.

    Args:
        path: The table.
        check: Takes a product's keys, and raises `InputError` for what is wrong with them.
        segment_keys: The keys of a segment.
        encoding: As for `read_table`.

    Raises:
        InputError: With every fault, by row and column.
    """
    keys = [key for key in segment_keys if key not in _LISTS]
    numeric = [key + end for key in keys if key != "distribution" for end in _SUFFIXES]
    known = replace(_COLUMNS, numeric=[*_COLUMNS.numeric, *numeric])
    table = read_table(path, known, encoding=encoding, max_bytes=MAX_BYTES)
    _check_header(table, keys)
    rows = _rows(table)
    _refuse_unnamed_totals(table, rows)
    products, first_places, faulty = list(map(_product, rows)), dict[str, int](), table.faulty()
    for place, product in enumerate(products):
        name = product.get("name", "")
        first = first_places.setdefault(name.casefold(), place)
        if name and first != place:
            table.fault(place, "name", f'"{name}" is in row {table.row_number(first)} too.')
        elif place not in faulty:
            for column, cause in _faults(product, table, check):
                table.fault(place, column, cause)
    table.finish()
    return products


def _check_header(table: Table, segment_keys: list[str]) -> None:
    faults = [
        f'has both "{key}" and "{key}_1", which mean the same.'
        for key in segment_keys
        if key in table and f"{key}_1" in table
    ]
    if set(_RATES).isdisjoint(table):
        faults.append('has no column "arrival" or "visits_per_day".')
    if {"distribution", "distribution_1"}.isdisjoint(table):
        faults.append('has no column "distribution_1".')
    if len(table) > MAX_PRODUCTS:
        faults.append(f"has {len(table):,} products, and the limit is {MAX_PRODUCTS:,}.")
    if faults:
        raise InputError(*faults).within(table.source)


def _rows(table: Table) -> list[dict[str, Any]]:
    """Each row's filled cells, as plain values."""
    rows: list[dict[str, Any]] = [{} for _ in table.kept]
    for name in table:
        if name in _COLUMNS.text:
            values = table[name].each(lambda text: text or math.nan, object)
        else:
            is_chance = name.startswith(("share", "overlap", "arrival"))
            values = table.numbers(name, blanks=True, percent=is_chance)
        for place, value in pd.Series(values, dtype=object).dropna().items():
            rows[place][name] = int(value) if name == "stock" and value.is_integer() else value
    return rows


def _refuse_unnamed_totals(table: Table, rows: list[dict[str, Any]]) -> None:
    *above, last = rows
    for name in () if "name" in last else last.keys() & _OWN:
        total = sum(row.get(name, 0) for row in above)
        if total and math.isclose(last[name], total, rel_tol=1e-4):
            cause = "has no name, and seems to be a row of totals. Remove it."
            table.fault(len(above), None, cause)
            table.check()


def _product(row: dict[str, Any]) -> dict[str, Any]:
    """A row's filled cells as a `[[regular]]` table. A gap in the overlap is None."""
    product: dict[str, Any] = {}
    segments: dict[int, dict[str, Any]] = {1: {}}
    overlap: dict[tuple[int, ...], float] = {}
    for name, value in row.items():
        key, *numbers = name.split("_")
        if name in ("name", *_OWN):
            product[name] = value
        elif key == "overlap":
            overlap[tuple(map(int, numbers))] = value
        else:
            segments.setdefault(int(numbers[0]) if numbers else 1, {})[key] = value
    product["segments"] = [segments.get(number, {}) for number in _NUMBERS[: max(segments)]]
    if overlap:
        down, across = zip(*overlap, strict=True)
        rows, columns = _NUMBERS[: max(*segments, *down)], _NUMBERS[: max(across)]
        product["overlap"] = [[overlap.get((i, j)) for j in columns] for i in rows]
    return product


def _faults(
    product: dict[str, Any], table: Table, check: Callable[..., Any]
) -> Iterator[tuple[str | None, str]]:
    """What is wrong with a product, by column."""
    if set(_RATES).isdisjoint(product):
        yield next(rate for rate in _RATES if rate in table), "is empty."
    shares = [segment.get("share") for segment in product["segments"]]
    if len(shares) > 1 and None in shares:
        yield f"share_{shares.index(None) + 1}", "is empty."
    elif shares != [None] and abs((total := math.fsum(shares)) - 1) > ROUNDING:
        yield "share_1", f"the shares add up to {total:.7g}, not 1."
    if len(product.get("overlap", ())) > len(shares):
        yield f"overlap_{len(shares) + 1}_1", f"there is no segment {len(shares) + 1}."
    try:
        check(**product)
    except InputError as error:
        yield from (_by_column(fault, table) for fault in error.faults)


def _by_column(fault: str, table: Table) -> tuple[str | None, str]:
    """A fault in a `[[regular]]` table, as the column that it came from and the cause."""
    fault = re.sub(r"is missing|must be a number, not None", "is empty", fault)
    if found := re.fullmatch(r"segment (\d+): (\w+) (.*)", fault, re.DOTALL):
        number, key, cause = found.groups()
        if key in _LISTS:
            return None, "a distribution with a list of prices needs a [[regular]] table."
        return key if number == "1" and key in table else f"{key}_{number}", cause
    if found := re.fullmatch(r"overlap row (\d+) entry (\d+) (.*)", fault):
        return f"overlap_{found[1]}_{found[2]}", found[3]
    if found := re.match(r"overlap row (\d+) .*", fault):
        return f"overlap_{found[1]}_1", found[0]
    key, _, cause = fault.partition(" ")
    return (key, cause) if key in table else (None, fault)
