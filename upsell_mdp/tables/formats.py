"""The cells of a text table, a Parquet file, a DataFrame or a workbook, before any has a meaning.

A workbook is read as a person who opens it sees it: xlsx through openpyxl, and xls, xlsb and ods
through calamine. A cell comes as a CSV copy would have it, so an error such as #N/A, or a
percentage, is text. Only filled cells are kept, so that a stray one in a far corner costs nothing.
"""

import csv
import io
import math
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from itertools import islice, product, zip_longest
from operator import itemgetter
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from upsell_mdp.checks import require_memory
from upsell_mdp.display import count
from upsell_mdp.errors import InputError, warn
from upsell_mdp.files import PathLike
from upsell_mdp.tables.cells import ROUNDED, proven_marks
from upsell_mdp.tables.headers import SEARCHED_ROWS, Columns, is_one_of, name_key, quoted
from upsell_mdp.tables.text import ZIP, as_utf8, read_bytes

MAX_ROWS = 20_000_000  # of a Parquet file, since a tiny one can declare any number
MAX_CELLS = 100_000_000  # at 8 bytes each, with room for a copy in a few gigabytes

_MAX_UNPACKED = 1_000_000_000  # bytes of a Parquet file
_ROW_BYTES = 300  # what a fit to order lines needs
_SAMPLE = 1_000_000  # bytes in which the header is looked for
_BLOCK = 2**17  # rows that are parsed at a time
_TEXT = ("string", "empty")
_CODE = re.compile(rf"0\d+|\d{{16,}}|{ROUNDED}")  # as a number, it would lose its zeros or digits

_DAY = re.compile(r"(\d+[-/.]\d+[-/.]\d+)?")  # without a time, so that it repeats

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_MAX_SHEET_CELLS = 20_000_000  # fewer than in other formats, since each is a Python object
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"


class RawTable(NamedTuple):
    """A header and the cells below it.

    Attributes:
        header: The heading of each column.
        cells: Columns by their place, and rows by the number that a spreadsheet would show.
        marks: The decimal marks that cells have proved which are numbers already.
        usual_mark: The decimal mark to take for granted in this kind of file, or "".
        notes: What the user should know of how the cells were found.
        hides_errors: Whether a cell with an error such as #N/A has come as an empty one.
    """

    header: Sequence[Any]
    cells: pd.DataFrame
    marks: Iterable[str] = ()
    usual_mark: str = "."
    notes: Sequence[str] = ()
    hides_errors: bool = False


def read_file(
    path: PathLike, columns: Columns, encoding: str | None, decimal: str | None, max_bytes: int
) -> RawTable:
    """The table in a file. Its content tells the format, whatever its name. See `read_table`."""
    notes: list[str] = []
    data = read_bytes(path, max_bytes, notes)
    if data.startswith((ZIP, _OLD_OFFICE)):
        raw = _best_sheet(_read_sheets(data, path, max_bytes), path, columns, notes)
    elif data.startswith(b"PAR1"):
        raw = _read_parquet(data, path)
    else:
        data = as_utf8(data, path, encoding)
        raw = _read_delimited(data, path, columns, decimal)
    return raw._replace(notes=notes)


def _require_size(path: PathLike, cells: int, most: int = MAX_CELLS) -> None:
    """Refuse a table of more than `most` cells, before they are loaded."""
    if cells > most:
        raise InputError(
            f"{path}: spans {cells:,} cells, and the limit is {most:,}. Save it with only the "
            "rows and columns that are needed."
        )


