"""The part of a monitor that turns the kernel's episodes into alarms, as its policy allows."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._base._types import Record
from .. import _constants as c
from .._core._arrays import (
    ANOMALOUS,
    COUNT,
    EXPECTED,
)
from .._core._kernel import first_large
from .._report import Alarm, alarm_at
from ._budget import Budget
from ._recent import RecentBins
from ._repeats import Repeats


class News(NamedTuple):
    """An alarm as it rang, or as it ended, and the bin that showed this."""

    at: int
    alarm: Alarm


@dataclass
class UpdateResult:
    """The alarms that rang or ended in some bins, and the warnings about those bins."""

    news: list[News] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    described: int = 0  # how many of the news `add_figures` has dealt with

    @property
    def alarms(self) -> list[Alarm]:
        """The alarms that rang, each with its end if that is known."""
        latest = {alarm.bin: alarm for _, alarm in self.news}
        return [latest[alarm.bin] for _, alarm in self.news if alarm.end is None]

    def extend(self, later: UpdateResult) -> None:
        self.news += later.news
        self.warnings += later.warnings


class Alarms(RecentBins):
    """`found` is the latest alarm of the tests, and `alarm` the latest that was told to the user.

    The two differ while a change is smaller than the least size. Only `found` bears on the tests
    and the fits, so a least size can only take alarms away.
    """

    budget: Budget
    prior_start: int  # the bin from which the prior's clock runs
    alarm: Alarm | None = None
    found: Alarm | None = None
    _repeats: Repeats | None = None  # if the open alarm is one of a series
    _crowd = 0.0  # recent alarms, beyond those that the budget explains
    _alarms: int  # since the latest fit
    _refit_at: int

    @property
    def _ringing(self) -> Alarm | None:
        return self.found if self.found and self.found.end is None else None

    @property
    def _pause(self) -> int | None:
        """The deadline for the next of a series of episodes, if the open alarm waits for one."""
        return self._repeats.deadline if self._repeats and self._repeats.end else None

    def _is_stale(self) -> bool:
        """Whether the open alarm is from another method, and this one finds that it is over."""
        return bool(self._ringing and self._ringing.direction != self.episode and not self._pause)

    def _ring(self, update: UpdateResult, *, is_asked: bool) -> bool:
        """Report the episode that has just begun. Returns whether there are far too many.

        One that a fixed limit has `is_asked` for rings on either side, and is outside the budget.
        """
        episode, old, repeats = self._parts.episode, self.found, self._repeats
        onset, escalation = self.index - 1 - int(episode["onset"]), self._escalation()
        # The episodes of a series differ in size by chance, and more so the larger they are.
        size = abs(math.log(old.ratio + 1e-300, c.ESCALATION)) if old else 0
        is_alike = old and old.direction == self.episode and escalation < max(1, size / 2)
        if is_alike and repeats and repeats.expects(onset):
            self._repeats = repeats.continued(onset, self.index - 1)
            return False
        deepens = self._ringing and self._ringing.direction == self.episode
        if self._ringing and repeats and repeats.end:
            self._end_alarm(repeats.end, "returned", update)
        elif self._ringing:
            self._end_alarm(onset, "superseded", update)
        if not (self.budget.direction in ("both", self.episode) or is_asked or deepens):
            return False
        overrun = not is_asked and escalation < 1 / 2 and self._count_alarm()
        self._crowd = self._crowd_now() if is_asked else self._crowd
        if old and is_alike:
            marks = self.recent[: old.onset - self.index, ANOMALOUS]
            series = Repeats.after(old, onset, self.result.candidates, marks)
            self._repeats = series and series.continued(onset, self.index - 1)
        self._open_alarm(self._alarm_of(onset, episode["observed"], episode["expected"]), update)
        return overrun

    def _outlast(self, repeats: Repeats, update: UpdateResult) -> None:
        """A repeat has lasted far longer than the others, so it rings, if the change is clear."""
        alarm, onset = self.found, repeats.onset
        if not alarm or alarm.onset == onset or 1 / c.ESCALATION < alarm.ratio < c.ESCALATION:
            self._repeats = repeats._replace(longest=self.index - onset)
            return
        self._end_alarm(onset, "superseded", update)
        self._open_alarm(self._alarm_since(onset), update)

    def _alarm_since(self, onset: int) -> Alarm:
        bins = self.recent[onset - self.index :, [COUNT, EXPECTED]]
        return self._alarm_of(onset, *bins[np.isfinite(bins[:, 0])].sum(axis=0))

    def _alarm_of(self, onset: int, observed: float, expected: float) -> Alarm:
        scale, rise = self.result.inputs.scale, self.episode == "rise"
        sums = float(round(observed / scale)), float(expected / scale)
        return alarm_at(self.result.calendar, self.index - 1, onset, None, rise, *sums)

    def _open_alarm(self, alarm: Alarm, update: UpdateResult) -> None:
        self.found, episode = alarm, self._parts.episode
        if not self.budget.policy.has_least_size:
            self._tell(alarm, update)
            return
        episode["withheld"] = episode["withheld"] or episode["sign"] * (self.index - alarm.onset)
        self._tell_if_large(update)

    def _tell_if_large(self, update: UpdateResult) -> None:
        if withheld := self._parts.episode["withheld"]:
            policy, bins = self.budget.policy.fields(self.result.inputs.scale), self.recent
            if length := first_large(policy, bins, len(bins) - 1, withheld)[1]:
                self._tell(self._alarm_since(self.index - length), update)

    def _tell_of_limit(self, update: UpdateResult) -> None:
        """Counts that have passed a fixed limit ring, unless the open alarm was as far out."""
        new, old = self._alarm_since(self.index - int(self._parts.episode["stretch"])), self.alarm
        self.found = self._ringing or new
        if (
            old is None
            or old.end is not None
            or (
                old.bin < new.bin
                and any(
                    x.sign * old.ratio < x.sign * x.ratio <= x.sign * new.ratio
                    for x in self.budget.policy.always
                )
            )
        ):
            self._tell(new, update)

    def _tell(self, alarm: Alarm, update: UpdateResult) -> None:
        self._tell_end(alarm.onset, "superseded", update)
        self.alarm = alarm
        update.news.append(News(self.index - 1, alarm))

    def _tell_end(self, end: int, outcome: str, update: UpdateResult) -> None:
        self._parts.episode["withheld"] = 0
        if self.alarm and self.alarm.end is None:
            self.alarm = self._ended(self.alarm, end, outcome)
            update.news.append(News(self.index - 1, self.alarm))

    def _escalation(self) -> float:
        """How much further from normal the new episode is than the open alarm. 1 is clearly so."""
        episode, old = self._parts.episode, self._ringing
        if not old or old.direction != self.episode:
            return 0.0
        ratio = episode["observed"] / episode["expected"] + 1e-300
        return float(episode["sign"] * math.log(ratio / (old.ratio + 1e-300), c.ESCALATION))

    def _end_alarm(self, end: int, outcome: str, update: UpdateResult) -> None:
        assert self.found
        found, self.prior_start, self._repeats = self.found, self.index, None
        is_told = found == self.alarm
        # A change that only deepens goes on as it was, told or withheld, until it is told anew.
        if not (outcome == "superseded" and self.episode == found.direction):
            self._tell_end(end, outcome, update)
        has_ended = is_told and self.alarm and self.alarm.end is not None
        self.found = self.alarm if has_ended else self._ended(found, end, outcome)

    def _ended(self, alarm: Alarm, end: int, outcome: str) -> Alarm:
        end = max(end, alarm.bin + 1)
        ending: Record = {
            "end": end,
            "end_time": self.result.calendar.time(end),
            "outcome": outcome,
        }
        return dataclasses.replace(alarm, **ending)

    def _count_alarm(self) -> bool:
        """Alarms that crowd together ask for a fit. Returns whether there are far too many."""
        self._crowd = self._crowd_now() + 1
        self._alarms += 1
        if min(round(self._crowd), self._alarms) >= c.CROWD:
            self._refit_at = self.index
        if overrun := round(self._crowd) >= c.OVERRUN:
            self._crowd = float(c.CROWD)
        return overrun

    def _crowd_now(self) -> float:
        every = min(self.budget.every or math.inf, c.CROWD * self.window)
        pause = self.index - self.found.bin if self.found else 0
        return max(self._crowd - c.CROWD * pause / every, 0)
