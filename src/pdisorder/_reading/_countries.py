"""The calendars of the `holidays` package, which is imported only when one is asked for."""

import copy
import datetime as dt
import difflib
import functools
import re
import threading
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

from ._source import Source

Named = tuple[dt.date, str]  # a day, and its names with semicolons between them

WORKING_WEEKEND = (
    "working weekend"  # the name of a day of rest that is worked, to make up for another
)
_CATEGORIES = ("public", "government", "bank")
_LOCK = threading.Lock()  # catching warnings changes the state of the whole process


class _Calendar(NamedTuple):
    days: tuple[Named, ...]
    years: tuple[int, ...]  # those that the package knows in full


def days_of_country(text: str, years: range, source: Source) -> tuple[Named, ...] | None:
    """The holidays of a code such as "US" or "DE-BY". None if it begins with no country's code."""
    code, dash, part = text.strip().upper().replace("_", "-").partition("-")
    if not (len(code) <= 3 and (country := _codes().get(code))):
        return None
    subdivision = _find_subdivision(country, part, text, source) if dash else None
    if country == "GB" and not subdivision:
        subdivision = "ENG"
        source.note(
            f"{text!r} is read as England, since the holidays that all of the UK shares lack "
            f"Easter Monday; {source.option('holidays', 'GB-SCT')}, GB-WLS or GB-NIR changes that"
        )
    calendar = _calendar_of(country, subdivision, years)
    _warn_of_unknown_years(repr(text), calendar.years, years, source)
    if not calendar.days:
        source.warn(f"{text!r} has no holidays in these years; give the days as dates")
    return calendar.days


def is_code(text: str) -> bool:
    """Whether the text begins with a country's code."""
    return text.upper().partition("-")[0] in _codes()


def near_codes(text: str) -> list[str]:
    """The codes of the countries whose names or codes are spelt most like the text."""
    names = _codes() | {"ENGLAND": "GB-ENG", "SCOTLAND": "GB-SCT", "WALES": "GB-WLS"}
    return _nearest(re.sub(r"[ .]", "", text.upper()), names)


def is_calendar(value: Any) -> bool:
    """Whether this is an object of the package."""
    return any(kind.__name__ == "HolidayBase" for kind in type(value).__mro__)


def days_of_calendar(calendar: Any, years: range, source: Source) -> list[Named]:
    """The days of a user's object, with whatever was added to it or taken from it."""
    own = copy.deepcopy(calendar)
    _warn_of_unknown_years("this calendar", _fill(own, years), years, source)
    # Names that the package took from the locale are put into English. The user's own stay.
    local, english = _emptied(calendar, english=False), _emptied(calendar, english=True)
    for twin in (local, english):
        _fill(twin, sorted(own.years))
    days: list[Named] = []
    for day, text in own.items():
        names, standard = set(text.split("; ")), set(local.get_list(day))
        if standard <= names:
            names = (names - standard) | set(english.get_list(day))
        days += [(day, name) for name in names]
    return days + _worked(own, years)


def _worked(calendar: Any, years: range) -> list[Named]:
    days = getattr(calendar, "weekend_workdays", ())
    return [(day, WORKING_WEEKEND) for day in sorted(days) if day.year in years]


@functools.cache
def _codes() -> dict[str, str]:
    """The two-letter code for each name and code of a country, in capitals."""
    from holidays.registry import COUNTRIES

    return {name.upper(): names[1] for names in COUNTRIES.values() for name in names}


def _nearest(text: str, codes: dict[str, str]) -> list[str]:
    near = [text] if text in codes else difflib.get_close_matches(text, codes, cutoff=0.7)
    return list(dict.fromkeys(codes[name] for name in near))


def _find_subdivision(country: str, part: str, text: str, source: Source) -> str:
    entity = _entity(country)
    codes = {name.upper(): code for name, code in entity.subdivisions_aliases.items()}
    codes |= {code.upper(): code for code in entity.subdivisions}
    if part in codes:
        return str(codes[part])
    if near := _nearest(part, codes):
        mend = f"did you mean {' or '.join(repr(f'{country}-{code}') for code in near)}?"
    elif codes:
        mend = f"its subdivisions are {', '.join(entity.subdivisions)}"
    else:
        mend = f"give {country!r} alone"
    raise ValueError(f"{source.flag('holidays')} {text!r} is no subdivision of {country}; {mend}")


def _entity(country: str) -> Any:
    import holidays

    return getattr(holidays, country)


def _language(entity: Any) -> Any:
    """A language must be named, or else the package follows the locale."""
    return "en_US" if "en_US" in entity.supported_languages else entity.default_language


@functools.lru_cache(64)
def _calendar_of(country: str, subdivision: str | None, years: range) -> _Calendar:
    entity = _entity(country)
    days: dict[dt.date, str] = {}
    known, options = set(years), {"subdiv": subdivision, "language": _language(entity)}
    if country == "SE":
        options["include_sundays"] = False  # older versions list every Sunday unless told not to
    for category in _CATEGORIES:
        if category in entity.supported_categories:
            calendar = entity(categories=category, **options)
            known &= set(_fill(calendar, years))
            # Two categories may spell one holiday in two ways, so the first to hold a day names it.
            days = dict(calendar) | days
            days = dict(_worked(calendar, years)) | days
    return _Calendar(tuple(days.items()), tuple(sorted(known)))


def _fill(calendar: Any, years: Iterable[int]) -> tuple[int, ...]:
    """Make a lazy calendar work out these years. Returns those that it knows in full."""
    calendar.expand = True
    parts = getattr(calendar, "holidays", [calendar])
    known = []
    with _LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for year in years:
            caught.clear()
            calendar.get(dt.date(year, 1, 1))
            # Where only the lunar holidays run out, a warning is the package's one sign of it.
            partial = any("available" in str(warning.message) for warning in caught)
            if not partial and all(part.start_year <= year <= part.end_year for part in parts):
                known.append(year)
    return tuple(known)


def _emptied(calendar: Any, *, english: bool) -> Any:
    """A copy that has worked out no year yet."""
    twin = copy.deepcopy(calendar)
    for part in (twin, *getattr(twin, "holidays", ())):
        part.clear()
        part.years.clear()
        if english and part.language not in part.supported_languages:
            part.language = _language(part)
    return copy.deepcopy(twin)  # a calendar loads its language when it is made or copied


def _warn_of_unknown_years(what: str, known: tuple[int, ...], years: range, source: Source) -> None:
    # The years reach one before the data, and thirty beyond them.
    if unknown := [year for year in years[1:-30] if year not in known]:
        if known and unknown[-1] < known[0]:
            when = f"before {known[0]}"
        elif known and unknown[0] > known[-1]:
            when = f"after {known[-1]}"
        else:
            when = f"outside {known[0]} to {known[-1]}" if known else "in the years of the data"
        source.warn(
            f"the holidays of {what} are not all known {when}; add the missing days to "
            f"{source.option('holidays')}"
        )
