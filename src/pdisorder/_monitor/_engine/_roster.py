"""Which streams are watched: keys earn a monitor, stop reporting, and are retired.

A key is a name that the data give to a stream, such as a host's in a log. A new key is one that had
no history to be fitted to, so it waits until it has had enough events for a monitor.

Each decision rests on the rows up to its bin alone, so it is the same however the rows are split
among calls, and if they are given twice.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base import _checks
from ..._base._types import Array, Record
from ..._reading._schema._frequency import MAX_STREAMS
from .._constants import GRACE
from .._multistream._panel import Members
from .._multistream._sums import TOTAL
from .._statespace._result import ENOUGH_EVENTS
from ._table import Block, Mask, Table

NEVER = 2**60  # a bin that does not come, though sums with it still fit in 64 bits
# A new key earns a monitor with ENOUGH_EVENTS within this many bins. No key is retired sooner.
TRIAL_BINS = 64
# A key is retired once it has been away this many times as long as it was there. A stream that is
# busy for eight hours a day then outlasts its first night.
_PATIENCE = 4
_MOST_WAITING = 100_000  # keys, beyond which those that were seen longest ago are forgotten

NOBODY = np.empty(0, np.intp)  # the members of a group whose streams have all gone
STREAM = np.dtype(
    [
        (name, "<i8")
        for name in (
            "since",  # the bin of a new key's first event, or -NEVER for a stream with a history
            "entered",  # the bin in which it earned its monitor
            "retired",  # the first bin in which it is watched no longer, or NEVER
            "last_row",  # the latest bin for which it had a row, or -1
            "idle",  # the later bins in which other streams had rows
            "last_known",  # the latest bin whose count is known, or was said to be missing
            "gap",  # the later bins for which it has no count
            "longest_delay",  # the longest gap whose counts came after all
        )
    ]
)


def stream_entries(count: int, **values: Any) -> NDArray[Any]:
    """Return entries for streams that have a history and no rows yet, but for these `values`."""
    entries = np.array([(-NEVER, 0, NEVER, -1, 0, -1, 0, 0)] * count, STREAM)
    for name, value in values.items():
        entries[name] = value
    return entries


def has_history(entries: Any) -> Any:
    """Return whether each of these streams came with a history, and not as a new key."""
    return entries["since"] < 0


class Limits(NamedTuple):
    """The bounds within which one table changes a roster."""

    longest_idle: int  # the number of bins after which any stream that has no rows is retired
    most_keys: int  # the number of new keys that may have a monitor at one time
    oldest: int  # the first bin whose counts can still be revised


class Life(NamedTuple):
    """The bins in which a retired stream was watched, as in the fields of `STREAM`."""

    since: int
    entered: int
    retired: int


@dataclass
class Feed:
    """A table, rearranged so that it has a column for each stream of the roster."""

    block: Block
    zeroed: Mask | None = None  # the counts that are zero because their stream has stopped
    earlier: dict[int, Array] = field(default_factory=dict)  # counts from just before the table
    undecided: dict[int, int] = field(default_factory=dict)  # the first bin of a gap that is short
    stopped: list[str] = field(
        default_factory=list
    )  # streams that this table shows to have stopped
    refused: list[str] = field(default_factory=list)  # keys for which there is no room
    old: set[str] = field(default_factory=set)  # keys whose rows belong to an earlier life


@dataclass(frozen=True)
class Roster:
    """The streams in the order of the panel's columns, and the keys that wait for a monitor.

    A retired stream keeps its column for as long as an incident refers to it. Its life is
    remembered for as long as its counts can be revised, since a scan's file may still hold its
    rows, and these must be told from rows that come late.
    """

    names: list[str] = field(default_factory=list)
    places: dict[str, int] = field(default_factory=dict)  # of the streams that are not retired
    groups: list[tuple[str, ...]] = field(default_factory=list)
    entries: NDArray[Any] = field(default_factory=lambda: stream_entries(0))
    waiting: dict[str, dict[int, float]] = field(default_factory=dict)  # recent counts, by bin
    members: dict[str, Members] = field(default_factory=dict)  # of each group, and of the total
    lives: dict[str, tuple[Life, ...]] = field(default_factory=dict)  # of the retired streams
    forgotten: int = 0  # the lives that ended up to this bin are no longer remembered

    @classmethod
    def of(
        cls,
        names: list[str],
        groups: list[tuple[str, ...]],
        entries: NDArray[Any],
        waiting: dict[str, dict[int, float]],
    ) -> Roster:
        active = np.flatnonzero(entries["retired"] == NEVER).tolist()
        members = {TOTAL: list(range(len(names)))}
        for i, own in enumerate(groups):
            for group in own:
                members.setdefault(group, []).append(i)
        arrays = {group: np.array(streams, np.intp) for group, streams in members.items()}
        return cls(names, {names[i]: i for i in active}, groups, entries, waiting, arrays)

    def active_at(self, index: int) -> Mask:
        return np.asarray((self.entries["entered"] <= index) & (index < self.entries["retired"]))

    def sums_at(self, index: int) -> list[str]:
        """Return the groups that have several streams in this bin. No two have the same ones."""
        active, distinct = self.active_at(index), dict[tuple[int, ...], str]()
        for name, members in self.members.items():
            distinct.setdefault(tuple(members[active[members]].tolist()), name)
        return [name for members, name in distinct.items() if len(members) > 1]

    def select(self, columns: list[int]) -> Roster:
        names, groups = [self.names[i] for i in columns], [self.groups[i] for i in columns]
        roster = self.of(names, groups, self.entries[columns], self.waiting)
        return replace(roster, lives=self.lives, forgotten=self.forgotten)

    def without_backfilled(
        self, table: Table, first: int, limits: Limits
    ) -> tuple[Roster, list[int]]:
        """Find the keys that earn a monitor sooner with this table's rows than they did before.

        Return the roster without the lives that these keys began too late, and the columns to keep.
        """
        columns = {name: i for i, name in enumerate(table.names)}
        oldest = max(limits.oldest, self.forgotten)
        spans = self.spans(self.entries[self.entries["retired"] == NEVER])
        sinces, late = self.entries["since"].tolist(), dict[str, int]()
        for name, since in zip(self.names, sinces, strict=True):
            if since <= max(first, oldest) or name not in columns:
                continue
            events = _events(table.block.counts[:, columns[name]], first)
            for life in self.lives.get(name, ()):
                if life.since < since:
                    events = {k: x for k, x in events.items() if not _is_within(k, life)}
            entered, earlier = next(_trials(events, oldest, first, {}), (NEVER, NEVER))
            if earlier < since and _room(spans, entered, limits.most_keys) > 0:
                late[name] = min(since, late.get(name, NEVER))
        lives, kept = dict(self.lives), []
        for i, (name, since) in enumerate(zip(self.names, sinces, strict=True)):
            if since < late.get(name, NEVER):
                kept.append(i)
            elif name in lives:
                lives[name] = tuple(x for x in lives[name] if x.since != since)
        return replace(self, lives=lives), kept

    def spans(self, entries: NDArray[Any]) -> NDArray[np.int64]:
        """Return a row with the fields of `Life` for each remembered life and each entry."""
        past = np.array([x for own in self.lives.values() for x in own], np.int64).reshape(-1, 3)
        return np.concatenate([past, _spans(entries)])

    def without_gaps(self, stop: int) -> Roster:
        """Return the roster at the bin `stop`, with any short gap taken as missing for good."""
        entries = self.entries.copy()
        entries["last_row"] = np.minimum(entries["last_row"], stop - 1)
        entries["last_known"], entries["gap"] = stop - 1, 0
        return replace(self, entries=entries)

    def after(
        self, table: Table, first: int, index: int, fitted: Mapping[str, int], limits: Limits
    ) -> tuple[Roster, Feed]:
        """Return the roster after a table that begins with the bin `first`, and the table's counts.

        The roster has seen the bins before `index`. The streams in `fitted` have a history in the
        table and need not earn their monitors.
        """
        stop = first + len(table.block.counts)
        usual = table.absent is None and table.silent_from is None and stop > first
        if usual and table.names == self.names and len(self.places) == len(self.names):
            entries = self.entries.copy()
            if entries["gap"].any():
                _note_delays(entries, np.isfinite(table.block.counts), first)
            entries["last_row"] = entries["last_known"] = stop - 1
            entries["idle"] = entries["gap"] = 0
            waiting = _recent(self.waiting, stop)
            return replace(self, entries=entries, waiting=waiting), Feed(table.block)
        return _Changes(self, table, first, index, limits).result(fitted)

    def record(self) -> Record:
        return {
            "names": self.names,
            "groups": self.groups,
            **{name: self.entries[name].tolist() for name in STREAM.names or ()},
            "waiting": [[name, list(counts.items())] for name, counts in self.waiting.items()],
            "lives": [[name, *life] for name, own in self.lives.items() for life in own],
            "forgotten": self.forgotten,
        }

    @classmethod
    def from_record(cls, record: Record) -> Roster:
        names = list(map(str, record["names"]))
        groups = [tuple(map(str, own)) for _, own in zip(names, record["groups"], strict=True)]
        entries = stream_entries(len(names), **{x: record[x] for x in STREAM.names or ()})
        waiting = {
            str(name): {int(index): _checks.nonnegative("waiting", x) for index, x in counts}
            for name, counts in record["waiting"]
        }
        lives: dict[str, tuple[Life, ...]] = {}
        for name, *bins in record["lives"]:
            life = Life(*(_checks.integer("lives", x, least=-NEVER, most=NEVER) for x in bins))
            lives[str(name)] = *lives.get(str(name), ()), life
        forgotten = _checks.integer("forgotten", record["forgotten"], least=0, most=NEVER)
        return replace(cls.of(names, groups, entries, waiting), lives=lives, forgotten=forgotten)


class _Changes:
    """The changes that one table makes to a roster. `sources` holds each stream's table column."""

    def __init__(self, old: Roster, table: Table, first: int, index: int, limits: Limits) -> None:
        self._old, self._table, self._first, self._index = old, table, first, index
        self._limits, self._oldest = limits, max(limits.oldest, old.forgotten)
        self._bins = np.arange(first, first + len(table.block.counts))[:, None]
        self._columns = {name: i for i, name in enumerate(table.names)}
        self._names, self._entries = old.names.copy(), old.entries.copy()
        self._sources = [self._columns.get(name, -1) for name in old.names]
        # The last column stands for any stream that the table does not name.
        self._absent = np.ones((len(self._bins), len(table.names) + 1), bool)
        self._absent[:, :-1] = False if table.absent is None else table.absent
        self._observed = np.isfinite(table.block.counts)
        self._heard = (self._observed & ~self._absent[:, :-1]).any(axis=1, keepdims=True)
        self._waiting = dict(old.waiting)

    def result(self, fitted: Mapping[str, int]) -> tuple[Roster, Feed]:
        old, table = self._old, self._table
        unknown = [name for name in table.names if name not in old.places]
        with_history = [name for name in unknown if name in fitted]
        self._add(with_history, stream_entries(len(with_history)))
        candidates = {name: -NEVER for name in unknown if name not in fitted}
        candidates |= self._retire(np.flatnonzero(self._entries["retired"] == NEVER))
        refused = self._admit(candidates)
        dealt_with = self._choose_columns()
        groups = old.groups + list(map(table.groups_of, self._names[len(old.names) :]))
        feed = self._feed()
        feed.refused, feed.old = refused, dealt_with
        waiting = _recent(self._waiting, self._first + len(self._bins))
        if self._names == old.names and (self._entries["retired"] == old.entries["retired"]).all():
            return replace(old, entries=self._entries, waiting=waiting), feed
        roster = Roster.of(self._names, groups, self._entries, waiting)
        return replace(roster, lives=self._lives(), forgotten=self._oldest), feed

    def _lives(self) -> dict[str, tuple[Life, ...]]:
        """Return the lives to remember, with those that the table has ended."""
        lives, ended = dict(self._old.lives), self._entries["retired"] < NEVER
        ended[: len(self._old.names)] &= self._old.entries["retired"] == NEVER
        for i, span in zip(np.flatnonzero(ended), _spans(self._entries[ended]), strict=True):
            lives[self._names[i]] = *lives.get(self._names[i], ()), Life(*span.tolist())
        recent = {k: tuple(x for x in own if x.retired > self._oldest) for k, own in lives.items()}
        return {name: own for name, own in recent.items() if own}

    def _is_remembered(self, name: str, since: int) -> bool:
        """Whether a life that begins in this bin is one that an earlier table has ended."""
        return any(_is_within(since, life) for life in self._old.lives.get(name, ()))

    def _add(self, names: list[str], entries: NDArray[Any]) -> NDArray[np.intp]:
        self._names += names
        self._sources += [self._columns[name] for name in names]
        self._entries = np.concatenate([self._entries, entries])
        return np.arange(len(self._names) - len(names), len(self._names))

    def _carried(self, counter: NDArray[Any], last: NDArray[Any]) -> NDArray[Any]:
        """Return the part of a count of bins since `last` that lies before the table."""
        if self._first >= self._index:
            return counter
        return np.asarray(np.clip(self._first - last - 1, 0, counter))

    def _retire(self, streams: NDArray[np.intp]) -> dict[str, int]:
        """Follow these streams through the table. Return when each one that it ends is retired."""
        if not len(self._bins):
            return {}
        absent = self._absent[:, np.array(self._sources, np.intp)[streams]]
        whole = ~absent.any(axis=0)
        self._entries["last_row"][streams[whole]] = self._bins[-1]
        self._entries["idle"][streams[whole]] = 0
        streams, absent = streams[~whole], absent[:, ~whole]
        entries = self._entries[streams]
        begun = self._bins >= entries["entered"]
        rows = ~absent & begun
        latest = np.maximum.accumulate(np.where(rows, self._bins, -1))
        last_row = np.where(latest < 0, entries["last_row"], latest)
        carried = self._carried(entries["idle"], entries["last_row"])
        idle = _run_lengths(absent & begun & self._heard, rows, carried)
        lived = last_row + 1 - entries["since"]
        over = idle >= np.clip(_PATIENCE * lived, TRIAL_BINS, self._limits.longest_idle)
        # Old rows that are given again cannot retire a stream whose monitor has gone on since.
        over &= (self._bins >= self._index) | (streams >= len(self._old.names))
        ended = np.flatnonzero(over.any(axis=0))
        entries["last_row"], entries["idle"] = last_row[-1], idle[-1]
        entries["retired"][ended] = self._first + over[:, ended].argmax(axis=0) + 1
        self._entries[streams] = entries
        return {self._names[streams[i]]: int(entries["retired"][i]) for i in ended.tolist()}

    def _admit(self, candidates: dict[str, int]) -> list[str]:
        """Add the keys that earn a monitor from the bins on that `candidates` gives for them.

        They are taken in the order of time, since each needs room in the bin in which it enters.
        Return those that found none. Such a key waits again, as does one that is retired.
        """
        queue: list[tuple[int, str, int]] = []
        trials: dict[str, Iterator[tuple[int, int]]] = {}
        refused: dict[str, None] = {}

        def wait(name: str) -> None:
            if earned := next(trials[name], None):
                heapq.heappush(queue, (earned[0], name, earned[1]))

        def begin(keys: dict[str, int]) -> None:
            for name, after in keys.items():
                if name in self._columns:
                    trials[name] = self._trials_of(name, after)
                    wait(name)

        begin(candidates)
        if not queue:
            return []
        is_current = np.ones(len(self._entries), bool)
        is_current[: len(self._old.names)] = self._old.entries["retired"] == NEVER
        spans = self._old.spans(self._entries[is_current])
        while queue:
            entered, names, sinces, are_new = queue[0][0], [], [], []
            room = _room(spans, entered, self._limits.most_keys)
            while queue and queue[0][0] == entered:
                _, name, since = heapq.heappop(queue)
                is_new = not self._is_remembered(name, since)
                if is_new and room <= 0:
                    refused[name] = None
                    wait(name)
                    continue
                room -= is_new
                names.append(name)
                sinces.append(since)
                are_new.append(is_new)
            if names:
                added = self._add(names, stream_entries(len(names), since=sinces, entered=entered))
                begin(self._retire(added))
                spans = np.concatenate([spans, _spans(self._entries[added[are_new]])])
        return list(refused)

    def _trials_of(self, name: str, after: int) -> Iterator[tuple[int, int]]:
        """Yield a key's `_trials` from the bin `after` on. If they run out, the key waits."""
        events = {k: x for k, x in self._waiting.pop(name, {}).items() if k < self._first}
        events |= _events(self._table.block.counts[:, self._columns[name]], self._first)
        window: dict[int, float] = {}
        yield from _trials(events, after, self._first, window)
        if window:
            self._waiting[name] = window

    def _choose_columns(self) -> set[str]:
        """Drop the new streams whose lives need no judging, and return their names."""
        entries, known = self._entries, len(self._old.names)
        if len(entries) and (entries["retired"] < NEVER).all():
            entries["retired"][entries["retired"].argmax()] = NEVER  # one stream always stays
        kept, dropped = list(range(known)), set()
        for i in range(known, len(entries)):
            name, since, retired = self._names[i], entries["since"][i], entries["retired"][i]
            is_judged = retired <= self._index and self._is_remembered(name, since)
            if is_judged or retired <= self._oldest:
                dropped.add(name)
            else:
                kept.append(i)
        if dropped:
            self._names = [self._names[i] for i in kept]
            self._sources = [self._sources[i] for i in kept]
            self._entries = entries[kept]
        return dropped

    def _feed(self) -> Feed:
        """Return the table's counts for each stream, with zeros where it has been silent."""
        table, entries = self._table, self._entries
        sources = np.array(self._sources, np.intp)
        feed = Feed(table.block.select(sources))
        counts, zeroed = feed.block.counts, np.zeros(feed.block.counts.shape, bool)
        if table.absence == "zero":
            zeroed |= self._observed.any(axis=1, keepdims=True) & (sources < 0)
        if table.silent_from is not None:
            zeroed[table.silent_from :] = (sources >= 0) | (table.absence != "missing")
        for i in np.flatnonzero(~has_history(entries[len(self._old.names) :])).tolist():
            self._begin_with_zeros(len(self._old.names) + i, feed)
        counts[self._bins < entries["since"]] = np.nan
        _note_delays(entries, np.isfinite(counts), self._first)

        if len(self._bins):
            absent = self._absent[:, sources] & np.isnan(counts) & ~zeroed
            whole = ~absent.any(axis=0)
            entries["last_known"][whole], entries["gap"][whole] = self._bins[-1], 0
            if table.absence != "missing":
                streams = np.flatnonzero(~whole)
                zeroed[:, streams] |= self._lasting_gaps(streams, absent[:, streams], feed)
        counts[zeroed], feed.zeroed = 0, zeroed
        short = (entries["gap"] > 0) & (entries["gap"] <= _grace(entries))
        for i in np.flatnonzero(short & (entries["retired"] == NEVER)).tolist():
            feed.undecided[i] = int(entries["last_known"][i]) + 1
        return feed

    def _lasting_gaps(self, streams: NDArray[np.intp], absent: Mask, feed: Feed) -> Mask:
        """Return which `absent` cells of these streams lie in a gap that outlasts the grace."""
        entries, bins = self._entries[streams], self._bins
        watched = (bins >= entries["since"]) & (bins < entries["retired"])
        known = ~absent & watched
        latest = np.maximum.accumulate(np.where(known, bins, -1))
        unknown = absent & watched & ((latest >= 0) | (entries["last_known"] >= 0))
        if self._table.absent is not None:
            unknown &= self._heard  # a bin that has no rows at all says nothing of any stream
        carried, grace = self._carried(entries["gap"], entries["last_known"]), _grace(entries)
        so_far = _run_lengths(unknown, known, carried)
        to_come = _run_lengths(unknown[::-1], known[::-1], np.zeros_like(carried))[::-1]
        lasting = unknown & (so_far + to_come - 1 > grace)
        if self._table.writes_zeros:
            lasting &= ~np.logical_or.accumulate(known[::-1])[::-1]

        # A gap that began before the table is zero from its start, unless it was so already.
        continued = lasting & (latest < 0) & (carried > 0)
        for i in np.flatnonzero(continued.any(axis=0) & (carried <= grace)).tolist():
            feed.earlier[int(streams[i])] = np.zeros(self._first - entries["last_known"][i] - 1)
        stopped = (lasting & ~(continued & (carried > grace))).any(axis=0)
        feed.stopped = list(dict.fromkeys(self._names[i] for i in streams[stopped].tolist()))
        entries["last_known"] = np.where(latest[-1] < 0, entries["last_known"], latest[-1])
        entries["gap"] = so_far[-1]
        self._entries[streams] = entries
        return np.asarray(lasting)

    def _begin_with_zeros(self, stream: int, feed: Feed) -> None:
        """Give a new key its counts from the time when it waited, with zeros between them."""
        since, entered = (int(self._entries[name][stream]) for name in ("since", "entered"))
        rows = slice(max(since - self._first, 0), entered - self._first)
        feed.block.counts[rows, stream] = np.nan_to_num(feed.block.counts[rows, stream])
        waited = self._old.waiting.get(self._names[stream], {})
        feed.earlier[stream] = np.array([waited.get(k, 0.0) for k in range(since, self._first)])


