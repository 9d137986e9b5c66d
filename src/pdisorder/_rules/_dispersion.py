"""A warning for streams that are plainly burstier than a Poisson process.

Given their sum, the counts of two neighbouring bins split as coins would, weighted by the bins'
exposures. So the test needs no rate, and a change spoils only one pair, which is left out. Streams
that are more regular than Poisson pass: they give fewer false alarms than promised, not more.
"""

import math

import numpy as np

from .._base._types import Array
from .._base._warnings import DataWarning, warn

ADVICE = (
    "The stated chance of a false alarm does not hold for them; "
    "a Monitor, or `pdisorder scan`, learns such streams"
)
MOST = 100_000  # values that are looked at; more would add time and no power
_PLAIN = 1.5  # the least excess of variance that is worth a warning
_SURE = 5.0  # standard errors
_RUN = 4  # gaps


def check_counts(counts: Array, exposures: Array | None = None) -> bool:
    """Warn if need be, and say whether it did. So does `check_events`."""
    counts = counts[:MOST]
    exposures = np.ones(len(counts)) if exposures is None else exposures[:MOST]
    bins = np.array([counts, exposures])[:, exposures > 0]
    fours = bins[:, : bins.shape[1] // 4 * 4].reshape(2, -1, 4).sum(axis=2)
    return _judge(_dispersion(*bins), _dispersion(*fours))


def check_events(times: Array) -> bool:
    times = times[:MOST]
    if len(times) < 30 or times[-1] == times[0]:
        return False
    shares = (times - times[0]) / (times[-1] - times[0]) * (1 - 1e-12)
    bins = (len(times) // per_bin for per_bin in (1, 4, 16))
    counts = (np.bincount((shares * n).astype(int)).astype(float) for n in bins)
    return _judge(*map(_dispersion, counts), _unevenness(times))


def _dispersion(counts: Array, exposures: Array | None = None) -> float:
    """The variance relative to a Poisson process, or 1 unless it is surely greater."""
    first, second = counts[: len(counts) // 2 * 2].reshape(-1, 2).T
    share = np.full(len(first), 0.5)
    if exposures is not None:
        pairs = exposures[: 2 * len(first)].reshape(-1, 2)
        share = pairs[:, 0] / pairs.sum(axis=1)
    variances = (first + second) * share * (1 - share)
    enough = variances > 0.3  # which two events are, if the exposures are alike
    return _excess((first - (first + second) * share)[enough] ** 2 / variances[enough])


def _unevenness(times: Array) -> float:
    """The same from neighbouring runs of gaps, which follow the rate however far it changes."""
    spans = np.diff(times[::_RUN])
    pairs = spans[: len(spans) // 2 * 2].reshape(-1, 2)
    if not pairs.all():
        return 1.0  # the times are rounded too coarsely to tell
    # The deviance of two gamma variables, with Bartlett's correction.
    shares = pairs[:, 0] / pairs.sum(axis=1)
    return _excess(-2 * _RUN * np.log(4 * shares * (1 - shares) + 1e-300) / (1 + 0.25 / _RUN))


def _excess(squares: Array) -> float:
    """The mean of chi-square terms without the largest, or 1 unless it is surely above 1."""
    terms = np.sort(squares)[:-1]
    if len(terms) < 5:
        return 1.0
    ratio, spread = float(terms.mean()), 2 / (9 * len(terms))
    # The cube root of a chi-square variable is close to normal (Wilson and Hilferty).
    return ratio if ratio ** (1 / 3) > 1 - spread + _SURE * math.sqrt(spread) else 1.0


def _judge(*ratios: float) -> bool:
    if max(ratios) > _PLAIN:
        ratio = next(ratio for ratio in ratios if ratio > _PLAIN)
        warn(
            f"the data are not Poisson: neighbouring counts vary {ratio:.2g} times as much as "
            "they should (overdispersion). " + ADVICE,
            DataWarning,
        )
    return max(ratios) > _PLAIN
