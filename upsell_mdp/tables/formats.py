"""The cells of a text table, a Parquet file, a DataFrame or a workbook, before any has a meaning.

A workbook is read as a person who opens it sees it: xlsx through openpyxl, and xls, xlsb and ods
through calamine. A cell comes as a CSV copy would have it, so an error such as #N/A, or a
percentage, is text. Only filled cells are kept, so that a stray one in a far corner costs nothing.
"""

import csv
import io
import re
import warnings
import zipfile
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from importlib import import_module
from importlib.util import find_spec
from itertools import islice, product
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

import pandas as pd

from upsell_mdp.checks import require_memory
from upsell_mdp.display import count
from upsell_mdp.errors import InputError, warn
from upsell_mdp.files import PathLike
from upsell_mdp.tables.cells import read_numeral
from upsell_mdp.tables.headers import SEARCHED_ROWS, Columns, name_key, places_of, quoted
from upsell_mdp.tables.text import ZIP

MAX_ROWS = 20_000_000  # of a Parquet file, since a tiny one can declare any number
MAX_CELLS = 100_000_000  # at 8 bytes each, with room for a copy in a few gigabytes

_MAX_UNPACKED = 1_000_000_000  # bytes of a Parquet file
_ROW_BYTES = 300  # what a fit to order lines needs
_SAMPLE = 1_000_000  # characters in which the header is looked for
_BLOCK = 2**17  # rows that are parsed at a time
_CODE = re.compile(r"0\d+|\d{16,}")  # as a number, it would lose its zeros or its last digits

OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_MAX_SHEET_CELLS = 20_000_000  # fewer than in other formats, since each is a Python object

_TABLE, _OFFICE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office")
)
_MERGE = re.compile(rb"""mergeCell\s[^>]*?ref=["']([^"']+)""")
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row\s[^>]*?hidden=["'](?:1|true)""")
_BLANK_CAVEAT = (
    "In this kind of workbook an error such as #N/A looks empty too. To be sure, save it as xlsx."
)
_ERROR = re.compile(r"#[A-Z/0]+[!?]?|Err:\d+")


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


class Merge(NamedTuple):
    """Cells that show as one, by their rows and columns, counted from 0."""

    rows: range
    columns: range


@dataclass
class Sheet:
    """One worksheet.

    Attributes:
        rows: The filled cells, by row and then by column, both counted from 0.
        shows_errors: False if the reader gives a cell with an error as an empty one.
    """

    name: str
    visible: bool = True
    rows: dict[int, dict[int, Any]] = field(default_factory=dict)
    merges: list[Merge] = field(default_factory=list)
    hidden_rows: int = 0
    shows_errors: bool = True

    def put(self, row: int, column: int, value: Any) -> None:
        """Fill a cell, unless it is filled already."""
        self.rows.setdefault(row, {}).setdefault(column, value)


def table_in(sheets: Sequence[Sheet], path: PathLike, columns: Columns) -> RawTable:
    """The table in the first visible sheet that best fits `columns`.

    A merged cell gives its value to every filled row and column that it covers.

    Raises:
        InputError: If no visible sheet has anything in it.
    """
    filled = [each for each in sheets if each.rows]
    hidden = quoted([each.name for each in filled if not each.visible])
    visible = [each for each in filled if each.visible]
    if not visible:
        raise InputError(f"{path}: is empty{f', but for the hidden {hidden}' if hidden else ''}.")
    places = {each.name: _header_place(each, columns) for each in visible}
    known = {each.name: columns.fitness(_row(each, places[each.name]))[0] for each in visible}
    sheet = max(visible, key=lambda each: known[each.name])
    place, best = places[sheet.name], known.pop(sheet.name)
    enough = min(best, len(columns.required) or best)
    if rivals := quoted([name for name, fit in known.items() if fit >= enough > 0]):
        warn(
            f'{path}: only the sheet "{sheet.name}" was read, though {rivals} has such columns too.'
        )
    if sheet.hidden_rows:
        warn(f"{path}: has {count(sheet.hidden_rows, 'hidden row')}. Hidden rows are read too.")
    if hidden and not best:
        warn(f"{path}: hidden sheets are not read: {hidden}.")
    unread = [
        f'"{each.name}"{"" if each.visible else " (hidden)"}'
        for each in filled
        if each is not sheet
    ]
    notes = [f'Sheet: "{sheet.name}", and not {", ".join(unread)}.'] if unread else []
    if merges := [each for each in sheet.merges if each.rows.start > place]:
        notes.append(f"{count(len(merges), 'merged cell')} counted in every place covered.")
    rows, filled_columns = _extent(sheet)
    require_size(path, len(rows) * len(filled_columns), _MAX_SHEET_CELLS)
    _spread(sheet, merges)
    rows = [row for row in rows if row > place]
    values = {column: [sheet.rows[row].get(column) for row in rows] for column in filled_columns}
    cells = pd.DataFrame(values, [row + 1 for row in rows], dtype=object)
    header = _row(sheet, place)
    header += [None] * (filled_columns[-1] + 1 - len(header))
    return RawTable(
        header, cells, notes=notes, blank_caveat=_BLANK_CAVEAT * (not sheet.shows_errors)
    )


