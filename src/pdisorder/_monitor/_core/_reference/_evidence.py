"""The three tests that compare the counts with the forecasts. Each has a side for rises and falls.

The odds find a change that builds up. A side's odds are summed over its sizes, and compared with a
threshold. Each count is first clipped to a score, so that no single outlier can take them there.

The score finds a single bin that is far from its forecast, which the clipped odds would miss.

A record finds a surge that the filter follows too closely for the other two, as it does where the
counts are strongly correlated. It is judged against the slow level, a long moving average of the
filter's. The count must be beyond the history's records or an outage, differ from the slow forecast
by the factor `escalation`, and have a large score under a variance that allows for the usual
wander of the filter about the slow level.

The odds and the score say that there is a move, but not since when. Its onset is the one that gives
the sum of the counts since then the largest score.
"""

import math
from typing import NamedTuple

from ...._base._types import Array, Record
from .._arrays import (
    AR,
    COUNT,
    EXPECTED,
    EXPOSURE,
    FALL,
    FORECAST,
    LEVEL,
    RISE,
    Parts,
)
from ._densities import clipped, score
from ._filter import Filter
from ._odds import Odds

LOOKBACK = 2048  # bins in which an onset is sought
_SPARE_BINS, _SPARE_EVENTS = 30, 10  # beyond twice the best onset so far, where the search ends
SIGNS = {RISE: 1, FALL: -1}


class Move(NamedTuple):
    """The latest `length` bins, with sums over those that were observed."""

    sign: int
    length: int
    observed: float
    forecast: float  # by the filter
    expected: float  # by the old normal, within an episode


class Evidence:
    """A filter, with the statistics of its forecasts. `score` is that of the latest bin."""

    def __init__(self, f: Filter, parts: Parts, settings: Record) -> None:
        self.filter, self._episode, self._settings = f, parts.episode, settings
        self.odds, self.score = Odds(settings["sizes"], parts.odds, parts.absorbed), 0.0

    @property
    def wander(self) -> float:
        """How far the filter is above the slow level, on the log scale."""
        return float(self.filter.states[LEVEL] + self.filter.states[AR] - self._episode["slow"])

    def weigh(self, count: float, hazard: float) -> None:
        """Score the count that the filter has forecast, and add it to the odds."""
        f, self.score = self.filter, 0.0
        if not math.isnan(count):
            self.score = score(count, f.mean, f.excess)
            count = clipped(count, f.mean, f.excess, *self._settings["clips"])
        self.odds.accumulate(f, count, hazard)

    def learn_from(self, count: float) -> None:
        """The filter ignores a gross outlier altogether."""
        if not math.isnan(count) and abs(self.score) < self._settings["rejection"]:
            self.odds.absorb(self.filter)
            self.filter.observe(count)

    def advance(self, count: float) -> None:
        """Move on to the bin with this count. The slow and the former level share the trend."""
        level = self.filter.states[LEVEL]
        self.filter.advance(observed=not math.isnan(count))
        for name in ("slow", "former"):
            self._episode[name] += self.filter.states[LEVEL] - level

    def move_slowly(self) -> None:
        self._episode["slow"] += self.wander * self._settings["slow_rate"]

    def nearness(self) -> float:
        """How near the odds or the score of a watched side are to an alarm, from 0 to 1."""
        shares = [0.0]
        for side in filter(self.odds.watched, SIGNS):
            odds, threshold = self.odds.total(side), self._settings["odds"][side]
            shares.append(math.log1p(odds) / math.log1p(threshold) if odds < threshold else 1)
            shares.append(max(SIGNS[side] * self.score / self._settings["scores"][side], 0) ** 2)
        return min(max(shares), 1)

    def find_move(self, bins: Array) -> Move | None:
        """The tests of the odds and the score, with the side of the last of the bins first."""
        for side in (RISE, FALL) if self.score > 0 else (FALL, RISE):
            built_up = self.odds.total(side) >= self._settings["odds"][side]
            sudden = SIGNS[side] * self.score >= self._settings["scores"][side]
            if (built_up or sudden) and (move := self._locate(bins, SIGNS[side])):
                return move
        return None

    def find_record(self, row: Array) -> int:
        """The sign of a record in this bin, or 0."""
        f, settings, count = self.filter, self._settings, row[COUNT]
        factor = math.exp(-self.wander)
        slow = f.mean * factor
        high, low = (record * math.exp(row[EXPOSURE]) for record in settings["records"])
        if count >= high:
            sign, far = 1, count > slow * settings["escalation"]
        elif count <= max(low, settings["outage"] * slow):
            sign, far = -1, count < slow / settings["escalation"]
        else:
            return 0
        excess = f.noise.linear + (f.excess - f.noise.linear) * factor + settings["wander"] * slow
        return sign if far and sign * score(count, slow, excess) >= settings["record_score"] else 0

    def _locate(self, bins: Array, sign: int) -> Move | None:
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
            if (residual := sign * score(observed, forecast, self.filter.excess)) > highest:
                best, highest = Move(sign, length, observed, forecast, expected), residual
            elif (
                best
                and length > 2 * best.length + _SPARE_BINS
                and forecast > 2 * best.forecast + _SPARE_EVENTS
            ):
                break  # or an old spike that did not ring could pass for the onset
        return best