def _events(counts: Array, first: int) -> dict[int, float]:
    """Return the positive counts by their bins, for counts that begin with the bin `first`."""
    rows = np.flatnonzero(counts > 0)
    return dict(zip((first + rows).tolist(), counts[rows].tolist(), strict=True))


def _trials(
    events: dict[int, float], after: int, first: int, window: dict[int, float]
) -> Iterator[tuple[int, int]]:
    """Yield each bin from `first` on in which a key earns a monitor, and that of its first event.

    Only the events from the bin `after` on count, and each counts towards one monitor. The `window`
    is left with those that may count towards the next.
    """
    for index, count in events.items():
        if index >= after:
            for expired in [k for k in window if k <= index - TRIAL_BINS]:
                del window[expired]
            window[index] = count
            if index >= first and sum(window.values()) >= ENOUGH_EVENTS:
                yield index, min(window)
                window.clear()


def _is_within(index: int, life: Life) -> bool:
    return life.since <= index < life.retired


def _spans(entries: NDArray[Any]) -> NDArray[np.int64]:
    return np.column_stack([entries[name] for name in Life._fields])


def _room(spans: NDArray[np.int64], index: int, most_keys: int) -> int:
    """Return how many more keys can get a monitor in this bin, beside the streams in `spans`."""
    since, entered, retired = spans.T
    active = (entered <= index) & (index < retired)
    return int(min(MAX_STREAMS - active.sum(), most_keys - (active & (since >= 0)).sum()))


