"""The results of a monitor: alarms, incidents and reports."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base import _checks, _files
from .._base._calendar import Calendar
from .._base._pickles import Pickled
from .._base._text import figure, plural, printable, ratio_text, written
from .._base._types import Array, FilePath, Record
from . import _constants as c
from ._core._arrays import COUNT, EVIDENCE, EXPECTED
from ._page import fragment_of, page_of
from ._track import Track

_ENDINGS = {
    "returned": "was back to normal from {}",
    "settled": "had settled at a new normal by {}",
    "superseded": "gave way to another change at {}",
    None: "had ended by {}",  # release 0.2.0 did not record how
}
_ALMOST_NONE = 0.01  # With fewer expected events, a ratio is not worth printing.
_MOST_SHOWN = 40  # alarms or incidents, in a printed report
_MOST_NAMED = 3  # streams, in a sentence


@dataclass(frozen=True)
class Alarm(Pickled):
    """One change. Bins count from the first of the history, which is 0.

    Attributes
    ----------
    bin : int
        The bin that rang.
    time : datetime or float
        The end of that bin, as a date if the data have dates.
    direction : {"rise", "fall"}
    onset : int
        An estimate of the first bin of the change.
    ratio : float
        An estimate of its size: `count` over `expected`.
    end : int or None
        The first bin after the episode, which is always after `bin`. It is None if that was not
        yet known when the call returned.
    stream : str or None
        The name of the stream, in a scan.
    onset_time, end_time : datetime or float
        When the bins `onset` and `end` begin. The second may be None.
    count, expected : float
        The events from the onset to the alarm, and how many were expected.
    outcome : {"returned", "settled", "superseded"} or None
        How the episode ended: the stream was back to normal, the change had become the new normal,
        or a later alarm took its place. It is None while the episode is open.
    """

    bin: int
    time: Any
    direction: str
    onset: int
    ratio: float
    end: int | None
    stream: str | None
    onset_time: Any
    end_time: Any
    count: float
    expected: float
    outcome: str | None = None

    def __repr__(self) -> str:
        stream = "" if self.stream is None else f", stream={self.stream!r}"
        outcome = "" if self.outcome is None else f", outcome={self.outcome!r}"
        return (
            f"Alarm(bin={self.bin}, time={written(self.time)}, direction={self.direction!r}, "
            f"onset={self.onset}, ratio={self.ratio:.3g}, end={self.end}{outcome}{stream})"
        )

    def __str__(self) -> str:
        where = "" if self.stream is None else f" in {printable(self.stream)}"
        return _sentence(self, where) + ("" if self.end is None else f" It {ending_of(self)}.")


def _sentence(event: Alarm | Incident, where: str) -> str:
    against = f"{figure(event.expected)} expected ({ratio_text(event.ratio)} times)"
    return (
        f"ALARM at {written(event.time)}: a {event.direction}{where} since "
        f"{written(event.onset_time)}, with {event.count:,.0f} against "
        f"{against if event.expected >= _ALMOST_NONE else 'almost none expected'}."
    )


def ending_of(alarm: Alarm) -> str:
    """Return how an episode ended, as the predicate of a sentence."""
    return _ENDINGS[alarm.outcome].format(written(alarm.end_time))


def alarm_at(
    calendar: Calendar,
    index: int,
    onset: int,
    end: int | None,
    rise: bool,
    count: float,
    expected: float,
) -> Alarm:
    time, since, until = (x if x is None else calendar.time(x) for x in (index + 1, onset, end))
    direction, ratio = "rise" if rise else "fall", count / expected
    return Alarm(index, time, direction, onset, ratio, end, None, since, until, count, expected)


def alarm_record(alarm: Alarm) -> Record:
    """Return an alarm's record, without the times, which follow from the calendar."""
    return {
        "bin": alarm.bin,
        "onset": alarm.onset,
        "end": alarm.end,
        "direction": alarm.direction,
        "count": alarm.count,
        "expected": alarm.expected,
        "outcome": alarm.outcome,
    }


