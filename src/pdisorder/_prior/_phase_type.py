"""Phase-type distributions: the time until a finite Markov chain is absorbed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import _checks, _records
from .._base._pickles import Pickled
from .._base._types import Array, FilePath, Record, Seed
from ._markov import reachable
from ._phases import Phases

MAX_ORDER = 500
_EPSILON = float(np.finfo(float).eps)


class PhaseType(Pickled):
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
        matrix, exits = _valid_generator(generator)
        self._phases = Phases(*_valid_weights("initial", initial, len(exits)), matrix, exits)
        self._log_likelihood: float | None = None

    @classmethod
    def exponential(cls, rate: float) -> PhaseType:
        """A change that is as likely at any moment as at any other.

        Parameters
        ----------
        rate : float
            The rate at which a phase is left, per unit of time.

        Returns
        -------
        PhaseType
            The distribution.
        """
        return cls.erlang(1, rate)

    @classmethod
    def erlang(cls, order: int, rate: float) -> PhaseType:
        """`order` phases in a row, each left at `rate`. The mean is order / rate.

        Parameters
        ----------
        order : int
            The number of phases.
        rate : float
            The rate at which a phase is left, per unit of time.

        Returns
        -------
        PhaseType
            The distribution.
        """
        order = _checks.integer("order", order, most=MAX_ORDER)
        return cls.mixed_erlang(np.eye(1, order)[0], rate)

    @classmethod
    def mixed_erlang(cls, weights: ArrayLike, rate: float) -> PhaseType:
        """Phases in a row, each left at `rate`, starting in phase i with chance weights[i].

        Parameters
        ----------
        weights : array_like, shape (n,)
            The probability of starting in each phase.
        rate : float
            The rate at which a phase is left, per unit of time.

        Returns
        -------
        PhaseType
            The distribution.
        """
        initial, _ = _valid_weights("weights", weights)
        order = len(initial)
        return cls(initial, _checks.positive("rate", rate) * (np.eye(order, k=1) - np.eye(order)))

    @classmethod
    def hyperexponential(cls, weights: ArrayLike, rates: ArrayLike) -> PhaseType:
        """An exponential law whose rate is rates[i] with chance weights[i].

        Parameters
        ----------
        weights : array_like, shape (n,)
            The probability of starting in each phase.
        rates : array_like, shape (n,)
            The rate at which each phase is left.

        Returns
        -------
        PhaseType
            The distribution.
        """
        leaving = _valid_rates(rates)
        return cls(_valid_weights("weights", weights, len(leaving))[0], -np.diag(leaving))

    @classmethod
    def coxian(cls, rates: ArrayLike, continuation: ArrayLike) -> PhaseType:
        """Phases in a row: phase i is left at rates[i], for the next with chance continuation[i].

        Parameters
        ----------
        rates : array_like, shape (n,)
            The rate at which each phase is left.
        continuation : array_like, shape (n - 1,)
            The probability of going on from each phase to the next, and not to the change.

        Returns
        -------
        PhaseType
            The distribution.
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

        Examples
        --------
        >>> from pdisorder import datasets
        >>> PhaseType.fit(datasets.air_conditioning(), order=1)
        PhaseType(order=1, mean=64.125)
        """
        from ._fit import maximise_likelihood, valid_sample  # loads scipy.optimize

        times, running = valid_sample(lifetimes, censored)
        prior = cls(*maximise_likelihood(times, running, order, rng))
        at_start = int(np.sum((times == 0) & ~running))
        prior._log_likelihood = float(
            prior.logpdf(times[(times > 0) & ~running]).sum()
            + prior.logsf(times[running]).sum()
            + (at_start * math.log(prior._phases.atom) if at_start else 0)
        )
        return prior

    @property
    def initial(self) -> Array:
        """The chance of starting in each phase, shape (n,)."""
        return self._phases.initial

    @property
    def generator(self) -> Array:
        """The paper's R, shape (n, n)."""
        return self._phases.generator

    @property
    def exit_rates(self) -> Array:
        """The paper's r: the rate of the change in each phase, shape (n,)."""
        return self._phases.exits

    @property
    def order(self) -> int:
        """The number of phases."""
        return len(self._phases.exits)

    @property
    def log_likelihood(self) -> float | None:
        """The log-likelihood that `fit` reached, or None if the law was not fitted."""
        return self._log_likelihood

    def pdf(self, x: ArrayLike) -> Any:
        """The density, which leaves out any mass at 0.

        Parameters
        ----------
        x : array_like
            Times since the start, of any shape.

        Returns
        -------
        float or ndarray
            The density, in the shape of the argument.
        """
        return np.exp(self.logpdf(x))

    def logpdf(self, x: ArrayLike) -> Any:
        """The logarithm of the density.

        Parameters
        ----------
        x : array_like
            Times since the start, of any shape.

        Returns
        -------
        float or ndarray
            The log density, in the shape of the argument.
        """
        times, shaped = _arguments(x)
        offset, logs = self._phases.survival_and_density(times)
        return shaped(offset + logs[:, 1] + self._phases.log_mass, -np.inf, -np.inf)

    def cdf(self, x: ArrayLike) -> Any:
        """P(change ≤ x).

        Parameters
        ----------
        x : array_like
            Times since the start, of any shape.

        Returns
        -------
        float or ndarray
            The probabilities, in the shape of the argument.
        """
        return 0.0 - np.expm1(self.logsf(x))

    def sf(self, x: ArrayLike) -> Any:
        """P(change > x).

        Parameters
        ----------
        x : array_like
            Times since the start, of any shape.

        Returns
        -------
        float or ndarray
            The probabilities, in the shape of the argument.
        """
        return np.exp(self.logsf(x))

    def logsf(self, x: ArrayLike) -> Any:
        """The logarithm of `sf`, accurate however far into the tail.

        Parameters
        ----------
        x : array_like
            Times since the start, of any shape.

        Returns
        -------
        float or ndarray
            The log probabilities, in the shape of the argument.
        """
        times, shaped = _arguments(x)
        return shaped(self._phases.log_mass - self._phases.cumulative_hazard(times), 0.0, -np.inf)

    def hazard(self, x: ArrayLike) -> Any:
        """pdf / sf: the rate of the change, given that it has not yet come.

        Parameters
        ----------
        x : array_like
            Times since the start, of any shape.

        Returns
        -------
        float or ndarray
            Rates per unit of time, in the shape of the argument.
        """
        times, shaped = _arguments(x)
        return shaped(np.exp(self._phases.log_hazard(times)), 0.0, None)

    def ppf(self, q: ArrayLike) -> Any:
        """The least time at which `cdf` reaches q.

        Parameters
        ----------
        q : array_like
            Probabilities, from 0 to 1.

        Returns
        -------
        float or ndarray
            The quantiles, in the shape of the argument.
        """
        levels = _checks.floats("q", q)
        _checks.refuse("q", levels, ~((levels >= 0) & (levels <= 1)), "it must lie in [0, 1]")
        result = np.where(levels > self._phases.atom, np.inf, 0.0)
        inside = (levels > self._phases.atom) & (levels < 1)
        if inside.any():
            result[inside] = self._phases.quantiles(levels[inside])
        return result[()]

    def mean(self) -> float:
        """The expected time of the change.

        Returns
        -------
        float
            In units of time.
        """
        return float(self._phases.initial @ self._phases.means)

    def var(self) -> float:
        """The variance of the time of the change.

        Returns
        -------
        float
            In squared units of time.
        """
        return float(
            2 * self._phases.initial @ self._phases.accumulate(self._phases.means)
            - self.mean() ** 2
        )

    def rvs(self, size: int | tuple[int, ...] | None = None, rng: Seed = None) -> Any:
        """Draw change times: one if `size` is None, else an array of that shape.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. The default is one number.
        rng : int or numpy.random.Generator, optional
            The seed or source of the random numbers.

        Returns
        -------
        float or ndarray
            The times, with 0 for a change before the start.
        """
        random = _checks.generator(rng)
        lengths = () if size is None else size if isinstance(size, tuple) else (size,)
        shape = tuple(_checks.integer("size", length, least=0) for length in lengths)
        leaving = -self._phases.generator.diagonal()
        if self._phases.initial @ self._phases.accumulate(leaving) > 2000:
            return self.ppf(random.random(shape))  # fast cycles make walking the chain slow
        # Row i, shifted by 2i, is the cumulative law of the move out of phase i.
        moves = np.column_stack(
            [self._phases.generator + np.diag(leaving), self._phases.exits]
        ).cumsum(axis=1)
        ladder = (moves / moves[:, -1:] + 2 * np.arange(self.order)[:, None]).ravel()
        times = np.zeros(math.prod(shape))
        walking = np.arange(len(times))
        phase = np.searchsorted(
            self._phases.initial.cumsum(), random.random(len(times)), side="right"
        )
        while (alive := phase < self.order).any():
            walking, phase = walking[alive], phase[alive]
            times[walking] += random.standard_exponential(len(phase)) / leaving[phase]
            place = np.searchsorted(ladder, 2 * phase + random.random(len(phase)), side="right")
            phase = place - phase * (self.order + 1)
        return times.reshape(shape)[()]

    def save(self, path: FilePath) -> None:
        """Write the law as JSON, for `pdisorder.load`.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        _records.write(path, "prior", self._record())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PhaseType) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return f"PhaseType(order={self.order}, mean={self.mean():.6g})"

    def _pack(self) -> Record:
        return self._record()

    def _unpack(self, record: Record) -> None:
        vars(self).update(vars(PhaseType._from_record(record)))

    def _key(self) -> tuple[float, ...]:
        return (*self._phases.initial.tolist(), *self._phases.generator.ravel().tolist())

    def _record(self) -> Record:
        return {
            "family": "phase-type",
            "initial": self._phases.initial.tolist(),
            "generator": self._phases.generator.tolist(),
            "log_likelihood": self._log_likelihood,
        }

    @classmethod
    def _from_record(cls, record: Record) -> PhaseType:
        prior = cls(record["initial"], record["generator"])
        if record["log_likelihood"] is not None:
            prior._log_likelihood = _checks.real("log_likelihood", record["log_likelihood"])
        return prior


def phases_of(prior: PhaseType) -> Phases:
    """The inner interface of a prior, for the rest of the package."""
    return prior._phases  # noqa: SLF001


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
