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

from .._alerts import Alerting, AlertSender, Outbox
from .._base import _checks
from .._base._calendar import SECOND
from .._base._text import plural
from .._base._warnings import DataWarning, warn
from .._model import process_of
from .._monitor._policy import Policy
from .._monitor._report import Alarm, Incident, change_of, course_of
from .._reading._live._feed import Pipe
from .._reading._live._instants import Instants
from .._reading._source import ALL, Source
from .._reading._spans import spans_in
from .._watch._adapters import MonitorAdapter, RuleAdapter
from .._watch._hooks import Hooks
from .._watch._ledger import Ledger
from .._watch._loop import Callbacks, Watch, message_of, wall_clock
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

_HOOK_TIMEOUT = 10.0  # seconds


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("rule", help="a monitor from `pdisorder scan -o`, or a rule from `pdisorder solve -o`")
    add("--state", metavar="FILE", help="keep the state here, and resume from it")
    add(
        "--start",
        metavar="TIME",
        help="when a rule's prior and exposure began (default: now, or an earlier first event)",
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
    add(
        "--exposure",
        choices=[ALL],
        help="watch the share of all entries that match (default: as the scan did)",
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
        default=_HOOK_TIMEOUT,
        metavar="SECONDS",
        help="stop that command after so long (default: 10)",
    )
    _inputs.add_alertmanager(parser)
    _inputs.add_ignore(parser)
    _inputs.add_exit_code(parser)
    _inputs.add_policy(parser)
    _inputs.add_dates(parser)
    add("--time-column", metavar="NAME", help="the column or the JSON field of the times")
    add("--year", type=int, help="the first year of dates that have none")
    add("--encoding", metavar="NAME", help="such as cp1251 (default: detected)")


def run(options: argparse.Namespace) -> Report:
    _inputs.protect(options.state, options.rule)
    source, now = _inputs.source_of(options, "-"), wall_clock()
    timeout = _checks.positive("--on-alarm-timeout", options.on_alarm_timeout)
    state = fresh_state(options, source, now)
    _warn_of_unused(options, source)
    with contextlib.ExitStack() as stack:
        file = StateFile(options.state, stack) if options.state else None
        if file and (saved := file.resumed(state, now)):
            state = saved
            say(
                f"resumed from {options.state}, with {plural(state.ledger.events, 'event')} counted"
            )
        ignore_spans(state, options.ignore, source)
        take_policy(state, options, source)
        if had_rung := state.ledger.adapter.over:
            say(f"the alarm has already rung; remove {options.state} to begin again")
        many = state.ledger.has_many
        callbacks = Callbacks(
            lambda x: _announce(x, options.json, many), say, lambda x: warn(x, DataWarning)
        )
        hooks = (
            Hooks(options.on_alarm, timeout, state.unsent, callbacks.warn)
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
            callbacks,
            hooks,
            sender=_sender(options, state, callbacks),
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
        cleanup = stack.pop_all()

    def close() -> None:
        # The alarm is out by now, so it is not lost if the state cannot be saved.
        with cleanup:
            watch.close()

    report.afterwards = close
    return report


def _warn_of_unused(options: argparse.Namespace, source: Source) -> None:
    for name in ("time_column", "year", "date_order") if options.arrival else ():
        if getattr(options, name) is not None:
            warn(f"{source.flag(name)} is ignored, as --arrival reads no times", DataWarning)
    if options.on_alarm is None and options.on_alarm_timeout != _HOOK_TIMEOUT:
        warn("--on-alarm-timeout is ignored, as there is no --on-alarm", DataWarning)


def _sender(options: argparse.Namespace, state: State, callbacks: Callbacks) -> AlertSender | None:
    if (alerting := Alerting.of(vars(options), Source("", shell=True).flag)) is None:
        return None
    if isinstance(adapter := state.ledger.adapter, RuleAdapter):
        raise ValueError("--alertmanager is for a monitor's incidents; a rule has --on-alarm")
    outbox = Outbox(os.path.basename(options.rule), adapter.engine.alerts, alerting.labels)
    return AlertSender(alerting, outbox, callbacks.warn)


def fresh_state(options: argparse.Namespace, source: Source, now: int) -> State:
    lag = round(min(_checks.nonnegative("--lag", options.lag), 1e9) * SECOND)
    if state := monitors_in(options, source, lag):
        state.ledger.record_stop(now, now, False)
        return state
    rule = _inputs.rule_in(options.rule)
    for name in (x for x in ("by", "stream", "exposure") if getattr(options, x) is not None):
        warn(f"--{name} is ignored, as it is for a monitor and not for a rule", DataWarning)
    source.exposure = None
    if rule.model.bin_width is not None:
        raise ValueError("watch takes event times, but the rule has a bin width; use `detect`")
    if rule.model.marks is not None:
        raise ValueError("watch reads no marks, but the rule needs them; use `detect`")
    if rule.model.time_unit is None:
        raise ValueError(
            "watch runs on the wall clock, but the rule does not say what its rates are per; "
            "solve it again with --time-unit"
        )
    if options.start is None:
        if process_of(rule.model).exposure and not (
            options.state and os.path.exists(options.state)
        ):
            warn(
                "no --start was given, so the rule's exposure is taken to begin now, or with the "
                "first event if that is earlier",
                DataWarning,
            )
        return State(Ledger(RuleAdapter.begun(rule, now), lag, now, start_may_move=True))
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


def take_policy(state: State, options: argparse.Namespace, source: Source) -> None:
    """The monitors heed these options from their next bin on."""
    if not (given := [x for x in (*Policy._fields, "accept") if getattr(options, x) is not None]):
        return
    if not isinstance(adapter := state.ledger.adapter, MonitorAdapter):
        raise ValueError(f"{source.flag(given[0])} is for a monitor; a rule knows its change")
    engine, calendar = adapter.engine, adapter.calendar
    engine.set_budget(engine.budget.asking(vars(options), calendar, source.flag))
    inputs = engine.settings.inputs.accepting(options.accept, calendar, source, None, engine.index)
    engine.set_inputs(inputs)


def instants_for(state: State, source: Source) -> Instants:
    ledger = state.ledger
    zone = ledger.adapter.calendar.zone if isinstance(ledger.adapter, MonitorAdapter) else None
    earlier_times = [ledger.first, *(time for time, _ in ledger.checksums), ledger.known_until]
    return Instants(
        source,
        zone,
        [] if ledger.start_may_move and not ledger.first else [*filter(None, earlier_times)],
    )


@contextlib.contextmanager
def _stopped_by_signals(watch: Watch) -> Iterator[list[int]]:
    """Catch a first signal, so that the watch can save. A second has its usual effect."""
    caught: list[int] = []
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    old_handlers = {
        n: signal.getsignal(n) for n in numbers if signal.getsignal(n) != signal.SIG_IGN
    }

    def stop(number: int, _: Any) -> None:
        caught.append(number)
        watch.interrupted = True
        signal.signal(number, old_handlers[signal.Signals(number)])

    for number in old_handlers:
        signal.signal(number, stop)
    try:
        yield caught
    finally:
        for number, handler in old_handlers.items():
            signal.signal(number, handler)


def _announce(transition: Alarm | Incident, as_json: bool, many: bool) -> None:
    """Print a start or an end. Plain text shows several streams' incidents, or one's alarms."""
    if as_json:
        line = json.dumps(message_of(transition))
    elif isinstance(transition, Incident) != many:
        return
    elif transition.end is None:
        line = str(transition)
    else:
        line = f"The {change_of(transition)} {course_of(transition)}."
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
    probability = detector.probability_at_alarm or detector.probability
    return Report(
        {
            "alarm": shown(alarm),
            "probability": probability,
            "start": shown(detector.start),
            **fields,
        },
        [f"{line}. The chance that the rate has changed is {probability:.4g}."],
        rung=alarm is not None,
    )
