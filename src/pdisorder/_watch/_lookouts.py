"""A rule, or a monitor, that is moved through time. Neither changes: each step makes a new one."""

from __future__ import annotations

import datetime as dt
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._base._calendar import DAY, TICK, UTC_EPOCH, Calendar, Ticks, utc_offsets
from .._base._clock import Clock
from .._base._text import written
from .._base._types import Array
from .._monitor._core._arrays import EXPECTED
from .._monitor._detection._state import MonitorState
from .._monitor._multistream._fleet import Block, Crew
from .._monitor._multistream._state import MultiState
from .._monitor._report import Alarm, Incident, incidents_of, remarks_on_many, some_of
from .._monitor._statespace._counts import Given
from .._posterior._filter import Tracker
from .._reading._counting._groups import group_names
from .._reading._schema._frequency import MAX_BINS, MAX_STREAMS
from .._reading._values._time_of_day import wall_offsets
from .._rules._curve import curve_of
from .._rules._rule import Rule

Spans = Sequence[tuple[int, int]]
Names: TypeAlias = NDArray[np.object_]
S = TypeVar("S", MonitorState, MultiState)
_UNLIKELY = 7  # expected events, of which none come once in a thousand times
_CHUNK, _MOST_CELLS = 2**14, 2**20  # bins, and those of all streams


def moment(ticks: int) -> dt.datetime:
    return UTC_EPOCH + int(ticks) * TICK


def ticks_of(time: dt.datetime) -> int:
    return (time - UTC_EPOCH) // TICK


@dataclass(frozen=True)
class RuleLookout:
    """`snapshot` is that of a `Tracker`. The rule rings once, and the watch then ends."""

    rule: Rule
    start: int
    snapshot: tuple[float, ...]
    events: int = 0

    news = warnings = ()

    @classmethod
    def begun(cls, rule: Rule, start: int) -> RuleLookout:
        return cls(rule, start, curve_of(rule).tracker(0.0).snapshot)

    @property
    def over(self) -> bool:
        return not math.isnan(self.snapshot[6])

    @property
    def hasty(self) -> bool:
        """Whether a late event could not take an alarm back."""
        return bool(self.rule.model.rate_after > self.rule.model.rate_before)

    def advanced(
        self, times: Ticks, counts: Ticks, until: int, blind: Spans, streams: Names | None = None
    ) -> RuleLookout:
        """After these events, and after the silence up to `until` that is not within `blind`."""
        if self.over:
            return self
        clock = Clock(np.datetime64(self.start, "us"), self.rule.model.time_unit)

        def elapsed(ticks: Any) -> Any:
            dates = np.maximum(ticks, self.start).astype("M8[us]")
            return np.maximum(clock.elapsed("events", dates), self.snapshot[0])

        events, end, done = elapsed(times).repeat(counts), float(elapsed(until)), 0
        flow = curve_of(self.rule).filter(end)
        tracker = Tracker(flow, self.snapshot)
        for first, last in np.minimum(elapsed(np.array([*blind, (until, until)])), end).tolist():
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
        # It stops at the alarm, so that nothing depends on how far the feed had come.
        ending = tracker.snapshot[6:]
        counted = int(np.searchsorted(events, alarm, "right"))
        return replace(self, snapshot=ending * 3, events=self.events + counted)

    def too_long(self, first: int, last: int) -> bool:
        """Whether a silence from `first`, which it has reached, to `last` would ring."""
        nothing = np.empty(0, np.int64)
        return self.advanced(nothing, nothing, last, ()).over

    def is_due(self, since: int, until: int) -> bool:
        return True


@dataclass(frozen=True)
class MonitorLookout(Generic[S]):
    """`count` is that of the open bin. `news` and `warnings` are from the last step."""

    monitor: S
    zone: dt.tzinfo  # of a calendar that has none
    count: float = 0.0  # NaN if some of the bin was not watched
    events: int = 0
    news: tuple[Alarm | Incident, ...] = ()
    warnings: tuple[str, ...] = ()

    over = hasty = False

    @property
    def members(self) -> list[MonitorState]:
        raise NotImplementedError

    @property
    def calendar(self) -> Calendar:
        return self.members[0].result.calendar

    @property
    def start(self) -> int:
        """When the open bin began."""
        start = self.calendar.starts([self.monitor.index])
        return int((start if self.calendar.zone else start - wall_offsets(start, self.zone)[0])[0])

    def advanced(
        self, times: Ticks, counts: Ticks, until: int, blind: Spans, streams: Names | None = None
    ) -> Self:
        """After these events, and with the bins closed that end by `until`."""
        places, twice = self._places(times)
        size = int(self._places(np.array([until]))[0][0])
        if size > MAX_BINS:
            raise ValueError(
                f"the monitor stopped at {written(moment(self.start))}, more than {MAX_BINS:,} "
                "bins ago; make it again from recent data"
            )
        bins = np.bincount(places, counts * ~twice, size + 1).astype(float)
        bins[0] += self.count
        for first, last in blind:
            if first < min(last, until):
                low, high = self._places(np.array([first, min(last, until) - 1]))[0]
                bins[low : high + 1] = np.nan
        for at in range(0, size, _CHUNK):
            some = bins[at : min(at + _CHUNK, size)]
            some[self._skipped(self.monitor.index + at, len(some))] = np.nan
        moved = replace(
            self,
            monitor=self.monitor.copy() if size else self.monitor,
            count=bins[size],
            events=self.events + int(counts.sum()),
        )
        return moved.fed(bins[:size], places, counts * ~twice, streams)

    def fed(self, bins: Array, places: Ticks, counts: Ticks, streams: Names | None) -> Self:
        """After its monitor has taken the bins that have closed, which hold these events."""
        raise NotImplementedError

    def too_long(self, first: int, last: int) -> bool:
        """Whether so long a silence is too unlikely to be believed of a feed that was cut."""
        rate = 0.0
        for monitor in self.members:
            table = monitor.table(Given(np.full(1, np.nan), None, None))
            monitor.copy().advance(table)
            rate += max(table[0, EXPECTED], float(np.median(monitor.result.fit.bins[:, EXPECTED])))
            if rate * (last - first) > _UNLIKELY * self.calendar.step:
                return True
        return False

    def is_due(self, since: int, until: int) -> bool:
        """Whether a bin ends between the two."""
        return bool(np.ptp(self._places(np.array([since, until]))[0]))

    def _places(self, times: Ticks) -> tuple[Ticks, Any]:
        """Each time's bin from the open one, and whether its local time came once before."""
        twice = np.zeros(len(times), bool)
        if self.calendar.zone is None and len(times):
            offsets = utc_offsets(times, self.zone)
            times = times + offsets
            # A calendar with no zone has no room for the hour that comes twice, and stands still.
            twice = (wall_offsets(times, self.zone)[0] != offsets) & (self.calendar.step < DAY)
        places = self.calendar.bins_of(times) - self.monitor.index
        return np.maximum.accumulate(np.maximum(places, 0)), twice

    def _skipped(self, first: int, size: int) -> Any:
        """Which bins of a calendar with no zone lie in an hour that the clocks skipped."""
        if self.calendar.zone or self.calendar.step >= DAY:
            return np.zeros(size, bool)
        edges = self.calendar.starts(np.arange(first, first + size + 1))
        before, after = wall_offsets(edges, self.zone)
        return (before < after)[:-1] | (np.diff(before) > 0)


