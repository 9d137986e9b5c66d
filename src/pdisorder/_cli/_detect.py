"""`pdisorder detect`."""

import argparse
import math
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .. import plot
from .._base._calendar import DAY, SECOND, Calendar
from .._base._clock import SECONDS, Clock
from .._base._text import plural
from .._base._warnings import DataWarning
from .._model import process_of
from .._reading import _marks, _series
from .._reading._schema._time_column import Times
from .._reading._source import Source
from .._reading._stream import Bins
from .._rules._misfit import days_matter
from .._rules._rule import Rule
from . import _inputs, _picture
from ._report import Report, unit_of
from ._timeline import Timeline

SUMMARY = "run a rule on recorded events or counts"
EXAMPLES = """A rule with a bin width reads counts, and --start is then when the first bin begins.

examples:
  pdisorder detect rule.json coal.csv --start 1851
  pdisorder detect rule.json quakes.csv --start 1990-01-01 --trim --plot run.png"""

_COVERAGE = 0.9
_QUANTILES = {"low": (1 - _COVERAGE) / 2, "median": 0.5, "high": (1 + _COVERAGE) / 2}


@dataclass
class _Stream:
    column: str
    data: Any
    timeline: Timeline
    start: Any
    end: Any
    calendar: Calendar | None = None  # of dated bins, whose lengths may differ
    marks: Any = None


def configure(parser: argparse.ArgumentParser) -> None:
    _inputs.add_rule(parser)
    _inputs.add_file(parser, "a CSV file or a log")
    add = parser.add_argument
    add("--start", metavar="TIME", help="when the prior's clock began (default: the first event)")
    add("--end", metavar="TIME", help="when observation ended (default: the last event)")
    add("--trim", action="store_true", help="leave out what comes before --start")
    add("--gaps", action="store_true", help="the column holds the times between events")
    add("--marks", metavar="NAME", help="the column of the events' marks, if the rule has marks")
    _inputs.add_dates(parser)
    add("--plot", metavar="FILE", help="draw the run")
    _inputs.add_exit_code(parser)
    _inputs.add_reading(parser, kinds=False)


def run(options: argparse.Namespace) -> Report:
    _inputs.protect(options.plot, options.file, options.rule)
    rule = _inputs.rule_in(options.rule)
    source = _inputs.source_of(options, options.file)
    binned = rule.model.bin_width is not None
    if options.marks is not None and rule.model.marks is None:
        raise ValueError("--marks is given, but the rule has no marks; solve it again with --mark")
    stream = (_counts if binned else _events)(rule, options, source)
    line, start, end = stream.timeline, stream.start, stream.end
    if binned:
        result = rule.run_counts(stream.data, start=start)
    else:
        result = rule.run(stream.data, start=start, end=end, marks=stream.marks)
    change = None
    if result.alarm is not None:
        alarm, change = result.alarm, _change_times(rule, stream, result.alarm)
        if stream.calendar:
            elapsed = Clock(start, rule.model.time_unit).moment("alarm", alarm)
            alarm = _edge(stream.calendar, round(elapsed / (rule.model.bin_width or 1)))
        elif binned and not line.dated and abs(alarm) < 1e-12 * abs(start):
            alarm = 0.0  # but for the rounding in the sum of a negative start and the bins
        result = replace(result, alarm=min(alarm, end))
    if options.plot:
        with _picture.drawn(options.plot) as ax:
            until = None if binned else end
            plot.run(rule, stream.data, start=start, end=until, marks=stream.marks, ax=ax)

    what = "bins" if binned else "events"
    lines = [
        f"Read {len(stream.data):,} {what} from column {stream.column!r}, "
        f"watched from {line.text(start)} to {line.text(end)}."
    ]
    if result.alarm is None:
        lines.append(f"No alarm. The chance that the rate has changed is {result.probability:.4g}.")
    else:
        lines.append(
            f"ALARM at {line.text(result.alarm)}. "
            f"The chance that the rate had changed by then is {result.probability:.4g}."
        )
    if change is not None:
        low, median, high = map(line.text, _rounded(change))
        lines.append(
            f"If it has changed, it did so around {median}: with a chance of {_COVERAGE:.0%}, "
            f"between {low} and {high}."
        )
    fields = {
        "alarm": line.show(result.alarm),
        "probability": result.probability,
        "change_time": change and dict(zip(_QUANTILES, map(line.show, change), strict=True)),
        "start": line.show(start),
        "end": line.show(end),
        what: len(stream.data),
        "column": stream.column,
    }
    return Report(fields, lines, source.notes, result.alarm is not None)


