"""A monitor's way through its stream: taking in bins, accepting changes, and fitting again."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..._base import _checks, _records
from ..._base._calendar import YEAR
from ..._base._types import Array, Record
from .. import _constants as c
from .._core._arrays import (
    ALTERNATIVES,
    ANOMALOUS,
    COUNT,
    EPISODE_SIZE,
    EXPECTED,
    FIRST_HARMONIC,
    FORECAST,
    JUMP,
    LARGE,
    LEVEL,
    LIMIT,
    MISFIT,
    PHASE,
    RANG,
    RETURNED,
    SETTLED,
    as_given,
    new_state,
    table_of,
)
from .._core._kernel import LOOKBACK, Cursor, Kernel
from .._core._settings import Thresholds, sizes_for
from .._episode import NO_CONTEXT
from .._report import alarm_from, alarm_record
from .._statespace._counts import Given, log_exposure
from .._statespace._marks import MARKS, as_last_fitted, without_outages
from .._statespace._result import UNCONVERGED, FitResult, most_bins
from .._statespace._wild import ranges_of, without_wild
from . import _accepting
from ._alarms import Alarms, UpdateResult
from ._budget import Budget
from ._calibration import calibrate
from ._checkup import forecasts_hold
from ._figures import add_figures
from ._recent import PREPARED
from ._repeats import Repeats
from ._replays import History, phases_at
from ._turns import next_turn

_CYCLES = 8  # of the longest season, that are kept for refits
_FITS_A_YEAR = 2  # at least, so that each holiday is learned from before it comes again
_LEAST_PAUSE = 16  # of a window, which passes between a fit and one that a misfit asks for
_LONGEST_WITHOUT = 32  # windows, after which it fits again however good its forecasts are
_ALONE = 1, 0  # the turn of a stream that is not one of many
_FAR = 2**60  # a bin that does not come


class MonitorState(Alarms):
    """One stream's monitor. It begins at the end of the history, and `index` is its next bin."""

    thresholds: Thresholds
    # One of many streams fits again only in every so many bins, so that they take turns.
    turn: tuple[int, int] = _ALONE  # that number, and one of those bins
    context = NO_CONTEXT  # of the latest alarm's episode, which `add_figures` keeps
    _routine_at: int  # when a fit is due if nothing asks for one sooner
    _restarts = False  # whether the next count sets the level, as the user has accepted a change
    _restarted: int | None = None  # the bin that has set the level, if no fit has come since

    def __init__(
        self,
        result: FitResult,
        budget: Budget,
        thresholds: Thresholds | None = None,
        saved: Record | None = None,
    ) -> None:
        """With what `record` has `saved`, it need not go through its history again."""
        self.budget, self.prior_start = budget, result.end
        history, cycles = result.fit.bins, (int(_CYCLES * period) for period in result.candidates)
        self.window = min(max(LOOKBACK, len(history), *cycles), most_bins(result.candidates))
        self.cursor = Cursor()
        self.index = result.end
        self.keep(history)
        if thresholds and saved:
            self.result, self.thresholds = result, thresholds
            self._kernel, self._state = self._kernel_for(thresholds), new_state(result.fit.last)
            self._resume(saved)
        else:
            self._adopt(result, thresholds or calibrate(result, budget))
            self._accept_in_history()

    def step_back(self, index: int) -> None:
        """Undo the bins from this one on, which the cursor has taken since `prepare`."""
        assert self._prepared
        self.restore(self._prepared)
        self.advance(as_given(self._bins[self.cursor.at :][: index - self.index]))

    def table(self, given: Given, first: int) -> Array:
        """Check the counts from the bin `first` on, and return the table of their bins."""
        given = given.completed(self.result.exposure is not None, self.result.inputs.covariates)
        given = without_wild(given, self.result)
        table = given.table(self.result.calendar, first, self.result.exposure)
        return self.result.inputs.prepare(table, first, is_new=True)

    def expected_count(self) -> float:
        """Return the forecast for the next bin, or for a typical one if that is higher."""
        table = self.table(Given(np.full(1, np.nan), None, None), self.index)
        self.copy().advance(table)
        return float(max(table[0, EXPECTED], np.median(self.result.fit.bins[:, EXPECTED])))

    def take_turns(self, turn: tuple[int, int]) -> None:
        if turn != self.turn:
            self.turn, self.cursor.stop = turn, 0

    def set_budget(self, budget: Budget) -> None:
        """Go on under another budget."""
        if budget is self.budget or budget.record() == self.budget.record():
            return
        if not budget.has_thresholds_of(self.budget):
            same = (budget.direction, budget.ratio) == (self.budget.direction, self.budget.ratio)
            before, self.thresholds = self.thresholds, calibrate(self.result, budget)
            self._parts.odds[:] *= same * self._shares_of(before)
        self.budget, self.cursor.stop = budget, 0
        self._kernel = self._kernel_for(self.thresholds)

    def take_holidays(self, holidays: Mapping[str, Sequence[int]]) -> None:
        """Fit again if these change its calendar. In an episode or a long gap it cannot as yet."""
        if holidays == self.result.inputs.holidays:
            return
        before, inputs = self.result, self.result.inputs.with_holidays(holidays)
        if inputs is not before.inputs and not self.episode:
            self.result = dataclasses.replace(before, inputs=inputs)
            self._refit(UpdateResult())
            if self.result.fit is before.fit:
                self.result = before

    def ignore(self, spans: Sequence[tuple[int, int]]) -> None:
        """These are ranges of bins. If it has learned from any of them, a new fit is due."""
        if set(spans) <= set(self.result.inputs.ignored):
            return
        self.keep(self.recent)  # a savepoint keeps the old table
        inputs, recent = self.result.inputs.with_spans(spans), self.recent
        self.result, self.cursor.stop = dataclasses.replace(self.result, inputs=inputs), 0
        before = np.isnan(recent[:, COUNT]).sum()
        if np.isnan(inputs.blank(recent, self.index - len(recent))[:, COUNT]).sum() > before:
            self._refit_at = self.index

    def accept(self, spans: Sequence[tuple[int, int]]) -> UpdateResult:
        """Take the level in each of these ranges of bins as the new normal, now or when it comes.

        The filter has followed the counts since a range that is past, so its level stands for that.
        A planned change that is not among them is called off.
        """
        update, old = UpdateResult(), self.result.inputs
        if (spans := tuple(spans)) == old.accepted:
            return update
        inputs, new = (
            old.without_planned(self.index).with_accepted(spans),
            {*spans} - {*old.accepted},
        )
        if inputs.accepted == old.accepted:
            return update
        self.result = dataclasses.replace(self.result, inputs=inputs)
        self.cursor.stop = 0
        past = max((start for start, stop in new if stop <= self.index), default=None)
        if past is not None and self._is_covered_by(past):
            if not self.episode:
                _accepting.loosen(self._parts, self.recent[-1])
            self._settle(update)
            self._restarts |= bool(np.isnan(self.recent[past - self.index :, COUNT]).all())
        self._accept_if_due(update)
        add_figures(self, update)
        return update

    def advance(self, bins: Array) -> UpdateResult:
        """Take in a table of bins, and write the forecasts into it."""
        update, done = UpdateResult(), 0
        if len(bins) and self._is_stale():
            settled = self._parts.episode["remembered"] and not self.episode
            self._end_alarm(self.index, "settled" if settled else "returned", update)
        if len(bins):
            self._do_what_is_due(update)
        while done < len(bins):
            size = self._until_due()
            if self._restarts:
                self._restart_at(bins[done])
            done += self._take(self._kernel, bins[done : done + size], update)
            self._do_what_is_due(update)
        return update

    def prepare(self) -> None:
        """Let the cursor take the next bins, until anything else is done to the monitor.

        This may move the rows of the table, so earlier savepoints are void.
        """
        cursor, result = self.cursor, self.result
        if self._restarts or self._is_stale() or self._refit_is_due():
            return
        # A stream on its own prepares more, since no others wait for it.
        most = LOOKBACK // 4 if self.turn == _ALONE else PREPARED
        size = min(most - (self.index - self.turn[1]) % most, self._until_due())
        if cursor.at + size > len(self._bins) >= self.window + max(self.window // 8, size):
            self._bins[: self.window], cursor.at = self.recent, self.window
        elif cursor.at + size > len(self._bins):
            self.keep(self.recent)
        size = min(size, len(self._bins) - cursor.at)
        lengths = log_exposure(None, result.calendar, self.index, size)
        names = result.inputs.covariates
        bins = result.inputs.blank(table_of(np.zeros(size), lengths, len(names)), self.index)
        harmonics = self._regressors(bins)
        self._bins[cursor.at : cursor.at + size] = bins
        arrays = self._state, self._bins, harmonics, self._hazards(size)
        cursor.prepare(self._kernel, *arrays, result.inputs.scale, result.exposure is not None)
        if names:
            terms = np.column_stack([*result.fit.standards, ranges_of(result)])
            cursor.expect(names, np.ascontiguousarray(terms), result.fit.effects is not None)
        self._prepared = None  # so that savepoints do not form a chain
        self._prepared = self.savepoint()

    def follow_up(self, events: int) -> UpdateResult:
        """Deal with the events of the bin that the cursor has just taken."""
        self._report(events, update := UpdateResult())
        self._do_what_is_due(update)
        self.cursor.stop = 0
        return update

    def close(self) -> UpdateResult:
        """End any open alarm, since the stream is watched no longer."""
        update = UpdateResult()
        if self._ringing:
            self._end_alarm(self.index, "settled", update)
            add_figures(self, update)
        return update

    def force(self, row: Array, direction: str) -> None:
        """Take in one bin, which opens an episode in this direction if its counts allow one."""
        odds = (0, math.inf) if direction == "rise" else (math.inf, 0)
        kernel = self._kernel_for(dataclasses.replace(self.thresholds, odds=odds))
        self._take(kernel, row[None], UpdateResult())

    @property
    def _refit_bin(self) -> int:
        """A series of episodes holds a fit off until that could take it for a season."""
        if not (self._repeats and self.found):
            return self._refit_at
        seasons = [p for p in self.result.candidates if p <= len(self.result.fit.bins)]
        lasting = max(self._patience, (c.RECURRENCES + 1) * max(seasons, default=0))
        return max(self._refit_at, self.found.onset + int(min(lasting, _FAR)))

    @property
    def _patience(self) -> float:
        """The bins for which a change must last before a fit may take it for normal."""
        return max(self.thresholds.patience, self.budget.policy.settle_after or 0)

    def _next_turn(self, start: int) -> int:
        """Return the first bin from `start` on in which a fit is due, and may be made."""
        if self.turn[0] == 1:
            return max(self._refit_bin, start)
        result, due = self.result, self._refit_bin
        is_routine = due == self._routine_at < result.end + result.bins_to_next_season()
        # Episodes that keep coming back may be a new season, which only a fit can learn.
        pause = due - result.end if is_routine and not self._repeats else None
        return next_turn(self.turn, start, due, len(result.fit.bins), pause)

    def _refit_is_due(self) -> bool:
        return self._next_turn(self.index) == self.index and not self.episode

    def _do_what_is_due(self, update: UpdateResult) -> None:
        self._accept_if_due(update)
        is_due = False  # Ending a series moves the stream's turns, so this is noted before.
        if self._repeats and self._repeats.end and self.index >= (self._pause or 0):
            self._end_alarm(self._repeats.end, "returned", update)
        elif self._repeats and self.index >= self._repeats.deadline:
            self._outlast(self._repeats, update)
        elif self._repeats and (is_due := self._refit_is_due()):
            self._end_alarm(self.index, "settled", update)
        add_figures(self, update)
        if (is_due or self._refit_is_due()) and not self._put_off_fit():
            self._refit(update)

    def _put_off_fit(self) -> bool:
        """Put off a routine fit that would have no more data, if the forecasts need no mending."""
        result, age = self.result, self.index - self.result.end
        is_routine = self._refit_at == self._routine_at and age < _LONGEST_WITHOUT * self.window
        # A holiday is learned for its next occasion, if the monitor remembers it until then.
        learns_days = result.fit.effects and self.window * result.calendar.step >= YEAR
        if not is_routine or learns_days or len(result.fit.bins) < self.window:
            return False
        if not forecasts_hold(result, self.recent[-age:], self.index):
            return False
        self._refit_at = self._routine_at = self.index + min(age, self.window)
        return True

    def _until_due(self) -> int:
        """How many bins can be taken before a fit, an acceptance or an alarm's end is due."""
        if self._restarts:
            return 1
        stops = [start for start, _ in self.result.inputs.accepted if start > self.index]
        stops.append(_FAR if self.episode else self._next_turn(self.index + 1))
        stops.append(self._repeats.deadline if self._repeats else _FAR)
        return max(min(stops) - self.index, 1)

    def _accept_in_history(self) -> None:
        """The fit follows any accepted change but one near its end, which may be an outbreak."""
        accepted, bins = self.result.inputs.accepted, self.result.fit.bins
        if past := [start for start, stop in accepted if stop <= self.index]:
            marked = int(np.append(bins[::-1, ANOMALOUS], 0).argmin())
            self._restarts = marked > 0 and max(past) >= self.index - marked - c.TOGETHER
            if max(past) >= self.index - self.thresholds.patience:
                _accepting.loosen(self._parts, bins[-1])
                _accepting.settle(self._parts)
        self._accept_if_due(UpdateResult())

    def _accept_if_due(self, update: UpdateResult) -> None:
        if any(start <= self.index < stop for start, stop in self.result.inputs.accepted):
            self._settle(update)
            self._restarts = True

    def _is_covered_by(self, accepted: int) -> bool:
        """Whether no change is under way that began after this bin."""
        if self._repeats and self.found:
            return _accepting.covers(accepted, self._repeats.start, self._repeats.start)
        return not self.episode or _accepting.covers(
            accepted, *_accepting.first_alarm(self._parts, self.recent, self.index)
        )

    def _settle(self, update: UpdateResult) -> None:
        """End any episode. The next fit waits until the new level has shown its spread."""
        self.recent[-1, JUMP] += _accepting.settle(self._parts)
        self._refit_at = self.index + int(self.thresholds.patience)
        if self._ringing:
            self._end_alarm(self.index, "settled", update)

    def _restart_at(self, row: Array) -> None:
        """Set the level to the count of the next bin, unless that is missing."""
        if not np.isnan(row[COUNT]):
            unseen = row[None].copy()
            unseen[0, COUNT], harmonics = np.nan, self._regressors(unseen)
            self._kernel.watch(self._state.copy(), unseen, harmonics, self._hazards(1), 0)
            self.recent[-1, JUMP] += _accepting.restart_at(self._parts, row[COUNT], unseen[0])
            self._refit_at, self._restarts = self.index + int(self.thresholds.patience), False
            self._restarted = self.index

    def _hazards(self, size: int) -> Array:
        if self._ringing:  # the prior's clock stands still
            return np.full(size, np.median(self.budget.typical_hazards))
        return self.budget.hazards(self.index - self.prior_start, size)

    def _kernel_for(self, thresholds: Thresholds) -> Kernel:
        budget, result = self.budget, self.result
        sizes = sizes_for(budget.direction, budget.ratio, result.fit.tuning)
        return result.fit.kernel(sizes, thresholds, budget.policy, result.inputs.scale)

    def _regressors(self, bins: Array) -> Array:
        """Those of the next bins, which get their profile and their phases."""
        if (cycle := len(self.thresholds.phases)) > 1:
            bins[:, PHASE] = phases_at(self.result.calendar.places(self.index, len(bins)), cycle)
        return self.result.regressors(bins, self.index)

    def _adopt(self, result: FitResult, thresholds: Thresholds) -> None:
        self.result, self.thresholds = result, thresholds
        self._kernel = self._kernel_for(thresholds)
        self._refit_at = self._routine_at = _next_fit(result, self.window)
        self._alarms = 0  # since this fit
        self.set_arrays(History(result).state_after(thresholds))

    def _take(self, kernel: Kernel, bins: Array, update: UpdateResult) -> int:
        """Some of these bins: as many as there is room for, up to the first with an event."""
        cursor = self.cursor
        if cursor.at == len(self._bins):
            self.keep(self.recent, len(bins))  # a savepoint keeps the old table
        # The figures of an episode must be summed up in each quarter of the window.
        most = min(len(self._bins) - cursor.at, max(self.window // 4, PREPARED))
        first, bins = cursor.at, bins[:most]
        harmonics, hazards = self._regressors(bins), self._hazards(len(bins))
        self._bins[first : first + len(bins)] = bins
        cursor.at, events = kernel.watch(self._state, self._bins, harmonics, hazards, first)
        self.index += (taken := cursor.at - first)
        bins[:taken] = self._bins[first : cursor.at]
        if events:
            self._report(events, update)
        return taken

    def _report(self, events: int, update: UpdateResult) -> None:
        episode = self._parts.episode
        overrun = bool(events & RANG) and self._ring(update, is_asked=bool(events & LIMIT))
        if events & LARGE:
            self._tell_if_large(update)
        if events & LIMIT:
            self._tell_of_limit(update)
        if self._ringing and events & (RETURNED | SETTLED) and not events & RANG:
            end = self.index - int(episode["end"])
            if self._repeats and events & RETURNED:
                self._repeats = self._repeats.ended(end)
            else:
                self._end_alarm(end, "settled" if events & SETTLED else "returned", update)
        shift = self._parts.normal[0, LEVEL] - episode["former"]
        large = abs(shift) > math.log(c.ESCALATION) or self.result.inputs.scale != 1
        self._restarted = None if events & SETTLED else self._restarted
        if events & SETTLED and large:
            # Only now can a fit see how the spread grows with the level.
            self._refit_at = self.index
        if events & MISFIT:
            more = episode["fit"] > self.thresholds.fit[1]
            self._warn(f"the counts vary {'more' if more else 'less'} than they did", update)
            episode["fit"] = 1
            soon = max(self.index, self.result.end + self.window // _LEAST_PAUSE)
            self._refit_at, self._routine_at = max(min(self._refit_at, soon), self.index), 0
        if overrun:
            self._warn("alarms come far more often than the budget allows", update)
            self._begin_again(update)

    def _begin_again(self, update: UpdateResult) -> None:
        """Episodes that run on for cycle after cycle are a new kind of stream, with no history."""
        length = int(np.append(self.recent[::-1, ANOMALOUS], 0).argmin())
        cycle = min(self.result.candidates, default=0)
        if length >= max(self._patience, c.RECURRENCES * cycle):
            self.keep(self.recent)  # a savepoint keeps the old table
            self.learns_from, self.recent[-length:, MARKS] = self.index - length, 0
            result = self.result.again(as_given(self.learnable), self.index)
            self._adopt(result, calibrate(result, self.budget))
            self._end_alarm(self.index, "settled", update)

    def _warn(self, cause: str, update: UpdateResult) -> None:
        update.warnings.append(
            f"the recent forecasts do not fit at bin {self.index - 1}: {cause}, so false alarms "
            "may not come as often as asked; the monitor fits its baseline again"
        )

    def _refit(self, update: UpdateResult) -> None:
        before, thresholds = self._parts, self.thresholds
        if self._restarted and (age := self.index - self._restarted) < min(
            LOOKBACK, len(self.recent)
        ):
            self.recent[-1 - age, JUMP] += _accepting.moved_since_restart(before)
        self._restarted = None
        bins = without_outages(self.learnable, thresholds.patience)
        bins = as_last_fitted(bins, self.result.fit.bins, self.index - self.result.end)
        observed = (np.isfinite(x[:, COUNT]).sum() for x in (bins, self.result.fit.bins))
        if next(observed) < min(next(observed), self.window // _LEAST_PAUSE):
            self._refit_at = self.index + self.window // _LEAST_PAUSE  # a gap has emptied it
            return
        result = self.result.again(bins, self.index)
        if not result.fit.converged:
            update.warnings.append(UNCONVERGED)
        self._adopt(result, calibrate(result, self.budget, self._crowd_now()))
        after = self._parts
        self._state[:EPISODE_SIZE] = before.episode.tolist()
        after.odds[:] = before.odds * self._shares_of(thresholds)
        after.absorbed[:FIRST_HARMONIC] = before.absorbed[:FIRST_HARMONIC]
        if result.fit.bins[-1, ANOMALOUS]:  # the fit has not followed the latest change
            after.moments[0, LEVEL] += math.log(bins[-1, FORECAST] / result.fit.bins[-1, FORECAST])
            after.normal[0, LEVEL] += math.log(bins[-1, EXPECTED] / result.fit.bins[-1, FORECAST])
        # New seasons move the level.
        after.episode["former"] += after.normal[0, LEVEL] - before.normal[0, LEVEL]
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
            "window": self.window,
            "refit_at": self._refit_at,
            "routine_at": self._routine_at,
            "alarms_since_fit": self._alarms,
            "crowd": self._crowd,
            "turn": list(self.turn),
            "repeats": self._repeats and list(self._repeats),
            **({"learns_from": self.learns_from} if self.learns_from else {}),
            "found": self.found and alarm_record(self.found),
            "restarts": self._restarts,
            "restarted": self._restarted,
        }

    def _resume(self, record: Record) -> None:
        state = _checks.finite("state", _records.unpacked(record["state"]))
        self.set_arrays(state.reshape(self._state.shape))
        most = most_bins(self.result.candidates)
        self.window = _checks.integer("window", record["window"], least=LOOKBACK, most=most)
        self._refit_at = _checks.integer("refit_at", record["refit_at"], least=0, most=1e16)
        self._routine_at = _checks.integer(
            "routine_at", _records.optional(record, "routine_at", 0), least=0, most=1e16
        )
        self._alarms = _checks.integer("alarms_since_fit", record["alarms_since_fit"], least=0)
        self._crowd = _checks.nonnegative("crowd", record["crowd"])
        learns_from = _records.optional(record, "learns_from", 0)
        self.learns_from = _checks.integer("learns_from", learns_from, least=0, most=1e16)
        if record["repeats"]:
            places = (x and _checks.integer("repeats", x, most=1e16) for x in record["repeats"])
            self._repeats = Repeats(*places)
        self.found = record["found"] and alarm_from(self.result.calendar, record["found"])
        self._restarts = bool(record["restarts"])
        restarted = record["restarted"]
        self._restarted = restarted and _checks.integer("restarted", restarted, most=1e16)
        cycle, phase = record["turn"]
        self.turn = _checks.integer("turn", cycle), _checks.integer("turn", phase, least=0)


def _next_fit(result: FitResult, window: int) -> int:
    """Fits are frequent while they still gain data, and while seasons may change their shape."""
    size = len(result.fit.bins)
    if result.candidates:
        pause = max(size // (4 if len(result.fit.profile) else 2), c.LEAST_REFIT_PAUSE)
        pause = int(min(pause, result.bins_to_next_season()))
    else:
        pause = max(size, c.LEAST_REFIT_PAUSE) if size < window else 256 * window
    if result.fit.effects:
        pause = min(
            pause, max(int(YEAR / _FITS_A_YEAR / result.calendar.step), c.LEAST_REFIT_PAUSE)
        )
    return result.end + pause
