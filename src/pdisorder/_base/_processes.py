"""Run tasks that hold the GIL in worker processes, or on the user's executor.

The workers are fresh interpreters that import this package alone. `multiprocessing` would either
fork a process that has threads, or run the user's script again.
"""

import contextlib
import itertools
import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from . import _workers
from ._warnings import warn

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_MOST_WAITING = 256  # This bounds the memory that submitted tasks and their results hold.
_FEW_WORKERS = 4  # With more workers, their messages keep this process too busy to run tasks.


@dataclass
class _Entry:
    task: Any
    future: Future[Any]


def results(
    function: Callable[[Any], Any],
    tasks: Iterable[Any],
    workers: int | None,
    executor: Executor | None,
    heavy: bool,
    small: bool = False,
) -> Iterator[Any]:
    """Yield `function(task)` for each task, in order. Only `heavy` work starts processes.

    This process runs a share of `small` tasks, which saves starting one worker. Larger tasks would
    wake its BLAS threads, which then spin on the workers' processors.
    """
    _workers.check_executor(executor, workers)
    count = _workers.count(workers)
    with contextlib.ExitStack() as stack:
        if executor is None and (count < 2 or not heavy):
            yield from map(function, tasks)
            return
        pool, send = _WorkerPool(function), function
        shares_work = small and executor is None and count <= _FEW_WORKERS
        if executor is None:
            threads = count - 1 if shares_work else count
            executor, send = stack.enter_context(ThreadPoolExecutor(threads)), pool.call
            stack.callback(pool.shut_down)
        waiting: deque[_Entry] = deque()
        submitted = (_Entry(task, executor.submit(send, task)) for task in tasks)
        stack.callback(lambda: [entry.future.cancel() for entry in waiting])
        warned = False
        waiting.extend(itertools.islice(submitted, _MOST_WAITING))
        while waiting:
            for entry in waiting if shares_work else ():
                if waiting[0].future.done():
                    break
                if entry.future.cancel():  # no worker has begun it
                    entry.future = _run_here(function, entry.task)
            result = waiting.popleft().future.result()
            waiting.extend(itertools.islice(submitted, 1))
            # Only the calling thread has the user's warning filters and stack.
            if pool.failures and not warned:
                warned = True
                warn(
                    f"a worker process failed ({pool.failures[0]}), so this process does its "
                    "work, which is slower; workers=1 starts none",
                    RuntimeWarning,
                )
            yield result


def _run_here(function: Callable[[Any], Any], task: Any) -> Future[Any]:
    """Run a task here. Its future holds any error, so that errors are raised in task order."""
    future: Future[Any] = Future()
    try:
        future.set_result(function(task))
    except Exception as error:
        future.set_exception(error)
    return future


def serve() -> None:
    """Run a worker's loop, which ends with its input and so cannot outlive its parent."""
    requests, replies = sys.stdin.buffer, sys.stdout.buffer
    sys.stdout = sys.stderr
    while requests.peek(1):  # type: ignore[union-attr]
        function, task = pickle.load(requests)
        pickle.dump(function(task), replies)
        replies.flush()


class _WorkerPool:
    """Gives each calling thread a process. If the process fails, the thread runs its tasks."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self._local = threading.local()
        self._processes: list[subprocess.Popen[bytes]] = []
        self._closed = False
        self.failures: list[str] = []

    def call(self, task: Any) -> Any:
        try:
            if not hasattr(self._local, "process"):
                self._local.process = None
                self._local.process = self._start()
            if process := self._local.process:
                process.stdin.write(pickle.dumps((self._function, task)))
                process.stdin.flush()
                return pickle.load(process.stdout)
        except (AttributeError, EOFError, OSError, ValueError, pickle.PickleError) as error:
            ended = isinstance(error, EOFError | BrokenPipeError)
            self.failures.append("it ended early" if ended else f"{type(error).__name__}: {error}")
            self._local.process = None
        return None if self._closed else self._function(task)

    def shut_down(self) -> None:
        self._closed = True
        for process in self._processes:
            with contextlib.suppress(OSError), process:
                process.kill()

    def _start(self) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(
            [sys.executable or "", "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
        self._processes.append(process)
        if self._closed:  # while it was starting
            self.shut_down()
        return process
