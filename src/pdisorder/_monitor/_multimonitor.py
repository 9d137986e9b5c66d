"""Many streams on one clock, under one budget.

`_engine/__init__.py` gives an overview of how their counts become incidents.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import _checks, _records
from .._base._calendar import Calendar
from .._base._pickles import Pickled
from .._base._text import plural
from .._base._types import FilePath, Record
from .._base._warnings import DataWarning, warn
from .._reading._formats._frames import column_names
from .._reading._names import is_total
from .._reading._schema._frequency import check_size
from .._reading._source import Source
from .._reading._spans import spans_in
from .._reading._tables._cells import MAX_BINS
from ._crowding import notes_on_crowding
from ._engine import (
    GRACE,
    TOTAL_OF_REPLICAS,
    Block,
    Budget,
    CalendarInputs,
    Engine,
    Findings,
    Settings,
    Table,
    TaskExecutor,
    candidate_periods,
    encoded,
    engines_in,
    head_of,
    note_on_totals,
    texts_of,
    totals_among,
)
from ._engine._saving import checkpoints_of
from ._engine._table import bin_in, first_bin, name_of, table_in
from ._engine._task import Checkpoint
from ._engine._trials import experiment_of
from ._monitor import Monitor, monitor_on
from ._policy import options_of
from ._power import Power, checked_changes, power_of
from ._report import Incident, Report, Watched, remarks_on_many, some_of
from ._statespace._counts import Given


class MultiMonitor(Pickled, Mapping[str, Monitor]):
    """Watches many streams as one system, and reports each event as one `Incident`.

    It finds a change in one stream, in a few, in a group or in all, and noise that the streams
    share hides none of these. Make one with `MultiMonitor.fit`. By a stream's name it gives a copy
    of that stream's `Monitor`, with an equal share of the budget. A call that raises an error
    leaves it as it was. Use it from one thread at a time.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> history = {name: rng.poisson(40, 300) for name in ("north", "south", "west")}
    >>> monitors = MultiMonitor.fit(history, false_alarm_every=10_000)
    >>> monitors.update({"north": 41, "south": 37, "west": 44})
    []
    >>> (incident,) = monitors.update({"north": 0, "south": 2, "west": 38})
    >>> incident.direction, incident.streams
    ('fall', ['north', 'south'])
    """

    __eq__, __hash__ = object.__eq__, object.__hash__
    _PICKLE_VERSION = 3

    def __init__(
        self,
        _engine: Engine,
        _by: Sequence[str] = (),
        _executor: TaskExecutor | None = None,
        _left_out: Any = (),
    ) -> None:
        if not isinstance(_engine, Engine):
            raise TypeError("make a MultiMonitor with MultiMonitor.fit(history)")
        self._engine, self._by, self._executor = (
            _engine,
            tuple(_by),
            _executor or TaskExecutor(None),
        )
        self._left_out: dict[str, int] = dict(_left_out)  # totals, and what could not be fitted

    @classmethod
    def fit(
        cls,
        history: Any,
        *,
        by: str | Sequence[str] | None = None,
        periods: Iterable[Any] | None = None,
        exposure: Any = None,
        holidays: Any = None,
        ignore: Any = None,
        covariates: Any = None,
        false_alarm_every: Any = None,
        direction: str = "both",
        ratio: float | None = None,
        prior: Any = None,
        false_alarm: float | None = None,
        min_ratio: float | None = None,
        min_excess: float | None = None,
        always: Any = None,
        settle_after: Any = None,
        accept: Any = None,
        replicas: bool = False,
        workers: int | None = None,
        executor: Executor | None = None,
    ) -> MultiMonitor:
        """Learn what is normal for each stream, and what the streams share.

        Parameters
        ----------
        history : data frame, mapping of columns, 2-D array or list of Stream
            A column of counts for each stream, or a long table with a row for each stream and bin.
            Any dates are used. The columns of an array are named "1", "2" and so on.
        by : str or list of str, optional
            The columns that name the streams of a long table. If there are several, each value of
            each is also a group that is watched as a whole.
        periods, holidays, ignore
            As for `Baseline.fit`.
        exposure : array_like, mapping, data frame or str, optional
            One for each bin, a table like `history`, or the name of a column.
        covariates : mapping, data frame, array_like or list of str, optional
            Values that all streams share, or names of columns. Each stream learns its own effects.
        false_alarm_every, direction, ratio, prior, false_alarm
            As for `Monitor`. The budget is for the incidents of all streams together.
        min_ratio, min_excess, always, settle_after, accept
            As for `Monitor`. A least size is that of one stream, or of the sum of several that
            change together. A limit in `always` holds for each stream, each group and the total.
        replicas : bool
            Whether the streams are copies that share one load, such as the pods of a service. Their
            coming and going is then no incident. Their sum is watched as the stream "(total)", and
            each is watched against the others.
        workers : int, optional
            The number of processes for the fits, here and in `run`. The default is one for each
            processor.
        executor : concurrent.futures.Executor, optional
            Runs the first fits in place of `workers`.

        Returns
        -------
        MultiMonitor
            At the end of the history.

        Warns
        -----
        DataWarning
            As `Baseline.fit` does, and if a stream is left out because it cannot be fitted or is
            the sum of others.
        """
        replicas = _checks.instance("replicas", replicas, bool)
        table = table_in("history", history, exposure, covariates, by, replicas)
        columns, totals = table.names, totals_among(table.names, table.block.counts)
        if totals:
            warn(note_on_totals(list(totals)), DataWarning)
        table = table.without(totals)
        calendar, size = table.calendar or Calendar(), len(table.block.counts)
        budget = Budget.of(calendar, false_alarm_every, direction, ratio, prior, false_alarm)
        budget = budget.asking(options_of(min_ratio, min_excess, always, settle_after), calendar)
        inputs = CalendarInputs.of(calendar, size, holidays, ignore, Source("history"))
        inputs = inputs.accepting(accept, calendar, Source("history"), size)
        seasons = None if periods is None else candidate_periods(periods, calendar)
        settings = Settings.for_table(table, calendar, seasons, inputs)
        engine = Engine(settings, budget, replicas=replicas)
        histories = dict.fromkeys(table.names, size)
        tasks = TaskExecutor(workers, executor)
        findings = engine.advance(table, 0, histories=histories, executor=tasks)
        if not engine.names or TOTAL_OF_REPLICAS in findings.failures:
            raise ValueError(next(iter(findings.failures.values())))
        failed = {name: [f"it is left out: {cause}"] for name, cause in findings.failures.items()}
        for texts in (failed, {name: fit.warnings for name, fit in findings.fits.items()}):
            for text in remarks_on_many(texts):
                warn(text, DataWarning)
        left_out = {name: i for i, name in enumerate(columns) if name in failed | totals}
        engine.sharers = len(engine.names)
        engine.prepare()  # or the first update would be far slower than the others
        # An executor may be shut down before the monitors have done their work.
        return cls(engine, table.by, TaskExecutor(1 if executor else workers), left_out)

    @property
    def false_alarm_every(self) -> float | None:
        """The budget of all streams together, in bins, or None if it was given with a prior."""
        return self._engine.budget.every

    @property
    def direction(self) -> str:
        """The changes that it rings for: "both", "rise" or "fall"."""
        return self._engine.budget.direction

    @property
    def bins(self) -> int:
        """How many bins it has seen, with the history. So this is the index of the next."""
        return self._engine.index

    @property
    def open_incidents(self) -> list[Incident]:
        """Those that have not ended, with all the streams that they have reached by now."""
        return self._engine.open_incidents()

    def run(self, table: Any, *, exposure: Any = None, covariates: Any = None) -> Report:
        """Take in more bins. The same incidents ring however they are split among calls.

        Parameters
        ----------
        table : data frame, mapping of columns, 2-D array or list of Stream
            The next bins, laid out like the history. Streams may come and go as for `update`.
        exposure, covariates
            As for `fit`. They are needed if, and only if, the history had them.

        Returns
        -------
        Report
            The incidents and alarms that rang in these bins, and each stream's forecasts.

        Warns
        -----
        DataWarning
            If a stream's forecasts have stopped fitting, or it has been left out for long.
        """
        engine, names = self._engine, list(self._engine.settings.inputs.covariates)
        if covariates is None and names and set(names) <= set(column_names(table)):
            covariates = names
        if hasattr(table, "shape") and not len(table):
            given = Table(engine.names, Block(np.empty((0, len(engine.names)))))
        else:
            layout = self._by or None, engine.has_replicas
            given = table_in("table", table, exposure, covariates, *layout)
        if isinstance(table, np.ndarray) and len(given.names) == len(self._columns()):
            given = dataclasses.replace(given, names=self._columns())
        size, start = len(given.block.counts), engine.index
        check_size(size, len(given.names), Source("table"))
        first = first_bin(engine.calendar, start, given.calendar, size, "table")
        if (first - start) * len(self) > MAX_BINS:
            raise ValueError(
                f"table begins {first - start:,} bins late, which is too many; "
                "look for a stray date"
            )
        with self._advance(given, first, tracks=True) as (findings, warnings):
            policy, rang = engine.budget.policy, list(findings.limit_alarms.values())
            summary = [
                f"Watched {engine.calendar.span(engine.index - start)} of "
                f"{plural(len(findings.tracks), 'stream')} for "
                f"{engine.budget.describe(engine.calendar)}.",
                *policy.describe(engine.calendar, rang, many=True),
            ]
            onsets = engine.calendar.starts([x.onset for x in findings.incidents])
            bins, every = (start, engine.index), engine.budget.every
            notes = (
                warnings
                + findings.key_notes
                + notes_on_crowding(engine.calendar, onsets, bins, every)
            )
            incidents = findings.incidents, findings.open_incidents
            watched = Watched(self.direction, findings.ended, policy, findings.survey)
            return Report(findings.alarms, notes, summary, findings.tracks, *incidents, watched)

    def update(
        self, counts: Any, *, exposure: Any = None, covariates: Any = None
    ) -> list[Incident]:
        """Take in one more bin.

        A name that is new has had no events so far, and gets a monitor once it has had ten within
        64 bins. One that is left out is missing at first. If it is left out of four bins in a row,
        it counts as zero from the first of them, so that a stream that stops rings. In a
        `collections.Counter` it is zero at once. A name that stays away for long is retired.

        Parameters
        ----------
        counts : mapping, series or array_like
            Each stream's count, by name or in their order, with NaN or None for a missing one.
        exposure : float, mapping or array_like, optional
            One for all streams, or each one's. It is needed if, and only if, the history had one.
        covariates : mapping or array_like, optional
            The bin's value of each, by name or in their order. By name, a value may also be a
            mapping that has one for each stream.

        Returns
        -------
        list of Incident
            Those that this bin has shown. An omitted stream counts as zero only after four bins, so
            its incident may be dated up to three bins earlier.
        """
        names = self._engine.settings.inputs.covariates
        if (
            covariates is None
            and names
            and hasattr(counts, "keys")
            and set(names) <= set(counts.keys())
        ):
            covariates = {name: counts[name] for name in names}
            counts = {key: counts[key] for key in counts.keys() if key not in names}  # noqa: SIM118
        if self._engine.has_replicas and not hasattr(counts, "keys"):
            raise TypeError("replicas come and go, so give their counts by name, as a mapping")
        given = bin_in(counts, exposure, covariates, self._columns())
        with self._advance(given, self._engine.index, tracks=False) as (findings, _):
            return findings.incidents

    def power(self, ratio: ArrayLike, duration: Any, *, streams: Any = None) -> Power:
        """Estimate the chance that a change in some streams would ring while it lasts.

        All tests count: those of the streams, of the groups and the total, and of the pool.

        Parameters
        ----------
        ratio, duration
            As for `Monitor.power`.
        streams : str or list of str, optional
            The streams that change, all by the same ratio. A group such as "region north" stands
            for its streams. The default is all.

        Returns
        -------
        Power
            With numbers, or with arrays of the broadcast shape.
        """
        changes = checked_changes(ratio, duration, self._engine.calendar)
        return power_of(experiment_of(self._engine, self._named(streams)), *changes)

    def ignore(self, start: Any, end: Any) -> None:
        """Let a span neither ring nor teach, in all streams.

        Parameters
        ----------
        start, end : date, text or number
            As for `Monitor.ignore`.
        """
        self._engine.ignore(spans_in((start, end), self._engine.calendar, Source("the monitor")))

    def accept(self, time: Any = "now") -> None:
        """Take the level of every stream from this time on as the new normal.

        The open incidents that had begun by then end as settled.

        Parameters
        ----------
        time : date, text or number, optional
            As for `Monitor.accept`.
        """
        engine, source = self._engine, Source("the monitor")
        now = engine.index, engine.final
        inputs = engine.settings.inputs.accepting(time, engine.calendar, source, *now)
        with engine.transaction():
            engine.set_inputs(inputs)
            engine.catch_up(engine.index)

    def save(self, path: FilePath) -> None:
        """Write it as JSON, for `pdisorder.load`. It will go on exactly where it is.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        pieces = encoded("multimonitor", self._head(), texts_of([self._engine]))
        _records.write_pieces(path, pieces)

    def __getitem__(self, name: Any) -> Monitor:
        return monitor_on(self._engine.monitor_of(name_of(name), with_pending=True))

    def __contains__(self, name: Any) -> bool:
        return name_of(name) in self._engine.roster.places

    def __iter__(self) -> Iterator[str]:
        return iter(self._engine.names)

    def __len__(self) -> int:
        return len(self._engine.roster.places)

    def __repr__(self) -> str:
        budget = self._engine.budget.describe(self._engine.calendar)
        return f"MultiMonitor({plural(len(self), 'stream')}; {budget}; at bin {self.bins})"

    def __copy__(self) -> MultiMonitor:
        return type(self)(self._engine.copy(), self._by, self._executor, self._left_out)

    def __deepcopy__(self, memo: dict[int, Any]) -> MultiMonitor:
        return self.__copy__()

    def _named(self, streams: Any) -> list[str]:
        """Return the streams that these names of streams and of groups stand for."""
        roster, names = self._engine.roster, list[str]()
        if streams is None:
            return self._engine.names
        is_one = isinstance(streams, str) or not isinstance(streams, Iterable) or streams in self
        for name in map(name_of, [streams] if is_one else streams):
            if name in roster.places:
                names.append(name)
            elif name and name in roster.members:
                names += [x for i in roster.members[name] if (x := roster.names[i]) in self]
            else:
                raise ValueError(
                    f"streams names {name!r}, which is no stream or group; "
                    f"there are {some_of(self._engine.names)}"
                )
        if not names:
            raise ValueError("streams is empty; name the streams that change, or give None for all")
        return list(dict.fromkeys(names))

    def _columns(self) -> list[str]:
        """Return the streams of a row that has no names."""
        if self._engine.has_replicas:
            return []  # They come and go, so only a name tells which is which.
        names = self._engine.names.copy() if self._left_out else self._engine.names
        for name, place in self._left_out.items():
            names.insert(place, name)
        return names

    @contextlib.contextmanager
    def _advance(
        self, table: Table, first: int, *, tracks: bool
    ) -> Iterator[tuple[Findings, list[str]]]:
        """Take in a table, and give its warnings. The block gets the findings and those warnings.

        The transaction lasts until the caller has its result, so that an interrupt loses nothing.
        """
        engine, left_out = self._engine, set(self._left_out)
        if table.names is not engine.roster.names and len(self) > 1:
            # The reader leaves a stream with the name of a total out of the history.
            left_out.update(x for x in table.names if x not in engine.roster.places and is_total(x))
        table = self._checked(table.without(left_out))
        engine.prepare()
        with engine.transaction():
            findings = engine.advance(table, first, executor=self._executor, tracks=tracks)
            warnings = findings.key_warnings + remarks_on_many(findings.warnings)
            if findings.stopped:
                warnings.insert(
                    0,
                    f"there has been no count for {GRACE + 1} bins of {some_of(findings.stopped)}, "
                    "which is now taken as zero; give NaN for a count that is only unknown",
                )
            for text in warnings:
                warn(text, DataWarning)
            yield findings, warnings

    def _checked(self, table: Table) -> Table:
        """Return the table with just the exposure and the covariates that the history had."""
        engine, block = self._engine, table.block
        roster, settings = engine.roster, engine.settings
        new = (
            []
            if table.names is roster.names
            else [x for x in table.names if x not in roster.places]
        )
        new = [] if engine.has_replicas else new
        if new and len(new) == len(table.names) and roster.waiting.keys().isdisjoint(new):
            raise ValueError(
                f"none of the streams {some_of(new)} is known; "
                f"the history had {some_of(engine.names)}; if all have been replaced, give the "
                "old ones a count of 0"
            )
        if new and not engine.admits_keys:
            raise ValueError(
                f"the stream {new[0]!r} is new, and has no history of its "
                f"{'exposure' if settings.exposed else 'covariates'}; fit again with it"
            )
        # The checks of one stream look only at whether these are there, and so serve for all.
        given = Given(block.counts, block.exposures, None, block.covariates)
        given = given.completed(engine.needs_exposure, settings.inputs.covariates)
        block = Block(block.counts, given.exposure, given.covariates)
        return dataclasses.replace(table, block=block, by=self._by)

    def _head(self, prior: Any = None) -> Record:
        layout = {"by": self._by, "left_out": list(self._left_out.items())}
        return layout | {"engines": [head_of(self._engine, prior)]}

    @classmethod
    def _from_record(cls, record: Record) -> MultiMonitor:
        by = [_checks.instance("by", label, str) for label in record["by"]]
        left_out = {str(name): int(i) for name, i in _records.optional(record, "left_out", ())}
        (engine,) = engines_in(record)
        engine.catch_up(engine.index)
        return cls(engine, by, None, left_out)

    def _pack(self) -> Record:
        prior, checkpoints = self._engine.budget.prior, checkpoints_of(self._engine)
        monitors = [x.record(prior) for x in checkpoints if isinstance(x, Checkpoint)]
        return self._head(prior) | {"monitors": monitors}

    def _unpack(self, record: Record) -> None:
        vars(self).update(vars(self._from_record(record)))
