"""What a user asks of a monitor besides its budget: least sizes, fixed limits, and settling."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from .._base import _checks
from .._base._calendar import Calendar, spoken
from .._base._text import plural
from .._base._types import Record

MOST_LIMITS, LONGEST_LIMIT = 8, 2000  # The kernel has room for so many, of so many bins each.
_LARGEST_RATIO = 1e6
_NEVER = "never"

Flag = Callable[[str], str]  # gives a keyword as the user would type it


class Limit(NamedTuple):
    """Counts at or beyond this `ratio` to normal, in so many observed `bins` in a row, ring."""

    ratio: float
    bins: int

    @property
    def sign(self) -> int:
        return 1 if self.ratio > 1 else -1

    def describe(self, calendar: Calendar) -> str:
        side = "above" if self.sign > 0 else "below"
        return f"at or {side} {self.ratio:g} times normal for {length_of(self.bins, calendar)}"


class Policy(NamedTuple):
    """The defaults ask nothing. `settle_after` is in bins, and None leaves it to the history."""

    min_ratio: float = 1.0
    min_excess: float = 0.0
    always: tuple[Limit, ...] = ()
    settle_after: float | None = None

    @property
    def has_least_size(self) -> bool:
        return self.min_ratio > 1 or self.min_excess > 0

    def is_large(self, count: Any, expected: Any, sign: int) -> Any:
        """Return whether these sums differ by the least size, in the direction of the `sign`."""
        larger, smaller = (count, expected) if sign > 0 else (expected, count)
        return (larger >= self.min_ratio * smaller) & (larger - smaller >= self.min_excess)

    def asked(self, options: Mapping[str, Any], calendar: Calendar, flag: Flag = str) -> Policy:
        """Return the policy with each of the user's `options` that is not None.

        The text "none" takes an option back, for a state that has saved it.
        """
        changes: Record = {}
        for name, check in _CHECKS.items():
            if (value := options.get(name)) is None:
                continue
            if _is_word(value, "none"):
                changes[name] = self._field_defaults[name]
            else:
                changes[name] = check(flag(name), value, calendar)
        return self._replace(**changes)

    def describe(
        self, calendar: Calendar, rang: Sequence[int] | None, *, many: bool = False
    ) -> list[str]:
        """Return a sentence on each thing asked. Some histories `rang` so often at the limits."""
        sizes, lines = [], []
        if self.min_ratio > 1:
            sizes.append(f"by a factor of {self.min_ratio:g}")
        if self.min_excess:
            sizes.append(f"by {self.min_excess:,.10g} events")
        if sizes:
            lines.append(f"A change rings only once it differs from normal {' and '.join(sizes)}.")
        if limits := " or ".join(x.describe(calendar) for x in self.always):
            history = "" if rang is None else f"; the history would {_rung(rang, many)}"
            lines.append(f"Counts {limits} always ring, outside the budget{history}.")
        if self.settle_after == math.inf:
            lines.append("No change becomes the new normal until it is accepted.")
        elif self.settle_after is not None:
            length = length_of(self.settle_after, calendar)
            lines.append(f"A steady change becomes the new normal after {length}.")
        return lines

    def fields(self, scale: float = 1.0) -> Record:
        """Return the kernel's `Policy`, for a model that counts each event `scale` times."""
        limits = [*self.always, *[Limit(1, 0)] * (MOST_LIMITS - len(self.always))]
        return {
            "min_ratio": self.min_ratio,
            "min_excess": self.min_excess * scale,
            "ratios": [x.ratio for x in limits],
            "durations": [x.bins for x in limits],
        }

    def record(self) -> Record:
        """Return the options that give this policy."""
        options = {k: x for k, x in self._asdict().items() if x != self._field_defaults[k]}
        return options | ({"settle_after": _NEVER} if self.settle_after == math.inf else {})

    @classmethod
    def from_record(cls, record: Record) -> Policy:
        return cls().asked({name: record[name] for name in _CHECKS if name in record}, Calendar())


NO_POLICY = Policy()


def options_of(min_ratio: Any, min_excess: Any, always: Any, settle_after: Any) -> Record:
    return dict(zip(Policy._fields, (min_ratio, min_excess, always, settle_after), strict=True))


