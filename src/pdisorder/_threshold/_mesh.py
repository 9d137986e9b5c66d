"""The times and the cells of the backward pass. No choice depends on the unit of time.

The constants here were tuned by hand on the reference tables and on random models, so that the
coarsest three levels usually meet the default tolerance. They decide the speed; whether a mesh is
fine enough is measured afterwards, in `_refinement.py`.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._base._types import Array
from .._model import Model, process_of
from .._prior._hazard import Law

_DEEPEST = 50.0  # the cumulative hazard up to which a prior is surveyed: e^-50 is left
_EARLY = 0.05  # the cumulative hazard that ends the early part of a prior


@dataclass(frozen=True)
class Survey:
    """A prior's cumulative hazard, at times close enough to show its shape."""

    times: Array
    totals: Array

    @classmethod
    def of(cls, law: Law) -> "Survey":
        def look(times: Array) -> Array:
            return np.array([times, law.cumulative_hazard(times)])

        octave = 5.0
        positions = np.concatenate([np.arange(-200, -12, 4), np.arange(-12, octave, 0.125)])
        known = look(np.unique(np.minimum(law.at(np.append(positions, octave)), law.far)))
        while known[1, -1] < _DEEPEST and known[0, -1] < law.far and octave < 200:
            times = np.minimum(law.at(octave + np.arange(0.25, 4.1, 0.25)), law.far)
            known, octave = np.hstack([known, look(times)]), octave + 4
        for _ in range(12):  # rounds of splitting; smooth priors need two or three
            times, first = np.unique(known[0], return_index=True)
            totals = np.maximum.accumulate(np.minimum(known[1, first], 1e3))
            # Steps of 0.08 on this scale are short where little or much hazard has built up.
            parts = np.diff(np.log1p(3 * np.minimum(totals, _DEEPEST) ** (1 / 3))) // 0.08
            wide = np.flatnonzero((parts > 0) & (np.diff(times) > 1e-9 * times[1:]))
            if not len(wide):
                break
            extra = [np.linspace(times[i], times[i + 1], int(2 * parts[i]) + 3)[1:-1] for i in wide]
            known = np.hstack([known, look(np.concatenate(extra))])
        keep = (times > law.start) & (np.append(0, totals[:-1]) < _DEEPEST)
        return cls(np.append(law.start, times[keep]), np.append(0.0, totals[keep]))

    @property
    def hazards(self) -> Array:
        """The mean hazard between neighbouring times."""
        return np.asarray(np.diff(self.totals) / np.diff(self.times))

    def time_of(self, total: float) -> float:
        return float(np.interp(total, self.totals, self.times))

    def hazard_at(self, total: float) -> float:
        return float(np.interp(total, self.totals[1:], self.hazards))


