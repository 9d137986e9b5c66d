"""Users' text, times and numbers, as they are shown to people."""

import datetime as dt
from typing import Any


def printable(text: str) -> str:
    """With control characters spelt out, so that a name from a file cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def written(time: Any) -> str:
    """A time, without the parts at its end that are 0."""
    if not isinstance(time, dt.datetime):
        return f"{time:.10g}"
    clock = time.time().isoformat().removesuffix(":00")
    zone = time.tzname() or ""
    if clock == "00:00":
        return time.date().isoformat()
    return f"{time.date()} {clock} {zone.removeprefix('UTC') or zone}".strip()


def figure(number: float) -> str:
    """About three significant digits, and no exponent for large numbers."""
    return f"{number:,.0f}" if number >= 100 else f"{number:.{3 if number >= 10 else 2}g}"
