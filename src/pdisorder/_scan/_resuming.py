"""What a scan takes from its state, and which changes of its options that state allows."""

import datetime as dt
import os
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import _saved
from .._base._calendar import DAY, Calendar
from .._base._types import FilePath
from .._monitor._core._kernel import LOOKBACK
from .._monitor._detection._budget import Budget
from .._monitor._monitor import state_of
from .._monitor._multistream._checkpoints import Archive, Checkpoint, Reading
from .._monitor._statespace._covariates import names_in
from .._monitor._statespace._inputs import CalendarInputs
from .._monitor._statespace._result import ENOUGH_BINS, ENOUGH_CYCLES, FitResult
from .._reading._source import Options, Source
from .._reading._stream import Bins, Events
from ._plan import LeftOut, Plan

# These decide what is counted, so another value would not suit the saved baselines. Any other
# option of the reader takes effect, and the counts that it alters are judged again.
_DEFINING = "query", "match", "by", "exposure", "kind", "cumulative", "labels", "sheet", "time_zone"
_CHOOSING = "column", "stream"  # whose effect shows in the names of the streams
_OF_THE_READER = tuple(name for name in Options.__annotations__ if name != "year")
_OF_THE_PLAN = "history", "bin_width", "periods", "false_alarm_every", "provisional"


def _storable(value: Any) -> Any:
    """As JSON holds it, and in a form that the option accepts."""
    if isinstance(value, list | tuple | np.ndarray):
        return list(map(_storable, value))
    if isinstance(value, dt.timedelta | np.timedelta64):
        return f"{np.timedelta64(value) / np.timedelta64(1, 'us'):.0f} us"
    if isinstance(value, np.number):
        return value.item()
    return value if isinstance(value, str | int | float) else str(value)


