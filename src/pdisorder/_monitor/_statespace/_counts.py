"""Counts as users hand them to a baseline or a monitor."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._base import _checks
from ..._base._calendar import Calendar
from ..._base._text import plural
from ..._base._types import Array
from ..._reading._clock_changes import without_clock_changes
from ..._reading._series import bins_in_memory
from ..._reading._source import Source
from ..._reading._tables._cells import MAX_BINS
from .._core._arrays import COUNT, COVARIATES, EXPOSURE, GIVEN, table_of
from ._covariates import are_wild, checked, columns_in, named, unnamed


@dataclass(frozen=True)
class Given:
    counts: Array
    exposure: Any
    calendar: Calendar | None
    covariates: Mapping[str, Array] = field(default_factory=dict)

    def part(self, first: int, last: int | None = None) -> "Given":
        """Some of the bins. If `first` is negative, missing ones are put in front."""

        def cut(values: Any) -> Any:
            return np.append(np.full(max(-first, 0), np.nan), values[max(first, 0) : last])

        if first < -MAX_BINS:
            raise ValueError(
                f"the counts begin {-first:,} bins late, and the limit is {MAX_BINS:,}"
            )
        exposure = cut(np.asarray(self.exposure)) if np.ndim(self.exposure) else self.exposure
        covariates = {name: cut(values) for name, values in self.covariates.items()}
        calendar = self.calendar and self.calendar.shifted(first)
        return Given(cut(self.counts), exposure, calendar, covariates)

    def resized(self, size: int) -> "Given":
        """Return the first `size` bins, with missing ones at the end if there are too few."""

        def padded(values: Any) -> Array:
            return np.append(values[:size], np.full(max(size - len(values), 0), np.nan))

        exposure = padded(self.exposure) if np.ndim(self.exposure) else self.exposure
        covariates = {name: padded(values) for name, values in self.covariates.items()}
        return Given(padded(self.counts), exposure, self.calendar, covariates)

    def completed(self, exposed: bool, covariates: tuple[str, ...]) -> "Given":
        """Return the counts with just the exposure and the covariates that the history had."""
        given = self
        if (self.exposure is not None) != exposed:
            if not exposed:
                raise ValueError("exposure is given, but the baseline was fitted without one")
            if not np.isnan(self.counts).all():
                raise ValueError(
                    "the baseline was fitted with an exposure, so give exposure here too"
                )
            given = replace(self, exposure=np.full(self.counts.shape, np.nan))
        return given.with_covariates(covariates) if covariates or self.covariates else given

    def with_covariates(self, names: tuple[str, ...]) -> "Given":
        """With just these, in this order. Those that have no names are taken by their places."""
        columns = self.covariates
        if columns and not names:
            raise ValueError("covariates are given, but the baseline was fitted without any")
        if len(columns) == len(names) and list(columns) == unnamed(len(columns)):
            columns = dict(zip(names, columns.values(), strict=True))
        if (lacking := [x for x in names if x not in columns]) and not np.isnan(self.counts).all():
            raise ValueError(
                f"the covariate {lacking[0]!r} is missing; the baseline was fitted with "
                f"{', '.join(map(repr, names))}, so give the same covariates here"
            )
        return replace(self, covariates={x: columns.get(x, self.counts) for x in names})

    def without_wild_covariates(self) -> tuple["Given", list[str]]:
        """One value such as -9999 would decide a coefficient, so it is taken as missing."""
        covariates, warnings = dict(self.covariates), []
        for name, values in self.covariates.items():
            if (wild := are_wild(values)).any():
                covariates[name] = np.where(wild, np.nan, values)
                warnings.append(
                    f"the covariate {name!r} has values far beyond its others, such as "
                    f"{values[wild][0]:g}, which are taken as missing"
                )
        return replace(self, covariates=covariates), warnings

    def gaps_in_covariates(self) -> list[str]:
        return [
            f"the covariate {name!r} is missing in {plural(gaps, 'bin')}, so the counts there are "
            "neither watched nor learned from"
            for name, values in self.covariates.items()
            if (gaps := int((np.isnan(values) & np.isfinite(self.counts)).sum()))
        ]

    def table(self, calendar: Calendar, first: int, typical: float | None = None) -> Array:
        """The bins, the first of which has this index. One with no exposure counts as missing."""
        exposure = log_exposure(self.exposure, calendar, first, len(self.counts))
        bins = table_of(self.counts, exposure, len(self.covariates))
        if self.covariates:
            bins[:, COVARIATES] = np.transpose(list(self.covariates.values()))
        if self.exposure is not None and (empty := ~np.isfinite(bins[:, EXPOSURE])).any():
            impossible = (bins[:, EXPOSURE] == -np.inf) & (self.counts > 0)
            _checks.refuse("counts", self.counts, impossible, "but its exposure is 0")
            observed = bins[~empty, EXPOSURE]
            fill = np.log(typical) if typical else np.median(observed) if len(observed) else 0
            bins[empty, COUNT], bins[empty, GIVEN], bins[empty, EXPOSURE] = np.nan, np.nan, fill
        return bins


def given_counts(name: str, counts: Any, exposure: Any, covariates: Any = None) -> Given:
    counts, columns = columns_in(counts, covariates)
    bins = bins_in_memory(name, counts, exposure, columns)
    if bins is None:
        values = _checks.counts(name, counts)
        return Given(values, exposure, None, checked(named(covariates), len(values)))
    bins = without_clock_changes(bins, Source(name))
    covariate_values = checked(bins.covariates or named(covariates), len(bins.counts))
    return Given(bins.counts, bins.exposure, bins.calendar, covariate_values)


def log_exposure(exposure: Any, calendar: Calendar, first: int, count: int) -> Any:
    """Without an exposure, bins of unequal length have their length for one."""
    if exposure is None:
        return np.log(calendar.lengths(first, count))
    values = _checks.floats("exposure", exposure)
    if values.shape not in ((), (count,)):
        raise ValueError(f"exposure has shape {values.shape}; give one for each of {count} bins")
    cause = "it must lie between 1e-100 and 1e100, or be 0 or NaN for a missing bin"
    invalid = (
        (values < 0) | (values > _checks.LARGEST) | ((values > 0) & (values < _checks.SMALLEST))
    )
    _checks.refuse("exposure", values, invalid, cause)
    with np.errstate(divide="ignore"):
        return np.log(values)
