"""A stopping rule: a threshold curve on the chance that the change has come."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import _checks, _records
from .._base._clock import Clock
from .._base._pickles import Pickled
from .._base._records import from_record, optional, packed, record_of, unpacked
from .._base._types import Array, FilePath, Record, Time, Times
from .._model import Model, format_version, process_of
from .._posterior._filter import Tracker
from .._process import CountProcess, EventProcess
from ._curve import Curve
from ._detector import Detector
from ._misfit import check_run_on_counts, check_run_on_events, check_whole_days

FIGURES = ("delay_cost", "risk", "error", "false_alarm", "mean_delay")


@dataclass(frozen=True)
class Run(Pickled):
    """What a rule made of a recorded stream.

    Attributes
    ----------
    alarm : time or None
        When the alarm rang, in the type of `start`.
    probability : float
        The chance that the change had come: at the alarm, or else at the end.
    """

    alarm: Any
    probability: float


@dataclass(frozen=True, eq=False)
class Rule(Pickled):
    """Ring when P(changed) first reaches `threshold`. Made by `solve` or `ValueFunction.rule`.

    Attributes
    ----------
    model : Model
    delay_cost : float
        The cost of one unit of delay, where a false alarm costs 1.
    risk : float
        false_alarm + delay_cost * mean_delay.
    error : float
        An estimate, from above, of the absolute error in `risk`.
    false_alarm : float
        P(alarm before the change).
    mean_delay : float
        E(alarm - change)⁺, so a false alarm counts as no delay.
    """

    model: Model
    delay_cost: float
    risk: float
    error: float
    false_alarm: float
    mean_delay: float
    # The threshold in odds, as `Threshold` takes it.
    _times: Array
    _odds: Array
    _period: float = 0.0

    def threshold(self, t: ArrayLike) -> Any:
        """The chance of a change at which the alarm rings, `t` after the start.

        Parameters
        ----------
        t : array_like
            Times since the start, of any shape.

        Returns
        -------
        float or ndarray
            Posterior probabilities, in the shape of the argument.
        """
        odds = self._curve.at(_checks.durations("t", t))
        return odds / (1 + odds)

    def run(
        self, events: Times, *, start: Time = 0, end: Time | None = None, marks: Any = None
    ) -> Run:
        """Apply the rule to recorded events.

        Parameters
        ----------
        events : array_like, shape (k,)
            Event times, in order. Tied events each count.
        start : time
            When the prior's clock began.
        end : time, optional
            When observation ended; silence up to it is evidence. The default is the last event.
        marks : array_like, shape (k,), optional
            The mark of each event, if the model has marks.

        Returns
        -------
        Run
            The alarm, if any, and the probability of a change at that time or at the end.

        Examples
        --------
        >>> from pdisorder import Model, PhaseType, datasets, solve
        >>> rule = solve(Model(PhaseType.erlang(2, 0.04), 3, 1), false_alarm=0.05)
        >>> round(rule.run(datasets.coal(), start=1851).alarm, 1)
        1898.2
        """
        process = self._curve.process.require(EventProcess, "run_counts")
        clock = Clock(start, self.model.time_unit)
        times, until = clock.window(events, end)
        if len(times) and clock.dated:
            check_whole_days(self.model, times)
        data = process.checked(times, marks, clock)
        process.check_reach(until)
        tracker = self._curve.tracker(until)
        tracker.events_until_alarm(*data)
        if tracker.alarm is None:
            tracker.silence(until)
        check_run_on_events(process, times, until, tracker.alarm)
        return _result(tracker, clock)

    def run_counts(self, counts: ArrayLike, *, start: Time = 0) -> Run:
        """Apply the rule to the counts of consecutive bins, the first beginning at `start`.

        NaN marks a missing bin, which says nothing. The alarm is the end of a bin.

        Parameters
        ----------
        counts : array_like, Stream, series or data frame
            The counts of consecutive bins, with NaN for a missing bin. Dates put them in order,
            and a bin that they pass over is missing.
        start : time
            When the first bin begins, and with it the prior's clock.

        Returns
        -------
        Run
            The alarm, if any, and the probability of a change at that time or at the end.

        Examples
        --------
        >>> from pdisorder import Model, PhaseType, datasets, solve
        >>> rule = solve(Model(PhaseType.erlang(2, 0.04), 3, 1, bin_width=1), false_alarm=0.05)
        >>> rule.run_counts(datasets.coal_yearly(), start=1851).alarm
        1898.0
        """
        process = self._curve.process.require(CountProcess, "run")
        clock = Clock(start, self.model.time_unit)
        values = process.observed(counts, None, clock).values
        tracker = self._curve.tracker(len(values) * process.width)
        tracker.trace_counts(process.width, values, None)
        check_run_on_counts(process, values, tracker.alarm)
        return _result(tracker, clock)

    def detector(self, *, start: Time = 0) -> Detector:
        """A detector that applies the rule to a live stream.

        Parameters
        ----------
        start : time
            When the prior's clock began.

        Returns
        -------
        Detector
            At the start of its stream.
        """
        return Detector(self, start=start)

    def save(self, path: FilePath) -> None:
        """Write the rule, with its model, as JSON for `pdisorder.load`.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        _records.write(path, "rule", self._record(), version=format_version(self.model))

    def __eq__(self, other: object) -> bool:
        return (isinstance(other, Rule) and self.model == other.model) and all(
            np.array_equal(getattr(self, field.name), getattr(other, field.name))
            for field in fields(self)[1:]
        )

    def __hash__(self) -> int:
        return hash((self.model, self.delay_cost, self.risk))

    def __repr__(self) -> str:
        figures = (
            f"{name}={getattr(self, name):.{2 if name == 'error' else 6}g}" for name in FIGURES
        )
        return f"Rule({', '.join(figures)})"

    def _record(self) -> Record:
        record = {"model": record_of(self.model), **{x: getattr(self, x) for x in FIGURES}}
        if self.model.exposure is None:
            return record | {"times": self._times.tolist(), "odds": self._odds.tolist()}
        # With an exposure, there may be hundreds of thousands of knots.
        knots = {"times": packed(self._times), "odds": packed(self._odds)}
        return record | knots | {"period": self._period}

    @classmethod
    def _from_record(cls, record: Record) -> Rule:
        times, odds = (_knots(name, record[name]) for name in ("times", "odds"))
        if not len(times) == len(odds) > 0 or times[0] != 0 or (np.diff(times) <= 0).any():
            raise ValueError("times must rise from 0, with one entry of odds for each")
        _checks.refuse("odds", odds, (odds < 0) | (odds > 1e150), "it is out of range")
        figures = {name: _checks.nonnegative(name, record[name]) for name in FIGURES}
        period = _checks.nonnegative("period", optional(record, "period", 0.0))
        if period and not 1e-15 * times[-1] < period < 1.5 * times[-1]:
            raise ValueError("the period is out of range")
        model = from_record(Model, record["model"])
        return cls(model, **figures, _times=times, _odds=odds, _period=period)

    @cached_property
    def _curve(self) -> Curve:
        return Curve(process_of(self.model), self._times, self._odds, self._period)


def _knots(name: str, saved: Any) -> Array:
    values = unpacked(saved) if isinstance(saved, str) else saved
    return _checks.vector(name, _checks.finite(name, values))


def _result(tracker: Tracker, clock: Clock) -> Run:
    if tracker.alarm is None or tracker.probability_at_alarm is None:
        return Run(None, tracker.probability)
    return Run(clock.time(tracker.alarm), tracker.probability_at_alarm)
