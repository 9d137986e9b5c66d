"""A history's events by slot and row, beside those that an ordinary day would have had."""

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array
from .. import _constants as c
from ._days import Days, Flags, weekday
from ._regression import median, robust_spread

PSEUDO = 2.0  # events added to both sides of a ratio, so that zeros have a logarithm


def _log_ratios(counts: Array, means: Array) -> Array:
    return np.asarray(np.log((counts + PSEUDO) / (means + PSEUDO)))


class Tallies:
    """`logs` are the log-ratios, with NaN where no bin was seen. `ordinary` marks rows."""

    def __init__(self, days: Days, first: int, counts: Array, means: Array, special: Flags) -> None:
        rows, places = days.locate(first, len(counts))
        self.days, self.rows = days, np.arange(rows.min(), rows.max() + 1)
        seen, shape = np.isfinite(counts), (days.slots, len(self.rows))
        cells = places.astype(np.int64) * len(self.rows) + rows - rows.min()
        self.counts, self.means, self._bins = (
            np.bincount(cells[seen], x[seen], shape[0] * shape[1]).reshape(shape).astype(float)
            for x in (counts, means, np.ones(len(counts)))
        )
        self.ordinary = np.bincount(rows - rows.min(), seen & ~special) > 0
        self._follow_the_level()
        self.logs = np.where(self._bins > 0, _log_ratios(self.counts, self.means), np.nan)

    @cached_property
    def scatter(self) -> Array:
        """By slot and weekday, the variance of an ordinary day's log-ratio beyond Poisson's.

        Weekdays share one unless a row is a single bin, and some clearly vary more than the rest.
        """
        poisson = self.means / (self.means + PSEUDO) ** 2
        pairs = [
            (logs[rows], noise[rows])
            for logs, noise in zip(self.logs, poisson, strict=True)
            for rows in [self.ordinary & np.isfinite(logs)]
        ]
        shared = [max(robust_spread(x) ** 2 - y.sum() / max(len(y), 1), 0) for x, y in pairs]
        variances = np.repeat(np.array(shared)[:, None], 7, axis=1)
        week = weekday(self.rows[self.ordinary])
        if not self.days.one_bin_a_day or (cycles := np.bincount(week, minlength=7).min()) < 2:
            return variances
        (logs, noise), days = pairs[0], [week == day for day in range(7)]
        totals = np.array([_variance(logs[day]) for day in days])
        extras = np.maximum(totals - [noise[day].mean() for day in days], 0)
        usual = median(extras)
        # The log of a ratio of two such variances has a standard error of about 2 / √cycles.
        clear = totals > (totals - extras + usual) * np.exp(2 * c.WEEKDAY_SCORE / np.sqrt(cycles))
        return np.where(clear, extras, usual)[None] if clear.any() else variances

    def scores(self) -> Array:
        """The log-ratios over their spreads. With several slots, a last row has the whole day."""
        typical = self.means.mean()
        poisson = np.maximum(self.means, typical) / (np.maximum(self.means, typical) + PSEUDO) ** 2
        poisson = np.maximum(poisson, self.means / (self.means + PSEUDO) ** 2)
        scores = self.logs / np.sqrt(self.scatter[:, weekday(self.rows)] + poisson)
        if self.days.slots > 1:
            whole = np.nansum(scores, axis=0) / np.sqrt(self.days.slots)
            scores = np.vstack([scores, whole / max(robust_spread(whole[self.ordinary]), 1)])
        return np.where(np.isnan(scores), 0, scores) * self.ordinary

    def unlike_rest(self) -> Array:
        """By slot and weekday, the log of a day of rest's mean over this day's.

        The day of rest is the one of the week that differs most from the others.
        """
        if not self.days.daily:
            return np.zeros((1, 7))
        weekdays, tiny = weekday(self.rows)[:, None] == np.arange(7), 1e-3
        usual = (self.means.sum(axis=1) + PSEUDO) / (self._bins.sum(axis=1) + tiny)
        means = (self.means @ weekdays + tiny * usual[:, None]) / (self._bins @ weekdays + tiny)
        logs = np.log(means)
        gaps = abs(logs - np.median(logs, axis=1, keepdims=True)).sum(axis=0)
        return np.asarray(logs[:, [gaps.argmax()]] - logs)

    def _follow_the_level(self) -> None:
        """The regression's level is stiff, so it is corrected by the ordinary rows nearby."""
        logs = _log_ratios(self.counts.sum(axis=0), self.means.sum(axis=0))[self.ordinary]
        nearby = np.sort(logs[_windows(len(logs))], axis=1)[:, c.NEARBY_ROWS]
        self.means *= np.exp(np.interp(self.rows, self.rows[self.ordinary], nearby))


@lru_cache(maxsize=32)
def _windows(size: int) -> NDArray[np.intp]:
    """The places around each of so many, mirrored at the ends."""
    places = np.pad(np.arange(size), c.NEARBY_ROWS, "reflect")
    return np.lib.stride_tricks.sliding_window_view(places, 2 * c.NEARBY_ROWS + 1)


def _variance(values: Array) -> float:
    """Winsorised, which is robust and far more efficient than a median."""
    limit = c.OUTLIER * robust_spread(values)
    return float(np.mean(np.clip(values, -limit, limit) ** 2))
