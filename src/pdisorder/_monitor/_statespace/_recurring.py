"""Days that recur each month or year, and have an effect that nobody has told the monitor of."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..._base._calendar import Calendar
from ..._base._types import Array
from .. import _constants as c
from ._days import Days, Recurring
from ._tallies import Tallies

_WORTH_A_TRY = 0.8  # of the score that is needed, which the clipped mean must have
_STEADY, _OF_THE_EFFECT = 0.75, 0.25  # this share of the occasions must show that share
_MEDIAN_ERROR = 1.25  # the standard error of a median over that of a mean
# The days that may recur, and for each time that one does: which, its row's place, and a weight.
Occasions = tuple[list[Recurring], NDArray[np.int64], NDArray[np.int64], Array]


def find_recurring(tallies: Tallies) -> tuple[Recurring, ...]:
    """By forward selection on medians, which outliers cannot move."""
    scores, days = tallies.scores(), tallies.days
    clipped = np.clip(scores, -c.RECURRING_SCORE, c.RECURRING_SCORE)
    # Months have one candidate, and its effect is a part of the spread that it is judged by.
    least = c.LONE_SCORE if days.calendar.months else c.RECURRING_SCORE
    span = int(tallies.rows[0]), int(tallies.rows[-1]) + 1
    names, codes, owners, weights = (
        _occasions(days, *span) if days.holidays else _plain_occasions(days.calendar, *span)
    )
    weights = weights * tallies.ordinary[owners]
    sums = np.array([np.bincount(codes, weights * slot[owners]) for slot in clipped])
    cutoffs = _WORTH_A_TRY * least * np.sqrt(np.bincount(codes, weights**2))
    candidates = {
        names[i]: np.bincount(owners, weights * (codes == i), len(tallies.rows)).astype(float)
        for i in np.flatnonzero(abs(sums).max(axis=0) > cutoffs)
    }
    chosen = []
    while fits := {
        key: fit for key, x in candidates.items() if (fit := _median_fit(scores, x, least)).any()
    }:
        best = min(fits, key=lambda key: abs(scores - fits[key]).sum())
        chosen.append(best)
        scores = scores - fits[best]
        candidates = {key: candidates[key] for key in fits if key != best}
    return tuple(chosen)


def _occasions(days: Days, first: int, stop: int) -> Occasions:
    names: list[Recurring] = []
    parts = []
    for pattern, (codes, owners, weights) in days.patterns(np.arange(first, stop)).items():
        distinct, codes = np.unique(codes, return_inverse=True)
        parts.append((codes + len(names), owners, weights))
        names += [Recurring(pattern, code) for code in distinct.tolist()]
    codes, owners, weights = map(np.concatenate, zip(*parts, strict=True))
    return names, codes, owners, weights


@lru_cache(maxsize=64)  # the streams of a file ask for the same rows
def _plain_occasions(calendar: Calendar, first: int, stop: int) -> Occasions:
    return _occasions(Days(calendar, {}), first, stop)


def _median_fit(scores: Array, values: Array, least: float) -> Array:
    """The part of the scores that is a multiple of the values, in the slots where that is clear."""
    rows = abs(values) > abs(values).max() / 4
    if rows.sum() < c.LEAST_OCCASIONS:
        return np.zeros(scores.shape)
    slopes = np.sort(scores[:, rows] / values[rows], axis=1)
    median = slopes[:, (len(slopes[0]) - 1) // 2 : len(slopes[0]) // 2 + 1].mean(axis=1)
    least *= _MEDIAN_ERROR
    if len(scores) > 1:  # among so many slots, a few occasions may agree by chance
        least *= 1 + c.LEAST_OCCASIONS / rows.sum()
    clear = abs(median) * np.sqrt((values[rows] ** 2).sum()) > least
    shown = slopes * median[:, None] > _OF_THE_EFFECT * median[:, None] ** 2
    return np.asarray(np.outer(median * (clear & (shown.mean(axis=1) >= _STEADY)), values))
