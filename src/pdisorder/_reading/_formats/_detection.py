"""Whether some lines are JSON records, a log or a table."""

import re
from collections import Counter

from ..._base._types import Record
from .._source import NONE, Source
from .._tables import _dialect
from .._tables._header import is_header
from .._values._dates import is_time
from . import _json, _logs
from ._fields import REQUEST

_HEAD = 4  # lines, among which a header is


def detect_format(
    sample: list[str], source: Source, counts: bool = False
) -> tuple[list[Record], _logs.Stamper | None]:
    """JSON's records, a log's stamper, or neither for a table. No line of `sample` is blank."""
    records = _json.records_in(sample)
    tabular = source.several_columns or (source.column, source.time_column) != (None, None)
    tabular |= any(_is_column(str(key), sample, source) for key in source.keys)
    if records or tabular or not _is_log(sample, source, counts):
        return records, None
    size = len(source.odd_lines)
    return [], _logs.stamper_of(sample[:size] + source.odd_lines if size else sample, source)


def _is_column(key: str, sample: list[str], source: Source) -> bool:
    """Whether what names the streams is in a header, or a number, and so no field of a log."""
    if key == NONE or (source.pattern and key in source.pattern.groupindex):
        return False
    head = "\n".join(sample[:_HEAD])
    if key in REQUEST.groupindex and REQUEST.search(head):
        return False
    head = head.casefold()
    return key.isdecimal() or (key.casefold() in head and f"{key}=".casefold() not in head)


def _is_log(sample: list[str], source: Source, counts: bool) -> bool:
    """Whether these lines are entries with stamps, and not the rows of a table."""
    stamps = list(map(_logs.search_stamp, sample))
    entries = [m for m in stamps if m]
    if len(entries) <= len(sample) / 2 and _logs.unix_field(sample):
        # With no header, a row of a table has few words beside its time.
        words = [len(re.findall(r"(?<![^\s|])[^\W\d]", line)) for line in sample]
        if sum(words) >= 3 * len(sample) and not is_header(re.split(r"[\s|]+", sample[0]), source):
            return True
    rests = [m.string[: m.start()] + m.string[m.end() :] for m in entries]
    if sum(bool(re.search(r"[^\W\d_]|\[", rest)) for rest in rests) <= len(rests) / 2:
        return False
    first = stamps.index(entries[0])
    for delimiter in ("\t", ";", "|", ",", _dialect.WIDE_SPACES, _dialect.SPACES):
        rows = [_dialect.cells_of(m.string, delimiter) for m in entries[:50]]
        width, times = Counter(map(len, rows)).most_common(1)[0]
        kinds = [list(map(_dialect.kind_of, row[:100])) for row in rows]
        if width < 2 or sum("date" in row or "number" in row for row in kinds) <= len(rows) / 2:
            continue
        spaces = len(delimiter) > 1
        for line in sample[max(first - 3, 0) : first]:
            names = _dialect.cells_of(line, delimiter)
            titled = len(names) > 1 and is_header(names, source, strict=spaces)
            fitting = titled or (len(names) == width and not spaces)
            if fitting and not _is_prose(line, delimiter, rows, source):
                return False
        # With no header it is a table only if it is regular, and a column may hold counts.
        worded = delimiter == "|" and all(" " in row[-1] for row in rows)
        regular = (
            not worded and times == len(rows) and len(entries) == len(sample) - first and not spaces
        )
        counted = all("date" in row and "number" in row for row in kinds)
        if regular and counted and (counts or width <= 4):
            return False
    return len(entries) > len(sample) / 100


def _is_prose(line: str, delimiter: str, rows: list[list[str]], source: Source) -> bool:
    """Whether a line that passes for a header is a sentence, such as "error, retry in time"."""
    names = _dialect.cells_of(line, delimiter)
    timed = [x for row in rows for x, cell in zip(names, row[:100], strict=False) if is_time(cell)]
    if delimiter == _dialect.SPACES:
        return bool(re.search(r", |^\w+: ", line)) or (not timed and len(names) != len(rows[0]))
    phrases = [name for name in names if len(name.split()) > 2]
    return ", " in line and is_header(phrases, source) and not is_header(timed, source)
