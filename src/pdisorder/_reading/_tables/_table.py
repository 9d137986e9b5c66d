"""A table: named columns whose cells come in blocks, from text or from rows that are at hand."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base._text import plural
from .. import _names
from .._decoding._encoding import Block
from .._source import Source, quote
from .._values._numbers import is_blank
from . import _cells, _dialect, _sections, _totals_and_notes
from ._cells import MAX_COLUMNS, Cells, Row, filled_width
from ._header import PREAMBLE, find_header, kinds_of

UNREAD = "(not read)"  # stands for the cells of a column that is not looked at
_CAREFUL = 2000  # lines that are always read one by one


@dataclass
class Table:
    """A name is "" where there is none, and a kind is as in `kind_of`.

    `head` holds the first rows, by which columns are chosen. `blocks` yields all the rows, once.
    The blocks of a data frame may hold arrays of numbers, or `Dates`, in place of text.
    """

    names: list[str]
    kinds: list[str | None]
    head: Cells
    blocks: Iterator[Any]
    delimiter: str = ","
    size: int | None = None  # the number of rows, if that is known before they are read
    booleans: frozenset[int] = frozenset()  # the columns of a frame that hold true and false

    @property
    def semicolons(self) -> bool:
        return self.delimiter == ";"

    def sample(self, column: int, most: int = 5000) -> list[str]:
        return [cell.strip() for cell in self.head.columns[column][:most]]

    def label(self, column: int) -> str:
        return self.names[column] or str(column + 1)

    def only(self, columns: list[int]) -> Table:
        """The first rows of these columns, to make guesses by."""
        head = Cells([self.head.columns[i] for i in columns], self.head.lines)
        names, kinds = [self.names[i] for i in columns], [self.kinds[i] for i in columns]
        booleans = frozenset(k for k, i in enumerate(columns) if i in self.booleans)
        return Table(names, kinds, head, iter(()), self.delimiter, self.size, booleans)


def table_in_text(blocks: Iterator[Block], source: Source, counts: bool) -> Table:
    first = next(blocks := _cells.join_quoted_blocks(blocks))
    text = first.text.split("\n", 5000)[:5000]
    if declared := re.fullmatch(r'"?sep=(.)"?', text[0], re.IGNORECASE):
        first, text[0] = Block(1, first.text[len(text[0]) :]), ""
    sample = [line for line in text if line.strip(" \t,;|") and not _cells.is_remark(line)]
    if not sample:
        raise source.no_data("it holds no data")
    delimiter = (
        declared[1] if declared else _dialect.delimiter_of(sample[: 3 * PREAMBLE], source, counts)
    )
    first, plain = _split_plain_tail(first, delimiter, source)
    rows, lines, remarks = _cells.rows_of(first, delimiter, source)
    if not plain and len(delimiter) == 1:
        rows, lines = _sections.one_table(rows, lines, source)
    above = [line for line in remarks if line < min(lines[:1] or [0]) and line <= len(text)]
    remark = re.sub(r"^ ?\w+: ", "", text[above[-1] - 1][1:]) if above else ""
    hint = _dialect.cells_of(remark, delimiter) if above else []
    names, kinds, head = _split_header(rows, lines, source, hint, len(delimiter) > 1)
    if plain:
        columns = [[*a, *b] for a, b in zip(head.columns, plain.columns, strict=True)]
        head = Cells(columns, np.append(head.lines, plain.lines))
    if counts and len(kinds) == 1 and len(head.lines) and np.ptp(head.lines) >= len(head.lines):
        source.notes.append("skipped blank lines; write NA for a bin that is missing")

    def parsed() -> Iterator[Cells]:
        yield head
        for block in blocks:
            if not (cells := _cells.split_plain_block(block, delimiter, len(kinds))):
                rows, lines, more = _cells.rows_of(block, delimiter, source)
                cells = _cells.pad_rows(rows, lines, kinds, source)
                remarks.extend(more)
            yield cells
        if remarks:
            source.note(f"skipped {plural(len(remarks), 'comment line')}, from line {remarks[0]}")

    top = text[: int(head.lines[0]) - 1][-PREAMBLE:] if len(head.lines) else []
    if dated := _sections.with_start(parsed(), head, names[0], top, source):
        return _build_table(names, ["date", *kinds[1:]], dated, source, delimiter)
    return _build_table(names, kinds, parsed(), source, delimiter)


def _split_plain_tail(block: Block, delimiter: str, source: Source) -> tuple[Block, Cells | None]:
    """The block without its later rows, if those can be read the quick way and tell nothing new."""
    *early, late = block.text.split("\n", _CAREFUL)
    if len(early) < _CAREFUL or any(line.count('"') % 2 for line in early):
        return block, None
    top = Block(block.line, "\n".join(early))
    try:
        rows, lines, _ = _cells.rows_of(top, delimiter, source)
        _, kinds, head = _split_header(rows, lines, source.trial(), [])
    except ValueError:
        return block, None
    shown = len(head.lines) > _CAREFUL / 2 and all(
        sum(not is_blank(cell.strip()) for cell in column[:1000]) > 100 for column in head.columns
    )
    plain = shown and _cells.split_plain_block(
        Block(block.line + _CAREFUL, late), delimiter, len(kinds)
    )
    return (top, plain) if plain else (block, None)


def table_in_rows(rows: list[Row], lines: list[int], source: Source) -> Table:
    names, kinds, head = _split_header(rows, lines, source, [])
    return _build_table(names, kinds, iter([head]), source)


def table_in_cells(names: list[str], blocks: Iterator[Cells], source: Source) -> Table:
    """The rows are those that `match` has found already."""
    head = next(blocks)
    kinds = kinds_of([list(row) for row in zip(*head.columns, strict=True)])
    kinds = (kinds + [None] * len(names))[: len(names)]
    return _build_table(names, kinds, itertools.chain([head], blocks), source, is_matched=True)


def _build_table(
    names: list[str],
    kinds: list[str | None],
    blocks: Iterator[Cells],
    source: Source,
    delimiter: str = ",",
    *,
    is_matched: bool = False,
) -> Table:
    blocks = _totals_and_notes.drop_totals_and_notes(blocks, names, kinds, source)
    head = next(blocks)
    blocks = itertools.chain([head], blocks)
    if (pattern := source.pattern) and not is_matched:
        blocks = (cells.where(_match_rows(cells, delimiter, pattern)) for cells in blocks)
    return Table(names, kinds, head, blocks, delimiter)


def _match_rows(cells: Cells, delimiter: str, pattern: re.Pattern[str]) -> Any:
    rows = _cells.join_cells(zip(*cells.columns, strict=True), delimiter, pattern.pattern)
    return np.fromiter(map(pattern.search, rows), bool)


def _has_row_names(names: list[str], kinds: list[str | None], rows: list[Row]) -> bool:
    """R leaves its row names unnamed. They all differ, and put the other names out of place."""
    is_in_place = any(
        _names.like_time(x) and y == "date" for x, y in zip(names, kinds, strict=False)
    )
    # A year or a Unix time is no row's number.
    is_in_place |= _names.like_time(names[0]) and all(
        re.fullmatch(r"[12]\d{3}|\d{9,}", row[0].strip()) for row in rows[:5]
    )
    return not is_in_place and len({row[0] for row in rows}) == len(rows)


def _split_header(
    rows: list[Row], lines: list[int], source: Source, hint: Sequence[str], is_spaced: bool = False
) -> tuple[list[str], list[str | None], Cells]:
    """The names, the kinds and the data. `hint` holds the names in a comment, if there is one."""
    if not rows:
        raise source.no_data("it holds no data")
    if max(map(len, rows)) > MAX_COLUMNS:
        raise source.error(f"it has more columns than the limit of {MAX_COLUMNS:,}")
    kinds = kinds_of(rows)
    header = find_header(rows[:PREAMBLE], kinds, source)
    first = 0 if header is None else header + 1
    names = [] if header is None else [cell.strip() for cell in rows[header]]
    if is_spaced and len(names) < len(kinds) == len(words := " ".join(names).split()):
        names = words  # The names may stand closer together than the cells.
    if header is None and len(hint) == len(kinds):
        names = list(hint)
    if filled_width(names) < len(kinds) - 1 and header is not None:
        names, header = [], first  # a title with no header below it
    if header:
        title = quote(" ".join(rows[0]).strip())
        source.notes.append(
            f"skipped the title above line {lines[min(header, len(lines) - 1)]}: {title}"
        )
    if len(names) == 1 and " " in names[0] and rows[first : first + 1] == [[""]]:
        first += 1  # the blank row under a title, which a spreadsheet writes as ""
    if names and len(names) == len(kinds) - 1 and _has_row_names(names, kinds, rows[first:]):
        names.insert(0, "")
    width = max(len(kinds), filled_width(names))
    kinds += [None] * (width - len(kinds))
    if names and first + 1 < len(rows) and _totals_and_notes.holds_units(rows[first], kinds):
        source.notes.append(f"skipped the row of units on line {lines[first]}")
        first += 1
    names = (names + [""] * width)[:width]
    return names, kinds, _cells.pad_rows(rows[first:], lines[first:], kinds, source)