def _header_place(sheet: Sheet, columns: Columns) -> int:
    """The header's row. Of a header whose cells are merged over several rows, it is the last."""
    top = sorted(sheet.rows)[:SEARCHED_ROWS]
    merges = [each for each in sheet.merges if each.rows.start <= top[-1]]
    _spread(sheet, [each._replace(columns=each.columns[:1]) for each in merges])
    place = top[columns.header_place(list(sheet.rows[row].values()) for row in top)]
    last = max((each.rows[-1] for each in merges if place in each.rows), default=place)
    known, below = (columns.fitness(_row(sheet, row))[0] for row in (place, last))
    return last if last in sheet.rows and below == known else place


def _row(sheet: Sheet, row: int) -> list[Any]:
    cells = sheet.rows.get(row, {})
    return [cells.get(column) for column in range(max(cells, default=-1) + 1)]


def _extent(sheet: Sheet) -> tuple[list[int], list[int]]:
    """The rows and the columns that have a filled cell."""
    return sorted(sheet.rows), sorted(set().union(*sheet.rows.values()))


def _spread(sheet: Sheet, merges: Iterable[Merge]) -> None:
    def within(filled: list[int], span: range) -> list[int]:
        return filled[bisect_left(filled, span.start) : bisect_left(filled, span.stop)]

    rows, columns = _extent(sheet)
    for merge in merges:
        value = sheet.rows.get(merge.rows.start, {}).get(merge.columns.start)
        for row in within(rows, merge.rows):
            sheet.rows[row].update(dict.fromkeys(within(columns, merge.columns), value))


def read_sheets(data: bytes, path: PathLike, max_bytes: int) -> list[Sheet]:
    """The sheets in the `data` of a workbook. A formula gives its saved value.

    Raises:
        InputError: If the workbook is damaged, locked or too large, or its reader is not installed.
    """
    is_xlsx = data.startswith(ZIP) and not re.search(rb"xl/workbook\.bin|META-INF/manifest", data)
    kind = "xlsx" if is_xlsx else "xls, xlsb or ods"
    reader = reader_module("openpyxl" if is_xlsx else "python_calamine", kind, path)
    try:
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(ZIP) else None
        if archive and sum(each.file_size for each in archive.infolist()) > max_bytes:
            raise ValueError(f"unpacked, it is larger than the limit of {max_bytes / 1e6:g} MB")
        with warnings.catch_warnings(action="ignore"):  # openpyxl's, about styles
            if is_xlsx:
                return list(_xlsx_sheets(reader, data))
            return list(_calamine_sheets(reader, data, _unreported(data, archive, path)))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail in any of several XML and zip layers
        kind += " workbook or zip archive" if is_xlsx else " workbook"
        advice = " If it has a password, save a copy without." * data.startswith(OLD_OFFICE)
        raise InputError(f"{path}: is not a readable {kind}: {error}.{advice}") from None


@lru_cache(maxsize=256)
def _percent_scale(number_format: str) -> int:
    """What a format multiplies a number by before it shows % after it, or 0 if it shows none."""
    if "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*]', "", number_format):
        return 100
    return int(bool(re.search(r'%\s*"|\\%', number_format)))  # a literal sign


def _percentage(number: float, scale: int) -> str:
    return f"{number * scale:.15g}%"


def _xlsx_sheets(openpyxl: Any, data: bytes) -> Iterator[Sheet]:
    """In read-only mode, since the other makes an object of every empty or merged cell."""

    def load(data_only: bool) -> list[Any]:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
        for each in book.worksheets:
            each.reset_dimensions()  # some programs state them too small, which loses rows
        return list(book.worksheets)

    for place, saved in enumerate(load(data_only=True)):
        with saved._get_source() as source:  # that mode reports no merged cells or hidden rows
            xml = source.read()
        sheet = Sheet(saved.title, saved.sheet_state == "visible")
        sheet.hidden_rows = len(_HIDDEN_ROW.findall(xml))
        for cells in _MERGE.findall(xml):
            left, top, right, bottom = openpyxl.utils.range_boundaries(cells.decode())
            sheet.merges.append(Merge(range(top - 1, bottom), range(left - 1, right)))
        empty, unsaved = openpyxl.cell.read_only.EMPTY_CELL, set()
        for row, cells in enumerate(saved.rows):
            for cell in [cell for cell in cells if cell is not empty]:
                if (value := cell.value) is not None:
                    scale = type(value) in (int, float) and _percent_scale(cell.number_format)
                    sheet.put(row, cell.column - 1, _percentage(value, scale) if scale else value)
                elif cell.data_type == "n":
                    unsaved.add((row, cell.column - 1))
        if unsaved and re.search(rb"<(\w+:)?f[ >/]", xml):
            # A formula that was never worked out stays text, and so becomes a fault.
            for row, values in enumerate(load(data_only=False)[place].values):
                for column, formula in enumerate(values):
                    if formula is not None and (row, column) in unsaved:
                        sheet.put(row, column, formula)
        yield sheet


