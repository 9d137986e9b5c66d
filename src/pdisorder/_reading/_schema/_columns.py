"""Which column holds the times, the durations, or what the user has named."""

import re
from collections.abc import Callable

from .. import _names
from .._source import NONE, Source
from .._tables._table import Table

# The columns that make up a time, by their part: "time", with "clock" or "hour"; or "year",
# with "quarter", "week", or "month" and what may follow it.
Parts = dict[str, int]


def find_column(table: Table, source: Source, option: str, wanted: str | int) -> int:
    """The column that the user asked for, by its name or its number from 1."""
    for same in (str.strip, _names.key):
        found = [i for i, name in enumerate(table.names) if same(name) == same(str(wanted))]
        if len(found) == 1:
            return found[0]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(table.names):
        return int(wanted) - 1
    cause = "names several columns; give its number" if found else "is not a column"
    choices = format_names(table, list(range(len(table.names))))
    raise source.error(f"{source.option(option)} {wanted!r} {cause}; the columns are {choices}")


def find_event_times(table: Table, source: Source) -> Parts:
    """The times, where each row is known to be an event."""
    for option in ("time_column", "column"):
        if (wanted := getattr(source, option)) is not None:
            return add_time_parts(table, find_column(table, source, option, wanted))
    if "date" not in table.kinds and len(parts := _find_date_parts(table)) > 2:
        return parts
    tests = (
        by_name(table, _names.plainly_time),
        lambda i: table.kinds[i] == "date",
        by_name(table, _names.like_time),
    )
    _require_days(table, source)
    # A column named as the time is the time, even if its cells are bad.
    faulty = [i for i, kind in enumerate(table.kinds) if kind is None and tests[0](i)]
    candidates = sorted(value_columns(table, ("date", "number")) + faulty)
    return add_time_parts(table, choose_one(table, source, "the times", candidates, *tests))


def find_row_times(table: Table, source: Source, taken: set[int]) -> Parts:
    """The times of the rows, which may be events or bins, if there are any."""
    if source.time_column is not None:
        if source.time_column == NONE and NONE not in table.names:
            return {}
        return add_time_parts(table, find_column(table, source, "time_column", source.time_column))
    names, free = table.names, [i for i in range(len(table.names)) if i not in taken]
    if dated := [i for i in free if table.kinds[i] == "date"]:
        dated.sort(
            key=lambda i: (
                f"time {names[i]}" in source.refuted or "" in table.sample(i),
                not _names.plainly_time(names[i]),
                _names.like_end(names[i]),
                len(set(table.sample(i))) == 1,
            )
        )
        if len(dated) > 1:
            source.doubted.add(f"time {names[dated[0]]}")
            note = (
                f"column {table.label(dated[0])!r} is taken as the time; "
                f"{source.option('time_column')} names another"
            )
            (source.notes.append if _names.plainly_time(names[dated[0]]) else source.guess)(note)
        return add_time_parts(table, dated[0])
    if parts := _find_date_parts(table):
        return parts
    timed = [i for i in free if _names.like_time(names[i]) and not _names.like_count(names[i])]
    timed = [i for i in timed if not _names.like_gap(names[i])]
    if len(free) + len(taken) > 1:
        timed += [
            i for i in free[:1] if _is_monotone(table.sample(i)) and not _names.like_count(names[i])
        ]
        # Labels that we cannot read must give an error, and not be passed over.
        timed += [
            i
            for i in free[:1]
            if table.kinds[i] in (None, "clock") and _look_like_labels(table.sample(i))
        ]
    timed.sort(key=lambda i: not _names.plainly_time(names[i]))
    return add_time_parts(table, timed[0]) if timed else {}


