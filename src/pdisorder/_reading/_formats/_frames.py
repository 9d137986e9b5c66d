"""pandas and polars frames and series, Arrow tables, dicts of columns and arrays, as tables.

No library is imported: each is known by what its objects offer.
"""

import datetime as dt
import zoneinfo
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base._calendar import EPOCH, TICK, UTC_EPOCH
from ..._base._clock import zone_name
from .._source import Source
from .._tables._cells import Cells
from .._tables._header import kinds_of
from .._tables._table import Table
from .._values._dates import Dates
from ._arrow import arrow_columns

_HEAD = 2000  # rows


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


def table_in_frame(data: Any, source: Source) -> Table:
    named = _named_columns(data)
    columns = [_convert_column(column) for _, column in named]
    sizes = {len(c.values if isinstance(c, Dates) else c) for c in columns}
    if len(sizes) != 1 or 0 in sizes:
        raise (
            source.error("its columns differ in length")
            if len(sizes) > 1
            else source.no_data("it holds no data")
        )
    lines = np.arange(1, sizes.pop() + 1)
    head = Cells(
        [as_text(column, _HEAD if len(columns) < 100 else 50) for column in columns], lines[:_HEAD]
    )
    kinds = [
        "date"
        if isinstance(c, Dates)
        else "number"
        if isinstance(c, np.ndarray)
        else kinds_of([[x] for x in text])[0]
        for c, text in zip(columns, head.columns, strict=True)
    ]
    if source.match is not None:
        raise source.error(
            f"{source.option('match')} is for the lines of a file; filter the rows first"
        )
    return Table([name for name, _ in named], kinds, head, iter([Cells(columns, lines)]))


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
        return ["" if x != x else f"{x:.17g}" for x in column[:most].tolist()]
    return list(column[:most])


def _named_columns(data: Any) -> list[tuple[str, Any]]:
    if hasattr(data, "collect") and not hasattr(data, "__len__"):
        data = data.collect()
    if isinstance(data, Mapping):
        return [(str(name), column) for name, column in data.items()]
    if hasattr(data, "column_names"):
        return [(name, _dates(x, zone) if zone else x) for name, x, zone in arrow_columns(data)]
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
    if isinstance(column, Dates):
        return column
    dtype = getattr(column, "dtype", None)
    if str(dtype).startswith("period"):
        column = getattr(column, "dt", column).start_time
    zone = getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)
    if zone is not None:
        values = column.to_numpy() if isinstance(zone, str) else column.to_numpy(dtype="M8[us]")
        return _dates(values, zone)
    values = np.asarray(column)
    if values.dtype.kind == "M":
        return _dates(values, None)
    if values.dtype.kind in "fiub":
        return values.astype(float)
    items = [None if str(x) in ("<NA>", "NaT", "nan", "None") else x for x in values.tolist()]
    present = [x for x in items if x is not None]
    if all(isinstance(x, int | float) for x in present):
        return np.array(items, float)
    if len(present) == len(items) and all(isinstance(x, dt.datetime) for x in items):
        zones = {x.tzinfo is None for x in present}
        if len(zones) == 1:
            epoch = EPOCH if zones.pop() else UTC_EPOCH
            ticks = np.array([(x - epoch) // TICK for x in present], "M8[us]")
            return _dates(ticks, present[0].tzinfo)
    return ["" if x is None else str(x) for x in items]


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
