"""Runs a monitor's tests over its own history again, as it is and with changes planted in it."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from ..._base._types import Array, Indices
from .. import _constants as c
from .._core._arrays import (
    COUNT,
    COVARIATES,
    EPISODE,
    EPISODE_SIZE,
    EXPECTED,
    EXPOSURE,
    JUMP,
    LEVEL,
    LIMIT,
    NAMES,
    PHASE,
    RETURNED,
    SETTLED,
    new_state,
    parts_of,
    table_of,
)
from .._core._kernel import Kernel, plant
from .._core._settings import Thresholds, sizes_for
from .._policy import Limit, Policy
from .._statespace._result import FitResult
from ._budget import Budget
from ._replays import phases_at
from ._state import MonitorState

_MOST_BINS = 2000  # of the latest that are used, unless a season is longer
_LEVEL_BINS = 32  # whose counts give the level at which a stretch of the history begins
_WARM_UP = 1 / 16  # of the bins, in which the filter is still finding its level and seasons
_LIKE_NOW = math.log(2)  # A level within this of the latest has about as much Poisson noise.
_IRRATIONAL = 0.7548776662466927  # one over the plastic number, whose multiples spread evenly
# Each fit brings new thresholds, so they can stand for it. Every report asks for these counts.
_LIMIT_ALARMS: WeakKeyDictionary[Thresholds, dict[tuple[Limit, ...], int]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Snapshot:
    """All that trials need of a monitor. It does not change when the monitor goes on."""

    result: FitResult
    thresholds: Thresholds
    budget: Budget
    later: Array  # the given columns of the latest bins, back to the last that was fitted
    first: int  # the first bin that is used
    stop: int

    @classmethod
    def of(cls, monitor: MonitorState) -> Snapshot:
        result, recent = monitor.result, monitor.recent
        size = min(monitor.index + 1 - result.end, _span_of(result), len(recent))
        later = recent[len(recent) - size :].take(_given_columns(recent), axis=1)
        first, stop = monitor.index - size, monitor.index
        if first < result.end:
            first = max(result.end - len(result.fit.bins), stop - _span_of(result))
        return cls(result, monitor.thresholds, monitor.budget, later, first, stop)

    def table(self) -> Array:
        fitted, size = self.result.fit.bins, self.stop - self.first
        columns = _given_columns(fitted)
        earlier = fitted[self.first - self.result.end + len(fitted) :][: size - len(self.later)]
        bins = table_of(np.zeros(size), 0.0, fitted[:, COVARIATES].shape[1])
        bins[:, columns] = np.concatenate([earlier[:, columns], self.later])
        return bins


class Rerun:
    """A snapshot's bins, ready to be watched again with its thresholds."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self.first, self.bins = snapshot, snapshot.first, snapshot.table()
        result, self.scale = snapshot.result, snapshot.result.inputs.scale
        if (cycle := len(snapshot.thresholds.phases)) > 1:
            places = result.calendar.places(self.first, len(self.bins))
            self.bins[:, PHASE] = phases_at(places, cycle)
        self._offsets = self._take_jumps()
        self._harmonics = result.regressors(self.bins, self.first)
        self._hazards = np.full(len(self.bins), np.median(snapshot.budget.typical_hazards))

    def limit_alarms(self) -> int:
        """Return in how many episodes the counts pass one of the user's fixed limits."""
        policy = self._snapshot.budget.policy
        count, is_counted = 0, False
        for events in self._watch(self._kernel(policy), self._start(), 0, len(self.bins)):
            is_counted &= not events & (RETURNED | SETTLED)
            if events & LIMIT and not is_counted:
                count, is_counted = count + 1, True
        return count

    def _take_jumps(self) -> Array:
        """Make the known shifts of the level a part of the exposure, and return their logs.

        Where the level was higher than it is now, events are dropped at random until it is not.
        """
        jumps = self.bins[:, JUMP]
        offsets, edges = jumps.cumsum() - jumps, [0, *(np.flatnonzero(jumps[:-1]) + 1), len(jumps)]
        latest = float(jumps.sum())
        for start, stop in itertools.pairwise(edges):
            if offsets[start] > latest:
                stretch = np.array([start]), np.array([stop - start]), np.array([start], np.uint64)
                share = math.exp(latest - offsets[start])
                self.bins[start:stop, COUNT] = plant(self.bins, *stretch, share, self.scale)[0]
        self.bins[:, EXPOSURE] += (offsets := np.minimum(offsets, latest))
        return np.asarray(offsets)

    def _kernel(self, policy: Policy) -> Kernel:
        fit, budget = self._snapshot.result.fit, self._snapshot.budget
        sizes = sizes_for(budget.direction, budget.ratio, fit.tuning)
        return fit.kernel(sizes, self._snapshot.thresholds, policy, self.scale)

    def _watch(self, kernel: Kernel, state: Array, at: int, stop: int) -> list[int]:
        """Take the state over these rows, and return the events on the way."""
        found = []
        while at < stop:
            rows = slice(at, stop)
            at, events = kernel.watch(
                state, self.bins, self._harmonics[rows], self._hazards[rows], at
            )
            found.append(events)
        return found

    def _start(self) -> Array:
        """Return the kernel's state before the first bin. The fit knows it only at its own ends."""
        fit = self._snapshot.result.fit
        if self.first == self._snapshot.result.end - len(fit.bins):
            return new_state(fit.first)
        moments, rows = fit.last.copy(), np.flatnonzero(self.bins[:, COUNT] >= 0)[:_LEVEL_BINS]
        if len(rows):
            unseen = self.bins[rows]
            unseen[:, COUNT] = np.nan
            fit.filter(unseen, self._harmonics[rows])
            sums = self.bins[rows, COUNT].sum() + 0.5, unseen[:, EXPECTED].sum() + 0.5
            moments[0, LEVEL] += math.log(sums[0] / sums[1])
        moments[1 + LEVEL, LEVEL] += c.VAGUE
        return new_state(moments)


