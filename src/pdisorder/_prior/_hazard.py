"""What the filter and the solvers need to know of a prior, whatever its family."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np

from .._base import _checks
from .._base._records import from_record, record_of
from .._base._types import Array, Record
from ._logspace import log_sum
from ._markov import log
from ._phase_type import PhaseType, phases_of
from ._scipy import Described, distribution_from_record, frozen
from ._variables import Variable, is_discrete, is_variable


class Law(ABC):
    """The law of the change time, given that the change had not come at the start."""

    start = 0.0  # of the support
    end = math.inf
    initial_odds = 0.0  # of a change before the start
    scale: float  # a typical time from `start` to the change

    @abstractmethod
    def cumulative_hazard(self, times: Array) -> Array: ...

    @abstractmethod
    def log_hazard(self, times: Array) -> Array: ...

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Change times, with 0 for a change before the start."""

    @abstractmethod
    def quantiles(self, levels: Array) -> Array: ...

    @abstractmethod
    def record(self) -> Record: ...

    @abstractmethod
    def key(self) -> Hashable:
        """Equal for equal priors."""

    @property
    @abstractmethod
    def far(self) -> float:
        """The last time worth evaluating. After it the hazard is constant or the change sure."""

    def at(self, positions: Array) -> Array:
        """Times from positions, which are logarithmic towards both ends of the support."""
        share = self.scale / (self.end - self.start)
        return self.start + self.scale / ((1 - share) * np.exp2(-positions) + share)


class PhaseTypeLaw(Law):
    def __init__(self, prior: PhaseType) -> None:
        self._prior, self._phases = prior, phases_of(prior)
        mass = float(prior.initial.sum())
        self.initial_odds = self._phases.atom / mass if mass else math.inf
        self.scale = float(self._phases.direction @ self._phases.means)

    def cumulative_hazard(self, times: Array) -> Array:
        return self._phases.cumulative_hazard(times)

    def log_hazard(self, times: Array) -> Array:
        return self._phases.log_hazard(times)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return np.asarray(self._prior.rvs(size, rng))

    def quantiles(self, levels: Array) -> Array:
        return np.asarray(self._prior.ppf(levels))

    def record(self) -> Record:
        return record_of(self._prior)

    def key(self) -> Hashable:
        return self._prior

    @property
    def far(self) -> float:
        return float(self._phases.means.max()) * 2.0**56


class ScipyLaw(Law):
    """A frozen continuous distribution of `scipy.stats`, or one of its newer objects."""

    def __init__(self, prior: Any) -> None:
        self._prior = Variable(prior) if is_variable(prior) else prior
        self._described = Described(prior)
        start, end = self._described.support("prior")
        if start < 0:
            raise ValueError(
                f"prior {self} has mass below 0 (its support starts at {start:g}); a change time "
                "cannot be negative, so truncate or shift it"
            )
        self.start, self.end = start, end
        self.scale = _checks.positive("the prior's spread", float(prior.median()) - self.start)
        if self.scale < 1e-8 * self.start:
            raise ValueError(f"prior {self} is too narrow to resolve so long after the start")

    def __str__(self) -> str:
        return str(self._described)

    def cumulative_hazard(self, times: Array) -> Array:
        result = -self._logs(times)[1]
        if (early := result < 0.1).any():
            result[early] = -np.log1p(-self._call("cdf", times[early]))
        return result

    def log_hazard(self, times: Array) -> Array:
        log_density, log_survival = self._logs(times)
        with np.errstate(invalid="ignore"):
            return log_density - log_survival

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return np.asarray(self._prior.rvs(size=size, random_state=rng), dtype=float)

    def quantiles(self, levels: Array) -> Array:
        return self._call("ppf", levels)

    def record(self) -> Record:
        return self._described.record("prior", "a PhaseType or ")

    def key(self) -> Hashable:
        return self._described.key()

    @cached_property
    def far(self) -> float:
        times = self.at(np.arange(0, 200, 0.125))
        log_density = self._call("logpdf", times) + math.log(self.scale)
        # Past -1e10 differences of log densities have lost most of their digits.
        usable = (log_density > -1e10) & (log_density < np.inf) & (times < self.end * (1 - 2e-13))
        return float(times[np.flatnonzero(usable)[-1]] if usable.any() else times[0])

    def _call(self, method: str, times: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(getattr(self._prior, method)(times), dtype=float)

    def _logs(self, times: Array) -> tuple[Array, Array]:
        """logpdf and logsf. In the tail many families' own logsf is noisy or underflows."""
        log_density, log_survival = self._call("logpdf", times), self._call("logsf", times)
        tail = ~(log_survival > -15) & np.isfinite(log_density) & (times < self.end)
        # Few priors have a rough tail, so that is asked only when the answer may matter.
        if tail.sum() > 1000 and self._has_rough_tail:
            tail &= log_survival == -np.inf
        if tail.any():
            own, integral = log_survival[tail], self._integrate_tail(times[tail], log_density[tail])
            known = np.isfinite(own)
            if (abs(own[known] - integral[known]) > 1e-6).any() and self._has_rough_tail:
                integral[known] = own[known]
            log_survival[tail] = integral
        return log_density, log_survival

    @cached_property
    def _has_rough_tail(self) -> bool:
        """Whether a season or jumps in the density defeat the quadrature of the tail."""
        times = self.at(np.arange(0, 200, 0.0625))
        times = times[times < self.far]
        log_survival = self._call("logsf", times)
        times = times[log_survival > -15][-8:]
        log_density = self._call("logpdf", times)
        times, log_density = times[log_density > -np.inf], log_density[log_density > -np.inf]
        rough, fine = (self._integrate_tail(times, log_density, step) for step in (1 / 14, 1 / 19))
        return bool((abs(rough - fine) > 1e-6).any())

    def _integrate_tail(self, times: Array, log_density: Array, step: float = 1 / 14) -> Array:
        """The log of the mass beyond `times`, by the double-exponential rule."""
        room = (self.end - times)[:, None]
        reach = np.minimum(times - self.start, room[:, 0])
        slope = abs(self._call("logpdf", times + 1e-3 * reach) - log_density) * 1e3
        length = (reach / np.clip(np.nan_to_num(slope), 1, 1e12))[:, None]
        nodes = np.arange(-4, 4.8, step)
        stretch = length * np.exp(np.pi / 2 * np.sinh(nodes))
        squeeze = 1 + stretch / room
        values = self._call("logpdf", times[:, None] + stretch / squeeze)
        values[~(values < np.inf)] = -np.inf
        return log_sum(values + log(stretch / squeeze**2 * (np.pi / 2 * step * np.cosh(nodes))))


def law_of(prior: object) -> Law:
    if isinstance(prior, PhaseType):
        return PhaseTypeLaw(prior)
    if is_variable(prior):
        return ScipyLaw(prior)
    from scipy import stats  # slow to import, and not needed for phase-type priors

    family: Any = getattr(prior, "dist", prior)
    if isinstance(family, stats.rv_discrete):
        raise TypeError(f"prior {family.name} is discrete; it must be a continuous distribution")
    if not isinstance(family, stats.rv_continuous):
        raise TypeError(
            f"prior must be a PhaseType or a continuous scipy.stats distribution, not {prior!r:.60}"
        )
    return ScipyLaw(frozen("prior", prior))


def prior_from_record(record: Record) -> Any:
    if record["family"] == "phase-type":
        return from_record(PhaseType, record)
    prior = distribution_from_record(record)
    if is_discrete(prior):
        raise ValueError(f"the prior's family {record['name']!r} is unknown")
    return prior
