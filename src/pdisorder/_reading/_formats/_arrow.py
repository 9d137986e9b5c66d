"""Parquet files and folders, and Arrow's columns, through pyarrow."""

import contextlib
import io
import itertools
import json
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..._base._types import FilePath
from .._decoding._compression import check_unpacked
from .._source import Source
from .._tables._cells import MAX_BINS, MAX_COLUMNS

SIGNATURE = b"PAR1\x15"
_WIDE = 20  # columns
_CURE = "save it as CSV"
_LONG = 1000  # bytes in a cell on average, from which a column is not looked at unless it is used
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905
_DAYS = "SUN MON TUE WED THU FRI SAT".split()  # noqa: SIM905
_UNITS = {"D": "D", "h": "h", "H": "h", "min": "m", "T": "m", "s": "s", "S": "s", "M": "M"}


class Parquet:
    """A file, or a folder that is partitioned as Hive does. A column is read only if it is used."""

    def __init__(self, place: BinaryIO | FilePath, source: Source) -> None:
        try:
            import pyarrow.parquet
        except ImportError:
            raise ImportError(
                f"{source.name} is a Parquet file; install 'pdisorder[parquet]', or save it as CSV"
            ) from None
        self._source, self._heads = source, dict[str, Any]()
        with self._explaining():
            self._parts, self._keys, size = _parts_at(place, source)
        if not self._parts:
            raise source.no_data(
                "it is a folder with no Parquet file; give a pattern such as DIR/*"
            )
        schemas = [part.schema_arrow for part in self._parts]
        self.schema = schemas[0]
        for field in (x for schema in schemas if schema != schemas[0] for x in schema):
            if field.name not in self.schema.names:
                self.schema = self.schema.append(field)
        if len(self.schema) > MAX_COLUMNS:
            raise source.error(f"it has more columns than the limit of {MAX_COLUMNS:,}")
        self.names = [*self.schema.names, *(x for x in self._keys[0] if x not in self.schema.names)]
        self.size = sum(part.metadata.num_rows for part in self._parts)
        if self.size > MAX_BINS:  # Fewer rows are read, however well they are packed.
            check_unpacked(8 * self.size, size, source, _CURE)
        self._packed, self._own = size, set(self.schema.names)
        self._read: dict[str, Any] = {}
        self._numeric = {x.name: None for x in self.schema if pyarrow.types.is_primitive(x.type)}
        self._sizes = _sizes_in([part.metadata for part in self._parts])

    def head(self, name: str, rows: int) -> Any:
        """Return a column's first rows, or None if its cells are long or hold further values."""
        if name not in self._own:
            return self.column(name)[:rows]
        if not self._heads:
            short = [x for x in self.schema.names if self._sizes.get(x, np.inf) < _LONG * self.size]
            with self._explaining():
                table = self._first_rows(short, rows)
            self._heads = {"": None} | dict(zip(short, self._columns(table, short), strict=True))
        return self._heads.get(name)

    def _first_rows(self, names: list[str], rows: int) -> Any:
        import pyarrow

        tables = [pyarrow.table({})]
        for part in self._parts:
            if (left := rows - sum(map(len, tables))) > 0:
                batches = part.iter_batches(left, columns=names, use_threads=False)
                tables += [pyarrow.Table.from_batches([x]) for x in itertools.islice(batches, 1)]
        return pyarrow.concat_tables(tables, promote_options="permissive")

    def _columns(self, table: Any, names: list[str]) -> list[Any]:
        """A part may lack a column that others have."""
        import pyarrow

        found = dict(zip(table.column_names, table.columns, strict=True))
        return [
            found[x] if x in found else pyarrow.nulls(len(table), pyarrow.float64()) for x in names
        ]

    def column(self, name: str) -> Any:
        import pyarrow

        if name not in self._own:
            pairs = zip(self._parts, self._keys, strict=True)
            parts = [
                pyarrow.repeat(str(keys.get(name, "")), x.metadata.num_rows) for x, keys in pairs
            ]
            return pyarrow.chunked_array(parts)
        check_unpacked(self._sizes[name], self._packed, self._source, _CURE)
        if name not in self._read:
            # Each reading has its price, so a wide table's numbers are read together.
            is_wide = len(self._read) >= _WIDE and name in self._numeric
            names = [x for x in self._numeric if x not in self._read] if is_wide else [name]
            with self._explaining():
                tables = [part.read(names, use_threads=False) for part in self._parts]
                table = pyarrow.concat_tables(tables, promote_options="permissive")
            self._read |= zip(names, self._columns(table, names), strict=True)
        return self._read[name]

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        import pyarrow

        try:
            yield
        except MemoryError:
            raise
        except (IndexError, OSError, pyarrow.ArrowException) as error:
            cause = f"it is a Parquet file, but cut off or damaged ({error})"
            raise self._source.error(cause) from None


