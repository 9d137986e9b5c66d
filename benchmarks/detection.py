"""The monitor's false alarms and delays on simulated streams, beside CUSUM and EARS.

Run it with `python -m benchmarks.detection`. Every method sees 400 bins of history, and watches 100
more for a rise. The monitor is asked for a false alarm every 500 bins. Each peer's threshold is
then set with hindsight, for each kind of stream, so that it rings in as many quiet runs.
"""

import copy
import warnings
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdisorder import Baseline, DataWarning, Monitor

HISTORY, WATCHED, EVERY, RUNS = 400, 100, 500, 1000
ONSET, HORIZON, RISE = 50, 20, 1.5  # the rise is in standard deviations of a bin
BINS = np.arange(HISTORY + WATCHED)
WEEK = np.array([1, 1.2, 1.1, 1, 0.9, 0.5, 0.4])[BINS % 7]
YEAR = np.exp(0.5 * np.sin(2 * np.pi * BINS / 52.1775))

# The means of a stream, its variance over its mean, and its seasons.
KINDS: dict[str, Callable[[np.random.Generator], tuple[np.ndarray, float, list[float]]]] = {
    "Poisson, 20 a bin": lambda rng: (np.full(len(BINS), 20.0), 1, []),
    "Sparse, 0.3 a bin": lambda rng: (np.full(len(BINS), 0.3), 1, []),
    "Weekdays, overdispersed": lambda rng: (30 * WEEK, 3, [7]),
    "Yearly season and trend": lambda rng: (40 * YEAR * np.exp(BINS / 1000), 2, [52.1775]),
    "Drifting level": lambda rng: (50 * np.exp(rng.normal(0, 0.01, len(BINS)).cumsum()), 1, []),
}


def cusum(counts: np.ndarray) -> np.ndarray:
    """Page's statistic for a rise of one standard deviation of the history, from its mean."""
    history, total, path = counts[:HISTORY], 0.0, []
    for score in (counts[HISTORY:] - history.mean()) / history.std(ddof=1):
        path.append(total := max(total + score - 0.5, 0))
    return np.array(path)


def ears(counts: np.ndarray) -> np.ndarray:
    """EARS C2: a count's z-score against seven earlier ones, after a gap of two."""
    windows = sliding_window_view(counts, 7)[HISTORY - 9 : -3]
    spread = np.maximum(windows.std(axis=1, ddof=1), 0.5)
    return (counts[HISTORY:] - windows.mean(axis=1)) / spread


def _draw(rng: np.random.Generator, means: np.ndarray, ratio: float) -> np.ndarray:
    return rng.poisson(means if ratio == 1 else rng.gamma(means / (ratio - 1), ratio - 1))


def _mean_delay(rings: np.ndarray) -> float:
    """Over the runs with no false alarm. A rise that is missed counts as the horizon."""
    late = rings[~rings[:, :ONSET].any(axis=1), ONSET : ONSET + HORIZON]
    return float(np.where(late.any(axis=1), late.argmax(axis=1) + 1, HORIZON).mean())


def row(name: str) -> list[str]:
    rng, streams = np.random.default_rng(0), []
    rings = np.zeros((RUNS, 2, WATCHED), bool)
    for run in range(RUNS):
        means, ratio, periods = KINDS[name](rng)
        quiet = _draw(rng, means, ratio)
        risen, tail = quiet.copy(), slice(HISTORY + ONSET, None)
        risen[tail] = _draw(rng, (means + RISE * np.sqrt(ratio * means))[tail], ratio)
        streams.append((quiet, risen))
        baseline = Baseline.fit(quiet[:HISTORY], periods=periods)
        monitor = Monitor(baseline, false_alarm_every=EVERY, direction="rise")
        for case, counts in enumerate((quiet, risen)):
            rings[run, case] = copy.deepcopy(monitor).run(counts[HISTORY:]).table()["alarm"]
    rang, delays = rings[:, 0].any(axis=1).mean(), [_mean_delay(rings[:, 1])]
    for peer in (cusum, ears):
        paths = np.array([[peer(counts) for counts in pair] for pair in streams])
        paths += rng.uniform(0, 1e-6, paths.shape)  # so that ties cannot keep a peer under budget
        delays.append(_mean_delay(paths[:, 1] > np.quantile(paths[:, 0].max(axis=1), 1 - rang)))
    rate = -np.log1p(-rang) * EVERY / WATCHED
    return [name, f"{rate:.2f}", *(f"{delay:.1f}" for delay in delays)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    print("| Stream | False alarms, over those asked | Monitor's delay | CUSUM's | EARS C2's |")
    print("|---" * 5 + "|")
    for kind in KINDS:
        print("| " + " | ".join(row(kind)) + " |", flush=True)
