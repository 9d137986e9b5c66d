"""A rule's threshold as the rest of the package uses it."""

from typing import Any

import numpy as np

from .._base import _simd
from .._base._types import Array
from .._posterior import _crossings
from .._posterior._filter import Filter, Tracker
from .._process import Process


class Curve:
    """A threshold on the odds: linear between the knots, and constant after the last."""

    def __init__(self, process: Process, times: Array, odds: Array) -> None:
        self.process, self.times, self.odds = process, times, odds
        self._filter: Filter | None = None

    def at(self, times: Any) -> Any:
        return np.interp(times, self.times, self.odds)

    def filter(self, until: float) -> Filter:
        """A filter that rings at this threshold, and reaches `until`."""
        known, process = self._filter, self.process
        if known is None or known.reach <= min(until, 1e300):
            panels = process.panels(until)
            boundary = _crossings.prepare(panels, process.drift, self.times, self.odds)
            rates = process.rate_before, process.rate_after
            known = self._filter = Filter(panels, *rates, _simd.width(), boundary)
        return known

    def tracker(self, until: float) -> Tracker:
        """A stream at its start."""
        return Tracker.fresh(self.filter(until), self.process.law.initial_odds)


def curve_of(rule: Any) -> Curve:
    """The inner interface of a `Rule`."""
    curve: Curve = rule._curve  # noqa: SLF001
    return curve
