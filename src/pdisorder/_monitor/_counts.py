"""Counts as users hand them to a baseline or a monitor."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import _checks
from .._base._calendar import Calendar
from .._base._types import Array
from ._layout import COUNT, EXPOSURE, table_of


@dataclass(frozen=True)
class Given:
    counts: Array
    exposure: Any
    calendar: Calendar | None

    def table(self, calendar: Calendar, first: int, typical: float | None = None) -> Array:
        """The bins, the first of which has this index. One with no exposure counts as missing."""
        bins = table_of(self.counts, log_exposure(self.exposure, calendar, first, len(self.counts)))
        if self.exposure is not None and (empty := ~np.isfinite(bins[:, EXPOSURE])).any():
            impossible = (bins[:, EXPOSURE] == -np.inf) & (self.counts > 0)
            _checks.refuse("counts", self.counts, impossible, "but its exposure is 0")
            known = bins[~empty, EXPOSURE]
            usual = np.log(typical) if typical else np.median(known) if len(known) else 0
            bins[empty, COUNT], bins[empty, EXPOSURE] = np.nan, usual
        return bins


def given_counts(name: str, counts: Any, exposure: Any) -> Given:
    return Given(_checks.counts(name, counts), exposure, None)


def log_exposure(exposure: Any, calendar: Calendar, first: int, count: int) -> Any:
    """Without an exposure, bins of unequal length have their length for one."""
    if exposure is None:
        return np.log(calendar.lengths(first, count))
    values = _checks.floats("exposure", exposure)
    if values.shape not in ((), (count,)):
        raise ValueError(f"exposure has shape {values.shape}; give one for each of {count} bins")
    cause = "it must lie between 1e-100 and 1e100, or be 0 or NaN for a missing bin"
    odd = (values < 0) | (values > _checks.LARGEST) | ((values > 0) & (values < _checks.SMALLEST))
    _checks.refuse("exposure", values, odd, cause)
    with np.errstate(divide="ignore"):
        return np.log(values)
