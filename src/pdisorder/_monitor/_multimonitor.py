"""Many streams on one clock, under one budget."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .._base import _checks, _records
from .._base._calendar import Calendar
from .._base._pickles import Pickled
from .._base._text import plural
from .._base._types import FilePath, Record
from .._base._warnings import DataWarning, warn
from .._reading._formats._frames import column_names
from .._reading._schema._frequency import check_size
from .._reading._source import Source
from .._reading._spans import spans_in
from ._detection._budget import Budget
from ._monitor import Monitor, monitor_on, state_of
from ._multistream._arranging import arrange
from ._multistream._fleet import Block, Crew
from ._multistream._state import MultiState, Order, Progress, fit_one
from ._multistream._sums import budget_of_stream
from ._multistream._tables import Table, bin_in, name_of, table_in
from ._report import Incident, Report, remarks_on_many
from ._statespace._inputs import CalendarInputs
from ._statespace._result import valid_periods
from ._track import Track, history_of


class MultiMonitor(Pickled, Mapping[str, Monitor]):
    """Watches many streams as one system, and reports each event as one `Incident`.

    It finds a change in one stream, in a few, in a group or in all, and noise that the streams
    share hides none of these. Make one with `MultiMonitor.fit`. By a stream's name it gives a copy
    of that stream's `Monitor`, with an equal share of the budget. A call that is refused leaves it
    as it was. Use it from one thread at a time.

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

    def __init__(
        self, _state: MultiState, _by: Sequence[str] = (), _crew: Any = None, _left_out: Any = ()
    ) -> None:
        if not isinstance(_state, MultiState):
            raise TypeError("make a MultiMonitor with MultiMonitor.fit(history)")
        self._state, self._by, self._crew = _state, tuple(_by), _crew or Crew(None)
        self._left_out: dict[str, int] = dict(
            _left_out
        )  # the history's columns that were not fitted
        _state.prepare()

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
            As `Baseline.fit` does, and if a stream cannot be fitted and is left out.
        """
        table = table_in("history", history, exposure, covariates, by)
        calendar, (size, count) = table.calendar or Calendar(), table.block.counts.shape
        budget = Budget.of(calendar, false_alarm_every, direction, ratio, prior, false_alarm)
        known = CalendarInputs.of(calendar, size, holidays, ignore, Source("history"))
        seasons = None if periods is None else valid_periods(periods, calendar)
        givens = (
            dataclasses.replace(table.block.given(i), calendar=calendar) for i in range(count)
        )
        orders = (Order(x, seasons, known, budget_of_stream(budget, count)) for x in givens)
        crew = Crew(workers, executor)
        fits = dict(zip(table.names, crew.results(fit_one, orders, count, size), strict=True))
        # An executor may give one and the same monitor for streams that are alike.
        members = {name: state_of(monitor).copy() for name, (monitor, _) in fits.items() if monitor}
        if not members:
            raise ValueError(fits[table.names[0]][1][0])
        state = MultiState(members, table.labels, budget, size, {}, crew)
        failed = {name: [f"it is left out: {x[0]}"] for name, (ok, x) in fits.items() if not ok}
        for texts in (failed, {name: fits[name][1] for name in members}):
            for text in remarks_on_many(texts):
                warn(text, DataWarning)
        left_out = {name: i for i, name in enumerate(table.names) if name in failed}
        # An executor may be shut down before the monitors have done their work.
        return cls(state, table.by, Crew(1 if executor else workers), left_out)

    @property
    def false_alarm_every(self) -> float | None:
        """The budget of all streams together, in bins, or None if it was given with a prior."""
        return self._state.joint.budget.every

    @property
    def direction(self) -> str:
        """The changes that it rings for: "both", "rise" or "fall"."""
        return self._state.joint.budget.direction

    @property
    def bins(self) -> int:
        """How many bins it has seen, with the history. So this is the index of the next."""
        return self._state.index

    @property
    def open_incidents(self) -> list[Incident]:
        """Those that have not ended, with all the streams that they have reached by now."""
        return self._state.joint.open_incidents()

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
        state, columns = self._state, set(column_names(table))
        names = list(state.like.result.inputs.covariates)
        if covariates is None and names and set(names) <= columns:
            covariates = names
        if hasattr(table, "shape") and not len(table):
            given = Table(state.names, Block(np.empty((0, len(state.names)))))
        else:
            given = table_in("table", table, exposure, covariates, self._by or None)
        if isinstance(table, np.ndarray) and len(given.names) == len(self._columns()):
            given = dataclasses.replace(given, names=self._columns())
        check_size(len(given.block.counts), len(given.names), Source("table"))
        first, (block, notes) = state.index, arrange(state, given.without(self._left_out), self._by)
        histories = [history_of(monitor.recent) for monitor in state.streams.states]
        progress = state.run(block, self._crew)
        state.prepare()
        tracks = [
            Track(name, state.calendar, first, monitor.result.shown(bins, first), history)
            for name, monitor, bins, history in zip(
                state.names, state.streams.states, progress.tables, histories, strict=True
            )
        ]
        alarms = [
            dataclasses.replace(alarm, stream=state.names[i])
            for i, update in progress.passages.items()
            for alarm in update.alarms
        ]
        summary = (
            f"Watched {state.calendar.span(len(block.counts))} of "
            f"{plural(len(tracks), 'stream')} for {state.joint.budget.describe(state.calendar)}."
        )
        incidents = list(map(state.joint.incident, progress.rung))
        notes = self._warn(notes, progress)
        return Report(sorted(alarms, key=lambda x: x.bin), notes, [summary], tracks, incidents)

    def update(
        self, counts: Any, *, exposure: Any = None, covariates: Any = None
    ) -> list[Incident]:
        """Take in one more bin.

        A name that is new is a stream that has had no events so far. One that is left out is
        missing at first, and counts as zero from the fourth such bin in a row, so that a stream
        that stops rings. In a `collections.Counter` it is zero at once.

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
            Those that rang in this bin.
        """
        state, names = self._state, self._state.like.result.inputs.covariates
        if (
            covariates is None
            and names
            and hasattr(counts, "keys")
            and set(names) <= set(counts.keys())
        ):
            covariates = {name: counts[name] for name in names}
            counts = {key: counts[key] for key in counts.keys() if key not in names}  # noqa: SIM118
        given = bin_in(counts, exposure, covariates, self._columns()).without(self._left_out)
        block, notes = arrange(state, given, self._by)
        progress = state.step(block)
        self._warn(notes, progress)
        return list(map(state.joint.incident, progress.rung))

    def ignore(self, start: Any, end: Any) -> None:
        """Let a span neither ring nor teach, in all streams.

        Parameters
        ----------
        start, end : date, text or number
            As for `Monitor.ignore`.
        """
        self._state.ignore(spans_in((start, end), self._state.calendar, Source("the monitor")))
        self._state.prepare()

    def save(self, path: FilePath) -> None:
        """Write it as JSON, for `pdisorder.load`. It will go on exactly where it is.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        head, parts = self._state.record()
        _records.write_parts(path, "multimonitor", head | self._layout(), map(_records.text, parts))

    def __getitem__(self, name: Any) -> Monitor:
        return monitor_on(self._state.alone(name_of(name)))

    def __contains__(self, name: Any) -> bool:
        return name_of(name) in self._state.places

    def __iter__(self) -> Iterator[str]:
        return iter(self._state.names)

    def __len__(self) -> int:
        return len(self._state.names)

    def __repr__(self) -> str:
        budget = self._state.joint.budget.describe(self._state.calendar)
        return f"MultiMonitor({plural(len(self), 'stream')}; {budget}; at bin {self.bins})"

    def __copy__(self) -> MultiMonitor:
        return type(self)(self._state.copy(), self._by, self._crew, self._left_out)

    def __deepcopy__(self, memo: dict[int, Any]) -> MultiMonitor:
        return self.__copy__()

    def _columns(self) -> list[str]:
        """The streams of a row that has no names."""
        names = self._state.names.copy() if self._left_out else self._state.names
        for name, place in self._left_out.items():
            names.insert(place, name)
        return names

    def _layout(self) -> Record:
        return {"by": self._by, "left_out": list(self._left_out.items())}

    def _warn(self, notes: list[str], progress: Progress) -> list[str]:
        """This comes last of all, since a filter may turn a warning into an error."""
        own = {self._state.names[i]: x.warnings for i, x in progress.passages.items()}
        for note in (notes := notes + remarks_on_many(own)):
            warn(note, DataWarning)
        return notes

    @classmethod
    def _from_record(cls, record: Record) -> MultiMonitor:
        by = [_checks.instance("by", label, str) for label in record["by"]]
        left_out = {str(name): int(i) for name, i in _records.optional(record, "left_out", ())}
        return cls(MultiState.from_record(record, record["monitors"]), by, None, left_out)

    def _pack(self) -> Record:
        head, parts = self._state.record(self._state.joint.budget.prior)
        return head | self._layout() | {"monitors": list(parts)}

    def _unpack(self, record: Record) -> None:
        vars(self).update(vars(self._from_record(record)))
