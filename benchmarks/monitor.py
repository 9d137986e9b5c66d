"""The monitor's speed, on one thread."""

import copy
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from changepoint_online import Focus, Poisson
from scipy.signal import lfilter

from pdisorder import Baseline, DataWarning, Monitor, Report, Stream, datasets, read

from .measure import Row, measure, once

YEAR = 52.1775


def weekly(rng: np.random.Generator, weeks: int = 312) -> np.ndarray:
    """Overdispersed counts with a yearly season."""
    angles = 2 * np.pi * (np.arange(weeks) / YEAR + rng.random())
    means = rng.uniform(3, 200) * np.exp(0.4 * np.sin(angles))
    return rng.negative_binomial(means, 0.5).astype(float)


def daily(rng: np.random.Generator) -> Stream:
    """Four years with a week, a year, correlated noise, and three holidays."""
    days = np.arange("2020-01-01", "2024-01-01", dtype="M8[D]")
    off = np.isin([str(day)[5:] for day in days], ["01-01", "07-04", "12-25"])
    noise = lfilter([0.03], [1, -0.7], rng.normal(size=len(days)))
    logs = 0.2 * np.sin(2 * np.pi * np.arange(len(days)) / 365.25) + noise
    means = 1000 * np.exp(logs) * np.where(np.is_busday(days) & ~off, 1, 0.6)
    return read({"day": days, "count": rng.poisson(means)})[0]


def _whole(counts: np.ndarray, history: int, periods: list[float], every: float) -> Report:
    baseline = Baseline.fit(counts[:history], periods=periods)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # of the taxis' holidays
        return Monitor(baseline, false_alarm_every=every).run(counts[history:])


def _live(monitor: Monitor, counts: np.ndarray) -> None:
    monitor = copy.deepcopy(monitor)
    for start in range(0, len(counts), 1000):
        monitor.run(counts[start : start + 1000])


def _one_by_one(monitor: Monitor, counts: list[int]) -> None:
    update = copy.deepcopy(monitor).update
    for count in counts:
        update(count)


def _focus(counts: list[int]) -> None:
    detector = Focus(Poisson())
    for count in counts:
        detector.update(count)
        detector.statistic()


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    work = partial(_whole, weekly(rng), 260, [YEAR], 500)
    yield measure("Monitor, six years of weeks, with its fit", work, repeats=11).within(0.06)
    work = partial(_whole, datasets.taxi().counts, 8 * 336, [48, 336], 90 * 48)
    yield measure("Monitor, the taxi series, with its fit", work, repeats=3).within(3)

    work = partial(Baseline.fit, daily(rng), holidays="US")
    yield measure("Baseline.fit, four years of days with holidays", work, repeats=11).within(0.15)

    baseline, counts = Baseline.fit(rng.poisson(20, 4000)), rng.poisson(20, 10**6).astype(float)
    rare, common = (partial(Monitor, baseline, false_alarm_every=x) for x in (1e9, 500))
    yield measure("Calibration, one alarm in 10⁹ bins", rare, "one in 500", common).at_least(0.33)
    monitor = Monitor(baseline, false_alarm_every=1e5)
    yield measure("Monitor.run, 10⁶ bins", lambda: copy.deepcopy(monitor).run(counts)).within(0.5)
    many, few = (counts[:size].astype(int).tolist() for size in (200_000, 20_000))
    ours, theirs = partial(_one_by_one, monitor, many), partial(_focus, few)
    row = measure("Monitor.update, with its refits", ours, "FOCuS", theirs)
    yield row.per(len(many), len(few)).at_least(5)
    large, small = (partial(_live, monitor, counts[:size]) for size in (10**6, 10**5))
    tenth = f"a tenth, in {once('', small).peak / 1e6:.0f} MB"
    yield measure("A live monitor, 10⁶ bins", large, tenth, small, repeats=3)
