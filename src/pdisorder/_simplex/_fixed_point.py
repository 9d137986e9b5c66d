"""The fixed point of J₀ on one grid, by Gauss-Seidel sweeps with Anderson acceleration.

For the acceleration, see Walker and Ni (2011), SIAM J. Numer. Anal. 49, 1715-1735.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base._pickles import Pickled
from .._base._pieces import cached_rows
from .._base._text import Bar
from .._base._types import Array
from .._base._workers import Spread
from .._prior._phase_type import phases_of
from ._operator import Operator

MEMORY = 6  # past sweeps that an extrapolation draws on, on the largest grids
_LONG_MEMORY = 24
_PATIENCE = 18  # sweeps without progress
_NEAR = 40.0  # The residual is looked at after a change of this many times what it may be.
_ROUNDING = 2e-15
_SHARE, _FEWEST_NODES, _MOST_FIRST_SWEEPS = 5, 500, 60  # for the first rows. Tuned.


@dataclass(frozen=True)
class Sweep(Pickled):
    """One pass over a grid, as `callback` and `ValueFunction.history` see it.

    Attributes
    ----------
    iteration : int
        Counts from 1, over all grids.
    nodes : int
        The size of the grid. Grids are refined in turn, and coarsened to measure their error.
    change : float
        The largest change at a node.
    """

    iteration: int
    nodes: int
    change: float


class SweepLog:
    """Keeps the history, shows progress, and stops at `max_iter` or when the callback says so."""

    def __init__(
        self, max_iter: int, callback: Callable[[Sweep], object] | None, progress: bool
    ) -> None:
        self.history: list[Sweep] = []
        self.cancelled = False
        self._max_iter, self._callback, self._bar = max_iter, callback, Bar(progress)

    @property
    def stopped(self) -> bool:
        return self.cancelled or len(self.history) >= self._max_iter

    def record(self, nodes: int, change: float, goal: float) -> None:
        sweep = Sweep(len(self.history) + 1, nodes, change)
        self.history.append(sweep)
        if self._bar.is_due:
            self._show(np.log(np.clip(change, goal, 1)) / np.log(min(goal, 0.5)), "")
        try:
            answer = self._callback(sweep) if self._callback else None
        except StopIteration:
            answer = True
        self.cancelled = isinstance(answer, bool | np.bool_) and bool(answer)

    def close(self) -> None:
        if self._bar.wanted and self.history:
            self._show(1.0, "\n")

    def _show(self, share: float, end: str) -> None:
        sweep = self.history[-1]
        line = f"sweep {sweep.iteration}, {sweep.nodes:,} nodes, change {sweep.change:.1e}"
        self._bar.draw(share, f"{line:<52}", end)


def amplification(operator: Operator) -> float:
    """How much an error made at every step can add up to: the steps expected before the change."""
    model = operator.model
    events = model.rate_before * float(phases_of(model.prior).means.max())
    return (1 + events) / (1 - operator.quadrature.restarts)


def settle(
    operator: Operator,
    values: Array,
    accuracy: float,
    sweeps: SweepLog,
    spread: Spread,
    ease: float,
) -> tuple[Array, float | None]:
    """Sweep from `values` to a table within `accuracy` of the fixed point, unless stopped.

    Sweeps end when one changes little enough, or leaves a residual of `ease` times that. A bound on
    the table's residual is returned too, if one is known.
    """
    goal = max(accuracy / amplification(operator), _ROUNDING)
    table, heads = operator.extended(values, spread), [len(values)]
    # All paths lead to the first rows and stay there, so those settle slowest and need no others.
    while table[: heads[0] // _SHARE].size > _FEWEST_NODES:
        heads.insert(0, heads[0] // _SHARE)
    for head in heads[:-1]:
        unlisted = SweepLog(_MOST_FIRST_SWEEPS, None, False)
        table[:head], _ = _settle_head(operator, table, head, goal, ease, unlisted, spread)
    return _settle_head(operator, table, len(table), goal, ease, sweeps, spread)


def _settle_head(
    operator: Operator,
    whole: Array,
    head: int,
    goal: float,
    ease: float,
    sweeps: SweepLog,
    spread: Spread,
) -> tuple[Array, float | None]:
    table, masses = whole[:head], operator.grid.plain_masses[:head, 0]
    mixer = _Anderson(table.size)
    best, since, second_looks = np.inf, 0, 5
    least, nearest = np.inf, table  # the smallest change of all, and the table that it gave
    stalled, plain, resume, near = np.inf, 0, 0, _NEAR * ease * goal
    while not sweeps.stopped:
        if head < len(whole):
            whole[:head] = table
        before = whole if head < len(whole) else table
        swept = operator.sweep(before, spread, head)
        changes = mixer.note(table, swept, spread)
        change = float((changes / masses).max())
        sweeps.record(table.size, change, goal)
        # A node that enters or leaves the stopping region moves its row's extension by a jump.
        moved = change <= goal and ((swept < 0) != (table < 0)).any()
        if change <= goal and not moved:
            return swept, change
        # A sweep leaves much less than it changed, and showing that can save the next one.
        if table.size > _FEWEST_NODES and change <= near and not sweeps.stopped:
            left = operator.residual_under(ease * goal, before, swept, changes, spread)
            if left is not None:
                return swept, left
            near = change / 2
        if moved and second_looks:
            table, second_looks = swept, second_looks - 1
            continue
        if moved or sweeps.stopped:
            return swept, None
        best, since = (change, 0) if change < best else (best, since + 1)
        least, nearest = (change, swept) if change < least else (least, nearest)
        if since > 1 and change <= 3 * goal:
            return swept, None  # such jumps can go on for long
        if since == _PATIENCE:
            # J₀ is not smooth, so extrapolation can stall or run wild. A fresh start from the best
            # table frees it, or else plain sweeps do, for longer each time that it gains little.
            if least > 0.8 * stalled and plain > 2 * amplification(operator):
                return nearest, None  # plain sweeps would have shown a fixed point by now
            plain = 2 * plain + _PATIENCE if least > stalled / 4 else plain
            table, mixer, stalled, best = nearest, _Anderson(table.size), least, np.inf
            resume = len(sweeps.history) + plain
        elif len(sweeps.history) < resume:
            table, best = swept, np.inf
        else:
            table = operator.extended(mixer.extrapolate().reshape(table.shape), spread)
    return table, None


class _Anderson:
    def __init__(self, size: int) -> None:
        self._memory = min(max(4_000_000 // size, MEMORY), _LONG_MEMORY)
        self._values, self._residuals = np.empty((2, self._memory, size))
        self._products = np.empty((self._memory, self._memory))
        self._count = 0

    def note(self, table: Array, swept: Array, spread: Spread) -> Array:
        """Keep a sweep for the next extrapolation. Returns the largest change in each row."""
        slot, changes = self._count % self._memory, np.empty(len(table))
        values, residuals = (x[slot].reshape(table.shape) for x in (self._values, self._residuals))

        def within(rows: slice) -> None:
            value, residual = values[rows], residuals[rows]
            swept[rows].clip(-1, 0, out=value)
            np.subtract(value, table[rows].clip(-1, 0, out=residual), out=residual)
            changes[rows] = abs(residual).max(axis=1)

        spread(within, cached_rows(table))
        return changes

    def extrapolate(self) -> Array:
        """The mixture of past sweeps whose residuals cancel best, as a vector."""
        slot, used = self._count % self._memory, min(self._count + 1, self._memory)
        self._count += 1
        # einsum keeps BLAS's own threads out of the way of the kernels'.
        products = np.einsum("ij,j->i", self._residuals[:used], self._residuals[slot])
        self._products[slot, :used] = self._products[:used, slot] = products
        gram = self._products[:used, :used]
        weights = np.linalg.solve(gram + 1e-7 * np.diag(gram.diagonal()), np.ones(used))
        return np.asarray(np.einsum("i,ij->j", weights / weights.sum(), self._values[:used]))