class Trials(Rerun):
    """A rerun, with the kernel's state at each of some `places`, which count as a monitor's bins.

    A trial is `usable` if its first bin was observed, and no episode was open.
    """

    def __init__(self, snapshot: Snapshot, places: Indices, stream: int = 0) -> None:
        super().__init__(snapshot)
        self._rows = np.maximum(places - self.first, 0)
        # Each stream has its own draws, and so has each round of a short history's places.
        rounds = np.arange(len(places)) // len(np.unique(places))
        self._seeds = (places + ((stream * len(places) + rounds) << 32)).astype(np.uint64)
        settling = Policy(settle_after=snapshot.budget.policy.settle_after)
        kernel, state, at = self._kernel(settling), self._start(), 0
        self._states = np.empty((len(places), len(state)))
        parts = parts_of(state, len(snapshot.result.fit.drift))
        levels, order = np.empty(len(places)), np.argsort(self._rows)
        for i, row in zip(order.tolist(), self._rows[order].tolist(), strict=True):
            self._watch(kernel, state, at, row)
            self._states[i], levels[i], at = state, parts.normal[0, LEVEL], row
        self._watch(kernel, state, at, len(self.bins))
        is_quiet = self._states[:, :EPISODE_SIZE].copy().view(EPISODE)["sign"][:, 0] == 0
        self.usable = is_quiet & (places >= self.first) & (self.bins[self._rows, COUNT] >= 0)
        if self.usable.any():
            levels += self._offsets[self._rows]
            gaps = abs(levels - parts.normal[0, LEVEL] - self._offsets[-1])
            nearest = np.sort(gaps[self.usable])[int(self.usable.sum()) // 4]
            self.usable &= gaps <= max(_LIKE_NOW, nearest)
        self._asked = self._kernel(snapshot.budget.policy)

    def column(self, column: int, trials: Indices, length: int) -> Array:
        """Return the counts or the normal of each trial's bins, in the user's terms."""
        rows = np.minimum(self._rows[trials, None] + np.arange(length), len(self.bins) - 1)
        return np.asarray(self.bins[rows, column] / self.scale)

    def planted(self, ratio: float, trials: Indices, lengths: Indices) -> Array:
        """Return the counts of these trials with the change, as the model counts them."""
        seeds = self._seeds[trials]
        return plant(self.bins, self._rows[trials], lengths, seeds, ratio, self.scale)

    def run(
        self, planted: Array, sign: int, trials: Indices, lengths: Indices
    ) -> tuple[Indices, Array]:
        """Return the bins until each trial rings or else 0, and the scores up to then."""
        stretches = self._rows[trials], np.where(self.usable[trials], lengths, 0), planted
        arrays = self._states[trials], self.bins, self._harmonics, self._hazards[0]
        return self._asked.try_changes(*arrays, *stretches, sign)


class OneStream:
    """The `Experiment` of a monitor that has no other tests beside its own."""

    def __init__(self, snapshot: Snapshot, trials: int) -> None:
        places = places_in(snapshot.first, snapshot.stop, trials)
        self._trials = Trials(snapshot, places)
        self._usable = np.flatnonzero(self._trials.usable)
        self.room = snapshot.stop - places[self._usable]

    def delays(self, ratio: float, trials: Indices, lengths: Indices) -> Indices:
        trials = self._usable[trials]
        planted = self._trials.planted(ratio, trials, lengths)
        return self._trials.run(planted, int(np.sign(ratio - 1)), trials, lengths)[0]

    def expected(self, trials: Indices, length: int) -> Array:
        return np.asarray(self._trials.column(EXPECTED, self._usable[trials], length).sum(axis=1))


def places_in(first: int, stop: int, count: int) -> Indices:
    """Return bins that are evenly spread, however few are taken, and in step with no season.

    They go by their own indices, so that a few more bins hardly change the places or an answer.
    """
    bins = np.arange(first + int(_WARM_UP * (stop - first)), stop, dtype=np.intp)
    return np.resize(bins[np.argsort(bins * _IRRATIONAL % 1)[:count]], count)


def limit_alarms(monitor: MonitorState) -> int:
    """Return how often the history of a monitor's latest fit would have rung at a fixed limit."""
    result, policy = monitor.result, monitor.budget.policy
    counts = _LIMIT_ALARMS.setdefault(monitor.thresholds, {})
    if policy.always not in counts:
        nothing = result.fit.bins[:0, _given_columns(result.fit.bins)]
        bins = result.end - len(result.fit.bins), result.end
        history = Snapshot(result, monitor.thresholds, monitor.budget, nothing, *bins)
        counts[policy.always] = Rerun(history).limit_alarms()
    return counts[policy.always]


def _span_of(result: FitResult) -> int:
    seasons = (math.ceil(x) for x in result.candidates if x <= len(result.fit.bins))
    return max([_MOST_BINS, *seasons])


def _given_columns(bins: Array) -> list[int]:
    return [COUNT, EXPOSURE, JUMP, *range(len(NAMES), bins.shape[1])]
