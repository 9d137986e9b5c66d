"""The work on one stream, which may be done in another process: fit or resume, and then watch."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._base import _records
from ..._base._calendar import Calendar
from ..._base._saved import DAMAGE, damage_in
from ..._base._text import plural
from ..._base._types import Array, Record
from .._baseline import Baseline
from .._core._arrays import (
    COUNT,
    COVARIATES,
    EXPOSURE,
    GIVEN,
    METHOD,
    as_given,
    pack_table,
    unpack_table,
)
from .._core._kernel import LOOKBACK
from .._detection._alarms import News, UpdateResult
from .._detection._budget import Budget
from .._detection._figures import open_alarm
from .._detection._revision import changed_rows, revise
from .._detection._saving import monitor_from, monitor_record
from .._detection._state import MonitorState
from .._detection._trials import Snapshot, limit_alarms
from .._multistream._panel import GROWING, Cells, cells_of
from .._report import Alarm
from .._statespace._counts import Given
from .._statespace._inputs import CalendarInputs
from .._statespace._remarks import remarks_on, yearly_outliers
from .._statespace._result import candidate_periods, learn
from .._statespace._wild import warnings_on_covariates
from .._track import Track, history_of
from ._table import Mask, Table

_LATEST_ROWS = 20  # counts, which must follow a long gap before a monitor crosses it


@dataclass(frozen=True)
class Settings:
    """What all streams of an engine have in common."""

    calendar: Calendar
    periods: tuple[float, ...] | None  # the candidate seasons, or None for the calendar's own
    inputs: CalendarInputs
    exposed: bool

    @classmethod
    def of(cls, monitor: MonitorState) -> Settings:
        result = monitor.result
        inputs = replace(result.inputs, scale=1.0)
        return cls(result.calendar, result.candidates, inputs, result.exposure is not None)

    @classmethod
    def for_table(
        cls, table: Table, calendar: Calendar, periods: Any, inputs: CalendarInputs
    ) -> Settings:
        inputs = replace(inputs, covariates=tuple(table.block.covariates))
        return cls(calendar, periods, inputs, table.block.exposures is not None)

    def record(self) -> Record:
        return {
            "calendar": self.calendar.record(),
            "periods": self.periods,
            "known": self.inputs.record(),
            "exposed": self.exposed,
        }

    @classmethod
    def from_record(cls, record: Record) -> Settings:
        calendar, periods = Calendar.from_record(record["calendar"]), record["periods"]
        periods = None if periods is None else candidate_periods(periods, calendar)
        inputs = CalendarInputs.from_record(record["known"])
        return cls(calendar, periods, inputs, bool(record["exposed"]))


class Provisional(NamedTuple):
    """How far the latest counts can be trusted, in data that may be revised later."""

    bins: int  # of each stream's latest counts, which are judged only on a copy of its monitor
    may_grow: bool  # whether those may be too low, so that they can ring only for a rise
    unfinished: bool = False  # whether the last bin has not ended yet

    @property
    def are_short(self) -> bool:
        """Whether the provisional counts are expected to be short of their final values."""
        return self.bins > 1 or self.unfinished


class Share(NamedTuple):
    """A monitor's part of the budget, and its turn to fit again, from the bin `start` on."""

    start: int
    budget: Budget
    turn: tuple[int, int]


@dataclass(frozen=True)
class Checkpoint:
    """A stream's monitor after the bins that are final, and the later bins, which may change."""

    monitor: MonitorState
    pending: Array | None = None
    original: Record | None = None  # the saved record, if the monitor had to be rebuilt from it

    def copy(self) -> Checkpoint:
        return replace(self, monitor=self.monitor.copy())

    def record(self, prior: Any = None) -> Record:
        pending = {} if self.pending is None else {"pending": pack_table(self.pending)}
        return monitor_record(self.monitor, prior) | pending

    @classmethod
    def from_record(cls, record: Record) -> Checkpoint:
        # Release 0.3.0 kept the pending bins in a record of the scan's.
        pending = _records.optional(record, "pending") or record.get("scan", {}).get("pending")
        original = None if record.get("method") == METHOD else _records.plain(record)
        return cls(monitor_from(record), pending and unpack_table(pending), original)

    @classmethod
    def opened(cls, kept: Checkpoint | bytes | None) -> Checkpoint:
        assert kept
        return cls.from_record(json.loads(kept)) if isinstance(kept, bytes) else kept

    def __reduce__(self) -> tuple[Any, ...]:
        return Checkpoint.from_record, (self.record(self.monitor.budget.prior),)


