"""A table as it comes out of a file, before any cell is given a meaning."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd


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

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "RawTable":
        """The cells of `frame`, with rows counted from 1."""
        cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
        return cls(list(frame.columns), cells)