def parquet_in(file: BinaryIO, opening: bytes, source: Source) -> Parquet:
    return Parquet(file if file.seekable() else io.BytesIO(opening + file.read()), source)


def values_of(column: Any, field: Any = None) -> tuple[Any, str | None]:
    """Return an Arrow column's values for NumPy, and its zone if it holds times that have one."""
    import pyarrow
    from pyarrow import types

    kind, notes = column.type, (field.metadata if field is not None else None) or {}
    if getattr(kind, "extension_name", "") == "pandas.period":
        return _starts_of(column.cast(kind.storage_type), kind.freq), None
    if notes.get(b"ARROW:extension:name") == b"pandas.period":
        return _starts_of(column, json.loads(notes[b"ARROW:extension:metadata"])["freq"]), None
    if types.is_dictionary(kind):
        # The cells share their texts, however long those are.
        parts = [np.empty(0, object)]
        for chunk in getattr(column, "chunks", [column]):
            texts = np.array([*values_of(chunk.dictionary)[0], None], object)
            parts.append(texts[chunk.indices.cast(pyarrow.int64()).fill_null(-1).to_numpy()])
        return np.concatenate(parts), None
    if types.is_nested(kind) or (types.is_integer(kind) and column.null_count):
        return np.fromiter(column.to_pylist(), object, len(column)), None
    if types.is_decimal(kind):
        column = column.cast(pyarrow.float64())
    return np.asarray(column.to_numpy(zero_copy_only=False)), getattr(kind, "tz", None)


def _parts_at(place: BinaryIO | FilePath, source: Source) -> tuple[list[Any], list[Any], int]:
    """Return each file, what the names of its folders say of its rows, and the bytes of all."""
    from pyarrow.parquet import ParquetFile, read_schema
    from pyarrow.types import is_string

    def opened(file: Any) -> Any:
        texts = [field.name for field in read_schema(file) if is_string(field.type)]
        return ParquetFile(file, read_dictionary=texts)

    if not isinstance(place, str | os.PathLike):
        return [opened(place)], [{}], place.seek(0, os.SEEK_END)
    from pyarrow import dataset

    found = dataset.dataset(
        place, format="parquet", partitioning="hive", exclude_invalid_files=True
    )
    parts = list(found.get_fragments())
    read = {Path(part.path).resolve() for part in parts}
    for path in sorted(Path(place).rglob("*")) if parts else ():
        own = path.relative_to(place)
        if (
            path.is_file()
            and path.resolve() not in read
            and all(x[0] not in "._" for x in own.parts)
        ):
            with path.open("rb") as file:
                if file.read(4) == SIGNATURE[:4] or ".parquet" in path.suffixes:
                    raise source.error(f"its part {str(own)!r} is cut off or damaged")
            source.guess(f"left out {str(own)!r}, which is no Parquet file")
    keys = [dataset.get_partition_keys(part.partition_expression) for part in parts]
    return [opened(x.path) for x in parts], keys, sum(os.path.getsize(x.path) for x in parts)


def _sizes_in(files: list[Any]) -> Counter[str]:
    """Return the unpacked bytes of each plain column, by the files' metadata."""
    sizes = Counter[str]()
    for group in (x.row_group(i) for x in files for i in range(x.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            sizes[column.path_in_schema] += column.total_uncompressed_size
    return sizes


def _starts_of(column: Any, frequency: str) -> Any:
    """Return when pandas's periods begin. They are numbered from the one that holds 1970-01-01."""
    unit, _, anchor = frequency.lstrip("0123456789").partition("-")
    numbers = column.fill_null(np.iinfo(np.int64).min).to_numpy()
    is_known = numbers != np.iinfo(np.int64).min
    if unit == "W":
        starts = (7 * numbers - 10 + _DAYS.index(anchor or "SUN")).astype("M8[D]")
    elif unit in ("Q", "Y", "A"):
        months = numbers * (3 if unit == "Q" else 12) + _MONTHS.index(anchor or "DEC") - 11
        starts = months.astype("M8[M]")
    elif unit in _UNITS:
        starts = numbers.astype(f"M8[{_UNITS[unit]}]")
    else:
        return np.array([f"period {x} of {frequency}" for x in numbers.tolist()], object)
    return np.where(is_known, starts, np.datetime64("NaT", "D")).astype("M8[us]")
