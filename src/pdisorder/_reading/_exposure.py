"""The values of an exposure, from a table with a row for each of its steps."""

from typing import Any, NamedTuple

import numpy as np

from .._base._types import Array
from ._counting._columnar import rows_of
from ._formats._logs import Log
from ._formats._opening import open_input
from ._schema import _columns
from ._schema._roles import Layout
from ._schema._time_column import Times, order_of
from ._source import Source


class Steps(NamedTuple):
    values: Array
    column: str
    times: Times | None  # of the rows, which are then evenly spaced


def exposure_in(thing: Any, source: Source, option: str, wanted: str | None) -> Steps:
    """`wanted` names the column of the values, as the user's `option` does."""
    with open_input(thing, source, counts=True) as table:
        if isinstance(table, Log):
            raise source.error("it is a log of events, and holds no exposure")
        if not len(table.head.lines):
            raise source.no_data("it holds no values")
        chosen = None if wanted is None else _columns.find_column(table, source, option, wanted)
        time = {}
        if len(table.names) > 1:
            time = _columns.find_row_times(table, source, set() if chosen is None else {chosen})
        # Labels such as "Mon" or "06:00" give only the order of the rows.
        if any(table.kinds[i] not in ("date", "number") for i in list(time.values())[:1]):
            time = {}
        if chosen is None:
            free = [i for i in range(len(table.names)) if i not in time.values()]
            numeric = [i for i in free if table.kinds[i] == "number"] or free
            if len(numeric) != 1:
                raise source.error(
                    f"name the column of the exposure with {source.option(option)}; the columns "
                    f"are {_columns.format_names(table, list(range(len(table.names))))}"
                )
            (chosen,) = numeric
        # Like gaps, and unlike counts, the values may have decimals and may not be missing.
        rows = rows_of(table, Layout("gaps", time, [chosen]), source, numbers=True)
    order = slice(None) if rows.times is None else order_of(rows.times, source)
    values, lines = rows.values[chosen][order], rows.lines[order]
    if (values < 0).any():
        raise source.error("an exposure cannot be negative", int(lines[values.argmin()]))
    times = None if rows.times is None or len(values) < 2 else rows.times.take(order)
    if times is not None:
        gaps = np.diff(times.values)
        # Months differ by a tenth, and so do days when the clocks change.
        if (uneven := ~(abs(gaps - np.median(gaps)) < 0.11 * np.median(gaps))).any():
            raise source.error(
                f"the times in column {times.column!r} are not evenly spaced, but an exposure "
                "needs one row for each step",
                int(lines[uneven.argmax() + 1]),
            )
    return Steps(values, table.label(chosen), times)
