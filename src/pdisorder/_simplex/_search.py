"""The search for a grid on which the fixed point of J₀ meets a tolerance.

The error is the sum of five parts. Two are bounds: iteration (the residual, times the events
expected before the change) and truncation of the wait. `_gauge.py` estimates the other three.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._base._types import Array
from .._base._workers import Spread
from ._fixed_point import SweepLog, amplification, settle
from ._gauge import LEAST_GROWTH, Gauge
from ._operator import Operator
from ._plan import MAX_INTERVALS, MAX_NODES, Plan, Sizes

# Nodes times intervals. A grid beyond this is measured against the one before it, at no cost.
_DEAR = 1_000_000
# A residual must be small beside the gaps that are measured, and those of a step are large.
_EASE, _STEP_EASE = 0.25, 2.0
_LOST = 0.03  # An error that is this share of another does not change the estimate.
_HEAVIEST = 6  # of the weights. More would leave too few nodes near the heavy phases.


@dataclass(frozen=True)
class Solution:
    operator: Operator
    table: Array
    residual: float | None  # a bound on it, if one is known
    error: float = 1.0  # true of any table, since 0 ≤ V ≤ 1


class Search:
    def __init__(self, plan: Plan, tol: float, record: SweepLog, spread: Spread) -> None:
        self._plan, self._tol, self._record, self._spread = plan, tol, record, spread
        self._phases = plan.model.prior.order
        self._gauge = Gauge(self._phases)

    def fixed(self, resolution: int) -> tuple[Solution, bool]:
        sizes = self._plan.sizes(resolution)
        found, _ = self._solve(sizes, None, self._tol / 10)
        found, bound = self._assess(found, sizes, self._tol, None)
        return found, bound <= self._tol

    def refine(self) -> tuple[Solution, bool]:
        tol, whole, gauge = self._tol, self._plan, self._gauge
        # Even an easy model needs this much, so there is no point in starting without room for it.
        whole.require(whole.sizes(math.ceil(min(0.16 / tol**0.5, 0.8 / tol ** (1 / 3))) + 1))
        sizes = self._even([8 if self._phases < 5 else 4, 40 / whole.octaves, whole.sizes(40)[2]])
        expected, nudges = max(tol, 1e-3), 3
        found = best = self._solve(sizes, None, 10 * expected)[0]
        self._plan = _fitted(whole, found)
        sizes = self._even([sizes[0], 40 / self._plan.octaves, sizes[2]])
        while not self._record.stopped:
            step = self._is_dear(sizes) and gauge.is_step(sizes)
            step &= found.operator.grid.top == self._plan.top
            found, earlier = self._solve(sizes, found, expected / 8, _STEP_EASE if step else _EASE)
            if self._plan.top < whole.top and found.table[:, -2].min() < 0:
                self._plan = replace(self._plan, top=min(whole.top, 1.3 * self._plan.top))
                continue
            found, _ = self._assess(found, sizes, expected, earlier if step else None)
            estimate = float(gauge.errors.sum())
            if not self._record.stopped and estimate <= 7 / 8 * tol and found.error > tol:
                found = self._iterated(found, sizes, estimate)
            best = found if found.error <= best.error else best
            if found.error <= tol or self._record.stopped:
                break
            wanted = self._next_sizes()
            if wanted == sizes and expected <= tol and nudges:
                # A node on the boundary can flicker for good. On other levels it is unlikely to.
                wanted, nudges = self._even([sizes[0], 1.1 * sizes[1], sizes[2]]), nudges - 1
            if not self._plan.fits(wanted) or (wanted == sizes and expected <= tol):
                if found.table.size < MAX_NODES / 30:
                    self._plan.require(wanted)
                break
            sizes, expected = wanted, max(tol, gauge.forecast(wanted))
        return best, best.error <= tol

    def _even(self, wanted: list[float] | Array) -> Sizes:
        steps, levels, intervals = (max(2 * math.ceil(size / 2), 4) for size in wanted)
        return steps if self._phases > 1 else 1, levels, min(intervals, MAX_INTERVALS)

    def _is_dear(self, sizes: Sizes) -> bool:
        return self._phases > 1 and self._plan.grid(sizes).size * sizes[2] > _DEAR

    def _solve(
        self, sizes: Sizes, start: Solution | None, accuracy: float, ease: float = _EASE
    ) -> tuple[Solution, Array]:
        """The fixed point, and the values from which it was sought."""
        operator = self._plan.operator(sizes)
        if start is None:
            # From V = h the boundary has far to move, and extrapolation cannot follow it. From
            # below, it is nearly in place after a few sweeps.
            first = np.tile(operator.grid.odds / operator.grid.top - 1, (operator.grid.shape[0], 1))
        elif (shared := start.operator.grid.places_of(operator.grid)) is not None:
            first = start.table[shared]
        else:
            first = self._lighter(start.operator).at_nodes(start.table, operator.grid, self._spread)
        settled = settle(operator, first, accuracy, self._record, self._spread, ease)
        return Solution(operator, *settled), first

    def _lighter(self, operator: Operator) -> Operator:
        """With half the intervals, if the error of that is lost in the error of its grid."""
        gaps, intervals = self._gauge.gaps, len(operator.quadrature.edges) - 1
        if intervals != self._gauge.sizes[2] or gaps[2] > _LOST * gaps[:2].sum():
            return operator
        return replace(operator, quadrature=self._plan.quadrature(intervals // 2))

    def _bounded(self, found: Solution) -> tuple[Array, float]:
        """The values at the nodes, and the bound on the errors of iteration and truncation."""
        operator, values, residual = found.operator, found.table, found.residual
        if residual is None:
            values = operator.at_nodes(found.table, operator.grid, self._spread)
            residual = (abs(values - np.minimum(found.table, 0)) / operator.grid.plain_masses).max()
        return values, float((residual + self._plan.truncation) * amplification(operator))

    def _iterated(self, found: Solution, sizes: Sizes, estimate: float) -> Solution:
        """Swept further, where the error that is estimated leaves too little for the iteration."""
        further, _ = self._solve(sizes, found, self._tol / 8)
        return replace(further, error=min(self._bounded(further)[1] + estimate, 1.0))

    def _assess(
        self, found: Solution, sizes: Sizes, expected: float, earlier: Array | None
    ) -> tuple[Solution, float]:
        """`found` with its error, and the part of the error that is a bound."""
        operator, grid, gauge = found.operator, found.operator.grid, self._gauge
        values, bound = self._bounded(found)

        def gap(*halved: int) -> float:
            steps, levels, intervals = (size >> (k in halved) for k, size in enumerate(sizes))
            rough, _ = self._solve((steps, levels, intervals), found, expected / 10)
            other = rough.table
            if rough.operator.grid != grid:
                other = rough.operator.at_nodes(other, grid, self._spread)
            return operator.distance(other, values) + 1e-300

        if earlier is not None:
            gauge.note_step(sizes, operator.distance(earlier, values) + 1e-300)
        else:
            for axis in range(self._phases == 1, 3):
                if gauge.is_settled(axis, sizes[axis]):
                    gauge.gaps[axis] *= 1.1  # a margin, in place of measuring it again
                else:
                    gauge.note(axis, sizes[axis], gap(axis))
            if self._phases > 2:
                gauge.note_both(gap(0, 1))
        if self._record.stopped:
            return found, math.inf
        return replace(found, error=min(bound + float(gauge.errors.sum()), 1.0)), bound

    def _next_sizes(self) -> Sizes:
        now, growth = self._gauge.sizes, self._gauge.growth(self._tol)
        wanted = self._even(now * growth)
        if not self._is_dear(wanted) or self._plan.grid(wanted).size > 8 * MAX_NODES:
            return wanted
        if growth[:2].max() > 2.5 or (growth[2] > 1 and growth[:2].min() > 1.9):
            # A cheaper step first lets the dear one be aimed well, or refused soon, and measured.
            growth[:2] = (growth[:2] / 2).clip(1, 6 if self._phases < 3 else 3)
            growth[2] *= 1.1 if growth[2] > LEAST_GROWTH else 1
        elif growth[2] == 1:
            growth[:2] = growth[:2].clip(1.5)
        return self._even(now * growth)


def _fitted(whole: Plan, found: Solution) -> Plan:
    """With weights that level the stopping boundary, and with a top just above it.

    The stopping region is convex, so the plane through its boundary at the vertices lies above it.
    """
    grid = found.operator.grid
    boundary = grid.odds[(found.table[:, :-1] < 0).sum(axis=1).clip(1)]
    vertices = boundary[grid.directions.argmax(axis=0)]
    weights = vertices.clip(vertices.max() / _HEAVIEST)
    weights /= weights.min()
    top = min(1.15 * (boundary / (grid.directions @ weights)).max(), whole.top)
    return replace(whole, top=float(top), weights=tuple(weights.tolist()))
