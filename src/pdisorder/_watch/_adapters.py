"""Adapters that pass events and elapsed time to a rule, or to the monitors' engine.

`advanced` returns a new adapter and leaves the old one as it was, so that a silence can be tested
and discarded.
"""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._base._calendar import DAY, TICK, UTC_EPOCH, Calendar, Ticks, utc_offsets
from .._base._clock import Clock
from .._base._text import written
from .._base._types import Array
from .._base._warnings import DataWarning, warn
from .._monitor._engine import Block, Engine, Findings, Table
from .._monitor._report import Alarm, Incident, remarks_on_many, some_of
from .._posterior._filter import Tracker
from .._reading._live._entries import EXPOSURE
from .._reading._tables._cells import MAX_BINS
from .._reading._values._time_of_day import wall_offsets
from .._rules._curve import curve_of
from .._rules._rule import Rule

Spans = Sequence[tuple[int, int]]
Names: TypeAlias = NDArray[np.object_]
_UNLIKELY_MEAN = 7  # A Poisson count with this mean is 0 about once in a thousand times.
_CHUNK, _MOST_CELLS = 2**14, 2**20  # the most bins, and bins times streams, in one table


def moment(ticks: int) -> dt.datetime:
    return UTC_EPOCH + int(ticks) * TICK


def ticks_of(time: dt.datetime) -> int:
    return (time - UTC_EPOCH) // TICK


@dataclass(frozen=True)
class RuleAdapter:
    """Runs a rule from a `Tracker`'s `snapshot`. The rule rings once, and the watch then ends."""

    rule: Rule
    start: int
    snapshot: tuple[float, ...]
    events: int = 0

    transitions = new_incidents = ended = warnings = notes = ()

    @classmethod
    def begun(cls, rule: Rule, start: int) -> RuleAdapter:
        return cls(rule, start, curve_of(rule).tracker(0.0).snapshot)

    @property
    def over(self) -> bool:
        return not math.isnan(self.snapshot[6])

    @property
    def detects_rise(self) -> bool:
        """Whether the rule detects a rise, so that a late event cannot undo an alarm."""
        return bool(self.rule.model.rate_after > self.rule.model.rate_before)

    def closed(self, times: Ticks) -> NDArray[np.bool_]:
        """Return which of these times lie where the rule's exposure is 0, so no event can come."""
        exposure = curve_of(self.rule).process.closing
        if exposure is None:
            return np.zeros(len(times), bool)
        clock = Clock(np.datetime64(self.start, "us"), self.rule.model.time_unit)
        elapsed = clock.elapsed("events", np.maximum(times, self.start).astype("M8[us]"))
        near = np.maximum(elapsed - clock.resolution, 0), elapsed + clock.resolution
        return np.asarray((exposure.between(*near) == 0) & (times >= self.start))

    def advanced(
        self, times: Ticks, counts: Ticks, until: int, missing: Spans, streams: Names | None = None
    ) -> RuleAdapter:
        """Return the adapter at `until`, after these events. The `missing` spans are unobserved."""
        if self.over:
            return self
        clock = Clock(np.datetime64(self.start, "us"), self.rule.model.time_unit)

        def elapsed(ticks: Any) -> Any:
            dates = np.maximum(ticks, self.start).astype("M8[us]")
            return np.maximum(clock.elapsed("events", dates), self.snapshot[0])

        events, end, done = elapsed(times).repeat(counts), float(elapsed(until)), 0
        curve_of(self.rule).process.check_reach(end)
        flow = curve_of(self.rule).filter(end)
        tracker = Tracker(flow, self.snapshot)
        for first, last in np.minimum(elapsed(np.array([*missing, (until, until)])), end).tolist():
            before, after = np.searchsorted(events, [first, last], "right")
            tracker.events_until_alarm(events[done:before])
            if tracker.alarm is None:
                tracker.silence(first)
            for time in [*events[before:after].tolist(), None]:
                if tracker.alarm is None and (time or last) > tracker.now:
                    tracker.count(time or last, math.nan)
                if tracker.alarm is None and time:
                    tracker.event(time)
            done = after
        if (alarm := tracker.alarm) is None:
            return replace(self, snapshot=tracker.snapshot, events=self.events + len(events))
        # The state stops at the alarm, so that it does not depend on how far the feed was read.
        ending = tracker.snapshot[6:]
        counted = int(np.searchsorted(events, alarm, "right"))
        return replace(self, snapshot=ending * 3, events=self.events + counted)

    def is_silence_too_long(self, first: int, last: int) -> bool:
        """Return whether a silence from `first`, the adapter's own time, to `last` would ring."""
        nothing = np.empty(0, np.int64)
        return self.advanced(nothing, nothing, last, ()).over

    def is_due(self, since: int, until: int) -> bool:
        return True


