"""Text that holds several tables, one below the other, and times that count from a stated date."""

import datetime as dt
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base._text import plural
from .. import _names
from .._source import Source
from .._values._dates import dates, is_date
from .._values._numbers import is_blank
from ._cells import Cells, Row
from ._dialect import kind_of

_LEAST_ROWS = 5  # Fewer rows above a table are a part of its title.
_START = re.compile(r"(?i)\b(?:start|begin|from)\w*(?: date| time)?\W{1,4}(\d[\w:./ -]*\d)")
_UNITS = "week", "day", "hour", "minute"


class _Section(NamedTuple):
    rows: list[Row]  # with its header
    lines: list[int]

    @property
    def times(self) -> tuple[str, ...] | None:
        """Its first column, if that holds times."""
        is_timed = _names.like_time(self.rows[0][0]) or is_date(self.rows[1][0].strip())
        return tuple(row[0] for row in self.rows[1:]) if is_timed else None


def one_table(rows: list[Row], lines: list[int], source: Source) -> tuple[list[Row], list[int]]:
    """Return the rows to read. Tables that have the same times are put side by side."""
    sections = _sections_in(rows, lines)
    # Tables with one header are one table, unless each counts its rows from a start of its own.
    restarts = sum(_counts_from_start(x.rows[0][0], x.rows[1][0]) for x in sections) > 1
    is_alike = len({tuple(x.rows[0]) for x in sections}) < 2
    if is_alike and not restarts:
        return rows, lines
    listed = "; ".join(f"{i}, on line {x.lines[0]}" for i, x in enumerate(sections[:30], 1))
    if source.sheet is not None:
        if str(source.sheet) not in map(str, range(1, len(sections) + 1)):
            raise source.error(f"it has no table {source.sheet!r}; its tables are {listed}")
        chosen = [sections[int(source.sheet) - 1]]
    elif len({x.times for x in sections} - {None}) == 1 and not is_alike:
        chosen = [x for x in sections if x.times]
    else:
        raise source.error(
            f"it holds {len(sections)} tables ({listed}); choose one with {source.option('sheet')}"
        )
    source.form = "file of tables"
    others = [str(x.lines[0]) for x in sections if x not in chosen]
    source.guess(
        f"it holds {len(sections)} tables, of which it read {len(chosen)}"
        + f", and left out those from line {', '.join(others)}" * bool(others)
        + f"; {source.option('sheet')} names one by its number"
    )
    sides = zip(*(x.rows for x in chosen), strict=True)
    joined = [[*first, *(cell for row in rest for cell in row[1:])] for first, *rest in sides]
    return joined, chosen[0].lines


def _counts_from_start(name: str, cell: str) -> bool:
    return _names.part_of_date(name) in _UNITS and re.fullmatch(r"0{3,}", cell.strip()) is not None


def _sections_in(rows: list[Row], lines: list[int]) -> list[_Section]:
    """A table begins after a gap, with a row of names above a row that has values."""

    def has_values(row: Row) -> bool:
        return any(kind_of(cell.strip()) for cell in row[:30])

    def begins(i: int) -> bool:
        names = [cell for cell in rows[i] if not is_blank(cell.strip())]
        is_header = len(names) > 1 and not has_values(rows[i]) and len(rows[i]) == len(rows[i + 1])
        return is_header and has_values(rows[i + 1])

    gaps = np.flatnonzero(np.diff(lines[:-1], prepend=-1) > 1).tolist()
    # Rows of several lines leave gaps too, so a great many are not searched.
    starts = [i for i in gaps[:1000] if begins(i)]
    found = (_Section(rows[a:b], lines[a:b]) for a, b in itertools.pairwise([*starts, len(rows)]))
    return list(itertools.dropwhile(lambda x: len(x.rows) <= _LEAST_ROWS, found))


def with_start(
    blocks: Iterator[Cells], head: Cells, name: str, above: Sequence[str], source: Source
) -> Iterator[Cells] | None:
    """Return the blocks with dates in their first column, if that counts from a date `above` it."""
    unit, first = _names.part_of_date(name), [cell.strip() for cell in head.columns[0][:50]]
    starts = [m[1] for line in above if (m := _START.search(line)) and is_date(m[1])]
    if unit not in _UNITS or not starts or not all(map(str.isdecimal, first)):
        return None
    if not first or (min(map(int, first)) and min(map(int, head.columns[0][-1:]))):
        return None
    start = dates(starts[-1:], [0], source.trial(time_zone=None)).values[0].item()
    source.guess(f"column {name!r} is read as {plural(2, unit)[2:]} since {start:%Y-%m-%d %H:%M}")

    def dated(cell: str) -> str:
        if not re.fullmatch(r"\d{1,5}", cell := cell.strip()):
            return cell
        return str((start + dt.timedelta(**{f"{unit}s": int(cell)})).isoformat())

    return (Cells([list(map(dated, x.columns[0])), *x.columns[1:]], x.lines) for x in blocks)
