"""The cells of xlsx and Parquet files, whose readers are optional packages."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from importlib import import_module
from itertools import zip_longest
from typing import Any

import pandas as pd

from upsell_mdp.errors import InputError, UpsellWarning
from upsell_mdp.files.atomic import PathLike
from upsell_mdp.files.headers import SEARCHED_ROWS, Columns
from upsell_mdp.files.raw_table import RawTable

MAX_ROWS = 20_000_000

_Sheets = dict[str, list[Sequence[Any]]]


def read_parquet(data: bytes, path: PathLike) -> RawTable:
    """The table in a Parquet file."""
    parquet = _optional("pyarrow.parquet", "Parquet", path)
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        frame = file.read().to_pandas() if file.metadata.num_rows <= MAX_ROWS else None
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path}: is not a readable Parquet file: {error}") from None
    if frame is None:
        raise InputError(f"{path}: has more than the limit of {MAX_ROWS:,} rows.")
    return RawTable.of(frame.reset_index(drop=not any(frame.index.names)))


def read_workbook(data: bytes, path: PathLike, columns: Columns, max_bytes: int) -> RawTable:
    """The table in the first sheet that best fits `columns`."""
    openpyxl = _optional("openpyxl", "xlsx", path)
    try:
        if sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).infolist()) > max_bytes:
            raise ValueError(f"unpacked, it is larger than the limit of {max_bytes / 1e6:g} MB")
        sheets = _sheets(openpyxl, data)
    except Exception as error:  # a damaged workbook can fail in any of several XML and zip layers
        raise InputError(f"{path}: is not a readable xlsx workbook: {error}.") from None
    if not sheets:
        raise InputError(f"{path}: is empty.")
    places = {name: columns.header_place(rows[:SEARCHED_ROWS]) for name, rows in sheets.items()}
    known = {name: columns.fitness(sheets[name][place])[0] for name, place in places.items()}
    name, *rivals = [name for name, count in known.items() if count == max(known.values())]
    if rivals and known[name]:
        text = f'only the sheet "{name}" was read, though "{rivals[0]}" has such columns too.'
        warnings.warn(f"{path}: {text}", UpsellWarning, stacklevel=2)
    rows, place = sheets[name], places[name]
    cells = pd.DataFrame(dict(enumerate(zip_longest(*rows))), range(1, len(rows) + 1), dtype=object)
    return RawTable(rows[place], cells.iloc[place + 1 :])


def _optional(module: str, kind: str, path: PathLike) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"{path}: reading {kind} files needs {package}. Run: pip install {package}"
        ) from None


def _sheets(openpyxl: Any, data: bytes) -> _Sheets:
    """The rows of each sheet. A formula gives its stored value, or its text if it has none."""

    def load(data_only: bool) -> _Sheets:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs state them too small, which loses rows
            return {sheet.title: rows for sheet in book.worksheets if (rows := list(sheet.values))}

    written = load(data_only=False)
    if not any(_is_formula(cell) for rows in written.values() for row in rows for cell in row):
        return written
    return {
        name: [
            [formula if value is None else value for formula, value in zip(*pair, strict=True)]
            for pair in zip(written[name], rows, strict=True)
        ]
        for name, rows in load(data_only=True).items()
    }


def _is_formula(cell: Any) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else hasattr(cell, "ref")