class Mesh:
    """Nested times and cells for one problem. Each level halves the one before."""

    def __init__(self, model: Model, survey: Survey, delay_cost: float, blur: float = 0) -> None:
        """Nothing in the log of the odds is much finer than `blur`."""
        self._model, self.survey, self._cost, self._blur = model, survey, delay_cost, blur
        self._drift = abs(process_of(model).drift)
        # A hazard that is infinite at the start would drag the threshold far above any odds
        # that can have built up by then.
        self._ceiling = 100 * max((survey.hazard_at(_EARLY) + self._drift) / delay_cost, 1)
        self._times = [self._coarsest()]
        self._totals = np.empty((2, 0))
        self._edges: dict[int, Array] = {}

    def ceilings(self, times: Array) -> Array:
        return np.where(times < self.survey.time_of(_EARLY), self._ceiling, 1e140)

    def times(self, level: int) -> Array:
        while len(self._times) <= level:
            self._times.append(_halved(self._times[-1]))
        return self._times[level]

    def totals(self, times: Array) -> Array:
        """The cumulative hazard at the times of one level. The first three share one evaluation."""
        if len(times) > self._totals.shape[1]:
            finest = max(times, self.times(2), key=len)
            totals = np.maximum.accumulate(process_of(self._model).law.cumulative_hazard(finest))
            self._totals = np.array([finest, totals])
        return np.asarray(self._totals[1, np.searchsorted(self._totals[0], times)])

    def tail(self) -> Array:
        """Times past the horizon, at which the hazard is taken as steady."""
        law = process_of(self._model).law
        times = self._times[0][-1] * 2.0 ** np.arange(1, 11)
        return np.asarray(times[times < law.far])

    def edges(self, level: int) -> Array:
        """Cells in odds / threshold: the size of an event's jump at the top, and wider below."""
        if level not in self._edges:
            self._edges[level] = self._cells(level)
        return self._edges[level]

    def _cells(self, level: int) -> Array:
        jump = abs(math.log(self._model.rate_after / self._model.rate_before))
        # Cells are at most 0.5 wide in log-odds at the top, and 1 wide further down.
        first = min(max(jump, self._blur / 3, 1e-5), 0.5) if jump else 0.25
        # Events carry the kink at the threshold down to these depths.
        kinks = [
            jump * k
            for k in range(1, 4 if process_of(self._model).drift > 0 else 2)
            if jump >= first
        ]
        depths, floor = [0.0], self._depth() + 0.5 * level
        while depths[-1] < floor:
            width = min(max(first, depths[-1] / 2), 1)
            ahead = [kink for kink in kinks if 0 < kink - depths[-1] < 1.4 * width]
            depths.append(ahead[0] if ahead else depths[-1] + width)
        index = np.arange(len(depths))
        finer = np.interp(np.arange(0, index[-1] + 1e-9, 0.5**level), index, depths)
        bottom = np.linspace(0, math.exp(-finer[-1]), 2**level, endpoint=False)
        return np.append(bottom, np.exp(-finer[::-1]))

    def _depth(self) -> float:
        """The log of the threshold over the odds below which the risk is as good as a cubic."""
        survey = self.survey
        hazards = survey.hazards
        tops = np.minimum((hazards + self._drift) / self._cost, self.ceilings(survey.times[1:]))
        # Only the times between the 0.1% and the 99.9% quantiles of the prior count.
        matter = (survey.totals[1:] > 1e-3) & (survey.totals[:-1] < 7)
        floored = np.maximum(
            hazards, 1e-4 * hazards[matter].min(where=hazards[matter] > 0, initial=np.inf)
        )
        settled = floored / (floored + self._drift)
        ratio = float((tops / settled)[matter].max())
        return min(math.log(max(3 * ratio, 10)), 60)

    def _coarsest(self) -> Array:
        survey, model = self.survey, self._model
        typical = survey.hazard_at(0.7)
        # A cheap delay and an uninformative stream put the alarm deep into the prior's tail.
        late = math.log1p((typical + self._drift) / self._cost)
        # After a cumulative hazard of 14, less than a millionth of the prior is left.
        last = np.searchsorted(survey.totals, min(14 + late, _DEEPEST - 5)) + 1
        times, totals = survey.times[:last], survey.totals[:last]
        since, hazards = times - times[0], survey.hazards[: last - 1]
        information = process_of(model).drift * math.log(model.rate_after / model.rate_before) / 2
        weights = 1 / (1 + totals[:-1]) ** 2
        # The threshold follows the hazard, down to the slowest part of a mixture.
        floor = min(0.1 * typical, survey.hazard_at(4.0) + self._drift / 2)
        shape = np.log(np.minimum(hazards, self._cost * self.ceilings(times[1:])) + floor + 1e-300)
        bends = np.append(abs(np.diff(shape)), 0)
        falls = np.append(np.maximum(-np.diff(shape), 0), 0) * np.exp(-totals[:-1] / 3)
        # Each term is the number of steps that one feature asks for in each surveyed interval.
        early = max(survey.time_of(_EARLY) - times[0], since[1])
        uninformed = hazards / (hazards + information + 1e-300)
        steps = (
            8 * np.diff(np.cbrt(-np.expm1(-totals)))  # the prior's mass, most of all its first part
            + 5 * np.diff(np.log1p(totals))  # its tail
            + 4 * np.diff(since / (since + process_of(model).law.scale))  # plain time
            + 1.5
            * weights
            * np.diff(np.log(since + early))  # a prior over many orders of magnitude
            + 2 * weights * bends  # any change in the log of the hazard
            + 6 * falls  # a falling hazard, which pulls the threshold down onto the odds
            + 2
            * np.diff(np.minimum(totals, late + 2))
            * uninformed  # alarms due to the prior alone
        )
        reached = np.append(0, steps.cumsum())
        return np.unique(
            np.interp(np.linspace(0, reached[-1], int(reached[-1]) + 4), reached, times)
        )


def _halved(times: Array) -> Array:
    """Each step split in two, in the ratio that keeps their lengths changing smoothly."""
    widths = np.diff(times)
    ratios = np.exp(np.clip(np.gradient(np.log(widths)) / 2, -1, 1))
    return np.unique(np.append(times, times[:-1] + widths / (1 + ratios)))
