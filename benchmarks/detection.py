"""The monitor's false alarms and delays on simulated streams, beside CUSUM and EARS.

Run it with `python -m benchmarks.detection`. Every method sees 400 bins of history and the same
candidate seasons, and watches 100 more bins for a rise. The monitor is asked for a false alarm
every 500 bins, and has the same settings on every kind of stream.

The peers watch the residuals of a quasi-Poisson regression. For each kind of stream, a peer gets
the settings that are quickest on other histories of that kind. Its threshold is then set with
hindsight, so that it rings in as many quiet futures as the monitor. The standard errors are over
the histories, and take those settings and thresholds as given.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import xlogy

from .kinds import KINDS, WATCHED, Trial, delays, false_alarms, monitor_rings, trials

HISTORY, HISTORIES = 400, 300
SEED, PEERS_SEED = 2, 3  # the monitor's tuning uses 0 and 1
HARMONICS = 3  # at most; three give each day of a week its own mean
SCORING_STEPS = 25  # the limit of R's glm
TRENDS = (False, True)  # whether the regression may choose a trend
POWERS = (1, 2 / 3)  # of the counts, which give Pearson's and Anscombe's residuals


class Residuals(NamedTuple):
    """Both arrays have the axes trial, change, future and bin."""

    history: np.ndarray  # one for all changes and futures
    futures: np.ndarray

    def standardised(self) -> "Residuals":
        """Scale by the history's own spread, which allows for overdispersion."""
        mean, spread = self.history.mean(-1, keepdims=True), self.history.std(-1, keepdims=True)
        return Residuals((self.history - mean) / spread, (self.futures - mean) / spread)


Peer = Callable[[Residuals], np.ndarray]  # gives its statistic in each bin of each future


