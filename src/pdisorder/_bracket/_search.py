"""The search for a pass that is fine enough. Its forecasts steer the work, and prove nothing."""

import math
from dataclasses import dataclass

import numpy as np

from .._base._types import Array
from ._guarantee import Guarantee
from ._plane import Course, Fineness, Planes
from ._row import Row

MAX_WORK = 2e9  # of one pass, as forecast: about a minute
_OVERRUN = 3  # times MAX_WORK, after which a pass is given up
_FIRST = Fineness(2**-4, 4e-5)
_FIRST_STEPS, _MOST_FIRST_STEPS = 10_000, 150_000
_TRIES, _PILOT_WORK = 12, 1e8
_LOOKS = 48  # at the rows within a `hold`
_ROUGH = 0.03  # Errors above this do not yet fall at their usual rates, so they forecast badly.
# The rule is proved step by step, so its pass must stay fine for longer than the risk needs.
_RULE_GRADING = 1 / 7


@dataclass(frozen=True)
class Trial:
    fineness: Fineness
    row: Row
    guarantee: Guarantee | None = None
    work: float = 0.0
    steps: int = 0
    allowance: float = 0.0

    @property
    def errors(self) -> Array:
        """What must each be under the tolerance."""
        if self.guarantee is None:
            return np.array([self.row.width])
        return np.array([self.row.width, self.guarantee.epsilon / 2])

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def is_rough(self) -> bool:
        return self.error > _ROUGH


@dataclass(frozen=True)
class Forecast:
    """A trial's errors, split into the parts that come from its steps and from its nodes."""

    trial: Trial
    of_time: Array
    of_space: Array
    most_steps: int
    aim: float

    def fineness(self, tol: float) -> Fineness:
        """The cheapest that should meet `tol`."""
        room = self.aim * tol
        time = np.linspace(0.05, 0.95, 19)[:, None] * (room / self.of_time).min()
        time = np.minimum(time, 2)
        space = np.minimum(((room - time * self.of_time) / self.of_space).min(axis=1), 2)
        best = (time[:, 0] * space).argmax()
        return self.trial.fineness.scaled(time[best, 0], space[best])

    def work(self, tol: float) -> float:
        """Infinite if the steps would be too many, or their rounding too large."""
        now, then = self.trial.fineness, self.fineness(tol)
        steps = now.pace / then.pace
        if steps * self.trial.steps > self.most_steps or steps * self.trial.allowance > tol / 20:
            return math.inf
        return self.trial.work * steps * math.sqrt(now.gap / then.gap)


@dataclass(frozen=True)
class Search:
    planes: Planes
    direction: Array
    by_phase: bool = False
    with_rule: bool = False
    aim: float = 0.85  # the share of the tolerance to aim at, since a near miss costs a second pass
    hold: float = 0.0  # A trial's row is the widest of several within this time of the start.

    def pilot(self, tol: float) -> Trial | None:
        """A quick, coarse pass, or None if even that would take long."""
        fineness = _FIRST
        while len(self._course(fineness).rungs) > _FIRST_STEPS and fineness.pace < 1:
            fineness = fineness.scaled(4, 1)
        course = self._course(fineness)
        if not course.complete or len(course.rungs) > _MOST_FIRST_STEPS:
            return None
        trial = self.attempt(fineness)
        while trial and trial.error > max(tol, _ROUGH) and 4 * trial.work <= _PILOT_WORK:
            finer = self.attempt(trial.fineness.scaled(0.25, 0.25))
            if not finer or finer.allowance > finer.error / 20:
                break
            trial = finer
        return trial

    def attempt(self, fineness: Fineness) -> Trial | None:
        course = self._course(fineness)
        checks = np.empty((len(course.rungs), 3)) if self.with_rule else None
        # The direction moves fastest at first.
        times, limit = self.hold * np.linspace(0, 1, _LOOKS) ** 2, _OVERRUN * MAX_WORK
        marks = np.unique(np.searchsorted(course.times, times, "right") - 1)[::-1].tolist()
        found = [
            *self.planes.nodes(course, marks, by_phase=self.by_phase, rule=checks, limit=limit)
        ]
        if len(found) < len(marks):
            return None
        rows = (course.row(mark, nodes) for mark, (nodes, _) in zip(marks, found, strict=True))
        row, work = max(rows, key=lambda row: row.width), found[-1][1]
        guarantee = None if checks is None else Guarantee.of(self.planes, course, checks)
        return Trial(fineness, row, guarantee, work, len(course.rungs), course.allowance)

    def forecast(self, trial: Trial, *, split: bool = True) -> Forecast:
        """To `split`, it tries longer steps and fewer nodes. Otherwise it blames each for half."""
        share = np.full(len(trial.errors), 0.5)
        if split:
            rough = (self.attempt(trial.fineness.scaled(*by)) or trial for by in ((4, 1), (1, 4)))
            time, space = (np.maximum(x.errors - trial.errors, 0.05 * trial.errors) for x in rough)
            share = np.clip(time / (time + space), 0.03, 0.97)
        most = self.planes.most_steps
        return Forecast(trial, share * trial.errors, (1 - share) * trial.errors, most, self.aim)

    def reach(self, tol: float, best: Trial, forecast: Forecast | None = None) -> Trial:
        """Refine from `best` until `tol` is met, or as far as the limits allow."""
        trial, idle = best, 0
        for _ in range(_TRIES):
            if best.error <= tol or idle == 2:
                break
            split = trial.error > 1.5 * tol and not trial.is_rough
            forecast = forecast or self.forecast(trial, split=split)
            # A cheap pass on the way lets a dear one be aimed well.
            goal = 25 * tol if trial.error > 200 * tol else tol
            goal = max(goal, trial.error / 4) if trial.is_rough else goal
            while goal < trial.error and forecast.work(goal) > 2 * MAX_WORK:
                goal *= 1.25
            if goal > max(tol, trial.error / 2) or not (
                finer := self.attempt(forecast.fineness(goal))
            ):
                break
            idle = idle + 1 if finer.error > 0.9 * best.error else 0
            trial, forecast, best = finer, None, min(best, finer, key=lambda x: x.error)
        return best

    def meet(self, tol: float, guess: Fineness | None = None) -> Trial | None:
        """The same, from a `guess` that served a direction nearby, or else from a pilot."""
        first = self.attempt(guess) if guess else self.pilot(tol)
        return first and self.reach(tol, first)

    def _course(self, fineness: Fineness) -> Course:
        if not self.with_rule:
            return self.planes.course(self.direction, fineness, hold=self.hold)
        horizon = 0.03 / self.planes.events
        return self.planes.course(self.direction, fineness, grading=_RULE_GRADING, horizon=horizon)
