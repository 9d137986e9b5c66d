"""A monitor's way through its stream: the kernel's state, the recent bins, alarms and refits."""

from __future__ import annotations

import copy
import dataclasses
import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._base import _checks, _records
from ..._base._calendar import YEAR, Calendar
from ..._base._types import Array, Record
from .. import _constants as c
from .._core._arrays import (
    ALTERNATIVES,
    ANOMALOUS,
    COUNT,
    EPISODE_SIZE,
    FIRST_HARMONIC,
    FORECAST,
    LEVEL,
    MISFIT,
    RANG,
    RETURNED,
    SETTLED,
    as_given,
    new_state,
    parts_of,
    table_of,
)
from .._core._kernel import LOOKBACK, Cursor, Kernel
from .._core._settings import Thresholds, settings_for, sizes_for
from .._report import Alarm, alarm_at
from .._statespace._counts import Given, log_exposure
from .._statespace._marks import without_outages
from .._statespace._result import UNCONVERGED, FitResult, most_bins
from ._budget import Budget
from ._calibration import calibrate

_CYCLES = 8  # of the longest season, that are kept for refits
_FITS_A_YEAR = 2  # at least, so that each holiday is learned from before it comes again
_LEAST_PAUSE = 16  # of a window, which passes between a fit and one that a misfit asks for
_PREPARED = 256  # bins, whose seasons are worked out together for counts that come one by one


class News(NamedTuple):
    """An alarm as it rang, or as it ended, and the bin that showed this."""

    at: int
    alarm: Alarm


@dataclass
class UpdateResult:
    """What happened in some bins."""

    news: list[News] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def alarms(self) -> list[Alarm]:
        return alarms_in(self.news)


def alarms_in(news: Sequence[News]) -> list[Alarm]:
    """Those that rang, each with its end if that is known."""
    latest = {alarm.bin: alarm for _, alarm in news}
    return [latest[alarm.bin] for _, alarm in news if alarm.end is None]


