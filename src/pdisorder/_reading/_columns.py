"""Which column holds what is wanted."""

from collections.abc import Callable

from . import _names
from ._source import Source
from ._table import Table


def named(table: Table, source: Source, option: str, wanted: str | int) -> int:
    """The column that the user asked for, by its name or its number from 1."""
    for same in (str.strip, _names.key):
        found = [i for i, name in enumerate(table.names) if same(name) == same(str(wanted))]
        if len(found) == 1:
            return found[0]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(table.names):
        return int(wanted) - 1
    cause = "names several columns; give its number" if found else "is not a column"
    choices = _listed(table, list(range(len(table.names))))
    raise source.error(f"{source.option(option)} {wanted!r} {cause}; the columns are {choices}")


def of_times(table: Table, source: Source) -> list[int]:
    """The column of event times, and that of the time of day if it stands apart."""
    if source.column is not None:
        column = named(table, source, "column", source.column)
        if table.kinds[column] == "clock" and table.kinds[column - 1] == "date":
            column -= 1
        return with_clock(table, column)
    tests = (
        _by_name(table, _names.plainly_time),
        lambda i: table.kinds[i] == "date",
        _by_name(table, _names.like_time),
    )
    if "clock" in table.kinds and "date" not in table.kinds and not any(table.names):
        raise source.error("it has times of day, but no date with a year", table.lines[0])
    # A column named as the time is the time, even if its cells are bad.
    spoilt = [i for i, kind in enumerate(table.kinds) if kind is None and tests[0](i)]
    candidates = sorted(_valued(table, ("date", "number")) + spoilt)
    return with_clock(table, _only(table, source, "the times", candidates, *tests))


def with_clock(table: Table, column: int) -> list[int]:
    clocks = [i for i, kind in enumerate(table.kinds) if kind == "clock"]
    if table.kinds[column] != "date" or any(":" in row[column] for row in table.rows[:20]):
        return [column]
    plain = [i for i in clocks if _names.plainly_time(table.names[i])]
    return [column, *([column + 1] if column + 1 in clocks else plain[:1])]


def of_durations(table: Table, source: Source, taken: int | None) -> int:
    if source.column is not None:
        return named(table, source, "column", source.column)
    candidates = [i for i in _valued(table, ("number",)) if i != taken]
    return _only(table, source, "the durations", candidates, _by_name(table, _names.like_duration))


def of_counts(table: Table, source: Source) -> tuple[int, int | None]:
    """The column of counts, and the one that labels their bins, if there is one."""
    asked = None if source.column is None else named(table, source, "column", source.column)
    valued = [i for i, kind in enumerate(table.kinds) if kind in ("date", "number") and i != asked]
    labels = [i for i in valued if table.kinds[i] == "date"] + [
        i
        for i in valued
        if _names.like_time(table.names[i]) and not _names.like_count(table.names[i])
    ]
    if not labels and valued and len(valued) + (asked is not None) > 1:
        labels = valued[:1] if _runs(table.cells(valued[0])) else []
    if asked is None:
        numeric = [i for i in valued if table.kinds[i] == "number"]
        candidates = [i for i in numeric if i not in labels] or numeric[-1:]
        if candidates and candidates[0] in labels and _runs(table.cells(candidates[0])):
            cause = f"column {table.label(candidates[0])!r} labels the bins, and none holds counts"
            raise source.error(f"{cause}; if it does, name it with {source.option('column')}")
        if len(candidates) > 1:
            candidates = [i for i in candidates if i or not _is_index(table, i)]
        asked = _only(table, source, "the counts", candidates, _by_name(table, _names.like_count))
    return asked, next((i for i in labels if i != asked), None)


def _runs(cells: list[str]) -> bool:
    """Whether the cells are whole numbers that only rise or only fall."""
    values = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 20]
    return len(set(values)) == len(cells) > 2 and sorted(values) in (values, values[::-1])


def _by_name(table: Table, test: Callable[[str], bool]) -> Callable[[int], bool]:
    return lambda i: test(table.names[i])


def _valued(table: Table, kinds: tuple[str, ...]) -> list[int]:
    """The columns of these kinds, without one that only numbers the rows."""
    columns = [i for i, kind in enumerate(table.kinds) if kind in kinds]
    return columns[1:] if len(columns) > 1 and _is_index(table, columns[0]) else columns


def _is_index(table: Table, column: int) -> bool:
    if _names.like_time(table.names[column]) or _names.like_duration(table.names[column]):
        return False
    cells = [row[column].strip() for row in table.rows[:50]]
    runs = ([str(first + i) for i in range(len(cells))] for first in (0, 1))
    return any(run in (cells, cells[::-1]) for run in runs) or _names.key(table.names[column]) in (
        "id",
        "#",
        "index",
        "rownames",
    )


def _only(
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
    choices = _listed(table, likely or list(range(len(table.names))))
    raise source.error(f"{cause} {what}; choose one of {choices} with {source.option('column')}")


def _listed(table: Table, columns: list[int]) -> str:
    shown = [repr(table.names[i]) if table.names[i] else str(i + 1) for i in columns[:30]]
    return ", ".join(shown) + ", ..." * (len(columns) > 30)