def _change_times(rule: Rule, stream: _Stream, alarm: Any) -> list[Any] | None:
    """The `_QUANTILES` of the time of the change, unless the alarm rang before it could come."""
    levels, given = list(_QUANTILES.values()), {"start": stream.start, "marks": stream.marks}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # which the run has given already
        if not rule.model.posterior(stream.data, alarm, **given):
            return None
        return list(rule.model.change_time(stream.data, alarm, levels, **given))


def _rounded(times: list[Any]) -> list[Any]:
    """Drop the digits that are far finer than the interval."""
    width = times[-1] - times[0]
    if isinstance(width, np.timedelta64):
        unit = next((x for x in ("m", "s", "ms") if width > np.timedelta64(100, x)), "us")
        return [time.astype(f"M8[{unit}]").astype("M8[us]") for time in times]
    return [round(time, 2 - math.floor(math.log10(width))) for time in times] if width else times


def _read_events(rule: Rule, options: argparse.Namespace, source: Source) -> tuple[Times, Any]:
    """The times, and the marks if the rule has any."""
    file, laws = _inputs.file_of(options.file), process_of(rule.model).marks
    if laws is None:
        read = _series.gaps if options.gaps else partial(_series.events, strict=True)
        return read(file, source), None
    times_in = _series.gaps_of if options.gaps else partial(_series.events_of, strict=True)
    return _marks.marked(file, source, lambda x: times_in(x, source), options.marks, laws.labels)


def _events(rule: Rule, options: argparse.Namespace, source: Source) -> _Stream:
    found, marks = _read_events(rule, options, source)
    own_times = len(found.values) and not options.gaps
    if own_times:
        line, times = Timeline.of(found, source, rule.model.time_unit)
    else:
        line, times = Timeline.typed("--start", options.start or "0", source), found.values
    _require_unit(rule, line)
    if options.start is not None:
        start = line.parse("--start", options.start)
    elif own_times:
        start = times[0]
        guess = f"no --start was given, so it is the first event, {line.text(start)}"
        if process_of(rule.model).exposure:
            source.warn(f"{guess}, and the rule's exposure is taken to begin then")
        else:
            source.notes.append(guess)
    elif options.gaps:
        start = 0.0
    else:
        raise source.error("it holds no events; give --start and --end to judge the silence")
    if not own_times:
        times = Clock(start, rule.model.time_unit).times(times)
    last = times[-1] if len(times) else start
    if own_times and found.whole_days and days_matter(rule.model):
        if process_of(rule.model).exposure:
            raise source.error(
                "the dates have no time of day, which the rule's exposure needs; solve it again "
                "with a --bin-width of one day"
            )
        times, last = _spread(times, source), last + np.timedelta64(1, "D")
        marks, times = None if marks is None else marks[np.argsort(times)], np.sort(times)

    if early := int(np.searchsorted(times, start)):
        if not options.trim:
            raise source.error(
                f"{line.text(times[0])} is before --start ({line.text(start)}); move the start, "
                f"or leave out the {plural(early, 'earlier event')} with --trim",
                None if found.lines is None else int(found.lines[0]),
            )
        source.notes.append(f"left out {plural(early, 'event')} before --start")
    times = times[early:]
    end = _end(options, line, start, max(last, start))
    if late := int((times > end).sum()):
        source.notes.append(f"left out {plural(late, 'event')} after --end")
    times = times[: len(times) - late]
    if (exposure := process_of(rule.model).closing) and len(times):
        clock = Clock(start, rule.model.time_unit)
        if (index := exposure.first_closed(clock.events(times), clock.resolution)) >= 0:
            raise source.error(
                f"there is an event at {line.text(times[index])}, when the exposure is 0 and none "
                f"can come; its first step begins at --start ({line.text(start)})",
                None if found.lines is None else int(found.lines[early + index]),
            )
    marks = None if marks is None else marks[early : early + len(times)]
    return _Stream(found.column, times, line, start, end, marks=marks)


