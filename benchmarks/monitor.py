"""The monitor's speed, on one thread."""

import copy
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from focus_cpt import Detector
from river.drift import ADWIN
from scipy.signal import lfilter

from pdisorder import Baseline, DataWarning, Monitor, Report, Stream, datasets, read

from .measure import Row, Work, measure, once

YEAR = 52.1775
HISTORY, UPDATES = 8 * 168, 50_000  # hours: eight weeks are fitted, and nearly six years watched
FEEDS = 5  # of each kind, since the number of refits differs by chance


class Feed(NamedTuple):
    """A monitor at the end of its history, and the bins that will come to it one by one."""

    monitor: Monitor
    counts: list[int]
    means: list[float]  # the true ones, which only FOCuS is told
    covariates: list[dict[str, float]] | None = None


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


def steady() -> Feed:
    """Poisson counts at a constant rate, with no dates."""
    rng = np.random.default_rng(0)
    monitor = Monitor(Baseline.fit(rng.poisson(20, 4000)), false_alarm_every=1e5)
    return Feed(monitor, rng.poisson(20, UPDATES).tolist(), [20.0] * UPDATES)


def hourly(seed: int = 0, *, covariate: bool = False, holidays: bool = False) -> Feed:
    """Hourly counts with a day and a week, and perhaps an effect of temperature or of holidays."""
    rng, bins = np.random.default_rng(seed), np.arange(HISTORY + UPDATES)
    hours = np.datetime64("2018-11-19T00") + bins
    days = hours.astype("M8[D]")
    working = np.is_busday(days)
    if holidays:
        working &= ~np.isin([str(day)[5:] for day in days], ["01-01", "07-04", "12-25"])
    means = 50 * np.exp(0.5 * np.sin(2 * np.pi * bins / 24)) * np.where(working, 1, 0.6)
    temperature = lfilter([1], [1, -0.98], rng.normal(size=len(bins)))
    if covariate:
        means *= np.exp(0.02 * temperature)
    counts = rng.poisson(means)
    baseline = Baseline.fit(
        read({"hour": hours[:HISTORY], "count": counts[:HISTORY]})[0],
        periods=["1 day", "7 days"],
        holidays="US" if holidays else None,
        covariates={"temperature": temperature[:HISTORY]} if covariate else None,
    )
    if len(baseline.periods) != 2:
        raise RuntimeError("the baseline did not keep both seasons")
    later = [{"temperature": x} for x in temperature[HISTORY:].tolist()] if covariate else None
    return Feed(Monitor(baseline), counts[HISTORY:].tolist(), means[HISTORY:].tolist(), later)


def _whole(counts: np.ndarray, history: int, periods: list[float], every: float) -> Report:
    baseline = Baseline.fit(counts[:history], periods=periods)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # of the taxis' holidays
        return Monitor(baseline, false_alarm_every=every).run(counts[history:])


def _live(monitor: Monitor, counts: np.ndarray) -> None:
    monitor = copy.deepcopy(monitor)
    for start in range(0, len(counts), 1000):
        monitor.run(counts[start : start + 1000])


def _one_by_one(feed: Feed) -> None:
    update = copy.deepcopy(feed.monitor).update
    if feed.covariates is None:
        for count in feed.counts:
            update(count)
    else:
        for count, covariates in zip(feed.counts, feed.covariates, strict=True):
            update(count, covariates=covariates)


def _focus(feed: Feed) -> None:
    """FOCuS watches both sides, and takes each bin's mean as its background rate."""
    detector = Detector("univariate")
    update, statistics = detector.update, detector.get_statistics
    for count, mean in zip(feed.counts, feed.means, strict=True):
        update(count, mean)
        if statistics("poisson")["stat"] > 100:
            raise RuntimeError("FOCuS rang on a stream that did not change")


def _adwin(counts: list[float]) -> None:
    update = ADWIN().update
    for count in counts:
        update(count)


def _each(work: Callable[[Feed], None], feeds: list[Feed]) -> Work:
    return lambda: [work(feed) for feed in feeds]


def _per_update(name: str, feeds: list[Feed], against: str, theirs: Work) -> Row:
    row = measure(f"Monitor.update, {name}", _each(_one_by_one, feeds), against, theirs, 3)
    return row.per(UPDATES * len(feeds), UPDATES * len(feeds))


def _updates() -> Iterator[Row]:
    """Each time is the mean over whole feeds, so it includes any refits and alarms."""
    plain, seasonal = [steady()], [hourly(seed) for seed in range(FEEDS)]
    for name, feeds in (
        ("a steady rate, no refits", plain),
        ("two seasons, with refits", seasonal),
    ):
        yield _per_update(name, feeds, "FOCuS", _each(_focus, feeds)).at_least(1)
    for name, kind in (
        ("seasons and a covariate", "covariate"),
        ("seasons and holidays", "holidays"),
    ):
        feeds = [hourly(seed, **{kind: True}) for seed in range(FEEDS)]
        yield _per_update(name, feeds, "seasons alone", _each(_one_by_one, seasonal)).at_least(0.5)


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
    work, adwin = lambda: copy.deepcopy(monitor).run(counts), partial(_adwin, counts.tolist())
    yield measure("Monitor.run, 10⁶ bins", work, "ADWIN", adwin).within(0.5)
    yield from _updates()
    large, small = (partial(_live, monitor, counts[:size]) for size in (10**6, 10**5))
    tenth = f"a tenth, in {once('', small).peak / 1e6:.0f} MB"
    yield measure("A live monitor, 10⁶ bins", large, tenth, small, repeats=3)
