"""With two phases, the direction moves along the mesh in time, so one pass can give many rows."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base._types import Array, Indices
from ._plane import Course, Fineness, Planes
from ._search import Search, Trial

# Time is counted here in the powers of e by which the chance of no change has fallen.
_OWN_PASS = 3  # A pass for one row costs as much as going on for this long.
_LONGEST = 15  # of a leg, so that threads can share a long way
_KEPT = 3  # sets of nodes, for each row that the mesh should need
_REHEARSAL = 16  # A leg is first run with this many times the error, to choose its fineness.


@dataclass(frozen=True)
class Leg:
    """A part of the direction's way, with the nodes that its pass had at some of the steps."""

    planes: Planes
    fineness: Fineness
    course: Course
    kept: dict[int, Array]

    @classmethod
    def run(
        cls, planes: Planes, start: Array, hold: float, guess: Fineness, spacing: float, goal: float
    ) -> "Leg | None":
        """From the direction `start` for the time `hold`, with rows no wider than about `goal`."""
        search = Search(planes, start, hold=hold, aim=1)
        if not (rehearsal := search.attempt(guess.scaled(_REHEARSAL, _REHEARSAL))):
            return None
        fineness = search.forecast(rehearsal, split=False).fineness(goal)
        course = planes.course(start, fineness, hold=hold)
        if not course.complete:
            return None
        moved = _moved(course.masses[course.times <= hold]) / spacing
        firsts = np.unique(np.floor(_KEPT * moved), return_index=True)[1]
        marks = np.union1d(firsts, len(moved) - 1)[::-1].tolist()
        found = planes.nodes(course, marks, by_phase=True)
        return cls(planes, fineness, course, {k: x for k, (x, _) in zip(marks, found, strict=True)})

    def between(self, start: Array, end: Array) -> tuple[float, Trial] | None:
        """A row near the middle of two directions, and its share of the way, if the leg has one."""
        # The smaller entry is known to more places.
        k = int(start[1] + end[1] < 1)
        for steps in (self._marks, np.arange(self._marks[-1] + 1)):
            places = self.course.masses[steps, k] / self.course.alive[steps]
            shares = (places - start[k]) / (end[k] - start[k])
            nearest = abs(shares - 0.5).argmin()
            if 0.3 < shares[nearest] < 0.7:
                return float(shares[nearest]), self._trial(int(steps[nearest]))
        return None

    def _trial(self, step: int) -> Trial:
        later = int(self._marks[np.searchsorted(self._marks, step)])
        nodes = self.kept[later]
        if later > step:
            [(nodes, _)] = self.planes.nodes(self.course, [step], by_phase=True, at=(later, nodes))
        return Trial(self.fineness, self.course.row(step, nodes))

    @cached_property
    def _marks(self) -> Indices:
        return np.array(sorted(self.kept))


def plan_legs(planes: Planes, start: Array, spacing: float) -> list[tuple[Array, float]]:
    """The first direction and the duration of each leg, as far as legs save work."""
    survey = planes.course(start, Fineness(0.5, 0.01), hold=math.inf)
    fallen = -np.log(survey.alive)
    saved = _OWN_PASS * _moved(survey.masses) / spacing - fallen
    if saved.max() < _OWN_PASS + 1:
        return []
    # The direction moves fastest at first, so a short first leg has most of the rows.
    last = int(saved.argmax())
    legs = max(math.ceil((fallen[last] - 2 * _OWN_PASS) / _LONGEST), 0)
    cuts = np.searchsorted(fallen, np.linspace(_OWN_PASS, fallen[last], legs + 1)[:-1])
    edges = np.unique([0, *cuts, last])
    starts = survey.masses[edges[:-1]] / survey.alive[edges[:-1], None]
    return list(zip(starts, np.diff(survey.times[edges]).tolist(), strict=True))


def _moved(masses: Array) -> Array:
    shares = masses[:, 1] / masses.sum(axis=1)
    return np.asarray(abs(shares - shares[0]))
