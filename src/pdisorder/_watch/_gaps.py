"""What nobody watched: the gap between the last entry before a restart and the first after it."""

from dataclasses import dataclass, replace

from ._adapters import Adapter

_MOST_STOPS = 20


@dataclass(frozen=True)
class Stop:
    """The stream was known up to `watched`. The process was away from `left` until `back`."""

    watched: int
    left: int
    back: int
    killed: bool  # or else its input had ended


def with_stop(stops: list[Stop], stop: Stop) -> list[Stop]:
    """Stops with nothing watched between them are one."""
    if stops and (stops[-1].watched == stop.watched or len(stops) >= _MOST_STOPS):
        return [
            *stops[:-1],
            replace(stops[-1], back=stop.back, killed=stops[-1].killed or stop.killed),
        ]
    return [*stops, stop]


def unwatched(
    stops: list[Stop], end: int, replayed: bool, adapter: Adapter
) -> list[tuple[int, int]]:
    """The parts of a gap up to `end` that are not evidence. `adapter` stands at its start.

    A feed that was `replayed` has missed nothing, so the log decides. The exception is a silence
    that would ring while a killed watch was down, since the writer may have been down with it.
    A feed that was not replayed may have lost lines, unless it plainly goes on where it ended.
    """
    spans = []
    for stop in stops:
        first, last = stop.watched, min(stop.back, end)
        if first >= last:
            continue
        down = stop.left < last
        if replayed:
            lost = down and stop.killed and adapter.too_long(first, last)
        else:
            lost = down or adapter.too_long(first, last)
        if lost:
            spans.append((first, last))
    return spans
