"""The bins of one stream in a report."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base._calendar import Calendar
from .._base._types import Array, Record
from ._core._arrays import (
    COUNT,
    COVARIATES,
    EXCESS,
    EXPECTED,
    EXPOSURE,
    GIVEN,
    IGNORED,
    columns_of,
    table_from,
)
from ._core._kernel import scores_of
from ._episode import Series
from ._upgrades import upgrade_track

_MOST_HISTORY = 5000  # bins
_NEVER = 2**62
_SAVED = "count", "log_exposure", "expected", "overdispersion", "evidence", "ignored", "holiday"


@dataclass(frozen=True, eq=False)
class Track:
    """Consecutive bins of one stream. `_core/_arrays.py` names the columns of `bins`."""

    stream: str | None
    calendar: Calendar
    first: int
    bins: Array
    history: Array = field(default_factory=lambda: np.empty(0))  # the counts just before
    growing_from: int = _NEVER  # the first bin whose count may still grow
    exposures: Array | None = None  # of the history's bins, if the stream has an exposure

    @property
    def indices(self) -> NDArray[np.int64]:
        return np.arange(self.first, self.first + len(self.bins))

    @property
    def scores(self) -> Array:
        """How many standard deviations each count is from its forecast, or NaN."""
        counts, means, excess = (self.bins[:, k] for k in (COUNT, EXPECTED, EXCESS))
        # A count that is a large share of its exposure is binomial, and so underdispersed.
        scores = scores_of(counts, means, excess) / np.sqrt(np.minimum(1 + excess, 1))
        return np.where(self.bins[:, IGNORED] > 0, np.nan, scores)

    @property
    def exposure(self) -> Array:
        """That of each bin, or NaN if the count is missing or the stream has no exposure."""
        is_known = np.isfinite(self.bins[:, COUNT]) & (self.exposures is not None)
        return np.where(is_known, np.exp(self.bins[:, EXPOSURE]), np.nan)

    def series(self, start: int = 0, stop: int = _NEVER) -> Series:
        """Return these bins, as far as the track holds them."""
        start = max(start, self.first)
        bins = self.bins[start - self.first : max(stop - self.first, 0)]
        return series_of(bins, start, 1, self.growing_from)

    def record(self) -> Record:
        return {
            "stream": self.stream,
            "calendar": self.calendar.record(),
            "first": self.first,
            "history": self.history,
            "exposures": self.exposures,
            "bins": columns_of(self.bins, _SAVED),
        }

    @classmethod
    def from_record(cls, record: Any) -> Track:
        record = upgrade_track(record)
        calendar = Calendar.from_record(record["calendar"])
        history, exposures = record.get("history", np.empty(0)), record.get("exposures")
        bins = table_from(record["bins"])
        return cls(record["stream"], calendar, record["first"], bins, history, _NEVER, exposures)

    @cached_property
    def band(self) -> Array:
        return band_of(self.bins[:, EXPECTED], self.bins[:, EXCESS])

    @property
    def drawn_band(self) -> Array:
        """An approximation to `band`, within a few percent of its width, that is quick to find."""
        means, excess = self.bins[:, EXPECTED], self.bins[:, EXCESS]
        rounded = np.exp(np.round(40 * np.log([means + 1e-9, 1 + excess])) / 40)
        pairs, which = np.unique(rounded[0] + 1j * rounded[1], return_inverse=True)
        band = band_of(pairs.real, pairs.imag - 1 + 1e-9 * (pairs.imag == 1))[:, which]
        return np.asarray(np.maximum(band + np.rint(means - rounded[0]), 0))


def series_of(bins: Array, first: int, scale: float, growing_from: int = _NEVER) -> Series:
    """Return a table that begins with the bin `first`, and counts each event `scale` times."""
    unwatched = np.isnan(bins[:, COUNT]) | (bins[:, IGNORED] > 0)
    unwatched |= np.isnan(bins[:, COVARIATES]).any(axis=1)
    expected = bins[:, EXPECTED] / scale
    return Series(
        first,
        np.where(unwatched, np.nan, bins[:, GIVEN]),
        expected,
        expected * (1 + bins[:, EXCESS]) / scale,
        np.arange(first, first + len(bins)) >= growing_from,
    )


def latest_of(tracks: list[Track]) -> dict[str, list[float]]:
    """Return each stream's latest count, normal and band, if one of its last two bins has one."""
    rows = {
        track.stream or "": row for track in tracks for row in track.bins[-2:] if row[GIVEN] >= 0
    }
    bins = np.reshape([row[[GIVEN, EXPECTED, EXCESS]] for row in rows.values()], (-1, 3))
    values = np.column_stack([bins[:, :2], *band_of(bins[:, 1], bins[:, 2])])
    return dict(zip(rows, values.tolist(), strict=True))


def history_of(bins: Array, exposed: bool) -> Record:
    """Return the fields of a track for the latest bins of a history, which are drawn before it."""
    bins = bins[-_MOST_HISTORY:]
    exposures = np.exp(bins[:, EXPOSURE]) if exposed else None
    return {"history": bins[:, GIVEN].copy(), "exposures": exposures}


def band_of(means: Array, excess: Array, level: float = 0.95) -> Array:
    """Return the two ends of the central interval that holds a count with this probability."""
    from scipy import stats

    probabilities = np.round([[(1 - level) / 2], [(1 + level) / 2]], 15)
    spread = np.maximum(excess, 1e-12)
    band = stats.nbinom.ppf(probabilities, means / spread, 1 / (1 + spread))
    if (underdispersed := excess <= 0).any():  # the negative binomial cannot be underdispersed
        deviations = np.sqrt(means * (1 + excess))
        band = np.where(
            underdispersed, np.rint(stats.norm.ppf(probabilities, means, deviations)), band
        )
    return np.asarray(band)


def score_map(tracks: list[Track], columns: int) -> tuple[NDArray[np.intp], Array]:
    """Return a heat map's column edges, in bins of the first track, and each track's scores."""
    calendar = tracks[0].calendar
    places = [
        calendar.bins_of(x.calendar.starts(x.indices))
        if x.calendar.dated == calendar.dated
        else x.indices
        for x in tracks
    ]
    first, last = min(x[0] for x in places), max(x[-1] for x in places) + 1
    edges = np.append(np.arange(first, last, -(-(last - first) // columns)), last)
    cells = np.empty((len(tracks), len(edges) - 1))
    for row, track, indices in zip(cells, tracks, places, strict=True):
        scores = np.full(last - first, np.nan)
        scores[indices - first] = track.scores
        row[:] = extremes(scores, edges[:-1] - first)
    return edges, cells


def extremes(scores: Array, starts: NDArray[np.intp]) -> Array:
    """Return the most extreme score in each run of rows, shrunk for the length of the run.

    The largest of n squared normal scores is about 2 log n by chance, so that much is subtracted.
    """
    high, low = np.fmax.reduceat(scores, starts), np.fmin.reduceat(scores, starts)
    sizes = np.diff(starts, append=len(scores)).reshape(-1, *[1] * (scores.ndim - 1))
    extreme = np.where(high > -low, high, low)
    return np.asarray(np.sign(extreme) * np.sqrt(np.maximum(extreme**2 - 2 * np.log(sizes), 0)))
