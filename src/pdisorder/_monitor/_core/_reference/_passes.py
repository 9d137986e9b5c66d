"""The passes over a table of bins, with the kernel's interface. `width` is ignored."""

import math

import numpy as np

from ...._base._types import Array, Record
from .._arrays import (
    ANOMALOUS,
    COUNT,
    EXCESS,
    EXPECTED,
    FORECAST,
    FORECAST_EXCESS,
    JUMP,
    LEVEL,
    Noise,
    parts_of,
)
from ._densities import log_peak, score
from ._episodes import Watch
from ._evidence import SIGNS, Evidence
from ._filter import Filter


def log_likelihoods(
    noises: Array, drifts: Array, moments: Array, bins: Array, harmonics: Array, width: int
) -> Array:
    """Filter the bins with each model. Returns a row for each, short of terms in the counts alone.

    A missing or anomalous bin adds nothing. Beyond the score of an outlier, the loss grows only
    with the log of the score, so that a few wild counts cannot decide the variances. The moments
    become those after the bins, and the bins get the last model's forecasts.
    """
    terms = np.zeros((len(noises), len(harmonics)))
    for model, (noise, drift) in enumerate(zip(noises, drifts, strict=True)):
        f = Filter(Noise(*noise), drift, moments[model])
        for at, row in enumerate(bins[: len(harmonics)]):
            usable = not (math.isnan(row[COUNT]) or row[ANOMALOUS])
            f.advance(usable)
            f.forecast(row, harmonics[at])
            row[[FORECAST, EXPECTED]], row[[FORECAST_EXCESS, EXCESS]] = f.mean, f.excess
            if usable:
                residual, limit = abs(score(row[COUNT], f.mean, f.excess)), f.noise.outlier
                loss = (
                    residual**2 / 2
                    if residual < limit
                    else limit**2 * (0.5 + math.log(residual / limit))
                )
                terms[model, at] = log_peak(row[COUNT], f.mean / f.excess) - loss
                f.observe(row[COUNT])
            f.take_jump(row)
    return terms


class Reference:
    """Offers `watch` and `replay`, as `_kernel.Kernel` does."""

    def __init__(self, noise: Array, drift: Array, settings: Record, width: int) -> None:
        self._noise, self._drift, self._settings = Noise(*noise), drift, settings

    def watch(
        self, state: Array, bins: Array, harmonics: Array, hazards: Array, first: int
    ) -> tuple[int, int]:
        """Take a bin for each row of `harmonics`, until events. Returns the next bin and those."""
        watch = Watch(self._noise, self._drift, self._settings, parts_of(state, len(self._drift)))
        for at, (row, hazard) in enumerate(zip(harmonics, hazards, strict=True), first):
            if events := watch.step(bins[: at + 1], row, hazard):
                return at + 1, events
        return first + len(harmonics), 0

    def replay(self, state: Array, bins: Array, harmonics: Array, needs: int = 0) -> Array:
        """Weigh the bins with no alarms, to learn how high the evidence of a history goes.

        This works out every column, whatever the caller `needs`.

        A side's peak ends when its odds have fallen by the factor `peak_drop`, at a known jump, and
        at the last bin. That bin's row gets the peak's log(1 + odds), and the odds start again.
        Every row goes on with the bin's own score, the windows' scores, and each field of their
        sums. An anomalous bin is weighed, but neither the filter nor the normal learns from it.
        """
        parts, last = parts_of(state, len(self._drift)), len(harmonics) - 1
        evidence = Evidence(self._noise, self._drift, self._settings, parts)
        highest, result = [0.0, 0.0], []
        for at, row in enumerate(bins[: last + 1]):
            evidence.advance(row, harmonics[at])
            evidence.weigh(math.nan)
            if not (math.isnan(row[COUNT]) or row[ANOMALOUS]):
                evidence.learn()
                evidence.normal.move_towards(evidence.filter, evidence.windows.level_variance)
            peaks = [0.0, 0.0]
            for side in SIGNS:
                odds = evidence.odds.total(side)
                highest[side] = max(highest[side], odds)
                fallen = highest[side] > self._settings["peak_drop"] * max(odds, 0.5)
                if fallen or row[JUMP] or at == last:
                    peaks[side], highest[side] = math.log1p(highest[side]), 0
                    evidence.odds.clear(side)
            result.append([*peaks, evidence.score, *evidence.scores, *np.ravel(evidence.sums, "F")])
            if row[JUMP]:
                evidence.filter.take_jump(row)
                evidence.normal.states[LEVEL] += row[JUMP]
                parts.episode["since_move"] = 0
        return np.array(result)
