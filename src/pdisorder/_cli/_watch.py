"""`pdisorder watch`."""

import argparse
import contextlib
import datetime as dt
import json
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

from .._alertmanager import Courier, Outbox, alertmanager_at
from .._base import _checks
from .._base._calendar import SECOND
from .._base._text import plural, printable, written
from .._base._warnings import DataWarning, warn
from .._monitor._report import Alarm, Incident, ending_of, place_of
from .._reading._live._feed import Pipe
from .._reading._live._instants import Instants
from .._reading._source import Source
from .._reading._spans import spans_in
from .._watch._adapters import MonitorAdapter, RuleAdapter
from .._watch._hooks import Hooks
from .._watch._ledger import Ledger
from .._watch._loop import Outlets, Watch, message_of, wall_clock
from .._watch._state import State, StateFile, detector_of
from . import _inputs
from ._report import Report, say
from ._watched import monitors_in

SUMMARY = "watch a live feed with a monitor or a rule, and ring on the wall clock"
EXAMPLES = """Each entry of the log on standard input is one event. A monitor goes on after an
alarm, and those of several streams report incidents. A rule, which needs a time unit, ends with its
alarm.

examples:
  tail -F app.log | pdisorder watch monitor.json --state state.json
  tail -F events.log | pdisorder watch rule.json --on-alarm 'mail -s alarm root'"""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("rule", help="a monitor from `pdisorder scan -o`, or a rule from `pdisorder solve -o`")
    add("--state", metavar="FILE", help="keep the state here, and resume from it")
    add(
        "--start",
        metavar="TIME",
        help="when a rule's prior began (default: now, or the first event if that is earlier)",
    )
    add(
        "--lag",
        type=float,
        default=1.0,
        metavar="SECONDS",
        help="how long after its time a line may arrive (default: 1)",
    )
    add("--arrival", action="store_true", help="time each line by when it arrives")
    add("--match", metavar="REGEX", help="count only the entries that hold this")
    add(
        "--by",
        action="append",
        metavar="NAME",
        help="the field that names each entry's stream (default: the scan's); may be repeated",
    )
    add("--stream", metavar="NAME", help="watch only this one of several streams")
    add(
        "--on-alarm",
        metavar="COMMAND",
        help="run this with each alarm, or each incident of several streams, as JSON on its input",
    )
    add(
        "--on-alarm-timeout",
        type=float,
        default=10.0,
        metavar="SECONDS",
        help="stop that command after so long (default: 10)",
    )
    _inputs.add_alertmanager(parser)
    _inputs.add_ignore(parser)
    _inputs.add_exit_code(parser)
    _inputs.add_dates(parser)
    add("--time-column", metavar="NAME", help="the column or the JSON field of the times")
    add("--year", type=int, help="the first year of dates that have none")
    add("--encoding", metavar="NAME", help="such as cp1251 (default: detected)")


def run(options: argparse.Namespace) -> Report:
    _inputs.protect(options.state, options.rule)
    source, now = _inputs.source_of(options, "-"), wall_clock()
    timeout = _checks.positive("--on-alarm-timeout", options.on_alarm_timeout)
    state = fresh_state(options, source, now)
    with contextlib.ExitStack() as stack:
        file = StateFile(options.state, stack) if options.state else None
        if file and (saved := file.resumed(state, now)):
            state = saved
            say(
                f"resumed from {options.state}, with {plural(state.ledger.events, 'event')} counted"
            )
        ignore_spans(state, options.ignore, source)
        if had_rung := state.ledger.adapter.over:
            say(f"the alarm has already rung; remove {options.state} to begin again")
        many = state.ledger.has_many
        outlets = Outlets(
            lambda event: _announce(event, options.json, many), say, lambda x: warn(x, DataWarning)
        )
        hooks = (
            Hooks(options.on_alarm, timeout, state.unsent, outlets.warn)
            if options.on_alarm
            else None
        )
        if hooks:
            stack.callback(hooks.abandon)
        watch = Watch(
            state,
            source,
            None if options.arrival else instants_for(state, source),
            file,
            outlets,
            hooks,
            courier=_courier(options, state, outlets),
        )
        watch.announced_start = state.ledger.adapter.start if file and saved else None
        with _stopped_by_signals(watch) as caught:
            watch.run(Pipe(sys.stdin.fileno(), source))
        report = _report(watch)
        if state.ledger.adapter.over and not had_rung:
            watch.send({"kind": "alarm", **report.fields})
        if caught and not state.ledger.adapter.over:
            watch.close()
            stack.close()
            signal.raise_signal(caught[0])
        held = stack.pop_all()

    def close() -> None:
        # The alarm is out by now, so it is not lost if the state cannot be saved.
        with held:
            watch.close()

    report.afterwards = close
    return report


