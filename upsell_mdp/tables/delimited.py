"""The cells of a text table. The separator and the header are found by the columns' names."""

import csv
import io
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from upsell_mdp.errors import InputError
from upsell_mdp.files import PathLike
from upsell_mdp.tables.headers import SEARCHED_ROWS, Columns, places_of
from upsell_mdp.tables.numerals import read_numeral
from upsell_mdp.tables.raw_table import MAX_CELLS, RawTable, require_size

_SAMPLE = 1_000_000  # characters in which the header is looked for
_LONG = 2_000_000  # characters; a shorter table is quick however it is parsed
_BLOCK = 64  # rows; pandas reads a larger power of two at a time
_CODE = re.compile(r"0\d+|\d{16,}")
_LITERALLY = {  # pandas is to drop nothing and to guess at nothing
    "header": None,
    "keep_default_na": False,
    "na_values": [""],
    "skip_blank_lines": False,
    "skipinitialspace": True,
}


def read_delimited(text: str, path: PathLike, columns: Columns, decimal: str | None) -> RawTable:
    """The table in `text`, from the header that best fits `columns`."""
    if not text or text.isspace():
        raise InputError(f"{path}: is empty.")
    if re.match(r"\s*<(\?xml|!doctype|html|table|meta)\b", text[:1000], re.IGNORECASE):
        raise InputError(f"{path}: is HTML or XML. Open it in a spreadsheet, and save it as CSV.")
    separator, place, top = _layout(text[:_SAMPLE], path, columns)
    header = top[place]
    found = (
        columns.settled(header, lambda at: ()) if columns.layout(header) else columns
    ).candidates(header)
    names = {at: name for name, places in found.items() for at in places}
    numeric = [at for at, name in names.items() if name in columns.numeric]
    filled = (row[at] for row in top[place + 1 :] for at in numeric if at < len(row) and row[at])
    numerals = list(map(read_numeral, filled))
    marks = {numeral.mark for numeral in numerals} - {None}
    proven, usual = marks.pop() if len(marks) == 1 else None, "." if separator == "," else None
    mark = decimal or proven or usual

    # Parsing numbers straight away is several times faster than going through their text.
    is_plain = mark not in (None, separator) and all(numeral.values for numeral in numerals)
    labels = {at: "str" for at, name in names.items() if name not in columns.diverse}
    # A code keeps its leading zeros and all its digits, also in a column that is only found later.
    for at in places_of(columns.codes, header):
        labels.setdefault(at, "str")
    for row in top[place + 1 :]:
        labels |= {
            at: "str"
            for at, cell in enumerate(row)
            if at not in labels and _CODE.fullmatch(cell) and names.get(at) != "date"
        }
    # A column that opens with 0s and 1s alone would be parsed again below, so it goes as labels.
    varied = [
        at for at in numeric if any(c not in "01" for r in top[place + 1 :] for c in r[at : at + 1])
    ]
    width = max(map(len, top[: place + 2])) + 1  # one more, for rows that end in a separator
    if len(text) * width > MAX_CELLS:  # short rows are filled up to the header's width
        require_size(path, text.count("\n") * (width - 1))
    labels[width - 1] = "str"
    types = [labels | dict.fromkeys(varied, kind) for kind in ["float64"] * is_plain + ["object"]]
    layout = {
        "sep": separator,
        "decimal": mark or ".",
        "skiprows": place + 1,
        "names": range(width),
    }
    # pandas skips rows without regard to their quotes, so the title and header go as plain ones.
    # A blank line at the top would keep it from reading on several cores.
    start = _end_of_row(text[:_SAMPLE], separator, place)
    with _readable("-\n" * (place + 1), text, start) as source:
        cells = _parse(source, path, types, layout)
        if suspects := _perhaps_words(cells[numeric].select_dtypes("float"), text):
            as_text = dict.fromkeys(suspects, "str")
            cells = _parse(source, path, [each | as_text for each in types], layout)
    cells.index += place + 2
    _refuse_spilled(cells.iloc[:, len(header) :], path, separator)
    if '"' in text and text.count("\n", start) >= len(cells):
        _refuse_swallowed(cells, path, separator, len(header))
    return RawTable(header, cells, proven, usual)


