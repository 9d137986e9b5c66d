"""What one of the tests has found, and the streams that it points to."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._base import _checks
from ..._base._calendar import Calendar
from ..._base._types import Array, Record
from .. import _constants as c
from .._report import Alarm, alarm_from, alarm_record
from ._panel import BUSY, FLAGGED, Members, Panel

# A stream's monitor, a sum's, and the pool's tests of what is common and of streams given the rest.
OWN, SUM, SHARED, IDIOSYNCRATIC = KINDS = "own", "sum", "shared", "apart"
_GLARING = 5.0  # a stream's score, beyond which it is plainly affected


@dataclass(eq=False)
class Signal:
    """`source` tells it from the others of its kind that may be open. `sign` is 1 for a rise."""

    kind: str
    source: str
    sign: int
    bin: int
    onset: int
    members: Members
    end: int | None = None
    alarm: Alarm | None = None
    strengths: dict[int, float] | None = None  # of the streams that it names, once that is settled
    leads: bool = False  # whether it began an event, and so must name a stream
    implied: Array | None = field(default=None, repr=False)  # the forecasts given the others

    @classmethod
    def of(cls, kind: str, source: str, members: Members, alarm: Alarm) -> Signal:
        sign = 1 if alarm.direction == "rise" else -1
        return cls(kind, source, sign, alarm.bin, alarm.onset, members, alarm.end, alarm)

    def renumbered(self, places: Mapping[int, int]) -> Signal:
        """Return the signal for a panel whose streams have moved to these places, or gone."""
        members = np.array([places[i] for i in self.members.tolist() if i in places], np.intp)
        strengths = self.strengths and {places[i]: x for i, x in self.strengths.items()}
        return replace(self, members=members, strengths=strengths)

    @property
    def key(self) -> tuple[str, str]:
        return self.kind, self.source

    def values(self, panel: Panel, start: int, stop: int, streams: Members) -> Array:
        """The scores that it is about, with the sign that counts for it."""
        scores = panel.cells(start, stop)["residual" if self.kind == IDIOSYNCRATIC else "score"]
        return np.asarray(self.sign * scores[:, streams], float)

    def named(self, panel: Panel, now: int) -> dict[int, float]:
        """The streams that it adds to an event, each with its score over the bins before `now`."""
        if self.strengths is not None:
            return self.strengths
        return self.suspects(panel, now, fresh=True) or (
            self.suspects(panel, now) if self.leads else {}
        )

    def suspects(self, panel: Panel, now: int, *, fresh: bool = False) -> dict[int, float]:
        """At least one stream or, if they must be `fresh`, only those that are plainly in it."""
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
        cells, glaring = panel.cells(start, stop)[:, streams], scores >= _GLARING
        # A stream that had changed before is in another event, or in this one already.
        free = ~(cells["flags"][:1] & (BUSY | FLAGGED)).any(axis=0) | (not fresh)
        if self.kind == IDIOSYNCRATIC:
            free[self.members] = True
        rest = np.flatnonzero(free & ~glaring & (seen > 0))
        excess = self.sign * np.nansum(cells["count"] - cells["expected"], axis=0)
        apart = glaring.any() and scores[glaring].mean() > 2 * scores[rest].max(initial=0)
        if self.kind != IDIOSYNCRATIC and apart and excess[glaring].sum() > excess[rest].sum():
            rest = rest[:0]  # they may only share some noise
        some, gain = _affected(scores[rest])
        found = np.flatnonzero(glaring & free)
        if gain > c.ONE_EVENT or not (len(found) or fresh):
            found = np.append(found, rest[some])
        found = found if len(found) or fresh else np.array([scores.argmax()])
        return {int(streams[i]): float(scores[i]) for i in found}

    def record(self) -> Record:
        place = {name: getattr(self, name) for name in ("sign", "bin", "onset", "end", "leads")}
        return place | {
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
            *(record["kind"], str(record["source"]), record["sign"], index, onset),
            np.array(list(map(stream, record["members"])), np.intp),
            record["end"] and _checks.integer("end", record["end"], least=0),
            record["alarm"] and alarm_from(calendar, record["alarm"]),
            record["strengths"] and {stream(i): float(x) for i, x in record["strengths"]},
            bool(record["leads"]),
        )


class Message(NamedTuple):
    """A signal as it rang, or as it ended, and the bin that showed this."""

    at: int
    signal: Signal


def _affected(scores: Array) -> tuple[Members, float]:
    """The likeliest set of streams to share one shift, and the log of its odds against none."""
    order, sizes = np.argsort(-scores, kind="stable"), np.arange(1, len(scores) + 1)
    totals = np.maximum(scores[order], -_GLARING).cumsum()
    choices = np.log((len(scores) + 1 - sizes) / sizes).cumsum()  # each size is as likely
    gains = np.append(-math.inf, np.where(totals > 0, totals**2 / (2 * sizes) - choices, -math.inf))
    return order[: gains.argmax()], float(gains.max())
