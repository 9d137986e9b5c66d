"""What the rows of a table are, and which part each column plays. Its first rows decide."""

import itertools
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._base._calendar import HOUR, MINUTE
from ..._base._types import Array
from .. import _names
from .._source import ALL, NONE, Source, quote
from .._tables._cells import Cells
from .._tables._dialect import SPACES
from .._tables._table import UNREAD, Table
from .._values._numbers import MISSING, TRUTHS, NumberReader
from . import _columns
from ._columns import Parts, by_name, find_column
from ._frequency import check_size, grid_of
from ._time_column import TimeReader

_MOST_KEYS = 8  # columns that are tried as the names of streams


@dataclass
class Layout:
    """`kind` is "counts", "events" or "gaps". Events may have one of `values` as their weights."""

    kind: str
    time: Parts
    values: list[int] = field(default_factory=list)
    exposure: int | None = None
    keys: list[int] = field(default_factory=list)  # that may name the stream of a row
    covariates: dict[str, int] = field(default_factory=dict)  # by the user's names for them


def layout_of(table: Table, source: Source, *, single: bool = False) -> Layout:
    """With `single`, the rows are known to hold counts, and one column of them is wanted."""
    table = _with_codes_masked(table, source)
    if not source.covariates:
        return _guess_layout(table, source, single)
    if len(table.names) == 1:
        source.refuse_covariates("it is a single series")
    covariates = {
        name: find_column(table, source, "covariates", name) for name in source.covariates
    }
    # The guesses are made on the table without the covariates, so that those cannot sway them.
    kept = [i for i in range(len(table.names)) if i not in covariates.values()]
    if not kept:
        raise source.error("all of its columns are named as covariates, so none holds the counts")
    moved: dict[str, Any] = {}
    for label, i in _asked(table, source, "column", "by", "exposure", "time_column").items():
        option = label.split()[0]
        if i not in kept:
            raise source.error(
                f"column {table.label(i)!r} is named by both {source.option('covariates')} and "
                f"{source.option(option)}; leave one out"
            )
        # A column that was given by its number has another among those that are kept.
        name = source.keys[len(moved.get("by", []))] if option == "by" else getattr(source, option)
        if _names.key(str(name)) != _names.key(table.names[i]):
            name = kept.index(i) + 1
        moved[option] = [*moved.get("by", []), name] if option == "by" else name
    layout = _guess_layout(table.only(kept), replace(source, **moved), single)
    if layout.kind != "counts":
        source.refuse_covariates("its rows are single events")
    return Layout(
        layout.kind,
        {part: kept[i] for part, i in layout.time.items()},
        [kept[i] for i in layout.values],
        None if layout.exposure is None else kept[layout.exposure],
        [kept[i] for i in layout.keys],
        covariates,
    )


def _with_codes_masked(table: Table, source: Source) -> Table:
    """Among codes such as those of states, ID is no id and MO no month, so they get other names."""
    numeric = [
        name for name, kind in zip(table.names, table.kinds, strict=True) if kind == "number"
    ]
    codes = {x for x in numeric if re.fullmatch(r"[A-Za-z]{2}|[A-Z]{3}", x)}
    tests = _names.like_key, _names.like_measure, _names.like_time, _names.like_exposure
    odd = {code for code in codes if any(test(code) for test in tests)}
    if codes == odd or len(codes) < max(0.6 * len(numeric), 3):
        return table
    options = source.column, source.time_column, source.exposure, *source.keys, *source.covariates
    asked = {_names.key(x) for x in options if isinstance(x, str)}
    dated = "date" in table.kinds
    names = [
        f"{name}code"
        if name in odd
        and _names.key(name) not in asked
        and (i or dated)
        and not _counts_up(table, i)
        else name
        for i, name in enumerate(table.names)
    ]
    return replace(table, names=names)


def _counts_up(table: Table, column: int) -> bool:
    """Whether its numbers go up by one from row to row, as those of rows, hours or months do."""
    numbers = [
        int(cell) for cell in table.sample(column, 50) if cell.isdecimal() and len(cell) < 12
    ]
    return len(numbers) > 3 and np.mean(np.diff(numbers) == 1) > 0.7


def _asked(table: Table, source: Source, *options: str) -> dict[str, int]:
    """The columns that the user named with these options."""
    wanted = [(option, getattr(source, option)) for option in options if option != "by"]
    wanted += [(f"by {i}", name) for i, name in enumerate(source.keys) if "by" in options]
    return {
        option: find_column(table, source, option.split()[0], name)
        for option, name in wanted
        if isinstance(name, str | int) and (name != NONE or NONE in table.names)
    }


