"""Bounds on a simplex of directions, from the rows of its vertices.

The rows' points are merged by the slopes between them. That cuts the beliefs into slabs, each a
simplex whose corners are such points, and follows any kink of V that runs across the directions.
On a slab, V lies above the interpolant of the corners, and below a mixture of the rows' lines.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._base._types import Array
from ._row import Row


class Cell:
    """Slab m lies between the faces m and m + 1, which differ in one vertex's point.

    The last slab has no end. Any order and any mixture give true bounds; these give close ones.
    """

    def __init__(self, rows: Sequence[Row]) -> None:
        rises = np.concatenate([row.points[1:] - row.points[:-1] for row in rows])
        slopes = rises[:, 1] / np.maximum(rises[:, 0], 1e-200)
        order = np.argsort(-slopes, kind="stable")
        owners = np.repeat(np.arange(len(rows)), [len(row.points) - 1 for row in rows])[order]
        passed = np.zeros((len(rows), len(order) + 1), int)
        passed[:, 1:] = (owners == np.arange(len(rows))[:, None]).cumsum(axis=1)
        faces = np.array([row.points[at] for row, at in zip(rows, passed, strict=True)])
        self._odds, self._lows = faces.T  # by face and vertex

        # Gaps count over the mass, so lines are matched by their tilt in π, and not in the odds.
        tilts = np.append(slopes[order], 0)[:, None] * (1 + self._odds) - self._lows
        tilts[-1] = 0
        lines = np.array([_line_with(row.lines, x) for row, x in zip(rows, tilts.T, strict=True)])
        self._slopes = lines[..., 0].mean(axis=0)
        # By the row whose line it is, the slab, and the vertex at which it is taken.
        self._each_base = lines[..., 2:] @ np.array([row.direction for row in rows]).T
        self._bases = self._each_base.mean(axis=0)

    def width(self) -> tuple[float, int, int]:
        """The largest gap in V, and the two vertices between which it should be split."""
        slabs = np.arange(len(self._slopes))
        ends = np.array([slabs, np.minimum(slabs + 1, slabs[-1])])
        odds = self._odds[ends]
        gaps = (self._bases + self._slopes[:, None] * odds - self._lows[ends]) / (1 + odds)
        _, slab, _ = np.unravel_index(gaps.argmax(), gaps.shape)
        excess = self._each_base[:, slab] - self._each_base[:, slab].diagonal()
        excess = excess + excess.T - np.diag(np.full(len(excess), np.inf))
        first, second = np.unravel_index(excess.argmax(), excess.shape)
        return float(gaps.max()), int(first), int(second)

    def bounds(self, weights: Array, odds: Array) -> tuple[Array, Array]:
        """Bounds on W at the directions that mix the vertices by each row of `weights`."""

        def mixed(table: Array, faces: NDArray[np.intp]) -> Array:
            return np.asarray(np.einsum("ij,ij->i", table[faces], weights))

        last, slab = len(self._odds) - 1, np.zeros(len(odds), int)
        for bit in reversed(range(last.bit_length())):
            further = np.minimum(slab + 2**bit, last)
            slab = np.where(mixed(self._odds, further) <= odds, further, slab)
        after = np.minimum(slab + 1, last)
        start, end = mixed(self._odds, slab), mixed(self._odds, after)
        share = np.divide(odds - start, end - start, out=np.zeros(len(odds)), where=end > start)
        low = (1 - share) * mixed(self._lows, slab) + share * mixed(self._lows, after)
        return low, mixed(self._bases, slab) + self._slopes[slab] * odds


def _line_with(lines: Array, tilts: Array) -> Array:
    """For each tilt, the mixture of two neighbouring lines that comes nearest to it."""
    place = np.interp(-tilts, lines[:, 1] - lines[:, 0], np.arange(len(lines)))
    left = place.astype(int)
    right, share = np.minimum(left + 1, len(lines) - 1), (place - left)[:, None]
    return np.asarray((1 - share) * lines[left] + share * lines[right])
