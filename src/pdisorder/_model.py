"""The model: when the change may come, and what it does to the stream."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ._base import _checks, _records
from ._base._clock import Clock, valid_unit
from ._base._pickles import CLASSES, Pickled, _unpickle
from ._base._types import Array, FilePath, Record, Seed, Time, Times
from ._prior._hazard import law_of, prior_from_record
from ._prior._phase_type import PhaseType, phases_of
from ._process import CountProcess, EventProcess, Process

MAX_RATIO = 1e12


class Sample(NamedTuple):
    """A drawn change time, and the event times (or the counts per bin) that go with it."""

    change: Any
    events: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, ("Sample", *self)


CLASSES["Sample"] = Sample


@dataclass(frozen=True, eq=False)
class Model(Pickled):
    """A Poisson stream whose rate changes once, at a random time.

    Parameters
    ----------
    prior : PhaseType or scipy.stats distribution
        The law of the time from the start to the change: a frozen distribution, or one from
        `make_distribution`, `Mixture` or `truncate`.
    rate_before, rate_after : float
        Events per unit of time.
    time_unit : {"s", "min", "hour", "day", "week", "year"}, optional
        The unit of the prior and the rates. With it, times may be dates. A year is 365.25 days.
    bin_width : float, optional
        Says that only the number of events in each bin of this width is seen.

    Examples
    --------
    >>> model = Model(PhaseType.exponential(0.1), rate_before=1, rate_after=5)
    >>> model.posterior([0.9, 2.0, 2.1, 2.2], at=[1.9, 2.2]).round(3)
    array([0.027, 0.633])
    """

    prior: Any
    rate_before: float
    rate_after: float
    _: KW_ONLY
    time_unit: str | None = None
    bin_width: float | None = None

    def __post_init__(self) -> None:
        for name in ("rate_before", "rate_after", "bin_width"):
            if name != "bin_width" or self.bin_width is not None:
                object.__setattr__(self, name, _checks.positive(name, getattr(self, name)))
        if not 1 / MAX_RATIO <= self.rate_after / self.rate_before <= MAX_RATIO:
            raise ValueError(
                f"rate_before ({self.rate_before:g}) and rate_after ({self.rate_after:g}) "
                f"differ by more than the limit, a factor of {MAX_RATIO:g}"
            )
        valid_unit(self.time_unit)
        self._process  # noqa: B018  (checks the prior)

    def posterior(self, events: Times, at: Times, *, start: Time = 0) -> Any:
        """P(the change has come), at each time in `at`, given the stream up to that time.

        Parameters
        ----------
        events : array_like, shape (k,)
            Event times in order; an event at a time in `at` counts. If the model has a
            `bin_width`, the counts of the bins from `start` on, with NaN for a missing bin.
        at : array_like
            Times, in any order and shape. With counts, a bin is seen once it has ended.
        start : time
            When the prior's clock began.

        Returns
        -------
        float or ndarray
            The posterior probability of a change, in the shape of `at`.
        """
        return _chance(self._log_odds(events, at, start)[1])[()]

    def belief(self, events: Times, at: Times, *, start: Time = 0) -> Array:
        """The paper's whole posterior vector, shape (..., n + 1), with the changed state last.

        The prior must be a `PhaseType`.

        Parameters
        ----------
        events : array_like, shape (k,)
            Event times in order, or counts if the model has a `bin_width`.
        at : array_like
            Times, in any order and shape.
        start : time
            When the prior's clock began.

        Returns
        -------
        ndarray, shape (..., n + 1)
            The probability of each phase, then that of the change, at each time.
        """
        prior = require_phase_type(self, "belief", "use posterior")
        times, log_odds = self._log_odds(events, at, start)
        phases = phases_of(prior).at(times.ravel()).reshape(*times.shape, prior.order)
        log_odds = log_odds[..., None]
        return np.concatenate([phases * _chance(-log_odds), _chance(log_odds)], axis=-1)

    def sample(self, end: Time, *, start: Time = 0, rng: Seed = None) -> Sample:
        """Draw a change time, and the stream from `start` to `end`.

        Parameters
        ----------
        end : time
            When the stream ends.
        start : time
            When the prior's clock began.
        rng : int or numpy.random.Generator, optional
            The seed or source of the random numbers.

        Returns
        -------
        change : time
            When the change comes, which may be after `end`.
        events : ndarray
            The event times, or the counts of the whole bins if the model has a `bin_width`.

        Examples
        --------
        >>> model = Model(PhaseType.exponential(0.1), 1, 5, bin_width=2)
        >>> model.sample(20, rng=1).events.shape
        (10,)
        """
        clock, random = Clock(start, self.time_unit), _checks.generator(rng)
        length = clock.moment("end", end)
        change = float(self._process.law.draw(1, random)[0])
        return Sample(clock.time(change), self._process.sample(change, length, clock, random))

    def save(self, path: FilePath) -> None:
        """Write the model as JSON, for `pdisorder.load`.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        _records.write(path, "model", self._record())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        prior = self.prior if isinstance(self.prior, PhaseType) else self._process.law
        given = (f"{name}={value!r}" for name, value in self._settings().items() if value)
        return f"Model({prior}, {', '.join(given)})"

    def _settings(self) -> Record:
        names = ("rate_before", "rate_after", "time_unit", "bin_width")
        return {name: getattr(self, name) for name in names}

    def _key(self) -> tuple[Any, ...]:
        return (self._process.law.key(), *self._settings().values())

    def _record(self) -> Record:
        return {"prior": self._process.law.record(), **self._settings()}

    @classmethod
    def _from_record(cls, record: Record) -> Model:
        return cls(
            prior_from_record(record["prior"]),
            record["rate_before"],
            record["rate_after"],
            time_unit=record["time_unit"],
            bin_width=record["bin_width"],
        )

    @cached_property
    def _process(self) -> Process:
        given = law_of(self.prior), self.rate_before, self.rate_after
        if self.bin_width is None:
            return EventProcess(*given)
        return CountProcess(*given, self.bin_width)

    def _log_odds(self, events: Times, at: Times, start: Time) -> tuple[Array, Array]:
        """The time since the start, and the log-odds of a change, at each of `at`."""
        clock = Clock(start, self.time_unit)
        times = clock.elapsed("at", at)
        return times, self._process.log_odds(events, times, clock)


def process_of(model: Model) -> Process:
    """The inner interface of a model, for the rest of the package."""
    return model._process  # noqa: SLF001


def require_phase_type(model: Model, user: str, instead: str) -> PhaseType:
    if not isinstance(model.prior, PhaseType):
        raise TypeError(
            f"{user} needs a model whose prior is a PhaseType, not {process_of(model).law}; "
            + instead
        )
    return model.prior


def _chance(log_odds: Array) -> Array:
    return np.asarray(np.exp(-np.logaddexp(0, -log_odds)))
