"""What the name of a column says about it."""

import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_PLAIN_TIME = _set(
    "time times timestamp date dates datetime eventtime eventdate when t ts datum zeit fecha temps"
)
# The parts of a date that may each have a column.
_PARTS = {
    "year": _set("year yr yyyy jahr annee année año ano anno isoyear epiyear mmwryear"),
    "quarter": _set("quarter qtr quartal trimestre"),
    "month": _set("month mo mon mm monat mois mes"),
    "week": _set("week wk ww woche kw kalenderwoche semaine semana isoweek epiweek mmwrweek"),
    "day": _set("day dd tag jour dia día"),
    "hour": _set("hour hr hh stunde heure hora"),
    "minute": _set("minute"),
}
_WEEK_WORDS = _PARTS["week"] | _set("yearweek yyyyww weekly")
_TIME_WORDS = _PLAIN_TIME.union(
    *(words for words in _PARTS.values()), _WEEK_WORDS, _set("at epoch period bin yearmonth yyyymm")
)
_COUNT_WORDS = _set("count counts n cases events observed number num cnt anzahl frequency")
_END_WORDS = _set("end ending ended ends until through thru to we weekending enddate")
_TOTAL_WORDS = _set("cumulative cum cumul cumsum running kumuliert kumulativ counter ytd")
_EXPOSURE_WORDS = _set("exposure denominator population pop einwohner")
_EXPOSED = re.compile(
    r"(patient|person|bed|line|catheter|device|ventilator|man|work|worked|operating|flight)"
    r"(days|years|hours|months)|atrisk|hoursworked"
)
_TRIAL_WORDS = _set(
    "requests total tests tested attempts patients visits admissions discharges operations "
    "procedures sessions trials samples units volume inspected produced transactions births "
    "users employees visitors"
)
_KEY_WORDS = _set("id code index key rownames nr no zip fips status port pid year week month day")
_MEASURE_WORDS = _set(
    "age lat latitude lon lng longitude depth mag magnitude price amount cost latency duration "
    "ms size bytes weight height temp temperature rate percent percentage pct ratio share mean "
    "avg average score incidence level severity sex"
)
_TOTAL = re.compile(
    r"(?i)\W*((grand |sub-?|overall )?totals?|sum|summe|(ins)?gesamt|all|overall)\b.{0,30}"
)


def key(name: str) -> str:
    """Equal for names that differ only in case, spacing or the coding of accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def plainly_time(name: str) -> bool:
    return "".join(_words(name)).removesuffix("utc") in _PLAIN_TIME


def like_time(name: str) -> bool:
    words = _words(name)
    rate = "per" in words and _PLAIN_TIME.isdisjoint(words)
    return plainly_time(name) or not (rate or _TIME_WORDS.isdisjoint(words) or like_exposure(name))


def part_of_date(name: str) -> str | None:
    """Which one part of a date, such as "year" or "week", the column holds."""
    parts = [part for part, words in _PARTS.items() if _has(name, words) and like_time(name)]
    if "of" in _words(name):  # as in "week of year"; a day of the week is no part of a date
        return {("year", "week"): "week", ("month", "day"): "day"}.get(tuple(parts[:2]))  # type: ignore[arg-type]
    return parts[0] if len(parts) == 1 else None


def like_epidemic_week(name: str) -> bool:
    return re.search("mmwr|epi|cdc", key(name)) is not None


def like_end(name: str) -> bool:
    return _has(name, _END_WORDS) or re.search(r"\bw/e\b|\(.*\bend", key(name)) is not None


def like_count(name: str) -> bool:
    numbering = _has(name, _set("number num")) and _words(name)[0] not in ("number", "num")
    return _has(name, _COUNT_WORDS) and not (numbering or like_key(name) or like_measure(name))


def like_key(name: str) -> bool:
    """Whether its numbers name things, and do not count them."""
    words = _words(name)
    return name.strip() == "#" or (not _KEY_WORDS.isdisjoint(words[-1:]) and "per" not in words)


def like_measure(name: str) -> bool:
    banded = re.search(r"\d", name) and _has(name, _set("age"))  # a count of one age group
    return ("%" in name or _has(name, _MEASURE_WORDS)) and not (banded or _has(name, _set("count")))


def like_exposure(name: str) -> bool:
    return _has(name, _EXPOSURE_WORDS) or _EXPOSED.search("".join(_words(name))) is not None


def like_total(cell: str) -> bool:
    return _TOTAL.fullmatch(cell) is not None


def is_total(name: str) -> bool:
    """Stricter than `like_total`, since the name of a stream may begin with such a word."""
    return key(name) in _set("total totals sum gesamt insgesamt all overall") | {"grand total"}


def _has(name: str, words: frozenset[str]) -> bool:
    return not words.isdisjoint(_words(name))


@lru_cache(maxsize=2**15)  # each name of a wide table is asked about dozens of times
def _words(name: str) -> tuple[str, ...]:
    # What stands in brackets is a unit or a zone.
    name = re.sub(r"[(\[].*?[)\]]", "", name[:200])
    return tuple(re.findall(r"[^\W_]+", key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def _any_of(words: frozenset[str]) -> Callable[[str], bool]:
    return lambda name: _has(name, words)


like_date = _any_of(_set("date dates datum fecha datetime timestamp day week month period"))
like_week = _any_of(_WEEK_WORDS)
like_duration = _any_of(_set("time lifetime lifetimes life duration age hours days gap gaps"))
like_gap = _any_of(_set("between gap gaps interval intervals interarrival tbf since wait waiting"))
like_increment = _any_of(_set("new daily weekly monthly per"))
like_running_total = _any_of(_TOTAL_WORDS | {"total"})
like_trials = _any_of(_TRIAL_WORDS)  # the chances that another column's events had to happen
