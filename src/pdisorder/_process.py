"""A model's stream, as it is observed: one class for event times, and one for counts in bins.

This is the interface that the solvers, rules and simulations use. `Model` chooses the class.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._base import _checks, _simd
from ._base._clock import SECONDS, Clock
from ._base._types import Array, Times
from ._base._warnings import DataWarning, warn
from ._observations._exposure import Exposure, steps_of
from ._observations._jumps import Jumps
from ._observations._marks import Marks
from ._posterior import _crossings
from ._posterior._exposed import ExposedFilter
from ._posterior._filter import Filter, Tracker
from ._posterior._flow_table import Panels, tabulate
from ._posterior._threshold import Threshold
from ._prior._hazard import Law
from ._prior._markov import log
from ._reading._series import bins_in_memory, check_width

MAX_SAMPLE = 10**9
MAX_STEPS = 1e9  # of an exposure, which a filter takes one by one

P = TypeVar("P", bound="Process")


class Observed(NamedTuple):
    """Event times since the start, with their marks' likelihood ratios; or the counts of bins."""

    values: Array
    ratios: Array | None = None


class Process(ABC):
    """A Poisson process whose rate changes at a time with the distribution `law`.

    `exposure` is None unless it varies. A constant one is a factor in the rates. `closing` is the
    same exposure if it is 0 at times, and otherwise None.
    """

    noun: str  # what the data consist of
    width = 0.0  # of a bin
    _takes: str

    def __init__(
        self, law: Law, rates: tuple[float, float], exposure: Exposure | None, marks: Marks | None
    ) -> None:
        self.law, self.marks = law, marks
        self.exposure = None if exposure is None else steps_of(exposure)
        self.closing = self.exposure if self.exposure and not self.exposure.values.all() else None
        factor = 1.0 if exposure is None or self.exposure else float(exposure.values[0])
        self.rate_before, self.rate_after = factor * rates[0], factor * rates[1]
        self.drift = self.rate_after - self.rate_before
        self.ratio = self.rate_after / self.rate_before
        self.mean_exposure = self.exposure.mean if self.exposure else 1.0
        self.greatest_exposure = self.exposure.greatest if self.exposure else 1.0
        seasonal = self.exposure and self.exposure.period
        self.farthest = MAX_STEPS * exposure.width if exposure and seasonal else np.inf
        self._panels: Panels | None = None
        self._filter: Filter | None = None

    @cached_property
    def jumps(self) -> Jumps:
        return Jumps(self.rate_before, self.rate_after, self.marks)

    @property
    @abstractmethod
    def pace(self) -> float:
        """How many events or bins an unchanged unit of time holds, with the exposure's steps."""

    @property
    def fastest_rate(self) -> float:
        return max(self.rate_before, self.rate_after) * self.greatest_exposure

    def exposed(self, starts: ArrayLike, ends: ArrayLike) -> Array:
        """The integral of the exposure from each of `starts` to each of `ends`."""
        if self.exposure is None:
            return np.asarray(np.subtract(ends, starts))
        return self.exposure.between(starts, ends)

    def usual_exposure(self, times: Array) -> Array:
        """The level about which the exposure varies from each of `times` on."""
        steps, usual = self.exposure, np.full(len(times), self.mean_exposure)
        if steps and not steps.period:
            usual[times >= (len(steps.values) - 1) * steps.width] = steps.values[-1]
        return usual

    def new_filter(self, until: float, threshold: Threshold | None) -> Filter:
        """A filter that reaches `until`, and rings at the threshold if there is one."""
        # With an exposure the drift varies, so the filter takes only the hazard from the table.
        drift = 0.0 if self.exposure else self.drift
        panels = self._panels = tabulate(self.law, drift, until, self._panels)
        given = panels, self.rate_before, self.rate_after, _simd.width()
        if self.exposure:
            return ExposedFilter(*given, self.exposure, threshold)
        if threshold is None:
            return Filter(*given)
        return Filter(*given, _crossings.prepare(panels, drift, *threshold.knots))

    def check_reach(self, elapsed: float) -> None:
        """Refuse a time that a filter would take too long to reach."""
        if elapsed > self.farthest:
            raise ValueError(
                f"a time {elapsed:.6g} after start is more steps of the exposure away than the "
                f"limit, {MAX_STEPS:g}; was start forgotten?"
            )

    def filter(self, until: float) -> Filter:
        """A filter with no threshold, which reaches `until`."""
        known = self._filter
        if known is None or known.reach <= min(until, 1e300):
            known = self._filter = self.new_filter(until, None)
        return known

    def sizes(self) -> dict[str, float]:
        """The sizes of the problem that a solver has limits for, by name."""
        return {"events before the change": self.fastest_rate * (self.law.start + self.law.scale)}

    def require(self, kind: type[P], instead: str) -> P:
        """Refuse a call that is for the other kind of data, and name the one to use `instead`."""
        if not isinstance(self, kind):
            raise ValueError(f"the model has {self._takes}: use {instead}")
        return self

    @abstractmethod
    def observed(self, data: Times, marks: Any, clock: Clock) -> Observed:
        """The user's data, checked against the model."""

    @abstractmethod
    def log_odds(self, data: Observed, times: Array) -> Array:
        """The log-odds of a change at each of `times`, which count from the start."""

    @abstractmethod
    def sample(
        self, change: float, length: float, clock: Clock, rng: np.random.Generator
    ) -> tuple[Any, NDArray[Any] | None]:
        """Data for a time of `length`, and their marks, given the time of the change."""

    def _check_sample(self, size: float, events: float) -> None:
        if size > MAX_SAMPLE or events > 1e18:
            raise ValueError(f"end is too far: the sample would pass {MAX_SAMPLE:,} values")

    def _require_marks(self, marks: Any, name: str = "marks") -> None:
        if marks is not None and self.marks is None:
            raise ValueError(
                f"{name} is given, but the model has no marks; state their laws with "
                "Model(..., marks=(before, after))"
            )


