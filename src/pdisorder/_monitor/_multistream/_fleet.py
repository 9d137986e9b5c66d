"""Many monitors that take each bin together."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._base import _processes
from ..._base._types import Array
from .._core._arrays import NAMES, REFUSED
from .._core._kernel import take_each
from .._detection._state import MonitorState, UpdateResult
from .._monitor import Monitor, monitor_on, state_of
from .._statespace._counts import Given

_HEAVY = 40_000  # bins in all, with _FIT for each fit, which take about two seconds
_FIT, _FEW_BINS = 300, 8  # the second do not repay sending a monitor to another process
_SHORT = 600  # bins, whose regression is too small for BLAS to use threads


class Crew(NamedTuple):
    """Where the work on single streams is done."""

    workers: int | None = 1
    executor: Executor | None = None

    def results(
        self,
        function: Callable[[Any], Any],
        tasks: Iterable[Any],
        count: int,
        bins: int,
        old: int = 0,
    ) -> Iterator[Any]:
        """For `count` tasks, each with a fit and so many new bins, after `old` ones."""
        heavy = count > 1 and count * (bins + _FIT) > _HEAVY
        small = old + bins <= _SHORT
        return _processes.results(function, tasks, self.workers, self.executor, heavy, small)


@dataclass(frozen=True)
class Block:
    """The arrays have a row for each bin, and a column for each stream."""

    counts: Array
    exposures: Array | None = None
    covariates: dict[str, Array] = field(default_factory=dict)

    def given(self, stream: int) -> Given:
        exposure = None if self.exposures is None else self.exposures[:, stream]
        covariates = {name: values[:, stream] for name, values in self.covariates.items()}
        return Given(self.counts[:, stream], exposure, None, covariates)


class Fleet:
    def __init__(self, states: Sequence[MonitorState]) -> None:
        self.states = list(states)
        self._cursors = [state.cursor for state in states]
        self.scales = np.array([state.result.inputs.scale for state in states])

    def copy(self) -> Fleet:
        return Fleet([state.copy() for state in self.states])

    def prepare(self) -> None:
        for state in self.states:
            state.prepare()

    def step(self, block: Block) -> tuple[Array, dict[int, UpdateResult]]:
        """One bin. Returns each stream's row of its table, and what happened to some."""
        counts, logs = np.array(block.counts[0]), np.full(len(self.states), np.nan)
        if block.exposures is not None:
            np.log(block.exposures[0], out=logs, where=block.exposures[0] > 0)
        rows, passages = np.zeros((len(counts), len(NAMES))), {}
        events = take_each(self._cursors, counts, logs, rows)
        for i in np.flatnonzero(events).tolist():
            state = self.states[i]
            if events[i] == REFUSED:
                passages[i] = state.advance(table := state.table(block.given(i)))
                rows[i] = table[0, : len(NAMES)]
                state.prepare()
            else:
                passages[i] = state.follow_up(int(events[i]))
        return rows, passages

    def run(self, block: Block, crew: Crew) -> Iterator[tuple[Array, UpdateResult]]:
        """Each stream's table, with its forecasts, and what happened in it."""
        tasks = ((monitor_on(x), x.table(block.given(i))) for i, x in enumerate(self.states))
        size = len(block.counts)
        crew = crew if size > _FEW_BINS and len(self.states) > 1 else Crew()
        old = max((len(state.recent) for state in self.states), default=0)
        done = crew.results(_run, tasks, len(self.states), size, old)
        for i, (monitor, *found) in enumerate(done):
            self.states[i] = state_of(monitor)
            self._cursors[i] = self.states[i].cursor
            yield found[0], found[1]


def _run(task: tuple[Monitor, Array]) -> tuple[Monitor, Array, UpdateResult]:
    monitor, table = task
    return monitor, table, state_of(monitor).advance(table)
