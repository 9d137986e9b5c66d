"""The normal, which is what a bin's count is expected to be if nothing has changed.

The filter follows the counts closely, so it soon takes in part of a change. The normal is a slow
moving average of the filter's states, with no AR(1) component, and so a recent change has hardly
touched it. It is the only expectation that users see. The trend and the error of a holiday's
forecast are not averaged: the normal takes them from the filter at once.

At an alarm the normal's level goes back to what it was at the onset, and is held there until the
episode ends. For that time the normal is a filter of its own, which starts with the covariance of
the one that follows the counts, and forecasts but learns nothing.
"""

import math

import numpy as np

from ...._base._types import Array, Record
from .._arrays import (
    AR,
    EXCESS,
    EXPECTED,
    EXPOSURE,
    FIRST_HARMONIC,
    FROM_THE_FILTER,
    LEVEL,
    PHASE_FACTOR,
    PROFILE,
    SCALES,
    Noise,
)
from ._filter import Filter, bounded, tamed


class Normal(Filter):
    """The first row of `moments` is the moving average. The rest is used only in an episode."""

    def __init__(self, noise: Noise, drift: Array, moments: Array, settings: Record) -> None:
        super().__init__(noise, drift, moments)
        self._settings = settings

    def keep_up(self, f: Filter, trend: float) -> None:
        """Move on to the next bin with the filter, whose level has gained `trend`."""
        self.states[LEVEL] += trend
        if self.fades:
            self.states[FIRST_HARMONIC] = f.states[FIRST_HARMONIC]

    def move_towards(self, f: Filter, level_variance: float) -> None:
        """Add the filter's states to the moving average. The variance is from before the bin.

        After a gap the level was in doubt, and the normal keeps up while that doubt shrinks. The
        filter then averages with the weights 1 / n, and the normal needs 2 / n to stay with it.
        """
        rates = np.full(len(self.states), self._settings["normal_rate"])
        doubt = (f.covariance[LEVEL, LEVEL] + f.drift[LEVEL]) / (level_variance + 1e-300)
        rates[LEVEL] = max(rates[LEVEL], 1 - doubt**2)
        self.states += (f.states - self.states) * rates
        self.states[AR] = 0

    def hold(self, lapse: float) -> None:
        """Move on at the same level. The trend of the `lapse` bins so far counts as uncertainty."""
        level = self.states[LEVEL]
        self.advance(observed=False)
        slope = self.states[LEVEL] - level
        # These variances add up to (lapse * slope)².
        self.shift_level(-slope, (2 * lapse - 1) * slope**2)

    def expect(self, row: Array, phase: Array, f: Filter, spread: float) -> None:
        """Write a bin's expected count and its excess, and set `log_median`.

        The log of the mean is as uncertain as in the forecast of `f`, with the variance `spread`
        on top. The expected count exceeds the median by what the AR(1) component and the errors of
        the seasons add. The level's error adds nothing, or a held normal would creep upwards.
        """
        self.log_median = bounded(row[EXPOSURE] + row[PROFILE] + f.loadings @ self.states)
        p = f.covariance
        seasonal = max(f.variance - p[LEVEL, LEVEL] - 2 * p[LEVEL, AR] - p[AR, AR], 0)
        lift = tamed(self._settings["ar_variance"] + seasonal) / 2
        row[EXPECTED] = phase[PHASE_FACTOR] * math.exp(self.log_median + lift)
        variance = tamed(f.variance + spread)
        scatter = variance * (1 + variance / 2) + f.noise.quadratic
        scale = phase[SCALES][FROM_THE_FILTER]
        row[EXCESS] = scale**2 * (1 + f.noise.linear + scatter * row[EXPECTED]) - 1
