"""Cells: numbers as people write them, and looking over a long column without going row by row."""

import operator
import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from upsell_mdp.tables.headers import name_key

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
_PLAIN = {
    ".": str.maketrans("", "", ",' "),
    ",": str.maketrans(",", ".", ".' "),
}


class Numeral(NamedTuple):
    """A number in a cell."""

    values: dict[str, float]
    """What it is under each decimal mark that can read it. Empty if it is not a number."""
    unit: str = ""

    @property
    def mark(self) -> str | None:
        """The decimal mark that it proves, if any: 12,5 does, while 12 and 1,250 do not."""
        return next(iter(self.values)) if len(self.values) == 1 else None


def read_numeral(text: str) -> Numeral:
    """Every way to read `text` as a number.

    >>> read_numeral("€ 1.250")
    Numeral(values={'.': 1.25, ',': 1250.0}, unit='€')
    """
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
    if (text := text.strip()).endswith(")"):  # accountants write a negative amount in brackets
        text = re.sub(r"^([^\d(]*)\((.*)\)$", r"-\1\2", text)
    match = _NUMERAL.fullmatch(text)
    if not match or (match[1] and match[3]):
        return Numeral({})
    sign, digits, exponent = match[1] or match[3], match[4], match[5] or ""
    values = {
        mark: float(sign + digits.translate(_PLAIN[mark]) + exponent)
        for mark, pattern in _DIGITS.items()
        if pattern.fullmatch(digits)
    }
    return Numeral(values, (match[2] or match[6] or "").upper())


def is_total(label: Any, loosely: bool = False) -> bool:
    """Whether a label is a word for a total (`loosely`: or has more words beside it)."""
    pattern = rf"{_TOTAL}( \(.*| of .*| all .*)?|.* totals?" if loosely else _TOTAL
    return bool(re.fullmatch(pattern, name_key(label)))


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's place among the distinct cells, and those cells. A blank is None, at place -1."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), [*column.cat.categories.tolist(), None]
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
        # True equals 1, and would be taken for it.
        column = column.map(lambda cell: str(cell) if isinstance(cell, bool | np.bool_) else cell)
    try:
        codes, cells = pd.factorize(column)
    except TypeError:  # cells that are lists or the like
        codes, cells = pd.factorize(column.map(str, na_action="ignore"))
    return codes, [*cells.tolist(), None]


def distinct_in_runs(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """`pd.factorize` for labels that come in runs, often sorted. Comparing beats hashing them."""
    is_new = np.append(True, _pairs(column, operator.ne, True))[: len(column)]
    run, firsts = is_new.cumsum() - 1, column[is_new]
    if isinstance(firsts.dtype, pd.StringDtype) and not firsts.hasnans:
        longer = np.sign(np.diff(firsts.str.len()))
        rises = np.where(longer, longer > 0, _pairs(firsts, operator.gt, False))
        if rises.all() or not rises.any():
            return run, pd.Index(firsts)
    codes, distinct = pd.factorize(firsts)
    return codes[run], distinct


def _pairs(column: pd.Series, relation: Callable[[Any, Any], Any], blank: bool) -> np.ndarray:
    """Whether each cell stands in `relation` to the one before."""
    return pd.Series(relation(column.array[1:], column.array[:-1])).to_numpy(bool, na_value=blank)


def filled_rows(cells: pd.DataFrame) -> pd.DataFrame:
    """The rows in which some cell is not blank."""
    empty = np.arange(len(cells))
    for name in sorted(cells, key=lambda name: cells[name].dtype.kind not in "iufb"):
        if not len(empty):
            break
        column = cells[name].iloc[empty] if len(empty) < len(cells) else cells[name]
        if column.dtype.kind in "iufb":
            empty = empty[column.isna().to_numpy()]
        else:
            codes, distinct = distinct_cells(column)
            empty = empty[np.array([not str(c).strip() or c is None for c in distinct])[codes]]
    return cells.drop(index=cells.index[empty]) if len(empty) else cells
