"""A fit, and its place in a stream."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._base import _checks, _records
from ..._base._calendar import Calendar
from ..._base._text import plural
from ..._base._types import Array, Record
from .._core._arrays import (
    COUNT,
    COVARIATES,
    EXCESS,
    EXPECTED,
    EXPOSURE,
    FIRST_HARMONIC,
    GIVEN,
    HOLIDAY,
    IGNORED,
    METHOD,
    PROFILE,
    Noise,
    as_given,
    pack_table,
    table_of,
    unpack_table,
)
from .._tuning import TUNED, Tuning
from .._upgrades import upgrade_baseline
from ._counts import Given
from ._days import Days
from ._effects import Effects
from ._estimation import estimate
from ._fit import Fit, Timeline, add_effects
from ._inputs import CalendarInputs, binomial_scale, variance_ratio
from ._profile import PROFILE_CYCLES, profile_at
from ._variances import PARAMETERS

ENOUGH_BINS, ENOUGH_EVENTS, ENOUGH_CYCLES = 30, 10, 2
MAX_PERIODS = 4
UNCONVERGED = (
    "the search for the baseline's variances did not converge, so false alarms may not come as "
    "often as asked"
)
_MOST_BINS = 20_000  # that are fitted, unless a season needs more
_LATEST_SHARES = 20  # bins, which tell the share that holds at the end of a history
_SECTORS = 12  # of a season, in judging how much of it has been seen
_MOST_FOR_SEASONS = 200_000
_FIT = "logs", "noise", "drift", "frequencies", "profile", "first", "last", "standards"


@dataclasses.dataclass(frozen=True, eq=False)
class FitResult:
    """A fit, and where it stands in its stream. This is the inner interface of a `Baseline`."""

    fit: Fit
    calendar: Calendar
    candidates: tuple[float, ...]  # periods, of which some may be too long as yet
    end: int  # the index of the bin after the history
    exposure: float | None  # a typical one, if the stream has them
    inputs: CalendarInputs

    @classmethod
    def of(
        cls,
        bins: Array,
        calendar: Calendar,
        candidates: tuple[float, ...],
        end: int,
        exposed: bool,
        inputs: CalendarInputs,
        earlier: Fit | None = None,
        tuning: Tuning = TUNED,
    ) -> FitResult:
        first, places = end - len(bins), calendar.places(end - len(bins), len(bins))
        seen = places[np.isfinite(bins[:, COUNT])]
        periods = [p for p in candidates if ENOUGH_CYCLES * p <= len(bins) and _covers(seen, p)]
        days = Days(calendar, inputs.holidays) if calendar.dated else None
        timeline = Timeline(first, places, periods, days)
        exposure = _typical_exposure(bins) if exposed else None
        fit = estimate(bins, timeline, earlier.tuning if earlier else tuning, earlier)
        if inputs.scale != 1:
            # A share that has fallen varies more than it did in most of the history.
            latest = bins[np.isfinite(bins[:, COUNT])][-_LATEST_SHARES:]
            least = inputs.scale * variance_ratio(latest) - 1
            fit.noise[0] = max(fit.noise[0], least)
        return cls(fit, calendar, candidates, end, exposure, inputs)

    def again(self, bins: Array, end: int) -> FitResult:
        """The fit to a later stretch of the stream."""
        exposed = self.exposure is not None
        return self.of(bins, self.calendar, self.candidates, end, exposed, self.inputs, self.fit)

    def bins_to_next_season(self) -> float:
        """How many more would let a season be fitted, or its profile."""
        cycles = ENOUGH_CYCLES, PROFILE_CYCLES
        lacking = (math.ceil(n * p) - len(self.fit.bins) for p in self.candidates for n in cycles)
        return min((bins for bins in lacking if bins > 0), default=math.inf)

    def regressors(self, bins: Array, first: int) -> Array:
        """Those of a table that begins with this bin. It gets its profile and calendar effects."""
        fit, count = self.fit, len(bins)
        if not count or (len(fit.drift) == FIRST_HARMONIC and not len(fit.profile)):
            bins[:, PROFILE] = 0  # the fit before this one may have written its own
            return np.empty((count, len(fit.drift) - FIRST_HARMONIC))
        places = self.calendar.places(first, count)
        bins[:, PROFILE] = profile_at(fit.profile, places)
        if fit.effects:
            add_effects(bins, fit.effects.at(first, count))
        return fit.regressors(bins, places)

    def ahead(self, count: int) -> tuple[Array, Array]:
        """The next bins with a typical exposure and mean covariates, and their regressors."""
        bins = table_of(np.zeros(count), math.log(self.exposure or 1), len(self.inputs.covariates))
        bins[:, COVARIATES] = self.fit.standards[0]
        return bins, self.regressors(bins, self.end)

    def shown(self, bins: Array, first: int) -> Array:
        """The table, rewritten in the user's terms: the counts as given, and holidays marked."""
        scale = self.inputs.scale
        bins[:, COUNT] = bins[:, GIVEN]
        if scale != 1:
            bins[:, EXPECTED] /= scale
            bins[:, EXCESS] = (1 + bins[:, EXCESS]) / scale - 1
        if self.inputs.holidays and self.fit.effects and len(bins):
            days = self.fit.effects.days
            bins[:, HOLIDAY] = days.holds_holiday(days.locate(first, len(bins))[0])
        return bins

    def record(self) -> Record:
        return {
            "calendar": self.calendar.record(),
            "periods": list(self.candidates),
            "end": self.end,
            "exposure": self.exposure,
            "known": self.inputs.record(),
            "history": pack_table(self.fit.bins),
            "method": METHOD,
            "fit": {
                "converged": self.fit.converged,
                "effects": self.fit.effects and self.fit.effects.record(),
                **{name: _records.packed(getattr(self.fit, name)) for name in _FIT},
            },
        }

    @classmethod
    def from_record(cls, record: Record) -> FitResult:
        record = upgrade_baseline(record)
        calendar, bins = Calendar.from_record(record["calendar"]), unpack_table(record["history"])
        periods = tuple(_checks.positive("periods", period) for period in record["periods"])
        end = _checks.integer("end", record["end"], least=len(bins), most=1e15)
        exposure = record["exposure"] and _checks.positive("exposure", record["exposure"])
        inputs = CalendarInputs.from_record(record["known"])
        if bins[:, COVARIATES].shape[1] != len(inputs.covariates):
            raise ValueError("the history does not match the covariates")
        if record["method"] != METHOD:
            record["fit"].clear()  # its keys are not unknown, but of no use
            return cls.of(as_given(bins), calendar, periods, end, exposure is not None, inputs)
        arrays = {x: _checks.finite(x, _records.unpacked(record["fit"][x])) for x in _FIT}
        effects = record["fit"]["effects"]
        effects = effects and Effects.from_record(Days(calendar, inputs.holidays), effects)
        size = (
            FIRST_HARMONIC + bool(effects) + len(inputs.covariates) + 2 * len(arrays["frequencies"])
        )
        shapes: Record = {"logs": len(PARAMETERS), "noise": len(Noise._fields), "drift": size}
        shapes |= dict.fromkeys(("first", "last"), (size + 1, size))
        shapes["standards"] = 2, len(inputs.covariates)
        arrays |= {name: arrays[name].reshape(shape) for name, shape in shapes.items()}
        converged = bool(record["fit"]["converged"])
        fit = Fit(**arrays, bins=bins, converged=converged, effects=effects, tuning=TUNED)
        return cls(fit, calendar, periods, end, exposure, inputs)


