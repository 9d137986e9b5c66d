"""Where the series lie in a JSON value, whose numbers are kept as text.

A series is a list of objects or of rows that have a time, a list of times with lists of values
beside it, or an object whose keys are times.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..._base._types import Record
from .. import _names
from .._values._dates import is_date, is_time
from .._values._numbers import is_blank, is_marked_number, is_number
from ._json import flattened

_DEEPEST, MANY = 20, 1000  # levels, and records in which no further series is sought
_FEW = 10  # items of a list that describes a series, or that holds the cells of one record
Path = tuple[str | int, ...]
Headers = Sequence[tuple[str, list[str]]]  # the lists of names nearby, with their own keys


class Series(NamedTuple):
    path: Path
    around: Record  # the plain fields of the objects that hold it
    records: list[Record]
    unfit: tuple[str, ...] = ()  # the lists of numbers beside its times that have other lengths

    @property
    def shape(self) -> tuple[Any, ...]:
        return len(self.path), *sorted(self.records[0])


def series_in(value: Any, path: Path, around: Record, headers: Headers = ()) -> Iterator[Series]:
    if len(path) > _DEEPEST or not isinstance(value, dict | list) or not value:
        return
    if isinstance(value, list):
        records, inner = _records_of(value, headers), list[Series]()
        if not records or (
            len(records) < MANY and any(isinstance(x, list) for _, x in _leaves_of(value[0]))
        ):
            items = enumerate(value)
            inner = [x for i, y in items for x in series_in(y, (*path, i), around, headers)]
        # A list of series may have times of its own, such as their starts.
        if records and sum(len(x.records) for x in inner) < len(records) * max(len(inner), 1):
            yield Series(path, around, records)
        yield from inner
        return
    if len(value) > 1 and all(map(is_time, list(value)[:20])):
        yield Series(path, around, [x for t, item in value.items() for x in _at_time(t, item)])
        return
    around = around | _plain_fields(value)
    timed = [key for key, x in value.items() if _are_times(x)]
    times = max(timed, key=lambda key: _are_surely_times(value[key]), default=None)
    if times is not None and (found := list(_beside_times(value, times, path, around))):
        yield from found
        if len(value[times]) > 2:  # and so they are not merely the ends of a range
            return
    headers = [
        *((key, names) for key, x in _leaves_of(value) if (names := _header_in(x))),
        *headers,
    ]
    for key, item in value.items():
        yield from series_in(item, (*path, key), around, headers)


def texts_in(value: Any, path: Path = (), prefix: str = "") -> Record:
    """Return the texts at a place in a value, without those of long lists."""
    for step in path:
        is_there = isinstance(value, dict) or (isinstance(value, list) and int(step) < len(value))
        value = value[step] if is_there else None
    if isinstance(value, str):
        return {prefix: value}
    if not isinstance(value, dict | list) or (isinstance(value, list) and len(value) > _FEW):
        return {}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: x for key, y in items for k, x in texts_in(y, (), f"{prefix}.{key}").items()}


def _at_time(time: str, item: Any) -> list[Record]:
    items = item if isinstance(item, list) and all(isinstance(x, dict) for x in item) else [item]
    return [{"time": time} | flattened(x if isinstance(x, dict) else {"value": x}) for x in items]


def _beside_times(value: Record, key: str, path: Path, around: Record) -> Iterator[Series]:
    """Yield the series that share the times under this key."""
    size = len(times := value[key])
    lists = {k: x for k, x in value.items() if k != key and _are_cells(x)}
    unfit = tuple(k for k, x in lists.items() if size != len(x) > size / 2 and _are_numbers(x))
    columns = {k: x for k, x in lists.items() if len(x) == size and not _are_surely_times(x)}
    if size > _FEW and not all(map(_are_numbers, columns.values())):
        # Text beside the times names the streams of a long table.
        rows = zip(times, *columns.values(), strict=True)
        records = [flattened(dict(zip(["time", *columns], x, strict=True))) for x in rows]
        yield Series(path, around, records, unfit)
        return
    for own, fields, numbers in _lists_like(value | {key: None}, size, path, around):
        records = [flattened({"time": t, "value": x}) for t, x in zip(times, numbers, strict=True)]
        yield Series(own, fields, records, unfit)
        unfit = ()


def _lists_like(
    value: Any, size: int, path: Path, around: Record, siblings: Sequence[Any] = ()
) -> Iterator[tuple[Path, Record, Any]]:
    """Yield the lists of so many numbers that lie within a value, with their places."""
    if len(path) > _DEEPEST:
        return
    if isinstance(value, dict):
        around = around | _plain_fields(value)
        lists = [x for x in value.values() if isinstance(x, list)]
        for key, item in value.items():
            yield from _lists_like(item, size, (*path, key), around, lists)
    elif _are_cells(value):
        if len(value) == size and _are_numbers(value) and not _are_surely_times(value):
            yield path, around, value
    elif isinstance(value, list):
        widths = {len(x) if _are_cells(x) else size for x in value}
        if len(value) == size and len(widths) == 1 and size not in widths:
            value = list(map(list, zip(*value, strict=True)))  # It has a row for each time.
        # Another list that is as long describes its items.
        alike = (x for x in siblings if x is not value and len(x) == len(value) != size)
        labels = next(alike, [None] * len(value))
        for i, (item, label) in enumerate(zip(value, labels, strict=True)):
            yield from _lists_like(item, size, (*path, i), around | texts_in(label))


def _header_in(value: Any) -> list[str]:
    """Return the names in a list of them, or in a list of objects that each have one."""
    items = value if isinstance(value, list) and len(value) < MANY else []
    names: list[Any] = [x.get("name") if isinstance(x, dict) else x for x in items]
    return names if all(isinstance(x, str) and not is_number(x) for x in names) else []


def _records_of(items: list[Any], headers: Headers) -> list[Record]:
    """Return the records of a list of objects, of rows or of columns, if they have times."""
    if all(map(_are_pairs, items)):
        items = [{_name_in(pair): pair["value"] for pair in item} for item in items]
    if all(isinstance(x, dict) for x in items):
        if all(_has_time(_plain_fields(x)) for x in items[:3]):
            return _exploded(items)
        if len(items) > 2 and all(_has_one_time(_spread(x, headers)) for x in items[:3]):
            return [_spread(x, headers) for x in items]
        return []
    if not all(isinstance(x, list) and len(x) == len(items[0]) > 1 for x in items):
        return []

    def time_in(rows: list[Any]) -> int | None:
        columns = itertools.islice(zip(*rows[:20], strict=True), 30)
        return next((i for i, x in enumerate(columns) if _are_times(list(x))), None)

    rows = items
    if (len(items) < 2 or time_in(rows) is None) and any(map(_are_times, items)):
        rows = list(zip(*items, strict=True))
    if (at := time_in(rows)) is None or any(isinstance(x, list) and len(x) > 1 for x in rows[0]):
        return []
    names = next((x for _, x in headers if len(set(x)) == len(x) == len(rows[0])), None)
    if names is None:
        names = [f"value {i}" if len(rows[0]) > 2 else "value" for i in range(1, len(rows[0]))]
        names.insert(at, "time")
    return [_spread(dict(zip(names, row, strict=True)), ()) for row in rows]


def _are_pairs(item: Any) -> bool:
    """Whether it is one record, written as a list of objects that each hold a name and a value."""
    pairs = item if isinstance(item, list) else []
    if not all(isinstance(x, dict) and len(x) == 2 and "value" in x for x in pairs):
        return False
    names = list(map(_name_in, pairs))
    return bool(names) and all(isinstance(x, str) and not is_time(x) for x in names)


def _name_in(pair: Record) -> Any:
    return next(x for key, x in pair.items() if key != "value")


def _spread(item: Record, headers: Headers) -> Record:
    """Return a flat record, in which each cell of a short list is a field of its own."""
    fields = {}
    for key, value in item.items():
        if not isinstance(value, list) or len(value) > _FEW:
            fields[key] = value
            continue
        alike = (x for own, x in headers if own[:5] == key[:5] and len(x) == len(value))
        names = next(
            alike, [f"{key} {i + 1}" if len(value) > 1 else key for i in range(len(value))]
        )
        for name, x in zip(names, value, strict=True):
            fields[name] = next(iter(x.values())) if isinstance(x, dict) and len(x) == 1 else x
    return flattened(fields)


def _exploded(items: list[Record]) -> list[Record]:
    """Return a record for each count that the items list, as bins do for each of their groups."""
    groups = list(map(_groups_in, items))
    if not any(groups):
        return list(map(flattened, items))
    # A bin that lists no group has no event in any.
    zeros = {
        tuple((key, "0" if _names.like_count(key) else x) for key, x in group.items()): None
        for own in groups
        for group in own
    }
    times = ([x for x in _plain_fields(item).items() if _has_time(dict([x]))] for item in items)
    return [
        dict(time[:1]) | dict(group)
        for time, own in zip(times, groups, strict=True)
        for group in own or zeros
    ]


def _groups_in(item: Record) -> list[Record]:
    for _, inner in _leaves_of(item):
        if isinstance(inner, list) and inner and all(isinstance(x, dict) for x in inner):
            own = list(map(flattened, inner))
            if any(map(_names.like_count, own[0])) and not any(map(is_time, own[0].values())):
                return own
    return []


def _plain_fields(value: Record, prefix: str = "") -> Record:
    """Return its texts and numbers, and those of its objects that hold no list."""
    fields: Record = {}
    for key, x in value.items():
        if isinstance(x, str):
            fields[prefix + key] = x
        elif isinstance(x, dict) and not any(isinstance(y, list) for y in x.values()):
            fields |= _plain_fields(x, f"{prefix}{key}.")
    return fields


def _leaves_of(value: Any) -> Iterator[tuple[str, Any]]:
    for key, x in value.items() if isinstance(value, dict) else ():
        yield from _leaves_of(x) if isinstance(x, dict) else [(key, x)]


def _has_time(fields: Record) -> bool:
    return any(
        is_time(x) or (re.fullmatch(r"(19|20)\d\d", x) and _names.like_time(key))
        for key, x in fields.items()
    )


def _has_one_time(fields: Record) -> bool:
    """Several would be a short series, and not the cells of one record."""
    return sum(map(is_time, fields.values())) == 1


def _are_cells(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(x, dict | list) for x in value[:20])


def _are_times(value: Any) -> bool:
    some = value[:20] if isinstance(value, list) and value else [None]
    return all(isinstance(x, str) and is_time(x) for x in some)


def _are_surely_times(value: Any) -> bool:
    """Large counts look like Unix times, but are in no order."""
    some = value[:20] if _are_times(value) else []
    return bool(some) and (is_date(some[0]) or sorted(some) in (some, some[::-1]))


def _are_numbers(value: list[Any]) -> bool:
    """One odd cell must not hide a series. It is an error later, which names it."""
    cells = [str(x) for x in value[:20]]
    return sum(is_number(x) or is_blank(x) or is_marked_number(x) for x in cells) > len(cells) / 2
