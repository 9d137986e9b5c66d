"""The pooled tests, for a change in one stream given the others, in some streams, or in all.

Each stream's residual has a CUSUM for each side. Their maximum finds a change in one stream. The
sum of their excesses over a soft threshold finds a slight change in some (Xie and Siegmund, 2013,
Annals of Statistics 41). A CUSUM of the streams' mean score finds a change in all. Streams that
have rung are flagged, and left out until they return to normal.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from ..._base import _checks, _records
from ..._base._calendar import Calendar
from ..._base._types import Array, Record
from .. import _constants as c
from .._detection._accepting import covers
from .._detection._budget import Budget
from . import _factor, _pooling
from ._factor import AGE, ALL, ANY, EVIDENCE, LEVEL, RETURN, SOME, STATE_ROWS
from ._panel import COMMON, COMMON_FLAGGED, Members, Panel
from ._signals import IDIOSYNCRATIC, SHARED, Message, Signal

WINDOW = 1024  # The factor model is fitted to this many of the latest bins.
_RETURNED = 64  # The kernel sets this bit when a flagged column returns to normal.
# The model and the state have a column for each stream, and then one for the common score.
_COMMON_COLUMN = -1


def next_fit(origin: int, index: int) -> int:
    """Return the first bin after `index` in the schedule of fits that begins at `origin`."""
    due, longest = origin, WINDOW // 2
    while due <= index and due // 3 < longest:
        due += max(due // 3, c.LEAST_REFIT_PAUSE)
    return due if due > index else index + longest - (index - due) % longest


class Pool:
    """The pooled tests. `index` is their next bin, and `origin` the bin after the history."""

    def __init__(self, budget: Budget, streams: int, index: int, origin: int) -> None:
        self.budget, self.index, self.origin = budget, index, origin
        self._model, self._thresholds = _factor.independent_model(streams), _factor.NO_THRESHOLDS
        self._state = np.zeros((STATE_ROWS, streams + 1))
        self._open: list[Signal] = []
        self._due = index
        self._accepted: frozenset[int] = frozenset()  # the accepted bins that it has heeded

    @property
    def tests(self) -> tuple[Array, Array]:
        """The factor model, and the thresholds by side and test."""
        return self._model, self._thresholds

    def advance(self, panel: Panel, stop: int, accepted: Sequence[int] = ()) -> list[Message]:
        """Test the panel's bins up to `stop`, and write their residuals into it."""
        messages: list[Message] = []
        if panel.width < 2:
            self.index, self._due = stop, next_fit(self.origin, stop)
            return messages
        settings = _factor.settings(self.budget.policy.settle_after)
        while True:
            for start in [x for x in accepted if x <= self.index and x not in self._accepted]:
                messages += [Message(self.index - 1, x) for x in self._accept(start)]
            if self.index >= self._due:
                self._refit(panel)
            rows = self.index, min(stop, self._due, *(x for x in accepted if x > self.index))
            cells, shared = panel.cells(*rows), panel.shared(*rows)
            if not len(cells):
                return messages
            arrays = cells["score"], cells["flags"], cells["residual"], shared[:, :COMMON_FLAGGED]
            flagged = self._state[AGE : AGE + 2, _COMMON_COLUMN].any()
            taken, events = _pooling.advance(
                settings, self._model, self._thresholds, self._state, *arrays
            )
            shared[:taken, COMMON_FLAGGED] = flagged
            self.index += taken
            signals = self._ended(panel) if events & _RETURNED else []
            for side in (0, 1) if events else ():
                signals += self._rung(panel, side, events >> 3 * side)
            messages += [Message(self.index - 1, signal) for signal in signals]

    def rearrange(self, columns: Members, places: Mapping[int, int]) -> None:
        """Keep these columns. A column of -1 is a new stream, independent until the next fit."""
        # A new stream's -1 takes a copy of the last column, which is then overwritten.
        columns, new = np.append(columns, _COMMON_COLUMN), np.append(columns < 0, False)
        self._model, self._state = (x.take(columns, axis=1) for x in (self._model, self._state))
        self._model[:, new], self._state[:, new] = _factor.independent_model(0), 0
        self._open = [signal.renumbered(places) for signal in self._open]

    def copy(self) -> Pool:
        pool = copy.copy(self)
        vars(pool).update(_state=self._state.copy(), _open=self._open.copy())
        return pool

    def _accept(self, start: int) -> list[Signal]:
        """Forget the evidence, and end the signals that had begun by this bin."""
        self._accepted |= {start}
        self._state[LEVEL] = self._state[EVIDENCE : EVIDENCE + 2] = 0
        ended = [x for x in self._open if covers(start, x.onset, x.bin)]
        for signal in ended:
            columns = signal.members if signal.kind == IDIOSYNCRATIC else _COMMON_COLUMN
            for row in (AGE, RETURN):
                self._state[row + (signal.sign < 0), columns] = 0
            self._open.remove(signal)
        return [dataclasses.replace(x, end=self.index, accepted=True) for x in ended]

    def _refit(self, panel: Panel) -> None:
        rows, streams = (self.index - WINDOW, self.index), panel.watched(self.index - 1)
        self._model = _factor.independent_model(panel.width)
        self._thresholds = _factor.NO_THRESHOLDS
        self._due = next_fit(self.origin, self.index)
        if len(streams) < 2:
            return
        cells = panel.cells(*rows)
        cells = cells if len(streams) == panel.width else cells[:, streams]
        model, levels, self._thresholds = _factor.learn(cells, panel.shared(*rows), self.budget)
        columns = np.append(streams, _COMMON_COLUMN)
        self._model[:, columns] = model
        unflagged = ~self._state[AGE : AGE + 2, columns].any(axis=0)
        self._state[LEVEL, columns[unflagged]] = levels[unflagged]

    def _rung(self, panel: Panel, side: int, tests: int) -> list[Signal]:
        """Return the signals of one side. `tests` has a bit for each test that has rung."""
        evidence, signals = self._state[EVIDENCE + side], []
        if tests & 1 << ALL:
            signals.append(self._ring(panel, side, SHARED, np.array([_COMMON_COLUMN])))
        if tests & (1 << ANY | 1 << SOME):
            # Flag the streams that added most to the sum, or whose CUSUMs are near the maximum.
            highest = evidence[:-1].max()
            least = min(2 * c.SOFT, highest) if tests & 1 << SOME else highest / 2
            signals.append(
                self._ring(panel, side, IDIOSYNCRATIC, np.flatnonzero(evidence[:-1] >= least))
            )
            evidence[:-1] = 0
        return signals

    def _ring(self, panel: Panel, side: int, kind: str, columns: Members) -> Signal:
        """Flag these columns, and return their signal with a maximum-likelihood onset."""
        sign, index = 1 - 2 * side, self.index - 1
        self._state[EVIDENCE + side, columns], self._state[AGE + side, columns] = 0, 1
        members = columns if kind == IDIOSYNCRATIC else columns[:0]
        signal = Signal(kind, f"{sign} {index}", sign, index, index, members)
        start = max(self.index - 2 * c.NAMING_SPAN, self.origin)
        sums = self._series(panel, signal, start)[::-1].cumsum()
        signal.onset -= int((sums / np.sqrt(np.arange(1, len(sums) + 1))).argmax())
        if kind == SHARED:
            panel.shared(signal.onset, index + 1)[:, COMMON_FLAGGED] = 1
        self._open.append(copy.copy(signal))
        return signal

    def _ended(self, panel: Panel) -> list[Signal]:
        """Return the signals whose streams have all returned, each ended at its CUSUM's peak."""
        ended = []
        for signal in self._open.copy():
            ages = self._state[AGE + (signal.sign < 0)]
            if not ages[signal.members if signal.kind == IDIOSYNCRATIC else _COMMON_COLUMN].any():
                values = self._series(panel, signal, max(signal.bin, self.index - WINDOW))
                end = self.index - len(values) + 1 + int((values - 0.5).cumsum().argmax())
                self._open.remove(signal)
                ended.append(dataclasses.replace(signal, end=end))
        return ended

    def _series(self, panel: Panel, signal: Signal, start: int) -> Array:
        """Return the mean residual of the signal's streams in each bin from `start` on."""
        if signal.kind == IDIOSYNCRATIC:
            values = signal.values(panel, start, self.index, signal.members)
        else:
            values = signal.sign * panel.shared(start, self.index)[:, COMMON, None].astype(float)
        return np.asarray(np.nan_to_num(values).mean(axis=1))

    def record(self) -> Record:
        return {
            "bins": self.index,
            "origin": self.origin,
            "refit_at": self._due,
            "model": _records.packed(self._model),
            "thresholds": _records.packed(self._thresholds),
            "state": _records.packed(self._state),
            "open": [signal.record() for signal in self._open],
            "accepted": sorted(self._accepted),
        }

    @classmethod
    def from_record(cls, record: Record, budget: Budget, streams: int) -> Pool:
        index = _checks.integer("bins", record["bins"], least=0, most=1e16)
        pool = cls(budget, streams, index, _checks.integer("origin", record["origin"], least=0))
        pool._due = _checks.integer("refit_at", record["refit_at"], least=0)
        for name in ("model", "thresholds", "state"):
            values = _checks.finite(name, _records.unpacked(record[name]))
            vars(pool)[f"_{name}"] = values.reshape(vars(pool)[f"_{name}"].shape)
        pool._open = [Signal.from_record(x, Calendar(), streams) for x in record["open"]]
        pool._accepted = frozenset(map(int, _records.optional(record, "accepted", ())))
        return pool
