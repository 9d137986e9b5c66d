"""What a fit leaves out of a history, given the episodes that are marked in it."""

import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array
from .. import _constants as c
from .._core._arrays import (
    ANOMALOUS,
    COUNT,
    EXPECTED,
    GIVEN,
    JUMP,
)
from ._fit import Timeline

MARKS = slice(JUMP, ANOMALOUS + 1)


def without_shifts(bins: Array) -> Array:
    """The episodes that became the new normal are left out. They are no noise."""
    if not bins[:, JUMP].any():
        return bins.copy()
    bins, runs = bins.copy(), _episodes(bins)
    bins[np.isin(runs, runs[bins[:, JUMP] != 0]) & (runs > 0), COUNT] = np.nan
    return bins


def without_outages(bins: Array, patience: float) -> Array:
    """The episodes that outlasted the patience are left out, lest a fit take them for normal."""
    bins, runs = bins.copy(), _episodes(bins)
    bins[(np.bincount(runs)[runs] > patience) & (runs > 0), COUNT] = np.nan
    return bins


def as_last_fitted(bins: Array, fitted: Array, newer: int) -> Array:
    """The ordinary counts that the last fit left out, as of an old season, are left out again.

    Otherwise each fit would have to find the new season anew, and might fail. The last fit had the
    bins `fitted`, and all but the `newer` ones of these.
    """
    bins, shared = bins.copy(), max(min(len(bins) - newer, len(fitted)), 0)
    now, then = bins[len(bins) - newer - shared :][:shared], fitted[len(fitted) - shared :]
    was_left_out = np.isnan(then[:, COUNT]) & (then[:, GIVEN] == now[:, GIVEN])
    now[was_left_out & (now[:, ANOMALOUS] == 0), COUNT] = np.nan
    return bins


def _episodes(bins: Array) -> NDArray[np.intp]:
    """For each bin the number of its episode, from 1, or else 0."""
    begins = (within := bins[:, ANOMALOUS] > 0).copy()
    begins[1:] &= ~within[:-1]
    return np.asarray(begins.cumsum() * within)


def without_old_seasons(bins: Array, timeline: Timeline) -> Array | None:
    """Where a part of a season has been odd in each of the latest cycles, that is the season now.

    Returns the bins without the earlier counts of such parts, or None if there are none.
    """
    whole = [round(p) for p in timeline.periods if abs(p - round(p)) < 1e-6]
    if not whole or not bins[-max(whole) :, ANOMALOUS].any():
        return None
    period = max(whole)  # a week of holidays is no new shape of the day
    bins, seen, changed = bins.copy(), np.isfinite(bins[:, COUNT]), False
    sides = np.where(seen, np.sign(bins[:, COUNT] - bins[:, EXPECTED]) * bins[:, ANOMALOUS], 0)
    runs = np.append(0, np.diff(sides[seen]) != 0).cumsum()
    sides[seen] *= np.bincount(runs)[runs] < period  # a whole cycle is a change of the level
    slots = np.rint(timeline.places).astype(np.int64) % period
    for slot in slots[-period:][sides[-period:] != 0]:
        in_slot = np.flatnonzero(seen & (slots == slot))
        differing = np.flatnonzero(sides[in_slot] != sides[in_slot[-1]])
        if len(differing) and len(in_slot) - differing[-1] > c.RECURRENCES:
            bins[in_slot[: differing[-1] + 1], COUNT] = np.nan
            bins[in_slot, ANOMALOUS], changed = 0, True
    return bins if changed else None
