"""The monitors of a scan in a file, each with its name and with what has been reported.

A file of several has a line for each, and they wait on disk until their turn comes. So a scan's
memory does not grow with their histories.
"""

from __future__ import annotations

import dataclasses
import json
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._base import _checks, _records, _saved
from ..._base._calendar import Calendar
from ..._base._types import Array, FilePath, Record
from .._core._arrays import as_given, pack_table, unpack_table
from .._detection._budget import Budget
from .._detection._state import News
from .._monitor import Monitor, state_of
from .._report import alarm_from, alarm_record
from ._fleet import Crew
from ._state import MultiState

_UNSCANNED = {"stream": "", "told": -1, "match": None}
_IN_MEMORY = 2**24  # bytes


class Reported(NamedTuple):
    """An alarm or an incident by its times, which mean the same in bins of any width."""

    direction: str
    onset: float
    time: float
    stream: str = ""  # that an incident touched most

    @classmethod
    def of(
        cls, direction: str, calendar: Calendar, onset: int, last: int, stream: str = ""
    ) -> Reported:
        start, stop = map(float, calendar.starts([onset, last + 1]))
        return cls(direction, start, stop, stream)

    def overlaps(self, other: Reported) -> bool:
        same = self.direction == other.direction
        return same and self.onset < other.time and other.onset < self.time


@dataclass(frozen=True)
class Reading:
    """How a scan read its file."""

    options: Record = field(default_factory=dict)  # that the user gave
    guesses: Record = field(default_factory=dict)
    tentative: bool = False  # whether the file was too short for its guesses to be kept
    complete: bool = True  # release 0.2.0 kept only the option `match`


@dataclass(frozen=True)
class Checkpoint:
    """Where a scan left one stream."""

    monitor: Monitor
    reported: tuple[Reported, ...] = ()
    watched_from: int = 0  # the bin after the history
    pending: Array | None = None  # the file's bins after the monitor's, which were not yet final
    told: int = -1  # release 0.2.0 had reported all alarms up to this bin
    news: tuple[News, ...] = ()  # in the monitor's recent bins

    def text(self, name: str) -> bytes:
        scan = {
            "stream": name,
            "told": self.told,
            "reported": self.reported,
            "from": self.watched_from,
            "pending": None if self.pending is None else pack_table(as_given(self.pending)),
            "news": [[at, alarm_record(alarm)] for at, alarm in self.news],
        }
        return _records.text({**_records.record_of(self.monitor), "scan": scan})

    @classmethod
    def from_record(cls, record: Record) -> Checkpoint:
        scan = _records.optional(record, "scan", _UNSCANNED)
        monitor = _records.from_record(Monitor, record)
        told, calendar = (
            _checks.integer("told", scan["told"], least=-1),
            state_of(monitor).result.calendar,
        )
        if "news" in scan:
            news = (News(int(at), alarm_from(calendar, alarm)) for at, alarm in scan["news"])
            pending = scan["pending"] and unpack_table(scan["pending"])
            start = _checks.integer("from", scan["from"], least=0)
            return cls(monitor, _reported(scan["reported"]), start, pending, told, (*news,))
        # What was history is not known, so nothing that it has seen is watched again.
        if (alarm := monitor.alarm) is None:
            return cls(monitor, (), monitor.bins, None, told)
        rung = dataclasses.replace(alarm, end=None, end_time=None, outcome=None)
        known = [News(alarm.bin, rung), *([News(alarm.end - 1, alarm)] if alarm.end else [])]
        reported = Reported.of(alarm.direction, calendar, alarm.onset, alarm.bin)
        return cls(monitor, (reported,), monitor.bins, None, told, (*known,))


def _reported(records: list[list[object]]) -> tuple[Reported, ...]:
    return tuple(
        Reported(str(way), _checks.real("onset", onset), _checks.real("time", time), str(stream))
        for way, onset, time, stream in records
    )


