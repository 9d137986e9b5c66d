"""The paper's algorithm: V = J₀V on the whole simplex, on a grid refined until it meets `tol`.

The error is the sum of five parts. Two are bounds: iteration (the residual, times the events
expected before the change) and truncation of the wait. Three are estimates: directions, odds and
quadrature. Their signs differ, so each is measured alone, by solving again with half as many
nodes along that axis and comparing at every node.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from .._base import _checks, _workers
from .._base._types import Array
from .._base._warnings import AccuracyWarning, warn
from .._model import Model, process_of
from .._prior._phase_type import phases_of
from . import _bounds, _quadrature
from ._fixed_point import MEMORY, Sweep, SweepLog, amplification, settle
from ._grid import Grid, octaves_below
from ._operator import Operator
from ._value_function import ValueFunction

MAX_PHASES = 16
MAX_NODES = 25_000_000
MAX_STEPS = 2**16  # along one axis
MAX_INTERVALS = 1024
_BYTES_PER_NODE = 8 * (2 * MEMORY + 8)
_DEFAULT_SWEEPS = 20_000
_TRIAL_NODES = 150_000

Sizes = tuple[int, int, int]  # steps a side, levels an octave, intervals of time


def value_iteration(
    model: Model,
    *,
    delay_cost: float,
    tol: float = 1e-4,
    resolution: int | None = None,
    max_iter: int | None = None,
    workers: int | None = None,
    callback: Callable[[Sweep], object] | None = None,
    progress: bool = False,
    backend: str = "compiled",
) -> ValueFunction:
    """The least risk at every belief, by the algorithm of Bayraktar and Sezer.

    The work grows steeply with the number of phases. If a rule is all you need, use `solve`.

    Parameters
    ----------
    model : Model
        With a `PhaseType` prior and no `bin_width`.
    delay_cost : float
        The cost of one unit of delay, where a false alarm costs 1.
    tol : float
        The absolute error allowed anywhere on the simplex.
    resolution : int, optional
        Fixes the grid at about this many steps a side. `tol` then bounds only the iteration.
    max_iter : int, optional
        The most sweeps to make, over all grids. The default is 20,000.
    workers : int, optional
        Threads; all processors by default. The result does not depend on it.
    callback : callable, optional
        Gets a `Sweep` after each one. It stops the work by returning True or by raising
        StopIteration.
    progress : bool
        Show a progress bar on standard error.
    backend : {"compiled", "python"}
        "python" runs the same scheme in plain loops, hundreds of times more slowly.

    Returns
    -------
    ValueFunction
        V on the whole simplex, with its error.

    Warns
    -----
    AccuracyWarning
        If sweeps or memory run out before `tol` is met. Then `converged` is False.

    Examples
    --------
    >>> from pdisorder import Model, PhaseType
    >>> V = value_iteration(Model(PhaseType.erlang(2, 3), 6, 5), delay_cost=1)
    >>> round(V.risk, 3), V.should_stop([[0.9, 0.1, 0.0], [0.1, 0.1, 0.8]])
    (0.569, array([False,  True]))
    """
    _, delay_cost = _bounds.problem(model, delay_cost, "value_iteration")
    tol = _checks.positive("tol", tol)
    if backend not in ("compiled", "python"):
        raise ValueError(f"backend must be 'compiled' or 'python', not {backend!r}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    sweeps = _DEFAULT_SWEEPS if max_iter is None else _checks.integer("max_iter", max_iter)
    plan, record = Plan.of(model, delay_cost, tol, backend), SweepLog(sweeps, callback, progress)
    try:
        with _workers.pool(workers) as spread:
            search = _Search(plan, min(tol, 0.1), record, spread)
            found, converged = search.refine() if resolution is None else search.fixed(resolution)
    finally:
        record.close()
    if not converged and not record.cancelled:
        cause = f"max_iter ({sweeps}) ran out" if record.stopped else "the grid reached its limit"
        warn(f"{cause} before tol={tol:g} was met; the error is {found.error:.2g}", AccuracyWarning)
    return ValueFunction(found.operator, found.table, found.error, converged, (*record.history,))


@dataclass(frozen=True)
class Plan:
    """What all the grids of one problem share."""

    model: Model
    delay_cost: float
    backend: str
    top: float
    longest: float  # wait
    truncation: float  # the error of one step
    _quadratures: dict[int, _quadrature.Quadrature] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model, delay_cost: float, tol: float, backend: str = "compiled") -> "Plan":
        order, events = (
            model.prior.order,
            1 + model.rate_before * phases_of(model.prior).means.max(),
        )
        if order > MAX_PHASES:
            raise ValueError(
                f"the prior has {order} phases, so a grid of only 16 steps a side has "
                f"{math.comb(order + 16, 16):.2g} nodes, too many for memory; use solve"
            )
        if events > 1e9:
            raise ValueError(
                f"the model expects {events:.2g} events before the change, too many for value "
                "iteration; use solve"
            )
        waits = _quadrature.horizon(model, delay_cost, min(tol, 0.1) / 100 / events)
        return cls(model, delay_cost, backend, _bounds.stopping_odds(model, delay_cost), *waits)

    @property
    def octaves(self) -> int:
        return octaves_below(self.top, self.model.prior, process_of(self.model).drift)

    def sizes(self, resolution: int) -> Sizes:
        resolution = _checks.integer("resolution", resolution, least=2, most=1e15)
        intervals = (2 + _quadrature.span(self.model, self.longest)) * math.sqrt(resolution) * 0.7
        return (
            resolution if self.model.prior.order > 1 else 1,
            max(math.ceil(resolution / self.octaves), 2),
            min(max(math.ceil(intervals), 4), MAX_INTERVALS),
        )

    def grid(self, sizes: Sizes) -> Grid:
        return Grid(self.model.prior, sizes[0], sizes[1], self.octaves, self.top)

    def fits(self, sizes: Sizes) -> bool:
        grid = self.grid(sizes)
        return grid.size <= MAX_NODES and max(grid.steps, grid.shape[1] - 1) <= MAX_STEPS

    def require(self, sizes: Sizes) -> None:
        if not self.fits(sizes):
            nodes = self.grid(sizes).size
            raise ValueError(
                f"the grid would have {nodes:.3g} nodes and need "
                f"{nodes * _BYTES_PER_NODE / 1e9:.3g} GB of memory; the limits are "
                f"{MAX_NODES:,} nodes and {MAX_STEPS:,} steps a side. "
                "Raise tol, lower resolution, or use solve, which needs no such grid"
            )

    def operator(self, sizes: Sizes) -> Operator:
        self.require(sizes)
        if sizes[2] not in self._quadratures:
            self._quadratures[sizes[2]] = _quadrature.graded(self.model, self.longest, sizes[2])
        quadrature = self._quadratures[sizes[2]]
        return Operator(self.model, self.delay_cost, self.grid(sizes), quadrature, self.backend)


@dataclass(frozen=True)
class _Solution:
    operator: Operator
    table: Array
    error: float = 1.0  # true of any table, since 0 ≤ V ≤ 1


class _Search:
    def __init__(self, plan: Plan, tol: float, record: SweepLog, spread: _workers.Spread) -> None:
        self._plan, self._tol, self._record, self._spread = plan, tol, record, spread
        self._phases = plan.model.prior.order
        # For each axis: the last gap measured, its size then, and how fast gaps have fallen.
        self._gaps, self._sizes, self._orders = np.zeros(3), np.full(3, np.inf), np.full(3, np.nan)

    def fixed(self, resolution: int) -> tuple[_Solution, bool]:
        sizes = self._plan.sizes(resolution)
        found = self._solve(self._plan.operator(sizes), None, self._tol / 10)
        found, bound = self._assess(found, sizes, self._tol)
        return found, bound <= self._tol

    def refine(self) -> tuple[_Solution, bool]:
        tol, whole = self._tol, self._plan
        # Even an easy model needs this much, so there is no point in starting without room for it.
        whole.require(whole.sizes(math.ceil(0.16 / math.sqrt(tol)) + 1))
        sizes = self._even([8 if self._phases < 5 else 4, 40 / whole.octaves, whole.sizes(40)[2]])
        expected = max(tol, 1e-3)
        found = best = self._solve(whole.operator(sizes), None, 10 * expected)
        self._plan = replace(whole, top=min(whole.top, 1.15 * _boundary(found)))
        sizes = self._even([sizes[0], 40 / self._plan.octaves, sizes[2]])
        while not self._record.stopped:
            found = self._solve(self._plan.operator(sizes), found, expected / 15)
            if self._plan.top < whole.top and found.table[:, -2].min() < 0:
                self._plan = replace(whole, top=min(whole.top, 1.3 * self._plan.top))
                continue
            found, _ = self._assess(found, sizes, expected)
            best = found if found.error <= best.error else best
            if found.error <= tol or self._record.stopped:
                break
            wanted = self._next_sizes()
            if not self._plan.fits(wanted) or (wanted == sizes and expected <= tol):
                if found.table.size < MAX_NODES / 30:
                    self._plan.require(wanted)
                break
            sizes, expected = wanted, max(tol, self._gaps @ (self._sizes / wanted) ** 2 / 2)
        return best, best.error <= tol

    def _even(self, wanted: list[float] | Array) -> Sizes:
        steps, levels, intervals = (max(2 * math.ceil(size / 2), 4) for size in wanted)
        return steps if self._phases > 1 else 1, levels, min(intervals, MAX_INTERVALS)

    def _solve(self, operator: Operator, start: _Solution | None, accuracy: float) -> _Solution:
        if start is None:
            # From V = h the boundary has far to move, and extrapolation cannot follow it. From
            # below, it is nearly in place after a few sweeps.
            table = np.tile(operator.grid.odds / operator.grid.top - 1, (operator.grid.shape[0], 1))
        elif start.operator.grid == operator.grid:
            table = start.table
        else:
            table = start.operator.at_nodes(start.table, operator.grid, self._spread)
        return _Solution(operator, settle(operator, table, accuracy, self._record, self._spread))

    def _assess(self, found: _Solution, sizes: Sizes, expected: float) -> tuple[_Solution, float]:
        """`found` with its error, and the part of the error that is a bound."""
        operator, grid = found.operator, found.operator.grid
        values = operator.at_nodes(found.table, grid, self._spread)
        residual = abs(values - np.minimum(found.table, 0)).max() + self._plan.truncation
        bound = float(residual * amplification(operator))
        for axis in range(self._phases == 1, 3):
            if sizes[axis] == self._sizes[axis] and self._orders[axis] > 1.9:
                self._gaps[axis] *= 1.1  # a margin, in place of measuring a settled axis again
                continue
            steps, levels, intervals = (size >> (k == axis) for k, size in enumerate(sizes))
            coarser = self._plan.operator((steps, levels, intervals))
            rough = self._solve(coarser, found, expected / 10)
            if self._record.stopped:
                return found, math.inf
            other = rough.table
            if coarser.grid != grid:
                other = coarser.at_nodes(other, grid, self._spread)
            gap = operator.distance(other, values) + 1e-300
            if sizes[axis] > 1.3 * self._sizes[axis]:
                order = math.log(self._gaps[axis] / gap, sizes[axis] / self._sizes[axis])
                # A short step says little, so it cannot vouch for a better order than is known.
                most = (
                    2 if sizes[axis] > 1.9 * self._sizes[axis] else np.fmax(self._orders[axis], 1.4)
                )
                if self._gaps[2] > 5 * self._gaps[axis]:
                    most = 1.2  # the last gap was measured under a far larger error of quadrature
                self._orders[axis] = min(max(order, 1), most)
            self._gaps[axis], self._sizes[axis] = gap, sizes[axis]
        error = bound + float(self._gaps @ _tail(np.nan_to_num(self._orders, nan=1)))
        return replace(found, error=min(error, 1.0)), bound

    def _next_sizes(self) -> Sizes:
        """Share the tolerance among the axes by what they cost, and grow each to meet its share."""
        self._sizes[0] = min(self._sizes[0], 1 if self._phases == 1 else np.inf)
        shares = np.array([self._phases - 1, 1, 0.7])
        allowed = 0.85 * self._tol * shares / shares.sum() + 1e-300
        over = self._gaps * _tail(np.nan_to_num(self._orders, nan=1)) > allowed
        orders = np.nan_to_num(self._orders, nan=1.9).clip(1.5)
        growth = np.where(over, ((self._gaps * _tail(orders) / allowed) ** (1 / orders)), 1)
        growth[over] = growth[over].clip(1.35)
        wanted = self._even(self._sizes * growth)
        nodes, now = self._plan.grid(wanted).size, self._plan.grid(self._even(self._sizes)).size
        if growth.max() > 4 and 30_000 < nodes < 8 * MAX_NODES and now < _TRIAL_NODES / 4:
            # A cheap step first lets the dear one be aimed well, or refused soon.
            shrink = max(2.5, (nodes / _TRIAL_NODES) ** (1 / self._phases))
            return self._even(self._sizes * np.maximum(growth / shrink, 1))
        return wanted


def _tail(orders: Array) -> Array:
    """The error left, as a multiple of the last gap, with a margin."""
    return np.asarray(1.35 / (2**orders - 1))


def _boundary(found: _Solution) -> float:
    """The least odds at which every direction stops."""
    continuing = np.flatnonzero(found.table.min(axis=0) < 0)
    return float(found.operator.grid.odds[continuing.max(initial=0) + 1])
