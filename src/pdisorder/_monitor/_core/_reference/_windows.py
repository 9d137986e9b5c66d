"""The sums of the latest bins, against forecasts that a change within them has not touched.

There are nine windows, which all end at the latest bin. Six compare the sums of 1, 2, 4, 8, 16 and
32 bins with what the filter knew before the window began. Three compare the sums of 1, 8 and 32
bins with the normal as it was then, and so find a change that the filter has followed for longer.
Each window has its own spread, which is added to the variance of the log of its forecast, and its
own limit on each side.

A bin's surprise is its count less the filter's forecast. In a window of several bins, the greatest
surprise counts only as much as the next greatest: the greatest upwards in the score of a rise, and
the greatest downwards in that of a fall. So a single bin cannot ring a wider window. Nor can the
single outliers of a history blind that window, by raising the limit that is learnt from it. A bin
that is far out on the other side counts in full.

A rise is scored by the negative binomial deviance. A fall is scored on the scale of Anscombe's
transformation (1948, Biometrika 35), which for all but small counts is about the log of the ratio
of the count to its forecast. The deviance was less sensitive to falls in real streams.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._base._types import Array, Record
from .._arrays import COUNT, FIRST_HARMONIC, FORECAST, FROM_THE_FILTER, LEVEL, PAST, SLOPE, WIDTHS
from ._densities import score
from ._filter import Filter, tamed


class Sum(NamedTuple):
    """The bins of one window, of which only those that were observed are summed."""

    observed: float
    forecast: float  # or 0, if the window is not judged
    variance: float  # of the log of the forecast, as far as the filter knows it
    spike: float  # by how much the greatest surprise upwards passes all others
    dip: float  # the same, downwards


class Windows:
    """It works in place on `past`, whose rows `_arrays.PAST` explains."""

    def __init__(self, past: Array, settings: Record) -> None:
        self._past, self._settings = past[:, ::-1], settings  # with the newest bin first

    def _bins(self, which: int | slice) -> Record:
        return dict(zip(PAST, self._past[:, which], strict=True))

    def make_room(self) -> None:
        self._past[:, 1:] = self._past[:, :-1].copy()

    def remember(self, row: Array, f: Filter, normal: Filter, *, loose: bool) -> None:
        """Note the bin that the filter and the normal have forecast."""
        new: Record = {}
        # The level at which the normal's seasons would give the filter's median.
        equivalent = f.log_median - normal.log_median + normal.states[LEVEL]
        new["normal"], new["level"] = normal.states[LEVEL], f.states[LEVEL]
        new["rest"] = equivalent - f.states[LEVEL]
        new["level_variance"], new["covariance"] = f.covariance[LEVEL, LEVEL], f.cross[LEVEL]
        occasion = f.loadings[FIRST_HARMONIC] * f.cross[FIRST_HARMONIC] if f.fades else 0
        new["variance"], new["ordinary"] = f.variance, max(f.variance - occasion, 0)
        if math.isnan(row[COUNT]):
            new["count"] = new["factor"] = new["surprise"] = 0
        else:
            new["count"] = row[COUNT]
            new["factor"] = row[FORECAST] * math.exp(-equivalent)
            new["surprise"] = 0 if loose else row[COUNT] - row[FORECAST]
        self._past[:, 0] = [new[name] for name in PAST]

    @property
    def level_variance(self) -> float:
        """That of the filter's level, before it saw the latest bin."""
        return float(self._bins(0)["level_variance"])

    def normal_level(self, length: int) -> float:
        """The normal's level at the first of the latest `length` bins, or of the widest window."""
        return float(self._bins(min(length, max(WIDTHS)) - 1)["normal"])

    def sums(self, f: Filter, usable: float, *, in_episode: bool) -> list[Sum]:
        """The sums of all windows.

        A window is not judged if it is wider than `usable`, or if half of its bins are missing.
        Within an episode the counts are known to differ from the normal, so it judges no window.
        """
        sums = []
        for window, width in enumerate(WIDTHS):
            bins, first = self._bins(slice(width)), self._bins(width - 1)
            by_normal = window >= FROM_THE_FILTER
            shares = bins["factor"] / (bins["factor"].sum() + 1e-300)
            # This is the variance of forecasts that are each made one bin ahead.
            variance = shares @ bins["variance"]
            if by_normal:
                level, variance = first["normal"], max(variance, first["variance"])
            else:
                level, variance = _ahead(first, self._settings["decays"][window], variance)
            trend = f.states[SLOPE] * (width - 1 - shares @ np.arange(width))
            forecast = bins["factor"].sum() * math.exp(level + trend)
            is_blind = width > usable or 2 * np.count_nonzero(shares) <= width
            if is_blind or (by_normal and in_episode):
                forecast = 0
            variance += f.noise.quadratic * shares @ shares
            spike, dip = _lead(bins["surprise"]), _lead(-bins["surprise"])
            sums.append(Sum(bins["count"].sum(), forecast, variance, spike, dip))
        return sums

    def scores(self, sums: list[Sum], linear: float) -> Array:
        """The score of each window, which is 0 if the window is not judged."""
        pairs = zip(sums, self._settings["spreads"], strict=True)
        return np.array([_score(x, spread, linear) if x.forecast else 0.0 for x, spread in pairs])


def _ahead(first: Record, decay: float, mean_variance: float) -> tuple[float, float]:
    """The log of a window's level as it was forecast before its first bin, and its variance.

    The filter's level lasts. The rest of the first bin's forecast fades as the AR(1) component
    does, so that the share `decay` of it is left on average. Where the bins are less certain than
    the first would ordinarily be, as on a holiday, the difference is added to the variance.
    """
    variance = (
        decay**2 * first["ordinary"]
        + 2 * decay * (1 - decay) * first["covariance"]
        + (1 - decay) ** 2 * first["level_variance"]
        + max(mean_variance - first["ordinary"], 0)
    )
    return first["level"] + decay * first["rest"], variance


def _lead(surprises: Array) -> float:
    """By how much the greatest of several surprises passes both the next greatest and 0."""
    if len(surprises) == 1:
        return 0.0
    second, first = np.sort(np.maximum(surprises, 0))[-2:]
    return float(first - second)


def _score(window: Sum, spread: float, linear: float) -> float:
    """The small terms keep the score finite for a Poisson count whose mean is known."""
    mean, variance = window.forecast, window.variance + spread + 1e-12
    if (count := window.observed - window.spike) > mean:
        return score(count, mean, linear + mean * tamed(variance) + 1e-9)
    count = min(window.observed + window.dip, mean)
    return _anscombe(count / (1 + linear), variance) - _anscombe(mean / (1 + linear), variance)


def _anscombe(count: float, variance: float) -> float:
    """The scale on which a count with the variance mean + variance * mean² has about variance 1."""
    return 2 * math.asinh(math.sqrt(variance * (count + 3 / 8))) / math.sqrt(variance)
