"""Each window's own spread, and the limits of its score."""

import math

import numpy as np

from ..._base._types import Array
from .._core._arrays import AR, FORECASTS, FROM_THE_FILTER, LEVEL, SUMS, VARIANCES, WIDTHS, Noise
from .._core._settings import normal_rate, score_of
from .._statespace._fit import Fit
from .._tuning import Tuning
from ._peaks import LEAST_SPACING, Tail, peaks_of

_QUANTILE = 0.75  # of the sizes of a window's scores, which its spread makes that of normal ones
_LEAST_EVENTS = 5  # that a sum must expect if it is to show more than the Poisson noise
_TRIES_A_WIDTH = 2.5  # A moving sum passes a high limit about as often as so many fresh ones do.
_AGES = np.arange(max(WIDTHS))
_WEIGHTS = np.less.outer(_AGES, WIDTHS) / WIDTHS  # of each bin in the mean of each window
_OF_THE_NORMAL = np.arange(len(WIDTHS)) >= FROM_THE_FILTER
# The wider windows get more of the budget, since the odds find most short changes anyway.
_SHARES = np.sqrt(WIDTHS) / np.sqrt(WIDTHS).sum()


def model_spreads(fit: Fit, patience: float) -> Array:
    """What the model adds to the variance of the log of each sum, beyond what the filter knows."""
    persistence, lags = Noise(*fit.noise).persistence, np.subtract.outer(_AGES, _AGES)
    # The squares of the share of each bin's innovation that the mean of a window keeps.
    of_level, of_ar = ((np.tril(x ** abs(lags)).T @ _WEIGHTS) ** 2 for x in (1.0, persistence))
    spreads = fit.drift[LEVEL] * of_level[1:].sum(axis=0) + fit.drift[AR] * of_ar[1:].sum(axis=0)
    # The normal knows nothing of the AR(1) component, and lags behind the level.
    unknown = of_ar[0] * fit.drift[AR] / (1 - persistence**2) - fit.last[1 + AR, AR]
    unknown += fit.drift[LEVEL] / (2 * normal_rate(patience))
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


def limits_of(scores: Array, marked: Array, observed: int, every: float, tuning: Tuning) -> Array:
    """For each side and window, so that some window passes its limit once in `every` bins."""
    limits = np.empty((2, len(WIDTHS)))
    for j, width in enumerate(WIDTHS):
        bins_a_try = max(width / _TRIES_A_WIDTH, 1)
        tries, spacing = observed / bins_a_try, max(every / _SHARES[j] / bins_a_try, LEAST_SPACING)
        limit = score_of(spacing)
        limit *= math.sqrt(1 + limit**2 / 2 / tries)  # as Student's t exceeds the normal
        spacing = max(spacing / tuning.window_excess, LEAST_SPACING)
        # The tail of a sum is nearer to the normal than that of its terms.
        tail = Tail(tries, spacing, tuning.most_growth / math.sqrt(width))
        factors = tail.widening(peaks_of(scores[:, j], width, marked), tuning.score_allowance)
        limits[:, j] = [max(limit, score_of(spacing) * factor) for factor in factors]
    return limits