def _poisson_regression(design: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Fit the first rows of the design by Fisher scoring, and return the means of all rows."""
    known, means = design[:HISTORY], (counts + counts.mean()) / 2
    for _ in range(SCORING_STEPS):
        weighted, working = known.T * means, np.log(means) + counts / means - 1
        coefficients = np.linalg.solve(weighted @ known, weighted @ working)
        before, means = means, np.exp(known @ coefficients)
        if np.allclose(before, means):
            return np.exp(design @ coefficients)
    raise RuntimeError("the peers' regression did not converge")


def forecast(trial: Trial, trend: bool) -> np.ndarray:
    """Return each bin's mean, under the harmonics and trend that have the least quasi-BIC."""
    bins, counts = np.arange(HISTORY + WATCHED), trial.history
    fits = []
    for degree, order in product(range(trend + 1), range(HARMONICS + 1 if trial.periods else 1)):
        columns = [(bins / HISTORY) ** power for power in range(degree + 1)]
        for period, harmonic, wave in product(trial.periods, range(order), (np.sin, np.cos)):
            columns.append(wave(2 * np.pi * (harmonic + 1) * bins / period))
        fits.append((len(columns), _poisson_regression(np.column_stack(columns), counts)))
    size, fullest = fits[-1]
    dispersion = ((counts - fullest[:HISTORY]) ** 2 / fullest[:HISTORY]).sum() / (HISTORY - size)
    criteria = [
        2 * (means[:HISTORY] - xlogy(counts, means[:HISTORY])).sum() / dispersion
        + size * np.log(HISTORY)
        for size, means in fits
    ]
    return fits[np.argmin(criteria)][1]


def residuals(drawn: list[Trial], trend: bool, power: float) -> Residuals:
    """Return the standardised errors of the forecasts, with the counts raised to a power."""
    means = np.array([forecast(trial, trend) for trial in drawn])[:, None, None]
    history = np.array([trial.history for trial in drawn])[:, None, None]
    futures = np.array([trial.futures for trial in drawn])
    parts = zip((history, futures), np.split(means, [HISTORY], axis=-1), strict=True)
    errors = ((counts**power - mean**power) / mean ** (power - 0.5) for counts, mean in parts)
    return Residuals(*errors).standardised()


def _less_level(errors: Residuals, weight: float) -> Residuals:
    """Subtract an exponentially weighted mean of the earlier residuals, to follow a drift."""
    smooth = partial(lfilter, [1, -1], [1, weight - 1])
    history, state = smooth(errors.history, zi=np.zeros_like(errors.history[..., :1]))
    futures, _ = smooth(errors.futures, zi=state + np.zeros_like(errors.futures[..., :1]))
    return Residuals(history, futures).standardised()


def cusum(errors: Residuals, weight: float, allowance: float, clip: float) -> np.ndarray:
    """Return Page's statistic for a rise of twice the allowance, in standard deviations."""
    scores = _less_level(errors, weight).futures.clip(-clip, clip)
    sums = (scores - allowance).cumsum(axis=-1)
    return sums - np.minimum(np.minimum.accumulate(sums, axis=-1), 0)


def ears(errors: Residuals, variant: str, window: int, floor: float) -> np.ndarray:
    """Return the statistic of EARS, with a floor under the window's standard deviation.

    C1 is a bin's z-score against the window just before it, and C2 leaves a gap of two bins. C3
    adds up the excess of C2 over 1 in the latest three bins.
    """
    lead = window + (0 if variant == "C1" else 2)
    before = np.broadcast_to(errors.history[..., -lead:], (*errors.futures.shape[:-1], lead))
    values = np.append(before, errors.futures, axis=-1)
    means, squares = (
        lfilter(np.ones(window) / window, 1, values**power)[..., window - 1 :][..., :WATCHED]
        for power in (1, 2)
    )
    variances = (squares - means**2) * window / (window - 1)
    scores = (errors.futures - means) / np.sqrt(np.maximum(variances, floor**2))
    return lfilter(np.ones(3), 1, np.maximum(scores - 1, 0)) if variant == "C3" else scores


def _settings(peer: Callable[..., np.ndarray], **choices: Iterable[object]) -> list[Peer]:
    combinations = product(*choices.values())
    return [partial(peer, **dict(zip(choices, each, strict=True))) for each in combinations]


PEERS = {
    "CUSUM": _settings(
        cusum,
        weight=(0, 0.01, 0.02, 0.05, 0.1, 0.2),
        allowance=(0.25, 0.5, 0.75, 1),
        clip=(2, np.inf),
    ),
    "EARS": _settings(ears, variant=("C1", "C2", "C3"), window=(7, 28, 56), floor=(0.5, 1)),
}


def _delays_at(paths: np.ndarray, rang: float) -> np.ndarray:
    """Return each trial's delay, at the threshold that a share `rang` of quiet futures pass."""
    # Ties must not keep a peer under its budget.
    paths = paths + np.random.default_rng(SEED).uniform(0, 1e-6, paths.shape)
    return delays(paths > np.quantile(paths[:, 0].max(axis=-1), 1 - rang), "step")


def quickest(peers: list[Peer], kind: str, rang: float) -> tuple[bool, float, Peer]:
    """Choose the trend, the power and the peer's settings, on histories that are not scored."""
    drawn, found = list(trials(kind, HISTORY, HISTORIES, PEERS_SEED)), {}
    for trend, power in product(TRENDS, POWERS):
        errors = residuals(drawn, trend, power)
        for peer in peers:
            found[trend, power, peer] = _delays_at(peer(errors), rang).mean()
    return min(found, key=found.__getitem__)


def with_error(values: np.ndarray, digits: int) -> str:
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / np.sqrt(len(values)):.{digits}f}"


def row(kind: str) -> list[str]:
    drawn = list(trials(kind, HISTORY, HISTORIES, SEED))
    rings = np.array([monitor_rings(trial) for trial in drawn])
    rang, found = rings[:, 0].any(axis=-1).mean(), [delays(rings, "step")]
    for peers in PEERS.values():
        trend, power, peer = quickest(peers, kind, rang)
        found.append(_delays_at(peer(residuals(drawn, trend, power)), rang))
    return [kind, with_error(false_alarms(rings), 2), *(with_error(x, 1) for x in found)]


if __name__ == "__main__":
    print("| Stream | False alarms, over those asked for | Monitor | " + " | ".join(PEERS) + " |")
    print("|---" * (3 + len(PEERS)) + "|")
    for kind in KINDS:
        print("| " + " | ".join(row(kind)) + " |", flush=True)