def _library(module: str, kind: str, path: PathLike) -> Any:
    """The `module` that reads files of a `kind`, or an `InputError` that says what to install."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise InputError(
            f"{path}: reading {kind} files needs {package}. Run: pip install {package}"
        ) from None


# DataFrames and Parquet files


def read_frame(frame: pd.DataFrame) -> RawTable:
    """The cells of `frame`, with rows counted from 1. Its index counts among the columns."""
    columns = [(heading, cells.reset_index(drop=True)) for heading, cells in frame.items()]
    is_dated = any(each.dtype.kind == "M" or name_key(name) == "date" for name, each in columns)
    for level, name in enumerate(frame.index.names):
        labels = pd.Series(frame.index.get_level_values(level))
        is_copy = any(labels.equals(cells) for heading, cells in columns if heading == name)
        if is_copy or (name is None and labels.dtype.kind in "iu"):
            continue
        unnamed = "date" if labels.dtype.kind == "M" and not is_dated else "(index)"
        columns.append((unnamed if name is None else name, labels))
    cells = {place: _without_arrow(each) for place, (_, each) in enumerate(columns)}
    table = pd.DataFrame(cells, copy=False)
    table.index += 1
    return RawTable([heading for heading, _ in columns], table)


def _without_arrow(cells: pd.Series) -> pd.Series:
    """A column in pandas' own types. Whole numbers stay, since a blank would make them floats.

    With Arrow's types, pandas 2 drops a zone by converting to UTC, and dates have no `dt` methods.
    """
    if not isinstance(cells.dtype, pd.ArrowDtype) or cells.dtype.kind in "iu":
        return cells
    return cells.array.__arrow_array__().to_pandas(date_as_object=False)


def _read_parquet(data: bytes, path: PathLike) -> RawTable:
    parquet = _library("pyarrow.parquet", "Parquet", path)
    try:
        about = parquet.read_metadata(io.BytesIO(data))
        _require_declared_size(about, path)
        # Text is read as categories. A long label that repeats would otherwise fill the memory.
        texts = [each.path for each in about.schema if each.physical_type == "BYTE_ARRAY"]
        table = parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts).read()
        whole = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}  # as floats they lose digits
        frame = table.to_pandas(
            self_destruct=True,
            split_blocks=True,
            date_as_object=False,
            types_mapper=lambda kind: whole.get(str(kind)),
        )
    except InputError:
        raise
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path}: is not a readable Parquet file: {error}") from None
    return read_frame(frame)


def _require_declared_size(about: Any, path: PathLike) -> None:
    if about.num_rows > MAX_ROWS:
        raise InputError(f"{path}: has more than the limit of {MAX_ROWS:,} rows.")
    groups = map(about.row_group, range(about.num_row_groups))
    chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
    _require_size(path, sum(each.num_values for each in chunks))
    if sum(each.total_uncompressed_size for each in chunks) > _MAX_UNPACKED:
        limit = f"the limit of {_MAX_UNPACKED / 1e6:g} MB"
        raise InputError(f"{path}: unpacked, it is larger than {limit}.")
    what = f"{path}: its {about.num_rows:,} rows"
    require_memory(_ROW_BYTES * about.num_rows, what, "Save it with only the rows that are needed.")


# Delimited text


def _read_delimited(data: bytes, path: PathLike, columns: Columns, decimal: str | None) -> RawTable:
    """The table in UTF-8 text. Its separator and its header are those that best fit `columns`."""
    head = data[:_SAMPLE]
    if not head.strip():
        raise InputError(f"{path}: is empty.")
    if re.match(rb"(?i)\s*<(\?xml|!doctype|html|table|meta)\b", head):
        raise InputError(f"{path}: is HTML or XML. Open it in a spreadsheet, and save it as CSV.")
    _, separator, place, rows, lines = max(_splits(head, path, columns), key=itemgetter(0))
    header, *sample = rows[place:]
    first_row = place + 2
    width = max(map(len, rows[:first_row])) + 1  # one more, for rows that end in a separator
    _require_size(path, data.count(b"\n") * (width - 1))  # short rows are filled up

    # pandas parses numbers far faster than `Table` would, once their decimal mark is known.
    numeric, types, marks = _kinds_of_column(header, sample, columns)
    usual = "." if separator == "," else ""
    mark = decimal or ("".join(marks) if len(marks) == 1 else usual)
    if mark in ("", separator):
        types |= dict.fromkeys(numeric, "category")

    # pandas skips rows without regard to their quotes, so it gets only what is below the header.
    body = io.BytesIO(data)
    for _ in range(lines):
        body.readline()
    start = body.tell()
    try:
        parts = _blocks(body, types, sep=separator, decimal=mark or ".", names=range(width))
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw", str(error)):
            raise _too_many_cells(path, int(found[1]) + first_row - 1, separator) from None
        found = re.search(r"starting at row (\d+)", str(error))
        cause = f"row {int(found[1]) + first_row} has a quote that never closes" if found else error
        raise InputError(f"{path}: {cause}.") from None
    joined = {place: _joined([part.pop(place) for part in parts]) for place in range(width)}
    cells = pd.DataFrame(joined, copy=False)
    cells.index += first_row
    for spilled in map(cells.pop, range(len(header), width)):
        if spilled.count():
            raise _too_many_cells(path, spilled.first_valid_index(), separator)
    if b'"' in data and data.count(b"\n", start) >= len(cells):
        _refuse_swallowed(cells, path, separator)
    return RawTable(header, cells, marks if len(marks) == 1 else (), usual)


def _splits(head: bytes, path: PathLike, columns: Columns) -> list[tuple[Any, ...]]:
    """For each separator: its score, itself, the header's place, the rows, and its last line."""
    splits = []
    for separator in ";,\t|":  # a lone column is split at semicolons, to keep its decimal commas
        lines = io.TextIOWrapper(io.BytesIO(head), "utf-8", "ignore")
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        with suppress(csv.Error):
            numbered = [(row, reader.line_num) for row in islice(reader, SEARCHED_ROWS)]
            rows = [row for row, _ in numbered]
            place = columns.header_place(rows)
            header, line = numbered[place]
            splits.append(((columns.fitness(header), len(header)), separator, place, rows, line))
    if not splits:
        raise InputError(f"{path}: is not a table, or has a quote near the top that never closes.")
    return splits


