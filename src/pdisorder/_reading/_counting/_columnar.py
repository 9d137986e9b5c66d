"""All the rows of a table, as arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base import _checks
from ..._base._text import plural
from ..._base._types import Array
from .._formats._frames import as_text
from .._schema._frequency import MAX_STREAMS, check_size
from .._schema._roles import Layout
from .._schema._time_column import TimeReader, Times
from .._source import Source, quote
from .._tables._cells import MAX_BINS, Cells, Lines
from .._tables._table import Table
from .._values._dates import Dates
from .._values._numbers import NumberReader


class Key:
    """A column that may name streams, with a number for each distinct name."""

    def __init__(self, label: str, column: int = 0) -> None:
        self.label, self.column = label, column  # the second counts from 1, in a table
        self._numbers: dict[str, int] = {}
        self._parts: list[NDArray[np.int32]] = []

    @property
    def names(self) -> list[str]:
        return list(self._numbers)

    @property
    def codes(self) -> NDArray[np.int32]:
        return np.concatenate(self._parts)

    def add(self, column: Any) -> bool:
        """Returns whether the names are still few enough."""
        cells, numbers = as_text(column), self._numbers
        known = {
            cell: numbers.setdefault(cell.strip(), len(numbers)) for cell in dict.fromkeys(cells)
        }
        self._parts.append(np.fromiter(map(known.__getitem__, cells), np.int32, len(cells)))
        return len(numbers) <= MAX_STREAMS

    def take(self, rows: NDArray[np.bool_]) -> "Key":
        key = Key(self.label, self.column)
        key.add(np.array(self.names, object)[self.codes[rows]].tolist())
        return key


@dataclass
class Rows:
    lines: Lines
    times: Times | None
    values: dict[int, Array]
    exposure: Array | None
    keys: list[Key]
    covariates: dict[str, Array]

    def take(self, rows: NDArray[np.bool_]) -> "Rows":
        return Rows(
            self.lines[rows],
            self.times and self.times.take(rows),
            {i: values[rows] for i, values in self.values.items()},
            None if self.exposure is None else self.exposure[rows],
            [key.take(rows) for key in self.keys],
            {name: values[rows] for name, values in self.covariates.items()},
        )


def rows_of(table: Table, layout: Layout, source: Source, *, numbers: bool = False) -> Rows:
    """`numbers` is as for `TimeReader`."""
    if layout.kind == "counts":
        check_size(table.size or 0, len(layout.values), source)
    clock = TimeReader(table, layout.time, source, numbers=numbers) if layout.time else None
    wanted = layout.values + [layout.exposure] * (layout.exposure is not None)
    readers = {
        i: NumberReader(
            source,
            counts=layout.kind != "gaps",
            semicolons=table.semicolons,
            truths=layout.kind == "events",
        )
        for i in wanted
        if i is not None
    }
    for name, i in layout.covariates.items():
        named = replace(source, name=f"{source.name}, covariate {name!r}")
        readers[i] = NumberReader(named, semicolons=table.semicolons, optional=True)
    keys = {i: Key(table.label(i), i + 1) for i in layout.keys}
    parts: dict[Any, list[NDArray[Any]]] = {name: [] for name in ("lines", "times", *readers)}
    is_each_a_bin = layout.kind == "counts" and source.match is None and source.by is None
    count_lines = source.count_lines if is_each_a_bin and table.size is None else None
    cells: Cells
    for cells in table.blocks:
        parts["lines"].append(cells.lines)
        if count_lines and sum(map(len, parts["lines"])) * len(layout.values) > MAX_BINS / 20:
            # Lines are counted much faster than they are read.
            check_size(count_lines() + 1 - table.head.lines[0], len(layout.values), source)
            count_lines = None
        if clock:
            parts["times"].append(clock.add(cells))
        for i, reader in readers.items():
            column = cells.columns[i]
            parts[i].append(
                reader.add(as_text(column) if isinstance(column, Dates) else column, cells.lines)
            )
        # A frame's rows are all here, and need no names if each has a time of its own.
        is_whole = clock and len(cells.lines) == table.size and source.by is None
        if is_whole and not source.named_by and (np.diff(parts["times"][0]) > 0).all():
            keys.clear()
        for i in [i for i, key in keys.items() if not key.add(cells.columns[i])]:
            first_times = set(table.sample(next(iter(layout.time.values()), i), 20))
            if source.by is not None or (len(keys) == 1 and len(first_times) < 10):
                check_size(1, MAX_STREAMS + 1, source)
            del keys[i]
    lines = np.concatenate(parts.pop("lines"))
    values = {i: np.concatenate(parts.pop(i)) for i in readers}
    # A report may have rows for the hour that the clocks skipped, with nothing in them.
    empty = layout.kind == "counts" and ~np.any([values[i] > 0 for i in layout.values], axis=0)
    times = clock.finish(np.concatenate(parts.pop("times")), lines, empty) if clock else None
    for i, reader in readers.items():
        reader.check_negatives(len(lines) if clock else 0)
        _remark_on(reader, table.label(i), source)
    if withheld := [cell for reader in readers.values() for cell in reader.withheld]:
        source.guess(
            f"took {plural(len(withheld), 'withheld cell')} as missing; the first is "
            f"{quote(withheld[0])}"
        )
    exposure = None if layout.exposure is None else values[layout.exposure]
    if not isinstance(source.exposure, str | int | None):
        exposure = _checks.floats("exposure", source.exposure)
        if exposure.shape not in ((), lines.shape):
            raise ValueError(
                f"exposure has shape {exposure.shape}; give one for each of {len(lines)} rows"
            )
        exposure = np.broadcast_to(exposure, lines.shape)
    covariates = {name: values[i] for name, i in layout.covariates.items()}
    values = {i: values[i] for i in layout.values}
    rows = Rows(lines, times, values, exposure, list(keys.values()), covariates)
    if times and not (exist := times.exist).all():
        if clock and clock.unknown_week:
            events = np.nansum([x[~exist] for x in values.values()])
            (source.guess if events else source.note)(
                f"left out {quote(clock.unknown_week)} and the like, with "
                f"{plural(events, 'event')}, as no such week exists"
            )
        else:
            source.note(
                f"left out {plural((~exist).sum(), 'empty row')} in an hour that the clocks "
                f"skipped, from line {lines[exist.argmin()]}"
            )
        return rows.take(exist)
    return rows


def _remark_on(reader: NumberReader, label: str, source: Source) -> None:
    if reader.negative:
        (cell, line), number = reader.negative[0], plural(len(reader.negative), "negative count")
        source.warn(f"{cell} is a correction, so {number} in {label!r} became missing", line)
    if reader.scaled:
        source.guess(f"counts such as {quote(reader.scaled)} in {label!r} are rounded")
    if reader.flagged:
        source.note(f"the flags after counts such as {quote(reader.flagged)} are not heeded")
