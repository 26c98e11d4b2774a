"""The cells of a Parquet file."""

import io

from upsell_mdp.errors import InputError
from upsell_mdp.files.atomic import PathLike
from upsell_mdp.files.optional import reader_module
from upsell_mdp.files.raw_table import RawTable

MAX_ROWS = 20_000_000


def read_parquet(data: bytes, path: PathLike) -> RawTable:
    """The table in the `data` of a Parquet file, or an `InputError` that names its `path`."""
    parquet = reader_module("pyarrow.parquet", "Parquet", path)
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        frame = file.read().to_pandas() if file.metadata.num_rows <= MAX_ROWS else None
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path}: is not a readable Parquet file: {error}") from None
    if frame is None:
        raise InputError(f"{path}: has more than the limit of {MAX_ROWS:,} rows.")
    return RawTable.of(frame)
