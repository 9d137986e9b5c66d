"""Threads for the compiled kernels. A pool lives for one call, so forked children work."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from . import _checks

# Calls a function on each task, and returns the results in order.
Spread = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]


def count(workers: int | None) -> int:
    """The number of threads: one for each processor that may be used, if None or -1."""
    if workers is not None and _checks.integer("workers", workers, least=-1, most=4096) != -1:
        return _checks.integer("workers", workers)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_executor(executor: object, workers: int | None) -> None:
    if executor is not None and workers is not None:
        raise ValueError("give workers or executor, not both")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r:.60}")


def in_turn(function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    return [function(task) for task in tasks]


@contextlib.contextmanager
def pool(workers: int | None) -> Iterator[Spread]:
    threads = count(workers)
    executor = ThreadPoolExecutor(threads)

    def spread(function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
        if threads == 1 or len(tasks) < 2:
            return in_turn(function, tasks)
        return list(executor.map(function, tasks))

    try:
        yield spread
    finally:
        executor.shutdown(cancel_futures=True)
