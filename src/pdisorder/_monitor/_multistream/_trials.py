"""Runs the pooled tests over the latest bins again, with the scores of a planted change."""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array, Indices
from . import _factor, _pooling
from ._factor import ALL, EVIDENCE, STATE_ROWS
from ._incidents import is_spared
from ._panel import BUSY, COMMON, Cells, Members, Panel
from ._pool import Pool

Scores: TypeAlias = NDArray[np.float32]


class PoolTrials:
    """The pool's state at each of some `places`, which lie among the bins from `first` on."""

    def __init__(self, pool: Pool, panel: Panel, first: int, places: Indices) -> None:
        self._cells, self._rows = panel.cells(first, panel.stop), places - first
        self._model, self._thresholds = pool.tests
        self._unwatched = {"rise": -1, "fall": 1}.get(pool.budget.direction)
        state, at = np.zeros((STATE_ROWS, panel.width + 1)), 0
        self._states = np.empty((len(places), *state.shape))
        for i in np.argsort(self._rows).tolist():
            while at < self._rows[i]:
                cells = self._cells[at : self._rows[i]]
                unused = np.empty((len(cells), 2), np.float32)
                taken, events = self._advance(
                    state, cells["score"], cells, self._thresholds, unused
                )
                at += taken
                if events:
                    state[EVIDENCE : EVIDENCE + 2] = 0
            self._states[i] = state

    def delay(self, trial: int, streams: Members, scores: Scores, sign: int) -> int:
        """Return the bins until a test rings, or 0. `scores` has a column for each of `streams`.

        A fall in some streams is a rise in the rest, given what all share. So both sides are
        tested, and as in `_incidents` the plain scores decide which of the two is told.
        """
        cells, state = self._cells[self._rows[trial] :][: len(scores)], self._states[trial].copy()
        changed, shared = cells["score"].copy(), np.empty((len(cells), 2), np.float32)
        changed[:, streams] = scores
        is_changed = np.zeros(changed.shape[1], bool)
        is_changed[streams] = True
        thresholds, at, opposite = self._thresholds.copy(), 0, 0.0
        while at < len(cells):
            taken, events = self._advance(state, changed[at:], cells[at:], thresholds, shared[at:])
            at, rung = at + taken, []
            for side, way in enumerate((1, -1)):
                if tests := events >> 3 * side & 7:
                    moved = changed[:at, is_changed == (way == sign) if sign else slice(None)]
                    support = way * np.nansum(moved) / math.sqrt(at) / max(moved.shape[1], 1)
                    rung.append((math.inf if tests & 1 << ALL else support, way, moved.shape[1]))
                    thresholds[side] = np.inf
            for support, way, count in sorted(rung, reverse=True):
                is_told = not is_spared(support, way * shared[:at, COMMON], count, opposite)
                if way != -sign and way != self._unwatched:
                    return at if is_told else 0
                opposite = count / len(is_changed) if is_told else 0
        return 0

    def _advance(
        self, state: Array, scores: Scores, cells: Cells, thresholds: Array, shared: Scores
    ) -> tuple[int, int]:
        arrays = self._model, thresholds, state, scores, cells["flags"] & BUSY
        residuals = np.empty(scores.shape, np.float32)
        return _pooling.advance(_factor.settings(), *arrays, residuals, shared)
