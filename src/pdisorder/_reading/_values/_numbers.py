"""From cells to numbers."""

import contextlib
import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array
from .._source import Source, quote

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", ".", "\u2013", "\u2014"})
NOT_A_COUNT = "is not a count (a whole number, 0 or more)"
_WITHHELD = re.compile(
    r"(?i)(<=?|\u2264|less than|fewer than|under) ?\d\d?|[01] ?(-|\u2013|to) ?[2-9]"
    r"|\*+|\.{2,3}|--|:( ?[a-z]{1,3})?"
    r"|#[\u00a1\u00bf]?[\w/]+[!?]|#n/?[vd]|err:5\d\d"  # a spreadsheet's errors
    r"|[\[(]?(x|c|s|d|nr|nd|supp|suppressed|withheld|masked|redacted|confidential)[\])]?"
)
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# A count may have a suffix for its scale, or a flag such as p for provisional.
_SCALES = {
    suffix: scale
    for scale, suffixes in ((1e3, "k K"), (1e6, "M Mil Mio"), (1e9, "G B Bil bn"))
    for suffix in suffixes.split()
}
_MARKED = re.compile(
    rf"(.*\d) ?(?:({'|'.join(_SCALES)})\.?|((?<= )[bcdefinprsuz]{{1,3}}|[EPRpr])"
    r"|[(\[](?:\w{1,3}|[Nn]ote \d+)[)\]]|[*\u2020\u2021]+)"
)
# These may be units too, so alone they do not show a cell to be a count.
_UNITS = frozenset({"s", "d", "in", "ns", "us", "sec", "rps", "bps", "fps", "eps", "psi", "B"})
TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_SPACED = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))")
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def is_number(cell: str) -> bool:
    return any(_PLAIN.fullmatch(_normalise(cell, decimal)) for decimal in ".,")


def is_marked_number(cell: str) -> bool:
    found = _MARKED.fullmatch(cell)
    if found is None or (found[3] and " " not in cell):  # as in 720p
        return False
    return (found[2] or found[3]) not in _UNITS and is_number(found[1])


def is_blank(cell: str) -> bool:
    """Whether the cell stands for a number that is missing or withheld."""
    return cell.casefold() in MISSING or _WITHHELD.fullmatch(cell) is not None


class NumberReader:
    """Finite numbers or, with `counts`, those of 0 or more and NaN for a missing or negative one.

    With `optional`, a cell may be missing though the numbers are not counts. The first block that
    holds a mark settles what the marks mean.
    """

    def __init__(
        self,
        source: Source,
        *,
        counts: bool = False,
        semicolons: bool = False,
        optional: bool = False,
        truths: bool = False,
    ) -> None:
        self._source, self._counts, self._semicolons = source, counts, semicolons
        self._decimal, self._optional = source.decimal, optional
        self._words = TRUTHS if truths else {}
        self.withheld: list[str] = []
        self.negative: list[tuple[str, int]] = []  # each cell, and its line
        self.scaled: str | None = None  # a cell that has a suffix for its scale
        self.flagged: str | None = None

    def add(self, cells: Sequence[str] | Array, lines: NDArray[np.int64]) -> Array:
        values = cells.astype(float) if isinstance(cells, np.ndarray) else self._parse(cells)
        bad = ~np.isfinite(values) | (self._counts & (values < 0))
        for i in np.flatnonzero(bad).tolist():
            cell = str(cells[i]).strip()
            if self._optional and cell.casefold() in MISSING:
                continue
            if self._counts and -np.inf < values[i] < 0:
                self.negative.append((cell, int(lines[i])))
                values[i] = np.nan
                continue
            if not (self._counts and is_blank(cell)):
                wanted = NOT_A_COUNT if self._counts else "is not a number"
                found = quote(cell) if cell else "an empty cell"
                raise self._source.error(f"{found} {wanted}", int(lines[i]))
            if cell.casefold() not in MISSING:
                self.withheld.append(cell)
        return values

    def _parse(self, cells: Sequence[str]) -> Array:
        joined = "".join(cells)
        if self._decimal is None and ("," in joined or "." in joined):
            bare = [cell.strip() for cell in cells]
            if self._counts and re.search(r"[^\d.,\s]", joined):
                bare = [found[1] if (found := _MARKED.fullmatch(x)) else x for x in bare]
            self._decimal = _decimal_mark(bare, self._source, self._counts, self._semicolons)
        decimal = self._decimal or "."
        if "_" not in joined and ("," if decimal == "." else ".") not in joined:
            plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
            with contextlib.suppress(ValueError):
                return np.fromiter(map(float, plain), float, len(cells))
        # Counts recur, so each spelling is parsed once.
        known = {cell: self._number(cell.strip(), decimal) for cell in dict.fromkeys(cells)}
        return np.fromiter(map(known.__getitem__, cells), float, len(cells))

    def _number(self, cell: str, decimal: str) -> float:
        if _PLAIN.fullmatch(plain := _normalise(cell, decimal)):
            return float(plain)
        found = _MARKED.fullmatch(cell) if self._counts else None
        if not (found and _PLAIN.fullmatch(plain := _normalise(found[1], decimal))):
            return self._words.get(cell.casefold(), np.nan)
        if not found[2]:
            self.flagged = self.flagged or cell
            return float(plain)
        if found[2] == "B" and not self.scaled and "." not in plain:
            return np.nan  # These may be bytes, and not billions.
        self.scaled = self.scaled or cell
        return round(float(plain) * _SCALES[found[2]], 3)

    def check_negatives(self, rows: int) -> None:
        """A few negative counts are corrections. Many show that the numbers are no counts.

        `rows` is the number of those that have times.
        """
        if len(self.negative) > math.ceil(rows / 10):
            raise self._source.error(
                f"{quote(self.negative[0][0])} {NOT_A_COUNT}", self.negative[0][1]
            )


def _normalise(cell: str, decimal: str) -> str:
    group = "," if decimal == "." else "."
    cell = _SPACED.sub("", cell.replace("\u2212", "-"))
    if group in cell:
        if not _GROUPED[group].fullmatch(cell):
            return ""
        cell = cell.replace(group, "")
    return cell.replace(decimal, ".")


def _decimal_mark(cells: Sequence[str], source: Source, counts: bool, semicolons: bool) -> str:
    marked = {mark: [cell for cell in cells if mark in cell] for mark in ".,"}
    if not marked[","] and not (semicolons and marked["."]):
        return "."
    sample = marked["."][:1000] + marked[","][:1000]
    fits = {mark: sum(bool(_PLAIN.fullmatch(_normalise(c, mark))) for c in sample) for mark in ".,"}
    mark, other = (",", ".") if marked[","] else (".", ",")
    if fits["."] != fits[","] or not all(_GROUPED[mark].fullmatch(cell) for cell in sample):
        return max(",.", key=lambda mark: (fits[mark], len(marked[mark])))
    # Every mark has three digits after it, so it may part thousands or decimals.
    if counts and not all(cell.endswith("000") for cell in marked[mark]):
        return other
    if len(marked[mark]) == len(cells) and (counts or semicolons):
        return mark
    raise source.error(
        f"{quote(marked[mark][0])} may have a decimal mark or a thousands separator; "
        f"name the decimal mark with {source.option('decimal')}"
    )
