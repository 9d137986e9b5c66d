"""Each entry of a log counted once and in order of time, across restarts. Times are ticks."""

import zlib
from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .._base._calendar import MINUTE, Ticks
from .._monitor._report import Alarm, Incident
from .._reading._live._entries import Entries
from .._reading._live._instants import NONE
from ._adapters import Adapter, MonitorAdapter, Names, RuleAdapter, moment
from ._gaps import Stop, unwatched, with_stop

MARKS = 100  # lines that are remembered by their checksum
_GRACE = MINUTE  # for which a late line can still reopen a bin that the wall clock closed


def _nothing() -> Ticks:
    return np.empty(0, np.int64)


@dataclass
class Ledger:
    """`adapter` has taken in all that lies before `reached`. Later events wait in `times`.

    They wait for as long as a line may be late, which is `lag`, and are then passed on in order.
    """

    adapter: Adapter
    lag: int
    reached: int
    movable: bool = False  # whether an earlier entry moves the start of a rule
    latest: int | None = None  # entry
    watched: int = NONE  # how far the wall clock has shown a silence
    times: Ticks = field(default_factory=_nothing)
    counts: Ticks = field(default_factory=_nothing)
    held: int = 0  # events at `reached` that wait, but that the adapter has too
    marks: deque[tuple[int, int]] = field(default_factory=lambda: deque(maxlen=MARKS))
    first: int | None = None  # the time of the log's first entry
    stops: list[Stop] = field(default_factory=list)  # since the latest entry
    blind: list[tuple[int, int]] = field(default_factory=list)
    streams: Names | None = None  # of the events that wait, if the adapter has many

    def __post_init__(self) -> None:
        self.news: list[Alarm | Incident] = []
        self.rung: list[Incident] = []
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self._head = NONE  # the latest time that this feed has shown
        self._counted: Counter[tuple[int, int]] = Counter()  # what a replay may bring again
        self._marked = False  # whether its keys hold checksums

    @property
    def known(self) -> int:
        """The time up to which the log itself tells what happened."""
        return max(self.reached, self.latest or NONE)

    @property
    def has_many(self) -> bool:
        """Whether the lines name their streams, and the user is told of incidents."""
        return self.streams is not None

    @property
    def events(self) -> int:
        waiting = 0 if self.adapter.over else int(self.counts.sum()) - self.held
        return self.adapter.events + waiting

    def come_back(self, left: int, now: int, killed: bool, *, anew: bool = True) -> None:
        """Nobody watched from `left` until `now`. A feed that begins `anew` may replay the log."""
        self.stops = with_stop(self.stops, Stop(max(self.watched, self.known), left, now, killed))
        if anew:
            marks = [mark for mark in self.marks if mark[0] >= self.reached]
            self._marked = len(marks) == self.counts.sum()
            self._counted = Counter(marks if self._marked else ())
            for time, count in zip(self.times.tolist(), self.counts.tolist(), strict=True):
                self._counted[time, 0] += 0 if self._marked else count
            self._counted = +self._counted

    def take(self, entries: Entries) -> dict[int, str]:
        """Count what is new. Returns why some lines were not counted, by their number."""
        times = entries.times
        if self.adapter.over or not len(times):
            return {}
        self.first = int(times[0]) if self.first is None else self.first
        latest = np.maximum.accumulate(np.append(self.latest or NONE + self.lag, times))
        sound = times >= latest[:-1] - self.lag
        if self.movable and times[sound].min(initial=self.reached) < self.reached:
            assert isinstance(self.adapter, RuleAdapter)
            self.reached, self.stops = int(times[sound].min()), []
            self.adapter = RuleAdapter.begun(self.adapter.rule, self.reached)
        sound &= times >= self.reached
        replay = self._resume(times) if self.stops else 0
        new = sound & entries.events
        self._pass_over(entries, new)
        self._wait(entries, new)
        self._head = max(self._head, int(times.max()))
        if sound.any():
            self.latest, self.watched = int(latest[-1]), NONE
        late = replay + np.flatnonzero((entries.events & ~sound)[replay:])
        skipped = {int(entries.lines[i]): self._cause(int(times[i])) for i in late.tolist()}
        self._settle(self.known - self.lag)
        return skipped

    def silence(self, now: int) -> None:
        """The feed has caught up, and nothing is waiting to be read at `now`."""
        since, sure = max(self.watched, self.reached), now - self.lag
        sure = max(sure, self.known) if self.adapter.hasty else sure
        back = self.stops[-1].back if self.stops else NONE
        if self.adapter.over or sure < max(since, back):
            return
        self.watched = sure
        if self.adapter.is_due(since, sure):
            if isinstance(self.adapter, MonitorAdapter) and sure - _GRACE >= back:
                self._settle(sure - _GRACE)
            self._try(sure)

    def finish(self) -> None:
        """The input has ended, so no late line is to come."""
        self._try(self.known)

    def view(self) -> Adapter:
        """The adapter with every event that has come."""
        return self._advanced(self.known, "right")

    def _try(self, until: int) -> None:
        final = isinstance(self.adapter, RuleAdapter)
        trial = self._advanced(until, "right" if final else "left")
        if trial.over or trial.news:
            self._keep(trial, until)

    def _settle(self, until: int) -> None:
        # A gap is crossed in one step, so that no bit depends on where a batch ended.
        until = min((first for first, last in self.blind if first < until < last), default=until)
        if until > self.reached:
            self._keep(self._advanced(until, "left"), until)

    def _advanced(self, until: int, side: str) -> Adapter:
        size = int(np.searchsorted(self.times, until + (side == "right")))
        counts = self.counts[:size].copy()
        counts[:1] -= self.held
        blind = self.blind
        if until > self.known and self.stops:
            blind = blind + self._unwatched(until, self._head >= self.known)
        streams = None if self.streams is None else self.streams[:size]
        return self.adapter.advanced(self.times[:size], counts, until, blind, streams)

    def _keep(self, adapter: Adapter, until: int) -> None:
        if until > self.known and self.stops:
            self.blind += self._unwatched(until, self._head >= self.known)
            self.stops = []
        waiting = self.times >= until
        self.times, self.counts = self.times[waiting], self.counts[waiting]
        self.streams = None if self.streams is None else self.streams[waiting]
        self.held *= until == self.reached
        self.adapter, self.reached, self.movable = adapter, until, False
        self.blind = [(max(first, until), last) for first, last in self.blind if last > until]
        self.news += adapter.news
        self.rung += adapter.rung
        self.warnings += adapter.warnings
        self.notes += adapter.notes

    def _unwatched(self, end: int, replayed: bool) -> list[tuple[int, int]]:
        spans = unwatched(self.stops, end, replayed, self.view())
        return [(max(first, self.known), last) for first, last in spans if last > self.known]

    def _resume(self, times: Ticks) -> int:
        """Close the gap at the first entry beyond it. Returns how many entries came before."""
        beyond = times > self.known
        if not beyond.any():
            return len(times)
        size = int(beyond.argmax())
        head = times[:size].max(initial=self._head)
        replayed = head > NONE and head >= (self.latest or NONE)
        self.blind += self._unwatched(int(times[size]), bool(replayed))
        self.stops = []
        return size

    def _pass_over(self, entries: Entries, new: NDArray[np.bool_]) -> None:
        """Unmark the events that were counted before a restart."""
        if not self._counted:
            return
        last = max(self._counted)[0]
        for i in np.flatnonzero(new & (entries.times <= last)).tolist():
            key = int(entries.times[i]), _checksum(entries.texts[i]) if self._marked else 0
            if self._counted[key] > 0:
                self._counted[key] -= 1
                new[i] = False
        self._counted = +self._counted if last >= self.reached else Counter()

    def _wait(self, entries: Entries, new: NDArray[np.bool_]) -> None:
        rows = np.flatnonzero(new)
        self.marks.extend(
            (int(entries.times[i]), _checksum(entries.texts[i])) for i in rows[-MARKS:].tolist()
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
        return f"{moment(time).isoformat()} is {cause}"


def _checksum(line: str) -> int:
    return zlib.crc32(line.encode(errors="replace"))
