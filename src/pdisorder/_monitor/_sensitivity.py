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
from .._base._types import Array, Indices
from ._policy import Flag, Policy, length_of
from ._power import LONGEST_TRIAL, Experiment

CHANCE = 0.9
TRIALS = 50  # which give that chance to about 0.04
OUTAGE_DRAWN = 0.005  # the ratio at which a logarithmic axis shows an outage
_PILOT, _COARSE = 4, 8  # So many trials, at every so many ratios, give the search its first guess.
_ROUND_LENGTHS = (
    *(n * SECOND for n in (1, 10)),
    *(n * MINUTE for n in (1, 5, 15)),
    *(n * HOUR for n in (1, 6)),
    *(DAY, WEEK, 4 * WEEK, 26 * WEEK, 6 * MONTH, 2 * YEAR),
)
_STEP = 4  # Each duration is at least this many times the one before.
_FEW_EVENTS = 20  # An outage of fewer expected events is hard to tell from chance.
# The search goes over the ratios that two digits can state, and more digits near 1.
_RISES: Array = np.round(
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
_FALLS: Array = np.append(np.arange(999, 990, -1) / 1000, np.arange(99, -1, -1) / 100)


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

    def _least(self, ratios: Array, duration: int) -> float | None:
        """A few trials give a guess, which spares most of the rest."""
        trials = self._trials(duration)
        usual = int(abs(np.log(ratios + 1e-9) ** 2 - 0.1).argmin())
        guess = self._search(ratios[::_COARSE], trials[:_PILOT], duration, usual // _COARSE, 1)
        guess = min(max(guess * _COARSE - _COARSE // 2, 0), len(ratios) - 1)
        found = self._search(ratios, trials, duration, guess, _COARSE)
        return float(ratios[found]) if found < len(ratios) else None

    def _search(self, ratios: Array, trials: Indices, duration: int, guess: int, step: int) -> int:
        """Return the place of the least ratio that rings often enough, or else their number.

        It takes growing steps from the guess, and then bisects. A trial that rings for one change
        is taken to ring for a larger one, so each step runs only those that are undecided.
        """
        needed, low, high = max(math.ceil(CHANCE * len(trials)), 1), 0, len(ratios)
        while low < high:
            rang = self._ring(float(ratios[guess]), trials, duration)
            if rang.sum() >= needed:
                high, trials = guess, trials[rang]
                guess = max(high - step, (low + high) // 2)
            else:
                low, needed, trials = guess + 1, needed - int(rang.sum()), trials[~rang]
                guess = min(guess + step, (low + high) // 2)
            step *= 2
        return low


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
        named = self.durations
        more = [*(x // k for x in named for k in (2, 3) if x % k == 0), 2, _STEP * named[-1]]
        return self.table(sorted({*named, *(x for x in more if x <= self.longest)}))

    def sentence(self, flag: Flag = str) -> str:
        """Return what would ring at the middle duration, and if an outage would not, why not."""
        first, duration = self.subjects[0], self.durations[:2][-1]
        found, lasting = first.at(duration), f"that lasts {length_of(duration, self.calendar)}"
        place = self.place_of(first.stream)
        changes = _changes(found)
        text = f"It would catch {changes} {lasting}{place}, 9 times in 10" if changes else ""
        for other in self.subjects[1:]:
            if more := _changes(other.at(duration)):
                text += f", and {more}" if text else f"It would catch {more} {lasting}"
                text += self.place_of(other.stream) + ("" if changes else ", 9 times in 10")
        sentences = [f"{text}."] if text else []
        if found.rise is None and self.direction != "fall":
            sentences.append(f"It could miss even a very large rise {lasting}{place}.")
        if found.fall is None and self.direction != "rise":
            sentences.append(self._on_outages(first, duration, flag))
        return " ".join(sentences)

    def place_of(self, stream: str | None) -> str:
        """Return the phrase that says where a change is, if there are several streams."""
        if not self.is_of_many:
            return ""
        return " in the total" if stream is None else f" in a typical stream ({printable(stream)})"

    def _on_outages(self, subject: Subject, duration: int, flag: Flag) -> str:
        chance, events = subject.unseen_outage(duration)
        text = (
            f"It could miss even an outage that lasts {length_of(duration, self.calendar)}"
            f"{self.place_of(subject.stream)}, which rings {min(round(10 * chance), 8)} times in 10"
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
