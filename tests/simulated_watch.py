"""`pdisorder watch` in this process, on a clock that only its feed moves."""

import contextlib
import json
from dataclasses import dataclass, field

from pdisorder import Incident
from pdisorder._cli import _inputs, _parser
from pdisorder._cli._watch import _report, fresh_state, ignore_spans, instants_for, take_policy
from pdisorder._watch._loop import Callbacks, Watch, message_of
from pdisorder._watch._state import StateFile


class Killed(BaseException):
    pass


class Feed:
    """Pieces of text, each with the Unix time at which it comes. None kills, and "" ends."""

    def __init__(self, now, pieces):
        self.now, self.pieces = now, list(pieces)

    def clock(self):
        return round(self.now * 1e6)

    def read(self, timeout):
        when, text = self.pieces[0]
        # Long waits pass in steps of a few seconds.
        step = timeout if when - self.now < 20 or timeout < 0.05 else 5
        if when > self.now + step:
            self.now += step
            return None
        self.now = max(self.now, when)
        del self.pieces[0]
        if text is None:
            raise Killed
        return text.encode() if isinstance(text, str) else text


@dataclass
class Outcome:
    report: dict | None
    news: list
    said: list
    now: float
    incidents: list = field(default_factory=list)


def watch(arguments, now, pieces):
    options, feed = _parser().parse_args(["watch", *map(str, arguments)]), Feed(now, pieces)
    source, outcome = _inputs.source_of(options, "-"), Outcome(None, [], [], now)

    def announce(event):
        (outcome.incidents if isinstance(event, Incident) else outcome.news).append(
            message_of(event)
        )

    callbacks = Callbacks(announce, *[outcome.said.append] * 2)
    with contextlib.ExitStack() as stack, contextlib.suppress(Killed):
        state = fresh_state(options, source, feed.clock())
        file = StateFile(options.state, stack) if options.state else None
        state = (file and file.resumed(state, feed.clock())) or state
        ignore_spans(state, options.ignore, source)
        take_policy(state, options, source)
        instants = None if options.arrival else instants_for(state, source)
        running = Watch(state, source, instants, file, callbacks, clock=feed.clock)
        running.run(feed)
        outcome.report = json.loads(json.dumps(_report(running).fields))
        running.close()
    outcome.now = feed.now
    return outcome


def at_once(arguments, now, lines):
    return watch(arguments, now, [(now, "".join(f"{line}\n" for line in lines)), (now, "")])