def _courier(options: argparse.Namespace, state: State, outlets: Outlets) -> Courier | None:
    if options.alertmanager is None:
        return None
    if isinstance(adapter := state.ledger.adapter, RuleAdapter):
        raise ValueError("--alertmanager is for a monitor's incidents; a rule has --on-alarm")
    server = alertmanager_at(
        "--alertmanager", options.alertmanager, options.alertmanager_token_file
    )
    return Courier(
        server, Outbox(os.path.basename(options.rule), adapter.engine.alerts), outlets.warn
    )


def fresh_state(options: argparse.Namespace, source: Source, now: int) -> State:
    lag = round(min(_checks.nonnegative("--lag", options.lag), 1e9) * SECOND)
    if state := monitors_in(options, source, lag):
        state.ledger.come_back(now, now, False)
        return state
    rule = _inputs.rule_in(options.rule)
    if rule.model.bin_width is not None:
        raise ValueError("watch takes event times, but the rule has a bin width; use `detect`")
    if rule.model.time_unit is None:
        raise ValueError(
            "watch runs on the wall clock, but the rule does not say what its rates are per; "
            "solve it again with --time-unit"
        )
    if options.start is None:
        return State(Ledger(RuleAdapter.begun(rule, now), lag, now, movable=True))
    instants = Instants(source, None, future=True)
    (start,), causes = instants.of([options.start.strip()], now)
    if causes:
        raise ValueError(f"--start: {causes[0]}")
    return State(Ledger(RuleAdapter.begun(rule, int(start)), lag, int(start)), instants.epoch)


def ignore_spans(state: State, spans: list[str] | None, source: Source) -> None:
    if not spans:
        return
    if not isinstance(adapter := state.ledger.adapter, MonitorAdapter):
        raise ValueError("--ignore is for a monitor; a rule cannot pass over a span")
    adapter.engine.ignore(spans_in(spans, adapter.calendar, source))


def instants_for(state: State, source: Source) -> Instants:
    ledger = state.ledger
    zone = ledger.adapter.calendar.zone if isinstance(ledger.adapter, MonitorAdapter) else None
    known = [ledger.first, *(time for time, _ in ledger.marks), ledger.known]
    return Instants(
        source, zone, [] if ledger.movable and not ledger.first else [*filter(None, known)]
    )


@contextlib.contextmanager
def _stopped_by_signals(watch: Watch) -> Iterator[list[int]]:
    """The first signal lets the watch save its state. A second has its usual effect."""
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) * (
        threading.current_thread() is threading.main_thread()
    )
    usual = {n: signal.getsignal(n) for n in numbers if signal.getsignal(n) != signal.SIG_IGN}

    def stop(number: int, _: Any) -> None:
        caught.append(number)
        watch.interrupted = True
        signal.signal(number, usual[signal.Signals(number)])

    for number in usual:
        signal.signal(number, stop)
    try:
        yield caught
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)


def _announce(event: Alarm | Incident, as_json: bool, many: bool) -> None:
    """People are told the incidents of several streams, and the alarms of one."""
    if as_json:
        line = json.dumps(message_of(event))
    elif isinstance(event, Incident) != many:
        return
    elif event.end is None:
        line = str(event)
    else:
        if isinstance(event, Incident):
            where, ending = place_of(event), f"was over by {written(event.end_time)}"
        else:
            where, ending = (
                f" in {printable(event.stream)}" if event.stream else "",
                ending_of(event),
            )
        line = f"The {event.direction}{where} since {written(event.onset_time)} {ending}."
    print(line, flush=True)


def _report(watch: Watch) -> Report:
    ledger, epoch = watch.state.ledger, watch.state.epoch
    fields = {"events": ledger.events, "skipped": watch.skipped}
    events = plural(ledger.events, "event")
    noun = "incident" if ledger.has_many else "alarm"
    alarms = plural(watch.alarms, noun) if watch.alarms else f"no {noun}"
    line = f"The input ended after {events}, with {alarms}"
    if isinstance(ledger.adapter, MonitorAdapter):
        return Report({"kind": "summary", **fields}, [f"{line}."], rung=watch.alarms > 0)
    view = ledger.view()
    assert isinstance(view, RuleAdapter)
    detector = detector_of(view)

    def shown(time: dt.datetime | None) -> float | str | None:
        if time is None:
            return None
        return time.timestamp() * epoch if epoch else time.isoformat()

    if alarm := detector.alarm:
        line = f"ALARM at {alarm.isoformat()}, after {events}"
    chance = detector.probability_at_alarm or detector.probability
    return Report(
        {"alarm": shown(alarm), "probability": chance, "start": shown(detector.start), **fields},
        [f"{line}. The chance that the rate has changed is {chance:.4g}."],
        rung=alarm is not None,
    )