def alarm_from(calendar: Calendar, record: Record) -> Alarm:
    index, onset = (_checks.integer(key, record[key], least=0) for key in ("bin", "onset"))
    end = None if record["end"] is None else _checks.integer("end", record["end"], least=0)
    count = _checks.nonnegative("count", record["count"])
    expected = _checks.positive("expected", record["expected"])
    if (outcome := record["outcome"]) not in _ENDINGS:
        raise ValueError(f"an alarm's outcome is {outcome!r}")
    alarm = alarm_at(calendar, index, onset, end, record["direction"] == "rise", count, expected)
    return dataclasses.replace(alarm, outcome=outcome)


def fields_of(event: Alarm | Incident) -> Record:
    """Return the fields of an alarm or an incident for JSON, with dates in ISO 8601."""
    fields = {f.name: getattr(event, f.name) for f in dataclasses.fields(event)}
    if isinstance(event, Incident):
        fields["alarms"] = list(map(fields_of, event.alarms))
    return {k: v.isoformat() if hasattr(v, "isoformat") else v for k, v in fields.items()}


@dataclass(frozen=True)
class Incident(Pickled):
    """One event, as a person would count it, however many streams and alarms it has.

    Attributes
    ----------
    bin : int
        The bin that rang first.
    time : datetime or float
        The end of that bin.
    direction : {"rise", "fall"}
    onset : int
        An estimate of the first bin of the change.
    end : int or None
        The first bin after it, or None while any of its streams has not returned or settled.
    onset_time, end_time : datetime or float
        When the bins `onset` and `end` begin. The second may be None.
    count, expected : float
        The events from the onset to `bin` in the streams that it then had, and how many were
        expected. If only a comparison with the other streams found it, `expected` is conditional
        on their counts.
    ratio : float
        `count` over `expected`.
    streams : list of str
        The streams that it touches, the most affected first. It is empty for a `Monitor`.
    groups : list of str
        The groups that have rung as a whole, such as "region north".
    alarms : list of Alarm
        The alarms of single streams. There are none if only the sums or the pool found it.
    """

    bin: int
    time: Any
    direction: str
    onset: int
    onset_time: Any
    end: int | None
    end_time: Any
    count: float
    expected: float
    ratio: float
    streams: list[str]
    groups: list[str]
    alarms: list[Alarm]

    def __repr__(self) -> str:
        return (
            f"Incident(bin={self.bin}, time={written(self.time)}, direction={self.direction!r}, "
            f"onset={self.onset}, ratio={self.ratio:.3g}, end={self.end}, "
            f"{plural(len(self.streams), 'stream')}, {plural(len(self.alarms), 'alarm')})"
        )

    def __str__(self) -> str:
        ended = "" if self.end is None else f" It was over by {written(self.end_time)}."
        return _sentence(self, place_of(self)) + ended

    def __hash__(self) -> int:
        return hash((self.bin, self.direction, self.onset))


def place_of(incident: Incident) -> str:
    """Return the phrase, such as " in web-1", that follows "a rise" or "a fall"."""
    if len(streams := incident.streams) < 2:
        return f" in {some_of(streams)}" if streams else ""
    groups = f", above all in {some_of(incident.groups)}," if incident.groups else ""
    return f" in {plural(len(streams), 'stream')} ({some_of(streams)}){groups}"


def some_of(names: Sequence[str]) -> str:
    """Return the first few names as a phrase, with semicolons if a name holds a comma."""
    most = len(names) if len(names) == _MOST_NAMED + 1 else _MOST_NAMED  # never "1 more"
    shown = [printable(name) for name in names[:most]]
    if more := len(names) - len(shown):
        shown.append(f"{more:,} more")
    if any("," in name for name in names[: len(shown)]):
        return "; ".join(shown)
    return " and ".join(filter(None, (", ".join(shown[:-1]), shown[-1])))


