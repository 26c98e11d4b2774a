"""Writing tables. Users' text stays text: a spreadsheet never takes it for a formula."""

import io
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from upsell_mdp.errors import InputError, TooLargeError
from upsell_mdp.files import PathLike, replacing

if TYPE_CHECKING:
    import pandas as pd

_NEEDS = {".csv": None, ".tsv": None, ".xlsx": "openpyxl", ".parquet": "pyarrow"}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_XLSX_SHAPE = (1_048_575, 16_384)  # Excel's limit, less the header


def require_table_format(path: PathLike, also: str = "") -> None:
    """Refuse a file name whose format cannot be written. `also` names further endings."""
    suffix = Path(path).suffix.lower()
    if suffix not in _NEEDS:
        raise InputError(f"{path}: the name must end in {', '.join(_NEEDS)}{also}.")
    if (package := _NEEDS[suffix]) and not find_spec(package):
        raise InputError(f"{path}: writing {suffix} needs a further package: pip install {package}")


def write_table(table: "pd.DataFrame", path: PathLike) -> None:
    """Write `table` without its index, in the format that the file name ends in."""
    require_table_format(path)
    suffix = Path(path).suffix.lower()
    with replacing(path) as scratch:
        if suffix == ".parquet":
            table.to_parquet(scratch, index=False)
        elif suffix == ".xlsx":
            _write_xlsx(table, scratch, path)
        else:
            text = _guarded(table).to_csv(index=False, sep="\t" if suffix == ".tsv" else ",")
            # Excel takes a file without a byte-order mark to be in the local code page.
            scratch.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _guard(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def _guarded(table: "pd.DataFrame") -> "pd.DataFrame":
    """With an apostrophe before text that a spreadsheet would run."""
    table = table.rename(columns=_guard)
    for name, column in list(table.items()):
        if column.dtype.kind not in "biuf" and any(
            _guard(cell) is not cell for cell in column.unique()
        ):
            table[name] = column.map(_guard)
    return table


def _write_xlsx(table: "pd.DataFrame", scratch: Path, path: PathLike) -> None:
    import pandas as pd
    from openpyxl.utils.exceptions import IllegalCharacterError

    if any(size > most for size, most in zip(table.shape, _XLSX_SHAPE, strict=True)):
        raise TooLargeError(
            f"{path}: {table.shape[0]:,} rows of {table.shape[1]:,} columns do not fit "
            "a worksheet. Use .csv or .parquet."
        )
    # The workbook is made in memory, since openpyxl fails untidily on a full disk.
    with pd.ExcelWriter(content := io.BytesIO(), engine="openpyxl") as writer:
        try:
            table.to_excel(writer, index=False, freeze_panes=(1, 0))
        except IllegalCharacterError:
            raise InputError(
                f"{path}: a worksheet cannot hold control characters, and a name has one."
            ) from None
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):
                    cell.data_type = "s"
    scratch.write_bytes(content.getvalue())
