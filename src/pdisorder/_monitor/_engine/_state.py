"""All that an engine knows between two calls, and what one call finds."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field, replace

from ..._base._calendar import Calendar
from ..._base._types import Record
from .._core._kernel import LOOKBACK
from .._detection._budget import Budget
from .._detection._figures import latest_alarm
from .._multistream._incidents import IncidentDraft
from .._multistream._joint import Joint
from .._multistream._panel import Panel
from .._report import Alarm, Incident
from .._sensitivity import Survey
from .._track import Track
from ._fleet import Fleet
from ._replicas import Replicas
from ._reported import Reported
from ._roster import Roster
from ._sum_monitors import SumMonitors
from ._task import Checkpoint, FitSummary, Settings


@dataclass(eq=False, repr=False)
class EngineState:
    """A call changes the monitors and the panel's cells in place, and replaces the other fields.

    A transaction that fails puts the old fields back, and `undo` takes the monitors back. A call
    whose counts are final writes only the cells from the bin `final` on, and any other call copies
    the panel. `undo` restores the cells before `index`, and the next call clears the later ones.

    `storage` says where the monitors are between calls: in "memory", on "disk", or "none" if there
    is to be only one call.
    """

    settings: Settings
    budget: Budget
    storage: str = "memory"

    # Places in time. The latest counts may change, so origin <= final <= reached <= index.
    origin: int = 0  # the bin after the history
    final: int = 0  # the sums and the pool have taken in the bins before this for good
    reached: int = 0  # the monitor that is furthest on has taken in the bins before this for good
    index: int = 0  # the engine has been given the bins before this
    window: int = LOOKBACK  # how many bins the monitors remember

    replicas: Replicas | None = None
    roster: Roster = field(default_factory=Roster)
    streams: Fleet = field(default_factory=Fleet)  # with a member for each stream of the roster
    shares: tuple[tuple[int, int], ...] = ()  # a bin, and how many streams share from there on
    sharers: int = 1  # the streams of the latest call, with any that could not be fitted
    sums: SumMonitors = field(default_factory=SumMonitors)
    panel: Panel = field(default_factory=lambda: Panel(0, 0, 0))
    panel_is_filled: bool = False  # otherwise it holds only what the pool wrote
    joint: Joint | None = None  # at the bin `final`, or None if it is to be built anew
    latest: tuple[Joint, Panel] | None = None  # at the bin `index`
    standing: dict[str, Alarm] = field(default_factory=dict)  # the open alarms of the call's tasks

    reported_alarms: dict[str, tuple[Reported, ...]] = field(default_factory=dict)
    reported_incidents: tuple[Reported, ...] = ()
    alerts: list[Record] = field(default_factory=list)  # for an Alertmanager, which copies share
    warned_keys: int = 0  # the number of new keys at the latest warning
    warned_until: int = 0  # keys that are refused before this bin bring no further warning
    undo: contextlib.ExitStack | None = None  # within a transaction, what would undo it

    @property
    def calendar(self) -> Calendar:
        return self.settings.calendar

    @property
    def oldest(self) -> int:
        """The first bin that may be judged again. A scan's counts may be revised much later."""
        if self.joint and self.storage == "memory":
            return self.final
        return max(self.reached - self.window, 0)

    @property
    def admits_keys(self) -> bool:
        """Whether a stream can begin with no history. An exposure or covariates need one.

        A replica borrows its history.
        """
        return self.has_replicas or not (self.settings.exposed or self.settings.inputs.covariates)

    @property
    def has_replicas(self) -> bool:
        return self.replicas is not None

    @property
    def needs_exposure(self) -> bool:
        """Whether the user gives one. The monitors of replicas have one in any case."""
        return self.replicas.is_exposed if self.replicas else self.settings.exposed

    def as_it_stands(self, alarm: Alarm) -> Alarm:
        """Return a stream's alarm. If it is open, its figures are those of the bin `index`."""
        name = alarm.stream or ""
        if alarm.end is not None or name not in self.roster.places:
            return alarm
        if (latest := self.standing.get(name)) is None:
            if alarm.bin + 1 == self.index and alarm.excess is not None:
                return alarm  # It has only just got its figures.
            kept = self.streams.members[self.roster.places[name]].settled()
            latest = latest_alarm(Checkpoint.opened(kept).monitor) if kept else None
        if latest is None or latest.bin != alarm.bin or latest.end is not None:
            return alarm
        return replace(latest, stream=alarm.stream)

    def incident_of(self, event: IncidentDraft) -> Incident:
        """Return an event as of the bin `index`."""
        assert self.latest
        panel, names = self.latest[1], self.roster.names
        return event.incident(panel, self.index, self.calendar, names, self.as_it_stands)

    def open_incidents(self) -> list[Incident]:
        assert self.latest
        return [self.incident_of(event) for event in self.latest[0].events if event.end is None]


@dataclass
class Findings:
    """What one call has found. The dictionaries go by stream.

    `alarms` and `incidents` hold only those that no earlier call has reported. `timeline` holds
    every start and end in the bins that the call has judged, whether reported before or not.
    """

    alarms: list[Alarm] = field(default_factory=list)
    incidents: list[Incident] = field(default_factory=list)
    timeline: list[Alarm | Incident] = field(default_factory=list)  # as each rang, and as it ended
    open_incidents: list[Incident] = field(default_factory=list)  # if tracks were asked for
    tracks: list[Track] = field(default_factory=list)
    survey: Survey | None = None  # of what would ring, if tracks were asked for
    limit_alarms: dict[str, int] = field(default_factory=dict)  # that the history would have had
    fits: dict[str, FitSummary] = field(default_factory=dict)  # of new streams with a history
    new_keys: dict[str, FitSummary] = field(default_factory=dict)  # that have earned a monitor
    warnings: dict[str, list[str]] = field(default_factory=dict)
    notes: dict[str, list[str]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    stopped: list[str] = field(default_factory=list)  # streams whose gap is now taken as zero
    key_notes: list[str] = field(default_factory=list)  # on keys that are not watched
    key_warnings: list[str] = field(default_factory=list)  # on too many keys

    @property
    def ended(self) -> list[Alarm | Incident]:
        """What has ended in this call, whenever it rang."""
        return [x for x in self.timeline if x.end is not None]
