"""The counts of an event's streams as one series, from which its figures and its end follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._base._types import Array
from .._episode import QUIET_BINS, Series
from ._panel import BUSY, GROWING, Cells, Members, Panel

# The other streams are allowed for if they explain this share of the variance. In a history of 30
# bins, chance gives as much to one pair of independent streams in 400.
_SHARED = 0.25
_LEAST_BINS = 30


def series_in(
    panel: Panel, streams: Sequence[int] | Members, onset: int, stop: int, *, apart: bool = False
) -> Series:
    """Return the sum of these streams up to `stop`, with the quiet bins before the onset.

    If they were seen `apart` from the rest, their normal allows for the noise that all share.
    """
    first = max(onset - QUIET_BINS, panel.first)
    cells = panel.cells(first, stop)[:, streams]
    counts, expected = watched(cells)
    spreads = np.where(expected > 0, cells["spread"], 0)
    variances = np.nansum((spreads * expected) ** 2, axis=1)
    growing = (cells["flags"] & GROWING > 0).any(axis=1)
    series = Series(first, counts.sum(axis=1), expected.sum(axis=1), variances, growing)
    if not apart:
        return series
    factors, explained = shared_factors(panel, streams, onset, stop)
    return replace(
        series, expected=series.expected * factors, variances=variances * factors * (1 - explained)
    )


def watched(cells: Cells) -> tuple[Array, Array]:
    """Return the cells' counts and their normal, both 0 where a cell was not watched."""
    seen = (cells["count"] >= 0) & (cells["expected"] > 0)
    return np.where(seen, cells["count"], 0), np.where(seen, cells["expected"], 0).astype(float)


def shared_factors(
    panel: Panel, streams: Sequence[int] | Members, onset: int, stop: int
) -> tuple[Array, float]:
    """Return the factors on these streams' normal that the other streams imply, as in `series_in`.

    They come from a regression of log ratios in the quiet bins, whose R² is returned too. They are
    1 if the streams share little noise.
    """
    first = max(onset - QUIET_BINS, panel.first)
    cells = panel.cells(first, stop)
    counts, expected = watched(cells)
    own = np.isin(np.arange(panel.width), streams)
    others = ~own & (cells["flags"] & BUSY == 0)
    sums = [[(x * mask).sum(axis=1) for x in (counts, expected)] for mask in (own, others)]
    y, x = (np.log((count + 0.5) / (normal + 0.5)) for count, normal in sums)
    quiet = (sums[0][1] > 0) & (sums[1][1] > 0) & (np.arange(len(cells)) < onset - first)
    quiet &= ~(cells["flags"][:, own] & BUSY).any(axis=1)
    if quiet.sum() < _LEAST_BINS:
        return np.ones(len(cells)), 0.0
    (xx, xy), (_, yy) = np.cov(x[quiet], y[quiet])
    if xy <= np.sqrt(_SHARED * xx * yy):
        return np.ones(len(cells)), 0.0
    offset = y[quiet].mean() - xy / xx * x[quiet].mean()
    return np.exp(offset + xy / xx * x), min(float(xy**2 / (xx * yy)), 0.999)
