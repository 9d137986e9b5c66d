"""The signal that a test gives when it rings, and the streams to which it is attributed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._base import _checks, _records
from ..._base._calendar import Calendar
from ..._base._types import Array, Record
from .. import _constants as c
from .._report import Alarm, alarm_from, alarm_record
from ._panel import BUSY, FLAGGED, Members, Panel

# A signal comes from a stream's monitor, from a sum's monitor, from the pool's test of the common
# score, or from its tests of the residuals. The strings appear in saved files.
OWN, SUM, SHARED, IDIOSYNCRATIC = KINDS = "own", "sum", "shared", "apart"
REPLICA, THEIR_TOTAL = "replica", "total"  # the roles
_CERTAIN_SCORE = 5.0  # A stream with a higher score is certainly affected.
_LIKELY_SCORE = 3.0  # Chance gives a higher one to 1 stream in 700.


@dataclass(eq=False)
class Signal:
    """One test's detection of a change. `sign` is 1 for a rise and -1 for a fall.

    `source` distinguishes the signal from other open signals of the same `kind`.
    """

    kind: str
    source: str
    sign: int
    bin: int
    onset: int
    members: Members
    end: int | None = None
    alarm: Alarm | None = None
    strengths: dict[int, float] | None = None  # the affected streams' scores, once they are final
    leads: bool = False  # An event's first signal must name at least one stream.
    accepted: bool = False  # whether the user's acceptance has ended a signal of the pool
    role: str = ""  # of its stream, if the streams are replicas

    @classmethod
    def of(cls, kind: str, source: str, members: Members, alarm: Alarm) -> Signal:
        sign = 1 if alarm.direction == "rise" else -1
        return cls(kind, source, sign, alarm.bin, alarm.onset, members, alarm.end, alarm)

    def renumbered(self, places: Mapping[int, int]) -> Signal:
        """Return a copy with its streams renumbered by `places`, and unlisted ones dropped."""
        members = np.array([places[i] for i in self.members.tolist() if i in places], np.intp)
        strengths = self.strengths and {places[i]: x for i, x in self.strengths.items()}
        return replace(self, members=members, strengths=strengths)

    @property
    def key(self) -> tuple[str, str]:
        return self.kind, self.source

    def values(self, panel: Panel, start: int, stop: int, streams: Members) -> Array:
        """Return the scores or residuals that the test uses, times the signal's sign."""
        scores = panel.cells(start, stop)["residual" if self.kind == IDIOSYNCRATIC else "score"]
        return np.asarray(self.sign * scores[:, streams], float)

    def added_streams(self, panel: Panel, now: int) -> dict[int, float]:
        """Return the streams that the signal adds to its event, with their scores up to `now`."""
        if self.strengths is not None:
            return self.strengths
        return self.likely_streams(panel, now, fresh=True) or (
            self.likely_streams(panel, now) if self.leads else {}
        )

    def likely_streams(self, panel: Panel, now: int, *, fresh: bool = False) -> dict[int, float]:
        """Return the streams that are most likely affected, with their scores.

        There is at least one, unless `fresh` asks only for streams that clearly changed with this
        signal, and were not already in an episode.
        """
        start = max(self.onset, self.bin - c.NAMING_SPAN)
        stop = min(now, self.bin + c.NAMING_SPAN, self.end or now)
        streams = self.members if self.kind in (OWN, SUM) else np.arange(panel.width)
        if panel.width == 1:
            return {0: 0.0}
        values = self.values(panel, start, stop, streams)
        seen = np.isfinite(values).sum(axis=0)
        scores = np.nansum(values, axis=0) / np.sqrt(np.maximum(seen, 1))
        if self.kind == OWN:
            return {int(streams[0]): float(scores[0])}
        cells, certain = panel.cells(start, stop)[:, streams], scores >= _CERTAIN_SCORE
        # A stream that was in an episode at the onset already belongs to some event.
        eligible = ~(cells["flags"][:1] & (BUSY | FLAGGED)).any(axis=0) | (not fresh)
        if self.kind == IDIOSYNCRATIC:
            eligible[self.members] = True
        rest = np.flatnonzero(eligible & ~certain & (seen > 0))
        excess = self.sign * np.nansum(cells["count"] - cells["expected"], axis=0)
        stand_out = certain.any() and scores[certain].mean() > 2 * scores[rest].max(initial=0)
        if stand_out and excess[certain].sum() > excess[rest].sum():
            # Their scores may reflect only the common noise, of which residuals keep a little.
            rest = rest[(scores[rest] > _LIKELY_SCORE) & (self.kind == IDIOSYNCRATIC)]
        subset, log_odds = _likeliest_subset(scores[rest])
        affected = np.flatnonzero(certain & eligible)
        if log_odds > c.ONE_EVENT or not (len(affected) or fresh):
            # A shift that most streams share would sweep in the rest, though they have not moved.
            has_moved = (scores if self.kind == IDIOSYNCRATIC else excess)[rest[subset]] > 0
            affected = np.append(affected, rest[subset][has_moved])
        affected = affected if len(affected) or fresh else np.array([scores.argmax()])
        return {int(streams[i]): float(scores[i]) for i in affected}

    def record(self) -> Record:
        fields = {name: getattr(self, name) for name in ("sign", "bin", "onset", "end", "leads")}
        return fields | {
            "accepted": self.accepted,
            "role": self.role,
            "kind": self.kind,
            "source": self.source,
            "members": self.members.tolist(),
            "alarm": self.alarm and alarm_record(self.alarm),
            "strengths": self.strengths and list(self.strengths.items()),
        }

    @classmethod
    def from_record(cls, record: Record, calendar: Calendar, streams: int) -> Signal:
        def stream(index: int) -> int:
            return _checks.integer("a stream", index, least=0, most=streams - 1)

        if record["kind"] not in KINDS or record["sign"] not in (1, -1):
            raise ValueError("a signal is of no known kind")
        index, onset = (_checks.integer(key, record[key], least=0) for key in ("bin", "onset"))
        return cls(
            record["kind"],
            str(record["source"]),
            record["sign"],
            index,
            onset,
            np.array(list(map(stream, record["members"])), np.intp),
            record["end"] and _checks.integer("end", record["end"], least=0),
            record["alarm"] and alarm_from(calendar, record["alarm"]),
            record["strengths"] and {stream(i): float(x) for i, x in record["strengths"]},
            bool(record["leads"]),
            bool(_records.optional(record, "accepted")),
            str(_records.optional(record, "role", "")),
        )


class Message(NamedTuple):
    """The start or the end of a signal, which became known in the bin `at`."""

    at: int
    signal: Signal


def _likeliest_subset(scores: Array) -> tuple[Members, float]:
    """Return the likeliest set of streams to share one shift, and its log-odds against none."""
    order, sizes = np.argsort(-scores, kind="stable"), np.arange(1, len(scores) + 1)
    totals = np.maximum(scores[order], -_CERTAIN_SCORE).cumsum()
    log_subsets = np.log((len(scores) + 1 - sizes) / sizes).cumsum()  # a uniform prior on the size
    log_odds = np.where(totals > 0, totals**2 / (2 * sizes) - log_subsets, -math.inf)
    log_odds = np.append(-math.inf, log_odds)
    return order[: log_odds.argmax()], float(log_odds.max())
