"""Which streams are watched: keys earn a monitor, stop reporting, and are retired.

A key is a name that the data give to a stream, such as a host's in a log. A new key is one that had
no history to be fitted to, so it waits until it has had enough events for a monitor.

Each decision rests on the rows up to its bin alone, so it is the same however the rows are split
among calls, and if they are given twice.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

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


@dataclass(frozen=True)
class Roster:
    """The streams in the order of the panel's columns, and the keys that wait for a monitor.

    A retired stream keeps its column for as long as an incident refers to it.
    """

    names: list[str] = field(default_factory=list)
    places: dict[str, int] = field(default_factory=dict)  # of the streams that are not retired
    groups: list[tuple[str, ...]] = field(default_factory=list)
    entries: NDArray[Any] = field(default_factory=lambda: stream_entries(0))
    waiting: dict[str, dict[int, float]] = field(default_factory=dict)  # recent counts, by bin
    members: dict[str, Members] = field(default_factory=dict)  # of each group, and of the total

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
        return self.of(names, groups, self.entries[columns], self.waiting)

    def without_gaps(self, stop: int) -> Roster:
        """Return the roster at the bin `stop`, with any short gap taken as missing for good."""
        entries = self.entries.copy()
        entries["last_row"] = np.minimum(entries["last_row"], stop - 1)
        entries["last_known"], entries["gap"] = stop - 1, 0
        return replace(self, entries=entries)

    def after(
        self, table: Table, first: int, index: int, fitted: Mapping[str, int], longest_idle: int
    ) -> tuple[Roster, Feed]:
        """Return the roster after a table that begins with the bin `first`, and the table's counts.

        The roster has seen the bins before `index`. The streams in `fitted` have a history in the
        table and need not earn their monitors. No stream stays idle beyond `longest_idle` bins.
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
        return _Changes(self, table, first, index, longest_idle).result(fitted)

    def record(self) -> Record:
        return {
            "names": self.names,
            "groups": self.groups,
            **{name: self.entries[name].tolist() for name in STREAM.names or ()},
            "waiting": [[name, list(counts.items())] for name, counts in self.waiting.items()],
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
        return cls.of(names, groups, entries, waiting)


class _Changes:
    """The changes that one table makes to a roster. `sources` holds each stream's table column."""

    def __init__(
        self, old: Roster, table: Table, first: int, index: int, longest_idle: int
    ) -> None:
        self._old, self._table, self._first, self._index = old, table, first, index
        self._longest_idle = longest_idle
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
        followed = np.flatnonzero(self._entries["retired"] == NEVER)
        # A key may be retired, come back and earn another monitor, all within one table.
        while len(followed) or candidates:
            candidates |= self._retire(followed)
            followed, candidates = self._admit(candidates), {}
        refused = self._choose_columns()
        groups = old.groups + list(map(table.groups_of, self._names[len(old.names) :]))
        feed = self._feed()
        feed.refused = refused
        waiting = _recent(self._waiting, self._first + len(self._bins))
        if self._names == old.names and (self._entries["retired"] == old.entries["retired"]).all():
            return replace(old, entries=self._entries, waiting=waiting), feed
        return Roster.of(self._names, groups, self._entries, waiting), feed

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
        over = idle >= np.clip(_PATIENCE * lived, TRIAL_BINS, self._longest_idle)
        # Old rows that are given again cannot retire a stream whose monitor has gone on since.
        over &= (self._bins >= self._index) | (streams >= len(self._old.names))
        ended = np.flatnonzero(over.any(axis=0))
        entries["last_row"], entries["idle"] = last_row[-1], idle[-1]
        entries["retired"][ended] = self._first + over[:, ended].argmax(axis=0) + 1
        self._entries[streams] = entries
        return {self._names[streams[i]]: int(entries["retired"][i]) for i in ended.tolist()}

    def _admit(self, candidates: dict[str, int]) -> NDArray[np.intp]:
        """Add the keys that earn a monitor from the bins on that `candidates` gives for them."""
        admitted: list[tuple[str, int, int]] = []
        for name, after in candidates.items():
            if (column := self._columns.get(name)) is None:
                continue
            own = self._table.block.counts[:, column]
            rows = np.flatnonzero(own > 0)
            counts = {k: x for k, x in self._waiting.pop(name, {}).items() if k < self._first}
            counts.update(zip((self._first + rows).tolist(), own[rows].tolist(), strict=True))
            window: dict[int, float] = {}
            for index, count in counts.items():
                if index >= after:
                    window = {k: x for k, x in window.items() if k > index - TRIAL_BINS}
                    window[index] = count
                    if index >= self._first and sum(window.values()) >= ENOUGH_EVENTS:
                        admitted.append((name, min(window), index))
                        break
            else:
                if window:
                    self._waiting[name] = window
        if not admitted:
            return np.empty(0, np.intp)
        names, since, entered = zip(*admitted, strict=True)
        return self._add(list(names), stream_entries(len(names), since=since, entered=entered))

    def _choose_columns(self) -> list[str]:
        """Put the new streams in order. Drop and return those for which there is no room."""
        entries, known = self._entries, len(self._old.names)
        if len(entries) and (entries["retired"] < NEVER).all():
            entries["retired"][entries["retired"].argmax()] = NEVER  # one stream always stays
        # A key that was retired before has been dealt with, though the table still holds its rows.
        new = [i for i in range(known, len(entries)) if entries["retired"][i] > self._index]
        new.sort(
            key=lambda i: (entries["entered"][i], not has_history(entries[i]) and self._names[i])
        )
        kept, refused = list(range(known)), []
        retirements = entries["retired"][:known].tolist()
        for i in new:
            entered = entries["entered"][i]
            if len(retirements) >= MAX_STREAMS:
                retirements = np.extract(np.greater(retirements, entered), retirements).tolist()
            if len(retirements) >= MAX_STREAMS and not has_history(entries[i]):
                refused.append(self._names[i])
            else:
                kept.append(i)
                retirements.append(entries["retired"][i])
        if len(entries) > known:
            self._names = [self._names[i] for i in kept]
            self._sources = [self._sources[i] for i in kept]
            self._entries = entries[kept]
        return refused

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
        feed.stopped = [self._names[i] for i in streams[stopped].tolist()]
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
