"""Notes on incidents that crowd after a change of the clocks, or around one time of day."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from .._base._calendar import DAY, HOUR, MINUTE, Calendar, Ticks, wall_times

# Summer time begins or ends on these Sundays in Europe, North America and Australia. Each has its
# month, and its place among that month's Sundays, where -1 is the last of the month before.
_SUNDAYS = ((3, 1), (4, -1), (4, 0), (10, 0), (11, -1), (11, 0))
_AFTERMATH = 14 * DAY  # in which a weekly season has been wrong twice on each day
_NEARBY = 2 * HOUR  # within which incidents are at one time of day
_LEAST_CROWD = 3  # incidents on different days
_CHANCE = 0.02  # A crowd is noted if chance would give it less often than this.


def notes_on_crowding(
    calendar: Calendar,
    onsets: Iterable[float],
    watched: tuple[int, int],
    every: float | None,
    option: Callable[[str], str] | None = None,
) -> list[str]:
    """Return advice if the incidents crowd together.

    `onsets` are their times, as `Calendar.starts` gives them, within the `watched` range of bins.
    `every` is the budget in bins. `option` spells an option of a scan, and is None for a monitor.
    """
    times = np.unique(np.fromiter(onsets, np.int64)) if calendar.dated else np.empty(0, np.int64)
    if len(times) < _LEAST_CROWD or calendar.step > _NEARBY:
        return []
    first, stop = calendar.starts(watched).tolist()
    has_summer_time = calendar.zone is not None and calendar.zone.utcoffset(None) is None
    rate = 1 / (every * calendar.step) if every else 0
    if not has_summer_time and (crowd := _after_a_change(times, first, stop, rate)):
        stamps = "" if calendar.zone else "mark the stamps as UTC, and "
        zone = option("time_zone") if option else "read(..., time_zone=)"
        return [
            f"{crowd[0]} incidents began within two weeks of {crowd[1]}, when some countries "
            f"changed their clocks; if the counts follow such a clock, {stamps}name its zone with "
            f"{zone}"
        ]
    if crowd := _at_one_time(wall_times(times, calendar.zone)):
        wider = option("bin_width") if option else "wider bins"
        spans = option("ignore") if option else "ignore="
        return [
            f"{crowd[0]} of {len(times)} incidents began at about {crowd[1]}; if something daily "
            f"comes early or late then, hold it in one bin with {wider}, and if it is planned "
            f"work, leave it out with {spans}"
        ]
    return []


def _after_a_change(times: Ticks, first: int, stop: int, rate: float) -> tuple[int, str] | None:
    """Return the largest crowd that follows a change of the clocks, and the date of the change."""
    from scipy.special import gammainc

    years = np.array([first - _AFTERMATH, stop], "M8[us]").astype("M8[Y]")
    months = np.arange(years[0], years[1] + 1).astype("M8[M]")
    crowds = []
    for month, place in _SUNDAYS:
        firsts = (months + month - 1).astype("M8[D]")
        for day in np.busday_offset(firsts, place, "forward", "Sun"):
            start = int(day.astype("M8[us]").astype(np.int64))
            inside = times[(times >= start) & (times < start + _AFTERMATH)]
            if len(np.unique(inside // DAY)) < _LEAST_CROWD:
                continue
            length = min(start + _AFTERMATH, stop) - max(start, first)
            before = np.count_nonzero(times < start) / max(start - first, 1)
            # The incomplete gamma function is the upper tail of a Poisson count.
            if len(inside) > 2 * before * length and gammainc(len(inside), rate * length) < _CHANCE:
                crowds.append((len(inside), start, str(day)))
    return max(crowds)[::2] if crowds else None


def _at_one_time(times: Ticks) -> tuple[int, str] | None:
    """Return how many incidents share a time of day, and that time, if they are a third or more."""
    from scipy.special import bdtrc

    clock = np.sort(times % DAY)
    twice = np.append(clock, clock + DAY)
    sizes = np.searchsorted(twice, clock + _NEARBY) - np.arange(len(clock))
    start, size = int(sizes.argmax()), int(sizes.max())
    days = np.unique(((times - clock[start]) // DAY)[(times - clock[start]) % DAY < _NEARBY])
    # Any incident may begin the crowd, and each of the others then falls into it or not.
    chance = len(times) * bdtrc(size - 2, len(times) - 1, _NEARBY / DAY)
    if len(days) < _LEAST_CROWD or 3 * size < len(times) or not chance < _CHANCE:
        return None
    minutes = math.floor(twice[start + size // 2] % DAY / MINUTE)
    return size, f"{minutes // 60:02}:{minutes % 60:02}"
