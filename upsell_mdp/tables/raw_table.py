"""A table as it comes out of a file, before any cell is given a meaning."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from upsell_mdp.errors import InputError
from upsell_mdp.tables.headers import name_key

MAX_CELLS = 100_000_000  # at 8 bytes each, with room for a copy in a few gigabytes


def require_size(source: object, cells: int, most: int = MAX_CELLS) -> None:
    """Refuse a table of more than `most` cells, before they are loaded."""
    if cells > most:
        raise InputError(
            f"{source}: spans {cells:,} cells, and the limit is {most:,}. Save it with only the "
            "rows and columns that are needed."
        )


class RawTable(NamedTuple):
    """A header and the cells below it."""

    header: Sequence[Any]
    cells: pd.DataFrame
    """Columns by position, and rows by the number that a spreadsheet would show."""
    proven_mark: str | None = None
    """The decimal mark of the cells that are numbers already."""
    usual_mark: str | None = "."
    """The decimal mark to take for granted in this kind of file."""
    notes: Sequence[str] = ()
    """What the user should know of how the cells were found."""
    blank_caveat: str = ""
    """A warning for a column of numbers with blanks, if its reader also gives errors as blanks."""

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "RawTable":
        """The cells of `frame`, with rows counted from 1. Its index counts among the columns."""
        header, rows = list(frame.columns), range(1, len(frame) + 1)
        cells = frame.set_axis(range(len(header)), axis=1).set_axis(rows)
        is_dated = any(each.kind == "M" for each in frame.dtypes) or "date" in map(name_key, header)
        for level, name in enumerate(frame.index.names):
            labels = frame.index.get_level_values(level)
            if name is None and labels.dtype.kind in "iu":
                continue
            is_copy = (labels.equals(pd.Index(cells[k])) for k, h in enumerate(header) if h == name)
            if not any(is_copy):
                cells[len(header)] = pd.Series(labels, index=rows)
                unnamed = "date" if labels.dtype.kind == "M" and not is_dated else "(index)"
                header.append(unnamed if name is None else name)
        for place, column in list(cells.items()):
            cells[place] = _without_arrow(column)
        return cls(header, cells)


def _without_arrow(column: pd.Series) -> pd.Series:
    """A column in pandas' own types. Whole numbers stay, since a blank would make them floats.

    With Arrow's types, pandas 2 drops a zone by converting to UTC, and dates have no `dt` methods.
    """
    if not isinstance(column.dtype, pd.ArrowDtype) or column.dtype.kind in "iu":
        return column
    return column.array.__arrow_array__().to_pandas(date_as_object=False).set_axis(column.index)
