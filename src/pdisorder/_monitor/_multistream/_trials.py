"""Runs the pooled tests over the latest bins again, with the scores of a planted change."""

import numpy as np

from ..._base._types import Array
from .._power import Indices
from . import _factor, _pooling
from ._factor import EVIDENCE, STATE_ROWS
from ._panel import BUSY, Members, Panel
from ._pool import Pool


class PoolTrials:
    """The pool's state at each of some `places`, which lie among the bins from `first` on."""

    def __init__(self, pool: Pool, panel: Panel, first: int, places: Indices) -> None:
        self._cells, self._rows = panel.cells(first, panel.stop), places - first
        self._model, self._thresholds = pool.tests
        self._direction = pool.budget.direction
        state, at = np.zeros((STATE_ROWS, panel.width + 1)), 0
        self._states = np.empty((len(places), *state.shape))
        for i in np.argsort(self._rows).tolist():
            while at < self._rows[i]:
                cells = self._cells[at : self._rows[i]]
                taken, events = self._advance(state, cells["score"], cells, self._thresholds)
                at += taken
                if events:
                    state[EVIDENCE : EVIDENCE + 2] = 0
            self._states[i] = state

    def delay(self, trial: int, streams: Members, scores: Array, sign: int) -> int:
        """Return the bins until a test rings, or 0. `scores` has a column for each of `streams`."""
        cells = self._cells[self._rows[trial] :][: len(scores)]
        changed = cells["score"].copy()
        changed[:, streams] = scores
        thresholds = self._thresholds.copy()
        for side, direction in enumerate(("rise", "fall")):
            if sign == 2 * side - 1 or self._direction not in ("both", direction):
                thresholds[side] = np.inf
        taken, events = self._advance(self._states[trial].copy(), changed, cells, thresholds)
        return taken if events else 0

    def _advance(
        self, state: Array, scores: Array, cells: Array, thresholds: Array
    ) -> tuple[int, int]:
        outputs = np.empty(scores.shape, np.float32), np.empty((len(scores), 2), np.float32)
        arrays = self._model, thresholds, state, scores, cells["flags"] & BUSY
        return _pooling.advance(_factor.settings(), *arrays, *outputs)
