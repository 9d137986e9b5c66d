"""Runs the tests over a fit's history with no alarms, to see how they behave on this stream."""

import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array, Record
from .._core._arrays import (
    ANOMALOUS,
    COUNT,
    FORECASTS,
    ODDS,
    PHASE,
    SCORES,
    new_state,
    parts_of,
)
from .._core._settings import Thresholds, sizes_for
from .._statespace._marks import without_shifts
from .._statespace._result import FitResult
from ._peaks import event_height


class History:
    """A copy of a fit's bins. Their episodes are tested, but teach the filter nothing."""

    def __init__(self, result: FitResult) -> None:
        self.fit, self.periods, self.bins = result.fit, result.candidates, result.fit.bins.copy()
        self.places = result.calendar.places(result.end - len(self.bins), len(self.bins))
        self.marked = np.append(0, self.bins[:, ANOMALOUS].cumsum())  # before each bin
        self._regressors = self.fit.regressors(self.bins, self.places)

    def replay(
        self, sizes: Record, thresholds: Thresholds, needs: int, state: Array | None = None
    ) -> Array:
        self.bins[:, PHASE] = phases_at(self.places, len(thresholds.phases))
        state = new_state(self.fit.first) if state is None else state
        return self.fit.kernel(sizes, thresholds).replay(state, self.bins, self._regressors, needs)

    def state_after(self, thresholds: Thresholds) -> Array:
        """The kernel's state at the end, from which no change can be dated back."""
        self.replay(sizes_for("both", None), thresholds, ODDS, state := new_state(self.fit.first))
        parts_of(state, len(self.fit.drift)).episode["since_move"] = 0
        return state

    def leave_out_shifts(self) -> None:
        self.bins = without_shifts(self.bins)

    def leave_out_events(self, scores: Array) -> Array:
        """A few glaring bins are no part of the noise. Returns the scores without them."""
        high, low = event_height(scores, self.marked)
        if (events := (scores > high) | (scores < -low)).any():
            self.bins[events, COUNT] = np.nan
        return np.where(np.isnan(self.bins[:, COUNT]), 0, scores)


def phases_at(places: Array, cycle: int) -> NDArray[np.int64]:
    return np.asarray(np.rint(places).astype(np.int64) % cycle)


def window_scores(replayed: Array) -> Array:
    """The scores of a replay's windows, or NaN where a window was not judged."""
    return np.where(replayed[:, FORECASTS] > 0, replayed[:, SCORES], np.nan)
