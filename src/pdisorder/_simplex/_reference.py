"""J₀ in plain Python: the scheme of `_kernels.pyx`, short enough to read beside the paper.

A belief is (1 - π)(q, φ): q is the law of the phase given no change, and φ the odds of a change.
Tables hold w = V / (1 - π) - 1, which is 0 where stopping is optimal. With the unnormalised
belief m(s) = (q, φ) exp(s(A - Λ)), whose first n entries sum to a(s), the paper's J becomes

    Jw(t) = ∫₀ᵗ c m_Δ(s) - Σ m_i(s) r_i + λ0 a(s) w(m(s) / a(s), ρ m_Δ(s) / a(s)) ds.

A wait past the quadrature's last time H may be read from the table, as Jw(H) + a(H) w(m(H) / a(H)).
That is the principle of dynamic programming, so the fixed point is the same.

The same holds when each phase's mass is counted with a weight, as `_grid.py` describes.

Interpolation is linear, or of degree 3 by adding a bulge. Since w is concave, a bulge is never
negative, and cutting it off at 0 keeps the stopping region free of ripples.
"""

import bisect
import itertools
import math
from collections.abc import Callable
from operator import mul
from typing import NamedTuple

from .._base._types import Array
from .._model import Model
from ._grid import Grid
from ._quadrature import Quadrature

Rows = Callable[[int], list[float]]
Cell = list[tuple[list[int], float]]  # the running sums of each vertex, and its weight


class Point(NamedTuple):
    """One point of the quadrature."""

    gain: float  # its share of Jw
    alive: float  # its share of ∫a(s)ds
    w: float  # after an event, and before it is cut off at 0
    share: float  # the odds by then, over those of the top level


