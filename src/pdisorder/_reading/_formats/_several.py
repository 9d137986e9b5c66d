"""Several files as one, in order of time: rotated logs, or a table in parts."""

import contextlib
import glob
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._decoding._encoding import Block
from .._source import NoData, Source
from .._tables._cells import Cells
from .._tables._table import Table
from .._values._dates import dates, is_date
from ._frames import as_text
from ._logs import Log

Opener = Callable[[str], AbstractContextManager[Table | Log]]
BlockReader = Callable[[str], Iterator[Block]]
_HEAD = 2000  # rows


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
    found: Table | Log  # whose file is closed again
    size: int


def joined(paths: list[str], source: Source, opener: Opener, blocks_of: BlockReader) -> Table | Log:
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
    if not logs:
        return _joined_tables(parts, source, opener)
    starts, sums = {}, {}
    for part in parts:
        with _named(source, part.path), contextlib.closing(blocks_of(part.path)) as blocks:  # type: ignore[type-var]
            text = next(blocks).text
            if not (stamps := list(filter(None, logs[0].stamper(text[:100_000])))):
                raise source.error("it has no time stamps like those of the other files")
        if (
            twin := sums.setdefault(zlib.crc32(text.encode(errors="replace")), part.path)
        ) == part.path:
            starts[part.path] = stamps[0]
        else:
            source.guess(f"left out {part.path}, which begins just as {twin} does")

    def all_blocks() -> Iterator[Block]:
        before = 0
        for path in _in_order(starts, source):
            source.parts.append((before, path))
            for line, text in _within(source, path, blocks_of(path)):
                yield Block(source.parts[-1][0] + line, text)
                before = source.parts[-1][0] + line + text.count("\n")

    return logs[0]._replace(blocks=all_blocks())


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
    return replace(main, head=Cells(head, lines), blocks=all_blocks())


def _in_order(firsts: dict[str, str], source: Source) -> list[str]:
    """By each file's first time or, where those are no dates, by the numbers in its name."""
    times: dict[str, Any] = {}
    with contextlib.suppress(ValueError):
        for path, text in firsts.items():
            # Dates with no year get theirs from the age of their own file.
            own = source.trial(modified=os.path.getmtime(path), year=None)
            times[path] = (
                dates([text], [0], own).values[0].item() if is_date(text.strip()) else None
            )
    if len(times) == len(firsts) and None not in times.values():
        return sorted(times, key=times.__getitem__)
    with contextlib.suppress(ValueError):
        if len(set(firsts.values())) > 1 and min(map(float, firsts.values())) > 1e8:
            return sorted(firsts, key=lambda path: float(firsts[path]))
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