@dataclass(frozen=True)
class StreamLookout(MonitorLookout[MonitorState]):
    name: str | None = None

    @property
    def members(self) -> list[MonitorState]:
        return [self.monitor]

    def fed(self, bins: Array, places: Ticks, counts: Ticks, streams: Names | None) -> Self:
        news: list[Alarm | Incident] = []
        warnings, before = [], None
        for at in range(0, len(bins), _CHUNK):
            table = self.monitor.table(Given(bins[at : at + _CHUNK], None, None))
            passage = self.monitor.advance(table)
            for _, found in passage.news:
                news.append(alarm := replace(found, stream=self.name))
                news += incidents_of([alarm], before) if alarm.end is None else []
                before = alarm
            warnings += passage.warnings
        return replace(self, news=(*news,), warnings=(*warnings,))


@dataclass(frozen=True)
class SystemLookout(MonitorLookout[MultiState]):
    """`counts` holds each stream's in the open bin. `by` is what the streams are named by."""

    by: tuple[str, ...] = ()
    counts: Mapping[str, float] = field(default_factory=dict)

    @property
    def members(self) -> list[MonitorState]:
        return self.monitor.streams.states

    def fed(self, bins: Array, places: Ticks, counts: Ticks, streams: Names | None) -> Self:
        state, names = (
            self.monitor,
            np.array([*self.counts, *(() if streams is None else streams)], object),
        )
        places = np.append(np.zeros(len(self.counts), np.int64), places)
        weights = np.append(list(self.counts.values()), counts)
        news: list[Alarm | Incident] = []
        warnings: list[str] = []
        edges = {*range(0, len(bins), max(_MOST_CELLS // len(state.names), 1)), len(bins)}
        # A stream joins in the bin of its first event, however the lines came in batches.
        firsts = dict(zip(names[::-1].tolist(), places[::-1].tolist(), strict=True))
        firsts = {x: at for x, at in firsts.items() if x not in state.places and at < len(bins)}
        for start, stop in itertools.pairwise(sorted({*edges, *firsts.values()})):
            new = sorted(name for name, at in firsts.items() if at == start)
            warnings += self._welcome(new)
            rows = slice(*np.searchsorted(places, [start, stop]))
            columns = np.array([state.places.get(name, -1) for name in names[rows]], np.intp)
            block = np.zeros((stop - start, len(state.names) + 1))
            np.add.at(block, (places[rows] - start, columns), weights[rows])
            progress = state.run(Block(block[:, :-1] + 0 * bins[start:stop, None]), Crew())
            found: list[tuple[int, Alarm | Incident]] = [
                (at, replace(alarm, stream=state.names[i]))
                for i, passage in progress.passages.items()
                for at, alarm in passage.news
            ]
            news += [x for _, x in sorted([*found, *progress.news], key=lambda x: x[0])]
            own = {state.names[i]: x.warnings for i, x in progress.passages.items()}
            warnings += remarks_on_many(own)
        left: dict[str, float] = {}
        for i in np.flatnonzero(places >= len(bins)).tolist():
            left[names[i]] = left.get(names[i], 0) + float(weights[i])
        return replace(self, counts=left, news=(*news,), warnings=(*warnings,))

    def _welcome(self, names: list[str]) -> list[str]:
        """Returns a warning about those that there is no room for."""
        room = max(MAX_STREAMS - len(self.monitor.names), 0)
        if names[:room]:
            self.monitor.add(
                {name: group_names(name.split(", "), self.by) for name in names[:room]}
            )
        cause = f"there are {MAX_STREAMS:,} streams, which is the limit, so no more are watched"
        return [f"{cause}, such as {some_of(names[room:])}"] if names[room:] else []


Lookout = RuleLookout | StreamLookout | SystemLookout
