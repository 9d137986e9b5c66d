"""Decide which spans between the entries on either side of a restart are missing data."""

from dataclasses import dataclass, replace

from ._adapters import Adapter

_MOST_STOPS = 20


@dataclass(frozen=True)
class Stop:
    """The stream was observed up to `watched`. The process was down from `stopped` to `resumed`."""

    watched: int
    stopped: int
    resumed: int
    killed: bool  # False if the process stopped because its input had ended


def with_stop(stops: list[Stop], stop: Stop) -> list[Stop]:
    """Return the stops with one more, which joins the last if nothing was watched between them."""
    if stops and (stops[-1].watched == stop.watched or len(stops) >= _MOST_STOPS):
        return [
            *stops[:-1],
            replace(stops[-1], resumed=stop.resumed, killed=stops[-1].killed or stop.killed),
        ]
    return [*stops, stop]


def unwatched(
    stops: list[Stop], end: int, replayed: bool, adapter: Adapter
) -> list[tuple[int, int]]:
    """Return the missing spans of a gap that runs from the time of `adapter` up to `end`.

    A feed that was `replayed` has lost no lines, so a silence in the log is real. The exception is
    a silence that would ring while a killed watch was down, since the writer may have been down
    too. A feed that was not replayed may have lost lines, unless it plainly continues where it
    ended.
    """
    spans = []
    for stop in stops:
        first, last = stop.watched, min(stop.resumed, end)
        if first >= last:
            continue
        down = stop.stopped < last
        if replayed:
            lost = down and stop.killed and adapter.is_silence_too_long(first, last)
        else:
            lost = down or adapter.is_silence_too_long(first, last)
        if lost:
            spans.append((first, last))
    return spans
