"""What it costs to say what a monitor would catch."""

import warnings
from collections.abc import Iterator
from functools import partial
from time import perf_counter

import numpy as np

from pdisorder import Baseline, Monitor, datasets, scan
from pdisorder._monitor._report import summary_of

from .measure import Row, measure
from .monitor import YEAR, weekly

MOST_ADDED = 0.15


def _line(work: str, data: object, repeats: int, **options: object) -> Row:
    """A report finds its sensitivity only when its summary is asked for, so that is timed apart."""
    times = []
    for _ in range(repeats):
        start = perf_counter()
        report = scan(data, **options)
        middle = perf_counter()
        summary_of(report)
        times.append((perf_counter() - middle, middle - start))
    line, whole = np.median(times, axis=0)
    row = Row(work, line, 0, None, None, "the scan", whole, ratio=whole / line)
    return row.at_least(1 / MOST_ADDED)


def rows() -> Iterator[Row]:
    rng, requests = np.random.default_rng(0), datasets.nasa()
    with warnings.catch_warnings(action="ignore"):
        yield _line("The line on sensitivity, six years of weeks", weekly(rng), 21, periods=[YEAR])
        yield _line("The same, 3,000 bins with no season", rng.poisson(20, 3000), 21)
        yield _line("The same, NASA's requests", requests, 5)
        streams = np.transpose([weekly(rng) for _ in range(1000)])
        yield _line("The same, 1,000 weekly streams", streams, 1, periods=[YEAR])
    monitor = Monitor(Baseline.fit(requests.counts[:3000], periods=[144, 1008]))
    for name, ratio, bins in (("a halving for 6 bins", 0.5, 6), ("1% for 1,000 bins", 1.01, 1000)):
        work = partial(monitor.power, ratio, bins)
        yield measure(f"Monitor.power, {name}", work, repeats=11).within(0.05)
