"""Several files as one, in order of time: rotated logs, or a table in parts."""

import contextlib
import glob
import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._decoding._encoding import Block
from .._source import NoData, Source
from .._tables._cells import Cells
from .._tables._table import Table
from .._values._dates import dates, epoch_scale, is_date
from ._frames import as_text
from ._logs import Log
from ._metrics import Metrics

Opener = Callable[[str], AbstractContextManager[Table | Log | Metrics]]
BlockReader = Callable[[str], Iterator[Block]]
_HEAD, _OPENING = 2000, 50_000  # rows, and characters
_SLACK = 60  # seconds, by which lines may be out of order
_LONG_GAP = 100  # usual gaps between lines


def paths_in(thing: Any) -> list[str] | None:
    """Those of a list or a pattern. Text in a list may also be data, such as dates."""
    if isinstance(thing, str | os.PathLike):
        if os.path.lexists(thing) or not re.search(r"[*?[]", os.fsdecode(thing)):
            return None
        thing = [thing]
    elif not (isinstance(thing, list | tuple) and len(thing) and _is_path(thing[0])):
        return None
    found: dict[str, str] = {}
    for name in map(os.fsdecode, thing):
        matches = [] if os.path.lexists(name) else sorted(filter(os.path.isfile, glob.glob(name)))
        for path in matches or [name]:
            found.setdefault(os.path.realpath(path), path)
    return list(found.values())


def _is_path(item: Any) -> bool:
    if not isinstance(item, str):
        return isinstance(item, os.PathLike)
    return os.path.isfile(item) or bool(re.search(r"\*|\.[a-z]{2,7}(\.\d+)?$", item))


class _Part(NamedTuple):
    path: str
    found: Table | Log | Metrics  # whose file is closed again
    size: int


def joined(
    paths: list[str], source: Source, opener: Opener, blocks_of: BlockReader
) -> Table | Log | Metrics:
    """The largest file tells the format. One is open at a time, and empty ones are passed over."""
    parts = []
    for path in paths:
        with _named(source, path), contextlib.suppress(NoData), opener(path) as found:
            parts.append(_Part(path, found, os.path.getsize(path)))
    if not parts:
        raise source.no_data("its files hold no data")
    source.modified = max(os.path.getmtime(part.path) for part in parts)
    logs = [
        part.found for part in sorted(parts, key=lambda x: -x.size) if isinstance(part.found, Log)
    ]
    if logs:
        return _joined_logs([part.path for part in parts], logs[0], source, blocks_of)
    metrics, others = Metrics(), [part for part in parts if not isinstance(part.found, Metrics)]
    if len(others) == len(parts):
        return _joined_tables(parts, source, opener)
    if others:
        raise source.error(f"{others[0].path} holds no metrics, unlike another of the files")
    for part in parts:
        assert isinstance(part.found, Metrics)
        metrics.add(part.found)
    return metrics


def _joined_logs(paths: list[str], like: Log, source: Source, blocks_of: BlockReader) -> Log:
    def length(path: str) -> int:
        return sum(len(block.text) for block in _within(source, path, blocks_of(path)))

    starts: dict[str, str] = {}
    openings: dict[str, str] = {}
    for path in paths:
        opening = next(_within(source, path, blocks_of(path))).text[:_OPENING]
        if not (stamps := list(filter(None, like.stamper(opening)))):
            if len(opening) == _OPENING:
                raise source.error(f"{path} has no time stamps like those of the other files")
            source.guess(f"left out {path}, which has no time stamp")
            continue
        starts[path], openings[path] = stamps[0], opening
        for twin in [
            x for x, own in openings.items() if own[: len(opening)] == opening[: len(own)]
        ]:
            if twin != path and path in starts:
                shorter, longer = sorted((path, twin), key=length)
                source.guess(f"left out {shorter}, which begins just as {longer} does")
                del starts[shorter], openings[shorter]

    def all_blocks() -> Iterator[Block]:
        before, last = 0, None
        for path in _in_order(starts, source):
            source.parts.append((before, path))
            first, stamp = _time_of(starts[path], path, source), starts[path]
            if last and first is not None:
                _check_joint(last, path, first, source)
            for line, text in _within(source, path, blocks_of(path)):
                yield Block(source.parts[-1][0] + line, text)
                before = source.parts[-1][0] + line + text.count("\n")
                stamp = next(filter(None, like.stamper(text[-_OPENING:])[:0:-1]), stamp)
            end = _time_of(stamp, path, source)
            lines = before - source.parts[-1][0]
            last = None if first is None or end is None else _Span(path, first, end, lines)

    return like._replace(blocks=all_blocks())


