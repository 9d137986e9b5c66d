"""JSON records, one to a line or in an array: a log, or a table if they hold counts."""

import contextlib
import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base._types import Record
from .. import _names
from .._decoding._encoding import Block
from .._source import Source
from .._tables import _dialect
from .._tables._cells import Cells
from .._values._dates import dates, is_date, is_time
from ._logs import Stamper

_STAMP_KEYS = ("timestamp", "time", "ts", "datetime", "eventtime", "asctime", "t", "date")


def record_in(line: str) -> Record | None:
    """The fields of a JSON object as text. Those of inner objects have dots in their names."""
    try:
        record = (
            json.loads(line, parse_float=str, parse_int=str) if line.lstrip()[:1] == "{" else None
        )
        return flattened(record) if isinstance(record, dict) else None
    except (RecursionError, ValueError):
        return None


def records_in(sample: list[str]) -> list[Record]:
    """The objects in these lines, none of which is blank, if they are enough to call it JSON."""
    records = list(filter(None, map(record_in, sample)))
    return records if len(records) >= sum(not line[0].isspace() for line in sample) / 3 else []


def hold_counts(records: list[Record], source: Source) -> bool:
    is_keyed = source.by is not None and source.match is None
    if source.kind or is_keyed:
        return source.kind != "events" or is_keyed
    numeric = [key for key, value in records[0].items() if _dialect.kind_of(value) == "number"]
    shared = [key for key in numeric if all(key in record for record in records)]
    timed = any(":" in value and _dialect.kind_of(value) == "date" for value in records[0].values())
    worded = any(re.search("(?i)msg|message|level|event$", key) for key in records[0])
    plain = not timed and any(_dialect.kind_of(value) == "date" for value in records[0].values())
    counting = any(_names.like_count(key) or key in ("value", source.column) for key in shared)
    return (counting and not worded) or plain or (not worded and _are_regular(records, source))


def _are_regular(records: list[Record], source: Source) -> bool:
    """Whether some field holds times at equal steps, as those of events never are."""
    for key in (key for key, value in records[0].items() if is_time(value)):
        texts = list(dict.fromkeys(record.get(key, "") for record in records))
        with contextlib.suppress(ValueError):
            if is_date(texts[0]):
                times = dates(texts, [0] * len(texts), source.trial()).values.view(np.int64)
            else:
                times = np.array(texts, float)
            if len(times) > 7 and len(records[0]) > 1:
                steps = np.diff(times)
                if np.mean(steps == steps[0]) > 0.9 and len(records) % len(times) < len(times) / 10:
                    return True
    return False


def cells_of(blocks: Iterator[Block], names: list[str], source: Source) -> Iterator[Cells]:
    """`match` looks at each whole line, as it does in a log."""
    pattern, known = source.pattern or re.compile(r"\S"), set(names)
    for first, text in blocks:
        lines = enumerate(text.split("\n"), first)
        found = [(i, record_in(line)) for i, line in lines if pattern.search(line) and line.strip()]
        records = [record for _, record in found if record is not None]
        if len(records) < len(found):
            raise source.error("this is not a JSON object", next(i for i, r in found if r is None))
        if late := sorted(set().union(*records) - known):
            source.guess(f"left out the fields {late!r:.300}, which the first objects do not have")
            known.update(late)
        columns = [[record.get(name, "") for record in records] for name in names]
        yield Cells(columns, np.array([i for i, _ in found], np.int64))


def stamper_of(records: list[Record], source: Source) -> Stamper:
    key, *rivals = _stamp_keys(records, source)
    source.doubted.add(f"time {key}")
    quick = re.compile(rf'"{re.escape(key)}" ?: ?"?((?<=")[^"\\\n]*|[\d.]+)')

    def stamps(text: str) -> list[str]:
        # With no inner objects, and the key once in each line, nothing else can be taken for it.
        lines, found = text.count("\n") + 1, quick.findall(text)
        if len(found) == lines == text.count("{") == text.count(f'"{key}"') and "\\/" not in text:
            return found
        objects = list(map(record_in, text.split("\n")))
        if any(x and not x.get(key) and any(map(x.get, rivals)) for x in objects):
            source.refute(f"time {key}")
        return [(record or {}).get(key, "") for record in objects]

    return stamps


def _stamp_keys(records: list[Record], source: Source) -> list[str]:
    """Return the field of the times, and then any others that as many of these objects have."""
    votes = Counter(key for record in records for key, value in record.items() if is_time(value))
    if (wanted := source.time_column or source.column) is not None:
        named = [k for r in records for k in r if _names.key(k) == _names.key(str(wanted))]
        if not named:
            raise source.error(
                f"its objects have no field {wanted!r}; they have {list(records[0])!r:.300}"
            )
        return named[:1]
    keys = [key for key, count in votes.items() if count == max(votes.values())]
    keys = [key for key in keys if f"time {key}" not in source.refuted] or keys
    if not keys:
        raise source.error(
            f"no field of its objects holds a time; name one with {source.option('time_column')}"
        )

    def rank(key: str) -> tuple[int, bool]:
        bare = re.sub(r"[\W_]", "", key.lower().removesuffix(".$date"))
        place = _STAMP_KEYS.index(bare) if bare in _STAMP_KEYS else len(_STAMP_KEYS)
        return place, not _names.like_time(key)

    key = min(keys, key=rank)
    sure = len(keys) == 1 or rank(key)[0] < len(_STAMP_KEYS)
    note = f"the field {key!r} is taken as the time; {source.option('time_column')} names another"
    (source.notes.append if sure else source.guess)(note)
    return [key, *(x for x in keys if x != key)]


def flattened(record: dict[str, Any], path: str = "") -> Record:
    fields = {}
    for key, value in record.items():
        if isinstance(value, dict):
            fields.update(flattened(value, f"{path}{key}."))
        else:
            fields[path + key] = "" if value is None else str(value)
    return fields
