"""The model: when the change may come, and what it does to the stream."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._base import _checks, _records
from ._base._clock import Clock, valid_unit
from ._base._pickles import CLASSES, Pickled, _unpickle
from ._base._records import from_record, optional, record_of
from ._base._types import Array, FilePath, Record, Seed, Time, Times
from ._change_time import change_quantiles
from ._observations._exposure import Exposure
from ._observations._marks import laws_from_record, marks_of
from ._prior._hazard import law_of, prior_from_record
from ._prior._phase_type import PhaseType, phases_of
from ._process import CountProcess, EventProcess, Process

MAX_RATIO = 1e12


class _Pair(NamedTuple):
    change: Any
    events: Any


class Sample(_Pair):
    """A drawn change time, and the event times (or the counts per bin) that go with it.

    It unpacks as those two values.

    Attributes
    ----------
    change : time
    events : ndarray
    marks : ndarray or None
        The mark of each event, if the model has marks.
    """

    marks: Any = None

    def __new__(cls, change: Any, events: Any, marks: Any = None) -> Sample:
        sample = super().__new__(cls, change, events)
        sample.marks = marks
        return sample

    def __repr__(self) -> str:
        marks = "" if self.marks is None else f", marks={self.marks!r}"
        return f"Sample(change={self.change!r}, events={self.events!r}{marks})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, ("Sample", *self, *([] if self.marks is None else [self.marks]))

    def _replace(self, **changes: Any) -> Sample:
        marks = changes.pop("marks", self.marks)
        return Sample(*super()._replace(**changes), marks)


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
    exposure : Exposure, optional
        A known step function of the time since the start, which multiplies both rates.
    marks : pair, optional
        The laws of each event's mark, before and after the change: two `scipy.stats`
        distributions, or two mappings from a label to its share of the events. The two rates may
        then be equal. A model with a `bin_width` cannot have marks.

    Examples
    --------
    >>> model = Model(PhaseType.exponential(0.1), rate_before=1, rate_after=5)
    >>> model.posterior([0.9, 2.0, 2.1, 2.2], at=[1.9, 2.2]).round(3)
    array([0.027, 0.633])

    The change may show in what the events carry:

    >>> shares = {"north": 0.9, "south": 0.1}, {"north": 0.5, "south": 0.5}
    >>> model = Model(PhaseType.exponential(0.1), 2, 2, marks=shares)
    >>> model.posterior([1.0, 2.0], at=[1, 2], marks=["north", "south"]).round(3)
    array([0.055, 0.459])
    """

    prior: Any
    rate_before: float
    rate_after: float
    _: KW_ONLY
    time_unit: str | None = None
    bin_width: float | None = None
    exposure: Exposure | None = None
    marks: tuple[Any, Any] | None = None

    _PICKLE_VERSION = 3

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
        if self.exposure is not None:
            greatest = _checks.instance("exposure", self.exposure, Exposure).values.max()
            for name in ("rate_before", "rate_after"):
                _checks.positive(f"{name} times the exposure", getattr(self, name) * greatest)
        if self.marks is not None and self.bin_width is not None:
            raise ValueError(
                "a model with a bin_width cannot have marks, because a count does not hold them; "
                "use the events' times, or leave out the marks"
            )
        if marks := self._process.marks:  # which checks the prior too
            object.__setattr__(self, "marks", marks.laws)

    def posterior(self, events: Times, at: Times, *, start: Time = 0, marks: Any = None) -> Any:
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
        marks : array_like, shape (k,), optional
            The mark of each event, if the model has marks.

        Returns
        -------
        float or ndarray
            The posterior probability of a change, in the shape of `at`.
        """
        return _chance(self._log_odds(events, at, start, marks)[1])[()]

    def belief(self, events: Times, at: Times, *, start: Time = 0, marks: Any = None) -> Array:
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
        marks : array_like, shape (k,), optional
            The mark of each event, if the model has marks.

        Returns
        -------
        ndarray, shape (..., n + 1)
            The probability of each phase, then that of the change, at each time.
        """
        prior = require_phase_type(self, "belief", "use posterior")
        times, log_odds = self._log_odds(events, at, start, marks)
        phases = phases_of(prior).at(times.ravel()).reshape(*times.shape, prior.order)
        log_odds = log_odds[..., None]
        return np.concatenate([phases * _chance(-log_odds), _chance(log_odds)], axis=-1)

    def change_time(
        self, events: Times, at: Time, q: ArrayLike, *, start: Time = 0, marks: Any = None
    ) -> Any:
        """Quantiles of the time of the change, given the data up to `at` and that it has come.

        With `at` the time of an alarm, they say when the change began if the alarm is true.

        Parameters
        ----------
        events : array_like, shape (k,)
            Event times in order, or counts if the model has a `bin_width`.
        at : time
            The time up to which the data count.
        q : array_like
            Probabilities from 0 to 1, in any shape. [0.05, 0.95] gives a 90% interval.
        start : time
            When the prior's clock began.
        marks : array_like, shape (k,), optional
            The mark of each event, if the model has marks.

        Returns
        -------
        time or ndarray
            Times in the type of `start`, and in the shape of `q`. A change that had come before
            the start counts as one at the start.

        Examples
        --------
        >>> from pdisorder import datasets
        >>> model = Model(PhaseType.erlang(2, 0.04), 3, 1)
        >>> model.change_time(datasets.coal(), 1900, [0.05, 0.5, 0.95], start=1851).round(1)
        array([1887.3, 1890.5, 1894.5])
        """
        clock, levels = Clock(start, self.time_unit), _checks.finite("q", q)
        _checks.refuse("q", levels, (levels < 0) | (levels > 1), "it must lie from 0 to 1")
        if np.asarray(at).ndim:
            raise TypeError("at must be one time; call change_time once for each")
        elapsed = clock.moment("at", at)
        data = self._process.observed(events, marks, clock)
        times = change_quantiles(self._process, data, elapsed, levels.ravel())
        if times is None:
            raise ValueError(f"the change cannot have come by {at}, given the prior and the data")
        return clock.times(times).reshape(levels.shape) if levels.ndim else clock.time(times.item())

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
        Sample
            When the change comes, which may be after `end`, and the event times, or the counts of
            the whole bins if the model has a `bin_width`. Its `marks` are those of the events.

        Examples
        --------
        >>> model = Model(PhaseType.exponential(0.1), 1, 5, bin_width=2)
        >>> model.sample(20, rng=1).events.shape
        (10,)
        """
        clock, random = Clock(start, self.time_unit), _checks.generator(rng)
        length = clock.moment("end", end)
        change = float(self._process.law.draw(1, random)[0])
        return Sample(clock.time(change), *self._process.sample(change, length, clock, random))

    def save(self, path: FilePath) -> None:
        """Write the model as JSON, for `pdisorder.load`.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        _records.write(path, "model", self._record(), version=format_version(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        prior = self.prior if isinstance(self.prior, PhaseType) else self._process.law
        settings = self._settings() | {"exposure": self.exposure}
        given = [f"{name}={value!r}" for name, value in settings.items() if value]
        if self._process.marks:
            given.append(f"marks={self._process.marks}")
        return f"Model({prior}, {', '.join(given)})"

    def _settings(self) -> Record:
        names = ("rate_before", "rate_after", "time_unit", "bin_width")
        return {name: getattr(self, name) for name in names}

    def _key(self) -> tuple[Any, ...]:
        law, marks = self._process.law, self._process.marks
        return law.key(), *self._settings().values(), self.exposure, marks and marks.key()

    def _record(self) -> Record:
        record = {"prior": self._process.law.record(), **self._settings()}
        if self.exposure:
            record["exposure"] = record_of(self.exposure)
        if self._process.marks:
            record["marks"] = self._process.marks.record()
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Model:
        exposure, marks = optional(record, "exposure"), optional(record, "marks")
        return cls(
            prior_from_record(record["prior"]),
            record["rate_before"],
            record["rate_after"],
            time_unit=record["time_unit"],
            bin_width=record["bin_width"],
            exposure=None if exposure is None else from_record(Exposure, exposure),
            marks=None if marks is None else laws_from_record(marks),
        )

    @cached_property
    def _process(self) -> Process:
        given = law_of(self.prior), (self.rate_before, self.rate_after), self.exposure
        if self.bin_width is None:
            return EventProcess(*given, None if self.marks is None else marks_of(self.marks))
        return CountProcess(*given, self.bin_width)

    def _log_odds(self, events: Times, at: Times, start: Time, marks: Any) -> tuple[Array, Array]:
        """The time since the start, and the log-odds of a change, at each of `at`."""
        clock = Clock(start, self.time_unit)
        times = clock.elapsed("at", at)
        return times, self._process.log_odds(self._process.observed(events, marks, clock), times)


def process_of(model: Model) -> Process:
    """The inner interface of a model, for the rest of the package."""
    return model._process  # noqa: SLF001


def format_version(model: Model) -> int:
    """The version of the files that hold this model. Earlier releases can open version 1."""
    return 1 if model.exposure is None and model.marks is None else 2


def require_phase_type(model: Model, user: str, instead: str) -> PhaseType:
    if not isinstance(model.prior, PhaseType):
        raise TypeError(
            f"{user} needs a model whose prior is a PhaseType, not {process_of(model).law}; "
            + instead
        )
    return model.prior


def _chance(log_odds: Array) -> Array:
    return np.asarray(np.exp(-np.logaddexp(0, -log_odds)))
