"""The results of a monitor: alarms, incidents and reports."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._base import _checks, _files, _records
from .._base._calendar import Calendar
from .._base._pickles import Pickled
from .._base._text import figure, plural, printable, ratio_text, written
from .._base._types import Array, FilePath, Record
from . import _constants as c
from ._core._arrays import COUNT, EVIDENCE, EXPECTED
from ._episode import QUIET_BINS, Figures, Span, combined, figures_of
from ._near_misses import Run, near_misses, sum_of
from ._page import fragment_of, page_of
from ._policy import NO_POLICY, Flag, Policy
from ._sensitivity import Sensitivity, Survey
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
_MOST_MISSES = 3  # near misses, in a printed report

Rung = TypeVar("Rung", "Alarm", "Incident")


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
    excess : float or None
        The events above normal from `onset` to `end`, or so far. It is negative for a fall.
    excess_interval : (float, float) or None
        A 95% interval for `excess`. It allows for the errors of the normal, the onset and the end.
    onset_interval : (int, int) or None
        The first and the last bin of a 95% interval for `onset`.
    latest_ratio : float or None
        The counts over normal in the episode's latest level. For an open one, that is how things
        stand. These four are None if an earlier release saved the alarm without its counts, and
        take no part in comparisons.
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
    excess: float | None = field(default=None, compare=False)
    excess_interval: tuple[float, float] | None = field(default=None, compare=False)
    onset_interval: tuple[int, int] | None = field(default=None, compare=False)
    latest_ratio: float | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        stream = "" if self.stream is None else f", stream={self.stream!r}"
        outcome = "" if self.outcome is None else f", outcome={self.outcome!r}"
        return (
            f"Alarm(bin={self.bin}, time={written(self.time)}, direction={self.direction!r}, "
            f"onset={self.onset}, ratio={self.ratio:.3g}, end={self.end}{outcome}{stream})"
        )

    def __str__(self) -> str:
        return _sentences("ALARM", self)


def _sentences(heading: str, event: Alarm | Incident) -> str:
    against = f"{figure(event.expected)} expected ({ratio_text(event.ratio)} times)"
    first = (
        f"{heading} at {written(event.time)}: a {change_of(event)}, with {event.count:,.0f} "
        f"against {against if event.expected >= _ALMOST_NONE else 'almost none expected'}."
    )
    return f"{first} It {course}." if (course := course_of(event)) else first


def change_of(event: Alarm | Incident) -> str:
    """Return a phrase such as "rise in web-1 since 2024-05-06 (or up to 2 bins earlier)"."""
    earliest, latest = event.onset_interval or (event.onset, event.onset)
    before, after, doubt = event.onset - earliest, latest - event.onset, ""
    if before and after:
        doubt = f" (or up to {plural(before, 'bin')} earlier or {after:,} later)"
    elif before or after:
        doubt = f" (or up to {plural(before + after, 'bin')} {'earlier' if before else 'later'})"
    return f"{event.direction}{_place_of(event)} since {written(event.onset_time)}{doubt}"


def course_of(event: Alarm | Incident) -> str:
    """Return how an episode ended or stands, and its excess, as the predicate of a sentence."""
    ratio = event.latest_ratio
    level = f"{ratio_text(ratio)} times" if ratio is not None else ""
    if ratio and event.expected < _ALMOST_NONE and ratio > 1 / _ALMOST_NONE:
        level = "far above"
    if event.end is None:
        state = level and f"is now {level} normal"
    else:
        state = _ENDINGS[event.outcome].format(written(event.end_time))
        if level and event.outcome == "settled":
            state += f", {level} the old"
    if not state or event.excess is None or event.excess_interval is None:
        return state
    sign = 1 if event.direction == "rise" else -1
    low, high = sorted(round(sign * x) for x in event.excess_interval)
    amount = f"{round(sign * event.excess):,} {'extra' if sign > 0 else 'fewer'}"
    interval = f" ({low:,} to {high:,})" if low < high else ""
    return f"{state}, with {amount} {'so far' if event.end is None else 'in all'}{interval}"


def in_stream(alarm: Alarm, stream: str) -> Alarm:
    """Return the alarm as one of this stream. The only stream of a `Monitor` has an empty name."""
    name = stream or None
    return alarm if alarm.stream == name else dataclasses.replace(alarm, stream=name)


def span_of(event: Alarm | Incident) -> Span:
    sign = 1 if event.direction == "rise" else -1
    return Span(sign, event.onset, event.bin, event.end, event.outcome == "returned")


def figures_in(event: Alarm | Incident) -> Figures:
    return Figures(event.excess, event.excess_interval, event.onset_interval, event.latest_ratio)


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
        **figures_in(alarm)._asdict(),
    }


def alarm_from(calendar: Calendar, record: Record) -> Alarm:
    index, onset = (_checks.integer(key, record[key], least=0) for key in ("bin", "onset"))
    end = None if record["end"] is None else _checks.integer("end", record["end"], least=0)
    count = _checks.nonnegative("count", record["count"])
    expected = _checks.positive("expected", record["expected"])
    if (outcome := record["outcome"]) not in _ENDINGS:
        raise ValueError(f"an alarm's outcome is {outcome!r}")
    alarm = alarm_at(calendar, index, onset, end, record["direction"] == "rise", count, expected)
    figures: Record = {}
    for name in Figures._fields:
        if (value := _records.optional(record, name)) is None:
            continue
        if name.endswith("interval"):
            low, high = (_checks.real(name, x) for x in value)
            figures[name] = (int(low), int(high)) if name == "onset_interval" else (low, high)
        else:
            figures[name] = _checks.real(name, value)
    return dataclasses.replace(alarm, outcome=outcome, **figures)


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
        The first bin after it, or None while it is open.
    onset_time, end_time : datetime or float
        When the bins `onset` and `end` begin. The second may be None.
    count, expected : float
        The events from the onset to `bin` in its `streams`, and how many were expected. If only a
        comparison with the other streams found it, and they share much of their noise, what is
        expected here and in `excess` is conditional on their counts.
    ratio : float
        `count` over `expected`.
    streams : list of str
        The streams that it touches, the most affected first. It is empty for a `Monitor`.
    groups : list of str
        The groups that have rung as a whole, such as "region north".
    alarms : list of Alarm
        The alarms of single streams. There are none if only the sums or the pool found it.
    outcome : {"returned", "settled", "superseded"} or None
        As for an `Alarm`. It has settled if any of its streams has.
    excess : float or None
        The events above normal from `onset` to `end`, or so far. It is negative for a fall.
    excess_interval : (float, float) or None
        A 95% interval for `excess`. It allows for the errors of the normal, the onset and the end.
    onset_interval : (int, int) or None
        The first and the last bin of a 95% interval for `onset`.
    latest_ratio : float or None
        The counts over normal in the episode's latest level. For an open one, that is how things
        stand. These four are None if an earlier release saved the incident without its counts, and
        take no part in comparisons.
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
    outcome: str | None = field(default=None, compare=False)
    excess: float | None = field(default=None, compare=False)
    excess_interval: tuple[float, float] | None = field(default=None, compare=False)
    onset_interval: tuple[int, int] | None = field(default=None, compare=False)
    latest_ratio: float | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(bin={self.bin}, time={written(self.time)}, "
            f"direction={self.direction!r}, onset={self.onset}, ratio={self.ratio:.3g}, "
            f"end={self.end}, "
            f"{plural(len(self.streams), 'stream')}, {plural(len(self.alarms), 'alarm')})"
        )

    def __str__(self) -> str:
        return _sentences("ALARM", self)

    def __hash__(self) -> int:
        return hash((self.bin, self.direction, self.onset))


class NearMiss(Incident):
    """A record like an incident, of counts that lay far outside the band and did not ring."""

    def __str__(self) -> str:
        return _sentences("Near miss", self)


def _near_miss(run: Run) -> Incident:
    span, series, calendar = run.span, run.series(), run.tracks[0].calendar
    count, expected, _ = (float(x.sum()) for x in series.part(span.onset, span.bin + 1).seen)
    alarm = alarm_at(calendar, span.bin, span.onset, span.end, span.sign > 0, count, expected)
    fields = vars(alarm) | figures_of(series, span)._asdict()
    fields["outcome"] = "returned" if span.returned else None
    del fields["stream"]
    return NearMiss(
        **fields, streams=[x.stream for x in run.tracks if x.stream], groups=[], alarms=[]
    )


def _is_large(miss: Incident, policy: Policy) -> bool:
    sign = span_of(miss).sign
    ratios = np.array([miss.ratio, miss.latest_ratio or miss.ratio])
    is_far = policy._replace(min_excess=0).is_large(ratios, 1, sign).any()
    return not policy.has_least_size or (is_far and abs(miss.excess or 0) >= policy.min_excess)


def _place_of(incident: Alarm | Incident) -> str:
    """Return the phrase, such as " in web-1", that follows "a rise" or "a fall"."""
    if isinstance(incident, Alarm):
        return "" if incident.stream is None else f" in {printable(incident.stream)}"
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
    return steady < c.LONGEST_BURST and (steady <= c.TOGETHER or high < c.LEAP * low)


def _incident_of(alarm: Alarm) -> Incident:
    """Return the incident of an alarm of release 0.2.0, in which no alarm deepened another."""
    names = {f.name for f in dataclasses.fields(Incident)} & vars(alarm).keys()
    streams = [] if alarm.stream is None else [alarm.stream]
    common_fields = {name: getattr(alarm, name) for name in names}
    return Incident(**common_fields, streams=streams, groups=[], alarms=[alarm])


def _with_figures(event: Rung, tracks: Mapping[str | None, Track]) -> Rung:
    """Return an alarm or an incident of an earlier release, with the figures that tracks give."""
    if isinstance(event, Alarm):
        names = [event.stream]
    else:
        alarms = [_with_figures(alarm, tracks) for alarm in event.alarms]
        outcome = alarms[-1].outcome if alarms and event.end is not None else None
        event, names = dataclasses.replace(event, alarms=alarms, outcome=outcome), [*event.streams]
    if not tracks.keys() >= set(names := names or [None]):
        return event
    span = span_of(event)
    bins = span.onset - QUIET_BINS, (span.end or 2**62) + 1
    figures = figures_of(sum_of([tracks[name].series(*bins) for name in names]), span)
    return dataclasses.replace(event, **figures._asdict())


def figures_from(alarms: Sequence[Alarm]) -> Figures:
    """Return the figures of an incident of one stream, from those of its alarms."""
    return combined(list(map(figures_in, alarms)))


class Watched(NamedTuple):
    """What a report needs besides its own incidents, to tell what did not ring."""

    direction: str = "both"
    ended: Sequence[Alarm | Incident] = ()  # in the report's bins, whenever they rang
    policy: Policy = NO_POLICY
    survey: Survey | None = None
    flag: Flag = str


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
    open_incidents : list of Incident
        All that are open at the end, as they then stand, whether they rang in these bins or before.
    notes : list of str
        What was inferred or chosen, and what went wrong.
    """

    alarms: list[Alarm]
    notes: list[str]
    _summary: list[str]
    _tracks: list[Track]
    incidents: list[Incident] = field(default_factory=list)
    open_incidents: list[Incident] = field(default_factory=list)
    _watched: Watched = field(default_factory=Watched)

    _PICKLE_VERSION = 3

    @cached_property
    def near_misses(self) -> list[Incident]:
        """Records like incidents, of what lay far outside the band and did not ring.

        They use no budget and page nobody. Of several streams there are at most 20. None is
        smaller than the least size, if one was asked for.
        """
        spans: dict[str | None, list[tuple[int, int]]] = {}
        for x in (*self.alarms, *self.incidents, *self.open_incidents, *self._watched.ended):
            names: Sequence[str | None] = [x.stream] if isinstance(x, Alarm) else x.streams
            for name in names or [None]:
                spans.setdefault(name, []).append((x.onset, x.end or 2**62))
        runs = near_misses(self._tracks, spans, self._watched.direction)
        misses, policy = sorted(map(_near_miss, runs), key=lambda x: x.time), self._watched.policy
        return [x for x in misses if _is_large(x, policy)]

    @cached_property
    def sensitivity(self) -> list[Sensitivity]:
        """For a few durations, the least rise and fall that would ring 9 times in 10.

        They are found as `Monitor.power` is, for the monitor at the end of these bins. Of several
        streams they are given for a typical one, and then for the total.
        """
        return self._watched.survey.table() if self._watched.survey else []

    @cached_property
    def _curves(self) -> list[Sensitivity]:
        return self._watched.survey.curves() if self._watched.survey else self.sensitivity

    @cached_property
    def _caught(self) -> list[str]:
        """The line of the summary that says what would ring."""
        survey = self._watched.survey
        return [survey.sentence(self._watched.flag)] if survey else []

    @cached_property
    def ended_incidents(self) -> list[Incident]:
        """The incidents that rang before these bins and ended in them, with their final figures."""
        new = {(x.time, x.direction) for x in self.incidents}
        ended = (x for x in self._watched.ended if isinstance(x, Incident))
        return [x for x in ended if (x.time, x.direction) not in new]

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

        It lists the new incidents, the earlier ones that are open or have just ended, and the near
        misses, which can be sorted and filtered. A click on one shows its counts, forecast, band
        and history, as a rate if there is an exposure. It also draws the `sensitivity`.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        page = html_of(self)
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
        record = super()._pack() | {"tracks": [track.record() for track in self._tracks]}
        del record["watched"]
        found = "near_misses", "ended_incidents", "sensitivity"
        return record | {name: getattr(self, name) for name in found} | {"caught": self._caught}

    def _unpack(self, record: Record) -> None:
        if "incidents" not in record:  # release 0.2.0 knew only of alarms
            incidents = map(_incident_of, record["alarms"])
            record = record | {"incidents": sorted(incidents, key=lambda x: (x.time, x.streams))}
        super()._unpack(record | {"tracks": list(map(Track.from_record, record["tracks"]))})
        if "sensitivity" in record:
            vars(self).update(sensitivity=record["sensitivity"], _caught=record["caught"])
        if "near_misses" in record:
            vars(self).update({name: record[name] for name in ("near_misses", "ended_incidents")})
            return
        tracks = {track.stream: track for track in self._tracks}
        for name in ("alarms", "incidents"):
            vars(self)[name] = [_with_figures(x, tracks) for x in record[name]]
        vars(self)["open_incidents"] = [x for x in self.incidents if x.end is None]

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
    for incident in (*report.incidents, *report.open_incidents):
        for rank, name in enumerate(incident.streams):
            ranks[name] = min(rank, ranks.get(name, rank))
    alarms = Counter(alarm.stream for alarm in report.alarms)
    names = [track.stream for track in tracks_of(report) if len(track.bins)]
    return sorted(names, key=lambda name: (ranks.get(name, len(names)), -alarms[name]))