def _kinds_of_column(
    header: list[str], sample: list[list[str]], columns: Columns
) -> tuple[list[int], dict[int, str], set[str]]:
    """The places of the numbers, the types that pandas must not guess, and the proven marks.

    Text that repeats is loaded as categories, which take little time and memory.
    """
    numeric, types, marks = [], {}, set()
    for place, (heading, *cells) in enumerate(zip_longest(header, *sample, fillvalue="")):
        role = columns.role(heading)
        if role in columns.numeric:
            numeric.append(place)
            marks |= proven_marks(cells)
        elif role == "date":
            if all(map(_DAY.fullmatch, cells)):
                types[place] = "category"
        elif role not in (None, *columns.diverse):
            types[place] = "category"
        elif any(map(_CODE.fullmatch, cells)) or is_one_of(heading, columns.codes):
            types[place] = "str"
    return numeric, types, marks


def _blocks(body: IO[bytes], types: dict[int, str], **layout: Any) -> list[pd.DataFrame]:
    """The rows from here on, in blocks.

    pandas 3.1 makes numbers or flags of categories that look so, and would take 01 for 1. Such
    columns are loaded again as text.
    """
    start, blocks = body.tell(), []
    for block in pd.read_csv(
        body,
        header=None,
        dtype=types,
        keep_default_na=False,
        na_values=[""],
        skip_blank_lines=False,
        skipinitialspace=True,
        chunksize=_BLOCK,  # as `low_memory` would, but without a warning where types differ
        low_memory=False,
        **layout,
    ):
        labels = {at: cells.cat.categories for at, cells in block.select_dtypes("category").items()}
        if guessed := [at for at, each in labels.items() if each.inferred_type not in _TEXT]:
            body.seek(start)
            return _blocks(body, types | dict.fromkeys(guessed, "str"), **layout)
        blocks.append(block)
    return blocks


def _joined(parts: list[pd.Series]) -> Any:
    """One column, from its blocks of rows."""
    if parts[0].dtype == "category":  # a blank block's categories may have another type
        typed = [part.cat.rename_categories(part.cat.categories.astype(str)) for part in parts]
        return pd.api.types.union_categoricals(typed)
    # A block of TRUE and FALSE would become 1 and 0 beside one of numbers.
    return pd.concat(part.astype(object) if part.dtype == bool else part for part in parts)


