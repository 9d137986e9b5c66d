"""The file behind `pdisorder scan --table`."""

import importlib.util
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._base import _files
from .._monitor._engine import Forecast
from .._monitor._report import Report, tracks_of

Columns = dict[str, Any]

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_ROWS = 2**16  # that are turned into text at a time


def check(path: str) -> None:
    """Refuse a table that cannot be written, before the work that it would hold."""
    if Path(path).suffix.lower() not in ("", ".csv", ".parquet"):
        raise ValueError(f"{path} has an ending that is not known; use .csv or .parquet")
    if _is_parquet(path) and importlib.util.find_spec("pyarrow") is None:
        raise ImportError(f"{path} needs pyarrow; install 'pdisorder[parquet]', or write a .csv")


def write(path: str, report: Report, forecasts: Mapping[str | None, Forecast] | None) -> None:
    """Write a row for each bin of each stream, and after a stream's bins those to come."""
    columns, tracks = report.table(), tracks_of(report)
    columns["time"] = report.times
    if any(track.exposures is not None for track in tracks):
        columns["exposure"] = np.concatenate([track.exposure for track in tracks])
    if forecasts is not None:
        columns = _with_forecasts(columns, report, forecasts)
    with _files.replacing(path) as file:
        if _is_parquet(path):
            import pyarrow.parquet

            arrays = {k: pyarrow.array(x, from_pandas=True) for k, x in columns.items()}
            pyarrow.parquet.write_table(pyarrow.table(arrays), file)
        else:
            file.writelines(text.encode(errors="replace") for text in _csv(columns))


def _is_parquet(path: str) -> bool:
    return Path(path).suffix.lower() == ".parquet"


def _with_forecasts(
    columns: Columns, report: Report, forecasts: Mapping[str | None, Forecast]
) -> Columns:
    columns, parts, start = columns | {"forecast": np.zeros(len(columns["bin"]), bool)}, [], 0
    is_named = any(track.stream for track in tracks_of(report))
    for track in tracks_of(report):
        rows, start = slice(start, start + len(track.bins)), start + len(track.bins)
        parts.append({name: values[rows] for name, values in columns.items()})
        if ahead := forecasts.get(track.stream):
            size = len(ahead.times)
            parts.append(
                {name: np.full(size, np.nan) for name in columns}
                | {name: getattr(ahead, name) for name in ("expected", "low", "high")}
                | {"stream": [track.stream] * size, "time": ahead.times}
                | {"bin": track.first + len(track.bins) + np.arange(size)}
                | {"alarm": np.zeros(size, bool), "forecast": np.ones(size, bool)}
            )
    names = [name for part in parts for name in part.get("stream", ())]
    joined = {k: np.concatenate([part[k] for part in parts]) for k in columns if k != "stream"}
    return {"stream": names} | joined if is_named else joined


def _csv(columns: Columns) -> Iterator[str]:
    yield ",".join(columns) + "\n"
    for start in range(0, len(columns["bin"]), _ROWS):
        cells = (_cells(name, values[start : start + _ROWS]) for name, values in columns.items())
        yield "".join(",".join(row) + "\n" for row in zip(*cells, strict=True))


def _cells(name: str, values: Any) -> list[str]:
    if name == "stream":
        quoted = {x: _as_text(x or "") for x in set(values)}
        return [quoted[x] for x in values]
    if values.dtype.kind in "MO":
        return [x.isoformat() if hasattr(x, "isoformat") else str(x) for x in values.tolist()]
    if values.dtype.kind != "f":
        return list(map(str, values.tolist()))
    return ["" if math.isnan(x) else f"{x:.13g}" for x in values.tolist()]


def _as_text(name: str) -> str:
    """Return a cell that no spreadsheet takes for a formula, or splits at a semicolon."""
    guarded = f"'{name}" if _FORMULA.match(name) else name
    return '"' + guarded.replace('"', '""') + '"'
