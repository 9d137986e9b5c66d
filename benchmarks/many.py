"""Many streams: their fit beside MFLES, the time of a bin, and the memory of a run that resumes."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pdisorder import MultiMonitor
from pdisorder._monitor._multistream._pool import next_fit

from .files import apart
from .measure import Row, measure
from .monitor import YEAR, weekly

HISTORY, DAYS, LIVE = 120, 300, 60
_PEER = Path(__file__).parents[1] / "build" / "statsforecast"
# It answers each line of its input with the seconds that the fits took.
_MFLES = """
import sys, time, numpy
from statsforecast.models import MFLES
rows = numpy.load(sys.argv[1])
for _ in sys.stdin:
    start = time.perf_counter()
    for row in rows:
        MFLES(season_length=52).fit(row)
    print(time.perf_counter() - start, flush=True)
"""


def _peer() -> Path:
    """The Python of an environment of its own, since statsforecast needs an older pandas."""
    python = _PEER / "bin" / "python"
    if not (_PEER / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", _PEER], check=True)
        install = [python, "-m", "pip", "install", "-q", "statsforecast", "scikit-learn"]
        subprocess.run(install, check=True, capture_output=True)
        (_PEER / "ready").touch()
    return python


def _fits(folder: Path) -> Row:
    rng = np.random.default_rng(0)
    counts = np.array([weekly(rng, 260) for _ in range(200)])
    np.save(path := folder / "weeks.npy", counts)
    command, env = [_peer(), "-c", _MFLES, path], os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, env=env, **pipes) as peer:

        def theirs() -> float:
            print(file=peer.stdin, flush=True)
            return float(peer.stdout.readline())

        def ours() -> MultiMonitor:
            return MultiMonitor.fit(counts.T, periods=[YEAR], workers=1)

        theirs()  # imports it, and warms it up
        return measure("MultiMonitor.fit, 200 series of 260 weeks", ours, "MFLES", theirs)


def _updates(counts: np.ndarray) -> Iterator[Row]:
    """The streams take turns to fit again, and the pool fits again in three of these bins."""
    names = [f"host{i}" for i in range(counts.shape[1])]
    start = time.perf_counter()
    monitors = MultiMonitor.fit(dict(zip(names, counts[:HISTORY].T, strict=True)))
    yield Row(f"MultiMonitor.fit, {len(names):,} streams", time.perf_counter() - start, 0, None)
    seconds = []
    for row in counts[HISTORY:]:
        mapping, start = dict(zip(names, row.tolist(), strict=True)), time.perf_counter()
        monitors.update(mapping)
        seconds.append(time.perf_counter() - start)
    usual = Row(
        f"MultiMonitor.update, {len(names):,} streams", statistics.median(seconds[:LIVE]), 0, None
    )
    yield usual.within(5e-6 * len(names))
    by_bin = dict(enumerate(seconds, HISTORY + 1))
    pooled = [by_bin.pop(at) for at in list(by_bin) if next_fit(HISTORY, at - 1) == at]
    yield Row("The slowest with a turn of refits", max(by_bin.values()), 0, None).within(0.5)
    yield Row("The slowest in which the pool fits too", max(pooled), 0, None).within(0.5)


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
    with tempfile.TemporaryDirectory() as folder:
        yield _fits(Path(folder)).at_least(1)
    rng = np.random.default_rng(0)
    for streams in (1000, 10_000):
        counts = rng.poisson(rng.lognormal(3, 1, streams) * rng.lognormal(0, 0.05, (DAYS, 1)))
        yield from _updates(counts)
        with tempfile.TemporaryDirectory() as folder:
            yield _resumed(counts, Path(folder))
