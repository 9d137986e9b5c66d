"""A query to a Prometheus server, in pages.

A range query repeats a series' last sample for five minutes, which hides a gap in scraping. So the
raw samples are fetched wherever the query allows it.
"""

import datetime as dt
import itertools
import json
import re
import time
import urllib.parse
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..._base._calendar import DAY, HOUR, MINUTE, SECOND, TICK, UTC_EPOCH, duration, spoken
from ..._base._http import NoAnswerInTime, Server, ServerError, check_unused, wait_to_retry
from ..._base._types import Record
from .._source import ALL, NONE, Source
from .._values._dates import is_date, moment_of
from . import _promql
from ._counters import MOST_GAP, thinned
from ._metrics import Metrics

TOKEN = "PDISORDER_PROMETHEUS_TOKEN"
TIMEOUT = 30.0  # seconds
_PAGE, _LEAST_PAGE = 10_000, 50  # points of a series. The server's limit is 11,000.
_RAW_PAGE, _LEAST_RAW_PAGE, _FIRST_RAW_PAGE = 2 * DAY, 5 * MINUTE, 2 * HOUR
_SAMPLES_A_PAGE = 200_000  # of all series, which take about 40 MB while they are parsed
_LOOK_BACK = 300  # bins, in which a later run seeks the beginning of a gap
_MOST_POINTS = 2 * 10**6
_USUAL_STEP, _USUAL_SPAN = 5 * MINUTE, 21 * DAY
_TOO_MUCH = re.compile(r"too many|more than|exceed|timed? ?out", re.IGNORECASE)


@dataclass(frozen=True)
class Query:
    """`since`, `bin_width` and `end` are the user's. A state sets `step` and `start`, in ticks."""

    text: str
    server: Server
    since: Any
    bin_width: Any
    end: Any = None
    step: int | None = None
    start: int | None = None

    def from_state(self, step: float, start: int) -> "Query":
        return replace(self, step=int(step) if step < DAY else None, start=start)


class _TooMuch(Exception):
    """The server may manage a shorter span."""


def query_of(thing: Any, options: Mapping[str, Any], source: Source) -> Any:
    """What is to be read: a `Query` if the options name a server, and else the thing itself."""
    if options["prometheus"] is None:
        check_unused("prometheus", options, source.flag, "since")
        return thing
    if not (isinstance(thing, str) and thing.strip()):
        raise ValueError(
            f"with {source.flag('prometheus')}, give one query in place of a file, in quotes"
        )
    source.query = " ".join(thing.split())
    server = Server("prometheus", options["prometheus"], options, source.flag, TOKEN, TIMEOUT)
    return Query(thing, server, options["since"], options["bin_width"])


def end_of(end: Any, source: Source) -> dt.datetime:
    """Return the time at which a query ends, which is now at the latest."""
    zone, ticks = source.zone or dt.UTC, time.time_ns() // 1000
    if end is not None and str(end) != "now":
        ticks = min(moment_of("end", end, True, zone, source), ticks)
    return UTC_EPOCH + ticks * TICK


def bins_of(query: Query, source: Source) -> tuple[int, int, int]:
    """Return the first and the last edge, and the width. This checks all that needs no server."""
    step = query.step or _step_of(query, source)
    _promql.advise(query.text, step, source, needs_counts=True)
    if exposure := _exposure_of(source):
        _promql.advise(exposure, step, source, needs_counts=False)
    return *_span_of(query, step, source), step


def fetch(query: Query, source: Source) -> Metrics:
    edges, now = bins_of(query, source), time.time_ns() // 1000
    metrics = _fetch(query, edges, now, source)
    if query.start is not None and _has_come_back(metrics):
        edges = edges[0] - _LOOK_BACK * edges[2], *edges[1:]
        metrics = _fetch(query, edges, now, source)
    if exposure := _exposure_of(source):
        metrics.exposure = _fetch(replace(query, text=exposure), edges, now, source)
    return metrics


def _has_come_back(metrics: Metrics) -> bool:
    """Whether a counter has just appeared with an old total, so that it may end a long gap."""
    start, step = (metrics.edges or (0, 0))[0], metrics.step or 0
    own = metrics.samples().values() if metrics.raw else ()
    return any(times[0] > start - MOST_GAP * step and x[0] > x[-1] - x[0] for times, x in own)


def _exposure_of(source: Source) -> str | None:
    if not isinstance(source.exposure, str | None):
        raise TypeError(f"for Prometheus, {source.flag('exposure')} must be a second query")
    return None if source.exposure in (ALL, NONE) else source.exposure


def _fetch(query: Query, edges: tuple[int, int, int], now: int, source: Source) -> Metrics:
    metrics = Metrics(counters=_promql.gives_counters(query.text), step=edges[2], text=query.text)
    metrics.edges, metrics.raw = edges[:2], _promql.raw_of(query.text)
    if metrics.raw:
        try:
            _add_samples(metrics, query, edges, now, source)
            return metrics
        except ServerError as error:
            if error.status not in (404, 405) or metrics.series:  # A gateway may allow only ranges.
                raise
    metrics.raw = None
    _add_ranges(metrics, query, edges, source)
    return metrics


