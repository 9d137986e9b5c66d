"""The tests that compare the counts with the forecasts. Each has a side for rises and for falls.

The odds find a change that builds up. A side's odds are summed over its sizes, and compared with a
threshold. Each count is first clipped to a score, so that no single outlier can take them there.

The windows find a single bin that is far from its forecast, which the clipped odds would miss, and
a change that the filter follows too closely for the odds, as it does where the counts are strongly
correlated. No window reaches back beyond the latest move.

Each bin has a phase in a cycle, with a factor on its forecast and a scale that divides each
window's score. At a phase whose timing is loose, as when a daily job runs a little early or late,
only the windows judge the bin. The odds take it for missing, and the filter does not learn from it.

The odds and the windows say that there is a move, but not since when. Its onset is the one that
gives the sum of the counts since then the largest score.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from ...._base._types import Array, Record
from .._arrays import (
    COUNT,
    EXCESS,
    EXPECTED,
    FALL,
    FORECAST,
    FORECAST_EXCESS,
    FROM_THE_FILTER,
    LEVEL,
    LOOSE,
    PHASE,
    PHASE_FACTOR,
    RISE,
    SCALES,
    Noise,
    Parts,
)
from ._densities import clipped, score
from ._filter import Filter
from ._normal import Normal
from ._odds import Odds
from ._windows import Windows

LOOKBACK = 2048  # bins in which an onset is sought
_SPARE_BINS, _SPARE_EVENTS = 30, 10  # beyond twice the best onset so far, where the search ends
SIGNS = {RISE: 1, FALL: -1}


class Move(NamedTuple):
    """The latest `length` bins, with sums over those that were observed."""

    sign: int
    length: int
    observed: float
    forecast: float  # by the filter
    expected: float  # by the normal


class Evidence:
    """A filter and its normal, with the statistics of their forecasts.

    Of the latest bin, `count` is the count or else NaN at a loose phase, and `score` is its score
    against the filter. `sums` and `scores` are those of the windows that end there.
    """

    def __init__(self, noise: Noise, drift: Array, settings: Record, parts: Parts) -> None:
        self.filter = Filter(noise, drift, parts.moments)
        self.normal = Normal(noise, drift, parts.normal, settings)
        self.odds = Odds(settings["sizes"], parts.odds, parts.absorbed)
        self.windows = Windows(parts.past, settings)
        self._episode, self._settings = parts.episode, settings

    def advance(self, row: Array, harmonics: Array) -> None:
        """Move on to this bin, forecast it, and write what the normal expects of it."""
        e, f, normal, phases = self._episode, self.filter, self.normal, self._settings["phases"]
        self._row = row
        self._phase = phases[int(row[PHASE]) if 0 < row[PHASE] < len(phases) else 0]
        self.loose = bool(self._phase[LOOSE])
        self.count = math.nan if self.loose else float(row[COUNT])
        e["since_move"] += 1
        self.windows.make_room()

        level = f.states[LEVEL]
        f.advance(observed=not math.isnan(row[COUNT]))
        f.forecast(row, harmonics)
        if e["sign"]:
            e["lapse"] += 1
            normal.hold(e["lapse"])
            normal.forecast(row, harmonics)
            normal.expect(row, self._phase, normal, spread=0)
        else:
            trend = f.states[LEVEL] - level
            e["former"] += trend
            normal.keep_up(f, trend)
            normal.expect(row, self._phase, f, self._settings["spreads"][FROM_THE_FILTER])

    @property
    def scale(self) -> float:
        """The factor on the spread of a count about the normal, at this phase."""
        return float(self._phase[SCALES][FROM_THE_FILTER])

    def weigh(self, hazard: float) -> None:
        """Score the bin that the filter has forecast, and add it to the odds and the windows."""
        e, f, row, count = self._episode, self.filter, self._row, self.count
        row[FORECAST], self.score = f.mean * self._phase[PHASE_FACTOR], 0.0
        row[FORECAST_EXCESS] = row[EXCESS] if self.loose else f.excess
        if not math.isnan(count):
            self.score = score(count, f.mean, f.excess)
            count = clipped(count, f.mean, f.excess, *self._settings["clips"])
        self.odds.accumulate(f, count, hazard)
        self.windows.remember(row, f, self.normal, loose=self.loose)
        usable = 0 if math.isnan(row[COUNT]) else e["since_move"]
        self.sums = self.windows.sums(f, usable, in_episode=bool(e["sign"]))
        self.scores = self.windows.scores(self.sums, f.noise.linear) / self._phase[SCALES]

    def learn(self) -> None:
        """The filter learns from the bin, but ignores a gross outlier altogether."""
        if not math.isnan(self.count) and abs(self.score) < self._settings["rejection"]:
            self.odds.absorb(self.filter)
            self.filter.observe(self.count)

    def nearness(self) -> float:
        """How near the odds or a window of a watched side are to an alarm, from 0 to 1."""
        shares = [0.0]
        for side in filter(self.odds.watched, SIGNS):
            # The kernel's logarithm takes infinity for the largest finite number.
            threshold = min(self._settings["odds"][side], sys.float_info.max)
            shares.append(math.log1p(self.odds.total(side)) / math.log1p(threshold))
            shares.append(max(self._shares(side).max(), 0) ** 2)
        return min(max(shares), 1)

    def find_move(self, bins: Array) -> Move | None:
        """The tests of the odds and the windows, with the side of the last of the bins first."""
        for side in (RISE, FALL) if self.scores[0] > 0 else (FALL, RISE):
            shares = self._shares(side)
            passed = shares.max() >= 1
            if passed or self.odds.total(side) >= self._settings["odds"][side]:
                # The filter may have followed what only a wide window or the normal shows.
                by_normal = passed and shares.argmax() > 1 and not self._episode["sign"]
                if move := self._locate(bins, SIGNS[side], by_normal=bool(by_normal)):
                    return move
        return None

    def _shares(self, side: int) -> Array:
        """Each window's score as a share of its limit on this side."""
        return np.asarray(SIGNS[side] * self.scores / self._settings["limits"][side])

    def _locate(self, bins: Array, sign: int, *, by_normal: bool) -> Move | None:
        """The onset is after the previous move. There is none if no sum has this sign."""
        latest = bins[::-1][: int(min(self._episode["since_move"], LOOKBACK))]
        best, highest = None, 0.0
        observed = forecast = expected = 0.0
        for length, row in enumerate(latest, 1):
            if math.isnan(row[COUNT]):
                continue
            observed += row[COUNT]
            forecast += row[FORECAST]
            expected += row[EXPECTED]
            mean = expected if by_normal else forecast
            if (residual := sign * score(observed, mean, self.filter.excess)) > highest:
                best, highest = Move(sign, length, observed, forecast, expected), residual
            elif (
                best
                and length > 2 * best.length + _SPARE_BINS
                and forecast > 2 * best.forecast + _SPARE_EVENTS
            ):
                break  # or an old spike that did not ring could pass for the onset
        return best
