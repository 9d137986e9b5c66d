"""The sums that have monitors of their own: the total of all streams, and that of each group."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array
from .. import _constants as c
from .._detection._budget import Budget
from ._panel import GROWING, Cells, Members

TOTAL = ""  # the name of the sum of all streams
_CHUNK = 2**20  # cells
_REFITS_A_BIN = 16  # The streams' refits are staggered to about this many in a bin.


def _rounded(number: int) -> int:
    """Round up to three significant bits, so that a new stream seldom moves any threshold."""
    unit = 1 << max(number.bit_length() - 3, 0)
    return -(-number // unit) * unit


def budget_of_stream(budget: Budget, streams: int) -> Budget:
    return budget.shared_by(_rounded(streams) / c.OWN_SHARE) if streams > 1 else budget


def budget_of_sum(budget: Budget, name: str, sums: int) -> Budget:
    """Return one sum's budget. The total gets as large a share as all groups together."""
    parts = 1 if sums == 1 else 2 if name == TOTAL else 2 * _rounded(sums - 1)
    return budget.shared_by(parts / c.SUMS_SHARE)


def turn_of(name: str, streams: int) -> tuple[int, int]:
    """Return the period and the phase of the bins in which a stream may be refitted.

    A monitor shortens the period if its history is short.
    """
    period = -(-_rounded(streams) // _REFITS_A_BIN)
    phase = zlib.crc32(name.encode(errors="replace")) % 2**16 if streams > 1 else 0
    return period, phase


class Sums(NamedTuple):
    """The arrays have a row for each bin, and a column for each sum."""

    counts: Array
    exposures: Array
    growing: NDArray[np.bool_]


def mean_covariates(cells: Cells) -> Array:
    """Return the covariates of the sums, which are their means over all streams in each bin."""
    numbers = np.isfinite(cells["covariates"]).sum(axis=1)
    totals = np.nansum(cells["covariates"], axis=1)
    return np.asarray(totals / np.where(numbers > 0, numbers, np.nan))


class Adder:
    """Adds up groups of streams.

    A count that is missing or may still grow is left out, and the sum's exposure is reduced by that
    stream's share of the forecast.
    """

    def __init__(self, groups: Sequence[Members], exposed: bool) -> None:
        self._order = np.concatenate([np.empty(0, np.intp), *groups])
        self._starts = np.cumsum([0, *map(len, groups)])[:-1]
        self._exposed = exposed

    def __call__(self, cells: Cells) -> Sums:
        step = max(_CHUNK // max(len(self._order), 1), 1)
        if len(cells) <= step:
            return self._of(cells)
        parts = [self._of(cells[at : at + step]) for at in range(0, len(cells), step)]
        return Sums(*map(np.concatenate, zip(*parts, strict=True)))

    def _add(self, values: Cells) -> Array:
        return np.asarray(np.add.reduceat(values[:, self._order], self._starts, 1, float))

    def _of(self, cells: Cells) -> Sums:
        counts, means = cells["count"], np.fmax(cells["expected"], 0)
        seen = (counts >= 0) & (means > 0)
        final = seen & (cells["flags"] & GROWING == 0)
        sums, forecasts = (self._add(np.where(final, x, 0)) for x in (counts, means))
        growing = np.zeros(sums.shape, bool)
        if (seen != final).any():
            # Counts that may still grow are used only where a sum has no final count.
            provisional = [self._add(np.where(seen, x, 0)) for x in (counts, means)]
            growing = (forecasts == 0) & (provisional[1] > 0)
            sums, forecasts = np.where(growing, provisional, [sums, forecasts])
        exposures = np.exp(np.where(means > 0, cells["log_exposure"], -np.inf), dtype=float)
        # If the user gave no exposures, a bin's exposure is its length, which all streams share.
        full_exposures = (
            self._add(exposures) if self._exposed else exposures.max(axis=1, keepdims=True)
        )
        shares = np.round(forecasts / np.maximum(self._add(means), 1e-300), 6)
        observed = shares > 0
        return Sums(
            np.where(observed, sums, np.nan),
            np.where(observed, shares * full_exposures, np.nan),
            growing,
        )
