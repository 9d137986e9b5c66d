"""pandas and polars frames and series, Arrow tables, dicts of columns and arrays, as tables.

No library is imported: each is known by what its objects offer.
"""

import datetime as dt
import functools
import zoneinfo
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._base._calendar import EPOCH, TICK, UTC_EPOCH
from ..._base._clock import zone_name
from .. import _names
from .._source import Source
from .._tables._cells import MAX_COLUMNS, Cells
from .._tables._header import kinds_of
from .._tables._table import UNREAD, Table
from .._values._dates import Dates
from ._arrow import Parquet, values_of

_HEAD, _WIDE = 2000, 200  # rows that are looked at, and characters of a cell
_EXACT = 2**53  # Larger whole numbers, such as ids, would lose digits as floats.


def has_dates(data: Any) -> bool:
    """Whether this is a frame, or a series with dates or periods for its index."""
    index = getattr(data, "index", None)
    inferred = getattr(index, "inferred_type", "")
    return hasattr(data, "columns") or inferred in ("datetime64", "datetime", "date", "period")


def is_tally(data: Any) -> bool:
    """Whether it is a series as from `value_counts()`: whole labels, the most frequent first."""
    if not (hasattr(data, "iloc") and data.ndim == 1 and data.index.dtype.kind in "iu"):
        return False
    ranked = data.dtype.kind in "iu" and data.is_monotonic_decreasing and data.index.is_unique
    return bool(ranked and not data.index.is_monotonic_increasing)


def column_names(data: Any) -> list[Any]:
    return list(
        data.column_names if hasattr(data, "column_names") else getattr(data, "columns", ())
    )


class _Columns(Sequence[Any]):
    """A frame's columns, each of which is converted only if it is used."""

    def __init__(self, size: int, column: Callable[[int], Any]) -> None:
        self._size, self._column = size, functools.cache(column)

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: Any) -> Any:
        return self._column(range(self._size)[index])


def table_in_frame(data: Any, source: Source) -> Table:
    if isinstance(data, Parquet):
        return _table_in_parquet(data, source)
    named = _named_columns(data, source)
    sizes = {len(x.values if isinstance(x, Dates) else x) for _, x in named}
    if len(sizes) > 1:
        raise source.error("its columns differ in length")
    most = _rows_to_sample(len(named))
    heads = [_first(column, most) for _, column in named]
    columns = _Columns(len(named), lambda i: _convert_column(named[i][1]))
    return _table_of([name for name, _ in named], heads, columns, max(sizes, default=0), source)


def _table_in_parquet(file: Parquet, source: Source) -> Table:
    fields = {field.name: field for field in file.schema}
    names = [x for x in file.names if not _is_row_number(fields.get(x))]

    def converted(name: str, column: Any) -> Any:
        return [] if column is None else _of_arrow(column, fields.get(name))

    heads = [converted(x, file.head(x, _rows_to_sample(len(names)))) for x in names]
    columns = _Columns(
        len(names), lambda i: _convert_column(converted(names[i], file.column(names[i])))
    )
    table = _table_of(list(map(_arrow_name, names)), heads, columns, file.size, source)
    for i, name in enumerate(names):
        if name not in fields and table.kinds[i] == "number" and not _names.like_time(name):
            table.kinds[i] = None  # A folder's name is a key, and no count.
    return table


def _table_of(
    names: list[str], heads: list[Any], columns: _Columns, size: int, source: Source
) -> Table:
    """`heads` holds the first rows of each column, or none of one that is not to be looked at."""
    if not size:
        raise source.no_data("it holds no data")
    if source.match is not None:
        raise source.error(
            f"{source.option('match')} is for the lines of a file; filter the rows first"
        )
    converted = list(map(_convert_column, heads))
    rows = max(len(x.values if isinstance(x, Dates) else x) for x in converted)
    texts = [[x[:_WIDE] for x in as_text(column)] or [UNREAD] * rows for column in converted]
    kinds = [
        "date"
        if isinstance(c, Dates)
        else "number"
        if isinstance(c, np.ndarray) and len(c)
        else kinds_of([[x] for x in text])[0]
        for c, text in zip(converted, texts, strict=True)
    ]
    booleans = {
        i for i, x in enumerate(heads) if str(getattr(x, "dtype", "")).lower()[:4] == "bool"
    }

    def blocks() -> Iterator[Cells]:
        yield Cells(columns, np.arange(1, size + 1))

    head = Cells(texts, np.arange(1, rows + 1))
    return Table(names, kinds, head, blocks(), size=size, booleans=frozenset(booleans))


def _rows_to_sample(columns: int) -> int:
    return _HEAD if columns < 100 else 50


def _first(column: Any, rows: int) -> Any:
    if isinstance(column, Dates):
        return column._replace(values=column.values[:rows])
    if hasattr(column, "__getitem__"):
        return getattr(column, "iloc", column)[:rows]
    return list(column)[:rows]


def _of_arrow(column: Any, field: Any = None) -> Any:
    values, zone = values_of(column, field)
    return _dates(values, zone) if zone else values


def _is_row_number(field: Any) -> bool:
    is_plain = field is not None and b"ARROW:extension:name" not in (field.metadata or ())
    return is_plain and not _arrow_name(field.name) and "int" in str(field.type)[:4]


def _arrow_name(name: str) -> str:
    """pandas gives such a name to an index that has none."""
    return "" if name.startswith("__index_level_") else name


