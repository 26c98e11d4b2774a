"""Offer logs and surveys, read and matched to a template's products.

Products go by number: 0 is the promotional product, and k the k-th regular product.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.errors import InputError, UpsellWarning, suggestion
from upsell_mdp.files.headers import Columns, cell_text, name_key
from upsell_mdp.files.tables import MISSING, Source, Table, read_table
from upsell_mdp.model.distributions import Bools, Floats, Ints
from upsell_mdp.model.problem import Problem

LOG_COLUMNS = ("price", "bought", "after", "count", "product")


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

    def surveyed_with(self, product: int) -> bool:
        """Whether somebody valued both `product` and the promotional product."""
        if not {0, product} <= self.answers.keys():
            return False
        return bool(np.isfinite(self.answers[0] + self.answers[product]).any())

    def links(self, product: int) -> bool:
        """Whether anything ties the regular `product` to the promotional one."""
        return Audience(0, product) in self.offers or self.surveyed_with(product)


def read_observations(
    template: Problem,
    offers: "Source | None",
    survey: "Source | None",
    columns: Mapping[str, str],
    **options: Any,
) -> Observations:
    """Read a log, a survey or both. `columns` gives the tables' own names for their columns."""
    if offers is None and survey is None:
        raise InputError("There is nothing to fit to. Give an offer log, a survey, or both.")
    names = [product.name for product in template.products]
    known = [*(LOG_COLUMNS if offers is not None else ()), *(names if survey is not None else ())]
    keys = {name_key(name) for name in known}
    if unknown := [name for name in columns if name_key(name) not in keys]:
        raise InputError(*(f'No column "{n}" is read. {suggestion(n, known)}' for n in unknown))
    renamed = {name_key(name): column for name, column in columns.items()}
    return Observations(
        {} if offers is None else _read_offers(offers, names, renamed, options),
        {} if survey is None else _read_survey(survey, names, renamed, options),
    )


def _headings(names: Any, renamed: Mapping[str, str]) -> list[str]:
    """The column to read for each of `names`."""
    headings = [renamed.get(name_key(name), name) for name in names]
    for name, heading in zip(names, headings, strict=True):
        if name_key(name) in renamed and list(map(name_key, headings)).count(name_key(heading)) > 1:
            raise InputError(f'The column "{heading}" cannot stand for "{name}" and another too.')
    return headings


def _read_offers(
    source: Source, names: list[str], renamed: Mapping[str, str], options: dict[str, Any]
) -> dict[Audience, Offers]:
    price, bought, after, count, product = headings = _headings(LOG_COLUMNS, renamed)
    required = dict.fromkeys([price, bought, *(h for h in headings if h in renamed.values())])
    columns = Columns([price, count], [bought, after, product], list(required))
    table = read_table(source, columns, label="offers", **options)
    prices, flags, counts = _prices(table, price), table.flags(bought), _counts(table, count)
    offered, before = _products(table, product, names, 0), _products(table, after, names, 1)
    table.reject(
        (offered > 0) & (before > 0),
        after,
        lambda place: f'must be empty, because "{names[offered[place]]}" is not upsold.',
    )
    table.check()
    if not counts.any():
        raise InputError(f"{table.source}: every count is 0.")
    keys = np.where(offered > 0, -offered, before).astype(np.int16)
    rows = np.argsort(keys, kind="stable")
    rows = rows[counts[rows] > 0]
    return {
        Audience(int(offered[at[0]]), int(before[at[0]])): Offers(prices[at], flags[at], counts[at])
        for at in np.split(rows, np.flatnonzero(np.diff(keys[rows])) + 1)
    }


def _prices(table: Table, name: str, blanks: bool = False) -> Floats:
    prices = table.numbers(name, blanks=blanks)
    table.reject(prices < 0, name, lambda place: f"cannot be negative, and is {prices[place]:g}.")
    return prices


def _counts(table: Table, name: str) -> Floats:
    if name not in table:
        return np.ones(len(table))
    counts = table.numbers(name)
    wrong = (counts < 0) | (counts > np.floor(counts))
    table.reject(wrong, name, lambda place: f"must be 0, 1, 2, ..., and is {counts[place]:g}.")
    return counts


def _products(table: Table, name: str, names: list[str], first: int) -> Ints:
    """A column of names as product numbers from `first` on, with 0 for a blank."""
    if name not in table:
        return np.zeros(len(table), dtype=int)
    numbers = {name_key(each): number for number, each in enumerate(names) if number >= first}

    def number(cell: Any) -> int:
        if (key := name_key(cell)) in numbers or key in MISSING:
            return numbers.get(key, 0)
        kind = "a regular product" if first else "a product"
        raise InputError(f'"{cell_text(cell)[:40]}" is not {kind} of the template.')

    choices = ", ".join(f'"{each}"' for each in names[first : first + 8]) or "none"
    return table.read(name, number, 0, f"It has {choices}{', ...' * (len(numbers) > 8)}.")


def _read_survey(
    source: Source, names: list[str], renamed: Mapping[str, str], options: dict[str, Any]
) -> dict[int, Floats]:
    headings = _headings(names, renamed)
    required = [each for each in headings if each in renamed.values()]
    table = read_table(source, Columns(headings, required=required), label="survey", **options)
    answers = {k: _prices(table, h, blanks=True) for k, h in enumerate(headings) if h in table}
    table.check()
    grid = np.column_stack(list(answers.values()))
    if len(grid) > 5 and np.nanmax(grid[-1], initial=0) > 0:
        sums = np.nansum(grid[:-1], axis=0)
        if np.allclose(np.nan_to_num(grid[-1]), sums, rtol=1e-4):
            table.fault(len(grid) - 1, None, "is the sum of the rows above. Remove it.")
            table.check()
    for k in [k for k, column in answers.items() if not (column > 0).any()]:
        _warn(table, f'the column "{headings[k]}" has no price above 0, and is not used.')
        del answers[k]
    if not answers:
        raise InputError(f"{table.source}: has no price above 0.")
    if absent := [f'"{each}"' for each in headings if each not in table]:
        _warn(table, f"has no column for {', '.join(absent[:5])}{', ...' * (len(absent) > 5)}.")
    if len(silent := np.flatnonzero(np.isnan(grid).all(axis=1))):
        row = table.row_number(silent[0])
        _warn(table, f"{len(silent):,} of its rows have no price at all. The first is row {row}.")
    return answers


def _warn(table: Table, text: str) -> None:
    warnings.warn(f"{table.source}: {text}", UpsellWarning, stacklevel=2)
