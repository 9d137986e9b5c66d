"""Event times together with a column of their marks."""

import unicodedata
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._formats._frames import as_text
from ._formats._logs import Log
from ._formats._opening import open_input
from ._schema import _columns
from ._schema._time_column import Times
from ._source import Source, quote
from ._tables._table import Table
from ._values._numbers import NumberReader


def marked(
    thing: Any,
    source: Source,
    times_in: Callable[[Table], Times],
    wanted: str | None,
    labels: Collection[Any] | None,
) -> tuple[Times, NDArray[Any]]:
    """Return the times that `times_in` finds, and for each the mark in its row.

    The marks are among `labels`, or are numbers if that is None. `wanted` names their column.
    """
    cells: list[str] = []
    lines: list[int] = []
    with open_input(thing, source) as table:
        if isinstance(table, Log):
            raise source.error(
                "it is a log, but the rule needs a column of marks; give it a table, such as CSV"
            )
        spelled = None if labels is None else {_composed(str(label)): label for label in labels}
        column = _column_of(table, source, wanted, spelled)

        def noted() -> Iterator[Any]:
            for block in table.blocks:
                cells.extend(_composed(cell) for cell in as_text(block.columns[column]))
                lines.extend(block.lines.tolist())
                yield block

        # Without a kind, the column of marks cannot be taken for that of the times.
        kinds = [None if i == column else kind for i, kind in enumerate(table.kinds)]
        times = times_in(replace(table, kinds=kinds, blocks=noted()))
    name = table.label(column)
    if times.column == name:
        raise source.error(f"column {name!r} cannot hold both the times and the marks")
    rows = dict(zip(lines, cells, strict=True))
    used = [] if times.lines is None else times.lines.tolist()
    texts = [rows[line] for line in used]
    if "" in texts:
        raise source.error(f"the mark in column {name!r} is missing", used[texts.index("")])
    if spelled is None:
        reader = NumberReader(source, semicolons=table.semicolons)
        return times, reader.add(texts, np.array(used, np.int64))
    # A program may have saved the label 2 as 2.0.
    numbers = {_number_in(text): label for text, label in spelled.items()}
    for text in set(texts) - set(spelled):
        if (number := _number_in(text)) is not None and number in numbers:
            spelled[text] = numbers[number]
    if unknown := set(texts) - set(spelled):
        index = next(i for i, text in enumerate(texts) if text in unknown)
        known = ", ".join(quote(str(label)) for label in labels or ())
        cause = f"{quote(texts[index])} in column {name!r} is not among the rule's labels"
        raise source.error(f"{cause}: {known:.300}", used[index])
    return times, np.fromiter(map(spelled.get, texts), object, len(texts))


def _composed(text: str) -> str:
    """Some systems save an accented letter as two characters."""
    return unicodedata.normalize("NFC", text.strip())


def _number_in(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _column_of(
    table: Table, source: Source, wanted: str | None, labels: Collection[str] | None
) -> int:
    if wanted is not None:
        return _columns.find_column(table, source, "marks", wanted)
    every = list(range(len(table.names)))
    fitting = [i for i in every if labels and set(map(_composed, table.sample(i))) <= set(labels)]
    if len(fitting) != 1:
        raise source.error(
            f"the rule needs the mark of each event; name their column with "
            f"{source.option('marks')}: the columns are {_columns.format_names(table, every)}"
        )
    source.note(
        f"column {table.label(fitting[0])!r} is taken as the marks, since it holds the rule's "
        f"labels; {source.option('marks')} names another"
    )
    return fitting[0]