def _guess_layout(table: Table, source: Source, single: bool) -> Layout:
    if source.all_are_exposure and ALL not in table.names:
        raise source.needs_match()
    asked = _asked(table, source, "column", "by", "exposure")
    kind = "counts" if single else source.kind
    if kind == "gaps":
        return Layout(kind, {}, [_columns.find_durations(table, source, None)])
    by = list(dict.fromkeys(i for option, i in asked.items() if option.startswith("by ")))
    column = asked.get("column")
    truths = [i for i in range(len(table.names)) if not single and _holds_truths(table, i)]
    if column in truths and kind != "counts":
        times = _columns.find_row_times(table, source, set(asked.values()))
        if times and (column not in table.booleans or not _are_regular(table, times, by, source)):
            return Layout("events", times, [column], keys=by)
    if column is not None and not single and (kind == "events" or table.kinds[column] == "date"):
        return Layout("events", _columns.add_time_parts(table, column), keys=by)
    time = _columns.find_row_times(table, source, set(asked.values()))
    if kind == "events":
        return Layout(kind, time or _columns.find_event_times(table, source), keys=by)
    taken = {*time.values(), *asked.values()}
    free = [i for i in range(len(table.names)) if i not in taken]
    naming = [i for i in free if table.label(i) in source.named_by]
    numeric = [i for i in free if table.kinds[i] == "number" and i not in naming]
    if column is None:
        check_size(1, len(numeric) - _MOST_KEYS, source)
    samples = {i: _sample(table, i, source) for i in numeric}
    values = _likely_counts(table, samples, bool(time)) if column is None else [column]
    if source.all_columns:
        # Beside text that names streams, a number such as an id may do so too.
        long = by or len(samples) < len(free)
        values = values if long and values else list(samples)
    expected = [i for i in samples if table.names[i] == source.expected_column]
    if column is None and expected and expected[0] not in values:
        values = expected
    keys = [i for i in sorted({*free} - {*values}) if i in naming or _may_name_streams(table, i)]
    keys.sort(key=lambda i: table.kinds[i] is not None)
    keys = keys[:_MOST_KEYS] if source.by is None else by
    if kind is None and column is None and not (time or by) and _is_prose(table):
        raise source.error(
            "it looks like a log, but no time stamp of a known form was found in its lines; if it "
            f"is a table, name the counts with {source.option('column')}"
        )
    if kind is None and column is None and time:
        kind = source.settle("kind", lambda: _kind_of(table, time, values, keys, samples, source))
        if kind == "events":
            texts = [i for i in free if i not in samples and (not truths or _has_unit(table, i))]
            _refuse_unreadable(table, time, texts, keys, source)
    elif kind is None and column is None:
        kind = source.settle("kind", lambda: _kind_without_times(table, values, samples, source))
    if kind == "gaps":
        return Layout(kind, {}, values)
    truths = [i for i in truths if i in free and _has_both_truths(table, i)]
    is_open = source.match is None and source.exposure is None
    if kind == "events" and time and is_open and len(truths) == 1:
        source.guess(
            f"the rows in which {table.label(truths[0])!r} is true are taken as the events, and "
            f"all rows as their exposure; {source.option('kind', 'events')} takes each row as one"
        )
        return Layout(kind, time, truths, keys=by)
    if kind == "events":
        return Layout(kind, time or {"time": values[0]}, keys=by)
    if not values:
        values = _fallback_counts(table, time, list(samples), source)
        time = {part: i for part, i in time.items() if i not in values}
    exposure = asked.get("exposure")
    if source.exposure is None:
        exposure = _exposure(table, values, samples, source, single)
    if len(values) > 1:
        values = _drop_sums(table, [i for i in values if i != exposure], samples, source)
    if single and len(values) > 1 and source.stream is None:
        named_as_counts = by_name(table, _names.like_count)
        values = [_columns.choose_one(table, source, "the counts", values, named_as_counts)]
    return Layout("counts", time, values, exposure, keys)


def _holds_truths(table: Table, column: int) -> bool:
    if table.kinds[column] is not None:
        return column in table.booleans
    words = {cell.casefold() for cell in table.sample(column, 200)} - MISSING
    return bool(words) and words <= TRUTHS.keys()


def _has_both_truths(table: Table, column: int) -> bool:
    return len({cell.casefold() for cell in table.sample(column)} - MISSING) > 1


def _has_unit(table: Table, column: int) -> bool:
    """Whether its cells are numbers that vary, with the same few words beside them."""
    found = [re.fullmatch(r"(\W*)\d[\d.,]*(\D*)", x) for x in table.sample(column, 200) if x]
    numbers = [x for x in found if x]
    is_one_kind = len({x.groups() for x in numbers}) <= 3 and len(numbers) > 0.8 * len(found)
    return is_one_kind and len({x[0] for x in numbers}) > 3


