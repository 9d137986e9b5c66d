"""What `certify` has proved, and the bounds that follow from it at any belief."""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._base import _checks, _records
from .._base._pickles import Pickled
from .._base._records import from_record, record_of
from .._base._types import Array, FilePath, Record
from .._base._warnings import AccuracyWarning, warn
from .._base._workers import Spread
from .._model import Model
from .._prior._phase_type import phases_of
from .._rules._rule import Rule
from .._simplex._bounds import phase_type_prior
from .._threshold._solve import evaluate
from . import _storage
from ._effort import Effort
from ._guarantee import Guarantee
from ._mesh import Builder, Mesh
from ._plane import Planes, rounded
from ._row import Row
from ._search import Search

_SURE = 1e-100  # With less chance than this of no change, 0 ≤ V ≤ 1 - π says enough.


@dataclass(frozen=True, eq=False)
class Certificate(Pickled):
    """Proved bounds on the least risk, and a rule with a proved excess. Made by `certify`.

    Attributes
    ----------
    model : Model
    delay_cost : float
        The cost of one unit of delay, where a false alarm costs 1.
    tol : float
        The greatest width of the bracket that was asked for.
    """

    model: Model
    delay_cost: float
    tol: float
    _own: Row  # at the prior's direction
    _guarantee: Guarantee
    _mesh: Mesh | None

    @property
    def low(self) -> float:
        """No rule has a lower risk than this."""
        return self._bracket[0]

    @property
    def high(self) -> float:
        """The least risk is no higher than this."""
        return self._bracket[1]

    @property
    def epsilon(self) -> float:
        """The risk of `rule()` is above the least by no more than this."""
        return self._guarantee.epsilon

    def bounds(self, points: ArrayLike, *, workers: int | None = None) -> tuple[Array, Array]:
        """Proved bounds on the least risk at each belief, at most `tol` apart.

        With few phases, `certify` has covered the whole simplex and this looks them up. Otherwise
        they are proved here, which for each new mixture of phases costs less than `certify` did.

        Parameters
        ----------
        points : array_like, shape (..., n + 1)
            Beliefs: the probability of each phase, then that of the change.
        workers : int, optional
            Threads; all processors by default. The result does not depend on it.

        Returns
        -------
        low, high : ndarray, shape (...)
            The least risk at each point lies between them.

        Warns
        -----
        AccuracyWarning
            If `tol` is beyond reach at some point. Its bounds are then wider, and still true.

        Examples
        --------
        >>> from pdisorder import Model, PhaseType, certify
        >>> proof = certify(Model(PhaseType.erlang(2, 3), 6, 5), delay_cost=1)
        >>> low, high = proof.bounds([[0.0, 1.0, 0.0], [0.1, 0.1, 0.8]])
        >>> low.round(3), high.round(3)
        (array([0.459, 0.2  ]), array([0.459, 0.2  ]))
        """
        beliefs = _checks.simplex("points", points, self.model.prior.order)
        planes = Planes(self.model, self.delay_cost, Effort())
        with planes.effort.threads(workers) as spread:
            low, high = self._at(beliefs.reshape(-1, beliefs.shape[-1]), planes, spread)
        if (width := (high - low).max(initial=0)) > self.tol:
            warn(
                f"tol={self.tol:g} could not be met at every point; the bounds are up to "
                f"{width:.2g} apart",
                AccuracyWarning,
            )
        return low.reshape(beliefs.shape[:-1]), high.reshape(beliefs.shape[:-1])

    def rule(self) -> Rule:
        """A rule whose risk is proved to be within `epsilon` of the least.

        Its `risk`, `false_alarm` and `mean_delay` are estimates, made as `solve` makes them.

        Returns
        -------
        Rule
            Its threshold lies a little under the optimal one, and more so late in the prior's tail.
        """
        times, odds = self._guarantee.times, self._guarantee.odds
        rule = evaluate(self.model, self.delay_cost, lambda t: np.interp(t, times, odds))
        # Within the estimate's own error, what is proved may sharpen it.
        most = self.high + self.epsilon
        shift = min(max(rule.risk, self.low), most) - rule.risk
        scale = 1 + shift / rule.risk if 0 < abs(shift) <= min(rule.error, rule.risk) else 1.0
        error = max(min(rule.error, most - self.low), abs(shift) * (scale == 1))
        figures = scale * rule.risk, error, min(scale * rule.false_alarm, 1.0)
        return Rule(self.model, self.delay_cost, *figures, scale * rule.mean_delay, times, odds)

    def save(self, path: FilePath) -> None:
        """Write the certificate, with its model, as a NumPy .npz archive for `pdisorder.load`.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        record = self._pack()
        table = record.pop("table")
        _records.write_archive(
            path, "certificate", record | {"model": record_of(self.model)}, table
        )

    def __repr__(self) -> str:
        low, high, epsilon = in_words(self)
        return f"Certificate(low={low}, high={high}, epsilon={epsilon})"

    def _pack(self) -> Record:
        settings = {"model": self.model, "delay_cost": self.delay_cost, "tol": self.tol}
        return settings | _storage.pack(self._own, self._guarantee, self._mesh)

    def _unpack(self, record: Record) -> None:
        own, guarantee, mesh = _storage.unpack(record, record["table"], record["model"].prior.order)
        super()._unpack(record | {"own": own, "guarantee": guarantee, "mesh": mesh})

    @classmethod
    def _from_record(cls, record: Record, table: Array) -> Certificate:
        model = from_record(Model, record["model"])
        parts = _storage.unpack(record, table, phase_type_prior(model, "a certificate").order)
        cost = _checks.positive("delay_cost", record["delay_cost"])
        return cls(model, cost, _checks.fraction("tol", record["tol"]), *parts)

    @cached_property
    def _bracket(self) -> tuple[float, float]:
        prior = phases_of(self.model.prior)
        alive = prior.initial.sum(keepdims=True)
        gains = self._own.bounds(prior.atom / np.maximum(alive, _SURE))
        low, high = _risks(alive, *gains)
        return float(low[0]), float(high[0])

    def _at(self, beliefs: Array, planes: Planes, spread: Spread) -> tuple[Array, Array]:
        alive = beliefs[:, :-1].sum(axis=1)
        low, high = np.full(len(alive), -1.0), np.zeros(len(alive))
        points = np.flatnonzero(alive > _SURE)
        odds = beliefs[:, -1] / np.maximum(alive, _SURE)
        directions = beliefs[points, :-1] / alive[points, None]

        own = np.isclose(directions, self._own.direction, rtol=2.0**-44, atol=0).all(axis=1)
        low[points[own]], high[points[own]] = self._own.bounds(odds[points[own]])
        points, directions = points[~own], directions[~own]
        if len(points):
            low[points], high[points] = self._elsewhere(directions, odds[points], planes, spread)
        return _risks(alive, low, high)

    def _elsewhere(
        self, directions: Array, odds: Array, planes: Planes, spread: Spread
    ) -> tuple[Array, Array]:
        if self._mesh:
            return self._mesh.bounds(directions, odds)
        distinct, which = np.unique(rounded(directions), axis=0, return_inverse=True)
        first = Search(planes, distinct[0]).meet(self.tol)
        guess = first.fineness if first and first.error <= self.tol else None
        if first and len(distinct) > 100:
            builder = Builder(planes, self.tol, spread, first.work * len(distinct))
            if builder.begin() and (mesh := builder.finish()):
                return mesh.bounds(directions, odds)
        low, high = np.full(len(odds), -1.0), np.zeros(len(odds))
        groups = np.split(np.argsort(which.ravel()), np.bincount(which.ravel()).cumsum())

        def prove(k: int) -> None:
            if trial := Search(planes, distinct[k]).meet(self.tol, guess) if k else first:
                points = groups[k]
                low[points], high[points] = trial.row.bounds(odds[points])

        spread(prove, range(len(distinct)))
        return low, high


def _risks(alive: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Bounds on V from those on W. The line of stopping gets its allowance for rounding here."""
    low = np.where(alive > _SURE, alive * np.maximum(1 + low, 0), 0)
    return low, np.minimum(alive * (1 + np.minimum(high, 0)) * (1 + 2.0**-44), 1)


def in_words(proof: Certificate) -> tuple[str, str, str]:
    """`low`, `high` and `epsilon`, each rounded so that what is printed is still true."""
    place, context = Decimal(f"1e{math.floor(math.log10(proof.tol)) - 2}"), Context(prec=400)
    low = Decimal(proof.low).quantize(place, ROUND_FLOOR, context)
    high = Decimal(proof.high).quantize(place, ROUND_CEILING, context)
    epsilon = Context(prec=2, rounding=ROUND_CEILING).create_decimal_from_float(proof.epsilon)
    return f"{low:f}", f"{high:f}", f"{float(epsilon):.2g}"
