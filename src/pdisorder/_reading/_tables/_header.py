"""What the first rows of a table say: the kind of each column, and which row is the header."""

from collections import Counter

from .. import _names
from .._source import Source
from .._values._numbers import MISSING, is_blank
from . import _dialect
from ._cells import Row, filled_width

PREAMBLE = 100  # the most rows above the data


def kinds_of(rows: list[Row]) -> list[str | None]:
    """What most cells of each column hold."""
    most = 60 if len(rows[-1]) < 300 else 12
    sample = [[cell.strip() for cell in row] for row in rows[:: max(1, len(rows) // most)]]
    body = [row for row in sample if any(map(_dialect.kind_of, row))] or sample
    usual = Counter(map(len, reversed(body))).most_common(1)[0][0]
    kinds = []
    for i in range(max(filled_width(row) for row in body if len(row) == usual) or 1):
        cells = [row[i] for row in body if i < len(row) and not is_blank(row[i])]
        # A column may be empty for long stretches, or altogether under a date that heads it.
        if not cells or (
            len(rows) > 2
            and cells == [x.strip() for x in rows[0][i : i + 1]]
            and _dialect.kind_of(cells[0]) == "date"
        ):
            cells = [c for row in rows[1:] if i < len(row) and not is_blank(c := row[i].strip())]
            del cells[60:]
        votes = Counter(map(_dialect.kind_of, reversed(cells)))
        kinds.append(votes.most_common(1)[0][0] if votes else None)
    return kinds


def is_header(cells: Row, source: Source, *, strict: bool = False) -> bool:
    """Whether a row, seen alone, names the times. If `strict`, it must do so plainly."""
    wanted = _names.key(str(source.time_column or ""))
    timed = _names.plainly_time if strict else _names.like_time
    short = all(len(cell.split()) < 5 for cell in cells)
    return short and any(timed(cell) or _names.key(cell) == wanted != "" for cell in cells)


def find_header(rows: list[Row], kinds: list[str | None], source: Source) -> int | None:
    """The index of the row above the data. Any row below it that is not data is an error."""
    valued = [i for i, kind in enumerate(kinds) if kind]
    wanted = _names.key(source.column) if isinstance(source.column, str) else None
    first_data = None
    for index, raw in enumerate(rows):
        row = [cell.strip() for cell in raw] + [""] * len(kinds)
        matches = [_dialect.kind_of(row[i]) == kinds[i] for i in valued]
        dates = sum(_dialect.kind_of(row[i]) == "date" for i in valued if kinds[i] == "number")
        if dates > 2 and not any(kind == "date" for kind in kinds) and dates > len(valued) / 2:
            return index  # dates across the top
        if valued and all(matches):
            first_data = index if first_data is None else first_data
            break
        named = any(
            _names.key(cell) == wanted or (len(cell.split()) < 3 and _names.plainly_time(cell))
            for cell in row
            if not _dialect.kind_of(cell)
        )
        if named and filled_width(raw) >= len(kinds) - 1 and not any(matches):
            return index
        if first_data is None and not named and filled_width(raw) >= len(kinds) - 1:
            cells = [row[i] for i in valued]
            faulty = _is_faulty_data(cells, matches)
            partly = any(matches) and all(
                ok or is_blank(c) for ok, c in zip(matches, cells, strict=True)
            )
            missing = cells and all(cell.casefold() in MISSING for cell in cells)
            if faulty or missing or (partly and filled_width(raw) > 1):
                first_data = index
    if first_data is None:
        return 0
    # A word just above the data may be a bad cell, and the header the row above that.
    header = first_data - 1
    while (
        header > 0 and _may_be_header(rows[header - 1], kinds) and not _has_known_name(rows[header])
    ):
        header -= 1
    return header if header >= 0 else None


def _is_faulty_data(cells: list[str], matches: list[bool]) -> bool:
    """Whether a row is faulty data, and not a header whose names hold digits, such as S1042."""
    numeric = [sum(map(str.isdigit, cell)) > 0.6 * len(cell) for cell in cells]
    words = [cell for cell, digits in zip(cells, numeric, strict=True) if cell and not digits]
    if any(map(_names.like_time, words)) or (words and not any(matches)):
        return False
    return any(numeric)


def _may_be_header(row: Row, kinds: list[str | None]) -> bool:
    """Whether the row is full, and does not read like a title."""
    wordy = len(row[0].split()) > 1 if len(kinds) == 1 else ", " in ",".join(row)
    return all(row[: len(kinds)]) and filled_width(row) >= len(kinds) and not wordy


def _has_known_name(row: Row) -> bool:
    tests = _names.like_time, _names.like_count, _names.like_duration
    return any(test(cell) for cell in row for test in tests)
