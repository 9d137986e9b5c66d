"""Users' text, times and numbers, as they are shown to people."""

import datetime as dt
import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from time import monotonic
from typing import Any, TypeVar

T = TypeVar("T")


def printable(text: str) -> str:
    """With control characters spelt out, so that a name from a file cannot steer a terminal."""
    if text.isprintable():
        return text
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


def ratio_text(ratio: float) -> str:
    """With enough digits to tell it from 1."""
    return f"{ratio:.{3 if abs(ratio - 1) < 0.01 else 2}f}" if 0.8 < ratio < 1.5 else figure(ratio)


def plural(number: float, noun: str) -> str:
    """A whole number and its noun, which gets an s unless there is one."""
    return f"{number:,.0f} {noun}{'' if round(number) == 1 else 's'}"


class Bar:
    """A bar of progress on standard error. Each drawing replaces the one before."""

    def __init__(self, wanted: bool) -> None:
        self.wanted, self._drawn = wanted, -math.inf

    @property
    def is_due(self) -> bool:
        return self.wanted and monotonic() > self._drawn + 0.1

    def draw(self, share: float, text: str, end: str = "") -> None:
        self._drawn, bar = monotonic(), "#" * int(20 * min(share, 1))
        print(f"\r[{bar:<20}] {text}", end=end, file=sys.stderr, flush=True)


def with_progress(items: Iterable[T], total: int, what: str) -> Iterator[T]:
    """The same items, with a bar on standard error if that is a terminal."""
    bar = Bar(total > 1 and sys.stderr is not None and sys.stderr.isatty())
    try:
        for done, item in enumerate(items, 1):
            if bar.is_due or (bar.wanted and done == total):
                bar.draw(done / total, f"{done:,} of {total:,} {what}")
            yield item
    finally:
        if bar.wanted:
            print("\r" + " " * 70 + "\r", end="", file=sys.stderr, flush=True)


def pairs_in(option: str, given: Any, separator: str) -> dict[str, str]:
    """Return the names and values of a mapping, or of texts in which a `separator` parts them.

    An error repeats none of them, since they may be secret.
    """
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        texts = [] if given is None else given if isinstance(given, list | tuple) else [given]
        pairs = [(*str(text).split(separator, 1), None)[:2] for text in texts]
    if not all(isinstance(name, str) and isinstance(x, str | int | float) for name, x in pairs):
        raise ValueError(f"{option} needs a name and a value, as in NAME{separator}VALUE")
    return {name.strip(): str(value).strip() for name, value in pairs}
