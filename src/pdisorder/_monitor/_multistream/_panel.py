"""The counts and forecasts of many streams on one clock, with a row for each bin."""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._base import _checks, _records
from ..._base._types import Array, Record
from .._core._arrays import (
    ANOMALOUS,
    COUNT,
    COVARIATES,
    EXCESS,
    EXPECTED,
    EXPOSURE,
    FORECAST,
    FORECAST_EXCESS,
    GIVEN,
    IN_EPISODE,
)
from .._core._kernel import scores_of

Cells: TypeAlias = NDArray[Any]
Members: TypeAlias = NDArray[np.intp]

# These flags mark a cell in an episode of its stream's monitor, a count that may still grow, and a
# cell in an episode of the pool.
BUSY, GROWING, FLAGGED = 1, 2, 4
# The shared columns hold the common score, the factor, and 1 in an episode of the common score.
COMMON, FACTOR, COMMON_FLAGGED = range(3)
# The fields of a cell that come from its stream's monitor, and not from the pool.
_OWN_FIELDS = "count", "covariates", "expected", "score", "spread", "log_exposure", "flags"
_SPARE_ROWS = 128  # so that a panel that grows by single bins is seldom copied


@functools.cache
def _blank_cell(covariates: int) -> Cells:
    fields = [
        ("count", "<f8"),  # NaN if it is missing or ignored
        ("covariates", "<f8", (covariates,)),
        ("expected", "<f4"),  # NaN if the stream is not watched in this bin
        ("score", "<f4"),
        ("spread", "<f4"),  # the standard deviation over the mean
        ("log_exposure", "<f4"),
        ("residual", "<f4"),  # the score given the other streams, which the pool writes
        ("flags", "<u1"),
    ]
    values = np.nan, np.nan, np.nan, np.nan, np.nan, 0, np.nan, 0
    return np.array(values, np.dtype(fields, align=True))


def _raw(cells: Cells) -> NDArray[np.void]:
    """Return a view of the cells as bytes, which NumPy copies many times as fast as fields."""
    return cells.view(f"V{cells.itemsize}")


def _blank_cells(shape: int | tuple[int, int], blank: Cells) -> Cells:
    return np.full(shape, _raw(blank)).view(blank.dtype)


def cells_of(bins: Array, scale: Array | float, history: int = 0) -> Cells:
    """Return the cells for rows of a monitor's table, of which the first `history` were fitted."""
    cells = _blank_cells(len(bins), _blank_cell(bins[:, COVARIATES].shape[1]))
    cells["covariates"] = bins[:, COVARIATES]
    means = bins.take((FORECAST, EXPECTED), axis=1)
    means, normal = np.where(means > 0, np.minimum(np.maximum(means, 1e-20), 1e20), np.nan).T
    cells["count"] = np.where(np.isnan(bins[:, COUNT]), np.nan, bins[:, GIVEN])
    cells["expected"], cells["log_exposure"] = normal / scale, bins[:, EXPOSURE]
    # Evidence adds up only if its terms are independent, so it is judged by the forecast.
    busy = bins[:, IN_EPISODE] > 0
    means = np.where(busy, normal, means)
    excess = np.where(busy, bins[:, EXCESS], bins[:, FORECAST_EXCESS])
    cells["score"] = scores_of(bins[:, COUNT], means, excess)
    cells["spread"] = np.sqrt((1 + excess) / means)
    if history > 0:
        busy[:history] |= bins[:history, ANOMALOUS] > 0
    cells["flags"] = BUSY * busy
    return cells