@dataclass(frozen=True)
class Task:
    """One stream's counts from the bin `first` on. Its monitor is to watch up to the bin `stop`."""

    name: str
    checkpoint: Checkpoint | bytes | None  # None if the monitor is yet to be fitted
    given: Given
    first: int
    stop: int
    watched_from: int  # the bin after its history
    settings: Settings
    shares: Sequence[Share]
    provisional: Provisional | None  # Only a scan gives this. Other counts are final once given.
    final_until: int  # the monitor takes in no later bin for good
    zeroed: Mask | None = None  # the counts that stand for a silence, and so came with no exposure
    retires: bool = False
    undated: bool = False  # whether the counts are placed only by their order
    alone: bool = False  # whether it is the only stream of a file
    # What the outcome is to hold.
    cells_from: int | None = None
    track_from: int | None = None
    is_typical: bool = False  # whether the report's sensitivity is to be that of this stream
    shows_history: bool = False  # whether its track is to hold that, which a replica borrows
    shows_exposure: bool = False  # whether its track is to hold the exposure, as the user's own
    storage: str = "memory"  # or "disk" for the text of its checkpoint, or "none"

    @property
    def is_scan(self) -> bool:
        """Whether the counts come from a scan, and so may be revised later."""
        return self.provisional is not None


class FitSummary(NamedTuple):
    """What a user is told of a stream's first fit."""

    description: str
    periods: tuple[float, ...]
    watched_from: int
    warnings: list[str]
    remarks: list[str]
    yearly_outliers: list[str]


@dataclass
class Outcome:
    """What a task found. That includes its errors, since a worker can neither raise nor warn."""

    update: UpdateResult = field(default_factory=UpdateResult)
    restart: int = 0  # the first bin that the monitor has judged in this task
    changed: int = 0  # the first bin whose count is new or revised
    final: int = 0  # the first bin that the monitor has not taken in for good
    window: int = 0  # how many bins the monitor remembers
    alarm: Alarm | None = None  # its latest
    checkpoint: Checkpoint | bytes | None = None
    standing: Alarm | None = None  # the open alarm, with its figures as of the task's last bin
    cells: tuple[int, Cells] | None = None  # for the panel, with the index of the first
    track: Track | None = None
    fit: FitSummary | None = None
    snapshot: Snapshot | None = None
    limit_alarms: int = 0  # how often its history would have rung at the user's fixed limits
    notes: list[str] = field(default_factory=list)
    failure: str | None = None
    damage: str | None = None  # to the text of the checkpoint


def perform(task: Task) -> Outcome:
    try:
        old = Checkpoint.opened(task.checkpoint) if task.checkpoint else None
    except DAMAGE as error:
        return Outcome(damage=damage_in(error))
    try:
        return _perform(task, old)
    except (ArithmeticError, ValueError) as error:
        if old is None:
            return Outcome(failure=str(error))
        if not task.is_scan or not len(task.given.counts):
            raise
        # The sums still need its forecasts, so it goes on as if it had no new counts.
        nothing = Given(np.empty(0), None, None)
        empty = replace(task, given=nothing, first=task.stop, zeroed=None, track_from=None)
        return replace(perform(empty), failure=str(error))


def _perform(task: Task, old: Checkpoint | None) -> Outcome:
    outcome, resumed_at = Outcome(), old.monitor.index if old else task.watched_from
    monitor, table = _fit(task, outcome) if old is None else _resume(task, old, outcome)
    first = outcome.restart = monitor.index
    outcome.update.extend(monitor.accept(task.settings.inputs.accepted))
    start = first if task.cells_from is None else min(task.cells_from, first)
    earlier = monitor.recent[max(len(monitor.recent) - (first - start), 0) :].copy()
    history = monitor.recent[: None if task.shows_history else 0].copy()
    if task.track_from is not None and monitor.budget.policy.always:
        outcome.limit_alarms = limit_alarms(monitor)
    growing_from = _watch(task, monitor, table, outcome)
    outcome.final, outcome.window, outcome.alarm = monitor.index, monitor.window, monitor.alarm
    result, later = monitor.result, table[monitor.index - first :]
    outcome.standing = open_alarm(monitor, outcome.update, later, first + growing_from)

    if task.cells_from is not None:
        start = first - len(earlier)
        bins = np.concatenate([earlier, table])
        cells = cells_of(bins, result.inputs.scale, task.watched_from - start)
        cells["flags"][len(earlier) + growing_from :] |= GROWING
        outcome.cells = start, cells
    if outcome.fit and task.is_scan:
        bins = np.concatenate([monitor.recent, later])
        dates = yearly_outliers(result, bins, monitor.index - len(monitor.recent))
        outcome.fit = outcome.fit._replace(yearly_outliers=dates)
    pending = as_given(later)
    if task.provisional:
        pending = pending[:LOOKBACK]
        if task.provisional.unfinished:
            pending[-1:, [COUNT, GIVEN]] = np.nan
    if task.track_from is not None:
        start = task.track_from
        if task.is_scan:
            # Data that may be revised are shown from where they were judged anew.
            onsets = (x.onset for x in outcome.update.alarms if x.bin >= outcome.changed)
            start = min([resumed_at, outcome.changed, *onsets])
        skipped = max(start - first, 0)
        history = np.concatenate([history, table[:skipped]]) if skipped else history
        shown = result.shown(table[skipped:].copy(), first + skipped)
        outcome.track = Track(
            task.name or None,
            result.calendar,
            first + skipped,
            shown,
            growing_from=first + growing_from,
            **history_of(history, task.shows_exposure),
        )
    if task.is_typical:
        outcome.snapshot = Snapshot.of(monitor)
    if task.storage != "none" and not task.retires:
        checkpoint = Checkpoint(monitor, pending if len(pending) else None)
        on_disk = task.storage == "disk"
        outcome.checkpoint = _records.text(checkpoint.record()) if on_disk else checkpoint
    return outcome