class Saved:
    """It is empty if there is no state yet. Making it fills in the options that were left out."""

    def __init__(self, plan: Plan, source: Source) -> None:
        self._source, (self.archive, first) = source, _load(plan.state)
        self._monitor = monitor = state_of(first.monitor) if first else None
        self.result: FitResult | None = monitor.result if monitor else None
        # The bins that it knows of, and the first that it watched.
        self.first = self.index = self.stop = self.watched_from = 0
        if first and monitor:
            self.first = max(monitor.index - max(len(monitor.recent), LOOKBACK), 0)
            self.stop = monitor.index + (0 if first.pending is None else len(first.pending))
            self.index, self.watched_from = monitor.index, first.watched_from
        self._reading = old = self.archive.reading
        self.tentative = old.tentative
        given = {name: getattr(source, name) for name in _OF_THE_READER}
        given["query"] = source.query
        given |= {name: getattr(plan, name) for name in _OF_THE_PLAN}
        if not isinstance(source.exposure, str | int):
            given["exposure"] = None  # an array belongs to one file
        self._given = {name: _storable(x) for name, x in given.items() if x is not None}
        left_out = {name: x for name, x in old.options.items() if name not in self._given}
        if plan.prior is not None:
            left_out.pop("false_alarm_every", None)
        self._kept = left_out
        self.plan = replace(plan, **{x: left_out[x] for x in _OF_THE_PLAN if x in left_out})
        for name in _OF_THE_READER:
            if getattr(source, name) is None:
                setattr(source, name, left_out.get(name))
        source.covariates = self._covariates()
        if first and not old.tentative:
            source.guesses = dict(old.guesses)
            for name in (*_DEFINING, "history"):
                self._check(name)
            if len(self.archive.streams) == 1:
                source.expected_column = next(iter(self.archive.streams))

    def reading(self, streams: list[Bins]) -> Reading:
        """That of this run, which began with no state or has gone on from one."""
        bins = max(streams, key=lambda x: len(x.counts))
        short = len(bins.counts) < ENOUGH_CYCLES * ENOUGH_BINS
        if bins.span and bins.calendar and bins.calendar.dated and self.plan.bin_width is None:
            short |= bins.span[1] - bins.span[0] < ENOUGH_CYCLES * DAY
        options = self._kept | self._given
        return Reading(options, self._source.guesses, short and not self.result)

    def outgrown_by(self, first: Bins | Events) -> bool:
        """Whether the state came from a short file, which this one still holds from its start."""
        if not (self.result and self.tentative):
            return False
        own = self.result.calendar
        if isinstance(first, Events):
            return first.dated == own.dated and bool(first.span[0] <= own.starts([1])[0])
        other = first.calendar or Calendar()
        return other.dated == own.dated and bool(other.starts([0])[0] <= own.starts([1])[0])

    def begin_again(self) -> None:
        """Only the alarms that were reported are kept."""
        self.result, self.first, self.stop = None, 0, 0

    def name_streams(self, names: list[str]) -> None:
        """A single stream may have been renamed, unless the user has chosen another."""
        streams, listings = self.archive.streams, self.archive.listings
        keyed = self._source.named_by and self._source.stream is None
        if len(streams) != 1 or len(names) != 1 or names[0] in streams or keyed:
            return
        (name,) = streams
        for option in _CHOOSING:
            if name and self._given.get(option) not in (None, self._reading.options.get(option)):
                raise self.refusal(f"for {name!r}, not for {names[0]!r}")
        if name and self.result:
            self._source.guess(f"{names[0]!r} is taken for the state's stream {name!r}")
        streams.rename(name, names[0])
        listings[names[0]] = listings.pop(name)

    def budget(self, asked: Budget) -> Budget:
        """For all streams together: the saved one, with whatever the user has changed."""
        plan, kept = self.plan, self.archive.budget
        if not kept:
            return asked
        # The default budget is a number of bins, which may have changed if it has begun again.
        if (
            plan.false_alarm_every is not None
            or plan.prior is not None
            or (kept.every and not self.result)
        ):
            kept = replace(
                kept, every=asked.every, prior=asked.prior, false_alarm=asked.false_alarm
            )
        turned = not isinstance(plan.direction, LeftOut) and plan.direction != kept.direction
        if turned or plan.ratio is not None:
            kept = replace(kept, direction=asked.direction, ratio=asked.ratio)
        return kept

    def known(
        self, asked: CalendarInputs, periods: tuple[float, ...] | None, calendar: Calendar
    ) -> CalendarInputs:
        """What the streams are told. Other seasons cannot be."""
        if not self._monitor:
            return asked
        old = self._monitor.result
        if self.result and periods is not None and periods != old.candidates:
            raise self.refusal(f"with other {self._source.flag('periods')}")
        known = CalendarInputs(old.inputs.holidays) if self.plan.holidays is None else asked
        if self.result:
            return known.with_spans(old.inputs.ignored)
        spans = [calendar.bins_of(old.calendar.starts(x)).tolist() for x in old.inputs.ignored]
        return known.with_spans([(start, max(stop, start + 1)) for start, stop in spans])

    def _check(self, name: str) -> None:
        old, new = self._reading.options.get(name), self._given.get(name)
        if new is None or new == old:
            return
        if old is None and name != "match":
            # To name what was guessed, or what release 0.2.0 did not record, changes nothing.
            guessed = {v for k, v in self._reading.guesses.items() if k.split()[0] == name}
            if (
                guessed == {new}
                or not self._reading.complete
                or name in ("by", "exposure", "history")
            ):
                return
        raise self.refusal(f"with another {name if name == 'query' else self._source.flag(name)}")

    def _covariates(self) -> tuple[str, ...]:
        asked: Any = self.plan.covariates
        if asked is None:
            return self.result.inputs.covariates if self.result else ()
        if not (names := names_in(asked)) and len(asked):
            raise TypeError("covariates must be names of columns; put their values in the table")
        if self.result and set(names) != set(self.result.inputs.covariates):
            raise self.refusal("with other covariates")
        return names

    def refusal(self, how: str) -> ValueError:
        return ValueError(
            f"{self.plan.state} was made {how}; give the state another name, or remove it to "
            "begin again"
        )


def _load(state: FilePath | None) -> tuple[Archive, Checkpoint | None]:
    """With the checkpoint of its first stream, which stands for all in what they share."""
    if state is None or not os.path.exists(state):
        return Archive(), None
    with _saved.opened(state) as (record, _):
        if record["kind"] not in ("monitor", "monitors") or "watch" in record:
            raise _saved.Refused("is not the state of a scan; give the state another name")
        archive = Archive.from_record(record)
        return archive, archive.checkpoint(next(iter(archive.streams)))
