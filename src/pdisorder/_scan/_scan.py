"""`scan`: from a file to its alarms.

`_monitor/_engine/__init__.py` gives an overview of how the counts then become incidents.
"""

import contextlib
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, Unpack

from .._alerts import Alerting
from .._base import _checks, _files
from .._base._calendar import Calendar
from .._base._types import FilePath
from .._monitor._engine import (
    Budget,
    CalendarInputs,
    Damaged,
    Engine,
    Findings,
    Forecast,
    Settings,
    Table,
    TaskExecutor,
    candidate_periods,
)
from .._monitor._policy import whole_bins
from .._monitor._report import Report, Watched
from .._reading._formats._opening import name_of
from .._reading._formats._prometheus import Query, end_of, query_of
from .._reading._schema._frequency import check_size
from .._reading._source import Options, Source
from ._feeding import Batch, batches_of, feed, provisional_of, table_of
from ._plan import BOTH, KEYWORDS, Plan
from ._posting import post_incidents
from ._resuming import Saved
from ._state import Reading, save_scan
from ._streams import keep_labels, streams_in, without_totals
from ._summary import crowding_in, note_acceptances, notes_of, summary_of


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
    min_ratio: float | None = None,
    min_excess: float | None = None,
    always: Any = None,
    settle_after: Any = None,
    accept: Any = None,
    replicas: bool | None = None,
    end: Any = None,
    state: FilePath | None = None,
    holidays: Any = None,
    ignore: Any = None,
    covariates: Sequence[str] | str | None = None,
    provisional: Any = None,
    prometheus: str | None = None,
    since: Any = None,
    prometheus_token_file: FilePath | None = None,
    prometheus_headers: Any = None,
    prometheus_ca_file: FilePath | None = None,
    prometheus_timeout: Any = None,
    alertmanager: str | Sequence[str] | None = None,
    alertmanager_token_file: FilePath | None = None,
    alertmanager_headers: Any = None,
    alertmanager_ca_file: FilePath | None = None,
    alertmanager_timeout: Any = None,
    alert_labels: Any = None,
    alert_annotations: Any = None,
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
    min_ratio, min_excess, always, settle_after
        As for `Monitor`. A `state` keeps them, until a run gives another value or "none".
    accept : datetime, str, int or list, optional
        The level from each of these times on is the new normal, and an incident that is open then
        ends as settled. A time to come is a planned change, and "now" is the end of the data. With
        a `state`, more may be added in any run.
    replicas : bool, optional
        As for `MultiMonitor.fit`. A `state` keeps it.
    end : date, number or "now", optional
        When observation ended, so that a silence up to it counts, as of a feed that has gone
        stale or a log that is empty. The default is a file's last entry, and now for a query.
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
    prometheus, since
        As for `read`. With a `state`, only what is new is fetched.
    prometheus_token_file, prometheus_headers, prometheus_ca_file, prometheus_timeout
        As for `read`.
    alertmanager : str or list of str, optional
        The address of an Alertmanager, or of each member of a cluster, to which the incidents are
        posted. With a `state`, later runs keep them firing, resolve them, and post again what
        failed. With none, it is an `OSError` if no server accepts them.
    alertmanager_token_file : path, optional
        A file that holds its bearer token. By default that is PDISORDER_ALERTMANAGER_TOKEN.
    alertmanager_headers, alertmanager_ca_file, alertmanager_timeout
        As for Prometheus. The default timeout is 10 seconds.
    alert_labels, alert_annotations : mapping, optional
        Names and values that every alert gets, such as {"severity": "page"}.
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
    given = locals()
    plan = Plan(**{name: given[name] for name in KEYWORDS})
    with contextlib.nullcontext() if state is None else _files.locked(state):
        done = run_scan(source, Source.of(name_of(source), options, reported=True), plan)
        done.post()
        if state is not None:
            done.save_state(state)
    return done.report


@dataclass(frozen=True)
class Scan:
    """A scan that has found its incidents, and has yet to post them and to save its engines."""

    report: Report
    source: Source
    saved: Saved
    reading: Reading
    alerting: Alerting | None
    findings: dict[Engine, Findings]
    complete_until: dict[Engine, int]  # the counts before this bin can be taken as they stand

    def post(self) -> None:
        """Tell the Alertmanager. This must come before the state is saved."""
        if self.alerting:
            for engine, findings in self.findings.items():
                post_incidents(self.alerting, engine, findings, self.saved, self.source)

    def forecasts(self, span: Any) -> dict[str | None, Forecast]:
        """Return each stream's forecast for so long after its bins in the report."""
        found, flag = {}, self.source.flag("forecast")
        for engine, findings in self.findings.items():
            size = whole_bins(flag, span, engine.calendar)
            check_size(size, len(findings.tracks), Source(flag))
            for track in findings.tracks:
                if (name := track.stream or "") in engine.roster.places:
                    first = track.first + len(track.bins)
                    bins = range(first, first + size)
                    found[track.stream] = engine.forecast(name, self.complete_until[engine], bins)
        return found

    def save_state(self, path: FilePath) -> None:
        save_scan(path, self.reading, list(self.complete_until))

    def save_monitors(self, path: FilePath) -> None:
        """Save the monitors to be watched, so that none waits for a later count."""
        executor = TaskExecutor(self.saved.plan.workers, self.saved.plan.executor)
        engines = [engine.concluded(stop, executor) for engine, stop in self.complete_until.items()]
        for engine in engines:
            engine.alerts = []
        save_scan(path, self.reading, engines)


