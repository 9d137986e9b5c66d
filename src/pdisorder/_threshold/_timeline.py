"""The times of the backward pass, where the hazard or the exposure jumps.

The jumps cut time into pieces. Steps end at the end of each piece, and are short just before it,
where the threshold changes fastest. If a periodic exposure repeats many times while the hazard
hardly changes, only some of its periods are laid out, and `_periods.py` strides over the others.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base._types import Array
from .._process import Process
from ._breaks import ExposureBreaks, hazard_breaks, period_of
from ._survey import Survey

Flags = NDArray[np.bool_]

# These were tuned on the reference tables and on random models. They decide the speed, and whether
# a mesh is fine enough is measured afterwards.
_LEAST_STRIDE = 3  # periods. A shorter stride takes more sweeps than the periods that it skips.
_FEW_BINS = 10_000
_MEMORY = 5.0  # the evidence after which the odds have all but forgotten where they began
_LAYER = 1.5  # steps for each factor e in the distance from a break, if the break is a whole one
_SHARE = 0.5  # of the steps that a smooth mesh would have, since each has two stages
_LAG = 3.0  # the cumulative hazard after which a level may be coarser: e^-3 is far less than 1/4


class Steps(NamedTuple):
    """The number of the coarsest steps that a prior asks for, up to each of `times`."""

    times: Array
    reached: Array
    alarms: float  # the cumulative hazard by which alarms come after changes


@dataclass(frozen=True)
class Layout:
    """The times of one level.

    Attributes
    ----------
    times : ndarray
    breaks : ndarray of bool
        Whether each time ends a piece, so that the steps before it must not look past it.
    period : float
        That of the exposure, if `times` covers whole periods; otherwise 0.
    periods : ndarray
        The number of each period that is laid out, in rising order.
    """

    times: Array
    breaks: Flags
    period: float = 0.0
    periods: Array = field(default_factory=lambda: np.empty(0))


class Timeline:
    """Lays out the times of each level. Each halves the steps of the one before."""

    def __init__(self, process: Process, survey: Survey, steps: Steps) -> None:
        self._process, self._survey, self._steps = process, survey, steps
        self.is_smooth = process.exposure is None and survey.turns is None
        reached = np.linspace(0, steps.reached[-1], int(steps.reached[-1]) + 4)
        self._smooth = [np.unique(np.interp(reached, steps.reached, steps.times))]
        self._start, self._end = float(steps.times[0]), float(steps.times[-1])
        self._period = period_of(process)
        if self._period:
            # A sweep over a period must be long enough to forget most of its first state.
            speed = process.jumps.information * process.mean_exposure + survey.hazard_at(0.7)
            self._period *= math.ceil(_MEMORY / (speed * self._period))
        # The pass goes on for two more periods, so that the threshold can repeat a whole one.
        if (
            self._period > self._end - self._start
            or self._end + 3 * self._period >= process.law.far
        ):
            self._period = 0.0
        self._exposure, self.lead = None, 0.0
        if process.exposure:
            self._exposure = ExposureBreaks(process.exposure, self._spans(0)[0], process.width > 0)
            self.lead = self._exposure.lead
            self._period = self._period if len(self._exposure.places) else 0.0

    def layout(self, level: int, strides: int) -> Layout:
        """`level` halves the steps, and `strides` halves the strides over periods."""
        if self.is_smooth:
            while len(self._smooth) <= level:
                self._smooth.append(halved(self._smooth[-1]))
            return Layout(self._smooth[level], np.zeros(len(self._smooth[level]), bool))
        spans, periods = self._spans(strides)
        edges, sizes = self._pieces(spans)
        skipped = np.isin(edges[:-1], np.setdiff1d(spans[1], spans[0]))
        times = self._refined(self._coarsest(edges, sizes, skipped), edges, skipped, level)
        return Layout(times, np.isin(times, edges), self._period, periods)

    def exposed(self, times: Array) -> Array:
        """Return the integrals of the exposure between these times."""
        return self._exposure.exposed(times) if self._exposure else np.diff(times)

    def _spans(self, strides: int) -> tuple[Array, Array]:
        """Return the starts and ends of what is laid out, and the numbers of those periods."""
        if not self._period:
            return np.array([[self._start], [self._end]]), np.empty(0)
        periods = self._periods(strides)
        return np.maximum(np.array([periods, periods + 1]) * self._period, self._start), periods

    def _periods(self, level: int) -> Array:
        """Return the periods that hold a time of the prior's own mesh, and those in short gaps."""
        ends = np.array([self._start, self._end])
        times = self._smooth[0]
        late = np.interp(times, self._survey.times, self._survey.totals) - self._steps.alarms > _LAG
        times = times[~late | (np.arange(len(times))[::-1] % 2 == 0)]
        times = self._refined(times, ends, np.zeros(1, bool), level)
        # Whole counts make the risk waver from period to period, so few bins are all taken.
        if self._end - self._start < _FEW_BINS * self._process.width:
            times = np.arange(self._start, self._end, self._period)
        # Strides begin and end clear of the start, of the end, and of the hazard's jumps.
        breaks = self._survey.breaks[self._survey.breaks < self._end]
        near = np.floor(np.append(ends, breaks) / self._period)[:, None] + np.arange(-1, 2)
        periods = np.union1d(np.floor(times / self._period), np.append(near, near[1, -1] + 1))
        periods = periods[periods >= math.floor(self._start / self._period)]
        return filled(periods, _LEAST_STRIDE - 1)

    def _pieces(self, spans: Array) -> tuple[Array, Array]:
        """Return the edges of the pieces in these spans, and the relative jump at each edge."""
        breaks, sizes = hazard_breaks(self._process, self._survey, self._end)
        if self._exposure:
            times, jumps = self._exposure.within(spans)
            breaks, sizes = np.append(breaks, times), np.append(sizes, jumps)
        # A break within rounding of the end of a span is that end.
        ends = np.unique(spans)
        nearest = ends[np.searchsorted(ends, breaks * (1 - 1e-12)).clip(max=len(ends) - 1)]
        breaks = np.where(abs(nearest - breaks) <= 1e-12 * breaks, nearest, breaks)
        edges, which = np.unique(np.append(ends, breaks), return_inverse=True)
        return edges, np.bincount(which[len(ends) :], sizes, len(edges)).clip(max=1)

    def _coarsest(self, edges: Array, sizes: Array, skipped: Flags) -> Array:
        """Return the edges, and between them the times that share out each piece's steps."""
        process, widths = self._process, np.diff(edges)
        # The risk settles after a jump at about the rate at which evidence comes in.
        levels = self.exposed(edges) / widths
        levels = np.where(skipped, 0, levels)
        speeds = (
            4 * process.jumps.information * np.maximum(levels, np.append(levels[1:], 0)) + 1e-300
        )
        # After a break, a fall in the rate carries a kink of the risk down through the odds.
        carried = min(max(-process.drift / process.rate_after, 0), 3)
        weights = np.where(skipped, 0, _LAYER * (1 + 2 * carried * sizes[1:]) * sizes[1:])
        layers = np.append(0, (weights * np.log1p(speeds * widths)).cumsum())

        def reached(times: Array) -> Array:
            piece = np.searchsorted(edges, times).clip(1) - 1
            left = weights[piece] * np.log1p(speeds[piece] * (edges[piece + 1] - times))
            return np.asarray(
                np.interp(times, *self._steps[:2]) * _SHARE + layers[piece + 1] - left
            )

        totals = reached(edges)
        counts = np.where(skipped, 1, np.ceil(np.diff(totals)).clip(1)).astype(int)
        piece = np.repeat(np.arange(len(counts)), counts - 1)
        rank = np.arange(len(piece)) - np.searchsorted(piece, piece) + 1
        wanted = totals[piece] + np.diff(totals)[piece] * rank / counts[piece]
        # `reached` is close to linear between these samples.
        graded = np.flatnonzero(counts > 1)
        scaled = np.expm1(np.log1p(speeds * widths)[graded] * np.arange(1, 12)[:, None] / 12)
        samples = np.concatenate(
            [edges, self._steps.times, (edges[graded + 1] - scaled / speeds[graded]).ravel()]
        )
        samples = np.unique(samples.clip(edges[0], edges[-1]))
        return np.union1d(edges, np.interp(wanted, reached(samples), samples))

    def _refined(self, times: Array, edges: Array, skipped: Flags, level: int) -> Array:
        """Halve the steps `level` times, or fewer times where little of the prior is left."""
        survey = self._survey
        for remaining in range(level, 0, -1):
            piece = np.searchsorted(edges, times[:-1], "right") - 1
            totals = np.interp(times[:-1], survey.times, survey.totals) - self._steps.alarms
            times = halved(times, piece, (totals < _LAG * remaining) & ~skipped[piece])
        return times


def filled(numbers: Array, longest: int) -> Array:
    """Add the whole numbers in each gap of these rising ones that is at most `longest`."""
    gaps = np.diff(numbers)
    short = (gaps > 1) & (gaps <= longest)
    within = np.minimum(np.arange(longest), gaps[short, None])
    return np.union1d(numbers, numbers[:-1][short, None] + within)


def halved(
    times: Array, piece: NDArray[np.intp] | None = None, chosen: Flags | None = None
) -> Array:
    """Split each chosen step in two, so that lengths change smoothly within each piece."""
    widths = np.diff(times)
    if piece is None:
        slopes = np.gradient(np.log(widths))
    else:
        joined = np.pad(np.diff(piece) == 0, 1)
        rises = np.pad(np.diff(np.log(widths)), 1) * joined
        slopes = (rises[:-1] + rises[1:]) / np.maximum(joined[:-1] * 1 + joined[1:], 1)
    middles = times[:-1] + widths / (1 + np.exp(np.clip(slopes / 2, -1, 1)))
    return np.unique(np.append(times, middles if chosen is None else middles[chosen]))