def add_time_parts(table: Table, column: int) -> Parts:
    """A column of times, with those that hold the rest of each time."""
    if table.kinds[column] == "clock" and table.kinds[column - 1] == "date":
        column -= 1
    if column in (parts := _find_date_parts(table)).values() and table.kinds[column] != "date":
        return parts
    if table.kinds[column] != "date" or any(":" in cell for cell in table.sample(column, 20)):
        return {"time": column}
    clocks = [i for i, kind in enumerate(table.kinds) if kind == "clock"]
    hours = [i for i, name in enumerate(table.names) if _names.part_of_date(name) == "hour"]
    plain = [i for i in clocks if i == column + 1]
    plain += [i for i in clocks if i in hours or _names.plainly_time(table.names[i])]
    if plain:
        return {"time": column, "clock": plain[0]}
    hours = [i for i in hours if table.kinds[i] == "number"]
    return {"time": column, "hour": hours[0]} if hours else {"time": column}


def find_durations(table: Table, source: Source, taken: int | None) -> int:
    if source.column is not None:
        return find_column(table, source, "column", source.column)
    candidates = [i for i in value_columns(table, ("number",)) if i != taken]
    return choose_one(
        table, source, "the durations", candidates, by_name(table, _names.like_duration)
    )


def by_name(table: Table, test: Callable[[str], bool]) -> Callable[[int], bool]:
    return lambda i: test(table.names[i])


def value_columns(table: Table, kinds: tuple[str, ...]) -> list[int]:
    """The columns of these kinds, without one that only numbers the rows."""
    columns = [i for i, kind in enumerate(table.kinds) if kind in kinds]
    return columns[1:] if len(columns) > 1 and _is_index(table, columns[0]) else columns


def choose_one(
    table: Table, source: Source, what: str, candidates: list[int], *tests: Callable[[int], bool]
) -> int:
    """The one candidate, or the one that passes the first test that any passes."""
    if len(table.kinds) == 1:
        return 0
    likely = next(
        (found for test in tests if (found := list(filter(test, candidates)))), candidates
    )
    if len(likely) == 1:
        return likely[0]
    cause = "several columns may hold" if likely else "no column seems to hold"
    choices = format_names(table, likely or list(range(len(table.names))))
    raise source.error(f"{cause} {what}; choose one of {choices} with {source.option('column')}")


def format_names(table: Table, columns: list[int]) -> str:
    shown = [repr(table.names[i]) if table.names[i] else str(i + 1) for i in columns[:30]]
    return ", ".join(shown) + ", ..." * (len(columns) > 30)


def _find_date_parts(table: Table) -> Parts:
    """The columns of a year and of its parts, if there are such."""
    found = {_names.part_of_date(name): i for i, name in reversed(list(enumerate(table.names)))}
    years = table.sample(found["year"], 5) if "year" in found else [""]
    if not all(re.fullmatch(r"\d{4}(\.0)?", year) for year in years):
        return {}
    chain = ["year", "month", "day", "hour", "minute"]
    if not {"month", "day"} <= found.keys():
        chain = ["year", *[part for part in ("week", "month", "quarter") if part in found][:1]]
    size = next((i for i, part in enumerate(chain) if part not in found), len(chain))
    if size > 1 and any(re.search(r"\d{4}", x) for x in table.sample(found[chain[1]], 5)):
        return {"time": found[chain[1]]}
    return {part: found[part] for part in chain[:size] if size > 1}


def _require_days(table: Table, source: Source) -> None:
    if "clock" in table.kinds and "date" not in table.kinds and not any(table.names):
        raise source.error("it has times of day, but no date with a year", int(table.head.lines[0]))


def _is_monotone(cells: list[str]) -> bool:
    """Whether the cells are whole numbers that only rise or only fall."""
    values = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 20]
    return len(set(values)) == len(cells) > 2 and sorted(values) in (values, values[::-1])


def _look_like_labels(cells: list[str]) -> bool:
    return len(cells) > 2 and all(len(re.findall(r"\d", cell)) > 3 for cell in cells)


def _is_index(table: Table, column: int) -> bool:
    name, cells = table.names[column], table.sample(column, 50)
    if _names.like_time(name) or _names.like_duration(name):
        return False
    runs = ([str(first + i) for i in range(len(cells))] for first in (0, 1))
    keyed = _names.key(name) in ("id", "#", "index", "rownames")
    return keyed or any(run in (cells, cells[::-1]) for run in runs)
