"""J₀ on a grid, cut into pieces that threads can share and Ctrl-C can come between.

The pieces depend on the grid alone, so results have the same bits for any number of threads.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base import _simd
from .._base._pieces import cached_rows
from .._base._types import Array, Indices, Record
from .._base._workers import Spread, in_turn
from .._kernels import Kernel
from .._model import Model
from .._prior._phase_type import phases_of
from ._grid import Grid
from ._quadrature import Quadrature
from ._reference import Reference

_PIECE = 1_000_000  # pairs of a node and a quadrature point: a few milliseconds


@dataclass(frozen=True, eq=False)
class Operator:
    """Tables hold V / (1 - π) - 1 at the grid's nodes, `extended` where that is 0.

    With weights on the phases, each row is that times its `Grid.plain_masses`.
    `_reference.py` states the scheme.
    """

    model: Model
    delay_cost: float
    grid: Grid
    quadrature: Quadrature
    backend: str = "compiled"

    def at_nodes(self, table: Array, nodes: Grid, spread: Spread = in_turn) -> Array:
        """J₀ of `table` at the nodes of any grid."""
        out, kernel, directions = np.empty(nodes.shape), self._kernel, nodes.directions
        if (nodes.vertex_weights != self.grid.vertex_weights).any():
            plain = (directions / nodes.vertex_weights / nodes.plain_masses).repeat(out.shape[1], 0)
            gains, _ = self.at_points(table, plain, (nodes.odds / nodes.plain_masses).ravel())
            return np.asarray(gains.reshape(out.shape) * nodes.plain_masses)
        spread(
            lambda rows: kernel.at_nodes(table, directions[rows], nodes.odds, out[rows]),
            self._pieces(*out.shape),
        )
        return out

    def at_points(self, table: Array, directions: Array, odds: Array) -> tuple[Array, Array]:
        """J₀ of `table` at plain (directions[i], odds[i]), and the wait that attains it."""
        out, kernel, weights = (
            np.empty((len(odds), 2)),
            self._sharp_kernel,
            self.grid.vertex_weights,
        )
        masses = 1 + np.einsum("ij,j->i", directions, weights - 1)
        directions, odds = directions * weights / masses[:, None], odds / masses
        for rows in self._pieces(len(odds), 1):
            kernel.at_points(table, directions[rows], odds[rows], out[rows])
        return out[:, 0] * masses, out[:, 1]

    def at_beliefs(self, table: Array, points: Array) -> tuple[Array, Array]:
        """`at_points`, for points of the simplex of shape (..., n + 1)."""
        flat = points.reshape(-1, points.shape[-1])
        unchanged = flat[:, :-1].sum(axis=1)
        sure = unchanged < 1e-300
        unchanged[sure] = 1e-300
        directions = np.where(sure[:, None], phases_of(self.model.prior).direction, flat[:, :-1])
        directions = np.ascontiguousarray(directions / directions.sum(axis=1, keepdims=True))
        gain, wait = self.at_points(table, directions, flat[:, -1] / unchanged)
        return gain.reshape(points.shape[:-1]), wait.reshape(points.shape[:-1])

    def extended(self, values: Array, spread: Spread = in_turn) -> Array:
        """Values of J₀ at this grid's nodes, as a table that can be interpolated."""
        table, kernel = np.empty(values.shape), self._kernel
        floors = -self.grid.plain_masses[: len(values)]

        def within(rows: slice) -> None:
            piece = np.maximum(values[rows], floors[rows], out=table[rows])
            kernel.extend(np.minimum(piece, 0, out=piece))

        spread(within, cached_rows(table))
        return table

    def distance(self, first: Array, second: Array) -> float:
        """The largest difference in V between two tables."""

        def within(rows: slice) -> float:
            gaps = abs(np.minimum(first[rows], 0) - np.minimum(second[rows], 0))
            return float((gaps / (self.grid.plain_masses[rows] + self.grid.odds)).max())

        return max(map(within, cached_rows(first)))

    def sweep(self, table: Array, spread: Spread = in_turn, head: int | None = None) -> Array:
        """A Gauss-Seidel pass against the flow, which reaches the fixed point sooner than J₀.

        With a `head`, only so many rows are swept and returned.
        """
        new, kernel = np.empty_like(table), self._kernel
        for wave in self._waves(len(table[:head])):
            spread(lambda span: kernel.sweep(table, new, *span), wave)
        return new[:head]

    def residual_under(
        self, goal: float, before: Array, after: Array, changes: Array, spread: Spread = in_turn
    ) -> float | None:
        """A bound on what J₀ would change in the rows that a `sweep` gave, if it is within `goal`.

        A row can move only by the `changes` of those that it read before they were swept. J₀ is
        applied where that bound fails, and where a node entered or left the stopping region.
        If only the first rows were swept, they are written into `before`.
        """
        head, kernel, grid = len(after), self._kernel, self.grid
        changes, bounds = np.pad(changes, (0, len(before) - head)), np.zeros(len(before))
        spans = [span for wave in self._waves(head) for span in wave]
        spread(lambda span: kernel.residuals(changes, bounds, *span), spans)
        bounds /= grid.plain_masses[:, 0]
        bounds[:head] += goal * ((after < 0) != (before[:head] < 0)).any(axis=1)
        doubtful = np.argsort(-bounds, kind="stable")[: np.count_nonzero(bounds >= goal)]
        table = after
        if head < len(before):
            table, before[:head] = before, after

        def measure(rows: Indices) -> None:
            values = np.empty((len(rows), table.shape[1]))
            kernel.at_nodes(table, grid.directions[rows], grid.odds, values)
            gaps = abs(values - np.minimum(table[rows], 0)) / grid.plain_masses[rows]
            bounds[rows] = gaps.max(axis=1)

        # The likeliest to fail come first, so that a failure costs little.
        for rows in np.split(doubtful, [len(doubtful) // 64 + 1, len(doubtful) // 8 + 1]):
            rows.sort()
            spread(measure, [rows[piece] for piece in self._pieces(len(rows), table.shape[1])])
            if bounds[rows].max(initial=0) > goal:
                return None
        return float(bounds.max())

    def pack(self, tables: Sequence[Array]) -> Record:
        """The operator and its tables for a pickle. Rows are stored by rank, as in saved files."""
        return {
            "model": self.model,
            "delay_cost": self.delay_cost,
            "grid": self.grid.record(),
            "waits": self.quadrature.edges,
            "onward": self.quadrature.onward,
            "backend": self.backend,
            "tables": [table[self.grid.rows] for table in tables],
        }

    @classmethod
    def unpack(cls, record: Record) -> tuple[Operator, list[Array]]:
        model = record["model"]
        grid = Grid(model.prior, **record["grid"])
        quadrature = Quadrature(model, record["waits"], record.get("onward", False))
        operator = cls(model, record["delay_cost"], grid, quadrature, record["backend"])
        return operator, [table[np.argsort(grid.rows)] for table in record["tables"]]

    @cached_property
    def _kernel(self) -> Kernel | Reference:
        return self._kernel_on(self.quadrature)

    @cached_property
    def _sharp_kernel(self) -> Kernel | Reference:
        return self._kernel_on(self.quadrature.sharpened())

    def _kernel_on(self, quadrature: Quadrature) -> Kernel | Reference:
        parts = self.model, self.delay_cost, self.grid, quadrature
        return Reference(*parts) if self.backend == "python" else Kernel(*parts, _simd.width())

    def _waves(self, rows: int) -> list[list[tuple[int, int, int]]]:
        """The pieces of a wave run side by side, and see only the waves before them."""
        pieces = self._pieces(rows, self.grid.shape[1])
        width = 1 if self.model.prior.order < 3 else min(2 * (len(pieces) // 8 + 1), 64)
        return [
            [(pieces[k].start, piece.start, piece.stop) for piece in pieces[k : k + width]]
            for k in range(0, len(pieces), width)
        ]

    def _pieces(self, rows: int, levels: int) -> list[slice]:
        work = (levels + 10 * self.model.prior.order) * 2 * len(self.quadrature.edges)
        size = max(_PIECE // work, 1)
        return [slice(first, min(first + size, rows)) for first in range(0, rows, size)]
