"""From the lines of a live feed to its entries: their times, and which of them are events."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base._calendar import Ticks
from ..._base._text import plural
from .. import _names
from .._counting._groups import stream_name
from .._decoding._code_page import CodePage
from .._decoding._encoding import Block
from .._formats import _json, _logs
from .._formats._detection import detect_format
from .._formats._fields import FieldReader
from .._formats._logs import EntryMatcher, Stamper
from .._schema import _columns
from .._schema._time_column import join_time_parts
from .._source import ALL, Source, quote
from .._tables import _dialect
from .._tables._cells import join_cells
from .._tables._header import is_header
from .._tables._table import Table, table_in_text
from .._values._dates import is_time
from ._instants import NONE, Instants

# The layout is chosen anew from the lines so far whenever their number reaches one of these.
_SAMPLE_SIZES = (*range(1, 17), 32, 64, 128, 256)
EXPOSURE = "\0"  # This and a stream's name make the name under which all its entries are counted.
_MOST_UNNAMED = 20  # entries
_SAMPLE_WIDTH = 100_000  # characters of a line
_BARE = re.compile(
    r'(?m)^(?:[ "]*(\d{9,19}(?:\.\d+|,\d+$)?|\d\.\d+[eE]\+?\d+)"?(?=[,;|\s]|$))?[^\n]*'
)


class Entries(NamedTuple):
    """`events` marks those that count. `skipped` gives the cause for each line that has no time."""

    times: Ticks
    events: NDArray[np.bool_]
    lines: NDArray[np.int64]
    texts: list[str]
    skipped: dict[int, str]
    streams: list[str] | None = None  # that of each event, if lines name theirs


class Keys(NamedTuple):
    """How lines name their streams."""

    labels: Sequence[str | int]
    columns: Sequence[int] = ()  # from 1, for the rows of a table whose header does not come
    only: str | None = None  # the stream whose lines are events
    unnamed: str | None = None  # the stream of a line that names none, which is otherwise skipped


class EntryReader:
    """Each line is read in the light of those before it alone, so batches change nothing."""

    def __init__(self, source: Source, instants: Instants | None, keys: Keys | None = None) -> None:
        """With no `instants`, each line is an entry at the time of its arrival."""
        self._source, self._instants, self._page = source, instants, CodePage(source, live=True)
        self._matcher = source.pattern and EntryMatcher(source.pattern)
        self._keys, self._fields = keys, FieldReader(keys.labels if keys else (), source)
        self._stream = keys and keys.unnamed  # of the last entry
        self._named, self._unnamed = (
            False,
            0,
        )  # whether any event named its stream
        self._sample: list[str] = []
        self._stamper: Stamper | None = None
        self._header: str | None = None
        self._delimiter = ""  # if the lines are the rows of a table
        self._last = NONE  # the time of the last entry
        self._width = 0  # of the last stamp
        self._unread = 0  # lines that might have begun an entry
        self._cause = ""  # for the first line that was skipped
        self.count = self.entries = 0  # of lines, and of entries

    def add(self, lines: list[str], now: int) -> Iterator[Entries]:
        """`lines` come from a `LineSplitter`."""
        at, texts, text = 0, lines, "\n".join(lines)
        if (decoded := self._page.decode(text)) != text:
            # A restart knows a line by its text, which therefore must not depend on a guess.
            texts = text.encode(errors="surrogateescape").decode(errors="replace").split("\n")
            lines = decoded.split("\n")
        while at < len(lines):
            size = len(lines) - at
            if self._instants and len(self._sample) < _SAMPLE_SIZES[-1]:
                size = min(size, self._extend_sample(lines, at))
            yield self._read(lines[at : at + size], texts[at : at + size], now)
            at += size

    def looks_whole(self, line: str) -> bool:
        """Whether a line that was never ended at least has all of its stamp."""
        return not self._stamper or len(self._stamps([line])[0]) >= self._width - 7 * ("." in line)

    def check(self, least: int) -> None:
        """Give up if so many lines have come, and none had a time."""
        if self._cause and self._unread >= least and not self.entries:
            raise self._source.error(
                f"no time could be read in its {plural(self.count, 'line')}: {self._cause}. "
                "--arrival times each line by when it comes"
            )

    def _extend_sample(self, lines: list[str], at: int) -> int:
        """How many lines from `at` on are read in one layout."""
        if lines[at].strip():
            self._sample.append(lines[at][:_SAMPLE_WIDTH])
            if len(self._sample) in _SAMPLE_SIZES or not self._stamper:
                self._choose_format()
        size = 1
        while (
            self._stamper and at + size < len(lines) and len(self._sample) + 1 not in _SAMPLE_SIZES
        ):
            if len(self._sample) == _SAMPLE_SIZES[-1]:
                return len(lines) - at
            if lines[at + size].strip():
                self._sample.append(lines[at + size][:_SAMPLE_WIDTH])
            size += 1
        return size

    def _choose_format(self) -> None:
        sample, source = self._sample, self._source
        if not self._stamper and _is_lone_header(sample, source):
            if not self._header:
                del sample[:-1]  # a title would outvote the first row
            self._header = sample[-1]
            return
        trial = source.trial()
        try:
            records, stamper = detect_format(sample, trial)
            if records:
                stamper = _json.stamper_of(records, trial)
                if source.time_column is None and _json.hold_counts(records, trial):
                    trial.note("each object is taken as one event, and no field as a count")
            chosen = ("", stamper) if stamper else self._choose_table_format(trial)
            self._delimiter, self._stamper = chosen
        except _HoldsCounts:
            raise
        except ValueError as error:
            self._cause = self._cause or str(error).removeprefix(f"{source.name}: ")
        for note in trial.notes:
            source.note(note)
        if not self._stamper:
            del sample[:-16]

    def _choose_table_format(self, source: Source) -> tuple[str, Stamper | None]:
        """A stray line can make a few others look like a table, so its columns must be plain."""
        sample, trial, delimiter = self._sample, source.trial(), ""
        try:
            table = table_in_text(
                iter([Block(1, "\n".join(sample))]), source.trial(match=None), False
            )
            delimiter = table.delimiter if len(table.delimiter) == 1 else ""
            parts = _columns.find_row_times(table, trial, set()) or _columns.find_event_times(
                table, trial
            )
        except ValueError:
            if self._header:
                raise
        else:
            named = len(parts) > 1 or _names.like_time(table.names[parts["time"]])
            if self._header or source.time_column or (delimiter and named):
                source.notes += trial.notes
                return delimiter, _table_stamper(table, parts, source)
        return delimiter, _logs.stamper_of(sample, source) or _cell_stamper(sample)

    def _stamps(self, lines: list[str]) -> list[str]:
        return self._stamper("\n".join(lines)) if self._stamper else [""] * len(lines)

    def _read(self, lines: list[str], texts: list[str], now: int) -> Entries:
        first, self.count = self.count + 1, self.count + len(lines)
        times, causes = np.full(len(lines), NONE), {}
        if self._instants is None:
            times[np.fromiter(map(str.strip, lines), bool, len(lines))] = now
        else:
            stamps = self._stamps(lines)
            rows = np.flatnonzero(np.fromiter(map(bool, stamps), bool, len(lines)))
            stamps = list(filter(None, stamps))
            times[rows], found = self._instants.of(stamps, now)
            causes = {int(rows[i]): cause for i, cause in found.items()}
            self._width = len(stamps[-1]) if stamps else self._width
        kept = times != NONE
        skipped = {
            first + i: causes.get(i) or f"{quote(lines[i].strip())} has no time stamp"
            for i in np.flatnonzero(~kept).tolist()
            if lines[i].strip() and lines[i] != self._header
        }
        self.entries += int(kept.sum())
        if skipped and not self.entries:
            self._unread += sum(not lines[i - first][0].isspace() for i in skipped)
            self._cause = self._cause or next(iter(skipped.values()))
        events = kept if self._matcher is None else self._match_entries(lines, times, causes)
        streams = None
        if self._keys:
            streams, events = self._streams(lines, kept), events.copy()
            for i in np.flatnonzero(events).tolist():
                events[i] = streams[i] != "" and self._keys.only in (None, streams[i])
                if not streams[i]:
                    self._unnamed += 1
                    skipped[first + i] = (
                        f"{quote(lines[i].strip())} has no {self._fields.labels[0]!r}"
                    )
            self._named = self._named or any(streams)
            if not self._named and self._unnamed >= _MOST_UNNAMED:
                raise self._source.error(
                    f"none of its first {self._unnamed:,} events has a field "
                    f"{self._fields.labels[0]!r}; {self._source.option('by')} names another"
                )
        rows = np.flatnonzero(kept | events)
        if self._source.exposure == ALL:
            # Each entry is given once more, as an event of its stream's exposure.
            streams = streams or [""] * len(lines)
            only = self._keys and self._keys.only
            is_own = [not self._keys or (x != "" and only in (None, x)) for x in streams]
            entries = np.flatnonzero(kept & is_own)
            names = [streams[i] for i in rows.tolist()]
            names += [EXPOSURE + streams[i] for i in entries.tolist()]
            counted = np.append(events[rows], np.ones(len(entries), bool))
            order = np.argsort(rows := np.append(rows, entries), kind="stable")
            rows, streams = rows[order], [names[i] for i in order.tolist()]
            texts = [texts[i] for i in rows.tolist()]
            return Entries(times[rows], counted[order], first + rows, texts, skipped, streams)
        streams = streams and [streams[i] for i in rows.tolist()]
        texts = texts if len(rows) == len(lines) else [texts[i] for i in rows.tolist()]
        return Entries(times[rows], events[rows], first + rows, texts, skipped, streams)

    def _streams(self, lines: list[str], begins: NDArray[np.bool_]) -> list[str]:
        """That of each line's entry, which its first line names, or else ""."""
        assert self._keys
        found = []
        for line, begin in zip(lines, begins.tolist(), strict=True):
            if begin:
                values = self._fields(line) or self._cells(line)
                self._stream = stream_name(values) if values else self._keys.unnamed
            found.append(self._stream or "")
        return found

    def _cells(self, line: str) -> list[str] | None:
        """Those of a table's row that name its stream."""
        assert self._keys
        delimiter = self._delimiter or max(",;\t|", key=(self._header or line).count)
        cells, columns = _split_rows(line, delimiter)[0], self._keys.columns
        if self._header:
            names = [_names.key(name) for name in _split_rows(self._header, delimiter)[0]]
            places = [_names.key(label) for label in self._fields.labels]
            columns = [names.index(x) + 1 for x in places] if set(places) <= set(names) else ()
        if all(label.isdecimal() for label in self._fields.labels) and not columns:
            columns = list(map(int, self._fields.labels))
        if not columns or not all(0 < i <= len(cells) > 1 for i in columns) or "{" in line[:1]:
            return None
        return [cells[i - 1].strip() for i in columns]

    def _match_entries(
        self, lines: list[str], times: Ticks, causes: dict[int, str]
    ) -> NDArray[np.bool_]:
        """The first line that matches in each entry. It is given the time of its entry."""
        assert self._matcher
        match, text = self._source.match or "", "\n".join(lines) if self._delimiter else ""
        # Most rows are already as `match` sees them. A pattern with a quote is for the raw line.
        if text and '"' not in match and ('"' in text or "," in match):
            lines = list(join_cells(_split_rows(text, self._delimiter), self._delimiter, match))
        begins = times != NONE
        begins[list(causes)] = True
        starts = np.append(self._last, times[begins])
        hits, entries = self._matcher.push(lines, begins)
        times[hits], self._last, events = starts[entries], starts[-1], np.zeros(len(lines), bool)
        events[hits] = times[hits] != NONE
        return events


