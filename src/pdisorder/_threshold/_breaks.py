"""The jumps of an exposure and of a hazard that the backward pass follows, and their sizes."""

import math
from fractions import Fraction

import numpy as np

from .._base._types import Array
from .._observations._steps import StepFunction
from .._process import Process
from ._survey import Survey

MOST_BREAKS = 120_000  # in one pass, which then takes a few seconds
_MOST_FOR_BINS = 5_000_000  # where many of them share a bin


def period_of(process: Process) -> float:
    """Return the least time after which the exposure and the bins both repeat, or 0."""
    period = process.exposure.period if process.exposure else 0.0
    if not (period and process.width):
        return period
    bins = Fraction(period / process.width).limit_denominator(10_000)
    whole = abs(bins * process.width - period) < 1e-13 * period
    return bins.numerator * process.width if whole else 0.0


def hazard_breaks(process: Process, survey: Survey, end: float) -> tuple[Array, Array]:
    """Return the times of the jumps before `end`, and about how much each moves the threshold."""
    breaks = survey.breaks[survey.breaks < end]
    after = np.searchsorted(survey.times, breaks)
    hazards = survey.hazards[np.array([after - 2, after])]
    pull = process.jumps.pull * process.mean_exposure
    return breaks, np.ptp(hazards, axis=0) / (hazards.max(axis=0) + pull + 1e-300)


class ExposureBreaks:
    """The breaks of an exposure, thinned if `spans`, shape (2, k), would hold too many.

    Between the breaks that are kept, the pass sees the exposure's mean. The evidence then comes
    sooner or later than it really does, by a time that varies by `lead` at most.
    """

    def __init__(self, exposure: StepFunction, spans: Array, binned: bool) -> None:
        self._exposure, values = exposure, exposure.values
        places = np.flatnonzero(np.roll(values, 1) != values)
        if not exposure.period:
            places = places[places > 0]
        count = float(np.count_nonzero(places * exposure.width < spans[1, -1]))
        if exposure.period:
            count *= max(float(np.diff(spans, axis=0).sum()) / exposure.period, 1)
        if binned and count > _MOST_FOR_BINS:
            raise too_many(count, "steps of the exposure", _MOST_FOR_BINS)
        self.places, self.lead, self._seen = places, 0.0, exposure
        if count > MOST_BREAKS and not binned:
            every = math.ceil(count / MOST_BREAKS)
            self.places = places[::every] if 2 * every <= len(places) else places[:0]
            self._seen, self.lead = self._averaged(spans[1, -1])

    def exposed(self, times: Array) -> Array:
        """Return the integrals between these times of the exposure as the pass sees it."""
        return self._seen.between(times[:-1], times[1:])

    def within(self, spans: Array) -> tuple[Array, Array]:
        """Return the times of the breaks in these spans, and the relative size of each."""
        exposure, cycles = self._exposure, np.zeros(1)
        if exposure.period and len(self.places):
            first, last = np.floor(spans / exposure.period)
            cycles = np.unique(first[:, None] + np.arange((last - first).max() + 1))
        times = ((cycles[:, None] * len(exposure.values) + self.places) * exposure.width).ravel()
        sides = self._seen.values[np.array([self.places - 1, self.places])]
        sizes = np.tile(np.ptp(sides, axis=0) / (sides.max(axis=0) + 1e-300), len(cycles))
        span = np.searchsorted(spans[0], times, "right") - 1
        inside = (span >= 0) & (times <= spans[1, span] * (1 + 1e-13))
        return times[inside], sizes[inside]

    def _averaged(self, end: float) -> tuple[StepFunction, float]:
        """Return the exposure with its means between the breaks that are kept, and the lead."""
        exposure, values = self._exposure, self._exposure.values
        index = np.arange(len(values))
        group = np.searchsorted(self.places, index, "right")
        if exposure.period and len(self.places):
            group %= len(self.places)  # The last group goes on into the next period.
        elif not exposure.period:
            group[-1] = len(self.places) + 1  # The last value is held.
        means = (np.bincount(group, values) / np.bincount(group).clip(1))[group]
        ahead = np.divide(values - means, means, np.zeros(len(values)), where=means > 0).cumsum()
        lead = np.ptp(np.append(0, ahead[index * exposure.width < end])) * exposure.width
        return StepFunction(means, exposure.width, exposure.period > 0), float(lead)


def too_many(count: float, what: str, most: int) -> ValueError:
    return ValueError(
        f"solving this model would take {count:.2g} {what} one by one, and the limit is {most:,}; "
        "use wider bins and steps, with a period that is a whole number of bins"
    )
