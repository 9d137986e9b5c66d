"""Phase-type distributions: the time until a finite Markov chain is absorbed."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import _checks, _records
from .._base._types import Array, FilePath, Record, Seed
from ._logspace import log_sum
from ._markov import Chain, log, reachable

MAX_ORDER = 500
_EPSILON = float(np.finfo(float).eps)


class PhaseType:
    """The law of the time at which a Markov chain leaves its n phases for good.

    Instances are immutable. The methods follow `scipy.stats` and take arrays of any shape.

    Parameters
    ----------
    initial : array_like, shape (n,)
        The chance of starting in each phase. What it lacks of 1 is the chance that the change
        came before the start.
    generator : array_like, shape (n, n)
        The paper's R, per unit of time: the rates of moving between phases off the diagonal,
        and minus the rate of leaving each phase on it.

    Examples
    --------
    >>> PhaseType.erlang(2, rate=0.04).mean()
    50.0
    """

    def __init__(self, initial: ArrayLike, generator: ArrayLike) -> None:
        self._generator, self._exits = _valid_generator(generator)
        self._initial, self._atom = _valid_weights("initial", initial, len(self._exits))
        self._log_likelihood: float | None = None
        for array in (self._generator, self._exits, self._initial):
            array.flags.writeable = False

    @classmethod
    def exponential(cls, rate: float) -> PhaseType:
        """A change that is as likely at any moment as at any other."""
        return cls.erlang(1, rate)

    @classmethod
    def erlang(cls, order: int, rate: float) -> PhaseType:
        """`order` phases in a row, each left at `rate`. The mean is order / rate."""
        order = _checks.integer("order", order, most=MAX_ORDER)
        return cls.mixed_erlang(np.eye(1, order)[0], rate)

    @classmethod
    def mixed_erlang(cls, weights: ArrayLike, rate: float) -> PhaseType:
        """Phases in a row, each left at `rate`, starting in phase i with chance weights[i]."""
        initial, _ = _valid_weights("weights", weights)
        order = len(initial)
        return cls(initial, _checks.positive("rate", rate) * (np.eye(order, k=1) - np.eye(order)))

    @classmethod
    def hyperexponential(cls, weights: ArrayLike, rates: ArrayLike) -> PhaseType:
        """An exponential law whose rate is rates[i] with chance weights[i]."""
        leaving = _valid_rates(rates)
        return cls(_valid_weights("weights", weights, len(leaving))[0], -np.diag(leaving))

    @classmethod
    def coxian(cls, rates: ArrayLike, continuation: ArrayLike) -> PhaseType:
        """Phases in a row: phase i is left at rates[i], for the next with chance continuation[i].

        `continuation` has one entry fewer than `rates`.
        """
        leaving = _valid_rates(rates)
        onward = _checks.finite("continuation", continuation)
        if onward.shape != (len(leaving) - 1,):
            raise ValueError(
                f"continuation must have one entry fewer than the {len(leaving)} of rates, "
                f"but has shape {onward.shape}"
            )
        _checks.refuse("continuation", onward, (onward < 0) | (onward > 1), "it must be a chance")
        return cls(np.eye(1, len(leaving))[0], np.diag(leaving[:-1] * onward, 1) - np.diag(leaving))

    @classmethod
    def fit(
        cls,
        lifetimes: ArrayLike,
        order: int,
        *,
        censored: ArrayLike | None = None,
        rng: Seed = None,
    ) -> PhaseType:
        """The law with `order` phases under which `lifetimes` are most likely.

        Parameters
        ----------
        lifetimes : array_like, shape (k,)
            Times to the change. A zero counts as a change before the start, with a warning.
        order : int
            The number of phases, at most 20.
        censored : array_like of bool, shape (k,), optional
            True where the change had not yet come when observation ended.
        rng : int or numpy.random.Generator, optional
            Draws the starting points of the search. The default is a fixed seed.

        Returns
        -------
        PhaseType
            The best of several local searches, with its `log_likelihood`.
        """
        from ._fit import maximise_likelihood, valid_sample  # loads scipy.optimize

        times, running = valid_sample(lifetimes, censored)
        prior = cls(*maximise_likelihood(times, running, order, rng))
        at_start = int(np.sum((times == 0) & ~running))
        prior._log_likelihood = float(
            prior.logpdf(times[(times > 0) & ~running]).sum()
            + prior.logsf(times[running]).sum()
            + (at_start * math.log(prior._atom) if at_start else 0)
        )
        return prior

    @property
    def initial(self) -> Array:
        """The chance of starting in each phase, shape (n,)."""
        return self._initial

    @property
    def generator(self) -> Array:
        """The paper's R, shape (n, n)."""
        return self._generator

    @property
    def exit_rates(self) -> Array:
        """The paper's r: the rate of the change in each phase, shape (n,)."""
        return self._exits

    @property
    def order(self) -> int:
        """The number of phases."""
        return len(self._exits)

    @property
    def log_likelihood(self) -> float | None:
        """The log-likelihood that `fit` reached, or None if the law was not fitted."""
        return self._log_likelihood

    def pdf(self, x: ArrayLike) -> Any:
        """The density, which leaves out any mass at 0."""
        return np.exp(self.logpdf(x))

    def logpdf(self, x: ArrayLike) -> Any:
        """The logarithm of the density."""
        times, shaped = _arguments(x)
        offset, logs = self._survival_and_density(times)
        return shaped(offset + logs[:, 1] + self._log_mass, -np.inf, -np.inf)

    def cdf(self, x: ArrayLike) -> Any:
        """P(change ≤ x)."""
        return 0.0 - np.expm1(self.logsf(x))

    def sf(self, x: ArrayLike) -> Any:
        """P(change > x)."""
        return np.exp(self.logsf(x))

    def logsf(self, x: ArrayLike) -> Any:
        """The logarithm of `sf`, accurate however far into the tail."""
        times, shaped = _arguments(x)
        return shaped(self._log_mass - self._cumulative_hazard(times), 0.0, -np.inf)

    def hazard(self, x: ArrayLike) -> Any:
        """pdf / sf: the rate of the change, given that it has not yet come."""
        times, shaped = _arguments(x)
        return shaped(np.exp(self._log_hazard(times)), 0.0, None)

    def ppf(self, q: ArrayLike) -> Any:
        """The least time at which `cdf` reaches q."""
        levels = _checks.floats("q", q)
        _checks.refuse("q", levels, ~((levels >= 0) & (levels <= 1)), "it must lie in [0, 1]")
        result = np.where(levels > self._atom, np.inf, 0.0)
        inside = (levels > self._atom) & (levels < 1)
        wanted = np.maximum(self._log_mass - np.log1p(-levels[inside]), 1e-320)
        # The hazard is at most the largest exit rate; Markov's inequality bounds the tail.
        low = np.log(wanted) - np.log(self._exits.max())
        high = np.log(math.e * self._means.max() * (wanted + 1))
        for _ in range(62):
            middle = (low + high) / 2
            short = self._cumulative_hazard(np.exp(middle)) < wanted
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        result[inside] = np.exp(high)
        return result[()]

    def mean(self) -> float:
        """The expected time of the change."""
        return float(self._initial @ self._means)

    def var(self) -> float:
        """The variance of the time of the change."""
        return float(2 * self._initial @ self._accumulate(self._means) - self.mean() ** 2)

    def rvs(self, size: int | tuple[int, ...] | None = None, rng: Seed = None) -> Any:
        """Draw change times: one if `size` is None, else an array of that shape."""
        random = _checks.generator(rng)
        lengths = () if size is None else size if isinstance(size, tuple) else (size,)
        shape = tuple(_checks.integer("size", length, least=0) for length in lengths)
        leaving = -self._generator.diagonal()
        if self._initial @ self._accumulate(leaving) > 2000:
            return self.ppf(random.random(shape))  # fast cycles make walking the chain slow
        # Row i, shifted by 2i, is the cumulative law of the move out of phase i.
        moves = np.column_stack([self._generator + np.diag(leaving), self._exits]).cumsum(axis=1)
        ladder = (moves / moves[:, -1:] + 2 * np.arange(self.order)[:, None]).ravel()
        times = np.zeros(math.prod(shape))
        walking = np.arange(len(times))
        phase = np.searchsorted(self._initial.cumsum(), random.random(len(times)), side="right")
        while (alive := phase < self.order).any():
            walking, phase = walking[alive], phase[alive]
            times[walking] += random.standard_exponential(len(phase)) / leaving[phase]
            place = np.searchsorted(ladder, 2 * phase + random.random(len(phase)), side="right")
            phase = place - phase * (self.order + 1)
        return times.reshape(shape)[()]

    def save(self, path: FilePath) -> None:
        """Write the law as JSON, for `pdisorder.load`."""
        _records.write(path, "prior", self._record())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PhaseType) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return f"PhaseType(order={self.order}, mean={self.mean():.6g})"

    def __reduce__(self) -> tuple[Any, ...]:
        return self._from_record, (self._record(),)

    def _key(self) -> tuple[float, ...]:
        return (*self._initial.tolist(), *self._generator.ravel().tolist())

    def _record(self) -> Record:
        return {
            "family": "phase-type",
            "initial": self._initial.tolist(),
            "generator": self._generator.tolist(),
            "log_likelihood": self._log_likelihood,
        }

    @classmethod
    def _from_record(cls, record: Record) -> PhaseType:
        prior = cls(record["initial"], record["generator"])
        if record["log_likelihood"] is not None:
            prior._log_likelihood = _checks.real("log_likelihood", record["log_likelihood"])
        return prior

    def _accumulate(self, rewards: Array) -> Array:
        """(-R)⁻¹ rewards, by an elimination that never subtracts, so stiffness costs no digits."""
        moves, exits, total = self._generator.copy(), self._exits.copy(), rewards.copy()
        leaving = np.empty(self.order)
        for k in reversed(range(self.order)):
            leaving[k] = exits[k] + moves[k, :k].sum()
            share = moves[:k, k] / leaving[k]
            moves[:k, :k] += np.outer(share, moves[k, :k])
            exits[:k] += share * exits[k]
            total[:k] += share * total[k]
        for k in range(self.order):
            total[k] = (total[k] + moves[k, :k] @ total[:k]) / leaving[k]
        return total

    @cached_property
    def _means(self) -> Array:
        return self._accumulate(np.ones(self.order))

    @cached_property
    def _log_mass(self) -> float:
        return math.log1p(-self._atom) if self._atom < 0.5 else float(log(self._initial.sum()))

    @property
    def _belief(self) -> Array:
        """The paper's π at the start."""
        return np.append(self._initial, self._atom)

    @cached_property
    def _direction(self) -> Array:
        """The law of the first phase, given that the change has not yet come."""
        weights = self._initial if self._initial.any() else np.ones(self.order)
        return np.asarray(weights / weights.sum())

    @cached_property
    def _full_generator(self) -> Array:
        """The paper's A, with the changed state last."""
        return np.vstack(
            [np.column_stack([self._generator, self._exits]), np.zeros(self.order + 1)]
        )

    @cached_property
    def _surviving(self) -> tuple[Chain, Any, Array]:
        # A slow phase that is never visited would set the common decay, and cost digits.
        used = reachable(self._direction, self._generator)
        chain = Chain(self._generator[np.ix_(used, used)], self._exits[used])
        return chain, used, chain.moments(np.column_stack([np.ones(used.sum()), self._exits[used]]))

    @cached_property
    def _absorbing(self) -> tuple[Chain, Array]:
        chain = Chain(self._full_generator, np.zeros(self.order + 1))
        return chain, chain.moments(np.eye(self.order + 1)[:, -1:])

    def _survival_and_density(self, times: Array) -> tuple[Array, Array]:
        chain, used, moments = self._surviving
        return chain.project(self._direction[used], times, moments)

    def _log_hazard(self, times: Array) -> Array:
        _, logs = self._survival_and_density(times)
        return np.asarray(logs[:, 1] - logs[:, 0])

    def _cumulative_hazard(self, times: Array) -> Array:
        offset, logs = self._survival_and_density(times)
        result = -(offset + logs[:, 0])
        early = result < 1e-3  # here 1 - survival has lost digits
        if early.any():
            chain, moments = self._absorbing
            offset, logs = chain.project(np.append(self._direction, 0), times[early], moments)
            result[early] = -np.log1p(-np.exp(offset + logs[:, 0]))
        return result

    def _phases(self, times: Array) -> Array:
        """The law of the phase at each time, given that the change has not yet come."""
        chain, used, _ = self._surviving
        _, logs = chain.propagate(np.tile(self._direction[used], (len(times), 1)), times)
        result = np.zeros((len(times), self.order))
        result[:, used] = np.exp(logs - log_sum(logs)[:, None])
        return result


