"""What a scan takes from its state, and which changes of its options that state allows."""

import datetime as dt
import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import _saved
from .._base._calendar import DAY, Calendar
from .._base._types import FilePath
from .._monitor._engine import (
    ENOUGH_BINS,
    ENOUGH_CYCLES,
    Budget,
    CalendarInputs,
    Engine,
    candidate_periods,
    engines_in,
    names_in,
)
from .._monitor._policy import Policy
from .._reading._source import NONE, Options, Source
from .._reading._stream import Bins, Events
from ._feeding import Batch
from ._plan import LeftOut, Plan
from ._state import Reading

# These decide what is counted, so another value would not suit the saved baselines. Any other
# option of the reader takes effect, and the counts that it alters are judged again.
DEFINING = "query", "match", "by", "exposure", "kind", "cumulative", "labels", "sheet", "time_zone"
_CHOOSING = "column", "stream"  # whose effect shows in the names of the streams
_OF_THE_READER = tuple(name for name in Options.__annotations__ if name != "year")
_OF_THE_PLAN: tuple[str, ...] = (
    "history",
    "bin_width",
    "periods",
    "false_alarm_every",
    "provisional",
    "replicas",
)
_OF_THE_PLAN += Policy._fields


def _storable(value: Any) -> Any:
    """Return an option's value in a form that JSON holds, and that the option accepts."""
    if isinstance(value, list | tuple | set | np.ndarray):
        return list(map(_storable, value))
    if isinstance(value, dt.timedelta | np.timedelta64):
        return f"{np.timedelta64(value) / np.timedelta64(1, 'us'):.0f} us"
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, np.number):
        return value.item()
    return value if isinstance(value, str | int | float) else str(value)