class EventProcess(Process):
    """The time of every event is seen, and its mark if the model has marks."""

    noun, _takes = "events", "no bin_width, so it takes event times"

    @property
    def pace(self) -> float:
        steps = 1 / self.exposure.width if self.exposure and self.exposure.period else 0.0
        return self.rate_before * self.mean_exposure + steps

    def observed(self, data: Times, marks: Any, clock: Clock) -> Observed:
        return self.checked(clock.events(data), marks, clock)

    def checked(self, times: Array, marks: Any, clock: Clock) -> Observed:
        """`observed`, for times that already count from the start."""
        self._require_marks(marks)
        if len(times):
            self.check_first_event(times[0])
            self.check_exposed(times, clock)
        if self.marks is None or (marks is None and not len(times)):
            return Observed(times)
        if marks is None:
            raise ValueError("the model has marks, so give the mark of each event with marks=")
        ratios = self.marks.ratios(marks)
        if len(ratios) != len(times):
            raise ValueError(
                f"marks has {len(ratios):,} entries for {len(times):,} events; give one for each"
            )
        if ratios.min(initial=1) == 0 or ratios.max(initial=1) == np.inf:
            self._check_decisive(times, ratios)
        return Observed(times, ratios)

    def ratio_of(self, mark: Any, elapsed: float, changed: bool) -> float:
        """The likelihood ratio of one event's mark. `changed` says that the change is certain."""
        self._require_marks(mark, "mark")
        if self.marks is None:
            return 1.0
        if mark is None and None not in (self.marks.labels or ()):
            raise ValueError("the model has marks, so give the event's mark: update(time, mark)")
        ratio = self.marks.ratios([mark], "mark")
        self._check_decisive(np.array([elapsed]), ratio, changed, "mark")
        return float(ratio[0])

    def check_first_event(self, elapsed: float) -> None:
        expected = float(self.exposed(0.0, elapsed)) * min(self.rate_before, self.rate_after)
        if expected > 25:
            warn(
                f"the first event comes {elapsed:.6g} after start, by when either rate gives "
                f"{expected:.3g} events or more; was start forgotten?",
                DataWarning,
            )

    def check_exposed(self, times: Array, clock: Clock) -> None:
        """Refuse an event while the exposure is 0. It may come at either end of such a span."""
        self.check_reach(times[-1])
        if self.closing:
            index = self.closing.first_closed(times, clock.resolution)
            if index >= 0:
                raise ValueError(
                    f"there is an event at {clock.time(float(times[index]))}, when the exposure is "
                    f"0 and none can come; its first step begins at start ({clock.start})"
                )

    def log_odds(self, data: Observed, times: Array) -> Array:
        self.check_reach(times.max(initial=0))
        order = np.argsort(times.ravel())
        in_order, log_odds = np.empty(times.size), np.empty(times.size)
        tracker = Tracker.fresh(self.filter(times.max(initial=0)), self.law.initial_odds)
        tracker.trace_events(data.values, data.ratios, times.ravel()[order], in_order)
        log_odds[order] = in_order
        return log_odds.reshape(times.shape)

    def sample(
        self, change: float, length: float, clock: Clock, rng: np.random.Generator
    ) -> tuple[Any, NDArray[Any] | None]:
        # Measured by the exposure that has built up, the stream has constant rates.
        cuts = self.exposed(0.0, [0, min(change, length), length])
        means = np.diff(cuts) * [self.rate_before, self.rate_after]
        self._check_sample(means.sum(), means.sum())
        parts = [rng.uniform(cuts[i], cuts[i + 1], rng.poisson(means[i])) for i in (0, 1)]
        times, marks = np.sort(np.concatenate(parts)), None
        if self.exposure:
            times = np.maximum.accumulate(np.minimum(self.exposure.times_of(times), length))
        if self.marks:
            marks = np.concatenate([self.marks.draw(i == 1, len(parts[i]), rng) for i in (0, 1)])
        return clock.times(times) if clock.dated else clock.start + times, marks

    def _check_decisive(
        self, times: Array, ratios: Array, changed: bool = False, name: str = "marks[{}]"
    ) -> None:
        """Refuse a mark that proves the change, or rules it out, when the opposite is certain."""
        proves, law = ratios == np.inf, self.law
        if (early := proves & (times < law.start)).any():
            raise ValueError(
                f"{name.format(early.argmax())} occurs only after the change, but the prior does "
                "not let the change come so early"
            )
        certain = np.logical_or.accumulate(proves) | (times >= law.end)
        if (late := (ratios == 0) & (certain | changed | (law.initial_odds == np.inf))).any():
            raise ValueError(
                f"{name.format(late.argmax())} occurs only before the change, but an earlier mark "
                "or the prior has made it certain that the change has come"
            )