def _arguments(x: ArrayLike) -> tuple[Array, Any]:
    """`x` as a flat array of times, and a function that gives a result the shape of `x`."""
    points = _checks.floats("x", x)
    _checks.refuse("x", points, np.isnan(points), "it must be a time")

    def shaped(flat: Array, below_zero: float, at_infinity: float | None) -> Any:
        result = np.where(points < 0, below_zero, flat.reshape(points.shape))
        if at_infinity is not None:
            result[points == np.inf] = at_infinity
        return result[()]

    return np.maximum(points, 0).ravel(), shaped


def _valid_rates(rates: ArrayLike) -> Array:
    leaving = _checks.vector("rates", _checks.finite("rates", rates))
    _checks.integer("the length of rates", len(leaving), most=MAX_ORDER)
    _checks.refuse("rates", leaving, leaving <= 0, "rates must be positive")
    return leaving


def _valid_weights(name: str, values: ArrayLike, order: int | None = None) -> tuple[Array, float]:
    """The starting weights, and the chance that they leave for a change before the start."""
    weights = _checks.vector(name, _checks.finite(name, values)).copy()
    _checks.integer(f"the length of {name}", len(weights), most=MAX_ORDER)
    if order is not None and len(weights) != order:
        raise ValueError(f"{name} has {len(weights)} entries for {order} phases; give one each")
    _checks.refuse(name, weights, weights < 0, "a probability cannot be negative")
    _checks.refuse(name, weights, weights > 1 + 1e-7, "the entries must sum to at most 1")
    atom = 1 - math.fsum(weights)
    if atom < -1e-7:  # admits single precision
        raise ValueError(f"{name} sums to {1 - atom:.10g}; it must sum to at most 1")
    if abs(atom) <= 4 * len(weights) * _EPSILON:
        return weights, 0.0
    return (weights, atom) if atom > 0 else (weights / (1 - atom), 0.0)


