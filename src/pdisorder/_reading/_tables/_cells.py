"""From blocks of lines to columns of cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._decoding._encoding import MAX_LINE, Block
from .._source import Source
from . import _dialect

Row = list[str]
Lines = NDArray[np.int64]
MAX_COLUMNS = 20_000
MAX_BINS = 20 * 10**6  # in all streams together
_BEYOND = "the cells beyond the last column"
_BLANK = " \t,;|\u00a0"


class Cells(NamedTuple):
    """Some rows of a table, by column, and the line on which each row begins."""

    columns: Sequence[Sequence[str]]
    lines: Lines

    def where(self, kept: NDArray[np.bool_]) -> "Cells":
        marks = kept.tolist()
        return Cells([list(itertools.compress(c, marks)) for c in self.columns], self.lines[kept])


def is_remark(line: str) -> bool:
    # "#" may also head a column, or begin a spreadsheet's error value.
    return line[:1] == "#" and not re.match(r"#([,;\t]|N/A|[A-Z/0]+[!?]|#{4,}$)", line)


def join_quoted_blocks(blocks: Iterator[Block]) -> Iterator[Block]:
    """The same text, not cut inside a quoted cell."""
    for line, text in blocks:
        while text.count('"') % 2 and len(text) < MAX_LINE and (more := next(blocks, None)):
            text += "\n" + more.text
        yield Block(line, text)


def rows_of(block: Block, delimiter: str, source: Source) -> tuple[list[Row], list[int], list[int]]:
    """The rows that are not blank, the line on which each begins, and the lines of comments."""
    text = block.text.split("\n")
    rows: list[Row] = []
    lines, remarks, at = [], [], 0
    while at < len(text):
        line, first, at = text[at], at, at + 1
        if is_remark(line):
            remarks.append(block.line + first)
        elif line.strip(_BLANK):
            if len(delimiter) > 1:
                row = _dialect.cells_of(line, delimiter)
            elif '"' not in line:
                row = line.split(delimiter)
            else:
                row, at = _parse_quoted_row(text, first, delimiter, source, block.line + first)
            if len(delimiter) > 1 or "".join(row).strip():
                rows.append(row)
                lines.append(block.line + first)
    return rows, lines, remarks


def split_plain_block(block: Block, delimiter: str, width: int) -> Cells | None:
    """The quick way, for a block in which every line is a full row."""
    text = block.text
    if "#" in text and (text[0] == "#" or "\n#" in text):
        return None
    count = text.count("\n") + 1
    columns: Sequence[Sequence[str]]
    if delimiter == _dialect.WHOLE:
        columns = [text.replace('"', "").split("\n")]
    elif len(delimiter) > 1:
        return None
    elif '"' not in text:
        cells = text.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
        ends = cells[width :: width + 1].count("\n")
        if len(cells) != count * (width + 1) - 1 or ends < count - 1:
            return None
        columns = [cells[i :: width + 1] for i in range(width)]
    else:
        try:
            reader = csv.reader(
                io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True
            )
            columns = list(zip(*reader, strict=True))
        except (csv.Error, ValueError):
            return None
    sound = len(columns) == width and len(columns[0]) == count
    # A blank row has the right number of cells too, and its first is empty.
    if not sound or not all(map(str.strip, columns[0])):
        return None
    return Cells(columns, np.arange(block.line, block.line + count))


def pad_rows(rows: list[Row], lines: list[int], kinds: list[str | None], source: Source) -> Cells:
    """Pads short rows. Extra cells are harmless only after free text, which may hold delimiters."""
    width = len(kinds)
    for i in [i for i, row in enumerate(rows) if len(row) != width]:
        if kinds[-1] and filled_width(rows[i]) > width:
            cause = f"it has {filled_width(rows[i])} cells, but other rows have {width}"
            raise source.error(cause, lines[i])
        if filled_width(rows[i]) > width and not any(_BEYOND in note for note in source.notes):
            source.note(f"left out {_BEYOND}, as on line {lines[i]}")
        rows[i] = (rows[i] + [""] * width)[:width]
    return Cells(list(zip(*rows, strict=True)) or [()] * width, np.array(lines, np.int64))


def join_cells(rows: Iterable[Sequence[str]], delimiter: str, match: str) -> Iterator[str]:
    """The rows as `match` sees them. A comma in it stands for any delimiter."""
    return map(("," if "," in match else delimiter if len(delimiter) == 1 else " ").join, rows)


def filled_width(row: Sequence[str]) -> int:
    """The length of a row without the empty cells at its end."""
    return next((i + 1 for i in range(len(row) - 1, -1, -1) if row[i].strip()), 0)


def _parse_quoted_row(
    text: list[str], first: int, delimiter: str, source: Source, line: int
) -> tuple[Row, int]:
    """The row that begins at this index, and the index after its end."""

    def parse(strict: bool) -> tuple[Row, int]:
        lines = (text[i] + "\n" for i in range(first, len(text)))
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
        return next(reader), first + reader.line_num

    try:
        row, after = parse(False)
        # An open quote would swallow the rows below it, so a row of several lines must be sound.
        return parse(True) if after > first + 1 else (row, after)
    except csv.Error as error:
        raise source.error(f"a quote is opened and not closed ({error})", line) from None
