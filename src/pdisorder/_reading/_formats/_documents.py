"""The series in one JSON document, wherever they lie, as flat records.

A series is a list of objects or of rows that have a time, a list of times with lists of values
beside it, or an object whose keys are times. Series of one shape are the streams of one table, and
are named by what differs in the objects around them.
"""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..._base._text import plural
from ..._base._types import Record
from .. import _names
from .._source import Source
from .._values._dates import is_time
from .._values._numbers import is_number
from ._json import flattened

STREAM = "series"  # the field that names each record's series
_DEEPEST, _MANY = 20, 1000  # levels, and records in which no further series is sought
_NAMING = re.compile(r"(?i)(^|[._])(name|label|target|key|id|metric|title|scope)$")
Path = tuple[str | int, ...]


class Series(NamedTuple):
    path: Path
    around: Record  # the plain fields of the objects that hold it
    records: list[Record]

    @property
    def shape(self) -> tuple[Any, ...]:
        return len(self.path), *sorted(self.records[0])


def is_document(opening: bytes) -> bool:
    """Whether these first bytes begin one JSON value with a list or an object inside it."""
    text = opening[:100_000].decode(json.detect_encoding(opening), "ignore").lstrip("\ufeff \t\r\n")
    if not re.match(r'\{\s*"(?:[^"\\\n]|\\.)*"\s*:|\[\s*(\{\s*["}]|\[\s*["\d[{-])', text):
        return False
    try:
        value, end = json.JSONDecoder(parse_float=str, parse_int=str).raw_decode(text)
    except RecursionError:
        return False
    except ValueError:
        # It goes on beyond these bytes, unless these are lines of which the first is faulty.
        return not re.match(r"[^\n]*\n[{[]", text) or (text[0] == "[" and text[1] in "\r\n")
    is_line = isinstance(value, dict) and "\n" not in text[:end]
    return not (text[end:].strip() or (is_line and not any(_series_in(value, (), {}))))


def records_in_document(text: bytes, source: Source) -> tuple[list[Record], bool]:
    """Return the records, and whether they are just the objects of an array, as in a log."""
    try:
        document = json.loads(text, parse_float=str, parse_int=str)
    except (RecursionError, ValueError) as error:
        raise source.error(f"this is not sound JSON ({error})") from None
    families: dict[Any, list[Series]] = {}
    for series in _series_in(document, (), {}):
        families.setdefault(series.shape, []).append(series)
    is_array = isinstance(document, list) and all(isinstance(x, dict) for x in document)
    if not families and is_array:
        return json.loads(text), True  # with its numbers as they are, for `match`
    if not families:
        raise source.error("no list in this JSON has both times and values")
    family = _chosen(list(families.values()), source)
    if is_array and not family[0].path and len(family[0].records) == len(document):
        return json.loads(text), True
    source.note(f"read {plural(len(family), 'list')} at {_place(family)}, and nothing around that")
    if len(family) == 1:
        name = next((x for key, x in family[0].around.items() if _NAMING.search(key)), "")
        key = name if name and not is_number(name) and name not in family[0].records[0] else "value"
        records = [{key if k == "value" else k: x for k, x in y.items()} for y in family[0].records]
        return records, False
    source.guesses.setdefault("streams by", [STREAM])
    pairs = zip(_names_of(family), family, strict=True)
    return [record | {STREAM: name} for name, x in pairs for record in x.records], False


def _chosen(families: list[list[Series]], source: Source) -> list[Series]:
    """Return the one that the user has named, or else one that is by far the longest."""
    families.sort(key=lambda family: -max(len(x.records) for x in family))
    places, option = list(map(_place, families)), source.option("sheet")
    listed = ", ".join(map(repr, places[:30]))
    if source.sheet is not None:
        named = (x for x, place in zip(families, places, strict=True) if str(source.sheet) in place)
        if found := sorted(named, key=lambda x: _place(x) != source.sheet):
            return found[0]
        raise source.error(f"it has no series at {source.sheet!r}; it has them at {listed}")

    def longest() -> str:
        sizes = [max(len(x.records) for x in family) for family in families[:2]]
        if len(sizes) > 1 and sizes[0] < 2 * sizes[1]:
            raise source.error(f"it holds several series, at {listed}; choose one with {option}")
        return places[0]

    place = source.settle("series at", longest) if len(families) > 1 else places[0]
    if len(families) > 1:
        source.guess(f"of the series at {listed}, it read {place!r}; {option} names another")
    return families[places.index(place) if place in places else 0]


def _place(family: list[Series]) -> str:
    steps = zip(*(x.path for x in family), strict=True)
    words = (x[0] if len(set(x)) == 1 and isinstance(x[0], str) else "*" for x in steps)
    return ".".join(words) or "the top"


def _names_of(family: list[Series]) -> list[str]:
    """Name each series by one field around it if that is enough, and else by all that differ."""
    keys = dict.fromkeys(key for series in family for key in series.around)
    columns = {key: [x.around.get(key, "") for x in family] for key in keys}
    columns = {key: x for key, x in columns.items() if len(set(x)) > 1 and not is_time(x[0])}
    naming = [x for key, x in columns.items() if _NAMING.search(key)]
    naming.sort(key=lambda x: is_number(x[0]) or bool(re.fullmatch(r"[a-zA-Z]\d*", x[0])))
    words = [x for x in columns.values() if not is_number(x[0])]
    paths = [
        list(map(str, x)) for x in zip(*(x.path for x in family), strict=True) if len(set(x)) > 1
    ]
    for chosen in (*([x] for x in naming), words, paths):
        names = [", ".join(filter(None, row)) for row in zip(*chosen, strict=True)]
        if len(set(names)) == len(family):
            break
    return names


