"""The threshold that a pass proves, and a bound on how far its risk is above the least."""

from dataclasses import dataclass

import numpy as np

from .._base._types import Array
from .._prior._phase_type import phases_of
from ._plane import Course, Planes


@dataclass(frozen=True)
class Guarantee:
    times: Array
    odds: Array
    epsilon: float

    @classmethod
    def of(cls, planes: Planes, course: Course, checks: Array) -> "Guarantee":
        """From the pass's row for each step: the threshold, and the losses of ringing too soon
        (as a share of the mass) and too late.
        """
        odds, soon, late = checks.T
        alive = course.alive[:-1]
        # The chance that no alarm has come by each step's start.
        waiting = np.minimum.accumulate(np.minimum(alive * (1 + odds), 1) * (odds > 0))
        rises = np.diff(np.maximum.accumulate(soon), prepend=0)
        losses = rises * np.append(1, waiting[1:]) + late * (waiting > 0)
        # From the last knot on the threshold is constant, and any loss is counted in full.
        left = course.masses[:-1] @ phases_of(planes.model.prior).means
        tails = (alive + planes.delay_cost * odds * left) * (waiting > 0)
        totals = losses.cumsum() + tails
        # The thresholds that can be proved sink near the horizon, so the last knot comes early.
        last = int((totals <= 1.05 * totals.min()).argmax())
        epsilon = totals[last] * (1 + course.allowance) + 2 * course.allowance
        return cls(course.times[: last + 1], odds[: last + 1].copy(), float(epsilon))
