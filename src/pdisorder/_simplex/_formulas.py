"""The paper's flow, jump map, J and J₀, for any function w and with no grid.

With m(s) = π exp(s(A - Λ)), and w extended by w(aπ) = a w(π),

    Jw(t, π) = ∫₀ᵗ c m_Δ(s) + w(m(s)Λ) ds + Σ_{i≤n} m_i(t).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike

from .._base import _checks
from .._base._types import Array
from .._base._warnings import AccuracyWarning, warn
from .._model import Model
from .._prior._logspace import log_sum
from .._prior._markov import Chain
from .._prior._phase_type import phases_of
from . import _bounds
from ._quadrature import event_rates

Function = Callable[[Array], ArrayLike]

_NODES, _WEIGHTS = leggauss(4)
_TOLERANCE = 1e-10  # on each piece of an integral
_GOLDEN = (math.sqrt(5) - 1) / 2


def flow(model: Model, t: ArrayLike, points: ArrayLike) -> Array:
    """x(t, π): where a silence of length `t` takes each point. The two broadcast.

    Parameters
    ----------
    model : Model
        With a `PhaseType` prior and no `bin_width`.
    t : array_like
        Lengths of silence. They broadcast with `points`.
    points : array_like, shape (..., n + 1)
        Beliefs: the probability of each phase, then that of the change.

    Returns
    -------
    ndarray, shape (..., n + 1)
        The beliefs afterwards.
    """
    times, beliefs, shape = _paired(model, t, points, "flow")
    return _Silence(model).after(times, beliefs)[1].reshape(*shape, beliefs.shape[1])


def jump(model: Model, points: ArrayLike) -> Array:
    """Where an event takes each point.

    Parameters
    ----------
    model : Model
        With a `PhaseType` prior and no `bin_width`.
    points : array_like, shape (..., n + 1)
        Beliefs: the probability of each phase, then that of the change.

    Returns
    -------
    ndarray, shape (..., n + 1)
        The beliefs afterwards.
    """
    order = _bounds.phase_type_prior(model, "jump").order
    masses = _checks.simplex("points", points, order) * event_rates(model)
    return np.asarray(masses / masses.sum(axis=-1, keepdims=True))


def J(model: Model, w: Function, t: ArrayLike, points: ArrayLike, *, delay_cost: float) -> Any:
    """Jw(t, π): the risk of stopping after a wait of `t`, or paying `w` if an event comes first.

    Parameters
    ----------
    model : Model
        With a `PhaseType` prior and no `bin_width`.
    w : callable
        Takes beliefs of shape (k, n + 1), and returns their values, shape (k,).
    t : array_like
        Lengths of time, which may be infinite. They broadcast with `points`.
    points : array_like, shape (..., n + 1)
        Beliefs: the probability of each phase, then that of the change.
    delay_cost : float
        The cost of one unit of delay, where a false alarm costs 1.

    Returns
    -------
    float or ndarray, shape (...)
        The value at each point.

    Examples
    --------
    >>> from pdisorder import Model, PhaseType
    >>> model = Model(PhaseType.exponential(2), 2, 6)
    >>> J(model, lambda x: 1 - x[:, -1], [0, np.inf], [1, 0], delay_cost=1.5).round(6)
    array([1.   , 0.625])
    """
    times, beliefs, shape = _paired(model, t, points, "J")
    waiting = _Waiting(model, w, delay_cost)
    edges = np.minimum(waiting.edges, times[:, None])
    total = waiting.running(beliefs, edges)[:, -1] + waiting.stopping(beliefs, edges[:, -1])
    return total.reshape(shape)[()]


def J0(model: Model, w: Function, points: ArrayLike, *, delay_cost: float) -> Any:
    """J₀w(π): the least of `J` over all waits.

    Parameters
    ----------
    model : Model
        With a `PhaseType` prior and no `bin_width`.
    w : callable
        Takes beliefs of shape (k, n + 1), and returns their values, shape (k,).
    points : array_like, shape (..., n + 1)
        Beliefs: the probability of each phase, then that of the change.
    delay_cost : float
        The cost of one unit of delay, where a false alarm costs 1.

    Returns
    -------
    float or ndarray, shape (...)
        The value at each point.
    """
    _, beliefs, shape = _paired(model, 0, points, "J0")
    waiting = _Waiting(model, w, delay_cost)
    edges = np.tile(waiting.edges, (len(beliefs), 1))
    running = waiting.running(beliefs, edges)
    stopping = waiting.stopping(beliefs.repeat(edges.shape[1], axis=0), edges.ravel())
    totals = running + stopping.reshape(edges.shape)

    # Any edge that is lower than its neighbours may lie next to the least value.
    padded = np.pad(totals, ((0, 0), (1, 1)), constant_values=np.inf)
    rows, best = np.nonzero((totals < padded[:, :-2] - 1e-13) & (totals <= padded[:, 2:]))
    first = np.maximum(best - 1, 0)
    start, high = edges[rows, first], edges[rows, np.minimum(best + 1, edges.shape[1] - 1)]

    def total(times: Array) -> Array:
        rest = waiting.running(beliefs[rows], np.column_stack([start, times]))[:, -1]
        return np.asarray(running[rows, first] + rest + waiting.stopping(beliefs[rows], times))

    least, low = totals.min(axis=1), start
    for _ in range(24):
        left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
        at_left, at_right = total(left), total(right)
        low, high = np.where(at_left < at_right, [low, right], [left, high])
        np.minimum.at(least, rows, np.minimum(at_left, at_right))
    return least.reshape(shape)[()]


def _paired(
    model: Model, t: ArrayLike, points: ArrayLike, user: str
) -> tuple[Array, Array, tuple[int, ...]]:
    """Times and points, broadcast and flattened, and their common shape."""
    order = _bounds.phase_type_prior(model, user).order
    times, beliefs = _checks.durations("t", t), _checks.simplex("points", points, order)
    try:
        shape = np.broadcast_shapes(times.shape, beliefs.shape[:-1])
    except ValueError:
        raise ValueError(
            f"t has shape {times.shape}, which does not broadcast with points {beliefs.shape[:-1]}"
        ) from None
    beliefs = np.broadcast_to(beliefs, (*shape, order + 1)).reshape(-1, order + 1)
    return np.broadcast_to(times, shape).ravel(), beliefs, shape


class _Silence:
    def __init__(self, model: Model) -> None:
        self.rates = event_rates(model)
        # Only the difference of the rates moves the belief; the rest would cost digits.
        extra = self.rates - self.rates.min()
        self._chain = Chain(phases_of(model.prior).full_generator - np.diag(extra), extra)

    def after(self, times: Array, beliefs: Array) -> tuple[Array, Array]:
        """The chance of no event by times[i], and the belief then."""
        with np.errstate(over="ignore"):
            offsets, logs = self._chain.propagate(beliefs, times)
            total = log_sum(logs)
            chance = np.exp(np.minimum(offsets + total, 0) - self.rates.min() * times)
        return chance, np.exp(logs - total[:, None])


class _Waiting:
    """The two parts of Jw."""

    def __init__(self, model: Model, w: Function, delay_cost: float) -> None:
        if not callable(w):
            raise TypeError(f"w must be callable, not {w!r:.60}")
        self._w, self._cost = w, _checks.positive("delay_cost", delay_cost)
        self._silence = _Silence(model)
        rates = self._silence.rates
        shortest = 0.05 / (rates.max() - model.prior.generator.diagonal().min())
        longest = 45 / rates.min()  # by when an event has come, to the last digit
        count = math.ceil(4 * math.log2(longest / shortest))
        self.edges = np.append(0, np.geomspace(shortest, longest, count))

    def stopping(self, beliefs: Array, times: Array) -> Array:
        chance, moved = self._silence.after(times, beliefs)
        return np.asarray(chance * moved[:, :-1].sum(axis=1))

    def running(self, beliefs: Array, edges: Array) -> Array:
        """The integral from edges[i, 0] to each of edges[i], by adaptive bisection."""
        pieces, starts = np.zeros(edges.size), np.column_stack([edges[:, :1], edges[:, :-1]])
        owner = np.flatnonzero(edges > starts)
        left, right, most = starts.flat[owner], edges.flat[owner], 50 * len(owner) + 10_000
        whole = self._gauss(beliefs[owner // edges.shape[1]], left, right)
        while len(owner):
            middle = (left + right) / 2
            owner, left, right = (
                np.tile(owner, 2),
                np.append(left, middle),
                np.append(middle, right),
            )
            halves = self._gauss(beliefs[owner // edges.shape[1]], left, right)
            change = abs(halves.reshape(2, -1).sum(axis=0) - whole)
            rough = np.tile(change > _TOLERANCE * np.maximum(abs(whole), 1), 2)
            if rough.sum() > most:
                warn(
                    f"w is too rough to integrate; J may be off by {change.sum():.1g}",
                    AccuracyWarning,
                )
                rough[:] = False
            np.add.at(pieces, owner[~rough], halves[~rough])
            owner, left, right, whole = owner[rough], left[rough], right[rough], halves[rough]
        return np.asarray(pieces.reshape(edges.shape).cumsum(axis=1))

    def _gauss(self, beliefs: Array, left: Array, right: Array) -> Array:
        if not len(left):
            return np.empty(0)
        half = (right - left)[:, None] / 2
        times = left[:, None] + half * (1 + _NODES)
        chance, moved = self._silence.after(times.ravel(), beliefs.repeat(len(_NODES), axis=0))
        intensity = moved @ self._silence.rates
        values = _checks.finite(
            "w(points)", self._w(moved * self._silence.rates / intensity[:, None])
        )
        if values.shape not in ((), chance.shape):
            raise ValueError(f"w must return one value for each point, not shape {values.shape}")
        integrand = chance * (self._cost * moved[:, -1] + intensity * values)
        return np.asarray((half * integrand.reshape(times.shape)) @ _WEIGHTS)