def _refuse_swallowed(cells: pd.DataFrame, path: PathLike, separator: str) -> None:
    """A cell may have line breaks, but not whole rows that a stray quote has taken in."""
    in_a_row = max(len(cells.columns) - 1, 1)
    for _, column in cells.select_dtypes(exclude="number").items():
        for row, cell in column.dropna().drop_duplicates().items():
            if "\n" in str(cell) and cell.count(separator) >= in_a_row:
                raise InputError(f"{path}: row {row} has a quote that runs on into later rows.")


def _too_many_cells(path: PathLike, row: int, separator: str) -> InputError:
    advice = " Put quotes around a cell that has a comma in it." if separator == "," else ""
    return InputError(f"{path}: row {row} has more cells than the header.{advice}")


# Workbooks


class _Merge(NamedTuple):
    """Cells that show as one, by their first and last columns and rows, counted from 0."""

    left: int
    top: int
    right: int
    bottom: int


@dataclass
class _Sheet:
    """One worksheet. `rows` has the filled cells by row and then by column, counted from 0."""

    name: str = ""
    is_visible: bool = True
    rows: dict[int, dict[int, Any]] = field(default_factory=lambda: defaultdict(dict))
    merges: list[_Merge] = field(default_factory=list)
    hidden_rows: int = 0
    hides_errors: bool = False

    def put(self, row: int, column: int, value: Any) -> None:
        """Fill a cell, unless it is filled already."""
        self.rows[row].setdefault(column, value)

    def grid(self, path: PathLike, header: float, most: int | None = None) -> pd.DataFrame:
        """The first filled rows. A merged cell fills all that it covers, but down to the row of
        the `header` only its first column, so that no heading is doubled.
        """
        rows = pd.Index(sorted(self.rows)[:most])
        filled = list(map(self.rows.__getitem__, rows))
        columns = pd.Index(sorted(set().union(*filled)))
        _require_size(path, len(rows) * len(columns), _MAX_SHEET_CELLS)
        cells = np.array([list(map(row.get, columns)) for row in filled], dtype=object)
        for left, top, right, bottom in self.merges:
            across = columns.slice_indexer(left, right if top > header else left)
            cells[rows.slice_indexer(top, bottom), across] = self.rows.get(top, {}).get(left)
        return pd.DataFrame(cells, rows, columns, dtype=object)

    def header(self, path: PathLike, columns: Columns) -> tuple[int, int]:
        """How many known columns the header has, and its row: the last, if it is merged."""
        top = self.grid(path, math.inf, SEARCHED_ROWS)
        scores = {row: columns.fitness(cells) for row, *cells in top.itertuples()}
        row = max(scores, key=scores.__getitem__)
        last = max(
            (each.bottom for each in self.merges if each.top <= row <= each.bottom), default=row
        )
        (known, _), (below, _) = scores[row], scores.get(last, (None, 0))
        return known, last if below == known else row


def _best_sheet(
    sheets: Iterable[_Sheet], path: PathLike, columns: Columns, notes: list[str]
) -> RawTable:
    """The table in the first visible sheet that best fits `columns`."""
    filled = {each.name: each for each in sheets if each.rows}
    hidden = quoted([name for name, each in filled.items() if not each.is_visible])
    headers = {name: each.header(path, columns) for name, each in filled.items() if each.is_visible}
    if not headers:
        raise InputError(f"{path}: is empty{f', but for the hidden {hidden}' if hidden else ''}.")
    sheet = filled.pop(max(headers, key=lambda name: headers[name][0]))
    best, row = headers.pop(sheet.name)
    enough = min(best, len(columns.required) or best)
    if rivals := quoted([name for name, (known, _) in headers.items() if known >= enough > 0]):
        warn(
            f'{path}: only the sheet "{sheet.name}" was read, though {rivals} has such columns too.'
        )
    if sheet.hidden_rows:
        warn(f"{path}: has {count(sheet.hidden_rows, 'hidden row')}. Hidden rows are read too.")
    if hidden and not best:
        warn(f"{path}: hidden sheets are not read: {hidden}.")
    if filled:
        unread = (f'"{name}"' if name in headers else f'"{name}" (hidden)' for name in filled)
        notes.append(f'Sheet: "{sheet.name}", and not {", ".join(unread)}.')
    if merges := sum(each.top > row for each in sheet.merges):
        notes.append(f"{count(merges, 'merged cell')} counted in every place covered.")
    cells = sheet.grid(path, row).loc[row:]
    cells.index += 1
    return RawTable(list(cells.iloc[0]), cells.iloc[1:], hides_errors=sheet.hides_errors)


