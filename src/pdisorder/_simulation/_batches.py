"""Simulated runs, cut into batches that each have a seed, so that workers change no result."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base import _checks, _workers
from .._base._types import Array, Seed
from .._model import Model, process_of
from .._observations._marks import Marks
from .._process import CountProcess
from ._streams import Streams

MAX_RUNS = 10**9
MAX_DRAWS = 1e12


@dataclass(frozen=True)
class Batch:
    """Some streams of `truth`, each followed for at most `patience` after its change."""

    truth: Model
    size: int
    patience: float
    seed: np.random.SeedSequence
    cancelled: threading.Event | None = None

    @cached_property
    def changes(self) -> Array:
        changes = process_of(self.truth).law.draw(self.size, self._random)
        _check_work(self.truth, float(changes.sum()))
        return changes

    def uniforms(self) -> Array:
        """One for each run, independent of the streams."""
        return np.random.default_rng(self.seed.generate_state(4)).random(self.size)

    def streams(self, weighed_by: Marks | None) -> Streams:
        """The events. The likelihood ratios of their marks need not be those of the truth."""
        truth = process_of(self.truth)

        def fill(rows: Array) -> None:
            self._check_cancelled()
            self._random.standard_exponential(out=rows[0])
            if weighed_by and truth.marks:
                for changed, row in zip((False, True), rows[1:], strict=True):
                    marks = truth.marks.draw(changed, len(row), self._random)
                    row[:] = weighed_by.ratios(marks, "a mark that was drawn")

        given = truth.rate_before, truth.rate_after, truth.exposure, weighed_by is not None
        return Streams(self.changes, *given, self.patience, fill)

    def bins(
        self, going: NDArray[np.bool_]
    ) -> Iterator[tuple[float, float, NDArray[np.intp], NDArray[np.int64]]]:
        """Each bin's start and end, the runs still `going` (the caller clears it), and counts."""
        process = process_of(self.truth).require(CountProcess, "streams")
        runs, index, width = np.arange(self.size), 0, process.width
        while len(runs := runs[going[runs] & (index * width < self.changes[runs] + self.patience)]):
            self._check_cancelled()
            means = process.means(index * width, self.changes[runs])
            yield index * width, (index + 1) * width, runs, self._random.poisson(means)
            index += 1

    def tally(self, alarms: Array) -> Array:
        """Sums of 1, the false alarms, the delays, their squares, and the runs cut short."""
        late = np.minimum(alarms - self.changes, self.patience)
        delays = np.maximum(late, 0)
        sums = (late < 0).sum(), delays.sum(), (delays**2).sum(), np.isinf(alarms).sum()
        return np.array([self.size, *sums])

    @cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def _check_cancelled(self) -> None:
        if self.cancelled and self.cancelled.is_set():
            raise InterruptedError


def each_batch(
    function: Callable[[Batch], Any],
    truth: Model,
    runs: int,
    patience: float,
    rng: Seed,
    workers: int | None,
    executor: Executor | None = None,
) -> list[Any]:
    """`function` of each batch, in order."""
    length = process_of(truth).law.start + process_of(truth).law.scale
    _check_work(truth, runs * length)
    size = 16_384 if truth.bin_width else min(2e6 / (process_of(truth).pace * length + 20), 50_000)
    count = min(math.ceil(runs / max(size, 1)), 4096)
    seeds = np.random.SeedSequence(_checks.generator(rng).integers(2**63, size=4)).spawn(count)
    plans = [(runs // count + (i < runs % count), seed) for i, seed in enumerate(seeds)]
    _workers.check_executor(executor, workers)
    if executor is not None:
        futures = [executor.submit(_one, function, truth, patience, None, plan) for plan in plans]
        try:
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()
    cancelled = threading.Event()
    with _workers.pool(workers) as spread:
        try:
            return spread(partial(_one, function, truth, patience, cancelled), plans)
        finally:
            cancelled.set()  # so that Ctrl-C need not wait for long batches


def _one(
    function: Callable[[Batch], Any],
    truth: Model,
    patience: float,
    cancelled: threading.Event | None,
    plan: tuple[int, np.random.SeedSequence],
) -> Any:
    return function(Batch(truth, plan[0], patience, plan[1], cancelled))


def _check_work(truth: Model, time: float) -> None:
    process = process_of(truth)
    if (draws := time * process.pace) > MAX_DRAWS:
        raise ValueError(
            f"the runs would take {draws:.2g} {process.noun}; the "
            f"limit is {MAX_DRAWS:g}, so use fewer runs, or the rule's computed figures"
        )
