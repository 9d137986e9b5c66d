"""The fit of one history under one kind of season."""

import math

import numpy as np

from ..._base import _simd
from ..._base._calendar import DAY
from ..._base._types import Array
from .. import _constants as c
from .._core._arrays import (
    ANOMALOUS,
    COUNT,
    COVARIATES,
    EFFECT_ERROR,
    EXPOSURE,
    JUMP,
    PROFILE,
    new_state,
)
from .._core._kernel import Kernel, log_likelihoods
from .._core._settings import Thresholds, patience_for, score_of, settings_for, sizes_for
from .._tuning import Tuning
from ._days import Recurring
from ._effects import learn_effects
from ._fit import Fit, Timeline, add_effects, regressors_of, standardised
from ._marks import MARKS, without_shifts
from ._profile import learn_profile
from ._recurring import find_recurring
from ._regression import Regression, regress
from ._tallies import Tallies
from ._variances import Search


class Candidate:
    """The history under one kind of season. The `recurring` days are sought if none are given."""

    def __init__(
        self,
        bins: Array,
        timeline: Timeline,
        tuning: Tuning,
        period: int | None,
        recurring: tuple[Recurring, ...] | None = None,
    ) -> None:
        self._bins, self._timeline, self._period = bins.copy(), timeline, period
        self._tuning = tuning
        covariates = bins[np.isfinite(bins[:, COUNT]), COVARIATES]
        self._standards = np.empty((2, covariates.shape[1]))
        if covariates.shape[1]:
            self._standards[:] = (
                covariates.mean(axis=0),
                covariates.std(axis=0) + (np.ptp(covariates, 0) == 0),
            )
        self.recurring, fading, days = recurring or (), 1.0, timeline.days
        regression, tallies = self._ordinary_days()
        if tallies and recurring is None and (detected := find_recurring(tallies)):
            self.recurring = detected
            regression, tallies = self._ordinary_days()
        self._effects = learn_effects(tallies, self.recurring) if tallies else None
        if days and self._effects:
            add_effects(self._bins, self._effects.held_out(timeline.first, len(bins)))
            fading = math.exp(-days.calendar.step / (c.OCCASION_DAYS * DAY))
        self._frequencies = regression.frequencies
        self._harmonics = regressors_of(
            self._bins, timeline.places, self._frequencies, self._standards, self._effects
        )
        self.search = Search(self._bins, self._harmonics, regression, fading, tuning)

    def _ordinary_days(self) -> tuple[Regression, Tallies | None]:
        """Fit the seasons and covariates without the special days, and set those beside them."""
        bins, days, first = self._bins, self._timeline.days, self._timeline.first
        places, periods, period = self._timeline.places, self._timeline.periods, self._period
        usable = np.isfinite(bins[:, COUNT]) & (bins[:, ANOMALOUS] == 0)
        special = np.zeros(len(bins), bool)
        if days and (days.holidays or self.recurring):
            special = days.are_special(first, len(bins), self.recurring)
            special &= special[usable].mean() < c.MOST_SPECIAL
        counts = np.where(usable & ~special, bins[:, COUNT], np.nan)
        covariates = standardised(bins, self._standards)
        shifts = bins[:, JUMP].cumsum() - bins[:, JUMP]
        levels = self._tuning.season_levels
        offsets, self.profile = bins[:, EXPOSURE], np.empty(0)
        bins[:, PROFILE] = bins[:, EFFECT_ERROR] = 0
        if period:
            known_effects = offsets + shifts
            if covariates.size:  # or the profile would take their daily rhythm for its own
                pilot = regress(counts, offsets, shifts, places, periods, covariates, levels)
                known_effects += covariates @ pilot.coefficients[: covariates.shape[1]]
            # What comes back in each cycle is a season, however odd it looked at first.
            cycles = np.where(special, np.nan, without_shifts(bins)[:, COUNT])
            self.profile, bins[:, PROFILE] = learn_profile(cycles, known_effects, places, period)
            offsets = offsets + bins[:, PROFILE]
            periods = [p for p in periods if abs(period / p - round(period / p)) > 1e-6]
        regression = regress(counts, offsets, shifts, places, periods, covariates, levels)
        if not (days and (days.holidays or days.holds_months(len(bins)))):
            return regression, None
        return regression, Tallies(days, first, bins[:, COUNT], regression.means, special)

    def screen(self, logs: Array, known_marks: Array) -> Array:
        """The columns of the jumps and the anomalous bins."""
        (noise,), (drift,), (moments,) = self.search.model(logs[None])
        bins, score = self._bins.copy(), score_of(c.STRICT)
        # The spreads of the wider windows are not known as yet.
        limits = Thresholds(patience_for(len(bins)), (c.STRICT,) * 2, (score,) * 2)
        limits.limits[:, 0] = score
        sizes = sizes_for("both", None, self._tuning)
        settings = settings_for(noise, drift, sizes, limits, hindsight=True, tuning=self._tuning)
        kernel, state = Kernel(noise, drift, settings, _simd.width()), new_state(moments)
        bins[known_marks[:, 1] > 0, COUNT] = np.nan
        bins[:, EXPOSURE] += known_marks[:, 0].cumsum() - known_marks[:, 0]
        at, hazards = 0, np.full(len(bins), np.nan)
        while at < len(bins):
            at, _ = kernel.watch(state, bins, self._harmonics[at:], hazards[at:], at)
        marks, seen = bins[:, MARKS], np.isfinite(bins[:, COUNT])
        if marks[seen, 1].mean() > c.MOST_ANOMALOUS:
            marks[:, 1] = 0  # what is so common is a part of what is normal
        marks[:, 0] += known_marks[:, 0]
        marks[:, 1] = np.maximum(marks[:, 1], known_marks[:, 1])
        return marks

    def fit(self, logs: Array, marks: Array, converged: bool) -> Fit:
        self._bins[:, MARKS] = marks
        noise, drift, first = self.search.model(logs[None])
        last = first.copy()
        log_likelihoods(noise, drift, last, self._bins, self._harmonics, _simd.width())
        return Fit(
            logs,
            noise[0],
            drift[0],
            self._frequencies,
            self.profile,
            first[0],
            last[0],
            self._bins,
            converged,
            self._standards,
            self._effects,
            self._tuning,
        )