def _read_sheets(data: bytes, path: PathLike, max_bytes: int) -> list[_Sheet]:
    """The sheets of a workbook. A formula gives its saved value."""
    is_zip = data.startswith(ZIP)
    is_xlsx = is_zip and not re.search(rb"xl/workbook\.bin|META-INF/manifest", data)
    module, kind = ("openpyxl", "xlsx") if is_xlsx else ("python_calamine", "xls, xlsb or ods")
    library = _library(module, kind, path)
    try:
        unreported: Iterable[_Sheet] = ()  # what calamine omits: errors, percentages, hidden rows
        if is_zip:
            archive = zipfile.ZipFile(io.BytesIO(data))
            if sum(each.file_size for each in archive.infolist()) > max_bytes:
                raise ValueError(f"unpacked, it is larger than the limit of {max_bytes / 1e6:g} MB")
            if "content.xml" in archive.namelist():
                unreported = _ods_sheets(archive.open("content.xml"), path)
        elif find_spec("xlrd"):
            unreported = _xls_sheets(data)
        if not is_xlsx:
            return list(_calamine_sheets(library, data, {each.name: each for each in unreported}))
        with warnings.catch_warnings(action="ignore"):  # openpyxl's, about styles
            return list(_xlsx_sheets(library, data))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail in any of several XML and zip layers
        what = "xlsx workbook or zip archive" if is_xlsx else f"{kind} workbook"
        advice = "" if is_zip else " If it has a password, save a copy without."
        raise InputError(f"{path}: is not a readable {what}: {error}.{advice}") from None


def _as_shown(number: float, number_format: str) -> Any:
    """A number as text, if its format shows a code such as 00555 or a percentage."""
    if re.fullmatch("00+", number_format) and number % 1 == 0:
        return f"{number:0{len(number_format)}.0f}"
    if "%" not in number_format:
        return number
    if "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*]', "", number_format):
        return f"{100 * number:.15g}%"
    has_literal_sign = re.search(r'%\s*"|\\%', number_format)
    return f"{number:.15g}%" if has_literal_sign else number


def _xlsx_sheets(openpyxl: Any, data: bytes) -> Iterator[_Sheet]:
    """In read-only mode, since the other makes an object of every empty or merged cell."""

    def load(data_only: bool) -> list[Any]:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
        return book.worksheets

    def stored(worksheet: Any) -> Iterator[Any]:
        worksheet.reset_dimensions()  # some programs state them too small, which loses rows
        empty = openpyxl.cell.read_only.EMPTY_CELL
        return (cell for row in worksheet.rows for cell in row if cell is not empty)

    for place, saved in enumerate(load(data_only=True)):
        with saved._get_source() as source:  # that mode reports no merged cells or hidden rows
            xml = source.read()
        sheet, unsaved = _Sheet(saved.title, saved.sheet_state == "visible"), set()
        sheet.hidden_rows = len(re.findall(rb"""<(?:\w+:)?row\s[^>]*?hidden=["'](?:1|true)""", xml))
        for cells in re.findall(rb"""mergeCell\s[^>]*?ref=["']([^"']+)""", xml):
            bounds = openpyxl.utils.range_boundaries(cells.decode())
            sheet.merges.append(_Merge(*(each - 1 for each in bounds)))
        for cell in stored(saved):
            value, at = cell.value, (cell.row - 1, cell.column - 1)
            if type(value) in (int, float):
                value = _as_shown(value, cell.number_format)
            if value is not None:
                sheet.put(*at, value)
            elif cell.data_type == "n":
                unsaved.add(at)
        if unsaved and re.search(rb"<(\w+:)?f[ >/]", xml):
            # A formula that was never worked out stays text, and so becomes a fault.
            for cell in stored(load(data_only=False)[place]):
                at = cell.row - 1, cell.column - 1
                if cell.value is not None and at in unsaved:
                    sheet.put(*at, cell.value)
        yield sheet


