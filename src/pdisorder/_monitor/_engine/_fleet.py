"""The monitors of many streams, in memory or on disk, and where the work on them is done."""

from __future__ import annotations

import contextlib
import copy
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._base import _checks, _processes
from ..._base._calendar import Calendar
from ..._base._types import Array
from .._core._arrays import COUNT, NAMES, REFUSED, as_given
from .._core._kernel import Cursor, take_each
from .._detection._alarms import News
from .._detection._state import MonitorState
from .._report import alarm_from, alarm_record
from ._table import Block
from ._task import Checkpoint, Outcome, Task, perform

_HEAVY = 40_000  # bins in all streams, which take about two seconds and so repay a process
_BINS_PER_FIT = 300  # that a fit counts as
_SHORT = 600  # bins, whose regression is too small for BLAS to use threads
_IN_MEMORY = 2**24  # bytes of a spool
_NO_CURSOR = Cursor()  # which refuses every count


class Damaged(ValueError):
    """The text of a checkpoint cannot be read."""


class TaskExecutor(NamedTuple):
    """Runs tasks here, in so many worker processes, or on the user's executor."""

    workers: int | None = 1
    executor: Executor | None = None

    def map(self, tasks: Iterable[Task], count: int, new: int, old: int) -> Iterator[Outcome]:
        """Perform `count` tasks, each of which has `new` bins after `old` ones."""
        heavy = count > 1 and count * (new + _BINS_PER_FIT) > _HEAVY
        small = old + new <= _SHORT
        return _processes.results(perform, tasks, self.workers, self.executor, heavy, small)


class Spool:
    """A temporary file for the texts of checkpoints, so that memory does not grow with them."""

    def __init__(self) -> None:
        self.file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    def put(self, text: bytes) -> Spooled:
        return Spooled(self, self.file.seek(0, 2), self.file.write(text))


class Spooled(NamedTuple):
    spool: Spool
    start: int
    size: int

    def text(self) -> bytes:
        self.spool.file.seek(self.start)
        return self.spool.file.read(self.size)


@dataclass(frozen=True)
class Member:
    """One stream or sum. It has no checkpoint before its first fit, and after it is retired."""

    watched_from: int  # the bin after its history
    checkpoint: Checkpoint | Spooled | None = None
    news: tuple[News, ...] = ()  # its alarms' starts and ends, in bins that may be judged again
    # A monitor that has taken a gap as missing falls back on this copy if the gap proves a silence.
    before_gap: MonitorState | None = None

    @property
    def monitor(self) -> MonitorState | None:
        """Its monitor, if that is in memory."""
        return self.checkpoint.monitor if isinstance(self.checkpoint, Checkpoint) else None

    def settled(self) -> Checkpoint | bytes | None:
        """Return its checkpoint, or the text of that, from before the bins that may yet change."""
        if self.before_gap and self.monitor:
            bins, gap = self.monitor.recent, self.monitor.index - self.before_gap.index
            return Checkpoint(self.before_gap.copy(), as_given(bins[-gap:]) if gap else None)
        return self.checkpoint.text() if isinstance(self.checkpoint, Spooled) else self.checkpoint

    def copy(self) -> Member:
        in_memory = isinstance(self.checkpoint, Checkpoint) and self.checkpoint.copy()
        return replace(self, checkpoint=in_memory) if in_memory else self

    def record(self) -> list[Any]:
        """Return all but its checkpoint, which has a line of its own."""
        news = [[at, alarm_record(alarm)] for at, alarm in self.news]
        return [self.watched_from, self.checkpoint is not None, news]

    @classmethod
    def from_record(
        cls, record: list[Any], calendar: Calendar, checkpoints: Iterator[Checkpoint | Spooled]
    ) -> Member:
        watched_from, has_checkpoint, news = record
        checkpoint = next(checkpoints, None) if has_checkpoint else None
        if has_checkpoint and checkpoint is None:
            raise ValueError("its monitors do not match its streams")
        news = tuple(News(int(at), alarm_from(calendar, alarm)) for at, alarm in news)
        return cls(_checks.integer("a stream's history", watched_from, least=0), checkpoint, news)

    def with_news(self, outcome: Outcome, oldest: int) -> Member:
        """Return the member with the outcome's news, less episodes that ended before `oldest`."""
        earlier = [x for x in self.news if x.at < outcome.restart]
        # A revision may have cut an episode short. Its alarm has no end, and is dropped too.
        kept = {x.bin for at, x in (*earlier, *outcome.update.news) if x.end and at >= oldest}
        if outcome.alarm and outcome.alarm.end is None:
            kept.add(outcome.alarm.bin)
        news = *(x for x in earlier if x.alarm.bin in kept), *outcome.update.news
        return self if news == self.news else replace(self, news=news)


def prepare(monitor: MonitorState) -> None:
    """Let a monitor's cursor take the next bins. If this is interrupted, it refuses them."""
    try:
        monitor.prepare()
    except BaseException:
        monitor.cursor.stop = 0
        raise