class Shelf(Mapping[str, bytes]):
    """Texts by name, in a temporary file once they are many."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._places: dict[str, tuple[int, int]] = {}
        weakref.finalize(self, self._file.close)

    def put(self, name: str, text: bytes) -> None:
        self._places[name] = self._file.seek(0, 2), self._file.write(text)

    def rename(self, old: str, new: str) -> None:
        self._places[new] = self._places.pop(old)

    def __getitem__(self, name: str) -> bytes:
        start, size = self._places[name]
        self._file.seek(start)
        return self._file.read(size)

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


class Listing(NamedTuple):
    """What is known of a stream without its monitor."""

    groups: tuple[str, ...] = ()
    last: float | None = None  # the time of its latest row
    silent: int = 0  # the bins for which other streams then had later rows
    late: int = 0  # the longest such silence whose rows came after all


@dataclass
class Archive:
    """All that a scan keeps. The shelves hold the texts of checkpoints."""

    reading: Reading = Reading()
    budget: Budget | None = None  # of all streams together
    sharers: int = 1  # the streams of the latest run
    streams: Shelf = field(default_factory=Shelf)
    listings: dict[str, Listing] = field(default_factory=dict)
    sums: Shelf = field(default_factory=Shelf)
    members: dict[str, int] = field(default_factory=dict)  # a checksum of each sum's streams
    incidents: tuple[Reported, ...] = ()
    alerts: list[Record] = field(
        default_factory=list
    )  # that an Alertmanager is yet to hear the end of

    def checkpoint(self, name: str) -> Checkpoint:
        return Checkpoint.from_record(json.loads(self.streams[name]))

    def monitor(self, name: str) -> Monitor:
        """For use with no pool beside it, and so with an equal share of the whole budget."""
        assert self.budget
        monitor = self.checkpoint(name).monitor
        state_of(monitor).set_budget(self.budget.shared_by(self.sharers))
        return monitor

    def system(self, crew: Crew) -> MultiState:
        """Its streams as one, with the pool and the sums brought up to where they are."""
        assert self.budget
        found = {name: self.checkpoint(name) for name in self.streams}
        members = {name: state_of(x.monitor) for name, x in found.items()}
        labels = {name: x.groups for name, x in self.listings.items()}
        start, news = (
            min(x.watched_from for x in found.values()),
            {k: x.news for k, x in found.items()},
        )
        return MultiState(members, labels, self.budget, start, news, crew)

    def save(self, path: FilePath) -> None:
        """One monitor is saved as such, so that it can be watched or loaded."""
        assert self.budget
        scan = {
            "match": self.reading.options.get("match"),
            "options": sorted(self.reading.options.items()),
            "guesses": sorted(self.reading.guesses.items()),
            "tentative": self.reading.tentative,
            "budget": self.budget.record(),
            "sharers": self.sharers,
            "streams": [[name, *self.listings.get(name, Listing())] for name in self.streams],
            "sums": [[name, self.members[name]] for name in self.sums],
            "incidents": self.incidents,
            "alerts": self.alerts,
        }
        if len(self.streams) == 1:
            record = json.loads(*self.streams.values())
            _records.write(path, "monitor", record | {"scan": record["scan"] | scan | {"sums": []}})
        else:
            texts = (text for shelf in (self.streams, self.sums) for text in shelf.values())
            _records.write_parts(path, "monitors", {"scan": scan}, texts)

    @classmethod
    def from_record(cls, record: Record) -> Archive:
        parts = record["monitors"] if record["kind"] == "monitors" else [record]
        texts = parts.texts() if isinstance(parts, _saved.Parts) else map(_records.text, parts)
        scan = _records.optional(record, "scan", _UNSCANNED)
        if "options" not in scan:
            return cls._from_second_release(list(parts))
        options, guesses = dict(scan["options"]), dict(scan["guesses"])
        archive = cls(Reading(options, guesses, bool(scan["tentative"])))
        archive.budget, _ = Budget.from_record(scan["budget"]), scan["match"]
        archive.sharers = _checks.integer("sharers", scan["sharers"])
        for name, groups, last, silent, late in scan["streams"]:
            last = last and _checks.real("last", last)
            archive.listings[str(name)] = Listing(
                tuple(map(str, groups)), last, int(silent), int(late)
            )
        archive.members = {str(name): int(checksum) for name, checksum in scan["sums"]}
        archive.incidents = _reported(scan["incidents"])
        archive.alerts = _records.plain(_records.optional(scan, "alerts", []))
        places = [(archive.streams, x) for x in archive.listings]
        places += [(archive.sums, x) for x in archive.members]
        for (shelf, name), text in zip(places, texts, strict=True):
            shelf.put(name, text)
        if record["kind"] == "monitor":
            _ = Checkpoint.from_record(record), scan["stream"]  # so that its keys count as known
        return archive

    @classmethod
    def _from_second_release(cls, parts: list[Record]) -> Archive:
        """Its streams shared the budget equally. A monitor that no scan saved is read so too."""
        archive, scan = cls(), _records.optional(parts[0], "scan", _UNSCANNED)
        options = {} if scan["match"] is None else {"match": str(scan["match"])}
        archive.reading = Reading(options, complete=False)
        budget = state_of(Checkpoint.from_record(parts[0]).monitor).budget
        archive.budget, archive.sharers = budget.shared_by(1 / len(parts)), len(parts)
        for part in parts:
            name = str(_records.optional(part, "scan", _UNSCANNED)["stream"])
            archive.streams.put(name, _records.text(part))
            archive.listings[name] = Listing()
        return archive
