"""From cells to dates."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from ._source import DATE_ORDERS, Source, quoted

_EPOCH = dt.datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=dt.UTC)
_TICK = dt.timedelta(microseconds=1)
_MINUTE = 60_000_000  # ticks
_WORDS = parser.parserinfo()

CLOCK = re.compile(
    r"(\d(?<!\d\d)\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?!\d)\s*(?:([ap])\.?m\b\.?)?\s*"
    r"((?:z|utc|gmt)\b(?![+-])|(?:utc|gmt)?([+-])(\d\d):?(\d\d)?(?!\d))?",
    re.IGNORECASE,
)
_TRIPLE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_MONTH = re.compile(r"(\d{4})[-/M](\d\d?)|(\d\d?)[-/](\d{4})")
_COMPACT = re.compile(r"[12]\d{3}[01]\d[0-3]\d(T?\d{6}(\.\d+)?(Z|[+-]\d{4})?)?|\d{4}-W\d\d(-\d)?")
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th|T$)|\b(of|at)\b", re.IGNORECASE)


class Dates(NamedTuple):
    """Microsecond dates: in UTC if there is a `zone` to show them in, else as written."""

    values: NDArray[np.datetime64]
    zone: dt.tzinfo | None


def is_date(cell: str) -> bool:
    """Whether the cell is spelt like a date. The day need not exist."""
    day = _split(cell)[0]
    if _COMPACT.fullmatch(day):
        return _day(day, "ymd") is not None
    return bool(_TRIPLE.fullmatch(day) or _MONTH.fullmatch(day) or _names_month(day))


def dates(cells: Sequence[str], lines: Sequence[int], source: Source) -> Dates:
    try:
        ticks, offsets = _iso(cells)
    except (TypeError, ValueError):
        ticks, offsets = _spelt(cells, lines, source)
    zone: dt.tzinfo | None = source.zone
    if offsets:
        zone = zone or dt.timezone(offsets.pop() * _TICK if len(offsets) == 1 else dt.timedelta())
    elif zone:
        ticks = ticks - _offsets(ticks, zone, lines, source)
    return Dates(ticks.astype("M8[us]"), zone)


def _iso(cells: Sequence[str]) -> tuple[NDArray[np.int64], set[int]]:
    """Ticks since 1970, and the offsets from UTC that occur. The quick way."""
    if max(map(len, cells)) > 8 and not all(cell[4:5] == "-" for cell in cells):
        raise ValueError("fromisoformat would take long numbers for dates")
    moments = list(map(dt.datetime.fromisoformat, cells))
    epoch = _UTC_EPOCH if moments[0].tzinfo else _EPOCH
    ticks = np.array([(moment - epoch) // _TICK for moment in moments])
    offsets = {moment.utcoffset() for moment in moments} if epoch.tzinfo else set()
    return ticks, {offset // _TICK for offset in offsets if offset is not None}


def _spelt(
    cells: Sequence[str], lines: Sequence[int], source: Source
) -> tuple[NDArray[np.int64], set[int]]:
    parts = list(map(_split, cells))
    days, clocks = [day for day, _ in parts], [clock for _, clock in parts]
    # Days and clock times recur, so each spelling is parsed once.
    day_of = _days(list(dict.fromkeys(days)), source)
    clock_of = {clock: _clock(clock) for clock in set(clocks)}
    ticks, offsets = [], set()
    for i, (day, clock) in enumerate(zip(days, clocks, strict=True)):
        since, (within, offset) = day_of[day], clock_of[clock]
        if since is None or within is None:
            found = quoted(cells[i]) if cells[i] else "an empty cell"
            raise source.error(f"{found} is not a date", lines[i])
        offsets.add(offset)
        if len(offsets) > 1 and None in offsets:
            cause = "times with and without a zone are mixed; give all a zone, or none"
            raise source.error(cause, lines[i])
        ticks.append(since + within)
    return np.array(ticks), {offset for offset in offsets if offset is not None}


def _split(cell: str) -> tuple[str, str]:
    """The day and the clock time."""
    if ":" not in cell and len(cell) >= 14 and _COMPACT.fullmatch(cell):
        rest = cell[8:].lstrip("T")
        return cell[:8], f"{rest[:2]}:{rest[2:4]}:{rest[4:]}"
    clock = CLOCK.search(cell)
    if clock is None:
        return cell, ""
    day = cell[: clock.start()].removesuffix("T") + " " + cell[clock.end() :]
    return day.strip(" ,:_[]"), clock[0]


def _clock(text: str) -> tuple[int | None, int | None]:
    """Ticks since midnight (in UTC, if there is a zone), and the zone's offset."""
    if not text:
        return 0, None
    match = CLOCK.fullmatch(text)
    if match is None:
        return None, None
    hours, minutes, seconds, fraction, half, zone, sign, ahead, odd = match.groups("")
    hour, rest = int(hours), int(seconds or 0) * 10**6 + int(fraction[:6].ljust(6, "0"))
    if half:
        hour = hour % 12 + 12 * (half in "pP") if 0 < hour <= 12 else 99
    ticks = (60 * hour + int(minutes)) * _MINUTE + rest
    offset = (60 * int(ahead or 0) + int(odd or 0)) * (-_MINUTE if sign == "-" else _MINUTE)
    if int(minutes) > 59 or int(seconds or 0) > 60 or hour > 24 or abs(offset) >= 1440 * _MINUTE:
        return None, None
    return (None if hour == 24 and ticks > 1440 * _MINUTE else ticks - offset), (
        offset if zone else None
    )


