"""A rule applied to a live stream."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import _checks, _records
from .._base._clock import Clock
from .._base._pickles import Pickled
from .._base._records import record_of
from .._base._types import FilePath, Record, Time
from .._model import format_version
from .._posterior._filter import Tracker
from .._posterior._live import Live
from .._process import CountProcess, EventProcess
from ._curve import curve_of

# `Tracker.snapshot`, by name. Odds are value * 2**exponent.
STATE = tuple(
    f"{place}_{part}"
    for place in ("now", "anchor", "alarm")
    for part in ("time", "value", "exponent")
)
_MOST_STEPS = 10**7  # of a periodic exposure, which take about a second


class Detector(Live, Pickled):
    """Takes a stream piece by piece, in constant memory. Made by `Rule.detector`.

    `update(time)` takes in one event, and `update(time, mark)` one with a mark. The methods that
    take data return whether the alarm has rung. It rings once and stays until `reset`. A call that
    raises an error leaves the detector as it was. Use one detector from one thread at a time.

    Examples
    --------
    >>> from pdisorder import Model, PhaseType, solve
    >>> model = Model(PhaseType.exponential(0.1), rate_before=3, rate_after=1)
    >>> detector = solve(model, false_alarm=0.05).detector()
    >>> detector.update(0.4)
    False
    >>> round(detector.deadline, 1)
    3.1
    >>> detector.advance(5.0), round(detector.alarm, 1)
    (True, 3.1)
    """

    def __init__(self, rule: Any, *, start: Time = 0) -> None:
        self._rule, self._curve = rule, curve_of(rule)
        self.reset(start)

    @property
    def rule(self) -> Any:
        """The `Rule` that the detector applies."""
        return self._rule

    @property
    def start(self) -> Any:
        """When the prior's clock began."""
        return self._clock.start

    @property
    def time(self) -> Any:
        """The latest time that the detector has been told of."""
        return self._clock.time(self._tracker.now)

    @property
    def probability(self) -> float:
        """The chance that the change has come by `time`. It goes on moving after the alarm."""
        return self._tracker.probability

    @property
    def alarm(self) -> Any:
        """When the alarm rang, or None."""
        alarm = self._tracker.alarm
        return None if alarm is None else self._clock.time(alarm)

    @property
    def probability_at_alarm(self) -> float | None:
        """The chance that the change had come when the alarm rang, or None."""
        return self._tracker.probability_at_alarm

    @property
    def deadline(self) -> Any:
        """When the alarm will ring if no event comes; None if never, or if it has rung.

        With a periodic exposure, this looks no more than ten million of its steps ahead.
        """
        if self._tracker.alarm is not None:
            return None
        # The threshold's last knot lies so deep in the prior's tail that nothing changes after it.
        horizon = 4 * max(self._curve.times[-1], self._tracker.now, self._curve.process.law.scale)
        probe, process = self._tracker, self._curve.process
        if process.exposure and process.exposure.period:
            horizon = min(horizon, probe.now + _MOST_STEPS * process.exposure.width)
        while probe.alarm is None and probe.now < horizon:
            until = min(horizon, max(4 * probe.now, process.law.scale))
            probe = Tracker(self._curve.filter(until), probe.snapshot)
            # An empty bin has the likelihood of a silence, so it can ring no sooner.
            probe.silence(until)
        if process.width and probe.alarm is not None:
            probe = self._first_empty_bin(probe.alarm, horizon)
        try:
            return None if probe.alarm is None else self._clock.time(probe.alarm)
        except (OverflowError, ValueError):
            return None  # after the last date that can be written

    def advance(self, time: Time) -> bool:
        """Take in that no event came up to `time`.

        Parameters
        ----------
        time : time
            A time no earlier than the detector's own.

        Returns
        -------
        bool
            Whether the alarm has rung.
        """
        self._curve.process.require(EventProcess, "update_count")
        elapsed = self._next(time)
        self._covering(elapsed).silence(elapsed)
        return self._tracker.alarm is not None

    def skip(self, time: Time) -> bool:
        """Pass to `time` without having watched, as after an outage.

        Meanwhile the odds grow by the prior's hazard alone.

        Parameters
        ----------
        time : time
            A time no earlier than the detector's own.

        Returns
        -------
        bool
            Whether the alarm has rung.
        """
        self._curve.process.require(EventProcess, "update_count(nan)")
        elapsed = self._next(time)
        self._covering(elapsed).count(elapsed, math.nan)
        return self._tracker.alarm is not None

    def reset(self, start: Time = 0) -> None:
        """Forget the stream and the alarm, and start the prior's clock anew at `start`.

        Parameters
        ----------
        start : time
            When the prior's clock begins anew.
        """
        self._adopt(Clock(start, self._rule.model.time_unit), self._curve.tracker(0.0))

    def save(self, path: FilePath) -> None:
        """Write the detector, with its rule, as JSON for `pdisorder.load`.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        version = format_version(self._rule.model)
        _records.write(path, "detector", self._record(), version=version)

    def __repr__(self) -> str:
        return f"Detector(time={self.time}, probability={self.probability:.6g}, alarm={self.alarm})"

    def _pack(self) -> Record:
        state = dict(zip(STATE, self._tracker.snapshot, strict=True))
        return {"rule": self._rule, "start": self.start, "state": state}

    def _unpack(self, record: Record) -> None:
        self._rule, self._curve = record["rule"], curve_of(record["rule"])
        snapshot = [record["state"][name] for name in STATE]
        clock = Clock(record["start"], self._rule.model.time_unit)
        self._adopt(clock, Tracker(self._curve.filter(snapshot[0]), snapshot))

    def _checked_update(self, time: Time, mark: Any) -> bool:
        process = self._curve.process.require(EventProcess, "update_count")
        elapsed = self._next(time)
        ratio = process.ratio_of(mark, elapsed, self._tracker.snapshot[1] == math.inf)
        if process.exposure:
            process.check_exposed(np.array([elapsed]), self._clock)
        if self._tracker.now == 0:
            process.check_first_event(elapsed)
        return self._covering(elapsed).event(elapsed, ratio)

    def _checked_count(self, count: float) -> bool:
        process = self._curve.process.require(CountProcess, "update")
        if not (isinstance(count, float | np.floating) and math.isnan(count)):
            count = float(_checks.counts("count", [_checks.real("count", count)])[0])
        index = round(self._tracker.now / process.width)
        process.check_exposed(np.array([count]), index, self._clock)
        return self._covering((index + 2) * process.width).whole_bin(process.width, count)

    def _record(self) -> Record:
        # JSON has no words for NaN (no alarm yet) and infinity (a sure change).
        state = [x if math.isfinite(x) else str(x) for x in self._tracker.snapshot]
        return {
            "rule": record_of(self._rule),
            "start": self._clock.record(),
            "state": dict(zip(STATE, state, strict=True)),
        }

    @classmethod
    def _from_record(cls, record: Record, rule: Any) -> Detector:
        state = {name: float(record["state"][name]) for name in STATE}
        sound = 0 <= state["anchor_time"] <= state["now_time"] <= 1e150
        sound &= not (state["alarm_time"] < 0 or state["alarm_time"] > state["now_time"])
        for place in ("now", "anchor", "alarm"):
            sound &= state[f"{place}_value"] >= 0 and math.isfinite(state[f"{place}_exponent"])
        if not sound:
            raise ValueError("the detector's state is out of range")
        clock = Clock.from_record(record["start"], rule.model.time_unit)
        return detector_at(rule, clock.start, list(state.values()))

    def _first_empty_bin(self, crossing: float, horizon: float) -> Tracker:
        """A probe that has rung at the first bin's end from `crossing` on, if all stay empty."""
        width = self._curve.process.require(CountProcess, "update").width
        index = max(round(self._tracker.now / width), math.ceil(crossing / width) - 1)
        snapshot = self._tracker.snapshot
        probe = Tracker(self._curve.process.filter(index * width), snapshot)
        probe.silence(index * width)
        for end in range(index + 1, index + 100_000):
            probe = Tracker(self._curve.filter(end * width), probe.snapshot)
            probe.whole_bin(width, 0.0)
            if probe.alarm is not None or probe.now > horizon:
                break
        return probe

    def _adopt(self, clock: Clock, tracker: Tracker) -> None:
        self._clock, self._tracker, self._reach = clock, tracker, min(tracker.reach, 1e150)
        process = self._curve.process
        self._width, self._origin, self._epoch = process.width, math.nan, None
        self._reach = min(self._reach, process.farthest)
        self._labels = None if process.marks is None else process.marks.labels or {}
        self._exposure = process.closing
        if clock.dated and not self._width:
            self._epoch, self._seconds, self._fraction, self._unit = clock.terms
        elif not self._width:
            self._origin = clock.start

    def _next(self, time: Time) -> float:
        elapsed = self._clock.moment("time", time)
        if elapsed < self._tracker.now:
            raise ValueError(
                f"time {time} is before {self.time}, which the detector has already reached; "
                "time cannot go backwards"
            )
        self._curve.process.check_reach(elapsed)
        return elapsed

    def _covering(self, elapsed: float) -> Tracker:
        if elapsed >= self._reach:
            self._adopt(self._clock, Tracker(self._curve.filter(elapsed), self._tracker.snapshot))
        return self._tracker


def snapshot_of(detector: Detector) -> tuple[float, ...]:
    """The inner interface of a detector: its `Tracker.snapshot`."""
    return detector._tracker.snapshot  # noqa: SLF001


def detector_at(rule: Any, start: Time, snapshot: Sequence[float]) -> Detector:
    """The inverse of `snapshot_of`."""
    detector, state = Detector.__new__(Detector), dict(zip(STATE, snapshot, strict=True))
    detector.__setstate__({"version": 2, "rule": rule, "start": start, "state": state})
    return detector
