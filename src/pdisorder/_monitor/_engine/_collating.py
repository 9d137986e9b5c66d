"""From the alarms of the streams and of the sums to the incidents not yet reported."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from .._multistream._incidents import IncidentDraft
from .._multistream._joint import Joint
from .._multistream._panel import Panel
from .._multistream._signals import OWN, REPLICA, SUM, THEIR_TOTAL, Message, Signal
from .._report import Alarm, Incident, in_stream
from ._replicas import TOTAL_OF_REPLICAS
from ._reported import Judged, Reported, report_once
from ._roster import NOBODY
from ._state import EngineState, Findings
from ._task import Outcome


def collate(
    state: EngineState,
    outcomes: Mapping[int, Outcome],
    findings: Findings,
    first: int,
    changed: int,
    replayed: bool = False,
) -> None:
    """Move the pool and the collator on from the bin `first`, and add what they find.

    If those bins are `replayed`, an earlier call has judged some of them. With no `state.joint`,
    the two begin anew from the oldest bins, but report nothing from before the bin `changed`.
    """
    timeline = _report_alarms(state, outcomes, findings)
    if state.joint is None:
        joint = Joint.begun(state.panel, state.budget, state.origin)
        state.final, first, replayed = max(state.final, joint.index), 0, True
    else:
        joint = state.joint.fork()[0]
    # Bins that are judged again may hold earlier alarms of streams that this call has not touched.
    messages = _messages(state, range(len(state.roster.names)) if replayed else outcomes, first)
    accepted = [start for start, _ in state.settings.inputs.accepted]

    def judge(joint: Joint, panel: Panel, due: list[Message], stop: int) -> list[IncidentDraft]:
        """Judge the bins before `stop`, add to the timeline, and return the drafts that began."""
        drafts = []
        for at, draft, rang in joint.advance(panel, due, stop, accepted, pools=not state.replicas):
            if rang:
                drafts.append(draft)
            incident = draft.incident(panel, at + 1, state.calendar, state.roster.names)
            if rang and incident.end is not None:
                incident = replace(incident, end=None, end_time=None, outcome=None)
            timeline.append((at, incident))
        return drafts

    # Commit the bins that are final.
    state.joint, panel = joint, state.panel
    started = judge(joint, panel, [x for x in messages if x.at < state.final], state.final)
    if state.final < state.index:
        # Judge the rest on a copy, since their counts may change.
        (joint, twins), panel = joint.fork(), panel.fork()
        started = [twins.get(draft, draft) for draft in started]
        rest = [x for x in messages if state.final <= x.at < state.index]
        started += judge(joint, panel, rest, state.index)
    state.latest = joint, panel
    findings.timeline = [x for _, x in sorted(timeline, key=lambda pair: pair[0])]
    if started or replayed:
        _report_incidents(
            state, started, Judged(state.oldest, first, changed, state.final), findings
        )


def _report_alarms(
    state: EngineState, outcomes: Mapping[int, Outcome], findings: Findings
) -> list[tuple[int, Alarm | Incident]]:
    """Add the alarms not yet reported. Return every start and end, with the bin that showed it."""
    timeline: list[tuple[int, Alarm | Incident]] = []
    reported: dict[str, tuple[Reported, ...]] = {}
    for i, outcome in outcomes.items():
        name, news = state.roster.names[i], outcome.update.news
        before = state.reported_alarms.get(name, ())
        if not (news or before):
            continue
        entered, alarms = int(state.roster.entries["entered"][i]), outcome.update.alarms
        timeline += [(max(at, entered), in_stream(x, name)) for at, x in news]
        spans = [Reported.of(x.direction, state.calendar, x.onset, x.bin) for x in alarms]
        judged = Judged(state.oldest, outcome.restart, outcome.restart, outcome.final)
        fresh, reported[name] = report_once(before, spans, judged, state.calendar)
        pairs = zip(alarms, fresh, strict=True)
        findings.alarms += [state.as_it_stands(in_stream(x, name)) for x, new in pairs if new]
    if reported:
        state.reported_alarms = {k: x for k, x in (state.reported_alarms | reported).items() if x}
    findings.alarms.sort(key=lambda alarm: alarm.bin)
    return timeline


def _messages(state: EngineState, streams: Iterable[int], first: int) -> list[Message]:
    """Return the starts and ends of alarms in these streams and all sums, from bin `first` on.

    An alarm may also end between two calls, as when the user accepts its change. That end is dated
    with the bin before `first`, and giving it twice does no harm.
    """
    roster, messages = state.roster, []
    for i in sorted(i for i in streams if state.streams.members[i].news):
        # What a new key's monitor finds in its first events is known only once it has entered.
        entered = int(roster.entries["entered"][i])
        own = OWN, roster.names[i], np.array([i])
        role = THEIR_TOTAL if roster.names[i] == TOTAL_OF_REPLICAS else REPLICA
        messages += [
            Message(
                max(at, entered), replace(Signal.of(*own, alarm), role=role * state.has_replicas)
            )
            for at, alarm in state.streams.members[i].news
            if max(at, entered) >= first - (alarm.end is not None)
        ]
    for name, member in zip(state.sums.names, state.sums.fleet.members, strict=True):
        for at, alarm in member.news:
            if at >= first - (alarm.end is not None):
                members = roster.members.get(name, NOBODY)
                members = members[roster.active_at(alarm.bin)[members]]
                if len(members) or alarm.end is not None:
                    messages.append(Message(at, Signal.of(SUM, name, members, alarm)))
    return messages


def _report_incidents(
    state: EngineState, started: list[IncidentDraft], judged: Judged, findings: Findings
) -> None:
    """Add the incidents that have not been reported, and remember them all as reported."""
    calendar, incidents = state.calendar, list(map(state.incident_of, started))
    spans = [
        Reported.of(x.direction, calendar, x.onset, draft.latest, "".join(x.streams[:1]))
        for draft, x in zip(started, incidents, strict=True)
    ]
    fresh, state.reported_incidents = report_once(state.reported_incidents, spans, judged, calendar)
    new_alarms = {(alarm.stream, alarm.bin) for alarm in findings.alarms}
    for draft, incident, new in zip(started, incidents, fresh, strict=True):
        # A pool that is built anew, as for another budget, may ring in old bins where it did not.
        is_in_unchanged_bins = draft.latest < judged.changed
        # A revision may split an incident, or move its alarms out of the span that was reported.
        has_only_old_alarms = bool(incident.alarms) and new_alarms.isdisjoint(
            (alarm.stream, alarm.bin) for alarm in incident.alarms
        )
        if new and not (is_in_unchanged_bins or has_only_old_alarms):
            findings.incidents.append(incident)