class _Span(NamedTuple):
    path: str
    first: float
    last: float
    lines: int


def _check_joint(before: _Span, path: str, first: float, source: Source) -> None:
    """Whether a log goes on about where the one before it ended."""
    gap, length = first - before.last, before.last - before.first
    if gap < -_SLACK:
        source.warn(f"{before.path} and {path} overlap in time; an entry in both counts twice")
    elif length > 0 and gap > length * max(0.5, _LONG_GAP / before.lines):
        source.warn(
            f"a file may be missing between {before.path} and {path}; the gap counts as a silence"
        )


def _time_of(text: str, path: str, source: Source) -> float | None:
    """In seconds, if it is a date or a Unix time. A date with no year gets that of its file."""
    with contextlib.suppress(ValueError):
        if is_date(text := text.strip()):
            own = source.trial(modified=os.path.getmtime(path), year=None)
            return float(dates([text], [0], own).values.view(np.int64)[0] / 1e6)
        if scale := epoch_scale(float(text)):
            return float(text) / scale
    return None


def _joined_tables(parts: list[_Part], source: Source, opener: Opener) -> Table:
    tables = {part.path: part.found for part in parts if isinstance(part.found, Table)}
    main = tables[max(parts, key=lambda part: part.size).path]
    for path, table in tables.items():
        if sorted(table.names) != sorted(main.names):
            raise source.error(
                f"{path} has the columns {table.names!r:.200}, but another has {main.names!r:.200}"
            )

    def arranged(table: Table, cells: Cells, before: int) -> Cells:
        same = table.names == main.names
        columns = (
            cells.columns if same else [cells.columns[table.names.index(x)] for x in main.names]
        )
        return Cells(columns, cells.lines + before)

    column = main.kinds.index("date") if "date" in main.kinds else 0
    heads = {path: arranged(table, table.head, 0) for path, table in tables.items()}
    order = _in_order({k: x.columns[column][0] for k, x in heads.items() if len(x.lines)}, source)
    head: list[list[str]] = [[] for _ in main.names]
    for path in order:
        for cells, more in zip(head, heads[path].columns, strict=True):
            cells += as_text(more, max(_HEAD - len(cells), 0))

    def all_blocks() -> Iterator[Cells]:
        last = 0
        for path in order:
            source.parts.append((before := last, path))
            with opener(path) as table:
                assert isinstance(table, Table)
                for cells in _within(source, path, table.blocks):
                    yield arranged(table, cells, before)
                    last = before + int(cells.lines.max(initial=0))

    if not order:
        raise source.no_data("its files hold no data")
    lines = np.arange(1, len(head[0]) + 1)
    return replace(main, head=Cells(head, lines), blocks=all_blocks(), size=None)


def _in_order(firsts: dict[str, str], source: Source) -> list[str]:
    """By each file's first time or, where those are no dates, by the numbers in its name."""
    times = {path: _time_of(text, path, source) for path, text in firsts.items()}
    if None not in times.values():
        return sorted(times, key=lambda path: times[path] or 0)
    return sorted(firsts, key=lambda path: re.sub(r"\d+", lambda m: m[0].zfill(20), path))


@contextlib.contextmanager
def _named(source: Source, path: str) -> Iterator[None]:
    """While one file is read, errors are about that file and its own lines."""
    name, parts, source.name, source.parts = source.name, source.parts, path, []
    try:
        yield
    finally:
        source.name, source.parts = name, parts


def _within(source: Source, path: str, items: Iterator[Any]) -> Iterator[Any]:
    while True:
        with _named(source, path):
            if (item := next(items, None)) is None:
                return
        yield item
