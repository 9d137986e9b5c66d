"""Count each entry of a log once and in order of time, across restarts. Times are in ticks."""

import zlib
from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .._base._calendar import MINUTE, Ticks
from .._monitor._report import Alarm, Incident
from .._reading._live._entries import Entries
from .._reading._live._instants import NONE
from ._adapters import Adapter, MonitorAdapter, Names, RuleAdapter, events_in, moment
from ._gaps import Stop, unwatched, with_stop

MOST_CHECKSUMS = 100  # So many of the latest lines are remembered, to recognise a replay.
_GRACE = MINUTE  # for which a late line can still reopen a bin that the wall clock closed


def _no_ticks() -> Ticks:
    return np.empty(0, np.int64)


@dataclass
class Ledger:
    """A buffer that sorts events and drops duplicates on their way to an adapter.

    `adapter` has every event before `reached`. Later events wait in `times` and `counts` for `lag`,
    the longest that a line may be late, and are then passed on in order.
    """

    adapter: Adapter
    lag: int
    reached: int
    start_may_move: bool = False  # whether an earlier entry moves the start of a rule
    latest: int | None = None  # the time of the latest entry
    watched: int = NONE  # how far the wall clock has shown a silence
    times: Ticks = field(default_factory=_no_ticks)
    counts: Ticks = field(default_factory=_no_ticks)
    ties_counted: int = 0  # the waiting events at `reached` that the adapter already has
    checksums: deque[tuple[int, int]] = field(default_factory=lambda: deque(maxlen=MOST_CHECKSUMS))
    first: int | None = None  # the time of the log's first entry
    stops: list[Stop] = field(default_factory=list)  # since the latest entry
    missing: list[tuple[int, int]] = field(default_factory=list)
    streams: Names | None = None  # of the events that wait, if there are many or an exposure

    def __post_init__(self) -> None:
        self.transitions: list[Alarm | Incident] = []
        self.new_incidents: list[Incident] = []
        self.ended: list[Incident] = []
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self._head = NONE  # the latest time that this feed has shown
        self._counted: Counter[tuple[int, int]] = Counter()  # events that a replay may repeat
        self._by_checksum = False  # whether the keys of `_counted` hold checksums

    @property
    def known_until(self) -> int:
        """The time up to which the log alone shows what happened."""
        return max(self.reached, self.latest or NONE)

    @property
    def has_many(self) -> bool:
        """Whether the lines name their streams, and the user is told of incidents."""
        return isinstance(self.adapter, MonitorAdapter) and self.adapter.by is not None

    @property
    def events(self) -> int:
        waiting = (
            0 if self.adapter.over else events_in(self.counts, self.streams) - self.ties_counted
        )
        return self.adapter.events + waiting

    def record_stop(self, stopped: int, now: int, killed: bool, *, anew: bool = True) -> None:
        """Record a stop from `stopped` to `now`. A feed that begins `anew` may replay the log."""
        self.stops = with_stop(
            self.stops, Stop(max(self.watched, self.known_until), stopped, now, killed)
        )
        if anew:
            checksums = [checksum for checksum in self.checksums if checksum[0] >= self.reached]
            self._by_checksum = len(checksums) == self.counts.sum()
            self._counted = Counter(checksums if self._by_checksum else ())
            for time, count in zip(self.times.tolist(), self.counts.tolist(), strict=True):
                self._counted[time, 0] += 0 if self._by_checksum else count
            self._counted = +self._counted

    def take(self, entries: Entries) -> dict[int, str]:
        """Count the new entries. Return why others were skipped, by line number."""
        times = entries.times
        if self.adapter.over or not len(times):
            return {}
        self.first = int(times[0]) if self.first is None else self.first
        latest = np.maximum.accumulate(np.append(self.latest or NONE + self.lag, times))
        in_order = times >= latest[:-1] - self.lag
        if self.start_may_move and times[in_order].min(initial=self.reached) < self.reached:
            assert isinstance(self.adapter, RuleAdapter)
            self.reached, self.stops = int(times[in_order].min()), []
            self.adapter = RuleAdapter.begun(self.adapter.rule, self.reached)
        in_order &= times >= self.reached
        replayed = self._resume(times) if self.stops else 0
        counted = in_order
        if isinstance(self.adapter, RuleAdapter):
            counted = in_order & ~self.adapter.closed(times)
        new = counted & entries.events
        self._drop_duplicates(entries, new)
        self._buffer(entries, new)
        self._head = max(self._head, int(times.max()))
        if in_order.any():
            self.latest, self.watched = int(latest[-1]), NONE
        late = replayed + np.flatnonzero((entries.events & ~counted)[replayed:])
        skipped = {int(entries.lines[i]): self._cause(int(times[i])) for i in late.tolist()}
        self._settle(self.known_until - self.lag)
        return skipped

    def silence(self, now: int) -> None:
        """Test the silence up to `now`, when the feed has caught up and has nothing to read."""
        since, until = max(self.watched, self.reached), now - self.lag
        until = max(until, self.known_until) if self.adapter.detects_rise else until
        resumed = self.stops[-1].resumed if self.stops else NONE
        if self.adapter.over or until < max(since, resumed):
            return
        self.watched = until
        if self.adapter.is_due(since, until):
            if isinstance(self.adapter, MonitorAdapter) and until - _GRACE >= resumed:
                self._settle(until - _GRACE)
            self._try(until)

    def finish(self) -> None:
        """Test the waiting events, since the input has ended and no late line can come."""
        self._try(self.known_until)

    def view(self) -> Adapter:
        """Return the adapter as it would be after all the waiting events."""
        return self._advanced(self.known_until, "right")

    def _try(self, until: int) -> None:
        """Advance a copy of the adapter to `until`, and keep it only if an alarm rings or ends."""
        is_rule = isinstance(self.adapter, RuleAdapter)
        trial = self._advanced(until, "right" if is_rule else "left")
        if trial.over or trial.transitions:
            self._commit(trial, until)

    def _settle(self, until: int) -> None:
        # A gap is crossed in one step, so that rounding does not depend on where a batch ended.
        until = min((first for first, last in self.missing if first < until < last), default=until)
        if until > self.reached:
            self._commit(self._advanced(until, "left"), until)

    def _advanced(self, until: int, side: str) -> Adapter:
        size = int(np.searchsorted(self.times, until + 1 if side == "right" else until))
        counts = self.counts[:size].copy()
        counts[:1] -= self.ties_counted
        missing = self.missing
        if until > self.known_until and self.stops:
            missing = missing + self._unwatched(until, self._head >= self.known_until)
        streams = None if self.streams is None else self.streams[:size]
        return self.adapter.advanced(self.times[:size], counts, until, missing, streams)

    def _commit(self, adapter: Adapter, until: int) -> None:
        if until > self.known_until and self.stops:
            self.missing += self._unwatched(until, self._head >= self.known_until)
            self.stops = []
        waiting = self.times >= until
        self.times, self.counts = self.times[waiting], self.counts[waiting]
        self.streams = None if self.streams is None else self.streams[waiting]
        if until != self.reached:
            self.ties_counted = 0
        self.adapter, self.reached, self.start_may_move = adapter, until, False
        self.missing = [(max(first, until), last) for first, last in self.missing if last > until]
        self.transitions += adapter.transitions
        self.new_incidents += adapter.new_incidents
        self.ended += adapter.ended
        self.warnings += adapter.warnings
        self.notes += adapter.notes

    def _unwatched(self, end: int, replayed: bool) -> list[tuple[int, int]]:
        spans = unwatched(self.stops, end, replayed, self.view())
        return [
            (max(first, self.known_until), last) for first, last in spans if last > self.known_until
        ]

    def _resume(self, times: Ticks) -> int:
        """Close the gap at the first entry beyond it, and return the number of earlier entries."""
        beyond = times > self.known_until
        if not beyond.any():
            return len(times)
        size = int(beyond.argmax())
        head = times[:size].max(initial=self._head)
        replayed = head > NONE and head >= (self.latest or NONE)
        self.missing += self._unwatched(int(times[size]), bool(replayed))
        self.stops = []
        return size

    def _drop_duplicates(self, entries: Entries, new: NDArray[np.bool_]) -> None:
        """Clear `new` for the events that were already counted before a restart."""
        if not self._counted:
            return
        last = max(self._counted)[0]
        for i in np.flatnonzero(new & (entries.times <= last)).tolist():
            key = int(entries.times[i]), _checksum(entries.texts[i]) if self._by_checksum else 0
            if self._counted[key] > 0:
                self._counted[key] -= 1
                new[i] = False
        self._counted = +self._counted if last >= self.reached else Counter()

    def _buffer(self, entries: Entries, new: NDArray[np.bool_]) -> None:
        """Add the `new` events to the buffer, merging those of the same time and stream."""
        rows = np.flatnonzero(new)
        self.checksums.extend(
            (int(entries.times[i]), _checksum(entries.texts[i]))
            for i in rows[-MOST_CHECKSUMS:].tolist()
        )
        times, codes = np.append(self.times, entries.times[rows]), np.zeros(1, np.int64)
        if self.streams is not None and entries.streams is not None:
            names = [*self.streams, *(entries.streams[i] for i in rows.tolist())]
            numbers = {name: i for i, name in enumerate(sorted(set(names)))}
            codes = np.fromiter(map(numbers.__getitem__, names), np.int64, len(names))
        pairs = np.unique(times, return_inverse=True)[1] * (codes.max(initial=0) + 1) + codes
        _, firsts, which = np.unique(pairs, return_index=True, return_inverse=True)
        weights = np.append(self.counts, np.ones(len(rows)))
        self.times, self.counts = times[firsts], np.bincount(which, weights).astype(np.int64)
        if self.streams is not None and entries.streams is not None:
            self.streams = np.array(names, object)[firsts]

    def _cause(self, time: int) -> str:
        early = isinstance(self.adapter, RuleAdapter) and time < self.adapter.start
        cause = "before the start" if early else "out of order by more than --lag"
        if isinstance(self.adapter, RuleAdapter) and self.adapter.closed(np.array([time]))[0]:
            cause = "where the rule's exposure is 0, and no event can come"
        return f"{moment(time).isoformat()} is {cause}"


def _checksum(line: str) -> int:
    return zlib.crc32(line.encode(errors="replace"))
