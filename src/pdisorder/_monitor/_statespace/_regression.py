"""A robust quasi-Poisson regression of the history on a smooth level and its seasons.

It tells the filter which harmonics to carry, how large they may be, and where to begin.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array
from .. import _constants as c

_MOST_HARMONICS = 6  # of each season. Finer shapes are left to a profile.
_BINS_PER_HARMONIC = 8
_MOST_PIECES, _SHORTEST_PIECE = 6, 40  # of the level, which must not be able to imitate a season
_FIRST_BINS = 15  # whose median corrects the level at which the filter begins
_MOST_STEPS, _TOLERANCE = 40, 0.02  # of the fit, which need only be rough, in the log of the mean


@dataclass(frozen=True)
class Regression:
    counts: Array
    means: Array
    levels: Array  # logarithms
    slope: float
    frequencies: Array  # of the harmonics that stand out, in cycles a bin
    # These three are for the covariates, and then for the harmonics.
    powers: Array  # the mean square of each coefficient, before any data
    coefficients: Array  # where the filter begins
    variances: Array  # of those
    mean: float  # at the level that held for most of the time
    variance_ratio: float  # a count's variance about the regression, over its mean
    white_ratio: float  # the part of that which is new in each bin

    def level_at(self, first: int) -> float:
        seen = first + np.flatnonzero(np.isfinite(self.counts[first:]))[:_FIRST_BINS]
        ratios = np.sort((self.counts[seen] + 0.5) / (self.means[seen] + 0.5))
        return float(self.levels[first] + np.log(ratios[len(ratios) // 2]))


def robust_spread(values: Array) -> float:
    """The standard deviation about 0, from the median absolute value."""
    sizes, middle = abs(values), len(values) // 2
    if not len(sizes):
        return 0.0
    sizes.partition(middle)
    return 1.4826 * float(sizes[middle])


def median(values: Array) -> float:
    """As `numpy.median` of finite values, whose checks take ten times as long as a short sort."""
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def harmonics_at(places: Array, frequencies: Array) -> Array:
    """A row for each bin, with the cosine and the sine of each harmonic side by side."""
    turns, waves = places[:, None] * frequencies, np.empty((len(places), 2 * len(frequencies)))
    angles = 2 * np.pi * (turns - np.floor(turns))
    waves[:, ::2], waves[:, 1::2] = np.cos(angles), np.sin(angles)
    return waves


def regress(
    counts: Array,
    offsets: Array,
    shifts: Array,
    places: Array,
    periods: list[float],
    covariates: Array,
    significance: tuple[float, ...],
) -> Regression:
    """`shifts` are the known changes of the log of the level. Covariates are standardised.

    The levels of `significance` are for a season, and then for each of its harmonics.
    """
    size, seen = len(counts), np.isfinite(counts)
    observed = np.count_nonzero(seen)
    frequencies, orders, seasons = _harmonics(tuple(periods), observed)
    pieces = max(int(min(_MOST_PIECES, size / max([_SHORTEST_PIECE, *periods]))), 1)
    hats = np.maximum(1 - abs(np.linspace(0, pieces, size)[:, None] - np.arange(pieces + 1)), 0)
    design = np.hstack([hats, harmonics_at(places, frequencies), covariates])
    levels = shifts + np.log((counts[seen].sum() + 0.5) / np.exp(offsets + shifts)[seen].sum())
    coefficients = _fit(design[seen], counts[seen], (offsets + levels)[seen])
    means = np.exp(offsets + levels + np.clip(design @ coefficients, -20, 20))
    residuals = np.where(seen, _residuals(counts, means), 0)
    spread, mean = _spread(residuals[seen], means[seen]), float(means[seen].mean())
    residuals = np.clip(residuals, -c.OUTLIER * spread, c.OUTLIER * spread)

    split = pieces + 1 + 2 * len(frequencies)
    waves, slopes = coefficients[pieces + 1 : split], coefficients[split:]
    powers = (waves.reshape(-1, 2) ** 2).mean(axis=1)
    noise, ordinates = _noise_at(residuals, frequencies)
    noise = np.maximum(noise / (observed / size) ** 2, 2 / observed) / mean
    p_values = (1 + powers / noise / ordinates) ** -ordinates  # of so much power, by Fisher's F
    # The first harmonic has half of a season's significance level, the second a sixth, and so on.
    significant = seasons[p_values * orders * (orders + 1) < significance[0]]
    kept = (seasons[:, None] == significant).any(axis=1) & (p_values < significance[1])
    powers, noise = np.minimum(powers - noise, 1.0)[kept].repeat(2), noise[kept].repeat(2)
    # A filter that began at 0 would take an odd day in its first cycle for the season. This mean
    # makes it end at the estimate that it would have reached from there.
    variances = np.minimum(powers, c.START_WIDTH * noise)
    start = waves[kept.repeat(2)] * (powers - variances) / (powers + noise)
    steps = np.diff(residuals[seen]) / np.sqrt(2)
    return Regression(
        counts,
        means,
        levels + hats @ coefficients[: pieces + 1],
        (coefficients[pieces] - coefficients[0]) / size,
        frequencies[kept],
        np.append(slopes**2, powers),
        np.append(slopes, start),
        # A covariate may be hard to tell from a season, so its slope begins uncertain by half.
        np.append(slopes**2 / 4 + c.START_WIDTH * spread**2 / mean / observed, variances),
        mean * float(np.exp(median(shifts)) / np.exp(shifts).mean()),
        spread**2,
        _spread(steps, means[seen][1:]) ** 2,
    )


@lru_cache(maxsize=256)
def _harmonics(periods: tuple[float, ...], observed: int) -> tuple[Array, Array, Array]:
    """Their frequencies, orders and periods, without those that a shorter season already has."""
    harmonics: list[tuple[float, int, float]] = []
    most = min(_MOST_HARMONICS, max(observed // _BINS_PER_HARMONIC // max(len(periods), 1), 1))
    for period in sorted(periods):
        for order in range(1, min(most, int(period / 2)) + 1):
            if all(abs(order / period - other[0]) * observed > 0.5 for other in harmonics):
                harmonics.append((order / period, order, period))
    frequencies, orders, seasons = np.reshape(harmonics, (-1, 3)).T
    return frequencies, orders, seasons


def _residuals(counts: Array, means: Array) -> Array:
    """On the square-root scale, where Poisson counts have a variance of at most about 1."""
    return np.asarray(2 * (np.sqrt(counts + 0.25) - np.sqrt(means + 0.25)))


def _spread(residuals: Array, means: Array) -> float:
    """A robust standard deviation of the bins that expect events, and at least Poisson's."""
    return max(robust_spread(residuals[means >= min(means.sum() / len(means), 1) / 2]), 1.0)


