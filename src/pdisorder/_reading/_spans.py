"""From what a user gives as `ignore` or `accept` to ranges of bins."""

import datetime as dt
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._base._calendar import Calendar
from .._base._text import written
from ._source import Source
from ._values._dates import is_date, moment_of

_FARTHEST = 2.0**53  # bins, so that an index always fits in 64 bits
_SLACK = 1e-9  # of a bin, as in `Calendar.bins_of`
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def spans_in(value: Any, calendar: Calendar, source: Source) -> list[tuple[int, int]]:
    """For each span, the first bin that it overlaps and the one after the last."""
    if value is None:
        return []
    spans = list(value) if _is_sequence(value) else [value]
    if spans and _is_sequence(value) and not any(_is_span(x, calendar.dated) for x in spans):
        spans = [tuple(spans)]
    return [_bins_of(span, calendar, source) for span in spans]


def onsets_in(
    value: Any, calendar: Calendar, source: Source, now: int | None = None
) -> list[tuple[int, int]]:
    """For each time to accept, the bins from the one that holds it to the first that is whole.

    "now" stands for the start of the bin `now`, or else for the time on the wall clock.
    """
    times = [] if value is None else list(value) if _is_sequence(value) else [value]
    option, spans = source.flag("accept"), []
    for time in times:
        if now is not None and isinstance(time, str) and time.strip() == "now":
            spans.append((now, now + 1))
            continue
        if not _is_time(time):
            raise TypeError(f"{option} {time!r:.100} is not a time; give a date or a number")
        shown = f"{option} {time}"
        try:
            moment = _moment(time, shown, calendar, source, "accept")
            first, stop = _overlapped(moment, moment + calendar.dated, calendar)
        except OverflowError:
            raise ValueError(f"{shown} lies too far off; give a nearer time") from None
        if first < 0:
            raise ValueError(
                f"{shown} lies before the data, which begin at {written(calendar.time(0))}"
            )
        spans.append((first, stop + int(moment - calendar.starts(first) > _SLACK * calendar.step)))
    return spans


def _is_time(value: Any) -> bool:
    kinds = str | numbers.Real | dt.date | np.datetime64
    return isinstance(value, kinds) and not isinstance(value, bool)


def _is_sequence(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | set)


def _is_span(value: Any, dated: bool) -> bool:
    """Whether this is meant as a whole span, and not as one end of one."""
    if isinstance(value, str):
        return bool(_splits(value, dated)) or ("/" in value and not is_date(value))
    return _is_sequence(value) or hasattr(value, "left") or hasattr(value, "start_time")


def _splits(text: str, dated: bool) -> list[tuple[str, str]]:
    """The ways to cut the text at a slash so that both sides are times."""
    cuts = [(text[:i].strip(), text[i + 1 :].strip()) for i, c in enumerate(text[:200]) if c == "/"]
    return [cut for cut in cuts if all(map(is_date if dated else _NUMBER.fullmatch, cut))]


def _ends_of(span: Any, dated: bool) -> tuple[Any, ...]:
    if isinstance(span, str):
        if len(splits := _splits(span, dated)) == 1:
            return splits[0]
        # Two ends that are written alike meet at the middle slash. Reading them tells the fault.
        half, odd = divmod(len(parts := span.split("/")), 2)
        return () if odd else ("/".join(parts[:half]).strip(), "/".join(parts[half:]).strip())
    if _is_sequence(span):
        return tuple(span)
    if hasattr(span, "left"):  # an interval of pandas
        return span.left, span.right
    if hasattr(span, "start_time"):  # a period of pandas
        return span.start_time, (span + 1).start_time
    return ()


def _bins_of(span: Any, calendar: Calendar, source: Source) -> tuple[int, int]:
    option = source.flag("ignore")
    ends = _ends_of(span, calendar.dated)
    if len(ends) != 2 or not all(map(_is_time, ends)):
        start, end = ("2020-03-16", "2020-06-01") if calendar.dated else (100, 120)
        example = f"{start}/{end}" if source.shell else repr((start, end))
        raise (ValueError if isinstance(span, str) or ends else TypeError)(
            f"{option} {span!r:.100} is not a span; give a start and an end, such as {example}"
        )
    shown = f"{option} {ends[0]}/{ends[1]}"
    try:
        start, end = (_moment(x, shown, calendar, source, "ignore") for x in ends)
        if end < start:
            raise ValueError(f"{shown} ends before it begins; give the start first")
        if end == start:
            raise ValueError(f"{shown} is empty, since the end is not included; give a later end")
        return _overlapped(start, end, calendar)
    except OverflowError:
        raise ValueError(f"{shown} reaches too far; give a nearer start or end") from None


def _moment(value: Any, shown: str, calendar: Calendar, source: Source, option: str) -> Any:
    text = str(value).strip()
    if not calendar.dated:
        if not _NUMBER.fullmatch(text):
            raise ValueError(f"{shown}: the data have no dates, so {text!r} must be a number")
        return float(text)
    if isinstance(value, numbers.Real) or (_NUMBER.fullmatch(text) and not is_date(text)):
        raise ValueError(f"{shown}: the data have dates, so give one such as 2020-03-16 for {text}")
    if is_date(text) and not re.search(r"\d{4}", text):  # "16 March" would pass for March 2016
        raise ValueError(f"{shown}: {text!r} needs a year of four digits, as in 2020-03-16")
    return moment_of(option, text, True, calendar.zone, source)


def _overlapped(start: Any, end: Any, calendar: Calendar) -> tuple[int, int]:
    if calendar.dated:
        first, last = calendar.bins_of(np.array([start, end - 1])).tolist()
        return first, last + 1
    low, high = (
        min(max((x - calendar.origin) / calendar.step, -_FARTHEST), _FARTHEST) for x in (start, end)
    )
    first = math.floor(low + _SLACK)
    return first, max(math.ceil(high - _SLACK), first + 1)