class CountProcess(Process):
    """Only the number of events in each bin of `width` is seen."""

    noun, _takes = "bins", "a bin_width, so it takes counts"

    def __init__(
        self, law: Law, rates: tuple[float, float], exposure: Exposure | None, width: float
    ) -> None:
        super().__init__(law, rates, exposure, None)
        self.width = width

    @property
    def pace(self) -> float:
        return 1 / self.width

    def sizes(self) -> dict[str, float]:
        return super().sizes() | {
            "bins before the change": (self.law.start + self.law.scale) / self.width,
            "events in a bin": self.fastest_rate * self.width,
        }

    def whole_bins(self, elapsed: Array | float) -> Any:
        """How many bins have ended, forgiving the rounding in a bin's end."""
        return np.floor(np.minimum(elapsed / self.width, 1e18) + 1e-6).astype(np.int64)

    def bin_exposures(self, starts: Any) -> Array:
        """The integral of the exposure over the bins that begin at `starts`."""
        if self.exposure is None:
            return np.full(np.shape(starts), self.width)
        return self.exposure.between(starts, starts + self.width)

    def means(self, starts: Array | float, change: Array | float) -> Array:
        """The mean count of the bins that begin at `starts`."""
        before = np.clip(change - starts, 0, self.width)
        if self.exposure:
            before = self.exposure.between(starts, starts + before)
        after = np.maximum(self.bin_exposures(starts) - before, 0)
        return np.asarray(self.rate_before * before + self.rate_after * after)

    def observed(self, data: Times, marks: Any, clock: Clock) -> Observed:
        self._require_marks(marks)
        counts = counts_of(data, self.width, clock)
        self.check_exposed(counts, 0, clock)
        return Observed(counts)

    def check_exposed(self, counts: Array, first: int, clock: Clock) -> None:
        """Refuse events in a bin whose exposure is 0. The counts begin with the bin `first`."""
        if self.closing:
            filled = np.flatnonzero(counts > 0)
            closed = filled[self.bin_exposures((first + filled) * self.width) == 0]
            if len(closed):
                raise ValueError(
                    f"the bin from {clock.time(float(first + closed[0]) * self.width)} has a count "
                    f"of {counts[closed[0]]:.0f}, but its exposure is 0 and no event can come; the "
                    f"exposure's first step begins at start ({clock.start})"
                )

    def log_odds(self, data: Observed, times: Array) -> Array:
        counts, initial = data.values, self.law.initial_odds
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

    def sample(
        self, change: float, length: float, clock: Clock, rng: np.random.Generator
    ) -> tuple[Any, None]:
        before, whole = self.exposed(0.0, [min(change, length), length])
        events = self.rate_before * before + self.rate_after * (whole - before)
        self._check_sample(length / self.width, events)
        starts = self.width * np.arange(self.whole_bins(length))
        return rng.poisson(self.means(starts, change)), None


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