def _layout(head: str, path: PathLike, columns: Columns) -> tuple[str, int, list[list[str]]]:
    """The separator, the place of the header, and the first rows."""
    options = []
    for separator in ";,\t|":  # a lone column is split at semicolons, to keep its decimal commas
        reader = csv.reader(io.StringIO(head), delimiter=separator, skipinitialspace=True)
        try:
            rows = list(islice(reader, SEARCHED_ROWS))
        except csv.Error:
            continue
        place = columns.header_place(rows)
        options.append(((*columns.fitness(rows[place]), len(rows[place])), separator, place, rows))
    if not options:
        raise InputError(f"{path}: is not a table, or has a quote near the top that never closes.")
    return max(options, key=lambda option: option[0])[1:]


def _end_of_row(head: str, separator: str, place: int) -> int:
    """Where in the text the row after the one at `place` begins."""
    stream = io.StringIO(head)
    rows = csv.reader(iter(stream.readline, ""), delimiter=separator, skipinitialspace=True)
    next(islice(rows, place, None))
    return stream.tell()


@contextmanager
def _readable(lead: str, text: str, start: int) -> Iterator[Callable[[], Any]]:
    """A maker of inputs for pandas: `lead`, then `text` from `start`. A file is read faster."""
    if len(text) < _LONG:
        yield lambda: io.StringIO(lead + text[start:])
        return
    with tempfile.TemporaryDirectory() as folder:
        with (copy := Path(folder, "table.csv")).open("wb") as file:
            file.write(lead.encode())
            file.writelines(text[at : at + _LONG].encode() for at in range(start, len(text), _LONG))
        yield lambda: copy


def _perhaps_words(numbers: pd.DataFrame, text: str) -> list[int]:
    """The columns in which pandas may have made 1 and 0 of TRUE and FALSE.

    It does so where one of its blocks of rows has nothing else in a column.
    """
    suspects, starts = [], np.arange(0, len(numbers), _BLOCK)
    for place in numbers if len(starts) else ():
        values = numbers[place].to_numpy()
        is_bit = (values == 0) | (values == 1)
        has_more = np.logical_or.reduceat(~is_bit & ~np.isnan(values), starts)
        if (np.logical_or.reduceat(is_bit, starts) & ~has_more).any():
            suspects.append(place)
    lowered = (text[at : at + _LONG + 5].lower() for at in range(0, len(text), _LONG))
    return suspects if suspects and any("true" in s or "false" in s for s in lowered) else []


def _parse(
    source: Callable[[], Any], path: PathLike, types: list[dict[int, str]], layout: dict[str, Any]
) -> pd.DataFrame:
    """The rows, under the first of the column `types` that holds them."""
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            cells = pd.read_csv(source(), dtype=types[0], **layout, **_LITERALLY)
    except TypeError:  # pandas 2 cannot join a stretch of blanks to a stretch of labels
        if "low_memory" in layout:
            raise
        return _parse(source, path, types, layout | {"low_memory": False})
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw", str(error)):
            raise _too_many_cells(path, int(found[1]), layout["sep"]) from None
        found = re.search(r"starting at row (\d+)", str(error))
        cause = f"row {int(found[1]) + 1} has a quote that never closes" if found else error
        raise InputError(f"{path}: {cause}.") from None
    except ValueError:
        if len(types) == 1:
            raise
        return _parse(source, path, types[1:], layout)
    return cells.reset_index(drop=True)


def _refuse_spilled(beyond_header: pd.DataFrame, path: PathLike, separator: str) -> None:
    for _, column in beyond_header.items():
        if column.notna().any():
            raise _too_many_cells(path, column.first_valid_index(), separator)


def _refuse_swallowed(cells: pd.DataFrame, path: PathLike, separator: str, width: int) -> None:
    """A cell may have line breaks, but not whole rows that a stray quote has taken in."""
    for _, column in cells.select_dtypes(exclude="number").items():
        for row, cell in column.dropna().items():
            if "\n" in str(cell) and cell.count(separator) >= max(width - 1, 1):
                raise InputError(f"{path}: row {row} has a quote that runs on into later rows.")


def _too_many_cells(path: PathLike, row: int, separator: str) -> InputError:
    advice = " Put quotes around a cell that has a comma in it." if separator == "," else ""
    return InputError(f"{path}: row {row} has more cells than the header.{advice}")