class Saved:
    """A scan's state, if it has one yet. Making this fills in the options that were left out.

    `engine` is the first of the state's `engines`, or None if the scan begins afresh.
    """

    def __init__(self, plan: Plan, source: Source) -> None:
        self._source, (old, self.engines) = source, load_state(plan.state, "disk")
        self._reading, self.engine = old, next(iter(self.engines), None)
        self._names = [name for engine in self.engines for name in engine.names]
        self.tentative = old.tentative
        given = {name: getattr(source, name) for name in _OF_THE_READER}
        given["query"] = source.query
        given |= {name: getattr(plan, name) for name in _OF_THE_PLAN}
        if not isinstance(source.exposure, str | int):
            given["exposure"] = None  # an array belongs to one file
        self._given = {name: _storable(x) for name, x in given.items() if x is not None}
        left_out = {name: x for name, x in old.options.items() if name not in self._given}
        if plan.is_complete:
            left_out = {}
        if plan.prior is not None:
            left_out.pop("false_alarm_every", None)
        self._kept = left_out
        self.plan = replace(plan, **{x: left_out[x] for x in _OF_THE_PLAN if x in left_out})
        for name in _OF_THE_READER:
            if getattr(source, name) is None:
                setattr(source, name, left_out.get(name))
        source.covariates, source.replicas = self._covariates(), bool(self.plan.replicas)
        if self.engine and source.query and old.options.get("exposure") not in (None, NONE):
            self._keep_exposure_ignored(self.engine)
        if self.engine and not old.tentative:
            source.guesses, source.known_streams = dict(old.guesses), frozenset(self._names)
            for name in (*DEFINING, "history"):
                self._check(name)
            if bool(self.plan.replicas) != self.engine.has_replicas:
                raise self.refusal(f"with{'out' * bool(plan.replicas)} {source.flag('replicas')}")
            if len(self._names) == 1:
                source.expected_column = self._names[0]

    def reading(self, streams: list[Bins]) -> Reading:
        """Return how this run reads the file, whether it starts afresh or resumes a state."""
        bins = max(streams, key=lambda x: len(x.counts))
        short = len(bins.counts) < ENOUGH_CYCLES * ENOUGH_BINS
        if bins.span and bins.calendar and bins.calendar.dated and self.plan.bin_width is None:
            short |= bins.span[1] - bins.span[0] < ENOUGH_CYCLES * DAY
        options = self._kept | self._given
        return Reading(options, self._source.guesses, short and not self.engine)

    def outgrown_by(self, first: Bins | Events) -> bool:
        """Whether the state came from a short file, which this one still holds from its start."""
        if not (self.engine and self.tentative):
            return False
        own = self.engine.calendar
        if isinstance(first, Events):
            return first.dated == own.dated and bool(first.span[0] <= own.starts([1])[0])
        other = first.calendar or Calendar()
        return other.dated == own.dated and bool(other.starts([0])[0] <= own.starts([1])[0])

    def begin_again(self) -> None:
        """Start afresh, and keep of the state only what it has reported."""
        self.engine = None

    def name_streams(self, names: list[str]) -> None:
        """Follow a single stream to its new name, unless the user has chosen another stream."""
        keyed = self._source.named_by and self._source.stream is None
        is_one = len(self._names) == len(names) == 1 and not self.plan.replicas
        if not is_one or names == self._names or keyed:
            return
        (name,) = self._names
        for option in _CHOOSING:
            if name and self._given.get(option) not in (None, self._reading.options.get(option)):
                raise self.refusal(f"for {name!r}, not for {names[0]!r}")
        if name and self.engine:
            self._source.guess(f"{names[0]!r} is taken for the state's stream {name!r}")
        self.engines[0].rename(name, names[0])

    def with_past_reports(self, engine: Engine) -> Engine:
        """Return the new engine. If a state begins again, it will not repeat that one's reports."""
        if self.engines and not self.engine:
            old = self.engines[0]
            engine.reported_alarms = old.reported_alarms
            engine.reported_incidents = old.reported_incidents
            engine.alerts, old.alerts = old.alerts, []
        return engine

    def budget(self, asked: Budget) -> Budget:
        """Return the saved budget of all streams together, with whatever the user has changed."""
        if not self.engines or self.plan.is_complete:
            return asked
        plan, kept = self.plan, self.engines[0].budget
        if len(self.engines) > 1:
            kept = kept.shared_by(self.engines[0].sharers / sum(x.sharers for x in self.engines))
        # The default budget is a number of bins, which may have changed if it has begun again.
        if (
            plan.false_alarm_every is not None
            or plan.prior is not None
            or (kept.every and not self.engine)
        ):
            kept = replace(
                kept, every=asked.every, prior=asked.prior, false_alarm=asked.false_alarm
            )
        turned = not isinstance(plan.direction, LeftOut) and plan.direction != kept.direction
        if turned or plan.ratio is not None:
            kept = replace(kept, direction=asked.direction, ratio=asked.ratio)
        return kept

    def inputs(
        self, asked: CalendarInputs, periods: tuple[float, ...] | None, batch: Batch
    ) -> CalendarInputs:
        """Return the saved calendar inputs, with any new holidays. Refuse other seasons."""
        if not self.engines:
            return asked
        old = (batch.engine or self.engines[0]).settings
        if batch.engine and periods not in (None, candidate_periods(old.periods, old.calendar)):
            raise self.refusal(f"with other {self._source.flag('periods')}")
        inputs = old.inputs
        if self.plan.holidays is not None:
            inputs = replace(inputs, holidays=asked.holidays)
        if batch.engine:
            return inputs

        def moved(spans: tuple[tuple[int, int], ...]) -> tuple[tuple[int, int], ...]:
            ends = [batch.clock.bins_of(old.calendar.starts(x)).tolist() for x in spans]
            return tuple((start, max(stop, start + 1)) for start, stop in ends)

        return replace(inputs, ignored=moved(inputs.ignored), accepted=moved(inputs.accepted))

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

    def _keep_exposure_ignored(self, engine: Engine) -> None:
        """Release 0.3.0 took an exposure with a query, and made its state without it."""
        if not (engine.needs_exposure or self.tentative):
            self._source.exposure = None
            self._source.warn(
                f"{self.plan.state} was made without the exposure, which is therefore ignored; "
                "remove it to watch the share"
            )

    def _covariates(self) -> tuple[str, ...]:
        asked: Any = self.plan.covariates
        if asked is None:
            return self.engine.settings.inputs.covariates if self.engine else ()
        if not (names := names_in(asked)) and len(asked):
            raise TypeError("covariates must be names of columns; put their values in the table")
        if self.engine and set(names) != set(self.engine.settings.inputs.covariates):
            raise self.refusal("with other covariates")
        return names

    def refusal(self, how: str) -> ValueError:
        return ValueError(
            f"{self.plan.state} was made {how}; give the state another name, or remove it to "
            "begin again"
        )


def load_state(state: FilePath | None, storage: str) -> tuple[Reading, list[Engine]]:
    if state is None or not os.path.exists(state):
        return Reading(), []
    with _saved.opened(state) as (record, _):
        if record["kind"] not in ("monitor", "monitors") or "watch" in record:
            raise _saved.Refused("is not the state of a scan; give the state another name")
        return Reading.from_record(record), engines_in(record, storage)
