"""The columns of a table that were not read. Each is named in a note, with the reason."""

import re
from collections.abc import Collection

from ..._base._text import plural
from .._source import Source, quote
from .._tables._table import Table
from .._values._numbers import is_blank
from ._roles import Layout


def note_unused(table: Table, layout: Layout, source: Source) -> None:
    used = {*layout.time.values(), *layout.values, layout.exposure, *layout.covariates.values()}
    used |= {i for i in layout.keys if table.label(i) in source.named_by}
    reasons: dict[str, list[int]] = {}
    for i in (i for i in range(len(table.names)) if i not in used):
        cells = [cell for cell in table.sample(i, 200) if not is_blank(cell)]
        if layout.kind == "counts" and source.column is None and _seem_values(table, i, cells):
            source.guess(
                f"left out the column {table.label(i)!r}, whose cells such as {quote(cells[0])} "
                "cannot be read as numbers"
            )
        elif cells or table.names[i]:
            reasons.setdefault(_reason(table, i, cells, layout, source), []).append(i)
    for reason, columns in reasons.items():
        note_left_out([table.label(i) for i in columns], reason, source)


def note_left_out(names: Collection[str], reason: str, source: Source) -> None:
    if names:
        listed = ", ".join(map(quote, names))
        source.note(f"left out {plural(len(names), 'column')}, {listed}: {reason}")


def _seem_values(table: Table, column: int, cells: list[str]) -> bool:
    """Whether it is text that varies and begins with a number, as counts with a unit would."""
    numbers = sum(re.match(r"[^\w\[{]{0,3}\d", cell) is not None for cell in cells)
    return table.kinds[column] is None and len(set(cells)) > 2 and numbers > len(cells) / 2


def _reason(table: Table, column: int, cells: list[str], layout: Layout, source: Source) -> str:
    if not cells:
        return "no values in the first rows"
    if table.kinds[column] in ("date", "clock"):
        return f"another has the times, and {source.option('time_column')} chooses which"
    if table.kinds[column] is None:
        return f"text, which can name the streams with {source.option('by')}"
    if layout.kind == "events":
        return f"each row is one event, unless {source.option('column')} names the counts"
    return f"{source.option('column')} chooses which to read"
