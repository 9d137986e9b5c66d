"""Counts that are given again, and may have changed since a monitor saw them."""

import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array
from .._core._arrays import ANOMALOUS, COVARIATES, EXPOSURE, FORECASTING, GIVEN, as_given
from .._statespace._marks import without_outages
from ._state import MonitorState

_LEAST_SHARE = 1 / 3  # of the recent bins that a fit needs, as for the history of a scan


def changed_rows(old: Array, new: Array) -> NDArray[np.bool_]:
    """Return which bins of `new` have a count, and differ from the same bins of `old`."""
    same = new[:, GIVEN] == old[:, GIVEN]
    same &= abs(new[:, EXPOSURE] - old[:, EXPOSURE]) < 1e-12
    same &= np.isclose(new[:, COVARIATES], old[:, COVARIATES], equal_nan=True).all(axis=1)
    return np.asarray(~same & np.isfinite(new[:, GIVEN]))


def revise(
    state: MonitorState, table: Array, first: int, watched_from: int
) -> tuple[MonitorState, Array, int]:
    """Return a monitor from before the first revised bin, the bins that it lacks, and that bin.

    `table` begins with the bin `first`, which is at most the monitor's next. Where it has no
    count, the old one stands. Bins before `watched_from` are history, and are never watched.
    """
    recent, low = state.learnable, state.index - len(state.learnable)
    table, first = table[max(low - first, 0) :], max(first, low)
    old, new = recent[first - low :][: len(table)], table[: state.index - first]
    rows = np.flatnonzero(changed_rows(old, new))
    if not len(rows):
        return state, table[state.index - first :], state.index

    merged = np.concatenate([recent[: first - low + len(new)], table[len(new) :]])
    merged[first - low + rows] = new[rows]
    change = first + int(rows[0])
    if change >= state.result.end >= low:
        earlier = MonitorState(state.result, state.budget, state.thresholds)
    else:
        start = min(max(change, watched_from) - low, len(merged))
        floor = watched_from - low if watched_from > low else int(_LEAST_SHARE * len(recent))
        while start > floor and merged[start - 1, ANOMALOUS]:
            start -= 1  # a fit cannot begin within an episode
        history = merged[: max(start, floor)]
        usable = without_outages(history, state.thresholds.patience)
        earlier = MonitorState(state.result.again(usable, low + len(history)), state.budget)
        fitted = earlier.recent[:, FORECASTING]
        history[len(history) - len(fitted) :, FORECASTING] = fitted
    earlier.keep(merged[: earlier.index - low] if earlier.index > low else earlier.recent)
    earlier.prior_start, earlier.turn = min(state.prior_start, earlier.index), state.turn
    if state.alarm and state.alarm.end is not None and state.alarm.end <= earlier.index:
        earlier.alarm, earlier.context = state.alarm, state.context
    if state.found and state.found.end is not None and state.found.end <= earlier.index:
        earlier.found = state.found
    return earlier, as_given(merged[earlier.index - low :]), change
