"""1,000 streams and 10,000: the time of one bin, and the memory of a run that resumes."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pdisorder import MultiMonitor

from .files import apart
from .measure import Row

HISTORY, DAYS, LIVE = 120, 300, 100


def _updates(counts: np.ndarray) -> Iterator[Row]:
    """No stream fits again before its history has doubled, and from then on they take turns."""
    names = [f"host{i}" for i in range(counts.shape[1])]
    start = time.perf_counter()
    monitors = MultiMonitor.fit(dict(zip(names, counts[:HISTORY].T, strict=True)))
    yield Row(f"MultiMonitor.fit, {len(names):,} streams", time.perf_counter() - start, 0, None)
    seconds = []
    for row in counts[HISTORY : 2 * HISTORY + 5]:
        mapping, start = dict(zip(names, row.tolist(), strict=True)), time.perf_counter()
        monitors.update(mapping)
        seconds.append(time.perf_counter() - start)
    usual = Row(
        f"MultiMonitor.update, {len(names):,} streams", statistics.median(seconds[:LIVE]), 0, None
    )
    yield usual.within(5e-6 * len(names))
    yield Row("The slowest, with its turn of refits", max(seconds), 0, None)


def _resumed(counts: np.ndarray, folder: Path) -> Row:
    days = np.datetime64("2024-01-01") + np.arange(len(counts))
    lines = [",".join(["day", *(f"host{i}" for i in range(counts.shape[1]))])]
    lines += [
        f"{day},{','.join(map(str, row))}" for day, row in zip(days, counts.tolist(), strict=True)
    ]
    path, state = folder / "counts.csv", folder / f"{counts.shape[1]}.json"
    code = f"scan(path, state={str(state)!r}, history={DAYS - 20})"
    for last in (-1, None):
        path.write_text("\n".join(lines[:last]))
        row = apart(f"scan, resuming {counts.shape[1]:,} streams", code, path, repeats=1)
    return row.aim("1,500 MB", row.peak < 1.5e9)


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for streams in (1000, 10_000):
        counts = rng.poisson(rng.lognormal(3, 1, streams) * rng.lognormal(0, 0.05, (DAYS, 1)))
        yield from _updates(counts)
        with tempfile.TemporaryDirectory() as folder:
            yield _resumed(counts, Path(folder))
