"""One step of a pass in plain Python: what `_passes.pyx` computes, wherever it puts its nodes.

docs/proof.md proves each formula, with these symbols. The tests hold the kernel to this.
"""

import bisect
import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from .._base._types import Array
from .._model import Model
from ._plane import Course


@dataclass(frozen=True)
class Step:
    """Step `k` of a course, which tells apart `levels` counts of events.

    `nodes` are those of its end, a row for each: x, the lower bound, and a line's slope and
    intercept, which its intercepts by phase may follow. Every `stride`-th is a knot, and none is if
    that is 0.
    """

    model: Model
    cost: float
    course: Course
    k: int
    levels: int
    stride: int
    nodes: Array

    def lower(self, x: float) -> float:
        """A lower bound on W at the step's start."""
        end, knots = self._low(self._ends(0, x)[1]), self._knots_around(x)
        rare = [sum(self._share(j, knot) for j in range(2, self.levels)) for knot in knots]
        beyond = -self.model.rate_before * self._time(self.levels - 1) * self._alive
        silent = float(self._running(0) @ self._belief(x))
        whole = silent + self._share(1, x) + float(np.interp(x, knots, rare)) + beyond
        early = 0.0 if self._goes_on(0, x, end) else self._stopped_early(x, whole)
        return min(whole + self._chance(0) * end, early, 0.0)

    def upper(self, x: float) -> Array:
        """A rule's risk less S, from each phase and from the change. It needs lines by phase."""

        def best(rules: Iterable[Array], x: float) -> Array:
            return min(rules, key=lambda rule: float(rule @ self._belief(x)))

        def rare(knot: float) -> Array:
            costs = (self._followed(j, knot) for j in range(2, self.levels))
            return best(accumulate(costs, initial=np.zeros(len(self._mass) + 1)), knot)

        silent, later = self._followed(0, x), best(map(rare, self._knots_around(x)), x)
        return best([silent, silent + self._followed(1, x) + later], x)

    def along(self, first: float, second: float, line: Array) -> tuple[float, float]:
        """Bounds for the threshold that goes from the odds `first` to `second`.

        W stays above the first. It stays under 0 if the second is under 0, given a `line` that
        lies above W and is not above 0 at the threshold's end.
        """
        model, (f_low, f_high), h = self.model, self._density, self._length
        start, end = first * self._alive, second * self.course.alive[self.k + 1]
        bend = (f_high - f_low) * h * max(first, second) + self._gone * abs(first - second)
        under, over = max(min(start, end) - bend / 4, 0), max(start, end) + bend / 4
        reach = self._range(0, under)[0], self._range(0, over)[1]
        pulls = [(model.rate_after - model.rate_before) * x for x in reach]
        spans = h, math.expm1(model.rate_before * h) / model.rate_before

        rate, place = self._greatest_rate(over), start + bend + h * (f_high - min(pulls))
        high = max(span * rate for span in spans) + line[1] + line[0] * place

        waited = min(span * self._least_rate(under) for span in spans)
        place = start - bend + h * (f_low - max(pulls))
        if place < 0:
            return min(waited, 0) + self._low(0), high
        return min(waited + self._low(place), self._low(end)), high

    def _knots_around(self, x: float) -> list[float]:
        """The places at which the levels from 2 up are bounded for x."""
        knots = self.nodes[:: self.stride, 0].tolist() if self.stride else []
        above = bisect.bisect_right(knots, x)
        return knots[above - 1 : above + 1] if above < len(knots) else [x]

    def _share(self, j: int, x: float) -> float:
        """A lower bound on the share of a level above 0."""
        least, mean, most = self._ends(j, x)
        left, right = self._low(least), self._low(most)
        along = min(max((mean - least) / (most - least), 0), 1) if most > least else 0
        if self._goes_on(j, x, max(left, right)):
            running = float(self._running(j) @ self._belief(x))
        else:
            running = self._time(j) * min(self.cost * self._range(j, x)[0] - self._density[1], 0)
        return running + self._chance(j) * (left + along * (right - left))

    def _followed(self, j: int, x: float) -> Array:
        """The cost of waiting through level j, and then following the best line for x."""
        steps, rung = self.course.steps, self.course.rungs[self.k]
        slope, _, *by_phase = self._line(self._ends(j, x)[1])
        phases = self._chance(j) * steps.moves[rung] @ by_phase + steps.by_phase[rung, j, 0] * slope
        return np.asarray(self._running(j) + np.append(phases, steps.by_rate[rung, j, 2] * slope))

    def _goes_on(self, j: int, x: float, end: float) -> bool:
        return self._wait(self.cost * self._range(j, x)[1] - self._density[0], end) <= 0

    def _stopped_early(self, x: float, whole: float) -> float:
        """A lower bound on the cost of stopping within the step, given one for its very end."""
        least, slack = self._least_rate(x), self.course.allowance * self._alive
        if least >= 0:
            return 0.0
        most = max(self._greatest_rate(x) + self.model.rate_before * slack, 0)
        return max(self._time(0) * least, (whole - self._time(0) * most) * least / (least - most))

    def _greatest_rate(self, x: float) -> float:
        high, f_low = self._range(0, x)[1], self._density[0]
        after = self._jump(1) * high + self._gone
        slope, base = self._line(after)[:2]
        value = min(base + slope * after + self._length * max(self.cost * after - f_low, 0), 0)
        return float(self.cost * high - f_low + self.model.rate_before * value)

    def _least_rate(self, x: float) -> float:
        floor = -self._alive
        for j in reversed(range(self.levels)):
            place = self._range(j, x)[0]
            rate = self.cost * place - self._density[1] + self.model.rate_before * floor
            floor = min(self._low(place), self._wait(rate, self._low(place)))
        return rate

    def _wait(self, rate: float, end: float) -> float:
        """The cost until the next event or the step's end, at `rate`, with `end` at the end."""
        return self._time(0) * rate + self._chance(0) * end

    def _ends(self, j: int, x: float) -> tuple[float, float, float]:
        """The least, the mean and the most that x can end at, with j events."""
        arrivals = self.course.steps.by_phase[self.course.rungs[self.k], :, 0] @ self._mass
        jump, inflow = self._jump(j), arrivals[0] / self._chance(0)
        carried = jump * self._decay * x
        mean = carried + arrivals[j] / self._chance(j)
        return carried + min(jump, 1) * inflow, mean, carried + max(jump, 1) * inflow

    def _range(self, j: int, x: float) -> tuple[float, float]:
        """The least and the most that x can be within the step, after j events."""
        drift, jump = self.model.rate_after - self.model.rate_before, self._jump(j)
        span = -math.expm1(-drift * self._length) / drift if drift else self._length
        f_low, f_high = self._density
        least = jump * self._decay * x + min(jump, 1) * f_low * span
        most = jump * self._decay * x + max(jump, 1) * f_high * span
        return min(jump * x, least), max(jump * x, most)

    def _running(self, j: int) -> Array:
        """The running cost while j events have come, from each phase and from the change."""
        steps, rung = self.course.steps, self.course.rungs[self.k]
        _, waited, arrived = steps.by_phase[rung, j]
        return np.append(self.cost * waited - arrived, self.cost * steps.by_rate[rung, j, 3])

    def _low(self, x: float) -> float:
        return float(np.interp(x, self.nodes[:, 0], self.nodes[:, 1]))

    def _line(self, x: float) -> Array:
        left = int(np.searchsorted(self.nodes[:, 0], x, side="right")) - 1
        lines = [np.zeros(self.nodes.shape[1] - 2), *self.nodes[left : left + 2, 2:]]
        return min(lines, key=lambda line: line[1] + line[0] * x)

    def _belief(self, x: float) -> Array:
        return np.append(self._mass, x)

    def _jump(self, j: int) -> float:
        return (self.model.rate_after / self.model.rate_before) ** j

    def _chance(self, j: int) -> float:
        return float(self.course.steps.by_rate[self.course.rungs[self.k], j, 0])

    def _time(self, j: int) -> float:
        return float(self.course.steps.by_rate[self.course.rungs[self.k], j, 1])

    @property
    def _decay(self) -> float:
        return math.exp((self.model.rate_before - self.model.rate_after) * self._length)

    @property
    def _length(self) -> float:
        return float(self.course.steps.lengths[self.course.rungs[self.k]])

    @property
    def _mass(self) -> Array:
        return np.asarray(self.course.masses[self.k])

    @property
    def _alive(self) -> float:
        return float(self.course.alive[self.k])

    @property
    def _gone(self) -> float:
        return float(self._mass @ self.course.steps.gone[self.course.rungs[self.k]])

    @property
    def _density(self) -> tuple[float, float]:
        return self.course.densities[self.k, 0], self.course.densities[self.k, 1]
