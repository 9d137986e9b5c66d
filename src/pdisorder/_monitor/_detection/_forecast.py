"""The counts to come, as a monitor's filter forecasts them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._pickles import Pickled
from ..._base._text import plural, written
from ..._base._types import Array
from .._core._arrays import (
    AR,
    COVARIATES,
    EXPOSURE,
    FIRST_HARMONIC,
    FROM_THE_FILTER,
    GIVEN,
    PHASE_FACTOR,
    PROFILE,
    SCALES,
    SLOPE,
    Noise,
)
from .._statespace._fit import Fit
from .._track import band_of
from ._replays import phases_at
from ._state import MonitorState

# As in the filter, the variance of the log of a mean counts up to the first, and the log itself up
# to the second.
_MOST_VARIANCE, _MOST_LOG = 2.0, 30.0


@dataclass(frozen=True, eq=False)
class Forecast(Pickled):
    """The counts to come. Each attribute has an entry for each bin.

    Attributes
    ----------
    times : ndarray
        When each bin begins.
    expected : ndarray
        The mean of its count.
    low : ndarray
        The lower end of the band that holds the count with the probability that was asked for.
    high : ndarray
        Its upper end.
    """

    times: NDArray[Any]
    expected: Array
    low: Array
    high: Array

    def __repr__(self) -> str:
        start = f" from {written(self.times[:1].tolist()[0])}" if len(self.times) else ""
        return f"Forecast({plural(len(self.times), 'bin')}{start})"


def forecast_of(monitor: MonitorState, bins: Array, level: float) -> Forecast:
    """Return the forecast for a table of the next bins, which gives their exposure and covariates.

    An open episode is taken to go on. Since it may end, the band also holds that of the old normal.
    """
    result, phases = monitor.result, monitor.thresholds.phases
    regressors, scale = result.regressors(bins, monitor.index), result.inputs.scale
    phases = phases[phases_at(result.calendar.places(monitor.index, len(bins)), len(phases))]
    noise, means, bands = Noise(*result.fit.noise), [], []
    for moments in monitor.moments[: 2 if monitor.episode else 1]:
        logs, variances = _ahead(result.fit, moments, regressors)
        variances = np.minimum(variances, _MOST_VARIANCE)
        logs += bins[:, EXPOSURE] + bins[:, PROFILE] + variances / 2
        mean = np.exp(np.clip(logs, -_MOST_LOG, _MOST_LOG)) * phases[:, PHASE_FACTOR]
        ratios = 1 + noise.linear + mean * ((1 + noise.quadratic) * np.exp(variances) - 1)
        ratios *= phases[:, SCALES][:, FROM_THE_FILTER] ** 2
        means.append(mean / scale)
        bands.append(band_of(mean / scale, ratios / scale - 1, level))
    times = result.calendar.times(np.arange(monitor.index, monitor.index + len(bins)))
    columns = np.array([means[0], np.min(bands, axis=0)[0], np.max(bands, axis=0)[1]])
    columns[:, np.isnan(bins[:, GIVEN]) | np.isnan(bins[:, COVARIATES]).any(axis=1)] = np.nan
    return Forecast(times, *columns)


def _ahead(fit: Fit, moments: Array, regressors: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of the log of each later bin's mean, but for known terms."""
    steps, noise = np.arange(1.0, len(regressors) + 1)[:, None], Noise(*fit.noise)
    persistences, loadings = np.ones(len(fit.drift)), np.ones((len(steps), len(fit.drift)))
    persistences[AR], persistences[FIRST_HARMONIC:][:1] = noise.persistence, noise.fading
    loadings[:, FIRST_HARMONIC:] = regressors
    # The weight of each state as it is now, and that of the variance which it gains in a bin.
    now, gained = loadings * persistences**steps, loadings**2
    gained *= np.cumsum(persistences ** (2 * steps - 2), axis=0)
    now[:, [SLOPE]], gained[:, [SLOPE]] = steps, (steps - 1) * steps * (2 * steps - 1) / 6
    return now @ moments[0], ((now @ moments[1:]) * now).sum(axis=1) + gained @ fit.drift
