"""A monitor: a baseline that goes on learning, and the alarms that it gives."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import _checks, _records
from .._base._pickles import Pickled
from .._base._types import Array, FilePath, Record
from .._base._warnings import DataWarning, warn
from .._reading._formats._frames import column_names
from .._reading._source import Source
from .._reading._spans import spans_in
from .._reading._tables._cells import MAX_BINS
from ._baseline import Baseline, result_of
from ._core._arrays import REFUSED
from ._crowding import notes_on_crowding
from ._detection._budget import Budget
from ._detection._figures import latest_alarm
from ._detection._forecast import Forecast, forecast_of
from ._detection._saving import monitor_from, monitor_record
from ._detection._state import MonitorState
from ._detection._trials import limit_alarms
from ._engine import Engine, survey_of
from ._engine._fleet import prepare
from ._engine._table import first_bin
from ._engine._trials import experiment_of
from ._policy import NO_POLICY, options_of, whole_bins
from ._power import Power, checked_changes, power_of
from ._report import Alarm, Report, Watched
from ._statespace._counts import Given, given_counts, log_exposure
from ._statespace._covariates import checked, named, of_one_bin
from ._statespace._remarks import effects_of
from ._statespace._wild import warnings_on_covariates
from ._track import Track, history_of

_SOURCE = Source("the monitor")


class Monitor(Pickled):
    """Watches counts for a change from a baseline, and keeps learning what is normal.

    One change gives one alarm. The monitor then goes on by itself: the end of a burst or an outage
    is no new alarm, and a lasting change becomes the new normal. It keeps testing all the while, so
    a clear escalation, or a swing past normal, rings again. A call that raises an error leaves it
    as it was. Use one monitor from one thread at a time.

    Parameters
    ----------
    baseline : Baseline
        The monitor begins at the end of its history.
    false_alarm_every : duration, optional
        The mean time between alarms on an unchanged stream: a number of bins or, with dates, a
        `timedelta` or text such as "30 days". The default is 500 bins, or 30 days if longer.
    direction : {"both", "rise", "fall"}
        The changes to ring for.
    ratio : float, optional
        Fixes the size of the change, and with it the direction. By default the size is unknown.
    prior : PhaseType or scipy.stats distribution, optional
        For the number of bins from the end of the history to the change. Its clock starts again
        after each alarm's episode.
    false_alarm : float, optional
        The probability of an alarm before that change. Give it with `prior`, in place of
        `false_alarm_every`.
    min_ratio, min_excess : float, optional
        A change rings only once its counts differ from normal by this factor, up or down, and by
        so many events. One that grows to that size rings then.
    always : list of (ratio, duration), optional
        Counts that stay at or beyond this ratio to normal in every bin for so long ring, whatever
        the history, the direction and the least size say. These alarms are outside the budget.
    settle_after : duration or "never", optional
        How long a steady change lasts before it is the new normal. The default is a twelfth of the
        history, from 32 to 300 bins.
    accept : datetime, str, int or list, optional
        Planned changes, as for the method `accept`.
    replicas : bool
        As for `MultiMonitor.fit`. One stream has no others to be compared with, so it is a warning.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> monitor = Monitor(Baseline.fit(rng.poisson(20, 300)), false_alarm_every=10_000)
    >>> (alarm,) = monitor.run(rng.poisson([20] * 50 + [60] * 50)).alarms
    >>> alarm.onset, alarm.direction
    (350, 'rise')
    """

    _PICKLE_VERSION = 3

    def __init__(
        self,
        baseline: Baseline,
        *,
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
    ) -> None:
        if _checks.instance("replicas", replicas, bool):
            warn("one stream is its own total, so replicas changes nothing", DataWarning)
        result = result_of(_checks.instance("baseline", baseline, Baseline))
        budget = Budget.of(result.calendar, false_alarm_every, direction, ratio, prior, false_alarm)
        budget = budget.asking(
            options_of(min_ratio, min_excess, always, settle_after), result.calendar
        )
        if accept is not None:
            inputs = result.inputs.accepting(accept, result.calendar, _SOURCE, result.end)
            result = dataclasses.replace(result, inputs=inputs)
        self._take_over(MonitorState(result, budget))

    @property
    def baseline(self) -> Baseline:
        """The latest fit. The monitor fits anew from time to time, as its history grows."""
        return Baseline(self._state.result)

    @property
    def false_alarm_every(self) -> float | None:
        """The budget in bins, or None if it was given as a prior and a probability."""
        return self._state.budget.every

    @property
    def direction(self) -> str:
        """The changes that it rings for: "both", "rise" or "fall"."""
        return self._state.budget.direction

    @property
    def bins(self) -> int:
        """How many bins it has seen, with the history. So this is the index of the next."""
        return self._state.index

    @property
    def alarm(self) -> Alarm | None:
        """The latest alarm, with its `end` once that is known, and else its figures so far."""
        return latest_alarm(self._state)

    def run(
        self, counts: Any, *, exposure: ArrayLike | None = None, covariates: Any = None
    ) -> Report:
        """Take in more bins. The result is the same however they are split among calls.

        Parameters
        ----------
        counts : array_like, Stream, series or data frame
            The next bins, with NaN for a missing one. If both they and the history have dates, bins
            that lie between the two are missing.
        exposure : array_like, optional
            That of each bin. It is needed if, and only if, the history had one.
        covariates : mapping, data frame, array_like or list of str, optional
            As for `Baseline.fit`. They are needed if, and only if, the history had them.

        Returns
        -------
        Report
            The alarms that rang in these bins, and the forecast for each bin.

        Warns
        -----
        DataWarning
            If the recent forecasts have stopped fitting.
        """
        names = list(self._state.result.inputs.covariates)
        if covariates is None and names and set(names) <= set(column_names(counts)):
            covariates = names
        given, state = given_counts("counts", counts, exposure, covariates), self._state
        first, bins, policy = state.index, self._table_of(given), state.budget.policy
        history = history_of(state.recent, state.result.exposure is not None)
        rang = [limit_alarms(state)] if policy.always else []
        notes = warnings_on_covariates(given, state.result)
        with self._engine.alone(first) as findings_of:
            findings = findings_of(update := state.advance(bins))
            _warn(notes := notes + update.warnings)
            result = state.result
            calendar = result.calendar
            summary = [
                f"Watched {calendar.span(len(bins))} for {self._state.budget.describe(calendar)}."
            ]
            if effects := effects_of(result):
                summary.append(f"Allowed for {'; '.join(effects)}.")
            summary += policy.describe(calendar, rang)
            track = Track(None, calendar, first, result.shown(bins, first), **history)
            onsets = calendar.starts([x.onset for x in findings.incidents])
            notes += notes_on_crowding(calendar, onsets, (first, state.index), state.budget.every)
            incidents = findings.incidents, self._engine.open_incidents()
            watched = Watched(self.direction, findings.ended, policy, survey_of(self._engine))
            return Report(findings.alarms, notes, summary, [track], *incidents, watched)

    def update(
        self, count: float | None, *, exposure: float | None = None, covariates: Any = None
    ) -> Alarm | None:
        """Take in one more bin.

        Parameters
        ----------
        count : float
            A whole number, or NaN or None if the bin is missing.
        exposure : float, optional
            That of the bin. It is needed if, and only if, the history had one.
        covariates : mapping or array_like, optional
            The bin's value of each, by name or in their order.

        Returns
        -------
        Alarm or None
            The alarm, if one rang in this bin.
        """
        state, events = self._state, REFUSED
        if exposure is None or _is_usual(exposure):
            cursor = state.cursor
            # Preparing after the last bin was taken would let an interrupt lose that bin's alarm.
            if cursor.at >= cursor.stop:
                prepare(state)
            if exposure is None:
                events = cursor.take(count, covariates)
            else:
                events = cursor.take(count, covariates, np.log(float(exposure)))
        if not events:
            return None
        if events == REFUSED:
            given, result = _one_bin(count, exposure, covariates), state.result
            with self._engine.alone(state.index) as findings_of:
                findings_of(update := state.advance(self._table_of(given)))
                _warn(warnings_on_covariates(given, result) + update.warnings)
        else:
            with self._engine.alone(state.index - 1) as findings_of:
                findings_of(update := state.follow_up(events))
                _warn(update.warnings)
        return next(iter(update.alarms), None)

    def forecast(
        self,
        bins: Any,
        *,
        exposure: ArrayLike | None = None,
        covariates: Any = None,
        level: float = 0.95,
    ) -> Forecast:
        """Forecast the next counts from the seasons, the holidays, the trend and the latest counts.

        A change that is under way is taken to go on, and the band then also holds the old normal.
        The band widens with the horizon, but allows for no new change. The monitor stays as it is.

        Parameters
        ----------
        bins : duration
            How far to look ahead: a number of bins or, with dates, a `timedelta` or text.
        exposure : float or array_like, optional
            That of each bin to come. It is needed if, and only if, the history had one.
        covariates : mapping, data frame or array_like, optional
            Their values in each bin to come. They are needed if, and only if, the history had them.
        level : float
            The probability with which the band holds a count.

        Returns
        -------
        Forecast
            Its values are NaN for a bin whose exposure or covariate is missing.

        Examples
        --------
        >>> import numpy as np
        >>> history = np.random.default_rng(0).poisson(np.tile([50, 50, 50, 50, 50, 20, 20], 100))
        >>> Monitor(Baseline.fit(history, periods=[7])).forecast(7).expected.round(-1)
        array([50., 50., 50., 50., 50., 20., 20.])
        """
        state, level = self._state, _checks.fraction("level", level)
        size = _checks.integer("bins", whole_bins("bins", bins, self._engine.calendar), 1, MAX_BINS)
        given = Given(np.zeros(size), exposure, None, checked(named(covariates), size))
        table = state.table(given, state.index)
        _warn(warnings_on_covariates(given, state.result))
        return forecast_of(state, table, level)

    def power(self, ratio: ArrayLike, duration: Any) -> Power:
        """Estimate the chance that a change would ring while it lasts, and its delay.

        The change is planted at up to 200 places in the stream's latest bins, and put to the
        monitor's own tests and policy. So the real noise counts, and the chance is a mean over the
        times at which a change could begin. Its standard error is about 0.04. The same call always
        gives the same answer, and the monitor stays as it is.

        Parameters
        ----------
        ratio : float or array_like
            The factor on the rate. An outage is 0, and 1 gives the chance of a false alarm.
        duration : duration or array_like
            How long the change lasts, which is rounded up to whole bins. It is broadcast with
            `ratio`.

        Returns
        -------
        Power
            With numbers, or with arrays of the broadcast shape.

        Examples
        --------
        >>> import numpy as np
        >>> monitor = Monitor(Baseline.fit(np.random.default_rng(0).poisson(100, 1000)))
        >>> monitor.power(2, 1)
        Power(ratio=2, duration=1, chance=1, delay=1)
        >>> monitor.power([1.02, 1.2], 12).chance.round(1)
        array([0., 1.])
        """
        changes = checked_changes(ratio, duration, self._engine.calendar)
        return power_of(experiment_of(self._engine, self._engine.names), *changes)

    def ignore(self, start: Any, end: Any) -> None:
        """Let a span neither ring nor teach, as for planned work.

        If it lies in the past, the monitor fits its baseline again without it.

        Parameters
        ----------
        start, end : date, text or number
            Times of the same kind as the stream's. The end is not included, and any bin that the
            span touches is ignored.
        """
        self._engine.ignore(spans_in((start, end), self._engine.calendar, _SOURCE))

    def accept(self, time: Any = "now") -> None:
        """Take the level from this time on as the new normal, and end the open alarm as settled.

        The first count from then on sets the level, and cannot ring. A later change rings as usual,
        even one back to the old level.

        Parameters
        ----------
        time : date, text or number, optional
            The default is the start of the next bin. A time to come is a planned change. A time
            that is past leaves an alarm open whose change began after it. "none" calls off the
            planned changes.
        """
        state = self._state
        engine, index = self._engine, state.index
        inputs = engine.settings.inputs.accepting(time, engine.calendar, _SOURCE, index, index)
        with engine.alone(state.index) as findings_of:
            engine.set_inputs(inputs)
            findings_of(state.accept(inputs.accepted))

    def save(self, path: FilePath) -> None:
        """Write the monitor as JSON, for `pdisorder.load`. It will go on exactly where it is.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        # Release 0.3.0 can read a monitor that has no policy, which it would not heed.
        is_plain = self._state.budget.policy == NO_POLICY and not self._state.result.inputs.accepted
        _records.write(path, "monitor", self._record(), version=2 if is_plain else None)

    def __repr__(self) -> str:
        budget = self._state.budget.describe(self._state.result.calendar)
        return f"Monitor({budget}; at bin {self.bins})"

    def __copy__(self) -> Monitor:
        twin = type(self).__new__(type(self))
        engine = self._engine.copy()
        vars(twin).update(vars(self), _engine=engine, _state=engine.checkpoint("").monitor)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Monitor:
        return self.__copy__()

    def _take_over(self, state: MonitorState) -> None:
        self._state, self._engine = state, Engine.of(state)

    def _table_of(self, given: Given) -> Array:
        """Return the next bins. Any between the monitor and the first date are missing."""
        calendar, index, size = self._engine.calendar, self._state.index, len(given.counts)
        if gap := first_bin(calendar, index, given.calendar, size, "counts") - index:
            log_exposure(given.exposure, calendar, 0, size)  # which checks it before it is padded
            given = given.part(-gap)
        return self._state.table(given, index)

    def _record(self) -> Record:
        return monitor_record(self._state)

    @classmethod
    def _from_record(cls, record: Record) -> Monitor:
        return monitor_on(monitor_from(record))

    def _pack(self) -> Record:
        # A prior of the user's own class pickles, though it has no record.
        return monitor_record(self._state, prior=self._state.budget.prior)

    def _unpack(self, record: Record) -> None:
        self._take_over(monitor_from(record))


def _is_usual(exposure: Any) -> bool:
    return isinstance(exposure, float | int) and _checks.SMALLEST <= exposure <= _checks.LARGEST


def _one_bin(count: Any, exposure: Any, covariates: Any) -> Given:
    values = _checks.floats("count", math.nan if count is None else count)
    if values.ndim:
        raise ValueError(f"count must be one number, but has shape {values.shape}; use run")
    return Given(_checks.counts("count", values[None]), exposure, None, of_one_bin(covariates))


def _warn(warnings: list[str]) -> None:
    """Give the first few. A filter may turn one into an error, so this belongs in a transaction."""
    for text in warnings[:3]:
        warn(text, DataWarning)


def state_of(monitor: Monitor) -> MonitorState:
    """The inner interface of a monitor."""
    return monitor._state  # noqa: SLF001


def engine_of(monitor: Any) -> Engine:
    """The engine of a `Monitor` or a `MultiMonitor`."""
    engine: Engine = monitor._engine  # noqa: SLF001
    return engine


def monitor_on(state: MonitorState) -> Monitor:
    monitor = Monitor.__new__(Monitor)
    monitor._take_over(state)  # noqa: SLF001
    return monitor
