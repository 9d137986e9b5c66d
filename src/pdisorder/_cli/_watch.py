"""`pdisorder watch`."""

import argparse
import datetime as dt
import os

from .._base import _checks
from .._reading._source import Source
from .._rules._rule import Rule
from . import _inputs
from ._feed import Feed, time_in
from ._report import Report, say
from ._watch_state import Vigil

SUMMARY = "watch a live feed, and ring on the wall clock"
EXAMPLES = """Each line of standard input is one event, and holds a date or a Unix time.
The command ends when the alarm rings or the input ends. The rule needs a time unit.

example:
  tail -f events.log | pdisorder watch rule.json --state state.json"""

_TICK = 1.0  # seconds between saves in a silence
_SETTLE = 0.25  # seconds for a backlog to show itself
_ASLEEP = dt.timedelta(seconds=30)  # a tick this long means that the machine was not running
_AHEAD = dt.timedelta(minutes=10)  # the most that the feed's clock may lead ours
_EARLIEST = dt.datetime(1, 1, 2, tzinfo=dt.UTC)


def configure(parser: argparse.ArgumentParser) -> None:
    _inputs.add_rule(parser)
    add = parser.add_argument
    add("--state", metavar="FILE", help="keep the state here, and resume from it")
    add(
        "--start",
        metavar="TIME",
        help="when the prior's clock began (default: now, or the first event if that is earlier)",
    )
    add(
        "--lag",
        type=float,
        default=1.0,
        metavar="SECONDS",
        help="how long after its time a line may arrive (default: 1)",
    )
    add("--arrival", action="store_true", help="time each line by when it arrives")
    _inputs.add_dates(parser)


def run(options: argparse.Namespace) -> Report:
    _inputs.protect(options.state, options.rule)
    rule = _inputs.rule_in(options.rule)
    if rule.model.bin_width is not None:
        raise ValueError("watch takes event times, but the rule has a bin width; use `detect`")
    if rule.model.time_unit is None:
        raise ValueError(
            "watch runs on the wall clock, but the rule does not say what its rates are per; "
            "solve it again with --time-unit"
        )
    return _Watch(rule, options).run()


def _now() -> dt.datetime:
    return dt.datetime.now(dt.UTC)


class _Watch:
    def __init__(self, rule: Rule, options: argparse.Namespace) -> None:
        self._rule, self._options, self._launched = rule, options, _now()
        self._source: Source = _inputs.source_of(options, "-")
        self._lag = dt.timedelta(seconds=_checks.nonnegative("--lag", options.lag))
        self._lines = self._skipped = 0
        self._vigil: Vigil | None = None
        self._start_is_open = False  # to an earlier first event
        if options.state and os.path.exists(options.state):
            self._vigil = Vigil.resumed(options.state, rule, self._lag, self._launched)
            say(f"resumed from {options.state}, with {self._vigil.events} event(s) counted")
            if self._rung():
                say(f"the alarm has already rung; remove {options.state} to begin again")
        elif options.start is not None:
            try:
                start, epoch = time_in(options.start, self._source, _EARLIEST)
            except ValueError as error:
                raise ValueError(f"--start: {error}") from None
            self._begun(start).epoch = epoch
        else:
            self._start_is_open = True

    def run(self) -> Report:
        feed, wait = Feed(), _SETTLE
        while not (self._rung() or feed.ended):
            before = _now()
            lines = feed.lines(wait)
            if self._vigil is not None and _now() - before > _ASLEEP:
                self._vigil.come_back(_now())
            events = self._vigil and self._vigil.events
            for line in lines or ():
                self._take(line)
                if self._rung():
                    break
            wait = _SETTLE
            # Lines that hold no event do not break a silence.
            chatter = self._vigil is not None and self._vigil.events == events
            if lines is None or (chatter and feed.drained(0.01)):
                left = self._begun(self._launched).silence(_now())
                wait = _TICK if left is None else min(max(left, 0.001), _TICK)
            if self._vigil is not None and self._options.state:
                self._vigil.save(self._options.state)
        return self._report(self._begun(self._launched))

    def _rung(self) -> bool:
        return self._vigil is not None and self._vigil.detector.probability_at_alarm is not None

    def _begun(self, start: dt.datetime) -> Vigil:
        if self._vigil is None:
            self._vigil = Vigil(self._rule.detector(start=start), self._lag)
            say(f"watching from {start.isoformat()}")
        return self._vigil

    def _take(self, line: str) -> None:
        self._lines += 1
        if not line.strip():
            return
        try:
            if self._options.arrival:
                time, epoch = _now(), None
            else:
                after = _EARLIEST if self._vigil is None else self._vigil.latest
                time, epoch = time_in(line, self._source, after)
            if time > _now() + _AHEAD:
                raise ValueError(f"{time.isoformat()} is in the future; is --time-zone right?")
            if self._start_is_open and time < self._launched:
                self._vigil = None
            self._start_is_open = False
            vigil = self._begun(min(time, self._launched))
            vigil.event(time)
            vigil.epoch = epoch
        except (OverflowError, ValueError) as error:
            self._skipped += 1
            say(f"line {self._lines} is skipped: {error}")

    def _report(self, vigil: Vigil) -> Report:
        detector = vigil.detector
        alarm, rung = detector.alarm, detector.probability_at_alarm
        chance = detector.probability if rung is None else rung

        def shown(time: dt.datetime | None) -> float | str | None:
            if time is None:
                return None
            return time.timestamp() * vigil.epoch if vigil.epoch else time.isoformat()

        fields = {
            "alarm": shown(alarm),
            "probability": chance,
            "start": shown(detector.start),
            "events": vigil.events,
            "skipped": self._skipped,
        }
        if alarm is None:
            line = f"The input ended after {vigil.events} event(s), with no alarm."
        else:
            line = f"ALARM at {alarm.isoformat()}, after {vigil.events} event(s)."
        return Report(fields, [f"{line} The chance that the rate has changed is {chance:.4g}."])