def remarks_on_many(texts: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the first remark on each of a few streams, and a count of the other streams."""
    named = [f"in {name!r}, {remarks[0]}" for name, remarks in texts.items() if remarks]
    if (more := len(named) - _MOST_NAMED) > 0:
        named[_MOST_NAMED:] = [f"there are such remarks on {plural(more, 'more stream')}"]
    return named


def deepens(old: Alarm, new: Alarm) -> bool:
    """Return whether a stream's `new` alarm is an escalation of the event of its `old` one."""
    if old.outcome != "superseded" or old.direction != new.direction:
        return False
    low, high = sorted((old.ratio, new.ratio))
    steady = new.onset - old.bin
    return steady < c.LEAST_PATIENCE and (steady <= c.TOGETHER or high < c.LEAP * low)


def _incident_of(alarm: Alarm) -> Incident:
    """Return the incident of an alarm of release 0.2.0, in which no alarm deepened another."""
    names = {f.name for f in dataclasses.fields(Incident)} & vars(alarm).keys()
    streams = [] if alarm.stream is None else [alarm.stream]
    common_fields = {name: getattr(alarm, name) for name in names}
    return Incident(**common_fields, streams=streams, groups=[], alarms=[alarm])


@dataclass(frozen=True, eq=False)
class Report(Pickled):
    """The alarms in some bins, and the forecast for each. Print it for a summary.

    The arrays have an entry for each bin that was watched. With several streams, those of one
    stream follow those of another.

    Attributes
    ----------
    alarms : list of Alarm
        The alarms of single streams, in order of time.
    incidents : list of Incident
        The events that rang in these bins, in order of time. Each alarm belongs to one incident,
        which may have been in an earlier report.
    notes : list of str
        What was inferred or chosen, and what went wrong.
    """

    alarms: list[Alarm]
    notes: list[str]
    _summary: list[str]
    _tracks: list[Track]
    incidents: list[Incident] = dataclasses.field(default_factory=list)

    _PICKLE_VERSION = 3

    @property
    def bins(self) -> NDArray[np.int64]:
        """The index of each bin."""
        return self._joined([track.indices for track in self._tracks])

    @property
    def times(self) -> NDArray[Any]:
        """When each bin begins."""
        return self._joined([track.calendar.times(track.indices) for track in self._tracks])

    @property
    def counts(self) -> Array:
        """The counts, with NaN for a missing bin."""
        return self._column(COUNT)

    @property
    def expected(self) -> Array:
        """The forecast from before each bin was seen. In an episode it is the old normal."""
        return self._column(EXPECTED)

    @property
    def low(self) -> Array:
        """The lower end of the band that holds about 95% of the counts if nothing changes."""
        return self._joined([track.band[0] for track in self._tracks])

    @property
    def high(self) -> Array:
        """The upper end of that band."""
        return self._joined([track.band[1] for track in self._tracks])

    @property
    def evidence(self) -> Array:
        """log(1 + odds) / log(1 + threshold). It is 1 from an alarm until its episode is over."""
        return self._column(EVIDENCE)

    def table(self) -> dict[str, Any]:
        """The bins as columns, for `pandas.DataFrame` or `polars.DataFrame`.

        Returns
        -------
        dict
            "bin", "time", "count", "expected", "low", "high", "evidence" and "alarm", which is True
            where one rang. For a scan, "stream" comes first.
        """
        rung = {(alarm.stream, alarm.bin) for alarm in self.alarms}
        names = [track.stream for track in self._tracks for _ in range(len(track.bins))]
        times, bins = self.times, self.bins
        return {
            **({"stream": names} if any(names) else {}),
            "bin": bins,
            "time": times.tolist() if times.dtype == object else times,
            "count": self.counts,
            **{name: getattr(self, name) for name in ("expected", "low", "high", "evidence")},
            "alarm": np.array(
                [key in rung for key in zip(names, bins.tolist(), strict=True)], bool
            ),
        }

    def save(self, path: FilePath) -> None:
        """Write one web page that needs no network. It needs the `html` extra.

        It lists the incidents, and a click on one shows its counts, forecast, band and history.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        tracks = {track.stream: track for track in self._tracks}
        last = max((track.first + len(track.bins) for track in self._tracks), default=0)
        incidents = [
            {"text": str(x), "direction": x.direction, "streams": x.streams}
            | {"bins": [x.onset, x.bin + 1, last if x.end is None else x.end]}
            for x in self.incidents
        ]
        shown = [tracks[name] for name in streams_that_matter(self)]
        page = page_of(summary_of(self), list(map(printable, self.notes)), incidents, shown)
        with _files.replacing(path) as file:
            file.write(page.encode())

    def _repr_html_(self) -> str:
        summary, notes = summary_of(self), list(map(printable, self.notes))
        return fragment_of(summary, notes, lines_of(self, _MOST_SHOWN)[len(summary) :])

    def __repr__(self) -> str:
        size = sum(len(track.bins) for track in self._tracks)
        incidents = f", {plural(len(self.incidents), 'incident')}" if len(self._tracks) > 1 else ""
        return f"Report({plural(size, 'bin')}{incidents}, {plural(len(self.alarms), 'alarm')})"

    def __str__(self) -> str:
        return "\n".join(
            [*lines_of(self, _MOST_SHOWN), *(f"Note: {printable(x)}." for x in self.notes)]
        )

    def _pack(self) -> Record:
        return super()._pack() | {"tracks": [track.record() for track in self._tracks]}

    def _unpack(self, record: Record) -> None:
        if "incidents" not in record:  # release 0.2.0 knew only of alarms
            incidents = map(_incident_of, record["alarms"])
            record = record | {"incidents": sorted(incidents, key=lambda x: (x.time, x.streams))}
        super()._unpack(record | {"tracks": list(map(Track.from_record, record["tracks"]))})

    def _column(self, column: int) -> Array:
        return self._joined([track.bins[:, column] for track in self._tracks])

    @staticmethod
    def _joined(parts: list[NDArray[Any]]) -> NDArray[Any]:
        return np.concatenate(parts) if parts else np.empty(0)


def tracks_of(report: Report) -> list[Track]:
    return report._tracks  # noqa: SLF001


def streams_that_matter(report: Report) -> list[str | None]:
    """Return the streams that have bins, by best rank in an incident, then by number of alarms."""
    ranks: dict[str | None, int] = {}
    for incident in report.incidents:
        for rank, name in enumerate(incident.streams):
            ranks[name] = min(rank, ranks.get(name, rank))
    alarms = Counter(alarm.stream for alarm in report.alarms)
    names = [track.stream for track in tracks_of(report) if len(track.bins)]
    return sorted(names, key=lambda name: (ranks.get(name, len(names)), -alarms[name]))


def summary_of(report: Report) -> list[str]:
    return list(map(printable, report._summary))  # noqa: SLF001


def lines_of(report: Report, most: int | None = None) -> list[str]:
    """Return the summary, then the latest alarms of one stream or incidents of several."""
    many, lines = len(tracks_of(report)) > 1, summary_of(report)
    events: Sequence[Alarm | Incident] = report.incidents if many else report.alarms
    if most and len(events) > most:
        noun = "incident" if many else "alarm"
        lines.append(f"({plural(len(events) - most, f'earlier {noun}')})")
    lines += map(str, events[-most:] if most else events)
    if many and not events:
        lines.append("No new incident.")
    in_incidents = {alarm for incident in report.incidents for alarm in incident.alarms}
    late = dict.fromkeys(alarm.stream or "" for alarm in report.alarms if alarm not in in_incidents)
    if many and late:
        return [*lines, f"As a part of an earlier incident, {some_of([*late])} rang."]
    return lines if events else [*summary_of(report), "No alarm."]
