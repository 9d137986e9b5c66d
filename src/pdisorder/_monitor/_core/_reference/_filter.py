"""The model of a bin's count, and the extended Kalman filter that tracks it.

Given its mean m, a count has the variance m + linear * m + quadratic * m², and

    log m = log exposure + profile + level + AR + harmonics · coefficients.

The exposure, the seasonal profile and the harmonics are known. The rest are states: from one bin to
the next the level gains the slope, the AR(1) component shrinks by its persistence, and each state
gains independent noise whose variance is its `drift`. Any known regressor may stand among the
harmonics. If `fading` is below 1, the first one's coefficient is a second AR(1) component: the
error of a holiday's forecast, with its standard deviation as the regressor.

The states are taken as normal, so m is log-normal, and the forecast is a negative binomial with
about the mean and variance that this gives the count. To learn from the count, m is taken as gamma,
which is conjugate, and the states follow the change in log m by linear regression (West, Harrison
and Migon, 1985, JASA 80).
"""

import math

import numpy as np

from ...._base._types import Array
from .._arrays import AR, EXPOSURE, FIRST_HARMONIC, JUMP, LEVEL, PROFILE, SLOPE, Noise
from ._densities import clipped

_MOST_VARIANCE = 2.0  # of log m in a forecast, beyond which the log-normal's mean runs away


def tamed(variance: float) -> float:
    """The most of a log's variance that may raise its mean."""
    return min(variance, _MOST_VARIANCE)


def bounded(log_median: float) -> float:
    """The log of a forecast is kept within a range in which nothing overflows."""
    return min(max(float(log_median), -30), 30)


class Filter:
    """It works in place on `moments`, which holds the states' mean above their covariance."""

    def __init__(self, noise: Noise, drift: Array, moments: Array) -> None:
        self.noise, self.drift, self.moments = noise, drift, moments
        self.states, self.covariance = moments[0], moments[1:]
        self.fades = noise.fading < 1 and len(drift) > FIRST_HARMONIC

    def transition(self, moving: bool = True) -> Array:
        matrix = np.eye(len(self.states))
        matrix[LEVEL, SLOPE], matrix[AR, AR] = moving, self.noise.persistence
        if self.fades:
            matrix[FIRST_HARMONIC, FIRST_HARMONIC] = self.noise.fading
        return matrix

    def advance(self, observed: bool) -> None:
        """Move on to the next bin. In a long gap, all but the AR(1) component come to a stop."""
        moving = observed or self.covariance[LEVEL, LEVEL] < self.noise.vague
        matrix, drift = self.transition(moving), self.drift * moving
        stationary = [AR, FIRST_HARMONIC] if self.fades else [AR]
        drift[stationary] = self.drift[stationary]
        self.states[:] = matrix @ self.states
        self.covariance[:] = matrix @ self.covariance @ matrix.T + np.diag(drift)

    def forecast(self, row: Array, harmonics: Array) -> None:
        """Set the `mean` and `excess` of this bin's count, and the moments of log m behind them."""
        self.loadings = np.append(np.zeros(len(self.states) - len(harmonics)), harmonics)
        self.loadings[[LEVEL, AR]] = 1
        self.cross = self.covariance @ self.loadings  # the covariance of each state with log m
        self.log_median = bounded(row[EXPOSURE] + row[PROFILE] + self.loadings @ self.states)
        self.variance = max(float(self.loadings @ self.cross), 1e-18)
        variance, quadratic = tamed(self.variance), self.noise.quadratic
        self.mean = math.exp(self.log_median + variance / 2)
        scatter = variance * (1 + variance / 2)  # the variance of m / mean, to second order
        self.excess = self.noise.linear + self.mean * (quadratic + (1 + quadratic) * scatter)

    @property
    def spread(self) -> float:
        """The forecast's standard deviation over its mean."""
        return math.sqrt((1 + self.excess) / self.mean)

    @property
    def gain(self) -> float:
        """The Kalman gain for a small relative error of the forecast, as a multiple of `cross`."""
        return self._precision(self.mean)

    def noise_ratio(self, mean: float) -> float:
        """A count's variance over its mean, if that mean were known."""
        return 1 + self.noise.linear + self.noise.quadratic * mean

    def observe(self, count: float) -> None:
        """Learn from the count of the bin that was forecast, after pulling an outlier in."""
        count = clipped(count, self.mean, self.excess, self.noise.outlier, self.noise.outlier)
        noise = self.noise_ratio(self.mean)
        # The gamma posterior's mean of m, over the prior's.
        ratio = (noise + self.variance * count) / (noise + self.variance * self.mean)
        precision = self._precision(ratio * self.mean)
        # As the variance of log m falls, its mean must rise by half as much to keep that of m.
        step = math.log(ratio) / self.variance + precision * tamed(self.variance) / 2
        self.states += self.cross * step
        self.covariance -= np.outer(self.cross, self.cross) * precision

    def shift_level(self, shift: float, variance: float) -> None:
        self.states[LEVEL] += shift
        self.covariance[LEVEL, LEVEL] += variance

    def take_jump(self, row: Array) -> None:
        """A shift that an earlier pass found. Its standard error is taken as half of its size."""
        self.shift_level(row[JUMP], min(row[JUMP] ** 2 / 4, self.noise.vague))

    def _precision(self, mean: float) -> float:
        """One over the variance of the innovation on the log scale, linearised at this mean."""
        return 1 / (self.variance + self.noise_ratio(mean) / mean)