def summary_of(report: Report) -> list[str]:
    return list(map(printable, report._summary + report._caught))  # noqa: SLF001


def curves_of(report: Report) -> list[Sensitivity]:
    """Return the report's sensitivity, for as many durations as a picture needs."""
    return report._curves  # noqa: SLF001


def html_of(report: Report) -> str:
    """Return the page that `Report.save` writes."""
    tracks = {track.stream: track for track in tracks_of(report)}
    last = max((track.first + len(track.bins) for track in tracks_of(report)), default=0)
    listed = [("new", str(x), x) for x in report.incidents]
    listed += [("open", _follow_up(x), x) for x in _earlier_open(report)]
    listed += [("ended", _follow_up(x), x) for x in report.ended_incidents]
    listed += [("near", str(x), x) for x in report.near_misses]
    incidents = [
        {"kind": kind, "text": text, "direction": x.direction, "streams": x.streams}
        | {"open": kind != "near" and x.end is None}
        | {"ratio": x.ratio, "excess": x.excess or 0}
        | {"bins": [x.onset, x.bin + 1, last if x.end is None else x.end]}
        for kind, text, x in listed
    ]
    shown = [tracks[name] for name in streams_that_matter(report)]
    notes = list(map(printable, report.notes))
    return page_of(summary_of(report), notes, incidents, shown, curves_of(report))


