"""Parquet files and Arrow tables, through pyarrow."""

import io
from typing import Any, BinaryIO

import numpy as np

from .._source import Source

SIGNATURE = b"PAR1\x15"


def parquet_in(file: BinaryIO, opening: bytes, source: Source) -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ImportError(
            f"{source.name} is a Parquet file; install 'pdisorder[parquet]', or save it as CSV"
        ) from None
    try:
        whole = file if file.seekable() else io.BytesIO(opening + file.read())
        return pyarrow.parquet.ParquetFile(whole).read(use_threads=False)
    except (OSError, pyarrow.ArrowException) as error:
        raise source.error(f"it is a Parquet file, but cut off or damaged ({error})") from None


def arrow_columns(table: Any) -> list[tuple[str, Any, str | None]]:
    """Each one's name, its values for NumPy, and its zone if it holds times that have one."""
    import pyarrow

    found = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pyarrow.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if pyarrow.types.is_decimal(column.type):
            column = column.cast(pyarrow.float64())
        values = np.asarray(column.to_numpy(zero_copy_only=False))
        # That is what pandas calls an index with no name.
        if not (unnamed := name.startswith("__index_level_")) or values.dtype.kind not in "iu":
            found.append(("" if unnamed else name, values, getattr(column.type, "tz", None)))
    return found
