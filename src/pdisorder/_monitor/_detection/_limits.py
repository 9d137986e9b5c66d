"""Each window's own spread, and the limits of its score."""

import math

import numpy as np

from ..._base._types import Array, Indices
from .. import _constants as c
from .._core._arrays import (
    AR,
    FORECASTS,
    FROM_THE_FILTER,
    LEVEL,
    SUMS,
    VARIANCES,
    WIDTHS,
    Noise,
)
from .._core._settings import Pair, score_of
from .._statespace._fit import Fit
from .._tuning import Tuning
from ._peaks import LEAST_SPACING, MOST_REACH, peaks_of, tail_of

_QUANTILE = 0.75  # of the sizes of a window's scores, which its spread makes that of normal ones
_LEAST_EVENTS = 5  # that a sum must expect if it is to show more than the Poisson noise
_TRIES_A_WIDTH = 2.5  # A moving sum passes a high limit about as often as so many fresh ones do.
_BEYOND_A_PEAK = 1.15  # or a stream of equal spikes would ring at each tie
_FAR_OUT = 4.5  # the limit from which its margin grows no more, or a glaring bin would ring late
_WIDE = 8  # bins, from which a window's peaks are swings more often than spikes
_AGES = np.arange(max(WIDTHS))
_WEIGHTS = np.less.outer(_AGES, WIDTHS) / WIDTHS  # of each bin in the mean of each window
_LAGS: Indices = np.subtract.outer(_AGES, _AGES)
_OF_LEVEL = (((_LAGS <= 0) @ _WEIGHTS) ** 2)[1:].sum(axis=0)
_OF_THE_NORMAL = np.arange(len(WIDTHS)) >= FROM_THE_FILTER
# The wider windows get more of the budget, since the odds find most short changes anyway.
_SHARES = np.sqrt(WIDTHS) / np.sqrt(WIDTHS).sum()


def model_spreads(fit: Fit, patience: float) -> Array:
    """What the model adds to the variance of the log of each sum, beyond what the filter knows."""
    persistence = Noise(*fit.noise).persistence
    # The squares of the share of each bin's innovation that the mean of a window keeps.
    of_ar = ((np.take(persistence**_AGES, abs(_LAGS)) * (_LAGS <= 0)) @ _WEIGHTS) ** 2
    spreads = fit.drift[LEVEL] * _OF_LEVEL + fit.drift[AR] * of_ar[1:].sum(axis=0)
    # The normal knows nothing of the AR(1) component, and lags behind the level.
    unknown = of_ar[0] * fit.drift[AR] / (1 - persistence**2) - fit.last[1 + AR, AR]
    unknown += fit.drift[LEVEL] * patience / 2
    return np.asarray(np.maximum(spreads + _OF_THE_NORMAL * unknown, 0))


def spreads_of(replayed: Array, linear: float, least: Array) -> Array:
    """The spreads that give most scores their usual size, as the busier windows show them."""
    forecasts = replayed[:, FORECASTS]
    observed, expected = replayed[:, SUMS] + 0.5, forecasts + 0.5
    needed = (np.log(observed / expected) / score_of(2 / (1 - _QUANTILE))) ** 2
    needed -= (1 + linear) / np.sqrt(observed * expected) + replayed[:, VARIANCES]
    busy = forecasts > np.maximum(forecasts.mean(axis=0) / 2, _LEAST_EVENTS)
    needed, sizes = np.sort(np.where(busy, needed, np.inf), axis=0), busy.sum(axis=0)
    found = needed[(_QUANTILE * sizes).astype(int), np.arange(len(WIDTHS))]
    return np.where(sizes >= LEAST_SPACING, np.maximum(found, least), least)


def limits_of(
    scores: Array, marked: Array, every: float, margin: float, crowd: float, tuning: Tuning
) -> Array:
    """For each side and window, so that some window passes its limit once in `every` bins.

    The `margin` is that of the odds for the error of the fit. A `crowd` of recent alarms shows that
    the stream swings more widely than the model has it, and that the history's peaks in the wide
    windows are no events. So those windows follow the peaks more closely, and their limits rise.
    """
    limits, singles = np.empty((2, len(WIDTHS))), peaks_of(scores[:, 0], 1, marked)
    observed = max(int(np.isfinite(scores[:, 0]).sum()), 1)
    reach = min(max(math.log(every / observed), 0), MOST_REACH)
    for j, width in enumerate(WIDTHS):
        bins_a_try = max(width / _TRIES_A_WIDTH, 1.0)
        tries, spacing = observed / bins_a_try, max(every / _SHARES[j] / bins_a_try, LEAST_SPACING)
        rise, fall = _model_limits(spacing, tries, tuning.window_margin * margin)
        rise += min(rise, _FAR_OUT) * tuning.single_margin * reach / width
        crowding = max(crowd, 1) if width >= _WIDE else 1
        least = [x * math.sqrt(max(crowding / c.CROWD, 1)) for x in (rise, fall)]
        for side, peaks in enumerate(peaks_of(scores[:, j], width, marked) if j else singles):
            excess = tuning.window_excess[side] * min(width, 2) / crowding**2
            followed = max(spacing / max(excess, 1), LEAST_SPACING)
            # The tail of a sum is nearer to the normal than that of its terms.
            tail = tail_of(tries, followed, tuning.most_growth[side] / math.sqrt(width))
            stretched = score_of(followed) * tail.widening(peaks, tuning.score_allowance)
            if stretched > c.GLARING:
                stretched = min(stretched, _never_excused(peaks, tail.rank))
            limits[side, j] = max(least[side], stretched)
        # A window forgives one spike. Where spikes are so common that two will meet in it within
        # the budget, though perhaps not within the history, its limit must allow for a pair.
        if width > 1 and (rank := int(observed / math.sqrt((width - 1) * every))) >= c.PEAK_RANK:
            pairs = singles[:, min(rank, singles.shape[1] - 1)] / math.sqrt(width)
            limits[:, j] = np.maximum(limits[:, j], tuning.pair_height * pairs)
    return limits


def _never_excused(peaks: Array, rank: int) -> float:
    """The least score that is glaring, and clearly beyond all but the highest peaks.

    One that matches the highest may pass one peak fewer. Outages all have about the same score, so
    two of them would otherwise excuse every later one.
    """
    higher, lower = (_BEYOND_A_PEAK * float(peaks[:k][-1]) for k in (rank - 1, rank))
    return max(min(float(peaks[0]) / _BEYOND_A_PEAK, higher), lower, c.GLARING)


def _model_limits(spacing: float, tries: float, margin: float) -> Pair:
    """For a rise and for a fall. The `margin` is on the log-likelihood of a rise."""
    squared = score_of(spacing) ** 2
    student = squared**2 / 2 / tries  # by which Student's t exceeds the normal
    return math.sqrt(squared + max(student, 2 * margin)), math.sqrt(squared + student)
