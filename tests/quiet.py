"""Simulated streams of counts on which nothing changes. Each returns counts, periods, exposure."""

import numpy as np
from scipy.signal import lfilter

WEEK = np.array([1, 1.2, 1.1, 1, 0.9, 0.5, 0.4])


def _weekdays(rng, size):
    means = 30 * WEEK[np.arange(size) % 7]
    return rng.negative_binomial(10, 10 / (10 + means)), [7], None


def _exposed(rng, size):
    exposure = rng.lognormal(7, 0.5, size)
    return rng.poisson(0.02 * exposure), [], exposure


def _correlated(rng, size):
    logs = lfilter([0.1], [1, -0.75], rng.normal(size=size))
    return rng.poisson(100 * np.exp(logs)), [], None


def _heavy(rng, size):
    return rng.poisson(200 * np.exp(0.1 * rng.standard_t(3, size).clip(-50, 50))), [], None


def _office(rng, size):
    """It opens and closes up to an hour early or late, in bins of an hour."""
    hours, days = np.arange(size) % 24, np.arange(size) // 24
    opens, closes = np.array([[8], [18]]) + rng.uniform(-1, 1, (2, days[-1] + 1))[:, days]
    means = 2 + 100 * np.clip(hours + 1 - opens, 0, 1) * np.clip(closes - hours, 0, 1)
    return rng.poisson(means), [24], None


def _job(rng, size):
    """It runs in one of three bins of each day."""
    starts = np.arange(5, size, 24)
    means = np.full(size + 2, 30.0)
    means[starts + rng.integers(0, 3, len(starts))] += 300
    return rng.poisson(means[:size]), [24], None


QUIET = {
    "an office": _office,
    "a late job": _job,
    "AR(1)": _correlated,
    "heavy tails": _heavy,
    "sparse": lambda rng, n: (rng.poisson(0.05, n), [], None),
    "a million": lambda rng, n: (rng.poisson(1e6 * rng.lognormal(0, 0.02, n)), [], None),
    "weekdays": _weekdays,
    "drifting": lambda rng, n: (
        rng.poisson(50 * np.exp(rng.normal(0, 0.01, n).cumsum())),
        [],
        None,
    ),
    "exposure": _exposed,
    "missing": lambda rng, n: (np.where(rng.random(n) < 0.2, np.nan, rng.poisson(20, n)), [], None),
}
