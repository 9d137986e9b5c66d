"""From lines to named columns: where the title ends, and which row is the header."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from . import _names, _rows
from ._numbers import MISSING
from ._source import Source, quoted
from ._text import lines_of

# A million lists would keep the garbage collector busy; it soon lets go of tuples.
Row = tuple[str, ...]
_PREAMBLE = 100  # the most rows above the data


@dataclass
class Table:
    """Rows of equal length. A name is "" where there is none; a kind is as in `kind_of`."""

    names: list[str]
    kinds: list[str | None]
    rows: list[Row]
    lines: list[int]
    semicolons: bool

    def cells(self, column: int) -> list[str]:
        return [row[column].strip() for row in self.rows]

    def label(self, column: int) -> str:
        return self.names[column] or str(column + 1)


def table_of(raw: bytes, source: Source, *, counts: bool = False) -> Table:
    text = lines_of(raw, source)
    declared = re.fullmatch(r'"?sep=(.)"?', text[0], re.IGNORECASE)
    if declared:
        text[0] = ""
    remarks = {
        i: line[1:] for i, line in enumerate(text, 1) if line[:1] == "#" and _is_remark(line)
    }
    for line in remarks:
        text[line - 1] = ""
    sample = [line for line in text[:5000] if line.strip(" \t,;|")][: 3 * _PREAMBLE]
    if not sample:
        raise source.error("it holds no data")
    delimiter = declared[1] if declared else _rows.delimiter_of(sample, source, counts)
    rows, lines = _split(text, delimiter, source)
    kinds = _kinds(rows)
    header = _header(rows[:_PREAMBLE], kinds, source)
    first = 0 if header is None else header + 1
    names = [] if header is None else [cell.strip() for cell in rows[header]]
    if header is None and (above := [line for line in remarks if line < lines[0]]):
        cells = _rows.cells_of(remarks[above[-1]], delimiter)
        names = cells if len(cells) == len(kinds) else []
    if _filled(names) < len(kinds) - 1 and header is not None:
        names, header = [], first  # a title with no header below it

    if header:
        source.notes.append(
            f"skipped the title above line {lines[header]}: {quoted(text[lines[0] - 1])}"
        )
    if remarks:
        source.notes.append(f"skipped {len(remarks)} comment line(s), from line {min(remarks)}")
    if len(names) == 1 and " " in names[0] and rows[first : first + 1] == [("",)]:
        first += 1  # the blank row under a title, which a spreadsheet writes as ""
    rows, lines = rows[first:], lines[first:]
    if counts and lines and len(kinds) == 1 and lines[-1] - lines[0] >= len(lines):
        source.notes.append("skipped blank lines; write NA for a bin that is missing")
    if names and len(names) == len(kinds) - 1:
        names.insert(0, "")  # R leaves the row names unnamed
    width = max(len(kinds), _filled(names))
    kinds += [None] * (width - len(kinds))
    _square(rows, lines, kinds, source)
    return Table((names + [""] * width)[:width], kinds, rows, lines, delimiter == ";")


def _is_remark(line: str) -> bool:
    # "#" may also head a column, or begin a spreadsheet's error value.
    return not re.match(r"#([,;\t]|N/A|[A-Z/0]+[!?]|#{4,}$)", line)


def _split(text: list[str], delimiter: str, source: Source) -> tuple[list[Row], list[int]]:
    """The rows that are not blank, and the line on which each begins."""
    if len(delimiter) > 1:
        lines = [i for i, line in enumerate(text, 1) if line.strip(" \t,;\u00a0")]
        if delimiter == _rows.WHOLE:
            return [(text[i - 1].strip().strip('"'),) for i in lines], lines
        return [tuple(_rows.cells_of(text[i - 1], delimiter)) for i in lines], lines
    rows: list[Row] = []
    lines, line = [], 1
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            # An open quote would swallow the rows below it.
            for swallowed in text[line : reader.line_num] if reader.line_num > line else ():
                cells = swallowed.split(delimiter)
                if len(cells) >= len(rows[-1] if rows else row) and any(map(_rows.kind_of, cells)):
                    raise source.error("a quote is opened and not closed", line)
            if row and (row[0].strip() or "".join(row).strip()):
                rows.append(tuple(row))
                lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise source.error(f"this is not CSV ({error})", line) from None
    if not rows:
        raise source.error("it holds no data")
    return rows, lines


def _filled(row: Sequence[str]) -> int:
    """The length of a row without the empty cells at its end."""
    return max((i + 1 for i, cell in enumerate(row) if cell.strip()), default=0)


def _kinds(rows: list[Row]) -> list[str | None]:
    """What most cells of each column hold."""
    sample = [[cell.strip() for cell in row] for row in rows[:: max(1, len(rows) // 60)]]
    body = [row for row in sample if any(map(_rows.kind_of, row))] or sample
    usual = Counter(map(len, reversed(body))).most_common(1)[0][0]
    kinds = []
    for i in range(max(_filled(row) for row in body if len(row) == usual) or 1):
        cells = [row[i] for row in body if i < len(row) and row[i].casefold() not in MISSING]
        votes = Counter(map(_rows.kind_of, reversed(cells)))
        kinds.append(votes.most_common(1)[0][0] if votes else None)
    return kinds


def _header(rows: list[Row], kinds: list[str | None], source: Source) -> int | None:
    """The index of the row above the data. Any row below it that is not data is an error."""
    valued = [i for i, kind in enumerate(kinds) if kind]
    wanted = _names.key(source.column) if isinstance(source.column, str) else None
    first_data = None
    for index, raw in enumerate(rows):
        row = [cell.strip() for cell in raw] + [""] * len(kinds)
        matches = [_rows.kind_of(row[i]) == kinds[i] for i in valued]
        if valued and all(matches):
            first_data = index if first_data is None else first_data
            break
        named = any(
            _names.key(cell) == wanted or (len(cell.split()) < 3 and _names.plainly_time(cell))
            for cell in row
            if not _rows.kind_of(cell)
        )
        if named and _filled(raw) >= len(kinds) - 1 and not any(matches):
            return index
        if first_data is None and not named and _filled(raw) >= len(kinds) - 1:
            cells = [row[i] for i in valued]
            spoilt = any(sum(map(str.isdigit, cell)) > 0.6 * len(cell) for cell in cells)
            if spoilt or (cells and all(cell.casefold() in MISSING for cell in cells)):
                first_data = index
    if first_data is None:
        return 0
    # A word just above the data may be a bad cell, and the header the row above that.
    header = first_data - 1
    while header > 0 and _may_head(rows[header - 1], kinds) and not _heads(rows[header]):
        header -= 1
    return header if header >= 0 else None


def _may_head(row: Row, kinds: list[str | None]) -> bool:
    """Whether the row is full, and does not read like a title."""
    wordy = len(row[0].split()) > 1 if len(kinds) == 1 else ", " in ",".join(row)
    return all(row[: len(kinds)]) and _filled(row) >= len(kinds) and not wordy


def _heads(row: Row) -> bool:
    tests = _names.like_time, _names.like_count, _names.like_duration
    return any(test(cell) for cell in row for test in tests)


def _square(rows: list[Row], lines: list[int], kinds: list[str | None], source: Source) -> None:
    """Pad short rows. Extra cells are harmless only after free text, which may hold delimiters."""
    width = len(kinds)
    for i in [i for i, row in enumerate(rows) if len(row) != width]:
        row, line = rows[i], lines[i]
        if len(row) < width:
            rows[i] += ("",) * (width - len(row))
        elif kinds[-1] and _filled(row) > width:
            raise source.error(f"it has {_filled(row)} cells, but other rows have {width}", line)
