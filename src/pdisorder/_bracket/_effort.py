"""The work of one call, counted across its threads, which also end here when it is interrupted."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError

from .._base import _workers
from .._base._text import Bar
from .._base._workers import Spread


class Effort:
    """A unit of work is one node at one count of events in one step: some tens of nanoseconds."""

    def __init__(self, progress: bool = False) -> None:
        self.done = self.expected = 0.0
        self._bar = Bar(progress)
        self._lock, self._ended = threading.Lock(), False

    def add(self, work: float) -> None:
        if self._ended:
            raise CancelledError
        with self._lock:
            self.done += work
            if self._bar.is_due:
                self._show(min(self.done / self.expected, 0.99) if self.expected else 0.0, "")

    @contextlib.contextmanager
    def threads(self, workers: int | None) -> Iterator[Spread]:
        share = None
        try:
            with _workers.pool(workers) as spread:
                try:
                    yield spread
                    share = 1.0
                finally:
                    self._ended = True
        finally:
            if self._bar.wanted and share:
                self._show(share, "\n")
            elif self._bar.wanted and self.done:
                print(file=sys.stderr)

    def _show(self, share: float, end: str) -> None:
        self._bar.draw(share, f"{share:4.0%} of the proof", end)