def _calamine_sheets(calamine: Any, data: bytes, begun: dict[str, _Sheet]) -> Iterator[_Sheet]:
    """The sheets, with calamine's values in the cells that `begun` leaves empty."""
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    for about in book.sheets_metadata:
        if about.typ != calamine.SheetTypeEnum.WorkSheet:
            continue
        sheet = begun.get(about.name) or _Sheet(about.name, hides_errors=True)
        sheet.is_visible = about.visible == calamine.SheetVisibleEnum.Visible
        found = book.get_sheet_by_name(about.name)
        for (top, left), (bottom, right) in found.merged_cell_ranges or ():
            sheet.merges.append(_Merge(left, top, right, bottom))
        for row, values in enumerate(found.to_python(skip_empty_area=False)):
            for column, value in enumerate(values):
                if value != "":
                    sheet.put(row, column, value)
        yield sheet


def _xls_sheets(data: bytes) -> Iterator[_Sheet]:
    """The sheets with their errors and their numbers as shown."""
    import xlrd

    try:
        book = xlrd.open_workbook(
            file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
    except Exception:  # calamine is less strict, and says what is wrong if it fails too
        return
    formats = {key: each.format_str for key, each in book.format_map.items()}
    for found in book.sheets():
        sheet = _Sheet(found.name, hidden_rows=sum(r.hidden for r in found.rowinfo_map.values()))
        for row, cells in enumerate(found.get_rows()):
            for column, cell in enumerate(cells):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    sheet.put(row, column, xlrd.error_text_from_code.get(cell.value, "#N/A"))
                elif cell.ctype == xlrd.XL_CELL_NUMBER:
                    number_format = formats.get(book.xf_list[cell.xf_index].format_key) or ""
                    sheet.put(row, column, _as_shown(cell.value, number_format))
        yield sheet


def _ods_sheets(content: IO[bytes], path: PathLike) -> Iterator[_Sheet]:
    """The sheets with their errors, percentages and merged cells.

    It also refuses a sheet too large for calamine, which fills in every cell up to the last.
    """

    def number(element: Any, name: str) -> int:
        return int(element.get(f"{_TABLE}number-{name}", 1))

    sheet, top, width = _Sheet(), 0, 0
    for _, element in ElementTree.iterparse(content):
        if element.tag == f"{_TABLE}table":
            sheet.name = element.get(f"{_TABLE}name", "")
            yield sheet
            sheet, top, width = _Sheet(), 0, 0
        elif element.tag == f"{_TABLE}table-row":
            rows, left = range(top, top + number(element, "rows-repeated")), 0
            for cell in element:
                columns = range(left, left + number(cell, "columns-repeated"))
                if len(cell) or cell.get(f"{_OFFICE}value-type"):
                    width = max(width, columns.stop)
                    _require_size(path, rows.stop * width, _MAX_SHEET_CELLS)
                down, across = number(cell, "rows-spanned") - 1, number(cell, "columns-spanned") - 1
                if down or across:
                    sheet.merges.append(_Merge(left, top, left + across, top + down))
                if text := _ods_text(cell):
                    for row, column in product(rows, columns):
                        sheet.put(row, column, text)
                left = columns.stop
            if element.get(f"{_TABLE}visibility", "visible") != "visible":
                sheet.hidden_rows += len(rows) * any(map(len, element))
            top = rows.stop
            element.clear()


def _ods_text(cell: Any) -> str | None:
    """The text of a percentage or an error, or of a formula that was never worked out."""
    kind, formula = cell.get(f"{_OFFICE}value-type"), cell.get(f"{_TABLE}formula", "")
    shown = "".join(cell.itertext()).strip()
    if kind == "percentage":
        return _as_shown(float(cell.get(f"{_OFFICE}value")), "%")
    if "error" in cell.attrib.values() or (
        formula and re.fullmatch(r"#[A-Z/0]+[!?]?|Err:\d+", shown)
    ):
        return shown or "#N/A"
    return None if kind or len(cell) else formula.removeprefix("of:")