def _are_regular(
    table: Table, time: Parts, keys: list[int], source: Source, *, loosely: bool = False
) -> bool:
    """Whether the first rows fill an even grid of times, once for each of some streams.

    `loosely` asks no more of them than is asked of a table of numbers, which may have gaps.
    """
    labels = list(zip(*(table.sample(i) for i in time.values()), strict=True))
    few = [cells for cells in map(table.sample, keys) if len(set(cells)) <= len(labels) / 5]

    def fills(columns: list[list[str]]) -> bool:
        cells = len(set(labels)) * max(len(set(zip(*columns, strict=True))), 1)
        return len(set(zip(labels, *columns, strict=True))) == len(labels) > 0.9 * cells

    is_full = any(map(fills, ([], few, *([x] for x in few))))
    rows, share = (3, 0.5) if loosely else (7, 0.9)
    return is_full and len(set(labels)) > rows and _grid_coverage(table, time, source)[0] > share


def _refuse_unreadable(
    table: Table, time: Parts, texts: list[int], keys: list[int], source: Source
) -> None:
    """Events never come like clockwork, so a column of such a table must hold its values."""
    texts = [i for i in texts if table.kinds[i] is None and any(table.sample(i))]
    units = [i for i in texts if _has_unit(table, i)]
    if texts and _are_regular(table, time, keys, source, loosely=bool(units)):
        column = max(units or texts, key=lambda i: len(set(table.sample(i))))
        cell = next(filter(None, table.sample(column)))
        raise source.error(
            f"its times are regular, but column {table.label(column)!r} holds {quote(cell)}, which "
            f"is no count; if each row is one event, give {source.option('kind', 'events')}"
        )


def _is_prose(table: Table) -> bool:
    """Whether it is lines of words, whose numbers are more likely ids than counts."""
    return table.delimiter == SPACES and not any(table.names) and table.kinds.count(None) > 2


def _sample(table: Table, column: int, source: Source) -> Array:
    """The column's first numbers, or -1 if they cannot be counts."""
    cells = table.sample(column, 2000 if len(table.names) < 100 else 200)
    reader = NumberReader(source.trial(), counts=True, semicolons=table.semicolons)
    try:
        values = reader.add(cells, table.head.lines)
        reader.check_negatives(len(cells))
        return values
    except ValueError:
        # A stray word is an error later, with its line.
        negative = sum(cell.startswith("-") and len(cell) > 1 for cell in cells) > 1
        return np.array([float(c) if c.isdecimal() else -1 if negative else np.nan for c in cells])


def _is_mostly_whole(sample: Array) -> bool:
    return bool(not (sample < 0).any() and (sample % 1 > 0).sum() <= 0.1 * len(sample))


def _likely_counts(table: Table, samples: dict[int, Array], timed: bool) -> list[int]:
    names = table.names
    others = [_names.like_key, _names.like_measure, _names.like_exposure]
    if timed:
        others.append(_names.like_time)
    counts = {i for i in samples if _names.like_count(names[i])}
    values = [i for i in samples if i in counts or not any(test(names[i]) for test in others)]
    if len(samples) + timed > 1:
        values = [i for i in values if i or len(samples[i]) < 3 or (np.diff(samples[i]) != 1).any()]
    values = [i for i in values if _is_mostly_whole(samples[i])] or values
    if any(_names.like_count(names[i]) for i in values):
        # Beside a column that is named as counts, one of 0 and 1 is a mark.
        values = [i for i in values if _names.like_count(names[i]) or (samples[i] > 1).any()]
    return [i for i in values if not _is_switch(samples[i])] or values


def _is_switch(sample: Array) -> bool:
    """Whether it is 0 up to some row and 1 from there on, as for a law or a treatment."""
    return bool(set(sample) == {0, 1} and sample.sum() > 4 and (np.diff(sample) >= 0).all())


def _may_name_streams(table: Table, column: int) -> bool:
    name = table.names[column]
    if table.sample(column, 1) == [UNREAD]:
        return False
    return (table.kinds[column] is None or _names.like_key(name)) and not _names.like_time(name)


def _kind_of(
    table: Table,
    time: Parts,
    values: list[int],
    keys: list[int],
    samples: dict[int, Array],
    source: Source,
) -> str:
    """Whether rows with times are bins or events."""
    if any(_names.like_count(table.names[i]) for i in values):
        return "counts"
    if not samples:
        return "events"
    labels = list(zip(*(table.sample(i) for i in time.values()), strict=True))
    most = max(len(labels) / 3, len(labels) / max(len(set(labels)), 1) + 1)
    few = [cells for cells in map(table.sample, keys) if len(set(cells)) <= most]
    distinct = len(set(zip(labels, *few, strict=True))) > 0.98 * len(labels)
    share, step = _grid_coverage(table, time, source)
    changing = len(set(labels)) > 3 and all(a != b for a, b in itertools.pairwise(labels))
    full = share > 0.9 and step and not _names.like_key(table.names[min(samples)])
    kind = source.option("kind", "events")
    if share > 0.5 and (distinct or (step is None and changing)) and (values or full):
        return "counts"
    if values and distinct and step and (step >= HOUR or (step >= MINUTE and share > 0.1)):
        source.guess(
            f"column {table.label(values[0])!r} is read as counts; {kind} takes each row as one "
            "event"
        )
        return "counts"
    note = (
        "each row is taken as one event; if a column holds counts, name it with "
        f"{source.option('column')}"
    )
    (source.guess if values and share > 0.5 else source.note)(note)
    return "events"


