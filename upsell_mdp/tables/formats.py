"""The cells of a text table, a Parquet file or a DataFrame, before any is given a meaning."""

import csv
import io
import re
from collections.abc import Sequence
from importlib import import_module
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from upsell_mdp.checks import require_memory
from upsell_mdp.errors import InputError
from upsell_mdp.files import PathLike
from upsell_mdp.tables.cells import read_numeral
from upsell_mdp.tables.headers import SEARCHED_ROWS, Columns, name_key, places_of

MAX_ROWS = 20_000_000  # of a Parquet file, since a tiny one can declare any number
MAX_CELLS = 100_000_000  # at 8 bytes each, with room for a copy in a few gigabytes

_MAX_UNPACKED = 1_000_000_000  # bytes of a Parquet file
_ROW_BYTES = 300  # what a fit to order lines needs
_SAMPLE = 1_000_000  # characters in which the header is looked for
_BLOCK = 2**17  # rows that are parsed at a time
_CODE = re.compile(r"0\d+|\d{16,}")  # as a number, it would lose its zeros or its last digits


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


def reader_module(module: str, kind: str, path: PathLike) -> Any:
    """The `module` that reads files of a `kind`, or an `InputError` that says what to install."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise InputError(
            f"{path}: reading {kind} files needs {package}. Run: pip install {package}"
        ) from None


def read_delimited(text: str, path: PathLike, columns: Columns, decimal: str | None) -> RawTable:
    """The table in `text`. Its separator and its header are those that best fit `columns`."""
    if not text or text.isspace():
        raise InputError(f"{path}: is empty.")
    if re.match(r"\s*<(\?xml|!doctype|html|table|meta)\b", text[:1000], re.IGNORECASE):
        raise InputError(f"{path}: is HTML or XML. Open it in a spreadsheet, and save it as CSV.")
    separator, place, top = _first_rows(text[:_SAMPLE], path, columns)
    header, sample = top[place], top[place + 1 :]
    width = max(map(len, top[: place + 2])) + 1  # one more, for rows that end in a separator
    if len(text) * width > MAX_CELLS:  # short rows are filled up to the header's width
        require_size(path, text.count("\n") * (width - 1))

    texts, numeric = _kinds_of_column(header, sample, columns)
    numerals = (read_numeral(c) for row in sample for at, c in enumerate(row) if at in numeric)
    marks = {numeral.mark for numeral in numerals} - {None}
    proven = marks.pop() if len(marks) == 1 else None
    usual = "." if separator == "," else None
    mark = decimal or proven or usual
    if mark not in (None, separator):  # pandas then parses numbers far faster than `Table` would
        texts -= numeric

    # pandas skips rows without regard to their quotes, so it gets only what is below the header.
    head = io.StringIO(text[:_SAMPLE])
    next(islice(_rows(iter(head.readline, ""), separator), place, None))
    start, first_row = head.tell(), place + 2
    body = io.BytesIO(text.encode())
    body.seek(len(text[:start].encode()))
    try:
        blocks = pd.read_csv(
            body,
            sep=separator,
            decimal=mark or ".",
            header=None,
            names=range(width),
            dtype=dict.fromkeys(texts, "str"),
            keep_default_na=False,
            na_values=[""],
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=_BLOCK,  # as `low_memory` would, but without a warning where types differ
            low_memory=False,
        )
        cells = pd.concat(map(_with_flags_apart, blocks))
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw", str(error)):
            raise _too_many_cells(path, int(found[1]) + first_row - 1, separator) from None
        found = re.search(r"starting at row (\d+)", str(error))
        cause = f"row {int(found[1]) + first_row} has a quote that never closes" if found else error
        raise InputError(f"{path}: {cause}.") from None
    cells.index = pd.RangeIndex(first_row, first_row + len(cells))
    for _, spilled in cells.iloc[:, len(header) :].items():
        if spilled.notna().any():
            raise _too_many_cells(path, spilled.first_valid_index(), separator)
    if '"' in text and text.count("\n", start) >= len(cells):
        _refuse_swallowed(cells, path, separator, len(header))
    return RawTable(header, cells.iloc[:, : len(header)], proven, usual)


def _kinds_of_column(
    header: list[str], sample: list[list[str]], columns: Columns
) -> tuple[set[int], set[int]]:
    """The places of the columns whose type pandas must not guess, and of those with numbers."""
    known = columns.settled(header, lambda at: ()) if columns.layout(header) else columns
    names = {at: name for name, places in known.candidates(header).items() for at in places}
    texts = {at for at, name in names.items() if name not in columns.diverse}
    coded = {at for row in sample for at, cell in enumerate(row) if _CODE.fullmatch(cell)}
    texts |= {at for at in (*coded, *places_of(columns.codes, header)) if names.get(at) != "date"}
    return texts, {at for at, name in names.items() if name in columns.numeric}


def _with_flags_apart(block: pd.DataFrame) -> pd.DataFrame:
    """A column of TRUE and FALSE would become 1 and 0 when it is joined to a block of numbers."""
    return block.astype(dict.fromkeys(block.select_dtypes(bool), object))


def _rows(lines: Any, separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _first_rows(head: str, path: PathLike, columns: Columns) -> tuple[str, int, list[list[str]]]:
    """The separator, the place of the header, and the first rows."""
    options = []
    for separator in ";,\t|":  # a lone column is split at semicolons, to keep its decimal commas
        try:
            rows = list(islice(_rows(io.StringIO(head), separator), SEARCHED_ROWS))
        except csv.Error:
            continue
        place = columns.header_place(rows)
        options.append(((*columns.fitness(rows[place]), len(rows[place])), separator, place, rows))
    if not options:
        raise InputError(f"{path}: is not a table, or has a quote near the top that never closes.")
    return max(options, key=lambda option: option[0])[1:]


def _refuse_swallowed(cells: pd.DataFrame, path: PathLike, separator: str, width: int) -> None:
    """A cell may have line breaks, but not whole rows that a stray quote has taken in."""
    for _, column in cells.select_dtypes(exclude="number").items():
        for row, cell in column.dropna().items():
            if "\n" in str(cell) and cell.count(separator) >= max(width - 1, 1):
                raise InputError(f"{path}: row {row} has a quote that runs on into later rows.")


def _too_many_cells(path: PathLike, row: int, separator: str) -> InputError:
    advice = " Put quotes around a cell that has a comma in it." if separator == "," else ""
    return InputError(f"{path}: row {row} has more cells than the header.{advice}")


def read_parquet(data: bytes, path: PathLike) -> RawTable:
    """The table in the `data` of a Parquet file, or an `InputError` that names its `path`."""
    parquet = reader_module("pyarrow.parquet", "Parquet", path)
    try:
        about = parquet.read_metadata(io.BytesIO(data))
        _require_declared_size(about, path)
        # Text is read as categories. A long label that repeats would otherwise fill the memory.
        texts = [each.path for each in about.schema if each.physical_type == "BYTE_ARRAY"]
        table = parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts).read()
        frame = table.to_pandas(
            self_destruct=True, split_blocks=True, date_as_object=False, types_mapper=_whole_type
        )
        return RawTable.of(frame)
    except InputError:
        raise
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path}: is not a readable Parquet file: {error}") from None


def _whole_type(kind: Any) -> Any:
    """Long whole numbers stay so beside a blank. As floats they would lose their last digits."""
    return {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}.get(str(kind))


def _require_declared_size(about: Any, path: PathLike) -> None:
    if about.num_rows > MAX_ROWS:
        raise InputError(f"{path}: has more than the limit of {MAX_ROWS:,} rows.")
    groups = [about.row_group(k) for k in range(about.num_row_groups)]
    chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
    require_size(path, sum(each.num_values for each in chunks))
    if sum(each.total_uncompressed_size for each in chunks) > _MAX_UNPACKED:
        raise InputError(
            f"{path}: unpacked, it is larger than the limit of {_MAX_UNPACKED / 1e6:g} MB."
        )
    what = f"{path}: its {about.num_rows:,} rows"
    require_memory(_ROW_BYTES * about.num_rows, what, "Save it with only the rows that are needed.")
