"""The scan of one stream. It may run in another process, so it neither warns nor raises."""

import json
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._base._calendar import Calendar
from .._base._saved import DAMAGE, damage_in
from .._base._types import Array
from .._monitor._baseline import Baseline
from .._monitor._core._arrays import COUNT, COVARIATES, GIVEN
from .._monitor._core._kernel import LOOKBACK
from .._monitor._detection._budget import Budget
from .._monitor._detection._revision import revise
from .._monitor._detection._state import MonitorState, News, alarms_in
from .._monitor._monitor import monitor_on, state_of
from .._monitor._multistream._checkpoints import Checkpoint, Reported
from .._monitor._multistream._panel import GROWING, Cells, cells_of
from .._monitor._report import Alarm
from .._monitor._statespace._counts import Given
from .._monitor._statespace._covariates import checked
from .._monitor._statespace._inputs import CalendarInputs
from .._monitor._statespace._remarks import remarks_on, yearly_outliers
from .._monitor._statespace._result import learn
from .._monitor._track import Track, history_of
from .._reading._stream import Bins
from ._provisional import at_the_last_event, boundaries, try_growing
from ._reporting import report_once


@dataclass(frozen=True)
class Job:
    """It fits the first `history` bins or, if that is None, goes on from what is `saved`."""

    bins: Bins
    history: int | None
    periods: Any
    budget: Budget
    saved: bytes | None  # the text of a checkpoint
    known: CalendarInputs
    provisional: int | None
    clock: Calendar | None  # that numbers the bins and the spans, if the stream's own does not
    alone: bool  # whether it is the only stream
    # Which parts of the outcome are wanted.
    traced: bool
    state: bool
    output: bool
    turn: tuple[int, int] = 1, 0


class Trace(NamedTuple):
    """All bins that the monitor knows, from the bin `first` on, for the panel."""

    first: int
    cells: Cells
    covariates: Array


@dataclass
class Outcome:
    failure: str | None = None
    damage: str | None = None  # to the checkpoint
    alarms: list[Alarm] = field(default_factory=list)  # that have not been reported before
    news: list[News] = field(default_factory=list)  # of all bins that the monitor knows
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    baseline: str = ""
    periods: tuple[float, ...] = ()
    yearly: list[str] = field(default_factory=list)  # dates that are odd each year
    track: Track | None = None
    trace: Trace | None = None
    # The first bin that the monitor knows, that it watched, that this run judged, and that is open.
    oldest: int = 0
    watched_from: int = 0
    changed: int = 0
    kept: int = 0
    saved: bytes | None = None  # the checkpoint from before the bins that may yet change
    output: bytes | None = None  # that from after all whole bins


def work(job: Job) -> Outcome:
    try:
        old = Checkpoint.from_record(json.loads(job.saved)) if job.saved else None
    except DAMAGE as error:
        return Outcome(damage=damage_in(error))
    try:
        return _work(job, old)
    except (ArithmeticError, ValueError) as error:
        return Outcome(str(error))


def _work(job: Job, old: Checkpoint | None) -> Outcome:
    bins, outcome = job.bins, Outcome()
    covariates = checked(bins.covariates or {}, len(bins.counts))
    given = Given(bins.counts.copy(), bins.exposure, bins.calendar, covariates)
    given.counts[: bins.unfinished[0]] = np.nan
    if job.history is None:
        assert old
        state, table, shown = _resume(job, old, given, outcome)
        told, start, earlier = old.told, old.watched_from, _news_before(old, state)
    else:
        state, table = _begin(job, job.history, given, outcome)
        told, start, shown, earlier = -1, state.index, state.index, []
    state.take_turns(job.turn)
    first, past, pending = state.index, state.recent.copy(), table.copy()
    news, growing, after = _watch(job, state, table, outcome)
    pending = pending[state.index - first :][:LOOKBACK]
    if bins.unfinished[1]:
        pending[-1:, [COUNT, GIVEN]] = np.nan
    both = np.concatenate([past, table])
    if job.traced:
        cells = cells_of(both, state.result.inputs.scale, start - first + len(past))
        cells["flags"][len(past) + growing :] |= GROWING
        outcome.trace = Trace(first - len(past), cells, both[:, COVARIATES].copy())
    seen = np.flatnonzero(np.isfinite(table[:, GIVEN]))
    outcome.changed = first + int(seen[0]) if len(seen) else first + len(table)
    outcome.news, outcome.watched_from = earlier + news, start
    outcome.oldest, outcome.kept = state.index - len(state.recent), state.index
    if bins.unfinished[1] and not any(x.bin == first + len(table) - 1 for _, x in news):
        table = table[:-1]
    both = both[: len(past) + len(table)]
    if job.history is not None:
        outcome.yearly = yearly_outliers(state.result, both, first - len(past))
    outcome.warnings += given.part(max(len(bins.counts) - len(table), 0)).gaps_in_covariates()

    calendar = state.result.calendar
    alarms = [at_the_last_event(x, calendar, bins) for x in alarms_in(news) if x.bin > told]
    spans = [Reported.of(x.direction, calendar, x.onset, x.bin) for x in alarms]
    times = calendar.starts([outcome.oldest, first, state.index])
    fresh, reported = report_once(old.reported if old else (), spans, *times)
    outcome.alarms = [
        replace(x, stream=bins.name) for x, new in zip(alarms, fresh, strict=True) if new
    ]
    shown = max(min([shown, *(alarm.onset for alarm in outcome.alarms)]), first)
    outcome.track = Track(
        bins.name,
        calendar,
        shown,
        state.result.shown(table[shown - first :].copy(), shown),
        history_of(both[: len(past) + shown - first]),
    )

    def text_of(monitor: MonitorState, waiting: Array | None) -> bytes:
        gone = {x.bin for _, x in outcome.news if x.end is not None and x.end < outcome.oldest}
        known = (x for x in outcome.news if x.at < monitor.index and x.alarm.bin not in gone)
        return Checkpoint(monitor_on(monitor), reported, start, waiting, told, (*known,)).text(
            bins.name
        )

    outcome.saved = text_of(state, pending) if job.state else None
    outcome.output = text_of(after, None) if job.output else None
    return outcome


