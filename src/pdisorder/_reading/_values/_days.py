"""The day that a cell names: a date, or the first day of a week, month or quarter."""

import calendar
import datetime as dt
import re

import numpy as np
from dateutil import parser

from ..._base._calendar import DAY, EPOCH, TICK, Ticks
from .. import _names
from .._source import DATE_ORDERS, Source, quote

_WORDS = parser.parserinfo()
_TRIPLE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_COMPACT = re.compile(r"[12]\d{3}[01]\d[0-3]\d|\d{4}-?W\d\d-\d")
_YEAR, _MARK = r"(?P<year>\d{4})", r"(?P<mark>m|q|w|wk|kw|cw|week|ew)"
_PERIODS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}(?:[-/_ ,]*{_MARK}[-. ]?|[-/_])(?P<number>\d\d?)",
        rf"(?:{_MARK}[. ]?)?(?P<number>\d\d?)(?:[-/]|(?(mark)[ ,]+|(?!))){_YEAR}",
    )
]
_LOG_DAY = re.compile(r"[IWEF](\d\d)(\d\d)|(\d\d)[-/](\d\d)")  # a month and a day, before a clock
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th|T$)|\b(of|at)\b|[@']|\(.*\)", re.IGNORECASE)
_PREFIX = re.compile(r"(?i)^(week (of|ending|ended|commencing|beginning|starting)|w/[ce])\b:? *")
LEAP_YEAR = 2000  # stands in for a year that is not written

Days = dict[str, dt.datetime | None]


def is_day(text: str, clocked: bool) -> bool:
    """Whether the text is spelt like a day, which need not exist."""
    text = _PREFIX.sub("", text)
    if _COMPACT.fullmatch(text):
        return _parse_day(text, "ymd") is not None
    spelt = _TRIPLE.fullmatch(text) or _match_period(text) or _parse_month_name(text) is not None
    return bool(spelt or (clocked and _LOG_DAY.fullmatch(text)))


def days_of(texts: list[str], clocked: bool, name: str, source: Source) -> tuple[Days, set[str]]:
    """Each spelling's day, under one reading that fits them all, and those that have no year."""
    bare = {text: _PREFIX.sub("", text) for text in texts}
    spellings = list(bare.values())
    order = _infer_order(spellings, clocked, source)
    days = {text: _parse_day(text, order) for text in spellings}
    days |= _parse_periods([text for text in spellings if _match_period(text)], name, source)
    short = next((text for text in spellings if days[text] and not re.search(r"\d{4}", text)), None)
    if short is not None:
        source.warn(f"years have two digits; {quote(short)} is read as {days[short]:%Y-%m-%d}")
    pairs = {t: pair for t in spellings if days[t] is None and (pair := _month_and_number(t))}
    months = {
        text: _make_date(_WORDS.convertyear(n), month, 1) for text, (month, n) in pairs.items()
    }
    if pairs and not clocked and _are_months(list(pairs.values())):
        first = next(iter(months))
        source.notes.append(f"labels such as {quote(first)} are months: {months[first]:%B %Y}")
        days, pairs = days | months, {}
    days |= {text: _make_date(LEAP_YEAR, *pair) for text, pair in pairs.items()}
    return {text: days[bare[text]] for text in texts}, {t for t in texts if bare[t] in pairs}


def infer_years(ticks: Ticks, source: Source) -> Ticks:
    """Times in `LEAP_YEAR`, moved to the years that their order and the file's age imply."""
    steps = np.diff(ticks, prepend=ticks[0])
    way = 1 if (steps > 0).sum() >= (steps < 0).sum() else -1
    laps = way * ((way * steps < -30 * DAY).cumsum() - (way * steps > 335 * DAY).cumsum())
    months = ticks.astype("M8[us]").astype("M8[M]")
    within = ticks - months.astype("M8[us]").astype(np.int64)

    def move_to(year: int) -> Ticks:
        firsts = months + 12 * (laps - laps.min() + year - LEAP_YEAR)
        return np.asarray(firsts.astype("M8[us]").astype(np.int64) + within)

    if source.year is not None:
        return move_to(source.year)
    now = dt.datetime.fromtimestamp(source.modified) if source.modified else dt.datetime.now()
    year = now.year - int(np.ptp(laps))
    year -= int(move_to(year).max() > (now - EPOCH) // TICK + 2 * DAY)
    for lap in laps[(months == np.datetime64(f"{LEAP_YEAR}-02")) & (within >= 28 * DAY)][:1]:
        while not calendar.isleap(year + lap - laps.min()):
            year -= 1
    source.guess(
        f"the dates have no year, so they are taken to begin in {year}, the latest that fits; "
        f"{source.option('year')} names another"
    )
    return move_to(year)


def _infer_order(texts: list[str], clocked: bool, source: Source) -> str:
    triples = [m for m in map(_TRIPLE.fullmatch, texts) if m and len(m[1]) < 4]
    if source.date_order or not triples:
        return source.date_order or "dmy"
    first = triples[0]
    if len(first[4]) == 2 and _has_year_first([m[0] for m in triples], clocked):
        source.guess(
            f"dates such as {quote(first[0])} are read as ymd, which keeps them together; "
            f"{source.option('date_order')} changes that"
        )
        return "ymd"
    orders = DATE_ORDERS if first[2] == "-" and len(first[4]) < 4 else DATE_ORDERS[:2]
    readings = {order: [_parse_day(m[0], order) for m in triples] for order in orders}
    order = min(orders, key=lambda order: readings[order].count(None))
    fitting = [o for o in orders if None not in readings[o]]
    if all(readings[o] == readings[order] for o in fitting):
        return order
    option = source.option("date_order")
    # The first of each month can pass for twelve days in each January, but not the other way round.
    even = [o for o in fitting if _are_evenly_spaced(readings[o])]
    if len(even) == 1:
        source.guess(
            f"dates such as {quote(first[0])} are read as {even[0]}, which spaces them evenly; "
            f"{option} changes that"
        )
        return even[0]
    if first[2] != ".":
        raise source.error(
            f"dates such as {quote(first[0])} may have the day or the month first; "
            f"settle it with {option} ({', '.join(orders)})"
        )
    source.notes.append(f"dates with dots are read day first; {option} changes that")
    return order


def _has_year_first(texts: list[str], clocked: bool) -> bool:
    """Whether the days lie close together in that order, and are scattered in the others."""
    readings = [[_parse_day(text, order) for text in texts] for order in ("ymd", "dmy", "mdy")]
    spans = [
        np.inf if None in x else np.ptp([day.toordinal() for day in x if day]) for x in readings
    ]
    even = [None not in days and _are_evenly_spaced(days) for days in readings]
    return bool(10 * spans[0] < min(spans[1:]) and (clocked or even[0]) and not any(even[1:]))


def _are_evenly_spaced(days: list[dt.datetime | None]) -> bool:
    steps = np.diff(np.unique([day.toordinal() for day in days if day]))
    return len(steps) > 12 and steps.max() < 1.2 * steps.min()


def _parse_day(text: str, order: str) -> dt.datetime | None:
    if match := _TRIPLE.fullmatch(text):
        layout = "ymd" if len(match[1]) == 4 else order
        parts = dict(zip(layout, match.group(1, 3, 4), strict=True))
        year = _WORDS.convertyear(int(parts["y"]), len(parts["y"]) == 4)
        return (
            _make_date(year, int(parts["m"]), int(parts["d"]))
            if len(parts["y"]) in (2, 4)
            else None
        )
    if _COMPACT.fullmatch(text):
        try:
            return dt.datetime.fromisoformat(text if "-" not in text else f"{text[:4]}-{text[-5:]}")
        except ValueError:
            return None
    month, numbers = _parse_month_name(text) or (0, [""])
    if len(numbers) == 1:
        return _make_date(int(numbers[0]), month, 1) if len(numbers[0]) == 4 else None
    year_first = len(numbers[0]) == 4 or (order == "ymd" and len(numbers[1]) < 4)
    day, digits = numbers[:: -1 if year_first else 1]
    return _make_date(_WORDS.convertyear(int(digits), len(digits) == 4), month, int(day))


def _make_date(year: int, month: int, day: int) -> dt.datetime | None:
    try:
        return dt.datetime(year, month, day)
    except ValueError:
        return None


def _parse_month_name(text: str) -> tuple[int, list[str]] | None:
    """The month that the text names, and the one or two numbers beside it."""
    tokens = re.findall(r"[0-9]+|[^\W\d]+|[^-/., ]", _FILLER.sub("", text))
    numbers = [token for token in tokens if token.isascii() and token.isdigit()]
    words = [t for t in tokens if t not in numbers and _WORDS.weekday(t) is None]
    sizes = sorted(map(len, numbers))
    month = _WORDS.month(words[0]) if len(words) == 1 else None
    fitting = sizes in ([1], [2], [4], [1, 4], [2, 4], [1, 2], [2, 2])
    return (month, numbers) if month and fitting else None


def _month_and_number(text: str) -> tuple[int, int] | None:
    if match := _LOG_DAY.fullmatch(text):
        return int(match[1] or match[3]), int(match[2] or match[4])
    month, numbers = _parse_month_name(text) or (0, [])
    return (month, int(numbers[0])) if len(numbers) == 1 and len(numbers[0]) < 3 else None


def _are_months(pairs: list[tuple[int, int]]) -> bool:
    """Whether labels such as "Jan 24" hold a year, and not a day."""
    steps = np.diff(np.unique([12 * number + month for month, number in pairs]))
    crowded = len({month for month, _ in pairs}) == 12 or len(steps) < 2 or steps.max() <= 3
    years = any(not 1 <= number <= 31 for _, number in pairs)
    # Whole years of days would also fill every month, but with all of the numbers from 1 to 28.
    daily = {number for _, number in pairs} >= set(range(1, 29))
    return bool(years or (crowded and not daily and len(steps) and np.median(steps) <= 3))


def _match_period(text: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(text) for pattern in _PERIODS)), None)


