"""A range query to a Prometheus server, in pages."""

import datetime as dt
import json
import re
import time
import urllib.parse
from dataclasses import dataclass, replace
from typing import Any

from ..._base._calendar import DAY, MINUTE, SECOND, duration, spoken
from ..._base._http import Server, ServerError
from ..._base._types import FilePath, Record
from .._source import Source
from .._values._dates import is_date, moment_of
from ._metrics import Metrics

TOKEN = "PDISORDER_PROMETHEUS_TOKEN"
TIMEOUT = 30.0  # seconds
_PAGE, _LEAST_PAGE = 10_000, 50  # points of a series. The server's limit is 11,000.
_MOST_POINTS = 2 * 10**6
_USUAL_STEP, _USUAL_SPAN = 5 * MINUTE, 21 * DAY
_COUNTING = re.compile(r"\b(increase|i?rate|i?delta|changes|resets|(count|sum)_over_time)\s*\(")
_WINDOW = re.compile(r"\[\s*((?:\d+(?:ms|[smhdwy]))+)\s*[\]:]")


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


def query_of(
    thing: Any, url: str | None, since: Any, token: FilePath | None, bin_width: Any, source: Source
) -> Any:
    """What is to be read: a `Query` if there is a server, and else the thing itself."""
    option = source.flag("prometheus")
    if url is None:
        for name, value in (("since", since), ("prometheus_token_file", token)):
            if value is not None:
                raise ValueError(f"{source.flag(name)} is for a query, with {option}")
        return thing
    if not (isinstance(thing, str) and thing.strip()):
        raise ValueError(f"with {option}, give one query in place of a file, in quotes")
    source.query = " ".join(thing.split())
    return Query(thing, Server(option, url, TOKEN, token, TIMEOUT), since, bin_width)


def fetch(query: Query, source: Source) -> Metrics:
    bare = re.sub(r""""(\\.|[^"\\])*"|'(\\.|[^'\\])*'|`[^`]*`""", "", query.text)
    windows = set(map(_ticks_in, _WINDOW.findall(bare)))
    step = query.step or _step_of(query, windows, source)
    _advise(query.text, bare, windows, step, source)
    start, stop = _span_of(query, step, source)
    # A sum of counters has lost its name, but the query still has it.
    named = re.search(r"_(total|count|bucket)\b", bare) and True
    metrics, page = Metrics(counters=False if _COUNTING.search(bare) else named, step=step), _PAGE
    while start <= stop:
        last = min(start + (page - 1) * step, stop)
        answer = _ask(query, {"start": start, "end": last, "step": step})
        if "error" in answer and "too many samples" in answer["error"] and page > _LEAST_PAGE:
            page = max(min(page, (last - start) // step) // 4, _LEAST_PAGE)
            continue
        if "error" in answer:
            raise source.error(f"Prometheus refused it: {query.server.shown(answer['error'])}")
        for warning in answer.get("warnings") or ():
            source.warn(f"Prometheus warns: {query.server.shown(str(warning))}")
        for remark in answer.get("infos") or ():
            source.note(f"Prometheus says: {query.server.shown(str(remark))}")
        try:
            metrics.add_answer(answer)
        except ValueError as error:
            raise source.error(f"{query.server.url} answered, but {error}") from None
        start = last + step
    return metrics


def _ask(query: Query, ticks: dict[str, int]) -> Record:
    """The answer, which may be the server's own error."""
    fields = {"query": query.text} | {name: f"{x / SECOND:.3f}" for name, x in ticks.items()}
    body, failure = urllib.parse.urlencode(fields).encode(), None
    try:
        text = query.server.post("/api/v1/query_range", body, "application/x-www-form-urlencoded")
    except ServerError as error:
        text, failure = error.body, error
    try:
        answer = json.loads(text)
        if not failure or isinstance(answer["error"], str):
            return dict(answer)
    except (KeyError, RecursionError, TypeError, ValueError):
        pass
    if failure and failure.status in (401, 403):
        raise ServerError(f"{failure}; give a token in {TOKEN}, or in a file")
    raise failure or ServerError(f"{query.server.url} did not answer as Prometheus does")


def _ticks_in(window: str) -> int:
    return round(sum(duration("a range", x)[0] for x in re.findall(r"\d+[a-z]+", window)))


def _step_of(query: Query, windows: set[int], source: Source) -> int:
    option = source.flag("bin_width")
    if query.bin_width is None:
        step = min(windows, default=_USUAL_STEP)
        source.note(f"chose bins of {spoken(step)}; {option} changes that")
        return step
    width, timed = duration(option, query.bin_width)
    if not timed or width % SECOND or width > 7 * DAY:
        raise ValueError(f"for Prometheus, {option} must be whole seconds, from '1 s' to '1 week'")
    # A week must begin on a Monday, and a day at midnight, so those are added up afterwards.
    return int(width) if width < DAY or windows else 15 * MINUTE


def _advise(text: str, bare: str, windows: set[int], step: int, source: Source) -> None:
    window = f"[{step // MINUTE}m]" if step % MINUTE == 0 else f"[{step // SECOND}s]"
    if re.search(r"\bi?rate\s*\(", bare):
        better = _WINDOW.sub(window, re.sub(r"\bi?rate(?=\s*\()", "increase", text))
        cause = f"rate() gives events a second, but counts are needed; query {better}"
        if "*" not in bare:
            raise source.error(cause)
        source.warn(f"{cause}, unless you have multiplied it by the bin's seconds")
    elif windows - {step}:
        source.warn(
            f"its range differs from the bins of {spoken(step)}, so events are counted twice or "
            f"not at all; write {window}"
        )


def _span_of(query: Query, step: int, source: Source) -> tuple[int, int]:
    """The first and the last edge, which are round times."""
    zone, stop = source.zone or dt.UTC, time.time_ns() // 1000
    if step >= DAY and source.zone:
        source.guess(
            "its days begin at midnight in UTC; a query of the counter itself has local days"
        )
    if query.end is not None:
        stop = min(moment_of("end", query.end, True, zone, source), stop)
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
