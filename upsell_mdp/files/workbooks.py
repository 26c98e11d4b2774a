"""The sheets of a workbook: xlsx through openpyxl, and xls, xlsb and ods through calamine."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

from upsell_mdp.errors import InputError
from upsell_mdp.files.atomic import PathLike
from upsell_mdp.files.compression import ZIP
from upsell_mdp.files.optional import reader_module

OLD_OFFICE = b"\xd0\xcf\x11\xe0"

_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_LAYOUT = re.compile(rb"""mergeCell\b|hidden=["'](1|true)""")


class Merge(NamedTuple):
    """Cells that show as one, by their rows and columns, counted from 0."""

    rows: range
    columns: range


class Sheet(NamedTuple):
    """One worksheet, with None for an empty cell."""

    name: str
    rows: list[list[Any]]
    visible: bool
    merges: list[Merge]
    hidden_rows: int = 0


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
        return list((_xlsx_sheets if is_xlsx else _other_sheets)(reader, data, archive))
    except Exception as error:  # a damaged workbook can fail in any of several XML and zip layers
        kind += " workbook or zip archive" if is_xlsx else " workbook"
        advice = " If it has a password, save a copy without." * data.startswith(OLD_OFFICE)
        raise InputError(f"{path}: is not a readable {kind}: {error}.{advice}") from None


def _xlsx_sheets(openpyxl: Any, data: bytes, archive: Any) -> Iterator[Sheet]:
    parts = [archive.read(name) for name in archive.namelist() if "worksheets/" in name]
    quick = not any(map(_LAYOUT.search, parts))  # the quick reader sees no merged or hidden cells
    has_formulas = any(re.search(rb"<(\w+:)?f[ >/]", part) for part in parts)
    del parts

    def load(data_only: bool) -> list[Any]:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=quick, data_only=data_only)
        for sheet in book.worksheets if quick else ():
            sheet.reset_dimensions()  # some programs state them too small, which loses rows
        return list(book.worksheets)

    with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
        sheets = load(data_only=True)
        written = load(data_only=False) if has_formulas else [None] * len(sheets)
        tables = [_values(*pair) for pair in zip(sheets, written, strict=True)]
    for sheet, rows in zip(sheets, tables, strict=True):
        merges = [
            Merge(range(each.min_row - 1, each.max_row), range(each.min_col - 1, each.max_col))
            for each in (() if quick else sheet.merged_cells.ranges)
        ]
        hidden = 0 if quick else sum(row.hidden for row in sheet.row_dimensions.values())
        yield Sheet(sheet.title, rows, sheet.sheet_state == "visible", merges, hidden)


def _values(saved: Any, written: Any) -> list[list[Any]]:
    """A sheet's values. A formula that was never worked out stays text, and so becomes a fault."""
    if written is None:
        return [list(row) for row in saved.values]
    return [
        [
            formula if cell.value is None and cell.data_type == "n" else cell.value
            for cell, formula in zip(*pair, strict=True)
        ]
        for pair in zip(saved.rows, written.values, strict=True)
    ]


def _other_sheets(calamine: Any, data: bytes, archive: Any) -> Iterator[Sheet]:
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    is_ods = archive and "content.xml" in archive.namelist()
    spans = _ods_merges(archive.read("content.xml")) if is_ods else {}
    for about in book.sheets_metadata:
        if about.typ != calamine.SheetTypeEnum.WorkSheet:
            continue
        sheet = book.get_sheet_by_name(about.name)
        cells = sheet.to_python(skip_empty_area=False)
        merges = spans.get(about.name) or [
            Merge(range(top, bottom + 1), range(left, right + 1))
            for (top, left), (bottom, right) in sheet.merged_cell_ranges or ()
        ]
        rows = [[None if cell == "" else cell for cell in row] for row in cells]
        yield Sheet(about.name, rows, about.visible == calamine.SheetVisibleEnum.Visible, merges)


def _ods_merges(content: bytes) -> dict[str, list[Merge]]:
    """By sheet, the merged cells of an ods file, which calamine does not report."""
    if b"-spanned" not in content:
        return {}

    def number(element: Any, name: str) -> int:
        return int(element.get(f"{_ODS}number-{name}", 1))

    merges: dict[str, list[Merge]] = {}
    for sheet in ElementTree.fromstring(content).iter(f"{_ODS}table"):
        top, found = 0, merges.setdefault(sheet.get(f"{_ODS}name", ""), [])
        for row in sheet.iter(f"{_ODS}table-row"):
            left = 0
            for cell in row:
                height, width = number(cell, "rows-spanned"), number(cell, "columns-spanned")
                if height * width > 1:
                    found.append(Merge(range(top, top + height), range(left, left + width)))
                left += number(cell, "columns-repeated")
            top += number(row, "rows-repeated")
    return merges
