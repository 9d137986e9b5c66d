"""Paired timing, peak memory, and a row of the table."""

import json
import statistics
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Work = Callable[[], Any]


def reference(name: str) -> dict[str, Any]:
    """The right answers that the tests use, by name."""
    cases = json.loads((Path(__file__).parents[1] / "tests/data" / f"{name}.json").read_text())
    return {case["name"]: case for case in cases}


def gap(found: float, right: float, uncertainty: float) -> float:
    """An error, never quoted below the uncertainty of what it is measured against."""
    return max(abs(found - right), uncertainty)


@dataclass
class Row:
    work: str
    seconds: float
    peak: int  # bytes that Python and NumPy allocate
    result: Any
    error: float | None = None
    against: str = ""
    its_seconds: float | None = None
    its_result: Any = None
    its_error: float | None = None
    ratio: float | None = None  # its time over ours
    target: str = ""

    def aim(self, target: str, met: bool) -> "Row":
        self.target = target if met else f"{target}: MISSED"
        return self

    def at_least(self, ratio: float) -> "Row":
        return self.aim(f"{ratio:.3g}×", (self.ratio or 0) >= ratio)

    def within(self, seconds: float, megabytes: float | None = None) -> "Row":
        room = f", {megabytes:g} MB" if megabytes else ""
        fits = megabytes is None or self.peak < 1e6 * megabytes
        return self.aim(_duration(seconds) + room, self.seconds < seconds and fits)

    def per(self, units: float, its_units: float) -> "Row":
        """Times for one unit of work, where the two sides did different amounts."""
        assert self.its_seconds is not None
        assert self.ratio is not None
        self.seconds, self.its_seconds = self.seconds / units, self.its_seconds / its_units
        self.ratio *= units / its_units
        return self

    def cells(self) -> list[str]:
        errors = ["" if x is None else f"{x:.0e}" for x in (self.error, self.its_error)]
        ratio = "" if self.ratio is None else f"{float(f'{self.ratio:.3g}'):g}×"
        return [
            *(self.work, _duration(self.seconds), errors[0], f"{self.peak / 1e6:.0f} MB"),
            *(self.against, _duration(self.its_seconds), errors[1], ratio, self.target),
        ]


def once(work: str, ours: Work) -> Row:
    """One run, with its memory traced."""
    tracemalloc.start()
    seconds, result = _timed(ours)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return Row(work, seconds, peak, result)


def measure(
    work: str, ours: Work, against: str = "", theirs: Work | None = None, repeats: int = 5
) -> Row:
    """Medians over runs that take turns, after one to warm up and to trace memory."""
    row, pairs = once(work, ours), []
    for _ in range(repeats):
        seconds = _timed(ours)[0]
        its_seconds, row.its_result = _timed(theirs) if theirs else (0.0, None)
        pairs.append((seconds, its_seconds, its_seconds / seconds))
    row.seconds, its_seconds, ratio = map(statistics.median, zip(*pairs, strict=True))
    if theirs:
        row.against, row.its_seconds, row.ratio = against, its_seconds, ratio
    return row


def _timed(work: Work) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    units = (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9))
    name, size = next((unit for unit in units if seconds >= unit[1]), units[-1])
    return f"{seconds / size:.3g} {name}"
