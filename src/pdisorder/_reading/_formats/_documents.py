"""One JSON document as flat records.

Series of one shape are the streams of one table, and are named by what differs in the objects
around them.
"""

import json
import re
from typing import Any

from ..._base._text import plural
from ..._base._types import Record
from .._source import Source
from .._values._dates import is_time
from .._values._numbers import is_number
from ._nested import MANY, Series, series_in, texts_in

STREAM = "series"  # the field that names each record's series
_NAMING = re.compile(r"(?i)(^|[._])(name|label|target|key|id|metric|title|scope)$")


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
    return not (text[end:].strip() or (is_line and not _families_in(value)))


def records_in_document(text: bytes, source: Source) -> tuple[list[Record], bool]:
    """Return the records, and whether they are just the objects of an array, as in a log."""
    try:
        if re.match(rb"\s*\[\s*\{", text) and _is_long_log(document := json.loads(text)):
            return document, True
        document = json.loads(text, parse_float=str, parse_int=str)
    except (RecursionError, ValueError) as error:
        raise source.error(f"this is not sound JSON ({error})") from None
    families = _families_in(document)
    is_array = isinstance(document, list) and all(isinstance(x, dict) for x in document)
    if not families and is_array:
        return json.loads(text), True  # with its numbers as they are, for `match`
    if not families:
        raise source.error("no list in this JSON has both times and values")
    family = _chosen(families, source)
    if is_array and not family[0].path and len(family[0].records) == len(document):
        return json.loads(text), True
    source.note(f"read {plural(len(family), 'list')} at {_place(family)}, and nothing around that")
    if unfit := [name for series in family for name in series.unfit]:
        source.guess(f"left out the lists {unfit!r:.300}, which are not as long as their times")
    if len(family) == 1:
        name = next((x for key, x in family[0].around.items() if _NAMING.search(key)), "")
        key = name if name and not is_number(name) and name not in family[0].records[0] else "value"
        records = [{key if k == "value" else k: x for k, x in y.items()} for y in family[0].records]
        return records, False
    source.guesses.setdefault("streams by", [STREAM])
    pairs = zip(_names_of(family, document), family, strict=True)
    return [record | {STREAM: name} for name, x in pairs for record in x.records], False


def _is_long_log(items: list[Any]) -> bool:
    """Whether these are many records, which the first few show to hold no series of their own."""
    if len(items) < MANY or not all(isinstance(x, dict) for x in items):
        return False
    some = json.loads(json.dumps(items[:5]), parse_float=str, parse_int=str)
    return [(x.path, len(x.records)) for x in series_in(some, (), {})] == [((), len(some))]


def _families_in(document: Any) -> list[list[Series]]:
    """A single point is a series only among longer ones of its shape."""
    families: dict[Any, list[Series]] = {}
    for series in series_in(document, (), {}):
        families.setdefault(series.shape, []).append(series)
    return [x for x in families.values() if any(len(series.records) > 1 for series in x)]


def _length_of(family: list[Series]) -> float:
    return sum(len(series.records) for series in family) / len(family)


def _chosen(families: list[list[Series]], source: Source) -> list[Series]:
    """Return the one that the user has named, or else one that is by far the longest."""
    families.sort(key=_length_of, reverse=True)
    places, option = list(map(_place, families)), source.option("sheet")
    listed = ", ".join(map(repr, places[:30]))
    if source.sheet is not None:
        named = (x for x, place in zip(families, places, strict=True) if str(source.sheet) in place)
        if found := sorted(named, key=lambda x: _place(x) != source.sheet):
            return found[0]
        raise source.error(f"it has no series at {source.sheet!r}; it has them at {listed}")
    if len(families) == 1:
        return families[0]

    def longest() -> str:
        if _length_of(families[0]) < 2 * _length_of(families[1]):
            raise source.error(f"it holds several series, at {listed}; choose one with {option}")
        return places[0]

    place = source.settle("series at", longest)
    source.guess(f"of the series at {listed}, it read {place!r}; {option} names another")
    return families[places.index(place) if place in places else 0]


def _place(family: list[Series]) -> str:
    steps = zip(*(x.path for x in family), strict=True)
    words = (x[0] if len(set(x)) == 1 and isinstance(x[0], str) else "*" for x in steps)
    return ".".join(words) or "the top"


def _names_of(family: list[Series], document: Any) -> list[str]:
    """Name each series by one field around it if that is enough, and else by all that differ."""
    columns = _differing([series.around for series in family])
    naming = [x for key, x in columns.items() if _NAMING.search(key)]
    naming.sort(key=lambda x: is_number(x[0]) or bool(re.fullmatch(r"[a-zA-Z]\d*", x[0])))
    words = [x for x in columns.values() if not is_number(x[0])]
    steps = list(zip(*(x.path for x in family), strict=True))
    paths = [list(map(str, x)) for x in steps if len(set(x)) > 1]
    choices = [*([x] for x in naming), words]
    if all(x[0].isdecimal() for x in paths):
        # A place in a list says nothing, so words that lie deeper in its item are better.
        depth = 1 + max(i for i, x in enumerate(steps) if len(set(x)) > 1)
        inner = _differing([texts_in(document, series.path[:depth]) for series in family])
        labels = [x for key, x in inner.items() if re.search("(?i)label|tag", key)]
        choices += [labels, [x for x in inner.values() if not is_number(x[0])]]
    for chosen in (*choices, paths):
        names = [", ".join(filter(None, row)) for row in zip(*chosen, strict=True)]
        if len(set(names)) == len(family):
            break
    return names


def _differing(records: list[Record]) -> dict[str, list[str]]:
    keys = dict.fromkeys(key for record in records for key in record)
    columns = {key: [record.get(key, "") for record in records] for key in keys}
    return {key: x for key, x in columns.items() if len(set(x)) > 1 and not is_time(x[0])}