def _run_lengths(counted: Mask, resets: Mask, carried: NDArray[Any]) -> NDArray[Any]:
    """Count the `counted` rows of each column since its latest reset, or else from `carried` on."""
    totals = counted.cumsum(axis=0, dtype=np.int32) + carried.astype(np.int32)
    return np.asarray(totals - np.maximum.accumulate(np.where(resets, totals, 0)))


def _grace(entries: NDArray[Any]) -> NDArray[Any]:
    """Return the longest gap that is no stop. A stream that was late gets as long again."""
    return np.asarray(np.maximum(GRACE, entries["longest_delay"] + 1))


def _note_delays(entries: NDArray[Any], observed: Mask, first: int) -> None:
    """A stream that has a count for the first bin of its gap was late, and had not stopped."""
    rows = entries["last_known"] + 1 - first
    late = np.flatnonzero((entries["gap"] > 0) & (rows >= 0) & (rows < len(observed)))
    late = late[observed[rows[late], late]]
    entries["longest_delay"][late] = np.maximum(entries["longest_delay"], entries["gap"])[late]


def _recent(waiting: dict[str, dict[int, float]], stop: int) -> dict[str, dict[int, float]]:
    """Forget the keys whose events can no longer count towards a monitor."""
    kept = [item for item in waiting.items() if next(reversed(item[1])) > stop - TRIAL_BINS]
    return dict(kept[-_MOST_WAITING:])
