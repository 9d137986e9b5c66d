"""The model: when the change may come, and what it does to the stream."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._base import _checks, _records, _simd
from ._base._clock import Clock, valid_unit
from ._base._types import Array, FilePath, Record, Seed, Time, Times
from ._base._warnings import DataWarning, warn
from ._posterior._filter import Filter, Tracker
from ._posterior._flow_table import Panels, tabulate
from ._prior._hazard import Law, law_of, prior_from_record
from ._prior._markov import log
from ._prior._phase_type import PhaseType

MAX_RATIO = 1e12
MAX_SAMPLE = 10**9


class Sample(NamedTuple):
    """A drawn change time, and the event times (or the counts per bin) that go with it."""

    change: Any
    events: Any


@dataclass(frozen=True, eq=False)
class Model:
    """A Poisson stream whose rate changes once, at a random time.

    Parameters
    ----------
    prior : PhaseType or frozen scipy.stats distribution
        The law of the time from the start to the change.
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
        self._law  # noqa: B018  (checks the prior)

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
        """
        return _chance(self._log_odds(events, at, start)[1])[()]

    def belief(self, events: Times, at: Times, *, start: Time = 0) -> Array:
        """The paper's whole posterior vector, shape (..., n + 1), with the changed state last.

        The arguments are those of `posterior`. The prior must be a `PhaseType`.
        """
        prior = self._phase_type("belief", "use posterior")
        times, log_odds = self._log_odds(events, at, start)
        phases = prior._phases(times.ravel()).reshape(*times.shape, prior.order)
        log_odds = log_odds[..., None]
        return np.concatenate([phases * _chance(-log_odds), _chance(log_odds)], axis=-1)

    def sample(self, end: Time, *, start: Time = 0, rng: Seed = None) -> Sample:
        """Draw a change time, and the stream from `start` to `end`.

        Returns
        -------
        change : time
            When the change comes, which may be after `end`.
        events : ndarray
            The event times, or the counts of the whole bins if the model has a `bin_width`.
        """
        clock, random = Clock(start, self.time_unit), _checks.generator(rng)
        length = clock.moment("end", end)
        change = float(self._law.draw(1, random)[0])
        cuts = np.array([0, min(change, length), length])
        means = np.diff(cuts) * [self.rate_before, self.rate_after]
        size = means.sum() if self.bin_width is None else length / self.bin_width
        if size > MAX_SAMPLE or means.sum() > 1e18:
            raise ValueError(f"end is too far: the sample would pass {MAX_SAMPLE:,} values")
        if self.bin_width is not None:
            starts = self.bin_width * np.arange(self._whole_bins(np.asarray(length)))
            counts = random.poisson(self._bin_means(starts, self.bin_width, change))
            return Sample(clock.time(change), counts)
        parts = [random.uniform(cuts[i], cuts[i + 1], random.poisson(means[i])) for i in (0, 1)]
        times = np.sort(np.concatenate(parts))
        events = np.array([clock.time(t) for t in times]) if clock.dated else clock.start + times
        return Sample(clock.time(change), events)

    def save(self, path: FilePath) -> None:
        """Write the model as JSON, for `pdisorder.load`."""
        _records.write(path, "model", self._record())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        prior = self.prior if isinstance(self.prior, PhaseType) else self._law
        given = (f"{name}={value!r}" for name, value in self._settings().items() if value)
        return f"Model({prior}, {', '.join(given)})"

    def __getstate__(self) -> Record:
        return {"prior": self.prior, **self._settings()}

    def _settings(self) -> Record:
        names = ("rate_before", "rate_after", "time_unit", "bin_width")
        return {name: getattr(self, name) for name in names}

    def _key(self) -> tuple[Any, ...]:
        return (self._law.key(), *self._settings().values())

    def _record(self) -> Record:
        return {"prior": self._law.record(), **self._settings()}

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
    def _law(self) -> Law:
        return law_of(self.prior)

    @property
    def _drift(self) -> float:
        return self.rate_after - self.rate_before

    def _phase_type(self, user: str, instead: str) -> PhaseType:
        if not isinstance(self.prior, PhaseType):
            raise TypeError(
                f"{user} needs a model whose prior is a PhaseType, not {self._law}; {instead}"
            )
        return self.prior

    def _panels(self, until: float) -> Panels:
        panels = tabulate(self._law, self._drift, until, self.__dict__.get("_known_panels"))
        self.__dict__["_known_panels"] = panels
        return panels

    def _filter(self, until: float) -> Filter:
        return Filter(self._panels(until), self.rate_before, self.rate_after, _simd.width())

    def _whole_bins(self, elapsed: Array) -> Any:
        """How many bins have ended, forgiving the rounding in a bin's end."""
        assert self.bin_width is not None
        return np.floor(np.minimum(elapsed / self.bin_width, 1e18) + 1e-6).astype(np.int64)

    def _bin_means(self, starts: Array | float, width: float, change: Array | float) -> Array:
        before = np.clip(change - starts, 0, width)
        return np.asarray(self.rate_before * before + self.rate_after * (width - before))

    def _check_first_event(self, elapsed: float) -> None:
        expected = elapsed * min(self.rate_before, self.rate_after)
        if expected > 25:
            warn(
                f"the first event comes {elapsed:.6g} after start, by when either rate gives "
                f"{expected:.3g} events or more; was start forgotten?",
                DataWarning,
            )

    def _log_odds(self, events: Times, at: Times, start: Time) -> tuple[Array, Array]:
        """The time since the start, and the log-odds of a change, at each of `at`."""
        clock = Clock(start, self.time_unit)
        times = clock.elapsed("at", at)
        if self.bin_width is not None:
            return times, self._binned_log_odds(events, times)
        stream = clock.events(events)
        if len(stream):
            self._check_first_event(stream[0])
        order = np.argsort(times.ravel())
        in_order, log_odds = np.empty(times.size), np.empty(times.size)
        tracker = Tracker.fresh(self._filter(times.max(initial=0)), self._law.initial_odds)
        tracker.trace_events(stream, times.ravel()[order], in_order)
        log_odds[order] = in_order
        return times, log_odds.reshape(times.shape)

    def _binned_log_odds(self, values: ArrayLike, times: Array) -> Array:
        assert self.bin_width is not None
        counts = _checks.counts("counts", values)
        seen = np.minimum(self._whole_bins(times.ravel()), len(counts))
        counts = counts[: seen.max(initial=0)]
        flow = self._filter(times.max(initial=0) + self.bin_width)
        ends = np.full(len(counts) + 1, log(np.asarray(self._law.initial_odds)))
        Tracker.fresh(flow, self._law.initial_odds).trace_counts(self.bin_width, counts, ends[1:])
        log_odds = ends[seen]
        # Since the last bin that was seen, only the prior has spoken.
        since, step = seen * self.bin_width, np.empty((2, 1))
        for i in np.flatnonzero(times.ravel() > since + 1e-6 * self.bin_width):
            flow.bin_steps(since[i], times.flat[i], np.full(1, np.nan), step)
            factor, fresh = step[:, 0]
            log_odds[i] = fresh if fresh == np.inf else np.logaddexp(log_odds[i] + factor, fresh)
        return np.asarray(log_odds.reshape(times.shape))


def _chance(log_odds: Array) -> Array:
    return np.asarray(np.exp(-np.logaddexp(0, -log_odds)))
