"""The odds that a change has begun, for four sizes of rise and four of fall.

A change of size j multiplies the mean by (1 + steps[j] * spread) ** ±1 and by ratios[j],
where the spread is the forecast's standard deviation over its mean. With a bin's likelihood ratios
L for a change that is under way and L' for one that begins now, the odds R of each size become

    (R * survival * L + hazard * weight * L') / (1 - hazard).

This is Shiryaev's recursion. With no prior, or on a side that is not watched, it is the
Shiryaev-Roberts statistic R * survival * L + weight * L', in which a missing bin starts no change.
A survival below 1 describes a burst, which ends by itself.

L and L' differ because the filter slowly takes a real change for drift. So each size also tracks
how much of itself the states have absorbed, and tests only for the rest (Willsky and Jones, 1976,
IEEE Trans. Autom. Control 21). Rather than one such vector for each onset, it keeps their mean,
weighted by the odds. What is wholly absorbed can no longer be refuted, so its odds leak away,
by the cube of the absorbed share. The square was slower on daily counts, whose AR(1) part is large.
"""

import math

import numpy as np

from ...._base._types import Array, Record
from .._arrays import ALTERNATIVES
from ._densities import log_chances
from ._filter import Filter

_SIDES = slice(ALTERNATIVES // 2), slice(ALTERNATIVES // 2, ALTERNATIVES)
_SIGNS = np.repeat([1, -1], ALTERNATIVES // 2)


class Odds:
    """It works in place on `odds`, and on `absorbed`, which has a row for each state."""

    def __init__(self, sizes: Record, odds: Array, absorbed: Array) -> None:
        self._sizes = {name: np.asarray(values, float) for name, values in sizes.items()}
        self._odds, self._absorbed = odds, absorbed

    def watched(self, side: int) -> bool:
        return bool(self._sizes["watched"][_SIDES[side]].any())

    def total(self, side: int) -> float:
        return float(self._odds[_SIDES[side]].sum())

    def clear(self, side: int) -> None:
        self._odds[_SIDES[side]] = self._absorbed[:, _SIDES[side]] = 0

    def accumulate(self, f: Filter, count: float, hazard: float) -> None:
        """Take in the bin that the filter has forecast. The count and the hazard may be NaN."""
        sizes, seen = self._sizes, not math.isnan(count)
        self._absorbed[:] = f.transition() @ self._absorbed
        whole = _SIGNS * np.log1p(sizes["steps"] * f.spread) + np.log(sizes["ratios"])
        taken = np.clip(f.loadings @ self._absorbed / whole, 0, 1)
        # The relative change of the mean, for changes under way and for those that begin now.
        growths = np.expm1([whole * (1 - taken), whole])
        ratios = _likelihood_ratios(f, count, 1 + growths) if seen else np.ones((2, ALTERNATIVES))

        with_prior = (sizes["watched"] > 0) & (not math.isnan(hazard))
        survival = sizes["lasting"] * (1 - taken**3)
        old = self._odds * survival * ratios[0]
        new = np.where(with_prior, hazard, seen) * sizes["weights"] * ratios[1]
        self._odds[:] = np.minimum((old + new) / np.where(with_prior, 1 - hazard, 1), 1e250)

        kept = old / (old + new + 1e-280)  # the probability that the change began before this bin
        self._absorbed *= kept
        self._growths = kept * growths[0] + (1 - kept) * growths[1]

    def absorb(self, f: Filter) -> None:
        """Add what the filter would take in of each change, as it observes the same bin."""
        # This is close to log(1 + growth), but bounded, as the filter's step is.
        errors = 2 * self._growths / (2 + self._growths)
        self._absorbed += np.outer(f.cross * f.gain, errors)


def _likelihood_ratios(f: Filter, count: float, factors: Array) -> Array:
    """Of forecasts whose means are these multiples of the filter's, against the filter's own."""
    every = np.append(factors, 1)
    excesses = f.noise.linear + (f.excess - f.noise.linear) * every
    logs = log_chances(count, f.mean * every, excesses)
    return np.asarray(np.exp(np.clip(logs[:-1] - logs[-1], -200, 100))).reshape(factors.shape)
