"""What keeps the memory of hundreds of threads small."""

import contextlib
import ctypes
import platform
import threading
from collections.abc import Iterator

_M_ARENA_MAX = -8


def share_one_heap() -> None:
    """glibc gives threads many heaps, each of which keeps the memory of its largest scan."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


class Turns:
    """Lets so many threads work at once. One that takes more than `seconds` lets another begin."""

    def __init__(self, threads: int, seconds: float) -> None:
        self._free, self._seconds = threading.Semaphore(threads), seconds

    @contextlib.contextmanager
    def taken(self) -> Iterator[None]:
        once = threading.Lock()

        def release() -> None:
            if once.acquire(blocking=False):
                self._free.release()

        timer = threading.Timer(self._seconds, release)
        timer.daemon = True
        self._free.acquire()
        try:
            timer.start()
            yield
        finally:
            timer.cancel()
            release()
