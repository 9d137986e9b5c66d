"""The least changes that would ring 9 times in 10, and the sentence that states them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base._calendar import DAY, HOUR, MINUTE, MONTH, SECOND, WEEK, YEAR, Calendar
from .._base._pickles import Pickled
from .._base._text import printable
from ._policy import Flag, Policy, length_of
from ._power import LONGEST_TRIAL, Experiment, Indices

CHANCE = 0.9
TRIALS = 80  # which give that chance to about 0.035
_ROUND_LENGTHS = (
    *(n * SECOND for n in (1, 10)),
    *(n * MINUTE for n in (1, 5, 15)),
    *(n * HOUR for n in (1, 6)),
    *(DAY, WEEK, 4 * WEEK, 26 * WEEK, 6 * MONTH, 2 * YEAR),
)
_STEP = 4  # Each duration is at least this many times the one before.
_FEW_EVENTS = 20  # An outage of fewer expected events is hard to tell from chance.
# The search goes over the ratios that two digits can state, and more digits near 1.
_RISES = np.round(
    np.concatenate(
        [
            1 + np.arange(1, 10) / 1000,
            1 + np.arange(1, 50) / 100,
            np.arange(15, 100) / 10,
            *(np.arange(10, 100) * 10.0**k for k in range(5)),
        ]
    ),
    3,
)
_FALLS = np.round(np.append(1 - np.arange(1, 10) / 1000, np.arange(99, -1, -1) / 100), 3)


@dataclass(frozen=True)
class Sensitivity(Pickled):
    """The least changes of one duration that would ring 9 times in 10 while they last.

    Attributes
    ----------
    duration : int
        In bins.
    rise, fall : float or None
        The ratios to normal. A fall to 0 is an outage. A ratio is None if no change in that
        direction would ring so often, as when the direction is not watched.
    stream : str or None
        Of several streams, the typical one that changes, or None if their total does.
    """

    duration: int
    rise: float | None
    fall: float | None
    stream: str | None = None


class Subject:
    """One stream or total whose sensitivity can be found. No trial is run until it is asked for."""

    def __init__(self, stream: str | None, size: int, make: Callable[[int], Experiment]) -> None:
        """`make` returns an experiment with so many trials, in a history of `size` bins."""
        self.stream, self.size, self._make = stream, size, make
        self._found: dict[int, Sensitivity] = {}

    @cached_property
    def _experiment(self) -> Experiment:
        return self._make(TRIALS)

    def at(self, duration: int) -> Sensitivity:
        if duration not in self._found:
            rise, fall = (self._least(ratios, duration) for ratios in (_RISES, _FALLS))
            self._found[duration] = Sensitivity(duration, rise, fall, self.stream)
        return self._found[duration]

    def unseen_outage(self, duration: int) -> tuple[float, float]:
        """Return the chance that an outage rings, and the events expected where it does not."""
        trials = self._trials(duration)
        missed = trials[~self._ring(0.0, trials, duration)]
        events = np.median(self._experiment.expected(missed, duration)) if len(missed) else 0
        return 1 - len(missed) / max(len(trials), 1), float(events)

    def _trials(self, duration: int) -> Indices:
        room = self._experiment.room
        return np.flatnonzero(room >= min(duration, room.max(initial=0)))

    def _ring(self, ratio: float, trials: Indices, duration: int) -> np.ndarray:
        lengths = np.minimum(self._experiment.room[trials], duration)
        return self._experiment.delays(ratio, trials, lengths) > 0

    def _least(self, ratios: np.ndarray, duration: int) -> float | None:
        """Bisect the ratios. A trial that rings for one change is taken to ring for a larger."""
        trials = self._trials(duration)
        needed, low, high = max(math.ceil(CHANCE * len(trials)), 1), 0, len(ratios)
        middle = int(abs(np.log(ratios + 1e-9) ** 2 - 0.1).argmin())  # Most answers lie near here.
        while low < high:
            rang = self._ring(float(ratios[middle]), trials, duration)
            if rang.sum() >= needed:
                high, trials = middle, trials[rang]
            else:
                low, needed, trials = middle + 1, needed - int(rang.sum()), trials[~rang]
            middle = (low + high) // 2
        return float(ratios[low]) if low < len(ratios) else None


@dataclass(frozen=True)
class Survey:
    """The sensitivity of one stream, or of a typical one of many and of their total."""

    subjects: Sequence[Subject]
    calendar: Calendar
    direction: str
    policy: Policy
    is_of_many: bool = False

    @property
    def longest(self) -> int:
        """The longest duration for which the history has room."""
        return min(max(min(x.size for x in self.subjects) // 2, 1), LONGEST_TRIAL)

    @property
    def durations(self) -> list[int]:
        """One bin, and two round lengths of time, as far as the history has room for them."""
        calendar, found = self.calendar, [1]
        lengths = (x / calendar.step for x in _ROUND_LENGTHS if calendar.dated)
        whole = [int(x) for x in lengths if x == int(x)]
        for fallback in (2 * _STEP, _STEP):
            near = (x for x in whole if _STEP <= x / found[-1] <= _STEP**2)
            found.append(next(near, fallback * found[-1]))
        return [x for x in found if x <= self.longest]

    def table(self, durations: Sequence[int] | None = None) -> list[Sensitivity]:
        return [subject.at(x) for subject in self.subjects for x in durations or self.durations]

    def curves(self) -> list[Sensitivity]:
        """Return a table with enough durations to draw, which include those of `durations`."""
        more = (x for x in (2, 3, 16, 64, 128) if x <= self.longest)
        return self.table(sorted({*self.durations, *more}))

    def sentence(self, flag: Flag = str) -> str:
        """Return what would ring at the middle duration, and if an outage would not, why not."""
        first, duration = self.subjects[0], self.durations[:2][-1]
        found, lasting = first.at(duration), f"that lasts {length_of(duration, self.calendar)}"
        place = self._place_of(first)
        changes = _changes(found)
        text = f"It would catch {changes} {lasting}{place}, 9 times in 10" if changes else ""
        for other in self.subjects[1:]:
            if more := _changes(other.at(duration)):
                text += f", and {more}" if text else f"It would catch {more} {lasting}"
                text += self._place_of(other) + ("" if changes else ", 9 times in 10")
        sentences = [f"{text}."] if text else []
        if found.rise is None and self.direction != "fall":
            sentences.append(f"It could miss even a very large rise {lasting}{place}.")
        if found.fall is None and self.direction != "rise":
            sentences.append(self._on_outages(first, duration, flag))
        return " ".join(sentences)

    def _place_of(self, subject: Subject) -> str:
        if not self.is_of_many:
            return ""
        if subject.stream is None:
            return " in the total"
        return f" in a typical stream ({printable(subject.stream)})"

    def _on_outages(self, subject: Subject, duration: int, flag: Flag) -> str:
        chance, events = subject.unseen_outage(duration)
        text = (
            f"It could miss even an outage that lasts {length_of(duration, self.calendar)}"
            f"{self._place_of(subject)}, which rings {min(round(10 * chance), 8)} times in 10"
        ).replace(" 1 times", " once")
        longest = self.durations[-1]
        if longest > duration and subject.unseen_outage(longest)[0] >= CHANCE:
            text += f", but not one of {length_of(longest, self.calendar)}"
        if events < self.policy.min_excess:
            return f"{text}. So few events are then expected that {flag('min_excess')} hides it."
        if events < _FEW_EVENTS:
            return (
                f"{text}. Too few events are then expected; it would help to add up more streams, "
                f"or to shorten {flag('false_alarm_every')}."
            )
        return (
            f"{text}. The history swings too widely; it would help to set a limit with "
            f"{flag('always')}, or to leave old outages out with {flag('ignore')}."
        )


def ratio_shown(ratio: float) -> str:
    return f"{ratio:,.10g}"


def _changes(found: Sensitivity) -> str:
    parts = [] if found.rise is None else [f"a rise to {ratio_shown(found.rise)} times"]
    if found.fall == 0:
        parts.append("an outage")
    elif found.fall is not None:
        parts.append(f"a fall to {ratio_shown(found.fall)}{'' if parts else ' times'}")
    return " or ".join(parts)
