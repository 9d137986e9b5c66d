"""The grids and quadratures that one problem may be solved on, and the limits on their size."""

import math
from dataclasses import dataclass, field, replace

from .._base import _checks
from .._model import Model, process_of
from .._prior._phase_type import phases_of
from . import _bounds, _quadrature
from ._fixed_point import MEMORY
from ._grid import Grid, octaves_below
from ._operator import Operator

MAX_PHASES = 16
MAX_NODES = 25_000_000
MAX_STEPS = 2**16  # along one axis
MAX_INTERVALS = 1024
# A shorter wait has fewer intervals, but interpolates more often. Tuned on the benchmarks.
_EVENTS_A_WAIT = 2.0
_BYTES_PER_NODE = 8 * (2 * MEMORY + 8)

Sizes = tuple[int, int, int]  # steps a side, levels an octave, intervals of time


@dataclass(frozen=True)
class Plan:
    """What all the grids of one problem share."""

    model: Model
    delay_cost: float
    backend: str
    top: float
    longest: float  # wait
    truncation: float  # the error of one step
    degree: int = 1  # of the interpolation
    weights: tuple[float, ...] = ()
    onward: bool = False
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

    def quickest(self, tol: float) -> "Plan":
        """With cubic interpolation, and with long waits read from the table.

        Only the fixed point is kept by the second, and not the paper's sequence on the way there.
        """
        # A value that is read once keeps the error of a kink, which an integral would smooth out.
        # So the smaller the tolerance, the less weight it may have.
        events = _EVENTS_A_WAIT + max(math.log(1e-4 / tol) / 2, 0)
        wait = events / self.model.rate_before
        if wait >= self.longest:
            return replace(self, degree=3)
        return replace(self, degree=3, longest=wait, truncation=0.0, onward=True, _quadratures={})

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
        return Grid(
            self.model.prior, sizes[0], sizes[1], self.octaves, self.top, self.degree, self.weights
        )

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

    def quadrature(self, intervals: int) -> _quadrature.Quadrature:
        if intervals not in self._quadratures:
            edges = _quadrature.graded(self.model, self.longest, intervals)
            self._quadratures[intervals] = _quadrature.Quadrature(self.model, edges, self.onward)
        return self._quadratures[intervals]

    def operator(self, sizes: Sizes) -> Operator:
        self.require(sizes)
        quadrature = self.quadrature(sizes[2])
        return Operator(self.model, self.delay_cost, self.grid(sizes), quadrature, self.backend)
