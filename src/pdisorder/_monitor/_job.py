"""The scan of one stream. It may run in another process, so it neither warns nor raises."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base._calendar import Calendar, as_datetimes
from .._base._text import written
from .._base._types import Array
from .._reading._stream import Bins
from ._baseline import Baseline, learn
from ._budget import Budget
from ._counts import Given
from ._course import Course
from ._layout import COUNT
from ._monitor import Monitor, course_of, monitor_on
from ._places import Place
from ._report import Alarm, Track


@dataclass(frozen=True)
class Job:
    """It goes on from `place`, if there is one, and else fits the first `history` bins."""

    bins: Bins
    history: int
    periods: Any
    budget: Budget
    place: Place | None
    keep: bool  # whether the monitors are wanted


@dataclass
class Outcome:
    """`place` is before the last bin, which may yet grow. `monitor` is after it, if it is whole."""

    failure: str | None = None
    alarms: list[Alarm] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    baseline: str = ""
    periods: tuple[float, ...] = ()
    track: Track | None = None
    place: Place | None = None
    monitor: Monitor | None = None


def work(job: Job) -> Outcome:
    try:
        return _work(job)
    except (ArithmeticError, ValueError) as error:
        return Outcome(str(error), place=job.place)


def _work(job: Job) -> Outcome:
    bins, outcome = job.bins, Outcome()
    early, late = bins.unfinished
    given = Given(bins.counts.copy(), bins.exposure, bins.calendar)
    given.counts[:early] = np.nan
    course, given = _resumed(job.place, given) if job.place else _begun(job, given, late, outcome)
    told, first = job.place.told if job.place else -1, course.index
    table = course.table(replace(given, calendar=None))
    passage = course.advance(table[:-1])
    alarms, outcome.doubts = passage.alarms, outcome.doubts + passage.notes
    final = course
    if len(table):
        final, table = _last_bin(course, table, bins, alarms, outcome)
    outcome.alarms = [replace(alarm, stream=bins.name) for alarm in alarms if alarm.bin > told]
    outcome.track = Track(bins.name, course.learned.calendar, first, table)
    if job.keep:
        outcome.place = Place(monitor_on(course), max([told, *(alarm.bin for alarm in alarms)]))
        outcome.monitor = monitor_on(final)
    return outcome


def _begun(job: Job, given: Given, late: bool, outcome: Outcome) -> tuple[Course, Given]:
    size = min(job.history, len(given.counts) - late)
    learned, outcome.doubts = learn(given.part(0, size), job.periods)
    baseline = Baseline(learned)
    outcome.baseline, outcome.periods = repr(baseline)[len("Baseline(") : -1], baseline.periods
    if len(odd := np.flatnonzero(learned.fit.outbreaks)):
        longest = max(np.split(odd, np.flatnonzero(np.diff(odd) > 1) + 1), key=len)
        since = learned.calendar.time(int(longest[0]) + size - len(learned.fit.bins))
        outcome.notes.append(
            f"{len(odd)} bin(s) of the history look like outbreaks or outages, the longest from "
            f"{written(since)}; they were not learned from, and give no alarm"
        )
    return Course.begun(learned, job.budget), given.part(size)


def _resumed(place: Place, given: Given) -> tuple[Course, Given]:
    course = course_of(place.monitor).copy()
    own = given.calendar or Calendar()
    first = course.learned.calendar.index_of(own, len(given.counts), "the file")
    if given.calendar is None and len(given.counts) < course.index:
        raise ValueError(
            f"it has {len(given.counts)} bins, with no times, but {course.index} were seen before"
        )
    return course, given.part(course.index - first)


def _last_bin(
    course: Course, table: Array, bins: Bins, alarms: list[Alarm], outcome: Outcome
) -> tuple[Course, Array]:
    """Try the last bin on a copy. It may be unfinished, so it can show a rise, but not a fall."""
    after, late = course.copy(), bins.unfinished[1]
    passage = after.advance(table[-1:])
    rung = passage.alarms[0] if passage.alarms else None
    if late:
        if not (rung and rung.direction == "rise" and bins.span):
            return course, table[:-1]
        calendar, end = course.learned.calendar, np.array(bins.span[1:])
        alarms.append(
            replace(
                rung, time=(as_datetimes(end, calendar.zone) if calendar.dated else end).tolist()[0]
            )
        )
        return course, table
    if rung and rung.direction == "fall" and bins.calendar and bins.span is None:
        outcome.notes.append(
            f"the last bin is low, with {table[-1, COUNT]:,.0f}, but may be unfinished; it rings "
            "if it still is once another follows"
        )
        after = course.copy()
        table[-1:] = after.table(Given(np.full(1, np.nan), None, None))
        passage = after.advance(table[-1:])
    alarms[-1:] = [
        next((x for x in passage.events if x.bin == alarm.bin), alarm) for alarm in alarms[-1:]
    ]
    alarms += passage.alarms
    return after, table