def _calamine_sheets(calamine: Any, data: bytes, begun: dict[str, Sheet]) -> Iterator[Sheet]:
    """The sheets, with calamine's values in the cells that `begun` leaves empty."""
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    for about in book.sheets_metadata:
        if about.typ != calamine.SheetTypeEnum.WorkSheet:
            continue
        sheet = begun.get(about.name) or Sheet(about.name, shows_errors=False)
        sheet.visible = about.visible == calamine.SheetVisibleEnum.Visible
        found = book.get_sheet_by_name(about.name)
        for (top, left), (bottom, right) in found.merged_cell_ranges or ():
            sheet.merges.append(Merge(range(top, bottom + 1), range(left, right + 1)))
        for row, values in enumerate(found.to_python(skip_empty_area=False)):
            for column, value in enumerate(values):
                if value != "":
                    sheet.put(row, column, value)
        yield sheet


def _unreported(data: bytes, archive: zipfile.ZipFile | None, path: PathLike) -> dict[str, Sheet]:
    """By name, sheets with only what calamine does not report: errors, percentages and the like."""
    if archive and "content.xml" in archive.namelist():
        with archive.open("content.xml") as content:
            return {each.name: each for each in _ods_sheets(content, path)}
    if archive is None and find_spec("xlrd"):
        return {each.name: each for each in _xls_sheets(data)}
    return {}


def _xls_sheets(data: bytes) -> Iterator[Sheet]:
    import xlrd

    try:
        book = xlrd.open_workbook(
            file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
    except Exception:  # calamine is less strict, and says what is wrong if it fails too
        return
    formats = {key: each.format_str or "" for key, each in book.format_map.items()}
    scales = [_percent_scale(formats.get(each.format_key, "")) for each in book.xf_list]
    for found in book.sheets():
        sheet = Sheet(found.name, hidden_rows=sum(r.hidden for r in found.rowinfo_map.values()))
        for row, cells in enumerate(found.get_rows()):
            for column, cell in enumerate(cells):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    sheet.put(row, column, xlrd.error_text_from_code.get(cell.value, "#N/A"))
                elif cell.ctype == xlrd.XL_CELL_NUMBER and scales[cell.xf_index]:
                    sheet.put(row, column, _percentage(cell.value, scales[cell.xf_index]))
        yield sheet


def _ods_sheets(content: IO[bytes], path: PathLike) -> Iterator[Sheet]:
    """It also refuses a sheet too large for calamine, which fills in every cell up to the last."""

    def number(element: Any, name: str) -> int:
        return int(element.get(f"{_TABLE}number-{name}", 1))

    sheet, top, width = Sheet(""), 0, 0
    for _, element in ElementTree.iterparse(content):
        if element.tag == f"{_TABLE}table":
            sheet.name = element.get(f"{_TABLE}name", "")
            yield sheet
            sheet, top, width = Sheet(""), 0, 0
        elif element.tag == f"{_TABLE}table-row":
            rows, left = range(top, top := top + number(element, "rows-repeated")), 0
            for cell in element:
                columns = range(left, left := left + number(cell, "columns-repeated"))
                if len(cell) or cell.get(f"{_OFFICE}value-type"):
                    require_size(path, top * (width := max(width, left)), _MAX_SHEET_CELLS)
                down, across = number(cell, "rows-spanned"), number(cell, "columns-spanned")
                if down * across > 1:
                    row, column = rows.start, columns.start
                    sheet.merges.append(
                        Merge(range(row, row + down), range(column, column + across))
                    )
                if text := _ods_text(cell):
                    for row, column in product(rows, columns):
                        sheet.put(row, column, text)
            if element.get(f"{_TABLE}visibility", "visible") != "visible":
                sheet.hidden_rows += len(rows) * any(map(len, element))
            element.clear()


def _ods_text(cell: Any) -> str | None:
    """The text of a percentage or an error, or of a formula that was never worked out."""
    kind, formula = cell.get(f"{_OFFICE}value-type"), cell.get(f"{_TABLE}formula")
    if kind == "percentage":
        return _percentage(float(cell.get(f"{_OFFICE}value")), 100)
    if formula or "error" in cell.attrib.values():
        shown = "".join(cell.itertext()).strip()
        if _ERROR.fullmatch(shown) or "error" in cell.attrib.values():
            return shown or "#N/A"
        if kind is None and not len(cell):
            return formula.removeprefix("of:")
    return None
