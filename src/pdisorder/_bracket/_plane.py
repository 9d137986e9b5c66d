"""One direction's pass: its steps of time, its allowance for rounding, and the bounds it gives."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._base._types import Array
from .._model import Model
from .._prior._phase_type import phases_of
from ._effort import Effort
from ._passes import Pass, chart
from ._row import Row
from ._steps import Steps

_MAX_STEPS = 1_000_000
_MAX_MASSES = 20_000_000  # steps times phases
_MAX_NODES = 50_000
_CHUNK = 2_000_000  # of work, between looks at Ctrl-C
# Relative errors from here on: rounding a direction, and interpolating between directions.
LATER_ROUNDING = 2.0**-40


def rounded(directions: Array) -> Array:
    """Cut to 42 bits, so that directions which differ only by rounding mostly share a pass."""
    fractions, exponents = np.frexp(directions)
    return np.asarray(np.ldexp(np.rint(fractions * 2.0**42), exponents - 42))


@dataclass(frozen=True)
class Fineness:
    """The width of a bracket falls as pace² and as gap, and the work grows as 1 / (pace √gap)."""

    pace: float  # a step's length, times the rate at which things change
    gap: float  # what interpolating between two nodes may lose

    def scaled(self, time: float, space: float) -> "Fineness":
        """With the errors of time and space times these. Few paces occur, so they share tables."""
        pace = 2 ** (round(6 * math.log2(self.pace * math.sqrt(time)) - 0.2) / 6)
        return Fineness(min(pace, 4), min(self.gap * space, 0.01))


@dataclass(frozen=True)
class Course:
    """The steps from a direction to the horizon, with the state of the prior at their edges."""

    steps: Steps
    rungs: NDArray[np.intc]  # which of the lengths each step has
    masses: Array  # the chance of each phase
    densities: Array  # the least and the greatest within each step
    silent: Array  # x on the path from 0 that has no event
    gaps: Array
    allowance: float  # for rounding, relative to the chance that is left
    complete: bool  # False if the steps ran out before the horizon

    @cached_property
    def times(self) -> Array:
        return np.append(0, self.steps.lengths[self.rungs].cumsum())

    @cached_property
    def alive(self) -> Array:
        return np.asarray(self.masses.sum(axis=1))

    def row(self, step: int, nodes: Array) -> Row:
        """From the nodes that a pass has at that step."""
        nodes, alive = nodes.copy(), self.alive[step]
        nodes[:, [0, 1, 3]] /= alive  # the place, the lower bound and the intercept
        return Row.of(self.masses[step] / alive, nodes, self.allowance)


@dataclass(frozen=True)
class Planes:
    """Makes the passes of one problem. Threads may share it."""

    model: Model
    delay_cost: float
    effort: Effort
    _steps: dict[float, Steps] = field(default_factory=dict)

    @cached_property
    def events(self) -> float:
        """One more than the events expected in the longest mean wait, at the higher rate."""
        means = phases_of(self.model.prior).means
        return 1 + max(self.model.rate_before, self.model.rate_after) * float(means.max())

    @property
    def most_steps(self) -> int:
        return int(min(_MAX_STEPS, _MAX_MASSES // self.model.prior.order))

    def course(
        self,
        direction: Array,
        fineness: Fineness,
        *,
        grading: float = 1 / 3,
        hold: float = 0.0,
        horizon: float = 1.0,
    ) -> Course:
        """After the time `hold`, steps and nodes spread as the chance left to the power -grading.

        A third gives the least error at the start for the work. The horizon is where the chance
        left is lost in the other errors, times `horizon`.
        """
        steps, order = self._steps_for(fineness.pace), len(direction)
        floor = max(min(fineness.gap / 4, 1e-3) * horizon, 1e-16)
        size, most = 4096, self.most_steps
        while True:
            rungs, densities = np.empty(size, np.intc), np.empty((size, 2))
            masses, silent = np.empty((size + 1, order)), np.zeros(size + 1)
            masses[0], plan = direction, (fineness.pace, grading, hold, floor)
            count = chart(self.model, steps, *plan, rungs, masses, densities, silent)
            if count < size or size == most:
                break
            size = min(8 * size, most)
        rungs, masses, alive = rungs[:count], masses[: count + 1], masses[:count].sum(axis=1)
        lengths = steps.lengths[rungs]
        held = alive[min(np.searchsorted(lengths.cumsum(), hold, side="right"), count - 1)]
        gaps = fineness.gap * np.maximum(held / alive, 1) ** (2 * grading)
        shares = 5 + 4 * lengths * densities[:count, 1] / alive  # as docs/proof.md counts them
        rounding = float(steps.errors[rungs] @ shares) + 4 * LATER_ROUNDING
        allowance = rounding + 1e-28 * self.delay_cost * float(lengths.sum())
        return Course(
            steps, rungs, masses, densities[:count], silent[: count + 1], gaps, allowance,
            count < size,
        )  # fmt: skip

    def nodes(
        self,
        course: Course,
        marks: Sequence[int] = (0,),
        *,
        by_phase: bool = False,
        rule: Array | None = None,
        limit: float = math.inf,
        at: tuple[int, Array] | None = None,
    ) -> Iterator[tuple[Array, float]]:
        """The nodes at each of the falling steps `marks`, and the work so far, up to `limit`.

        The pass starts at the horizon, or `at` a step whose nodes are known.
        """
        problem = self.model, self.delay_cost
        backward = Pass(*problem, course, _MAX_NODES, by_phase, rule)
        if at:
            backward.resume(*at)
        for mark in marks:
            while backward.remaining > mark:
                if (before := backward.work) > limit:
                    return
                backward.retreat(mark, _CHUNK)
                self.effort.add(backward.work - before)
            yield backward.nodes(), backward.work

    def _steps_for(self, pace: float) -> Steps:
        if pace not in self._steps:
            model = self.model
            drift = abs(model.rate_after - model.rate_before)
            shortest = pace / (drift - 2.5 * model.prior.generator.diagonal().min())
            if len(self._steps) * model.prior.order**2 > 500_000:
                self._steps.clear()
            steps = Steps.of(model, shortest, float(phases_of(model.prior).means.max()))
            self._steps[pace] = steps
            return steps
        return self._steps[pace]
