"""Changes that are planted in some of an engine's streams, and put to all of its tests."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..._base._types import Array, Indices
from .._core._arrays import COUNT, EXPECTED
from .._detection._trials import OneStream, Snapshot, Trials, places_in
from .._multistream._panel import Members, Panel
from .._multistream._pool import WINDOW, Pool
from .._multistream._sums import TOTAL
from .._multistream._trials import PoolTrials
from .._power import LONGEST_TRIAL, TRIALS, Experiment
from .._sensitivity import Subject, Survey
from ._fleet import Member
from ._replicas import TOTAL_OF_REPLICAS
from ._roster import NOBODY
from ._state import EngineState
from ._task import Checkpoint

_FEW_STREAMS = 16  # whose trials are kept in memory. More streams get a third as many trials.
_MOST_SCORES = 2e7  # of all trials and streams together, which limits the length of a trial


class ManyStreams:
    """The `Experiment` in which some streams change by the same ratio.

    Their own monitors, those of the `sums` that hold any of them, and the pool all try to find it.
    Each sum comes with a mask of the streams that it holds.
    """

    def __init__(
        self,
        streams: Members,
        snapshots: Sequence[Snapshot],
        sums: Sequence[tuple[Snapshot, np.ndarray]],
        pooled: tuple[Pool, Panel],
        trials: int,
    ) -> None:
        (pool, panel), self._streams, self._snapshots = pooled, streams, snapshots
        stop = min(panel.stop, *(x.stop for x in snapshots), *(x.stop for x, _ in sums))
        first = min(
            max(panel.first, panel.stop - WINDOW, min(x.first for x in snapshots)), stop - 1
        )
        self._places = places_in(first, stop, trials)
        self._kept: dict[int, Trials] = {}
        usable = np.any([self._own(i).usable for i in range(len(streams))], axis=0)
        self._usable, self._policy = np.flatnonzero(usable), pool.budget.policy
        self._sums = [(Trials(snapshot, self._places), holds) for snapshot, holds in sums]
        self._pool = PoolTrials(pool, panel, first, self._places)
        longest = min(max(int(_MOST_SCORES / trials / len(streams)), 1), LONGEST_TRIAL)
        self.room = np.minimum(stop - self._places[usable], longest)

    def delays(self, ratio: float, trials: Indices, lengths: Indices) -> Indices:
        trials, sign = self._usable[trials], int(np.sign(ratio - 1))
        shape = len(trials), int(lengths.max(initial=1))
        scores = np.empty((*shape, len(self._streams)), np.float32)
        totals, added = np.zeros((2, *shape)), np.zeros((len(self._sums), *shape))
        soonest = lengths + 1
        for i in range(len(self._streams)):
            own = self._own(i)
            planted = own.planted(ratio, trials, lengths)
            delays, scores[..., i] = own.run(
                planted, sign, trials, np.minimum(soonest - 1, lengths)
            )
            soonest = np.where(delays > 0, delays, soonest)
            counts = np.where(own.usable[trials, None], planted / own.scale, np.nan)
            change = np.nan_to_num(counts - own.column(COUNT, trials, shape[1]))
            added[[holds[i] for _, holds in self._sums]] += change
            totals += np.where(counts >= 0, [counts, own.column(EXPECTED, trials, shape[1])], 0)
        for (total, _), change in zip(self._sums, added, strict=True):
            planted = np.maximum(total.column(COUNT, trials, shape[1]) + change, 0) * total.scale
            delays, _ = total.run(planted, sign, trials, soonest - 1)
            soonest = np.where(delays > 0, delays, soonest)
        for k in np.flatnonzero(soonest > 1).tolist():
            rows = slice(soonest[k] - 1)
            if delay := self._pool.delay(trials[k], self._streams, scores[k, rows], sign):
                soonest[k] = delay + self._wait(totals[:, k, rows], delay, sign)
        return np.where(soonest <= lengths, soonest, 0)

    def expected(self, trials: Indices, length: int) -> Array:
        columns = (self._own(i).column for i in range(len(self._streams)))
        return np.asarray(sum(x(EXPECTED, self._usable[trials], length).sum(1) for x in columns))

    def _own(self, i: int) -> Trials:
        trials = self._kept.get(i) or Trials(
            self._snapshots[i], self._places, int(self._streams[i])
        )
        if len(self._streams) <= _FEW_STREAMS:
            self._kept[i] = trials
        return trials

    def _wait(self, totals: Array, delay: int, sign: int) -> int:
        """Return for how many of these bins a signal of the pool waits for the least size."""
        if not self._policy.has_least_size:
            return 0
        counts, expected = totals.cumsum(axis=1)[:, delay - 1 :]
        return int(np.append(self._policy.is_large(counts, expected, sign), True).argmax())


def experiment_of(state: EngineState, names: Sequence[str]) -> Experiment:
    """Return the experiment in which these streams change together."""
    if state.replicas and TOTAL_OF_REPLICAS in names:
        names = [TOTAL_OF_REPLICAS]  # If all change alike, none differs from the others.
    streams = np.array([state.roster.places[name] for name in names], np.intp)
    snapshots = [_snapshot(state.streams.members[i]) for i in streams]
    return _maker(state, streams, snapshots)(TRIALS // (1 if len(names) <= _FEW_STREAMS else 3))


def survey_of(state: EngineState, typical: tuple[str, Snapshot] | None = None) -> Survey | None:
    """Return the survey of a `typical` stream, which is found if it is not given, and the total."""
    subjects, is_of_many = [], state.panel.width > 1
    if typical is None:
        watched = [i for i in state.roster.places.values() if state.streams.members[i].checkpoint]
        watched = replicas_or_all(state, watched)
        if watched:
            counts = state.panel.cells(state.index - WINDOW, state.index)["count"]
            i = watched[typical_column(counts[:, watched]) if len(watched) > 1 else 0]
            typical = state.roster.names[i], _snapshot(state.streams.members[i])
    if typical and typical[0] in state.roster.places:
        name, snapshot = typical
        make = _maker(state, np.array([state.roster.places[name]]), [snapshot])
        size = min(snapshot.stop - snapshot.first, WINDOW if is_of_many else snapshot.stop)
        subjects.append(Subject(name if is_of_many else None, size, make))
    for i in state.sums.active:
        if state.sums.names[i] == TOTAL:
            subjects.append(subject_of(_snapshot(state.sums.fleet.members[i])))
    if state.replicas and subjects and subjects[0].stream not in (None, TOTAL_OF_REPLICAS):
        total = state.streams.members[state.roster.places[TOTAL_OF_REPLICAS]]
        subjects.append(subject_of(_snapshot(total)))
    budget = state.budget
    if not subjects:
        return None
    return Survey(subjects, state.calendar, budget.direction, budget.policy, is_of_many)


def replicas_or_all(state: EngineState, streams: list[int]) -> list[int]:
    """Return the replicas that are there at present, if there are any, and else all streams."""
    if not state.replicas:
        return streams
    last = state.roster.entries["last_row"]
    return [i for i in streams[1:] if last[i] == last[streams[1:]].max()] or streams


def subject_of(snapshot: Snapshot) -> Subject:
    return Subject(None, snapshot.stop - snapshot.first, functools.partial(OneStream, snapshot))


def typical_column(counts: Array) -> int:
    """Return the stream whose number of events is the median, of those that have any."""
    sizes = np.nansum(counts, axis=0)
    order = np.argsort(sizes, kind="stable")[-max(int(np.count_nonzero(sizes)), 1) :]
    return int(order[(len(order) - 1) // 2])


def _snapshot(member: Member) -> Snapshot:
    return Snapshot.of(Checkpoint.opened(member.settled()).monitor)


def _maker(
    state: EngineState, streams: Members, snapshots: list[Snapshot]
) -> Callable[[int], Experiment]:
    """Return what makes an experiment with so many trials, from the engine as it is now."""
    if state.panel.width == 1 or (state.replicas and len(streams) == 1):
        return functools.partial(OneStream, snapshots[0])
    assert state.latest
    sums = []
    for i in state.sums.active:
        holds = np.isin(streams, state.roster.members.get(state.sums.names[i], NOBODY))
        if holds.any():
            sums.append((_snapshot(state.sums.fleet.members[i]), holds))
    joint, panel = state.latest
    return functools.partial(ManyStreams, streams, snapshots, sums, (joint.pool, panel))
