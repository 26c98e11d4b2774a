"""Cells as people write them, and the `Column` that holds them.

A column reads each of its different cells once and maps the result back to the rows, so that a
million rows cost little more than pandas takes to load them.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.tables.headers import cell_text, code_text, name_key
from upsell_mdp.tables.vocabulary import yes_or_no

MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", "-"})
"""What stands for a blank where a number is expected."""

ROUNDED = r"\d([.,]\d+)?E\+\d\d"
"""A long code as a spreadsheet saves it, without its last digits: 4.01235E+12."""

_ODD = (bool, np.bool_, list, dict, set, np.ndarray)
_TOTAL = r"(grand |sub[- ]?)?(totals?|totaal|totale|sum|summe|average|mean|median|gesamt|razem):?"
_UNIT = (
    r"[A-Z]{0,3}[$£¥€¢₠-₿฿]|(?i:usd|euros?|eur|gbp|chf|jpy|cny|rmb|inr|cad|aud|nzd|sek|nok|dkk|pln"
    r"|czk|huf|brl|mxn|zar|ils|nis|krw|rub|try|sgd|hkd|kr\.?|fr\.?|zł|kč)|円|元"
)
_NUMERAL = re.compile(
    rf"([-+]?) ?({_UNIT})? ?([-+]?)([\d.,][\d.,' ]*?)([eE][-+]?\d+)?(?:[.,]-)? ?({_UNIT}|%)?",
    re.ASCII,
)
_DIGITS = {  # by decimal mark: plain digits, groups of three, or the Indian groups of two
    mark: re.compile(
        rf"(?=.*\d)(\d*|[1-9]\d{{0,2}}([{other}' ]\d{{3}})+"
        rf"|[1-9]\d?([{other}]\d\d)+[{other}]\d{{3}})([{mark}]\d*)?"
    )
    for mark, other in (".,", ",.")
}


class Numeral(NamedTuple):
    """A number in a cell."""

    values: dict[str, float]
    """What it is under each decimal mark that can read it. Empty if it is not a number."""
    unit: str = ""


def read_numeral(text: str) -> Numeral:
    """Every way to read `text` as a number.

    >>> read_numeral("€ 1.250")
    Numeral(values={'.': 1.25, ',': 1250.0}, unit='€')
    """
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'").strip()
    if text.endswith(")"):  # accountants write a negative amount in brackets
        text = re.sub(r"^([^\d(]*)\((.*)\)$", r"-\1\2", text)
    if not (match := _NUMERAL.fullmatch(text)):
        return Numeral({})
    outer_sign, before, sign, digits, exponent, after = match.groups("")
    values = {}
    for mark, pattern in _DIGITS.items():
        if pattern.fullmatch(digits) and not (outer_sign and sign):
            plain = re.sub(rf"[^\d{mark}]", "", digits).replace(mark, ".")
            values[mark] = float(f"{outer_sign}{sign}{plain}{exponent}")
    return Numeral(values, (before or after).upper())


def proven_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some text among `cells` proves: 12,5 does, but not 12 or 1,250."""
    readings = (read_numeral(cell).values for cell in cells if isinstance(cell, str))
    return {mark for values in readings if len(values) == 1 for mark in values}


def is_flag(text: str) -> bool:
    """Whether a cell is a yes, a no or a blank."""
    return yes_or_no(text) is not None or name_key(text) in MISSING


def is_total(label: Any, loosely: bool = False) -> bool:
    """Whether a label is a word for a total (`loosely`: or has more words beside it)."""
    pattern = rf"{_TOTAL}( \(.*| of .*| all .*)?|.* totals?" if loosely else _TOTAL
    return bool(re.fullmatch(pattern, name_key(label)))


class Column:
    """One column of a table. Looking at it notes no fault.

    Attributes:
        heading: Its heading.
        cells: Its cells as they were loaded.
        is_numeric: Whether they were loaded as numbers.
    """

    def __init__(self, cells: pd.Series, heading: str = "") -> None:
        self.cells, self.heading = cells, heading
        self.is_numeric = cells.dtype.kind in "iuf"

    @cached_property
    def factors(self) -> tuple[Ints, list[Any]]:
        """Each row's place among the different cells, and those. A blank is None, at place -1."""
        cells = self.cells
        if cells.dtype == object and pd.api.types.infer_dtype(cells).startswith("mixed"):
            # True equals 1, and would be taken for it. A list cannot be hashed.
            cells = cells.map(lambda cell: str(cell) if isinstance(cell, _ODD) else cell)
        codes, distinct = pd.factorize(cells)
        return codes.astype(np.min_scalar_type(-len(distinct) - 1)), [*distinct.tolist(), None]

    def texts(self) -> Iterator[str]:
        """The different cells as text, without blanks."""
        _, distinct = self.factors
        return filter(None, map(cell_text, distinct))

    def each(self, meaning: Callable[[str], Any], dtype: Any = None) -> np.ndarray:
        """The `meaning` of each row's text."""
        codes, distinct = self.factors
        return np.array([meaning(cell_text(cell)) for cell in distinct], dtype)[codes]

    def blanks(self) -> Bools:
        """The rows that have nothing but spaces."""
        return self.cells.isna().to_numpy() if self.is_numeric else ~self.each(bool)

    def floats(self) -> Floats:
        """The cells of a column that `is_numeric`, with NaN for blanks."""
        return self.cells.to_numpy(dtype=float, na_value=np.nan)

    def sizes(self) -> Floats:
        """Roughly, the size of the number in each row, or 0."""
        if self.is_numeric:
            return np.abs(np.nan_to_num(self.floats()))
        return np.abs(self.each(lambda text: min(read_numeral(text).values.values(), default=0.0)))

    def flags(self) -> Floats | None:
        """1 for yes, 0 for no and NaN for a blank, or None if the column has anything else."""
        return self.each(yes_or_no, float) if all(map(is_flag, self.texts())) else None

    def names(self) -> tuple[Ints, list[str]]:
        """Each row's place among the names, and their usual spellings. A blank is "", at -1."""
        codes, distinct = self.factors
        spellings = pd.Series(map(code_text, distinct), dtype=object).replace("", None)
        numbers, _ = pd.factorize(spellings.map(name_key, "ignore"))
        rows = np.roll(np.bincount(codes + np.int32(1), minlength=len(distinct)), -1)
        by_use = spellings.iloc[np.argsort(-rows, kind="stable")].dropna()
        usual = by_use.groupby(numbers[by_use.index]).first()
        return numbers.astype(np.int32)[codes], [*usual, ""]


def distinct_in_runs(cells: pd.Series) -> tuple[Ints, pd.Index]:
    """`pd.factorize` for labels that come in runs, often sorted. Comparing beats hashing them."""
    if cells.hasnans or cells.dtype == object:
        return pd.factorize(cells)
    is_new = np.append(True, cells.array[1:] != cells.array[:-1]).astype(bool)
    run, firsts = is_new.cumsum() - 1, pd.Index(cells.array[is_new])
    rises = firsts[1:] > firsts[:-1]
    if firsts.dtype.kind == "O":  # A10 comes after A9
        longer = np.diff(firsts.str.len())
        rises = np.where(longer, longer > 0, rises)
    if rises.all() or not rises.any():
        return run, firsts
    codes, distinct = pd.factorize(firsts)
    return codes[run], distinct
