"""The table in a workbook, as a person who opens it sees it.

It reads xlsx through openpyxl, and xls, xlsb and ods through calamine.

A cell comes as a CSV copy would have it: an error such as #N/A, or a percentage, is text. Only
filled cells are kept, so that one stray cell in a far corner costs nothing.
"""

import io
import re
import warnings
import zipfile
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.util import find_spec
from itertools import product
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.errors import InputError, warn
from upsell_mdp.files import PathLike
from upsell_mdp.tables.formats import RawTable, reader_module, require_size
from upsell_mdp.tables.headers import SEARCHED_ROWS, Columns, quoted
from upsell_mdp.tables.text import ZIP

OLD_OFFICE = b"\xd0\xcf\x11\xe0"
MAX_CELLS = 20_000_000  # fewer than in other formats, since each is a Python object

_TABLE, _OFFICE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office")
)
_MERGE = re.compile(rb"""mergeCell\s[^>]*?ref=["']([^"']+)""")
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row\s[^>]*?hidden=["'](?:1|true)""")
_BLANK_CAVEAT = (
    "In this kind of workbook an error such as #N/A looks empty too. To be sure, save it as xlsx."
)
_ERROR = re.compile(r"#[A-Z/0]+[!?]?|Err:\d+")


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
    require_size(path, len(rows) * len(filled_columns), MAX_CELLS)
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
                    require_size(path, top * (width := max(width, left)), MAX_CELLS)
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
