"""A monitor's record. What any method could go on from is kept apart from this method's state."""

from typing import Any

import numpy as np

from ..._base import _checks, _records
from ..._base._types import Array, Record
from .._core._arrays import COUNT, METHOD, as_given, pack_table, unpack_table
from .._core._settings import Thresholds
from .._episode import NO_CONTEXT, Context
from .._report import Alarm, alarm_from, alarm_record
from .._statespace._result import FitResult
from .._upgrades import upgrade_monitor
from ._budget import Budget
from ._state import MonitorState


def monitor_record(state: MonitorState, prior: Any = None) -> Record:
    """A `prior` that is given is kept as it is, for a pickle."""
    return {
        "baseline": state.result.record(),
        "budget": state.budget.record(prior),
        "bins": state.index,
        "prior_start": state.prior_start,
        "alarm": state.alarm and alarm_record(state.alarm),
        **({} if state.context == NO_CONTEXT else {"episode": state.context.record()}),
        "recent": pack_table(state.recent),
        "method": METHOD,
        "detection": state.record(),
    }


def monitor_from(record: Record) -> MonitorState:
    record = upgrade_monitor(record)
    result = FitResult.from_record(record["baseline"])
    budget, recent = Budget.from_record(record["budget"]), unpack_table(record["recent"])
    index = _checks.integer("bins", record["bins"], least=max(len(recent), result.end), most=1e16)
    alarm = record["alarm"] and alarm_from(result.calendar, record["alarm"])
    saved = record["detection"]
    if record["method"] == METHOD:
        state = MonitorState(result, budget, Thresholds.from_record(saved["thresholds"]), saved)
        state.keep(recent)
    else:
        saved.clear()  # its keys are not unknown, but of no use
        since_fit = recent[max(len(recent) - (index - result.end), 0) :]
        state = _rebuild(MonitorState(result, budget), since_fit, index, alarm)
        state.found = alarm
    state.index, state.alarm = index, alarm
    state.context = Context.from_record(_records.optional(record, "episode"))
    state.prior_start = _checks.integer("prior_start", record["prior_start"], least=0, most=index)
    return state


def _rebuild(fresh: MonitorState, bins: Array, index: int, alarm: Alarm | None) -> MonitorState:
    """Go through the bins since the latest fit again, and report nothing of them."""
    fresh.index = index - len(bins)
    state = _replay(fresh.copy(), bins, alarm)
    found = state.alarm
    if found and found.end is None and (not alarm or (alarm.end or index) <= found.onset):
        # Nobody has been told of this change. With its bins unseen, it rings if it goes on.
        unseen = bins.copy()
        unseen[max(found.onset - fresh.index, 0) :, COUNT] = np.nan
        state = _replay(fresh, unseen, alarm)
        size = min(len(bins), len(state.recent))
        state.recent[-size:, COUNT] = bins[-size:, COUNT]
    return state


def _replay(state: MonitorState, bins: Array, alarm: Alarm | None) -> MonitorState:
    """An alarm that had rung opens its episode again, so that it cannot ring twice."""
    bins = as_given(bins)
    if alarm and (at := alarm.bin - state.index) in range(len(bins)):
        state.advance(bins[:at])
        if state.episode != alarm.direction:
            state.force(bins[at], alarm.direction)
            at += 1
        bins = bins[at:]
    state.advance(bins)
    return state
