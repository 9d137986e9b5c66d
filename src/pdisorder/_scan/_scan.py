"""`scan`: from a file to its alarms."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from .._base import _files
from .._base._calendar import Calendar
from .._base._text import with_progress
from .._base._types import FilePath
from .._monitor._core._kernel import LOOKBACK
from .._monitor._detection._budget import Budget
from .._monitor._multistream._checkpoints import Archive, Shelf
from .._monitor._multistream._fleet import Crew
from .._monitor._multistream._sums import budget_of_stream, turn_of
from .._monitor._report import Report
from .._monitor._statespace._inputs import CalendarInputs
from .._monitor._statespace._result import valid_periods
from .._reading._formats._opening import name_of
from .._reading._formats._prometheus import query_of
from .._reading._source import Options, Source
from .._reading._stream import Bins
from . import _choices, _silences
from ._job import Job, Outcome, work
from ._plan import BOTH, Plan
from ._posting import post_incidents, server_of
from ._resuming import Saved
from ._streams import streams_in
from ._summary import notes_of, summary_of
from ._together import Together


def scan(
    source: Any,
    *,
    history: Any = None,
    workers: int | None = None,
    executor: Executor | None = None,
    bin_width: Any = None,
    periods: Any = None,
    false_alarm_every: Any = None,
    direction: str = BOTH,
    ratio: float | None = None,
    prior: Any = None,
    false_alarm: float | None = None,
    end: Any = None,
    state: FilePath | None = None,
    holidays: Any = None,
    ignore: Any = None,
    covariates: Sequence[str] | str | None = None,
    provisional: Any = None,
    prometheus: str | None = None,
    since: Any = None,
    prometheus_token_file: FilePath | None = None,
    alertmanager: str | None = None,
    alertmanager_token_file: FilePath | None = None,
    **options: Unpack[Options],
) -> Report:
    """Read a file, learn what is normal from its first part, and watch the rest.

    Parameters
    ----------
    source : path, file, data frame, series, array or streams
        As for `read`.
    history : duration or date, optional
        How much to learn from, or the date at which that ends. The default is a third of the data,
        or up to about a half if that covers a season twice.
    workers : int, optional
        The number of processes for many streams. The default is one for each processor.
    executor : concurrent.futures.Executor, optional
        Runs the streams in place of `workers`.
    bin_width : duration, optional
        As for `read`. By default events are counted in bins of a round width.
    periods : list of durations, optional
        As for `Baseline.fit`.
    false_alarm_every, direction, ratio, prior, false_alarm
        As for `Monitor`. The budget is for all streams together.
    end : date, number or "now", optional
        When observation ended, so that a silence up to it counts, as of a feed that has gone
        stale or a log that is empty. The default is the last entry.
    state : path, optional
        Keep the monitors in this file. If it exists, go on from it and report only what is new.
        Counts that have been revised since are judged again.
    holidays, ignore
        As for `Baseline.fit`. With a `state`, more spans may be added in any run.
    covariates : list of str, optional
        The columns that hold covariates, which are then no streams.
    provisional : duration, optional
        The latest bins that may still grow, as when reports trickle in. They can ring for a rise,
        but not for a fall, and teach nothing yet. The default is one bin.
    prometheus, since, prometheus_token_file
        As for `read`. With a `state`, only what is new is fetched.
    alertmanager : str, optional
        The address of an Alertmanager, to which the incidents are posted. With a `state`, later
        runs keep them firing, resolve them, and post again what failed. With none, a failure is an
        `OSError`.
    alertmanager_token_file : path, optional
        A file that holds its bearer token. By default that is PDISORDER_ALERTMANAGER_TOKEN.
    **options
        Those of `read`.

    Returns
    -------
    Report
        A stream that could not be fitted is named in its `notes`.

    Examples
    --------
    >>> import numpy as np
    >>> counts = np.random.default_rng(0).poisson([20] * 250 + [60] * 50)
    >>> [(alarm.onset, alarm.direction) for alarm in scan(counts, false_alarm_every=10_000).alarms]
    [(250, 'rise')]
    """
    plan = Plan(
        history,
        workers,
        executor,
        bin_width,
        periods,
        false_alarm_every,
        direction,
        ratio,
        prior,
        false_alarm,
        end,
        state,
        holidays,
        ignore,
        covariates,
        provisional,
        prometheus,
        since,
        prometheus_token_file,
        alertmanager,
        alertmanager_token_file,
    )
    with contextlib.nullcontext() if state is None else _files.locked(state):
        found = run_scan(source, Source.of(name_of(source), options, reported=True), plan)
        found.post()
        if state is not None:
            found.state.save(state)
    return found.report


@dataclass(frozen=True)
class Findings:
    report: Report
    state: Archive  # from before the bins that may yet change
    output: Archive  # from after all whole bins
    post: Callable[
        [], None
    ]  # which tells the Alertmanager, and must come before the state is saved


def run_scan(thing: Any, source: Source, plan: Plan) -> Findings:
    thing = query_of(
        thing, plan.prometheus, plan.since, plan.prometheus_token_file, plan.bin_width, source
    )
    server, source.watched = server_of(plan, source), True
    saved = Saved(plan, source)
    plan, streams = saved.plan, streams_in(thing, source, saved)
    saved.name_streams([bins.name for bins in streams])
    old, listed = saved.archive, saved.archive.listings if saved.result else {}
    streams, calendar = _silences.with_absent(streams, listed, source), _calendar_of(streams[0])
    clock = saved.result.calendar if saved.result else calendar
    asked = plan.false_alarm_every, plan.direction, plan.ratio, plan.prior, plan.false_alarm
    budget = saved.budget(Budget.of(calendar, *asked))
    periods = None if plan.periods is None else valid_periods(plan.periods, calendar)
    known = CalendarInputs.of(calendar, len(streams[0].counts), plan.holidays, None, source)
    known = saved.known(known, periods, calendar)
    seasons = tuple(calendar.seasons()) if periods is None else periods

    @functools.cache
    def known_on(calendar: Calendar) -> CalendarInputs:
        return known.ignoring(plan.ignore, calendar, source)

    if any(stop <= 0 for _, stop in known_on(calendar).ignored) and not old.streams:
        source.note(f"a span of {source.flag('ignore')} ends before the data begin")
    new = Archive(saved.reading(streams), budget, len(streams))
    new.listings = _silences.listings_of(streams, listed)
    offset = _offset_of(streams[0], clock, source)
    if saved.result:
        start = saved.watched_from
    else:
        start = _choices.usual_history(streams, plan.history, seasons, source)
    streams = _silences.with_silences(
        streams, listed, new.listings, start - offset, plan.end is not None, source
    )
    steady = set(listed)
    like = Job(
        *(streams[0], None, periods, budget_of_stream(budget, len(streams)), None, known_on(clock)),
        provisional=_provisional(plan.provisional, calendar, source),
        clock=clock if saved.result else None,
        traced=len(streams) > 1,
        alone=len(streams) == 1,
        state=plan.state is not None,
        output=plan.keep,
    )

    def job_for(bins: Bins) -> Job:
        job = replace(like, bins=bins, saved=old.streams.get(bins.name))
        job = replace(job, turn=turn_of(bins.name, len(streams), start))
        if bins.name in listed:
            return job
        if saved.result and source.named_by and _arrives(bins, start - offset):
            steady.add(bins.name)
            before = min(max(offset, 0), LOOKBACK)
            history = max(start - offset, 0) + before
            return replace(job, bins=_after_zeros(bins, before), history=history)
        # A column that was blank throughout the state's history must find one of its own.
        late = saved.result and np.isnan(bins.counts[: max(start - offset, 0)]).all()
        history = _choices.history_of(bins, None if late else plan.history, seasons, source)
        job = replace(job, history=history)
        return job if saved.result else replace(job, known=known_on(_calendar_of(bins)))

    size = max(len(bins.counts) for bins in streams)

    def run(jobs: Iterable[Job], count: int) -> Iterator[Outcome]:
        alone = count < 2 and len(streams) > 1  # a lone sum
        crew = Crew() if alone else Crew(plan.workers, plan.executor)
        for outcome in crew.results(work, jobs, count, size, max(offset, 0)):
            if outcome.damage:
                raise ValueError(f"{plan.state} is cut off or damaged: {outcome.damage}")
            yield outcome

    together = Together(streams, clock, saved.first, max(offset + size, saved.stop))
    output, outcomes = replace(new, streams=Shelf(), sums=Shelf()), {}
    done = with_progress(run(map(job_for, streams), len(streams)), len(streams), "streams")
    for i, (bins, outcome) in enumerate(zip(streams, done, strict=True)):
        together.add(i, outcome)
        for archive, text in ((new, outcome.saved), (output, outcome.output)):
            if text:
                archive.streams.put(bins.name, text)
        outcomes[bins.name] = replace(outcome, saved=None, output=None)
        outcome.saved = outcome.output = None
    if all(outcome.failure for outcome in outcomes.values()):
        raise source.error(outcomes[streams[0].name].failure or "")
    incidents = together.incidents(budget, like, steady, old, new, run)
    output.incidents = new.incidents
    for name in listed.keys() - new.streams.keys():
        new.streams.put(name, old.streams[name])
    alarms = [alarm for outcome in outcomes.values() for alarm in outcome.alarms]
    report = Report(
        sorted(alarms, key=lambda alarm: alarm.time),
        notes_of(outcomes, source),
        summary_of(source, streams, list(outcomes.values()), budget, saved),
        [outcome.track for outcome in outcomes.values() if outcome.track],
        incidents,
    )
    new.alerts = old.alerts
    news = incidents, together.still_open
    return Findings(
        report, new, output, lambda: post_incidents(server, *news, new, clock, saved, source)
    )


def _calendar_of(bins: Bins) -> Calendar:
    return bins.calendar or Calendar()


def _offset_of(bins: Bins, clock: Calendar, source: Source) -> int:
    try:
        return clock.index_of(_calendar_of(bins), len(bins.counts), "the file")
    except ValueError as error:
        raise source.error(str(error)) from None


def _arrives(bins: Bins, start: int) -> bool:
    """Whether a stream that the state lacks had no events before the watch began."""
    plain = bins.exposure is None and not bins.covariates and bins.calendar is not None
    return plain and not (bins.counts[: max(start, 0)] > 0).any()


def _after_zeros(bins: Bins, size: int) -> Bins:
    """It had no events in these earlier bins either, nor in any up to its first."""
    calendar, counts = _calendar_of(bins).shifted(-size), np.append(np.zeros(size), bins.counts)
    counts[: np.argmax(counts > 0)] = 0
    span = bins.span and (calendar.starts(0).item(), bins.span[1])
    return replace(bins, counts=counts, calendar=calendar, span=span)


def _provisional(value: Any, calendar: Calendar, source: Source) -> int | None:
    """In whole bins."""
    if value is None:
        return None
    if not value or re.fullmatch(r"[0.]+ *[a-z]*", str(value)):
        return 0
    return math.ceil(calendar.bins_in(source.flag("provisional"), value) - 1e-9)
