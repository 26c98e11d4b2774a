"""The cells of a Parquet file."""

import io
from typing import Any

from upsell_mdp.checks import require_memory
from upsell_mdp.errors import InputError
from upsell_mdp.files import PathLike
from upsell_mdp.tables.optional import reader_module
from upsell_mdp.tables.raw_table import RawTable, require_size

MAX_ROWS = 20_000_000  # a tiny file can declare any number
_MAX_UNPACKED = 1_000_000_000  # bytes
_ROW_BYTES = 300  # what a fit to order lines needs


def read_parquet(data: bytes, path: PathLike) -> RawTable:
    """The table in the `data` of a Parquet file, or an `InputError` that names its `path`."""
    parquet = reader_module("pyarrow.parquet", "Parquet", path)
    try:
        about = parquet.read_metadata(io.BytesIO(data))
        _require_declared_size(about, path)
        # Text is read as categories. A long label that repeats would otherwise fill the memory.
        texts = [each.path for each in about.schema if each.physical_type == "BYTE_ARRAY"]
        table = parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts).read()
        return RawTable.of(
            table.to_pandas(self_destruct=True, split_blocks=True, date_as_object=False)
        )
    except InputError:
        raise
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path}: is not a readable Parquet file: {error}") from None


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
