"""A fitted model, and the known numbers that it multiplies."""

from dataclasses import dataclass

import numpy as np

from ..._base import _simd
from ..._base._types import Array, Record
from .._core._arrays import (
    COVARIATES,
    EFFECT_ERROR,
    PROFILE,
)
from .._core._kernel import Kernel, log_likelihoods
from .._core._settings import Thresholds, settings_for
from .._policy import NO_POLICY, Policy
from .._tuning import TUNED, Tuning
from ._days import Days
from ._effects import Effects
from ._regression import harmonics_at


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model. `bins` holds the history, and the moments are those before and after it."""

    logs: Array  # where the search ended
    noise: Array
    drift: Array
    frequencies: Array
    profile: Array
    first: Array
    last: Array
    bins: Array
    converged: bool
    standards: Array  # the covariates' means, above their standard deviations
    effects: Effects | None
    tuning: Tuning = TUNED

    def regressors(self, bins: Array, places: Array) -> Array:
        return regressors_of(bins, places, self.frequencies, self.standards, self.effects)

    def kernel(
        self, sizes: Record, thresholds: Thresholds, policy: Policy = NO_POLICY, scale: float = 1.0
    ) -> Kernel:
        choices: Record = {"tuning": self.tuning, "policy": policy, "scale": scale}
        settings = settings_for(self.noise, self.drift, sizes, thresholds, **choices)
        return Kernel(self.noise, self.drift, settings, _simd.width())

    def filter(self, bins: Array, harmonics: Array) -> Array:
        """The moments after these bins, which follow the history and get their forecasts."""
        moments = self.last[None].copy()
        log_likelihoods(self.noise[None], self.drift[None], moments, bins, harmonics, _simd.width())
        return np.asarray(moments[0])


@dataclass(frozen=True)
class Timeline:
    """Where a history lies in time."""

    first: int  # the index of its first bin
    places: Array
    periods: list[float]  # those that it is long enough for
    days: Days | None


def standardised(bins: Array, standards: Array) -> Array:
    if not standards.size:
        return bins[:, COVARIATES]
    return np.asarray(np.nan_to_num((bins[:, COVARIATES] - standards[0]) / standards[1]))


def regressors_of(
    bins: Array, places: Array, frequencies: Array, standards: Array, effects: Effects | None
) -> Array:
    """The known factors on the filter's states, after its first three."""
    harmonics = harmonics_at(places, frequencies)
    if not (effects or standards.size):
        return harmonics
    effect_errors = bins[:, EFFECT_ERROR : EFFECT_ERROR + bool(effects)]
    return np.ascontiguousarray(
        np.hstack([effect_errors, standardised(bins, standards), harmonics])
    )


def add_effects(bins: Array, effects: Array) -> None:
    """The filter raises its forecast by half of the variance, which is taken back here."""
    bins[:, PROFILE] += effects[0] - effects[1] ** 2 / 2
    bins[:, EFFECT_ERROR] = effects[1]
