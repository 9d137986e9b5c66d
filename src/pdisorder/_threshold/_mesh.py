"""The times and the cells of the backward pass. No choice depends on the unit of time.

The constants here were tuned by hand on the reference tables and on random models, so that the
coarsest three levels usually meet the default tolerance. They decide the speed; whether a mesh is
fine enough is measured afterwards, in `_refinement.py`.
"""

import math
from functools import cached_property

import numpy as np

from .._base._types import Array
from .._process import Process
from ._survey import DEEPEST, Survey
from ._timeline import Layout, Steps, Timeline

_EARLY = 0.05  # the cumulative hazard that ends the early part of a prior


class Mesh:
    """Nested times and cells for one problem. Each level halves the one before."""

    def __init__(
        self, process: Process, survey: Survey, delay_cost: float, blur: float = 0
    ) -> None:
        """Nothing in the log of the odds is much finer than `blur`."""
        self._process, self.survey, self._cost, self._blur = process, survey, delay_cost, blur
        self._drift = process.jumps.pull * process.greatest_exposure
        # A hazard that is infinite at the start would drag the threshold far above any odds
        # that can have built up by then.
        self._ceiling = 100 * max((survey.hazard_at(_EARLY) + self._drift) / delay_cost, 1)
        self._timeline = Timeline(process, survey, self._steps())
        self.is_smooth, self.exposed = self._timeline.is_smooth, self._timeline.exposed
        self._layouts: dict[tuple[int, int], Layout] = {}
        self._totals = np.empty((2, 0))
        self._edges: dict[int, Array] = {}

    def ceilings(self, times: Array) -> Array:
        return np.where(times < self.survey.time_of(_EARLY), self._ceiling, 1e140)

    def doubt(self, risk: float) -> float:
        """The error in a risk from features of the hazard or the exposure that no level has."""
        return self.survey.unresolved * risk + 2 * self._cost * self._timeline.lead

    def layout(self, level: int, strides: int = 0) -> Layout:
        if (level, strides) not in self._layouts:
            self._layouts[level, strides] = self._timeline.layout(level, strides)
        return self._layouts[level, strides]

    def times(self, level: int) -> Array:
        return self.layout(level).times

    def totals(self, times: Array) -> Array:
        """The cumulative hazard at rising times. Levels share most of their evaluation."""
        known = self._totals
        wanted = max(times, self.times(2), key=len) if self.is_smooth else times  # which are nested
        if len(new := wanted[np.append(known[0], -1)[np.searchsorted(known[0], wanted)] != wanted]):
            found = [new, self._process.law.cumulative_hazard(new)]
            known = self._totals = np.insert(known, np.searchsorted(known[0], new), found, axis=1)
        return np.maximum.accumulate(known[1, np.searchsorted(known[0], times)])

    def tail(self) -> Array:
        """Times past the horizon, at which the hazard is taken as steady."""
        times = self.times(0)[-1] * 2.0 ** np.arange(1, 11)
        return np.asarray(times[times < self._process.law.far])

    def edges(self, level: int) -> Array:
        """Cells in odds / threshold: the size of an event's jump at the top, and wider below."""
        if level not in self._edges:
            self._edges[level] = self._cells(level)
        return self._edges[level]

    def _cells(self, level: int) -> Array:
        jump = self._process.jumps.size
        # Cells are at most 0.5 wide in log-odds at the top, and 1 wide further down.
        first = min(max(jump, self._blur / 3, 1e-5), 0.5) if jump else 0.25
        kinks = self._process.jumps.kinks() if jump >= first else []
        # A rough pass has so many steps that it pays to begin with narrower cells, and fewer.
        widest, spared = (1.0, 0.0) if self.is_smooth else (0.55, 1.5)
        depths, floor = [0.0], max(self._depth - spared, math.log(10)) + 0.5 * level
        while depths[-1] < floor:
            width = min(max(first, depths[-1] / 2), widest)
            ahead = [kink for kink in kinks if first / 9 < kink - depths[-1] < 1.4 * width]
            depths.append(ahead[0] if ahead else depths[-1] + width)
        index = np.arange(len(depths))
        finer = np.interp(np.arange(0, index[-1] + 1e-9, 0.5**level), index, depths)
        bottom = np.linspace(0, math.exp(-finer[-1]), 2**level, endpoint=False)
        return np.append(bottom, np.exp(-finer[::-1]))

    @cached_property
    def _depth(self) -> float:
        """The log of the threshold over the odds below which the risk is as good as a cubic."""
        survey = self.survey
        hazards = survey.hazards
        tops = np.minimum((hazards + self._drift) / self._cost, self.ceilings(survey.times[1:]))
        drift = self._drift
        if width := self._process.width:
            # No rule waits a bin that costs more than a false alarm. And a count that can lead to
            # an alarm has a likelihood ratio that is not far from the threshold over the hazard.
            tops, drift = tops.clip(max=1 / (self._cost * width)), min(drift, 20 / width)
        # Only the times between the 0.1% and the 99.9% quantiles of the prior count.
        matter = (survey.totals[1:] > 1e-3) & (survey.totals[:-1] < 7)
        floored = np.maximum(
            hazards, 1e-4 * hazards[matter].min(where=hazards[matter] > 0, initial=np.inf)
        )
        settled = floored / (floored + drift)
        ratio = float((tops / settled)[matter].max())
        return min(math.log(max(3 * ratio, 10)), 60)

    def _steps(self) -> Steps:
        """How many of the coarsest steps the prior asks for."""
        survey, process = self.survey, self._process
        typical = survey.hazard_at(0.7)
        # A cheap delay and an uninformative stream put the alarm deep into the prior's tail.
        late = math.log1p((typical + self._drift) / self._cost)
        # After a cumulative hazard of 14, less than a millionth of the prior is left.
        last = np.searchsorted(survey.totals, min(14 + late, DEEPEST - 5)) + 1
        times, totals = survey.times[:last], survey.totals[:last]
        since, hazards = times - times[0], survey.hazards[: last - 1]
        information = process.jumps.information * process.mean_exposure
        weights = 1 / (1 + totals[:-1]) ** 2
        # The threshold follows the hazard, down to the slowest part of a mixture.
        floor = min(0.1 * typical, survey.hazard_at(4.0) + self._drift / 2)
        shape = np.log(np.minimum(hazards, self._cost * self.ceilings(times[1:])) + floor + 1e-300)
        changes = np.append(np.diff(shape), 0)
        if len(survey.breaks):  # which get steps of their own from the timeline
            ends_at_one = np.isin(times[1:], survey.breaks)
            changes[ends_at_one | np.roll(ends_at_one, -1)] = 0
        bends, falls = abs(changes), np.maximum(-changes, 0) * np.exp(-totals[:-1] / 3)
        # Each term is the number of steps that one feature asks for in each surveyed interval.
        early = max(survey.time_of(_EARLY) - times[0], since[1])
        uninformed = hazards / (hazards + information + 1e-300)
        steps = (
            8 * np.diff(np.cbrt(-np.expm1(-totals)))  # the prior's mass, most of all its first part
            + 5 * np.diff(np.log1p(totals))  # its tail
            + 4 * np.diff(since / (since + process.law.scale))  # plain time
            + 1.5
            * weights
            * np.diff(np.log(since + early))  # a prior over many orders of magnitude
            + 2 * weights * bends  # any change in the log of the hazard
            + 6 * falls  # a falling hazard, which pulls the threshold down onto the odds
            + 2
            * np.diff(np.minimum(totals, late + 2))
            * uninformed  # alarms due to the prior alone
        )
        if survey.turns is not None:
            steps += 2 * survey.turns[: last - 1]  # a season in the hazard
        alarms = late * typical / (typical + information + 1e-300)
        return Steps(times, np.append(0, steps.cumsum()), alarms)