def most_bins(candidates: tuple[float, ...]) -> int:
    """How much of a history is fitted."""
    return int(max([_MOST_BINS, *(4 * period for period in candidates)]))


def _covers(places: Array, period: float) -> bool:
    """Whether these show nearly all of a season, or a third of it twice. A long gap may not."""
    sectors = min(_SECTORS, int(period))
    cells = np.unique(np.floor(places * (sectors / period) + 1e-9).astype(np.int64))
    times = np.bincount(cells % sectors, minlength=sectors)
    return bool((times == 0).sum() <= sectors // _SECTORS or 3 * (times > 1).sum() >= sectors)


def _typical_exposure(bins: Array) -> float:
    return math.exp(np.median(bins[np.isfinite(bins[:, COUNT]), EXPOSURE][-100:]))


def learn(
    given: Given,
    periods: Iterable[Any] | None,
    inputs: CalendarInputs,
    *,
    alone: bool = True,
    first: int = 0,
    tuning: Tuning = TUNED,
) -> tuple[FitResult, list[str]]:
    """The fit to a history, and the warnings about it. A stream may be `alone`, or one of many.

    The history begins at the bin `first` of its calendar.
    """
    calendar, size = given.calendar or Calendar(), len(given.counts)
    candidates = candidate_periods(periods, calendar)
    given, warnings = given.without_wild_covariates()
    inputs = dataclasses.replace(inputs, covariates=tuple(given.covariates))
    bins = inputs.prepare(given.table(calendar, first), first)[-most_bins(candidates) :]
    observed, events = int(np.isfinite(bins[:, COUNT]).sum()), np.nansum(bins[:, COUNT])
    for name, values in given.covariates.items():
        if np.isnan(values).all():
            raise ValueError(f"the covariate {name!r} is missing throughout the history")
    if observed < 2 <= np.isfinite(bins[:, GIVEN]).sum() and bins[:, IGNORED].any():
        raise ValueError("the whole history is ignored; give a longer one, or shorter spans")
    if observed < 2:
        raise ValueError(
            f"history is too short: it has {plural(observed, 'observed bin')}, and nothing can be "
            f"learned from fewer than 2; {ENOUGH_BINS} or more would be enough"
        )
    for name, values in zip(
        inputs.covariates, bins[np.isfinite(bins[:, COUNT]), COVARIATES].T, strict=True
    ):
        if np.ptp(values) == 0 and not alone:
            warnings.append(f"the covariate {name!r} is constant so far, so it has no effect yet")
        elif np.ptp(values) == 0:
            raise ValueError(
                f"the covariate {name!r} is {values[0]:g} throughout the history, so its effect "
                "cannot be learned; leave it out, or give a longer history"
            )
    if given.exposure is not None:
        inputs = dataclasses.replace(inputs, scale=binomial_scale(bins))
        bins[:, COUNT] *= inputs.scale
    warnings += given.gaps_in_covariates()
    if observed < ENOUGH_BINS:
        warnings.append(
            f"the history has only {observed} observed bins, so its spread is uncertain and false "
            f"alarms may come more often than asked; {ENOUGH_BINS} bins or more would be enough"
        )
    if events < ENOUGH_EVENTS:
        shortage = f"has only {plural(events, 'event')}" if events else "is all zero"
        warnings.append(
            f"the history {shortage}, so only a clear rise can be detected; wider bins or a longer "
            f"history with {ENOUGH_EVENTS} events or more would be enough"
        )
    warnings += [
        f"the history of {calendar.span(size)} is too short for a season of "
        f"{calendar.span(period)}, which is left out until "
        f"{calendar.span(math.ceil(ENOUGH_CYCLES * period))} have been seen"
        for period in candidates
        if periods is not None and ENOUGH_CYCLES * period > size
    ]
    exposed = given.exposure is not None
    result = FitResult.of(bins, calendar, candidates, first + size, exposed, inputs, tuning=tuning)
    if not result.fit.converged:
        warnings.append(UNCONVERGED)
    return result, warnings


def candidate_periods(periods: Any, calendar: Calendar) -> tuple[float, ...]:
    """Return the seasons to try, in bins. If `periods` is None, they are the calendar's own."""
    if periods is None:
        return tuple(p for p in calendar.seasons() if 4 * p <= _MOST_FOR_SEASONS)
    listed = (
        periods if isinstance(periods, Iterable) and not isinstance(periods, str) else [periods]
    )
    lengths = sorted({calendar.bins_in("periods", period) for period in listed})
    _checks.integer("the number of periods", len(lengths), least=0, most=MAX_PERIODS)
    for period in lengths:
        if not 2 <= period <= _MOST_FOR_SEASONS / 4:
            raise ValueError(
                f"periods holds a season of {period:g} bins; it must be from 2 to "
                f"{_MOST_FOR_SEASONS // 4:,} bins long, so change the width of the bins"
            )
    return tuple(lengths)
