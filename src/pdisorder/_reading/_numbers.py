"""From cells to numbers."""

import re
from collections.abc import Sequence

import numpy as np

from .._base._types import Array
from ._source import Source, quoted

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "."})
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_SPACED = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))")
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def is_number(cell: str) -> bool:
    return any(_PLAIN.fullmatch(_plain(cell, decimal)) for decimal in ".,")


def numbers(
    cells: Sequence[str],
    lines: Sequence[int],
    source: Source,
    *,
    counts: bool = False,
    semicolons: bool = False,
) -> Array:
    """Finite numbers, or with `counts`, whole ones and NaN for a missing cell."""
    decimal = source.decimal or _decimal_mark(cells, source, counts, semicolons)
    joined = "\n".join(cells)
    quick = "_" not in joined and ("," if decimal == "." else ".") not in joined
    try:
        values = np.array(joined.replace(",", ".").split("\n") if quick else [], dtype=float)
    except ValueError:
        values = np.empty(0)
    if len(values) != len(cells):
        plain = (_plain(cell, decimal) for cell in cells)
        values = np.array([float(cell) if _PLAIN.fullmatch(cell) else np.nan for cell in plain])
    bad = ~np.isfinite(values)
    if counts:
        bad |= (values < 0) | (values != np.floor(values))
    for i in np.flatnonzero(bad).tolist():
        if not (counts and cells[i].casefold() in MISSING):
            wanted = "a count (a whole number, 0 or more)" if counts else "a number"
            found = quoted(cells[i]) if cells[i] else "an empty cell"
            raise source.error(f"{found} is not {wanted}", lines[i])
    return values


def _plain(cell: str, decimal: str) -> str:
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
    fits = {mark: sum(bool(_PLAIN.fullmatch(_plain(c, mark))) for c in sample) for mark in ".,"}
    mark, other = (",", ".") if marked[","] else (".", ",")
    if fits["."] != fits[","] or not all(_GROUPED[mark].fullmatch(cell) for cell in sample):
        return max(",.", key=lambda mark: (fits[mark], len(marked[mark])))
    # Every mark has three digits after it, so it may part thousands or decimals.
    if counts and not all(cell.endswith("000") for cell in marked[mark]):
        return other
    if len(marked[mark]) == len(cells) and (counts or semicolons):
        return mark
    raise source.error(
        f"{quoted(marked[mark][0])} may have a decimal mark or a thousands separator; "
        f"name the decimal mark with {source.option('decimal')}"
    )
