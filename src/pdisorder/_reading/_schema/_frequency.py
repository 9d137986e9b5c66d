"""From labels to the calendar that they lie on, and from a width to a calendar of round bins."""

import datetime as dt
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._calendar import (
    DAY,
    HOUR,
    MINUTE,
    MONTH,
    SECOND,
    WEEK,
    Calendar,
    duration,
    wall_times,
)
from .._source import Source
from .._tables._cells import MAX_BINS
from ._time_column import Times

Places = NDArray[np.int64]
MAX_STREAMS = 10_000
ROUND_WIDTHS = (
    *(n * 10**k for k in range(6) for n in (1, 2, 5)),
    *(n * unit for unit in (SECOND, MINUTE) for n in (1, 2, 5, 10, 15, 30)),
    *(n * HOUR for n in (1, 2, 3, 6, 12)),
    *(DAY, WEEK, MONTH, 3 * MONTH, 12 * MONTH, 120 * MONTH),
)
_MONDAY = 4 * DAY  # the first after the epoch
_SLACK = 0.3  # of a step, by which the gap between two labels may be off


def grid_of(times: Times) -> tuple[Calendar, Places] | None:
    """The calendar that distinct labels in order lie on, and the bin of each, if they are even."""
    values, zone = times.values, times.local or times.zone
    step: float
    if len(values) == 1:
        step = DAY if times.dated else 1
        origin = wall_times(values, zone)[0].item()
        return Calendar(origin, step, times.dated, zone), np.zeros(1, np.int64)
    walls = wall_times(values, zone)
    daily = times.dated and not np.ptp(walls % DAY)
    if daily and (monthly := _monthly_grid(walls, zone)):
        return monthly
    if zone and not daily and (walled := _walled_grid(values, walls, zone)):
        return walled
    values = walls if daily else values
    gaps = np.diff(values)
    step = float(np.median(gaps[gaps < 1.5 * np.quantile(gaps, 0.05, method="lower")]))
    if daily:
        step = round(step / DAY) * DAY
    elif times.dated:
        step = next(
            (w for w in ROUND_WIDTHS if abs(w / step - 1) < 0.03 and w < MONTH), round(step)
        )
    else:
        step = float(f"{step:.9g}")
    steps = np.rint(gaps / step)
    misfit = abs(gaps / step - steps)
    if steps.min() < 1 or (misfit > _SLACK).any() or misfit.mean() > _SLACK / 3:
        if (values != np.floor(values)).any() or np.ptp(values) > 2**62:
            return None
        step = int(np.gcd.reduce(gaps.astype(np.int64)))
        steps = gaps // step
        if steps.mean() > (1000 if daily or step % HOUR == 0 else 10):
            return None
    if steps.sum() > 1e15:
        return None
    places = np.append(0, np.cumsum(steps)).astype(np.int64)
    if abs(np.ptp(values) / step - places[-1]) > 0.5:  # such as 52 weeks in each year
        step = np.ptp(values).item() / int(places[-1])
    local = times.dated and step % DAY == 0
    first = (walls if local else times.values)[0].item()
    return Calendar(first, round(step) if times.dated else step, times.dated, zone), places


def shift_to_starts(calendar: Calendar, whole_days: bool) -> Calendar:
    """The calendar whose bins end at the labels, or with the day that a label names."""
    if calendar.months:
        return calendar  # the ends of months are known by their dates
    before = calendar.shifted(-1)
    return replace(before, origin=before.origin + DAY * whole_days)


def width_of(value: Any, dated: bool, source: Source) -> float:
    """A `bin_width` for events, in ticks or in the times' own unit."""
    option = source.flag("bin_width")
    width, timed = duration(option, value)
    if timed != dated:
        wanted = "a duration such as '10 min'" if dated else "a number"
        raise source.error(
            f"its times are {'dates' if dated else 'numbers'}, so {option} must be {wanted}"
        )
    return max(round(width), 1) if dated else width


def round_calendar(first: Any, width: float, dated: bool, zone: dt.tzinfo | None) -> Calendar:
    """Bins of this width that begin at round times, the first of which holds `first`."""
    if not dated:
        return Calendar(math.floor(first / width + 1e-9) * width, width)
    wall, width = int(wall_times(np.array([first]), zone)[0]), int(width)
    if width % MONTH == 0:
        month = int(np.datetime64(wall, "us").astype("M8[M]").astype(np.int64))
        month -= month % math.gcd(width // MONTH, 12)
        origin = int(np.datetime64(month, "M").astype("M8[us]").astype(np.int64))
    elif width % DAY == 0:
        origin = wall - ((wall - _MONDAY) % WEEK if width % WEEK == 0 else wall % DAY)
    else:
        origin = int(first) - wall % DAY % width
    return Calendar(origin, width, True, zone)


def check_size(bins: float, streams: int, source: Source) -> None:
    if streams > MAX_STREAMS:
        raise source.error(
            f"it holds more streams than the limit of {MAX_STREAMS:,}; "
            f"{source.option('by')} names the column that parts them"
        )
    if bins * streams > MAX_BINS:
        raise source.error(
            f"it spans {bins * streams:,.0f} bins, and the limit is {MAX_BINS:,}; "
            f"look for a stray time, or give a wider {source.option('bin_width')}"
        )


def _walled_grid(
    values: Places, walls: Places, zone: dt.tzinfo | None
) -> tuple[Calendar, Places] | None:
    """For bins of several hours that keep their place on the local clock when that changes."""
    if (np.diff(walls) <= 0).any() or not np.ptp(walls - values):
        return None
    step = int(np.gcd.reduce(np.diff(walls)))
    if step < 2 * HOUR or DAY % step or not (np.diff(values) % step).any():
        return None
    return Calendar(int(walls[0]), step, True, zone, True), (walls - walls[0]) // step


def _monthly_grid(walls: Places, zone: dt.tzinfo | None) -> tuple[Calendar, Places] | None:
    """For labels on the same day of each month, or on the last, which then stands for the first."""
    if np.diff(walls).min() < 28 * DAY:
        return None
    for ahead in (0, DAY):
        months = (walls + ahead).astype("M8[us]").astype("M8[M]")
        within = walls + ahead - months.astype("M8[us]").astype(np.int64)
        if not np.ptp(within) and within[0] < (DAY if ahead else 28 * DAY):
            numbers = (months - months[0]).astype(np.int64)
            span = int(np.gcd.reduce(numbers))
            first = (months[0] - span).astype("M8[us]").astype(np.int64) if ahead else walls[0]
            return Calendar(int(first), span * MONTH, True, zone), numbers // span
    return None
