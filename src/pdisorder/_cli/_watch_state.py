"""A detector on the wall clock, which outlives the process that runs it."""

from __future__ import annotations

import datetime as dt

from .. import _load
from .._base import _records, _saved
from .._base._records import record_of
from .._base._types import FilePath
from .._rules._detector import Detector
from .._rules._rule import Rule


class Vigil:
    """Counts each event once, and counts silence only where it was watched.

    Times are aware datetimes. An event may arrive up to `lag` after its time.
    """

    def __init__(self, detector: Detector, lag: dt.timedelta) -> None:
        self.detector, self._lag = detector, lag
        self.events = 0
        self.epoch: int | None = None  # how the feed writes its times
        self.latest: dt.datetime = detector.start  # event, or else the start
        self._ties = 0  # events counted at `latest`
        self._reached: dt.datetime = detector.time  # by the detector
        self._watched = self._reached
        # After a restart: the latest event before it, and how many at that time may be replayed.
        self._counted: tuple[dt.datetime, int] | None = None
        self._replayed = False
        # After downtime: when it ended, and whether the feed has shown an event from within it.
        self._back_at: dt.datetime | None = None
        self._caught_up = False

    @classmethod
    def resumed(cls, path: FilePath, rule: Rule, lag: dt.timedelta, now: dt.datetime) -> Vigil:
        with _saved.opened(path) as (record, table):
            detector = _load.restore(record, table)
            usable = isinstance(detector, Detector) and getattr(detector.start, "tzinfo", None)
            if usable:
                vigil = cls(detector, lag)
                vigil.latest = vigil._reached
            if usable and "watch" in record:
                saved = record["watch"]
                vigil.events, vigil._ties = int(saved["events"]), int(saved["ties"])
                vigil.epoch = saved["epoch"] and int(saved["epoch"])
                vigil.latest, vigil._watched = (
                    dt.datetime.fromisoformat(saved[name]).astimezone(dt.UTC)
                    for name in ("latest", "watched")
                )
        if not usable or detector.rule != rule:
            cause = "was saved with another rule" if usable else "is not the state of a watch"
            raise ValueError(f"{path} {cause}; remove it, or give --state another name")
        vigil._counted = vigil.latest, vigil._ties
        vigil.come_back(now)
        return vigil

    def save(self, path: FilePath) -> None:
        watch = {
            "events": self.events,
            "epoch": self.epoch,
            "latest": self.latest.isoformat(),
            "ties": self._ties,
            "watched": self._watched.isoformat(),
        }
        _records.write(path, "detector", {**record_of(self.detector), "watch": watch})

    def come_back(self, now: dt.datetime) -> None:
        """Nobody watched between the last call and `now`."""
        if self._watched > self._reached:
            self.detector.advance(self._watched)
            self._reached = self._watched
        self._back_at, self._caught_up = now, False

    def event(self, time: dt.datetime) -> None:
        """Count an event, unless it was counted before a restart."""
        if self._counted is not None:
            latest, ties = self._counted
            if time < latest or (time == latest and ties):
                self._counted, self._replayed = (latest, ties - (time == latest)), True
                return
        if time < self.detector.start:
            raise ValueError(f"{time.isoformat()} is before the start")
        if time < self.latest - self._lag:
            raise ValueError(f"{time.isoformat()} is out of order by more than --lag")
        if self._back_at is not None and time >= self._back_at:
            self._end_downtime()
        elif self._back_at is not None and not self._caught_up:
            # A feed that replays from before the stop has missed nothing. Yet the writer may have
            # been down as well, so the downtime by itself never rings.
            deadline, self._caught_up = self.detector.deadline, True
            if not self._replayed or (deadline is not None and deadline <= time):
                self._skip(time)
        self._reached = max(self._reached, time)
        self.detector.update(self._reached)
        self.events += 1
        if time >= self.latest:
            self.latest, self._ties = time, self._ties + 1 if time == self.latest else 1

    def silence(self, now: dt.datetime) -> float | None:
        """Nothing is waiting to be read at `now`. Returns the seconds left before the alarm."""
        sure = now - self._lag
        if self._back_at is not None:
            if sure < self._back_at:
                return (self._back_at - sure).total_seconds()
            self._end_downtime()
        # The detector itself stays at the last event, so that a late one can still be placed.
        self._watched = max(self._watched, sure)
        deadline = self.detector.deadline
        if deadline is None:
            return None
        if deadline <= sure:
            self.detector.advance(deadline)
            self._reached = deadline
        return float((deadline - sure).total_seconds())

    def _end_downtime(self) -> None:
        assert self._back_at is not None
        self._skip(self._back_at)
        self._back_at = None

    def _skip(self, time: dt.datetime) -> None:
        if time > self._reached:
            self.detector.skip(time)
            self._reached = time
