"""Finding a table's header, and matching names however they were typed."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

SEARCHED_ROWS = 100
"""The header must be among this many rows."""


@dataclass(frozen=True)
class Columns:
    """The columns that a reader knows. Other columns are ignored."""

    numeric: Sequence[str]
    text: Sequence[str] = ()
    required: Sequence[str] = ()

    @cached_property
    def _by_key(self) -> dict[str, str]:
        return {name_key(name): name for name in (*self.numeric, *self.text)}

    def match(self, cell: Any) -> str | None:
        """The column that a header cell names. "Unit price (€)" also names unit_price."""
        key = name_key(cell)
        bare = re.sub(r" ?[(\[].*[)\]]$", "", key)
        spellings = (key, bare, re.sub("[ -]", "_", bare))
        return next((self._by_key[each] for each in spellings if each in self._by_key), None)

    def fitness(self, row: Sequence[Any]) -> tuple[int, int]:
        """How much `row` looks like the header: its known names, then its filled cells."""
        filled = [cell for cell in row if cell is not None and str(cell).strip()]
        return len({self.match(cell) for cell in filled} - {None}), len(filled)

    def header_place(self, rows: Iterable[Sequence[Any]]) -> int:
        """The place of the first row that looks most like the header."""
        scores = [self.fitness(row) for row in rows]
        return scores.index(max(scores))


def cell_text(cell: Any) -> str:
    """A cell as text, without the apostrophe that keeps spreadsheets from running it."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = "" if cell is None else str(cell).strip()
    return unicodedata.normalize("NFC", re.sub(r"^'(?=[-=+@\t\r\n])", "", text).strip())


def name_key(cell: Any) -> str:
    """What two spellings of one name have in common."""
    return " ".join(unicodedata.normalize("NFKC", cell_text(cell)).casefold().split())