class Reference:
    """Offers the methods of `_kernels.Kernel`."""

    def __init__(self, model: Model, delay_cost: float, grid: Grid, quadrature: Quadrature) -> None:
        self._model, self._cost, self._grid = model, delay_cost, grid
        self._edges, self._onward = quadrature.edges.tolist(), quadrature.onward
        self._columns = grid.weighted(quadrature.masses).transpose(0, 2, 1).tolist()
        self._exits, self._odds = (
            (model.prior.exit_rates / grid.vertex_weights).tolist(),
            grid.odds.tolist(),
        )
        self._binomials, self._rows = grid.binomials.tolist(), grid.rows.tolist()
        self._taps = grid.taps.T.tolist()

    def interpolate(self, w: Rows, q: list[float], odds: float) -> float:
        """First between directions, and then between levels. It may be above 0."""
        odds, last = min(odds, self._grid.top), len(self._odds) - 1
        level = bisect.bisect_right(self._odds, odds) - 1
        cell = self.cell(q)
        values = [self.blend(w, cell, min(max(level + i, 0), last)) for i in (-1, 0, 1, 2)]
        if level == last:
            return values[1]
        up = (odds - self._odds[level]) / (self._odds[level + 1] - self._odds[level])
        bulge = max(sum(map(mul, self._taps[level], values)), 0.0) * (self._grid.degree == 3)
        return float(values[1] + up * (values[2] - values[1] + (1 - up) * bulge))

    def cell(self, q: list[float]) -> Cell:
        """The vertices and barycentric weights of q, on Freudenthal's triangulation."""
        steps = self._grid.steps
        x = [min(steps * sum(q[: k + 1]), steps) for k in range(len(q) - 1)]
        corner = [min(int(value), steps - 1) for value in x]
        path = sorted(((x[k] - corner[k], k) for k in range(len(x))), reverse=True)
        cell, left = [], 1.0
        for share, axis in [*path, (0.0, None)]:
            cell.append((corner.copy(), left - share))
            left = share
            if axis is not None:
                corner[axis] += 1
        return cell

    def blend(self, w: Rows, cell: Cell, level: int) -> float:
        """Each edge bulges by the second differences at its ends, or by the one that it has."""

        def at(sums: list[int]) -> float:
            if sorted([0, *sums, self._grid.steps]) != [0, *sums, self._grid.steps]:
                return math.nan
            return w(self._row_at(sums))[level]

        bulge, edges = 0.0, itertools.combinations(cell, 2) if self._grid.degree == 3 else ()
        for (first, on_first), (second, on_second) in edges:
            line = [
                at([a + i * (b - a) for a, b in zip(first, second, strict=True)])
                for i in (-1, 0, 1, 2)
            ]
            near, far = line[0] - 2 * line[1] + line[2], line[1] - 2 * line[2] + line[3]
            near, far = far if math.isnan(near) else near, near if math.isnan(far) else far
            if not math.isnan(near):
                tilt = (on_first - on_second) * (near - far) / 3
                bulge -= on_first * on_second * (near + far + tilt) / 4
        return sum(weight * at(sums) for sums, weight in cell) + max(bulge, 0.0)

    def extended(self, row: list[float]) -> list[float]:
        """The values under 0, continued so that a kink at 0 may fall between nodes.

        That is along their last chord, or for degree 3 along their last parabola up to its peak.
        """
        odds, k = self._odds, max((i for i, w in enumerate(row[:-1]) if w < 0), default=0)
        slope = (row[k] - row[k - 1]) / (odds[k] - odds[k - 1]) if k else 0.0
        bend, peak = 0.0, math.inf
        if k > 1 and self._grid.degree == 3:
            before = (row[k - 1] - row[k - 2]) / (odds[k - 1] - odds[k - 2])
            bend = min((slope - before) / (odds[k] - odds[k - 2]), 0.0)
            slope = max(slope + bend * (odds[k] - odds[k - 1]), 0.0)
            peak = slope / (1e-300 - 2 * bend)
        steps = (min(x - odds[k], peak) for x in odds[k + 1 :])
        return row[: k + 1] + [max(row[k] + (slope + bend * x) * x, 0.0) for x in steps]

    def integrand(self, w: Rows, point: int, belief: list[float]) -> Point:
        *mass, changed = (sum(map(mul, belief, column)) for column in self._columns[point])
        alive = sum(mass) + 1e-300
        before, after = self._model.rate_before, self._model.rate_after
        q, odds = [m / alive for m in mass], changed / alive
        jumped = self.interpolate(w, q, after / before * odds)
        running = self._cost * changed - sum(map(mul, mass, self._exits))
        share = odds / self._grid.top
        return Point(running + before * alive * min(jumped, 0.0), alive, jumped, share)

    def missed(self, early: Point, late: Point) -> float:
        """What two points miss of the mean of min(w, 0), where the line through them crosses 0."""
        ratio = self._model.rate_after / self._model.rate_before
        if self._grid.degree == 1 or ratio * min(early.share, late.share) >= 1:
            return 0.0
        mean, spread = (early.w + late.w) / 2, math.sqrt(3) / 2 * abs(late.w - early.w)
        exact = -((spread - mean) ** 2) / (4 * spread) if abs(mean) < spread else min(mean, 0.0)
        return exact - (min(early.w, 0.0) + min(late.w, 0.0)) / 2

    def minimise(self, w: Rows, q: list[float], odds: float) -> tuple[float, float]:
        """J₀w, and the wait that attains it."""
        belief, total, best = [*q, odds], 0.0, (0.0, 0.0)
        going = odds < self._grid.top
        for i in range(len(self._edges) - 1):
            if not going:
                break
            first, second = (self.integrand(w, 2 * i + j, belief) for j in (0, 1))
            missed, going = self._model.rate_before * self.missed(first, second), second.share < 1
            early, late = (point.gain + point.alive * missed for point in (first, second))
            # Measured in the mass that has gone by, the integrand is a line through the two
            # Gauss points. So Jw is a parabola, and its least value is exact.
            decay = min(max(second.alive / first.alive, 0.2), 1 - 1e-12)
            tilt = math.sqrt(3) / 2 * (1 + decay) * (late / decay - early)
            start, end = early + late - tilt, early + late + tilt
            share = start / (start - end) if start < 0 < end else 1.0
            rate = math.sqrt(3) * math.log(decay)
            passed = math.log1p(share * math.expm1(rate)) / rate
            wait = self._edges[i] * (1 - passed) + self._edges[i + 1] * passed
            best = min(best, (total + share * (start + share * tilt), wait))
            total += early + late
        if going and self._onward:
            *mass, changed = (sum(map(mul, belief, column)) for column in self._columns[-1])
            alive = sum(mass) + 1e-300
            later = self.interpolate(w, [m / alive for m in mass], changed / alive)
            best = min(best, (total + alive * min(later, 0.0), self._edges[-1]))
        return best

    def row(self, w: Rows, q: list[float], odds: list[float]) -> list[float]:
        """J₀w rises with the odds, so work ends at the first that stop beyond w's own boundary."""
        rows = [w(self._row_at(sums)) for sums, _ in self.cell(q)]
        level = max((i + 1 for row in rows for i, x in enumerate(row[:-1]) if x < 0), default=0)
        size = bisect.bisect_right(odds, self._odds[level]) + 1
        values = [self.minimise(w, q, x)[0] for x in odds[:size]]
        whole = values[-1] < 0 or self._grid.degree == 1
        return values + [self.minimise(w, q, x)[0] if whole else 0.0 for x in odds[size:]]

    def at_nodes(self, table: Array, directions: Array, odds: Array, out: Array) -> None:
        w = table.tolist().__getitem__
        out[:] = [self.row(w, q, odds.tolist()) for q in directions.tolist()]

    def at_points(self, table: Array, directions: Array, odds: Array, out: Array) -> None:
        w = table.tolist().__getitem__
        out[:] = [
            self.minimise(w, *x) for x in zip(directions.tolist(), odds.tolist(), strict=True)
        ]

    def sweep(self, old: Array, new: Array, done: int, first: int, last: int) -> None:
        table = new[:done].tolist() + old[done:].tolist()
        for row in range(first, last):
            q = self._grid.directions[row].tolist()
            new[row] = table[row] = self.extended(self.row(table.__getitem__, q, self._odds))

    def residuals(self, changes: Array, out: Array, done: int, first: int, last: int) -> None:
        for row in range(first, last):
            unseen = [0 if k < done or first <= k < row else x for k, x in enumerate(changes)]
            out[row] = 0
            for point, columns in enumerate(self._columns):
                mass = [sum(map(mul, self._grid.directions[row], x)) for x in columns[:-1]]
                alive = sum(mass) + 1e-300
                rate = self._model.rate_before if point < 2 * (len(self._edges) - 1) else 1
                for sums, weight in self.cell([m / alive for m in mass]):
                    out[row] += rate * alive * weight * unseen[self._row_at(sums)]

    def extend(self, table: Array) -> None:
        table[:] = [self.extended(row) for row in table.tolist()]

    def _row_at(self, sums: list[int]) -> int:
        return int(self._rows[sum(self._binomials[k][i] for k, i in enumerate(sums))])