def _counts(rule: Rule, options: argparse.Namespace, source: Source) -> _Stream:
    if options.gaps:
        raise ValueError("--gaps is for event times, but the rule has a bin width and reads counts")
    found = _series.counts(_inputs.file_of(options.file), source)
    width, unit = rule.model.bin_width or 0.0, rule.model.time_unit
    values, (line, first) = found.counts, _first_label(rule, found, source)
    if options.start is not None and (first is None or not line.dated):
        line = Timeline.typed("--start", options.start, source)
        first = None if line.dated else first
    _require_unit(rule, line)
    if options.start is None:
        start = 0.0 if first is None else first
        source.notes.append(f"no --start was given, so the first bin begins at {line.text(start)}")
    else:
        start = line.parse("--start", options.start)
        if first is not None:
            bins = Clock(min(start, first), unit).moment("start", max(start, first)) / width
            if options.trim and start > first:
                values = values[round(bins) :]
                source.notes.append(
                    f"left out {plural(len(found.counts) - len(values), 'bin')} before --start"
                )
            elif bins > 1.1:
                source.warn(
                    f"the first bin is labelled {line.text(first)}, but is taken to begin at "
                    f"--start ({line.text(start)}); --trim leaves out earlier bins"
                )
    if options.trim and first is None:
        raise ValueError("--trim needs a column that gives each bin's time")
    clock, calendar = Clock(start, unit), None
    if found.calendar and found.calendar.dated and first is not None:
        calendar = found.calendar.shifted(len(found.counts) - len(values))
        calendar = calendar if _edge(calendar, 0) == start else None
    if options.end is not None:
        until = clock.moment("--end", _end(options, line, start, None))
        # A month may be a tenth shorter than the mean month.
        whole = int(until / width + (0.11 if line.dated else 1e-6))
        if whole < len(values):
            source.notes.append(f"left out {plural(len(values) - whole, 'bin')} after --end")
        values = values[:whole]
    end = _edge(calendar, len(values)) if calendar else clock.time(len(values) * width)
    return _Stream(found.name, values, line, start, end, calendar)


def _edge(calendar: Calendar, index: int) -> np.datetime64:
    return np.datetime64(int(calendar.starts(index)), "us")


def _spread(days: Any, source: Source) -> Any:
    """Given its day, the time of a Poisson event is uniform within it."""
    source.warn(
        "the dates have no time of day, so the events were spread at random over their days; "
        "for an exact result, give a table of daily counts to a rule with a bin width of one day"
    )
    return days + np.random.default_rng(0).integers(DAY, size=len(days)).astype("m8[us]")


def _first_label(rule: Rule, found: Bins, source: Source) -> tuple[Timeline, Any]:
    """When the first bin begins, if the file's labels are times that suit the rule."""
    width, unit = rule.model.bin_width or 0.0, rule.model.time_unit
    if (calendar := found.calendar) is None:
        return Timeline(source), None
    edges = calendar.starts([0, len(found.counts) - 1])
    edges = edges if calendar.dated else edges.astype(float)
    line, labels = Timeline.of(Times("", edges, None, calendar.zone), source, unit)
    if line.dated and unit is None:
        source.notes.append("solve the rule with --time-unit to get the alarm as a date")
        return Timeline(source), None
    step = calendar.step / (SECONDS[unit] * (line.epoch or SECOND) if line.dated and unit else 1)
    if abs(step / width - 1) < 0.11 or len(found.counts) == 1:
        return line, labels[0]
    if line.dated:
        raise source.error(
            f"its rows are {step:.4g} {unit_of(rule.model)} apart, but the rule's bins are "
            f"{width:.4g} wide; solve it again with --bin-width {step:.4g}"
        )
    source.notes.append(
        f"the labels step by {step:.4g}, not by the bin width, so they give only the order"
    )
    return Timeline(source), None


def _end(options: argparse.Namespace, line: Timeline, start: Any, default: Any) -> Any:
    end = default if options.end is None else line.parse("--end", options.end)
    if end < start:
        raise ValueError(f"--end ({line.text(end)}) is before the start ({line.text(start)})")
    return end


def _require_unit(rule: Rule, line: Timeline) -> None:
    if line.dated and rule.model.time_unit is None:
        raise ValueError(
            "the times are dates, but the rule does not say what its rates are per; "
            "solve it again with --time-unit"
        )