def _news_before(old: Checkpoint, state: MonitorState) -> list[News]:
    """That of the bins which this monitor has seen. A revision may have cut an episode short."""
    news = [x for x in old.news if x.at < state.index]
    whole = {x.bin for _, x in news if x.end is not None} | {state.alarm and state.alarm.bin}
    return [x for x in news if x.alarm.bin in whole]


def _begin(job: Job, history: int, given: Given, outcome: Outcome) -> tuple[MonitorState, Array]:
    growing, first = max(job.bins.unfinished[1], job.provisional or 0), 0
    if job.clock and given.calendar:
        first = job.clock.index_of(given.calendar, len(given.counts), "the file")
        given, history = given.part(max(-first, 0)), history + min(first, 0)
        given, first = replace(given, calendar=job.clock), max(first, 0)
    size = max(min(history, len(given.counts) - growing), 0)
    past = given.part(0, size)
    result, outcome.warnings = learn(past, job.periods, job.known, alone=job.alone, first=first)
    baseline = Baseline(result)
    outcome.baseline, outcome.periods = repr(baseline)[len("Baseline(") : -1], baseline.periods
    outcome.notes += remarks_on(result)
    state = MonitorState(result, job.budget)
    return state, state.table(replace(given.part(size), calendar=None))


def _resume(
    job: Job, checkpoint: Checkpoint, given: Given, outcome: Outcome
) -> tuple[MonitorState, Array, int]:
    """The monitor, the bins that it has yet to see, and the first of them that is news."""
    state = state_of(checkpoint.monitor)
    state.set_budget(job.budget)
    # Release 0.2.0 numbered the bins of a stream that came later from its own first.
    shift = job.clock.index_of(state.result.calendar, 2, "a stream") if job.clock else 0
    state.ignore([(start - shift, stop - shift) for start, stop in job.known.ignored])
    state.take_holidays(job.known.holidays)
    own = given.calendar or Calendar()
    start = state.result.calendar.index_of(own, len(given.counts), "the file")
    if given.calendar is None and len(given.counts) < state.index:
        raise ValueError(
            f"it has {len(given.counts)} bins, with no times, but {state.index} were seen before"
        )
    pending = state.recent[:0] if checkpoint.pending is None else checkpoint.pending
    if job.bins.span and start != state.index + len(pending):
        given.counts[:1] = np.nan  # a log that was cut or rotated may lack a part of its first bin
    first = min(max(start, state.index - len(state.recent)), state.index)
    table = state.table(replace(given.part(first - start), calendar=None), first)
    if job.bins.unfinished[1] and first + len(table) <= state.index:
        table = table[:-1]  # a part of a bin is no revision of the whole
    if waiting := min(max(start - state.index, 0), len(pending), len(table)):
        table[:waiting] = state.result.inputs.blank(pending[:waiting].copy(), state.index)
    if given.calendar is None and len(
        old := state.recent[first - state.index or len(state.recent) :]
    ):
        differ = table[: len(old), GIVEN] != old[:, GIVEN]
        if differ.mean() > 0.5:  # with no times, a window that slides cannot be placed
            outcome.warnings.append(
                "most of its earlier counts have changed, but it has no times to place them by, so "
                "only the counts beyond the state's are watched"
            )
            table, first = table[len(old) :], state.index
    return revise(state, table, first, checkpoint.watched_from)


def _watch(
    job: Job, state: MonitorState, table: Array, outcome: Outcome
) -> tuple[list[News], int, MonitorState]:
    """The news, the first row that may yet grow, and the monitor after all whole bins.

    `state` takes in only the bins that a later run is unlikely to change.
    """
    bins, unfinished = job.bins, job.bins.unfinished[1]
    provisional = max(1 if job.provisional is None else job.provisional, unfinished)
    kept, final = boundaries(table, provisional)
    passages = [state.advance(table[:kept])]
    after = state.copy()
    passages.append(after.advance(table[kept:final]))
    # Counts with no times, and those of events up to a stated end, are whole unless the user says.
    growing = job.provisional or unfinished or (bins.calendar and bins.span is None)
    if growing:
        tried, update, notes = try_growing(after, table[final:])
        outcome.notes += [] if unfinished and provisional == 1 else notes
    else:
        update = (tried := after.copy()).advance(table[final:])
    if provisional > 1 or unfinished:
        # Counts that are short of their whole cannot show that an episode is over.
        update.news = [x for x in update.news if x.alarm.outcome in (None, "superseded")]
    else:
        after = tried
    outcome.warnings += [text for one in passages for text in one.warnings]
    news = [x for one in (*passages, update) for x in one.news]
    return news, final if growing else len(table), after
