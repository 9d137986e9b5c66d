"""What the text of a query tells about its answer."""

import re
from typing import NamedTuple

from ..._base._calendar import MINUTE, SECOND, duration
from .._source import Source

_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`"""
_MATCHERS = rf"""\{{(?:{_STRING}|[^"'`{{}}])*\}}"""
_SELECTOR = rf"[a-zA-Z_:][\w:]*(?:\s*{_MATCHERS})?|{_MATCHERS}"
_GROUPING = rf"""(by|without)\s*\(((?:{_STRING}|[^"'`()])*)\)"""
_SUM = re.compile(rf"sum\s*(?:{_GROUPING}\s*)?\(\s*({_SELECTOR})\s*\)(?:\s*{_GROUPING})?")
_MATCHER = re.compile(rf"([\w.]+|{_STRING})\s*(=~?|![=~])\s*({_STRING}|\S*)")
_COUNTING = re.compile(r"\b(increase|i?rate|i?delta|changes|resets|(count|sum)_over_time)\s*\(")
_WINDOW = re.compile(r"\[\s*((?:\d+(?:ms|[smhdwy]))+|\d+(?:\.\d*)?)\s*[\]:]")
_RECORDED_RATE = re.compile(r":\w*?(?<![a-z])i?rate(?![a-z])|_per_second\b")


class Raw(NamedTuple):
    """A selector, whose raw samples can be had, and the labels by or without which it is summed."""

    selector: str
    labels: frozenset[str] | None = None
    without: bool = False

    def kept(self, labels: dict[str, str]) -> dict[str, str]:
        if self.labels is None:
            return labels
        named = self.labels | ({"__name__"} if self.without else set())
        return {key: value for key, value in labels.items() if (key in named) != self.without}


def raw_of(text: str) -> Raw | None:
    """Return None for any expression but a selector, or a plain sum of one."""
    if re.fullmatch(_SELECTOR, text := _without_comments(text)):
        return Raw(text)
    if not (found := _SUM.fullmatch(text)):
        return None
    names = re.findall(rf"{_STRING}|\w+", found[2] or found[5] or "")
    return Raw(found[3], frozenset(map(_unquoted, names)), "without" in (found[1], found[4]))


def matchers_in(text: str) -> set[tuple[str, str, str]]:
    """Return each matcher's label, operator and value."""
    return {(_unquoted(name), sign, _unquoted(x)) for name, sign, x in _MATCHER.findall(text)}


def windows_in(text: str) -> set[int]:
    """Return the lengths of its ranges, in ticks. A bare number is so many seconds."""
    parts = (re.findall(r"\d+[a-z]+", x) or [f"{x} s"] for x in _WINDOW.findall(_bare(text)))
    return {round(sum(duration("a range", x)[0] for x in own)) for own in parts}


def gives_counters(text: str) -> bool | None:
    """Return None if the text does not tell. A sum has lost its name, but the query has it."""
    if _COUNTING.search(bare := _bare(text)):
        return False
    return True if re.search(r"[_.](total|count|bucket)\b", bare) else None


def promises_counts(text: str) -> bool:
    """Whether fractions in its answer come from extrapolation, or from the user's arithmetic."""
    return bool(re.search(r"increase|\*", bare := _bare(text)) or _COUNTING.search(bare))


def advise(text: str, step: int, source: Source, *, needs_counts: bool) -> None:
    """Refuse a rate, and warn of what a function over a range will miss."""
    bare, seconds = _bare(text), step // SECOND
    window = f"[{step // MINUTE}m]" if step % MINUTE == 0 else f"[{seconds}s]"
    counter = re.search(rf"\b(?:increase|i?rate)\s*\(\s*({_SELECTOR})", text)
    better = f"query the counter itself{f', {counter[1]},' if counter else ''}"
    better += f" and name its streams with {source.flag('by')}"
    is_recorded = _RECORDED_RATE.search(bare)
    if needs_counts and (is_recorded or re.search(r"\bi?rate\s*\(", bare)):
        what = "its name is that of a recorded rate, which" if is_recorded else "rate()"
        cause = f"{what} gives events a second, but counts are needed; {better}"
        if "*" not in bare:
            raise source.error(cause)
        source.warn(f"{cause}, unless you have multiplied it by the bin's {seconds:,} seconds")
    elif needs_counts and windows_in(text) - {step}:
        source.warn(
            "its range differs from the width of the bins, so events are counted twice or not at "
            f"all; write {window}, or {better}"
        )
    elif re.search(r"\bincrease\s*\(", bare):
        source.warn(
            "increase() sees no event between the last sample of one bin and the first of the "
            f"next, and so may miss a burst; {better}"
        )


def _without_comments(text: str) -> str:
    return re.sub(rf"({_STRING})|#[^\n]*", lambda found: found[1] or "", text).strip()


def _bare(text: str) -> str:
    """Return the text without the values of its labels. A metric's quoted name stays."""
    text = re.sub(rf"__name__\s*=\s*(?={_STRING})", "", _without_comments(text))
    return re.sub(rf"[=~]\s*(?:{_STRING})|({_STRING})", lambda found: found[1] or "=", text)


def _unquoted(text: str) -> str:
    return text[1:-1] if text[:1] in ('"', "'", "`") else text
