"""Whatever a user hands over, opened as a table or as a log."""

import contextlib
import functools
import io
import itertools
import json
import os
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from ..._base._text import plural
from ..._base._types import Record
from .._decoding._compression import SIGNATURE, read_chunks
from .._decoding._encoding import Block, read_blocks
from .._source import Source
from .._tables._day_list import table_of_days
from .._tables._table import Table, table_in_cells, table_in_text
from . import _arrow, _json, _metrics, _several, _workbook
from ._detection import detect_format
from ._documents import is_document, records_in_document
from ._frames import table_in_frame
from ._logs import Log
from ._metric_streams import table_of_metrics
from ._metrics import Metrics
from ._prometheus import Query, fetch

_SAMPLE = 300  # lines


def name_of(thing: Any) -> str:
    if isinstance(thing, list | tuple) and (paths := _several.paths_in(thing)):
        return (
            paths[0]
            if len(paths) == 1
            else f"{min(paths)} and {plural(len(paths) - 1, 'more file')}"
        )
    return os.fsdecode(thing) if isinstance(thing, str | os.PathLike) else "the data"


@contextlib.contextmanager
def open_input(
    thing: Any, source: Source, *, counts: bool = False, days: bool = False
) -> Iterator[Table | Log]:
    """`thing` is a path, several or a pattern of them, an open file, a query, or data in memory.

    `counts` says that those are expected, and `days` that a path names a list of days.
    """

    @contextlib.contextmanager
    def one(path: Any) -> Iterator[Table | Log | Metrics]:
        if os.path.isdir(path):
            source.form = "table of typed columns"
            yield table_in_frame(_arrow.Parquet(path, source), source)
            return
        with open(path, "rb") as file:
            source.modified = max(os.fstat(file.fileno()).st_mtime, source.modified or 0)
            yield _open_file(file, source, counts, days)

    def blocks_of(path: str) -> Iterator[Block]:
        with open(path, "rb") as file:
            chunks = read_chunks(file, file.read(SIGNATURE), source)
            if is_document(head := next(chunks, b"")):
                yield _lines_of(records_in_document(b"".join([head, *chunks]), source)[0])
            else:
                yield from read_blocks(filter(None, itertools.chain([head], chunks)), source)

    def lines_in(path: str) -> int:
        with open(path, "rb") as file:
            return sum(x.count(b"\n") for x in read_chunks(file, file.read(SIGNATURE), source))

    def ready(found: Table | Log | Metrics) -> Table | Log:
        if not isinstance(found, Metrics):
            return found
        source.form = "query" if found.text else "file of metrics"
        return table_of_metrics(found, source)

    paths = None if days else _several.paths_in(thing)
    if paths and len(paths) > 1:
        yield ready(_several.joined(paths, source, one, blocks_of))
    elif paths or isinstance(thing, str | os.PathLike):
        path = paths[0] if paths else thing
        source.count_lines = functools.partial(lines_in, path) if os.path.isfile(path) else None
        with one(path) as found:
            yield ready(found)
    elif isinstance(thing, Query):
        yield ready(fetch(thing, source))
    elif isinstance(thing, io.TextIOBase):
        yield ready(_open_file(io.BytesIO(thing.read().encode()), source, counts))
    elif isinstance(thing, io.IOBase):
        yield ready(_open_file(thing, source, counts))  # type: ignore[arg-type]
    else:
        source.form = "table of typed columns"
        yield table_in_frame(thing, source)


@contextlib.contextmanager
def rereadable(thing: Any) -> Iterator[Callable[[], Any]]:
    """Yield a function that returns the thing from its start. An open file is copied for that."""
    if not isinstance(thing, io.IOBase):
        yield lambda: thing
        return
    file: Any = thing
    with tempfile.TemporaryFile() as copy:
        while piece := file.read(2**20):
            copy.write(piece.encode() if isinstance(piece, str) else piece)
        yield lambda: (copy.seek(0), copy)[1]


def _open_file(
    file: BinaryIO, source: Source, counts: bool, days: bool = False
) -> Table | Log | Metrics:
    opening = file.read(SIGNATURE)
    if opening.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) and not file.seekable():
        file = io.BytesIO(opening + file.read())
    if _workbook.is_workbook(opening, file, source):
        source.form = "workbook"
        return _workbook.table_in_workbook(file, source)
    if opening.startswith(_arrow.SIGNATURE):
        source.form = "table of typed columns"
        return table_in_frame(_arrow.parquet_in(file, opening, source), source)
    chunks = read_chunks(file, opening, source)
    chunks = itertools.chain([head := next(chunks, b"")], chunks)
    if _metrics.is_answer(head):
        text = b"".join(chunks).decode("utf-8-sig", "replace")
        return _metrics.metrics_in_answers(text, source)
    if is_document(head):
        records, is_array = records_in_document(b"".join(chunks), source)
        rest: Iterator[Block] = iter([_lines_of(records)])
        if not is_array:
            source.form, names = "JSON document", list(dict.fromkeys(itertools.chain(*records)))
            return table_in_cells(names, _json.cells_of(rest, names, source), source)
    else:
        rest = read_blocks(filter(None, chunks), source)
    first = next(rest)
    blocks = itertools.chain([first], rest)
    lines = first.text.split("\n", 10 * _SAMPLE)[: 10 * _SAMPLE]
    sample = list(filter(str.strip, lines))[:_SAMPLE]
    if _metrics.is_exposition(sample):
        return _metrics.metrics_in_text(blocks, source)
    records, stamper = detect_format(sample, source, counts)
    if records and (days or _json.hold_counts(records, source)):
        names = list(dict.fromkeys(key for record in records for key in record))
        return table_in_cells(names, _json.cells_of(blocks, names, source), source)
    if days:
        return table_of_days(blocks, source)
    if records:
        return Log(blocks, _json.stamper_of(records, source), True)
    return Log(blocks, stamper) if stamper else table_in_text(blocks, source, counts)


def _lines_of(records: list[Record]) -> Block:
    return Block(1, "\n".join(map(json.JSONEncoder(ensure_ascii=False).encode, records)))