class Fleet:
    """Members that take each bin together. The list is never changed, but the monitors move on."""

    def __init__(self, members: Iterable[Member] = ()) -> None:
        self.members, self._is_prepared = list(members), False

    def copy(self) -> Fleet:
        return Fleet(member.copy() for member in self.members)

    @cached_property
    def _ready(self) -> list[MonitorState | None]:
        """The monitors that have no pending bins, and so can take the next bin by their cursors."""
        checkpoints = (member.checkpoint for member in self.members)
        return [
            x.monitor if isinstance(x, Checkpoint) and x.pending is None else None
            for x in checkpoints
        ]

    @cached_property
    def _cursors(self) -> list[Cursor]:
        return [monitor.cursor if monitor else _NO_CURSOR for monitor in self._ready]

    @cached_property
    def scales(self) -> Array:
        return np.array([x.result.inputs.scale if x else 1 for x in self._ready])

    def prepare(self) -> None:
        """Let the cursors take the next bin. This must not be in a transaction."""
        if not self._is_prepared:
            for monitor, cursor in zip(self._ready, self._cursors, strict=True):
                if cursor.at >= cursor.stop and monitor:
                    prepare(monitor)
        self._is_prepared = True

    def with_gaps(self, undecided: Collection[int], exempt: Collection[int]) -> Fleet:
        """Return a fleet in which just these members can fall back, before a `step`."""
        members = self.members.copy()
        in_gaps = {i for i, member in enumerate(members) if member.before_gap}
        for i in in_gaps.symmetric_difference(undecided).difference(exempt):
            if monitor := self._ready[i]:
                members[i] = replace(
                    members[i], before_gap=monitor.copy() if i in undecided else None
                )
        return self._with(members)

    def step(
        self, block: Block, index: int, exempt: Iterable[int], undo: contextlib.ExitStack
    ) -> tuple[Array, dict[int, Outcome], list[int]]:
        """Give the bin `index` to the cursors of all but the `exempt` members, in compiled code.

        Return each member's row, the outcomes of the members to which something happened, and the
        members that still need a task.
        """
        counts, logs = np.array(block.counts[0]), np.full(len(self.members), np.nan)
        counts[list(exempt)] = -1  # which a cursor refuses
        if block.exposures is not None:
            np.log(block.exposures[0], out=logs, where=block.exposures[0] > 0)
        rows = np.zeros((len(counts), len(NAMES)))
        undo.callback(self._step_back, index)
        flags = take_each(self._cursors, counts, logs, rows)
        rows[flags == REFUSED, COUNT] = np.nan
        outcomes = {i: self._follow_up(i, flags[i]) for i in np.flatnonzero(flags > 0).tolist()}
        return rows, outcomes, np.flatnonzero(flags == REFUSED).tolist()

    def _follow_up(self, member: int, flags: int) -> Outcome:
        """Act on the kernel's bit `flags` for the bin that this member's cursor has just taken."""
        monitor = self._ready[member]
        assert monitor
        update, index = monitor.follow_up(int(flags)), monitor.index
        checkpoint = self.members[member].checkpoint
        assert isinstance(checkpoint, Checkpoint)
        return Outcome(
            update, index - 1, index - 1, index, monitor.window, monitor.alarm, checkpoint
        )

    def _step_back(self, index: int) -> None:
        """Undo what the cursors have taken from the bin `index` on."""
        for monitor in self._ready:
            if monitor and monitor.index > index:
                monitor.step_back(index)

    def perform(
        self,
        members: list[int],
        task_for: Callable[[int], Task],
        executor: TaskExecutor,
        sizes: tuple[int, int],
        undo: contextlib.ExitStack | None,
    ) -> Iterator[tuple[int, Outcome]]:
        """Yield the outcomes of these members' tasks, whose `sizes` are their new and old bins."""

        def tasks() -> Iterator[Task]:
            for i in members:
                if undo is not None and (monitor := self.members[i].monitor):
                    undo.callback(monitor.restore, monitor.savepoint())
                yield task_for(i)

        for i, outcome in zip(members, executor.map(tasks(), len(members), *sizes), strict=True):
            if outcome.damage:
                raise Damaged(outcome.damage)
            if executor.executor and isinstance(outcome.checkpoint, Checkpoint):
                # It may give one and the same monitor for streams that are alike.
                outcome.checkpoint = outcome.checkpoint.copy()
            yield i, outcome

    def after(self, outcomes: Iterable[tuple[int, Outcome]], oldest: int) -> Fleet:
        """Return the fleet with these outcomes' checkpoints, and their news since `oldest`."""
        members, spool, same_monitors = self.members.copy(), None, True
        for i, outcome in outcomes:
            self._is_prepared = False
            checkpoint: Checkpoint | Spooled | bytes | None = outcome.checkpoint
            if isinstance(checkpoint, bytes):
                spool = spool or Spool()
                checkpoint, outcome.checkpoint = spool.put(checkpoint), None
            members[i] = members[i].with_news(outcome, oldest)
            if checkpoint is not members[i].checkpoint:
                members[i], same_monitors = (
                    Member(members[i].watched_from, checkpoint, members[i].news),
                    False,
                )
        return self._with(members) if same_monitors else Fleet(members)

    def _with(self, members: list[Member]) -> Fleet:
        """Return a fleet of members that have the same monitors, so that the cached lists hold."""
        fleet = copy.copy(self)
        fleet.members = members
        return fleet