class _HoldsCounts(ValueError):
    """The rows are bins, and would each be taken for one event."""


def _is_lone_header(sample: list[str], source: Source) -> bool:
    """Whether the last line is a header, which must be told before the rows below it have come."""
    cells = [cell.strip(' "') for cell in re.split(r"[,;\t|]", sample[-1])]
    plain = not any(":" in cell or _dialect.kind_of(cell) for cell in cells)
    apart = len(cells) > 1 or " " not in sample[-1]
    return plain and apart and is_header(cells, source) and not _json.records_in(sample)


def _split_rows(text: str, delimiter: str) -> list[list[str]]:
    # Each line stands alone, so that batches change nothing.
    lines, split = text.split("\n"), _dialect.cells_of
    plain = len(delimiter) == 1
    return [x.split(delimiter) if plain and '"' not in x else split(x, delimiter) for x in lines]


def _table_stamper(table: Table, parts: _columns.Parts, source: Source) -> Stamper:
    numeric = [i for i, kind in enumerate(table.kinds) if kind == "number"]
    counts = [table.names[i] for i in numeric if _names.like_count(table.names[i])]
    if counts and source.time_column is None:
        raise _HoldsCounts(
            f"{source.name}: column {counts[0]!r} seems to hold counts, but a watch takes each "
            "line as one event; use `scan --state` or `detect`, or confirm it by naming the "
            f"times with {source.option('time_column')}"
        )
    if set(numeric) - set(parts.values()):
        source.note("each row is taken as one event, and no column as a count")

    def stamps(text: str) -> list[str]:
        rows = _split_rows(text, table.delimiter)
        columns = {
            part: [row[i].strip() if i < len(row) else "" for row in rows]
            for part, i in parts.items()
        }
        cells = join_time_parts(columns)
        return [cell if cell[:1].isdigit() or re.search(r"\d", cell) else "" for cell in cells]

    return stamps


def _cell_stamper(sample: list[str]) -> Stamper | None:
    """For bare Unix times, and for rows with no header that have a time in some cell."""

    def stamp(line: str) -> str:
        cells = (cell.strip(' "') for cell in (line, *re.split(r"[,;\t|]", line[:200])))
        return next(filter(is_time, cells), "")

    if any(_BARE.findall("\n".join(sample))):
        return _BARE.findall
    if any(map(stamp, sample)):
        return lambda text: list(map(stamp, text.split("\n")))
    return None