def columns_of(data: Any) -> list[tuple[str, Any]]:
    """Those of a frame, a mapping or an array, as floats, dates or text. Other things have none."""
    if not (isinstance(data, Mapping | np.ndarray) or hasattr(data, "columns")):
        return []
    return [(name, _convert_column(column)) for name, column in _named_columns(data)]


def as_text(column: Any, most: int | None = None) -> list[str]:
    if isinstance(column, Dates):
        days = (column.values == column.values.astype("M8[D]")).all()
        return list(np.datetime_as_string(column.values[:most], "D" if days else "us").tolist())
    if isinstance(column, np.ndarray):
        form = ".17g" if column.dtype.kind == "f" else "d"
        return ["" if x != x else format(x, form) for x in column[:most].tolist()]
    return list(column[:most])


def _named_columns(data: Any, source: Source | None = None) -> list[tuple[str, Any]]:
    if hasattr(data, "collect") and not hasattr(data, "__len__"):
        data = data.collect()
    if isinstance(data, Mapping):
        sized = {name: x if hasattr(x, "__len__") else np.ravel(x) for name, x in data.items()}
        return [(str(name), column) for name, column in sized.items()]
    if hasattr(data, "columns") and source and len(data.columns) > MAX_COLUMNS:
        raise source.error(f"it has more columns than the limit of {MAX_COLUMNS:,}")
    if hasattr(data, "column_names"):
        pairs = zip(data.schema, data.columns, strict=True)
        return [
            (_arrow_name(field.name), _of_arrow(x, field) if field.metadata else x)
            for field, x in pairs
            if not _is_row_number(field)
        ]
    if _is_arrow(data):
        return [("", data)]
    if is_tally(data):
        return [("bin", np.sort(data.index)), ("count", data.sort_index())]
    if hasattr(data, "get_columns"):
        return [(column.name, column) for column in data.get_columns()]
    if hasattr(data, "iloc"):
        frame = data.to_frame("" if data.name is None else data.name) if data.ndim == 1 else data
        levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
        # Unnamed whole numbers only count the rows.
        index = [
            (str(x.name or ""), x) for x in levels if x.name is not None or x.dtype.kind not in "iu"
        ]
        return index + [(_name(name), frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    if hasattr(data, "to_frame"):
        return [(str(data.name or ""), data)]
    try:
        array = np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else np.asarray(data)
    except ValueError:
        array = np.asarray(None)
    if array.ndim not in (1, 2):
        raise TypeError(
            f"source must be a path, a data frame, a series or an array, not {data!r:.60}"
        )
    return [("", array)] if array.ndim == 1 else [(str(i + 1), c) for i, c in enumerate(array.T)]


def _name(name: Any) -> str:
    return " ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def _convert_column(column: Any) -> Any:
    """Floats, `Dates` or text."""
    column = _of_arrow(column) if _is_arrow(column) else column
    if isinstance(column, Dates):
        return column
    dtype = getattr(column, "dtype", None)
    if str(dtype).startswith("period"):
        column = getattr(column, "dt", column).start_time
    zone = getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)
    if zone is not None:
        values = column.to_numpy() if isinstance(zone, str) else column.to_numpy(dtype="M8[us]")
        return _dates(values, zone)
    if hasattr(column, "null_count") and dtype and not (dtype.is_float() or dtype.is_temporal()):
        # polars would make floats of whole numbers with gaps, and cannot convert some types.
        if column.null_count() or not (dtype.is_integer() or str(dtype) == "Boolean"):
            column = np.fromiter(column.to_list(), object, len(column))
    elif getattr(dtype, "kind", "") in ("i", "u") and getattr(column, "hasnans", False):
        column = column.astype(object)
    values = np.asarray(column)
    if values.dtype.kind in "iu" and len(values) and max(values.max(), -int(values.min())) > _EXACT:
        return values
    if values.dtype.kind == "M":
        return _dates(values, None)
    if values.dtype.kind in "fiub":
        return values.astype(float)
    items = [None if str(x) in ("<NA>", "NaT", "nan", "None") else x for x in values.tolist()]
    present = [x for x in items if x is not None]
    if all(isinstance(x, float) or (isinstance(x, int) and abs(x) <= _EXACT) for x in present):
        return np.array(items, float)
    if len(present) == len(items) and all(isinstance(x, dt.datetime) for x in items):
        zones = {x.tzinfo is None for x in present}
        if len(zones) == 1:
            epoch = EPOCH if zones.pop() else UTC_EPOCH
            ticks = np.array([(x - epoch) // TICK for x in present], "M8[us]")
            return _dates(ticks, present[0].tzinfo)
    return ["" if x is None else str(x) for x in items]


def _is_arrow(column: Any) -> bool:
    return type(column).__module__.startswith("pyarrow")


def _dates(values: Any, zone: Any) -> Any:
    values = values.astype("M8[us]")
    if np.isnat(values).any():  # as text, it is an error only if the column is used
        return [
            x if x != "NaT" else ""
            for x in np.datetime_as_string(values, timezone="UTC" if zone else "naive").tolist()
        ]
    if isinstance(zone, str) and zone[0] in "+-":
        zone = dt.datetime.strptime(zone, "%z").tzinfo
    elif known := zone if isinstance(zone, str) else zone_name(zone):
        zone = zoneinfo.ZoneInfo(known)
    return Dates(values, zone)