def _fit(design: Array, counts: Array, offsets: Array) -> Array:
    """Fisher scoring with Huber's weights, and a ridge that keeps sparse counts in bounds."""
    # Logarithms give a start that no single count can spoil.
    ridge, means = np.eye(design.shape[1]), np.exp(offsets)
    logs = np.log((counts + 0.5) / (means + 0.5))
    coefficients = np.linalg.solve(design.T @ design + 1e-3 * ridge, logs @ design)
    for _ in range(_MOST_STEPS):
        means = np.exp(offsets + (design @ coefficients).clip(-20, 20))
        residuals = _residuals(counts, means)
        weights = 1 / np.maximum(abs(residuals) / (c.HUBER * _spread(residuals, means)), 1) ** 2
        information = (design.T * (weights * means)) @ design + ridge
        step = np.linalg.solve(information, (weights * (counts - means)) @ design - coefficients)
        change = abs(design @ step).max()
        coefficients = coefficients + step / max(change, 1)
        if change < _TOLERANCE:
            break
    return np.asarray(coefficients)


def _noise_at(residuals: Array, frequencies: Array) -> tuple[Array, NDArray[np.int64]]:
    """The variance that noise gives a coefficient, and how many ordinates near it show that."""
    size = len(residuals)
    totals = np.append(0, (abs(np.fft.rfft(residuals)) ** 2).cumsum()) * 2 / size**2
    reach = np.maximum(frequencies * size / 4, 4)
    ends = np.rint(frequencies * size + np.array([-reach, reach + 1]))
    low, high = ends.clip(1, len(totals) - 1).astype(np.int64)
    ordinates = np.maximum(high - low - 1, 1)  # the fit has taken the noise out of one
    return (totals[high] - totals[low]) / ordinates, ordinates