def _earlier_open(report: Report) -> list[Incident]:
    """Return the open incidents that an earlier report has told of."""
    return [x for x in report.open_incidents if x not in report.incidents]


def _follow_up(incident: Incident) -> str:
    status = "Still open" if incident.end is None else "Ended"
    first = f"{status}: a {change_of(incident)}, which rang at {written(incident.time)}."
    return f"{first} It {course}." if (course := course_of(incident)) else first


def lines_of(report: Report, most: int | None = None) -> list[str]:
    """Return the summary, what is new, how the earlier incidents stand, and the near misses.

    What is new is the latest alarms of one stream, or the latest incidents of several.
    """
    many, lines = len(tracks_of(report)) > 1, summary_of(report)
    events: Sequence[Alarm | Incident] = report.incidents if many else report.alarms
    noun, still_open = "incident" if many else "alarm", _earlier_open(report)
    if most and len(events) > most:
        lines.append(f"({plural(len(events) - most, f'earlier {noun}')})")
    lines += map(str, events[-most:] if most else events)
    in_incidents = {alarm for incident in report.incidents for alarm in incident.alarms}
    late = dict.fromkeys(alarm.stream or "" for alarm in report.alarms if alarm not in in_incidents)
    if not events:
        lines.append(
            f"No new {noun}." if late or still_open or report.ended_incidents else "No alarm."
        )
    if many and late:
        lines.append(f"As a part of an earlier incident, {some_of([*late])} rang.")
    for kind, earlier in (("ended", report.ended_incidents), ("open", still_open)):
        lines += map(_follow_up, earlier[:most])
        if most and len(earlier) > most:
            lines.append(f"({plural(len(earlier) - most, f'more {kind} incident')})")
    misses = report.near_misses
    largest = sorted(misses, key=lambda x: -abs(x.excess or 0))[:_MOST_MISSES]
    if len(misses) > len(largest):
        lines.append(f"Of {len(misses):,} near misses, these are the largest:")
    return [*lines, *map(str, sorted(largest, key=lambda x: x.time))]
