"""What a stream's own history says about the spread and the tails of each test.

The tests are run over the history with no alarms. If the model holds, the k-th highest peak of each
has a known height. Where the peaks are higher than that, its threshold stretches with them.
"""

import math

import numpy as np

from ..._base._types import Array
from .. import _constants as c
from .._core._arrays import AR, FORECASTS, FROM_THE_FILTER, LEVEL, SUMS, VARIANCES, WIDTHS, Noise
from .._core._settings import X, normal_rate, score_of
from .._statespace._fit import Fit

_QUANTILE = 0.75  # of the scores' sizes, which a window's spread makes that of a normal one
_LEAST_SPACING = 10  # Peaks that are closer run together, so their heights say nothing of a tail.
_AGES = np.arange(max(WIDTHS))
_WEIGHTS = np.less.outer(_AGES, WIDTHS) / WIDTHS  # of each bin in the mean of each window
_OF_THE_NORMAL = np.arange(len(WIDTHS)) >= FROM_THE_FILTER


class Tail:
    """The order statistics that bear on a threshold to be passed once in `every` tries."""

    def __init__(self, tries: float, every: float) -> None:
        self.rank = max(c.PEAK_RANK, round(tries / every))
        self._ranks = range(self.rank + 1 - c.PEAK_RANK, self.rank + 2 * c.PEAK_RANK - 1)
        # The tries between peaks of each rank, by Gringorten's plotting positions.
        self.spacings = [max(tries / (rank - 0.44), _LEAST_SPACING) for rank in self._ranks]
        # How far the budget reaches beyond them, as a logarithm.
        self.reach = min(math.log(max(self.rank * every / tries, 1)), c.MOST_REACH)

    def stretch(self, peaks: list[float], expected: float, allowance: float, growth: float = c.MOST_GROWTH) -> float:
        """The factor on a threshold, from peaks in falling order. All are log-likelihoods.

        The peaks are first forgiven `allowance` standard errors.
        """
        ranks = self._ranks
        heights = [*peaks[ranks[0] - 1 : ranks[-1]], *[0.0] * len(ranks)][: len(ranks)]
        most = c.EVENT_GAP * heights[c.PEAK_RANK - 1]
        mean = sum(min(peak, most) for peak in heights) / len(ranks)
        allowance /= math.sqrt((ranks[0] + ranks[-1]) / 2)
        stretch = max((mean - allowance) / expected, 1.0)
        # A tail that is heavier than the model's within the history is heavier still beyond it.
        return stretch * math.exp(self.reach * min(math.log(stretch), growth))

    def widths(self, scores: Array, width: int, marked: Array, growth: float) -> list[float]:
        """The factor on the limit of each side, for the scores of a window."""
        usual = sum(score_of(x) ** 2 / 2 for x in self.spacings) / len(self.spacings)
        return [
            math.sqrt(self.stretch([x * x / 2 for x in peaks], usual, c.SCORE_ALLOWANCE, growth))
            for peaks in peaks_of(scores, width, marked)[:, : self._ranks[-1]].tolist()
        ]


def peaks_of(scores: Array, width: int, marked: Array) -> Array:
    """The peaks of each side in falling order, and then zeros. One event gives one peak."""
    blocks = np.arange(0, len(scores), max(width, 4))
    blocks = blocks[marked[blocks] == marked[np.maximum(blocks - max(width, 4), 0)]]
    best = np.zeros((2, len(blocks) + 2))
    best[0, 1:-1] = np.fmax.reduceat(scores, blocks)
    best[1, 1:-1] = -np.fmin.reduceat(scores, blocks)
    is_peak = (best[:, 1:-1] > best[:, :-2]) & (best[:, 1:-1] >= best[:, 2:])
    return np.asarray(-np.sort(-np.fmax(best[:, 1:-1] * is_peak, 0)))


def event_height(scores: Array, marked: Array) -> list[float]:
    """For each side, the score above which a few glaring bins stand far from all others."""
    heights = []
    for peaks in peaks_of(scores, 1, marked)[:, : c.MOST_EVENTS + 1].tolist():
        pairs = zip(peaks, peaks[1:], strict=False)
        gaps = (low for high, low in pairs if high > max(c.EVENT_GAP * low, c.GLARING))
        heights.append(min(gaps, default=math.inf))
    return heights


def model_spreads(fit: Fit, patience: float) -> Array:
    """What the model adds to the variance of the log of each sum, beyond what the filter knows."""
    persistence = Noise(*fit.noise).persistence
    lags = np.subtract.outer(_AGES, _AGES)
    # The share of each bin's innovation that the mean of a window keeps.
    of_level = (lags >= 0).T @ _WEIGHTS
    of_ar = np.tril(persistence ** abs(lags)).T @ _WEIGHTS
    spreads = fit.drift[LEVEL] * (of_level[1:] ** 2).sum(0) + fit.drift[AR] * (of_ar[1:] ** 2).sum(0)
    # The normal knows nothing of the AR(1) component, and lags behind the level.
    unknown = of_ar[0] ** 2 * fit.drift[AR] / (1 - persistence**2) - fit.last[1 + AR, AR]
    unknown += fit.drift[LEVEL] / (2 * normal_rate(patience))
    return np.asarray(np.maximum(spreads + _OF_THE_NORMAL * unknown, 0) * X.get("fl", 1))


def spreads_of(replayed: Array, linear: float, least: Array) -> Array:
    """The spreads that bring most scores within the usual size, where counts are enough to tell."""
    forecasts = replayed[:, FORECASTS]
    observed, expected = replayed[:, SUMS] + 0.5, forecasts + 0.5
    needed = (np.log(observed / expected) / score_of(2 / (1 - _QUANTILE))) ** 2
    needed -= (1 + linear) / np.sqrt(observed * expected) + replayed[:, VARIANCES]
    busy = forecasts > np.maximum(forecasts.mean(axis=0) / 2, X.get("busy", 5))
    needed = np.sort(np.where(busy, needed, np.inf), axis=0)
    found = needed[(_QUANTILE * busy.sum(axis=0)).astype(int), np.arange(len(WIDTHS))]
    return np.where(busy.sum(axis=0) >= _LEAST_SPACING, np.maximum(found, least), least)