def _days(texts: list[str], source: Source) -> dict[str, int | None]:
    """Each spelling in ticks, under the one order of day and month that fits them all."""
    triples = [m for m in map(_TRIPLE.fullmatch, texts) if m and len(m[1]) < 4]
    order = source.date_order or "dmy"
    if triples and not source.date_order:
        first = triples[0]
        orders = DATE_ORDERS if first[2] == "-" and len(first[4]) < 4 else DATE_ORDERS[:2]
        readings = {order: [_day(m[0], order) for m in triples] for order in orders}
        order = min(orders, key=lambda order: readings[order].count(None))
        rivals = (days for days in readings.values() if days != readings[order])
        if any(None not in days for days in rivals):
            if first[2] != ".":
                raise source.error(
                    f"dates such as {quoted(first[0])} may have the day or the month first; "
                    f"settle it with {source.option('date_order')} ({', '.join(orders)})"
                )
            source.notes.append(
                f"dates with dots are read day first; {source.option('date_order')} changes that"
            )
    days = {text: _day(text, order) for text in texts}
    short = next((text for text in texts if days[text] and not re.search(r"\d{4}", text)), None)
    if short is not None:
        source.warn(f"years have two digits; {quoted(short)} is read as {days[short]:%Y-%m-%d}")
    return {text: (day - _EPOCH) // _TICK if day else None for text, day in days.items()}


def _day(text: str, order: str) -> dt.datetime | None:
    try:
        if match := _TRIPLE.fullmatch(text):
            layout = "ymd" if len(match[1]) == 4 else order
            parts = dict(zip(layout, match.group(1, 3, 4), strict=True))
            if len(parts["y"]) not in (2, 4):
                return None
            year = _WORDS.convertyear(int(parts["y"]), len(parts["y"]) == 4)
            return dt.datetime(year, int(parts["m"]), int(parts["d"]))
        if match := _MONTH.fullmatch(text):
            return dt.datetime(int(match[1] or match[4]), int(match[2] or match[3]), 1)
        if _COMPACT.fullmatch(text):
            return dt.datetime.fromisoformat(text)
        if _names_month(text):
            spaced = " ".join(_tokens(text))
            return parser.parse(spaced, default=_EPOCH, yearfirst=order == "ymd")
    except (OverflowError, ValueError):
        pass
    return None


def _tokens(text: str) -> list[str]:
    tokens = re.findall(r"\d+|[^\W\d]+|[^-/., ]", _FILLER.sub("", text))
    return [token for token in tokens if _WORDS.weekday(token) is None]


def _names_month(text: str) -> bool:
    """Whether the text is a month's name with a year, and perhaps a day."""
    tokens = _tokens(text)
    sizes = sorted(len(token) for token in tokens if token.isdigit())
    months = sum(_WORDS.month(token) is not None for token in tokens)
    return months == 1 == len(tokens) - len(sizes) and sizes in (
        [4],
        [1, 4],
        [2, 4],
        [1, 2],
        [2, 2],
    )


def _offsets(
    ticks: NDArray[np.int64], zone: dt.tzinfo, lines: Sequence[int], source: Source
) -> NDArray[np.int64]:
    """The offset from UTC of each wall-clock time."""
    quarters, which = np.unique(ticks // (15 * _MINUTE), return_inverse=True)
    walls = [_EPOCH + dt.timedelta(minutes=15 * quarter) for quarter in quarters.tolist()]
    first, second = (
        np.array([(zone.utcoffset(w.replace(fold=fold)) or 0 * _TICK) // _TICK for w in walls])
        for fold in (0, 1)
    )
    offsets, later = first[which], second[which]
    if (offsets < later).any():
        line = lines[int(np.argmax(offsets < later))]
        raise source.error(f"this time does not exist in {zone}: the clocks skipped it", line)
    # When the clocks go back an hour comes twice. A step backwards shows where the second begins.
    twice = np.flatnonzero(offsets > later)[:: 1 if ticks[0] <= ticks[-1] else -1]
    for night in np.split(twice, np.flatnonzero(abs(np.diff(ticks[twice])) > 1440 * _MINUTE) + 1):
        back = np.flatnonzero(np.diff(ticks[night]) < 0)
        if len(back):
            offsets[night[back[0] + 1 :]] = later[night[-1]]
        elif len(night):
            source.warn(f"the time on line {lines[night[0]]} came twice in {zone}; took the first")
    return np.asarray(offsets)
