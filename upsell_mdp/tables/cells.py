"""Looking over the cells of a long table without going row by row."""

import operator
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from upsell_mdp.tables.headers import name_key

_TOTAL = r"(grand |sub[- ]?)?(totals?|totaal|totale|sum|summe|average|mean|median|gesamt|razem):?"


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


def total_label(row: pd.Series, loosely: bool = False) -> str | None:
    """The first text of `row`, if it is a word for a total (`loosely`: or has more words)."""
    label = next((name_key(cell) for cell in row if isinstance(cell, str) and cell.strip()), "")
    pattern = rf"{_TOTAL}( \(.*| of .*| all .*)?|.* totals?" if loosely else _TOTAL
    return label if re.fullmatch(pattern, label) else None


def first_marked_total(cells: pd.DataFrame, used: Collection[int]) -> tuple[int, str] | None:
    """The number and label of a row that a column other than the `used` ones marks as a total.

    The last rows are searched in every column, and the others in the first.
    """
    rows = list(cells.index[-3:])
    if (first := cells.columns[0]) not in used and cells[first].dtype.kind == "O":
        labels = ("Total", "Subtotal", "Sub-total", "Sub total", "Grand total")
        spelt = [form(each) for each in labels for form in (str.title, str.upper, str.lower, str)]
        rows[:0] = cells.index[cells[first].isin(spelt)][:1]
    for number, row in cells.loc[rows].iterrows():
        if row.first_valid_index() not in used and (label := total_label(row)):
            return number, label
    return None