def _valid_generator(values: ArrayLike) -> tuple[Array, Array]:
    """The generator, and the exit rate of each phase."""
    matrix = _checks.finite("generator", values).copy()
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"generator must be a square matrix, but has shape {matrix.shape}")
    order = _checks.integer("the order of generator", len(matrix), most=MAX_ORDER)
    diagonal = np.eye(order, dtype=bool)
    cause = "a rate between two phases cannot be negative"
    _checks.refuse("generator", matrix, (matrix < 0) & ~diagonal, cause)
    cause = "the diagonal must be negative, or the phase can never be absorbed"
    _checks.refuse("generator", matrix, (matrix >= 0) & diagonal, cause)
    extreme = (abs(matrix) > _checks.LARGEST) | (diagonal & (matrix > -_checks.SMALLEST))
    cause = f"rates must lie between {_checks.SMALLEST} and {_checks.LARGEST}"
    _checks.refuse("generator", matrix, extreme, cause)
    exits = np.array([-math.fsum(row) for row in matrix])
    leaving = -matrix.diagonal()
    for row in np.flatnonzero(exits < -1e-12 * leaving):
        raise ValueError(f"generator row {row} sums to {-exits[row]:g}; rows must sum to at most 0")
    exits[exits < 4 * _EPSILON * leaving] = 0.0  # rounding in the row, not a way out
    for phase in np.flatnonzero(~reachable(exits, matrix.T)):
        raise ValueError(
            f"generator phase {phase} can never be absorbed: no row that it leads to sums to "
            "less than 0"
        )
    return matrix, exits