class Panel:
    """The cells of the bins from `first` up to `stop`, with a column for each stream.

    What the pool writes is saved, and the rest is rebuilt from the monitors' recent bins. A retired
    stream has no monitor, so its cells are saved too.
    """

    def __init__(self, first: int, stop: int, streams: int, covariates: int = 0) -> None:
        self.first, self.stop, self._blank = first, stop, _blank_cell(covariates)
        self._cells = _blank_cells((stop - first, streams), self._blank)
        self._shared = np.zeros((stop - first, 3), np.float32)

    @property
    def width(self) -> int:
        return int(self._cells.shape[1])

    def cells(self, start: int, stop: int) -> Cells:
        """Return a view of the cells of these bins, as far as the panel holds them."""
        return self._cells[self._rows(start, stop)]

    def shared(self, start: int, stop: int) -> NDArray[np.float32]:
        return self._shared[self._rows(start, stop)]

    def watched(self, index: int) -> Members:
        """Return the streams that are watched in this bin."""
        return np.flatnonzero((self.cells(index, index + 1)["expected"] > 0).any(axis=0))

    def put(self, stream: int, first: int, cells: Cells, *, entered: int | None = None) -> None:
        """Write a stream's cells from the bin `first` on, and keep what the pool wrote there.

        If `entered` is given, no cells are written before that bin. The bins from `entered` up to
        `first` get missing counts and the stream's first forecast.
        """
        if entered is not None and len(cells):
            before = self.cells(entered, first)[:, stream]
            for name in ("expected", "log_exposure"):
                before[name] = cells[name][0]
        start = max(first, self.first, entered or 0)
        column = self.cells(start, first + len(cells))[:, stream]
        residuals, flagged = column["residual"].copy(), column["flags"] & FLAGGED
        column[:] = cells[start - first :][: len(column)]
        column["residual"] = residuals
        column["flags"] |= flagged

    def resized(self, first: int, stop: int, columns: Members, spare: int = 0) -> Panel:
        """Return a copy with other bins, and room for `spare` more. The column -1 is a new one."""
        other = Panel(first, stop + spare, len(columns), len(self._blank["covariates"]))
        other.stop, rows = stop, (max(first, self.first), min(stop, self.stop))
        if rows[0] < rows[1]:
            old, new = _raw(self.cells(*rows)), _raw(other.cells(*rows))
            new[:, columns >= 0] = old.take(columns[columns >= 0], axis=1)
            other.shared(*rows)[:] = self.shared(*rows)
        return other

    def extended(self, first: int, stop: int, streams: int) -> Panel:
        """Return a panel with at least these bins and streams, which may share its cells."""
        first = max(first, self.first)
        if streams != self.width or stop < self.stop:
            columns = np.append(np.arange(self.width), np.full(streams - self.width, -1))
            return self.resized(first, stop, columns, _SPARE_ROWS)
        other = self.fork()
        if stop > self.first + len(self._cells):
            kept, size = self.cells(first, stop), stop - first + _SPARE_ROWS
            cells, shared = np.empty((size, streams), kept.dtype), np.zeros((size, 3), np.float32)
            _raw(cells)[: len(kept)], shared[: len(kept)] = _raw(kept), self.shared(first, stop)
            vars(other).update(first=first, _cells=cells, _shared=shared)
        other.stop = stop
        _raw(other.cells(self.stop, stop))[:] = _raw(self._blank)
        return other

    def fork(self) -> Panel:
        """Return a panel that shares the cells, but has its own copy of the shared columns."""
        other = copy.copy(self)
        vars(other).update(_shared=self._shared.copy())
        return other

    def copy(self) -> Panel:
        other = self.fork()
        vars(other).update(_cells=_raw(self._cells).copy().view(self._cells.dtype))
        return other

    def record(self, first: int, stop: int) -> Record:
        """Return what the pool has written in these bins."""
        first = min(max(self.first, first), stop)
        cells = self.cells(first, stop)
        return {
            "first": first,
            "stop": first + len(cells),
            "shared": _records.packed(self.shared(first, stop), "<f4"),
            "residual": _records.packed(cells["residual"], "<f4"),
            "flags": _records.packed(cells["flags"] & FLAGGED, "<u1"),
        }

    @classmethod
    def from_record(cls, record: Record, streams: int, covariates: int) -> Panel:
        first = _checks.integer("first", record["first"], least=0, most=1e16)
        shared = _records.unpacked(record["shared"], "<f4").reshape(record["stop"] - first, 3)
        panel = cls(first, first + len(shared), streams, covariates)
        panel._shared[:] = shared
        for name, dtype in (("residual", "<f4"), ("flags", "<u1")):
            panel._cells[name] = _records.unpacked(record[name], dtype).reshape(
                len(shared), streams
            )
        return panel

    def stream_record(self, stream: int, first: int, stop: int) -> Record:
        """Return what a stream's monitor has written in these bins."""
        cells = self.cells(first, stop)[:, stream].copy()
        cells["flags"] &= BUSY | GROWING
        fields = {x: _records.packed(cells[x], cells[x].dtype.str) for x in _OWN_FIELDS}
        return {"stream": stream, "first": max(first, self.first), **fields}

    def with_streams(self, records: Sequence[Record]) -> Panel:
        """Return a panel that also holds the cells of these records from `stream_record`."""
        columns = []
        for record in records:
            stream = _checks.integer("a stream", record["stream"], least=0, most=self.width - 1)
            first = _checks.integer("first", record["first"], least=0, most=1e16)
            cells = _blank_cells(len(_records.unpacked(record["count"])), self._blank)
            for name in _OWN_FIELDS:
                values = _records.unpacked(record[name], cells[name].dtype.str)
                cells[name] = values.reshape(cells[name].shape)
            if len(cells):
                columns.append((stream, first, cells))
        if not columns:
            return self
        ends = [x for _, first, cells in columns for x in (first, first + len(cells))]
        if self.first < self.stop:
            ends += self.first, self.stop
        panel = self.resized(min(ends), max(ends), np.arange(self.width))
        for column in columns:
            panel.put(*column)
        return panel

    def _rows(self, start: int, stop: int) -> slice:
        return slice(max(start - self.first, 0), max(min(stop, self.stop) - self.first, 0))