def _series_in(
    value: Any, path: Path, around: Record, headers: Sequence[list[str]] = ()
) -> Iterator[Series]:
    """`headers` are the lists of names nearby, of which one may name the cells of a row."""
    if len(path) > _DEEPEST or not isinstance(value, dict | list) or not value:
        return
    if isinstance(value, list):
        records, inner = _records_of(value, headers), list[Series]()
        if not records or (
            len(records) < _MANY and any(isinstance(x, list) for x in _values_of(value[0]))
        ):
            inner = [
                x for i, y in enumerate(value) for x in _series_in(y, (*path, i), around, headers)
            ]
        # A list of series may have times of its own, such as their starts.
        if records and all(len(x.records) < len(records) for x in inner):
            yield Series(path, around, records)
        yield from inner
        return
    if len(value) > 1 and all(map(is_time, list(value)[:20])):
        cells = (x if isinstance(x, dict) else {"value": x} for x in value.values())
        yield Series(
            path, around, [{"time": t} | flattened(x) for t, x in zip(value, cells, strict=True)]
        )
        return
    around = around | _plain_fields(value)
    times = next((key for key, x in value.items() if _are_times(x)), None)
    if times is not None and (beside := list(_lists_like(value, len(value[times]), path, around))):
        for own, fields, numbers in beside:
            rows = zip(value[times], numbers, strict=True)
            yield Series(own, fields, [flattened({"time": t, "value": x}) for t, x in rows])
        return
    headers = [*filter(None, map(_header_in, _values_of(value))), *headers]
    for key, item in value.items():
        yield from _series_in(item, (*path, key), around, headers)


def _header_in(value: Any) -> list[str]:
    """Return the names in a list of them, or in a list of objects that each have one."""
    items = value if isinstance(value, list) and len(value) < 1000 else []
    names = [x.get("name") if isinstance(x, dict) else x for x in items]
    return names if all(isinstance(x, str) and not is_number(x) for x in names) else []  # type: ignore[return-value]


def _records_of(items: list[Any], headers: Sequence[list[str]]) -> list[Record]:
    """Return the records of a list of objects, of rows or of columns, if they have times."""
    if all(isinstance(x, dict) for x in items):
        has_times = len(items) > 1 and all(
            any(map(is_time, _plain_fields(x).values())) for x in items[:3]
        )
        return [record for x in items for record in _exploded(x)] if has_times else []
    if not all(isinstance(x, list) and len(x) == len(items[0]) > 1 for x in items):
        return []
    rows = (
        items
        if any(_are_times([row[i] for row in items]) for i in range(min(len(items[0]), 30)))
        else []
    )
    if not rows and any(map(_are_times, items)):
        rows = list(zip(*items, strict=True))
    if len(rows) < 2 or any(isinstance(x, dict | list) for x in rows[0]):
        return []
    names = next((x for x in headers if len(set(x)) == len(x) == len(rows[0])), None)
    if names is None:
        at = next(i for i in range(len(rows[0])) if _are_times([row[i] for row in rows[:20]]))
        names = [f"value {i}" if len(rows[0]) > 2 else "value" for i in range(1, len(rows[0]))]
        names.insert(at, "time")
    return [flattened(dict(zip(names, row, strict=True))) for row in rows]


def _exploded(item: Record) -> list[Record]:
    """Return a record for each count that the item lists, as a bin does for each of its groups."""
    for inner in _values_of(item):
        if isinstance(inner, list) and inner and all(isinstance(x, dict) for x in inner):
            own = [flattened(x) for x in inner]
            if any(map(_names.like_count, own[0])) and not any(map(is_time, own[0].values())):
                times = {key: x for key, x in _plain_fields(item).items() if is_time(x)}
                return [dict([next(iter(times.items()))]) | record for record in own]
    return [flattened(item)]


def _lists_like(
    value: Any, size: int, path: Path, around: Record
) -> Iterator[tuple[Path, Record, Any]]:
    """Yield the lists of so many numbers that lie within a value, with their places."""
    if isinstance(value, dict) and len(path) <= _DEEPEST:
        for key, item in value.items():
            yield from _lists_like(item, size, (*path, key), around | _plain_fields(value))
    elif isinstance(value, list) and len(value) == size and _are_numbers(value):
        if not _are_times(value):
            yield path, around, value
    elif isinstance(value, list) and len(path) <= _DEEPEST:
        for i, item in enumerate(x for x in value if isinstance(x, dict | list)):
            yield from _lists_like(item, size, (*path, i), around)


def _plain_fields(value: Record, prefix: str = "") -> Record:
    """Return its texts and numbers, and those of its objects that hold no list."""
    fields: Record = {}
    for key, x in value.items():
        if isinstance(x, str):
            fields[prefix + key] = x
        elif isinstance(x, dict) and not any(isinstance(y, list) for y in x.values()):
            fields |= _plain_fields(x, f"{prefix}{key}.")
    return fields


def _values_of(value: Any) -> Iterator[Any]:
    for x in value.values() if isinstance(value, dict) else ():
        yield from _values_of(x) if isinstance(x, dict) else [x]


def _are_times(value: Any) -> bool:
    some = value[:20] if isinstance(value, list) and len(value) > 1 else [None]
    return all(isinstance(x, str) and is_time(x) for x in some)


def _are_numbers(value: list[Any]) -> bool:
    return all(x is None or (isinstance(x, str) and is_number(x)) for x in value[:20])
