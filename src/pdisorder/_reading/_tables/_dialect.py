"""From lines to rows of cells: which delimiter a file uses, if any."""

import csv
import functools
import re
from collections import Counter
from collections.abc import Callable

from .._source import Source
from .._values._dates import is_date
from .._values._numbers import is_marked_number, is_number
from .._values._time_of_day import CLOCK

_DECIMAL_COMMA = re.compile(r"[+-]?\d+(?:,(\d+(?:[eE][+-]?\d+)?))?")
# What `delimiter_of` returns for a file that has no delimiting character.
WHOLE, SPACES, WIDE_SPACES = "whole", r"\s+", r"\s{2,}"


def kind_of(cell: str) -> str | None:
    """One of "date", "number" and "clock" (a time of day), or None for other text."""
    return _classify(cell) if len(cell) <= 80 else None


@functools.lru_cache(4096)  # each step in guessing a format asks about the same cells
def _classify(cell: str) -> str | None:
    if is_number(cell) or is_marked_number(cell):
        return "number"
    return "date" if is_date(cell) else "clock" if CLOCK.fullmatch(cell) else None


def delimiter_of(sample: list[str], source: Source, counts: bool) -> str:
    """How the lines of `sample`, none of them blank, are divided."""
    body = [line.strip(" ")[:5000] for line in sample if re.search(r"\d", line)][-50:]
    if not body:
        return next((delimiter for delimiter in "\t;|," if delimiter in sample[-1]), WHOLE)

    def most(test: Callable[[str], object]) -> bool:
        return sum(bool(test(line)) for line in body) > len(body) / 2

    def divides(delimiter: str) -> bool:
        rows = {line: cells_of(line, delimiter) for line in body}
        return most(lambda line: len(rows[line]) > 1 and any(map(kind_of, rows[line][:100])))

    for delimiter in "\t;|":
        if divides(delimiter):
            return delimiter
    heads = [line for line in sample if not any(map(kind_of, cells_of(line[:5000], ",")))]
    if heads and len(cells_of(heads[-1], ",")) == _usual_width(body) > 1 and divides(","):
        wordy = ", " in heads[-1] and len(heads[-1].split()) > 3  # a title, not a header
        if not wordy:
            return ","
    if all(_DECIMAL_COMMA.fullmatch(line) for line in body if kind_of(line)) and most(kind_of):
        return WHOLE if _has_decimal_commas(body, source, counts) else ","
    if most(lambda line: kind_of(line.strip('"\t'))) and not most(_may_be_label_and_count):
        return WHOLE
    if divides(","):
        return ","
    return next((spaces for spaces in (WIDE_SPACES, SPACES) if _splits_evenly(body, spaces)), WHOLE)


def cells_of(line: str, delimiter: str) -> list[str]:
    if len(delimiter) == 1:
        cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]
    line = line.strip()
    cells = [line] if delimiter == WHOLE else re.split(delimiter, line)
    return [cell.strip('"').strip() for cell in cells]


def _usual_width(body: list[str]) -> int:
    return Counter(len(cells_of(line, ",")) for line in body).most_common(1)[0][0]


def _splits_evenly(body: list[str], spaces: str) -> bool:
    rows = [cells_of(line, spaces) for line in body]
    divided = [row for row in rows if len(row) > 1 and any(map(kind_of, row))]
    width, times = Counter(map(len, divided)).most_common(1)[0] if divided else (0, 0)
    return width > 1 and times > (0.9 if spaces == WIDE_SPACES else 0.5) * len(rows)


def _may_be_label_and_count(line: str) -> bool:
    """Whether this may be a label and a count, as well as one number with its thousands apart."""
    return re.fullmatch(r"\d+ \d+", line) is not None


def _has_decimal_commas(body: list[str], source: Source, counts: bool) -> bool:
    """Whether lines such as 1851,25 hold one number each, and not two."""
    tails = [match[1] for match in map(_DECIMAL_COMMA.fullmatch, body) if match]
    if source.several_columns or str(source.column) == "2":
        return False
    if source.decimal or not all(tails):
        return source.decimal != "." or not any(tails)
    if counts:
        return any("e" in tail.lower() for tail in tails) or not any(map(float, tails))
    values = [float(tail) for tail in tails]
    padded = any(len(tail) > 1 and tail[0] == "0" for tail in tails)
    if not padded and len(set(values)) > 1 and values in (sorted(values), sorted(values)[::-1]):
        raise source.error(
            f"lines such as {body[-1]!r} may hold two numbers, or one with a decimal comma; "
            f"name the decimal mark with {source.option('decimal')}"
        )
    source.notes.append(
        f"commas are read as decimal marks; {source.option('decimal')} changes that"
    )
    return True