def _add_samples(
    metrics: Metrics, query: Query, edges: tuple[int, int, int], now: int, source: Source
) -> None:
    """Go back from the end, in pages that hold a bounded number of samples."""
    assert metrics.raw
    first, last, step = edges
    # The samples on either side of the span tell what a counter held at its edges.
    margin = int(2 * MOST_GAP * step)
    start, stop = first - margin, min(last + margin, now) // 1000 * 1000
    metrics.span = start if query.start is not None else None, stop
    page, longest = _FIRST_RAW_PAGE, _RAW_PAGE
    while start < stop:
        seconds = -(-min(page, stop - start) // SECOND)
        fields = {"query": f"{metrics.raw.selector}[{seconds}s]", "time": _seconds(stop)}
        try:
            part = _ask(query, "query", fields, seconds * SECOND > _LEAST_RAW_PAGE, source)
        except _TooMuch:
            page = longest = max(seconds * SECOND // 4, _LEAST_RAW_PAGE)
            continue
        samples = sum(len(times) for own in part.series.values() for times, _ in own)
        for labels, own in part.series.items():
            part.series[labels] = [thinned(*piece, first, step) for piece in own]
        metrics.add(part)
        growth = min(_SAMPLES_A_PAGE / max(samples, 1), 8)
        stop, page = stop - seconds * SECOND, int(min(max(page * growth, SECOND), longest))


def _add_ranges(
    metrics: Metrics, query: Query, edges: tuple[int, int, int], source: Source
) -> None:
    (start, stop, step), page = edges, _PAGE
    while start <= stop:
        last = min(start + (page - 1) * step, stop)
        ticks = {"start": start, "end": last, "step": step}
        fields = {"query": query.text} | {name: _seconds(x) for name, x in ticks.items()}
        points = (last - start) // step + 1
        try:
            metrics.add(_ask(query, "query_range", fields, points > _LEAST_PAGE, source))
            start = last + step
        except _TooMuch:
            page = max(points // 4, _LEAST_PAGE)


def _seconds(ticks: int) -> str:
    return f"{ticks / SECOND:.3f}"


def _ask(query: Query, path: str, fields: Record, may_shrink: bool, source: Source) -> Metrics:
    server, metrics = query.server, Metrics()
    for failures in itertools.count(1):
        try:
            answer = _answer(server, path, fields | {"timeout": f"{server.timeout:g}"})
            break
        except ServerError as error:
            said = _error_in(error.body)
            is_slow = isinstance(error, NoAnswerInTime) or error.status in (408, 413, 504)
            if may_shrink and error.status != 429 and (is_slow or _TOO_MUCH.search(said)):
                raise _TooMuch from None
            if error.status in (401, 403):
                raise ServerError(f"{error}; give a token in {TOKEN}, or in a file") from None
            if said and error.status in (200, 400, 422):
                raise source.error(f"Prometheus refused it: {server.shown(said)}") from None
            wait_to_retry(error, failures)
    for warning in answer.get("warnings") or ():
        source.warn(f"Prometheus warns: {server.shown(str(warning))}")
    for remark in answer.get("infos") or ():
        source.note(f"Prometheus says: {server.shown(str(remark))}")
    try:
        metrics.add_answer(answer, source)
    except ValueError as error:
        raise source.error(f"{server.url} answered, but {error}") from None
    return metrics


def _answer(server: Server, path: str, fields: Record) -> Record:
    body = urllib.parse.urlencode(fields).encode()
    text = server.ask(f"/api/v1/{path}", body, "application/x-www-form-urlencoded")
    try:
        answer = dict(json.loads(text))
    except (RecursionError, TypeError, ValueError):
        raise ServerError(f"{server.url} did not answer as Prometheus does", 200) from None
    if "error" in answer:
        raise ServerError(f"{server.url} did not answer as Prometheus does", 200, text)
    if answer.get("isPartial"):
        raise ServerError(
            f"{server.url} gave only a partial answer (isPartial), whose counts would be too low"
        )
    return answer


def _error_in(body: bytes) -> str:
    """Return the server's own message, if it has one."""
    try:
        return str(json.loads(body)["error"])
    except (KeyError, RecursionError, TypeError, ValueError):
        return ""


def _step_of(query: Query, source: Source) -> int:
    option, windows = source.flag("bin_width"), _promql.windows_in(query.text)
    if query.bin_width is None:
        step = min(windows, default=_USUAL_STEP)
        source.note(f"chose bins of {spoken(step)}; {option} changes that")
        return step
    width, timed = duration(option, query.bin_width)
    if not timed or width % SECOND or width > 7 * DAY:
        raise ValueError(f"for Prometheus, {option} must be whole seconds, from '1 s' to '1 week'")
    # A week must begin on a Monday, and a day at midnight, so those are added up afterwards.
    return int(width) if width < DAY or windows else 15 * MINUTE


def _span_of(query: Query, step: int, source: Source) -> tuple[int, int]:
    """The first and the last edge, which are round times."""
    zone, stop = source.zone or dt.UTC, (end_of(query.end, source) - UTC_EPOCH) // TICK
    if step >= DAY and source.zone:
        source.guess(
            "its days begin at midnight in UTC; a query of the counter itself has local days"
        )
    if query.start is not None:
        start = query.start
    elif isinstance(query.since, dt.date) or is_date(str(query.since)):
        start = moment_of("since", query.since, True, zone, source) // step * step
    else:
        span, timed = duration(source.flag("since"), query.since or spoken(_USUAL_SPAN))
        start = int(stop - span * (1 if timed else step)) // step * step
    if not step <= stop - start <= _MOST_POINTS * step:
        raise source.error(
            f"from {source.flag('since')} to the end there are {max(stop - start, 0) // step:,} "
            f"bins, but there must be from 1 to {_MOST_POINTS:,}"
        )
    return start, stop - (stop - start) % step
