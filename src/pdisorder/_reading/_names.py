"""What the name of a column says about it."""

import re
import unicodedata

_PLAIN_TIME = frozenset(
    {"time", "times", "timestamp", "date", "dates", "datetime", "eventtime", "eventdate", "when"}
    | {"t", "ts", "datum", "zeit", "fecha", "temps"}
)
_TIME_WORDS = _PLAIN_TIME | {"at", "epoch", "year", "month", "week", "day", "hour", "period", "bin"}
_COUNT_WORDS = frozenset({"count", "counts", "n", "cases", "events", "observed", "number"})
_DURATION_WORDS = frozenset(
    {"time", "lifetime", "lifetimes", "life", "duration", "age", "hours", "days", "gap", "gaps"}
)


def key(name: str) -> str:
    """Equal for names that differ only in case, spacing or the coding of accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def plainly_time(name: str) -> bool:
    return "".join(_words(name)).removesuffix("utc") in _PLAIN_TIME


def like_time(name: str) -> bool:
    return plainly_time(name) or not _TIME_WORDS.isdisjoint(_words(name))


def like_count(name: str) -> bool:
    return not _COUNT_WORDS.isdisjoint(_words(name))


def like_duration(name: str) -> bool:
    return not _DURATION_WORDS.isdisjoint(_words(name))


def _words(name: str) -> list[str]:
    # What stands in brackets is a unit or a zone.
    name = re.sub(r"[(\[].*?[)\]]", "", name)
    return re.findall(r"[^\W_]+", key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
