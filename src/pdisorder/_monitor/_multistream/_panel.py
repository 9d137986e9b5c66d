"""The counts and forecasts of many streams on one clock, with a row for each bin."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._base import _checks, _records
from ..._base._types import Array, Record
from .._core._arrays import ANOMALOUS, COUNT, EXCESS, EXPECTED, EXPOSURE, FORECAST, GIVEN
from .._core._kernel import scores_of

Cells: TypeAlias = NDArray[Any]
Members: TypeAlias = NDArray[np.intp]

CELL = np.dtype(
    [
        ("count", "<f8"),  # NaN if it is missing or ignored
        ("expected", "<f4"),
        ("score", "<f4"),
        ("spread", "<f4"),  # the standard deviation over the mean
        ("log_exposure", "<f4"),
        ("residual", "<f4"),  # the score given the other streams, which the pool writes
        ("flags", "<u1"),
    ],
    align=True,
)
# A stream is in an episode of its own monitor, may yet grow, or is in an episode of the pool.
BUSY, GROWING, FLAGGED = 1, 2, 4
# The columns that belong to no stream. The last is 1 in an episode of the first.
COMMON, FACTOR, COMMON_FLAGGED = range(3)
_BLANK = np.array((np.nan, np.nan, np.nan, np.nan, 0, np.nan, 0), CELL)


def cells_of(bins: Array, scale: Array | float, history: int = 0) -> Cells:
    """From rows of monitors' tables, of which so many are history, whose episodes a fit marked."""
    cells, known = np.full(len(bins), _BLANK), bins[:, EXPECTED] > 0
    means = np.where(known, np.clip(bins[:, EXPECTED], 1e-20, 1e20), np.nan)
    cells["count"] = np.where(np.isnan(bins[:, COUNT]), np.nan, bins[:, GIVEN])
    cells["expected"], cells["log_exposure"] = means / scale, bins[:, EXPOSURE]
    cells["score"] = scores_of(bins[:, COUNT], means, bins[:, EXCESS])
    cells["spread"] = np.sqrt((1 + bins[:, EXCESS]) / means)
    # The marks of a watch may be put back in time later. Its forecasts show what was known then.
    busy = bins[:, FORECAST] != bins[:, EXPECTED]
    busy[: max(history, 0)] |= bins[: max(history, 0), ANOMALOUS] > 0
    cells["flags"] = BUSY * busy
    return cells


class Panel:
    """It holds the bins from `first` up to `stop`."""

    def __init__(self, first: int, stop: int, streams: int) -> None:
        self.first, self.stop = first, stop
        self._cells = np.full((stop - first, streams), _BLANK)
        self._shared = np.zeros((stop - first, 3), np.float32)

    @property
    def width(self) -> int:
        return int(self._cells.shape[1])

    def cells(self, start: int, stop: int) -> Cells:
        """A view of those of these bins that it holds."""
        return self._cells[self._rows(start, stop)]

    def shared(self, start: int, stop: int) -> NDArray[np.float32]:
        return self._shared[self._rows(start, stop)]

    def put(self, stream: int, first: int, cells: Cells) -> None:
        """One stream's bins. Beyond them it is missing, with the nearest forecast."""
        known = np.flatnonzero(cells["expected"] > 0)
        if not len(known):
            return
        column, start = self._cells[:, stream], first + int(known[0]) - self.first
        cells = cells[known[0] :]
        for name in ("expected", "log_exposure"):
            column[name] = cells[name][-1]
            column[name][: max(start, 0)] = cells[name][0]
        inside = column[max(start, 0) : max(start + len(cells), 0)]
        inside[:] = cells[max(-start, 0) :][: len(inside)]

    def extend(self, rows: int, kept: int) -> Cells:
        """Blank rows at the end. To make room, it may drop all but `kept` of the others."""
        if self.stop + rows > self.first + len(self._cells):
            self._move(max(self.first, self.stop - kept), rows + kept // 8, self.width)
        self.stop += rows
        return self.cells(self.stop - rows, self.stop)

    def widen(self, streams: int) -> None:
        self._move(self.first, 0, streams)

    def copy(self) -> Panel:
        twin = Panel(0, 0, 0)
        vars(twin).update(vars(self), _cells=self._cells.copy(), _shared=self._shared.copy())
        return twin

    def record(self, kept: int) -> Record:
        first = max(self.first, self.stop - kept)
        cells = self.cells(first, self.stop)
        return {
            "first": first,
            "stop": self.stop,
            "shared": _records.packed(self.shared(first, self.stop), "<f4"),
            **{name: _records.packed(cells[name], CELL[name]) for name in CELL.names or ()},
        }

    @classmethod
    def from_record(cls, record: Record, streams: int) -> Panel:
        first = _checks.integer("first", record["first"], least=0, most=1e16)
        shared = _records.unpacked(record["shared"], "<f4").reshape(record["stop"] - first, 3)
        panel = cls(first, first + len(shared), streams)
        panel._shared[:] = shared
        for name in CELL.names or ():
            values = _records.unpacked(record[name], CELL[name])
            panel._cells[name] = values.reshape(len(shared), streams)
        return panel

    def _rows(self, start: int, stop: int) -> slice:
        return slice(max(start - self.first, 0), max(min(stop, self.stop) - self.first, 0))

    def _move(self, first: int, spare: int, streams: int) -> None:
        moved, size = Panel(first, self.stop + spare, streams), self.stop - first
        moved._cells[:size, : self.width] = self.cells(first, self.stop)
        moved._shared[:size] = self.shared(first, self.stop)
        self.first, self._cells, self._shared = first, moved._cells, moved._shared