class MonitorState:
    """It begins at the end of the history. `index` is that of the next bin."""

    result: FitResult
    thresholds: Thresholds
    # One of many streams fits again only in every so many bins, so that they take turns.
    turn: tuple[int, int] = 1, 0  # that number, and one of those bins

    def __init__(
        self, result: FitResult, budget: Budget, thresholds: Thresholds | None = None
    ) -> None:
        self.budget, self.prior_start = budget, result.end
        self.alarm: Alarm | None = None
        history, cycles = result.fit.bins, (int(_CYCLES * period) for period in result.candidates)
        self._window = min(max(LOOKBACK, len(history), *cycles), most_bins(result.candidates))
        self._crowd = 0.0  # recent alarms, beyond those that the budget explains
        self.cursor = Cursor()
        self.index = result.end
        self.keep(history)
        self._adopt(result, thresholds or calibrate(result, budget))

    @property
    def index(self) -> int:
        return self.cursor.index

    @index.setter
    def index(self, index: int) -> None:
        self.cursor.index, self.cursor.stop = index, 0

    @property
    def recent(self) -> Array:
        return self._bins[max(self.cursor.at - self._window, 0) : self.cursor.at]

    @property
    def episode(self) -> str | None:
        """The direction of the open episode, which need not be a watched one."""
        episode = self._parts.episode
        return None if not episode["sign"] else "rise" if episode["sign"] > 0 else "fall"

    def keep(self, recent: Array) -> None:
        """These are the latest bins, and get room to grow."""
        spare = np.zeros((max(len(recent) // 4, _PREPARED), recent.shape[1]))
        self._bins = np.concatenate([recent, spare])
        self.cursor.at, self.cursor.stop = len(recent), 0

    def copy(self) -> MonitorState:
        twin = copy.copy(self)
        twin.cursor = Cursor()
        twin.index = self.index
        twin.keep(self.recent)
        twin.set_arrays(self._state.copy())
        return twin

    def set_arrays(self, state: Array) -> None:
        self._state, self._parts = state, parts_of(state, len(self.result.fit.drift))
        self.cursor.stop = 0

    def table(self, given: Given, first: int | None = None) -> Array:
        """The bins that the given counts stand for, after all checks. By default they come next."""
        calendar, first = self.result.calendar, self.index if first is None else first
        if given.calendar and given.calendar.dated and calendar.dated and len(given.counts):
            gap = self.gap_before(given.calendar, len(given.counts), "counts")
            log_exposure(given.exposure, calendar, 0, len(given.counts))
            given = given.part(-gap)
        table = self.complete(given).table(calendar, first, self.result.exposure)
        return self.result.inputs.prepare(table, first)

    def gap_before(self, other: Calendar, size: int, name: str) -> int:
        """How many bins lie between its own and the first `size` of another calendar."""
        calendar = self.result.calendar
        if (gap := calendar.index_of(other, size, name) - self.index) < 0:
            raise ValueError(
                f"{name} begins at {other.time(0)}, but the monitor has already reached "
                f"{calendar.time(self.index)}; give it only the bins from there on"
            )
        return gap

    def complete(self, given: Given) -> Given:
        """With an exposure and covariates if, and only if, the history had them."""
        if (given.exposure is None) != (self.result.exposure is None):
            if given.exposure is not None:
                raise ValueError("exposure is given, but the baseline was fitted without one")
            if not np.isnan(given.counts).all():
                raise ValueError(
                    "the baseline was fitted with an exposure, so give exposure here too"
                )
            given = dataclasses.replace(given, exposure=math.nan)
        names = self.result.inputs.covariates
        return given.with_covariates(names) if names or given.covariates else given

    def take_turns(self, turn: tuple[int, int]) -> None:
        if turn != self.turn:
            self.turn, self.cursor.stop = turn, 0

    def set_budget(self, budget: Budget) -> None:
        """Go on under another budget."""
        if budget.record() != self.budget.record():
            same = (budget.direction, budget.ratio) == (self.budget.direction, self.budget.ratio)
            before, self.thresholds = self.thresholds, calibrate(self.result, budget)
            self._parts.odds[:] *= same * self._shares_of(before)
            self.budget, self.cursor.stop = budget, 0
            self._kernel = self._kernel_for(self.thresholds)

    def take_holidays(self, holidays: Mapping[str, Sequence[int]]) -> None:
        """Fit again if these change its calendar. In an episode or a long gap it cannot as yet."""
        before, inputs = self.result, self.result.inputs.with_holidays(holidays)
        if inputs is not before.inputs and not self.episode:
            self.result = dataclasses.replace(before, inputs=inputs)
            self._refit(UpdateResult())
            if self.result.fit is before.fit:
                self.result = before

    def ignore(self, spans: Sequence[tuple[int, int]]) -> None:
        """These are ranges of bins. If it has learned from any of them, a new fit is due."""
        inputs, recent = self.result.inputs.with_spans(spans), self.recent
        self.result, self.cursor.stop = dataclasses.replace(self.result, inputs=inputs), 0
        before = np.isnan(recent[:, COUNT]).sum()
        if np.isnan(inputs.blank(recent, self.index - len(recent))[:, COUNT]).sum() > before:
            self._refit_at = self.index

    def advance(self, bins: Array) -> UpdateResult:
        """Take in a table of bins, and write the forecasts into it."""
        update, done = UpdateResult(), 0
        if len(bins) and self._is_stale():
            settled = self._parts.episode["remembered"] and not self.episode
            self._end_alarm(self.index, "settled" if settled else "returned", update)
        if len(bins):
            self._refit_if_due(update)
        while done < len(bins):
            done += self._take(self._kernel, bins[done : done + self._until_refit()], update)
            self._refit_if_due(update)
        return update

    def prepare(self) -> None:
        """Let the cursor take the next bins. Whatever else is done to the monitor undoes this."""
        cursor, result = self.cursor, self.result
        if result.inputs.covariates or self._is_stale() or self._refit_is_due():
            return
        size = min(_PREPARED - (self.index - self.turn[1]) % _PREPARED, self._until_refit())
        if cursor.at + size > len(self._bins):
            self._make_room()
        lengths = log_exposure(None, result.calendar, self.index, size)
        bins = result.inputs.blank(table_of(np.zeros(size), lengths), self.index)
        harmonics = result.regressors(bins, self.index)
        self._bins[cursor.at : cursor.at + size] = bins
        arrays = self._state, self._bins, harmonics, self._hazards(size)
        cursor.prepare(self._kernel, *arrays, result.inputs.scale, result.exposure is not None)

    def follow_up(self, events: int) -> UpdateResult:
        """Deal with the events of the bin that the cursor has just taken."""
        self._report(events, update := UpdateResult())
        self._refit_if_due(update)
        self.cursor.stop = 0
        self.prepare()
        return update

    def force(self, row: Array, direction: str) -> None:
        """Take in one bin, which opens an episode in this direction if its counts allow one."""
        odds = (0, math.inf) if direction == "rise" else (math.inf, 0)
        kernel = self._kernel_for(dataclasses.replace(self.thresholds, odds=odds))
        self._take(kernel, row[None], UpdateResult())

    @property
    def _ringing(self) -> Alarm | None:
        return self.alarm if self.alarm and self.alarm.end is None else None

    def _is_stale(self) -> bool:
        """Whether the open alarm is from another method, and this one finds that it is over."""
        return bool(self._ringing and self._ringing.direction != self.episode)

    def _refit_is_due(self) -> bool:
        cycle, phase = self.turn
        return self.index >= self._refit_at and not ((self.index - phase) % cycle or self.episode)

    def _refit_if_due(self, update: UpdateResult) -> None:
        if self._refit_is_due():
            self._refit(update)

    def _until_refit(self) -> int:
        """How many bins can be taken before one may be due."""
        (cycle, phase), due = self.turn, max(self._refit_at, self.index + 1)
        return sys.maxsize // 2 if self.episode else due + (phase - due) % cycle - self.index

    def _hazards(self, size: int) -> Array:
        if self._ringing:  # the prior's clock stands still
            return np.full(size, np.median(self.budget.typical_hazards))
        return self.budget.hazards(self.index - self.prior_start, size)

    def _kernel_for(self, thresholds: Thresholds) -> Kernel:
        sizes = sizes_for(self.budget.direction, self.budget.ratio)
        return self.result.fit.kernel(settings_for(sizes, thresholds))

    def _adopt(self, result: FitResult, thresholds: Thresholds) -> None:
        self.result, self.thresholds = result, thresholds
        self._kernel = self._kernel_for(thresholds)
        self._refit_at, self._alarms = _next_fit(result, self._window), 0  # since this fit
        self.set_arrays(new_state(result.fit.last))

    def _make_room(self) -> None:
        if len(self._bins) < self._window + max(self._window // 8, _PREPARED):
            self.keep(self.recent)
        else:
            self._bins[: self._window], self.cursor.at = self.recent, self._window

    def _take(self, kernel: Kernel, bins: Array, update: UpdateResult) -> int:
        """Some of these bins: as many as there is room for, up to the first with an event."""
        cursor = self.cursor
        if cursor.at == len(self._bins):
            self._make_room()
        first, bins = cursor.at, bins[: len(self._bins) - cursor.at]
        harmonics, hazards = self.result.regressors(bins, self.index), self._hazards(len(bins))
        self._bins[first : first + len(bins)] = bins
        cursor.at, events = kernel.watch(self._state, self._bins, harmonics, hazards, first)
        self.index += (taken := cursor.at - first)
        bins[:taken] = self._bins[first : cursor.at]
        if events:
            self._report(events, update)
        return taken

    def _report(self, events: int, update: UpdateResult) -> None:
        episode = self._parts.episode
        rang = events & RANG and self.budget.direction in ("both", self.episode)
        onset = self.index - 1 - int(episode["onset"])
        overrun = rang and not self._escalates() and self._count_alarm()
        if self._ringing and events & RANG:
            self._end_alarm(onset, "superseded", update)
        elif self._ringing and events & (RETURNED | SETTLED):
            outcome = "settled" if events & SETTLED else "returned"
            self._end_alarm(self.index - int(episode["end"]), outcome, update)
        if rang:
            scale = self.result.inputs.scale
            sums = float(round(episode["observed"] / scale)), float(episode["expected"] / scale)
            rise = self.episode == "rise"
            self.alarm = alarm_at(self.result.calendar, self.index - 1, onset, None, rise, *sums)
            update.news.append(News(self.index - 1, self.alarm))
        shift = episode["slow"] - episode["former"]
        large = abs(shift) > math.log(c.ESCALATION) or self.result.inputs.scale != 1
        if events & SETTLED and large:
            # Only now can a fit see how the spread grows with the level.
            self._refit_at = self.index
        if events & MISFIT:
            more = episode["fit"] > self.thresholds.fit[1]
            self._warn(f"the counts vary {'more' if more else 'less'} than they did", update)
            episode["fit"] = 1
            soon = max(self.index, self.result.end + self._window // _LEAST_PAUSE)
            self._refit_at = min(self._refit_at, soon)
        if overrun:
            self._warn("alarms come far more often than the budget allows", update)
            self._begin_again(update)

    def _escalates(self) -> bool:
        """Whether the alarm that has just rung is further from normal than the open one."""
        episode, old = self._parts.episode, self._ringing
        if not old or old.direction != self.episode:
            return False
        ratio = episode["observed"] / episode["expected"] + 1e-300
        return bool(
            episode["sign"] * math.log(ratio / (old.ratio + 1e-300)) > math.log(c.ESCALATION) / 2
        )

    def _begin_again(self, update: UpdateResult) -> None:
        """Episodes that run on for cycle after cycle are a new kind of stream, with no history."""
        length = int(np.append(self.recent[::-1, ANOMALOUS], 0).argmin())
        cycle = min(self.result.candidates, default=0)
        if length >= max(self.thresholds.patience, c.RECURRENCES * cycle):
            self.keep(as_given(self.recent[-length:]))
            result = self.result.again(self.recent, self.index)
            self._adopt(result, calibrate(result, self.budget))
            self._end_alarm(self.index, "settled", update)

    def _end_alarm(self, end: int, outcome: str, update: UpdateResult) -> None:
        assert self.alarm
        end = max(end, self.alarm.bin + 1)
        ending = {"end": end, "end_time": self.result.calendar.time(end), "outcome": outcome}
        self.alarm, self.prior_start = Alarm(**vars(self.alarm) | ending), self.index
        update.news.append(News(self.index - 1, self.alarm))

    def _count_alarm(self) -> bool:
        """Alarms that crowd together ask for a fit. Returns whether there are far too many."""
        every = min(self.budget.every or math.inf, c.CROWD * self._window)
        pause = self.index - self.alarm.bin if self.alarm else 0
        self._crowd = max(self._crowd - c.CROWD * pause / every, 0) + 1
        self._alarms += 1
        if min(round(self._crowd), self._alarms) >= c.CROWD:
            self._refit_at = self.index
        if overrun := round(self._crowd) >= c.OVERRUN:
            self._crowd = 0.0
        return overrun

    def _warn(self, cause: str, update: UpdateResult) -> None:
        update.warnings.append(
            f"the recent forecasts do not fit at bin {self.index - 1}: {cause}, so false alarms "
            "may not come as often as asked; the monitor fits its baseline again"
        )

    def _refit(self, update: UpdateResult) -> None:
        before, thresholds = self._parts, self.thresholds
        bins = without_outages(self.recent, thresholds.patience)
        observed = (np.isfinite(x[:, COUNT]).sum() for x in (bins, self.result.fit.bins))
        if next(observed) < min(next(observed), self._window // _LEAST_PAUSE):
            self._refit_at = self.index + self._window // _LEAST_PAUSE  # a gap has emptied it
            return
        result = self.result.again(bins, self.index)
        if not result.fit.converged:
            update.warnings.append(UNCONVERGED)
        self._adopt(result, calibrate(result, self.budget))
        after = self._parts
        self._state[:EPISODE_SIZE] = before.episode.tolist()
        after.odds[:] = before.odds * self._shares_of(thresholds)
        after.absorbed[:FIRST_HARMONIC] = before.absorbed[:FIRST_HARMONIC]
        if result.fit.bins[-1, ANOMALOUS]:  # the fit has not followed the latest change
            after.moments[0, LEVEL] += math.log(bins[-1, FORECAST] / result.fit.bins[-1, FORECAST])
        # New seasons move the level, and the other two levels with it.
        for name in ("slow", "former"):
            after.episode[name] += after.moments[0, LEVEL] - before.moments[0, LEVEL]
        after.episode["fit"] = 1

    def _shares_of(self, before: Thresholds) -> Array:
        """Evidence that is building up is kept, as the same share of a threshold that fell."""
        shares = np.minimum(np.divide(self.thresholds.odds, before.odds), 1)
        return np.asarray(shares.repeat(ALTERNATIVES // 2))

    def record(self) -> Record:
        """The part of a saved monitor that belongs to this method."""
        return {
            "thresholds": self.thresholds.record(),
            "state": _records.packed(self._state),
            "window": self._window,
            "refit_at": self._refit_at,
            "alarms_since_fit": self._alarms,
            "crowd": self._crowd,
            "turn": list(self.turn),
        }

    def restore(self, record: Record) -> None:
        state = _checks.finite("state", _records.unpacked(record["state"]))
        self.set_arrays(state.reshape(self._state.shape))
        most = most_bins(self.result.candidates)
        self._window = _checks.integer("window", record["window"], least=LOOKBACK, most=most)
        self._refit_at = _checks.integer("refit_at", record["refit_at"], least=0, most=1e16)
        self._alarms = _checks.integer("alarms_since_fit", record["alarms_since_fit"], least=0)
        self._crowd = _checks.nonnegative("crowd", record["crowd"])
        cycle, phase = record["turn"]
        self.turn = _checks.integer("turn", cycle), _checks.integer("turn", phase, least=0)


def _next_fit(result: FitResult, window: int) -> int:
    """Fits are frequent while they still gain data, and while seasons may change their shape."""
    size = len(result.fit.bins)
    if result.candidates:
        pause = max(size // (4 if len(result.fit.profile) else 2), c.LEAST_PATIENCE)
        pause = int(min(pause, result.bins_to_next_season()))
    else:
        pause = max(size, c.LEAST_PATIENCE) if size < window else 256 * window
    if result.fit.effects:
        pause = min(pause, max(int(YEAR / _FITS_A_YEAR / result.calendar.step), c.LEAST_PATIENCE))
    return result.end + pause
