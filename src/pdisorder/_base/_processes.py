"""Many tasks that hold the interpreter's lock, spread over processes or the user's executor.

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
_MOST_WAITING = 256  # tasks, which bounds the memory that they and their results hold
_FEW = 4  # workers. More keep this process busy with their messages.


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
    """`function` of each task, in order. Only `heavy` work repays starting processes.

    This process takes a share of `small` tasks, and so saves the start of one worker. Larger ones
    would wake its BLAS threads, which then spin on the workers' processors.
    """
    _workers.check_executor(executor, workers)
    count = _workers.count(workers)
    with contextlib.ExitStack() as stack:
        if executor is None and (count < 2 or not heavy):
            yield from map(function, tasks)
            return
        crew, send = _Crew(function), function
        helps = small and executor is None and count <= _FEW
        if executor is None:
            executor, send = stack.enter_context(ThreadPoolExecutor(count - helps)), crew.call
            stack.callback(crew.dismiss)
        waiting: deque[_Entry] = deque()
        submitted = (_Entry(task, executor.submit(send, task)) for task in tasks)
        stack.callback(lambda: [entry.future.cancel() for entry in waiting])
        warned = False
        waiting.extend(itertools.islice(submitted, _MOST_WAITING))
        while waiting:
            for entry in waiting if helps else ():
                if waiting[0].future.done():
                    break
                if entry.future.cancel():  # no worker has begun it
                    entry.future = _done_here(function, entry.task)
            result = waiting.popleft().future.result()
            waiting.extend(itertools.islice(submitted, 1))
            # The threads cannot warn, since the user's filters and line belong to this one.
            if crew.failures and not warned:
                warned = True
                warn(
                    f"a worker process failed ({crew.failures[0]}), so this process does its "
                    "work, which is slower; workers=1 starts none",
                    RuntimeWarning,
                )
            yield result


def _done_here(function: Callable[[Any], Any], task: Any) -> Future[Any]:
    """An error waits for its turn, so that timing does not decide which of two is raised."""
    future: Future[Any] = Future()
    try:
        future.set_result(function(task))
    except Exception as error:
        future.set_exception(error)
    return future


def serve() -> None:
    """A worker's loop. It ends when its input does, so it cannot outlive its parent."""
    requests, replies = sys.stdin.buffer, sys.stdout.buffer
    sys.stdout = sys.stderr
    while requests.peek(1):  # type: ignore[union-attr]
        function, task = pickle.load(requests)
        pickle.dump(function(task), replies)
        replies.flush()


class _Crew:
    """Each thread has a process. If that fails, the thread does the work itself."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self._own = threading.local()
        self._processes: list[subprocess.Popen[bytes]] = []
        self._dismissed = False
        self.failures: list[str] = []

    def call(self, task: Any) -> Any:
        try:
            if not hasattr(self._own, "process"):
                self._own.process = None
                self._own.process = self._start()
            if process := self._own.process:
                process.stdin.write(pickle.dumps((self._function, task)))
                process.stdin.flush()
                return pickle.load(process.stdout)
        except (AttributeError, EOFError, OSError, ValueError, pickle.PickleError) as error:
            ended = isinstance(error, EOFError | BrokenPipeError)
            self.failures.append("it ended early" if ended else f"{type(error).__name__}: {error}")
            self._own.process = None
        return None if self._dismissed else self._function(task)

    def dismiss(self) -> None:
        self._dismissed = True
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
        if self._dismissed:  # while it was starting
            self.dismiss()
        return process