def _fit(task: Task, outcome: Outcome) -> tuple[MonitorState, Array]:
    """Return a new monitor, and the bins after its history."""
    settings, size = task.settings, max(task.watched_from - task.first, 0)
    given = _with_carried_values(task, None)
    history = replace(given.part(0, size), calendar=settings.calendar)
    result, warnings = learn(
        history, settings.periods, settings.inputs, alone=task.alone, first=task.first
    )
    baseline = Baseline(result)
    description = repr(baseline)[len("Baseline(") : -1]
    remarks = remarks_on(result)
    outcome.fit = FitSummary(description, baseline.periods, result.end, warnings, remarks, [])
    outcome.changed = result.end
    monitor = MonitorState(result, _share_at(task, result.end).budget)
    return monitor, _table(monitor, given.part(size), result.end, task.stop, outcome)


def _resume(task: Task, old: Checkpoint, outcome: Outcome) -> tuple[MonitorState, Array]:
    """Return the monitor from before any revised count, and the bins that it has yet to see."""
    monitor, inputs = old.monitor, task.settings.inputs
    pending = monitor.recent[:0] if old.pending is None else old.pending
    monitor.set_budget(_share_at(task, monitor.index).budget)
    monitor.ignore(inputs.ignored)
    monitor.take_holidays(inputs.holidays)

    first = min(max(task.first, monitor.index - len(monitor.recent)), monitor.index)
    given = _with_carried_values(task, monitor).part(first - task.first)
    table = _table(monitor, given, first, task.stop, outcome)
    # Pending counts stand until they are given again.
    if waiting := min(max(task.first - monitor.index, 0), len(pending), len(table)):
        rows = pending[:waiting].copy()
        prepare = monitor.result.inputs.prepare if task.is_scan else inputs.blank
        table[:waiting] = prepare(rows, monitor.index)
    seen = monitor.index - first
    if seen and task.undated:
        # Counts that have no times cannot be placed if their window has slid.
        old_counts = monitor.recent[-seen:][: len(table), GIVEN]
        if len(old_counts) and (table[: len(old_counts), GIVEN] != old_counts).mean() > 0.5:
            outcome.update.warnings.append(
                "most of its earlier counts have changed, but it has no times to place them by, so "
                "only the counts beyond the state's are watched"
            )
            table, first, seen = table[seen:], monitor.index, 0
    index, later = monitor.index, table[seen:]
    differs = np.isfinite(later[:, GIVEN])
    if len(pending):
        differs[: len(pending)] = changed_rows(pending[: len(later)], later[: len(pending)])
    outcome.changed = index + int(np.append(differs, True).argmax())
    if not seen:
        return monitor, table
    monitor, table, change = revise(monitor, table, first, task.watched_from)
    outcome.changed = change if change < index else outcome.changed
    return monitor, table


def _table(monitor: MonitorState, given: Given, first: int, stop: int, outcome: Outcome) -> Array:
    """Return the bins from `first` to `stop`. Any beyond the given counts are missing."""
    size = max(stop - first, 0)
    if len(given.counts) != size:
        given = given.resized(size)
    if given.covariates:
        new = given.part(monitor.index - first)
        outcome.update.warnings += warnings_on_covariates(new, monitor.result)
    return monitor.table(given, first)