def length_of(bins: float, calendar: Calendar) -> str:
    """Return a number of bins as a length of time, if they have dates."""
    return spoken(bins * calendar.step) if calendar.dated else plural(bins, "bin")


def whole_bins(name: str, value: Any, calendar: Calendar) -> int:
    """Return a duration in bins, rounded up."""
    return max(math.ceil(calendar.bins_in(name, value) - 1e-9), 1)


def _rung(rang: Sequence[int], many: bool) -> str:
    if not (total := sum(rang)):
        return "not have rung"
    where = f", in {plural(len(rang), 'stream')}" if many else ""
    return f"have rung {'once' if total == 1 else f'{total:,} times'}{where}"


def _is_word(value: Any, word: str) -> bool:
    if isinstance(value, list) and len(value) == 1:  # from a flag that may be repeated
        value = value[0]
    return isinstance(value, str) and value.strip().lower() == word


def _number(name: str, value: Any) -> float:
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            raise ValueError(f"{name} is {value!r}, which is not a number") from None
    return _checks.nonnegative(name, value)


def _min_ratio(name: str, value: Any, _: Calendar) -> float:
    ratio = _number(name, value)
    if ratio == 1 or not 1 / _LARGEST_RATIO <= ratio <= _LARGEST_RATIO:
        cause = "a ratio of 1 is no change" if ratio == 1 else "it must lie between 1e-6 and 1e6"
        raise ValueError(f"{name} is {ratio:g}, but {cause}; give a factor such as 1.5")
    return max(ratio, 1 / ratio)


def _min_excess(name: str, value: Any, _: Calendar) -> float:
    return _number(name, value)


def _settle_after(name: str, value: Any, calendar: Calendar) -> float:
    if _is_word(value, _NEVER) or str(value) == "inf":
        return math.inf
    if isinstance(value, str) and not re.search(r"\d", value):
        try:
            calendar.bins_in(name, value)
        except ValueError:
            raise ValueError(f"{name} is {value!r}; give a duration, or {_NEVER!r}") from None
    return whole_bins(name, value, calendar)


def _always(name: str, value: Any, calendar: Calendar) -> tuple[Limit, ...]:
    is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    items = list(value) if is_list else [value]
    if items and not any(isinstance(x, Iterable) and _parts(x) for x in items):
        items = [items if is_list else value]  # one pair, with no list around it
    limits = {_limit(name, item, calendar) for item in items}
    _checks.integer(f"the number of limits in {name}", len(limits), least=0, most=MOST_LIMITS)
    return tuple(sorted(limits))


def _parts(item: Any) -> list[Any]:
    """Return the ratio and the duration of a limit, or nothing if the item is no such pair."""
    if isinstance(item, str):
        parts = item.split("/")
    else:
        parts = list(item) if isinstance(item, Iterable) and not isinstance(item, Mapping) else []
    return parts if len(parts) == 2 else []


def _limit(name: str, item: Any, calendar: Calendar) -> Limit:
    if not (parts := _parts(item)):
        duration = "20min" if calendar.dated else 3
        example = f"0.25/{duration}" if name.startswith("-") else [(0.25, duration)]
        raise ValueError(f"{name} holds {item!r:.80}; give a ratio and a duration, as in {example}")
    ratio = _number(f"the ratio of {name}", parts[0])
    if ratio == 1:
        raise ValueError(
            f"{name} has a ratio of 1, which is no change; give one such as 0.25 for a fall, or 4 "
            "for a rise"
        )
    bins = whole_bins(f"the duration of {name}", parts[1], calendar)
    if bins > LONGEST_LIMIT:
        raise ValueError(
            f"{name} has a duration of {calendar.span(bins)}, and the most is "
            f"{LONGEST_LIMIT:,} bins; use wider bins"
        )
    return Limit(ratio, bins)


_CHECKS: dict[str, Callable[[str, Any, Calendar], Any]] = {
    "min_ratio": _min_ratio,
    "min_excess": _min_excess,
    "always": _always,
    "settle_after": _settle_after,
}
