"""Rows of a table that are not data: units below the header, totals, and notes at the foot."""

import re
from collections.abc import Iterator

import numpy as np

from .. import _names
from .._source import Source, quote
from .._values._numbers import is_blank
from . import _dialect
from ._cells import Cells, Row

_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[ymdhs]{2,4}([-/.: ][ymdhs]{2,4})+|utc|counts?|units?|#[a-z+_]+"
)
_TOTALS = ("total", "sum", "gesamt", "all")
_FOOT = 20  # the most rows of notes


def holds_units(row: Row, kinds: list[str | None]) -> bool:
    cells = [cell.strip() for cell, kind in zip(row, kinds, strict=False) if kind]
    words = [cell for cell in cells if not is_blank(cell)]
    if any(map(_dialect.kind_of, words)):
        return False
    if "date" in kinds and is_blank("".join(row[kinds.index("date") :][:1]).strip()):
        return True  # with neither a date nor a number it can be no data
    if not words:
        return False
    plain = len(cells) > 1 and not any(re.search(r"\d\d", cell) for cell in cells)
    return plain or all(map(_UNIT.fullmatch, words))


def drop_totals_and_notes(
    blocks: Iterator[Cells], names: list[str], kinds: list[str | None], source: Source
) -> Iterator[Cells]:
    valued = [i for i, kind in enumerate(kinds) if kind]
    label = kinds.index("date") if "date" in kinds else valued[0] if valued else 0
    cells: Cells | None = next(blocks)
    totals: list[int] = []
    headers: list[int] = []
    while cells is not None:
        following, kept = next(blocks, None), np.ones(len(cells.lines), bool)
        for column in {0, label} if valued else ():
            text = "".join(cells.columns[column])
            # One letter is found much sooner than a word, and each of the words has one of these.
            if any(x in text for x in "aAuU") and any(map(text.lower().__contains__, _TOTALS)):
                named = {cell for cell in set(cells.columns[column]) if _names.like_total(cell)}
                for i in (i for i, cell in enumerate(cells.columns[column]) if cell in named):
                    kept[i] = _dialect.kind_of(cells.columns[label][i].strip()) == kinds[label]
        totals += cells.lines[~kept].tolist()
        if valued and names[label] and names[label] in cells.columns[label]:
            is_header = np.array([cell == names[label] for cell in cells.columns[label]])
            headers, kept = headers + cells.lines[is_header].tolist(), kept & ~is_header
        for what, lines in (("row of totals", totals), ("repeated header", headers)):
            if lines and following is None:
                more = f", and {len(lines) - 1:,} more" * (len(lines) > 1)
                source.notes.append(f"skipped the {what} on line {lines[0]}{more}")
        if following is None and len(kinds) > 1 and valued:
            _drop_foot(cells, kept, label, kinds, source)
        yield cells if kept.all() else cells.where(kept)
        cells = following


def _drop_foot(
    cells: Cells, kept: np.ndarray, label: int, kinds: list[str | None], source: Source
) -> None:
    for i in np.flatnonzero(kept)[:0:-1][:_FOOT].tolist():
        row = [column[i].strip() for column in cells.columns]
        worded = re.match(r"\W*[^\W\d]{2}.*[ :]", row[0])
        if worded and not any(row[1:]) and not _dialect.kind_of(row[0]):
            source.notes.append(f"skipped the note on line {cells.lines[i]}: {quote(row[0])}")
        elif not row[label] and _is_sum(cells, i, kinds):
            source.notes.append(f"skipped the row of totals on line {cells.lines[i]}")
        else:
            return
        kept[i] = False


def _is_sum(cells: Cells, row: int, kinds: list[str | None]) -> bool:
    for column, kind in zip(cells.columns, kinds, strict=True):
        if kind != "number":
            continue
        *above, last = (re.sub(r"[ ,.]", "", cell) for cell in column[: row + 1])
        if last.isdecimal() and sum(int(x) for x in above if x.isdecimal()) == int(last):
            return True
    return False
