"""The paper's value function V, and the hitting rule that it defines."""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import _checks, _records
from .._base._pickles import Pickled
from .._base._records import from_record, record_of
from .._base._roots import first_true
from .._base._types import Array, FilePath, Record
from .._model import Model, require_phase_type
from .._prior._phase_type import phases_of
from .._rules._rule import Rule
from .._threshold._solve import evaluate
from ._fixed_point import Sweep
from ._grid import Grid
from ._operator import Operator
from ._quadrature import Quadrature


@dataclass(frozen=True, eq=False)
class ValueFunction(Pickled):
    """The least risk at each belief. Made by `value_iteration`.

    Points are arrays of shape (..., n + 1): the chance of each phase, then that of the change.

    Attributes
    ----------
    error : float
        An estimate, from above, of the absolute error anywhere on the simplex.
    converged : bool
        Whether `tol` was met.
    history : tuple of Sweep
        One entry for each sweep of a whole grid.
    """

    _PICKLE_VERSION = 3

    _operator: Operator
    _table: Array
    error: float
    converged: bool
    history: tuple[Sweep, ...]

    @property
    def model(self) -> Model:
        """The model that was solved."""
        return self._operator.model

    @property
    def delay_cost(self) -> float:
        """The cost of one unit of delay, where a false alarm costs 1."""
        return self._operator.delay_cost

    @property
    def iterations(self) -> int:
        """The number of sweeps, over all grids."""
        return len(self.history)

    @cached_property
    def risk(self) -> float:
        """V at the prior."""
        return float(self(phases_of(self.model.prior).belief))

    def __call__(self, points: ArrayLike) -> Any:
        """V at each point, by one more application of J₀, which keeps its kinks sharp.

        Parameters
        ----------
        points : array_like, shape (..., n + 1)
            Beliefs: the probability of each phase, then that of the change.

        Returns
        -------
        float or ndarray, shape (...)
            The value at each point.
        """
        beliefs = _checks.simplex("points", points, self.model.prior.order)
        gain, _ = self._operator.at_beliefs(self._table, beliefs)
        return (beliefs[..., :-1].sum(axis=-1) * np.maximum(1 + gain, 0))[()]

    def should_stop(self, points: ArrayLike) -> Any:
        """Whether each point lies in the stopping region Γ.

        Parameters
        ----------
        points : array_like, shape (..., n + 1)
            Beliefs: the probability of each phase, then that of the change.

        Returns
        -------
        bool or ndarray of bool, shape (...)
            True where it is optimal to ring.
        """
        beliefs = _checks.simplex("points", points, self.model.prior.order)
        return (self._operator.at_beliefs(self._table, beliefs)[0] == 0)[()]

    def rule(self, epsilon: float = 0) -> Rule:
        """The hitting time U: ring once stopping costs at most `epsilon` more than V.

        Parameters
        ----------
        epsilon : float
            The excess risk that is allowed.

        Returns
        -------
        Rule
            With its false alarm and mean delay computed.
        """
        epsilon = _checks.nonnegative("epsilon", epsilon)
        rule = evaluate(self.model, self.delay_cost, lambda t: self._boundary(t, epsilon))
        return replace(rule, error=max(rule.error, self.error))

    def save(self, path: FilePath) -> None:
        """Write the function, with its model, as a NumPy .npz archive for `pdisorder.load`.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        grid = self._operator.grid
        record = {
            "model": record_of(self.model),
            "delay_cost": self.delay_cost,
            "error": self.error,
            "converged": self.converged,
            "history": [astuple(sweep) for sweep in self.history],
            "grid": grid.record(),
            "waits": self._operator.quadrature.edges.tolist(),
            "onward": self._operator.quadrature.onward,
        }
        _records.write_archive(path, "value function", record, self._table[grid.rows])

    def __repr__(self) -> str:
        return (
            f"ValueFunction(risk={self.risk:.6g}, error={self.error:.2g}, "
            f"iterations={self.iterations}, converged={self.converged})"
        )

    def _pack(self) -> Record:
        figures = {"error": self.error, "converged": self.converged, "history": self.history}
        return self._operator.pack([self._table]) | figures

    def _unpack(self, record: Record) -> None:
        operator, (table,) = Operator.unpack(record)
        super()._unpack(record | {"operator": operator, "table": table})

    @classmethod
    def _from_record(cls, record: Record, by_rank: Array) -> ValueFunction:
        model = from_record(Model, record["model"])
        prior = require_phase_type(model, "a value function", "the file is damaged")
        names = ("steps", "per_octave", "octaves")
        steps, per_octave, octaves = (
            _checks.integer(name, record["grid"][name], most=most)
            for name, most in zip(names, (2**16, 2**16, 60), strict=True)
        )
        grid = Grid(
            prior, steps, per_octave, octaves, _checks.positive("top", record["grid"]["top"])
        )
        if record["version"] > 1:
            weights = [_checks.positive("weights", x) for x in record["grid"]["weights"]]
            grid = replace(grid, degree=record["grid"]["degree"], weights=tuple(weights))
        if grid.degree not in (1, 3) or len(grid.vertex_weights) != prior.order:
            raise ValueError("the grid does not match the prior")
        edges = _checks.vector("waits", _checks.finite("waits", record["waits"]))
        if not 1 < len(edges) < 10_000 or edges[0] != 0 or (np.diff(edges) <= 0).any():
            raise ValueError("waits must rise from 0")
        if by_rank.shape != grid.shape or not (abs(by_rank) < 1e100).all():
            raise ValueError("the table does not match the grid")
        table = np.empty(grid.shape)
        table[grid.rows] = by_rank
        cost = _checks.positive("delay_cost", record["delay_cost"])
        onward = record["version"] > 2 and bool(record["onward"])
        return cls(
            Operator(model, cost, grid, Quadrature(model, edges, onward)),
            table,
            _checks.nonnegative("error", record["error"]),
            bool(record["converged"]),
            tuple(Sweep(*sweep) for sweep in record["history"]),
        )

    def _boundary(self, times: Array, epsilon: float) -> Array:
        """The least odds at which to stop, at each time since the start."""
        directions = phases_of(self.model.prior).at(times)
        top = self._operator.grid.top * self._operator.grid.vertex_weights.max()

        def stops(log_odds: Array) -> Any:
            gain, _ = self._operator.at_points(self._table, directions, np.exp(log_odds))
            return -gain <= epsilon * (1 + np.exp(log_odds))

        ceiling = np.full(len(times), np.log(top))
        high = first_true(stops, ceiling - 40, ceiling, 24)
        return np.where(high < np.log(top) - 39, 0.0, np.exp(high))
