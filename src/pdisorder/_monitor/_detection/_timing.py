"""Slack in time, for a stream whose season comes a little early or late.

An office does not open, and a job does not start, in the same bin of each day. So at each phase of
the cycle a score is set against the highest that most cycles reached near that phase.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array
from .. import _constants as c
from .._core._arrays import FORECASTS, LOOSE, NO_PHASES, PHASE_FACTOR, SCALES, SUMS
from .._core._settings import score_of
from ._peaks import LEAST_SPACING
from ._replays import phases_at, window_scores

# What is usual near a phase is what this share of the cycles reached. With so many of them, the
# spikes of a bursty stream seldom set it.
_MOST, _LEAST_CYCLES = 0.75, 8
_SLACKS = 1, 2, 4, 8
_MOST_SLACK = 1 / 12  # of a cycle
_LEAST_EVENT = 5  # outliers in a row, which loose timing seldom gives
_LOOSE = 2.0  # the factor on the spread beyond which a bin teaches the filter nothing
# In the log of a typical threshold. On a bursty stream the best of several gains less by chance.
_LEAST_GAIN = 0.35


class Timing(NamedTuple):
    cycle: int
    slack: int


def find_timing(
    scores: Array, places: Array, periods: tuple[float, ...], rank: int
) -> Timing | None:
    """The cycle that gives single bins the lowest thresholds, if any does, and its slack.

    The scores are NaN in missing bins, and the threshold follows the one of this `rank`.
    """
    scores = _without_events(scores)
    sizes = abs(scores[np.isfinite(scores)])
    usual = score_of(2 * max(len(sizes) / rank, LEAST_SPACING))

    def height(sizes: Array) -> float:
        return math.log(max(np.partition(sizes, -rank)[-rank], usual))

    cycles = [round(p) for p in periods if abs(p - round(p)) < 1e-6]
    best, least = None, height(sizes) - _LEAST_GAIN if len(sizes) > rank else 0
    for cycle in cycles if least > math.log(usual) else ():
        phases = phases_at(places, cycle)
        for slack in _SLACKS:
            if slack <= _MOST_SLACK * cycle and len(sizes) >= _LEAST_CYCLES * cycle:
                scales, held_out = _scales(scores[:, None], phases, Timing(cycle, slack))
                cost = np.log(scales).mean() + height(sizes / held_out[np.isfinite(scores), 0])
                if cost < least:
                    best, least = Timing(cycle, slack), cost
    # The slack is doubled, since a few cycles seldom show how early or late a season can come.
    return best and Timing(best.cycle, min(2 * best.slack, int(_MOST_SLACK * best.cycle)))


def _without_events(scores: Array) -> Array:
    """A long run of outliers, such as an outage, would fill the ranks that show a loose season."""
    run = np.ones(_LEAST_EVENT)
    begins = np.convolve(abs(scores) > c.OUTLIER, run, "valid") == _LEAST_EVENT
    return np.where(np.convolve(begins, run)[: len(scores)] > 0, np.nan, scores)


def loose_phases(replayed: Array, places: Array, timing: Timing) -> Array:
    """A table of phases with no scales as yet.

    The fit takes a job that seldom falls in the same bin for an outlier. A factor puts its events
    back into the forecast, so that a wide window can miss them.
    """
    table, phases = NO_PHASES.repeat(timing.cycle, axis=0), phases_at(places, timing.cycle)
    scales = _scales(window_scores(replayed)[:, :1], phases, timing)[0]
    table[:, LOOSE] = loose = scales[:, 0] > _LOOSE
    counts, forecasts = replayed[:, SUMS.start], replayed[:, FORECASTS.start]
    observed, expected = (np.bincount(phases, x, timing.cycle) + 0.5 for x in (counts, forecasts))
    table[loose, PHASE_FACTOR] = (observed / expected)[loose]
    return table


def with_scales(
    table: Array, replayed: Array, places: Array, timing: Timing
) -> tuple[Array, Array]:
    """The table with its scales, and the replay's scores over the scales of the other cycles."""
    table, scores = table.copy(), window_scores(replayed)
    table[:, SCALES], held_out = _scales(scores, phases_at(places, timing.cycle), timing)
    return table, scores / held_out


def _scales(scores: Array, phases: NDArray[np.int64], timing: Timing) -> tuple[Array, Array]:
    """The factors that make the highest score near a phase a usual one, in each column.

    They are for each phase, and then for each bin as its own cycle had no part in them.
    """
    sizes = np.pad(abs(scores), ((timing.slack,) * 2, (0, 0)), constant_values=np.nan)
    reach = 2 * timing.slack + 1
    highest = np.fmax.reduce([sizes[k : k + len(scores)] for k in range(reach)])
    turns = np.append(0, np.diff(phases) <= 0).cumsum()
    grid = np.full((turns[-1] + 1, timing.cycle, scores.shape[1]), np.nan)
    grid[turns, phases] = highest
    grid.sort(axis=0)  # which puts the missing last
    cycles = np.isfinite(grid).sum(axis=0)
    rank = (_MOST * cycles).astype(int)
    reached = np.take_along_axis(grid, np.array([rank, np.maximum(rank - 1, 0)]), axis=0)
    beyond = np.fmax(reached - score_of(2 / (1 - _MOST ** (1 / reach))), 0)
    scales, lower = np.where(cycles >= _LEAST_CYCLES, 1 + beyond / score_of(2 / (1 - _MOST)), 1.0)
    return scales, np.where(highest >= reached[0, phases], lower[phases], scales[phases])
