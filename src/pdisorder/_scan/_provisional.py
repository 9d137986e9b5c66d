"""The latest bins of a stream, which may still grow or be mended, and so are tried on a copy."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._base._calendar import Calendar, as_datetimes
from .._base._text import plural
from .._base._types import Array, Record
from .._monitor._constants import LEAST_PATIENCE
from .._monitor._core._arrays import COUNT, GIVEN
from .._monitor._core._kernel import LOOKBACK
from .._monitor._detection._state import MonitorState, UpdateResult
from .._monitor._report import Alarm, Incident
from .._reading._stream import Bins

Rung = TypeVar("Rung", Alarm, Incident)


def boundaries(table: Array, provisional: int) -> tuple[int, int]:
    """How many of the bins a state may take in, and how many are final.

    Rows that are still empty are not waited for in vain. Nor does a state cross a long gap for the
    sake of a few counts, whose date may be mistyped: that would push out its history.
    """
    seen = np.flatnonzero(np.isfinite(table[:, GIVEN]))
    final = max(int(seen[-1]) + 1 - provisional, 0) if len(seen) else 0
    before = np.append(-1, seen[seen < final])
    gaps = np.flatnonzero(np.diff(before[-LEAST_PATIENCE:]) > LOOKBACK // 4)
    return int(before[-LEAST_PATIENCE:][gaps[0] if len(gaps) else -1]) + 1, final


def try_growing(state: MonitorState, table: Array) -> tuple[MonitorState, UpdateResult, list[str]]:
    """These counts can only grow, so they can show a rise. One that shows a fall is left out."""
    low = []
    while True:
        after, tried = state.copy(), table.copy()
        update = after.advance(tried)
        falls = [alarm.bin - state.index for alarm in update.alarms if alarm.direction == "fall"]
        if not falls:
            break
        low.append(table[falls[0], GIVEN])
        table[falls[0], COUNT] = np.nan
    table[:] = tried
    if not low:
        return after, update, []
    if np.isfinite(table[:, GIVEN]).sum() == 1:
        note = f"the last bin is low, with {low[0]:,.0f}, but may be unfinished; it rings"
        return after, update, [f"{note} if it still is once another follows"]
    note = f"counts are low in {plural(len(low), 'provisional bin')}, which may be unfinished"
    return after, update, [f"{note}; they ring if they still are once they are final"]


def at_the_last_event(alarm: Rung, calendar: Calendar, bins: Bins) -> Rung:
    """An alarm in a bin that has not ended cannot be later than the data."""
    if not bins.span:
        return alarm
    end = np.array(bins.span[1:])
    last = (as_datetimes(end, calendar.zone) if calendar.dated else end).tolist()[0]
    changes: Record = {"time": min(alarm.time, last)}
    if alarms := getattr(alarm, "alarms", None):
        changes["alarms"] = [at_the_last_event(x, calendar, bins) for x in alarms]
    return replace(alarm, **changes)
