"""Covariates of watched bins that lie far outside their history, such as -9999."""

import weakref
from dataclasses import replace

import numpy as np

from ..._base._text import plural
from .._core._arrays import COVARIATES
from ._counts import Given
from ._covariates import plausible_range
from ._result import FitResult

# The ranges are kept for each fit, since sorting a history costs far more than watching a bin.
_RANGES: weakref.WeakKeyDictionary[FitResult, list[tuple[float, float]]]
_RANGES = weakref.WeakKeyDictionary()


def ranges_of(result: FitResult) -> list[tuple[float, float]]:
    """Return the least and the greatest value of each covariate that is not wild."""
    if result not in _RANGES:
        _RANGES[result] = list(map(plausible_range, result.fit.bins[:, COVARIATES].T))
    return _RANGES[result]


def without_wild(given: Given, result: FitResult) -> Given:
    """Return the counts with NaN for each wild covariate. They have the history's covariates."""
    if not given.covariates:
        return given
    covariates = {
        name: np.where((values < low) | (values > high), np.nan, values)
        for (name, values), (low, high) in zip(
            given.covariates.items(), ranges_of(result), strict=True
        )
    }
    return replace(given, covariates=covariates)


def warnings_on_covariates(given: Given, result: FitResult) -> list[str]:
    """Return a warning for each covariate that is missing or wild in a bin that has a count."""
    if not given.covariates:
        return []
    warnings, given = given.gaps_in_covariates(), given.with_covariates(result.inputs.covariates)
    for name, kept in without_wild(given, result).covariates.items():
        values = given.covariates[name]
        if len(wild := values[np.isnan(kept) & ~np.isnan(values) & np.isfinite(given.counts)]):
            warnings.append(
                f"the covariate {name!r} is far outside its history in {plural(len(wild), 'bin')}, "
                f"with values such as {wild[0]:g}; it is taken as missing, so the counts there are "
                "neither watched nor learned from"
            )
    return warnings
