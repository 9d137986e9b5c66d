"""A model's stream, as it is observed: one class for event times, and one for counts in bins.

This is the interface that the solvers, rules and simulations use. `Model` chooses the class.
"""

from abc import ABC, abstractmethod
from typing import Any, TypeVar

import numpy as np

from ._base import _checks, _simd
from ._base._clock import SECONDS, Clock
from ._base._types import Array, Times
from ._base._warnings import DataWarning, warn
from ._posterior._filter import Filter, Tracker
from ._posterior._flow_table import Panels, tabulate
from ._prior._hazard import Law
from ._prior._markov import log
from ._reading._series import bins_in_memory, check_width

MAX_SAMPLE = 10**9

P = TypeVar("P", bound="Process")


class Process(ABC):
    """A Poisson process whose rate changes at a time with the distribution `law`."""

    noun: str  # what the data consist of
    pace: float  # how many of those an unchanged unit of time holds
    width = 0.0  # of a bin
    _takes: str

    def __init__(self, law: Law, rate_before: float, rate_after: float) -> None:
        self.law, self.rate_before, self.rate_after = law, rate_before, rate_after
        self.drift = rate_after - rate_before
        self._panels: Panels | None = None
        self._filter: Filter | None = None

    def panels(self, until: float) -> Panels:
        """The table of the flow of the odds, up to `until` or beyond."""
        panels = self._panels = tabulate(self.law, self.drift, until, self._panels)
        return panels

    def filter(self, until: float) -> Filter:
        """A filter with no threshold, which reaches `until`."""
        known = self._filter
        if known is None or known.reach <= min(until, 1e300):
            rates = self.rate_before, self.rate_after
            known = self._filter = Filter(self.panels(until), *rates, _simd.width())
        return known

    def sizes(self) -> dict[str, float]:
        """The sizes of the problem that a solver has limits for, by name."""
        fastest = max(self.rate_before, self.rate_after)
        return {"events before the change": fastest * (self.law.start + self.law.scale)}

    def require(self, kind: type[P], instead: str) -> P:
        """Refuse a call that is for the other kind of data, and name the one to use `instead`."""
        if not isinstance(self, kind):
            raise ValueError(f"the model has {self._takes}: use {instead}")
        return self

    @abstractmethod
    def log_odds(self, data: Times, times: Array, clock: Clock) -> Array:
        """The log-odds of a change at each of `times`, which count from the start."""

    @abstractmethod
    def sample(self, change: float, length: float, clock: Clock, rng: np.random.Generator) -> Any:
        """Data for a time of `length`, given the time of the change."""

    def _check_sample(self, size: float, events: float) -> None:
        if size > MAX_SAMPLE or events > 1e18:
            raise ValueError(f"end is too far: the sample would pass {MAX_SAMPLE:,} values")


class EventProcess(Process):
    """The time of every event is seen."""

    noun, _takes = "events", "no bin_width, so it takes event times"

    def __init__(self, law: Law, rate_before: float, rate_after: float) -> None:
        super().__init__(law, rate_before, rate_after)
        self.pace = rate_before

    def check_first_event(self, elapsed: float) -> None:
        expected = elapsed * min(self.rate_before, self.rate_after)
        if expected > 25:
            warn(
                f"the first event comes {elapsed:.6g} after start, by when either rate gives "
                f"{expected:.3g} events or more; was start forgotten?",
                DataWarning,
            )

    def log_odds(self, data: Times, times: Array, clock: Clock) -> Array:
        stream = clock.events(data)
        if len(stream):
            self.check_first_event(stream[0])
        order = np.argsort(times.ravel())
        in_order, log_odds = np.empty(times.size), np.empty(times.size)
        tracker = Tracker.fresh(self.filter(times.max(initial=0)), self.law.initial_odds)
        tracker.trace_events(stream, times.ravel()[order], in_order)
        log_odds[order] = in_order
        return log_odds.reshape(times.shape)

    def sample(self, change: float, length: float, clock: Clock, rng: np.random.Generator) -> Any:
        cuts = np.array([0, min(change, length), length])
        means = np.diff(cuts) * [self.rate_before, self.rate_after]
        self._check_sample(means.sum(), means.sum())
        parts = [rng.uniform(cuts[i], cuts[i + 1], rng.poisson(means[i])) for i in (0, 1)]
        times = np.sort(np.concatenate(parts))
        return clock.times(times) if clock.dated else clock.start + times


class CountProcess(Process):
    """Only the number of events in each bin of `width` is seen."""

    noun, _takes = "bins", "a bin_width, so it takes counts"

    def __init__(self, law: Law, rate_before: float, rate_after: float, width: float) -> None:
        super().__init__(law, rate_before, rate_after)
        self.width, self.pace = width, 1 / width

    def sizes(self) -> dict[str, float]:
        return super().sizes() | {
            "bins before the change": (self.law.start + self.law.scale) / self.width,
            "events in a bin": max(self.rate_before, self.rate_after) * self.width,
        }

    def whole_bins(self, elapsed: Array | float) -> Any:
        """How many bins have ended, forgiving the rounding in a bin's end."""
        return np.floor(np.minimum(elapsed / self.width, 1e18) + 1e-6).astype(np.int64)

    def means(self, starts: Array | float, change: Array | float) -> Array:
        """The mean count of the bins that begin at `starts`."""
        before = np.clip(change - starts, 0, self.width)
        return np.asarray(self.rate_before * before + self.rate_after * (self.width - before))

    def log_odds(self, data: Times, times: Array, clock: Clock) -> Array:
        counts, initial = counts_of(data, self.width, clock), self.law.initial_odds
        seen = np.minimum(self.whole_bins(times.ravel()), len(counts))
        counts = counts[: seen.max(initial=0)]
        flow = self.filter(times.max(initial=0) + self.width)
        ends = np.full(len(counts) + 1, log(np.asarray(initial)))
        Tracker.fresh(flow, initial).trace_counts(self.width, counts, ends[1:])
        log_odds = ends[seen]
        # After the last bin that was seen, the odds grow by the prior's hazard alone.
        since, step = seen * self.width, np.empty((2, 1))
        for i in np.flatnonzero(times.ravel() > since + 1e-6 * self.width):
            flow.bin_steps(since[i], times.flat[i], np.full(1, np.nan), step)
            factor, fresh = step[:, 0]
            log_odds[i] = fresh if fresh == np.inf else np.logaddexp(log_odds[i] + factor, fresh)
        return np.asarray(log_odds.reshape(times.shape))

    def sample(self, change: float, length: float, clock: Clock, rng: np.random.Generator) -> Any:
        before = min(change, length)
        events = self.rate_before * before + self.rate_after * (length - before)
        self._check_sample(length / self.width, events)
        return rng.poisson(self.means(self.width * np.arange(self.whole_bins(length)), change))


def counts_of(data: Any, width: float, clock: Clock) -> Array:
    """Counts for a model with bins of this width. Their own dates, if any, put them in order."""
    bins = bins_in_memory("counts", data)
    if bins is None:
        return _checks.counts("counts", data)
    if clock.time_unit and bins.calendar and bins.calendar.dated:
        seconds = width * SECONDS[clock.time_unit]
        check_width("counts", bins, seconds)
        first = bins.calendar.time(0)
        # A label may name either end of its bin.
        if clock.dated and abs(
            bins.calendar.starts(0) / 1e6 - clock.seconds
        ) > 1.1 * seconds + 5e4 * (clock.aware != bool(first.tzinfo)):
            warn(
                f"the first bin is labelled {first}, but is taken to begin at start "
                f"({clock.start})",
                DataWarning,
            )
    return bins.counts