def _parse_periods(texts: list[str], name: str, source: Source) -> Days:
    """Labels of a year and a number, which is that of a month, a quarter or a week."""
    parts = {
        m[0]: (int(m["year"]), int(m["number"]), m["mark"]) for m in map(_match_period, texts) if m
    }
    if not parts:
        return {}
    mark = (parts[texts[0]][2] or "").lower()
    beyond = sum(number > 12 for _, number, _ in parts.values()) > len(parts) / 10
    seasons = all(number == (year + 1) % 100 for year, number, _ in parts.values())
    if mark in ("m", "q") or not (mark or _names.like_week(name) or (beyond and not seasons)):
        span = 3 if mark == "q" else 1
        return {t: _make_date(year, span * (n - 1) + 1, 1) for t, (year, n, _) in parts.items()}
    iso, epidemic = (
        {t: _week_start(y, n, sunday) for t, (y, n, _) in parts.items()} for sunday in (0, 1)
    )
    named = _names.like_epidemic_week(name) or mark == "ew"
    known = [text for text, (_, number, _) in parts.items() if number != 99]
    if all(map(epidemic.get, known)) and (named or not all(map(iso.get, known))):
        source.guess("the labels are read as epidemiological (MMWR) weeks, which begin on Sunday")
        return epidemic
    source.notes.append("the labels are read as ISO weeks, which begin on Monday")
    return iso


def _week_start(year: int, week: int, sunday: int) -> dt.datetime | None:
    """The first week of a year is the one that holds 4 January."""
    if not 1 < year < 9999:
        return None
    fourth = dt.datetime(year, 1, 4)
    start = fourth + dt.timedelta(7 * (week - 1) - (fourth.weekday() + sunday) % 7)
    return start if (start + dt.timedelta(3)).year == year else None