@dataclass(frozen=True)
class MonitorAdapter:
    """Counts events in the engine's bins. The last four fields hold the latest step's output."""

    engine: Engine
    zone: dt.tzinfo  # used if the calendar has no zone
    by: tuple[str, ...] | None = None  # the fields that name the streams, if there are many
    count: float = 0.0  # in the open bin, or NaN if a part of that bin was not watched
    counts: Mapping[str, float] = field(default_factory=dict)  # each stream's part of `count`
    events: int = 0
    transitions: tuple[Alarm | Incident, ...] = ()  # Each appears when it rings, and when it ends.
    new_incidents: tuple[Incident, ...] = ()
    ended: tuple[Incident, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    over = detects_rise = False

    @property
    def calendar(self) -> Calendar:
        return self.engine.calendar

    @property
    def start(self) -> int:
        """The time at which the open bin began."""
        start = self.calendar.starts([self.engine.index])
        return int((start if self.calendar.zone else start - wall_offsets(start, self.zone)[0])[0])

    def advanced(
        self, times: Ticks, counts: Ticks, until: int, missing: Spans, streams: Names | None = None
    ) -> Self:
        """Return the adapter after these events, having closed the bins that end by `until`."""
        indices, repeated = self._bins_of(times)
        size = int(self._bins_of(np.array([until]))[0][0])
        if size > MAX_BINS:
            raise ValueError(
                f"the monitor stopped at {written(moment(self.start))}, more than {MAX_BINS:,} "
                "bins ago; make it again from recent data"
            )
        bins = np.bincount(indices, counts * ~repeated, size + 1).astype(float)
        bins[0] += self.count
        for first, last in missing:
            if first < min(last, until):
                low, high = self._bins_of(np.array([first, min(last, until) - 1]))[0]
                bins[low : high + 1] = np.nan
        for at in range(0, size, _CHUNK):
            chunk = bins[at : min(at + _CHUNK, size)]
            chunk[self._skipped(self.engine.index + at, len(chunk))] = np.nan
        engine = self.engine.copy() if size else self.engine
        events = self.events + events_in(counts, streams)
        adapter = replace(self, engine=engine, count=bins[size], events=events)
        if streams is None:
            return adapter.fed(self._tables_of_one(bins[:size]))
        # The open bin's earlier events come first, as one weighted event for each stream.
        names = np.array([*self.counts, *streams], object)
        indices = np.append(np.zeros(len(self.counts), np.int64), indices)
        weights = np.append(list(self.counts.values()), counts * ~repeated)
        in_open_bin: dict[str, float] = {}
        for i in np.flatnonzero(indices >= size).tolist():
            in_open_bin[names[i]] = in_open_bin.get(names[i], 0) + float(weights[i])
        tables = adapter._tables_of_many(bins[:size], indices, weights, names)  # noqa: SLF001
        return replace(adapter, counts=in_open_bin).fed(tables)

    def fed(self, tables: Iterable[Table]) -> Self:
        """Give these tables to the engine, and return the adapter with the engine's findings.

        This changes the engine in place, so no adapter that is kept may share it. `advanced` copies
        the engine whenever there is a table to give.
        """
        results = [self.engine.advance(table, self.engine.index) for table in tables]
        warnings = [text for x in results for text in x.key_warnings]
        for findings in results:
            if self.by:
                warnings += remarks_on_many(findings.warnings)
            else:
                warnings += [text for texts in findings.warnings.values() for text in texts]
        # For one stream, the end of an alarm stands for that of its incident.
        timeline = (x for findings in results for x in _not_yet_told(findings))
        return replace(
            self,
            transitions=tuple(
                x for x in timeline if self.by or isinstance(x, Alarm) or x.end is None
            ),
            new_incidents=tuple(x for findings in results for x in findings.incidents),
            ended=tuple(x for found in results for x in found.ended if isinstance(x, Incident)),
            warnings=tuple(warnings),
            notes=tuple(text for findings in results for text in findings.key_notes),
        )

    def _tables_of_one(self, bins: Array) -> Iterator[Table]:
        for at in range(0, len(bins), _CHUNK):
            yield Table(self.engine.names, Block(bins[at : at + _CHUNK, None]))

    def _tables_of_many(
        self, totals: Array, indices: Ticks, weights: Array, names: Names
    ) -> Iterator[Table]:
        """Yield the bins that have closed. Where their `totals` are missing, so is every count."""
        step = max(_MOST_CELLS // (len(self.engine.names) + len(set(names))), 1)
        for start in range(0, len(totals), step):
            stop = min(start + step, len(totals))
            rows = slice(*np.searchsorted(indices, [start, stop]))
            known = [""] if self.engine.has_replicas else self.engine.names
            columns = {x: i for i, x in enumerate(dict.fromkeys([*known, *names[rows]]))}
            counts = np.zeros((stop - start, len(columns)))
            streams = np.array([columns[name] for name in names[rows]], np.intp)
            np.add.at(counts, (indices[rows] - start, streams), weights[rows])
            counts[np.isnan(totals[start:stop])] = np.nan
            absent, by = ~(counts > 0), self.by or ()
            table = Table(list(columns), Block(counts), absent=absent, absence="zero", by=by)
            yield self._as_shares(table) if self.engine.needs_exposure else table

    def _as_shares(self, table: Table) -> Table:
        """Return the table in which each stream's count of all entries has become its exposure."""
        names, counts = self.engine.names, table.block.counts
        columns = {name: i for i, name in enumerate(table.names)}
        if self.by is None:
            is_exposure = np.array([name.startswith(EXPOSURE) for name in table.names])
            sums = (counts[:, x].sum(axis=1, keepdims=True) for x in (~is_exposure, is_exposure))
            return Table(names, _sound_shares(*sums))
        found = [name[1:] for name in table.names if name.startswith(EXPOSURE)]
        if self.engine.admits_keys:
            names = found or [""]
        elif new := [name for name in found if name not in self.engine.roster.places]:
            warn(f"{some_of(new)} had no history of its exposure, and is not watched", DataWarning)
        padded = np.column_stack([counts, np.where(np.isnan(counts[:, 0]), np.nan, 0)])
        block = _sound_shares(
            *(padded[:, [columns.get(prefix + x, -1) for x in names]] for prefix in ("", EXPOSURE))
        )
        return replace(table, names=names, block=block, absent=np.asarray(block.exposures == 0))

    def is_silence_too_long(self, first: int, last: int) -> bool:
        """Return whether so long a silence is so unlikely that the feed must have been cut."""
        bins = (last - first) / self.calendar.step
        return bins > 0 and self.engine.expects_more_than(_UNLIKELY_MEAN / bins)

    def is_due(self, since: int, until: int) -> bool:
        """Return whether a bin ends between `since` and `until`."""
        return bool(np.ptp(self._bins_of(np.array([since, until]))[0]))

    def _bins_of(self, times: Ticks) -> tuple[Ticks, Any]:
        """Return each time's bin, counted from the open one, and whether its local time repeats."""
        repeated = np.zeros(len(times), bool)
        if self.calendar.zone is None and len(times):
            offsets = utc_offsets(times, self.zone)
            times = times + offsets
            # A calendar with no zone has no bins for the hour that repeats when clocks go back.
            repeated = (wall_offsets(times, self.zone)[0] != offsets) & (self.calendar.step < DAY)
        indices = self.calendar.bins_of(times) - self.engine.index
        return np.maximum.accumulate(np.maximum(indices, 0)), repeated

    def _skipped(self, first: int, size: int) -> Any:
        """Return which bins of a calendar with no zone lie in an hour that the clocks skipped."""
        if self.calendar.zone or self.calendar.step >= DAY:
            return np.zeros(size, bool)
        edges = self.calendar.starts(np.arange(first, first + size + 1))
        before, after = wall_offsets(edges, self.zone)
        return (before < after)[:-1] | (np.diff(before) > 0)


def events_in(counts: Ticks, streams: Names | None) -> int:
    """Return the sum of the counts, without those of exposures."""
    are_events = True if streams is None else [not x.startswith(EXPOSURE) for x in streams]
    return int((counts * are_events).sum())


def _sound_shares(counts: Array, exposures: Array) -> Block:
    """An entry's later line may match, and so be counted though the entry itself came late."""
    return Block(counts, np.maximum(exposures, counts))


def _not_yet_told(findings: Findings) -> Iterator[Alarm | Incident]:
    """Return the timeline, less the starts that a scan reported from a bin that had not ended."""

    def key(x: Alarm | Incident) -> tuple[Any, ...]:
        return type(x), x.stream if isinstance(x, Alarm) else None, x.direction, x.onset, x.bin

    new = {*map(key, findings.alarms), *map(key, findings.incidents)}
    return (x for x in findings.timeline if x.end is not None or key(x) in new)


Adapter = RuleAdapter | MonitorAdapter
