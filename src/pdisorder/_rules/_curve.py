"""A rule's threshold as the rest of the package uses it."""

from typing import Any

from .._base._types import Array
from .._posterior._filter import Filter, Tracker
from .._posterior._threshold import Threshold
from .._process import Process


class Curve:
    """A threshold on the odds: its knots, and the period of its season or 0."""

    def __init__(self, process: Process, times: Array, odds: Array, period: float) -> None:
        self.process, self.times, self.odds, self.period = process, times, odds, period
        self._threshold = Threshold(times, odds, period)
        self._filter: Filter | None = None

    def at(self, times: Any) -> Any:
        return self._threshold.at(times)

    def filter(self, until: float) -> Filter:
        """A filter that rings at this threshold, and reaches `until`."""
        known = self._filter
        if known is None or known.reach <= min(until, 1e300):
            known = self._filter = self.process.new_filter(until, self._threshold)
        return known

    def tracker(self, until: float) -> Tracker:
        """A stream at its start."""
        return Tracker.fresh(self.filter(until), self.process.law.initial_odds)


def curve_of(rule: Any) -> Curve:
    """The inner interface of a `Rule`."""
    curve: Curve = rule._curve  # noqa: SLF001
    return curve