def _with_carried_values(task: Task, monitor: MonitorState | None) -> Given:
    """Return the task's counts. In a silence the exposure and covariates stay as they last were."""
    given, zeroed = task.given, task.zeroed
    if zeroed is None or (given.exposure is None and not given.covariates):
        return given
    last = np.full(1 + len(given.covariates), np.nan)
    if monitor:
        bins = monitor.recent[: max(len(monitor.recent) - max(monitor.index - task.first, 0), 0)]
        for row in bins[np.isfinite(bins[:, GIVEN])][-1:]:
            last = np.append(np.exp(row[EXPOSURE]), row[COVARIATES])

    def carried(values: Array, before: float) -> Array:
        known = np.append(before, values)
        latest = np.maximum.accumulate(np.arange(len(known)) * np.isfinite(known))
        return np.where(zeroed, known[latest][1:], values)

    exposure = None if given.exposure is None else carried(given.exposure, last[0])
    pairs = zip(given.covariates.items(), last[1:], strict=False)
    return replace(given, exposure=exposure, covariates={k: carried(x, y) for (k, x), y in pairs})


def _share_at(task: Task, index: int) -> Share:
    return next((x for x in reversed(task.shares) if x.start <= index), task.shares[0])


def _advance(task: Task, monitor: MonitorState, table: Array, update: UpdateResult) -> None:
    """Give the monitor these bins, each under its share of the budget, and add to `update`."""
    first = monitor.index
    changes = [x.start - first for x in task.shares if 0 < x.start - first < len(table)]
    for start, stop in zip([0, *changes], [*changes, len(table)], strict=True):
        share = _share_at(task, first + start)
        monitor.set_budget(share.budget)
        monitor.take_turns(share.turn)
        update.extend(monitor.advance(table[start:stop]))


def _watch(task: Task, monitor: MonitorState, table: Array, outcome: Outcome) -> int:
    """Watch the bins, and return the first row that may yet grow.

    The monitor takes in only the bins that are unlikely to change. A copy of it judges the rest.
    """
    provisional, update = task.provisional, outcome.update
    kept = whole = len(table)
    if provisional and not task.retires:
        kept, whole = _boundaries(table, provisional.bins)
    kept = min(kept, max(task.final_until - monitor.index, 0))
    _advance(task, monitor, table[:kept], update)
    if task.retires:
        update.news += monitor.close().news
    if kept == len(table):
        return kept
    trial = monitor.copy()
    _advance(task, trial, table[kept:whole], update)
    if not provisional:
        return whole
    news, low = _judge_provisional(task, trial, table[whole:], provisional.may_grow)
    rung = {x.at for x in news if x.alarm.end is None}
    accepted = {start - 1 for start, _ in task.settings.inputs.accepted}
    for item in news:
        # A count that may still grow cannot show that a rise is over. One that is known to be
        # short cannot show that anything is.
        may_end = not (provisional.may_grow and item.alarm.direction == "rise")
        if item.at in rung | accepted or (may_end and not provisional.are_short):
            update.news.append(item)
    if low and np.isfinite(table[whole:, GIVEN]).sum() > 1:
        outcome.notes.append(
            f"counts are low in {plural(len(low), 'provisional bin')}, which may be unfinished; "
            "they ring if they still are once they are final"
        )
    elif low and not provisional.unfinished:
        outcome.notes.append(
            f"the last bin is low, with {low[0]:,.0f}, but may be unfinished; it rings if it still "
            "is once another follows"
        )
    return whole if provisional.may_grow else len(table)


def _boundaries(table: Array, provisional: int) -> tuple[int, int]:
    """Return how many bins a monitor may take in for good, and how many are not provisional.

    The monitor stops at its last final count, so that empty rows can be filled later. Nor does it
    cross a long gap for the sake of a few counts. Their date may be mistyped, and the gap would
    push its history out.
    """
    seen = np.flatnonzero(np.isfinite(table[:, GIVEN]))
    whole = max(int(seen[-1]) + 1 - provisional, 0) if len(seen) else 0
    latest = np.append(-1, seen[seen < whole])[-_LATEST_ROWS:]
    gaps = np.flatnonzero(np.diff(latest) > LOOKBACK // 4)
    return int(latest[gaps[0] if len(gaps) else -1]) + 1, whole


def _judge_provisional(
    task: Task, monitor: MonitorState, table: Array, may_grow: bool
) -> tuple[list[News], list[float]]:
    """Return the alarms' starts and ends, and any counts left out as low because they may grow."""
    low: list[float] = []
    while True:
        judged, update = table.copy(), UpdateResult()
        _advance(task, monitor.copy(), judged, update)
        falls = [x.bin - monitor.index for x in update.alarms if x.direction == "fall"]
        if not (falls and may_grow):
            table[:] = judged
            return update.news, low
        low.append(table[falls[0], GIVEN])
        table[falls[0], COUNT] = np.nan
