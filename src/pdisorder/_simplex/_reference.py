"""J₀ in plain Python: the scheme of `_kernels.pyx`, short enough to read beside the paper.

A belief is (1 - π)(q, φ): q is the law of the phase given no change, and φ the odds of a change.
Tables hold w = V / (1 - π) - 1, which is 0 where stopping is optimal. With the unnormalised
belief m(s) = (q, φ) exp(s(A - Λ)), whose first n entries sum to a(s), the paper's J becomes

    Jw(t) = ∫₀ᵗ c m_Δ(s) - Σ m_i(s) r_i + λ0 a(s) w(m(s) / a(s), ρ m_Δ(s) / a(s)) ds.
"""

import bisect
import math
from collections.abc import Callable
from operator import mul

from .._base._types import Array
from .._model import Model
from ._grid import Grid
from ._quadrature import Quadrature

Rows = Callable[[int], list[float]]


class Reference:
    """Offers the methods of `_kernels.Kernel`."""

    def __init__(self, model: Model, delay_cost: float, grid: Grid, quadrature: Quadrature) -> None:
        self._model, self._cost, self._grid = model, delay_cost, grid
        self._edges = quadrature.edges.tolist()
        self._columns = quadrature.masses.transpose(0, 2, 1).tolist()
        self._exits, self._odds = model.prior.exit_rates.tolist(), grid.odds.tolist()
        self._binomials, self._rows = grid.binomials.tolist(), grid.rows.tolist()

    def interpolate(self, w: Rows, q: list[float], odds: float) -> float:
        """Linear in the odds, and barycentric on Freudenthal's triangulation in the direction."""
        if odds >= self._grid.top:
            return 0.0
        level = bisect.bisect_right(self._odds, odds) - 1
        up = (odds - self._odds[level]) / (self._odds[level + 1] - self._odds[level])
        steps = self._grid.steps
        x = [min(steps * sum(q[: k + 1]), steps) for k in range(len(q) - 1)]
        corner = [min(int(value), steps - 1) for value in x]
        path = sorted(((x[k] - corner[k], k) for k in range(len(x))), reverse=True)
        value, left = 0.0, 1.0
        for share, axis in [*path, (0.0, None)]:
            row = w(self._rows[sum(self._binomials[k][i] for k, i in enumerate(corner))])
            value += (left - share) * (row[level] + up * (row[level + 1] - row[level]))
            left = share
            if axis is not None:
                corner[axis] += 1
        return min(value, 0.0)

    def extended(self, row: list[float]) -> list[float]:
        """The last chord under 0, continued so that the kink at 0 may fall between nodes."""
        odds, k = self._odds, max((i for i, w in enumerate(row[:-1]) if w < 0), default=0)
        slope = (row[k] - row[k - 1]) / (odds[k] - odds[k - 1]) if k else 0.0
        return row[: k + 1] + [max(row[k] + slope * (x - odds[k]), 0.0) for x in odds[k + 1 :]]

    def integrand(self, w: Rows, point: int, belief: list[float]) -> tuple[float, float, float]:
        """One quadrature point's share of Jw, its share of ∫a(s)ds, and the odds by then."""
        *mass, changed = (sum(map(mul, belief, column)) for column in self._columns[point])
        alive = sum(mass) + 1e-300
        before, after = self._model.rate_before, self._model.rate_after
        jumped = self.interpolate(w, [m / alive for m in mass], after / before * changed / alive)
        running = self._cost * changed - sum(map(mul, mass, self._exits))
        return running + before * alive * jumped, alive, changed / alive

    def minimise(self, w: Rows, q: list[float], odds: float) -> tuple[float, float]:
        """J₀w, and the wait that attains it."""
        belief, total, best = [*q, odds], 0.0, (0.0, 0.0)
        for i in range(len(self._edges) - 1):
            if odds >= self._grid.top:
                break
            early, alive, _ = self.integrand(w, 2 * i, belief)
            late, still_alive, odds = self.integrand(w, 2 * i + 1, belief)
            # Measured in the mass that has gone by, the integrand is a line through the two
            # Gauss points. So Jw is a parabola, and its least value is exact.
            decay = min(max(still_alive / alive, 0.2), 1 - 1e-12)
            tilt = math.sqrt(3) / 2 * (1 + decay) * (late / decay - early)
            start, end = early + late - tilt, early + late + tilt
            share = start / (start - end) if start < 0 < end else 1.0
            rate = math.sqrt(3) * math.log(decay)
            passed = math.log1p(share * math.expm1(rate)) / rate
            wait = self._edges[i] * (1 - passed) + self._edges[i + 1] * passed
            best = min(best, (total + share * (start + share * tilt), wait))
            total += early + late
        return best

    def at_nodes(self, table: Array, directions: Array, odds: Array, out: Array) -> None:
        w = table.tolist().__getitem__
        out[:] = [[self.minimise(w, q, x)[0] for x in odds.tolist()] for q in directions.tolist()]

    def at_points(self, table: Array, directions: Array, odds: Array, out: Array) -> None:
        w = table.tolist().__getitem__
        out[:] = [
            self.minimise(w, *x) for x in zip(directions.tolist(), odds.tolist(), strict=True)
        ]

    def sweep(self, old: Array, new: Array, done: int, first: int, last: int) -> None:
        table = new[:done].tolist() + old[done:].tolist()
        for row in range(first, last):
            q = self._grid.directions[row].tolist()
            values = [self.minimise(table.__getitem__, q, x)[0] for x in self._odds]
            new[row] = table[row] = self.extended(values)

    def extend(self, table: Array) -> None:
        table[:] = [self.extended(row) for row in table.tolist()]
