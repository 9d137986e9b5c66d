"""The paper's sequence V₀ = h, V_m = J₀V_{m-1}, and the two strategies that are built on it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import _checks, _workers
from .._base._clock import Clock
from .._base._pickles import Pickled
from .._base._types import Array, Record, Time, Times
from .._base._warnings import AccuracyWarning, warn
from .._model import Model
from .._prior._phase_type import phases_of
from .._rules._rule import Rule, Run
from .._simplex import _bounds
from .._simplex._formulas import flow, jump
from .._simplex._operator import Operator
from .._simplex._plan import Plan
from .._simplex._value_function import ValueFunction

MAX_VALUES = 200_000_000  # in all the tables of a sequence
MAX_ITERATIONS = 100_000


def value_sequence(
    model: Model,
    *,
    delay_cost: float,
    iterations: int,
    tol: float = 1e-3,
    workers: int | None = None,
) -> ValueSequence:
    """V₀ to V_M, for M = `iterations`, with no acceleration between the steps.

    The grid is doubled until that changes no V_m by more than `tol`.

    Parameters
    ----------
    model : Model
        With a `PhaseType` prior and no `bin_width`.
    delay_cost : float
        The cost of one unit of delay, where a false alarm costs 1.
    iterations : int
        The number of steps, M.
    tol : float
        The absolute error that the grid may add to each V_m.
    workers : int, optional
        The number of threads, by default one for each processor. It changes no result.

    Returns
    -------
    ValueSequence
        The functions V₀ to V_M.

    Examples
    --------
    >>> from pdisorder import Model, PhaseType
    >>> V = value_sequence(Model(PhaseType.erlang(2, 3), 6, 5), delay_cost=1, iterations=20)
    >>> [round(float(V.value(m, [1, 0, 0])), 2) for m in (0, 1, 20)]
    [1.0, 0.91, 0.57]
    """
    _, delay_cost = _bounds.problem(model, delay_cost, "value_sequence")
    count = _checks.integer("iterations", iterations, most=MAX_ITERATIONS)
    tol = _checks.positive("tol", tol)
    plan, resolution = Plan.of(model, delay_cost, tol), 4
    plan.require(plan.sizes(2 * resolution))
    found: ValueSequence | None = None
    coarser: tuple[Operator, list[Array]] | None = None
    with _workers.pool(workers) as spread:
        while found is None or found.error > tol:
            sizes = plan.sizes(resolution)
            # The same levels twice running would hide their error.
            sizes = sizes[0], plan.sizes(4)[1] * resolution // 4, sizes[2]
            if found and not (plan.fits(sizes) and plan.grid(sizes).size * count <= MAX_VALUES):
                reached = f"the error is {found.error:.2g}"
                warn(
                    f"the grid reached its limit before tol={tol:g} was met; {reached}",
                    AccuracyWarning,
                )
                break
            operator = plan.operator(sizes)
            tables = [np.zeros(operator.grid.shape)]
            for _ in range(count):
                tables.append(
                    operator.extended(operator.at_nodes(tables[-1], operator.grid, spread))
                )
            error = _distance(*coarser, operator, tables, spread) if coarser else 1.0
            coarser = operator, tables
            found, resolution = ValueSequence(operator, tuple(tables), error), 2 * resolution
    return found


def _distance(
    coarse: Operator,
    ours: list[Array],
    fine: Operator,
    theirs: list[Array],
    spread: _workers.Spread,
) -> float:
    """The largest difference between two sequences, at the nodes of the finer."""
    return max(
        fine.distance(coarse.at_nodes(table, fine.grid, spread), following)
        for table, following in zip(ours[:-1], theirs[1:], strict=True)
    )


@dataclass(frozen=True, eq=False)
class ValueSequence(Pickled):
    """V_m is the least risk among rules that stop by the m-th event. Made by `value_sequence`.

    Attributes
    ----------
    error : float
        An estimate of the largest error in any V_m. It leaves out the distance from V_m to V.
    """

    _operator: Operator
    _tables: tuple[Array, ...]
    error: float

    @property
    def model(self) -> Model:
        """The model that was solved."""
        return self._operator.model

    @property
    def iterations(self) -> int:
        """M, the last index."""
        return len(self._tables) - 1

    def value(self, m: int, points: ArrayLike) -> Any:
        """V_m at each point.

        Parameters
        ----------
        m : int
            The index in the sequence, from 0 to `iterations`.
        points : array_like, shape (..., n + 1)
            Beliefs: the probability of each phase, then that of the change.

        Returns
        -------
        float or ndarray, shape (...)
            The value at each point.
        """
        if self._index(m) == 0:
            return self._beliefs(points)[..., :-1].sum(axis=-1)
        return self._function(m)(points)

    def should_stop(self, m: int, points: ArrayLike) -> Any:
        """Whether each point lies in Γ_m, where V_m = h.

        Parameters
        ----------
        m : int
            The index in the sequence, from 0 to `iterations`.
        points : array_like, shape (..., n + 1)
            Beliefs: the probability of each phase, then that of the change.

        Returns
        -------
        bool or ndarray of bool, shape (...)
            True where it is optimal to ring.
        """
        if self._index(m) == 0:
            return np.ones(self._beliefs(points).shape[:-1], dtype=bool)[()]
        return self._function(m).should_stop(points)

    def waiting_time(self, m: int, points: ArrayLike) -> Any:
        """r_m: the wait that attains J₀V_m. It is infinite where only an event should end it.

        Parameters
        ----------
        m : int
            The index in the sequence, from 0 to `iterations`.
        points : array_like, shape (..., n + 1)
            Beliefs: the probability of each phase, then that of the change.

        Returns
        -------
        float or ndarray, shape (...)
            The wait at each point.
        """
        _, wait = self._operator.at_beliefs(self._tables[self._index(m)], self._beliefs(points))
        return np.where(wait < self._operator.quadrature.edges[-1] * (1 - 1e-9), wait, np.inf)[()]

    def hitting_rule(self, epsilon: float = 0) -> Rule:
        """The strategy U: ring once stopping costs at most `epsilon` more than V_M.

        Parameters
        ----------
        epsilon : float
            The excess risk that is allowed.

        Returns
        -------
        Rule
            With its false alarm and mean delay computed.
        """
        return self._function(self.iterations).rule(epsilon)

    def event_rule(self) -> EventRule:
        """The strategy S_M.

        Returns
        -------
        EventRule
            The rule that stops by the M-th event.
        """
        return EventRule(self)

    def __repr__(self) -> str:
        return f"ValueSequence(iterations={self.iterations}, error={self.error:.2g})"

    def _index(self, m: int) -> int:
        return _checks.integer("m", m, least=0, most=self.iterations)

    def _beliefs(self, points: ArrayLike) -> Array:
        return _checks.simplex("points", points, self.model.prior.order)

    def _function(self, m: int) -> ValueFunction:
        return ValueFunction(self._operator, self._tables[m - 1], self.error, True, ())

    def _pack(self) -> Record:
        return self._operator.pack(self._tables) | {"error": self.error}

    def _unpack(self, record: Record) -> None:
        operator, tables = Operator.unpack(record)
        super()._unpack(record | {"operator": operator, "tables": tuple(tables)})


@dataclass(frozen=True, eq=False)
class EventRule(Pickled):
    """S_M: after the k-th event, wait r_{M-1-k} for the next one. Ring if it does not come in
    time, or else at the M-th event. Made by `ValueSequence.event_rule`.
    """

    sequence: ValueSequence

    @property
    def risk(self) -> float:
        """V_M at the prior."""
        sequence = self.sequence
        return float(sequence.value(sequence.iterations, phases_of(sequence.model.prior).belief))

    def run(self, events: Times, *, start: Time = 0, end: Time | None = None) -> Run:
        """Apply the rule to recorded events, as `Rule.run` does.

        Parameters
        ----------
        events : array_like, shape (k,)
            Event times, in order.
        start : time
            When the prior's clock began.
        end : time, optional
            When observation ended. The default is the last event.

        Returns
        -------
        Run
            The alarm, if any, and the probability of a change at that time or at the end.
        """
        model = self.sequence.model
        clock = Clock(start, model.time_unit)
        times, until = clock.window(events, end)
        belief, now = phases_of(model.prior).belief, 0.0
        events_then_none = [*times[: self.sequence.iterations].tolist(), math.inf]
        for m, event in zip(
            reversed(range(self.sequence.iterations)), events_then_none, strict=False
        ):
            wait = float(self.sequence.waiting_time(m, belief))
            if wait == 0 or event > now + wait or event == math.inf:
                rung = now + wait <= until
                chance = flow(model, wait if rung else until - now, belief)[-1]
                return Run(clock.time(now + wait) if rung else None, float(chance))
            belief, now = jump(model, flow(model, event - now, belief)), event
        return Run(clock.time(now), float(belief[-1]))
