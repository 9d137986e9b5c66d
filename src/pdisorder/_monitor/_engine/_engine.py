"""The engine, which watches one stream or many for every way in."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._detection._alarms import News, UpdateResult
from .._detection._budget import Budget
from .._detection._forecast import Forecast, forecast_of
from .._detection._state import MonitorState
from .._multistream._panel import Panel
from .._report import Alarm
from .._statespace._counts import Given
from .._statespace._inputs import CalendarInputs
from .._track import Track, history_of
from ._advance import Advance, drop_backfilled
from ._collating import collate
from ._fleet import Fleet, Member, TaskExecutor
from ._replicas import TOTAL_OF_REPLICAS, Replicas
from ._roster import Roster, stream_entries
from ._state import EngineState, Findings
from ._table import Block, Table
from ._task import Checkpoint, Outcome, Provisional, Settings

_HERE = TaskExecutor()


class Engine(EngineState):
    """Watches the streams of one clock under one budget, and reports each incident once."""

    def __init__(
        self, settings: Settings, budget: Budget, storage: str = "memory", *, replicas: bool = False
    ) -> None:
        covariates = len(settings.inputs.covariates)
        super().__init__(settings, budget, storage, panel=Panel(0, 0, 0, covariates))
        if replicas:
            self.replicas, self.settings = (
                Replicas(settings.exposed),
                replace(settings, exposed=True),
            )

    @classmethod
    def of(cls, monitor: MonitorState, name: str = "") -> Engine:
        """Return the engine of one stream, which goes on with this monitor."""
        engine = cls(Settings.of(monitor), monitor.budget)
        member = Member(monitor.index, Checkpoint(monitor), news_of(monitor.alarm))
        engine.adopt([name], [()], [member], monitor.index)
        collate(engine, {}, Findings(), 0, monitor.index)
        return engine

    def adopt(
        self, names: list[str], groups: list[tuple[str, ...]], members: list[Member], index: int
    ) -> None:
        """Begin with streams that were fitted elsewhere, and have been watched up to `index`."""
        self.roster = Roster.of(names, groups, stream_entries(len(names), last_known=index - 1), {})
        self.streams, self.origin = Fleet(members), min(x.watched_from for x in members)
        self.shares, self.sharers = ((0, len(names)),), len(names)
        self.panel = self.panel.resized(0, 0, np.full(len(names), -1))
        self.final = self.reached = self.index = index

    def advance(
        self,
        table: Table,
        first: int,
        *,
        histories: Mapping[str, int] | None = None,
        provisional: Provisional | None = None,
        executor: TaskExecutor = _HERE,
        tracks: bool = False,
    ) -> Findings:
        """Take in a table of counts, and return what has been found in it.

        Parameters
        ----------
        table : Table
            It may repeat or revise earlier bins only if `provisional` is given.
        first : int
            The bin of its first row. Any bins before it that have not been given are missing.
        histories : mapping, optional
            For each new stream that has a history in the table, the bin at which that ends. Any
            other new stream is a key that has had no events so far.
        provisional : Provisional, optional
            How far the latest counts can be trusted. By default all counts are final.
        executor : TaskExecutor, optional
            Where the work on single streams is done.
        tracks : bool
            Whether the findings are to hold each stream's forecasts.
        """
        if self.replicas and len(table.block.counts):
            table, first, histories = self._compared(self.replicas, table, first, histories or {})
        return Advance(self, table, first, histories or {}, provisional, executor, tracks).run()

    def _compared(
        self, replicas: Replicas, table: Table, first: int, histories: Mapping[str, int]
    ) -> tuple[Table, int, dict[str, int]]:
        """Return the table of the total and the replicas, its first bin, and their histories."""
        if self.roster.names:
            self.replicas, table, first = replicas.compared(table, first, 0)
            return table, first, {}
        origin = min(histories.values())
        replicas = replicas.learned(table, origin - first)
        self.replicas, table, first = replicas.compared(table, first, origin)
        assert table.absent is not None
        is_old = ~table.absent[max(origin - first - 1, 0)]
        return table, first, {x: origin for x, old in zip(table.names, is_old, strict=True) if old}

    def drop_backfilled(self, table: Table, first: int) -> None:
        """Forget the keys that began earlier than was known, before `advance` takes this table.

        A monitor cannot go back beyond its first bin, so such a key is watched anew from the table.
        """
        if not self.replicas:
            drop_backfilled(self, table, first)

    def catch_up(self, stop: int, executor: TaskExecutor = _HERE) -> Findings:
        """Work out what is never saved: the panel, and the tests of the bins that are not final."""
        return self.advance(Table([], Block(np.empty((0, 0)))), stop, executor=executor)

    def concluded(self, stop: int, executor: TaskExecutor = _HERE) -> Engine:
        """Return a copy that has taken the pending counts before `stop` as final, and no others.

        Counts that ring only once they are final would begin an incident that nobody is told of.
        The pending counts of its streams are taken as missing, so it rings later if it goes on.
        """
        missing: set[str] = set()
        while True:
            twin = self.copy()
            twin.roster, members = self.roster.without_gaps(stop), twin.streams.members.copy()
            for name in missing:
                i, checkpoint = self.roster.places[name], twin.checkpoint(name)
                members[i] = replace(members[i], checkpoint=replace(checkpoint, pending=None))
            twin.streams, twin.replicas = (
                Fleet(members),
                self.replicas and self.replicas.until(stop),
            )
            findings = twin.catch_up(stop, executor)
            rang = {name for incident in findings.incidents for name in incident.streams}
            rang &= self.roster.places.keys()
            if rang <= missing:
                return twin
            missing |= rang

    @contextlib.contextmanager
    def transaction(self) -> Iterator[contextlib.ExitStack]:
        """Leave the engine as it was if the block raises."""
        with contextlib.ExitStack() as undo:
            undo.callback(vars(self).update, vars(self).copy())
            self.undo = undo
            yield undo
            self.undo = None
            undo.pop_all()

    def prepare(self) -> None:
        """Let the monitors' cursors take the next bin. This must not be in a transaction."""
        if not (self.settings.inputs.covariates or self.replicas):  # which take no such steps
            self.streams.prepare()
            self.sums.fleet.prepare()

    @contextlib.contextmanager
    def alone(self, index: int) -> Iterator[Callable[[UpdateResult], Findings]]:
        """Begin a transaction in which the caller gives the only stream's monitor its bins.

        One stream needs no roster, no sums and no pool, so this spares a live monitor their cost.
        The monitor's cursor may have taken the bins from `index` on already. The block gets a
        function, which turns what the monitor has found into findings.
        """
        checkpoint = self.checkpoint(self.names[0])
        self.final = self.reached = self.index = index

        def findings_of(update: UpdateResult) -> Findings:
            findings, stop = Findings(), checkpoint.monitor.index
            self.final = self.reached = self.index = stop
            self.standing = {}
            if update.news:
                outcome = Outcome(
                    update, index, index, stop, 0, checkpoint.monitor.alarm, checkpoint
                )
                self.streams = self.streams.after([(0, outcome)], index)
                collate(self, {0: outcome}, findings, index, index)
            return findings

        with self.transaction() as undo:
            if checkpoint.monitor.index > index:
                undo.callback(checkpoint.monitor.step_back, index)
            else:
                undo.callback(checkpoint.monitor.restore, checkpoint.monitor.savepoint())
            yield findings_of

    def rename(self, old: str, new: str) -> None:
        """Give the only stream another name."""
        self.roster = Roster.of([new], [()], self.roster.entries, {})
        self.reported_alarms = {new: self.reported_alarms.get(old, ())}
        self.joint = None  # its signals have the old name

    def set_budget(self, budget: Budget) -> None:
        if budget.record() != self.budget.record():
            joint = self.joint if budget.has_thresholds_of(self.budget) else None
            self.budget, self.joint = budget, joint and joint.under(budget)

    def set_inputs(self, inputs: CalendarInputs) -> None:
        """Give the monitors these holidays, ignored spans and accepted changes in the next call."""
        self.settings = replace(self.settings, inputs=inputs)

    def ignore(self, spans: Sequence[tuple[int, int]]) -> None:
        """Let these ranges of bins neither ring nor teach. The monitors must be in memory."""
        self.set_inputs(self.settings.inputs.with_spans(spans))
        self.streams = Fleet(self.streams.members)  # whose cursors are no longer prepared
        for member in (*self.streams.members, *self.sums.fleet.members):
            if member.monitor:
                member.monitor.ignore(spans)
        for span in spans:
            cells = self.panel.cells(*span)
            cells["count"] = cells["score"] = np.nan

    @property
    def names(self) -> list[str]:
        """The streams that have a monitor."""
        everyone = len(self.roster.places) == len(self.roster.names)
        return self.roster.names if everyone else list(self.roster.places)

    def onsets(self) -> list[float]:
        """Return when the incidents began that were reported in the bins from `oldest` on."""
        return [x.onset for x in self.reported_incidents]

    def checkpoint(self, name: str) -> Checkpoint:
        return Checkpoint.opened(self.streams.members[self.roster.places[name]].settled())

    def monitor_of(self, name: str, *, with_pending: bool = False) -> MonitorState:
        """Return a copy of a stream's monitor, with an equal share of the whole budget."""
        checkpoint = self.checkpoint(name)
        monitor = checkpoint.monitor.copy()
        if with_pending and checkpoint.pending is not None:
            monitor.advance(checkpoint.pending.copy())
        monitor.set_budget(self.budget.shared_by(self.sharers))
        return monitor

    def forecast(self, name: str, known_until: int, bins: range) -> Forecast:
        """Return a stream's forecast for these bins, at a typical exposure and mean covariates.

        The pending counts before the bin `known_until` are taken as they stand.
        """
        monitor = self._with_pending(name, min(known_until, bins.start))
        result, size = monitor.result, bins.stop - monitor.index
        means = zip(result.inputs.covariates, result.fit.standards[0], strict=True)
        given = Given(
            np.zeros(size), result.exposure, None, {k: np.full(size, x) for k, x in means}
        )
        whole = forecast_of(monitor, monitor.table(given, monitor.index), 0.95)
        return Forecast(*(values[-len(bins) :] for values in vars(whole).values()))

    def recent_tracks(self, size: int) -> list[Track]:
        """Return up to so many of each stream's latest bins, pending ones included."""
        tracks = []
        for name in self.names:
            monitor = self._with_pending(name)
            member = self.streams.members[self.roster.places[name]]
            bins = monitor.recent[-size:].copy()
            first = max(monitor.index - len(bins), min(member.watched_from, monitor.index))
            history, bins = np.split(bins, [first - monitor.index + len(bins)])
            is_replica = self.has_replicas and name != TOTAL_OF_REPLICAS
            earlier = history_of(
                history[: 0 if is_replica else None], self.needs_exposure > is_replica
            )
            shown = monitor.result.shown(bins, first)
            tracks.append(Track(name, self.calendar, first, shown, **earlier))
        return tracks

    def _with_pending(self, name: str, stop: int | None = None) -> MonitorState:
        """Return a copy of a stream's monitor that has taken its pending bins, up to any `stop`."""
        checkpoint = self.checkpoint(name)
        monitor = checkpoint.monitor.copy()
        if checkpoint.pending is not None:
            pending = checkpoint.pending[: None if stop is None else max(stop - monitor.index, 0)]
            monitor.advance(monitor.result.inputs.prepare(pending.copy(), monitor.index))
        return monitor

    def expects_more_than(self, count: float) -> bool:
        """Whether all streams together expect more events than this in a bin."""
        total = 0.0
        for member in self.streams.members:
            total += member.monitor.expected_count() if member.monitor else 0
            if total > count:
                return True
        return False

    def copy(self) -> Engine:
        twin = copy.copy(self)
        twin.streams, twin.panel = self.streams.copy(), self.panel.copy()
        twin.sums = replace(self.sums, fleet=self.sums.fleet.copy())
        return twin


def news_of(alarm: Alarm | None) -> tuple[News, ...]:
    """Return how a monitor's latest alarm rang, and how it ended if it has."""
    if alarm is None:
        return ()
    rang = News(alarm.bin, replace(alarm, end=None, end_time=None, outcome=None))
    return (rang,) if alarm.end is None else (rang, News(alarm.end - 1, alarm))
