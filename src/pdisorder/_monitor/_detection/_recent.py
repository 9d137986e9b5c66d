"""The part of a monitor that holds its bins and the kernel's state, and can put them back."""

from __future__ import annotations

import copy
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array, Record
from .._core._arrays import (
    parts_of,
)
from .._core._kernel import LOOKBACK, Cursor
from .._statespace._marks import MARKS
from .._statespace._result import FitResult

PREPARED = 256  # bins, whose seasons are worked out together for counts that come one by one


class Savepoint(NamedTuple):
    """What it takes to put a monitor back. Its table only grows, but for the marks of episodes."""

    attributes: Record
    state: Array
    row: int
    bin: int
    marked: NDArray[np.intp]  # the rows that are marked, of those that the kernel may yet mark
    marks: Array


class RecentBins:
    """A table of the latest `window` bins. `index` is the next bin, whose row the cursor has."""

    result: FitResult
    cursor: Cursor
    window: int
    learns_from = 0  # the first bin that a fit may use
    _prepared: Savepoint | None = None  # from before the bins that the cursor has taken

    @property
    def index(self) -> int:
        return self.cursor.index

    @index.setter
    def index(self, index: int) -> None:
        self.cursor.index, self.cursor.stop = index, 0

    @property
    def recent(self) -> Array:
        return self._bins[max(self.cursor.at - self.window, 0) : self.cursor.at]

    @property
    def learnable(self) -> Array:
        """The recent bins that a fit may use."""
        return self.recent[max(len(self.recent) - (self.index - self.learns_from), 0) :]

    @property
    def episode(self) -> str | None:
        """The direction of the open episode, which need not be a watched one."""
        episode = self._parts.episode
        return None if not episode["sign"] else "rise" if episode["sign"] > 0 else "fall"

    @property
    def moments(self) -> tuple[Array, Array]:
        """Those of the filter, and those of the normal, whose covariance is for an episode."""
        return self._parts.moments, self._parts.normal

    def keep(self, recent: Array, coming: int = 0) -> None:
        """These are the latest bins. They get room to grow, and more if many are `coming`."""
        spare = max(len(recent) // 4, PREPARED, min(coming // 4, 4 * len(recent)))
        self._bins = np.empty((len(recent) + spare, recent.shape[1]))
        self._bins[: len(recent)] = recent
        self.cursor.at, self.cursor.stop = len(recent), 0

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.cursor, twin._prepared = Cursor(), None  # noqa: SLF001
        twin.index = self.index
        twin.keep(self.recent)
        twin.set_arrays(self._state.copy())
        return twin

    def savepoint(self) -> Savepoint:
        """Return a savepoint for `restore`, which costs far less than a copy."""
        row = self.cursor.at
        marks = self._bins[max(row - LOOKBACK, 0) : row, MARKS]
        marked = np.flatnonzero(np.logical_or(*marks.T))
        state = self._state.copy()
        return Savepoint(vars(self).copy(), state, row, self.index, marked, marks[marked])

    def restore(self, savepoint: Savepoint) -> None:
        vars(self).clear()
        vars(self).update(savepoint.attributes)
        self.index, self.cursor.at = savepoint.bin, savepoint.row
        marks = self._bins[max(savepoint.row - LOOKBACK, 0) : savepoint.row, MARKS]
        marks[:] = 0
        marks[savepoint.marked] = savepoint.marks
        self.set_arrays(savepoint.state.copy())

    def set_arrays(self, state: Array) -> None:
        self._state, self._parts = state, parts_of(state, len(self.result.fit.drift))
        self.cursor.stop = 0