def _grid_coverage(table: Table, time: Parts, source: Source) -> tuple[float, float | None]:
    """The share of an even grid that the first labels fill, and its step if they are dates."""
    head = Cells(table.head.columns, table.head.lines[: len(table.head.columns[0])])
    for order in (source.date_order, "dmy"):
        try:
            reader = TimeReader(table, time, source.trial(date_order=order))
            times = reader.finish(reader.add(head), None, spare=True)
        except ValueError:
            continue  # it is raised again when all rows are read
        distinct = np.unique(times.values[times.exist])
        if len(distinct) and (grid := grid_of(replace(times, values=distinct))):
            return len(distinct) / (grid[1][-1] + 1), grid[0].step if times.dated else None
        break
    return 0, None


def _kind_without_times(
    table: Table, values: list[int], samples: dict[int, Array], source: Source
) -> str:
    """What numbers with no times beside them are."""
    if len(values) != 1 or source.cumulative or _names.like_count(name := table.names[values[0]]):
        return "counts"
    sample, option = samples[values[0]], source.option("kind")
    rising = len(sample) > 7 and (np.diff(sample) >= 0).all() and len(set(sample)) > len(sample) / 2
    if rising and not (_names.like_gap(name) or _names.like_running_total(name)):
        source.guess(
            f"the numbers only rise, so they are read as the times of events; {option} or "
            f"{source.option('cumulative', True)} changes that"
        )
        return "events"
    named_as_gaps = _names.like_gap(name) or _names.like_duration(name)
    if named_as_gaps or not (_is_mostly_whole(sample) or re.search("(?i)value", name)):
        source.guess(f"the numbers are read as the gaps between events; {option} changes that")
        return "gaps"
    source.note(
        "the numbers are read as the counts of consecutive bins; if they are gaps between "
        f"events, give {source.option('kind', 'gaps')}"
    )
    return "counts"


def _fallback_counts(table: Table, time: Parts, numeric: list[int], source: Source) -> list[int]:
    """The counts, where no column looks like them."""
    if numeric or len(table.names) > 1 or not time:
        return [_columns.choose_one(table, source, "the counts", numeric)]
    cells = table.sample(0)
    if table.kinds[0] == "date" or (
        len(set(cells)) == len(cells) > 2 and all(map(str.isdecimal, cells))
    ):
        cause = f"column {table.label(0)!r} labels the bins, and none holds counts"
        raise source.error(f"{cause}; if it does, name it with {source.option('column')}")
    return [0]


def _exposure(
    table: Table, values: list[int], samples: dict[int, Array], source: Source, single: bool
) -> int | None:
    names = table.names
    found = [i for i in sorted({*samples} - {*values}) if _names.like_exposure(names[i])]
    if not found and len(values) == 2:
        for count, trials in (values, values[::-1]):
            few, many = samples[count], samples[trials]
            within = not (few > many).any() and np.nansum(many) > 2 * np.nansum(few)
            varies = min(np.diff(many), default=0) < 0 < max(np.diff(many), default=0)
            steady = varies or not _names.like_running_total(names[trials])
            if _names.like_trials(names[trials]) and within and steady:
                found = [trials]
    if found:
        note = (
            f"column {names[found[0]]!r} is taken as the exposure; "
            f"{source.option('exposure', NONE)} changes that"
        )
        (source.note if single else source.guess)(note)
    return found[0] if found else None


def _drop_sums(
    table: Table, values: list[int], samples: dict[int, Array], source: Source
) -> list[int]:
    """Without columns that only add up the others, across the row or down the column."""
    tests = _names.like_running_total, _names.like_total
    for column in [i for i in values if any(test(table.names[i]) for test in tests)]:
        own, others = samples[column], [samples[i] for i in values if i != column]
        across = len(others) > 1 and np.mean(own == np.nansum(others, axis=0)) > 0.8
        down = any(
            np.mean(abs(np.diff(own)) == part) > 0.8
            for x in others
            for part in (x[1:], x[:-1])
            if len(part)
        )
        if across:
            note = f"left out {table.names[column]!r} as the sum of the others"
            (source.guess if source.all_columns else source.note)(note)
        if across or down:
            values = [i for i in values if i != column]
    return values
