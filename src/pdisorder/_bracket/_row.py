"""The bounds of one direction, as functions of the odds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._base._types import Array
from ._passes import concave_hull


@dataclass(frozen=True)
class Row:
    """W = V / (1 - π) - 1 lies above the broken line through `points`, and under each of `lines`.

    Attributes
    ----------
    direction : shape (n,)
    points : shape (k, 2)
        Odds that rise from 0, and the bound there. Beyond the last, the bound stays as it is.
    lines : shape (m, 2) or (m, 2 + n)
        Slopes that fall to 0, and intercepts. The intercepts of the same rules from each phase
        may follow. The last line is that of stopping.
    """

    direction: Array
    points: Array
    lines: Array

    @classmethod
    def of(cls, direction: Array, nodes: Array, allowance: float) -> "Row":
        """From a pass's nodes, less the points and lines that others make needless."""
        points, lines = (
            nodes[:, :2] - [0, allowance],
            np.zeros((len(nodes) + 1, nodes.shape[1] - 2)),
        )
        lines[:-1, 0], lines[:-1, 1:] = nodes[:, 2], nodes[:, 3:] + allowance
        lines = lines[np.argsort(-lines[:, 0], kind="stable")]
        lines = lines[concave_hull(-lines[:, :2])]
        # Those before the lowest at 0 are the lowest only at negative odds.
        first = len(lines) - 1 - lines[::-1, 1].argmin()
        return cls(direction, points[concave_hull(points)], lines[first:])

    def bounds(self, odds: Array) -> tuple[Array, Array]:
        return self._low(odds), self._high(np.searchsorted(self._turns, odds), odds)

    @cached_property
    def width(self) -> float:
        """The largest gap in V, which is where one of the bounds turns."""
        places, each = self.points[:, 0], np.arange(len(self._turns))
        odds = np.concatenate([places, self._turns, self._turns])
        lines = np.concatenate([np.searchsorted(self._turns, places), each, each + 1])
        return float(((self._high(lines, odds) - self._low(odds)) / (1 + odds)).max())

    @cached_property
    def _turns(self) -> Array:
        slopes, bases = np.diff(self.lines[:, :2], axis=0).T
        return np.maximum.accumulate(np.clip(bases / (1e-200 - slopes), 0, 1e200))

    def _low(self, odds: Array) -> Array:
        return np.interp(odds, *self.points.T)

    def _high(self, lines: NDArray[np.intp], odds: Array) -> Array:
        return np.asarray(self.lines[lines, 1] + self.lines[lines, 0] * odds)