def run_scan(data: Any, source: Source, plan: Plan) -> Scan:
    data = query_of(data, vars(plan), source)
    if isinstance(data, Query) and not (plan.end is None and plan.ends_with_data):
        # A bin that ends while the samples are being fetched is no silence.
        plan = replace(plan, end=end_of(plan.end, source))
    alerting, source.watched = Alerting.of(vars(plan), source.flag), True
    saved = Saved(plan, source)
    plan, streams = saved.plan, without_totals(streams_in(data, source, saved), source, saved)
    saved.name_streams([bins.name for bins in streams])
    calendar, reading = streams[0].calendar or Calendar(), saved.reading(streams)
    asked = plan.false_alarm_every, plan.direction, plan.ratio, plan.prior, plan.false_alarm
    budget = saved.budget(Budget.of(calendar, *asked)).asking(vars(plan), calendar, source.flag)
    inputs = CalendarInputs.of(calendar, len(streams[0].counts), plan.holidays, None, source)

    batches = batches_of(streams, saved.engines if saved.engine else [])
    sizes = [len(x.streams or (x.engine.names if x.engine else ())) for x in batches]
    findings: dict[Engine, Findings] = {}
    complete_until: dict[Engine, int] = {}
    failures: dict[str, str] = {}
    for batch, size in zip(batches, sizes, strict=True):
        if batch.engine and not batch.streams:
            complete_until[batch.engine] = batch.engine.reached
            continue
        table, first = table_of(batch, plan, source)
        share = budget if len(batches) == 1 else budget.shared_by(sum(sizes) / size)
        engine = _engine_for(batch, table, share, inputs, saved, source)
        accepting = (
            plan.accept,
            batch.clock,
            source,
            first + len(table.block.counts),
            engine.reached,
        )
        engine.set_inputs(engine.settings.inputs.accepting(*accepting))
        try:
            found = feed(engine, batch, table, first, plan, source)
        except Damaged as error:
            raise ValueError(f"{plan.state} is cut off or damaged: {error}") from None
        failures |= found.failures
        note_acceptances(CalendarInputs().accepting(*accepting).accepted, engine, found, source)
        if engine.names:
            provisional = provisional_of(batch, plan, source)
            findings[engine] = found
            complete_until[engine] = engine.reached + (
                0 if provisional.are_short else provisional.bins
            )
    if all(bins.name in failures for bins in streams):
        raise source.error(failures[streams[0].name])

    results = list(findings.values())
    keep_labels(source, [name for engine in findings for name in engine.names])
    report = Report(
        sorted((x for found in results for x in found.alarms), key=lambda x: x.time),
        notes_of(results, failures, len(streams) > 1, source)
        + [text for pair in findings.items() for text in crowding_in(*pair, source)],
        summary_of(source, streams, results, budget, saved),
        [track for found in results for track in found.tracks],
        sorted((x for found in results for x in found.incidents), key=lambda x: x.time),
        sorted((x for found in results for x in found.open_incidents), key=lambda x: x.time),
        Watched(
            budget.direction,
            [x for found in results for x in found.ended],
            budget.policy,
            max(results, key=lambda found: len(found.tracks)).survey,
            Source("", shell=source.shell).flag,
        ),
    )
    return Scan(report, source, saved, reading, alerting, findings, complete_until)


def _engine_for(
    batch: Batch, table: Table, budget: Budget, inputs: CalendarInputs, saved: Saved, source: Source
) -> Engine:
    """Return the batch's engine with this run's options. Make one if the state has none."""
    plan, engine = saved.plan, batch.engine
    periods = None if plan.periods is None else candidate_periods(plan.periods, batch.clock)
    inputs = saved.inputs(inputs, periods, batch).ignoring(plan.ignore, batch.clock, source)
    if engine:
        engine.set_budget(budget)
        engine.set_inputs(inputs)
        return engine
    if any(stop <= 0 for _, stop in inputs.ignored) and not saved.engines:
        source.note(f"a span of {source.flag('ignore')} ends before the data begin")
    storage = "disk" if plan.keep or plan.state is not None else "none"
    settings = Settings.for_table(table, batch.clock, periods, inputs)
    replicas = _checks.instance("replicas", plan.replicas or False, bool)
    engine = Engine(settings, budget, storage, replicas=replicas)
    return saved.with_past_reports(engine)
