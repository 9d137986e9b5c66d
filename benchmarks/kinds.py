"""Simulated streams, each with one history and many futures, in which changes are planted."""

import copy
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from pdisorder import DataWarning, Monitor
from pdisorder._monitor._baseline import tuned_baseline
from pdisorder._monitor._tuning import TUNED, Tuning

FUTURES, WATCHED, ONSET, EVERY = 10, 100, 50, 500
# What each change adds from its onset, in standard deviations of a bin, and the bins that it has to
# ring in.
CHANGES = {
    "quiet": (np.zeros(WATCHED - ONSET), 0),
    "step": (np.full(WATCHED - ONSET, 1.5), 20),
    "outbreak": (np.append([1.5, 3, 2, 1], np.zeros(WATCHED - ONSET - 4)), 4),
}
YEAR = 52.1775
WEEK = np.array([1, 1.2, 1.1, 1, 0.9, 0.5, 0.4])


class Stream(NamedTuple):
    """Each row of `means` is one future, after the same history."""

    means: np.ndarray
    ratio: float  # of a count's variance to its mean
    periods: list[float]
    spread: np.ndarray | float = 0.0  # of the log of the mean, which no forecast could know


def noise(rng: np.random.Generator, history: int, freedom: float = np.inf) -> np.ndarray:
    """Student's t, or by default normal."""
    shape = FUTURES, history + WATCHED
    values = rng.standard_t(freedom, shape) if freedom < np.inf else rng.standard_normal(shape)
    values[:, :history] = values[0, :history]
    return values


def _level(rng: np.random.Generator, history: int, low: float, high: float) -> np.ndarray:
    return np.full((FUTURES, history + WATCHED), np.exp(rng.uniform(np.log(low), np.log(high))))


def _weekdays(rng: np.random.Generator, history: int) -> Stream:
    return Stream(_level(rng, history, 10, 300) * WEEK[np.arange(history + WATCHED) % 7], 3, [7])


def _yearly(rng: np.random.Generator, history: int) -> Stream:
    """In the manner of Noufaily and others (2013): up to two harmonics, and perhaps a trend."""
    weeks = np.arange(history + WATCHED)
    logs = weeks * rng.uniform(0, 0.003) * rng.integers(2)
    for order in range(1, rng.integers(3) + 1):
        logs += rng.uniform(0, 0.9) * np.cos(2 * np.pi * (order * weeks / YEAR + rng.random()))
    ratio = rng.choice([1, 1.1, 1.5, 2, 3, 5])
    return Stream(_level(rng, history, 0.3, 150) * np.exp(logs), ratio, [YEAR])


def _drifting(rng: np.random.Generator, history: int) -> Stream:
    walk = 0.01 * noise(rng, history).cumsum(axis=1)
    return Stream(_level(rng, history, 20, 200) * np.exp(walk), 1, [])


def _autoregressive(rng: np.random.Generator, history: int) -> Stream:
    kept, spread = rng.uniform(0.3, 0.9), rng.uniform(0.05, 0.25)
    logs = lfilter([spread * np.sqrt(1 - kept**2)], [1, -kept], noise(rng, history))
    return Stream(_level(rng, history, 20, 1000) * np.exp(logs), 1, [], spread)


def _heavy(rng: np.random.Generator, history: int) -> Stream:
    logs = 0.1 * noise(rng, history, rng.uniform(3, 5)).clip(-100, 100)
    return Stream(_level(rng, history, 30, 3000) * np.exp(logs), 1, [], 0.14)


KINDS: dict[str, Callable[[np.random.Generator, int], Stream]] = {
    "Poisson, 5 to 500 a bin": lambda rng, n: Stream(_level(rng, n, 5, 500), 1, []),
    "Sparse, 0.05 to 0.5 a bin": lambda rng, n: Stream(_level(rng, n, 0.05, 0.5), 1, []),
    "Weekdays, overdispersed": _weekdays,
    "Yearly seasons and trends": _yearly,
    "A drifting level": _drifting,
    "AR(1) noise": _autoregressive,
    "Heavy tails": _heavy,
}


class Trial(NamedTuple):
    history: np.ndarray
    periods: list[float]
    futures: np.ndarray  # by change, future and bin. Those of one future agree up to the onset.


def _draw(rng: np.random.Generator, means: np.ndarray, ratio: float) -> np.ndarray:
    return rng.poisson(means if ratio == 1 else rng.gamma(means / (ratio - 1) + 1e-300, ratio - 1))


def trials(kind: str, history: int, count: int, seed: int) -> Iterator[Trial]:
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    for _ in range(count):
        means, ratio, periods, spread = KINDS[kind](rng, history)
        counts, late = _draw(rng, means, ratio), means[:, history + ONSET :]
        deviations = np.sqrt(ratio * late + (spread * late) ** 2)
        futures = np.repeat([counts[:, history:]], len(CHANGES), axis=0)
        for future, (shape, _) in zip(futures, CHANGES.values(), strict=True):
            future[:, ONSET:] += _draw(rng, shape * deviations, ratio)
        yield Trial(counts[0, :history], periods, futures)


def monitor_rings(trial: Trial, tuning: Tuning = TUNED) -> np.ndarray:
    """Whether a monitor for rises rings, in each bin of each future."""
    rings = np.zeros(trial.futures.shape, bool)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        baseline = tuned_baseline(trial.history, trial.periods, tuning)
        monitor = Monitor(baseline, false_alarm_every=EVERY, direction="rise")
        for index in np.ndindex(rings.shape[:2]):
            for alarm in copy.copy(monitor).run(trial.futures[index]).alarms:
                rings[index][alarm.bin - monitor.bins] = True
    return rings


def delays(rings: np.ndarray, change: str) -> np.ndarray:
    """Each trial's mean over its futures. The onset counts as 1, and a miss as one too late."""
    window = rings[:, list(CHANGES).index(change), :, ONSET : ONSET + CHANGES[change][1]]
    return np.where(window.any(axis=-1), window.argmax(axis=-1) + 1, window.shape[-1] + 1).mean(-1)


def false_alarms(rings: np.ndarray) -> np.ndarray:
    """For each trial, those in its quiet futures over those that were asked for."""
    return rings[:, 0].mean(axis=(1, 2)) * EVERY
