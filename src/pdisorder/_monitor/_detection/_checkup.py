"""Whether a routine fit is needless, because the forecasts are as good as a model's can be.

The tests are strict, and are of the fit's own history as well as of the later bins. A stream with
heavy tails, a season that drifts or a spread that changes fails them, and is fitted as usual.
"""

import math

import numpy as np

from ..._base._types import Array
from .._core._arrays import ANOMALOUS, COUNT, EXCESS, EXPECTED, FORECAST, FORECAST_EXCESS, JUMP
from .._core._kernel import scores_of
from .._statespace._result import FitResult

_FAR = 3.0  # standard errors, at which one of the tests fails
_MOST_MISSING = 0.02  # of the bins
_LARGEST_SCORE = 5.0
_SECTORS = 7, 200  # of a season, at most. A few find a broad pattern, and many a narrow one.


def forecasts_hold(result: FitResult, later: Array, stop: int) -> bool:
    """`later` holds the latest of the bins since the fit, which end before the bin `stop`."""
    history, scores = _scores_in(result.fit.bins), _scores_in(later)
    if history is None or scores is None:
        return False
    is_seen = np.isfinite(scores)
    old, new = history[np.isfinite(history)], scores[is_seen]
    if not (np.ptp(old) and np.ptp(new)):
        return False
    error = math.sqrt(1 / len(old) + 1 / len(new))
    gaps = [
        (new.mean() - old.mean()) / old.std(),
        math.sqrt(2) * math.log(new.std() / old.std()),
        _correlation(new) - _correlation(old),
    ]
    places = result.calendar.places(stop - len(later), len(later))[is_seen]
    ratio, fitted = len(new) / len(old), _frequencies_of(result.fit.profile)
    patterns = (
        _pattern(new, places / period, count, 1 + ratio * _share_shown(fitted * period, count))
        for period in result.candidates
        for count in {min(int(period), most) for most in _SECTORS}
    )
    return max(map(abs, gaps)) < _FAR * error and all(x < _FAR for x in patterns)


def _scores_in(bins: Array) -> Array | None:
    """Return the bins' scores, or None if the level has jumped, many are missing or one is far out.

    The forecast follows an episode, so those bins are scored by the normal. A false alarm is then
    a part of the noise, and a real change shows.
    """
    is_seen, is_marked = np.isfinite(bins[:, COUNT]), bins[:, ANOMALOUS] > 0
    if bins[:, JUMP].any() or is_seen.sum() <= (1 - _MOST_MISSING) * len(bins):
        return None
    means = np.where(is_marked, bins[:, EXPECTED], bins[:, FORECAST])
    excesses = np.where(is_marked, bins[:, EXCESS], bins[:, FORECAST_EXCESS])
    scores = scores_of(bins[:, COUNT], means, excesses)
    return scores if abs(scores[is_seen]).max() < _LARGEST_SCORE else None


def _frequencies_of(profile: Array) -> Array:
    """Return those of the harmonics that a profile has kept, in cycles a bin."""
    if not len(profile):
        return np.empty(0)
    return np.flatnonzero(abs(np.fft.rfft(profile)) > 1e-9) / len(profile)


def _share_shown(orders: Array, count: int) -> float:
    """Return the share of the harmonics that so many sectors show, which are among these orders.

    The error of a fitted one shows as a pattern too, but a new profile would have as much of one.
    """
    is_shown = (
        (abs(orders - np.rint(orders)) < 1e-6) & (orders > 0) & (np.rint(orders) <= count / 2)
    )
    return int(is_shown.sum()) / max(count // 2, 1)


def _correlation(scores: Array) -> float:
    centred = scores - scores.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred))


def _pattern(scores: Array, cycles: Array, count: int, usual: float) -> float:
    """Return by how many standard errors the scores' means differ among the parts of a season.

    They are expected to vary `usual` times as much as the scores' own noise makes them.
    """
    sectors = (cycles * count + 1e-6).astype(np.int64) % count
    sizes, sums = np.bincount(sectors), np.bincount(sectors, scores - scores.mean())
    freedom = max(int(np.count_nonzero(sizes)) - 1, 1)
    ratio = (sums**2 / np.maximum(sizes, 1)).sum() / scores.var() / freedom / usual
    # Wilson and Hilferty's transformation of a chi-squared variable.
    return float((np.cbrt(ratio) - 1 + 2 / (9 * freedom)) / math.sqrt(2 / (9 * freedom)))
