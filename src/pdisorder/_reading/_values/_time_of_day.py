"""The time of day in a cell, and its zone."""

import datetime as dt
import re
import zoneinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._calendar import DAY, EPOCH, HOUR, MINUTE, TICK, Ticks, utc_offsets
from .._source import Source

SKIPPED = np.iinfo(np.int64).min  # stands for a local time that never was
# Hours ahead of UTC. CST and BST have other meanings too, and IST has three.
_HOURS = {"UT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_HOURS |= {"EET": 2, "EEST": 3, "MSK": 3, "WAT": 1, "SAST": 2, "PKT": 5, "WIB": 7, "ICT": 7}
_HOURS |= {"HKT": 8, "SGT": 8, "PHT": 8, "AWST": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
_HOURS |= {"NZST": 12, "NZDT": 13, "HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7}
_HOURS |= {"MST": -7, "MDT": -6, "CST": -6, "CDT": -5, "EST": -5, "EDT": -4, "ADT": -3, "BRT": -3}
_MINUTES = {name: 60 * hours for name, hours in _HOURS.items()}
_MINUTES |= {"ACST": 570, "ACDT": 630, "NST": -210, "NDT": -150}
ZONE_NAMES = "|".join([*_MINUTES, "IST", "AST"])
# In the order in which they are tried on a column whose offsets change.
_COMMON_ZONES = (
    *(f"Europe/{city}" for city in ("Paris", "London", "Athens")),
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles", "Anchorage")),
    *("America/Halifax", "America/St_Johns", "America/Santiago", "America/Sao_Paulo"),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland", "Asia/Jerusalem"),
)

_ZONE = (
    r"(?P<zone>(?:z|utc|gmt)\b(?![+-]\d)|(?:utc|gmt)?(?P<sign>[+-])"
    rf"(?P<ahead>\d\d|(?<=[ct].)\d):?(?P<odd>\d\d)?(?!\d)(?: (?:utc|{ZONE_NAMES})\b)?"
    rf"|(?P<name>{ZONE_NAMES})\b)?"
)
_HALF = r"(?:(?P<half>[ap])\.?m\b\.?)"
_FRACTION = r"(?:(?:[.,]|:(?=\d{3}\b))(?P<fraction>\d+))?"
CLOCK = re.compile(
    rf"(?P<hour>\d(?<!\d\d)\d?):(?P<minute>\d\d)(?::(?P<second>\d\d){_FRACTION})?(?!\d)\s*{_HALF}?\s*{_ZONE}",
    re.IGNORECASE,
)
_OTHER_CLOCKS = [
    re.compile(pattern + _ZONE + "$", re.IGNORECASE)
    for pattern in (
        rf"(?<=^[12]\d{{7}})[T_ -]?(?P<hour>\d\d)(?P<minute>\d\d)(?:(?P<second>\d\d){_FRACTION})?",
        r"(?<=^\d{4}-\d\d-\d\d)[T ](?P<hour>\d\d)h?",
        rf"(?<=[ ,])(?P<hour>\d\d?) ?{_HALF} ?",
    )
]


def clock_in(cell: str) -> re.Match[str] | None:
    if ":" in cell:
        return CLOCK.search(cell)
    return next(filter(None, (clock.search(cell) for clock in _OTHER_CLOCKS)), None)


def named_offset(name: str, source: Source, line: int) -> int:
    """The offset from UTC that an abbreviation such as PST stands for."""
    if zone := source.zone:
        for month in (1, 7):
            moment = dt.datetime(2024, month, 15, tzinfo=zone)
            if moment.tzname() == name:
                return (moment.utcoffset() or 0 * TICK) // TICK
    if name not in _MINUTES:
        cause = f"{name} stands for several zones; name one with {source.option('time_zone')}"
        raise source.error(cause, line)
    note = f"{name} is read as {dt.timezone(dt.timedelta(minutes=_MINUTES[name]))}"
    if name in ("CST", "BST"):
        note += f"; {source.option('time_zone')} names another"
    if note not in source.notes:
        (source.guess if name == "CST" else source.notes.append)(note)
    return _MINUTES[name] * MINUTE


def likely_zone(instants: Ticks, offsets: Ticks) -> dt.tzinfo | None:
    """A zone that has these offsets at these instants."""
    zones = map(zoneinfo.ZoneInfo, _COMMON_ZONES)
    return next((zone for zone in zones if (utc_offsets(instants, zone) == offsets).all()), None)


def wall_offsets(walls: Ticks, zone: dt.tzinfo) -> tuple[Ticks, Ticks]:
    """Each local time's offset from UTC, before and after a change of the clocks that it falls in.

    The first is the greater in an hour that comes twice, and the less in one that is skipped.
    """
    first, second = utc_offsets(walls - DAY, zone), utc_offsets(walls + DAY, zone)
    near = np.flatnonzero(first != second)
    quarters, which = np.unique(walls[near] // (15 * MINUTE), return_inverse=True)
    moments = [EPOCH + 15 * MINUTE * quarter * TICK for quarter in quarters.tolist()]
    for fold, offsets in enumerate((first, second)):
        found = [(zone.utcoffset(m.replace(fold=fold)) or 0 * TICK) // TICK for m in moments]
        offsets[near] = np.array(found, np.int64)[which]
    return first, second


def in_utc(
    walls: Ticks,
    zone: dt.tzinfo,
    lines: NDArray[np.int64] | None,
    source: Source,
    spare: Any = False,
) -> Ticks:
    """Local times as instants. Their order tells the two passes through an hour apart.

    A time that the clocks skipped is an error, or `SKIPPED` in the rows that `spare` marks.
    """
    offsets, later = wall_offsets(walls, zone)
    if not (walls % DAY).any():
        return walls - offsets  # plain dates stand for the start of their day, whenever that is
    skipped = offsets < later
    if (bad := skipped & np.logical_not(spare)).any():
        line = None if lines is None else int(lines[bad.argmax()])
        raise source.error(f"this time does not exist in {zone}: the clocks skipped it", line)
    twice = np.flatnonzero(offsets > later)[:: 1 if walls[0] <= walls[-1] else -1]
    nights = np.split(twice, np.flatnonzero(abs(np.diff(walls[twice])) > DAY) + 1)
    for night in filter(len, nights):
        times = walls[night]
        back = np.flatnonzero(np.diff(times) < -np.ptp(times) // 4)
        if len(back):
            offsets[night[back[0] + 1 :]] = later[night[-1]]
        elif len(night) % 2 == 0 and (times == times[0] // HOUR * HOUR).all():
            offsets[night[len(night) // 2 :]] = later[night[-1]]  # the label of two hourly bins
        else:
            source.warn(f"{EPOCH + int(times[0]) * TICK} came twice in {zone}; took the first")
    return np.where(skipped, SKIPPED, walls - offsets)
