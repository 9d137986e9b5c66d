"""The bins of one stream in a report."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base._calendar import Calendar
from .._base._types import Array, Record
from ._core._arrays import COUNT, EXCESS, EXPECTED, IGNORED, columns_of, table_from
from ._core._kernel import scores_of
from ._upgrades import upgrade_track

_BAND = 0.025, 0.975


@dataclass(frozen=True, eq=False)
class Track:
    """Consecutive bins of one stream, as a table of `_arrays.py`."""

    stream: str | None
    calendar: Calendar
    first: int
    bins: Array

    @property
    def indices(self) -> NDArray[np.int64]:
        return np.arange(self.first, self.first + len(self.bins))

    @property
    def scores(self) -> Array:
        """How many standard deviations each count is from its forecast, or NaN."""
        counts, means, excess = (self.bins[:, k] for k in (COUNT, EXPECTED, EXCESS))
        # A large share of the exposure varies less than a Poisson count.
        scores = scores_of(counts, means, excess) / np.sqrt(np.minimum(1 + excess, 1))
        return np.where(self.bins[:, IGNORED] > 0, np.nan, scores)

    def record(self) -> Record:
        return {
            "stream": self.stream,
            "calendar": self.calendar.record(),
            "first": self.first,
            "bins": columns_of(
                self.bins, ("count", "expected", "overdispersion", "evidence", "ignored", "holiday")
            ),
        }

    @classmethod
    def from_record(cls, record: Any) -> Track:
        record = upgrade_track(record)
        calendar = Calendar.from_record(record["calendar"])
        return cls(record["stream"], calendar, record["first"], table_from(record["bins"]))

    @cached_property
    def band(self) -> Array:
        from scipy import stats

        means, excess = self.bins[:, EXPECTED], self.bins[:, EXCESS]
        shares, spread = np.array(_BAND)[:, None], np.maximum(excess, 1e-12)
        band = stats.nbinom.ppf(shares, means / spread, 1 / (1 + spread))
        if (narrow := excess <= 0).any():  # as for a large share of the exposure
            deviations = np.sqrt(means * (1 + excess))
            band = np.where(narrow, np.rint(stats.norm.ppf(shares, means, deviations)), band)
        return np.asarray(band)
